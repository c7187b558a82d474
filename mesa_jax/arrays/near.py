"""Spherical waves, from a source whose direction and distance are measured from the sensors' mean position.

A near source's direction is its unit vector, then a zero, and last its *nearness*. The zero makes the number of
components differ from that of every other kind, so that a direction says by its shape what it is.

Nearness is a quarter of the array's radius over the distance. At that scale a step bends the wave by as much as the
same step in radians tilts it, so the search can treat it as one more angle.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mesa_jax.linalg.arranging import joined
from mesa_jax.pytree import numpy_for

# The components that nearness adds, and its value at the array's radius.
ADDED, _AT_RADIUS = 2, 0.25
# A source is sought no closer than this, since at the radius it could stand on a sensor.
NEAREST = 0.9 * _AT_RADIUS


class Extent(NamedTuple):
    """The array's radius in the positions' unit `(1,)` and in wavelengths `(bands,)`; and `(M, 1)`, the square of
    each sensor's distance from the centre, in radii."""

    radius: Array
    wavelengths: Array
    squares: Array


def is_near(directions: Array) -> bool:
    """Whether `(K, components, ...)` directions have a nearness."""
    return directions.shape[1] > 3


def units_of(directions: Array) -> Array:
    """The directions without any nearness."""
    return directions[:, :-ADDED] if is_near(directions) else directions


def with_nearness(units: Array, nearness: Array) -> Array:
    """Directions from their two parts."""
    return joined(units.swapaxes(0, 1), jnp.zeros_like(nearness)[None], nearness[None]).swapaxes(0, 1)


def reciprocal(extent: Extent, values: Array) -> Array:
    """The nearness of `(K,)` distances, or the distance of each nearness. Infinity and zero carry no derivative."""
    usual = (values != 0) & ~jnp.isinf(values)
    return jnp.where(usual, _AT_RADIUS * extent.radius / jnp.where(usual, values, 1), jnp.where(values, 0, jnp.inf))


def spherical_paths(extent: Extent, paths: Array, nearness: Array) -> tuple[Array, Array]:
    """`r - d` in wavelengths and `d / r`, for a source r from the centre and d from a sensor, from a plane wave's."""
    share, radius = nearness[None] / _AT_RADIUS, extent.wavelengths[None, None]
    shortfall = 2 * paths - share * radius * extent.squares[:, None]  # (r^2 - d^2) / r, with no cancellation
    ratio = numpy_for(shortfall).sqrt(1 - share * shortfall / radius)
    return shortfall / (1 + ratio), ratio
