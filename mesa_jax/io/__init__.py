"""One reader for each file format, from bytes to samples, positions and tables."""
