"""A frame's measurements: its search, begun from the tracks, and what its data alone show of each source."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mesa_jax._kernels import arrow
from mesa_jax._kernels.lanes import diagonal
from mesa_jax.arrays.directions import lift_off_mirror
from mesa_jax.arrays.manifold import power_scale
from mesa_jax.inference.emitters import emitter_labels
from mesa_jax.inference.errors import misfit_factor
from mesa_jax.inference.fit import Fitted, as_fitted
from mesa_jax.model.estimate import Model
from mesa_jax.model.normalisation import Bands
from mesa_jax.model.point import in_use, layout_of, per_unknown
from mesa_jax.solver.general import MIN_START, no_sources, task_for
from mesa_jax.solver.general_search import search
from mesa_jax.solver.general_state import Plan
from mesa_jax.solver.model_order import dominance
from mesa_jax.solver.problem import Problem, prediction_bonus
from mesa_jax.solver.scoring import expand, pinned

# The search starts with at least this share of the power as noise, which takes up the errors of the prediction.
_MIN_NOISE = 0.1
# In radians. In an array's mirror plane the Fisher matrix is singular, so a source is examined from this far beside it.
_MIRROR_CLEARANCE = 0.1
# The data's information counts as at least this share of the prediction's, which bounds `unshrinking`.
_MIN_INFORMATION = 1e-3
# Bands whose misfit widens the errors' variance by this factor are fully reverberant.
_REVERBERANT_MISFIT = 10.0
# There a strong reflection dominates up to the first share of the bands, and a talker often the second.
_REFLECTION_DOMINANCE, _TALKER_DOMINANCE = 0.25, 0.45


class Measurements(NamedTuple):
    """The sources of one frame, in the search's slots.

    Attributes:
        directions: `(K, components, 1)`: the posterior mode.
        is_associated: Whether the source stayed near its slot's prediction, which has then pulled on it.
        unshrinking: `(K, angles)`: the factor on its offset from the prediction that undoes that pull.
        variances: `(K, angles)`: of the direction without that pull, widened by any misfit.
        powers: Summed over the bands, in the input's units.
        likelihood_ratios: What each source adds to the log-likelihood.
        labels: As in `emitters`.
        birth_weight: The weight of the frame towards a new track: 1, but down to -1/2 for what may be a reflection.
    """

    directions: Array
    used: Array
    is_associated: Array
    unshrinking: Array
    variances: Array
    powers: Array
    likelihood_ratios: Array
    labels: Array
    birth_weight: Array


def measure(problem: Problem, bands: Bands, model: Model, powers: Array, max_sources: Array) -> Measurements:
    """Count and fit up to `max_sources` sources, starting from the problem's prediction at these powers."""
    prediction, snapshots = problem.prediction, problem.num_snapshots
    assert prediction is not None and snapshots is not None
    scale = power_scale(problem.manifold, bands.scale)
    empty, expected = no_sources(problem, len(powers) - 1, model), (prediction.bonus > 0) & bands.valid
    shares = jnp.where(expected, jnp.maximum(powers[:, None] / scale.sum(), MIN_START), 0)
    shares /= jnp.maximum(shares.sum(), 1)
    rest = jnp.maximum(1 - shares.sum(), _MIN_NOISE)
    start = empty._replace(
        directions=prediction.directions,
        used=expected,
        powers=empty.powers * jnp.where(expected, shares, 1),
        noise=empty.noise * rest,
        diffuse=None if empty.diffuse is None else empty.diffuse * rest,
    )
    found = search(Plan(select_model=True, polish=False), task_for(problem, 0, max_sources, None), start)
    point, fitted = found.point, as_fitted(problem, found.point, bands)
    is_associated = prediction_bonus(problem, point) > 0
    prior = jnp.where(is_associated, snapshots * prediction.weights[..., 0].T, 0)
    information = jnp.maximum(1 / _variances(problem, fitted) - prior, _MIN_INFORMATION * prior)
    widening = misfit_factor(fitted)
    reverberance = (problem.bands > 1) * jnp.minimum(jnp.log(widening) / math.log(_REVERBERANT_MISFIT), 1)
    directness = (dominance(problem, point) - _REFLECTION_DOMINANCE) / (_TALKER_DOMINANCE - _REFLECTION_DOMINANCE)
    return Measurements(
        directions=point.directions,
        used=point.used[:, 0] & bands.valid,
        is_associated=is_associated[:, 0],
        unshrinking=1 + prior / information,
        variances=widening / information,
        powers=jnp.sum(point.powers * scale[None], axis=1),
        likelihood_ratios=snapshots * found.likelihood_ratios[:, 0],
        labels=emitter_labels(fitted),
        birth_weight=1 + reverberance * (jnp.clip(directness, -0.5, 1) - 1),
    )


def _variances(problem: Problem, fitted: Fitted) -> Array:
    """Return the posterior variances of the directions, as `(K, angles)`. None is above a square radian."""
    point, manifold, at, snapshots = fitted.point, problem.manifold, layout_of(fitted.point), fitted.num_snapshots
    prediction = problem.prediction
    assert prediction is not None
    if manifold.normal is not None:
        lift = lift_off_mirror(manifold, point.directions, _MIRROR_CLEARANCE)
        point = point._replace(directions=point.directions + lift)
        prediction = prediction._replace(directions=prediction.directions + lift)
    local = expand(dataclasses.replace(fitted.problem, prediction=prediction), point)
    curvature = pinned(point, local.curvature)
    loading = per_unknown(point, 0, angles=1 / (snapshots * problem.bands))
    loading += 100 * jnp.finfo(loading.dtype).eps * arrow.diagonal_of(curvature)
    free = in_use(point, manifold.band_mask) & fitted.present.at[: at.shared].set(True)
    system = arrow.factor(arrow.mask_system(arrow.add_to_diagonal(curvature, loading), free))
    variances = diagonal(system.shared_inverse)[at.angles].reshape(manifold.angles, -1).T / snapshots
    return jnp.where(variances > 0, variances, 1)
