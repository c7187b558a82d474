"""What the general search is given, what it keeps as it goes, and what it returns. Lane code."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mesa_jax._kernels.lanes import abs2, argmax_mask, select, stored, widen
from mesa_jax._pytree import pytree
from mesa_jax.arrays.directions import distances
from mesa_jax.arrays.manifold import Manifold
from mesa_jax.model.point import Point, error_width, in_use, num_pairs, num_used, source_covariance
from mesa_jax.solver.descent import is_within
from mesa_jax.solver.moves import MoveHistory, no_history
from mesa_jax.solver.problem import Problem, is_beyond_chance
from mesa_jax.solver.scoring import begin_descent, has_converged, negligible, stepped
from mesa_jax.solver.search import DONE, SearchState
from mesa_jax.solver.search_rules import GENERAL, SAME_LOBE

# The stages. `stages.py` says what each is, and which follows which.
FORWARD, BACKWARD, EXCHANGE, MULTIPATH, COMPARE, POLISH = range(DONE)
# A model that fits poorly converges slowly. Once a step predicts this share of the misfit, it is a small part of a
# standard error.
_SETTLED_SHARE = 1e-5
# With so many pairs, and unknowns for this share of the covariance's numbers, correlated sources fit elsewhere too.
_MANY_PAIRS, _MANY_UNKNOWNS = 3, 0.5
# So they do with sensor errors or a misfit, unless there are this many sensors for each.
_SENSORS_PER_PATH = 3
# A pair that shares less of its power only takes up a slight misfit, and moves no source far.
_SHARED_POWER = 0.25
# Further optima hold almost none of the posterior.
_MAX_RIVALS = 6


class Plan(NamedTuple):
    """The parts of the search to compile.

    Attributes:
        exchange: Whether to add and exchange sources.
        select_model: Whether to compare counts and choose imperfections.
        polish: Whether to end with a descent to the precision's limit.
        rivals: Whether to keep the other optima that are met.
        schedule: As in `MesaOptions`.
    """

    exchange: bool = True
    select_model: bool = False
    polish: bool = True
    rivals: bool = False
    schedule: str = "auto"


class Task(NamedTuple):
    """A problem, and how to search it. All are values, so one program serves every count that the slots can hold.

    Attributes:
        min_sources, max_sources: The counts to choose from. They are equal if the count is given.
        effort: As in `MesaOptions`.
        has_ambiguities: Whether the array has lobes so alike that every source should be tried in another.
        keeps_ideal: Whether to take on no imperfection, though the model allows them.
    """

    problem: Problem
    min_sources: Array
    max_sources: Array
    effort: Array
    has_ambiguities: Array
    keeps_ideal: Array

    @property
    def is_counting(self) -> Array:
        """Return whether the count is to be chosen."""
        return self.min_sources < self.max_sources


class Record(NamedTuple):
    """A point at which a descent has ended.

    Attributes:
        count_score: Its `score_for_count`, by which counts are compared. Infinite in an empty row.
        score: The objective plus the penalties on its imperfections, by which points of one model are compared.
        marginal: The score with any unstructured errors integrated out, by which models are compared.
        value: The objective.
        width: That of the unstructured errors, as in `marginal_score`.
        likelihood_ratios: The rise in the objective from removing each source.
    """

    count_score: Array
    score: Array
    marginal: Array
    value: Array
    width: Array
    likelihood_ratios: Array
    point: Point


class Rivals(NamedTuple):
    """The best few distinct optima that a search has met at its count.

    Attributes:
        values: `(rivals, 1)`: their objectives, infinite in an empty row.
        directions, used: Each one's, as in `Point`.
    """

    values: Array
    directions: Array
    used: Array


@pytree()
@dataclass(frozen=True)
class GeneralState(SearchState[Point]):
    """A search, the best points that its descents have ended at, and what decides the next.

    Attributes:
        records: One for each count, and one for the multipath stage; or a single one, if no counts are compared.
        to_beat: The objective that the descent must get below to matter.
        score_at_turn: The best count score when the search last turned from counts to exchanges or back.
        doubtful: With a given count, the sources that the fit would not miss.
        num_sources: The number of sources now sought.
        tried_multipath: Whether the multipath stage has been entered, or is ruled out.
        choices: Changes of model since the sources last changed.
        turns: Those between counts and exchanges so far.
    """

    records: Array
    to_beat: Array
    score_at_turn: Array
    doubtful: Array
    history: MoveHistory
    rivals: Rivals | None
    num_sources: Array
    tried_multipath: Array
    choices: Array
    turns: Array


class SearchResult(NamedTuple):
    """The best point and how it was reached, with the score of each count that was tried."""

    point: Point
    count_scores: Array
    likelihood_ratios: Array
    doubtful: Array
    decrement: Array
    converged: Array
    steps: Array
    exchanges: Array
    rivals: Rivals | None


def begin_search(plan: Plan, task: Task, start: Point) -> GeneralState:
    """Return a search from a start with any number of sources, or none."""
    descent, none, history = begin_descent(start), jnp.zeros_like(task.max_sources), no_history(start)
    if start.diffuse is None:  # white noise alone needs no fitting before a source is added
        fitted = ~start.used.any((0, 1)) & (task.min_sources > 0)
        descent = descent._replace(steps=GENERAL.max_steps * fitted.astype(none.dtype))
    return GeneralState.first(
        descent,
        stage=jnp.where(task.is_counting, FORWARD, EXCHANGE),
        records=_no_records(start, num_rows(plan, start)),
        to_beat=descent.value,
        score_at_turn=descent.value,
        doubtful=history.newest,
        history=history,
        rivals=no_rivals(start) if plan.rivals else None,
        num_sources=jnp.clip(num_used(start), task.min_sources, task.max_sources),
        tried_multipath=task.keeps_ideal,
        choices=none,
        turns=none,
    )


def outcome(plan: Plan, task: Task, state: GeneralState) -> SearchResult:
    """Return the result of a search that is done."""
    problem, last = task.problem, state.current
    enough = negligible(problem) + _SETTLED_SHARE * (last.value - problem.min_nll)
    converged = is_within(enough, last.decrement, last.rounding)
    point = select(has_converged(problem, last), stepped(problem, last), last.point) if plan.polish else last.point
    return SearchResult(
        point=point,
        count_scores=count_scores_of(state.records),
        likelihood_ratios=last.significance,
        doubtful=state.doubtful | _undetermined(problem, point, last.value),
        decrement=last.decrement,
        converged=converged,
        steps=state.steps,
        exchanges=state.exchanges,
        rivals=state.rivals,
    )


def _undetermined(problem: Problem, point: Point, value: Array) -> Array:
    """Mark the correlated sources of a point that has unknowns enough to fit wherever they are."""
    if point.pairs is None:
        return point.used & False
    shared = abs2(source_covariance(point)) > _SHARED_POWER * point.powers[:, None] * point.powers[None]
    correlated, sensors = shared.sum(1) > 1, len(problem.covariance)
    is_free = in_use(point).sum((0, 1)) >= _MANY_UNKNOWNS * sensors**2
    has_errors = (error_width(point) > 0) | is_beyond_chance(problem, value)
    is_free |= has_errors & (_SENSORS_PER_PATH * correlated.sum((0, 1)) > sensors)
    return correlated & (is_free & (num_pairs(point) >= _MANY_PAIRS))[None, None]


# The records are the rows of one table. As separate leaves, every read and write would be a dozen kernels to compile.


def num_rows(plan: Plan, start: Point) -> int:
    """Return the number of records that a search keeps."""
    return len(start.used) + 1 + (start.pairs is not None and plan.exchange) if plan.select_model else 1


def _no_records(point: Point, rows: int) -> Array:
    """Return an empty table, `(rows, numbers)`, with room for points like this one."""
    unknown = jnp.full_like(point.noise[0], jnp.inf)
    row = _as_row(Record(unknown, unknown, unknown, unknown, unknown, point.powers[:, :1], point))
    return jnp.broadcast_to(row, (rows, *row.shape))


def count_scores_of(records: Array) -> Array:
    """Return each row's count score."""
    return records[:, 0]


