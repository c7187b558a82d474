"""The whitened derivatives `V (dR/di) V^H`, with `V R V^H = I`, whose inner products are the Fisher matrix."""

import math

import jax.numpy as jnp
from jax import Array

from mesa_jax.linalg.lanes import adjoint, matmul
from mesa_jax.linalg.orthogonal import orthogonalise
from mesa_jax.model.array import LinearArray, positions_from


def phase_slopes(array: LinearArray, like: Array) -> Array:
    """The column that turns steering vectors into their derivatives in frequency, about the array's centre."""
    positions = positions_from(min(array.indices), array, like.real.dtype)
    return 2j * math.pi * (positions - positions.mean())[:, None]


def whitener_of_factor(factor: Array, noise_power: Array) -> Array:
    """V for `R = factor factor^H + noise_power I`. R is never formed, so weak noise is not lost in rounding."""
    noise = jnp.sqrt(noise_power) * jnp.eye(factor.shape[0], dtype=factor.dtype)
    return adjoint(orthogonalise(jnp.concatenate([adjoint(factor), noise])).inverse)


def hermitian_outer(left: Array, right: Array) -> Array:
    """`u v^H + v u^H` for each pair of columns, stacked along the first axis."""
    products = left.T[:, :, None] * right.T.conj()[:, None, :]
    return products + products.conj().swapaxes(1, 2)


def noise_derivative(whitener: Array) -> Array:
    """The whitened derivative in the noise power, as a stack of one."""
    return matmul(whitener, adjoint(whitener))[None]


def as_columns(matrices: Array) -> Array:
    """A stack of Hermitian matrices as real columns whose inner products are `tr(X Y)`."""
    return (matrices.real + matrices.imag).reshape(matrices.shape[0], -1).T


def as_matrices(columns: Array) -> Array:
    """The inverse of `as_columns`."""
    size = math.isqrt(columns.shape[0])
    sums = columns.T.reshape(-1, size, size)
    return (0.5 + 0.5j) * sums + (0.5 - 0.5j) * sums.swapaxes(1, 2)
