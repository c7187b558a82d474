"""Descent, choice of model and source exchange as one loop, which each trial leaves as soon as it is done."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax.batching.scheduling import block_width, while_regrouped
from mesa_jax.likelihood.point import Point, num_pairs, num_used
from mesa_jax.linalg.lanes import select
from mesa_jax.solver.general import moves
from mesa_jax.solver.general.choice.choose import Choice, choose, has_choices
from mesa_jax.solver.general.count import count_score, source_charge
from mesa_jax.solver.general.descent import Descent, begin_descent, descend, has_finished
from mesa_jax.solver.general.need import is_priced_out, may_be_echoes, patience
from mesa_jax.solver.general.problem import Problem
from mesa_jax.solver.search.rules import is_hopeless

# A trial seeks the best optimum, then drops its weakest sources to see if they are missed, and then finishes the best.
# One whose first optimum may have mistaken echoes for something else is suspended there.
SEEK, _AUDIT, _FINISH, DONE, SUSPENDED = range(5)
# On a CPU a block's derivatives fill about this many numbers, which stay in the cache. A small problem takes more
# lanes, to pay for starting each kernel.
_NUMBERS_A_BLOCK, _MOST_LANES = 2**15, 64
# Steps between regroupings.
_STEPS_A_PASS = 3
# Steps in one descent. Only a flat valley, as between merging sources, takes so many.
_MOST_STEPS = 60
# A model with a source too many or too few is only a way station. With bands it has more to settle.
_PASSING_STEPS = (3, 9)
# While seeking, a descent ends when it promises less than this for each band, or less than this many nats.
_SEEKING_FALL, _SEEKING_NATS = 1e-5, 0.05
# Changes of model for one set of sources: enough for every pair and each group.
_MOST_CHOICES = 14
# Exchanges in all, over those that may fail in a row.
_ROUNDS = 3
# A source whose support is above this many of its charges is not worth auditing.
_BEYOND_DOUBT = 4


class Plan(NamedTuple):
    """Which stages to compile, and `MesaOptions.schedule`."""

    exchange: bool = True
    audit: bool = False
    finish: bool = True
    schedule: str = "auto"


class Task(NamedTuple):
    """What a search is to do.

    Attributes:
        aliased: Whether the array has lobes so alike that every source should be tried in another.
        may_suspend: Whether to stop where echoes are suspected.
        as_echoes: Whether to seek alone, with every pair correlated and no choice of model.
    """

    problem: Problem
    effort: Array
    aliased: Array
    may_suspend: Array
    as_echoes: Array


class Search(NamedTuple):
    """The descent under way, the best one that has ended, and the counts that decide what comes next.

    Attributes:
        best_score: The best objective plus the charges for its imperfections, over the snapshot count.
        wanted: The number of sources now sought.
        to_match: The count's score before the audit's last drop.
    """

    current: Descent
    best: Descent
    best_score: Array
    stage: Array
    wanted: Array
    to_match: Array
    doubtful: Array
    memory: moves.Memory
    choices: Array
    failures: Array
    exchanges: Array
    steps: Array


def begin_search(problem: Problem, start: Point, active: Array) -> Search:
    """A search from a start with any number of the problem's sources, or none."""
    descent, none = begin_descent(start), jnp.zeros_like(problem.num_sources)
    if start.diffuse is None:  # white noise alone needs no fitting before a source is added
        fitted = ~start.used.any((0, 1)) & (problem.num_sources > 0)
        descent = descent._replace(steps=_MOST_STEPS * fitted.astype(none.dtype))
    stage, unknown, memory = jnp.where(active, none + SEEK, DONE), descent.value, moves.no_memory(start)
    return Search(descent, descent, unknown, stage, problem.num_sources, unknown, memory.newest, memory, *[none] * 4)


