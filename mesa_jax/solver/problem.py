"""One trial's problem as the general engine sees it, and the penalties that priors add to its likelihood.

The priors are on the sensors' errors, the spread of the powers, the separation, and a tracker's prediction. `pose` is
for one trial. The rest is lane code, with a band axis before the lanes.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels import arrow
from mesa_jax._kernels.lanes import identity, squared_norm, total
from mesa_jax._kernels.vectorised import flattened
from mesa_jax._pytree import pytree
from mesa_jax.arrays.directions import as_unit_vectors, tangent_offsets, tangent_rotations
from mesa_jax.arrays.manifold import Manifold, mask_bands, num_active_bands
from mesa_jax.model.estimate import IDEAL, Model
from mesa_jax.model.likelihood import noise_floor
from mesa_jax.model.misfit import Eigenbasis, eigenbasis, misfit_deviations, saturated_fit
from mesa_jax.model.point import Point, deviations, for_each_sensor, per_unknown
from mesa_jax.model.prior import Prior, power_precision, spread_penalty, spread_slopes

# The least separation is a spring that starts this share further out, and is so stiff that no pull of the data can
# compress it by as much.
_SEPARATION_MARGIN = 1e-3
# A group that is held at zero is still given this prior width, at which model selection examines it.
_PROBING_WIDTH = 0.1
# Chance leaves a misfit within this many standard deviations of its mean.
_CHANCE_DEVIATIONS = 4


class Prediction(NamedTuple):
    """Where a track expects the source in each slot: a Gaussian prior that lets go of a source far from it.

    Attributes:
        directions: `(K, components, 1)`.
        weights: `(angles, K, 1)`: `1 / (L variance)` along each of their tangents.
        bonus: `(K, 1)`: how much lower the expected source's penalty is than a new one's, over L. It is added where
            the slot is empty or its source is elsewhere, so that no penalty is negative.
        powers: `(K, 1)`: for sources whose powers the data cannot tell apart, the proportions to keep; otherwise 0.
        ratio_prior: `(2, 1)`: the weight of a penalty on the spread of `ln p` about those proportions, and the value
            beyond which it grows only as a logarithm.
    """

    directions: Array
    weights: Array
    bonus: Array
    powers: Array
    ratio_prior: Array


@pytree("directions_known")
@dataclass(frozen=True)
class Problem:
    """Normalised covariances, the array and the prior.

    Attributes:
        covariance: `(M, M, bands)`, each with a unit mean diagonal.
        num_snapshots: In each band, or None.
        min_nll: The `nll` of `saturated_fit`, which no model beats.
        separation, stiffness: The distance between unit vectors within which a spring parts two sources, and how hard.
        power_precision: The weight of the penalty on the spread of `ln p` in each band, or None.
        band_weights: With bands, each one's share of the power, weighted by frequency squared against rumble; or None.
        directions_known: Whether the directions are held, as in calibration.
        prediction: In tracking, the prior from earlier frames; or None.
        eigenbasis: The covariances', if the model allows unstructured errors; or None.
    """

    manifold: Manifold
    covariance: Array
    num_snapshots: Array | None
    min_nll: Array
    separation: Array | None
    stiffness: Array | None
    power_precision: Array | None
    band_weights: Array | None = None
    directions_known: bool = False
    prediction: Prediction | None = None
    eigenbasis: Eigenbasis | None = None

    @property
    def bands(self) -> int:
        """Return the number of bands, masked ones included."""
        return self.covariance.shape[2]

    @property
    def ties_sources(self) -> bool:
        """Return whether the prior makes one source's power or place depend on the others'."""
        return self.power_precision is not None or self.separation is not None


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
    root, band_nll = saturated_fit(fixed, noise_floor(real))
    separation = stiffness = None
    if prior.min_separation_deg is not None:
        angle = jnp.deg2rad(lax.stop_gradient(jnp.asarray(prior.min_separation_deg, real))) * (1 + _SEPARATION_MARGIN)
        separation = 2 * jnp.sin(jnp.minimum(angle, math.pi) / 2)
        # The likelihood's curvature in an angle is at most about the SNR times the squared aperture.
        curvature = jnp.minimum(squared_norm(root), 1e6).mean() * (math.pi / manifold.beamwidth[0]) ** 2
        stiffness = curvature / _SEPARATION_MARGIN
    precision = power_precision(prior, num_snapshots, real)
    snapshots = None if num_snapshots is None else jnp.asarray(num_snapshots, real)
    min_nll = jnp.sum(mask_bands(manifold, band_nll))
    band_weights = None if scale is None or len(scale) == 1 else scale * manifold.rates**2
    band_weights = None if band_weights is None else band_weights / band_weights.sum()
    basis = eigenbasis(fixed) if model.unstructured else None
    return Problem(
        manifold, covariance, snapshots, min_nll, separation, stiffness, precision, band_weights, eigenbasis=basis
    )


def is_beyond_chance(problem: Problem, value: Array, unknowns: Any = 0, limit: float = _CHANCE_DEVIATIONS) -> Array:
    """Return whether an objective is over `limit` deviations above what sampling leaves; False if L is unknown."""
    if problem.num_snapshots is None:
        return jnp.zeros_like(value, bool)
    freedom = num_active_bands(problem.manifold) * len(problem.covariance) ** 2 - unknowns
    return misfit_deviations(problem.num_snapshots * (value - problem.min_nll), freedom) > limit


def penalty(problem: Problem, point: Point) -> Array:
    """Return what the priors add to each band's `nll`. Terms that the bands share are split evenly among them."""
    value = jnp.zeros_like(point.noise)
    if point.widths is not None:
        weights = for_each_sensor(point, prior_weights(problem, point.widths))
        value += total(weights * deviations(point) ** 2) / (2 * problem.bands)
    if problem.power_precision is not None:
        value += mask_bands(problem.manifold, spread_penalty(problem.power_precision[None], point.powers, point.used))
    if problem.stiffness is not None:
        depth = jnp.maximum(separation_depths(problem, point)[0], 0)
        value += problem.stiffness[None] * jnp.sum(depth**2, axis=(0, 1)) / 4
    if problem.prediction is not None:
        value += total(problem.prediction.bonus - prediction_bonus(problem, point)) / problem.bands
        value += _power_ratio_penalty(problem, point)[0]
    return value


