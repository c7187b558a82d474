"""A power for each cell of a grid, in each band, by the fixed point of sparse Bayesian learning or of SPICE."""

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
from mesa_jax.arrays.directions import allowed, differences, is_outside, span
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.arrays.manifold import CIRCLE, LINE, SPHERE, Manifold, manifold_of, steering
from mesa_jax.baselines.spectral import estimate_towards
from mesa_jax.model.checks import checked_covariance, checked_num_sources, trial_axes
from mesa_jax.model.estimate import Estimate, Info, Status
from mesa_jax.model.likelihood import as_matrices, as_row
from mesa_jax.model.normalisation import over_trials, screen_bands

# Added to the normalised covariance: the grid cannot fit anything weaker, and single precision cannot invert it.
_LOADING = 1e-4
# Up to this many sensors, a table of each cell's `a a^H` is small, and several times faster to read in many bands.
# With one band a batch's trials share it, and it pays for more.
_MAX_SENSORS_TABLED, _MAX_TABLED_IN_ONE_BAND = 8, 16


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
    tabled = sensors <= (_MAX_SENSORS_TABLED if bands > 1 else _MAX_TABLED_IN_ONE_BAND)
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


# ~ What SPICE and SBL share: a grid of directions for any array, and the sources in the powers of its cells.

# By the number of angles: cells in a beamwidth along each, and the widest cell in radians (on a line, in sine).
_CELLS_PER_BEAMWIDTH, _WIDEST_CELL = {1: 32, 2: 8}, {1: 0.01, 2: 0.06}
# Neighbouring cells share a source with an error. White noise of this many times the square of a cell's width in
# beamwidths, added to the covariance, hides that error; without it a high SNR makes false peaks.
_GRIDDED_LOADING = 2.0
# Cells x bands x sensors. One trial then takes minutes.
_MAX_ENTRIES = 2**23
# A peak gathers the cells up to 2 to this power steps down its sides.
_DOUBLINGS = 6


class GridMethod(NamedTuple):
    """A method's name, its `powers(covariance, steering, loading)` in the layout of `fit_cells`, and its updates."""

    title: str
    powers: Callable[[Array, Array, Array], Array]
    iterations: int


def estimate_on_grid(method: GridMethod, covariance: Any, array: AnyArray, num_sources: Any) -> Estimate:
    """The heaviest peaks of a method's powers, each at its centre of mass, which lies between the cells."""
    matrices, count = checked_covariance(covariance, array), checked_num_sources(num_sources, array)
    if array.distance:
        raise InputError(f"{method.title} estimates no distances. Give it an array without them, or use mesa.")
    with jax.ensure_compile_time_eval():
        cells, neighbours = _grid(method.title, manifold_of(array, matrices.real.dtype))
    return _estimate(matrices, array, cells.astype(matrices.real.dtype)[..., None], neighbours, count, method)


def _cell_share(manifold: Manifold) -> Array:
    """A cell's width in beamwidths."""
    return (_WIDEST_CELL[manifold.angles] / manifold.beamwidth[0]).clip(max=1 / _CELLS_PER_BEAMWIDTH[manifold.angles])


def _grid(title: str, manifold: Manifold) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced directions on the side of any mirror that is reported, and each one's nearest, itself first."""
    from scipy.spatial import KDTree

    if (beamwidth := known(manifold.beamwidth)) is None:
        raise InputError(f"{title} sizes its grid by the sensors' positions, so close over the array under jit.")
    step = float(beamwidth[0] * _cell_share(manifold))
    middle, width = (float(part[0]) for part in span(manifold))
    count = math.ceil(2 * width / step**2 if manifold.kind == SPHERE else width / step)
    sensors, _, bands = manifold.cycles.shape
    if count * sensors * bands > _MAX_ENTRIES:
        raise InputError(
            f"{title} would need {count} cells for each of {sensors} sensors and {bands} bands, which is too many. "
            "Use a smaller array or fewer bands, or use mesa."
        )
    shares = (np.arange(count) + 0.5) / count - 0.5
    turns = np.arange(count) * (5**0.5 - 1) / 2 if manifold.kind == SPHERE else shares  # Fibonacci's spiral
    if manifold.kind != LINE and manifold.sector is not None:
        turns = (middle + width * ((turns + 0.5) % 1 - 0.5)) / (2 * np.pi)
    ring = np.stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)], axis=1)
    if manifold.kind == LINE:
        cells = (middle + width * shares)[:, None]
        places = ring if manifold.period else cells
    else:
        up = 2 * shares[:, None]
        cells = ring if manifold.kind == CIRCLE else np.hstack([np.sqrt(1 - up**2) * ring, up])
        outside = np.asarray(is_outside(manifold, jnp.asarray(cells[..., None], manifold.beamwidth.dtype)))[:, 0]
        places = cells = cells[(cells @ np.asarray(manifold.normal)[:, 0] >= 0) & ~outside]
    return cells, KDTree(places).query(places, 3**manifold.angles)[1].astype(np.int32)


