"""The experiments of Zhou et al. (ICDCS 2022), run again beside the optimum."""
