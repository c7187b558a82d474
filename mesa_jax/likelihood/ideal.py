"""The Gaussian likelihood of uncorrelated sources, for one problem and differentiable to any order."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from mesa_jax.arrays.linear import LinearArray, from_origin
from mesa_jax.linalg.dense import whitener
from mesa_jax.linalg.lanes import adjoint, matmul


class Parameters(NamedTuple):
    """The unknowns of the model."""

    frequencies: Array
    powers: Array
    noise_power: Array


def noise_floor(dtype: DTypeLike) -> float:
    """The least noise power, over the mean sensor power, at which R can be inverted in this precision."""
    return 1e-10 if jnp.finfo(dtype).bits == 64 else 1e-5


def model_covariance(parameters: Parameters, array: LinearArray) -> Array:
    """`R = A diag(p) A^H + sigma I`."""
    steering = from_origin(array).steering(parameters.frequencies)
    noise = parameters.noise_power * jnp.eye(array.num_sensors, dtype=parameters.powers.dtype)
    return matmul(steering * parameters.powers[None], adjoint(steering)) + noise


def gaussian_nll(model: Array, covariance: Array) -> Array:
    """`ln det R + tr(R^-1 covariance)` for a model covariance R."""
    root, log_det = whitener(model)
    return log_det + jnp.sum(matmul(root, covariance) * root.conj()).real


def nll(parameters: Parameters, covariance: Array, array: LinearArray) -> Array:
    """The negative log-likelihood of one snapshot on average, less its constant."""
    return gaussian_nll(model_covariance(parameters, array), covariance)


def floored_nll(parameters: Parameters, covariance: Array, array: LinearArray) -> Array:
    """`nll` for a normalised covariance, finite even where the noise power is zero."""
    noise_power = jnp.maximum(parameters.noise_power, noise_floor(parameters.powers.dtype))
    return nll(parameters._replace(noise_power=noise_power), covariance, array)
