"""From features to state labels: slow coordinates, clustering, and the choice among them."""
