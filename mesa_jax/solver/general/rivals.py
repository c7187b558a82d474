"""The best few distinct optima that a search has met at its count. Lane code."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mesa_jax._kernels.lanes import marks_highest, stored
from mesa_jax.arrays.directions import distances
from mesa_jax.arrays.manifold import Manifold
from mesa_jax.model.point import Point
from mesa_jax.solver.search.rules import SAME_LOBE

# Further optima hold almost none of the posterior.
_KEPT = 6


class Rivals(NamedTuple):
    """`(kept, 1)` objectives, infinite in an empty row, and each optimum's `directions` and `used` as in `Point`."""

    values: Array
    directions: Array
    used: Array


def no_rivals(point: Point) -> Rivals:
    """Room for optima like this point."""
    empty = jnp.full_like(point.powers[0, :1], jnp.inf), point.directions, point.used & False
    return Rivals(*(jnp.broadcast_to(leaf, (_KEPT, *leaf.shape)) for leaf in empty))


def matches(manifold: Manifold, rivals: Rivals, point: Point) -> Array:
    """`(kept, their slots, its slots, 1)`: which sources are each other's nearest, and share a lobe."""
    gaps = distances(manifold, rivals.directions.reshape(-1, *point.directions.shape[1:]), point.directions)
    gaps = gaps.reshape(_KEPT, -1, *gaps.shape[1:])
    gaps = stored(jnp.where(rivals.used[:, :, None] & point.used[None, None], gaps, jnp.inf))
    return (gaps == gaps.min(1, keepdims=True)) & (gaps == gaps.min(2, keepdims=True)) & (gaps < SAME_LOBE)


def values_at_count(rivals: Rivals, point: Point) -> Array:
    """The objectives of those with as many sources as the point; infinite for the others."""
    return jnp.where(rivals.used.sum(1) == point.used.sum(0)[None], rivals.values, jnp.inf)


def with_rival(manifold: Manifold, rivals: Rivals, point: Point, value: Array) -> Rivals:
    """The point takes the place of the same optimum, or else of the worst, if its objective is lower."""
    values = values_at_count(rivals, point)
    is_same = (matches(manifold, rivals, point).any(1) == point.used[None]).all(1) & jnp.isfinite(values)
    place = marks_highest(jnp.where(is_same.any(0)[None], is_same * 1.0, values)) & (value[None, None] < values)
    return Rivals(
        jnp.where(place, value[None, None], rivals.values),
        jnp.where(place[:, None, None], point.directions[None], rivals.directions),
        jnp.where(place[:, None], point.used[None], rivals.used),
    )
