"""The lobes in which the likelihood may put a source by mistake: found on a grid, refined, and given their odds.

The scan has no derivative, and its size may be traced. The refinement is a fixed number of steps, so the derivative is
exactly that of what is computed. Directions are `(N, components, 1)`.
"""

from itertools import combinations
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax._kernels.compiling import varying_with
from mesa_jax._kernels.factorisations import inverse
from mesa_jax._kernels.lanes import identity, invert, matmul, total
from mesa_jax.arrays.directions import (
    distances,
    grid_chunk,
    is_outside,
    nearest_allowed,
    num_chunks,
    num_lobes,
    step_directions,
)
from mesa_jax.arrays.manifold import Manifold, far_field, units_of
from mesa_jax.simulation.detection import Source, odds_of_moving, squared_sines
from mesa_jax.simulation.sampling import amplitude

# This many of a source's highest points on the grid are refined. Lower lobes count as background.
_NUM_PEAKS = 32
# In beamwidths, for one angle and for more: a little over the grid's step, so that every lobe has a peak on the grid.
_PROBES = (0.15, 0.3)
# Newton's method takes a peak from the grid to its top in these steps, none longer than this many beamwidths.
_NEWTON_STEPS, _MAX_STEP = 6, 0.5
# In beamwidths. On a smaller stencil, rounding would show in the result's differences.
_MIN_STENCIL = 1e-3
# In beamwidths: the reach of the main lobe, and the distance within which two peaks are one.
_MAIN_LOBE, _SAME_PEAK = 0.5, 0.3
# A direction that folding moves by less than this is on the side that is reported, even in single precision.
_UNMOVED = 1e-3
# Noise gives the likelihood about this many maxima in a cell, even where the beam pattern is flat. Fitted to studies.
_MAXIMA_PER_CELL = 1.25
# Once the other sources leave less than this share of the array's capacity, fitting them absorbs much of what looks
# like a sidelobe, though never an exact ambiguity. The odds fall as this power of the room left. Fitted to studies.
_AMPLE_ROOM, _MIN_ROOM, _CROWDING = 2 / 3, 0.3, 2.5
# The geometric mean of the beam pattern takes no null as deeper than this.
_MIN_SIMILARITY = 1e-3


class Sidelobes(NamedTuple):
    """The directions of a source's highest sidelobes, the odds of each, and the summed odds of everywhere else."""

    directions: Array
    odds: Array
    other_odds: Array


def sidelobes(
    source: Source, manifold: Manifold, main_lobe: Array, num_snapshots: Array, max_sources: int
) -> Sidelobes:
    """Return one source's sidelobes, given the `(1, components, 1)` direction at which it is reported when right."""
    starts, is_found = _highest_peaks(*lax.stop_gradient((source, manifold, main_lobe)))
    radius = max(_MIN_STENCIL, float(jnp.finfo(starts.dtype).eps) ** 0.25)
    peaks = _refined(source, manifold, starts, radius)
    counts = is_found & (_gaps(manifold, peaks, main_lobe)[:, 0] > _MAIN_LOBE)
    counts &= ~jnp.tril((_gaps(manifold, peaks, peaks) < _SAME_PEAK) & counts[None], -1).any(1)
    # A peak is found to about the stencil's radius squared, so any that is as near a match is an exact ambiguity.
    sines = jnp.maximum(squared_sines(source.own, source.whitened(manifold, peaks)) - radius**4, 0)
    cells, background = _background(source, manifold)
    sines = jnp.vstack([sines, jnp.full_like(sines[:1], background)])
    room = jnp.clip((1 - source.others / jnp.clip(cells - 1, 1, max_sources)) / _AMPLE_ROOM, _MIN_ROOM, 1)
    odds = odds_of_moving(source, sines, num_snapshots) * room ** (_CROWDING * sines.mean(1))
    maxima = _MAXIMA_PER_CELL * (cells - 2 ** far_field(manifold).angles)  # the main lobe is two cells across
    others = jnp.maximum(maxima - counts.sum(dtype=cells.dtype), 0)
    return Sidelobes(peaks, jnp.where(counts, odds[:-1], 0), others * odds[-1])


def spread_directions(manifold: Manifold) -> Array:
    """Return a fixed few directions, evenly spread over all that are allowed."""
    return grid_chunk(manifold, jnp.int32(0), jnp.ones(1, jnp.int32))


def _gaps(manifold: Manifold, left: Array, right: Array) -> Array:
    """Return the angles from each direction on the left to each on the right, in beamwidths."""
    return distances(manifold, units_of(left), units_of(right))[..., 0]


