"""From input files to state trajectories, with the record of where each frame came from."""
