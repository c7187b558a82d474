"""The default path for one trial: short ADMM, then refinement and source exchange."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels.batching import block_width, lanewise, while_regrouped
from mesa_jax._kernels.lanes import abs2, identity, in_precision, select, splitting_loop, stored, whiten
from mesa_jax._kernels.vectorised import Stacked, stacked
from mesa_jax.model.estimate import Info
from mesa_jax.model.likelihood import Parameters
from mesa_jax.model.normalisation import Fit
from mesa_jax.solver.options import MesaOptions
from mesa_jax.solver.search_rules import (
    PRIOR_NEED,
    ROUNDS,
    better_by,
    loss_without,
    need_of,
    share_of_patience,
    surprise,
)
from mesa_jax.solver.tuned_moves import exchange, is_comb, leads_to_way_station
from mesa_jax.solver.tuned_newton import NewtonDescent, begin_descent, descend, has_converged, has_idle_source, stepped
from mesa_jax.solver.tuned_problem import LANES, GridProblem, Sources, made_feasible, nearest_alias
from mesa_jax.solver.tuned_start import short_admm

# With more rows in ADMM's matrices, a wide block of them would leave a CPU's second cache.
_MAX_WIDE_ROWS = 32


def fit_tuned(problem: GridProblem, options: MesaOptions, most_sources: int) -> Fit:
    """Solve one problem. The parameters have `most_sources` entries, of which `problem.num_sources` are in use."""
    count, history = problem.num_sources, jnp.zeros(options.max_outer, problem.wavenumbers.dtype)
    info = Info(iterations=count, mm_steps=count, nll_history=history if options.history else None)
    problem, gain = _with_unit_gain(problem)
    fit = lanewise(partial(_solve, most_sources), (problem, options), like=_blank_fit(problem, info, most_sources))
    return fit._replace(parameters=_with_powers_times(1 / gain, fit.parameters))


def fit_from(problem: GridProblem, start: Parameters) -> Fit:
    """Descend from a start to the nearest optimum."""
    problem, gain = _with_unit_gain(problem)
    like = _blank_fit(problem, Info(), start.powers.size)
    fit = lanewise(_descend, (problem, _with_powers_times(gain, start)), like=like)
    return fit._replace(parameters=_with_powers_times(1 / gain, fit.parameters))


def _with_unit_gain(problem: GridProblem) -> tuple[GridProblem, Any]:
    """The problem with its mean power gain divided out, and that gain. Powers then suit their floors and float32."""
    if problem.gains is None:
        return problem, 1
    gain = abs2(lax.stop_gradient(problem.gains)).mean()
    return dataclasses.replace(problem, gains=problem.gains * lax.rsqrt(gain)), gain


def _with_powers_times(factor: Any, parameters: Parameters) -> Parameters:
    return parameters._replace(powers=factor * parameters.powers)


def _blank_fit(problem: GridProblem, info: Info, count: int) -> Fit:
    """Shapes."""
    value, values = (jnp.zeros(shape, problem.wavenumbers.dtype) for shape in ((), count))
    info = dataclasses.replace(info, refinement_steps=jnp.int32(0), exchanges=jnp.int32(0), newton_decrement=value)
    return Fit(Parameters(values, values, value), value > 0, info, None if problem.ties_sources else value, value > 0)


def _solve(most_sources: int, inputs: tuple[GridProblem, MesaOptions]) -> Fit:
    problem, options = inputs
    width = partial(block_width, problem.num_sources.size, schedule=options.schedule)
    is_small = len(problem.grid) + max(problem.grid) < _MAX_WIDE_ROWS
    start, info = short_admm(problem, options, most_sources, width(2 * LANES if is_small else LANES))
    result = search(problem, start, options.effort.astype(start.powers.dtype), width(2 * LANES))
    return _finish_search(problem, result, info, most_sources)


def _descend(inputs: tuple[GridProblem, Parameters]) -> Fit:
    problem, start = inputs
    sources = made_feasible(problem, Sources(*start, problem.num_sources))
    result = search(problem, sources, None, block_width(problem.num_sources.size, LANES))
    return _finish_search(problem, result, Info(), len(start.powers))


def _finish_search(problem: GridProblem, result: ExchangeState, info: Info, count: int) -> Fit:
    best = result.best
    frequencies, powers, noise_power, _ = best.sources
    if problem.limits is None:
        frequencies = nearest_alias(problem, frequencies)
        # A source at -1/2 that rounding has carried round the circle goes back to the low end of the range.
        frequencies = jnp.where(frequencies > 0.5 - jnp.finfo(frequencies.dtype).eps ** 0.75, -0.5, frequencies)
    return Fit(
        parameters=Parameters(frequencies[:count], powers[:count], noise_power),
        converged=has_converged(best.decrement, best.rounding),
        info=dataclasses.replace(
            info, refinement_steps=result.steps, exchanges=result.exchanges, newton_decrement=best.decrement
        ),
        # The last step changes the objective by less than the tolerance, but under a prior not so the likelihood.
        nll=None if problem.ties_sources else best.value,
        degenerate=has_idle_source(best.sources, best.significance),
    )


# ~ Refinement and source exchange as one loop, which each trial leaves as soon as it is done. Lane code.
# ~
# ~ Each descent begins in single precision, which is enough to dismiss most of them. One that may b
# ~ that is too ill-conditioned to tell, goes on in the input's precision, and only there can it win.

# A block is regrouped once this share of its descents has stopped, or after this many steps.
_STOPPED_SHARE, _STEPS_A_PASS = 0.5, 8
# Steps in one descent. Only a flat valley, as between two merging sources, takes more than 30.
_MAX_STEPS = 150
# A model with a source too many or too few is only a way station, and gets this many steps.
_SURPLUS_STEPS, _SHORTFALL_STEPS = 4, 2
# No descent ends before this many steps: the first one's predicted fall can be far too small.
_MIN_STEPS = 2
# A candidate may yet fall by the first multiple of what its step predicts, and the second of that squared: a large
# prediction is far from an optimum, where the likelihood is nowhere near quadratic.
_OPTIMISM, _OPTIMISM_GROWTH = 6, 100
# Dropping a source is taken to cost at least this share of what its significance predicts.
_MIN_LOSS_SHARE = 0.15
# Once a step in single precision promises less than this, two in double usually converge. One would
# leave a trace of single precision's rounding in the answer, which shows in finite differences.
_SINGLE_TOLERANCE = 1e-4
# Single precision is left where it rounds the objective by more than this, or has not converged in this many steps.
_MAX_SINGLE_ROUNDING, _MAX_SINGLE_STEPS = 3e-3, 30
# At unit effort, the search starts at the first need and has all its patience from the second. On random scenes,
# trials that have missed the optimum nearly all show a need above 1, and well-posed ones that have not, below 0.2.
_NEED_RANGE = (0.2, 4.0)
# The least need of a large misfit, which buys three exchanges, and what is large. A third of it buys the first.
_NEED_OF_MISFIT, _LARGE_MISFIT = 0.6, 1.5
# Exchanges that may fail in a row at unit effort.
_PATIENCE = 8
# Given the snapshot count, the patience doubles as the misfit goes from the first to the second of these numbers of
# standard deviations above what chance would leave.
_SURPRISE_RANGE = (1.5, 3.0)
# A prior that ties the sources together makes more local optima, so it raises the effort by this factor.
_PRIOR_EFFORT = 2


class Optimum(NamedTuple):
    """Where a descent ended, after its last step if it converged. The other fields are the descent's."""

    sources: Sources
    value: Array
    decrement: Array
    rounding: Array
    significance: Array


