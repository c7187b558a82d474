"""Symmetric systems whose bands share their first unknowns and are otherwise independent, solved by a Schur complement.

A vector is `(n, bands, *lanes)`. The whole system has the first `shared` unknowns once, and the others once for each
band. So a right side's shared entries count as their sum over the bands, and a solution's are repeated in every band.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels.lanes import diagonal, identity, invert, matmul, stored, total
from mesa_jax._kernels.vectorised import joined


class Blocks(NamedTuple):
    """A system: `(shared, shared, 1)`, `(own, shared, bands)` and `(own, own, bands)`."""

    shared: Array
    border: Array
    own: Array


class Eliminated(NamedTuple):
    """The inverse of each band's own block, that times its border, and the complement."""

    own_inverse: Array
    coupling: Array
    complement: Array


class Arrow(NamedTuple):
    """An `Eliminated` with the complement inverted, and whether the system was positive definite."""

    own_inverse: Array
    coupling: Array
    shared_inverse: Array
    definite: Array


def split(matrices: Array, shared: int) -> Blocks:
    """The system that is the sum of a whole `(n, n)` matrix for each band."""
    common = matrices[:shared, :shared].sum(2, keepdims=True)
    return Blocks(common, matrices[shared:, :shared], matrices[shared:, shared:])


def gram(rows: Array, shared: int) -> Blocks:
    """`split(rows rows^T)`, without the bands' separate shares of the first block."""
    common = lax.collapse(rows[:shared], 1, 3)[:, :, None]
    rest = stored(matmul(rows[shared:], rows.swapaxes(0, 1)))
    return Blocks(stored(matmul(common, common.swapaxes(0, 1))), rest[:, :shared], rest[:, shared:])


def diagonal_of(blocks: Blocks) -> Array:
    """The diagonal, as a right side."""
    return _spread(diagonal(blocks.shared) / blocks.own.shape[2], diagonal(blocks.own))


def loaded(blocks: Blocks, values: Array) -> Blocks:
    """The system with a right side added to its diagonal."""
    common, own = values[: len(blocks.shared)].sum(1, keepdims=True), values[len(blocks.shared) :]
    return blocks._replace(
        shared=blocks.shared + identity(blocks.shared) * common[None], own=blocks.own + identity(blocks.own) * own[None]
    )


def times(blocks: Blocks, solution: Array) -> Array:
    """The right side that has this solution."""
    common, own = solution[: len(blocks.shared), None, :1], solution[len(blocks.shared) :, None]
    first = matmul(blocks.shared, common) / own.shape[2] + matmul(blocks.border.swapaxes(0, 1), own)
    return joined(stored(first[:, 0]), stored((matmul(blocks.border, common) + matmul(blocks.own, own))[:, 0]))


def only(matrix: Array, free: Array) -> Array:
    """A square matrix with the identity's rows and columns for unknowns that are not free."""
    return stored(jnp.where(free[:, None] & free[None], matrix, identity(matrix)))


def holding(blocks: Blocks, free: Array) -> Blocks:
    """`only`, for a system."""
    common, own = free[: len(blocks.shared), :1], free[len(blocks.shared) :]
    border = stored(jnp.where(own[:, None] & common[None], blocks.border, 0))
    return Blocks(only(blocks.shared, common), border, only(blocks.own, own))


def eliminate(blocks: Blocks) -> Eliminated:
    """Remove each band's own unknowns."""
    own_inverse = invert(blocks.own)[0]
    coupling = stored(matmul(own_inverse, blocks.border))
    return Eliminated(own_inverse, coupling, stored(blocks.shared - _summed_product(blocks.border, coupling)))


def factor(blocks: Blocks) -> Arrow:
    """Prepare the system for `solve`."""
    own_inverse, coupling, complement = eliminate(blocks)
    shared_inverse, definite = invert(complement)
    return Arrow(own_inverse, coupling, shared_inverse, definite[0])


def reduced_right(coupling: Array, right: Array) -> Array:
    """The complement's right side, for columns `(n, columns, bands)`."""
    shared = coupling.shape[1]
    return stored((right[:shared] - matmul(coupling.swapaxes(0, 1), right[shared:])).sum(2, keepdims=True))


def solve(arrow: Arrow, right: Array) -> Array:
    """The solution for each column of `(n, columns, bands)`."""
    common = stored(matmul(arrow.shared_inverse, reduced_right(arrow.coupling, right)))
    return _spread(common, stored(matmul(arrow.own_inverse, right[len(common) :]) - matmul(arrow.coupling, common)))


def own_diagonal(arrow: Arrow) -> Array:
    """The whole inverse's diagonal on each band's own unknowns."""
    spread = stored(matmul(arrow.coupling, arrow.shared_inverse))
    return diagonal(arrow.own_inverse) + total(spread * arrow.coupling, axis=1)


def inverse_forms(arrow: Arrow, columns: Array) -> tuple[Array, Array]:
    """x and y whose columns' inner products are `c_i^T inverse c_j`, for columns that each lie in one band alone."""
    shared = len(arrow.shared_inverse)
    own, reduced = columns[shared:], stored(columns[:shared] - matmul(arrow.coupling.swapaxes(0, 1), columns[shared:]))
    solved = [matmul(arrow.shared_inverse, reduced), matmul(arrow.own_inverse, own)]
    return joined(reduced, own), joined(*map(stored, solved))


def _spread(common: Array, own: Array) -> Array:
    return joined(jnp.broadcast_to(common, (len(common), *own.shape[1:])), own)


def _summed_product(left: Array, right: Array) -> Array:
    """`left^T right`, summed over the bands."""
    left, right = (lax.collapse(side.swapaxes(0, 1), 1, 3)[:, :, None] for side in (left, right))
    return matmul(left, right.swapaxes(0, 1))
