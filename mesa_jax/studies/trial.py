"""Calling a method on one trial, and taking what it returns for an `Estimate` or a count."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax._checks import InputError
from mesa_jax.arrays.kinds import AnyArray, band_axis
from mesa_jax.arrays.linear import LinearArray, wrap
from mesa_jax.baselines.subspace import count_by_eigenvalues
from mesa_jax.inference.count import count_sources
from mesa_jax.inference.errors import standard_errors
from mesa_jax.model.estimate import Estimate, Info, Status
from mesa_jax.solver.api import refine
from mesa_jax.solver.options import MesaOptions
from mesa_jax.studies.draws import Draw
from mesa_jax.studies.methods import Method

# MESA tries counts up to the first of these, or to the second above the truth. More would only cost time.
_MAX_COUNTED, _COUNTED_BEYOND = 8, 4


def found_on_host(method: Method, array: AnyArray, draws: Draw) -> Any:
    """`found_by` for each trial of an untraced method. Too few sources, None or a `LinAlgError` is a failed trial."""

    def one(draw: Draw) -> Any:
        try:
            found = _call(method, array, draw._replace(num_snapshots=int(draw.num_snapshots)))
        except np.linalg.LinAlgError:
            found = None
        if not method.locates:
            return _as_count(np, method, -1 if found is None else found)
        if found is None or _has_too_few(method, found, draw):
            return None
        return dataclasses.replace(as_estimate(np, method, array, found, draw), info=Info())

    draws = jax.tree.map(np.array, draws)
    trials = [jax.tree.map(itemgetter(trial), draws) for trial in range(len(draws.covariance))]
    estimates = list(map(one, trials))
    if not method.locates:
        return np.stack(estimates)
    failed = _blanked(next(filter(None, estimates), None) or as_estimate(np, method, array, None, trials[0]))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(estimate or failed for estimate in estimates))


def found_by(method: Method, array: AnyArray, draw: Draw) -> Any:
    """A traced method's `Estimate`, or the count of one that only counts."""
    if method.locates:
        return as_estimate(jax.numpy, method, array, _call(method, array, draw), draw)
    if isinstance(method.estimator, str):
        criterion: Any = method.estimator
        return count_by_eigenvalues(draw.covariance, draw.num_snapshots, criterion, banded=bool(band_axis(array)))
    return _as_count(jax.numpy, method, _call(method, array, draw))


def count_by_mesa(method: Method, array: AnyArray, draw: Draw) -> Any:
    """How many sources MESA finds when it is not told."""
    most = min(array.max_sources, max(_MAX_COUNTED, draw.true_powers.size + _COUNTED_BEYOND))
    options = MesaOptions() if method.effort is None else MesaOptions(effort=method.effort)
    return count_sources(
        draw.covariance, array, max_sources=most, options=options, **known_to(method, draw)
    ).num_sources


def known_to(method: Method, draw: Draw) -> dict[str, Any]:
    """What `mesa` and `refine` are told beside the data."""
    model = {} if method.model is None else {"model": method.model}
    return {"prior": method.prior, "num_snapshots": draw.num_snapshots, **model}


def as_estimate(xp: Any, method: Method, array: Any, found: Any, draw: Draw) -> Estimate:
    """What an estimator returned, or nothing, as an `Estimate` in the draw's precision. `xp` is NumPy or JAX's."""
    shape, wanted = _wanted(method, draw)
    found = np.full(shape, np.nan) if found is None else found
    directions = xp.atleast_1d(xp.asarray(_directions(method, found, draw)))
    if directions.shape != shape or xp.iscomplexobj(directions):
        raise InputError(
            f"The estimator {method.key!r} must return an Estimate or {wanted}; "
            f"got shape {directions.shape} and type {directions.dtype}."
        )
    if not isinstance(found, Estimate):
        blank = xp.full_like(draw.true_powers, np.nan)
        status = xp.where(xp.isfinite(directions).all(), int(Status.CONVERGED), int(Status.DEGENERATE))
        found = Estimate(directions, blank, blank, blank[0], blank[0], status, Info())
    fields = {name: getattr(found, name) for name in ("frequencies", "angles_deg", "powers", "noise_power", "nll")}
    if draw.true_frequencies is None:
        azimuths, elevations = directions if len(shape) == 2 else (directions, None)
        fields |= {"frequencies": None, "angles_deg": azimuths, "elevations_deg": elevations}
    elif method.degrees:
        sines = xp.sin(xp.radians(directions))
        fields |= {"frequencies": array.spacing * sines, "angles_deg": xp.degrees(xp.arcsin(sines))}
    cast = {
        name: None if value is None else xp.asarray(value, draw.true_powers.dtype) for name, value in fields.items()
    }
    return dataclasses.replace(found, **cast, status=xp.asarray(found.status, np.int32))


