"""What a model says: metastable sets, free energies, pathways and sampled frames."""