class ExchangeState(NamedTuple):
    """The descent under way, the best one that has ended, the exchanges since it was found, and totals.

    `rough` marks a descent that is still below the input's precision.
    """

    current: NewtonDescent
    rough: Array
    ended: Array
    best: Optimum
    failures: Array
    exchanges: Array
    steps: Array
    done: Array


class _Task(NamedTuple):
    problem: GridProblem
    effort: Array | None
    min_nll: Array

    @property
    def starts_rough(self) -> bool:
        """Not for one descent alone, which would not repay compiling it twice, nor along a least separation.

        There a descent converges only linearly, and its answer would keep some of single precision's rounding.
        """
        return self.effort is not None and self.problem.separation is None and self.min_nll.dtype != jnp.float32


def search(problem: GridProblem, start: Sources, effort: Array | None, width: int) -> ExchangeState:
    """Refine the start, then exchange sources while the trial shows a need. With no `effort`, only refine."""
    floor = problem.noise_floor
    unstructured = whiten(problem.covariance + floor * identity(problem.covariance), floor)[1] + len(problem.grid)
    task, descent, none = _Task(problem, effort, unstructured), begin_descent(start), jnp.zeros_like(start.num_used)
    if effort is not None:  # ADMM's powers are far out, and the Hessian would only slow their way back
        descent = descent._replace(exactness=descent.exactness - 0.5)
    best = Optimum(start, descent.value, descent.decrement, descent.rounding, descent.significance)
    state = ExchangeState(descent, (none > 0) | task.starts_rough, none > 0, best, none, none, none, none > 0)
    return while_regrouped(lambda now: ~now.tree.done, _advance, stacked(task), stacked(state), width, kind=_kind).tree


