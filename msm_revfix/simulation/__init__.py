"""Small model systems with known kinetics, for the demo and the examples."""
