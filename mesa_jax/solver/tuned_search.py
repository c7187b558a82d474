"""The tuned solver: a short ADMM, and then the search of `search.py`, in two precisions.

Each descent begins in single precision, which is enough to dismiss most of them. One that may be the best so far, or
that is too ill-conditioned to tell, goes on in the input's precision, and only there can it win.
`fit_tuned` and `fit_from` are for one trial, and the rest is lane code.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels.batching import block_width, lanewise
from mesa_jax._kernels.lanes import abs2, in_precision, select
from mesa_jax._kernels.vectorised import Stacked, stacked
from mesa_jax._pytree import pytree, replaced
from mesa_jax.model.estimate import Info
from mesa_jax.model.likelihood import Parameters
from mesa_jax.model.misfit import misfit_deviations, saturated_fit
from mesa_jax.model.normalisation import Fit
from mesa_jax.solver.descent import Descent
from mesa_jax.solver.options import MesaOptions
from mesa_jax.solver.search import DONE, Engine, SearchState, run, take_steps
from mesa_jax.solver.search_rules import (
    TUNED,
    is_hopeless,
    likelihood_ratio,
    restart_score,
    share_of_search,
    winning_margin,
)
from mesa_jax.solver.tuned_moves import exchange, is_comb, leaves_wrong_count
from mesa_jax.solver.tuned_newton import begin_descent, descend, has_converged, has_redundant_source, stepped
from mesa_jax.solver.tuned_problem import LANES, Sources, TunedProblem, made_feasible, nearest_alias
from mesa_jax.solver.tuned_start import short_admm

# The stages: a descent is in the input's precision, or still in single precision below that.
_PRECISE, _SINGLE = range(2)
# With more rows in ADMM's matrices, a wide block of them would leave a CPU's second cache.
_MAX_WIDE_ROWS = 32
# A block is regrouped once this share of its descents has ended, or after this many steps.
_ENDED_SHARE, _STEPS_PER_PASS = 0.5, 8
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
    def first_stage(self) -> int:
        """Return the precision in which descents begin.

        One descent alone would not repay compiling both. Along a least separation a descent converges only
        linearly, and its answer would keep some of single precision's rounding.
        """
        has_two = self.effort is not None and self.problem.separation is None and self.min_nll.dtype != jnp.float32
        return _SINGLE if has_two else _PRECISE


class _Optimum(NamedTuple):
    """Where a descent ended, after its last step if it converged. The other fields are the descent's."""

    sources: Sources
    value: Array
    decrement: Array
    rounding: Array
    significance: Array


@pytree()
@dataclass(frozen=True)
class _State(SearchState[Sources]):
    """A search, and the best descent that has ended."""

    best: _Optimum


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
    return replaced(problem, gains=problem.gains * lax.rsqrt(gain)), gain


def _with_powers_times(factor: Any, parameters: Parameters) -> Parameters:
    return parameters._replace(powers=factor * parameters.powers)


def _blank_fit(problem: TunedProblem, info: Info, count: int) -> Fit:
    """Return the shapes and dtypes of `_as_fit`'s result for one trial."""
    value, values = (jnp.zeros(shape, problem.wavenumbers.dtype) for shape in ((), count))
    info = replaced(info, refinement_steps=jnp.int32(0), exchanges=jnp.int32(0), newton_decrement=value)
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
        info=replaced(info, refinement_steps=result.steps, exchanges=result.exchanges, newton_decrement=best.decrement),
        # The last step changes the objective by less than the tolerance, but under a prior not so the likelihood.
        nll=None if problem.ties_sources else best.value,
        degenerate=has_redundant_source(best.sources, best.significance),
    )


# The parts of the search.


def _search(problem: TunedProblem, start: Sources, effort: Array | None, width: int) -> _State:
    """Descend from the start, then exchange sources while the restart score allows. With no `effort`, only descend."""
    task = _Task(problem, effort, saturated_fit(problem.covariance, problem.noise_floor)[1])
    descent = begin_descent(start)
    if effort is not None:  # ADMM's powers are far out, and the Hessian would only slow their way back
        descent = descent._replace(memory=descent.memory - 0.5)
    best = _Optimum(start, descent.value, descent.decrement, descent.rounding, descent.significance)
    engine = Engine(None if effort is None else _move, _descend, _judge, _kind)
    return run(engine, task, _State.first(descent, task.first_stage, best=best), width)


def _kind(task: _Task, state: _State) -> Array:
    """Return a code for what a lane does next. Lanes with one code share a precision, a move and a step count."""
    move = 2 + leaves_wrong_count(task.problem, state.current.point, state.failures)
    return jnp.where(state.is_move_due, move, state.stage)


def _move(task: _Task, state: _State) -> _State:
    """Begin the next descent, with the sources changed."""
    start = exchange(task.problem, state.current.point, state.current.significance, state.failures)
    return replaced(state, current=begin_descent(start))


