"""From features to state labels."""
