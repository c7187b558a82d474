"""Calling a method on one trial, and taking what it returns for an `Estimate` or a count."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from mesa_jax.arrays.sensors import AnyArray, band_axis
from mesa_jax.baselines.eigenvalue_counts import count_by_eigenvalues
from mesa_jax.estimates.estimate import Estimate, Info, Status
from mesa_jax.inference.count import count_sources
from mesa_jax.montecarlo.definition.methods import Method
from mesa_jax.montecarlo.running.draws import Draw
from mesa_jax.solver.options import MesaOptions

# MESA tries counts up to the first of these, or to the second above the truth. More would only cost time.
_MOST_COUNTED, _COUNTED_BEYOND = 8, 4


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
    most = min(array.max_sources, max(_MOST_COUNTED, draw.true_powers.size + _COUNTED_BEYOND))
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
        raise ValueError(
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
        raise ValueError(f"The method {method.key!r} has count=True, so it must return one integer or a SourceCount.")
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
        raise ValueError(f"The estimator {method.key!r} returned nothing.")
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