def _kind(task: Stacked[_Task], stack: Stacked[ExchangeState]) -> Array:
    """What a lane does next. Lanes of one kind share a precision, all need a move or none, and take as many steps."""
    state = stack.tree
    move = 2 + leads_to_way_station(task.tree.problem, state.current.sources, state.failures)
    return jnp.where(state.ended, move, state.rough)


def _advance(task: Stacked[_Task], state: Stacked[ExchangeState]) -> Stacked[ExchangeState]:
    """Make the next move where a descent has ended, and descend in the precision that most lanes are in."""

    def stage(function: Callable[[_Task, ExchangeState], ExchangeState]) -> Callable[..., Stacked[ExchangeState]]:
        return lambda state: stacked(function(task.tree, state.tree))

    now = state.tree
    if task.tree.effort is not None:
        state = lax.cond((now.ended & ~now.done).any(), stage(_move), lambda state: state, state)
    roughly, precisely = (stage(partial(_loop_descend, rough=rough)) for rough in (True, False))
    if task.tree.starts_rough:
        state = lax.cond(jnp.where(now.done, 0, 2 * now.rough - 1).sum() > 0, roughly, precisely, state)
    else:
        state = precisely(state)
    return jax.tree.map(stored, stage(_judge)(state))


def _move(task: _Task, state: ExchangeState) -> ExchangeState:
    """Begin the next descent where one has ended: from the best optimum, or on from a way station."""
    best, current = ((point.sources, point.significance) for point in (state.best, state.current))
    base = select(_is_complete(task.problem, state.current), best, current)
    start = begin_descent(exchange(task.problem, *base, state.failures))
    return state._replace(current=select(state.ended, start, state.current), ended=jnp.zeros_like(state.ended))


def _loop_descend(task: _Task, state: ExchangeState, *, rough: bool) -> ExchangeState:
    """Take a few steps in the lanes of one precision. `ended` marks those that have stopped."""
    real, wanted = state.best.value.dtype, ~state.done & (state.rough == rough)
    given = task.problem, state.current, _to_beat(task, state.best)
    problem, start, to_beat = in_precision(given, jnp.float32 if rough else real)
    most_active = (1 - _STOPPED_SHARE) * wanted.sum(dtype=to_beat.dtype)

    def under_way(carry: tuple[Array, Stacked[tuple[NewtonDescent, Array]]]) -> Array:
        return (carry[0] < _STEPS_A_PASS) & (carry[1].tree[1].sum(dtype=to_beat.dtype) > most_active)

    def one_step(carry: tuple[Array, Stacked[tuple[NewtonDescent, Array]]]) -> tuple[Array, Stacked]:
        descent, active = carry[1].tree
        descent = select(active, descend(problem, descent), descent)
        passing = jnp.where(descent.sources.num_used > problem.num_sources, _SURPLUS_STEPS, _SHORTFALL_STEPS)
        max_steps = jnp.where(_is_complete(problem, descent), _MAX_STEPS, passing)
        stopped = has_converged(descent.decrement, descent.rounding) & (descent.steps >= _MIN_STEPS)
        stopped |= _cannot_win(problem, descent, to_beat) | (descent.steps >= max_steps)
        if rough:
            stopped |= (descent.decrement < _SINGLE_TOLERANCE) | _needs_precision(descent)
        return splitting_loop(carry[0] + 1), stacked((descent, active & ~stopped))

    descent, active = lax.while_loop(under_way, one_step, (jnp.int32(0), stacked((start, wanted))))[1].tree
    return state._replace(current=select(wanted, in_precision(descent, real), state.current), ended=wanted & ~active)


def _is_complete(problem: GridProblem, descent: NewtonDescent) -> Array:
    return descent.sources.num_used == problem.num_sources


def _needs_precision(descent: NewtonDescent) -> Array:
    """Whether single precision has failed this descent: R is nearly singular, or the curvature is, and it crawls."""
    return ~(descent.rounding < _MAX_SINGLE_ROUNDING) | jnp.isinf(descent.value) | (descent.steps >= _MAX_SINGLE_STEPS)


