"""`Dataset` and `Study`, which put the subjects together."""
