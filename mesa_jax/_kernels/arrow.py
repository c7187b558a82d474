"""Symmetric block-arrow systems, as the bands of a wideband model give, solved by a Schur complement.

The bands share their first `shared` unknowns and are otherwise independent. A vector is `(n, bands, *lanes)`. The whole
system has the shared unknowns once, and the others once for each band. So a right-hand side's shared entries count as
their sum over the bands, and a solution's are repeated in every band.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels.lanes import diagonal, identity, invert, matmul, stored, total
from mesa_jax._kernels.vectorised import joined


class Blocks(NamedTuple):
    """A system as its three blocks: `(shared, shared, 1)`, `(own, shared, bands)` and `(own, own, bands)`."""

    shared: Array
    border: Array
    own: Array


class Eliminated(NamedTuple):
    """The inverse of each band's own block, that inverse times its border, and the Schur complement."""

    own_inverse: Array
    coupling: Array
    complement: Array


class Arrow(NamedTuple):
    """A factored system: an `Eliminated` with the complement inverted, and whether it was positive definite."""

    own_inverse: Array
    coupling: Array
    shared_inverse: Array
    definite: Array


def split(matrices: Array, shared: int) -> Blocks:
    """Return the system that is the sum of a whole `(n, n)` matrix for each band."""
    common = matrices[:shared, :shared].sum(2, keepdims=True)
    return Blocks(common, matrices[shared:, :shared], matrices[shared:, shared:])


def gram(rows: Array, shared: int) -> Blocks:
    """Return `split(rows rows^T)`, without forming each band's share of the shared block."""
    common = lax.collapse(rows[:shared], 1, 3)[:, :, None]
    rest = stored(matmul(rows[shared:], rows.swapaxes(0, 1)))
    return Blocks(stored(matmul(common, common.swapaxes(0, 1))), rest[:, :shared], rest[:, shared:])


def diagonal_of(blocks: Blocks) -> Array:
    """Return the system's diagonal, laid out as a right-hand side."""
    return _spread(diagonal(blocks.shared) / blocks.own.shape[2], diagonal(blocks.own))


def add_to_diagonal(blocks: Blocks, values: Array) -> Blocks:
    """Return the system with `values`, laid out as a right-hand side, added to its diagonal."""
    common, own = values[: len(blocks.shared)].sum(1, keepdims=True), values[len(blocks.shared) :]
    return blocks._replace(
        shared=blocks.shared + identity(blocks.shared) * common[None], own=blocks.own + identity(blocks.own) * own[None]
    )


def multiply(blocks: Blocks, solution: Array) -> Array:
    """Multiply the system by a solution, which gives a right-hand side."""
    common, own = solution[: len(blocks.shared), None, :1], solution[len(blocks.shared) :, None]
    first = matmul(blocks.shared, common) / own.shape[2] + matmul(blocks.border.swapaxes(0, 1), own)
    return joined(stored(first[:, 0]), stored((matmul(blocks.border, common) + matmul(blocks.own, own))[:, 0]))


def mask_matrix(matrix: Array, free: Array) -> Array:
    """Return a square matrix with the identity's rows and columns for the unknowns that are not free."""
    return stored(jnp.where(free[:, None] & free[None], matrix, identity(matrix)))


def mask_system(blocks: Blocks, free: Array) -> Blocks:
    """Return the system with the identity's rows and columns for the unknowns that are not free."""
    common, own = free[: len(blocks.shared), :1], free[len(blocks.shared) :]
    border = stored(jnp.where(own[:, None] & common[None], blocks.border, 0))
    return Blocks(mask_matrix(blocks.shared, common), border, mask_matrix(blocks.own, own))


def eliminate(blocks: Blocks) -> Eliminated:
    """Eliminate each band's own unknowns, which leaves the Schur complement for the shared ones."""
    own_inverse = invert(blocks.own)[0]
    coupling = stored(matmul(own_inverse, blocks.border))
    return Eliminated(own_inverse, coupling, stored(blocks.shared - _summed_product(blocks.border, coupling)))


def factor(blocks: Blocks) -> Arrow:
    """Factor the system for `solve`."""
    own_inverse, coupling, complement = eliminate(blocks)
    shared_inverse, definite = invert(complement)
    return Arrow(own_inverse, coupling, shared_inverse, definite[0])


def reduced_right(coupling: Array, right: Array) -> Array:
    """Return the Schur complement's right-hand side, for columns `(n, columns, bands)`."""
    shared = coupling.shape[1]
    return stored((right[:shared] - matmul(coupling.swapaxes(0, 1), right[shared:])).sum(2, keepdims=True))


def solve(arrow: Arrow, right: Array) -> Array:
    """Solve the system for each column of `(n, columns, bands)`."""
    common = stored(matmul(arrow.shared_inverse, reduced_right(arrow.coupling, right)))
    return _spread(common, stored(matmul(arrow.own_inverse, right[len(common) :]) - matmul(arrow.coupling, common)))


def own_diagonal(arrow: Arrow) -> Array:
    """Return the diagonal of the whole system's inverse at each band's own unknowns."""
    spread = stored(matmul(arrow.coupling, arrow.shared_inverse))
    return diagonal(arrow.own_inverse) + total(spread * arrow.coupling, axis=1)


def inverse_forms(arrow: Arrow, columns: Array) -> tuple[Array, Array]:
    """Return x and y with `x_i . y_j = c_i^T inverse c_j`, for columns c that each lie in one band alone."""
    shared = len(arrow.shared_inverse)
    own, reduced = columns[shared:], stored(columns[:shared] - matmul(arrow.coupling.swapaxes(0, 1), columns[shared:]))
    solved = [matmul(arrow.shared_inverse, reduced), matmul(arrow.own_inverse, own)]
    return joined(reduced, own), joined(*map(stored, solved))


def _spread(common: Array, own: Array) -> Array:
    """Join the shared entries, repeated in every band, to each band's own."""
    return joined(jnp.broadcast_to(common, (len(common), *own.shape[1:])), own)


def _summed_product(left: Array, right: Array) -> Array:
    """Return `left^T right`, summed over the bands."""
    left, right = (lax.collapse(side.swapaxes(0, 1), 1, 3)[:, :, None] for side in (left, right))
    return matmul(left, right.swapaxes(0, 1))
