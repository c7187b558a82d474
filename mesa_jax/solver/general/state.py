"""What a search is asked, where it stands, and what it has found."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mesa_jax._kernels.lanes import abs2, select
from mesa_jax.model.point import Point, error_width, in_use, num_pairs, num_used, source_covariance
from mesa_jax.solver.general.descent import Descent, begin_descent, has_finished, negligible, stepped
from mesa_jax.solver.general.moves import Memory, no_memory
from mesa_jax.solver.general.problem import Problem, is_beyond_chance
from mesa_jax.solver.general.records import empty_table, merits_of
from mesa_jax.solver.general.rivals import Rivals, no_rivals

# `stages.py` says what each is, and which follows which.
RISE, FALL, SEEK, ECHO, OFFER, FINISH, DONE = range(7)
# Steps in one descent. Only a flat valley, as between merging sources, takes so many.
MAX_STEPS = 60
# A model that fits poorly converges slowly. Once a step promises this share of the misfit, it is a small part of a
# standard error.
_SETTLED_SHARE = 1e-5
# With so many pairs, and unknowns for this share of the covariance's numbers, correlated sources fit elsewhere too.
_MANY_PAIRS, _MANY_UNKNOWNS = 3, 0.5
# So they do with sensor errors or a misfit, unless there are this many sensors for each.
_SENSORS_AN_ECHO = 3
# A pair that shares less of its power only takes up a slight misfit, and moves no source far.
_SHARED_POWER = 0.25


class Plan(NamedTuple):
    """Which parts to compile: adding sources, weighing counts and models, the last descent, and rivals."""

    exchange: bool = True
    weigh: bool = False
    finish: bool = True
    rivals: bool = False
    schedule: str = "auto"


class Task(NamedTuple):
    """A problem, and how to search it. All are values, so one program serves every count that the slots can hold.

    Attributes:
        fewest, most: The counts to choose from. They are equal if the count is given.
        effort: As in `MesaOptions`.
        aliased: Whether the array has lobes so alike that every source should be tried in another.
        is_plain: Whether to take on no imperfection, though the model allows them.
    """

    problem: Problem
    fewest: Array
    most: Array
    effort: Array
    aliased: Array
    is_plain: Array

    @property
    def is_counting(self) -> Array:
        """Whether the count is open."""
        return self.fewest < self.most


class Search(NamedTuple):
    """The descent under way, the best points that descents have ended at, and what decides the next.

    Attributes:
        table: A record for each count, and one for the search for echoes; or a single one, if no counts are weighed.
        to_beat: The objective that the descent must get below to matter.
        mark: The best merit when the search last turned from counts to exchanges or back.
        wanted: The number of sources now sought.
        failures: Exchanges that have failed in a row, and -1 until the stage has a point to start them from.
        echoed: Whether echoes have been sought.
    """

    current: Descent
    table: Array
    to_beat: Array
    mark: Array
    doubtful: Array
    memory: Memory
    rivals: Rivals | None
    stage: Array
    wanted: Array
    failures: Array
    echoed: Array
    choices: Array
    exchanges: Array
    turns: Array
    steps: Array


class Found(NamedTuple):
    """The best point and how it was reached, with the `count_score` of each count that was tried."""

    point: Point
    merits: Array
    support: Array
    doubtful: Array
    decrement: Array
    converged: Array
    steps: Array
    exchanges: Array
    rivals: Rivals | None


def num_rows(plan: Plan, start: Point) -> int:
    """The height of the table."""
    return len(start.used) + 1 + (start.pairs is not None and plan.exchange) if plan.weigh else 1


def begin_search(plan: Plan, task: Task, start: Point) -> Search:
    """A search from a start with any number of sources, or none."""
    descent, none, memory = begin_descent(start), jnp.zeros_like(task.most), no_memory(start)
    if start.diffuse is None:  # white noise alone needs no fitting before a source is added
        fitted = ~start.used.any((0, 1)) & (task.fewest > 0)
        descent = descent._replace(steps=MAX_STEPS * fitted.astype(none.dtype))
    table = empty_table(start, num_rows(plan, start))
    return Search(
        current=descent,
        table=table,
        to_beat=descent.value,
        mark=descent.value,
        doubtful=memory.newest,
        memory=memory,
        rivals=no_rivals(start) if plan.rivals else None,
        stage=jnp.where(task.is_counting, none + RISE, SEEK),
        wanted=jnp.clip(num_used(start), task.fewest, task.most),
        failures=none - 1,
        echoed=task.is_plain,
        choices=none,
        exchanges=none,
        turns=none,
        steps=none,
    )


def outcome(plan: Plan, task: Task, state: Search) -> Found:
    """What a search that is done has found."""
    problem, last = task.problem, state.current
    enough = negligible(problem) + _SETTLED_SHARE * (last.value - problem.least_value)
    converged = last.decrement <= enough + last.rounding**2
    point = select(has_finished(problem, last), stepped(problem, last), last.point) if plan.finish else last.point
    doubtful, counts = state.doubtful | _undetermined(problem, point, last.value), (state.steps, state.exchanges)
    return Found(
        point, merits_of(state.table), last.support, doubtful, last.decrement, converged, *counts, state.rivals
    )


def _undetermined(problem: Problem, point: Point, value: Array) -> Array:
    """The correlated sources of a point that has unknowns enough to fit wherever they are."""
    if point.pairs is None:
        return point.used & False
    shared = abs2(source_covariance(point)) > _SHARED_POWER * point.powers[:, None] * point.powers[None]
    correlated, sensors = shared.sum(1) > 1, len(problem.covariance)
    is_free = in_use(point).sum((0, 1)) >= _MANY_UNKNOWNS * sensors**2
    has_errors = (error_width(point) > 0) | is_beyond_chance(problem, value)
    is_free |= has_errors & (_SENSORS_AN_ECHO * correlated.sum((0, 1)) > sensors)
    return correlated & (is_free & (num_pairs(point) >= _MANY_PAIRS))[None, None]
