"""Error bars, from resampling blocks of frames."""
