"""The Fisher matrix in square-root form, which keeps twice the digits: for bounds and errors of one trial."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mesa_jax.linalg.lanes import abs2, matmul
from mesa_jax.linalg.orthogonal import orthogonalise


class Basis(NamedTuple):
    """New unknowns in which the Fisher matrix of all bands together is the identity.

    Attributes:
        rows: Their whitened derivatives, in the shape of `derivative_rows`.
        back: `(old, new, bands)`: how each moves the old unknowns.
        independent: False, with zeros in `rows` and `back`, for an unknown that adds nothing to the others.
    """

    rows: Array
    back: Array
    independent: Array


def orthonormal(rows: Array, shared: int, prior_weights: Array | None = None) -> Basis:
    """Orthogonalise each band's own rows, and then what they leave of the shared ones, with any prior on those."""
    own = jax.vmap(lambda band: orthogonalise(band.T), in_axes=-1, out_axes=-1)(rows[shared:])
    own_rows = own.basis.swapaxes(0, 1)
    coupling = matmul(own_rows, rows[:shared].swapaxes(0, 1))
    left = rows[:shared] - matmul(coupling.swapaxes(0, 1), own_rows)
    columns = left.reshape(shared, -1).T
    if prior_weights is not None:
        columns = jnp.concatenate([columns, jnp.diag(jnp.sqrt(prior_weights))])
    common = orthogonalise(columns, squared_lengths=abs2(rows[:shared]).sum((1, 2)))
    inverse = jnp.broadcast_to(common.inverse[..., None], (shared, shared, rows.shape[-1]))
    first = jnp.concatenate([inverse, -matmul(own.inverse, matmul(coupling, inverse))])
    back = jnp.concatenate([first, jnp.pad(own.inverse, ((shared, 0), (0, 0), (0, 0)))], axis=1)
    independent = jnp.concatenate([jnp.broadcast_to(common.independent[:, None], inverse.shape[1:]), own.independent])
    return Basis(jnp.concatenate([common.basis[: left[0].size].T.reshape(left.shape), own_rows]), back, independent)
