"""Conversions to and from the nominal array: the ideal one on its grid, which is all that a Toeplitz method sees."""

import jax.numpy as jnp
from jax import Array

from mesa_jax._kernels.lanes import abs2
from mesa_jax._kernels.subspace import least_squares_powers, root_music
from mesa_jax._kernels.toeplitz import toeplitz
from mesa_jax.arrays.linear import LinearArray, grid_step, phasor, wrap


def without_gains(covariance: Array, gains: Array | None) -> Array:
    """Divide an array's gains out of a covariance. Unequal moduli leave the noise unequal. Lanes are allowed."""
    if gains is None:
        return covariance
    inverse = 1 / gains.astype(covariance.dtype)
    return covariance * (inverse[:, None] * inverse.conj()[None])


def noise_gain(array: LinearArray, like: Array) -> Array:
    """Return the factor by which `without_gains` raises the mean noise power, in the precision of `like`."""
    return jnp.asarray(1 if array.gains is None else jnp.mean(1 / abs2(array.gains)), like.real.dtype)


def gains_log_det(array: LinearArray, like: Array) -> Array:
    """Return what `without_gains` takes from the negative log-likelihood, in the precision of `like`."""
    return jnp.asarray(0 if array.gains is None else jnp.log(abs2(array.gains)).sum(), like.real.dtype)


def visible_limit(array: LinearArray) -> float:
    """Return the highest frequency of a real direction on the grid of `grid_of`: exactly 1/2 if all are real."""
    return min(array.spacing * grid_step(array), 0.5)


def from_grid(frequencies: Array, array: LinearArray) -> Array:
    """Convert frequencies on the grid of `grid_of` to the array's own: visible, and the alias nearest broadside."""
    limit = visible_limit(array)
    return jnp.clip(wrap(frequencies), -limit, limit) / grid_step(array)


def decompose(column: Array, array: LinearArray, num_sources: int) -> tuple[Array, Array]:
    """Return the frequencies and powers in `toeplitz(column) = A diag(p) A^H`, by root-MUSIC and least squares."""
    matrix = toeplitz(column)
    frequencies = from_grid(root_music(matrix, num_sources, visible_limit(array)), array)
    return frequencies, least_squares_powers(filled_steering(frequencies, array), matrix)


def filled_steering(frequencies: Array, array: LinearArray) -> Array:
    """Return the steering matrix of an ideal array with a sensor at every point of the grid."""
    positions = jnp.arange(0, array.aperture, grid_step(array), dtype=frequencies.dtype)
    return phasor(jnp.outer(positions, frequencies))
