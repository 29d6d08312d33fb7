"""The reversible maximum-likelihood chain, by Newton's method."""