def with_penalty(problem: Problem, point: Point, gradient: Array, blocks: arrow.Blocks) -> tuple[Array, arrow.Blocks]:
    """Add the gradient of `penalty` and its Gauss-Newton curvature to the likelihood's."""
    slopes = {}
    if point.widths is not None:
        weights = for_each_sensor(point, prior_weights(problem, point.widths)) / problem.bands
        slopes["sensors"] = weights * deviations(point)
        blocks = arrow.add_to_diagonal(blocks, per_unknown(point, 0, sensors=weights))
    if problem.power_precision is not None:
        weight = mask_bands(problem.manifold, jnp.broadcast_to(problem.power_precision[None], point.noise.shape))
        slopes["powers"], bend = spread_slopes(weight, point.powers, point.used)
        blocks = blocks._replace(own=_in_corner(blocks.own, bend))
    if problem.stiffness is not None:
        depth, opening = separation_depths(problem, point)
        pushing = jnp.where((depth > 0)[None], opening, 0)
        slopes["angles"] = -problem.stiffness[None, None] * flattened(jnp.sum(pushing * depth[None], axis=2))
        own = jnp.sum(pushing[:, None] * pushing[None], axis=3, keepdims=True) * identity(depth)[None, None]
        springs = (own + pushing[:, None] * pushing.swapaxes(1, 2)[None]).swapaxes(1, 2)
        springs = springs.reshape(*[len(slopes["angles"])] * 2, *depth.shape[2:])
        bend = problem.bands * problem.stiffness[None, None, None] * springs
        blocks = blocks._replace(shared=_in_corner(blocks.shared, bend))
    if problem.prediction is not None:
        weights = jnp.where(prediction_bonus(problem, point)[None] > 0, problem.prediction.weights, 0) / problem.bands
        turns = tangent_rotations(point.directions, problem.prediction.directions)
        pulls = weights * _prediction_errors(problem, point)
        slopes["angles"] = slopes.get("angles", 0) + flattened(total(turns * pulls[None], axis=1))
        blocks = arrow.add_to_diagonal(
            blocks, per_unknown(point, 0, angles=flattened(total(turns**2 * weights[None], axis=1)))
        )
        _, weight, ratios, tied = _power_ratio_penalty(problem, point)
        (slope, bend), rates = spread_slopes(weight, ratios, tied), ratios / point.powers
        slopes["powers"] = slopes.get("powers", 0) + slope * rates
        blocks = blocks._replace(own=_in_corner(blocks.own, bend * rates[:, None] * rates[None]))
    return (gradient + per_unknown(point, 0, **slopes) if slopes else gradient), blocks


