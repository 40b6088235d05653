"""The methods other than `optimal`: the paper's algorithm, its baselines and the conic cross-check."""
