"""Refusals of mistakes that show in shapes and static values."""

import operator
from typing import Any

import jax.numpy as jnp
from jax import Array

from mesa_jax.model.array import LinearArray
from mesa_jax.model.estimate import Estimate
from mesa_jax.model.pytree import known

# The ADMM matrices are N x N and a trial's time grows as N^2 or faster, so a mistyped index must not start one.
_MAX_APERTURE = 512


def whole_number(name: str, value: Any, least: int) -> int:
    """`value` as a static integer of at least `least`."""
    if known(value) is None:
        raise ValueError(f"{name} sets a size, so it must be static: close over it or list it in static_argnames.")
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return number


def check_positive(name: str, value: Any, *, or_zero: bool = False) -> None:
    """Refuse a scalar that is not finite and positive. A traced value passes."""
    number = known(value)
    if number is None:
        return
    real = number.ndim == 0 and number.dtype.kind in "iuf"
    if not (real and 0 <= number < float("inf") and (or_zero or number > 0)):
        raise ValueError(f"{name} must be a {'non-negative' if or_zero else 'positive'} number; got {value!r}.")


def check_array(array: Any) -> None:
    """Refuse anything but a `LinearArray`."""
    if not isinstance(array, LinearArray):
        raise ValueError(f"array must be a LinearArray, such as LinearArray([0, 1, 4]); got {type(array).__name__}.")


def check_solvable(array: Any) -> None:
    """Refuse anything but a `LinearArray` that is short enough for the estimators."""
    check_array(array)
    if array.aperture > _MAX_APERTURE:
        raise ValueError(
            f"The array spans {array.aperture} grid points, above the aperture limit of {_MAX_APERTURE}. "
            "Use a coarser grid (a larger spacing with smaller indices) or fewer channels."
        )


def check_estimate(estimate: Any, covariance: Array) -> None:
    """Refuse anything but an `Estimate` with the covariance's trials."""
    if not isinstance(estimate, Estimate):
        raise ValueError(f"The first argument must be an Estimate, as mesa returns; got {type(estimate).__name__}.")
    if jnp.shape(estimate.noise_power) != covariance.shape[:-2]:
        raise ValueError(
            f"The estimate has the trial axes {jnp.shape(estimate.noise_power)} and the covariance "
            f"{covariance.shape[:-2]}. Pass the covariances that the estimate was made from."
        )


def checked_covariance(covariance: Any, array: LinearArray) -> Array:
    """The covariances as a complex array of shape `(..., sensors, sensors)`, in the input's precision."""
    check_solvable(array)
    values, sensors = jnp.asarray(covariance), array.num_sensors
    if values.shape[-2:] != (sensors, sensors):
        if values.shape[-2:-1] == (sensors,):
            fix = "If these are snapshots, pass sample_covariance(snapshots)."
        elif values.shape[-1:] == (sensors,):
            fix = "If these are snapshots, put them as (sensors, snapshots) and pass sample_covariance(snapshots)."
        else:
            fix = "Give the array one index for each channel of the data."
        raise ValueError(
            f"The covariance must have shape (..., {sensors}, {sensors}) for an array of {sensors} sensors; "
            f"got {values.shape}. {fix}"
        )
    return as_complex(values)


def as_complex(values: Array) -> Array:
    """Values as complex numbers of their own precision; integers get the default precision."""
    inexact = values.dtype if jnp.issubdtype(values.dtype, jnp.inexact) else jnp.result_type(float)
    return values.astype(jnp.promote_types(inexact, jnp.complex64))


def checked_num_sources(num_sources: Any, array: LinearArray, name: str = "num_sources") -> int:
    """The source count as an integer that this array can resolve."""
    count = whole_number(name, num_sources, 1)
    if count > array.max_sources:
        raise ValueError(
            f"{name} is {count}, but this array's coarray has {array.max_sources} positive lags. "
            f"Ask for at most {array.max_sources} sources, or use an array with more lags."
        )
    return count
