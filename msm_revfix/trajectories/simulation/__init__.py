"""Small simulations for demos and tests."""
