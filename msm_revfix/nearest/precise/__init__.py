"""The optimum in decimal arithmetic, for the blocks that floats cannot settle."""
