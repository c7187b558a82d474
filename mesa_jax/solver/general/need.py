"""How much searching a trial needs, and when its imperfections are suspect."""

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels.lanes import abs2, adjoint, matmul
from mesa_jax.arrays.directions import RESOLVED, allowed, grid_chunk, seen_distances
from mesa_jax.arrays.manifold import LINE, SPHERE, Manifold, num_active_bands, steering
from mesa_jax.model.misfit import FEW_UNKNOWNS
from mesa_jax.model.point import Point, error_width, num_pairs
from mesa_jax.solver.general.moves import RELIEFS
from mesa_jax.solver.general.problem import Problem, is_beyond_chance
from mesa_jax.solver.general.records import Record
from mesa_jax.solver.general.state import Task
from mesa_jax.solver.search.rules import PRIOR_NEED, need_of, share_of_patience, surprise

# At unit effort, the search starts at the first need and has all its patience from the second.
_NEED_RANGE = (0.15, 2.0)
# The least need of a large misfit, and of one that is beyond chance.
_NEED_OF_MISFIT, _NEED_BEYOND_CHANCE = 0.5, 1.0
# Exchanges that may fail in a row at unit effort: so many, or so many for each source if that is more.
_PATIENCE, _PATIENCE_A_SOURCE = 12, 5
# Coherent sources are as one snapshot, which has many more optima, so while they do not fit they get more patience.
_ECHO_PATIENCE = 2
# They do not fit while their misfit is this many standard deviations above its mean.
_SELDOM = 2.5
# Steering vectors in different lobes are alike above this squared correlation, among so many chunks of directions.
_ALIKE, _CHUNKS = 0.7, (2, 8)
# From this many sensors, and so many for each source, the first optimum is the best but for sources near the noise. A
# search would take minutes, so a count makes one only for an effort above 1.
_MANY_SENSORS, _SENSORS_A_SOURCE = 32, 3
# Gains and phases that vary by more than this can pass a sum of echoes off as one source.
_WIDE_ERRORS = 0.25
# An eigenvalue counts towards the rank from this share of the greatest.
_FAINT_EIGENVALUE = 0.05


def patience(task: Task, best: Record, count: Array, as_echoes: Array) -> tuple[Array, Array]:
    """How many exchanges may fail in a row, and how many might at full need."""
    problem, effort, bands = task.problem, task.effort, num_active_bands(task.problem.manifold)
    is_large = len(problem.covariance) >= jnp.maximum(_MANY_SENSORS, _SENSORS_A_SOURCE * count)
    effort = jnp.where(is_large & task.is_counting, jnp.maximum(effort - 1, 0), effort)
    misfit, unexplained = best.marginal - problem.least_value, is_beyond_chance(problem, best.value)
    support = best.support.min((0, 1)) - (0 if problem.precision is None else problem.precision * bands / 2)
    need = need_of(misfit, jnp.maximum(support, 1e-6), _NEED_OF_MISFIT, bands)
    need = jnp.maximum(need, jnp.where(unexplained, _NEED_BEYOND_CHANCE * _suspicion(task, best) ** 2, 0))
    if problem.precision is not None or problem.wall is not None:
        need *= PRIOR_NEED
    share, count = share_of_patience(need * effort, *_NEED_RANGE), count.astype(misfit.dtype)
    full = jnp.where(count > 0, effort * jnp.maximum(_PATIENCE_A_SOURCE * count, _PATIENCE), 0)
    allowance = full * share + (effort > 0) * count * jnp.where(
        is_eased(best.point) & ~as_echoes, RELIEFS, task.aliased
    )
    if best.point.pairs is None:
        return allowance, full
    lost = as_echoes & is_surprising(problem, best.value, _echo_unknowns(problem, count))
    full *= jnp.where(lost, _ECHO_PATIENCE, 1)
    allowance = jnp.where(lost, full, allowance)
    # A count's first two echoes come from a scan of every pair.
    return jnp.where(as_echoes & task.is_counting & (count == 2), 0, allowance), full


def is_surprising(problem: Problem, value: Array, unknowns: Array) -> Array:
    """Whether a model with so many unknowns would seldom fit as badly, if it were right."""
    assert problem.num_snapshots is not None
    freedom = jnp.maximum(len(problem.covariance) ** 2 - unknowns, 1)
    return surprise(problem.num_snapshots * (value - problem.least_value), freedom) > _SELDOM


def is_eased(point: Point) -> Array:
    """Whether a point has so many imperfections that it could fit with a source in the wrong place."""
    groups = 0 if point.widths is None else (point.widths > 0).sum((0, 1))
    return (num_pairs(point) > 0) & (num_pairs(point) + groups > 1)


def _suspicion(task: Task, best: Record) -> Array:
    """From 0 to 1: how far a misfit may be that of a wrong optimum, and not of unstructured errors.

    Echoes pass for wide ones. But echoes lower the rank, so there are none where every source has its eigenvalue.
    """
    suspicion = jnp.minimum(best.width / _WIDE_ERRORS, 1)
    if task.problem.eigenbasis is None:
        return suspicion
    excess = task.problem.eigenbasis.values - task.problem.eigenbasis.values[-1:]
    rank = (excess > _FAINT_EIGENVALUE * excess[:1]).sum(0).min(0)
    return jnp.where(rank >= task.most, 0, suspicion)


def may_be_echoes(task: Task, best: Record, needy: Array) -> Array:
    """Whether correlated sources might explain the data better than the imperfections that were taken on one by one."""
    errors = error_width(best.point)
    is_wide = (needy & (_suspicion(task, best) == 1)) | (errors > _WIDE_ERRORS)
    return (is_wide & is_beyond_chance(task.problem, best.score)) | ((errors > 0) & (num_pairs(best.point) > 0))


def can_be_echoes(task: Task, point: Point, count: Array) -> Array:
    """Whether every pair among this many sources can be fitted, and would not fit almost anything."""
    assert point.pairs is not None
    has_room = (count <= task.most) & (count * (count - 1) // 2 <= point.pairs.shape[1])
    return (
        has_room
        & (count > 1)
        & (_echo_unknowns(task.problem, count) <= FEW_UNKNOWNS * len(task.problem.covariance) ** 2)
    )


def _echo_unknowns(problem: Problem, count: Array) -> Array:
    return count**2 + count * problem.manifold.angles + 1


def has_aliases(manifold: Manifold) -> Array:
    """For one trial: whether two directions in different lobes look so alike that a wrong one leaves little misfit."""
    if manifold.kind == LINE or manifold.cycles.shape[2] > 1:  # a line has only its period; bands disagree on it
        return jnp.zeros((), bool)
    manifold, chunks = lax.stop_gradient(manifold), _CHUNKS[manifold.kind == SPHERE]
    places = [grid_chunk(manifold, jnp.int32(chunk), jnp.full(1, chunks, jnp.int32)) for chunk in range(chunks)]
    directions = allowed(manifold, jnp.concatenate(places))
    vectors = steering(manifold, directions)[..., 0]
    sizes = abs2(vectors).sum(0)
    alike = abs2(matmul(adjoint(vectors), vectors)) > _ALIKE * jnp.outer(sizes, sizes)
    return (alike & (seen_distances(manifold, directions)[..., 0] > RESOLVED)).any()
