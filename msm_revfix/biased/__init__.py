"""Umbrella sampling and metadynamics: reading, reweighting, checks and free-energy profiles."""
