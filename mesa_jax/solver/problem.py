"""One trial's problem as the general engine sees it, and the penalties that priors add to its likelihood."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels import arrow
from mesa_jax._kernels.lanes import identity, squared_norm, total, whiten
from mesa_jax._kernels.vectorised import flattened
from mesa_jax._pytree import pytree
from mesa_jax.arrays.directions import differences, tangents
from mesa_jax.arrays.manifold import LINE, Manifold, mask_bands, num_active_bands, units_of
from mesa_jax.model.estimate import IDEAL, Model
from mesa_jax.model.likelihood import noise_floor
from mesa_jax.model.misfit import Eigenbasis, eigenbasis
from mesa_jax.model.point import Point, deviations, for_each_sensor, laid_out
from mesa_jax.model.prior import Prior, log_power_precision, spread_penalty, spread_slopes

# The least separation is a spring that starts this share further out, and is so stiff that no pull of the data can
# compress it by as much.
_WALL_MARGIN = 1e-3
# A group that is held at zero is still given this prior width, at which the choice of model examines it.
_PROBING_WIDTH = 0.1
# Chance leaves a misfit within this many standard deviations of its mean.
_CHANCE_DEVIATIONS = 4
# Stands for the offset between two directions so far apart that their tangents no longer tell it.
_FAR = 1e3


class Prediction(NamedTuple):
    """Where a track expects the source in each slot: a Gaussian prior that lets go of a source far from it.

    Attributes:
        directions: `(K, components, 1)`.
        weights: `(angles, K, 1)`: `1 / (L variance)` along each of their tangents.
        relief: `(K, 1)`: how much less than a new source the expected one is charged, over L. It is added where the
            slot is empty or its source is elsewhere, so that no penalty is negative.
        powers: `(K, 1)`: for sources whose powers the data cannot tell apart, the proportions to keep; otherwise 0.
        tie: `(2, 1)`: the weight of a penalty on the spread of `ln p` about those proportions, and the value beyond
            which it grows only as a logarithm.
    """

    directions: Array
    weights: Array
    relief: Array
    powers: Array
    tie: Array


@pytree("directions_known")
@dataclass(frozen=True)
class Problem:
    """Normalised covariances, the array and the prior.

    Attributes:
        covariance: `(M, M, bands)`, each with a unit mean diagonal.
        num_snapshots: In each band, or None.
        least_value: The `nll` of unstructured covariances, which no model beats.
        wall, stiffness: The distance between unit vectors at which the least separation begins to push, and how hard.
        precision: The weight of the penalty on the spread of `ln p` in each band, or None.
        loudness: With bands, each one's share of the power, weighted by frequency squared against rumble; or None.
        directions_known: Whether the directions are held, as in calibration.
        prediction: In tracking, what the earlier frames say; or None.
        eigenbasis: The covariances', if the model allows unstructured errors; or None.
    """

    manifold: Manifold
    covariance: Array
    num_snapshots: Array | None
    min_nll: Array
    separation: Array | None
    stiffness: Array | None
    power_precision: Array | None
    loudness: Array | None = None
    directions_known: bool = False
    prediction: Prediction | None = None
    eigenbasis: Eigenbasis | None = None

    @property
    def bands(self) -> int:
        """How many bands there is room for."""
        return self.covariance.shape[2]


def pose(
    covariance: Array,
    manifold: Manifold,
    prior: Prior,
    num_snapshots: Any,
    scale: Array | None = None,
    model: Model = IDEAL,
) -> Problem:
    """Gather one trial's data in the precision of its `(M, M, bands)` covariances, which `scale` had divided."""
    real, fixed = covariance.real.dtype, lax.stop_gradient(covariance)
    root, log_det = whiten(fixed + noise_floor(real) * identity(fixed), noise_floor(real))
    wall = stiffness = precision = None
    if prior.min_separation_deg is not None:
        angle = jnp.deg2rad(lax.stop_gradient(jnp.asarray(prior.min_separation_deg, real))) * (1 + _WALL_MARGIN)
        wall = 2 * jnp.sin(jnp.minimum(angle, math.pi) / 2)
        # The likelihood's curvature in an angle is at most about the SNR times the squared aperture.
        curvature = jnp.minimum(squared_norm(root), 1e6).mean() * (math.pi / manifold.beamwidth[0]) ** 2
        stiffness = curvature / _WALL_MARGIN
    if prior.power_spread_db is not None:
        precision = jnp.asarray(log_power_precision(prior, num_snapshots), real)
    snapshots = None if num_snapshots is None else jnp.asarray(num_snapshots, real)
    least_value = jnp.sum(mask_bands(manifold, log_det + len(fixed)))
    loudness = None if scale is None or len(scale) == 1 else scale * manifold.rates**2
    loudness = None if loudness is None else loudness / loudness.sum()
    basis = eigenbasis(fixed) if model.unstructured else None
    return Problem(manifold, covariance, snapshots, least_value, wall, stiffness, precision, loudness, eigenbasis=basis)


