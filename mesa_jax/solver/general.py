"""The general engine, from one trial's covariances to its `Estimate`: the start, the search and the derivative.

It takes any geometry, bands and imperfections. `problem.py` poses the trial, `scoring.py` descends,
`general_search.py` searches, and `model_order.py` and `model_selection.py` choose the count and the imperfections.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax._kernels.lanes import abs2, adjoint, invert, matmul
from mesa_jax.arrays.ambiguities import ambiguity_unchecked
from mesa_jax.arrays.coordinates import ON_GRID
from mesa_jax.arrays.directions import RESOLVED, grid_chunk, nearest_allowed, observable_distances, tangents
from mesa_jax.arrays.kinds import AnyArray, has_grid, has_positions
from mesa_jax.arrays.linear import LinearArray
from mesa_jax.arrays.manifold import LINE, SPHERE, Manifold, steering
from mesa_jax.model.estimate import IDEAL, Estimate, Info, Model, Status, model_flags, with_model_slots
from mesa_jax.model.likelihood import noise_floor, whiten_model
from mesa_jax.model.misfit import saturated_fit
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
from mesa_jax.solver import tuned_problem
from mesa_jax.solver.general_search import search
from mesa_jax.solver.general_state import Plan, SearchResult, Task
from mesa_jax.solver.implicit import as_general_optimum
from mesa_jax.solver.options import MesaOptions
from mesa_jax.solver.problem import Problem, pose
from mesa_jax.solver.scoring import negligible
from mesa_jax.solver.tuned_search import fit_tuned

# A start's powers are raised to this share of the mean sensor power, from which scoring can move them either way.
MIN_START = 1e-4
# A channel is noisy where what the others cannot predict of it is this many times the median channel's.
_NOISY_RATIO = 4
# The prior width of the log noise ratios while a channel is noisy, until model selection has weighed them.
_NOISY_WIDTH = 0.64
# Steering vectors in different lobes are alike above this squared correlation. They are compared among so many chunks
# of directions, on a circle and on the sphere.
_ALIKE, _CHUNKS = 0.7, (2, 8)


def estimate_general(
    covariance: Array, array: AnyArray, count: int, options: MesaOptions, prior: Prior, model: Model, num_snapshots: Any
) -> Estimate:
    """Find `count` sources, with no starting guess."""
    bands = screen_bands(covariance)
    manifold = manifold_for(array, model, bands.scale.dtype, prior)
    problem = pose(bands.covariance, manifold, prior, num_snapshots, bands.scale, model)
    start = _first_start(*lax.stop_gradient((problem, array)), count, options, prior, model)
    plan = Plan(select_model=model != IDEAL, schedule=options.schedule)
    found = search(plan, task_for(problem, count, count, start.effort), start.point)
    return finish(found, problem, model, bands, count, start.info)[0]


def refine_general(
    estimate: Estimate, covariance: Array, array: AnyArray, prior: Prior, model: Model, num_snapshots: Any
) -> Estimate:
    """Descend from an estimate, and choose its imperfections again."""
    bands = screen_bands(covariance)
    manifold = manifold_for(array, model, bands.scale.dtype, prior)
    given = estimate if model_flags(estimate.model) == model else dataclasses.replace(estimate, model=None)
    start, finite = from_estimate(lax.stop_gradient(given), manifold, bands.scale)
    count = len(start.used)
    start = start if given is estimate else with_model_slots(start, model, manifold, count)
    # Correlations that suited other data may leave R indefinite, and are soon fitted again.
    start = start._replace(
        powers=jnp.maximum(start.powers, MIN_START),
        noise=jnp.maximum(start.noise, MIN_START),
        cross=None if start.cross is None else jnp.zeros_like(start.cross),
    )
    problem = pose(bands.covariance, manifold, prior, num_snapshots, bands.scale, model)
    found = search(Plan(exchange=False, select_model=model != IDEAL), task_for(problem, count, count, None), start)
    return finish(found, problem, model, bands._replace(valid=bands.valid & finite), count, Info())[0]


def task_for(problem: Problem, min_sources: Any, max_sources: Any, effort: Any) -> Task:
    """Return one trial's task. An effort of None rules out exchanges, whatever the array."""
    has_ambiguities = jnp.zeros((), bool) if effort is None else _has_ambiguous_lobes(problem.manifold)
    counts = (jnp.asarray(count, jnp.int32) for count in (min_sources, max_sources))
    effort = jnp.asarray(0 if effort is None else effort, problem.min_nll.dtype)
    keeps_ideal = jnp.zeros((), bool)
    if problem.eigenbasis is not None:  # a singular covariance cannot show that a term beats unstructured errors
        keeps_ideal = jnp.asarray(problem.num_snapshots) < len(problem.covariance)
    return Task(problem, *counts, effort, has_ambiguities, keeps_ideal)  # type: ignore[call-arg]


