"""Sparse methods on a grid of directions: SBL, and SPICE (sparse iterative covariance-based estimation).

Both give each cell of the grid a power in each band, by a multiplicative fixed-point update (`fit_cells`). The sources
are the strongest peaks of those powers, each at its centre of mass, which lies between the cells.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mesa_jax._checks import InputError
from mesa_jax._kernels.compiling import quick_jit, standard_promotion, varying_with
from mesa_jax._kernels.factorisations import eigh, whitener
from mesa_jax._kernels.lanes import abs2, adjoint, identity, matmul
from mesa_jax._kernels.subspace import with_eigenvalues
from mesa_jax._pytree import known
from mesa_jax.arrays.directions import differences, is_outside, nearest_allowed, scan_span
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.arrays.manifold import CIRCLE, LINE, SPHERE, Manifold, manifold_of, steering
from mesa_jax.baselines.common import estimate_at
from mesa_jax.model.checks import checked_covariance, checked_num_sources, trial_axes
from mesa_jax.model.estimate import Estimate, Info, Status
from mesa_jax.model.likelihood import as_matrices, as_row
from mesa_jax.model.normalisation import over_trials, screen_bands


class Schedule(NamedTuple):
    """The number of updates, the share of the power that the cells start with, and the final sparsity penalty.

    A cell's occupancy `p a^H R^-1 a`, averaged over bands, is near 1 for a source that has the cell to itself. Each
    update multiplies the cell's powers by `occupancy / (occupancy + penalty)`, so the bands agree on few cells.
    """

    iterations: int
    initial_share: float
    penalty: float = 0.0


# Equal powers in every cell look like white noise, so the cells start with little. More updates make the error
# worse, since the optimum itself can split a source in two.
_SCHEDULE = Schedule(iterations=250, initial_share=1e-3)
# By the number of angles: cells in a beamwidth along each, and the widest cell in radians (on a line, in sine).
_CELLS_PER_BEAMWIDTH, _MAX_CELL_WIDTH = {1: 32, 2: 8}, {1: 0.01, 2: 0.06}
# Neighbouring cells share a source with an error. White noise of this many times the square of a cell's width in
# beamwidths, added to the covariance, hides that error; without it a high SNR makes false peaks.
_OFF_GRID_LOADING = 2.0
# Cells x bands x sensors. One trial then takes minutes.
_MAX_ENTRIES = 2**23
# Each doubling follows the uphill pointers twice as far, so a peak gathers the cells within 64 steps.
_CLIMB_DOUBLINGS = 6
# A covariance is singular below this ratio of its extreme eigenvalues, which single precision cannot resolve.
_MIN_EIGENVALUE_RATIO = 1e-6

# From covariances, steering vectors and a diagonal loading to the cells' powers, in the layout of `fit_cells`.
_CellFit = Callable[[Array, Array, Array], Array]


@standard_promotion
def sbl(covariance: ArrayLike, array: AnyArray, num_sources: int) -> Estimate:
    """Estimate directions by sparse Bayesian learning (Gerstoft, Mecklenbräuker, Xenaki and Nannuru, 2016).

    Each cell of a grid gets a power by `p <- p (a^H R^-1 covariance R^-1 a) / (a^H R^-1 a)`, which seeks the greatest
    likelihood. The noise power is found in the same way, so there may be more sources than sensors. It takes any array.

    Example:
        >>> from mesa_jax import Scene, mra
        >>> covariance = Scene([-0.2, 0.1], noise_power=0.1).covariance(mra(4))
        >>> [round(float(f), 3) for f in sbl(covariance, mra(4), 2).frequencies]
        [-0.2, 0.1]
    """
    return _estimate("SBL", _sbl_powers, covariance, array, num_sources)


@standard_promotion
def spice(covariance: ArrayLike, array: AnyArray, num_sources: int) -> Estimate:
    """Estimate directions by SPICE+, which is SPICE with one noise power (Stoica, Babu and Li, 2011).

    Powers on a grid minimise `tr(R^-1 D) + tr(W R)` (see `spice_criterion`), by the update
    `p <- p sqrt(a^H R^-1 D R^-1 a / a^H W a)`. It takes any array, more sources than sensors, and fewer snapshots.
    """
    return _estimate("SPICE", _spice_powers, covariance, array, num_sources)


def _sbl_powers(covariance: Array, steering: Array, loading: Array) -> Array:
    return fit_cells(covariance + loading * identity(covariance[0])[None], steering, None, _SCHEDULE)[0]


def _spice_powers(covariance: Array, steering: Array, loading: Array) -> Array:
    data, weight = jax.vmap(lambda band: spice_criterion(band, loading))(covariance)
    return fit_cells(data, steering, None, _SCHEDULE, weight)[0]


def spice_criterion(covariance: Array, loading: ArrayLike) -> tuple[Array, Array]:
    """Return D and W of the criterion `tr(R^-1 D) + tr(W R)`, for a normalised covariance S with this loading.

    They are S and `S^-1`, which minimises `|R^-1/2 (S - R) S^-1/2|_F`; or for a singular S, `S^2` and the identity,
    which minimises `|R^-1/2 (S - R)|_F`.
    """
    values, vectors = eigh(covariance)
    singular, values = values[0] < _MIN_EIGENVALUE_RATIO * values[-1], jnp.maximum(values, 0) + loading
    data, weight = jnp.where(singular, values**2, values), jnp.where(singular, 1, 1 / values)
    return with_eigenvalues(data, vectors), with_eigenvalues(weight, vectors)


def _estimate(method: str, fit: _CellFit, covariance: Any, array: AnyArray, num_sources: Any) -> Estimate:
    """Check the inputs, lay out the grid, and estimate from the strongest peaks of the fitted powers."""
    matrices, count = checked_covariance(covariance, array), checked_num_sources(num_sources, array)
    if array.distance:
        raise InputError(f"{method} estimates no distances. Give it an array without them, or use mesa.")
    with jax.ensure_compile_time_eval():
        cells, neighbours = _grid(method, manifold_of(array, matrices.real.dtype))
    return _estimate_trials(matrices, array, cells.astype(matrices.real.dtype)[..., None], neighbours, count, fit)


@partial(quick_jit, static_argnums=(4, 5))
def _estimate_trials(
    covariance: Array, array: AnyArray, cells: Array, neighbours: Array, count: int, fit: _CellFit
) -> Estimate:
    covariance, array = lax.stop_gradient((covariance, array))
    manifold = manifold_of(array, cells.dtype)
    vectors = jnp.moveaxis(steering(manifold, cells), 2, 0)
    vectors *= lax.rsqrt(abs2(vectors).mean(1, keepdims=True))

    def one(matrix: Array) -> Estimate:
        bands = screen_bands(matrix)
        loading = _OFF_GRID_LOADING * _cell_beamwidths(manifold) ** 2
        powers = fit(jnp.moveaxis(bands.covariance, 2, 0), vectors, loading).sum(0)
        directions, has_enough_peaks = _strongest_peaks(powers, cells, neighbours, manifold, count)
        status = jnp.where(has_enough_peaks, Status.CONVERGED, Status.DEGENERATE)
        estimate = estimate_at(directions, status, bands, manifold)
        return dataclasses.replace(estimate, info=Info(iterations=jnp.int32(_SCHEDULE.iterations)))

    return over_trials(one, trial_axes(covariance, array), covariance)


def _grid(method: str, manifold: Manifold) -> tuple[np.ndarray, np.ndarray]:
    """Return evenly spaced directions on the reported side of any mirror plane, and each one's neighbourhood.

    A neighbourhood holds the indices of the nearest cells, the cell itself first.
    """
    from scipy.spatial import KDTree

    if (beamwidth := known(manifold.beamwidth)) is None:
        raise InputError(f"{method} sizes its grid by the sensors' positions, so close over the array under jit.")
    step = float(beamwidth[0] * _cell_beamwidths(manifold))
    middle, width = (float(part[0]) for part in scan_span(manifold))
    count = math.ceil(2 * width / step**2 if manifold.kind == SPHERE else width / step)
    sensors, _, bands = manifold.cycles.shape
    if count * sensors * bands > _MAX_ENTRIES:
        raise InputError(
            f"{method} would need {count} cells for each of {sensors} sensors and {bands} bands, which is too many. "
            "Use a smaller array or fewer bands, or use mesa."
        )
    shares = (np.arange(count) + 0.5) / count - 0.5
    turns = np.arange(count) * (5**0.5 - 1) / 2 if manifold.kind == SPHERE else shares  # Fibonacci's spiral
    if manifold.kind != LINE and manifold.sector is not None:
        turns = (middle + width * ((turns + 0.5) % 1 - 0.5)) / (2 * np.pi)
    ring = np.stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)], axis=1)
    if manifold.kind == LINE:
        cells = (middle + width * shares)[:, None]
        points = ring if manifold.period else cells
    else:
        up = 2 * shares[:, None]
        cells = ring if manifold.kind == CIRCLE else np.hstack([np.sqrt(1 - up**2) * ring, up])
        outside = np.asarray(is_outside(manifold, jnp.asarray(cells[..., None], manifold.beamwidth.dtype)))[:, 0]
        points = cells = cells[(cells @ np.asarray(manifold.normal)[:, 0] >= 0) & ~outside]
    return cells, KDTree(points).query(points, 3**manifold.angles)[1].astype(np.int32)


def _cell_beamwidths(manifold: Manifold) -> Array:
    """Return a cell's width in beamwidths."""
    widest = _MAX_CELL_WIDTH[manifold.angles] / manifold.beamwidth[0]
    return widest.clip(max=1 / _CELLS_PER_BEAMWIDTH[manifold.angles])


