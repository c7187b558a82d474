"""The ADMM iteration of Algorithm 1 with an exact projection, as `init` and `step` for one problem.

`data` is any `(M, M)` factor Y of the covariance, `Y Y^H = covariance`, and `grid` is `grid_of(array)`. The
iteration is not scale invariant: penalties near 1 suit a covariance whose mean diagonal is about K.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mesa_jax._kernels.compiling import standard_promotion
from mesa_jax._kernels.lanes import abs2, adjoint, diagonal, matmul, squared_norm, total, widen
from mesa_jax._kernels.projection import project_psd_rank
from mesa_jax._kernels.toeplitz import spread_rows, sum_lags
from mesa_jax.solver.admm.updates import (
    Primal,
    Surrogate,
    stack_primal,
    to_project,
    to_update,
    update_multiplier,
    update_primal,
)

# Residual balancing with the usual constants (Boyd and others, 2011, section 3.4.1).
_IMBALANCE = 10.0
_PENALTY_FACTOR = 2.0
# Far beyond any useful penalty; it only stops thousands of doublings or halvings from overflowing.
_PENALTY_LIMIT = 2.0**30


class AdmmState(NamedTuple):
    """What one iteration hands to the next: Q and Lambda, both `(M + N, M + N)`, and the penalty mu."""

    projected: Array
    multiplier: Array
    penalty: Array


class StepInfo(NamedTuple):
    """An iteration's X, Z and t, with `|Q - [[X, Z^H], [Z, T]]|_F` and `mu |Q - previous Q|_F`."""

    primal: Primal
    primal_residual: Array
    dual_residual: Array


@standard_promotion
def majorize(data: Array, weight: Array, grid: tuple[int, ...]) -> Surrogate:
    """The surrogate that touches the likelihood at a model covariance R, given `weight = R^-1`, `(M, M)`."""
    lengths = jnp.arange(max(grid) + 1, 0, -1, weight.real.dtype)
    return Surrogate(data, sum_lags(weight, grid) * widen(1 / lengths, weight, 2), total(diagonal(weight).real))


@standard_promotion
def init(data: Array, grid: tuple[int, ...], *, penalty: ArrayLike = 1.0) -> AdmmState:
    """The paper's start: Q holds Y and `Y Y^H` at the sensors' places, and all else is zero."""
    z = spread_rows(data, grid, max(grid) + 1)
    corner = jnp.zeros((data.shape[1],) * 2, data.dtype)
    projected = jnp.block([[corner, adjoint(z)], [z, matmul(z, adjoint(z))]])
    return AdmmState(projected, jnp.zeros_like(projected), jnp.asarray(penalty, data.real.dtype))


@standard_promotion
def step(state: AdmmState, surrogate: Surrogate, grid: tuple[int, ...], num_sources: int) -> tuple[AdmmState, StepInfo]:
    """Update t, X, Z, Q and Lambda in turn (line 5 of Algorithm 1). The penalty is left as it is.

    Example:
        >>> grid, data = (0, 1, 3), jnp.eye(3, dtype=complex)
        >>> state, info = step(init(data, grid), majorize(data, data, grid), grid, 1)
        >>> state.projected.shape, info.primal.t.shape
        ((7, 7), (4,))
    """
    primal = update_primal(to_update(*state), state.penalty, surrogate, grid)
    return finish_step(state, primal, stack_primal(primal), num_sources)


def finish_step(state: AdmmState, primal: Primal, stacked: Array, rank: int) -> tuple[AdmmState, StepInfo]:
    """The second half of an iteration: Q and Lambda, given the new `stacked = [[X, Z^H], [Z, T]]`."""
    projected = project_psd_rank(to_project(stacked, state.multiplier, state.penalty), rank)
    return with_projection(state, primal, stacked, projected)


def with_projection(state: AdmmState, primal: Primal, stacked: Array, projected: Array) -> tuple[AdmmState, StepInfo]:
    """The end of an iteration, given the new Q as well: Lambda and the residuals. Lanes are allowed."""
    previous, multiplier, penalty = state
    info = StepInfo(primal, _norm(projected - stacked), penalty * _norm(projected - previous))
    return AdmmState(projected, update_multiplier(multiplier, projected, stacked, penalty), penalty), info


@standard_promotion
def has_converged(state: AdmmState, info: StepInfo, absolute: ArrayLike, relative: ArrayLike) -> Array:
    """The stopping test of Boyd and others (2011, section 3.3.1), for the results of one `step`."""
    floor = len(state.projected) * absolute
    size = jnp.maximum(_norm(state.projected), _stacked_norm(info.primal))
    primal_met = info.primal_residual <= floor + relative * size
    return primal_met & (info.dual_residual <= floor + relative * _norm(state.multiplier))


@standard_promotion
def balance_penalty(state: AdmmState, info: StepInfo) -> AdmmState:
    """Double the penalty if the primal residual is over ten times the dual, and halve it in the opposite case."""
    penalty = jnp.where(
        info.primal_residual > _IMBALANCE * info.dual_residual, state.penalty * _PENALTY_FACTOR, state.penalty
    )
    penalty = jnp.where(info.dual_residual > _IMBALANCE * info.primal_residual, penalty / _PENALTY_FACTOR, penalty)
    return state._replace(penalty=jnp.clip(penalty, 1 / _PENALTY_LIMIT, _PENALTY_LIMIT))


def _stacked_norm(primal: Primal) -> Array:
    """`_norm(stack_primal(primal))`, from the parts."""
    x, z, t = lax.stop_gradient(primal)
    copies = np.r_[len(t), 2 * np.arange(len(t) - 1, 0, -1)].astype(t.real.dtype)
    return jnp.sqrt(squared_norm(x) + 2 * squared_norm(z) + total(widen(copies, t, 1) * abs2(t)))


def _norm(matrix: Array) -> Array:
    return jnp.sqrt(squared_norm(lax.stop_gradient(matrix)))
