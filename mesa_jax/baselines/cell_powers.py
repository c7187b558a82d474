"""The fixed-point update of the powers in a grid's cells, which SBL, SPICE and `spectrum` share."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels.compiling import varying_with
from mesa_jax._kernels.factorisations import whitener
from mesa_jax._kernels.lanes import abs2, adjoint, identity, matmul
from mesa_jax.model.likelihood import as_matrices, as_row

# Added to the normalised covariance: the grid cannot fit anything weaker, and single precision cannot invert it.
LOADING = 1e-4
# Up to this many sensors, a table of each cell's `a a^H` is small, and several times faster to read in many bands.
# With one band a batch's trials share it, and it pays for more.
_MAX_SENSORS_TABLED, _MAX_SENSORS_TABLED_IN_ONE_BAND = 8, 16


class Schedule(NamedTuple):
    """The number of updates, the share of the power that the cells start with, and the final sparsity penalty.

    A cell's occupancy `p a^H R^-1 a`, averaged over bands, is near 1 for a source that has the cell to itself. Each
    update multiplies the cell's powers by `occupancy / (occupancy + penalty)`, so the bands agree on few cells.
    """

    iterations: int
    initial_share: float
    penalty: float = 0.0


class Growth(NamedTuple):
    """The factors by which an update multiplies the cells' powers and the noise levels, and each `a^H R^-1 a`."""

    cells: Array
    noise: Array
    expected: Array


def fit_cells(
    covariance: Array, steering: Array, coherence: Array | None, schedule: Schedule, weight: Array | None = None
) -> tuple[Array, Array]:
    """Return the `(bands, cells)` powers of a grid's cells, and each band's white noise power. See `growth_rule`."""
    (bands, _, cells), kinds, real = steering.shape, 1 if coherence is None else 2, covariance.real.dtype
    growth_at = growth_rule(covariance, steering, coherence, weight)

    def update(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        growth = growth_at(*state)
        powers = state[0] * growth.cells
        if schedule.penalty:
            # It grows from zero, so that each source has gathered into a few cells before weak cells are suppressed.
            penalty = schedule.penalty * ((number + 1) / schedule.iterations) ** 2
            occupancy = (state[0] * growth.expected).mean(0)
            powers *= (occupancy / (occupancy + penalty.astype(real)))[None]
        return powers, jnp.maximum(state[1] * growth.noise, LOADING)

    start = jnp.full((bands, cells), schedule.initial_share / cells, real), jnp.full((bands, kinds), 1 / kinds, real)
    powers, noise_levels = lax.fori_loop(0, schedule.iterations, update, varying_with(covariance, start))
    return powers, noise_levels[:, 0]


def growth_rule(
    covariance: Array, steering: Array, coherence: Array | None = None, weight: Array | None = None
) -> Callable[[Array, Array], Growth]:
    """Return the function from `(bands, cells)` powers and `(bands, kinds)` noise levels to their `Growth`.

    Every argument has the bands first. Each covariance and each steering vector has a mean power of 1. The updates
    lower SBL's `tr(R^-1 covariance) + ln det R` or, given a weight W, SPICE's `tr(R^-1 covariance) + tr(W R)`.
    The noise is white and, given its coherence, diffuse too.
    """
    bands, sensors, _ = steering.shape
    eye = jnp.broadcast_to(identity(covariance[0]), covariance.shape)
    noise_shapes = jnp.stack([eye] if coherence is None else [eye, coherence], axis=1).astype(covariance.dtype)
    tabled = sensors <= (_MAX_SENSORS_TABLED if bands > 1 else _MAX_SENSORS_TABLED_IN_ONE_BAND)
    atoms = jax.vmap(lambda a: as_row(a[:, None] * a[None].conj()))(steering) if tabled else steering
    loaded, atom_weights = covariance + LOADING * eye, None
    if weight is not None:
        of_cells = (steering.conj() * jax.vmap(matmul)(weight, steering)).real.sum(1)
        loaded, atom_weights = covariance, (of_cells, jax.vmap(_traces)(noise_shapes, weight))
    in_bands = jax.vmap(partial(_growth_in_band, _from_table if tabled else _from_vectors))
    return partial(in_bands, loaded, atoms, noise_shapes, atom_weights)


def _growth_in_band(
    quadratic_forms: Callable[..., tuple[Array, ...]],
    loaded: Array,
    atoms: Array,
    noise_shapes: Array,
    atom_weights: tuple[Array, Array] | None,
    powers: Array,
    noise_levels: Array,
) -> Growth:
    """Return one band's `Growth`.

    `atom_weights` holds SPICE's `a^H W a` for each cell and `tr(W N)` for each kind of noise N, and is None for SBL.
    """

    def whiten(signal: Array) -> tuple[Array, Array]:
        root = whitener(signal + jnp.sum(noise_levels[:, None, None] * noise_shapes, axis=0))[0]
        return root, matmul(matmul(root, loaded), adjoint(root))

    observed, expected, inverse, sandwich = quadratic_forms(atoms, powers, whiten)
    observed, noise_observed = jnp.maximum(observed, 0), _traces(noise_shapes, sandwich)
    if atom_weights is None:
        return Growth(observed / expected, noise_observed / _traces(noise_shapes, inverse), expected)
    return Growth(jnp.sqrt(observed / atom_weights[0]), jnp.sqrt(noise_observed / atom_weights[1]), expected)


def _from_vectors(steering: Array, powers: Array, whiten: Callable[[Array], tuple[Array, Array]]) -> tuple[Array, ...]:
    """Return each cell's `a^H R^-1 covariance R^-1 a` and `a^H R^-1 a`, and then `_inverse_and_sandwich`."""
    root, whitened = whiten(matmul(steering * powers[None], adjoint(steering)))
    vectors = matmul(root, steering)
    observed, expected = (vectors.conj() * matmul(whitened, vectors)).real.sum(0), abs2(vectors).sum(0)
    return observed, expected, *_inverse_and_sandwich(root, whitened)


def _from_table(table: Array, powers: Array, whiten: Callable[[Array], tuple[Array, Array]]) -> tuple[Array, ...]:
    """Return the same as `_from_vectors`, from a table with a column for each cell's `a a^H`."""
    inverse, sandwich = _inverse_and_sandwich(*whiten(as_matrices(matmul(table, powers[:, None]).T)[..., 0]))
    observed, expected = matmul(jnp.stack([as_row(sandwich), as_row(inverse)]), table)
    return observed, expected, inverse, sandwich


def _inverse_and_sandwich(root: Array, whitened: Array) -> tuple[Array, Array]:
    """Return `R^-1` and `R^-1 covariance R^-1`, from R's whitener and the whitened covariance."""
    return matmul(adjoint(root), root), matmul(adjoint(root), matmul(whitened, root))


def _traces(matrices: Array, form: Array) -> Array:
    """Return `tr(matrix form)` for each of a stack of Hermitian matrices."""
    return jnp.sum(matrices * form.conj()[None], axis=(1, 2)).real
