"""The deepest local minima of a smooth cost over directions, for one trial.

A minimum is known by its neighbours, so the directions are scanned in square tiles. Their number is traced.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mesa_jax._checks import whole_number
from mesa_jax._kernels.compiling import quick_jit, standard_promotion, varying_with
from mesa_jax._kernels.factorisations import eigh
from mesa_jax._kernels.lanes import abs2
from mesa_jax.arrays.directions import allowed, heights, is_outside, span, turned
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.arrays.manifold import CIRCLE, LINE, NEAREST, SPHERE, Manifold, far, manifold_of, steering, with_nearness
from mesa_jax.baselines.common import check_fewer_sources_than_sensors, matched_powers
from mesa_jax.model.checks import check_array, checked_covariance, checked_num_sources, trial_axes
from mesa_jax.model.estimate import IDEAL, Estimate, Info, Status
from mesa_jax.model.likelihood import noise_floor, whiten_model
from mesa_jax.model.normalisation import (
    Bands,
    ascending,
    merged_sources,
    over_trials,
    screen_bands,
    to_estimate,
    vanished_sources,
)
from mesa_jax.model.point import Point

Cost = Callable[[Array], Array]

# By the number of angles: points along a tile's side, and points a beamwidth. A null is much narrower than a beam.
_SIDE, _OVERSAMPLING = {1: 64, 2: 14}, {1: 16, 2: 10}
# Enough for the limits on the aperture.
_MAX_TILES_ACROSS = {1: 4096, 2: 72}
# Two minima within three cells can look like one, so a tile this many cells wide is laid over each of the deepest.
_ZOOMED_CELLS = 6
# Minima kept for each one wanted, and for one more. A long valley on the sphere crosses the grid as many.
_KEPT = {1: 2, 2: 10}
# Cells by which a cube's faces overlap. Without them each could place a minimum just inside the other.
_OVERLAP = 3
# Newton's method needs about five steps, and thirty where a mirror plane makes a minimum flat.
_MAX_STEPS = 60
# Costs within this many roundings are equal.
_ROUNDINGS = 32
# Minima whose phases differ by less than this, in radians and for a wavelength's aperture or more, are one.
_SAME_PHASES = 5e-3
# The axes of each face of a cube: outwards, and along its sides.
_FACES = np.stack([sign * np.roll(np.eye(3), shift, axis=1) for sign in (1, -1) for shift in range(3)])


class Minima(NamedTuple):
    """`(count, components, 1)` directions and their costs, which are infinite in an empty place."""

    directions: Array
    costs: Array


class Peaks(NamedTuple):
    """The directions; whether all have settled; and whether they are too few, or one left out is as deep."""

    directions: Array
    converged: Array
    ambiguous: Array


def deepest_minima(cost: Cost, manifold: Manifold, count: int) -> Peaks:
    """The `count` deepest distinct minima of a cost of order 1. If there are fewer, the deepest is repeated."""
    kept = _KEPT[manifold.angles] * (count + 1)
    coarse, cell = _scan(cost, manifold, kept)

    def improve(_: Array, state: tuple[Minima, Array]) -> tuple[Minima, Array]:
        starts = _joined(state[0], _zoom(cost, manifold, state[0].directions[:count], cell))
        minima, settled = _descend(cost, manifold, starts, cell)
        costs = jnp.where(_repeats(manifold, minima), jnp.inf, minima.costs)
        order = jnp.argsort(costs)[:kept]
        return Minima(minima.directions[order], costs[order]), settled[order]

    # On the sphere the first round may spend all of its finer tiles on one valley.
    first = coarse, jnp.isinf(coarse.costs)
    (directions, costs), settled = lax.fori_loop(0, manifold.angles, improve, first)
    chosen = jnp.where(jnp.isfinite(costs[:count]), jnp.arange(count), 0)
    clear = costs[count] - costs[count - 1] > _ROUNDINGS * jnp.finfo(costs.dtype).eps * jnp.abs(costs[count - 1])
    return Peaks(directions[chosen], settled[chosen].all(), ~clear)


def _joined(first: Minima, second: Minima) -> Minima:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), first, second)


def _scan(cost: Cost, manifold: Manifold, kept: int) -> tuple[Minima, Array]:
    """The deepest minima on a grid over every direction, and the width of its cells."""
    angles, real = manifold.angles, manifold.beamwidth.dtype
    width = jnp.asarray(math.pi / 2, real) if manifold.kind == SPHERE else span(manifold)[1][0]
    spare = _OVERLAP if manifold.kind == SPHERE else 0
    points = jnp.nan_to_num(width / manifold.beamwidth[0]) * _OVERSAMPLING[angles] + spare
    across = jnp.clip(jnp.ceil(points / _SIDE[angles]), 1, _MAX_TILES_ACROSS[angles]).astype(jnp.int32)
    cell = width / (across * _SIDE[angles] - spare)
    inside = ((_lattice(angles, real) >= 0) & (_lattice(angles, real) < _SIDE[angles])).all(1)

    def next_tile(tile: Array, best: Minima) -> Minima:
        corner = jnp.stack([tile % across, tile // across % across][:angles]) * _SIDE[angles]
        offsets = (corner[None] + _lattice(angles, real) + (1 - spare) / 2) * cell - width / 2
        found = _on_tile(cost, manifold, _placed(manifold, offsets, tile // across**2), cell)
        return _deepest(_joined(best, found._replace(costs=jnp.where(inside, found.costs, jnp.inf))), kept)

    empty = Minima(jnp.zeros((kept, manifold.kind, 1), real).at[:, 0].set(1), jnp.full(kept, jnp.inf, real))
    tiles = len(_FACES) * across**2 if manifold.kind == SPHERE else across
    return lax.fori_loop(0, tiles, next_tile, varying_with(cost(empty.directions), empty)), cell


def _lattice(angles: int, real: np.dtype) -> Array:
    """`(points, angles)`: the places in a tile and in a border around it, in cells from its first."""
    return jnp.asarray(list(itertools.product(range(-1, _SIDE[angles] + 1), repeat=angles)), real)


def _placed(manifold: Manifold, offsets: Array, face: Array) -> Array:
    """The directions at these offsets from the middle of the span or, on the sphere, of a cube's face."""
    if manifold.kind == LINE:
        return (span(manifold)[0][None] + offsets)[..., None]
    if manifold.kind == CIRCLE:
        turns = span(manifold)[0][None] + offsets
        return jnp.stack([jnp.cos(turns), jnp.sin(turns)], axis=1)
    axes = jnp.asarray(_FACES, offsets.dtype)[face]
    vectors = axes[:1] + jnp.sum(jnp.tan(offsets)[:, :, None] * axes[None, 1:], axis=1)
    return (vectors * lax.rsqrt(jnp.sum(vectors**2, axis=1, keepdims=True)))[..., None]


