"""What a search does next, once a descent has ended with its model settled. Lane code.

    RISE    Add one source at a time, with no new imperfections, until more could not win.
    FALL    Drop the weakest, one at a time, taking on the imperfections that explain what they did.
    SEEK    Exchange sources at the best count, while the misfit shows a need.
    ECHO    Seek again on a perfect array with every pair correlated: wide sensor errors explain a group of echoes
            sooner than any one pair does. OFFER then lets that answer compete.
    FINISH  Descend from the best point to the precision's limit.

Counting begins with RISE and FALL, and a given count with SEEK. The two then take turns while either improves on the
other. With a given count, FALL only finds which sources are not missed.
"""

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels.lanes import abs2, adjoint, matmul, select, widen
from mesa_jax.arrays.directions import RESOLVED, allowed, grid_chunk, seen_distances
from mesa_jax.arrays.manifold import LINE, SPHERE, Manifold, num_active_bands, steering
from mesa_jax.model.misfit import FEW_UNKNOWNS
from mesa_jax.model.point import Point, error_width, has_same_terms, num_pairs
from mesa_jax.solver import moves
from mesa_jax.solver.model_order import source_penalty
from mesa_jax.solver.moves import RELIEFS
from mesa_jax.solver.problem import Problem, is_beyond_chance
from mesa_jax.solver.scoring import begin_descent
from mesa_jax.solver.search_rules import (
    PRIOR_NEED,
    ROUNDS,
    SEARCHED_BEYOND,
    better_by,
    need_of,
    share_of_patience,
    surprise,
)
from mesa_jax.solver.search_state import (
    BACKWARD,
    COMPARE,
    DONE,
    EXCHANGE,
    FORWARD,
    MULTIPATH,
    POLISH,
    Plan,
    Record,
    SearchState,
    Task,
    merits_of,
    read,
    with_rival,
    written,
)

# A source whose support is above this many of its charges would be missed.
_BEYOND_DOUBT = 4
# Turns between counts and exchanges. Another is taken for a gain of so many nats, or of this share of the merit.
_MAX_TURNS, _WORTH_A_TURN = 6, (1.0, 0.01)

# A condition, and the stage and count that it leads to. The first that holds is taken.
_Way = tuple[Array, Array | int, Array]


def leader(task: Task, table: Array) -> tuple[Array, Array]:
    """The count with the best merit among those allowed, and that merit."""
    counts = widen(jnp.arange(len(table), dtype=task.most.dtype), task.most, 0)
    count_scores = jnp.where((counts >= task.fewest[None]) & (counts <= task.most[None]), merits_of(table), jnp.inf)
    return jnp.maximum(count_scores.argmin(0).astype(counts.dtype), task.fewest), count_scores.min(0)


def repairs(task: Task, stage: Array, point: Point) -> Array:
    """Two echoes can fit within chance at two wrong places, so a pair is tried elsewhere once, whatever the need."""
    return ((stage == EXCHANGE) & (task.effort > 0) & (num_pairs(point) > 0)).astype(jnp.int32)


def judge(plan: Plan, task: Task, state: SearchState, record: Record, changing: Array) -> SearchState:
    """Keep the record if it is the best of its count. Unless its model is `changing`, set out the next descent."""
    problem, stage = task.problem, state.stage
    row = _row(plan, state, stage, state.num_sources)
    former = read(state.table, row, record.point)
    margin = better_by(record.score - problem.min_nll, state.current.rounding, problem.bands)
    is_first = ((stage == EXCHANGE) | (stage == MULTIPATH)) & (state.failures < 0) & (state.choices == 0)
    is_likelier, is_rival_model = record.score < former.score - margin, ~has_same_terms(record.point, former.point)
    better = jnp.where(is_rival_model & (stage != MULTIPATH), record.marginal < former.marginal - margin, is_likelier)
    better |= is_first | jnp.isinf(former.score)
    earned = better | ~is_likelier  # terms that are likelier and still lose are not carried on
    best, failures = select(better, record, former), jnp.where(better, 0, state.failures + 1)
    if problem.bands > 1:  # each count is scored by its closest fit, so that none loses for having refused its terms
        best = best._replace(merit=jnp.minimum(record.merit, former.merit))
    state = state._replace(table=written(state.table, row, best))
    if state.rivals is not None:
        offered = jnp.where((stage == EXCHANGE) | (stage == COMPARE), record.marginal, jnp.inf)
        state = state._replace(rivals=with_rival(problem.manifold, state.rivals, record.point, offered))
    judged = state._replace(failures=failures)
    after = _next(plan, task, judged, select(earned, record, best), best)
    unsettled = state._replace(failures=jnp.where(better, -1, state.failures), choices=state.choices + 1)
    return select(changing, unsettled, _set_out(plan, task, judged, after, better, earned))


