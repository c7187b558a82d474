"""Finding the grid of a line among any positions, so that ADMM can supply a start."""

from typing import NamedTuple

import numpy as np

from mesa_jax.arrays.space import mirror_normal

# The ADMM matrices are N x N and a trial's time grows as N^2 or faster, so a mistyped index must not start one.
MAX_GRID_POINTS = 512
# In wavelengths. Sensors this near a grid are on it, and those within the second are near enough for a start.
ON_GRID, _NEAR_GRID = 1e-5, 0.03
# Every line is near some fine grid, which would only make ADMM slow. A grid that is not exact has a step in this range.
_NEAR_STEPS = (0.3, 0.55)


class Line(NamedTuple):
    """The channels that hold one sensor at each grid point, their indices, and the grid step in wavelengths."""

    channels: tuple[int, ...]
    indices: tuple[int, ...]
    spacing: float


def find_line(positions: np.ndarray) -> Line | None:
    """The coarsest grid that `(M, 3)` positions in wavelengths lie on, or near, when seen from above.

    Its indices increase to the left of the normal that `mirror_normal` gives.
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
