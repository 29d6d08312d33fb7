"""A ligand's contacts, its unbound state, and its rate constants."""
