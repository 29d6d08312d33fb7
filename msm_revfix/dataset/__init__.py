"""From files and arrays to a `Dataset`, and biased runs."""
