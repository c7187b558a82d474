"""Emitters over time: the one search, with a motion model round it."""

from mesa_jax.tracking.tracker import init, step

__all__ = ["init", "step"]
