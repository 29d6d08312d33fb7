"""Eigenvectors and linear solves that stay accurate across high barriers."""
