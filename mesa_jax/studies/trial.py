"""One trial: apply a method to a draw, convert what it returns to an `Estimate` or a count, and score that.

A method that JAX can trace goes through `run_trial`. Any other is applied by `apply_on_host`, and then scored alike.
"""

import dataclasses
import inspect
import math
from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax._checks import InputError
from mesa_jax.arrays.kinds import AnyArray, band_axis, has_grid
from mesa_jax.baselines.subspace import count_by_eigenvalues
from mesa_jax.inference.count import count_sources
from mesa_jax.inference.errors import standard_errors
from mesa_jax.model.estimate import Estimate, Info, Status
from mesa_jax.model.prior import Prior
from mesa_jax.simulation.pairing import Bearings, on_line, pair_sources
from mesa_jax.simulation.scene import Scene
from mesa_jax.solver.api import refine
from mesa_jax.solver.options import MesaOptions
from mesa_jax.studies.draws import Draw
from mesa_jax.studies.methods import Method
from mesa_jax.studies.records import Trials

# MESA tries every count up to the first of these, or up to the second above the truth. More would only cost time.
_MIN_COUNT_LIMIT, _COUNT_MARGIN = 8, 4
# An estimator that gives no powers is refined from equal ones, with this share of the total left to the noise.
_STARTING_NOISE_SHARE = 0.1
# Two descents to one optimum agree in this share of the digits of `nll`, less what the covariance's condition costs.
_NLL_DIGITS, _NLL_ROUNDINGS = 2 / 3, 4
# What JAX raises when a function needs concrete values.
_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Outcome(NamedTuple):
    """A trial's stored fields, and the directions as a user's method returned them, for `check_unit`."""

    trials: Trials
    raw_directions: Array | None


def run_trial(method: Method, array: AnyArray, draw: Draw) -> Outcome:
    """Return the outcome of one trial, for a method that JAX can trace."""
    try:
        output = apply_method(method, array, draw)
    except _TRACING_ERRORS as error:
        raise InputError(
            f"JAX cannot trace the estimator {method.key!r}. Write it with jax.numpy, or pass "
            "Method(estimator, jit=False) to have it called once a trial with NumPy arrays."
        ) from error
    return score(method, array, draw, output)


def apply_method(method: Method, array: AnyArray, draw: Draw) -> Any:
    """Return a traced method's `Estimate`, or its count if it only counts."""
    if method.locates:
        return _as_estimate(jnp, method, array, _call_estimator(method, array, draw), draw)
    if isinstance(method.estimator, str):
        criterion: Any = method.estimator
        return count_by_eigenvalues(draw.covariance, draw.num_snapshots, criterion, banded=bool(band_axis(array)))
    return _as_count(jnp, method, _call_estimator(method, array, draw))


def apply_on_host(method: Method, array: AnyArray, draws: Draw) -> Any:
    """Return what `apply_method` would for each trial, calling an untraced method with NumPy arrays.

    Too few sources, None or a `LinAlgError` makes a failed trial.
    """

    def apply(draw: Draw) -> Any:
        try:
            output = _call_estimator(method, array, draw._replace(num_snapshots=int(draw.num_snapshots)))
        except np.linalg.LinAlgError:
            output = None
        if not method.locates:
            return _as_count(np, method, -1 if output is None else output)
        if output is None or _has_too_few_sources(method, output, draw):
            return None
        return dataclasses.replace(_as_estimate(np, method, array, output, draw), info=Info(), fault=None)

    draws = jax.tree.map(np.array, draws)
    trials = [jax.tree.map(itemgetter(trial), draws) for trial in range(len(draws.covariance))]
    estimates = list(map(apply, trials))
    if not method.locates:
        return np.stack(estimates)
    failed = _as_failed(next(filter(None, estimates), None) or _as_estimate(np, method, array, None, trials[0]))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(estimate or failed for estimate in estimates))


def score(method: Method, array: Any, draw: Draw, output: Any) -> Outcome:
    """Return the outcome of what `apply_method` gave, after any refinement, count and standard errors."""
    if method.locates:
        estimate, count = output, _count_with_mesa(method, array, draw) if method.count else None
    else:
        blank = _as_estimate(jnp, method, array, None, draw)
        status = jnp.where(output < 0, Status.INVALID_INPUT, Status.CONVERGED).astype(jnp.int32)
        estimate, count = dataclasses.replace(blank, status=status), output
    info, is_own = estimate.info, method.locates and not method.entry
    raw_directions = jnp.asarray(_output_directions(method, estimate, draw)) if is_own else None
    if method.degrees and draw.true_frequencies is not None:  # a line cannot tell an angle from its mirror image
        folded = jnp.degrees(jnp.arcsin(jnp.sin(jnp.radians(estimate.angles_deg))))
        estimate = dataclasses.replace(estimate, angles_deg=folded)
    estimate = apply_refinement(method, array, draw, estimate)

    sources = Trials(angles_deg=estimate.angles_deg, elevations_deg=estimate.elevations_deg, powers=estimate.powers)
    if method.coverage:
        errors = standard_errors(estimate, draw.covariance, array, draw.num_snapshots)
        sources = dataclasses.replace(
            sources, standard_errors_deg=errors.angles_deg, elevation_standard_errors_deg=errors.elevations_deg
        )
    trials = dataclasses.replace(
        _paired(sources, estimate, array, draw),
        noise_power=estimate.noise_power,
        nll=estimate.nll,
        status=estimate.status,
        iterations=info.iterations,
        mm_steps=info.mm_steps,
        nll_history=info.nll_history,
        count=count,
    )
    return Outcome(trials, raw_directions)