def with_record(records: Array, row: Array, record: Record) -> Array:
    """Return the table with the record in this row."""
    return jnp.where(_is_row(records, row)[:, None], stored(_as_row(record))[None], records)


def read_record(records: Array, row: Array, like: Point) -> Record:
    """Return the record in one row."""
    numbers, lanes, start = stored(jnp.where(_is_row(records, row)[:, None], records, 0).sum(0)), row.ndim, 0

    def next_leaf(leaf: Array) -> Array:
        nonlocal start
        start += (size := math.prod(leaf.shape[: leaf.ndim - lanes]))
        return numbers[start - size : start].reshape(leaf.shape).astype(leaf.dtype)

    one = numbers[0]
    return jax.tree.map(next_leaf, Record(one, one, one, one, one, like.powers[:, :1], like))


def _is_row(records: Array, row: Array) -> Array:
    """Mark one of the table's rows."""
    return widen(jnp.arange(len(records), dtype=row.dtype), row, 0) == row[None]


def _as_row(record: Record) -> Array:
    lanes, real = record.count_score.shape, record.count_score.dtype
    return jnp.concatenate([leaf.reshape(-1, *lanes).astype(real) for leaf in jax.tree.leaves(record)])


# The rivals.


def no_rivals(point: Point) -> Rivals:
    """Return empty rows for optima like this point."""
    empty = jnp.full_like(point.powers[0, :1], jnp.inf), point.directions, point.used & False
    return Rivals(*(jnp.broadcast_to(leaf, (_MAX_RIVALS, *leaf.shape)) for leaf in empty))


def with_rival(manifold: Manifold, rivals: Rivals, point: Point, value: Array) -> Rivals:
    """Put the point in place of the same optimum, or else of the worst, if its objective is lower."""
    values = values_at_count(rivals, point)
    is_same = (matches(manifold, rivals, point).any(1) == point.used[None]).all(1) & jnp.isfinite(values)
    place = argmax_mask(jnp.where(is_same.any(0)[None], is_same * 1.0, values)) & (value[None, None] < values)
    return Rivals(
        jnp.where(place, value[None, None], rivals.values),
        jnp.where(place[:, None, None], point.directions[None], rivals.directions),
        jnp.where(place[:, None], point.used[None], rivals.used),
    )


def matches(manifold: Manifold, rivals: Rivals, point: Point) -> Array:
    """Mark the sources that are each other's nearest and share a lobe, as `(rivals, their slots, its slots, 1)`."""
    gaps = distances(manifold, rivals.directions.reshape(-1, *point.directions.shape[1:]), point.directions)
    gaps = gaps.reshape(_MAX_RIVALS, -1, *gaps.shape[1:])
    gaps = stored(jnp.where(rivals.used[:, :, None] & point.used[None, None], gaps, jnp.inf))
    return (gaps == gaps.min(1, keepdims=True)) & (gaps == gaps.min(2, keepdims=True)) & (gaps < SAME_LOBE)


def values_at_count(rivals: Rivals, point: Point) -> Array:
    """Return the objectives of the rivals with as many sources as the point; infinite for the others."""
    return jnp.where(rivals.used.sum(1) == point.used.sum(0)[None], rivals.values, jnp.inf)
