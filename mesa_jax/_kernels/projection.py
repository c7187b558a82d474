"""Projection onto the positive semidefinite matrices of limited rank: exact for one matrix or in lanes, and tracked.

In lanes (see `lanes`) the few eigenvalues that are needed come by LAPACK's method: Householder's reduction to a real
tridiagonal matrix, bisection and inverse iteration. LAPACK itself takes one matrix at a time, and at these sizes spends
most of that time between its loops.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax._kernels.compiling import standard_promotion
from mesa_jax._kernels.factorisations import eigh
from mesa_jax._kernels.lanes import (
    abs2,
    adjoint,
    fresh_copy,
    identity,
    invert,
    matmul,
    row_and_column,
    scaled,
    stored,
    total,
    where,
    whiten,
    widen,
)
from mesa_jax._kernels.subspace import with_eigenvalues
from mesa_jax._kernels.vectorised import gram, joined, unfolded

# Halvings of the interval that holds an eigenvalue, by bits of precision. Each inverse iteration then shrinks the
# error in a vector by that interval over the gap to the next eigenvalue, and two leave only rounding.
_BISECTIONS = {32: 21, 64: 30}
_INVERSE_ITERATIONS = 2
# The reduction leaves its finished columns behind in stages, until this many are left. Each stage is a loop to compile.
_LAST_STAGE_COLUMNS = 13


@partial(jax.custom_jvp, nondiff_argnums=(1,))
@standard_promotion
def project_psd_rank(matrix: Array, rank: int) -> Array:
    """Return the nearest positive semidefinite matrix of at most this rank, for one Hermitian matrix.

    It keeps the `rank` largest eigenvalues, where positive. The first derivative needs only the gap between
    kept and dropped eigenvalues, so it is right when kept ones tie or dropped ones do.
    """
    values, vectors = eigh(matrix)
    return _recombine(values[-rank:], vectors[:, -rank:])


@project_psd_rank.defjvp
@standard_promotion
def _project_jvp(rank: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, vectors = eigh(primals[0])
    kept = (jnp.arange(values.size) >= values.size - rank) & (values > 0)
    images = jnp.where(kept, values, 0)
    gaps = values[:, None] - values[None]
    across = (kept[:, None] != kept[None]) & (gaps != 0)
    slopes = (images[:, None] - images[None]) / jnp.where(across, gaps, 1)
    slopes = jnp.where(across, slopes, kept[:, None] & kept[None])
    change = matmul(matmul(adjoint(vectors), (tangents[0] + adjoint(tangents[0])) / 2), vectors)
    return _recombine(values[-rank:], vectors[:, -rank:]), matmul(matmul(vectors, slopes * change), adjoint(vectors))


def _recombine(values: Array, vectors: Array) -> Array:
    return with_eigenvalues(jnp.maximum(values, 0), vectors)


def factor_projection(matrix: Array, rank: int) -> tuple[Array, Array]:
    """Return F with `F F^H = project_psd_rank(unfolded(matrix))`, and the largest eigenvalue that it drops.

    F's columns are orthogonal, the shortest last. The results carry no derivative. Lanes are allowed.
    """
    if matrix.ndim > 2:
        values, vectors = _leading_eigh(matrix, rank)
    else:
        values, vectors = (part[..., ::-1] for part in eigh(unfolded(matrix)))
    return stored(vectors[:, :rank] * jnp.sqrt(jnp.maximum(values[:rank], 0))[None]), jnp.maximum(values[rank], 0)


def track_projection(matrix: Array, factor: Array, damping: Array) -> Array:
    """Move `factor` F one damped Gauss-Newton step towards `F F^H = project_psd_rank(matrix)`.

    With `P = (F^H F + damping I)^-1` and `G = F P`: `F <- matrix G + F (I + damping^2 P^2 - G^H matrix G) / 2`.
    Lanes are allowed.
    """
    overlaps = gram(factor, factor)
    weight = invert(overlaps + scaled(damping, identity(overlaps)))[0]
    dual = matmul(factor, weight)
    image = stored(matmul(matrix, dual))
    mixing = identity(weight) + scaled(damping**2, matmul(weight, weight)) - gram(dual, image)
    return image + stored(matmul(factor, stored(mixing / 2)))


def exceeds(factor: Array, level: Array) -> Array:
    """Return whether `F F^H` has as many eigenvalues above `level` as F has columns. Lanes are allowed.

    `level` has a leading axis of one, or an entry for each column. A negative one excuses a column of zeros.
    """
    overlaps = gram(factor, factor)
    return invert(overlaps - level.astype(factor.real.dtype)[None] * identity(overlaps))[1]


class _Reflector(NamedTuple):
    """The Householder reflector `I - gain normal normal^H`."""

    normal: Array
    gain: Array


def _leading_eigh(matrix: Array, count: int) -> tuple[Array, Array]:
    """Return the `count + 1` largest eigenvalues of a `folded` matrix, and eigenvectors for all but the last.

    They descend, and the last is found only to two thirds of the digits. The results carry no derivative.
    """
    diagonal, subdiagonal, stages = _tridiagonalise(matrix)
    # With this scale every eigenvalue is within (-1, 1). `subdiagonal[k]` joins rows k and k + 1, and the last is zero.
    scale = jnp.sqrt(total(diagonal**2 + 2 * subdiagonal**2)) * 1.01 + jnp.finfo(matrix.dtype).tiny ** 0.5
    diagonal, subdiagonal = (stored(part / scale[None]) for part in (diagonal, subdiagonal))
    upper_bounds = _bisect(diagonal, subdiagonal, count + 1)
    vectors = _inverse_iteration(diagonal, subdiagonal, upper_bounds[:count])
    values = total(vectors * (diagonal[:, None] * vectors + 2 * subdiagonal[:, None] * jnp.roll(vectors, -1, 0)))
    return joined(values, upper_bounds[count:]) * scale[None], _reflected(stages, vectors.astype(stages[0].gain.dtype))


def _tridiagonalise(matrix: Array) -> tuple[Array, Array, list[_Reflector]]:
    """Return the diagonals of the real `H^H matrix H`, and each stage's reflectors, whose product is H."""
    stages: list[Any] = []
    while len(matrix):
        columns = len(matrix) if len(matrix) <= _LAST_STAGE_COLUMNS else len(matrix) // 3 + 1
        matrix, stage = lax.scan(_clear_column, matrix, jnp.arange(columns))
        matrix, stages = matrix[columns:, columns:], [*stages, stage]
    diagonals, subdiagonals, reflectors = zip(*stages, strict=True)
    return joined(*diagonals), joined(*subdiagonals), list(reflectors)


