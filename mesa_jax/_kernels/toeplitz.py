"""Hermitian Toeplitz matrices: their operators on a sparse grid, their weighted fit, and their spectra.

Such a matrix is held as its first column `t`, so entry (i, j) is `t[i - j]`. Gamma selects the rows of a sparse array's
sensors from those of the full uniform array. Lanes are allowed, except in the weighted fit.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax._kernels.compiling import standard_promotion
from mesa_jax._kernels.factorisations import whitener
from mesa_jax._kernels.lanes import abs2, adjoint, constant_matvec, for_cpu, matmul, planes, stored, total, where, widen
from mesa_jax._kernels.vectorised import flattened, take

# Grid points per beamwidth: a parabola through three of them then places a peak to about 1% of a beamwidth.
_POINTS_PER_BEAMWIDTH = 8


def toeplitz(column: Array) -> Array:
    """Return the Hermitian Toeplitz matrix with this first column."""
    return restrict(column, tuple(range(len(column))))


def sum_diagonals(matrix: Array) -> Array:
    """Return the sums of a complex Hermitian matrix along its main diagonal and each one below it."""
    return sum_lags(matrix, tuple(range(len(matrix))))


@standard_promotion
def average_diagonals(matrix: Array) -> Array:
    """Return the first column of the Toeplitz matrix nearest to a Hermitian matrix: `t = (T* T)^-1 T*(matrix)`."""
    lengths = np.arange(matrix.shape[0], 0, -1)
    return sum_diagonals(matrix) * widen((1 / lengths).astype(matrix.real.dtype), matrix, 2)


def spread_rows(matrix: Array, rows: tuple[int, ...], size: int) -> Array:
    """Return `Gamma^T matrix`: `size` rows, with those of `matrix` at `rows` and zeros elsewhere."""
    source = np.full(size, -1)
    source[list(rows)] = np.arange(len(rows))
    return take(matrix, source)


def pick_rows(matrix: Array, rows: tuple[int, ...]) -> Array:
    """Return `Gamma matrix`: the rows at `rows`."""
    return take(matrix, np.array(rows))


def embed(matrix: Array, grid: tuple[int, ...]) -> Array:
    """Return `Gamma^T matrix Gamma`: a matrix of the sensors at `grid` on the full uniform array, zero elsewhere."""
    size = max(grid) + 1
    return spread_rows(spread_rows(matrix, grid, size).swapaxes(0, 1), grid, size).swapaxes(0, 1)


def restrict(column: Array, grid: tuple[int, ...]) -> Array:
    """Return `Gamma toeplitz(column) Gamma^T`: the part of the matrix that the sensors at `grid` measure."""
    lags = np.subtract.outer(grid, grid)
    entries = take(column, np.abs(lags))
    return where(widen(lags >= 0, column, 1), entries, entries.conj())


def sum_lags(matrix: Array, grid: tuple[int, ...]) -> Array:
    """Return the sums of a Hermitian matrix over the sensor pairs at each lag from 0 to the span."""
    sums = total(stored(take(flattened(matrix), _pairs_by_lag(grid))))
    # An imaginary part that rounding left on the diagonal would double with each ADMM iteration.
    return lax.complex(sums.real, jnp.where(widen(np.arange(len(sums)) > 0, matrix, 2), -sums.imag, 0))


def average_lags(matrix: Array, grid: tuple[int, ...]) -> Array:
    """Return the coarray averages of a Hermitian matrix at each lag from 0 to the span, and zero in a hole."""
    lags = np.subtract.outer(grid, grid)
    counts = np.maximum(np.bincount(lags[lags >= 0]), 1)
    return sum_lags(matrix, grid) * widen((1 / counts).astype(matrix.real.dtype), matrix, 2)


def _pairs_by_lag(grid: tuple[int, ...]) -> np.ndarray:
    """Return a column for each lag, with the flat indices of the entries at that lag, padded with -1."""
    sensor = np.full(2 * max(grid) + 1, -1)
    sensor[list(grid)] = np.arange(len(grid))
    partners = sensor[np.add.outer(grid, np.arange(max(grid) + 1))]
    indices = np.where(partners >= 0, len(grid) * np.arange(len(grid))[:, None] + partners, -1)
    return np.take_along_axis(indices, np.argsort(indices < 0, axis=0, kind="stable"), 0)


def fit_lags(root: Array, weighted: Array) -> Array:
    """Return the Toeplitz T that minimises `|W^1/2 (T - A) W^1/2|_F`, as its entries at the lags from 1 - N to N - 1.

    A is Hermitian, `root = lag_whitener(W)` and `weighted = W A W`.
    """
    sums = sum_diagonals(weighted)
    lags = matmul(adjoint(root), matmul(root, jnp.concatenate([sums[:0:-1].conj(), sums])[:, None]))[:, 0]
    return (lags + lags[::-1].conj()) / 2


def lag_whitener(weight: Array) -> Array:
    """Return V such that `V^H V` inverts the normal equations of `fit_lags`, for the weight W."""
    size = 2 * len(weight) - 1
    # That matrix is the two-dimensional autocorrelation of W.
    return whitener(jnp.fft.fftshift(jnp.fft.ifft2(abs2(jnp.fft.fft2(weight, (size, size))))))[0]


def limit_condition(values: Array) -> Array:
    """Raise the eigenvalues of `W^-1` so that the normal equations, which square their spread, stay solvable."""
    return jnp.maximum(values, jnp.finfo(values.dtype).eps ** (1 / 3) * values.max())


def scan(lag_sums: Array) -> Array:
    """Return the spectrum `a(f)^H H a(f)` at `f = g / G`, `g = 0 .. G - 1`, from the diagonal sums of a Hermitian H."""
    size = lag_sums.shape[0]
    phases = (
        2 * np.pi * np.outer(np.arange(_POINTS_PER_BEAMWIDTH * size), np.arange(size)) / (_POINTS_PER_BEAMWIDTH * size)
    )
    table = np.where(np.arange(size) > 0, 2, 1) * np.stack([np.cos(phases), np.sin(phases)])
    cosines, sines = table.astype(lag_sums.real.dtype)
    real, imag = planes(stored(lag_sums))
    return stored(constant_matvec(cosines, real) + constant_matvec(sines, imag))


def find_peaks(spectrum: Array) -> tuple[Array, Array, Array]:
    """Return, for each grid point, whether it is a local maximum, and the frequency and height of that maximum."""
    before, after = (take(spectrum, np.roll(np.arange(len(spectrum)), shift)) for shift in (1, -1))
    is_peak = (spectrum > before) & (spectrum >= after)
    shift = jnp.where(is_peak, (after - before) / (4 * spectrum - 2 * before - 2 * after), 0)
    points = widen(jnp.arange(spectrum.shape[0], dtype=spectrum.dtype), spectrum, 1)
    return is_peak, (points + shift) / spectrum.shape[0], spectrum + shift * (after - before) / 4


def highest(scores: Array, count: int, needed: Array | None = None) -> Array:
    """Return the indices of the `count` highest scores along the first axis, highest first.

    If `needed` is given, only that many of them are valid.
    """
    points = widen(jnp.arange(len(scores), dtype=jnp.float32), scores, 1)
    scores, last = stored(scores.astype(jnp.float32)), len(scores) - 1

    if not for_cpu():  # a CPU does not vectorise `argmax`
        indices = []
        for _ in range(count):
            indices.append(scores.argmax(0).astype(jnp.int32))
            scores = jnp.where(points == indices[-1][None], -jnp.inf, scores)
        return jnp.stack(indices)

    def next_highest(rank: Array, before: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left = (scores < before[0][None]) | ((scores == before[0][None]) & (points > before[1][None]))
        top = _greatest(jnp.where(left, scores, -jnp.inf))
        index = -_greatest(-jnp.where(left & (scores == top[None]), points, last))
        return top, index, lax.dynamic_update_index_in_dim(before[2], index, rank, 0)

    first = jnp.full_like(scores[0], jnp.inf), jnp.full_like(scores[0], -1), jnp.zeros_like(scores[:count])
    return lax.fori_loop(0, count if needed is None else needed, next_highest, first)[2].astype(jnp.int32)


def _greatest(values: Array) -> Array:
    """Return `values.max(0)` over a grid, by reductions short enough to be vectorised."""
    while len(values) > _POINTS_PER_BEAMWIDTH:
        rows = -(-len(values) // _POINTS_PER_BEAMWIDTH)
        if len(values) % _POINTS_PER_BEAMWIDTH:
            values = take(values, np.arange(_POINTS_PER_BEAMWIDTH * rows) % len(values))
        values = stored(values.reshape(_POINTS_PER_BEAMWIDTH, rows, *values.shape[1:]).max(0))
    return values.max(0)
