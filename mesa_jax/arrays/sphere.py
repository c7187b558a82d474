"""Directions as `(..., 2)` azimuths and elevations in degrees. `xp` is NumPy or `jax.numpy`."""

from typing import Any

import numpy as np


def as_directions(azimuths: Any, elevations: Any = None, xp: Any = np) -> Any:
    """Directions from their two angles. With no elevations they are level."""
    return xp.stack([azimuths, xp.zeros_like(azimuths) if elevations is None else elevations], axis=-1)


def wrap_deg(angles: Any) -> Any:
    """The same azimuths in (-180, 180]."""
    return angles + 360 * ((180 - angles) // 360)


def towards(directions: Any, xp: Any = np) -> Any:
    """`(..., 3)` unit vectors."""
    azimuth, up = xp.radians(directions[..., 0]), xp.radians(directions[..., 1])
    return xp.stack([xp.cos(up) * xp.cos(azimuth), xp.cos(up) * xp.sin(azimuth), xp.sin(up)], axis=-1)


def directions_of(vectors: np.ndarray) -> np.ndarray:
    """The inverse of `towards`."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(as_directions(np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))))


def angles_between(left: Any, right: Any, xp: Any = np) -> Any:
    """`(..., I, J)`: the angle in degrees between each two of `(..., I, 3)` and `(..., J, 3)` unit vectors."""
    left, right = left[..., :, None, :], right[..., None, :, :]
    return xp.degrees(2 * xp.arctan2(xp.linalg.norm(left - right, axis=-1), xp.linalg.norm(left + right, axis=-1)))


def mirrored(vectors: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """The images of vectors in the plane with this unit normal. A normal of zeros leaves them as they are."""
    return vectors - 2 * (vectors @ normal)[..., None] * normal


def with_partner(directions: Any, separation_deg: Any, xp: Any = np) -> Any:
    """`(..., K + 1, 2)`: one more, this far from the last along the great circle that leaves it level."""
    step, up = xp.radians(separation_deg), xp.radians(directions[..., -1:, 1])
    azimuth = directions[..., -1:, 0] + xp.degrees(xp.arctan2(xp.sin(step), xp.cos(step) * xp.cos(up)))
    partner = as_directions(azimuth, xp.degrees(xp.arcsin(xp.sin(up) * xp.cos(step))), xp)
    return xp.concatenate([directions, partner], axis=-2)
