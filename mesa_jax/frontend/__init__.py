"""From samples to screened covariances, in NumPy. `recording.py` runs the stages in turn; start there."""
