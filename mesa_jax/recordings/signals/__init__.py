"""From sampled signals to narrowband snapshots: one frequency, many bands, or one carrier."""
