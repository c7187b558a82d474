"""What SPICE and SBL share: a grid of directions for any array, and the sources in the powers of its cells."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax.arrays.directions import allowed, differences, is_outside
from mesa_jax.arrays.grid import span
from mesa_jax.arrays.manifold import CIRCLE, LINE, SPHERE, Manifold, manifold_of, steering
from mesa_jax.arrays.sensors import AnyArray
from mesa_jax.baselines.scanning import estimate_towards
from mesa_jax.batching.compiling import quick_jit
from mesa_jax.estimates.checks import checked_covariance, checked_num_sources, trial_axes
from mesa_jax.estimates.estimate import Estimate, Info, Status
from mesa_jax.estimates.fields import screen_bands
from mesa_jax.estimates.frame import over_trials
from mesa_jax.linalg.lanes import abs2
from mesa_jax.pytree import known

# By the number of angles: cells in a beamwidth along each, and the widest cell in radians (on a line, in sine).
_CELLS_PER_BEAMWIDTH, _WIDEST_CELL = {1: 32, 2: 8}, {1: 0.01, 2: 0.06}
# Neighbouring cells share a source with an error. White noise of this many times the square of a cell's width in
# beamwidths, added to the covariance, hides that error; without it a high SNR makes false peaks.
_LOADING = 2.0
# Cells x bands x sensors. One trial then takes minutes.
_MOST_ENTRIES = 2**23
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
        raise ValueError(f"{method.title} estimates no distances. Give it an array without them, or use mesa.")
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
        raise ValueError(f"{title} sizes its grid by the sensors' positions, so close over the array under jit.")
    step = float(beamwidth[0] * _cell_share(manifold))
    middle, width = (float(part[0]) for part in span(manifold))
    count = math.ceil(2 * width / step**2 if manifold.kind == SPHERE else width / step)
    sensors, _, bands = manifold.cycles.shape
    if count * sensors * bands > _MOST_ENTRIES:
        raise ValueError(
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
            jnp.moveaxis(bands.covariance, 2, 0), vectors, _LOADING * _cell_share(manifold) ** 2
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
