"""A power for each cell of a grid, in each band, by the fixed point of sparse Bayesian learning or of SPICE."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mesa_jax.likelihood.derivatives import as_matrices, as_row
from mesa_jax.linalg.dense import whitener
from mesa_jax.linalg.lanes import abs2, adjoint, identity, matmul
from mesa_jax.linalg.sharding import varying_with

# Added to the normalised covariance: the grid cannot fit anything weaker, and single precision cannot invert it.
_LOADING = 1e-4
# Up to this many sensors, a table of each cell's `a a^H` is small, and several times faster to read in many bands.
# With one band a batch's trials share it, and it pays for more.
_MOST_SENSORS_TABLED, _MOST_TABLED_IN_ONE_BAND = 8, 16


class Schedule(NamedTuple):
    """How many updates to make, the share of the power that the cells start with, and the penalty at the end.

    A cell's occupancy `p a^H R^-1 a`, averaged over bands, is near 1 for a source that has the cell to itself. Each
    update multiplies the cell's powers by `occupancy / (occupancy + penalty)`, so the bands agree on few cells.
    """

    iterations: int
    first_share: float
    penalty: float = 0.0


def fit_cells(
    covariance: Array, steering: Array, coherence: Array | None, schedule: Schedule, weight: Array | None = None
) -> tuple[Array, Array]:
    """`(bands, cells)` powers, and each band's white noise power. Given its coherence, diffuse noise is fitted too.

    Every argument has the bands first. Each covariance and each steering vector has a mean power of 1. The powers lower
    `tr(R^-1 covariance) + ln det R` or, given a weight W, `tr(R^-1 covariance) + tr(W R)`.
    """
    bands, sensors, cells = steering.shape
    eye = jnp.broadcast_to(identity(covariance[0]), covariance.shape)
    noises = jnp.stack([eye] if coherence is None else [eye, coherence], axis=1).astype(covariance.dtype)
    tabled = sensors <= (_MOST_SENSORS_TABLED if bands > 1 else _MOST_TABLED_IN_ONE_BAND)
    atoms = jax.vmap(lambda a: as_row(a[:, None] * a[None].conj()))(steering) if tabled else steering
    update_bands = jax.vmap(lambda *band: _update(_from_table if tabled else _from_vectors, *band))
    loaded, prices = covariance + _LOADING * eye, None
    if weight is not None:
        of_cells = (steering.conj() * jax.vmap(matmul)(weight, steering)).real.sum(1)
        loaded, prices = covariance, (of_cells, jax.vmap(_traces)(noises, weight))

    def update(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        powers, noise_powers, occupancy = update_bands(loaded, atoms, noises, prices, *state)
        if schedule.penalty:
            # It grows from zero, so that each source has gathered before its cells are judged.
            shared, penalty = occupancy.mean(0), schedule.penalty * ((number + 1) / schedule.iterations) ** 2
            powers *= (shared / (shared + penalty.astype(eye.dtype)))[None]
        return powers, noise_powers

    start = jnp.full((bands, cells), schedule.first_share / cells, eye.dtype)
    noise_start = jnp.full(noises.shape[:2], 1 / noises.shape[1], eye.dtype)
    state = lax.fori_loop(0, schedule.iterations, update, varying_with(covariance, (start, noise_start)))
    return state[0], state[1][:, 0]


def _update(
    measure: Callable[..., tuple[Array, ...]],
    loaded: Array,
    atoms: Array,
    noises: Array,
    prices: tuple[Array, Array] | None,
    powers: Array,
    levels: Array,
) -> tuple[Array, Array, Array]:
    """One band's next powers and noise powers, and its cells' occupancy."""

    def whiten(signal: Array) -> tuple[Array, Array]:
        root = whitener(signal + jnp.sum(levels[:, None, None] * noises, axis=0))[0]
        return root, matmul(matmul(root, loaded), adjoint(root))

    seen, expected, inverse, pull = measure(atoms, powers, whiten)
    seen, noise_seen = jnp.maximum(seen, 0), _traces(noises, pull)
    if prices is None:
        growth, noise_growth = seen / expected, noise_seen / _traces(noises, inverse)
    else:
        growth, noise_growth = jnp.sqrt(seen / prices[0]), jnp.sqrt(noise_seen / prices[1])
    return powers * growth, jnp.maximum(levels * noise_growth, _LOADING), powers * expected


def _traces(matrices: Array, form: Array) -> Array:
    return jnp.sum(matrices * form.conj()[None], axis=(1, 2)).real


def _forms(root: Array, whitened: Array) -> tuple[Array, Array]:
    """`R^-1` and `R^-1 covariance R^-1`."""
    return matmul(adjoint(root), root), matmul(adjoint(root), matmul(whitened, root))


def _from_vectors(steering: Array, powers: Array, whiten: Callable[[Array], tuple[Array, Array]]) -> tuple[Array, ...]:
    """Each cell's `a^H R^-1 covariance R^-1 a` and `a^H R^-1 a`, and `_forms`."""
    root, whitened = whiten(matmul(steering * powers[None], adjoint(steering)))
    vectors = matmul(root, steering)
    return (vectors.conj() * matmul(whitened, vectors)).real.sum(0), abs2(vectors).sum(0), *_forms(root, whitened)


def _from_table(table: Array, powers: Array, whiten: Callable[[Array], tuple[Array, Array]]) -> tuple[Array, ...]:
    """The same, from a column for each cell's `a a^H`."""
    inverse, pull = _forms(*whiten(as_matrices(matmul(table, powers[:, None]).T)[..., 0]))
    seen, expected = matmul(jnp.stack([as_row(pull), as_row(inverse)]), table)
    return seen, expected, inverse, pull