def _on_tile(cost: Cost, manifold: Manifold, directions: Array, cell: Array) -> Minima:
    """A tile's points, with an infinite cost at those that a neighbour beats or that are only mirror images."""
    angles, side, costs = manifold.angles, _SIDE[manifold.angles] + 2, cost(directions)
    costs = jnp.where(is_outside(manifold, directions)[:, 0], jnp.inf, costs)
    square = jnp.pad(costs.reshape((side,) * angles), 1, constant_values=jnp.inf)
    shifts = itertools.product(range(3), repeat=angles)
    lowest = jnp.stack([square[tuple(slice(at, at + side) for at in shift)] for shift in shifts]).min(0)
    minimum = costs <= lowest.ravel()
    if manifold.normal is not None:
        minimum &= heights(manifold, directions)[:, 0] > -2 * cell
    return Minima(directions, jnp.where(minimum, costs, jnp.inf))


def _deepest(minima: Minima, count: int) -> Minima:
    """Picked one by one, which on a CPU is many times faster than sorting."""

    def take(costs: Array, _: None) -> tuple[Array, Minima]:
        place = costs.argmin()
        return jnp.where(jnp.arange(len(costs)) == place, jnp.inf, costs), Minima(
            minima.directions[place], costs[place]
        )

    return lax.scan(take, minima.costs, length=count)[1]


