"""One trial: run a method on a draw, and match what it finds to the truth."""

import dataclasses
import inspect
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax.inference.errors import standard_errors
from mesa_jax.model.array import LinearArray, wrap
from mesa_jax.model.estimate import Estimate, Info, Status
from mesa_jax.montecarlo.definition.methods import Method
from mesa_jax.montecarlo.running.draws import Draw
from mesa_jax.solver.mesa import refine

# An estimator that gives no powers is refined from equal ones, with this share of the total left to the noise.
_STARTING_NOISE_SHARE = 0.1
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


def run_trial(method: Method, array: LinearArray, draw: Draw) -> dict[str, Array]:
    """The stored fields of one trial, for a method that JAX can trace."""
    try:
        found = _call(method, array, draw)
    except _UNTRACEABLE as error:
        raise ValueError(
            f"JAX cannot trace the estimator {method.key!r}. Write it with jax.numpy, or pass "
            "Method(estimator, jit=False) to have it called once a trial with NumPy arrays."
        ) from error
    return score(method, array, draw, _as_estimate(jnp, method, found, draw))


def estimate_on_host(method: Method, array: LinearArray, draws: Draw) -> Estimate:
    """Call an untraced estimator on each trial. Too few sources, None or a `LinAlgError` is a failed trial."""

    def one(draw: Draw) -> Estimate:
        try:
            found = _call(method, array, draw._replace(num_snapshots=int(draw.num_snapshots)))
        except np.linalg.LinAlgError:
            found = None
        if found is None or np.size(getattr(found, "frequencies", found)) < draw.true_frequencies.size:
            found = np.full_like(draw.true_frequencies, np.nan)
        return dataclasses.replace(_as_estimate(np, method, found, draw), info=Info())

    draws = jax.tree.map(np.array, draws)
    estimates = [one(jax.tree.map(itemgetter(trial), draws)) for trial in range(len(draws.covariance))]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *estimates)


def score(method: Method, array: LinearArray, draw: Draw, estimate: Estimate) -> dict[str, Array]:
    """Refine if asked, and put the sources in the order of the true ones that they match."""
    info, truth = estimate.info, draw.true_frequencies
    if method.refine:
        estimate = refine(_with_powers(estimate, draw.covariance), draw.covariance, array, **_known(method, draw))
    order = match_around_circle(estimate.frequencies, truth)
    angles_deg = _returned_angles(estimate, array)[order]
    fields = {
        "frequencies": estimate.frequencies[order],
        "angles_deg": angles_deg,
        "errors": wrap(estimate.frequencies[order] - truth),
        "errors_deg": angles_deg - array.to_angles_deg(truth),
        "powers": estimate.powers[order],
        "noise_power": estimate.noise_power,
        "nll": estimate.nll,
        "status": estimate.status,
        "iterations": info.iterations,
        "mm_steps": info.mm_steps,
        "nll_history": info.nll_history,
    }
    if method.coverage:
        errors = standard_errors(estimate, draw.covariance, array, draw.num_snapshots)
        fields["standard_errors_deg"] = errors.angles_deg[order]
    return {name: value for name, value in fields.items() if value is not None}


def _returned_angles(estimate: Estimate, array: LinearArray) -> Array:
    """The angles that a user would read. Where the array aliases, only the estimate's own tell which was chosen."""
    frequencies = estimate.frequencies
    angles_deg = array.to_angles_deg(jnp.where(jnp.abs(frequencies) > array.spacing, wrap(frequencies), frequencies))
    if array.spacing <= 0.5:
        return angles_deg
    return jnp.where(jnp.isnan(estimate.angles_deg), angles_deg, estimate.angles_deg)


def _call(method: Method, array: LinearArray, draw: Draw) -> Any:
    entry = method.entry
    function: Any = entry.function if entry else method.estimator
    if entry and entry.options:
        effort = entry.options.effort if method.effort is None else method.effort
        options = dataclasses.replace(entry.options, history=method.history, effort=effort)
        keywords = {"options": options, **_known(method, draw)}
        if method.estimator != "mesa":  # paper mode's prior is for the refinement that follows
            del keywords["prior"]
    else:
        offered = {"noise_power": draw.true_noise_power, "num_snapshots": draw.num_snapshots}
        keywords = {name: value for name, value in offered.items() if _asks_for(function, name)}
    return function(draw.covariance, array, draw.true_frequencies.shape[0], **keywords)


def _known(method: Method, draw: Draw) -> dict[str, Any]:
    """What `mesa` and `refine` are told beside the data."""
    return {"prior": method.prior, "num_snapshots": draw.num_snapshots}


def _asks_for(function: Callable[..., Any], name: str) -> bool:
    """Whether the function has this parameter with no value of its own."""
    parameter = inspect.signature(function).parameters.get(name)
    return parameter is not None and (parameter.default is parameter.empty or parameter.default is None)


def _as_estimate(xp: Any, method: Method, found: Any, draw: Draw) -> Estimate:
    """What an estimator returned, as an `Estimate` in the draw's precision. `xp` is NumPy or `jax.numpy`."""
    truth = draw.true_frequencies
    frequencies = xp.atleast_1d(xp.asarray(getattr(found, "frequencies", found)))
    if frequencies.shape != truth.shape or xp.iscomplexobj(frequencies):
        raise ValueError(
            f"The estimator {method.key!r} must return an Estimate or {truth.size} real frequencies; "
            f"got shape {frequencies.shape} and type {frequencies.dtype}."
        )
    if not isinstance(found, Estimate):
        blank = xp.full_like(truth, np.nan)
        status = xp.where(xp.isfinite(frequencies).all(), int(Status.CONVERGED), int(Status.DEGENERATE))
        found = Estimate(frequencies, blank, blank, blank[0], blank[0], status, Info())
    real = ("frequencies", "angles_deg", "powers", "noise_power", "nll")
    cast = {name: xp.asarray(getattr(found, name), truth.dtype) for name in real}
    return dataclasses.replace(found, **cast, status=xp.asarray(found.status, np.int32))


def _with_powers(estimate: Estimate, covariance: Array) -> Estimate:
    total, missing = jnp.mean(jnp.diagonal(covariance).real), jnp.isnan(estimate.noise_power)
    return dataclasses.replace(
        estimate,
        powers=jnp.where(missing, (1 - _STARTING_NOISE_SHARE) * total / estimate.powers.size, estimate.powers),
        noise_power=jnp.where(missing, _STARTING_NOISE_SHARE * total, estimate.noise_power),
    )
