"""Adaptive sampling: which frames the next runs should start from, and their files."""
