"""Complex values from pairs of real columns."""

import numpy as np

from mesa_jax.recordings.formats.stored import Index, Stored, joined

RECTANGULAR = ("real-imag", "reals-imags")
POLAR = ("mag-deg", "mag-rad", "db-deg", "db-rad")

# The impropriety below which a pairing passes for circular. Magnitude and phase columns score 0.3 or more.
_CIRCULAR = 0.15
# How many times worse the other pairing must score, so that chance cannot have ranked the two.
_DECISIVE = 3.0
# Rows that are looked at, for each column: the score's chance level is then far below `_CIRCULAR`.
_ROWS_A_COLUMN = 200
# Real parts keep one sign this many times in a row by a chance of two in a million.
_ONE_SIGN_VALUES = 20
# Over that many values, real and imaginary parts differ in size by less than this factor.
_UNEQUAL = 2.5


def combine(first: np.ndarray, second: np.ndarray, columns: str) -> np.ndarray:
    """Complex numbers from their two parts, in the form that `columns` names."""
    if columns in RECTANGULAR:
        return joined(first, second)
    first, second = first.astype(float), second.astype(float)
    with np.errstate(all="ignore"):
        magnitude = 10 ** (first / 20) if columns.startswith("db") else first
        return magnitude * np.exp(1j * (np.deg2rad(second) if columns.endswith("deg") else second))


def _parts(values: np.ndarray, columns: str) -> list[np.ndarray]:
    return np.split(values, 2, axis=-1) if columns == "reals-imags" else [values[..., ::2], values[..., 1::2]]


def paired(stored: Stored, columns: str) -> Stored:
    """A real array as a complex one, with its last axis taken in pairs. A last axis of one pair disappears."""
    if not stored.shape or stored.shape[-1] % 2:
        raise ValueError(f"`columns={columns}` needs an even number of columns, but found {stored}.")
    vanishes = stored.shape[-1] == 2 and len(stored.shape) > 2
    whole, count = slice(None), stored.shape[-1] // 2

    def read(index: Index) -> np.ndarray:
        if vanishes:
            both = stored.read((*index, whole))
            return combine(both[..., 0], both[..., 1], columns)
        start, stop, _ = index[-1].indices(count)
        if columns == "reals-imags":
            first, second = (stored.read((*index[:-1], slice(start + shift, stop + shift))) for shift in (0, count))
        else:
            first, second = _parts(stored.read((*index[:-1], slice(2 * start, 2 * stop))), columns)
        return combine(first, second, columns)

    shape = stored.shape[:-1] if vanishes else (*stored.shape[:-1], count)
    return stored.changed(shape=shape, is_complex=True, read=read, positions_m=None, elements=None)


def evident_pairing(table: np.ndarray) -> str | None:
    """How unlabelled columns pair into real and imaginary parts, if the values leave no doubt.

    Baseband signals are circular: `E[z z^T] = 0`. Paired wrongly, or in polar form, they are not.
    """
    table = table[np.isfinite(table).all(axis=1)][: _ROWS_A_COLUMN * table.shape[1]]
    rows, width = table.shape
    if width % 2 or not 4 <= width < rows or not table.any():
        return None
    table = table / np.abs(table).max()
    scores = {columns: _impropriety(joined(*_parts(table, columns))) for columns in RECTANGULAR}
    best, other = sorted(scores, key=scores.__getitem__)
    chance = (width / 2 + 1) / rows
    return best if scores[best] < _CIRCULAR and scores[other] > _DECISIVE * max(scores[best], chance) else None


def looks_polar(values: np.ndarray) -> bool:
    """Whether pairs that were read as real and imaginary parts behave like a magnitude and a phase."""
    if values.shape == values.T.shape and np.allclose(values, values.conj().T, rtol=1e-2, atol=0, equal_nan=True):
        return False  # A covariance's real parts are mostly positive, and larger than its imaginary ones.
    values = values[np.isfinite(values)]
    if values.size < 2 or not 0 < np.abs(values.imag).max() <= 360:
        return False
    one_sign = np.all(values.real >= 0) or np.all(values.real < 0)
    smaller, larger = sorted(np.abs(part).mean() for part in (values.real, values.imag))
    unequal = larger > _UNEQUAL * smaller
    return bool(one_sign or unequal if values.size >= _ONE_SIGN_VALUES else one_sign and larger > 10 * smaller)


def _impropriety(snapshots: np.ndarray) -> float:
    """The mean squared circularity coefficient of `(snapshots, channels)`: 0 if circular, 1 if real."""
    whitened = np.linalg.svd(snapshots, full_matrices=False).U
    return float(np.sum(np.abs(whitened.T @ whitened) ** 2)) / snapshots.shape[1]
