"""The default path for one trial: short ADMM, then refinement and source exchange."""

import dataclasses
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax

from mesa_jax._kernels.batching import block_width, lanewise
from mesa_jax._kernels.lanes import abs2
from mesa_jax.model.estimate import Info
from mesa_jax.model.likelihood import Parameters
from mesa_jax.model.normalisation import Fit
from mesa_jax.solver.admm.short import short_admm
from mesa_jax.solver.limits import made_feasible, nearest_alias
from mesa_jax.solver.newton.descent import has_converged, has_idle_source
from mesa_jax.solver.options import MesaOptions
from mesa_jax.solver.problem import LANES, GridProblem, Sources
from mesa_jax.solver.search.loop import ExchangeState, search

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
    """The shapes and dtypes of `_finish_search`'s result for one trial."""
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
