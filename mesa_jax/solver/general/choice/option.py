"""One possible change of model, and what every kind of change reads."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mesa_jax.model.point import Point
from mesa_jax.solver.general.objective import Expansion

# Bayesian charges are limits for many snapshots, so L counts as at least this.
MIN_CHARGED = 10
# Taking on a kind of error costs this at least, which a perfect array overcomes about once in 300 trials.
ENTRY_CHARGE = 3.0
# The typical width of an error of the manifold: 0.9 dB, 6 degrees, or -17 dB between nearest neighbours.
TYPICAL_ERROR = 0.1
# A width changes only for more than this, and what is free is dropped below this share of its charge, so none cycles.
HYSTERESIS = 0.5


class Optimum(NamedTuple):
    """A point, the expansion there, its free unknowns, and the snapshot count."""

    point: Point
    local: Expansion
    free: Array
    snapshots: Array


class Option(NamedTuple):
    """The point with a change, what that would gain, and the charge for this part of the model as it stands."""

    point: Point
    gain: Array
    charge: Array


def width_charge(relative_width: Array) -> Array:
    """The charge for errors of this many times the typical width. Wide ones are rare, and could explain anything."""
    return ENTRY_CHARGE + relative_width + relative_width**2 / 4


def ridge(like: Array) -> float:
    """The share of the Fisher diagonal that is added to it, so that what the data cannot see gains nothing."""
    return float(jnp.finfo(like.dtype).eps) ** 0.75
