"""Markov chains as plain arrays: counts, connected sets, stationary vectors and passage times."""
