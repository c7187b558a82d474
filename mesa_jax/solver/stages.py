"""The stages of the general search: what it does next, once a descent has ended with its model settled. Lane code.

    FORWARD    Add one source at a time, with no new imperfections, until more could not win.
    BACKWARD   Drop the weakest, one at a time, taking on the imperfections that explain what they did.
    EXCHANGE   Exchange sources at the best count, for as long as the restart score allows.
    MULTIPATH  Exchange again on an ideal array with every pair correlated: wide sensor errors explain a group of
               coherent paths sooner than any one pair does.
    COMPARE    Let that answer compete with the best of its count.
    POLISH     Descend from the best point to the precision's limit.

Counting begins with FORWARD and BACKWARD, and a given count with EXCHANGE. The two then take turns while either
improves on the other. With a given count, BACKWARD only finds which sources would not be missed.
"""

import jax.numpy as jnp
from jax import Array

from mesa_jax._kernels.lanes import select, widen
from mesa_jax._pytree import replaced
from mesa_jax.arrays.manifold import num_active_bands
from mesa_jax.model.misfit import FEW_UNKNOWNS
from mesa_jax.model.point import Point, error_width, has_same_terms, num_pairs
from mesa_jax.solver.general_state import (
    BACKWARD,
    COMPARE,
    EXCHANGE,
    FORWARD,
    MULTIPATH,
    POLISH,
    GeneralState,
    Plan,
    Record,
    Task,
    count_scores_of,
    read_record,
    with_record,
    with_rival,
)
from mesa_jax.solver.model_order import source_penalty
from mesa_jax.solver.moves import STRIPS_PER_SOURCE, no_history
from mesa_jax.solver.problem import Problem, is_beyond_chance
from mesa_jax.solver.scoring import begin_descent
from mesa_jax.solver.search import DONE
from mesa_jax.solver.search_rules import GENERAL, restart_score, share_of_search, winning_margin

# Once the data are explained, counts up to this many beyond the best so far are tried.
_COUNTS_BEYOND_BEST = 2
# A source whose likelihood ratio is above this many times its penalty would be missed.
_MAX_DISPENSABLE_RATIO = 4
# Turns between counts and exchanges. Another is taken for a gain of so many nats, or of this share of the score.
_MAX_TURNS, _MIN_GAIN_PER_TURN = 6, (1.0, 0.01)
# The least restart score of a misfit that is beyond chance.
_SCORE_BEYOND_CHANCE = 1.0
# So many exchanges may fail in a row for each source, where that is more than `GENERAL.max_failures`.
_FAILURES_PER_SOURCE = 5
# Coherent sources are as one snapshot, which has many more optima. While their misfit is over so many standard
# deviations above its mean, the failures allowed are multiplied by this factor.
_BAD_FIT_DEVIATIONS, _MULTIPATH_FACTOR = 2.5, 2
# From this many sensors, and so many for each source, the first optimum is the best but for sources near the noise. A
# search would take minutes, so a count makes one only for an effort above 1.
_MANY_SENSORS, _SENSORS_PER_SOURCE = 32, 3
# Gains and phases that vary by more than this can pass a sum of paths off as one source.
_WIDE_ERRORS = 0.25
# An eigenvalue counts towards the rank from this share of the greatest, which an equal pair correlated by 2/3 has.
_FAINT_EIGENVALUE = 0.2

# A condition, and the stage and count that it leads to. The first that holds is taken.
_Transition = tuple[Array, Array | int, Array]


def after_descent(plan: Plan, task: Task, state: GeneralState, record: Record, changing: Array) -> GeneralState:
    """Keep the record if it is the best of its count. Unless its model is `changing`, prepare the next descent."""
    problem, stage = task.problem, state.stage
    row = _row(plan, state, stage, state.num_sources)
    former = read_record(state.records, row, record.point)
    margin = winning_margin(record.score - problem.min_nll, state.current.rounding, problem.bands)
    is_first = ((stage == EXCHANGE) | (stage == MULTIPATH)) & (state.failures < 0) & (state.choices == 0)
    is_likelier, is_rival_model = record.score < former.score - margin, ~has_same_terms(record.point, former.point)
    better = jnp.where(is_rival_model & (stage != MULTIPATH), record.marginal < former.marginal - margin, is_likelier)
    better |= is_first | jnp.isinf(former.score)
    keeps_terms = better | ~is_likelier  # terms that are likelier and still lose are dropped
    best = select(better, record, former)
    if problem.bands > 1:  # each count is scored by its closest fit, so that none loses for having refused its terms
        best = best._replace(count_score=jnp.minimum(record.count_score, former.count_score))
    state = replaced(state.with_outcome(~changing, better), records=with_record(state.records, row, best))
    if state.rivals is not None:
        offered = jnp.where((stage == EXCHANGE) | (stage == COMPARE), record.marginal, jnp.inf)
        state = replaced(state, rivals=with_rival(problem.manifold, state.rivals, record.point, offered))
    after = _with_next_stage(plan, task, state, select(keeps_terms, record, best), best)
    unsettled = replaced(state, choices=state.choices + 1)
    return select(changing, unsettled, _with_next_descent(plan, task, state, after, better, keeps_terms))


