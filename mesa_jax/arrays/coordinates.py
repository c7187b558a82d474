"""Directions and sensor positions in space: conversions, an array's mirror plane, and the grid of a line.

A direction here is an azimuth and an elevation in degrees, `(..., 2)`, or a unit vector, `(..., 3)`. Functions that
take `xp` serve NumPy and `jax.numpy` alike.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

# Its multiples, modulo 1, are spread as evenly as those of any number can be.
GOLDEN_FRACTION = (5**0.5 - 1) / 2
# Sensors within this many wavelengths of a line or plane are on it: a mirror image differs by under a degree.
FLAT_WAVELENGTHS = 1e-3
# A component of a unit normal below this is taken for rounding when its side is chosen.
_NEGLIGIBLE_COMPONENT = 1e-3

# The ADMM matrices are N x N and a trial's time grows as N^2 or faster, so a mistyped index must not start one.
MAX_GRID_POINTS = 512
# In wavelengths. Sensors this near a grid are on it, and those within the second are near enough for a start.
ON_GRID, _NEAR_GRID = 1e-5, 0.03
# Every line is near some fine grid, which would only make ADMM slow. A grid that is not exact has a step in this range.
_NEAR_STEPS = (0.3, 0.55)


def as_directions(azimuths: Any, elevations: Any = None, xp: Any = np) -> Any:
    """Return `(..., 2)` directions from their two angles. With no elevations they lie in the xy plane."""
    return xp.stack([azimuths, xp.zeros_like(azimuths) if elevations is None else elevations], axis=-1)


def towards(directions: Any, xp: Any = np) -> Any:
    """Return the `(..., 3)` unit vectors towards `(..., 2)` directions."""
    azimuth, up = xp.radians(directions[..., 0]), xp.radians(directions[..., 1])
    return xp.stack([xp.cos(up) * xp.cos(azimuth), xp.cos(up) * xp.sin(azimuth), xp.sin(up)], axis=-1)


def unit_vectors(angles_deg: Array, elevations_deg: ArrayLike | None = None) -> Array:
    """Return the `(..., 3)` unit vectors towards these azimuths and elevations, in JAX."""
    azimuths = jnp.asarray(angles_deg, jnp.result_type(angles_deg, float))
    elevations = jnp.asarray(0 if elevations_deg is None else elevations_deg, azimuths.dtype)
    return towards(as_directions(azimuths, jnp.broadcast_to(elevations, azimuths.shape), jnp), jnp)


def even_directions(count: int, on_sphere: bool) -> np.ndarray:
    """Return `(count, 3)` unit vectors, spread evenly round the circle or on a Fibonacci spiral."""
    shares = (np.arange(count) + 0.5) / count
    up, turns = (2 * shares - 1, np.arange(count) * GOLDEN_FRACTION) if on_sphere else (0 * shares, shares)
    around = np.sqrt(1 - up**2) * np.exp(2j * np.pi * turns)
    return np.stack([around.real, around.imag, up], axis=1)


def directions_of(vectors: np.ndarray) -> np.ndarray:
    """Return the `(..., 2)` directions of unit vectors: the inverse of `towards`."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(as_directions(np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))))


def wrap_deg(angles: Any) -> Any:
    """Return the same azimuths in (-180, 180]."""
    return angles + 360 * ((180 - angles) // 360)


def angles_between(left: Any, right: Any, xp: Any = np) -> Any:
    """Return the `(..., I, J)` angles in degrees between `(..., I, 3)` and `(..., J, 3)` unit vectors."""

    def length(vectors: Any) -> Any:  # whose derivative at zero is zero, and not NaN
        squared = (vectors**2).sum(-1)
        return xp.where(squared == 0, 0, xp.sqrt(xp.where(squared == 0, 1, squared)))

    left, right = left[..., :, None, :], right[..., None, :, :]
    return xp.degrees(2 * xp.arctan2(length(left - right), length(left + right)))


def mirrored(vectors: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Reflect vectors in the plane with this unit normal. A normal of zeros leaves them as they are."""
    return vectors - 2 * (vectors @ normal)[..., None] * normal


def append_neighbour(directions: Any, separation_deg: Any, xp: Any = np) -> Any:
    """Append one direction to `(..., K, 2)`, this far from the last along the great circle that is horizontal there."""
    step, up = xp.radians(separation_deg), xp.radians(directions[..., -1:, 1])
    azimuth = directions[..., -1:, 0] + xp.degrees(xp.arctan2(xp.sin(step), xp.cos(step) * xp.cos(up)))
    partner = as_directions(azimuth, xp.degrees(xp.arcsin(xp.sin(up) * xp.cos(step))), xp)
    return xp.concatenate([directions, partner], axis=-2)


def in_space(positions: Any, xp: Any = jnp) -> Any:
    """Return `(M, 3)` positions from `(M,)` along y, `(M, 2)` or `(M, 3)`."""
    if positions.ndim == 1:
        return xp.pad(positions[:, None], ((0, 0), (1, 1)))
    return xp.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))


def mirror_normal(centred: Any, elevation: bool, xp: Any = jnp) -> Any:
    """Return the unit normal of the plane in which the array mirrors directions, or zeros if there is none.

    `centred` is `(M, 3)`, in wavelengths. The normal points into the half space that is reported: upwards, or failing
    that towards +x, or failing that towards +y.
    """

    def longest(vectors: Any) -> Any:
        best = vectors[xp.argmax((vectors**2).sum(1))]
        return best / xp.sqrt(xp.maximum((best**2).sum(), xp.finfo(centred.dtype).tiny))

    if elevation:
        normal = longest(xp.cross(longest(centred)[None], centred))
    else:
        normal = longest(xp.stack([centred[:, 1], -centred[:, 0], 0 * centred[:, 0]], axis=1))
    x, y, z = normal
    side = xp.sign(xp.where(abs(z) > _NEGLIGIBLE_COMPONENT, z, xp.where(abs(x) > _NEGLIGIBLE_COMPONENT, x, y)))
    return xp.where(abs((centred * normal[None]).sum(1)).max() < FLAT_WAVELENGTHS, side * normal, 0)


class Line(NamedTuple):
    """The channels that hold one sensor at each grid point, their indices, and the grid step in wavelengths."""

    channels: tuple[int, ...]
    indices: tuple[int, ...]
    spacing: float


def find_line(positions: np.ndarray) -> Line | None:
    """Return the coarsest grid that `(M, 3)` positions in wavelengths lie on, or near, when seen from above.

    On it ADMM can supply a start. Its indices increase to the left of the normal that `mirror_normal` gives.
    """
    normal = mirror_normal(positions - positions.mean(0), False, np)
    if not normal.any():
        return None
    along = positions[:, 1] * normal[0] - positions[:, 0] * normal[1]
    along -= along.min()
    steps = along.max() / np.arange(1, MAX_GRID_POINTS)
    points = np.round(along[None] / steps[:, None])
    errors = np.abs(along[None] - points * steps[:, None]).max(1)
    near = (errors < _NEAR_GRID) & (steps >= _NEAR_STEPS[0]) & (steps <= _NEAR_STEPS[1])
    # Positions rounded to a few digits lie on a grid too, but on one with far more points than lags.
    exact = (errors < ON_GRID) & ((steps >= _NEAR_STEPS[0]) | (points.max(1) <= len(along) ** 2))
    if not (exact | near).any():
        return None
    best = np.argmax(exact if exact.any() else near)
    indices, channels = np.unique(points[best].astype(int), return_index=True)
    order = np.argsort(channels)
    return Line(tuple(channels[order].tolist()), tuple(indices[order].tolist()), round(float(steps[best]), 6))
