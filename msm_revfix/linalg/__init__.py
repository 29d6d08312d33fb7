"""Sparse linear algebra for reversible chains: eigenvectors, Laplacian solves and multigrid."""