def _highest_peaks(source: Source, manifold: Manifold, main_lobe: Array) -> tuple[Array, Array]:
    """Return the highest local maxima on the grid outside the main lobe, in order, and which slots hold one."""

    def add_chunk(number: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        points = grid_chunk(manifold, number, chunks)
        vectors, outside = _around(source, manifold, points, _PROBES[manifold.angles > 1])
        values = jnp.where(outside, jnp.inf, _mismatch(source, source.own[:, None], vectors))
        is_peak = (values[0] <= values.min(0)) & (_gaps(manifold, points, main_lobe)[:, 0] > _MAIN_LOBE)
        is_peak &= jnp.abs(nearest_allowed(manifold, points) - points).max((1, 2)) < _UNMOVED
        heights, order = lax.top_k(jnp.concatenate([found[1], jnp.where(is_peak, -values[0], -jnp.inf)]), _NUM_PEAKS)
        return jnp.concatenate([found[0], points])[order], heights

    chunks, no_heights = num_chunks(manifold), jnp.full(_NUM_PEAKS, -jnp.inf, main_lobe.dtype)
    start = varying_with(source, (main_lobe.repeat(_NUM_PEAKS, 0), no_heights))
    peaks, heights = lax.fori_loop(0, chunks[0], add_chunk, start)
    return peaks, jnp.isfinite(heights)


def _refined(source: Source, manifold: Manifold, peaks: Array, last_radius: float) -> Array:
    """Return the peaks after damped Newton steps, by differences on a stencil that shrinks to this radius."""
    angles, eps, stencil = manifold.angles, float(jnp.finfo(peaks.dtype).eps), _stencil(manifold.angles)
    terms = np.hstack([stencil, (stencil[:, :, None] * stencil[:, None]).reshape(len(stencil), -1) / 2])
    fit = jnp.asarray(np.linalg.pinv(terms), peaks.dtype)

    def step(peaks: Array, radius: Array) -> tuple[Array, None]:
        values = _mismatch(source, source.own[:, None], _around(source, manifold, peaks, radius)[0])
        slope, curvature = jnp.split(matmul(fit, values - values[:1]), [angles])
        slope, curvature = slope / radius, curvature.reshape(angles, angles, -1) / radius**2
        eye, is_convex = identity(curvature), invert(lax.stop_gradient(curvature))[1]
        damping = jnp.sqrt(total(slope**2) / _MAX_STEP**2 + eps)
        curvature = jnp.where(is_convex[None, None], curvature, eye * abs(curvature)) + eye * damping[None, None]
        change = -manifold.beamwidth[0] * matmul(inverse(curvature), slope[:, None])
        return nearest_allowed(manifold, step_directions(peaks, change.reshape(-1, 1))), None

    return lax.scan(step, peaks, jnp.asarray(np.geomspace(_PROBES[0], last_radius, _NEWTON_STEPS), peaks.dtype))[0]


def _background(source: Source, manifold: Manifold) -> tuple[Array, Array]:
    """Return how many cells of resolution there are, and the squared sine between a typical one and the source.

    A cell is the step that turns a steering vector as far as a beamwidth turns a uniform line's.
    """
    vectors, far = _around(source, manifold, spread_directions(manifold), _PROBES[0])[0], far_field(manifold)
    turns = amplitude(3 * _mismatch(source, vectors[:, :1], vectors[:, 1 : 1 + far.angles])) / (jnp.pi * _PROBES[0])
    images = 1 if manifold.normal is None else 1 + manifold.normal.any()
    similarity = jnp.maximum(1 - _mismatch(source, source.own, vectors[:, 0]), _MIN_SIMILARITY)
    return num_lobes(far)[0] * turns.prod(0).mean() / images, 1 - jnp.exp(jnp.log(similarity).mean())


def _mismatch(source: Source, left: Array, right: Array) -> Array:
    """Return the bands' mean squared sine, weighted as in the odds. Unlike those, it is smooth at any SNR."""
    sines = squared_sines(left, right)
    weights = source.contrast / (1 + source.contrast) + jnp.finfo(sines.dtype).eps ** 2
    return (sines * lax.expand_dims(weights / weights.sum(), range(sines.ndim - 1))).sum(-1)


def _stencil(angles: int) -> np.ndarray:
    """Return `(points, angles)` steps that fix a quadratic: none, then each way along each axis and each diagonal."""
    axes = np.eye(angles)
    steps = np.array([*axes, *(first + second for first, second in combinations(axes, 2))])
    return np.concatenate([np.zeros((1, angles)), steps, -steps])


def _around(source: Source, manifold: Manifold, directions: Array, beamwidths: Any) -> tuple[Array, Array]:
    """Return `(M, stencil, N, bands)` whitened vectors round each direction, and which points are out of bounds."""
    stencil = jnp.asarray(_stencil(manifold.angles), directions.dtype)
    steps = (beamwidths * manifold.beamwidth[0] * stencil).T.repeat(len(directions), 1).reshape(-1, 1)
    points, shape = step_directions(jnp.tile(directions, (len(stencil), 1, 1)), steps), (len(stencil), len(directions))
    vectors = source.whitened(manifold, points)
    return vectors.reshape(len(vectors), *shape, -1), is_outside(manifold, points).reshape(shape)
