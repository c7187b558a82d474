"""Products known to be Hermitian, at half the arithmetic. Lanes are allowed (see `lanes`).

The real part of a Hermitian matrix is symmetric and its imaginary part antisymmetric, so their sum, the matrix
*folded*, loses nothing.
"""

from jax import Array, lax

from mesa_jax.linalg.lanes import is_fused, matmul, stored, total


def folded_product(left: Array, right: Array) -> Array:
    """`Re H + Im H` for `H = left right`."""
    if not is_fused(left):
        product = matmul(left, right)
        return product.real + product.imag
    plus, minus = left.real + left.imag, left.real - left.imag
    return stored(total(plus[:, :, None] * right.real[None] + minus[:, :, None] * right.imag[None], axis=1))


def hermitian_product(left: Array, right: Array) -> Array:
    """`left right`, which must be Hermitian but for rounding. The result is exactly so."""
    folded = folded_product(left, right) / 2
    return lax.complex(folded + folded.swapaxes(0, 1), folded - folded.swapaxes(0, 1))