def _descend(task: _Task, state: _State) -> tuple[Descent[Sources], Array, None]:
    """Take a few steps in the precision that most lanes are in."""
    given = stacked((task.problem, state.current, _to_beat(task, state.best), state.stage))
    single, precise = (partial(_descend_at, stage) for stage in (_SINGLE, _PRECISE))
    if task.first_stage == _PRECISE:
        return precise(given).tree
    return lax.cond((state.stage == _SINGLE).sum() > (state.stage == _PRECISE).sum(), single, precise, given).tree


def _descend_at(stage: int, given: Stacked) -> Stacked:
    """Take a few steps in the lanes that are at this stage."""
    problem, current, to_beat, stages = given.tree
    real, wanted = to_beat.dtype, stages == stage
    problem, start, to_beat = in_precision((problem, current, to_beat), jnp.float32 if stage == _SINGLE else real)

    def step(descent: Descent[Sources], active: Array) -> tuple[Descent[Sources], Array, None]:
        descent = select(active, descend(problem, descent), descent)
        return descent, active & ~_has_ended(problem, descent, to_beat, stage), None

    descent, active, _ = take_steps(step, (start, wanted, None), _STEPS_PER_PASS, _ENDED_SHARE)
    return stacked((select(wanted, in_precision(descent, real), current), wanted & ~active, None))


def _judge(task: _Task, state: _State, ended: Array, _: None) -> _State:
    """Where a descent has ended, raise its precision, or keep it if it is the best and decide whether to go on."""
    problem, current, to_beat = task.problem, state.current, _to_beat(task, state.best)
    complete, lost = _is_complete(problem, current), _cannot_win(problem, current, to_beat)
    in_single = state.stage == _SINGLE
    too_coarse = in_single & _needs_precision(current)
    promoted = ended & (too_coarse | (in_single & complete & ~lost))
    over = ended & ~promoted & (complete | lost)
    # The step that was planned last is taken unchecked, except where it may be wrong and would be the answer.
    trusted = jnp.where(in_single | ~complete, ~too_coarse, has_converged(current.decrement, current.rounding))
    last = select(trusted, stepped(problem, current), current.point)

    better = over & complete & ~in_single & (current.value < to_beat)
    found = _Optimum(last, current.value, current.decrement, current.rounding, current.significance)
    best, state = select(better, found, state.best), state.with_outcome(over, better)
    # A comb has one move more, SHIFT, which comes first.
    state = replaced(state, best=best, failures=state.failures - (better & is_comb(problem, last)))
    going_on = over & (task.effort is not None and state.may_exchange(*_allowed_failures(task, best)))

    # The next move starts from the best optimum, or goes on from an intermediate model.
    base, significance = select(over, (best.sources, best.significance), (last, current.significance))
    resumed = begin_descent(base)._replace(significance=significance, memory=current.memory, damping=current.damping)
    is_move_due = going_on | (ended & ~promoted & ~over)
    return replaced(
        state,
        current=select(ended, resumed, current),
        stage=jnp.select([is_move_due, promoted, over], [task.first_stage, _PRECISE, DONE], state.stage),
        is_move_due=is_move_due,
        exchanges=state.exchanges + going_on,
    )


# When a descent, or the search, is given up.


def _has_ended(problem: TunedProblem, descent: Descent[Sources], to_beat: Array, stage: int) -> Array:
    """Return whether a descent has gone as far as it needs to in this precision, or cannot win."""
    intermediate = jnp.where(descent.point.num_used > problem.num_sources, _SURPLUS_STEPS, _SHORTFALL_STEPS)
    max_steps = jnp.where(_is_complete(problem, descent), TUNED.max_steps, intermediate)
    ended = has_converged(descent.decrement, descent.rounding) & (descent.steps >= TUNED.min_steps)
    ended |= _cannot_win(problem, descent, to_beat) | (descent.steps >= max_steps)
    if stage == _SINGLE:
        ended |= (descent.decrement < _SINGLE_TOLERANCE) | _needs_precision(descent)
    return ended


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


def _allowed_failures(task: _Task, best: _Optimum) -> tuple[Array, Array]:
    """Return how many exchanges may fail in a row, and how many could at the highest restart score."""
    assert task.effort is not None
    effort = _PRIOR_EFFORT * task.effort if task.problem.ties_sources else task.effort
    share = share_of_search(TUNED, _restart_score(task, best), effort, task.problem.ties_sources)
    full = TUNED.max_failures * effort
    return full * share * (1 + _beyond_chance(task, best)), full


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
    freedom = len(problem.grid) ** 2 - 2 * problem.num_sources - 1
    deviations = misfit_deviations(problem.num_snapshots * (best.value - task.min_nll), freedom)
    return jnp.clip((deviations - low) / (high - low), 0, 1)
