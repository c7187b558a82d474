"""Running a study's blocks on threads, devices or a cluster."""
