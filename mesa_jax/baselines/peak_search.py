"""The peak search of the spectral methods: the deepest local minima of a smooth cost over directions, for one trial.

A grid is scanned for local minima, a finer grid is laid over the deepest, and Newton's method refines them. A minimum
is recognised by its neighbours, so the grid is scanned in square tiles. Their number is traced.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax._kernels.compiling import varying_with
from mesa_jax._kernels.lanes import abs2
from mesa_jax.arrays.directions import is_outside, mirror_heights, nearest_allowed, scan_span, step_directions
from mesa_jax.arrays.manifold import CIRCLE, LINE, SPHERE, Manifold, steering
from mesa_jax.baselines.common import Iteration, iterate, least

Cost = Callable[[Array], Array]

# By the number of angles: points along a tile's side, and in a beamwidth. A null is much narrower than a beam.
_POINTS_PER_SIDE, _POINTS_PER_BEAMWIDTH = {1: 64, 2: 14}, {1: 16, 2: 10}
# Enough for the limits on the aperture.
_MAX_TILES_ACROSS = {1: 4096, 2: 72}
# Two minima within three cells can look like one, so a tile this many cells wide is laid over each of the deepest.
_ZOOMED_CELLS = 6
# Candidates for each minimum wanted, and for one more. On the sphere, a long valley shows as many minima on the grid.
_CANDIDATES_PER_MINIMUM = {1: 2, 2: 10}
# Cells by which a cube's faces overlap. Without them each could place a minimum just inside the other.
_OVERLAP_CELLS = 3
# Newton's method needs about five steps, and thirty where a mirror plane makes a minimum flat.
_MAX_NEWTON_STEPS = 60
# Costs within this many roundings are equal.
_COST_ROUNDINGS = 32
# Minima whose phases differ by less than this, in radians and for a wavelength's aperture or more, are one.
_PHASE_TOLERANCE = 5e-3
# The axes of each face of a cube: outwards, and along its sides.
_FACES = np.stack([sign * np.roll(np.eye(3), shift, axis=1) for sign in (1, -1) for shift in range(3)])


class _Minima(NamedTuple):
    """`(count, components, 1)` directions and their costs, which are infinite in an empty slot."""

    directions: Array
    costs: Array


class Peaks(NamedTuple):
    """The directions found; whether all converged; and whether they are too few, or one left out is as deep."""

    directions: Array
    converged: Array
    ambiguous: Array


def deepest_minima(cost: Cost, manifold: Manifold, count: int) -> Peaks:
    """Return the `count` deepest distinct minima of a cost of order 1. With too few, the deepest is repeated."""
    kept = _CANDIDATES_PER_MINIMUM[manifold.angles] * (count + 1)
    coarse, cell = _scan_grid(cost, manifold, kept)

    def improve(_: Array, state: tuple[_Minima, Array]) -> tuple[_Minima, Array]:
        starts = _concatenated(state[0], _zoom(cost, manifold, state[0].directions[:count], cell))
        minima, converged = _refine(cost, manifold, starts, cell)
        costs = jnp.where(_is_duplicate(manifold, minima), jnp.inf, minima.costs)
        order = jnp.argsort(costs)[:kept]
        return _Minima(minima.directions[order], costs[order]), converged[order]

    # On the sphere the first round may spend all of its finer tiles on one valley.
    first = coarse, jnp.isinf(coarse.costs)
    (directions, costs), converged = lax.fori_loop(0, manifold.angles, improve, first)
    chosen = jnp.where(jnp.isfinite(costs[:count]), jnp.arange(count), 0)
    clear = costs[count] - costs[count - 1] > _COST_ROUNDINGS * jnp.finfo(costs.dtype).eps * jnp.abs(costs[count - 1])
    return Peaks(directions[chosen], converged[chosen].all(), ~clear)


def _scan_grid(cost: Cost, manifold: Manifold, kept: int) -> tuple[_Minima, Array]:
    """Return the deepest minima on a grid over every direction, and the width of its cells."""
    angles, real = manifold.angles, manifold.beamwidth.dtype
    width = jnp.asarray(math.pi / 2, real) if manifold.kind == SPHERE else scan_span(manifold)[1][0]
    overlap = _OVERLAP_CELLS if manifold.kind == SPHERE else 0
    points = jnp.nan_to_num(width / manifold.beamwidth[0]) * _POINTS_PER_BEAMWIDTH[angles] + overlap
    across = jnp.clip(jnp.ceil(points / _POINTS_PER_SIDE[angles]), 1, _MAX_TILES_ACROSS[angles]).astype(jnp.int32)
    cell = width / (across * _POINTS_PER_SIDE[angles] - overlap)
    inside = ((_lattice(angles, real) >= 0) & (_lattice(angles, real) < _POINTS_PER_SIDE[angles])).all(1)

    def next_tile(tile: Array, best: _Minima) -> _Minima:
        corner = jnp.stack([tile % across, tile // across % across][:angles]) * _POINTS_PER_SIDE[angles]
        offsets = (corner[None] + _lattice(angles, real) + (1 - overlap) / 2) * cell - width / 2
        found = _local_minima(cost, manifold, _directions_at(manifold, offsets, tile // across**2), cell)
        return _deepest(_concatenated(best, found._replace(costs=jnp.where(inside, found.costs, jnp.inf))), kept)

    empty = _Minima(jnp.zeros((kept, manifold.kind, 1), real).at[:, 0].set(1), jnp.full(kept, jnp.inf, real))
    tiles = len(_FACES) * across**2 if manifold.kind == SPHERE else across
    return lax.fori_loop(0, tiles, next_tile, varying_with(cost(empty.directions), empty)), cell


def _zoom(cost: Cost, manifold: Manifold, centres: Array, cell: Array) -> _Minima:
    """Return the deepest minima on a finer tile around each centre.

    Those on the tile's border count too, since they may lead down a valley to another minimum.
    """
    side = _POINTS_PER_SIDE[manifold.angles]
    steps = (_lattice(manifold.angles, cell.dtype) - (side - 1) / 2) * (cell * _ZOOMED_CELLS / side)

    def around(centre: Array) -> _Minima:
        directions = step_directions(jnp.broadcast_to(centre, (len(steps), *centre.shape)), steps.T.reshape(-1, 1))
        return _deepest(_local_minima(cost, manifold, directions, cell), 2 * manifold.angles)

    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), lax.map(around, centres))


def _lattice(angles: int, real: np.dtype) -> Array:
    """Return the `(points, angles)` coordinates of a tile and a border around it, in cells from its first point."""
    return jnp.asarray(list(itertools.product(range(-1, _POINTS_PER_SIDE[angles] + 1), repeat=angles)), real)


def _directions_at(manifold: Manifold, offsets: Array, face: Array) -> Array:
    """Return the directions at these offsets from the middle of the span or, on the sphere, of a cube's face."""
    if manifold.kind == LINE:
        return (scan_span(manifold)[0][None] + offsets)[..., None]
    if manifold.kind == CIRCLE:
        turns = scan_span(manifold)[0][None] + offsets
        return jnp.stack([jnp.cos(turns), jnp.sin(turns)], axis=1)
    axes = jnp.asarray(_FACES, offsets.dtype)[face]
    vectors = axes[:1] + jnp.sum(jnp.tan(offsets)[:, :, None] * axes[None, 1:], axis=1)
    return (vectors * lax.rsqrt(jnp.sum(vectors**2, axis=1, keepdims=True)))[..., None]


