"""Two tests that tell a source from a fault: whether values fit a plane wave, and whether a covariance holds any."""

from collections.abc import Sequence

import numpy as np

from mesa_jax.arrays.coordinates import as_directions, even_directions, towards
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.arrays.manifold import LINE, SPHERE, far_field, free_response, manifold_of

# A real array's response differs from the stated one by this share of its power: 0.6 dB and 5 degrees.
ARRAY_ERROR = 0.012
# On a grid this fine, every wave has a point that it matches to well within that.
_POINTS_PER_BEAMWIDTH = 20
# The grid of a very large array is coarser, and takes 32 MB.
_MAX_PHASORS = 2**21


def plane_waves(array: AnyArray, sensors: Sequence[int]) -> np.ndarray:
    """Return these sensors' `(sensors, directions)` responses to waves from every direction, in the first band."""
    manifold = far_field(manifold_of(array, np.float64))
    per_radian = _POINTS_PER_BEAMWIDTH / float(manifold.beamwidth[0])
    count = 4 * np.pi * per_radian**2 if manifold.kind == SPHERE else 2 * np.pi * per_radian
    count = int(min(count, _MAX_PHASORS // manifold.cycles[:, 0].size))
    steps = 2 * (np.arange(count) + 0.5) / count - 1  # a line's sines, or a circle's azimuths in half turns
    units = even_directions(count, True) if manifold.kind == SPHERE else towards(as_directions(180 * steps))
    directions = steps[:, None] if manifold.kind == LINE else units[:, : manifold.kind]
    waves = free_response(manifold, directions[..., None])[..., 0] * (1 if manifold.gains is None else manifold.gains)
    return np.asarray(waves if manifold.coupling is None else manifold.coupling[..., 0] @ waves)[list(sensors)]


def explained_power(patterns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return `(patterns, values)`: the power of each column of the values along each column of the patterns."""
    norms = np.sum(np.abs(patterns) ** 2, axis=0) + np.finfo(float).tiny
    return np.abs(patterns.conj().T @ values) ** 2 / norms[:, None]


def max_noise_eigenvalue(sensors: int, count: float) -> float:
    """Return the eigenvalue that the coherence matrix of white noise passes under once in a thousand times."""
    return float((1 + (np.sqrt(sensors) + 1) / np.sqrt(count)) ** 2)