def _as_count(xp: Any, method: Method, found: Any) -> Any:
    count = getattr(found, "num_sources", found)
    if isinstance(count, Estimate) or (count := xp.asarray(count)).shape or count.dtype.kind not in "iu":
        raise InputError(f"The method {method.key!r} has count=True, so it must return one integer or a SourceCount.")
    return count.astype(np.int32)


def _call(method: Method, array: AnyArray, draw: Draw) -> Any:
    entry = method.entry
    function: Any = entry.function if entry else method.estimator
    if entry and entry.options:
        effort = entry.options.effort if method.effort is None else method.effort
        options = dataclasses.replace(entry.options, history=method.history, effort=effort)
        keywords = {"options": options, **known_to(method, draw)}
        if method.estimator != "mesa":  # paper mode's prior and model are for the refinement that follows
            keywords = {"options": options, "num_snapshots": draw.num_snapshots}
    else:
        offered = {"noise_power": draw.true_noise_power, "num_snapshots": draw.num_snapshots}
        keywords = {name: value for name, value in offered.items() if _asks_for(function, name)}
    data = draw.snapshots if method.takes_snapshots else draw.covariance
    found = function(data, array, draw.true_powers.size if method.locates else None, **keywords)
    if found is None and method.jit:
        raise InputError(f"The estimator {method.key!r} returned nothing.")
    return found


def _asks_for(function: Callable[..., Any], name: str) -> bool:
    """Whether the function has this parameter with no value of its own."""
    parameter = inspect.signature(function).parameters.get(name)
    return parameter is not None and (parameter.default is parameter.empty or parameter.default is None)


def _in_degrees(method: Method, draw: Draw) -> bool:
    return method.degrees or draw.true_frequencies is None


def _wanted(method: Method, draw: Draw) -> tuple[tuple[int, ...], str]:
    """The shape of the directions that an estimator must give, and what they are."""
    count = draw.true_powers.size
    if draw.true_elevations_deg is not None:
        return (2, count), f"{count} azimuths and {count} elevations in degrees, as two rows"
    return (count,), f"{count} {'azimuths in degrees' if _in_degrees(method, draw) else 'real frequencies'}"


def _directions(method: Method, found: Any, draw: Draw) -> Any:
    """The directions in what an estimator returned, laid out as `_wanted` says."""
    if not isinstance(found, Estimate):
        return getattr(found, "frequencies", found)
    if not _in_degrees(method, draw):
        return found.frequencies
    level = draw.true_elevations_deg is None or found.elevations_deg is None
    return found.angles_deg if level else (found.angles_deg, found.elevations_deg)


def _has_too_few(method: Method, found: Any, draw: Draw) -> bool:
    directions, shape = np.atleast_1d(_directions(method, found, draw)), _wanted(method, draw)[0]
    return directions.size < math.prod(shape) and directions.shape[-1] < shape[-1]


def _blanked(estimate: Estimate) -> Estimate:
    """A failed trial with the same fields as this estimate."""
    blank = jax.tree.map(
        lambda leaf: np.full_like(leaf, np.nan if np.asarray(leaf).dtype.kind in "fc" else 0), estimate
    )
    return dataclasses.replace(blank, status=np.int32(Status.DEGENERATE))


# ~ One trial: run a method on a draw, and match what it finds to the truth.

# An estimator that gives no powers is refined from equal ones, with this share of the total left to the noise.
_STARTING_NOISE_SHARE = 0.1
# A search over frequencies in [0, 1) may step this far past the end.
_OVERSHOOT = 0.1
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def match_around_circle(frequencies: Array, truth: Array) -> Array:
    """For each true source, the index of its estimate in the pairing with the least squared error on the circle.

    The best pairing keeps the cyclic order, so only the K rotations of the sorted lists are tried.
    """
    count = truth.shape[0]
    rotations = (np.arange(count)[:, None] + np.arange(count)[None]) % count
    rank = jnp.argsort(jnp.argsort(wrap(truth)))
    pairings = jnp.argsort(wrap(frequencies))[rotations][:, rank]
    return pairings[jnp.argmin(jnp.sum(wrap(frequencies[pairings] - truth[None]) ** 2, axis=1))]