def _zoom(cost: Cost, manifold: Manifold, centres: Array, cell: Array) -> Minima:
    """The deepest minima on a finer tile around each centre. One on its border may lead down a valley to another."""
    side = _SIDE[manifold.angles]
    steps = (_lattice(manifold.angles, cell.dtype) - (side - 1) / 2) * (cell * _ZOOMED_CELLS / side)

    def around(centre: Array) -> Minima:
        directions = turned(jnp.broadcast_to(centre, (len(steps), *centre.shape)), steps.T.reshape(-1, 1))
        return _deepest(_on_tile(cost, manifold, directions, cell), 2 * manifold.angles)

    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), lax.map(around, centres))


def _descend(cost: Cost, manifold: Manifold, starts: Minima, cell: Array) -> tuple[Minima, Array]:
    """Newton's method from each start, within a trusted radius; and which of them settled."""
    eps, real = float(jnp.finfo(cell.dtype).eps), jnp.isfinite(starts.costs)

    def advance(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        number, directions, radius, settled = state
        value, slope, curvature = _expansion(cost, directions, manifold.angles)
        step = _newton_step(slope, curvature, radius)
        moved = allowed(manifold, turned(directions, step.T.reshape(-1, 1)))
        fall, rounding = value - cost(moved), _ROUNDINGS * eps * jnp.abs(value)
        better = fall >= -rounding
        directions = jnp.where((better & ~settled)[:, None, None], moved, directions)
        settled |= (jnp.abs(fall) <= rounding) | (jnp.abs(step).max(1) < 10 * eps**0.7 * manifold.beamwidth)
        shrunk = jnp.minimum(radius, jnp.abs(step).max(1)) / 4
        return number + 1, directions, jnp.where(better, jnp.minimum(2 * radius, _ZOOMED_CELLS * cell), shrunk), settled

    first = jnp.int32(0), allowed(manifold, starts.directions), jnp.full(real.shape, cell), ~real
    _, directions, _, settled = lax.while_loop(
        lambda state: (state[0] < _MAX_STEPS) & ~state[3].all(), advance, varying_with(starts.costs, first)
    )
    return Minima(directions, jnp.where(real, cost(directions), jnp.inf)), settled


def _expansion(cost: Cost, directions: Array, angles: int) -> tuple[Array, Array, Array]:
    """The cost at each direction, with its gradient and its Hessian along the tangents."""

    def value(step: Array) -> tuple[Array, Array]:
        costs = cost(turned(directions, jnp.repeat(step, len(directions))[:, None]))
        return costs, costs

    def slope(step: Array) -> tuple[Array, tuple[Array, Array]]:
        slopes, costs = jax.jacfwd(value, has_aux=True)(step)
        return slopes, (costs, slopes)

    curvatures, (costs, slopes) = jax.jacfwd(slope, has_aux=True)(jnp.zeros(angles, directions.dtype))
    return costs, slopes, curvatures


def _newton_step(slope: Array, curvature: Array, radius: Array) -> Array:
    """`-(H + shift I)^-1 g` for one angle or two, with a shift that keeps it downhill and within the radius."""
    first, last, cross = curvature[:, 0, 0], curvature[:, -1, -1], curvature[:, 0, -1] * (slope.shape[1] - 1)
    least = (first + last) / 2 - jnp.hypot((first - last) / 2, cross)
    shift = jnp.maximum(jnp.linalg.norm(slope, axis=1) / radius - least, 0)
    determinant = (first + shift) * (last + shift) - cross**2
    diagonal = jnp.stack([last + shift, first + shift], axis=1)[:, : slope.shape[1]]
    step = (cross[:, None] * slope[:, ::-1] - diagonal * slope) / determinant[:, None]
    return jnp.where(determinant[:, None] > 0, step, 0)


def _repeats(manifold: Manifold, minima: Minima) -> Array:
    """Which minima have the steering vectors of a deeper one: the same direction, or its alias."""
    vectors = steering(manifold, minima.directions)
    vectors *= lax.rsqrt(abs2(vectors).mean(0, keepdims=True))
    tolerance = _SAME_PHASES * (jnp.minimum(2 * jnp.abs(manifold.cycles).max(), 1) if manifold.table is None else 1)

    def same_as(vector: Array) -> Array:
        shares = (vectors * vector[:, None].conj()).mean(0, keepdims=True)
        return abs2(vectors - shares * vector[:, None]).mean(0).max(1) < tolerance**2

    rank = jnp.argsort(jnp.argsort(minima.costs))
    return (lax.map(same_as, vectors.swapaxes(0, 1)) & (rank[None] < rank[:, None])).any(1)


# ~ MUSIC and the Bartlett and MVDR beamformers: the highest peaks of a spectrum, on any array.
# ~
# ~ Each reads `q = sum_i w_i |e_i^H a|^2` in every band, for unit steering vectors a and the covariance's eigenvectors
# ~ e_i. They differ in the weights w, and in how the bands are combined.

# Eigenvalues closer than this many roundings of the largest are equal.
_SCANNING_ROUNDINGS = 16
# Added to MUSIC's q, so that a chance null in one band cannot outweigh the others. With one band it moves no peak.
_DEEPEST_NULL = 1e-3
# Distances are tried at so many a beamwidth, and the best is then improved by steps that halve so many times.
_DEPTHS_A_BEAMWIDTH, _HALVINGS = 4, 22


class _Method(NamedTuple):
    """The weights for one band's ascending eigenvalues and a count, and the cost for `(directions, bands)` of q."""

    weights: Callable[[Array, int], Array]
    cost: Callable[[Array], Array]


@standard_promotion
def music(covariance: ArrayLike, array: AnyArray, num_sources: int) -> Estimate:
    """MUSIC (Schmidt, 1986): the peaks of `1 / |E^H a|^2`, where E spans the noise subspace.

    It needs fewer sources than sensors. With bands, the spectrum is the geometric mean of theirs. The status is
    `DEGENERATE` if the covariance's rank, or the number of peaks, is below `num_sources`.

    Example:
        >>> from mesa_jax import Scene, circular
        >>> covariance = Scene.from_angles([-120, 40], snr_db=10).covariance(circular(5, 0.42))
        >>> [round(float(angle), 2) for angle in music(covariance, circular(5, 0.42), 2).angles_deg]
        [-120.0, 40.0]
    """
    check_array(array)
    check_fewer_sources_than_sensors("MUSIC", whole_number("num_sources", num_sources, 1), array)
    return _estimate(checked_covariance(covariance, array), array, checked_num_sources(num_sources, array), _MUSIC)


@standard_promotion
def bartlett(covariance: ArrayLike, array: AnyArray, num_sources: int) -> Estimate:
    """The delay-and-sum beamformer: the peaks of `a^H covariance a`. It cannot part sources within a beamwidth.

    Bands are added after each is scaled to unit power. The status is `DEGENERATE` if there are too few peaks.
    """
    return _estimate(checked_covariance(covariance, array), array, checked_num_sources(num_sources, array), _BARTLETT)


@standard_promotion
def mvdr(covariance: ArrayLike, array: AnyArray, num_sources: int) -> Estimate:
    """The minimum-variance beamformer (Capon, 1969): the peaks of `1 / (a^H covariance^-1 a)`.

    A singular covariance is loaded with the mean of its eigenvalues after the `num_sources` largest. With bands, the
    spectrum is the geometric mean of theirs. The status is `DEGENERATE` if there are too few peaks.
    """
    return _estimate(checked_covariance(covariance, array), array, checked_num_sources(num_sources, array), _MVDR)


def _rounding(values: Array) -> Array:
    return _SCANNING_ROUNDINGS * jnp.finfo(values.dtype).eps * values[-1]


def _noise_subspace(values: Array, count: int) -> Array:
    """An eigenvalue that ties with the noise's is noise, as when a source is absent from a band."""
    return (values <= values[-count - 1] + _rounding(values)).astype(values.dtype)


def _loaded_inverse(values: Array, count: int) -> Array:
    noise = values[: max(len(values) - count, 1)].mean()
    return 1 / (values + jnp.where(values[0] > _rounding(values), 0, jnp.maximum(noise, _rounding(values))))


def _geometric_mean(values: Array) -> Array:
    return values[:, 0] if values.shape[1] == 1 else jnp.exp(jnp.log(values).mean(1))


_MUSIC = _Method(_noise_subspace, lambda q: _geometric_mean(q + _DEEPEST_NULL))
_BARTLETT = _Method(lambda values, _: values, lambda q: -q.mean(1))
_MVDR = _Method(_loaded_inverse, _geometric_mean)


@partial(quick_jit, static_argnums=(2, 3))
def _estimate(covariance: Array, array: AnyArray, count: int, method: _Method) -> Estimate:
    covariance, array = lax.stop_gradient((covariance, array))
    manifold = manifold_of(array, covariance.real.dtype)

    def one(matrix: Array) -> Estimate:
        bands = screen_bands(matrix)
        values, vectors = jax.vmap(eigh, in_axes=2)(bands.covariance)
        weights = jax.vmap(lambda band: method.weights(jnp.maximum(band, 0), count))(values)
        cost, focused = partial(_cost, method, manifold, vectors, weights), partial(_focused, manifold)
        found = deepest_minima(lambda units: cost(focused(cost, units)), far(manifold), count)
        # MUSIC gives a source's eigenvector no weight; the other two need no rank.
        lacking = (method is _MUSIC) & (weights[:, -min(count, array.num_sensors)] > 0).all()
        status = jnp.where(found.converged, Status.CONVERGED, Status.MAX_ITERATIONS)
        status = jnp.where(found.ambiguous | lacking, Status.DEGENERATE, status)
        return estimate_towards(focused(cost, found.directions), status, bands, manifold)

    return over_trials(one, trial_axes(covariance, array), covariance)


def _focused(manifold: Manifold, cost: Callable[[Array], Array], units: Array) -> Array:
    """Each direction at the distance where the cost is least, if the array has distances. That is held fixed."""
    if manifold.extent is None:
        return units
    depths = jnp.ceil(_DEPTHS_A_BEAMWIDTH * NEAREST / manifold.beamwidth[0]).astype(jnp.int32) + 2
    fixed, step = lax.stop_gradient(units), NEAREST / depths.astype(units.dtype)

    def try_next(number: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        later = (number - depths - 1).astype(step.dtype)
        nudged = best[0] + step * (1 - later % 2 * 2) * 0.5 ** (later // 2 + 1)
        nearness = jnp.clip(jnp.where(later < 0, number.astype(step.dtype) * step, nudged), 0, NEAREST)
        costs = cost(with_nearness(fixed, nearness[:, None]))
        return jnp.where(costs < best[1], nearness, best[0]), jnp.minimum(costs, best[1])

    zeros = 0 * cost(with_nearness(fixed, 0 * fixed[:, 0]))
    nearness = lax.fori_loop(0, depths + 1 + 2 * _HALVINGS, try_next, (zeros, zeros + jnp.inf))[0]
    return with_nearness(units, nearness[:, None])


def _cost(method: _Method, manifold: Manifold, vectors: Array, weights: Array, directions: Array) -> Array:
    towards = steering(manifold, directions)
    beams = jnp.einsum("bmi,mkb->bik", vectors.conj(), towards, precision=lax.Precision.HIGHEST)
    return method.cost(jnp.sum(abs2(beams) * weights[:, :, None], axis=1).T / abs2(towards).sum(0))


def estimate_towards(directions: Array, status: Array, bands: Bands, manifold: Manifold) -> Estimate:
    """The estimate for these directions, with the powers and the noise that match each band."""
    match = partial(matched_powers, refit_without_negative=True)
    fitted = jax.vmap(match, in_axes=2, out_axes=1)(steering(manifold, directions), bands.covariance)
    count, noise = len(directions), jnp.maximum(fitted[-1], noise_floor(fitted.dtype))
    point = ascending(Point(directions, jnp.ones((count, 1), bool), fitted[:-1], noise), manifold, count)[0]
    nll = whiten_model(point, manifold, bands.covariance).nll
    degenerate = vanished_sources(point, manifold).any() | merged_sources(point, manifold).any()
    status = jnp.where(degenerate | ~jnp.isfinite(nll).all(), Status.DEGENERATE, status)
    return to_estimate(point, manifold, IDEAL, bands, nll, status, Info())
