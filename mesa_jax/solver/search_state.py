"""The best point that a search has found for each number of sources. Lane code.

Each is a row of one table. As separate leaves, every read and write would be a dozen kernels to compile.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mesa_jax._kernels.lanes import abs2, marks_highest, select, stored, widen
from mesa_jax.arrays.directions import distances
from mesa_jax.arrays.manifold import Manifold
from mesa_jax.model.point import Point, error_width, in_use, num_pairs, num_used, source_covariance
from mesa_jax.solver.moves import Memory, no_memory
from mesa_jax.solver.problem import Problem, is_beyond_chance
from mesa_jax.solver.scoring import Descent, begin_descent, has_converged, negligible, stepped
from mesa_jax.solver.search_rules import SAME_LOBE


class Record(NamedTuple):
    """A point at which a descent has ended.

    Attributes:
        merit: Its `count_score`, by which counts are compared. Infinite in an empty row.
        score: The objective plus the charges for its imperfections, by which points of one model are compared.
        marginal: The score with any unstructured errors integrated out, by which models are compared.
        value: The objective.
        width: That of those errors, as in `marginal_score`.
        support: As in `Descent`.
    """

    merit: Array
    score: Array
    marginal: Array
    value: Array
    width: Array
    likelihood_ratios: Array
    point: Point


def empty_table(point: Point, rows: int) -> Array:
    """`(rows, numbers)`, with room for points like this one."""
    unknown = jnp.full_like(point.noise[0], jnp.inf)
    row = _as_row(Record(unknown, unknown, unknown, unknown, unknown, point.powers[:, :1], point))
    return jnp.broadcast_to(row, (rows, *row.shape))


def merits_of(table: Array) -> Array:
    """Each row's merit."""
    return table[:, 0]


def written(table: Array, row: Array, record: Record) -> Array:
    """The table with the record in this row."""
    return jnp.where(is_row(table, row)[:, None], stored(_as_row(record))[None], table)


def read(table: Array, row: Array, like: Point) -> Record:
    """The record in one row."""
    numbers, lanes, start = stored(jnp.where(is_row(table, row)[:, None], table, 0).sum(0)), row.ndim, 0

    def next_leaf(leaf: Array) -> Array:
        nonlocal start
        start += (size := math.prod(leaf.shape[: leaf.ndim - lanes]))
        return numbers[start - size : start].reshape(leaf.shape).astype(leaf.dtype)

    one = numbers[0]
    return jax.tree.map(next_leaf, Record(one, one, one, one, one, like.powers[:, :1], like))


def is_row(table: Array, row: Array) -> Array:
    """Marks one of a table's rows."""
    return widen(jnp.arange(len(table), dtype=row.dtype), row, 0) == row[None]


def _as_row(record: Record) -> Array:
    lanes, real = record.merit.shape, record.merit.dtype
    return jnp.concatenate([leaf.reshape(-1, *lanes).astype(real) for leaf in jax.tree.leaves(record)])


# ~ The best few distinct optima that a search has met at its count. Lane code.

# Further optima hold almost none of the posterior.
_KEPT = 6


class Rivals(NamedTuple):
    """`(kept, 1)` objectives, infinite in an empty row, and each optimum's `directions` and `used` as in `Point`."""

    values: Array
    directions: Array
    used: Array


def no_rivals(point: Point) -> Rivals:
    """Room for optima like this point."""
    empty = jnp.full_like(point.powers[0, :1], jnp.inf), point.directions, point.used & False
    return Rivals(*(jnp.broadcast_to(leaf, (_KEPT, *leaf.shape)) for leaf in empty))


def matches(manifold: Manifold, rivals: Rivals, point: Point) -> Array:
    """`(kept, their slots, its slots, 1)`: which sources are each other's nearest, and share a lobe."""
    gaps = distances(manifold, rivals.directions.reshape(-1, *point.directions.shape[1:]), point.directions)
    gaps = gaps.reshape(_KEPT, -1, *gaps.shape[1:])
    gaps = stored(jnp.where(rivals.used[:, :, None] & point.used[None, None], gaps, jnp.inf))
    return (gaps == gaps.min(1, keepdims=True)) & (gaps == gaps.min(2, keepdims=True)) & (gaps < SAME_LOBE)


