"""Reading state labels, features and matrices from text and NumPy files."""
