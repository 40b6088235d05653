"""Running an experiment: its set-up, the loop of rounds, the engines, resuming and repricing."""