def _with_next_stage(plan: Plan, task: Task, state: GeneralState, last: Record, best: Record) -> GeneralState:
    """Choose the next stage and count, after a descent to `last`. `best` is the record of its count."""
    problem, stage, num_sources, end = task.problem, state.stage, state.num_sources, POLISH if plan.polish else DONE
    allowance, full = _allowed_failures(task, best, num_sources, stage == MULTIPATH)
    may_go_on = plan.exchange & state.may_exchange(allowance + pair_retries(task, stage, best.point), full)
    if not plan.select_model:
        return replaced(state, stage=jnp.where(may_go_on, stage, end))

    count, count_score = best_count(task, state.records)
    min_gain = jnp.maximum(_MIN_GAIN_PER_TURN[0], _MIN_GAIN_PER_TURN[1] * count_score)
    turning = (count_score < state.score_at_turn - min_gain) & (state.turns < _MAX_TURNS)
    above = best_count(task._replace(min_sources=num_sources + 1), state.records)[1]
    is_dispensable = (stage != BACKWARD) | (last.count_score < above)
    tries_fewer = _should_try_fewer(task, state, select(stage == BACKWARD, last, best), is_dispensable)
    is_unexplained = is_beyond_chance(problem, last.value) & (problem.bands == 1)
    tries_more = (num_sources < count + _COUNTS_BEYOND_BEST) | is_unexplained
    transitions: list[_Transition] = [
        ((stage == FORWARD) & tries_more & _could_win(task, state, num_sources + 1), FORWARD, num_sources + 1),
        ((stage == FORWARD) & (num_sources == count), BACKWARD, num_sources),
        (((stage <= BACKWARD) | ((stage == COMPARE) & task.is_counting)) & tries_fewer, BACKWARD, num_sources - 1),
        ((stage <= BACKWARD) & ~turning, end, count),
        ((stage <= BACKWARD) | (stage == COMPARE), EXCHANGE, count),
        *(_multipath_transitions(task, state, best, allowance, may_go_on) if plan.exchange else []),
        (may_go_on, stage, num_sources),
        (turning & _could_win(task, state, count + 1), FORWARD, count + 1),
        (turning & tries_fewer, BACKWARD, count - 1),
    ]
    following, sources = jnp.zeros_like(stage) + end, count
    for condition, then, number in reversed(transitions):
        following, sources = jnp.where(condition, then, following), jnp.where(condition, number, sources)
    turned = (stage <= BACKWARD) != (following <= BACKWARD)
    dropped = read_record(state.records, task.max_sources, last.point).point.used & ~last.point.used
    return replaced(
        state,
        stage=following,
        num_sources=sources,
        score_at_turn=jnp.where(stage == COMPARE, jnp.inf, jnp.where(turned, count_score, state.score_at_turn)),
        turns=state.turns + turned,
        tried_multipath=state.tried_multipath | (following == MULTIPATH),
        doubtful=select((stage == BACKWARD) & is_dispensable & ~task.is_counting, dropped, state.doubtful),
    )


