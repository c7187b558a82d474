"""One reader for each file format, from bytes to samples, sensor positions and array responses.

`readers.py`, `positions.py` and `responses.py` are the entry points for those three. `stored.py` defines what a reader
of samples returns.
"""