def run_search(plan: Plan, task: Task, state: Search) -> Search:
    """Advance every trial until it is done or suspended."""
    numbers = len(state.current.step) * len(task.problem.covariance) ** 2 * task.problem.bands
    lanes = min(1 << max(_NUMBERS_A_BLOCK // numbers, 1).bit_length() - 1, _MOST_LANES)
    width = block_width(state.stage.size, lanes, plan.schedule)
    return while_regrouped(lambda state: state.stage < DONE, partial(_advance, plan), task, state, width)


def _advance(plan: Plan, task: Task, state: Search) -> Search:
    problem, (state, ended) = task.problem, _descend_a_little(task, state)
    current = state.current
    complete = ended & (state.stage < _FINISH) & (num_used(current.point) == state.wanted)
    choice, score = Choice(current.point, complete & False, jnp.zeros_like(current.value)), current.value
    if has_choices(current.point) and problem.num_snapshots is not None:
        choosing, unchanged = complete & ~task.as_echoes, choice
        choice = lax.cond(
            choosing.any(), lambda: select(choosing, choose(problem, current.point), unchanged), lambda: unchanged
        )
        score += choice.charge / problem.num_snapshots
    # A repair that has missed would otherwise take on every imperfection in turn.
    is_repair = (state.stage == SEEK) & (state.failures == 0)
    lost = is_repair & is_priced_out(problem, state.best, state.best_score, score - current.value)
    changing = choice.changed & (state.choices < _MOST_CHOICES) & ~lost
    changed = state._replace(current=begin_descent(choice.point), choices=state.choices + 1)
    waiting = state._replace(stage=jnp.where(ended & (state.stage == _FINISH), DONE, state.stage))
    state = select(changing, changed, select(complete, _judge(plan, task, state, score), waiting))
    return _move(plan, task, state, ended & ~changing & (state.stage < _FINISH))


def _descend_a_little(task: Task, state: Search) -> tuple[Search, Array]:
    def under_way(carry: tuple[Array, Descent, Array, Array]) -> Array:
        return (carry[0] < _STEPS_A_PASS) & ~carry[3].all()

    def one_step(carry: tuple[Array, Descent, Array, Array]) -> tuple[Array, Descent, Array, Array]:
        count, descent, steps, ended = carry
        descent = select(ended, descent, descend(task.problem, descent))
        return count + 1, descent, steps + ~ended, _has_ended(task, state, descent)

    first = jnp.int32(0), state.current, state.steps, _has_ended(task, state, state.current)
    _, current, steps, ended = lax.while_loop(under_way, one_step, first)
    return state._replace(current=current, steps=steps), ended


def _has_ended(task: Task, state: Search, descent: Descent) -> Array:
    problem, complete = task.problem, num_used(descent.point) == state.wanted
    enough = jnp.full_like(descent.value, _SEEKING_FALL * problem.bands)
    if problem.num_snapshots is not None:
        enough = jnp.minimum(enough, _SEEKING_NATS / problem.num_snapshots)
    hopeless = is_hopeless(descent.value, descent.decrement, descent.steps, state.best_score)
    if has_choices(descent.point):  # a change of model could still rescue it
        hopeless &= task.as_echoes
    hopeless &= complete & (state.stage == SEEK)
    seeking = hopeless | (descent.decrement <= jnp.maximum(enough, descent.rounding))
    most = jnp.where(complete | (state.stage == _FINISH), _MOST_STEPS, _PASSING_STEPS[problem.bands > 1])
    ended = jnp.where(state.stage < _FINISH, seeking, has_finished(problem, descent))
    return ended | (descent.steps >= most) | (state.stage >= DONE)


def _judge(plan: Plan, task: Task, state: Search, score: Array) -> Search:
    """After a descent whose model is settled: keep it if it is the best so far, and decide what comes next."""
    problem, current, seeking = task.problem, state.current, state.stage == SEEK
    margin = jnp.clip(1e-3 * (score - problem.least_value), 1e-10, 1e-4 * problem.bands) + 4 * current.rounding
    better = seeking & ((score < state.best_score - margin) | ~jnp.isfinite(state.best_score))
    best, best_score = select(better, (current, score), (state.best, state.best_score))
    failures = jnp.where(better, 0, state.failures + 1)
    allowance, full = patience(problem, best, best_score, task.effort, task.aliased, task.as_echoes)
    going_on = (
        seeking
        & plan.exchange
        & (failures < allowance + _repairs(task, best.point))
        & (state.exchanges < _ROUNDS * full)
    )
    state = state._replace(
        current=select(seeking, best, current),
        best=best,
        best_score=best_score,
        memory=select(better, moves.no_memory(best.point), state.memory),
        choices=jnp.zeros_like(failures),
        failures=failures,
    )
    suspended = seeking & task.may_suspend & may_be_echoes(problem, best, best_score, allowance > 0)
    after = _audit(problem, state, jnp.where(seeking, best_score, score)) if plan.audit else state
    last = jnp.where(task.as_echoes | (not plan.finish), DONE, _FINISH).astype(failures.dtype)
    resumed = after._replace(current=best._replace(steps=jnp.zeros_like(failures)), stage=last)
    after = select((after.stage == _AUDIT) & ~task.as_echoes, after, resumed)
    after = select(going_on, state._replace(exchanges=state.exchanges + 1), after)
    return select(suspended, state._replace(stage=jnp.full_like(failures, SUSPENDED)), after)


def _repairs(task: Task, point: Point) -> Array:
    """Two echoes can fit within chance at two wrong places, so a pair is tried elsewhere once, whatever the need."""
    return (~task.as_echoes & (task.effort > 0) & (num_pairs(point) > 0)).astype(jnp.int32)


def _audit(problem: Problem, state: Search, score: Array) -> Search:
    """Mark the sources dropped so far if they were not missed, and go on to the weakest that is left."""
    assert problem.num_snapshots is not None
    point, score = state.current.point, count_score(problem, state.current.point, score)
    unmissed = (state.stage == SEEK) | (score < state.to_match)
    doubtful = select(unmissed, state.best.point.used & ~point.used, state.doubtful)
    weak = problem.num_snapshots * state.current.support.min((0, 1)) < _BEYOND_DOUBT * source_charge(problem)
    going_on = unmissed & (state.wanted > 0) & (weak | (problem.bands > 1))  # in a room, false sources are strong too
    stage = jnp.where(going_on, _AUDIT, _FINISH).astype(state.stage.dtype)
    return state._replace(stage=stage, wanted=state.wanted - going_on, to_match=score, doubtful=doubtful)


def _move(plan: Plan, task: Task, state: Search, moving: Array) -> Search:
    """Start the next descent wherever one has ended and the sources are to change."""
    if not (plan.exchange or plan.audit):
        return state
    problem, point, support = task.problem, state.current.point, state.current.support
    if problem.precision is not None:  # a prior props up the support of a false source, but not so much its power
        support = point.powers.sum(1, keepdims=True)
    surplus = num_used(point) - state.wanted
    repairs = _repairs(task, point)
    move, turn = moves.scheduled(state.failures - repairs, state.wanted, task.as_echoes, task.aliased)
    move, turn = jnp.where(state.failures < repairs, moves.REPAIR, move), jnp.maximum(turn, 0)
    move = jnp.where(surplus == 0, move, jnp.where(surplus > 0, moves.SHRINK, moves.GROW))
    move, turn = jnp.where(moving, move, moves.STAY), jnp.where(surplus == 0, turn, 0)

    def next_start() -> tuple[Point, moves.Memory]:
        if not plan.exchange:
            return moves.without(problem, point, moves.weakest(point, support, state.memory, turn)), state.memory
        start, memory = moves.apply_move(problem, point, support, state.memory, move, turn)
        return select(task.as_echoes, moves.as_echoes(start), start), memory

    start, memory = lax.cond(moving.any(), next_start, lambda: (point, state.memory))
    return select(moving, state._replace(current=begin_descent(start), memory=memory), state)