def prior_weights(problem: Problem, widths: Array) -> Array:
    """Return `1 / (L width^2)`, the curvature of a Gaussian prior on the scale of `nll`."""
    assert problem.num_snapshots is not None
    return 1 / (problem.num_snapshots[None, None] * jnp.where(widths > 0, widths, _PROBING_WIDTH) ** 2)


def _in_corner(matrix: Array, block: Array) -> Array:
    """Add a smaller matrix to the first rows and columns of a larger."""
    return matrix + jnp.pad(block, [(0, len(matrix) - len(block))] * 2 + [(0, 0)] * (block.ndim - 2))


def separation_depths(problem: Problem, point: Point) -> tuple[Array, Array]:
    """Return how far each two sources are within the least separation, and how the first's angles part them.

    The shapes are `(K, K)` and `(angles, K, K)`.
    """
    assert problem.separation is not None
    units, rates = as_unit_vectors(point.directions)
    gaps = units[:, None] - units[None]
    lengths = jnp.sqrt(jnp.maximum(total(gaps**2, axis=2), jnp.finfo(gaps.dtype).eps ** 2))
    apart = point.used[:, None] & point.used[None] & (identity(lengths) == 0)
    opening = jnp.stack([total(gaps * rate[:, None], axis=2) / lengths for rate in rates])
    return jnp.where(apart, problem.separation[None, None, None] - lengths, -2), opening


def prediction_bonus(problem: Problem, point: Point) -> Array:
    """Return what each source takes off the penalty by being near its prediction, as `(K, 1)`; zero if it is far."""
    assert problem.prediction is not None
    cost = total(problem.prediction.weights * _prediction_errors(problem, point) ** 2) / 2
    return jnp.where(point.used, jnp.maximum(problem.prediction.bonus - cost, 0), 0)


def _prediction_errors(problem: Problem, point: Point) -> Array:
    """Return each source's offset from its own slot's prediction, as `(angles, K)`."""
    assert problem.prediction is not None
    every = tangent_offsets(problem.manifold, point.directions, problem.prediction.directions)
    return total(every * identity(every[0])[None], axis=2)


def _power_ratio_penalty(problem: Problem, point: Point) -> tuple[Array, Array, Array, Array]:
    """Return the penalty on departing from a prediction's powers, and the arguments of `spread_slopes`."""
    assert problem.prediction is not None
    tied, (weight, knee) = point.used & (problem.prediction.powers > 0), problem.prediction.ratio_prior
    weight = mask_bands(problem.manifold, jnp.broadcast_to(weight, point.noise.shape))
    ratios = point.powers / jnp.where(tied, problem.prediction.powers, 1)
    cost = spread_penalty(weight, ratios, tied).sum(0, keepdims=True)
    return knee * jnp.log1p(cost / knee) / problem.bands, weight / (1 + cost / knee), ratios, tied