def _row(plan: Plan, state: SearchState, stage: Array | int, count: Array) -> Array:
    return jnp.where(stage == MULTIPATH, len(state.table) - 1, count) if plan.select_model else 0 * count


def _set_out(
    plan: Plan, task: Task, state: SearchState, after: SearchState, better: Array, earned: Array
) -> SearchState:
    """The search in its next stage, at the point that the next move starts from."""
    problem, current, stage = task.problem, state.current, state.stage
    row, target = _row(plan, state, stage, state.num_sources), _row(plan, state, after.stage, after.num_sources)
    count, merit = leader(task, state.table) if plan.select_model else (task.most, None)
    going_on = (stage > BACKWARD) & (after.stage == stage) & (after.num_sources == state.num_sources)
    along = (after.stage <= BACKWARD) & ((stage <= BACKWARD) | (stage == COMPARE))
    source = jnp.where((after.stage == MULTIPATH) & task.is_counting, 0, _row(plan, state, EXCHANGE, count))
    source = jnp.where(going_on | along | (stage == MULTIPATH), row, source)
    base = read(state.table, source, current.point)
    # The last descent goes on from where this one stands, if that is the point.
    kept = (along & earned) | ((after.stage >= POLISH) & better & (source == row))
    to_beat = jnp.where(going_on | (after.stage == COMPARE), read(state.table, target, current.point).score, jnp.inf)
    if merit is not None and problem.num_snapshots is not None and problem.bands == 1:
        spare = (merit - after.num_sources * source_penalty(problem)) / problem.num_snapshots
        leading = read(state.table, count, current.point)
        is_bound = (after.stage <= BACKWARD) & (leading.marginal == leading.score)
        to_beat = jnp.where(is_bound, problem.min_nll + spare, to_beat)
    fresh = begin_descent(base.point)._replace(likelihood_ratios=base.likelihood_ratios)
    return after._replace(
        current=select(kept, current._replace(steps=0 * current.steps), fresh),
        to_beat=to_beat,
        memory=select(going_on & (~better | (stage == MULTIPATH)), state.memory, moves.no_memory(current.point)),
        failures=jnp.where(going_on, after.failures, -1),
        choices=0 * state.choices,
        exchanges=state.exchanges + going_on,
    )


def _next(plan: Plan, task: Task, state: SearchState, last: Record, best: Record) -> SearchState:
    """The next stage and count, after a descent to `last`. `best` is the record of its count."""
    problem, stage, wanted, end = task.problem, state.stage, state.num_sources, POLISH if plan.polish else DONE
    allowance, full = patience(task, best, wanted, stage == MULTIPATH)
    patient = state.failures < allowance + repairs(task, stage, best.point)
    patient &= plan.exchange & (state.exchanges < ROUNDS * full)
    if not plan.select_model:
        return state._replace(stage=jnp.where(patient, stage, end))

    count, merit = leader(task, state.table)
    worth = jnp.maximum(_WORTH_A_TURN[0], _WORTH_A_TURN[1] * merit)
    turning = (merit < state.mark - worth) & (state.turns < _MAX_TURNS)
    above = leader(task._replace(fewest=wanted + 1), state.table)[1]
    unmissed = (stage != BACKWARD) | (last.merit < above)
    falling = _is_worth_fewer(task, state, select(stage == BACKWARD, last, best), unmissed)
    rising = (wanted < count + SEARCHED_BEYOND) | (is_beyond_chance(problem, last.value) & (problem.bands == 1))
    ways: list[_Way] = [
        ((stage == FORWARD) & rising & _could_win(task, state, wanted + 1), FORWARD, wanted + 1),
        ((stage == FORWARD) & (wanted == count), BACKWARD, wanted),
        (((stage <= BACKWARD) | ((stage == COMPARE) & task.is_counting)) & falling, BACKWARD, wanted - 1),
        ((stage <= BACKWARD) & ~turning, end, count),
        ((stage <= BACKWARD) | (stage == COMPARE), EXCHANGE, count),
        *(_ways_of_echoes(task, state, best, allowance, patient) if plan.exchange else []),
        (patient, stage, wanted),
        (turning & _could_win(task, state, count + 1), FORWARD, count + 1),
        (turning & falling, BACKWARD, count - 1),
    ]
    following, sources = jnp.zeros_like(stage) + end, count
    for condition, then, number in reversed(ways):
        following, sources = jnp.where(condition, then, following), jnp.where(condition, number, sources)
    turned = (stage <= BACKWARD) != (following <= BACKWARD)
    dropped = read(state.table, task.most, last.point).point.used & ~last.point.used
    return state._replace(
        stage=following,
        num_sources=sources,
        mark=jnp.where(stage == COMPARE, jnp.inf, jnp.where(turned, merit, state.mark)),
        turns=state.turns + turned,
        echoed=state.echoed | (following == MULTIPATH),
        doubtful=select((stage == BACKWARD) & unmissed & ~task.is_counting, dropped, state.doubtful),
    )


