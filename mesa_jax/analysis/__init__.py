"""From a recording to an answer. `api.py` shows the whole way; start there.

`tracks.py` and `calibration.py` take the same way as far as an `Observation`, and solve it differently.
"""
