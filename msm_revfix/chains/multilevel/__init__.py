"""Approximate inverses of large Laplacians, from ever coarser networks of lumped states."""