def _local_minima(cost: Cost, manifold: Manifold, directions: Array, cell: Array) -> _Minima:
    """Return a tile's points, with an infinite cost at those that are not local minima or are only mirror images."""
    angles, side, costs = manifold.angles, _POINTS_PER_SIDE[manifold.angles] + 2, cost(directions)
    costs = jnp.where(is_outside(manifold, directions)[:, 0], jnp.inf, costs)
    square = jnp.pad(costs.reshape((side,) * angles), 1, constant_values=jnp.inf)
    shifts = itertools.product(range(3), repeat=angles)
    lowest = jnp.stack([square[tuple(slice(at, at + side) for at in shift)] for shift in shifts]).min(0)
    minimum = costs <= lowest.ravel()
    if manifold.normal is not None:
        minimum &= mirror_heights(manifold, directions)[:, 0] > -2 * cell
    return _Minima(directions, jnp.where(minimum, costs, jnp.inf))


def _deepest(minima: _Minima, count: int) -> _Minima:
    costs, indices = least(minima.costs, count)
    return _Minima(minima.directions[indices], costs)


def _concatenated(first: _Minima, second: _Minima) -> _Minima:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), first, second)


def _refine(cost: Cost, manifold: Manifold, starts: _Minima, cell: Array) -> tuple[_Minima, Array]:
    """Refine each start by Newton's method in a trust region, and return the minima and which of them converged."""
    eps, exists = float(jnp.finfo(cell.dtype).eps), jnp.isfinite(starts.costs)

    def advance(current: Iteration[tuple[Array, Array, Array]]) -> tuple[tuple[Array, Array, Array], Array]:
        directions, radius, converged = current.state
        value, slope, curvature = _cost_derivatives(cost, directions, manifold.angles)
        step = _newton_step(slope, curvature, radius)
        moved = nearest_allowed(manifold, step_directions(directions, step.T.reshape(-1, 1)))
        fall, rounding = value - cost(moved), _COST_ROUNDINGS * eps * jnp.abs(value)
        better = fall >= -rounding
        directions = jnp.where((better & ~converged)[:, None, None], moved, directions)
        converged |= (jnp.abs(fall) <= rounding) | (jnp.abs(step).max(1) < 10 * eps**0.7 * manifold.beamwidth)
        shrunk = jnp.minimum(radius, jnp.abs(step).max(1)) / 4
        radius = jnp.where(better, jnp.minimum(2 * radius, _ZOOMED_CELLS * cell), shrunk)
        return (directions, radius, converged), converged.all()

    first = nearest_allowed(manifold, starts.directions), jnp.full(exists.shape, cell), ~exists
    directions, _, converged = iterate(advance, first, _MAX_NEWTON_STEPS, starts.costs).state
    return _Minima(directions, jnp.where(exists, cost(directions), jnp.inf)), converged


