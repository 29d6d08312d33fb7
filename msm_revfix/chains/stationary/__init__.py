"""Finding the stationary vector, by elimination or by verified iteration."""