@partial(quick_jit, static_argnums=(4, 5))
def _estimate(
    covariance: Array, array: AnyArray, cells: Array, neighbours: Array, count: int, method: GridMethod
) -> Estimate:
    covariance, array = lax.stop_gradient((covariance, array))
    manifold = manifold_of(array, cells.dtype)
    vectors = jnp.moveaxis(steering(manifold, cells), 2, 0)
    vectors *= lax.rsqrt(abs2(vectors).mean(1, keepdims=True))

    def one(matrix: Array) -> Estimate:
        bands = screen_bands(matrix)
        powers = method.powers(
            jnp.moveaxis(bands.covariance, 2, 0), vectors, _GRIDDED_LOADING * _cell_share(manifold) ** 2
        ).sum(0)
        directions, enough = _heaviest_peaks(powers, cells, neighbours, manifold, count)
        status = jnp.where(enough, Status.CONVERGED, Status.DEGENERATE)
        estimate = estimate_towards(directions, status, bands, manifold)
        return dataclasses.replace(estimate, info=Info(iterations=jnp.int32(method.iterations)))

    return over_trials(one, trial_axes(covariance, array), covariance)


def _heaviest_peaks(
    powers: Array, cells: Array, neighbours: Array, manifold: Manifold, count: int
) -> tuple[Array, Array]:
    """Each cell belongs to the peak that it climbs to. With too few peaks, the heaviest is repeated."""
    uphill = jnp.take_along_axis(neighbours, powers[neighbours].argmax(1)[:, None], 1)[:, 0]
    summits = lax.fori_loop(0, _DOUBLINGS, lambda _, pointers: pointers[pointers], uphill)
    masses, peaks = lax.top_k(jnp.zeros_like(powers).at[summits].add(powers), count)
    peaks = jnp.where(masses > 0, peaks, peaks[0])
    weights = jnp.where(summits[:, None] == peaks[None], powers[:, None], 0)[..., None, None]
    centres = cells[peaks] + (weights * differences(manifold, cells, cells[peaks])).sum(0) / weights.sum(0)
    if manifold.kind != LINE:
        centres *= lax.rsqrt(abs2(centres).sum(1, keepdims=True))
    return allowed(manifold, centres), masses[-1] > 0


# ~ SBL: sparse Bayesian learning on a grid.

# Equal powers in every cell look like white noise, so the cells start with little. More updates make the error
# worse, since the optimum itself can split a source in two.
_SCHEDULE = Schedule(iterations=250, first_share=1e-3)


@standard_promotion
def sbl(covariance: ArrayLike, array: AnyArray, num_sources: int) -> Estimate:
    """Multi-snapshot sparse Bayesian learning (Gerstoft, Mecklenbräuker, Xenaki and Nannuru, 2016), on any array.

    Each cell of a grid gets a power by `p <- p (a^H R^-1 covariance R^-1 a) / (a^H R^-1 a)`, which seeks the greatest
    likelihood. The noise power is found in the same way, so there may be more sources than sensors.

    Example:
        >>> from mesa_jax import Scene, mra
        >>> covariance = Scene([-0.2, 0.1], noise_power=0.1).covariance(mra(4))
        >>> [round(float(f), 3) for f in sbl(covariance, mra(4), 2).frequencies]
        [-0.2, 0.1]
    """
    return estimate_on_grid(_SBL, covariance, array, num_sources)


def _powers(covariance: Array, steering: Array, loading: Array) -> Array:
    return fit_cells(covariance + loading * identity(covariance[0])[None], steering, None, _SCHEDULE)[0]


_SBL = GridMethod("SBL", _powers, _SCHEDULE.iterations)


# ~ SPICE: sparse iterative covariance-based estimation on a grid.

# As for SBL, and for the same reasons.
_SPICE_SCHEDULE = Schedule(iterations=250, first_share=1e-3)
# A covariance is singular if its eigenvalues span more than this, which data kept in single precision cannot show.
_SINGULAR = 1e-6


@standard_promotion
def spice(covariance: ArrayLike, array: AnyArray, num_sources: int) -> Estimate:
    """SPICE with one noise power, which its authors call SPICE+ (Stoica, Babu and Li, 2011), on any array.

    Powers on a grid minimise `tr(R^-1 D) + tr(W R)` for the `covariance_fit`, by the update
    `p <- p sqrt(a^H R^-1 D R^-1 a / a^H W a)`. There may be more sources than sensors, and fewer snapshots.
    """
    return estimate_on_grid(_SPICE, covariance, array, num_sources)


def covariance_fit(covariance: Array, loading: ArrayLike) -> tuple[Array, Array]:
    """D and W for a normalised covariance S, after `loading` is added to its diagonal.

    They are S and `S^-1`, which minimises `|R^-1/2 (S - R) S^-1/2|_F`; or for a singular S, `S^2` and the identity,
    which minimises `|R^-1/2 (S - R)|_F`.
    """
    values, vectors = eigh(covariance)
    singular, values = values[0] < _SINGULAR * values[-1], jnp.maximum(values, 0) + loading
    data, weight = jnp.where(singular, values**2, values), jnp.where(singular, 1, 1 / values)
    return with_eigenvalues(data, vectors), with_eigenvalues(weight, vectors)


def _spice_powers(covariance: Array, steering: Array, loading: Array) -> Array:
    data, weight = jax.vmap(lambda band: covariance_fit(band, loading))(covariance)
    return fit_cells(data, steering, None, _SPICE_SCHEDULE, weight)[0]


_SPICE = GridMethod("SPICE", _spice_powers, _SPICE_SCHEDULE.iterations)
