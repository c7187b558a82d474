"""Faults of a recording that show in its samples. Each check reads a bounded part, and returns a warning or nothing."""
