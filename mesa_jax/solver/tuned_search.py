"""The tuned solver: a short ADMM, then descents and source exchange in one loop that each trial leaves when done.

Each descent begins in single precision, which is enough to dismiss most of them. One that may be the best so far, or
that is too ill-conditioned to tell, goes on in the input's precision, and only there can it win.
`fit_tuned` and `fit_from` are for one trial, and the rest is lane code. `search_rules.py` has the search's rules.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels.batching import block_width, lanewise, while_regrouped
from mesa_jax._kernels.lanes import abs2, in_precision, select, splitting_loop, stored
from mesa_jax._kernels.vectorised import Stacked, stacked
from mesa_jax.model.estimate import Info
from mesa_jax.model.likelihood import Parameters
from mesa_jax.model.normalisation import Fit
from mesa_jax.solver.descent import Descent
from mesa_jax.solver.options import MesaOptions
from mesa_jax.solver.problem import unstructured_fit
from mesa_jax.solver.search_rules import (
    PRIOR_SCORE_FACTOR,
    ROUNDS,
    TUNED,
    is_hopeless,
    likelihood_ratio,
    misfit_deviations,
    restart_score,
    share_of_search,
    winning_margin,
)
from mesa_jax.solver.tuned_moves import exchange, is_comb, leaves_wrong_count
from mesa_jax.solver.tuned_newton import begin_descent, descend, has_converged, has_redundant_source, stepped
from mesa_jax.solver.tuned_problem import LANES, Sources, TunedProblem, made_feasible, nearest_alias
from mesa_jax.solver.tuned_start import short_admm

# With more rows in ADMM's matrices, a wide block of them would leave a CPU's second cache.
_MAX_WIDE_ROWS = 32
# A block is regrouped once this share of its descents has stopped, or after this many steps.
_STOPPED_SHARE, _STEPS_PER_PASS = 0.5, 8
# A model with a source too many or too few is only intermediate, and gets this many steps.
_SURPLUS_STEPS, _SHORTFALL_STEPS = 4, 2
# Dropping a source is taken to cost at least this share of what its Wald statistic predicts.
_MIN_LOSS_SHARE = 0.15
# Once a step in single precision predicts a fall of less than this, two in double usually converge. One would
# leave a trace of single precision's rounding in the answer, which shows in finite differences.
_SINGLE_TOLERANCE = 1e-4
# Single precision is left where it rounds the objective by more than this, or has not converged in this many steps.
_MAX_SINGLE_ROUNDING, _MAX_SINGLE_STEPS = 3e-3, 30
# A misfit from this size has all of `TUNED.score_of_misfit`.
_LARGE_MISFIT = 1.5
# Given the snapshot count, the failures allowed double as the misfit goes from the first to the second of these numbers
# of standard deviations above what chance would leave.
_DEVIATION_RANGE = (1.5, 3.0)
# A prior that ties the sources together makes more local optima, so it raises the effort by this factor.
_PRIOR_EFFORT = 2


class _Task(NamedTuple):
    """A problem, the effort (None for one descent alone), and the `nll` that no model beats."""

    problem: TunedProblem
    effort: Array | None
    min_nll: Array

    @property
    def starts_in_single(self) -> bool:
        """Return whether descents begin in single precision.

        One descent alone would not repay compiling it twice. Along a least separation a descent converges only
        linearly, and its answer would keep some of single precision's rounding.
        """
        return self.effort is not None and self.problem.separation is None and self.min_nll.dtype != jnp.float32


class _Optimum(NamedTuple):
    """Where a descent ended, after its last step if it converged. The other fields are the descent's."""

    sources: Sources
    value: Array
    decrement: Array
    rounding: Array
    significance: Array


class _State(NamedTuple):
    """A search between two passes.

    Attributes:
        current: The descent under way.
        in_single: Whether it is still in single precision, below the input's.
        ended: Whether it has stopped, so that a move is due.
        best: The best descent that has ended.
        failures: The moves that have failed since it was found.
        exchanges, steps: The moves and the steps so far.
        done: Whether the search is over.
    """

    current: Descent[Sources]
    in_single: Array
    ended: Array
    best: _Optimum
    failures: Array
    exchanges: Array
    steps: Array
    done: Array


