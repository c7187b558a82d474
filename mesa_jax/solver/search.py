"""The one search: descent, choice of model and count, and exchange, in a loop that each trial leaves when done."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels.batching import block_width, lanewise, while_regrouped
from mesa_jax._kernels.compiling import varying_with
from mesa_jax._kernels.lanes import select
from mesa_jax._pytree import replaced
from mesa_jax.model.point import Point, num_used
from mesa_jax.solver import moves
from mesa_jax.solver.model_order import count_score
from mesa_jax.solver.model_selection import Choice, choose, has_choices, marginal_score
from mesa_jax.solver.problem import prediction_bonus
from mesa_jax.solver.scoring import Descent, Expansion, after_trial, begin_descent, expand, has_converged, stepped
from mesa_jax.solver.search_state import (
    BACKWARD,
    DONE,
    FORWARD,
    MAX_STEPS,
    MULTIPATH,
    POLISH,
    Plan,
    Record,
    SearchResult,
    SearchState,
    Task,
    begin_search,
    no_rivals,
    num_rows,
    outcome,
)
from mesa_jax.solver.stages import is_eased, judge, leader, repairs

# On a CPU a block's derivatives fill about this many numbers, which stay in the cache. A small problem takes more
# lanes, to pay for starting each kernel.
_NUMBERS_A_BLOCK, _MAX_LANES = 2**15, 64
# Steps between regroupings.
_STEPS_A_PASS = 3
# A model with a source too many or too few is only a way station. With bands it has more to settle.
_PASSING_STEPS = (3, 9)
# A count that is too high has a flat likelihood, and needs only enough steps to show that it cannot win.
_STEPS_A_COUNT = 12
# Until the last, a descent ends when it promises less than this for each band, or less than this many nats;
_SEEKING_FALL, _SEEKING_NATS = 1e-5, 0.05
# or less than this share of the misfit that is left: on the way up the counts, on the way down, and in an exchange.
_SHARES_OF_MISFIT = (1e-2, 1e-3, 1e-4)
# From this step, a candidate is given up when this many times its predicted fall would not make it the best.
_MIN_STEPS, _OPTIMISM = 3, 10
# Echoes start uncorrelated, and so far from their optimum that the first steps promise little of the fall.
_ECHO_GRACE = 5
# Changes of model for one set of sources: enough for every pair and each group.
_MAX_CHOICES = 14
# Too little to reorder supports that differ, and well above single precision's rounding.
_TIE_BREAK = 1e-2


class Stepped(NamedTuple):
    """A search after a few steps; where its descent has ended; and there, the expansion at its point."""

    state: SearchState
    ended: Array
    local: Expansion | None


def search(plan: Plan, task: Task, start: Point) -> SearchResult:
    """Solve one trial from a start with any number of sources, or none. Under `vmap` the trials share lanes."""
    value, count = task.problem.min_nll, task.most
    count_scores = jnp.zeros(num_rows(plan, start), value.dtype)
    rivals = no_rivals(start) if plan.rivals else None
    like = SearchResult(start, count_scores, start.powers[:, :1], start.used, value, task.aliased, count, count, rivals)
    return lanewise(partial(_in_lanes, plan), (_with_table(task, None), start), like, task.problem.manifold.table)


def _with_table(task: Task, table: Array | None) -> Task:
    """A measured response is too large to copy into every lane, so it goes beside them."""
    return task._replace(problem=replaced(task.problem, manifold=replaced(task.problem.manifold, table=table)))


def _in_lanes(plan: Plan, inputs: tuple[Task, Point], table: Array | None = None) -> SearchResult:
    task, state = inputs[0], begin_search(plan, *inputs)
    numbers = len(state.current.step) * len(task.problem.covariance) ** 2 * task.problem.bands
    lanes = min(1 << max(_NUMBERS_A_BLOCK // numbers, 1).bit_length() - 1, _MAX_LANES)
    width = block_width(state.stage.size, lanes, plan.schedule)

    def one_pass(part: Task, state: SearchState) -> SearchState:
        return advance(plan, _with_table(part, table), state)

    # A block whose lanes are all in their last descent skips the choice of model and the moves.
    state = while_regrouped(lambda now: now.stage < DONE, one_pass, task, state, width, kind=lambda _, now: now.stage)
    return outcome(plan, task, state)


def advance(plan: Plan, task: Task, state: SearchState) -> SearchState:
    """One pass of a search that is not done. Lanes are allowed."""
    return _decide(plan, task, _descend_a_little(plan, task, state))


def _descend_a_little(plan: Plan, task: Task, state: SearchState) -> Stepped:
    """The first half of a pass. A descent that ends on a failed step is evaluated once more, where it stands."""
    problem = task.problem

    def under_way(carry: tuple[Array, Stepped]) -> Array:
        return (carry[0] < _STEPS_A_PASS) & ~carry[1].ended.all()

    def one_step(carry: tuple[Array, Stepped]) -> tuple[Array, Stepped]:
        state = carry[1].state
        resting, descent = _has_ended(task, state, state.current), state.current
        trial = stepped(problem, descent)
        trial = select(resting, descent.point, trial) if plan.select_model else trial
        local = expand(problem, trial)
        advanced, is_kept = after_trial(problem, descent, trial, local)
        state = state._replace(current=select(resting, descent, advanced), steps=state.steps + ~resting)
        ended = _has_ended(task, state, state.current) & (resting | is_kept | (not plan.select_model))
        return carry[0] + 1, Stepped(state, ended, local if plan.select_model else None)

    unread = (state.stage >= POLISH) | (num_used(state.current.point) != state.num_sources) | (not plan.select_model)
    local = jax.eval_shape(expand, problem, state.current.point) if plan.select_model else None
    local = varying_with(state.table, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), local))
    first = Stepped(state, _has_ended(task, state, state.current) & unread, local)
    return lax.while_loop(under_way, one_step, (jnp.int32(0), first))[1]


def _has_ended(task: Task, state: SearchState, descent: Descent) -> Array:
    problem, complete, stage = task.problem, num_used(descent.point) == state.num_sources, state.stage
    enough = jnp.full_like(descent.value, _SEEKING_FALL * problem.bands)
    if problem.num_snapshots is not None:
        enough = jnp.minimum(enough, _SEEKING_NATS / problem.num_snapshots)
    up, down, across = _SHARES_OF_MISFIT
    share = jnp.where(stage == FORWARD, up, jnp.where(stage == BACKWARD, down, across)).astype(enough.dtype)
    enough = jnp.maximum(enough, jnp.maximum(share * (descent.value - problem.min_nll), descent.rounding))
    judged = complete & (descent.steps >= _MIN_STEPS + _ECHO_GRACE * (stage == MULTIPATH))
    hopeless = judged & (descent.value - _OPTIMISM * descent.decrement > state.to_beat)
    most = jnp.where(
        complete, jnp.where(stage <= BACKWARD, _STEPS_A_COUNT, MAX_STEPS), _PASSING_STEPS[problem.bands > 1]
    )
    seeking = hopeless | ((descent.decrement <= enough) & jnp.isfinite(descent.value))
    ended = jnp.where(stage < POLISH, seeking, has_converged(problem, descent))
    return ended | (descent.steps >= most) | (stage >= DONE)


def _decide(plan: Plan, task: Task, passed: Stepped) -> SearchState:
    """The second half of a pass: where a descent has ended, change its model or judge it, and start the next."""
    problem, (state, ended, local) = task.problem, passed
    current = state.current
    complete = ended & (state.stage < POLISH) & (num_used(current.point) == state.num_sources)
    value, zero = current.value, jnp.zeros_like(current.value)
    choice, changing = Choice(current.point, zero, zero), complete & False
    record = Record(value, value, value, value, zero + jnp.inf, current.likelihood_ratios, current.point)
    if local is not None:
        assert problem.num_snapshots is not None
        if has_choices(current.point):
            choosing, unchanged = complete & (state.stage != MULTIPATH), choice
            weigh = partial(choose, problem, current.point, local)
            choice = lax.cond(choosing.any(), lambda: select(choosing, weigh(), unchanged), lambda: unchanged)
        charge = choice.charge / problem.num_snapshots
        score = value + charge
        marginal, width = marginal_score(problem, current.point, local.model.parts, value, charge)
        counted = marginal if problem.bands == 1 else score  # with bands, the count allows for a room's misfit itself
        merit = count_score(problem, current.point, local.model.residual, counted, task.is_counting)
        # A start whose R is indefinite has no charge, and a NaN would pass for the best merit.
        merit, score, marginal = (jnp.where(jnp.isnan(merit), jnp.inf, each) for each in (merit, score, marginal))
        record = record._replace(merit=merit, score=score, marginal=marginal, width=width)
        changing = complete & _is_worth_changing(task, state, record, choice.gain)
    waiting = state._replace(stage=jnp.where(ended & (state.stage == POLISH), DONE, state.stage))
    state = select(complete, judge(plan, task, state, record, changing), waiting)
    state = state._replace(current=select(changing, begin_descent(choice.point), state.current))
    return _move(plan, task, state, ended & ~changing & (state.stage < POLISH))


def _is_worth_changing(task: Task, state: SearchState, record: Record, gain: Array) -> Array:
    """A point far behind the best, or behind its own unstructured errors, would otherwise take on every term."""
    assert task.problem.num_snapshots is not None
    behind = task.problem.num_snapshots * (record.score - state.to_beat)
    behind = jnp.where(state.stage == BACKWARD, record.merit - leader(task, state.table)[1], behind)
    # With bands the unstructured errors always lead by far, and counts are compared only if each has tried its terms.
    lead = task.problem.num_snapshots * (record.score - record.marginal) if task.problem.bands == 1 else 0
    has_hope = _OPTIMISM * gain > jnp.maximum(behind, lead)
    return ~task.keeps_ideal & has_hope & (state.choices < _MAX_CHOICES) & (state.stage != FORWARD)


def _move(plan: Plan, task: Task, state: SearchState, moving: Array) -> SearchState:
    """Start the next descent wherever one has ended and the sources are to change."""
    if not (plan.exchange or plan.select_model):
        return state
    problem, point, support = task.problem, state.current.point, state.current.likelihood_ratios
    if problem.power_precision is not None:  # a prior props up the support of a false source, but not so much its power
        support = point.powers.sum(1, keepdims=True)
    if problem.prediction is not None:
        support += prediction_bonus(problem, point)
    if plan.select_model:  # at a high SNR every support reaches its ceiling, and then the faintest goes first
        support = select(
            state.stage == BACKWARD, support * (1 + _TIE_BREAK * point.powers.mean(1, keepdims=True)), support
        )
    surplus, as_echoes, due = (
        num_used(point) - state.num_sources,
        state.stage == MULTIPATH,
        repairs(task, state.stage, point),
    )
    move, turn = moves.scheduled(
        state.failures - due, state.num_sources, as_echoes, task.aliased, is_eased(point) & ~as_echoes
    )
    move, turn = jnp.where(state.failures < due, moves.REPAIR, move), jnp.maximum(turn, 0)
    move = jnp.where(state.failures < 0, moves.STAY, move)
    move = jnp.where(surplus == 0, move, jnp.where(surplus > 0, moves.SHRINK, moves.GROW))
    move, turn = jnp.where(moving, move, moves.STAY), jnp.where(surplus == 0, turn, 0)

    def next_start() -> tuple[Point, moves.Memory]:
        if not plan.exchange:
            fewer = moves.without(problem, point, moves.weakest(point, support, state.memory, turn))
            return select(move == moves.STAY, point, fewer), state.memory
        start, memory = moves.apply_move(
            problem, point, support, state.memory, move, turn, state.num_sources, as_echoes
        )
        return select(as_echoes, moves.as_echoes(start), start), memory

    start, memory = lax.cond(moving.any(), next_start, lambda: (point, state.memory))
    # Alone, an echo would be drawn to the peak of their sum, so it waits where it is for the others.
    waiting = as_echoes & (move == moves.AFRESH)
    descent = begin_descent(start)._replace(steps=MAX_STEPS * waiting.astype(move.dtype))
    return select(moving, state._replace(current=descent, memory=memory), state)
