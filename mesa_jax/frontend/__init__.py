"""From samples to covariances: screening the channels, framing, and bands."""