def _has_ambiguous_lobes(manifold: Manifold) -> Array:
    """Return, for one trial, whether two lobes look so alike that the wrong one leaves little misfit."""
    if manifold.kind == LINE or manifold.cycles.shape[2] > 1:  # a line has only its period; bands disagree on it
        return jnp.zeros((), bool)
    manifold, chunks = lax.stop_gradient(manifold), _CHUNKS[manifold.kind == SPHERE]
    places = [grid_chunk(manifold, jnp.int32(chunk), jnp.full(1, chunks, jnp.int32)) for chunk in range(chunks)]
    directions = nearest_allowed(manifold, jnp.concatenate(places))
    vectors = steering(manifold, directions)[..., 0]
    sizes = abs2(vectors).sum(0)
    alike = abs2(matmul(adjoint(vectors), vectors)) > _ALIKE * jnp.outer(sizes, sizes)
    return (alike & (observable_distances(manifold, directions)[..., 0] > RESOLVED)).any()


def finish(
    found: SearchResult, problem: Problem, model: Model, bands: Bands, count: int, info: Info
) -> tuple[Estimate, Point]:
    """Return the estimate of the first `count` slots, with the sources in use first, and the point in that order."""
    manifold = problem.manifold
    point, order = ascending(found.point, lax.stop_gradient(manifold), count)
    redundant = found.likelihood_ratios[order] < negligible(problem)
    degenerate = (point.used & (vanished_sources(point, manifold) | redundant)).any()
    degenerate |= merged_sources(point, manifold).any()
    point = as_general_optimum(point, problem)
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


# Where a search starts.


class _Start(NamedTuple):
    """The point, the effort of search that is still due, and the tuned solver's counts."""

    point: Point
    effort: Array
    info: Info


def no_sources(problem: Problem, max_sources: int, model: Model) -> Point:
    """Return a point of noise alone, with `max_sources + 1` slots, since a move may add before it drops."""
    manifold, ones = problem.manifold, jnp.ones(problem.bands, problem.min_nll.dtype)
    directions = jnp.zeros((max_sources + 1, manifold.components, 1), ones.dtype).at[:, 0].set(1)
    point = Point(directions, jnp.zeros((max_sources + 1, 1), bool), jnp.stack([ones] * (max_sources + 1)), ones)
    point = with_model_slots(point, model, manifold, max_sources)
    if _allows_for_noisy_channels(problem, model):
        assert point.sensors is not None and point.widths is not None
        excess, typical = _excess_noise(problem)
        point = point._replace(
            sensors=point.sensors.at[-1].set(jnp.log1p(excess / typical)),
            widths=point.widths.at[len(point.sensors) - 1].set(jnp.where(excess.any(), _NOISY_WIDTH, 0)),
            noise=point.noise / (1 + excess / typical).mean(),
        )
    if point.diffuse is None or problem.bands == 1:
        return point
    # Otherwise the first sources would be spent on a room's noise.
    return point._replace(diffuse=ones / 2, diffuse_on=jnp.ones(1, bool), noise=ones / 2)


