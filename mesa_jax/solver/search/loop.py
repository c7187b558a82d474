"""Refinement and source exchange as one loop, which each trial leaves as soon as it is done. Lane code."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax.batching.scheduling import while_regrouped
from mesa_jax.likelihood.ideal import noise_floor
from mesa_jax.linalg.lanes import identity, select, whiten
from mesa_jax.solver.newton.descent import NewtonDescent, begin_descent, descend, has_converged
from mesa_jax.solver.problem import GridProblem, Sources
from mesa_jax.solver.search.exchange import exchange, is_comb, leads_to_way_station
from mesa_jax.solver.search.rules import (
    PRIOR_NEED,
    ROUNDS,
    better_by,
    is_hopeless,
    loss_without,
    need_of,
    share_of_patience,
    surprise,
)

# A block is regrouped once this share of its descents has ended, or after this many steps.
_ENDED_SHARE, _STEPS_A_PASS = 0.5, 8
# Steps in one descent. Only a flat valley, as between two merging sources, takes more than 30.
_MOST_STEPS = 150
# A model with a source too many or too few is only a way station, and gets this many steps.
_PASSING_STEPS = 4
# At unit effort, the search starts at the first need and has all its patience from the second. On random scenes,
# trials that have missed the optimum nearly all show a need above 1, and well-posed ones that have not, below 0.2.
_NEED_RANGE = (0.2, 4.0)
# The least need of a large misfit, which buys two exchanges.
_NEED_OF_MISFIT = 0.4
# Exchanges that may fail in a row at unit effort.
_PATIENCE = 8
# Given the snapshot count, the patience doubles as the misfit goes from the first to the second of these numbers of
# standard deviations above what chance would leave.
_SURPRISE_RANGE = (1.5, 3.0)
# A prior that ties the sources together makes more local optima, so it raises the effort by this factor.
_PRIOR_EFFORT = 2


class ExchangeState(NamedTuple):
    """The descent under way, the best one that has ended, the exchanges since it was found, and totals."""

    current: NewtonDescent
    ended: Array
    best: NewtonDescent
    failures: Array
    exchanges: Array
    steps: Array
    done: Array


class _Task(NamedTuple):
    problem: GridProblem
    effort: Array | None
    least_value: Array


def search(problem: GridProblem, start: Sources, effort: Array | None, width: int) -> ExchangeState:
    """Refine the start, then exchange sources while the trial shows a need. With no `effort`, only refine."""
    floor = noise_floor(start.powers.dtype)
    unstructured = whiten(problem.covariance + floor * identity(problem.covariance), floor)[1] + len(problem.grid)
    descent, none = begin_descent(start), jnp.zeros_like(start.num_used)
    state = ExchangeState(descent, none > 0, descent, none, none, none, none > 0)
    task = _Task(problem, effort, unstructured)
    return while_regrouped(lambda state: ~state.done, _advance, task, state, width, kind=_kind)


def _kind(task: _Task, state: ExchangeState) -> Array:
    """What a lane does next. Lanes of one kind all need a move or none, and then about as many steps."""
    return jnp.where(state.ended, 1 + leads_to_way_station(task.problem, state.current.sources, state.failures), 0)


def _advance(task: _Task, state: ExchangeState) -> ExchangeState:
    """Make the next move where a descent has ended, and descend."""
    least_ended = state.done.sum() + _ENDED_SHARE * (~state.done).sum()

    def under_way(carry: tuple[Array, NewtonDescent, Array]) -> Array:
        return (carry[0] < _STEPS_A_PASS) & (carry[2].sum() < least_ended)

    def one_step(carry: tuple[Array, NewtonDescent, Array]) -> tuple[Array, NewtonDescent, Array]:
        count, descent, ended = carry
        descent = select(ended, descent, descend(task.problem, descent))
        return count + 1, descent, ended | _has_ended(task, descent, state.best)

    current = state.current if task.effort is None else _moved(task.problem, state)
    _, current, ended = lax.while_loop(under_way, one_step, (jnp.int32(0), current, state.done))
    return _judge(task, state._replace(current=current, ended=ended))


def _moved(problem: GridProblem, state: ExchangeState) -> NewtonDescent:
    """The next descent where one has ended: from the best optimum, or on from a way station."""

    def moved() -> Sources:
        base = select(state.current.sources.num_used == problem.num_sources, state.best, state.current)
        return exchange(problem, base.sources, base.significance, state.failures)

    proposal = lax.cond((state.ended & ~state.done).any(), moved, lambda: state.current.sources)
    return select(state.ended, begin_descent(proposal), state.current)


def _to_beat(task: _Task, best: NewtonDescent) -> Array:
    return best.value - better_by(best.value - task.least_value, best.rounding)


def _has_ended(task: _Task, descent: NewtonDescent, best: NewtonDescent) -> Array:
    hopeless = is_hopeless(descent.value, descent.decrement, descent.steps, _to_beat(task, best))
    most_steps = jnp.where(descent.sources.num_used == task.problem.num_sources, _MOST_STEPS, _PASSING_STEPS)
    return (hopeless & (most_steps == _MOST_STEPS)) | has_converged(descent) | (descent.steps >= most_steps)


def _judge(task: _Task, state: ExchangeState) -> ExchangeState:
    """Where a descent has ended, keep it if it is the best so far, and decide whether to go on."""
    current, ended = state.current, state.ended
    complete = ended & (current.sources.num_used == task.problem.num_sources)
    better = complete & (current.value < _to_beat(task, state.best))
    best = select(better, current, state.best)
    failures = jnp.where(better, -is_comb(task.problem, best.sources).astype(jnp.int32), state.failures + complete)
    going_on = complete & _is_worth_another(task, best, failures, state.exchanges)
    steps = state.steps + jnp.where(ended, current.steps, 0)
    return ExchangeState(current, ended, best, failures, state.exchanges + going_on, steps, complete & ~going_on)


def _is_worth_another(task: _Task, best: NewtonDescent, failures: Array, exchanges: Array) -> Array:
    if task.effort is None:
        return jnp.zeros_like(failures, bool)
    effort, need = task.effort, _need(task, best)
    if task.problem.ties_sources:
        effort, need = _PRIOR_EFFORT * effort, PRIOR_NEED * need
    share = share_of_patience(need * effort, *_NEED_RANGE)
    patience = _PATIENCE * effort * share * (1 + _surprise(task, best))
    return (failures < patience) & (exchanges < ROUNDS * _PATIENCE * effort)


def _surprise(task: _Task, best: NewtonDescent) -> Array:
    """From 0 for a misfit that chance explains, or with no snapshot count, to 1 for one that it does not."""
    problem, (low, high) = task.problem, _SURPRISE_RANGE
    freedom = jnp.maximum(len(problem.grid) ** 2 - 2 * problem.num_sources - 1, 1).astype(best.value.dtype)
    deviations = surprise(problem.num_snapshots * (best.value - task.least_value), freedom)
    return jnp.clip((deviations - low) / (high - low), 0, 1)


def _need(task: _Task, best: NewtonDescent) -> Array:
    weakest = jnp.where(best.sources.in_use, best.significance, jnp.inf).min(0)
    if task.problem.precision is not None:
        weakest = weakest - task.problem.precision
    return need_of(best.value - task.least_value, loss_without(jnp.maximum(weakest, 1e-5)), _NEED_OF_MISFIT)
