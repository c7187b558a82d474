"""Many trials at once: lanes as `vmap`, regrouping, compiler settings and `map_trials`."""
