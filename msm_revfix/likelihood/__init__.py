"""The reversible maximum-likelihood estimate, by Newton's method."""
