"""One trial: run a method on a draw, and match what it finds to the truth."""

import dataclasses
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax.arrays.linear import LinearArray, wrap
from mesa_jax.arrays.sensors import AnyArray
from mesa_jax.estimates.estimate import Estimate, Status
from mesa_jax.inference.errors import standard_errors
from mesa_jax.montecarlo.definition.methods import Method
from mesa_jax.montecarlo.running.calling import as_estimate, count_by_mesa, found_by, known_to
from mesa_jax.montecarlo.running.draws import Draw
from mesa_jax.solver.mesa import refine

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
        raise ValueError(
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
        raise ValueError(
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
