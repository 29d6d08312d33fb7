"""Counts, connected classes, stationary vectors and passage times, on plain arrays."""
