"""Sparse methods on a grid of directions: SBL, and SPICE (sparse iterative covariance-based estimation).

Both give each cell of the grid a power in each band, by a multiplicative fixed-point update (`cell_powers.py`). The
sources are the strongest peaks of those powers, each at its centre of mass, which lies between the cells.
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
from mesa_jax._kernels.factorisations import eigh, orthogonalise
from mesa_jax._kernels.lanes import abs2, identity, matmul
from mesa_jax._kernels.subspace import with_eigenvalues
from mesa_jax._pytree import known
from mesa_jax.arrays.coordinates import GOLDEN_FRACTION
from mesa_jax.arrays.directions import differences, is_outside, nearest_allowed, scan_span
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.arrays.manifold import CIRCLE, LINE, SPHERE, Manifold, manifold_of, steering
from mesa_jax.baselines.cell_powers import LOADING, Schedule, fit_cells, growth_rule
from mesa_jax.baselines.common import estimate_at, least
from mesa_jax.model.checks import checked_covariance, checked_num_sources, trial_axes
from mesa_jax.model.estimate import Estimate, Info, Status
from mesa_jax.model.normalisation import over_trials, screen_bands

# For a fit that updates the noise power too. Equal powers in every cell look like white noise, so the cells start with
# little. More updates make the error worse, since the optimum itself can split a source in two.
_SCHEDULE = Schedule(iterations=250, initial_share=1e-3)
# A projection costs several updates, and the noise power that it gives changes slowly, so one ends each round of them.
# The last few updates settle the peaks' centres. More would shrink a strong source to one cell again.
_ROUNDS, _UPDATES_PER_ROUND, _SETTLING_UPDATES = 10, 20, 4
# The noise power of the first round, over the mean diagonal: low enough that no source is taken for noise.
_FIRST_NOISE = 0.1
# An error of the array can split a source into two peaks that both outweigh a weaker source. So the next peak takes the
# place of one of the K if that divides the noise power by this much. A lesser gain comes by chance at a low SNR.
_MIN_NOISE_RATIO = 1.5
# Each update repeats this share of the last, so a close pair parts in a tenth of the updates. More overshoots.
_MOMENTUM = 0.9
# A cell's power changes by at most this factor in an update, and an empty one keeps enough to grow again.
_MAX_GROWTH, _EMPTY_POWER = 8, 1e-20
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


class _Grid(NamedTuple):
    """The cells' directions and neighbourhoods, and their `(bands, M, cells)` steering vectors at unit mean power."""

    manifold: Manifold
    cells: Array
    neighbours: Array
    vectors: Array


class _Peaks(NamedTuple):
    """The summits of the strongest peaks, the summit to which each cell climbs, and whether there were enough."""

    strongest: Array
    summits: Array
    enough: Array


# From a trial's covariances, with the bands first, the grid and K, to the directions, whether there were so many peaks,
# and the number of updates.
_CellFit = Callable[[Array, _Grid, int], tuple[Array, Array, int]]


@standard_promotion
def sbl(covariance: ArrayLike, array: AnyArray, num_sources: int) -> Estimate:
    """Estimate directions by sparse Bayesian learning (Gerstoft, Mecklenbräuker, Xenaki and Nannuru, 2016).

    Each cell of a grid gets a power by `p <- p (a^H R^-1 covariance R^-1 a) / (a^H R^-1 a)`, which seeks the greatest
    likelihood. The noise power is what the steering vectors of the K strongest peaks leave of the covariance. With no
    fewer sources than sensors they leave nothing, and it is found as the powers are. It takes any array.

    Examples:
        >>> from mesa_jax import Scene, mra
        >>> covariance = Scene([-0.2, 0.1], noise_power=0.1).covariance(mra(4))
        >>> [round(float(f), 3) for f in sbl(covariance, mra(4), 2).frequencies]
        [-0.2, 0.1]
    """
    return _estimate("SBL", _fit_sbl, covariance, array, num_sources)


@standard_promotion
def spice(covariance: ArrayLike, array: AnyArray, num_sources: int) -> Estimate:
    """Estimate directions by SPICE+, which is SPICE with one noise power (Stoica, Babu and Li, 2011).

    Powers on a grid minimise `tr(R^-1 D) + tr(W R)` (see `spice_criterion`), by the update
    `p <- p sqrt(a^H R^-1 D R^-1 a / a^H W a)`. It takes any array, more sources than sensors, and fewer snapshots.
    """
    return _estimate("SPICE", _fit_spice, covariance, array, num_sources)


