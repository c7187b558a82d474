"""The general engine from one trial's covariances to its `Estimate`: the start, the search and the derivative."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax.arrays.linear import LinearArray
from mesa_jax.arrays.sensors import AnyArray
from mesa_jax.model.estimate import IDEAL, Estimate, Info, Model, Status, allowing, plain
from mesa_jax.model.likelihood import whiten_model
from mesa_jax.model.normalisation import (
    Bands,
    ascending,
    from_estimate,
    manifold_for,
    merged_sources,
    screen_bands,
    to_estimate,
    vanished_sources,
)
from mesa_jax.model.point import Point
from mesa_jax.model.prior import Prior
from mesa_jax.solver.general.descent import negligible
from mesa_jax.solver.general.implicit import as_optimum
from mesa_jax.solver.general.need import has_aliases
from mesa_jax.solver.general.problem import Problem, pose
from mesa_jax.solver.general.search import search
from mesa_jax.solver.general.start import first_start
from mesa_jax.solver.general.state import Found, Plan, Task
from mesa_jax.solver.options import MesaOptions

# A start's powers are raised to this share of the mean sensor power, from which scoring can move them either way.
MIN_START = 1e-4


def is_tuned(array: AnyArray, model: Model) -> bool:
    """Whether this is the paper's case, which has a solver of its own."""
    return isinstance(array, LinearArray) and array.coupling is None and model == IDEAL


def task_for(problem: Problem, fewest: Any, most: Any, effort: Any) -> Task:
    """One trial's task. An effort of None rules out exchanges, whatever the array."""
    aliased = jnp.zeros((), bool) if effort is None else has_aliases(problem.manifold)
    counts = (jnp.asarray(count, jnp.int32) for count in (fewest, most))
    effort = jnp.asarray(0 if effort is None else effort, problem.least_value.dtype)
    is_plain = jnp.zeros((), bool)
    if problem.eigenbasis is not None:  # a singular covariance cannot show that a term beats unstructured errors
        is_plain = jnp.asarray(problem.num_snapshots) < len(problem.covariance)
    return Task(problem, *counts, effort, aliased, is_plain)  # type: ignore[call-arg]


def estimate_general(
    covariance: Array, array: AnyArray, count: int, options: MesaOptions, prior: Prior, model: Model, num_snapshots: Any
) -> Estimate:
    """Find `count` sources, with no starting guess."""
    bands = screen_bands(covariance)
    manifold = manifold_for(array, model, bands.scale.dtype, prior)
    problem = pose(bands.covariance, manifold, prior, num_snapshots, bands.scale, model)
    start = first_start(*lax.stop_gradient((problem, array)), count, options, prior, model)
    plan = Plan(weigh=model != IDEAL, schedule=options.schedule)
    found = search(plan, task_for(problem, count, count, start.effort), start.point)
    return finish(found, problem, model, bands, count, start.info)[0]


def refine_general(
    estimate: Estimate, covariance: Array, array: AnyArray, prior: Prior, model: Model, num_snapshots: Any
) -> Estimate:
    """Descend from an estimate, and choose its imperfections again."""
    bands = screen_bands(covariance)
    manifold = manifold_for(array, model, bands.scale.dtype, prior)
    given = estimate if plain(estimate.model) == model else dataclasses.replace(estimate, model=None)
    start, finite = from_estimate(lax.stop_gradient(given), manifold, bands.scale)
    count = len(start.used)
    start = start if given is estimate else allowing(start, model, manifold, count)
    # Correlations that suited other data may leave R indefinite, and are soon fitted again.
    start = start._replace(
        powers=jnp.maximum(start.powers, MIN_START),
        noise=jnp.maximum(start.noise, MIN_START),
        cross=None if start.cross is None else jnp.zeros_like(start.cross),
    )
    problem = pose(bands.covariance, manifold, prior, num_snapshots, bands.scale, model)
    found = search(Plan(exchange=False, weigh=model != IDEAL), task_for(problem, count, count, None), start)
    return finish(found, problem, model, bands._replace(valid=bands.valid & finite), count, Info())[0]


def finish(
    found: Found, problem: Problem, model: Model, bands: Bands, count: int, info: Info
) -> tuple[Estimate, Point]:
    """The estimate of the first `count` slots, with the sources in use first; and the point in that order."""
    manifold = problem.manifold
    point, order = ascending(found.point, lax.stop_gradient(manifold), count)
    idle = found.support[order] < negligible(problem)
    degenerate = (point.used & (vanished_sources(point, manifold) | idle)).any() | merged_sources(point, manifold).any()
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
        nll_history=None if history is None else history + bands.log_det,
    )
    estimate = to_estimate(point, manifold, model, bands, nll, status, info)
    doubtful = None if model == IDEAL else found.doubtful[order, 0] & bands.valid
    return dataclasses.replace(estimate, doubtful=doubtful), point
