"""The eigensolvers behind `spectra`. None returns the stationary mode."""
