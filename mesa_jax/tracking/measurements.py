"""One frame's search, begun from the tracks, and what its data alone say of each source."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mesa_jax._kernels import arrow
from mesa_jax._kernels.lanes import diagonal
from mesa_jax.arrays.directions import lift_off_mirror
from mesa_jax.arrays.manifold import power_scale
from mesa_jax.inference.emitters import labels_of
from mesa_jax.inference.errors import misfit_factor
from mesa_jax.inference.fit import Fitted, as_fitted
from mesa_jax.model.estimate import Model
from mesa_jax.model.normalisation import Bands
from mesa_jax.model.point import in_use, laid_out, layout_of
from mesa_jax.solver.general import MIN_START, no_sources, task_for
from mesa_jax.solver.model_order import leads
from mesa_jax.solver.problem import Problem, prediction_bonus
from mesa_jax.solver.scoring import expand, pinned
from mesa_jax.solver.search import search
from mesa_jax.solver.search_state import Plan

# The search starts with at least this share of the power as noise, which takes up the errors of the prediction.
_MIN_NOISE = 0.1
# In radians. In an array's mirror plane the Fisher matrix is singular, so a source is examined from this far beside it.
_CLEAR_OF_MIRROR = 0.1
# The data count for at least this share of what a prediction says, which bounds the step of taking the prediction out.
_MIN_NEWS = 1e-3
# Bands whose misfit widens the errors' variance by this factor are wholly a room's.
_ROOM = 10.0
# There a strong reflection is the loudest in up to the first share of the bands, and a talker often in the second.
_ECHO_LEAD, _TALKER_LEAD = 0.25, 0.45


class Sighting(NamedTuple):
    """The sources of one frame, in the search's slots.

    Attributes:
        directions: `(K, components, 1)`: the posterior mode.
        held: Whether the slot's prediction has pulled on its source.
        stretch: `(K, angles)`: the factor on its offset from the prediction that undoes that pull.
        variances: `(K, angles)`: of the direction without that pull, widened by any misfit.
        powers: Summed over the bands, in the input's units.
        gains: What each source adds to the log likelihood.
        labels: As in `emitters`.
        trust: How far the frame speaks for a new track: 1, but down to -1/2 for what may be a room's reflection.
    """

    directions: Array
    used: Array
    held: Array
    stretch: Array
    variances: Array
    powers: Array
    gains: Array
    labels: Array
    trust: Array


def sight(problem: Problem, bands: Bands, model: Model, powers: Array, most: Array) -> Sighting:
    """Count and fit up to `most` sources, from those of the problem's prediction at these powers."""
    prediction, snapshots = problem.prediction, problem.num_snapshots
    assert prediction is not None and snapshots is not None
    scale = power_scale(problem.manifold, bands.scale)
    empty, expected = no_sources(problem, len(powers) - 1, model), (prediction.relief > 0) & bands.valid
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
    found = search(Plan(select_model=True, polish=False), task_for(problem, 0, most, None), start)
    point, fitted = found.point, as_fitted(problem, found.point, bands)
    held = prediction_bonus(problem, point) > 0
    prior = jnp.where(held, snapshots * prediction.weights[..., 0].T, 0)
    news = jnp.maximum(1 / _variances(problem, fitted) - prior, _MIN_NEWS * prior)
    widening = misfit_factor(fitted)
    roominess = (problem.bands > 1) * jnp.minimum(jnp.log(widening) / math.log(_ROOM), 1)
    standing = jnp.clip((leads(problem, point) - _ECHO_LEAD) / (_TALKER_LEAD - _ECHO_LEAD), -0.5, 1)
    return Sighting(
        directions=point.directions,
        used=point.used[:, 0] & bands.valid,
        held=held[:, 0],
        stretch=1 + prior / news,
        variances=widening / news,
        powers=jnp.sum(point.powers * scale[None], axis=1),
        gains=snapshots * found.likelihood_ratios[:, 0],
        labels=labels_of(fitted),
        trust=1 + roominess * (standing - 1),
    )


def _variances(problem: Problem, fitted: Fitted) -> Array:
    """`(K, angles)`: the posterior's. None is above a square radian."""
    point, manifold, at, snapshots = fitted.point, problem.manifold, layout_of(fitted.point), fitted.num_snapshots
    prediction = problem.prediction
    assert prediction is not None
    if manifold.normal is not None:
        lift = lift_off_mirror(manifold, point.directions, _CLEAR_OF_MIRROR)
        point = point._replace(directions=point.directions + lift)
        prediction = prediction._replace(directions=prediction.directions + lift)
    local = expand(dataclasses.replace(fitted.problem, prediction=prediction), point)
    curvature = pinned(point, local.curvature)
    loading = laid_out(point, 0, angles=1 / (snapshots * problem.bands))
    loading += 100 * jnp.finfo(loading.dtype).eps * arrow.diagonal_of(curvature)
    free = in_use(point, manifold.band_mask) & fitted.present.at[: at.shared].set(True)
    system = arrow.factor(arrow.holding(arrow.loaded(curvature, loading), free))
    variances = diagonal(system.shared_inverse)[at.angles].reshape(manifold.angles, -1).T / snapshots
    return jnp.where(variances > 0, variances, 1)
