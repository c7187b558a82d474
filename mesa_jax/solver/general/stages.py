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
from jax import Array

from mesa_jax._kernels.lanes import select, widen
from mesa_jax.model.point import Point, has_same_terms, num_pairs
from mesa_jax.solver.general import moves, need
from mesa_jax.solver.general.count import source_charge
from mesa_jax.solver.general.descent import begin_descent
from mesa_jax.solver.general.problem import is_beyond_chance
from mesa_jax.solver.general.records import Record, merits_of, read, written
from mesa_jax.solver.general.rivals import with_rival
from mesa_jax.solver.general.state import DONE, ECHO, FALL, FINISH, OFFER, RISE, SEEK, Plan, Search, Task
from mesa_jax.solver.search.rules import ROUNDS, SEARCHED_BEYOND, better_by

# A source whose support is above this many of its charges would be missed.
_BEYOND_DOUBT = 4
# Turns between counts and exchanges. Another is taken for a gain of so many nats, or of this share of the merit.
_MAX_TURNS, _WORTH_A_TURN = 6, (1.0, 0.01)

# A condition, and the stage and count that it leads to. The first that holds is taken.
_Way = tuple[Array, Array | int, Array]


def leader(task: Task, table: Array) -> tuple[Array, Array]:
    """The count with the best merit among those allowed, and that merit."""
    counts = widen(jnp.arange(len(table), dtype=task.most.dtype), task.most, 0)
    merits = jnp.where((counts >= task.fewest[None]) & (counts <= task.most[None]), merits_of(table), jnp.inf)
    return jnp.maximum(merits.argmin(0).astype(counts.dtype), task.fewest), merits.min(0)


def repairs(task: Task, stage: Array, point: Point) -> Array:
    """Two echoes can fit within chance at two wrong places, so a pair is tried elsewhere once, whatever the need."""
    return ((stage == SEEK) & (task.effort > 0) & (num_pairs(point) > 0)).astype(jnp.int32)


def judge(plan: Plan, task: Task, state: Search, record: Record, changing: Array) -> Search:
    """Keep the record if it is the best of its count. Unless its model is `changing`, set out the next descent."""
    problem, stage = task.problem, state.stage
    row = _row(plan, state, stage, state.wanted)
    former = read(state.table, row, record.point)
    margin = better_by(record.score - problem.least_value, state.current.rounding, problem.bands)
    is_first = ((stage == SEEK) | (stage == ECHO)) & (state.failures < 0) & (state.choices == 0)
    is_likelier, is_rival_model = record.score < former.score - margin, ~has_same_terms(record.point, former.point)
    better = jnp.where(is_rival_model & (stage != ECHO), record.marginal < former.marginal - margin, is_likelier)
    better |= is_first | jnp.isinf(former.score)
    earned = better | ~is_likelier  # terms that are likelier and still lose are not carried on
    best, failures = select(better, record, former), jnp.where(better, 0, state.failures + 1)
    if problem.bands > 1:  # each count is scored by its closest fit, so that none loses for having refused its terms
        best = best._replace(merit=jnp.minimum(record.merit, former.merit))
    state = state._replace(table=written(state.table, row, best))
    if state.rivals is not None:
        offered = jnp.where((stage == SEEK) | (stage == OFFER), record.marginal, jnp.inf)
        state = state._replace(rivals=with_rival(problem.manifold, state.rivals, record.point, offered))
    judged = state._replace(failures=failures)
    after = _next(plan, task, judged, select(earned, record, best), best)
    unsettled = state._replace(failures=jnp.where(better, -1, state.failures), choices=state.choices + 1)
    return select(changing, unsettled, _set_out(plan, task, judged, after, better, earned))


def _row(plan: Plan, state: Search, stage: Array | int, count: Array) -> Array:
    return jnp.where(stage == ECHO, len(state.table) - 1, count) if plan.weigh else 0 * count


def _set_out(plan: Plan, task: Task, state: Search, after: Search, better: Array, earned: Array) -> Search:
    """The search in its next stage, at the point that the next move starts from."""
    problem, current, stage = task.problem, state.current, state.stage
    row, target = _row(plan, state, stage, state.wanted), _row(plan, state, after.stage, after.wanted)
    count, merit = leader(task, state.table) if plan.weigh else (task.most, None)
    going_on = (stage > FALL) & (after.stage == stage) & (after.wanted == state.wanted)
    along = (after.stage <= FALL) & ((stage <= FALL) | (stage == OFFER))
    source = jnp.where((after.stage == ECHO) & task.is_counting, 0, _row(plan, state, SEEK, count))
    source = jnp.where(going_on | along | (stage == ECHO), row, source)
    base = read(state.table, source, current.point)
    # The last descent goes on from where this one stands, if that is the point.
    kept = (along & earned) | ((after.stage >= FINISH) & better & (source == row))
    to_beat = jnp.where(going_on | (after.stage == OFFER), read(state.table, target, current.point).score, jnp.inf)
    if merit is not None and problem.num_snapshots is not None and problem.bands == 1:
        spare = (merit - after.wanted * source_charge(problem)) / problem.num_snapshots
        leading = read(state.table, count, current.point)
        is_bound = (after.stage <= FALL) & (leading.marginal == leading.score)
        to_beat = jnp.where(is_bound, problem.least_value + spare, to_beat)
    fresh = begin_descent(base.point)._replace(support=base.support)
    return after._replace(
        current=select(kept, current._replace(steps=0 * current.steps), fresh),
        to_beat=to_beat,
        memory=select(going_on & (~better | (stage == ECHO)), state.memory, moves.no_memory(current.point)),
        failures=jnp.where(going_on, after.failures, -1),
        choices=0 * state.choices,
        exchanges=state.exchanges + going_on,
    )


