"""The updates of one ADMM iteration (Yang, Chen and Wu, Algorithm 1), each a pure function.

An MM step with weight W minimises `tr(W T) + tr(X) + 2 sqrt(tr W) |Y - Z_obs|_F` over the stacked matrix
`[[X, Z^H], [Z, T]]`, with T Toeplitz, subject to its equalling a positive semidefinite Q of rank at most K.
Below, `target` is `Q + Lambda / mu` or one of its blocks, and `grid` lists the rows of Z that are observed.
All allow lanes (see `mesa_jax._kernels.lanes`).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mesa_jax._kernels.compiling import standard_promotion
from mesa_jax._kernels.lanes import adjoint, identity, scaled, squared_norm, stored
from mesa_jax._kernels.toeplitz import average_diagonals, pick_rows, spread_rows, toeplitz
from mesa_jax._kernels.vectorised import blocks


class Primal(NamedTuple):
    """ADMM's first block of variables: X `(M, M)`, Z `(N, M)` and the first column t `(N,)` of T."""

    x: Array
    z: Array
    t: Array


class Surrogate(NamedTuple):
    """The problem of one MM step: Y, and the diagonal averages and trace of `W = Gamma^T R^-1 Gamma`."""

    data: Array
    weight_lags: Array
    weight_trace: Array


@standard_promotion
def update_toeplitz(target: Array, weight_lags: Array, penalty: Array) -> Array:
    """`t = (T* T)^-1 T*(Q_3 + Lambda_3 / mu - W / mu)`, given `weight_lags = average_diagonals(W)`."""
    return average_diagonals(target) - weight_lags * (1 / penalty)[None]


@standard_promotion
def update_x(target: Array, penalty: Array) -> Array:
    """`X = Q_1 + Lambda_1 / mu - I / mu`."""
    return target - scaled(1 / penalty, identity(target))


@standard_promotion
def shrink_residual(residual: Array, threshold: Array) -> Array:
    """Group shrinkage: `(1 - threshold / |residual|_F)_+ residual`, with `threshold = sqrt(tr W) / mu`."""
    length = jnp.sqrt(jnp.maximum(squared_norm(residual), threshold**2))
    return scaled(1 - threshold / length, residual)


@standard_promotion
def update_z(target: Array, data: Array, grid: tuple[int, ...], shrink: Callable[[Array], Array]) -> Array:
    """`Z_obs = Y - shrink(Y - target_obs)` on the observed rows, and `Z = target` on the others."""
    residual = data - pick_rows(target, grid)
    return target + spread_rows(residual - shrink(residual), grid, target.shape[0])


def to_update(projected: Array, multiplier: Array, penalty: Array) -> Array:
    """The target `Q + Lambda / mu`."""
    return projected + scaled(1 / penalty, multiplier)


def update_primal(target: Array, penalty: Array, surrogate: Surrogate, grid: tuple[int, ...]) -> Primal:
    """The updates of X, Z and t, on the blocks of the whole target."""
    columns = surrogate.data.shape[1]
    shrink = partial(shrink_residual, threshold=jnp.sqrt(surrogate.weight_trace) / penalty)
    return Primal(
        x=update_x(target[:columns, :columns], penalty),
        z=update_z(target[columns:, :columns], surrogate.data, grid, shrink),
        t=update_toeplitz(target[columns:, columns:], surrogate.weight_lags, penalty),
    )


@standard_promotion
def stack_primal(primal: Primal) -> Array:
    """`[[X, Z^H], [Z, T]]`."""
    z, t = stored(primal.z), stored(primal.t)
    return blocks([[primal.x, adjoint(z)], [z, toeplitz(t)]])


def to_project(stacked: Array, multiplier: Array, penalty: Array) -> Array:
    """`[[X, Z^H], [Z, T]] - Lambda / mu`, whose projection onto rank K is the next Q."""
    return stacked - scaled(1 / penalty, multiplier)


@standard_promotion
def update_multiplier(multiplier: Array, projected: Array, stacked: Array, penalty: Array) -> Array:
    """`Lambda <- Lambda + mu (Q - [[X, Z^H], [Z, T]])`."""
    return multiplier + scaled(penalty, projected - stacked)


@standard_promotion
def update_noise(z: Array, data: Array, grid: tuple[int, ...], weight_trace: Array, *, floor: float = 0.0) -> Array:
    """`sigma = |Y - Z_obs|_F / sqrt(tr W)`, at the end of an MM step.

    It can be exactly zero, where its slope is infinite. A `floor` is added in quadrature.
    """
    return jnp.sqrt(squared_norm(data - pick_rows(z, grid)) / weight_trace + floor**2)
