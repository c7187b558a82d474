"""The general engine's parts of the search in `search.py`, in which it also chooses the count and the model.

`stages.py` decides what comes next, `moves.py` changes the sources, and `general_state.py` holds what is kept. `search`
and `resume` are for one trial, and the rest is lane code.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels.batching import block_width, lanewise
from mesa_jax._kernels.compiling import varying_with
from mesa_jax._kernels.lanes import select
from mesa_jax._kernels.vectorised import stacked
from mesa_jax._pytree import replaced
from mesa_jax.model.point import Point, num_used
from mesa_jax.solver import moves
from mesa_jax.solver.descent import Descent, after_trial
from mesa_jax.solver.general_state import (
    BACKWARD,
    FORWARD,
    MULTIPATH,
    POLISH,
    GeneralState,
    Plan,
    Record,
    SearchResult,
    Task,
    begin_search,
    no_rivals,
    num_rows,
    outcome,
)
from mesa_jax.solver.model_order import score_for_count
from mesa_jax.solver.model_selection import Choice, best_choice, has_choices, marginal_score
from mesa_jax.solver.problem import prediction_bonus
from mesa_jax.solver.scoring import Expansion, begin_descent, expand, has_converged, propose, stepped
from mesa_jax.solver.search import DONE, Engine, advance, run, take_steps
from mesa_jax.solver.search_rules import GENERAL, NEW_START, RELOCATE_PAIR, STAY, completed, is_hopeless
from mesa_jax.solver.stages import after_descent, best_count, is_flexible, pair_retries

# On a CPU a block's derivatives fill about this many numbers, which stay in the cache. A small problem takes more
# lanes, to pay for starting each kernel.
_NUMBERS_PER_BLOCK, _MAX_LANES = 2**15, 64
# Steps between regroupings.
_STEPS_PER_PASS = 3
# A model with a source too many or too few is only intermediate, and gets few steps. With bands it has more to settle.
_INTERMEDIATE_STEPS = (3, 9)
# A count that is too high has a flat likelihood, and needs only enough steps to show that it cannot win.
_STEPS_PER_COUNT = 12
# Before POLISH, a descent ends when it predicts a fall of less than this for each band, and less than this many nats;
_SEARCH_TOLERANCE, _SEARCH_TOLERANCE_NATS = 1e-5, 0.05
# or less than this share of the misfit that is left: in FORWARD, in BACKWARD, and in an exchange.
_SHARES_OF_MISFIT = (1e-2, 1e-3, 1e-4)
# Paths start uncorrelated, so far from their optimum that so many more steps pass before the fall can be predicted.
_MULTIPATH_GRACE = 5
# Changes of model for one set of sources: enough for every pair and each group.
_MAX_CHOICES = 14
# Too little to reorder likelihood ratios that differ, and well above single precision's rounding.
_TIE_BREAK = 1e-2


def search(plan: Plan, task: Task, start: Point) -> SearchResult:
    """Solve one trial from a start with any number of sources, or none. Under `vmap` the trials share lanes."""
    value, count = task.problem.min_nll, task.max_sources
    count_scores = jnp.zeros(num_rows(plan, start), value.dtype)
    rivals = no_rivals(start) if plan.rivals else None
    like = SearchResult(
        start, count_scores, start.powers[:, :1], start.used, value, task.has_ambiguities, count, count, rivals
    )
    return lanewise(partial(_in_lanes, plan), (_with_table(task, None), start), like, task.problem.manifold.table)


def resume(plan: Plan, task: Task, state: GeneralState, steps: Array) -> GeneralState:
    """Return one trial's search once it is done, or has taken this many steps in all."""
    one_pass = partial(advance, _engine(plan, task.problem.manifold.table), task)
    return lax.while_loop(lambda now: (now.tree.stage < DONE) & (now.tree.steps < steps), one_pass, stacked(state)).tree


def _with_table(task: Task, table: Array | None) -> Task:
    """Set the manifold's measured response, which is too large to copy into every lane and so goes beside them."""
    return task._replace(problem=replaced(task.problem, manifold=replaced(task.problem.manifold, table=table)))


