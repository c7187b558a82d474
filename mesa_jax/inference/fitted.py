"""An estimate and its data in the coordinates where the fitted covariance is the identity."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mesa_jax.linalg.lanes import adjoint, matmul
from mesa_jax.model.array import LinearArray, from_origin
from mesa_jax.model.checks import check_estimate, check_positive, checked_covariance
from mesa_jax.model.estimate import Estimate
from mesa_jax.model.frame import screen
from mesa_jax.model.information import whitener_of_factor
from mesa_jax.model.likelihood import Parameters, noise_floor


class Fitted(NamedTuple):
    """One trial. `parameters` are for the covariance over `scale`; `whitened` is `V covariance V^H`."""

    parameters: Parameters
    steering: Array
    whitener: Array
    whitened: Array
    noise_at_bound: Array
    scale: Array
    valid: Array


def checked_inputs(
    estimate: Estimate, covariance: Any, array: LinearArray, num_snapshots: Any
) -> tuple[Parameters, Array, Array]:
    """The estimate's parameters, the covariances and the snapshot count, all in the covariances' precision."""
    covariance = checked_covariance(covariance, array)
    check_positive("num_snapshots", num_snapshots)
    check_estimate(estimate, covariance, array)
    real = jnp.finfo(covariance.dtype).dtype
    frequencies = estimate.frequencies
    if array.spacing > 0.5:  # position offsets tell aliases apart, and only the angle says which one was fitted
        frequencies = array.to_frequencies(estimate.angles_deg)
    parameters = Parameters(*(jnp.asarray(x, real) for x in (frequencies, estimate.powers, estimate.noise_power)))
    return parameters, covariance, jnp.asarray(num_snapshots, real)


def whiten_by_fit(parameters: Parameters, covariance: Array, array: LinearArray) -> Fitted:
    """Normalise one trial and whiten its covariance with the fitted one."""
    covariance, scale, valid = screen(covariance)
    valid &= jnp.isfinite(jnp.concatenate([leaf.ravel() for leaf in parameters])).all()
    frequencies, powers, noise_power = (jnp.where(valid, leaf, 1) for leaf in parameters)
    floor = noise_floor(scale.dtype)
    powers, noise_power = jnp.maximum(powers / scale, 0), jnp.maximum(noise_power / scale, floor)
    steering = from_origin(array).steering(frequencies)
    whitener = whitener_of_factor(steering * jnp.sqrt(powers)[None], noise_power)
    whitened = matmul(matmul(whitener, covariance), adjoint(whitener))
    # Restoring the units and removing them again moves a noise power off its floor by a rounding.
    at_bound = noise_power < 1.01 * floor
    return Fitted(Parameters(frequencies, powers, noise_power), steering, whitener, whitened, at_bound, scale, valid)