def fit_tuned(problem: TunedProblem, options: MesaOptions, max_sources: int) -> Fit:
    """Solve one problem. The parameters have `max_sources` entries, of which `problem.num_sources` are in use."""
    count, history = problem.num_sources, jnp.zeros(options.max_outer, problem.wavenumbers.dtype)
    info = Info(iterations=count, mm_steps=count, nll_history=history if options.history else None)
    problem, gain = _with_unit_gain(problem)
    fit = lanewise(partial(_solve, max_sources), (problem, options), like=_blank_fit(problem, info, max_sources))
    return fit._replace(parameters=_with_powers_times(1 / gain, fit.parameters))


def fit_from(problem: TunedProblem, start: Parameters) -> Fit:
    """Descend from a start to the nearest optimum."""
    problem, gain = _with_unit_gain(problem)
    like = _blank_fit(problem, Info(), start.powers.size)
    fit = lanewise(_refine, (problem, _with_powers_times(gain, start)), like=like)
    return fit._replace(parameters=_with_powers_times(1 / gain, fit.parameters))


def _with_unit_gain(problem: TunedProblem) -> tuple[TunedProblem, Any]:
    """Divide out the mean power gain, so that powers suit their floors and float32. Also return that gain."""
    if problem.gains is None:
        return problem, 1
    gain = abs2(lax.stop_gradient(problem.gains)).mean()
    return dataclasses.replace(problem, gains=problem.gains * lax.rsqrt(gain)), gain


def _with_powers_times(factor: Any, parameters: Parameters) -> Parameters:
    return parameters._replace(powers=factor * parameters.powers)


def _blank_fit(problem: TunedProblem, info: Info, count: int) -> Fit:
    """Return the shapes and dtypes of `_as_fit`'s result for one trial."""
    value, values = (jnp.zeros(shape, problem.wavenumbers.dtype) for shape in ((), count))
    info = dataclasses.replace(info, refinement_steps=jnp.int32(0), exchanges=jnp.int32(0), newton_decrement=value)
    return Fit(Parameters(values, values, value), value > 0, info, None if problem.ties_sources else value, value > 0)


def _solve(max_sources: int, inputs: tuple[TunedProblem, MesaOptions]) -> Fit:
    """Run `fit_tuned` in lanes."""
    problem, options = inputs
    width = partial(block_width, problem.num_sources.size, schedule=options.schedule)
    is_small = len(problem.grid) + max(problem.grid) < _MAX_WIDE_ROWS
    start, info = short_admm(problem, options, max_sources, width(2 * LANES if is_small else LANES))
    result = _search(problem, start, options.effort.astype(start.powers.dtype), width(2 * LANES))
    return _as_fit(problem, result, info, max_sources)


def _refine(inputs: tuple[TunedProblem, Parameters]) -> Fit:
    """Run `fit_from` in lanes."""
    problem, start = inputs
    sources = made_feasible(problem, Sources(*start, problem.num_sources))
    result = _search(problem, sources, None, block_width(problem.num_sources.size, LANES))
    return _as_fit(problem, result, Info(), len(start.powers))


def _as_fit(problem: TunedProblem, result: _State, info: Info, count: int) -> Fit:
    """Return a finished search's best optimum, in `count` slots."""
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
        degenerate=has_redundant_source(best.sources, best.significance),
    )


# The loop.


def _search(problem: TunedProblem, start: Sources, effort: Array | None, width: int) -> _State:
    """Descend from the start, then exchange sources while the restart score allows. With no `effort`, only descend."""
    min_nll = unstructured_fit(problem.covariance, problem.noise_floor)[1]
    task, descent, none = _Task(problem, effort, min_nll), begin_descent(start), jnp.zeros_like(start.num_used)
    if effort is not None:  # ADMM's powers are far out, and the Hessian would only slow their way back
        descent = descent._replace(memory=descent.memory - 0.5)
    best = _Optimum(start, descent.value, descent.decrement, descent.rounding, descent.significance)
    state = _State(descent, (none > 0) | task.starts_in_single, none > 0, best, none, none, none, none > 0)
    end = while_regrouped(lambda now: ~now.tree.done, _advance, stacked(task), stacked(state), width, kind=_next_work)
    return end.tree