def apply_refinement(method: Method, array: AnyArray, draw: Draw, estimate: Estimate) -> Estimate:
    """Return the estimate, finished on the exact likelihood if the method is a refined one."""
    if not method.refine:
        return estimate
    start = _with_starting_powers(estimate, draw.covariance)
    return refine(start, draw.covariance, array, **_solver_keywords(method, draw))


def has_search_misses(method: Method) -> bool:
    """Return whether the method searches for the least `nll`. A model or a prior on the powers adds other terms."""
    weighs_powers = method.prior is not None and method.prior.power_spread_db is not None
    return method.estimator == "mesa" and not (method.imperfections or weighs_powers)


def is_search_miss(prior: Prior | None, array: AnyArray, scene: Scene, covariance: Array, nll: Array) -> Array:
    """Return whether the optimum nearest the truth is likelier than an estimate with this `nll`, or one that failed."""
    nearest, levels = refine(scene, covariance, array, prior=prior), jnp.diagonal(covariance, axis1=-2, axis2=-1).real
    eps, condition = jnp.finfo(nll.dtype).eps, levels.sum() / nearest.noise_power
    rounding = eps**_NLL_DIGITS * (jnp.abs(nearest.nll) + levels.size) + _NLL_ROUNDINGS * eps * condition
    return jnp.isfinite(nearest.nll) & ~(nll <= nearest.nll + rounding)


def _call_estimator(method: Method, array: AnyArray, draw: Draw) -> Any:
    """Call the estimator with the data and the keywords that it takes, and return its output unchanged."""
    entry = method.entry
    function: Any = entry.function if entry else method.estimator
    if entry and entry.options:
        effort = entry.options.effort if method.effort is None else method.effort
        options = dataclasses.replace(entry.options, history=method.history, effort=effort)
        if method.estimator == "mesa":
            keywords = {"options": options, **_solver_keywords(method, draw)}
        else:  # the published algorithm's prior and model are for the refinement that follows
            keywords = {"options": options, "num_snapshots": draw.num_snapshots}
    else:
        available = {"noise_power": draw.true_noise_power, "num_snapshots": draw.num_snapshots}
        keywords = {name: value for name, value in available.items() if _needs_argument(function, name)}
        keywords |= method.smoothing
    data = draw.snapshots if method.takes_snapshots else draw.covariance
    output = function(data, array, draw.true_powers.size if method.locates else None, **keywords)
    if output is None and method.jit:
        raise InputError(f"The estimator {method.key!r} returned nothing.")
    return output


def _solver_keywords(method: Method, draw: Draw) -> dict[str, Any]:
    """Return the keyword arguments of `mesa`, `refine` and `count_sources` for this method and trial."""
    model = {} if method.model is None else {"model": method.model}
    return {"prior": method.prior, "num_snapshots": draw.num_snapshots, **model}


def _needs_argument(function: Callable[..., Any], name: str) -> bool:
    """Return whether the function has this parameter, with no default or a default of None."""
    parameter = inspect.signature(function).parameters.get(name)
    return parameter is not None and (parameter.default is parameter.empty or parameter.default is None)


def _count_with_mesa(method: Method, array: AnyArray, draw: Draw) -> Any:
    """Return the number of sources that MESA finds when it is not given the true one."""
    max_sources = min(array.max_sources, max(_MIN_COUNT_LIMIT, draw.true_powers.size + _COUNT_MARGIN))
    options = MesaOptions() if method.effort is None else MesaOptions(effort=method.effort)
    count = count_sources(
        draw.covariance, array, max_sources=max_sources, options=options, **_solver_keywords(method, draw)
    )
    return count.num_sources