def _strongest_peaks(
    powers: Array, cells: Array, neighbours: Array, manifold: Manifold, count: int
) -> tuple[Array, Array]:
    """Return the centres of mass of the peaks that hold the most power, and whether there were `count` of them.

    Each cell belongs to the peak that it climbs to. With too few peaks, the strongest is repeated.
    """
    uphill = jnp.take_along_axis(neighbours, powers[neighbours].argmax(1)[:, None], 1)[:, 0]
    summits = lax.fori_loop(0, _CLIMB_DOUBLINGS, lambda _, pointers: pointers[pointers], uphill)
    masses, peaks = lax.top_k(jnp.zeros_like(powers).at[summits].add(powers), count)
    peaks = jnp.where(masses > 0, peaks, peaks[0])
    weights = jnp.where(summits[:, None] == peaks[None], powers[:, None], 0)[..., None, None]
    centres = cells[peaks] + (weights * differences(manifold, cells, cells[peaks])).sum(0) / weights.sum(0)
    if manifold.kind != LINE:
        centres *= lax.rsqrt(abs2(centres).sum(1, keepdims=True))
    return nearest_allowed(manifold, centres), masses[-1] > 0


# Added to the normalised covariance: the grid cannot fit anything weaker, and single precision cannot invert it.
_LOADING = 1e-4
# Up to this many sensors, a table of each cell's `a a^H` is small, and several times faster to read in many bands.
# With one band a batch's trials share it, and it pays for more.
_MAX_SENSORS_TABLED, _MAX_SENSORS_TABLED_IN_ONE_BAND = 8, 16