def _next_work(task: Stacked[_Task], stack: Stacked[_State]) -> Array:
    """Return a code for what a lane does next. Lanes with one code share a precision, a move and a step count."""
    state = stack.tree
    move = 2 + leaves_wrong_count(task.tree.problem, state.current.point, state.failures)
    return jnp.where(state.ended, move, state.in_single)


def _advance(task: Stacked[_Task], state: Stacked[_State]) -> Stacked[_State]:
    """Make the next move where a descent has ended, and descend in the precision that most lanes are in."""

    def stage(function: Callable[[_Task, _State], _State]) -> Callable[..., Stacked[_State]]:
        return lambda state: stacked(function(task.tree, state.tree))

    now = state.tree
    if task.tree.effort is not None:
        state = lax.cond((now.ended & ~now.done).any(), stage(_move), lambda state: state, state)
    single, precise = (stage(partial(_descend, in_single=flag)) for flag in (True, False))
    if task.tree.starts_in_single:
        state = lax.cond(jnp.where(now.done, 0, 2 * now.in_single - 1).sum() > 0, single, precise, state)
    else:
        state = precise(state)
    return jax.tree.map(stored, stage(_judge)(state))


def _move(task: _Task, state: _State) -> _State:
    """Begin the next descent where one has ended: from the best optimum, or on from an intermediate model."""
    best, current = (state.best.sources, state.best.significance), (state.current.point, state.current.significance)
    base = select(_is_complete(task.problem, state.current), best, current)
    start = begin_descent(exchange(task.problem, *base, state.failures))
    return state._replace(current=select(state.ended, start, state.current), ended=jnp.zeros_like(state.ended))


def _descend(task: _Task, state: _State, *, in_single: bool) -> _State:
    """Take a few steps in the lanes of one precision. `ended` marks those that have stopped."""
    real, wanted = state.best.value.dtype, ~state.done & (state.in_single == in_single)
    given = task.problem, state.current, _to_beat(task, state.best)
    problem, start, to_beat = in_precision(given, jnp.float32 if in_single else real)
    max_active = (1 - _STOPPED_SHARE) * wanted.sum(dtype=to_beat.dtype)

    def under_way(carry: tuple[Array, Stacked[tuple[Descent[Sources], Array]]]) -> Array:
        return (carry[0] < _STEPS_PER_PASS) & (carry[1].tree[1].sum(dtype=to_beat.dtype) > max_active)

    def one_step(carry: tuple[Array, Stacked[tuple[Descent[Sources], Array]]]) -> tuple[Array, Stacked]:
        descent, active = carry[1].tree
        descent = select(active, descend(problem, descent), descent)
        intermediate = jnp.where(descent.point.num_used > problem.num_sources, _SURPLUS_STEPS, _SHORTFALL_STEPS)
        max_steps = jnp.where(_is_complete(problem, descent), TUNED.max_steps, intermediate)
        stopped = has_converged(descent.decrement, descent.rounding) & (descent.steps >= TUNED.min_steps)
        stopped |= _cannot_win(problem, descent, to_beat) | (descent.steps >= max_steps)
        if in_single:
            stopped |= (descent.decrement < _SINGLE_TOLERANCE) | _needs_precision(descent)
        return splitting_loop(carry[0] + 1), stacked((descent, active & ~stopped))

    descent, active = lax.while_loop(under_way, one_step, (jnp.int32(0), stacked((start, wanted))))[1].tree
    return state._replace(current=select(wanted, in_precision(descent, real), state.current), ended=wanted & ~active)