def _could_win(task: Task, state: SearchState, count: Array) -> Array:
    """Whether this many sources would beat the best so far if they fitted exactly."""
    return (count <= task.most) & (count * source_penalty(task.problem) < leader(task, state.table)[1])


def _is_worth_fewer(task: Task, state: SearchState, record: Record, unmissed: Array) -> Array:
    """Whether to drop another source: for a count, while a smaller could win; otherwise while none is missed."""
    problem, charge, (count, merit) = task.problem, source_penalty(task.problem), leader(task, state.table)
    assert problem.num_snapshots is not None
    may_win = state.num_sources >= count
    if problem.bands == 1:
        may_win |= record.merit - state.num_sources * charge < merit
        unmissed &= problem.num_snapshots * record.likelihood_ratios.min((0, 1)) < _BEYOND_DOUBT * charge
    else:  # in a room false sources are strong too, and one may be missed until another has gone
        unmissed |= is_beyond_chance(problem, record.value) & (state.num_sources > 1)
    return jnp.where(task.is_counting, may_win & (state.num_sources > task.fewest), unmissed & (state.num_sources > 0))


def _has_idle(task: Task, record: Record) -> Array:
    """Whether a source has less support than it is charged."""
    assert task.problem.num_snapshots is not None
    return (record.likelihood_ratios < (source_penalty(task.problem) / task.problem.num_snapshots)[None, None]).any(
        (0, 1)
    )


def _ways_of_echoes(task: Task, state: SearchState, best: Record, allowance: Array, patient: Array) -> list[_Way]:
    """Into the search for echoes and out of it. A count tries two, and then more while they do not fit."""
    if best.point.pairs is None:
        return []
    first, more = jnp.where(task.is_counting, 2, state.num_sources), state.num_sources + 1
    propped = task.is_counting & (num_pairs(best.point) > 0) & _has_idle(task, best)
    suspect = (may_be_echoes(task, best, allowance > 0) | propped) & (task.effort > 0) & ~state.echoed
    unfit = is_beyond_chance(task.problem, best.value) & _could_win(task, state, more)
    ended = (state.stage == MULTIPATH) & ~patient
    return [
        ((state.stage == EXCHANGE) & suspect & can_be_echoes(task, best.point, first), MULTIPATH, first),
        (ended & unfit & can_be_echoes(task, best.point, more), MULTIPATH, more),
        (ended, COMPARE, state.num_sources),
    ]


# ~ How much searching a trial needs, and when its imperfections are suspect.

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
    misfit, unexplained = best.marginal - problem.min_nll, is_beyond_chance(problem, best.value)
    support = best.likelihood_ratios.min((0, 1)) - (
        0 if problem.power_precision is None else problem.power_precision * bands / 2
    )
    need = need_of(misfit, jnp.maximum(support, 1e-6), _NEED_OF_MISFIT, bands)
    need = jnp.maximum(need, jnp.where(unexplained, _NEED_BEYOND_CHANCE * _suspicion(task, best) ** 2, 0))
    if problem.power_precision is not None or problem.separation is not None:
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
    return surprise(problem.num_snapshots * (value - problem.min_nll), freedom) > _SELDOM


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
