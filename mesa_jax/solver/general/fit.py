"""The general engine from one trial's covariances to its `Estimate`: the start, the search and the derivative."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax.linalg.sharding import varying_with
from mesa_jax.model.array import LinearArray, quiet_array
from mesa_jax.model.derivatives import whiten_model
from mesa_jax.model.estimate import Estimate, Info, Status
from mesa_jax.model.fields import (
    Bands,
    ascending,
    from_estimate,
    manifold_for,
    merged_sources,
    screen_bands,
    to_estimate,
    vanished_sources,
)
from mesa_jax.model.imperfections import IDEAL, Model, plain
from mesa_jax.model.lines import ON_GRID
from mesa_jax.model.manifold import allowed, tangents
from mesa_jax.model.point import Point, allowing
from mesa_jax.model.prior import Prior
from mesa_jax.model.sensors import AnyArray
from mesa_jax.solver import problem as tuned
from mesa_jax.solver.general.attempts import Found, fit_general
from mesa_jax.solver.general.count import count_score, source_charge
from mesa_jax.solver.general.descent import tolerance
from mesa_jax.solver.general.implicit import as_optimum
from mesa_jax.solver.general.problem import Problem, pose
from mesa_jax.solver.general.search import Plan
from mesa_jax.solver.options import MesaOptions
from mesa_jax.solver.tuned import fit_tuned

# A start's powers are raised to this share of the mean sensor power, from which scoring can move them either way.
LEAST_START = 1e-4
# Counts up to this many beyond the best so far are searched; larger ones are only descended.
_SEARCHED_BEYOND = 2
# Bands leave few false optima, but a room always shows a need for the whole search, so their counts get this effort.
_EFFORT_WITH_BANDS = 0.3


def is_tuned(array: AnyArray, model: Model) -> bool:
    """Whether this is the paper's case, which has a solver of its own."""
    return isinstance(array, LinearArray) and model == IDEAL


def estimate_general(
    covariance: Array, array: AnyArray, count: int, options: MesaOptions, prior: Prior, model: Model, num_snapshots: Any
) -> Estimate:
    """Find `count` sources, with no starting guess."""
    bands = screen_bands(covariance)
    problem = pose(bands.covariance, manifold_for(array, model, bands.scale.dtype, prior), count, prior, num_snapshots)
    start, effort, info = _first_start(*lax.stop_gradient((problem, array)), count, options, prior, model)
    found = fit_general(
        problem, start, effort, Plan(exchange=count > 0, audit=model != IDEAL, schedule=options.schedule)
    )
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
        if _grid_of(array, Prior(), most) is not None:
            start = _first_start(posed, array, most, MesaOptions(), Prior(), model)[0]
        # A model with many sources too many always shows a need, and searching it would take most of the time.
        searched = count <= least(count, scores).argmin() + _SEARCHED_BEYOND
        effort = jnp.where(searched, 1.0 if problem.bands == 1 else _EFFORT_WITH_BANDS, 0)
        found = fit_general(posed, start, effort, Plan(finish=False))
        return count + 1, found.point, scores.at[count].set(count_score(problem, found.point, found.score))

    first = varying_with(bands.covariance, (jnp.int32(0), _no_sources(problem, most, model), bounds))
    count, _, scores = lax.while_loop(could_win, try_next, first)
    assert problem.num_snapshots is not None
    offset = problem.num_snapshots * (problem.least_value + array.num_sensors * jnp.log(bands.scale).sum())
    return least(count, scores).argmin().astype(jnp.int32), scores + offset


def _no_sources(problem: Problem, most: int, model: Model) -> Point:
    """Noise alone, with `most + 1` slots, since a move may add a source before it drops one."""
    manifold, ones = problem.manifold, jnp.ones(problem.bands, problem.least_value.dtype)
    ahead = jnp.zeros((most + 1, manifold.kind, 1), ones.dtype).at[:, 0].set(1)
    start = allowing(
        Point(ahead, jnp.zeros((most + 1, 1), bool), jnp.stack([ones] * (most + 1)), ones), model, manifold, most
    )
    if start.diffuse is None or problem.bands == 1:
        return start
    # Otherwise the first sources would be spent on a room's noise.
    return start._replace(diffuse=ones / 2, diffuse_on=jnp.ones(1, bool), noise=ones / 2)


def _first_start(
    problem: Problem, array: AnyArray, most: int, options: MesaOptions, prior: Prior, model: Model
) -> tuple[Point, Array, Info]:
    """The tuned solver's answer on a line's grid, and no sources elsewhere; the effort still due; and ADMM's counts."""
    manifold, effort = problem.manifold, jnp.asarray(options.effort)
    start, info = _no_sources(problem, most, model), Info()
    ones = start.noise
    grid = _grid_of(array, prior, most)
    if grid is not None:
        line, channels = grid
        covariance = problem.covariance[np.ix_(channels, channels)][..., 0]
        count = jnp.maximum(problem.num_sources, 1)
        fit = fit_tuned(tuned.pose(covariance, line, count, prior, problem.num_snapshots), options, most)
        frequencies, powers, noise = fit.parameters
        directions = jnp.pad(frequencies / line.spacing, (0, 1))[:, None, None]
        if manifold.normal is not None:
            across, along = manifold.normal[None], tangents(manifold.normal[None])[0]
            sines = jnp.clip(directions, -1, 1)
            directions = allowed(manifold, sines * along + jnp.sqrt(1 - sines**2) * across)
            places = jnp.sum(manifold.cycles[channels] * along, axis=(1, 2)) - line.spacing * np.array(
                line.indices, ones.dtype
            )
            solved = (model == IDEAL and len(channels) == array.num_sensors) & (jnp.ptp(places) < 10 * ON_GRID)
            effort = jnp.where(solved, 0, effort)
        used = jnp.arange(most + 1)[:, None] < problem.num_sources
        powers = jnp.pad(jnp.maximum(powers, 0), (0, 1), constant_values=1)[:, None]
        start = start._replace(
            directions=directions, used=used, powers=powers, noise=jnp.where(used.any(), noise, ones)
        )
        info = Info(iterations=fit.info.iterations, mm_steps=fit.info.mm_steps, nll_history=fit.info.nll_history)
    return start, effort, info


def _grid_of(array: AnyArray, prior: Prior, count: int) -> tuple[LinearArray, np.ndarray] | None:
    """The `LinearArray` on which ADMM can supply a start, and its channels."""
    if count == 0:
        return None
    if isinstance(array, LinearArray):
        return array, np.arange(array.num_sensors)
    if (
        array.line is None or prior.sector_deg is not None
    ):  # a sector is in azimuths, which need not be the line's angles
        return None
    channels = np.array(array.line.channels)
    line = quiet_array(
        array.line.indices, array.line.spacing, None, None if array.gains is None else array.gains[channels]
    )
    return (line, channels) if count <= line.max_sources else None


def _finish(
    found: Found, problem: Problem, array: AnyArray, model: Model, bands: Bands, count: int, info: Info
) -> Estimate:
    manifold = problem.manifold
    point, order = ascending(found.point, array, lax.stop_gradient(manifold), count)
    idle = found.support[order] < 1e4 * tolerance(problem) ** 0.85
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
    return (
        estimate if model == IDEAL else dataclasses.replace(estimate, doubtful=found.doubtful[order, 0] & bands.valid)
    )