def _clear_column(matrix: Array, k: Array) -> tuple[Array, Any]:
    """Reflect the matrix so that column k is real and ends just below the diagonal.

    Returns the matrix, and beside it the column's two entries and the reflector.
    """
    rows, (row, column) = widen(jnp.arange(len(matrix)), matrix, 2), row_and_column(matrix, k)
    below = stored(where(rows > k, lax.complex(column + row, column - row) / 2, 0))
    lead = lax.dynamic_index_in_dim(below, k + 1, keepdims=False, allow_negative_indices=False)
    image = jnp.where(lead.real > 0, -1, 1) * jnp.sqrt(total(abs2(below)))
    normal = stored(lax.complex(below.real - jnp.where(rows == k + 1, image[None], 0), below.imag))
    overlap = image * (image - lead)
    gain = overlap * jnp.where(abs2(overlap) > 0, 1 / abs2(overlap), 0)
    product = stored(gain[None] * _folded_times(matrix, normal))
    other = stored(product - (gain.conj() * total(normal.conj() * product)).real[None] / 2 * normal)
    reflected = fresh_copy(matrix - _folded_outer(normal, other) - _folded_outer(other, normal))
    return reflected, (lax.dynamic_index_in_dim(row, k, keepdims=False), image, _Reflector(normal, gain))


