"""How much searching a trial needs."""

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax.arrays.grid import grid_chunk
from mesa_jax.arrays.manifold import LINE, RESOLVED, SPHERE, Manifold, allowed, seen_distances, steering
from mesa_jax.likelihood.point import GAIN, groups_of, num_pairs
from mesa_jax.linalg.lanes import abs2, adjoint, matmul
from mesa_jax.solver.general.descent import Descent
from mesa_jax.solver.general.problem import Problem
from mesa_jax.solver.search.rules import PRIOR_NEED, share_of_patience

# At unit effort, the search starts at the first need and has all its patience from the second.
_NEED_RANGE = (0.15, 2.0)
# However well supported, a source may sit on a grating lobe. So a misfit of 1 in each band shows at least this need,
# and one that is this many deviations beyond chance the second.
_NEED_OF_MISFIT, _NEED_BEYOND_CHANCE, _CHANCE_DEVIATIONS = 0.5, 1.0, 4
# On a line's grid the tuned solver has searched before, so a fit that is within chance shows this share of its need.
_SEARCHED_ALREADY = 0.25
# Exchanges that may fail in a row at unit effort: so many, or so many for each source if that is more.
_PATIENCE, _PATIENCE_A_SOURCE = 12, 5
# Coherent sources are as one snapshot, which has many more optima, so while they do not fit they get more patience.
_ECHO_PATIENCE = 2
# Steering vectors in different lobes are alike above this squared correlation, among so many chunks of directions.
_ALIKE, _CHUNKS = 0.7, (2, 8)
# Gains and phases that vary by more than this can pass a sum of echoes off as one source.
_WIDE_ERRORS = 0.25


def patience(
    problem: Problem, best: Descent, score: Array, effort: Array, aliased: Array, as_echoes: Array
) -> tuple[Array, Array]:
    """How many exchanges may fail in a row, and how many might at full need.

    The need is the most that any other solution could gain, over what giving up the weakest source would lose.
    """
    misfit, count = score - problem.least_value, problem.num_sources.astype(score.dtype)
    support = best.support.min((0, 1)) - (0 if problem.precision is None else problem.precision * problem.bands / 2)
    need = jnp.maximum(misfit / jnp.maximum(support, 1e-6), _NEED_OF_MISFIT * jnp.minimum(misfit / problem.bands, 1))
    need = jnp.maximum(need, jnp.where(_is_beyond_chance(problem, best.value), _NEED_BEYOND_CHANCE, 0))
    if problem.manifold.kind == LINE:
        need *= jnp.where(_is_beyond_chance(problem, best.value), 1, _SEARCHED_ALREADY)
    if problem.precision is not None or problem.wall is not None:
        need *= PRIOR_NEED
    share = share_of_patience(need * effort, *_NEED_RANGE)
    full = jnp.where(count > 0, effort * jnp.maximum(_PATIENCE_A_SOURCE * count, _PATIENCE), 0)
    full *= jnp.where(as_echoes & _is_beyond_chance(problem, best.value), _ECHO_PATIENCE, 1)
    return full * share + jnp.where(aliased & (effort > 0), count, 0), full


def _is_beyond_chance(problem: Problem, value: Array) -> Array:
    if problem.num_snapshots is None:
        return jnp.zeros(value.shape, bool)
    freedom = problem.bands * len(problem.covariance) ** 2
    return (
        2 * problem.num_snapshots * (value - problem.least_value) > freedom + _CHANCE_DEVIATIONS * (2 * freedom) ** 0.5
    )


def is_priced_out(problem: Problem, best: Descent, best_score: Array, charge: Array) -> Array:
    """Whether a rival's charges alone lose to a best that has one pair and fits within chance.

    Against more pairs than one, such a rival may yet shed its imperfections and win.
    """
    has_one_pair = num_pairs(best.point) == 1
    return has_one_pair & (problem.least_value + charge > best_score) & ~_is_beyond_chance(problem, best.value)


def may_be_echoes(problem: Problem, best: Descent, score: Array, needy: Array) -> Array:
    """Whether correlated sources might explain the data better than the imperfections that were taken on one by one."""
    point = best.point
    if point.pairs is None:
        return needy & False
    if point.widths is not None and GAIN in groups_of(point):
        errors = point.widths[:2].max((0, 1))
        needy |= (errors > _WIDE_ERRORS) | ((errors > 0) & (num_pairs(point) > 0))
    return needy & _is_beyond_chance(problem, score)


def has_aliases(manifold: Manifold) -> Array:
    """For one trial: whether two directions in different lobes look so alike that a wrong one leaves little misfit."""
    if manifold.kind == LINE or manifold.cycles.shape[2] > 1:  # ADMM's start has settled it; bands disagree on it
        return jnp.zeros((), bool)
    manifold, chunks = lax.stop_gradient(manifold), _CHUNKS[manifold.kind == SPHERE]
    places = [grid_chunk(manifold, jnp.int32(chunk), jnp.full(1, chunks, jnp.int32)) for chunk in range(chunks)]
    directions = allowed(manifold, jnp.concatenate(places))
    vectors = steering(manifold, directions)[..., 0]
    alike = abs2(matmul(adjoint(vectors), vectors)) > _ALIKE * abs2(vectors[:, 0]).sum() ** 2
    return (alike & (seen_distances(manifold, directions)[..., 0] > RESOLVED)).any()
