"""MD files: trajectories, topologies, whole molecules, features and structures."""
