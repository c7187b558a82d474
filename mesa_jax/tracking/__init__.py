"""Tracking of emitters over time: the general search in each frame, under a prior from a motion model."""

from mesa_jax.tracking.tracker import init, step

__all__ = ["init", "step"]