def _cost_derivatives(cost: Cost, directions: Array, angles: int) -> tuple[Array, Array, Array]:
    """Return the cost at each direction, with its gradient and its Hessian along the tangents."""

    def value(step: Array) -> tuple[Array, Array]:
        costs = cost(step_directions(directions, jnp.repeat(step, len(directions))[:, None]))
        return costs, costs

    def slope(step: Array) -> tuple[Array, tuple[Array, Array]]:
        slopes, costs = jax.jacfwd(value, has_aux=True)(step)
        return slopes, (costs, slopes)

    curvatures, (costs, slopes) = jax.jacfwd(slope, has_aux=True)(jnp.zeros(angles, directions.dtype))
    return costs, slopes, curvatures


def _newton_step(slope: Array, curvature: Array, radius: Array) -> Array:
    """Return `-(H + shift I)^-1 g` for one angle or two, with a shift that keeps it downhill and within the radius."""
    first, last, cross = curvature[:, 0, 0], curvature[:, -1, -1], curvature[:, 0, -1] * (slope.shape[1] - 1)
    least = (first + last) / 2 - jnp.hypot((first - last) / 2, cross)
    shift = jnp.maximum(jnp.linalg.norm(slope, axis=1) / radius - least, 0)
    determinant = (first + shift) * (last + shift) - cross**2
    diagonal = jnp.stack([last + shift, first + shift], axis=1)[:, : slope.shape[1]]
    step = (cross[:, None] * slope[:, ::-1] - diagonal * slope) / determinant[:, None]
    return jnp.where(determinant[:, None] > 0, step, 0)


def _is_duplicate(manifold: Manifold, minima: _Minima) -> Array:
    """Mark the minima that have the steering vectors of a deeper one: the same direction, or its alias."""
    vectors = steering(manifold, minima.directions)
    vectors *= lax.rsqrt(abs2(vectors).mean(0, keepdims=True))
    tolerance = _PHASE_TOLERANCE * (jnp.minimum(2 * jnp.abs(manifold.cycles).max(), 1) if manifold.table is None else 1)

    def same_as(vector: Array) -> Array:
        shares = (vectors * vector[:, None].conj()).mean(0, keepdims=True)
        return abs2(vectors - shares * vector[:, None]).mean(0).max(1) < tolerance**2

    rank = jnp.argsort(jnp.argsort(minima.costs))
    return (lax.map(same_as, vectors.swapaxes(0, 1)) & (rank[None] < rank[:, None])).any(1)
