"""The analyses that every study makes, one to a file."""
