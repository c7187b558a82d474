"""Statistical tests of how columns without headings pair into complex numbers.

Baseband signals are circular: `E[z z^T] = 0`. Columns that are paired wrongly, or hold magnitude and phase, are not.
"""

import numpy as np

from mesa_jax.io.stored import RECTANGULAR, complex_from_parts, split_parts

# The impropriety below which a pairing passes for circular. Magnitude and phase columns score 0.3 or more.
_MAX_IMPROPRIETY = 0.15
# How many times worse the other pairing must score, so that chance cannot have ranked the two.
_MIN_SCORE_RATIO = 3.0
# With this many rows for each column, the score's chance level is far below `_MAX_IMPROPRIETY`.
_ROWS_PER_COLUMN = 200
# Real parts keep one sign this many times in a row by a chance of two in a million.
_MIN_SIGN_RUN = 20
# Over that many values, real and imaginary parts differ in size by less than this factor.
_MAX_PART_RATIO = 2.5


def infer_pairing(table: np.ndarray) -> str | None:
    """Return the value of `columns` under which real columns are circular, or None if the values leave any doubt."""
    table = table[np.isfinite(table).all(axis=1)][: _ROWS_PER_COLUMN * table.shape[1]]
    rows, width = table.shape
    if width % 2 or not 4 <= width < rows or not table.any():
        return None
    table = table / np.abs(table).max()
    scores = {columns: _impropriety(complex_from_parts(*split_parts(table, columns))) for columns in RECTANGULAR}
    best, other = sorted(scores, key=scores.__getitem__)
    chance = (width / 2 + 1) / rows
    return (
        best
        if scores[best] < _MAX_IMPROPRIETY and scores[other] > _MIN_SCORE_RATIO * max(scores[best], chance)
        else None
    )


def looks_polar(values: np.ndarray) -> bool:
    """Return whether pairs that were read as real and imaginary parts behave like a magnitude and a phase."""
    if values.shape == values.T.shape and np.allclose(values, values.conj().T, rtol=1e-2, atol=0, equal_nan=True):
        return False  # A covariance's real parts are mostly positive, and larger than its imaginary ones.
    values = values[np.isfinite(values)]
    if values.size < 2 or not 0 < np.abs(values.imag).max() <= 360:
        return False
    one_sign = np.all(values.real >= 0) or np.all(values.real < 0)
    smaller, larger = sorted(np.abs(part).mean() for part in (values.real, values.imag))
    unequal = larger > _MAX_PART_RATIO * smaller
    return bool(one_sign or unequal if values.size >= _MIN_SIGN_RUN else one_sign and larger > 10 * smaller)


def _impropriety(snapshots: np.ndarray) -> float:
    """Return the mean squared circularity coefficient of `(snapshots, channels)`: 0 if circular, 1 if real."""
    whitened = np.linalg.svd(snapshots, full_matrices=False).U
    return float(np.sum(np.abs(whitened.T @ whitened) ** 2)) / snapshots.shape[1]