def _folded_times(matrix: Array, vector: Array) -> Array:
    """Return `unfolded(matrix) vector`."""
    plus, minus, mirrored = (vector.real + vector.imag)[None], (vector.real - vector.imag)[None], matrix.swapaxes(0, 1)
    return lax.complex(total(matrix * minus + mirrored * plus, 1), total(matrix * plus - mirrored * minus, 1)) / 2


def _folded_outer(left: Array, right: Array) -> Array:
    """Return `folded(left right^H)`."""
    return (left.real + left.imag)[:, None] * right.real[None] + (left.imag - left.real)[:, None] * right.imag[None]


def _bisect(diagonal: Array, subdiagonal: Array, count: int) -> Array:
    """Return a close upper bound on each of the largest eigenvalues of a tridiagonal matrix.

    As many eigenvalues lie above a shift as the shifted matrix has positive pivots (Sylvester's law of inertia).
    """
    ranks, steps = widen(np.arange(count), diagonal, 1), _BISECTIONS[jnp.finfo(diagonal.dtype).bits]
    squares = stored(subdiagonal**2 + jnp.finfo(subdiagonal.dtype).tiny)

    def halve(shifts: Array, move: Array) -> tuple[Array, None]:
        pivot = diagonal[:1] - shifts
        above = (pivot >= 0).astype(shifts.dtype)
        for k in range(1, len(diagonal)):
            pivot = diagonal[k : k + 1] - shifts - squares[k - 1 : k] / pivot
            above = above + (pivot >= 0)
        return fresh_copy(shifts + jnp.where(above > ranks, move, -move)), None

    moves = jnp.asarray(0.5 ** np.arange(1, steps + 1), diagonal.dtype)
    return lax.scan(halve, jnp.zeros_like(diagonal[:count]), moves)[0] + 3 * 0.5**steps


def _inverse_iteration(diagonal: Array, subdiagonal: Array, shifts: Array) -> Array:
    """Return orthonormal eigenvectors of the tridiagonal matrix, one for the eigenvalue at each shift."""
    min_pivot = jnp.finfo(shifts.dtype).eps

    def factor(carried: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        pivot = row[0][None] - shifts - carried
        inverse = 1 / jnp.where(jnp.abs(pivot) < min_pivot, min_pivot, pivot)
        return row[1][None] ** 2 * inverse, (inverse, row[1][None] * inverse)

    inverses, ratios = lax.scan(factor, jnp.zeros_like(shifts), (diagonal, subdiagonal))[1]

    def downwards(carried: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return row[1] * (row[0] - carried), row[0] - carried

    def upwards(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (row[0] - row[1] * later,) * 2

    def iterate(_: Array, vectors: Array) -> Array:
        vectors = lax.scan(downwards, jnp.zeros_like(shifts), (vectors, ratios))[1]
        vectors = lax.scan(upwards, jnp.zeros_like(shifts), (vectors * inverses, ratios), reverse=True)[1]
        root = whiten(stored(matmul(vectors.swapaxes(0, 1), vectors)), min_pivot)[0]
        return matmul(vectors, stored(root).swapaxes(0, 1))

    # Distinct starts, so that equal eigenvalues get different vectors.
    starts = np.random.default_rng(0).uniform(-1, 1, ratios.shape[:2]).astype(shifts.dtype)
    return lax.fori_loop(0, _INVERSE_ITERATIONS, iterate, widen(starts, ratios, 2) + jnp.zeros_like(ratios))


def _reflected(stages: list[_Reflector], vectors: Array) -> Array:
    """Return `H vectors`, where H is the product of the stages' reflectors."""

    def reflect(vectors: Array, reflector: _Reflector) -> tuple[Array, None]:
        normal = reflector.normal[:, None]
        return fresh_copy(vectors - normal * stored(reflector.gain[None] * total(normal.conj() * vectors))[None]), None

    head, *later = stages
    if later:
        vectors = joined(vectors[: len(head.gain)], _reflected(later, vectors[len(head.gain) :]))
    return lax.scan(reflect, vectors, head, reverse=True)[0]
