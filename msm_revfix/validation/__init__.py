"""Checks of a model: comparison with the MLE, lag scan, Chapman-Kolmogorov, bootstrap."""
