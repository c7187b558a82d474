"""Hermitian Toeplitz matrices, held as their first column `t`: entry (i, j) is `t[i - j]`. Lanes are allowed."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax.linalg.arranging import flattened, take
from mesa_jax.linalg.lanes import stored, total, where, widen
from mesa_jax.linalg.promotion import standard_promotion


def toeplitz(column: Array) -> Array:
    """The Hermitian Toeplitz matrix with this first column."""
    return restrict(column, tuple(range(len(column))))


def sum_diagonals(matrix: Array) -> Array:
    """The sums of a complex Hermitian matrix along its main diagonal and each one below it."""
    return sum_lags(matrix, tuple(range(len(matrix))))


@standard_promotion
def average_diagonals(matrix: Array) -> Array:
    """The first column of the Toeplitz matrix nearest to a Hermitian matrix: `t = (T* T)^-1 T*(matrix)`."""
    lengths = np.arange(matrix.shape[0], 0, -1)
    return sum_diagonals(matrix) * widen((1 / lengths).astype(matrix.real.dtype), matrix, 2)


def spread_rows(matrix: Array, rows: tuple[int, ...], size: int) -> Array:
    """`Gamma^T matrix`: `size` rows, with those of `matrix` at `rows` and zeros elsewhere."""
    source = np.full(size, -1)
    source[list(rows)] = np.arange(len(rows))
    return take(matrix, source)


def pick_rows(matrix: Array, rows: tuple[int, ...]) -> Array:
    """`Gamma matrix`: the rows at `rows`."""
    return take(matrix, np.array(rows))


def embed(matrix: Array, grid: tuple[int, ...]) -> Array:
    """`Gamma^T matrix Gamma`: a matrix of the sensors at `grid` on the full uniform array, zero elsewhere."""
    size = max(grid) + 1
    return spread_rows(spread_rows(matrix, grid, size).swapaxes(0, 1), grid, size).swapaxes(0, 1)


def restrict(column: Array, grid: tuple[int, ...]) -> Array:
    """`Gamma toeplitz(column) Gamma^T`: the part that the sensors at `grid` see."""
    lags = np.subtract.outer(grid, grid)
    entries = take(column, np.abs(lags))
    return where(widen(lags >= 0, column, 1), entries, entries.conj())


def sum_lags(matrix: Array, grid: tuple[int, ...]) -> Array:
    """The sums of a Hermitian matrix over the sensor pairs at each lag from 0 to the span."""
    sums = total(stored(take(flattened(matrix), _pairs_by_lag(grid))))
    # An imaginary part that rounding left on the diagonal would double with each ADMM iteration.
    return lax.complex(sums.real, jnp.where(widen(np.arange(len(sums)) > 0, matrix, 2), -sums.imag, 0))


def _pairs_by_lag(grid: tuple[int, ...]) -> np.ndarray:
    """A column for each lag, with the flat places of the entries that many steps above the diagonal, and then -1."""
    sensor = np.full(2 * max(grid) + 1, -1)
    sensor[list(grid)] = np.arange(len(grid))
    partners = sensor[np.add.outer(grid, np.arange(max(grid) + 1))]
    places = np.where(partners >= 0, len(grid) * np.arange(len(grid))[:, None] + partners, -1)
    return np.take_along_axis(places, np.argsort(places < 0, axis=0, kind="stable"), 0)


def average_lags(matrix: Array, grid: tuple[int, ...]) -> Array:
    """The coarray averages of a Hermitian matrix at each lag from 0 to the span; zero in a hole."""
    lags = np.subtract.outer(grid, grid)
    counts = np.maximum(np.bincount(lags[lags >= 0]), 1)
    return sum_lags(matrix, grid) * widen((1 / counts).astype(matrix.real.dtype), matrix, 2)
