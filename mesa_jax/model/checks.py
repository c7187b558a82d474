"""Checks of an estimator's arguments: the mistakes that show in shapes and static values."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax._checks import InputError, whole_number
from mesa_jax.arrays.coordinates import MAX_GRID_POINTS
from mesa_jax.arrays.kinds import AnyArray, band_axis, has_grid, is_array
from mesa_jax.model.estimate import IDEAL, Estimate, Model, model_flags


def check_array(array: Any) -> None:
    """Refuse anything but an array of any kind."""
    if not is_array(array):
        raise InputError(
            "array must be a LinearArray, a SensorArray or a MeasuredArray, such as ula(4) or circular(5, 0.42); "
            f"got {type(array).__name__}."
        )


def check_grid(method: str, array: Any) -> None:
    """Refuse anything but a `LinearArray`, for a method that needs its grid."""
    check_array(array)
    if not has_grid(array):
        raise InputError(
            f"{method} needs a LinearArray, whose sensors are on a grid. "
            f"A {type(array).__name__} is taken by mesa, music, bartlett, mvdr, spice and sbl."
        )
    if array.coupling is not None:
        raise InputError(
            f"{method} cannot allow for coupling. Pass it the array without, and `C^-1 covariance C^-H`; or use mesa."
        )


def check_solvable(array: Any) -> None:
    """Refuse anything but an array that is short enough for the estimators."""
    check_array(array)
    if has_grid(array) and array.aperture > MAX_GRID_POINTS:
        raise InputError(
            f"The array spans {array.aperture} grid points, above the aperture limit of {MAX_GRID_POINTS}. "
            "Use a coarser grid (a larger spacing with smaller indices) or fewer channels."
        )


def checked_model(model: Any, num_snapshots: Any) -> Model:
    """Return the model's flags, ideal for None. Imperfections are tested against chance, so need a snapshot count."""
    if model is not None and not isinstance(model, Model):
        raise InputError(f"model must be a Model, such as Model.auto(); got {model!r}.")
    if model_flags(model) != IDEAL and num_snapshots is None:
        raise InputError(
            "A model takes on only the imperfections that stand out from chance, so num_snapshots must be given too."
        )
    return model_flags(model)


def trial_axes(covariance: Array, array: AnyArray) -> tuple[int, ...]:
    """Return the shape of the covariance's axes before its bands and sensors."""
    return covariance.shape[: covariance.ndim - 2 - len(band_axis(array))]


def common_trials(**axes: tuple[int, ...]) -> tuple[int, ...]:
    """Return the trial axes to which those of the named arguments broadcast, and refuse any that do not."""
    try:
        return np.broadcast_shapes(*axes.values())
    except ValueError:
        listed = " and ".join(f"the {name} has {shape}" for name, shape in axes.items())
        raise InputError(f"The trial axes must agree, or broadcast; but {listed}.") from None


def check_estimate(
    estimate: Any, covariance: Array, array: AnyArray, wanted: str = "an Estimate, as mesa returns"
) -> None:
    """Refuse anything but an `Estimate` with the covariance's trials, made for this kind of array."""
    check_estimate_suits(estimate, array, wanted)
    if jnp.shape(estimate.noise_power) != (trials := trial_axes(covariance, array)):
        raise InputError(
            f"The estimate has the trial axes {jnp.shape(estimate.noise_power)} and the covariance "
            f"{trials}. Pass the covariances that the estimate was made from."
        )


def check_estimate_suits(estimate: Any, array: AnyArray, wanted: str) -> None:
    """Refuse anything but an `Estimate` with this array's bands and sensors. `wanted` says what the caller takes."""
    if not isinstance(estimate, Estimate):
        raise InputError(f"The first argument must be {wanted}; got {type(estimate).__name__}.")
    if estimate.band_powers is not None and jnp.shape(estimate.band_powers)[-2:-1] != band_axis(array):
        raise InputError(f"The estimate has {jnp.shape(estimate.band_powers)[-2]} bands, which the array has not.")
    for sensors in (estimate.gains, estimate.noise_powers):
        if sensors is not None and jnp.shape(sensors)[-1] != array.num_sensors:
            raise InputError(f"The estimate is for {jnp.shape(sensors)[-1]} sensors, not {array.num_sensors}.")


def checked_covariance(covariance: Any, array: AnyArray) -> Array:
    """Return the covariances as a complex array `(..., [bands,] sensors, sensors)`, in the input's precision."""
    check_solvable(array)
    values, sensors, bands = jnp.asarray(covariance), array.num_sensors, band_axis(array)
    if values.shape[-2:] != (sensors, sensors):
        if values.shape[-2:-1] == (sensors,):
            fix = "If these are snapshots, pass sample_covariance(snapshots)."
        elif values.shape[-1:] == (sensors,):
            fix = "If these are snapshots, put them as (sensors, snapshots) and pass sample_covariance(snapshots)."
        else:
            fix = "Give the array one sensor for each channel of the data."
        raise InputError(
            f"The covariance must have shape (..., {sensors}, {sensors}) for an array of {sensors} sensors; "
            f"got {values.shape}. {fix}"
        )
    if bands and values.shape[-3:-2] != bands:
        raise InputError(
            f"The array has {bands[0]} wavelengths, so the covariance must have shape "
            f"(..., {bands[0]}, {sensors}, {sensors}), with one matrix for each band; got {values.shape}."
        )
    return as_complex(values)


def as_complex(values: Array) -> Array:
    """Return values as complex numbers of their own precision. Integers get the default precision."""
    inexact = values.dtype if jnp.issubdtype(values.dtype, jnp.inexact) else jnp.result_type(float)
    return values.astype(jnp.promote_types(inexact, jnp.complex64))


def checked_num_sources(num_sources: Any, array: AnyArray, name: str = "num_sources") -> int:
    """Return the source count as an integer, and refuse one that this array cannot resolve."""
    count, limit = whole_number(name, num_sources, 1), array.max_sources
    if count > limit:
        raise InputError(
            f"{name} is {count}, but this array's distinct baselines determine at most {limit} sources. "
            "Ask for fewer, or add sensors."
        )
    return count
