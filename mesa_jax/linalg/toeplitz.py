"""Hermitian Toeplitz matrices, held as their first column `t`: entry (i, j) is `t[i - j]`. Lanes are allowed."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax.linalg.lanes import total, widen
from mesa_jax.linalg.promotion import standard_promotion


def toeplitz(column: Array) -> Array:
    """The Hermitian Toeplitz matrix with this first column."""
    size = column.shape[0]
    both_sides = jnp.concatenate([column[:0:-1].conj(), column])
    lags = np.subtract.outer(np.arange(size), np.arange(size)) + size - 1
    return both_sides.at[lags].get(mode="promise_in_bounds")


def sum_diagonals(matrix: Array) -> Array:
    """The sums of a complex Hermitian matrix along its main diagonal and each one below it."""
    size, lanes = matrix.shape[0], matrix.shape[2:]
    # Rows one entry longer shift each row left by its number, which stands the diagonals upright.
    flat = jnp.concatenate([matrix.reshape(size * size, *lanes), jnp.zeros((size, *lanes), matrix.dtype)])
    upright = flat.reshape(size, size + 1, *lanes)[:, :size]
    inside = np.add.outer(np.arange(size), np.arange(size)) < size
    sums = total(jnp.where(widen(inside, matrix, 2), upright, 0))
    # An imaginary part that rounding left on the diagonal would double with each ADMM iteration.
    return lax.complex(sums.real, jnp.where(widen(np.arange(size) > 0, matrix, 2), -sums.imag, 0))


@standard_promotion
def average_diagonals(matrix: Array) -> Array:
    """The first column of the Toeplitz matrix nearest to a Hermitian matrix: `t = (T* T)^-1 T*(matrix)`."""
    lengths = np.arange(matrix.shape[0], 0, -1)
    return sum_diagonals(matrix) * widen((1 / lengths).astype(matrix.real.dtype), matrix, 2)


def spread_rows(matrix: Array, rows: tuple[int, ...], size: int) -> Array:
    """`Gamma^T matrix`: `size` rows, with those of `matrix` at `rows` and zeros elsewhere."""
    source = np.full(size, len(rows))
    source[list(rows)] = np.arange(len(rows))
    padded = jnp.concatenate([matrix, jnp.zeros_like(matrix[:1])])
    return padded.at[source].get(mode="promise_in_bounds")


def pick_rows(matrix: Array, rows: tuple[int, ...]) -> Array:
    """`Gamma matrix`: the rows at `rows`."""
    return matrix.at[np.array(rows)].get(mode="promise_in_bounds")


def embed(matrix: Array, grid: tuple[int, ...]) -> Array:
    """`Gamma^T matrix Gamma`: a matrix of the sensors at `grid` on the full uniform array, zero elsewhere."""
    size = max(grid) + 1
    return spread_rows(spread_rows(matrix, grid, size).swapaxes(0, 1), grid, size).swapaxes(0, 1)


def restrict(column: Array, grid: tuple[int, ...]) -> Array:
    """`Gamma toeplitz(column) Gamma^T`: the part that the sensors at `grid` see."""
    both_sides = jnp.concatenate([column[:0:-1].conj(), column])
    lags = np.subtract.outer(grid, grid) + column.shape[0] - 1
    return both_sides.at[lags].get(mode="promise_in_bounds")


def sum_lags(matrix: Array, grid: tuple[int, ...]) -> Array:
    """The sums of a Hermitian matrix over the sensor pairs at each lag from 0 to the span."""
    return sum_diagonals(embed(matrix, grid))


def average_lags(matrix: Array, grid: tuple[int, ...]) -> Array:
    """The coarray averages of a Hermitian matrix at each lag from 0 to the span; zero in a hole."""
    lags = np.subtract.outer(grid, grid)
    counts = np.maximum(np.bincount(lags[lags >= 0]), 1)
    return sum_lags(matrix, grid) * widen((1 / counts).astype(matrix.real.dtype), matrix, 2)
