"""The estimator and its deeptime model. Every deeptime workaround lives here."""
