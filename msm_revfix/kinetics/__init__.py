"""What a model says of timescales, macrostates and pathways, and whether to believe it."""