def _judge(task: _Task, state: _State) -> _State:
    """Where a descent has stopped, raise its precision, or keep it if it is the best and decide whether to go on."""
    problem, current, to_beat = task.problem, state.current, _to_beat(task, state.best)
    complete, lost = _is_complete(problem, current), _cannot_win(problem, current, to_beat)
    too_coarse = state.in_single & _needs_precision(current)
    promoted = state.ended & (too_coarse | (state.in_single & complete & ~lost))
    ended = state.ended & ~promoted
    over = ended & (complete | lost)
    # The step that was planned last is taken unchecked, except where it may be wrong and would be the answer.
    trusted = jnp.where(state.in_single | ~complete, ~too_coarse, has_converged(current.decrement, current.rounding))
    last = select(trusted, stepped(problem, current), current.point)

    better = over & complete & ~state.in_single & (current.value < to_beat)
    found = _Optimum(last, current.value, current.decrement, current.rounding, current.significance)
    best = select(better, found, state.best)
    failures = jnp.where(better, -is_comb(problem, last).astype(jnp.int32), state.failures + over)
    going_on = over & _is_worth_another(task, best, failures, state.exchanges)

    last = last._replace(num_used=jnp.where(over, problem.num_sources, last.num_used))
    carried = {name: getattr(current, name) for name in ("memory", "damping", "significance")}
    return _State(
        current=select(state.ended, begin_descent(last)._replace(**carried), current),
        in_single=jnp.where(ended, task.starts_in_single, state.in_single & ~promoted),
        ended=ended,
        best=best,
        failures=failures,
        exchanges=state.exchanges + going_on,
        steps=state.steps + jnp.where(state.ended, current.steps, 0),
        done=state.done | (over & ~going_on),
    )


# When a descent, or the search, is given up.


def _is_complete(problem: TunedProblem, descent: Descent[Sources]) -> Array:
    """Return whether a descent has the number of sources that is sought."""
    return descent.point.num_used == problem.num_sources


def _needs_precision(descent: Descent[Sources]) -> Array:
    """Return whether single precision has failed: R is nearly singular, or the curvature is and the descent crawls."""
    return ~(descent.rounding < _MAX_SINGLE_ROUNDING) | jnp.isinf(descent.value) | (descent.steps >= _MAX_SINGLE_STEPS)


def _to_beat(task: _Task, best: _Optimum) -> Array:
    """Return the objective that a descent must get below to replace the best."""
    return best.value - winning_margin(best.value - task.min_nll, best.rounding)


def _cannot_win(problem: TunedProblem, descent: Descent[Sources], to_beat: Array) -> Array:
    """Return whether a descent can be abandoned. One with a source too many has yet to lose an older one."""
    sources, handicap, judged = descent.point, -2 * descent.rounding, _is_complete(problem, descent)
    if not problem.ties_sources:
        weakest = jnp.where(sources.slots < problem.num_sources[None], descent.significance, jnp.inf).min(0)
        handicap += jnp.where(judged, 0, _MIN_LOSS_SHARE * likelihood_ratio(weakest))
        judged = sources.num_used >= problem.num_sources
    # While the noise power halves, the objective falls with its logarithm, far further than any step predicts.
    judged &= descent.step[-1] > -sources.noise_power / 2
    return judged & is_hopeless(TUNED, descent, to_beat, handicap)


def _is_worth_another(task: _Task, best: _Optimum, failures: Array, exchanges: Array) -> Array:
    """Return whether to try another move, after so many failures in a row and so many moves in all."""
    if task.effort is None:
        return jnp.zeros_like(failures, bool)
    effort, score = task.effort, _restart_score(task, best)
    if task.problem.ties_sources:
        effort, score = _PRIOR_EFFORT * effort, PRIOR_SCORE_FACTOR * score
    share = share_of_search(TUNED, score * effort)
    max_failures = TUNED.max_failures * effort * share * (1 + _beyond_chance(task, best))
    return (failures < max_failures) & (exchanges < ROUNDS * TUNED.max_failures * effort)


def _restart_score(task: _Task, best: _Optimum) -> Array:
    """Return the restart score of the best optimum, with the prior's part in its weakest source taken out."""
    weakest = jnp.where(best.sources.in_use, best.significance, jnp.inf).min(0)
    if task.problem.power_precision is not None:
        weakest = weakest - task.problem.power_precision
    ratio = likelihood_ratio(jnp.maximum(weakest, 1e-5))
    return restart_score(TUNED, best.value - task.min_nll, ratio, _LARGE_MISFIT)


def _beyond_chance(task: _Task, best: _Optimum) -> Array:
    """Return from 0 for a misfit that chance explains, or with no snapshot count, to 1 for one that it does not."""
    problem, (low, high) = task.problem, _DEVIATION_RANGE
    freedom = jnp.maximum(len(problem.grid) ** 2 - 2 * problem.num_sources - 1, 1).astype(best.value.dtype)
    deviations = misfit_deviations(problem.num_snapshots * (best.value - task.min_nll), freedom)
    return jnp.clip((deviations - low) / (high - low), 0, 1)
