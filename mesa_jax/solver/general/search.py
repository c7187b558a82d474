"""Descent, choice of model and source exchange as one loop, which each trial leaves as soon as it is done."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax.batching.lanewise import lanewise
from mesa_jax.batching.scheduling import block_width, while_regrouped
from mesa_jax.linalg.lanes import select
from mesa_jax.model.point import Point, num_used
from mesa_jax.solver.general import moves
from mesa_jax.solver.general.choice import Choice, choose, has_choices
from mesa_jax.solver.general.count import count_score, source_charge
from mesa_jax.solver.general.descent import Descent, begin_descent, descend, stepped, tolerance
from mesa_jax.solver.general.problem import Problem
from mesa_jax.solver.problem import LANES

# A trial seeks the best optimum, then drops its weakest sources to see if they are missed, and then finishes the best.
_SEEK, _AUDIT, _FINISH, _DONE = range(4)
# Steps between regroupings.
_STEPS_A_PASS = 3
# Steps in one descent while seeking, and in the last. Only a flat valley, as between merging sources, takes so many.
_MOST_STEPS, _FINISHING_STEPS = 60, 60
# A model with a source too many or too few is only a way station. With bands it has more to settle.
_PASSING_STEPS = (3, 9)
# While seeking, a descent ends when it promises less than this for each band, or less than this many nats.
_SEEKING_FALL, _SEEKING_NATS = 1e-5, 0.05
# A candidate is given up, from its third step, when this many times its predicted fall would not make it the best.
_OPTIMISM = 10
# Changes of model for one set of sources: enough for every pair and each group, twice.
_MOST_CHOICES = 24
# At unit effort, the search starts at the first need and has all its patience from the second.
_NEED_RANGE = (0.15, 2.0)
# However well supported, a source may sit on a grating lobe. So a misfit of 1 in each band shows at least this need.
_NEED_OF_MISFIT = 0.5
# Exchanges that may fail in a row, and that may be tried in all, at unit effort.
_PATIENCE, _MOST_EXCHANGES = 12, 36
# A source whose support is above this many of its charges is not worth auditing.
_BEYOND_DOUBT = 4


class Plan(NamedTuple):
    """Which stages to compile, and `MesaOptions.schedule`."""

    exchange: bool = True
    audit: bool = False
    finish: bool = True
    schedule: str = "auto"


class Found(NamedTuple):
    """The best point, and how it was reached.

    Attributes:
        score: The objective plus the charges for the imperfections, over the snapshot count.
        support: As in `Descent`.
        doubtful: Which sources the data can do without.
    """

    point: Point
    score: Array
    support: Array
    doubtful: Array
    decrement: Array
    converged: Array
    steps: Array
    exchanges: Array


class _Search(NamedTuple):
    """`wanted` is the number of sources now sought, and `to_match` the count's score before the audit's last drop."""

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


def fit_general(problem: Problem, start: Point, effort: Array, plan: Plan) -> Found:
    """Solve one problem from a start with any number of its sources, or none. A count of -1 asks for nothing."""
    value, count = problem.least_value, problem.num_sources
    like = Found(start, value, start.powers[:, :1], start.used, value, count > 0, count, count)
    return lanewise(partial(_solve, plan), (problem, start, effort.astype(value.dtype)), like)


def _solve(plan: Plan, inputs: tuple[Problem, Point, Array]) -> Found:
    problem, start, effort = inputs
    descent, none = begin_descent(start), jnp.zeros_like(problem.num_sources)
    if start.diffuse is None:  # white noise alone needs no fitting
        descent = descent._replace(
            steps=jnp.where(start.used.any((0, 1)) | (problem.num_sources == 0), 0, _MOST_STEPS + none)
        )
    stage = jnp.where(problem.num_sources < 0, _DONE, none + _SEEK)
    state = _Search(
        descent,
        descent,
        descent.value,
        stage,
        problem.num_sources,
        descent.value,
        start.used & False,
        moves.no_memory(start),
        *[none] * 4,
    )
    width = block_width(none.size, max(LANES // problem.bands, 1), plan.schedule)
    state = while_regrouped(
        lambda state: state.stage != _DONE, partial(_advance, plan), (problem, effort), state, width
    )
    last = state.current if plan.finish else state.best
    # A model that fits poorly converges slowly, and is near enough long before the precision's limit.
    converged = last.decrement <= tolerance(problem) ** 0.6 + last.rounding**2
    point = select(_has_finished(problem, last), stepped(problem, last), last.point) if plan.finish else last.point
    return Found(
        point, state.best_score, last.support, state.doubtful, last.decrement, converged, state.steps, state.exchanges
    )


def _advance(plan: Plan, task: tuple[Problem, Array], state: _Search) -> _Search:
    problem, effort = task

    def one_step(carry: tuple[Array, Descent, Array, Array]) -> tuple[Array, Descent, Array, Array]:
        count, descent, steps, ended = carry
        descent = select(ended, descent, descend(problem, descent))
        return count + 1, descent, steps + ~ended, _has_ended(problem, state, descent)

    first = jnp.int32(0), state.current, state.steps, _has_ended(problem, state, state.current)
    _, current, steps, ended = lax.while_loop(
        lambda carry: (carry[0] < _STEPS_A_PASS) & ~carry[3].all(), one_step, first
    )
    state = state._replace(current=current, steps=steps)
    complete = ended & (state.stage < _FINISH) & (num_used(current.point) == state.wanted)
    choice = Choice(current.point, complete & False, jnp.zeros_like(current.value))
    score = current.value
    if has_choices(current.point) and problem.num_snapshots is not None:
        choice = lax.cond(complete.any(), lambda: choose(problem, current.point), lambda: choice)
        score += choice.charge / problem.num_snapshots
    changing = complete & choice.changed & (state.choices < _MOST_CHOICES)
    judged = _judge(plan, problem, effort, state, score)
    changed = state._replace(current=begin_descent(choice.point), choices=state.choices + 1)
    settled = complete & ~changing
    state = select(
        changing,
        changed,
        select(settled, judged, state._replace(stage=jnp.where(ended & (state.stage == _FINISH), _DONE, state.stage))),
    )
    return _move(plan, problem, state, settled, ended & ~changing)


def _has_finished(problem: Problem, descent: Descent) -> Array:
    return descent.decrement <= tolerance(problem) + descent.rounding**2


def _has_ended(problem: Problem, state: _Search, descent: Descent) -> Array:
    enough = jnp.maximum(_SEEKING_FALL * problem.bands, descent.rounding)
    if problem.num_snapshots is not None:
        enough = jnp.minimum(enough, _SEEKING_NATS / problem.num_snapshots)
    complete = num_used(descent.point) == state.wanted
    most = jnp.where(complete, _MOST_STEPS, _PASSING_STEPS[problem.bands > 1])
    seeking = (descent.decrement <= enough) | (descent.steps >= most)
    if not has_choices(descent.point):  # or a change of model could still rescue it
        hopeless = descent.value - _OPTIMISM * descent.decrement > state.best_score
        seeking |= complete & hopeless & (descent.steps >= 3) & (state.stage == _SEEK)
    finished = _has_finished(problem, descent) | (descent.steps >= _FINISHING_STEPS)
    return jnp.where(state.stage < _FINISH, seeking, finished | (state.stage == _DONE))


def _judge(plan: Plan, problem: Problem, effort: Array, state: _Search, score: Array) -> _Search:
    """After a descent whose model is settled: keep it if it is the best so far, and decide what comes next."""
    current, seeking = state.current, state.stage == _SEEK
    margin = jnp.clip(1e-3 * (score - problem.least_value), 1e-10, 1e-4 * problem.bands) + 4 * current.rounding
    better = seeking & ((score < state.best_score - margin) | ~jnp.isfinite(state.best_score))
    best, best_score = select(better, (current, score), (state.best, state.best_score))
    failures = jnp.where(better, 0, state.failures + 1)
    going_on = seeking & plan.exchange & _is_worth_another(problem, effort, best, best_score, failures, state.exchanges)
    state = state._replace(
        current=select(seeking, best, current),
        best=best,
        best_score=best_score,
        memory=select(better, moves.no_memory(best.point), state.memory),
        choices=jnp.zeros_like(failures),
        failures=failures,
        exchanges=state.exchanges + going_on,
    )
    if plan.audit:
        state = select(going_on, state, _audit(problem, state, jnp.where(seeking, best_score, score)))
    over = ~going_on & ((state.stage == _SEEK) | (state.stage == _FINISH))
    resumed = state._replace(
        current=best._replace(steps=0 * failures), stage=0 * failures + (_FINISH if plan.finish else _DONE)
    )
    return select(over, resumed, state)


def _audit(problem: Problem, state: _Search, score: Array) -> _Search:
    """Mark the sources dropped so far if they were not missed, and go on to the weakest that is left."""
    assert problem.num_snapshots is not None
    point, score = state.current.point, count_score(problem, score, state.wanted)
    unmissed = (state.stage == _SEEK) | (score < state.to_match)
    doubtful = select(unmissed, state.best.point.used & ~point.used, state.doubtful)
    weak = problem.num_snapshots * state.current.support.min((0, 1)) < _BEYOND_DOUBT * source_charge(problem)
    going_on = unmissed & (state.wanted > 0) & (weak | (problem.bands > 1))
    stage = jnp.where(going_on, _AUDIT, _FINISH).astype(jnp.int32)
    return state._replace(stage=stage, wanted=state.wanted - going_on, to_match=score, doubtful=doubtful)


def _move(plan: Plan, problem: Problem, state: _Search, settled: Array, ended: Array) -> _Search:
    """Start the next descent wherever one has ended and the sources are to change."""
    if not (plan.exchange or plan.audit):
        return state
    point, support = state.current.point, state.current.support
    surplus, moving = num_used(point) - state.wanted, ended & (state.stage < _FINISH)
    if problem.precision is not None:  # a prior props up the support of a false source, but not so much its power
        support = point.powers.sum(1, keepdims=True)
    move, turn = moves.scheduled(state.failures)
    move = jnp.where(surplus == 0, move, jnp.where(surplus > 0, moves.SHRINK, moves.GROW))
    move, turn = jnp.where(moving, move, moves.STAY), jnp.where(surplus == 0, turn, 0)

    def next_start() -> tuple[Point, moves.Memory]:
        if plan.exchange:
            return moves.apply_move(problem, point, support, state.memory, move, turn)
        return moves.without(problem, point, moves.weakest(point, support, state.memory, turn)), state.memory

    start, memory = lax.cond(moving.any(), next_start, lambda: (point, state.memory))
    return select(moving, state._replace(current=begin_descent(start), memory=memory), state)


def _is_worth_another(
    problem: Problem, effort: Array, best: Descent, score: Array, failures: Array, exchanges: Array
) -> Array:
    """The need is the most that any other solution could gain, over what giving up the weakest source would lose."""
    misfit = score - problem.least_value
    support = best.support.min((0, 1)) - (0 if problem.precision is None else problem.precision * problem.bands / 2)
    need = jnp.maximum(misfit / jnp.maximum(support, 1e-6), _NEED_OF_MISFIT * jnp.minimum(misfit / problem.bands, 1))
    if problem.precision is not None or problem.wall is not None:
        need *= 5  # a prior that ties the sources together makes more local optima, and props up false sources
    least, full = _NEED_RANGE
    share = jnp.minimum(jnp.log(jnp.maximum(need * effort / least, 1)) / jnp.log(full / least), 1)
    return (failures < _PATIENCE * effort * share) & (exchanges < _MOST_EXCHANGES * effort) & (problem.num_sources > 0)