def _in_lanes(plan: Plan, inputs: tuple[Task, Point], table: Array | None = None) -> SearchResult:
    """Run `search` in lanes."""
    task, state = inputs[0], begin_search(plan, *inputs)
    numbers = len(state.current.step) * len(task.problem.covariance) ** 2 * task.problem.bands
    lanes = min(1 << max(_NUMBERS_PER_BLOCK // numbers, 1).bit_length() - 1, _MAX_LANES)
    width = block_width(state.stage.size, lanes, plan.schedule)
    return outcome(plan, task, run(_engine(plan, table), task, state, width))


def _engine(plan: Plan, table: Array | None) -> Engine:
    """Return the parts of this plan's search, each of which gives its task this table."""

    def part(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda task, *rest: function(plan, _with_table(task, table), *rest)

    return Engine(part(_move) if plan.exchange or plan.select_model else None, part(_descend), part(_judge), _kind)


def _kind(_: Task, state: GeneralState) -> Array:
    """Return a code for what a lane does next. A block with no move due skips the scan for a new source."""
    return 2 * state.stage + state.is_move_due


def _descend(plan: Plan, task: Task, state: GeneralState) -> tuple[Descent[Point], Array, Expansion | None]:
    """Take a few steps. Model selection reads the last expansion, so a descent that has ended is evaluated in place."""
    problem = task.problem

    def step(descent: Descent[Point], _: Array) -> tuple[Descent[Point], Array, Expansion | None]:
        resting, trial = _has_ended(task, state, descent), stepped(problem, descent)
        trial = select(resting, descent.point, trial) if plan.select_model else trial
        local = expand(problem, trial)
        advanced, is_kept = after_trial(descent, trial, propose(problem, trial, local, descent))
        descent = select(resting, descent, advanced)
        ended = _has_ended(task, state, descent) & (resting | is_kept | (not plan.select_model))
        return descent, ~ended, local if plan.select_model else None

    unread = (state.stage >= POLISH) | (num_used(state.current.point) != state.num_sources) | (not plan.select_model)
    local = jax.eval_shape(expand, problem, state.current.point) if plan.select_model else None
    local = varying_with(state.records, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), local))
    active = ~(_has_ended(task, state, state.current) & unread)
    descent, active, local = take_steps(step, (state.current, active, local), _STEPS_PER_PASS)
    return descent, ~active, local


def _has_ended(task: Task, state: GeneralState, descent: Descent[Point]) -> Array:
    """Return whether a descent has gone as far as its stage needs, or cannot win."""
    problem, complete, stage = task.problem, num_used(descent.point) == state.num_sources, state.stage
    enough = jnp.full_like(descent.value, _SEARCH_TOLERANCE * problem.bands)
    if problem.num_snapshots is not None:
        enough = jnp.minimum(enough, _SEARCH_TOLERANCE_NATS / problem.num_snapshots)
    forward, backward, exchange = _SHARES_OF_MISFIT
    share = jnp.where(stage == FORWARD, forward, jnp.where(stage == BACKWARD, backward, exchange)).astype(enough.dtype)
    enough = jnp.maximum(enough, jnp.maximum(share * (descent.value - problem.min_nll), descent.rounding))
    hopeless = complete & is_hopeless(GENERAL, descent, state.to_beat, grace=_MULTIPATH_GRACE * (stage == MULTIPATH))
    max_steps = jnp.where(stage <= BACKWARD, _STEPS_PER_COUNT, GENERAL.max_steps)
    max_steps = jnp.where(complete, max_steps, _INTERMEDIATE_STEPS[problem.bands > 1])
    is_enough = hopeless | ((descent.decrement <= enough) & jnp.isfinite(descent.value))
    ended = jnp.where(stage < POLISH, is_enough, has_converged(problem, descent))
    return ended | (descent.steps >= max_steps) | (stage >= DONE)


def _judge(plan: Plan, task: Task, state: GeneralState, ended: Array, local: Expansion | None) -> GeneralState:
    """Where a descent has ended, score it, and change its model or go on to what `stages.py` decides."""
    current, zero = state.current, jnp.zeros_like(state.current.value)
    complete = ended & (state.stage < POLISH) & (num_used(current.point) == state.num_sources)
    choice = unchanged = Choice(current.point, zero, zero)
    if local is not None and has_choices(current.point):
        choosing = complete & (state.stage != MULTIPATH)
        choose = partial(best_choice, task.problem, current.point, local)
        choice = lax.cond(choosing.any(), lambda: select(choosing, choose(), unchanged), lambda: unchanged)
    record = _record_of(task, current, local, choice.complexity)
    changing = complete & (plan.select_model and _is_worth_changing(task, state, record, choice.gain))
    waiting = replaced(state, stage=jnp.where(ended & (state.stage == POLISH), DONE, state.stage))
    state = select(complete, after_descent(plan, task, state, record, changing), waiting)
    current = select(changing, begin_descent(choice.point), state.current)
    return replaced(state, current=current, is_move_due=ended & ~changing & (state.stage < POLISH))


def _record_of(task: Task, descent: Descent[Point], local: Expansion | None, complexity: Array) -> Record:
    """Return a descent's point with its scores. Without an expansion no models are compared, so all are its value."""
    problem, point, value = task.problem, descent.point, descent.value
    if local is None:
        return Record(value, value, value, value, jnp.full_like(value, jnp.inf), descent.significance, point)
    assert problem.num_snapshots is not None
    complexity /= problem.num_snapshots
    score = value + complexity
    marginal, width = marginal_score(problem, point, local.model.parts, value, complexity)
    counted = marginal if problem.bands == 1 else score  # with bands, the count allows for a room's misfit itself
    count_score = score_for_count(problem, point, local.model.residual, counted, task.is_counting)
    # A start whose R is indefinite has no penalty, and a NaN would pass for the best score.
    count_score, score, marginal = (
        jnp.where(jnp.isnan(count_score), jnp.inf, each) for each in (count_score, score, marginal)
    )
    return Record(count_score, score, marginal, value, width, descent.significance, point)


def _is_worth_changing(task: Task, state: GeneralState, record: Record, gain: Array) -> Array:
    """Return whether a change of model could make up what the point is behind.

    A point far behind the best, or behind its own unstructured errors, would otherwise take on every term.
    """
    assert task.problem.num_snapshots is not None
    behind = task.problem.num_snapshots * (record.score - state.to_beat)
    behind = jnp.where(state.stage == BACKWARD, record.count_score - best_count(task, state.records)[1], behind)
    # With bands the unstructured errors always lead by far, and counts are compared only if each has tried its terms.
    lead = task.problem.num_snapshots * (record.score - record.marginal) if task.problem.bands == 1 else 0
    has_hope = GENERAL.optimism[0] * gain > jnp.maximum(behind, lead)
    return ~task.keeps_ideal & has_hope & (state.choices < _MAX_CHOICES) & (state.stage != FORWARD)


def _move(plan: Plan, task: Task, state: GeneralState) -> GeneralState:
    """Begin the next descent, with the sources changed."""
    problem, point, history = task.problem, state.current.point, state.history
    strengths, (move, turn) = _strengths(plan, task, state), _next_move(task, state)
    move, is_multipath = jnp.where(state.is_move_due, move, STAY), state.stage == MULTIPATH
    if plan.exchange:
        start, history = moves.apply_move(
            problem, point, strengths, history, move, turn, state.num_sources, is_multipath
        )
        start = select(is_multipath, moves.all_correlated(start), start)
    else:
        fewer = moves.without_source(problem, point, moves.weakest(point, strengths, history, turn))
        start = select(move == STAY, point, fewer)
    # Alone, a path would be drawn to the peak of their sum, so it waits where it is for the others.
    waiting = is_multipath & (move == NEW_START) & (num_used(start) < state.num_sources)
    descent = begin_descent(start)._replace(steps=GENERAL.max_steps * waiting.astype(move.dtype))
    return replaced(state, current=descent, history=history)


def _strengths(plan: Plan, task: Task, state: GeneralState) -> Array:
    """Return the values by which sources are ranked for removal: usually their likelihood ratios."""
    problem, point, strengths = task.problem, state.current.point, state.current.significance
    if problem.power_precision is not None:  # a prior props up a false source's ratio, but not so much its power
        strengths = point.powers.sum(1, keepdims=True)
    if problem.prediction is not None:
        strengths += prediction_bonus(problem, point)
    if plan.select_model:  # at a high SNR every ratio reaches its ceiling, and then the faintest goes first
        untied = strengths * (1 + _TIE_BREAK * point.powers.mean(1, keepdims=True))
        strengths = select(state.stage == BACKWARD, untied, strengths)
    return strengths


def _next_move(task: Task, state: GeneralState) -> tuple[Array, Array]:
    """Return the move that is due, and how often it has been tried."""
    point, is_multipath = state.current.point, state.stage == MULTIPATH
    retries, strips = pair_retries(task, state.stage, point), is_flexible(point) & ~is_multipath
    move, turn = moves.scheduled(
        state.failures - retries, state.num_sources, is_multipath, task.has_ambiguities, strips
    )
    move = jnp.where(state.failures < retries, RELOCATE_PAIR, move)
    move = jnp.where(state.failures < 0, STAY, move)
    return completed(move, jnp.maximum(turn, 0), num_used(point) - state.num_sources)