def values_at_count(rivals: Rivals, point: Point) -> Array:
    """The objectives of those with as many sources as the point; infinite for the others."""
    return jnp.where(rivals.used.sum(1) == point.used.sum(0)[None], rivals.values, jnp.inf)


def with_rival(manifold: Manifold, rivals: Rivals, point: Point, value: Array) -> Rivals:
    """The point takes the place of the same optimum, or else of the worst, if its objective is lower."""
    values = values_at_count(rivals, point)
    is_same = (matches(manifold, rivals, point).any(1) == point.used[None]).all(1) & jnp.isfinite(values)
    place = marks_highest(jnp.where(is_same.any(0)[None], is_same * 1.0, values)) & (value[None, None] < values)
    return Rivals(
        jnp.where(place, value[None, None], rivals.values),
        jnp.where(place[:, None, None], point.directions[None], rivals.directions),
        jnp.where(place[:, None], point.used[None], rivals.used),
    )


# ~ What a search is asked, where it stands, and what it has found.

# `stages.py` says what each is, and which follows which.
FORWARD, BACKWARD, EXCHANGE, MULTIPATH, COMPARE, POLISH, DONE = range(7)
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
    select_model: bool = False
    polish: bool = True
    rivals: bool = False
    schedule: str = "auto"


class Task(NamedTuple):
    """A problem, and how to search it. All are values, so one program serves every count that the slots can hold.

    Attributes:
        fewest, most: The counts to choose from. They are equal if the count is given.
        effort: As in `MesaOptions`.
        aliased: Whether the array has lobes so alike that every source should be tried in another.
        keeps_ideal: Whether to take on no imperfection, though the model allows them.
    """

    problem: Problem
    fewest: Array
    most: Array
    effort: Array
    aliased: Array
    keeps_ideal: Array

    @property
    def is_counting(self) -> Array:
        """Whether the count is open."""
        return self.fewest < self.most


class SearchState(NamedTuple):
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
    num_sources: Array
    failures: Array
    echoed: Array
    choices: Array
    exchanges: Array
    turns: Array
    steps: Array


class SearchResult(NamedTuple):
    """The best point and how it was reached, with the `count_score` of each count that was tried."""

    point: Point
    count_scores: Array
    likelihood_ratios: Array
    doubtful: Array
    decrement: Array
    converged: Array
    steps: Array
    exchanges: Array
    rivals: Rivals | None


def num_rows(plan: Plan, start: Point) -> int:
    """The height of the table."""
    return len(start.used) + 1 + (start.pairs is not None and plan.exchange) if plan.select_model else 1


def begin_search(plan: Plan, task: Task, start: Point) -> SearchState:
    """A search from a start with any number of sources, or none."""
    descent, none, memory = begin_descent(start), jnp.zeros_like(task.most), no_memory(start)
    if start.diffuse is None:  # white noise alone needs no fitting before a source is added
        fitted = ~start.used.any((0, 1)) & (task.fewest > 0)
        descent = descent._replace(steps=MAX_STEPS * fitted.astype(none.dtype))
    table = empty_table(start, num_rows(plan, start))
    return SearchState(
        current=descent,
        table=table,
        to_beat=descent.value,
        mark=descent.value,
        doubtful=memory.newest,
        memory=memory,
        rivals=no_rivals(start) if plan.rivals else None,
        stage=jnp.where(task.is_counting, none + FORWARD, EXCHANGE),
        num_sources=jnp.clip(num_used(start), task.fewest, task.most),
        failures=none - 1,
        echoed=task.keeps_ideal,
        choices=none,
        exchanges=none,
        turns=none,
        steps=none,
    )


def outcome(plan: Plan, task: Task, state: SearchState) -> SearchResult:
    """What a search that is done has found."""
    problem, last = task.problem, state.current
    enough = negligible(problem) + _SETTLED_SHARE * (last.value - problem.min_nll)
    converged = last.decrement <= enough + last.rounding**2
    point = select(has_converged(problem, last), stepped(problem, last), last.point) if plan.polish else last.point
    doubtful, counts = state.doubtful | _undetermined(problem, point, last.value), (state.steps, state.exchanges)
    return SearchResult(
        point,
        merits_of(state.table),
        last.likelihood_ratios,
        doubtful,
        last.decrement,
        converged,
        *counts,
        state.rivals,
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