def is_beyond_chance(problem: Problem, value: Array) -> Array:
    """Whether an objective is higher than sampling could leave it; never with no snapshot count."""
    if problem.num_snapshots is None:
        return jnp.zeros_like(value, bool)
    freedom = num_active_bands(problem.manifold) * len(problem.covariance) ** 2
    return problem.num_snapshots * (value - problem.min_nll) > (freedom + _CHANCE_DEVIATIONS * (2 * freedom) ** 0.5) / 2


def prior_weights(problem: Problem, widths: Array) -> Array:
    """`1 / (L width^2)`: a Gaussian prior's curvature beside `nll`."""
    assert problem.num_snapshots is not None
    return 1 / (problem.num_snapshots[None, None] * jnp.where(widths > 0, widths, _PROBING_WIDTH) ** 2)


def penalty(problem: Problem, point: Point) -> Array:
    """What the priors add to each band's `nll`. Terms that the bands share are split evenly among them."""
    value = jnp.zeros_like(point.noise)
    if point.widths is not None:
        weights = for_each_sensor(point, prior_weights(problem, point.widths))
        value += total(weights * deviations(point) ** 2) / (2 * problem.bands)
    if problem.power_precision is not None:
        value += mask_bands(problem.manifold, spread_penalty(problem.power_precision[None], point.powers, point.used))
    if problem.stiffness is not None:
        value += problem.stiffness[None] * jnp.sum(jnp.maximum(overlaps(problem, point)[0], 0) ** 2, axis=(0, 1)) / 4
    if problem.prediction is not None:
        value += total(problem.prediction.relief - prediction_bonus(problem, point)) / problem.bands
        value += _tied(problem, point)[0]
    return value


def with_penalty(problem: Problem, point: Point, gradient: Array, blocks: arrow.Blocks) -> tuple[Array, arrow.Blocks]:
    """The likelihood's gradient and curvature, with the gradient of `penalty` and its Gauss-Newton curvature."""
    slopes = {}
    if point.widths is not None:
        weights = for_each_sensor(point, prior_weights(problem, point.widths)) / problem.bands
        slopes["sensors"] = weights * deviations(point)
        blocks = arrow.loaded(blocks, laid_out(point, 0, sensors=weights))
    if problem.power_precision is not None:
        weight = mask_bands(problem.manifold, jnp.broadcast_to(problem.power_precision[None], point.noise.shape))
        slopes["powers"], bend = spread_slopes(weight, point.powers, point.used)
        blocks = blocks._replace(own=_in_corner(blocks.own, bend))
    if problem.stiffness is not None:
        depth, opening = overlaps(problem, point)
        pushing = jnp.where((depth > 0)[None], opening, 0)
        slopes["angles"] = -problem.stiffness[None, None] * flattened(jnp.sum(pushing * depth[None], axis=2))
        own = jnp.sum(pushing[:, None] * pushing[None], axis=3, keepdims=True) * identity(depth)[None, None]
        springs = (own + pushing[:, None] * pushing.swapaxes(1, 2)[None]).swapaxes(1, 2)
        springs = springs.reshape(*[len(slopes["angles"])] * 2, *depth.shape[2:])
        bend = problem.bands * problem.stiffness[None, None, None] * springs
        blocks = blocks._replace(shared=_in_corner(blocks.shared, bend))
    if problem.prediction is not None:
        weights = jnp.where(prediction_bonus(problem, point)[None] > 0, problem.prediction.weights, 0) / problem.bands
        turns, pulls = turning(point.directions, problem.prediction.directions), weights * _strayed(problem, point)
        slopes["angles"] = slopes.get("angles", 0) + flattened(total(turns * pulls[None], axis=1))
        blocks = arrow.loaded(blocks, laid_out(point, 0, angles=flattened(total(turns**2 * weights[None], axis=1))))
        _, weight, ratios, tied = _tied(problem, point)
        (slope, bend), rates = spread_slopes(weight, ratios, tied), ratios / point.powers
        slopes["powers"] = slopes.get("powers", 0) + slope * rates
        blocks = blocks._replace(own=_in_corner(blocks.own, bend * rates[:, None] * rates[None]))
    return (gradient + laid_out(point, 0, **slopes) if slopes else gradient), blocks


