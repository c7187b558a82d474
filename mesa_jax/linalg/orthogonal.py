"""Gram-Schmidt in `jax.numpy`: square-root factorisations that keep twice the digits of a Gram matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax.linalg.lanes import abs2, matmul

# What is left of a dependent column is a few roundings of its length.
_ROUNDINGS = 8


class Orthogonalised(NamedTuple):
    """`matrix = basis @ triangle` and `basis = matrix @ inverse`, with orthonormal columns in `basis`.

    A column that depends on earlier ones is False in `independent`, and zero in `basis` and `inverse`.
    """

    basis: Array
    triangle: Array
    inverse: Array
    independent: Array


def orthogonalise(matrix: Array, squared_lengths: Array | None = None) -> Orthogonalised:
    """The QR factors by modified Gram-Schmidt, differentiable and safe under any `vmap`.

    For columns that have been projected already, `squared_lengths` gives those from before, which set their rounding.
    """
    height, width = matrix.shape
    columns = jnp.arange(width)
    negligible = (_ROUNDINGS * jnp.finfo(matrix.dtype).eps) ** 2 * (
        abs2(matrix).sum(0) if squared_lengths is None else squared_lengths
    )

    # The identity rides below the matrix, and the same column operations turn it into the inverse.
    def eliminate(work: Array, k: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        squared = abs2(work[:height, k]).sum()
        kept = squared > negligible[k]
        unit = jnp.where(kept, work[:, k], 0) * lax.rsqrt(jnp.where(kept, squared, 1))
        row = jnp.where(columns >= k, matmul(unit[None, :height].conj(), work[:height])[0], 0)
        return work - jnp.outer(unit, row), (unit, row, kept)

    stacked = jnp.concatenate([matrix, jnp.eye(width, dtype=matrix.dtype)])
    units, triangle, independent = lax.scan(eliminate, stacked, columns)[1]
    return Orthogonalised(units.T[:height], triangle, units.T[height:], independent)
