"""Scenes, their snapshots and their bounds."""
