"""An array's gains, phases and position offsets, from recordings of sources at known angles."""