def _allows_for_noisy_channels(problem: Problem, model: Model) -> bool:
    return model.unequal_noise and problem.bands == 1


def _excess_noise(problem: Problem) -> tuple[Array, Array]:
    """Return how far each noisy channel's noise is above the median channel's, as `(M, 1)`, and that median.

    A fit with equal noise would spend sources on a noisy channel, and then take it for a wrong gain.
    """
    root = saturated_fit(problem.covariance, noise_floor(problem.min_nll.dtype))[0]
    unpredicted = 1 / abs2(root).sum(0)
    typical = jnp.median(unpredicted)
    return jnp.where(unpredicted > _NOISY_RATIO * typical, unpredicted - typical, 0), typical


def _first_start(
    problem: Problem, array: AnyArray, count: int, options: MesaOptions, prior: Prior, model: Model
) -> _Start:
    """Return the start for this many sources: the tuned solver's answer on a line's grid, and otherwise no sources."""
    manifold, empty, effort = problem.manifold, no_sources(problem, count, model), jnp.asarray(options.effort)
    if (grid := _grid_for(array, prior, count)) is None:
        return _Start(empty, effort, Info())
    line, channels = grid
    covariance = problem.covariance[..., 0]
    if _allows_for_noisy_channels(problem, model):
        covariance -= jnp.diag(_excess_noise(problem)[0][:, 0])
    if manifold.coupling is not None:  # Undone, it colours the noise, so the tuned answer is only a start.
        coupling = manifold.coupling[..., 0]
        inverse = matmul(invert(matmul(adjoint(coupling), coupling))[0], adjoint(coupling))
        covariance = matmul(matmul(inverse, covariance), adjoint(inverse))
        scale = jnp.diagonal(covariance).real.mean()
        covariance /= scale
    covariance = covariance[np.ix_(channels, channels)]
    fit = fit_tuned(tuned_problem.pose(covariance, line, count, prior, problem.num_snapshots), options, count)
    frequencies, powers, noise = fit.parameters
    powers, is_exact = powers if manifold.coupling is None else scale * powers, manifold.coupling is None
    directions = jnp.pad(frequencies / line.spacing, (0, 1))[:, None, None]
    used = jnp.arange(count + 1)[:, None] < count
    if manifold.normal is not None:
        used &= manifold.normal.any()  # positions that were learned may have left the line on which they were built
        across, along, sines = manifold.normal[None], tangents(manifold.normal[None])[0], jnp.clip(directions, -1, 1)
        directions = nearest_allowed(manifold, sines * along + jnp.sqrt(1 - sines**2) * across)
        nominal = line.spacing * np.array(line.indices, noise.dtype)
        exact = jnp.ptp(jnp.sum(manifold.cycles[channels] * along, axis=(1, 2)) - nominal) < 10 * ON_GRID
        effort = jnp.where(exact & (is_exact and model == IDEAL and len(channels) == array.num_sensors), 0, effort)
    point = empty._replace(
        directions=jnp.where(used[:, None], directions, empty.directions),
        used=used,
        powers=jnp.where(used, jnp.pad(powers, (0, 1))[:, None], empty.powers),
        noise=jnp.where(used.any(), noise, empty.noise),
    )
    return _Start(point, effort, Info(fit.info.iterations, fit.info.mm_steps, nll_history=fit.info.nll_history))


@ambiguity_unchecked()
def _grid_for(array: AnyArray, prior: Prior, count: int) -> tuple[LinearArray, np.ndarray] | None:
    """Return the `LinearArray` on which the tuned solver can supply a start, and its channels; or None."""
    if has_grid(array):
        return (array, np.arange(array.num_sensors)) if count else None
    # A sector is in azimuths, which need not be the line's angles.
    if not has_positions(array) or array.line is None or prior.sector_deg is not None:
        return None
    channels = np.array(array.line.channels)
    gains = None if array.gains is None else array.gains[channels]
    line = LinearArray(array.line.indices, array.line.spacing, gains=gains)
    return (line, channels) if 0 < count <= line.max_sources else None
