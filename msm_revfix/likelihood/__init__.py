"""Maximum likelihood by Newton's method: the reversible MLE, MBAR and TRAM."""
