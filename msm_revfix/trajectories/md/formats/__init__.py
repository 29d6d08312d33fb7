"""One reader for each format of MD trajectory. Each takes a `Request` and yields `Frames`."""
