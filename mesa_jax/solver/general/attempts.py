"""One trial's search, with a second attempt where echoes may have misled the first.

Taking on one imperfection at a time can go wrong with a group of echoes: large sensor errors explain it sooner than
any one pair does. The second attempt seeks the same number of sources on a perfect array with every pair correlated.
The first then resumes, with that answer as one more candidate.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax.batching.lanewise import lanewise
from mesa_jax.likelihood.point import Point
from mesa_jax.linalg.lanes import select
from mesa_jax.solver.general import moves
from mesa_jax.solver.general.descent import begin_descent, has_finished, negligible, stepped
from mesa_jax.solver.general.need import has_aliases
from mesa_jax.solver.general.problem import Problem
from mesa_jax.solver.general.search import SEEK, SUSPENDED, Plan, Search, Task, begin_search, run_search

# A model that fits poorly converges slowly. Once a step promises this share of the misfit, it is a small part of a
# standard error.
_SETTLED_SHARE = 1e-5


class Found(NamedTuple):
    """The best point, and how it was reached. `score`, `support` and the rest are as in `Search` and `Descent`."""

    point: Point
    score: Array
    support: Array
    doubtful: Array
    decrement: Array
    converged: Array
    steps: Array
    exchanges: Array


def fit_general(problem: Problem, start: Point, effort: Array, plan: Plan) -> Found:
    """Solve one problem from a start with any number of its sources, or none. A count of -1 asks for nothing."""
    value, count = problem.least_value, problem.num_sources
    no = jnp.zeros((), bool)
    task = Task(problem, effort.astype(value.dtype), has_aliases(problem.manifold) if plan.exchange else no, no, no)
    like = Found(start, value, start.powers[:, :1], start.used, value, no, count, count)
    return lanewise(partial(_solve, plan), (task, start), like)


def _solve(plan: Plan, inputs: tuple[Task, Point]) -> Found:
    task, start = inputs
    problem, state = task.problem, begin_search(task.problem, start, task.problem.num_sources >= 0)
    if start.pairs is None or not plan.exchange:
        state = run_search(plan, task, state)
    else:
        state = _with_second_attempt(plan, task, start, state)
    last = state.current
    enough = negligible(problem) + _SETTLED_SHARE * (last.value - problem.least_value)
    converged = last.decrement <= enough + last.rounding**2
    point = select(has_finished(problem, last), stepped(problem, last), last.point) if plan.finish else last.point
    counts = state.steps, state.exchanges
    return Found(point, state.best_score, last.support, state.doubtful, last.decrement, converged, *counts)


def _with_second_attempt(plan: Plan, task: Task, start: Point, state: Search) -> Search:
    """The three runs share one loop, so that the search is compiled once."""
    assert start.pairs is not None
    problem, count = task.problem, task.problem.num_sources
    possible = (count > 1) & (count < len(problem.covariance)) & (count * (count - 1) // 2 <= start.pairs.shape[1])

    def run(number: Array, carry: tuple[Search, Search]) -> tuple[Search, Search]:
        first, last = carry
        is_first, is_second = (jnp.broadcast_to(number == which, count.shape) for which in range(2))
        suspended = first.stage == SUSPENDED
        second = begin_search(problem, moves.as_echoes(start), suspended)
        resumed = first._replace(
            current=begin_descent(last.best.point),
            stage=jnp.zeros_like(count) + SEEK,
            failures=jnp.zeros_like(count) - 1,
            exchanges=last.exchanges,
            steps=first.steps + last.steps,
        )
        state = select(is_second, second, select(suspended, resumed, first))
        posed = task._replace(may_suspend=is_first & possible & (task.effort > 0), as_echoes=is_second)
        state = run_search(plan, posed, state)
        return select(is_first, state, first), state

    return lax.fori_loop(0, 3, run, (state, state))[1]
