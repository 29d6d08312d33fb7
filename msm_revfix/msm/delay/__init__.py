"""The delay correction: slow eigenvalues from two lags, and a chain that has them."""
