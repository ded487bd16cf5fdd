"""Fair comparisons: every estimator on the same frames, none dropped, beside the bound."""
