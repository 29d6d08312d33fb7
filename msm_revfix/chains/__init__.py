"""Counts, connected classes, stationary vectors and spectra, on plain arrays."""
