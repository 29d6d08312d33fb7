"""MD files, their molecules and their features."""
