"""A cubic B-spline over azimuth, or over azimuth and elevation: the form in which a measured response is read.

`coefficients` is `(rows, columns, M, bands)` and has no lanes. `knots` is `(2, 2, 1)`: for azimuth and for elevation,
the angle at the middle of the grid and the grid's step, in radians.
"""

import math
from typing import Any

from mesa_jax.pytree import numpy_for


def interpolated(coefficients: Any, knots: Any, azimuths: Any, elevations: Any = None) -> Any:
    """`(M, K, bands)` at `(K, 1)` or `(K, bands)` angles. Lanes are allowed. In NumPy if nothing is traced."""
    xp, (rows, columns, _, bands) = numpy_for((coefficients, knots, azimuths)), coefficients.shape
    around = (azimuths - knots[0, 0][None] + math.pi) % (2 * math.pi) - math.pi
    cells, weights = _taps(around / knots[0, 1][None], columns, xp)
    if rows > 1:
        row, shares = _taps((elevations - knots[1, 0][None]) / knots[1, 1][None], rows, xp)
        cells = (row[:, None] * columns + cells[None]).reshape(-1, *cells.shape[1:])
        weights = (shares[:, None] * weights[None]).reshape(cells.shape)
    table = xp.asarray(coefficients).reshape(rows * columns, -1, bands)
    if azimuths.shape[1] == 1 or bands == 1:
        values = (table[cells] * weights[..., None, None]).sum(0)
        values = xp.moveaxis(values, (-2, -1), (0, 3))
        return values.reshape(*values.shape[:2], -1, *values.shape[4:])
    own = xp.arange(bands).reshape(1, 1, bands, *[1] * (cells.ndim - 3))
    return xp.moveaxis((table[cells, :, own] * weights[..., None]).sum(0), -1, 0)


def _taps(steps: Any, size: int, xp: Any) -> tuple[Any, Any]:
    """The four knots around places that are this many steps from the middle, and their weights."""
    place = xp.clip(steps + (size - 1) / 2, 1, size - 2)
    first = xp.minimum(xp.floor(xp.nan_to_num(place, nan=1)), size - 3)
    after, before = place - first, 1 - (place - first)
    weights = [before**3, 4 + after**2 * (3 * after - 6), 4 + before**2 * (3 * before - 6), after**3]
    return xp.stack([first.astype("int32") + tap for tap in range(-1, 3)]), xp.stack(weights) / 6
