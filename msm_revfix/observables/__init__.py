"""Equilibrium averages and correlations of values of frames, and matching an experiment."""
