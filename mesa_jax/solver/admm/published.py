"""Algorithm 1 of Yang, Chen and Wu with its published start and stopping rules, and nothing added."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels.batching import each_lane
from mesa_jax._kernels.factorisations import eigh
from mesa_jax._kernels.lanes import abs2, adjoint, matmul
from mesa_jax._kernels.subspace import with_eigenvalues
from mesa_jax._kernels.toeplitz import restrict
from mesa_jax.arrays.linear import LinearArray, grid_of
from mesa_jax.model.likelihood import Parameters
from mesa_jax.model.normalisation import Fit
from mesa_jax.solver.admm.iteration import StepInfo, balance_penalty, has_converged, init, majorize, step
from mesa_jax.solver.admm.reweighting import Progress, Stage, begin, run_passes, work_done
from mesa_jax.solver.admm.tracked import begin_tracking, restarted_if_sensitive, tracked_step
from mesa_jax.solver.admm.updates import Surrogate, update_noise
from mesa_jax.solver.nominal import decompose, gains_log_det, noise_gain, without_gains
from mesa_jax.solver.options import MesaOptions
from mesa_jax.solver.problem import LANES

# The paper's threshold on the K-th eigenvalue over the least, below which the first weight is the identity.
_COHERENCE_RATIO = 5.0
# The least eigenvalue of a matrix that is inverted, over the mean diagonal. With 1e-4, noise-free data make
# the weight so large that ADMM stalls with the powers a hundred times too high.
_MIN_EIGENVALUE = 1e-3
# A singular covariance may only lack snapshots, so its null space says little about the noise and gets a milder
# first weight. Both are over the mean diagonal.
_SINGULAR_BELOW = 1e-6
_SINGULAR_LOADING = 0.1


class _Limits(NamedTuple):
    max_inner: Array
    absolute: Array
    relative: Array
    outer: Array


class _Record(NamedTuple):
    noise_power: Array
    nll: Array
    history: Array
    converged: Array


def fit_published(covariance: Array, array: LinearArray, num_sources: int, options: MesaOptions) -> Fit:
    """Run Algorithm 1 on one screened covariance. The result carries no derivative."""
    covariance, array = lax.stop_gradient((covariance, array))
    grid, nominal = grid_of(array), without_gains(covariance, array.gains)
    unit = jnp.mean(jnp.diagonal(nominal).real) / num_sources
    values, vectors = eigh(nominal * (1 / unit))
    surrogate = _first_surrogate(values, vectors, grid, num_sources)
    tolerances = (options.absolute_tolerance, options.relative_tolerance, options.outer_tolerance)
    limits = _Limits(jnp.asarray(options.max_inner, jnp.int32), *(jnp.asarray(t, unit.dtype) for t in tolerances))
    history = jnp.full(options.max_outer, jnp.nan, unit.dtype)
    record = _Record(jnp.zeros_like(unit), jnp.full_like(unit, jnp.inf), history, jnp.bool_(False))
    first, mm_step = begin(init(surrogate.data, grid), surrogate, record), partial(_mm_step, grid, num_sources)
    if options.exact_projection:
        iterate = partial(each_lane, partial(_exact_iteration, grid, num_sources))
        end = run_passes(iterate, mm_step, limits, first, options.schedule)
    else:
        first = first._replace(state=begin_tracking(first.state, num_sources))
        iterate, mm_step = partial(_tracked_iteration, grid, options.schedule), partial(_tracked_mm_step, mm_step)
        end = run_passes(iterate, mm_step, (limits, first), first, options.schedule, LANES)
    frequencies, powers = decompose(end.info.primal.t, array, num_sources)
    shift = len(grid) * jnp.log(unit) + gains_log_det(array, unit)
    info = work_done(end, end.record.history + shift if options.history else None)
    noise_power = end.record.noise_power
    if num_sources < len(grid):  # a noise power of zero would leave R singular
        noise_power = jnp.where(noise_power > jnp.finfo(unit.dtype).eps, noise_power, jnp.maximum(values[0], 0))
    noise_power *= unit / noise_gain(array, unit)
    return Fit(Parameters(frequencies, powers * unit, noise_power), end.record.converged, info)


def _first_surrogate(values: Array, vectors: Array, grid: tuple[int, ...], num_sources: int) -> Surrogate:
    """Y is the covariance's square root, and R is the covariance, or the identity if sources look coherent."""
    data = with_eigenvalues(jnp.sqrt(jnp.maximum(values, 0)), vectors)
    raised = values + jnp.maximum(_MIN_EIGENVALUE * num_sources - values[0], 0)
    model = jnp.where(values[0] < _SINGULAR_BELOW * num_sources, values + _SINGULAR_LOADING * num_sources, raised)
    if num_sources <= len(grid):
        model = jnp.where(raised[-num_sources] < _COHERENCE_RATIO * raised[0], 1, model)
    return majorize(data, with_eigenvalues(1 / model, vectors), grid)


def _exact_iteration(grid: tuple[int, ...], num_sources: int, limits: _Limits, trial: Progress) -> Progress:
    return _tested(limits, trial, *step(trial.state, trial.problem, grid, num_sources))


def _tracked_iteration(
    grid: tuple[int, ...], schedule: str, given: tuple[_Limits, Progress], lanes: Progress
) -> Progress:
    return _tested(given[0], lanes, *tracked_step(lanes.state, lanes.problem, grid, ~lanes.finished, schedule))


def _tracked_mm_step(mm_step: Stage, given: tuple[_Limits, Progress], trial: Progress) -> Progress:
    return restarted_if_sensitive(given[1], mm_step(given[0], trial))


def _tested(limits: _Limits, trial: Progress, state: Any, info: StepInfo) -> Progress:
    """The trial after an iteration, with the inner stopping test made and the next penalty chosen."""
    converged = has_converged(state, info, limits.absolute, limits.relative)
    return trial._replace(
        state=balance_penalty(state, info),
        info=info,
        record=trial.record._replace(converged=converged),
        pass_ended=converged | (trial.pass_iterations >= limits.max_inner) | ~jnp.isfinite(info.primal_residual),
    )


def _mm_step(grid: tuple[int, ...], num_sources: int, limits: _Limits, trial: Progress) -> Progress:
    """Lines 7 and 8: the noise power, R and the next weight; then the outer stopping test."""
    data, primal, record = trial.problem.data, trial.info.primal, trial.record
    noise_power = update_noise(primal.z, data, grid, trial.problem.weight_trace)
    values, vectors = eigh(restrict(primal.t, grid))
    values = jnp.maximum(jnp.maximum(values, 0) + noise_power, _MIN_EIGENVALUE * num_sources)
    nll = jnp.sum(jnp.log(values) + abs2(matmul(adjoint(vectors), data)).sum(1) / values)
    settled = jnp.abs(nll - record.nll) <= limits.outer * jnp.maximum(jnp.abs(nll), 1)
    # Exact MM steps never rise. A rise within ADMM's own tolerance says that no further fall can be resolved.
    settled |= (
        record.converged & (nll > record.nll) & (nll - record.nll <= len(trial.state.projected) * limits.absolute)
    )
    history = record.history.at[trial.passes - 1].set(nll)
    return trial._replace(
        problem=majorize(data, with_eigenvalues(1 / values, vectors), grid),
        record=_Record(noise_power, nll, history, record.converged & settled),
        finished=settled | (trial.passes >= history.size) | ~jnp.isfinite(nll),
    )
