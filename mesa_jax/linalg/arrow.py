"""Symmetric systems of independent blocks that share their first unknowns, solved by a Schur complement.

`blocks` is `(n, n, bands, *lanes)`. The whole system has the first `shared` unknowns once, with the sum of the blocks'
entries for them, and the other unknowns once for each band.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mesa_jax.linalg.arranging import joined
from mesa_jax.linalg.lanes import diagonal, identity, invert, matmul, stored, total


class Eliminated(NamedTuple):
    """The inverse of each band's own block, that times its coupling to the shared unknowns, and the complement."""

    own_inverse: Array
    coupling: Array
    complement: Array


class Arrow(NamedTuple):
    """An `Eliminated` with the complement inverted, and whether the system was positive definite."""

    own_inverse: Array
    coupling: Array
    shared_inverse: Array
    definite: Array


def holding(matrix: Array, free: Array) -> Array:
    """The matrix with the identity's rows and columns for unknowns that are not free."""
    return stored(jnp.where(free[:, None] & free[None], matrix, identity(matrix)))


def eliminate(blocks: Array, shared: int) -> Eliminated:
    """Remove each band's own unknowns. The complement has a band axis of length 1."""
    own_inverse = invert(blocks[shared:, shared:])[0]
    coupling = stored(matmul(own_inverse, blocks[shared:, :shared]))
    reduced = blocks[:shared, :shared] - matmul(blocks[:shared, shared:], coupling)
    return Eliminated(own_inverse, coupling, stored(reduced.sum(2, keepdims=True)))


def factor(blocks: Array, shared: int) -> Arrow:
    """Prepare the system for `solve`."""
    own_inverse, coupling, complement = eliminate(blocks, shared)
    shared_inverse, definite = invert(complement)
    return Arrow(own_inverse, coupling, shared_inverse, definite[0])


def reduced_right(coupling: Array, right: Array) -> Array:
    """The complement's right side, for columns `(n, columns, bands)` whose shared rows are summed over the bands."""
    shared = coupling.shape[1]
    return stored((right[:shared] - matmul(coupling.swapaxes(0, 1), right[shared:])).sum(2, keepdims=True))


def solve(arrow: Arrow, right: Array) -> Array:
    """The solution in the shape of `right`, with the shared rows repeated in every band."""
    shared = len(arrow.shared_inverse)
    common = stored(matmul(arrow.shared_inverse, reduced_right(arrow.coupling, right)))
    own = matmul(arrow.own_inverse, right[shared:]) - matmul(arrow.coupling, common)
    return joined(jnp.broadcast_to(common, right[:shared].shape), stored(own))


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