def prediction_bonus(problem: Problem, point: Point) -> Array:
    """`(K, 1)`: what each source takes off the penalty by being near its prediction. Zero for one that is not."""
    assert problem.prediction is not None
    cost = total(problem.prediction.weights * _strayed(problem, point) ** 2) / 2
    return jnp.where(point.used, jnp.maximum(problem.prediction.relief - cost, 0), 0)


def offsets(manifold: Manifold, directions: Array, centres: Array) -> Array:
    """`(angles, directions, centres)`: where each direction is along the tangents of each centre."""
    gaps = differences(manifold, directions, centres)
    along = jnp.stack([total(gaps * way[None], axis=2) for way in tangents(centres)])
    return jnp.where((total(gaps**2, axis=2) < 1)[None], along, _FAR)


def turning(directions: Array, former: Array) -> Array:
    """`(angles, angles, K)`: each tangent of these directions along each tangent of the former ones."""
    return total(jnp.stack(tangents(directions))[:, None] * jnp.stack(tangents(former))[None], axis=3)


def _strayed(problem: Problem, point: Point) -> Array:
    assert problem.prediction is not None
    every = offsets(problem.manifold, point.directions, problem.prediction.directions)
    return total(every * identity(every[0])[None], axis=2)


def _tied(problem: Problem, point: Point) -> tuple[Array, Array, Array, Array]:
    """The penalty on a prediction's powers, and the arguments of `spread_slopes`."""
    assert problem.prediction is not None
    tied, (weight, knee) = point.used & (problem.prediction.powers > 0), problem.prediction.tie
    weight = mask_bands(problem.manifold, jnp.broadcast_to(weight, point.noise.shape))
    ratios = point.powers / jnp.where(tied, problem.prediction.powers, 1)
    cost = spread_penalty(weight, ratios, tied).sum(0, keepdims=True)
    return knee * jnp.log1p(cost / knee) / problem.bands, weight / (1 + cost / knee), ratios, tied


def _in_corner(matrix: Array, block: Array) -> Array:
    """The matrix with a smaller one added to its first rows and columns."""
    return matrix + jnp.pad(block, [(0, len(matrix) - len(block))] * 2 + [(0, 0)] * (block.ndim - 2))


def as_unit_vectors(directions: Array) -> tuple[Array, list[Array]]:
    """Directions as unit vectors, those of a line included, and how each angle moves them."""
    if directions.shape[1] != LINE:
        return units_of(directions), [units_of(way) for way in tangents(directions)]
    cosines = jnp.sqrt(jnp.maximum(1 - directions**2, jnp.finfo(directions.dtype).eps))
    rates = jnp.concatenate([-directions / cosines, jnp.ones_like(cosines)], axis=1)
    return jnp.concatenate([cosines, directions], axis=1), [rates]


def overlaps(problem: Problem, point: Point) -> tuple[Array, Array]:
    """`(K, K)`: how far each two sources are inside the wall; `(angles, K, K)`: how the first's angles part them."""
    assert problem.separation is not None
    units, rates = as_unit_vectors(point.directions)
    gaps = units[:, None] - units[None]
    lengths = jnp.sqrt(jnp.maximum(total(gaps**2, axis=2), jnp.finfo(gaps.dtype).eps ** 2))
    apart = point.used[:, None] & point.used[None] & (identity(lengths) == 0)
    opening = jnp.stack([total(gaps * rate[:, None], axis=2) / lengths for rate in rates])
    return jnp.where(apart, problem.separation[None, None, None] - lengths, -2), opening