def run_trial(method: Method, array: AnyArray, draw: Draw) -> dict[str, Array]:
    """The stored fields of one trial, for a method that JAX can trace."""
    try:
        found = found_by(method, array, draw)
    except _UNTRACEABLE as error:
        raise InputError(
            f"JAX cannot trace the estimator {method.key!r}. Write it with jax.numpy, or pass "
            "Method(estimator, jit=False) to have it called once a trial with NumPy arrays."
        ) from error
    return score(method, array, draw, found)


def score(method: Method, array: Any, draw: Draw, found: Any) -> dict[str, Array]:
    """Refine and count if asked, and gather the stored fields. Off a grid, sources are left for `paired_in_space`."""
    if method.locates:
        estimate, count = found, count_by_mesa(method, array, draw) if method.count else None
    else:
        blank = as_estimate(jnp, method, array, None, draw)
        status = jnp.where(found < 0, Status.INVALID_INPUT, Status.CONVERGED).astype(jnp.int32)
        estimate, count = dataclasses.replace(blank, status=status), found
    info, returned = estimate.info, None if method.entry else estimate.frequencies
    estimate = refined(method, array, draw, estimate)
    sources = {"angles_deg": estimate.angles_deg, "elevations_deg": estimate.elevations_deg, "powers": estimate.powers}
    if method.coverage:
        errors = standard_errors(estimate, draw.covariance, array, draw.num_snapshots)
        sources |= {"standard_errors_deg": errors.angles_deg, "elevation_standard_errors_deg": errors.elevations_deg}
    if draw.true_frequencies is not None:
        sources = _paired_on_grid(sources, estimate, array, draw.true_frequencies)
    fields = sources | {
        "noise_power": estimate.noise_power,
        "nll": estimate.nll,
        "status": estimate.status,
        "iterations": info.iterations,
        "mm_steps": info.mm_steps,
        "nll_history": info.nll_history,
        "count": count,
        "returned": returned,
    }
    return {name: value for name, value in fields.items() if value is not None}


def refined(method: Method, array: AnyArray, draw: Draw, estimate: Estimate) -> Estimate:
    """The estimate, finished on the exact likelihood if the method asks for that."""
    if not method.refine:
        return estimate
    return refine(_with_powers(estimate, draw.covariance), draw.covariance, array, **known_to(method, draw))


def check_unit(method: Method, array: LinearArray, returned: np.ndarray) -> None:
    """Stop at values that a user's method gave as frequencies, if they cannot be any."""
    limit = max(array.spacing, 1.0)
    if (beyond := returned[np.isfinite(returned) & (np.abs(returned) > limit + _OVERSHOOT)]).size:
        raise InputError(
            f"The method {method.key!r} returned {beyond[0]:.4g}, which cannot be a frequency. For a LinearArray a "
            f"method returns frequencies in cycles per grid step, spacing * sin(angle), within {limit:g} of zero. "
            "If it returns degrees, pass it as Method(function, degrees=True)."
        )


def _paired_on_grid(sources: dict[str, Any], estimate: Estimate, array: LinearArray, truth: Any) -> dict[str, Any]:
    """These fields in the order of the true sources that they match, with the errors."""
    sources = sources | {"frequencies": estimate.frequencies, "angles_deg": _returned_angles(estimate, array)}
    paired = jax.tree.map(itemgetter(match_around_circle(estimate.frequencies, truth)), sources)
    return paired | {
        "errors": wrap(paired["frequencies"] - truth),
        "errors_deg": paired["angles_deg"] - array.to_angles_deg(truth),
    }


def _returned_angles(estimate: Estimate, array: LinearArray) -> Array:
    """The angles that a user would read. Where the array aliases, only the estimate's own tell which was chosen."""
    frequencies = estimate.frequencies
    angles_deg = array.to_angles_deg(jnp.where(jnp.abs(frequencies) > array.spacing, wrap(frequencies), frequencies))
    if array.spacing <= 0.5:
        return angles_deg
    return jnp.where(jnp.isnan(estimate.angles_deg), angles_deg, estimate.angles_deg)


def _with_powers(estimate: Estimate, covariance: Array) -> Estimate:
    total, missing = jnp.diagonal(covariance, axis1=-2, axis2=-1).real.mean(-1).sum(), jnp.isnan(estimate.noise_power)
    return dataclasses.replace(
        estimate,
        powers=jnp.where(missing, (1 - _STARTING_NOISE_SHARE) * total / estimate.powers.size, estimate.powers),
        noise_power=jnp.where(missing, _STARTING_NOISE_SHARE * total, estimate.noise_power),
    )