def _with_next_descent(
    plan: Plan, task: Task, state: GeneralState, after: GeneralState, better: Array, keeps_terms: Array
) -> GeneralState:
    """Return the search in its next stage, `after`, at the point that the next move starts from."""
    problem, current, stage = task.problem, state.current, state.stage
    row, target = _row(plan, state, stage, state.num_sources), _row(plan, state, after.stage, after.num_sources)
    count, count_score = best_count(task, state.records) if plan.select_model else (task.max_sources, None)
    going_on = (stage > BACKWARD) & (after.stage == stage) & (after.num_sources == state.num_sources)
    changes_count = (after.stage <= BACKWARD) & ((stage <= BACKWARD) | (stage == COMPARE))
    # The row to start from: this one while the stage goes on, and otherwise the best count's.
    source = jnp.where((after.stage == MULTIPATH) & task.is_counting, 0, _row(plan, state, EXCHANGE, count))
    source = jnp.where(going_on | changes_count | (stage == MULTIPATH), row, source)
    base = read_record(state.records, source, current.point)
    # The last descent goes on from where this one stands, if that is the point.
    kept = (changes_count & keeps_terms) | ((after.stage >= POLISH) & better & (source == row))
    target_score = read_record(state.records, target, current.point).score
    to_beat = jnp.where(going_on | (after.stage == COMPARE), target_score, jnp.inf)
    if count_score is not None and problem.num_snapshots is not None and problem.bands == 1:
        spare = (count_score - after.num_sources * source_penalty(problem)) / problem.num_snapshots
        leading = read_record(state.records, count, current.point)
        is_bound = (after.stage <= BACKWARD) & (leading.marginal == leading.score)
        to_beat = jnp.where(is_bound, problem.min_nll + spare, to_beat)
    fresh = begin_descent(base.point)._replace(significance=base.likelihood_ratios)
    return replaced(
        after,
        current=select(kept, current._replace(steps=0 * current.steps), fresh),
        to_beat=to_beat,
        history=select(going_on & (~better | (stage == MULTIPATH)), state.history, no_history(current.point)),
        failures=jnp.where(going_on, after.failures, -1),
        choices=0 * state.choices,
        exchanges=state.exchanges + going_on,
    )


def _row(plan: Plan, state: GeneralState, stage: Array | int, count: Array) -> Array:
    """Return the row of the records for a stage and a count."""
    return jnp.where(stage == MULTIPATH, len(state.records) - 1, count) if plan.select_model else 0 * count


def best_count(task: Task, records: Array) -> tuple[Array, Array]:
    """Return the count with the best score among those allowed, and that score."""
    counts = widen(jnp.arange(len(records), dtype=task.max_sources.dtype), task.max_sources, 0)
    is_allowed = (counts >= task.min_sources[None]) & (counts <= task.max_sources[None])
    count_scores = jnp.where(is_allowed, count_scores_of(records), jnp.inf)
    return jnp.maximum(count_scores.argmin(0).astype(counts.dtype), task.min_sources), count_scores.min(0)


def _could_win(task: Task, state: GeneralState, count: Array) -> Array:
    """Return whether this many sources would beat the best so far if they fitted exactly."""
    return (count <= task.max_sources) & (count * source_penalty(task.problem) < best_count(task, state.records)[1])


def _should_try_fewer(task: Task, state: GeneralState, record: Record, is_dispensable: Array) -> Array:
    """Return whether to drop another source: for a count, while a smaller could win; else while none is missed."""
    problem, per_source = task.problem, source_penalty(task.problem)
    count, count_score = best_count(task, state.records)
    assert problem.num_snapshots is not None
    may_win = state.num_sources >= count
    if problem.bands == 1:
        may_win |= record.count_score - state.num_sources * per_source < count_score
        weakest = problem.num_snapshots * record.likelihood_ratios.min((0, 1))
        is_dispensable &= weakest < _MAX_DISPENSABLE_RATIO * per_source
    else:  # in a room false sources are strong too, and one may be missed until another has gone
        is_dispensable |= is_beyond_chance(problem, record.value) & (state.num_sources > 1)
    may_win &= state.num_sources > task.min_sources
    return jnp.where(task.is_counting, may_win, is_dispensable & (state.num_sources > 0))


# How long to exchange sources.


def _allowed_failures(task: Task, best: Record, count: Array, is_multipath: Array) -> tuple[Array, Array]:
    """Return how many exchanges may fail in a row, and how many could at the highest restart score."""
    problem, effort, bands = task.problem, task.effort, num_active_bands(task.problem.manifold)
    is_large = len(problem.covariance) >= jnp.maximum(_MANY_SENSORS, _SENSORS_PER_SOURCE * count)
    effort = jnp.where(is_large & task.is_counting, jnp.maximum(effort - 1, 0), effort)
    misfit, unexplained = best.marginal - problem.min_nll, is_beyond_chance(problem, best.value)
    weakest = best.likelihood_ratios.min((0, 1))
    if problem.power_precision is not None:
        weakest -= problem.power_precision * bands / 2
    score = restart_score(GENERAL, misfit, jnp.maximum(weakest, 1e-6), bands)
    min_score = _SCORE_BEYOND_CHANCE * _chance_of_wrong_optimum(task, best) ** 2
    score = jnp.maximum(score, jnp.where(unexplained, min_score, 0))
    share, count = share_of_search(GENERAL, score, effort, problem.ties_sources), count.astype(misfit.dtype)
    full = jnp.where(count > 0, effort * jnp.maximum(_FAILURES_PER_SOURCE * count, GENERAL.max_failures), 0)
    per_source = jnp.where(is_flexible(best.point) & ~is_multipath, STRIPS_PER_SOURCE, task.has_ambiguities)
    allowance = full * share + (effort > 0) * count * per_source
    if best.point.pairs is None:
        return allowance, full
    unknowns = _multipath_unknowns(problem, count)
    is_unfit = is_multipath & is_beyond_chance(problem, best.value, unknowns, _BAD_FIT_DEVIATIONS)
    full *= jnp.where(is_unfit, _MULTIPATH_FACTOR, 1)
    allowance = jnp.where(is_unfit, full, allowance)
    # A count's first two paths come from a scan of every pair.
    return jnp.where(is_multipath & task.is_counting & (count == 2), 0, allowance), full