def _as_estimate(xp: Any, method: Method, array: Any, output: Any, draw: Draw) -> Estimate:
    """Return an estimator's output, or None, as an `Estimate` in the draw's precision. `xp` is NumPy or JAX's."""
    shape, description = _expected_output(method, draw)
    output = np.full(shape, np.nan) if output is None else output
    directions = xp.atleast_1d(xp.asarray(_output_directions(method, output, draw)))
    if directions.shape != shape or xp.iscomplexobj(directions):
        raise InputError(
            f"The estimator {method.key!r} must return an Estimate or {description}; "
            f"got shape {directions.shape} and type {directions.dtype}."
        )
    if not isinstance(output, Estimate):
        blank = xp.full_like(draw.true_powers, np.nan)
        status = xp.where(xp.isfinite(directions).all(), int(Status.CONVERGED), int(Status.DEGENERATE))
        output = Estimate(directions, blank, blank, blank[0], blank[0], status, Info())
    fields = {name: getattr(output, name) for name in ("frequencies", "angles_deg", "powers", "noise_power", "nll")}
    if draw.true_frequencies is None:
        azimuths, elevations = directions if len(shape) == 2 else (directions, None)
        fields |= {"frequencies": None, "angles_deg": azimuths, "elevations_deg": elevations}
    elif method.degrees:
        fields |= {"frequencies": array.spacing * xp.sin(xp.radians(directions)), "angles_deg": directions}
    cast = {
        name: None if value is None else xp.asarray(value, draw.true_powers.dtype) for name, value in fields.items()
    }
    return dataclasses.replace(output, **cast, status=xp.asarray(output.status, np.int32))


def _as_count(xp: Any, method: Method, output: Any) -> Any:
    """Return an estimator's output as one integer. `xp` is NumPy or JAX's."""
    count = getattr(output, "num_sources", output)
    if isinstance(count, Estimate) or (count := xp.asarray(count)).shape or count.dtype.kind not in "iu":
        raise InputError(f"The method {method.key!r} has count=True, so it must return one integer or a SourceCount.")
    return count.astype(np.int32)


def _as_failed(estimate: Estimate) -> Estimate:
    """Return a failed trial with the same fields as this estimate."""
    blank = jax.tree.map(
        lambda leaf: np.full_like(leaf, np.nan if np.asarray(leaf).dtype.kind in "fc" else 0), estimate
    )
    return dataclasses.replace(blank, status=np.int32(Status.DEGENERATE))


def _in_degrees(method: Method, draw: Draw) -> bool:
    return method.degrees or draw.true_frequencies is None


def _expected_output(method: Method, draw: Draw) -> tuple[tuple[int, ...], str]:
    """Return the shape of the directions that an estimator must give, and a description of them."""
    count = draw.true_powers.size
    if draw.true_elevations_deg is not None:
        return (2, count), f"{count} azimuths and {count} elevations in degrees, as two rows"
    return (count,), f"{count} {'azimuths in degrees' if _in_degrees(method, draw) else 'real frequencies'}"


def _output_directions(method: Method, output: Any, draw: Draw) -> Any:
    """Return the directions in an estimator's output, in the layout of `_expected_output`."""
    if not isinstance(output, Estimate):
        return getattr(output, "frequencies", output)
    if not _in_degrees(method, draw):
        return output.frequencies
    azimuths_only = draw.true_elevations_deg is None or output.elevations_deg is None
    return output.angles_deg if azimuths_only else (output.angles_deg, output.elevations_deg)


def _has_too_few_sources(method: Method, output: Any, draw: Draw) -> bool:
    directions, shape = np.atleast_1d(_output_directions(method, output, draw)), _expected_output(method, draw)[0]
    return directions.size < math.prod(shape) and directions.shape[-1] < shape[-1]


def _with_starting_powers(estimate: Estimate, covariance: Array) -> Estimate:
    """Return the estimate with powers from which to refine it, if it has none."""
    total, missing = jnp.diagonal(covariance, axis1=-2, axis2=-1).real.mean(-1).sum(), jnp.isnan(estimate.noise_power)
    return dataclasses.replace(
        estimate,
        powers=jnp.where(missing, (1 - _STARTING_NOISE_SHARE) * total / estimate.powers.size, estimate.powers),
        noise_power=jnp.where(missing, _STARTING_NOISE_SHARE * total, estimate.noise_power),
    )


def _paired(sources: Trials, estimate: Estimate, array: AnyArray, draw: Draw) -> Trials:
    """Return these per-source fields in the order of the true sources that they match, with the errors."""
    found = Bearings(estimate.frequencies, estimate.angles_deg, estimate.elevations_deg)
    truth = Bearings(draw.true_frequencies, draw.true_angles_deg, draw.true_elevations_deg)
    order, errors, errors_deg = pair_sources(found, truth, array, complete=True)
    if has_grid(array):
        sources = dataclasses.replace(
            sources, frequencies=found.frequencies, angles_deg=on_line(found, array).angles_deg
        )
    return dataclasses.replace(jax.tree.map(itemgetter(order), sources), errors=errors, errors_deg=errors_deg)
