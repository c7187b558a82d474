"""Hermitian matrices in half the room, and their products at half the arithmetic. Lanes are allowed (see `lanes`).

The real part of a Hermitian matrix is symmetric and its imaginary part antisymmetric, so their sum, the matrix
*folded*, loses nothing. Folding is linear and keeps the Frobenius norm.
"""

import operator
from collections.abc import Callable

import numpy as np
from jax import Array, lax

from mesa_jax.linalg.lanes import adjoint, is_fused, matmul, planes, rows_at, stored, total, widen
from mesa_jax.linalg.target import for_cpu

# From these sizes, a CPU takes the factors apart once. With 256-bit vectors, doing so in each term doubles the time.
_LEAST_SPLIT_ROWS, _LEAST_SPLIT_LANES = 12, 8


def folded(matrix: Array) -> Array:
    """`Re H + Im H` for a Hermitian H."""
    return matrix.real + matrix.imag


def unfolded(matrix: Array) -> Array:
    """The Hermitian matrix that was folded."""
    mirrored = matrix.swapaxes(0, 1)
    return lax.complex((matrix + mirrored) / 2, (matrix - mirrored) / 2)


def folded_product(left: Array, right: Array) -> Array:
    """`folded(left right)`."""
    if not is_fused(left):
        return folded(matmul(left, right))
    if not for_cpu():
        plus, minus, real, imag = _parts(*_factors(left, right, *np.indices((len(left),) * 2)))
        return total(plus * real + minus * imag, axis=2)
    is_large = len(left) >= _LEAST_SPLIT_ROWS and left.shape[-1] >= _LEAST_SPLIT_LANES
    plus, minus, real, imag = _parts(left, right)
    if is_large:
        plus, minus, real, imag = stored(plus), stored(minus), *planes(right)
    return stored(total(plus[:, :, None] * real[None] + minus[:, :, None] * imag[None], axis=1))


def hermitian_product(left: Array, right: Array) -> Array:
    """`left right`, which must be Hermitian but for rounding. The result is exactly so."""
    if for_cpu() or not is_fused(left):
        return unfolded(folded_product(left, right))
    (rows, columns), places = np.triu_indices(len(left)), np.zeros((len(left),) * 2, int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    entries = rows_at(total(operator.mul(*_factors(left, right, rows, columns)), axis=1), places)
    signs = np.sign(np.diff(np.indices(places.shape), axis=0)[0]).astype(entries.real.dtype)
    return lax.complex(entries.real, entries.imag * widen(signs, entries, 2))


def gram(left: Array, right: Array, product: Callable[[Array, Array], Array] = hermitian_product) -> Array:
    """`product(adjoint(left), right)`. An accelerator takes the transpose, which has the conjugate on the right."""
    if for_cpu():
        return product(adjoint(left), right)
    return product(right.swapaxes(0, 1), left.conj()).swapaxes(0, 1)


def _parts(left: Array, right: Array) -> tuple[Array, ...]:
    return left.real + left.imag, left.real - left.imag, right.real, right.imag


def _factors(left: Array, right: Array, rows: np.ndarray, columns: np.ndarray) -> tuple[Array, Array]:
    """The factors of each term in these entries of a product, for an accelerator.

    XLA would write the parts of a conjugated `right` to memory. Here its conjugate is undone, and taken term by term.
    """
    return rows_at(left, rows), rows_at(adjoint(right), columns).conj()
