"""From coordinates to state labels: simulation, features and discretizers."""