def _to_beat(task: _Task, best: Optimum) -> Array:
    return best.value - better_by(best.value - task.min_nll, best.rounding)


def _cannot_win(problem: GridProblem, descent: NewtonDescent, to_beat: Array) -> Array:
    """Whether a descent can be given up. One with a source too many has yet to pay for dropping an older one."""
    sources, value = descent.sources, descent.value - 2 * descent.rounding
    judged = _is_complete(problem, descent)
    if not problem.ties_sources:
        weakest = jnp.where(sources.slots < problem.num_sources[None], descent.significance, jnp.inf).min(0)
        value += jnp.where(judged, 0, _MIN_LOSS_SHARE * loss_without(weakest))
        judged = sources.num_used >= problem.num_sources
    hoped = descent.decrement * (_OPTIMISM + _OPTIMISM_GROWTH * descent.decrement)
    # While the noise power halves, the objective falls with its logarithm, far further than any step predicts.
    judged &= descent.step[-1] > -sources.noise_power / 2
    return judged & (value - hoped > to_beat) & (descent.steps >= _MIN_STEPS)


def _judge(task: _Task, state: ExchangeState) -> ExchangeState:
    """Where a descent has stopped, raise its precision, or keep it if it is the best and decide whether to go on."""
    problem, current, to_beat = task.problem, state.current, _to_beat(task, state.best)
    complete, lost = _is_complete(problem, current), _cannot_win(problem, current, to_beat)
    unserved = state.rough & _needs_precision(current)
    raised = state.ended & (unserved | (state.rough & complete & ~lost))
    ended = state.ended & ~raised
    over = ended & (complete | lost)
    # The step that was planned last is taken unchecked, except where it may be wrong and would be the answer.
    trusted = jnp.where(state.rough | ~complete, ~unserved, has_converged(current.decrement, current.rounding))
    last = select(trusted, stepped(problem, current), current.sources)

    better = over & complete & ~state.rough & (current.value < to_beat)
    found = Optimum(last, current.value, current.decrement, current.rounding, current.significance)
    best = select(better, found, state.best)
    failures = jnp.where(better, -is_comb(problem, last).astype(jnp.int32), state.failures + over)
    going_on = over & _is_worth_another(task, best, failures, state.exchanges)

    last = last._replace(num_used=jnp.where(over, problem.num_sources, last.num_used))
    carried = {name: getattr(current, name) for name in ("exactness", "damping", "significance")}
    return ExchangeState(
        current=select(state.ended, begin_descent(last)._replace(**carried), current),
        rough=jnp.where(ended, task.starts_rough, state.rough & ~raised),
        ended=ended,
        best=best,
        failures=failures,
        exchanges=state.exchanges + going_on,
        steps=state.steps + jnp.where(state.ended, current.steps, 0),
        done=state.done | (over & ~going_on),
    )


def _is_worth_another(task: _Task, best: Optimum, failures: Array, exchanges: Array) -> Array:
    if task.effort is None:
        return jnp.zeros_like(failures, bool)
    effort, need = task.effort, _need(task, best)
    if task.problem.ties_sources:
        effort, need = _PRIOR_EFFORT * effort, PRIOR_NEED * need
    share = share_of_patience(need * effort, *_NEED_RANGE)
    patience = _PATIENCE * effort * share * (1 + _surprise(task, best))
    return (failures < patience) & (exchanges < ROUNDS * _PATIENCE * effort)


def _surprise(task: _Task, best: Optimum) -> Array:
    """From 0 for a misfit that chance explains, or with no snapshot count, to 1 for one that it does not."""
    problem, (low, high) = task.problem, _SURPRISE_RANGE
    freedom = jnp.maximum(len(problem.grid) ** 2 - 2 * problem.num_sources - 1, 1).astype(best.value.dtype)
    deviations = surprise(problem.num_snapshots * (best.value - task.min_nll), freedom)
    return jnp.clip((deviations - low) / (high - low), 0, 1)


def _need(task: _Task, best: Optimum) -> Array:
    weakest = jnp.where(best.sources.in_use, best.significance, jnp.inf).min(0)
    if task.problem.power_precision is not None:
        weakest = weakest - task.problem.power_precision
    loss = loss_without(jnp.maximum(weakest, 1e-5))
    return need_of(best.value - task.min_nll, loss, _NEED_OF_MISFIT, _LARGE_MISFIT)
