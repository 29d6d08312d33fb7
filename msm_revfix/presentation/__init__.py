"""What the results share: a unit of time, a table, and axes to draw on."""
