"""The general engine from one trial's covariances to its `Estimate`: the start, the search and the derivative."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax.arrays.linear import LinearArray
from mesa_jax.arrays.sensors import AnyArray
from mesa_jax.estimates.estimate import Estimate, Info, Status
from mesa_jax.estimates.fields import (
    Bands,
    ascending,
    from_estimate,
    manifold_for,
    merged_sources,
    screen_bands,
    to_estimate,
    vanished_sources,
)
from mesa_jax.estimates.model import IDEAL, Model, allowing, plain
from mesa_jax.likelihood.derivatives import whiten_model
from mesa_jax.likelihood.point import Point
from mesa_jax.likelihood.prior import Prior
from mesa_jax.linalg.sharding import varying_with
from mesa_jax.solver.general.attempts import Found, fit_general
from mesa_jax.solver.general.count import count_score, source_charge
from mesa_jax.solver.general.descent import negligible
from mesa_jax.solver.general.implicit import as_optimum
from mesa_jax.solver.general.problem import Problem, pose
from mesa_jax.solver.general.search import Plan
from mesa_jax.solver.general.start import first_start, grid_for, no_sources
from mesa_jax.solver.options import MesaOptions
from mesa_jax.solver.search.rules import SEARCHED_BEYOND

# A start's powers are raised to this share of the mean sensor power, from which scoring can move them either way.
LEAST_START = 1e-4
# Bands leave few false optima, but a room always shows a need for the whole search, so their counts get this effort.
_EFFORT_WITH_BANDS = 0.3
# From this many sensors, and so many for each source, the first optimum is the best but for sources near the noise. A
# search would take minutes, so a count makes none.
_MANY_SENSORS, _SENSORS_A_SOURCE = 32, 4


def is_tuned(array: AnyArray, model: Model) -> bool:
    """Whether this is the paper's case, which has a solver of its own."""
    return isinstance(array, LinearArray) and model == IDEAL


def estimate_general(
    covariance: Array, array: AnyArray, count: int, options: MesaOptions, prior: Prior, model: Model, num_snapshots: Any
) -> Estimate:
    """Find `count` sources, with no starting guess."""
    bands = screen_bands(covariance)
    problem = pose(bands.covariance, manifold_for(array, model, bands.scale.dtype, prior), count, prior, num_snapshots)
    start, effort, info = first_start(*lax.stop_gradient((problem, array)), count, options, prior, model)
    plan = Plan(exchange=count > 0, audit=model != IDEAL, schedule=options.schedule)
    found = fit_general(problem, start, effort, plan)
    return _finish(found, problem, array, model, bands, count, info)


def refine_general(
    estimate: Estimate, covariance: Array, array: AnyArray, prior: Prior, model: Model, num_snapshots: Any
) -> Estimate:
    """Descend from an estimate, and choose its imperfections again."""
    bands = screen_bands(covariance)
    manifold = manifold_for(array, model, bands.scale.dtype, prior)
    given = estimate if plain(estimate.model) == model else dataclasses.replace(estimate, model=None)
    start, finite = from_estimate(lax.stop_gradient(given), array, manifold, bands.scale)
    count = len(start.used)
    start = start if given is estimate else allowing(start, model, manifold, count)
    # Correlations that suited other data may leave R indefinite, and are soon fitted again.
    start = start._replace(
        powers=jnp.maximum(start.powers, LEAST_START),
        noise=jnp.maximum(start.noise, LEAST_START),
        cross=None if start.cross is None else jnp.zeros_like(start.cross),
    )
    problem = pose(bands.covariance, manifold, count, prior, num_snapshots)
    found = fit_general(problem, start, jnp.zeros(()), Plan(exchange=False, audit=model != IDEAL))
    return _finish(found, problem, array, model, bands._replace(valid=bands.valid & finite), count, Info())


def score_counts(bands: Bands, array: AnyArray, most: int, model: Model, num_snapshots: Any) -> tuple[Array, Array]:
    """The best count from 0 to `most`, and each one's score. Off a grid, each count starts from the one before."""
    problem = pose(bands.covariance, manifold_for(array, model, bands.scale.dtype), 0, Prior(), num_snapshots)
    bounds = jnp.arange(most + 1, dtype=bands.scale.dtype) * source_charge(problem)

    def least(count: Array, scores: Array) -> Array:
        return jnp.where(jnp.arange(most + 1) < count, scores, jnp.inf)

    def could_win(carry: tuple[Array, Point, Array]) -> Array:
        count, _, scores = carry
        return (count <= most) & (bounds[jnp.minimum(count, most)] < least(count, scores).min())

    def try_next(carry: tuple[Array, Point, Array]) -> tuple[Array, Point, Array]:
        count, start, scores = carry
        # Under vmap this also runs for the trials that have ended.
        posed = dataclasses.replace(problem, num_sources=jnp.where(could_win(carry), count, -1))
        if grid_for(array, Prior(), most) is not None:
            start = first_start(posed, array, most, MesaOptions(), Prior(), model).point
        searched = count <= least(count, scores).argmin() + SEARCHED_BEYOND
        searched &= array.num_sensors < jnp.maximum(_MANY_SENSORS, _SENSORS_A_SOURCE * count)
        effort = jnp.where(searched, 1.0 if problem.bands == 1 else _EFFORT_WITH_BANDS, 0)
        found = fit_general(posed, start, effort, Plan(finish=False))
        return count + 1, found.point, scores.at[count].set(count_score(problem, found.point, found.score))

    first = varying_with(bands.covariance, (jnp.int32(0), no_sources(problem, most, model), bounds))
    count, _, scores = lax.while_loop(could_win, try_next, first)
    assert problem.num_snapshots is not None
    offset = problem.num_snapshots * (problem.least_value + array.num_sensors * jnp.log(bands.scale).sum())
    return least(count, scores).argmin().astype(jnp.int32), scores + offset


def _finish(
    found: Found, problem: Problem, array: AnyArray, model: Model, bands: Bands, count: int, info: Info
) -> Estimate:
    manifold = problem.manifold
    point, order = ascending(found.point, array, lax.stop_gradient(manifold), count)
    idle = found.support[order] < negligible(problem)
    degenerate = (vanished_sources(point, manifold) | idle).any() | merged_sources(point, manifold).any()
    point = as_optimum(point, problem)
    nll = whiten_model(point, manifold, problem.covariance).nll
    status = jnp.where(found.converged, Status.CONVERGED, Status.MAX_ITERATIONS)
    status = jnp.where(degenerate | ~jnp.isfinite(nll).all(), Status.DEGENERATE, status)
    history = info.nll_history
    info = dataclasses.replace(
        info,
        refinement_steps=found.steps,
        exchanges=found.exchanges,
        newton_decrement=found.decrement,
        nll_history=None if history is None else history + array.num_sensors * jnp.log(bands.scale[0]),
    )
    estimate = to_estimate(point, array, manifold, model, bands, nll, status, info)
    doubtful = None if model == IDEAL else found.doubtful[order, 0] & bands.valid
    return dataclasses.replace(estimate, doubtful=doubtful)
