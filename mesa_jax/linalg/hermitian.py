"""Hermitian matrices in half the room, and their products at half the arithmetic. Lanes are allowed (see `lanes`).

The real part of a Hermitian matrix is symmetric and its imaginary part antisymmetric, so their sum, the matrix
*folded*, loses nothing. Folding is linear and keeps the Frobenius norm.
"""

from jax import Array, lax

from mesa_jax.linalg.lanes import is_fused, matmul, stored, total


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
    plus, minus = left.real + left.imag, left.real - left.imag
    return stored(total(plus[:, :, None] * right.real[None] + minus[:, :, None] * right.imag[None], axis=1))


def hermitian_product(left: Array, right: Array) -> Array:
    """`left right`, which must be Hermitian but for rounding. The result is exactly so."""
    return unfolded(folded_product(left, right))
