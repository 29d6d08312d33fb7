"""The analyses of a study. Each has its measurement, checks, values and figures in one file."""