def pair_retries(task: Task, stage: Array, point: Point) -> Array:
    """Return 1 where a pair is first to be tried elsewhere, since two paths can fit within chance at wrong places."""
    return ((stage == EXCHANGE) & (task.effort > 0) & (num_pairs(point) > 0)).astype(jnp.int32)


def is_flexible(point: Point) -> Array:
    """Return whether a point has so many imperfections that it could fit with a source in the wrong place."""
    groups = 0 if point.widths is None else (point.widths > 0).sum((0, 1))
    return (num_pairs(point) > 0) & (num_pairs(point) + groups > 1)


def _chance_of_wrong_optimum(task: Task, best: Record) -> Array:
    """Return from 0 to 1 how far a misfit may be that of a wrong optimum, and not of unstructured errors.

    Multipath passes for wide errors. But it lowers the rank, so there is none where every source has its eigenvalue.
    """
    chance = jnp.minimum(best.width / _WIDE_ERRORS, 1)
    if task.problem.eigenbasis is None:
        return chance
    excess = task.problem.eigenbasis.values - task.problem.eigenbasis.values[-1:]
    rank = (excess > _FAINT_EIGENVALUE * excess[:1]).sum(0).min(0)
    return jnp.where(rank >= task.max_sources, 0, chance)


# When to look for multipath.


def _multipath_transitions(
    task: Task, state: GeneralState, best: Record, allowance: Array, may_go_on: Array
) -> list[_Transition]:
    """Return the ways into the multipath stage and out. A count tries two paths, and more while they do not fit."""
    if best.point.pairs is None:
        return []
    first, more = jnp.where(task.is_counting, 2, state.num_sources), state.num_sources + 1
    propped = task.is_counting & (num_pairs(best.point) > 0) & _has_weak_source(task, best)
    suspect = (_suggests_multipath(task, best, allowance > 0) | propped) & (task.effort > 0) & ~state.tried_multipath
    unfit = is_beyond_chance(task.problem, best.value) & _could_win(task, state, more)
    ended = (state.stage == MULTIPATH) & ~may_go_on
    return [
        ((state.stage == EXCHANGE) & suspect & _allows_multipath(task, best.point, first), MULTIPATH, first),
        (ended & unfit & _allows_multipath(task, best.point, more), MULTIPATH, more),
        (ended, COMPARE, state.num_sources),
    ]


def _suggests_multipath(task: Task, best: Record, is_searching: Array) -> Array:
    """Return whether correlated sources might fit better than the imperfections that were taken on one by one."""
    errors = error_width(best.point)
    is_wide = (is_searching & (_chance_of_wrong_optimum(task, best) == 1)) | (errors > _WIDE_ERRORS)
    return (is_wide & is_beyond_chance(task.problem, best.score)) | ((errors > 0) & (num_pairs(best.point) > 0))


def _allows_multipath(task: Task, point: Point, count: Array) -> Array:
    """Return whether every pair among this many sources can be fitted, and would not fit almost anything."""
    assert point.pairs is not None
    has_room = (count <= task.max_sources) & (count * (count - 1) // 2 <= point.pairs.shape[1])
    is_determined = _multipath_unknowns(task.problem, count) <= FEW_UNKNOWNS * len(task.problem.covariance) ** 2
    return has_room & (count > 1) & is_determined


def _has_weak_source(task: Task, record: Record) -> Array:
    """Return whether a source's likelihood ratio is below its penalty."""
    assert task.problem.num_snapshots is not None
    per_source = source_penalty(task.problem) / task.problem.num_snapshots
    return (record.likelihood_ratios < per_source[None, None]).any((0, 1))


def _multipath_unknowns(problem: Problem, count: Array) -> Array:
    return count**2 + count * problem.manifold.angles + 1
