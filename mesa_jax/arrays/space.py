"""Directions and positions in three dimensions. Functions that take `xp` serve NumPy and `jax.numpy` alike."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mesa_jax.arrays.sphere import as_directions, towards

# Sensors within this many wavelengths of a line or plane are on it: a mirror image differs by under a degree.
FLAT_WAVELENGTHS = 1e-3
# A component of a unit normal below this is taken for rounding when its side is chosen.
_NEGLIGIBLE = 1e-3


def in_space(positions: Any, xp: Any = jnp) -> Any:
    """`(M, 3)` positions from `(M,)` along y, `(M, 2)` or `(M, 3)`."""
    if positions.ndim == 1:
        return xp.pad(positions[:, None], ((0, 0), (1, 1)))
    return xp.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))


def unit_vectors(angles_deg: Array, elevations_deg: ArrayLike | None = None) -> Array:
    """`(..., 3)`: towards these azimuths and elevations."""
    azimuths = jnp.asarray(angles_deg, jnp.result_type(angles_deg, float))
    elevations = jnp.asarray(0 if elevations_deg is None else elevations_deg, azimuths.dtype)
    return towards(as_directions(azimuths, jnp.broadcast_to(elevations, azimuths.shape), jnp), jnp)


def mirror_normal(centred: Any, elevation: bool, xp: Any = jnp) -> Any:
    """The unit normal of the plane in which the array mirrors directions, or zeros if there is none.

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
    side = xp.sign(xp.where(abs(z) > _NEGLIGIBLE, z, xp.where(abs(x) > _NEGLIGIBLE, x, y)))
    return xp.where(abs((centred * normal[None]).sum(1)).max() < FLAT_WAVELENGTHS, side * normal, 0)