def fit_cells(
    covariance: Array, steering: Array, coherence: Array | None, schedule: Schedule, weight: Array | None = None
) -> tuple[Array, Array]:
    """Return the `(bands, cells)` powers of a grid's cells, and each band's white noise power.

    Every argument has the bands first. Each covariance and each steering vector has a mean power of 1. The updates
    lower SBL's `tr(R^-1 covariance) + ln det R` or, given a weight W, SPICE's `tr(R^-1 covariance) + tr(W R)`.
    Given its coherence, diffuse noise is fitted too.
    """
    bands, sensors, cells = steering.shape
    eye = jnp.broadcast_to(identity(covariance[0]), covariance.shape)
    noise_shapes = jnp.stack([eye] if coherence is None else [eye, coherence], axis=1).astype(covariance.dtype)
    tabled = sensors <= (_MAX_SENSORS_TABLED if bands > 1 else _MAX_SENSORS_TABLED_IN_ONE_BAND)
    atoms = jax.vmap(lambda a: as_row(a[:, None] * a[None].conj()))(steering) if tabled else steering
    update_bands = jax.vmap(lambda *band: _update_band(_from_table if tabled else _from_vectors, *band))
    loaded, atom_weights = covariance + _LOADING * eye, None
    if weight is not None:
        of_cells = (steering.conj() * jax.vmap(matmul)(weight, steering)).real.sum(1)
        loaded, atom_weights = covariance, (of_cells, jax.vmap(_traces)(noise_shapes, weight))

    def update(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        powers, noise_powers, occupancy = update_bands(loaded, atoms, noise_shapes, atom_weights, *state)
        if schedule.penalty:
            # It grows from zero, so that each source has gathered into a few cells before weak cells are suppressed.
            shared, penalty = occupancy.mean(0), schedule.penalty * ((number + 1) / schedule.iterations) ** 2
            powers *= (shared / (shared + penalty.astype(eye.dtype)))[None]
        return powers, noise_powers

    start = jnp.full((bands, cells), schedule.initial_share / cells, eye.dtype)
    noise_start = jnp.full(noise_shapes.shape[:2], 1 / noise_shapes.shape[1], eye.dtype)
    state = lax.fori_loop(0, schedule.iterations, update, varying_with(covariance, (start, noise_start)))
    return state[0], state[1][:, 0]


def _update_band(
    quadratic_forms: Callable[..., tuple[Array, ...]],
    loaded: Array,
    atoms: Array,
    noise_shapes: Array,
    atom_weights: tuple[Array, Array] | None,
    powers: Array,
    noise_levels: Array,
) -> tuple[Array, Array, Array]:
    """Return one band's next powers and noise levels, and its cells' occupancy.

    `atom_weights` holds SPICE's `a^H W a` for each cell and `tr(W N)` for each kind of noise N, and is None for SBL.
    """

    def whiten(signal: Array) -> tuple[Array, Array]:
        root = whitener(signal + jnp.sum(noise_levels[:, None, None] * noise_shapes, axis=0))[0]
        return root, matmul(matmul(root, loaded), adjoint(root))

    observed, expected, inverse, sandwich = quadratic_forms(atoms, powers, whiten)
    observed, noise_observed = jnp.maximum(observed, 0), _traces(noise_shapes, sandwich)
    if atom_weights is None:
        growth, noise_growth = observed / expected, noise_observed / _traces(noise_shapes, inverse)
    else:
        growth, noise_growth = jnp.sqrt(observed / atom_weights[0]), jnp.sqrt(noise_observed / atom_weights[1])
    return powers * growth, jnp.maximum(noise_levels * noise_growth, _LOADING), powers * expected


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