def _fit_sbl(covariance: Array, grid: _Grid, count: int) -> tuple[Array, Array, int]:
    loaded = covariance + _off_grid_loading(grid) * identity(covariance[0])[None]
    if count < covariance.shape[-1]:
        return _fit_with_projected_noise(loaded, grid, count)
    return _fit_with_noise_update(loaded, grid, count)


def _fit_spice(covariance: Array, grid: _Grid, count: int) -> tuple[Array, Array, int]:
    data, weight = jax.vmap(lambda band: spice_criterion(band, _off_grid_loading(grid)))(covariance)
    return _fit_with_noise_update(data, grid, count, weight)


def _fit_with_noise_update(
    covariance: Array, grid: _Grid, count: int, weight: Array | None = None
) -> tuple[Array, Array, int]:
    """Fit the noise power as one more cell, without regard to the number of sources."""
    powers = fit_cells(covariance, grid.vectors, None, _SCHEDULE, weight)[0].sum(0)
    peaks = _strongest_peaks(powers, grid, count)
    return _centres(powers, peaks, grid), peaks.enough, _SCHEDULE.iterations


def _fit_with_projected_noise(covariance: Array, grid: _Grid, count: int) -> tuple[Array, Array, int]:
    """Run SBL in rounds, each at the noise power that the last one's peaks leave.

    Left to the likelihood, the noise would pass to a floor of cells, which then fit the sampling error and keep a close
    pair as one peak. Without that floor a strong source shrinks to one cell. So a last round spreads each cell's power
    over its neighbours, and settles the centres of the peaks that have been chosen.

    Bands share their momentum and their peaks' shapes, or each would hurry to a peak of its own beside a weak source.
    """
    (bands, _, cells), real = grid.vectors.shape, covariance.real.dtype
    growth_at = growth_rule(covariance, grid.vectors)

    def noise_left(directions: Array) -> Array:
        return jax.vmap(_projected_noise, in_axes=(0, 2))(covariance, steering(grid.manifold, directions))

    def next_round(number: Array, state: tuple[Array, Array, Array, _Peaks, Array]) -> Any:
        powers, factors, noise, peaks, _ = state
        is_last = number == _ROUNDS
        momentum = jnp.where((number == 0) | is_last, 0, _MOMENTUM).astype(real)

        def update(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            own, _, expected = growth_at(last[0], noise[:, None])
            growth = jnp.clip(own * (1 + momentum * (last[1] - 1))[None], 1 / _MAX_GROWTH, _MAX_GROWTH)
            shared = growth[0] if bands == 1 else jnp.average(growth, 0, last[0] * expected)
            return jnp.maximum(last[0] * growth, _EMPTY_POWER), shared

        start = jnp.where(is_last, powers[:, grid.neighbours].mean(2), powers), factors
        powers, factors = lax.fori_loop(0, jnp.where(is_last, _SETTLING_UPDATES, _UPDATES_PER_ROUND), update, start)
        filled = jnp.where(powers > _EMPTY_POWER, powers, 0).sum(0)
        peaks = jax.tree.map(partial(jnp.where, is_last), peaks, _strongest_peaks(filled, grid, count, spare=1))
        directions = _centres(powers.sum(0), peaks, grid)
        noise = noise_left(directions[:count])
        return powers if bands == 1 else _in_one_shape(powers, peaks.summits), factors, noise, peaks, directions

    ones = jnp.ones((bands, cells), real)
    no_peaks = _Peaks(jnp.zeros(count + 1, jnp.int32), jnp.zeros(cells, jnp.int32), jnp.zeros((), bool))
    first = ones / cells, ones[0], _FIRST_NOISE * ones[:, 0], no_peaks, grid.cells[no_peaks.strongest]
    *_, peaks, directions = lax.fori_loop(0, _ROUNDS + 1, next_round, varying_with(covariance, first))
    # Each choice leaves out one peak, and the first leaves out the spare one.
    choices = directions[np.array([np.delete(np.arange(count + 1), dropped) for dropped in range(count, -1, -1)])]
    costs = jnp.log(jax.vmap(noise_left)(choices)).mean(1).at[1:].add(math.log(_MIN_NOISE_RATIO))
    best = jnp.where(peaks.enough, costs.argmin(), 0)
    return choices[best], peaks.enough, _ROUNDS * _UPDATES_PER_ROUND + _SETTLING_UPDATES


def _in_one_shape(powers: Array, summits: Array) -> Array:
    """Return `(bands, cells)` powers in which a peak has the shape of the bands' sum, and keeps its power in each."""
    masses = jnp.zeros_like(powers).at[:, summits].add(powers)[:, summits]
    return masses * (powers.sum(0) / masses.sum(0))[None]


def _projected_noise(covariance: Array, vectors: Array) -> Array:
    """Return the mean power in the dimensions that the vectors do not span, with the loading of `growth_rule`."""
    basis, _, _, independent = orthogonalise(vectors)
    left = jnp.trace(covariance).real - jnp.sum(basis.conj() * matmul(covariance, basis)).real
    return jnp.maximum(left, 0) / (len(covariance) - independent.sum(dtype=left.dtype)) + LOADING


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
        cells, neighbours = _lay_cells(method, manifold_of(array, matrices.real.dtype))
    return _estimate_trials(matrices, array, cells.astype(matrices.real.dtype)[..., None], neighbours, count, fit)


@partial(quick_jit, static_argnums=(4, 5))
def _estimate_trials(
    covariance: Array, array: AnyArray, cells: Array, neighbours: Array, count: int, fit: _CellFit
) -> Estimate:
    covariance, array = lax.stop_gradient((covariance, array))
    manifold = manifold_of(array, cells.dtype)
    vectors = jnp.moveaxis(steering(manifold, cells), 2, 0)
    grid = _Grid(manifold, cells, neighbours, vectors * lax.rsqrt(abs2(vectors).mean(1, keepdims=True)))

    def one(matrix: Array) -> Estimate:
        bands = screen_bands(matrix)
        directions, has_enough_peaks, updates = fit(jnp.moveaxis(bands.covariance, 2, 0), grid, count)
        status = jnp.where(has_enough_peaks, Status.CONVERGED, Status.DEGENERATE)
        estimate = estimate_at(directions, status, bands, manifold)
        return dataclasses.replace(estimate, info=Info(iterations=jnp.int32(updates)))

    return over_trials(one, trial_axes(covariance, array), covariance)


def _lay_cells(method: str, manifold: Manifold) -> tuple[np.ndarray, np.ndarray]:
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
    turns = np.arange(count) * GOLDEN_FRACTION if manifold.kind == SPHERE else shares  # Fibonacci's spiral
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


def _off_grid_loading(grid: _Grid) -> Array:
    """Return the white noise that hides the grid's own error."""
    return _OFF_GRID_LOADING * _cell_beamwidths(grid.manifold) ** 2


def _strongest_peaks(powers: Array, grid: _Grid, count: int, spare: int = 0) -> _Peaks:
    """Return the `count + spare` peaks that hold the most power.

    Each cell belongs to the peak that it climbs to. With too few peaks, the strongest is repeated.
    """
    uphill = jnp.take_along_axis(grid.neighbours, powers[grid.neighbours].argmax(1)[:, None], 1)[:, 0]
    summits = lax.fori_loop(0, _CLIMB_DOUBLINGS, lambda _, pointers: pointers[pointers], uphill)
    costs, peaks = least(-jnp.zeros_like(powers).at[summits].add(powers), count + spare)
    return _Peaks(jnp.where(costs < 0, peaks, peaks[0]), summits, costs[count - 1] < 0)


def _centres(powers: Array, peaks: _Peaks, grid: _Grid) -> Array:
    """Return the directions of the peaks' centres of mass."""
    manifold, tops = grid.manifold, grid.cells[peaks.strongest]
    weights = jnp.where(peaks.summits[:, None] == peaks.strongest[None], powers[:, None], 0)[..., None, None]
    centres = tops + (weights * differences(manifold, grid.cells, tops)).sum(0) / weights.sum(0)
    if manifold.kind != LINE:
        centres *= lax.rsqrt(abs2(centres).sum(1, keepdims=True))
    return nearest_allowed(manifold, centres)