def _next(plan: Plan, task: Task, state: Search, last: Record, best: Record) -> Search:
    """The next stage and count, after a descent to `last`. `best` is the record of its count."""
    problem, stage, wanted, end = task.problem, state.stage, state.wanted, FINISH if plan.finish else DONE
    allowance, full = need.patience(task, best, wanted, stage == ECHO)
    patient = state.failures < allowance + repairs(task, stage, best.point)
    patient &= plan.exchange & (state.exchanges < ROUNDS * full)
    if not plan.weigh:
        return state._replace(stage=jnp.where(patient, stage, end))

    count, merit = leader(task, state.table)
    worth = jnp.maximum(_WORTH_A_TURN[0], _WORTH_A_TURN[1] * merit)
    turning = (merit < state.mark - worth) & (state.turns < _MAX_TURNS)
    above = leader(task._replace(fewest=wanted + 1), state.table)[1]
    unmissed = (stage != FALL) | (last.merit < above)
    falling = _is_worth_fewer(task, state, select(stage == FALL, last, best), unmissed)
    rising = (wanted < count + SEARCHED_BEYOND) | (is_beyond_chance(problem, last.value) & (problem.bands == 1))
    ways: list[_Way] = [
        ((stage == RISE) & rising & _could_win(task, state, wanted + 1), RISE, wanted + 1),
        ((stage == RISE) & (wanted == count), FALL, wanted),
        (((stage <= FALL) | ((stage == OFFER) & task.is_counting)) & falling, FALL, wanted - 1),
        ((stage <= FALL) & ~turning, end, count),
        ((stage <= FALL) | (stage == OFFER), SEEK, count),
        *(_ways_of_echoes(task, state, best, allowance, patient) if plan.exchange else []),
        (patient, stage, wanted),
        (turning & _could_win(task, state, count + 1), RISE, count + 1),
        (turning & falling, FALL, count - 1),
    ]
    following, sources = jnp.zeros_like(stage) + end, count
    for condition, then, number in reversed(ways):
        following, sources = jnp.where(condition, then, following), jnp.where(condition, number, sources)
    turned = (stage <= FALL) != (following <= FALL)
    dropped = read(state.table, task.most, last.point).point.used & ~last.point.used
    return state._replace(
        stage=following,
        wanted=sources,
        mark=jnp.where(stage == OFFER, jnp.inf, jnp.where(turned, merit, state.mark)),
        turns=state.turns + turned,
        echoed=state.echoed | (following == ECHO),
        doubtful=select((stage == FALL) & unmissed & ~task.is_counting, dropped, state.doubtful),
    )


def _could_win(task: Task, state: Search, count: Array) -> Array:
    """Whether this many sources would beat the best so far if they fitted exactly."""
    return (count <= task.most) & (count * source_charge(task.problem) < leader(task, state.table)[1])


def _is_worth_fewer(task: Task, state: Search, record: Record, unmissed: Array) -> Array:
    """Whether to drop another source: for a count, while a smaller could win; otherwise while none is missed."""
    problem, charge, (count, merit) = task.problem, source_charge(task.problem), leader(task, state.table)
    assert problem.num_snapshots is not None
    may_win = state.wanted >= count
    if problem.bands == 1:
        may_win |= record.merit - state.wanted * charge < merit
        unmissed &= problem.num_snapshots * record.support.min((0, 1)) < _BEYOND_DOUBT * charge
    else:  # in a room false sources are strong too, and one may be missed until another has gone
        unmissed |= is_beyond_chance(problem, record.value) & (state.wanted > 1)
    return jnp.where(task.is_counting, may_win & (state.wanted > task.fewest), unmissed & (state.wanted > 0))


def _has_idle(task: Task, record: Record) -> Array:
    """Whether a source has less support than it is charged."""
    assert task.problem.num_snapshots is not None
    return (record.support < (source_charge(task.problem) / task.problem.num_snapshots)[None, None]).any((0, 1))


def _ways_of_echoes(task: Task, state: Search, best: Record, allowance: Array, patient: Array) -> list[_Way]:
    """Into the search for echoes and out of it. A count tries two, and then more while they do not fit."""
    if best.point.pairs is None:
        return []
    first, more = jnp.where(task.is_counting, 2, state.wanted), state.wanted + 1
    propped = task.is_counting & (num_pairs(best.point) > 0) & _has_idle(task, best)
    suspect = (need.may_be_echoes(task, best, allowance > 0) | propped) & (task.effort > 0) & ~state.echoed
    unfit = is_beyond_chance(task.problem, best.value) & _could_win(task, state, more)
    ended = (state.stage == ECHO) & ~patient
    return [
        ((state.stage == SEEK) & suspect & need.can_be_echoes(task, best.point, first), ECHO, first),
        (ended & unfit & need.can_be_echoes(task, best.point, more), ECHO, more),
        (ended, OFFER, state.wanted),
    ]
