"""One pass of RAM by ADMM: minimise `tr(W T) + tr(X)` with `[[X, Z^H], [Z, T]] >= 0` and `|Y - Z_obs|_F <= radius`.

This is MESA's iteration with no rank limit and a ball in place of the shrinkage. W spans four decades, which would
cost thousands of iterations, so ADMM works on `S T S^H` and `S Z` with `S^H S = W`, where the weight is the identity.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax.linalg.dense import eigh
from mesa_jax.linalg.lanes import abs2, adjoint, matmul
from mesa_jax.linalg.toeplitz import pick_rows, toeplitz
from mesa_jax.linalg.weighted_toeplitz import fit_lags, lag_whitener, limit_condition
from mesa_jax.solver.admm.iteration import AdmmState, StepInfo, finish_step
from mesa_jax.solver.admm.updates import Primal, update_x

# Newton's method on the reciprocal of the residual's length rises monotonically and is exact in about four steps.
_NEWTON_STEPS = 6


class Pass(NamedTuple):
    """One pass's problem in its own coordinates. The sensors are turned so that `observer` has orthogonal rows."""

    forward: Array  # S
    backward: Array  # S^-1
    weights: Array  # the diagonal that W becomes: all ones, unless S had to be limited
    lag_root: Array  # the lag_whitener of S^H S
    observer: Array  # takes S Z to Z_obs
    data: Array


def pose(data: Array, lags: Array, epsilon: Array, grid: tuple[int, ...]) -> Pass:
    """The pass with `W = (toeplitz(lags) + epsilon I)^-1`."""
    values, vectors = eigh(toeplitz(lags))
    values = jnp.maximum(values, 0) + epsilon
    limited = limit_condition(values)
    forward, backward = adjoint(vectors * lax.rsqrt(limited)[None]), vectors * jnp.sqrt(limited)[None]
    observer = pick_rows(backward, grid)
    turn = adjoint(eigh(matmul(observer, adjoint(observer)))[1])
    lag_root = lag_whitener(matmul(adjoint(forward), forward))
    return Pass(forward, backward, limited / values, lag_root, matmul(turn, observer), matmul(turn, data))


def carry_over(state: AdmmState, old: Pass, new: Pass) -> AdmmState:
    """The same Q and Lambda in the next pass's coordinates, as its warm start."""
    columns = old.data.shape[1]

    def congruence(change: Array, matrix: Array) -> Array:
        whole = jnp.eye(len(matrix), dtype=matrix.dtype).at[columns:, columns:].set(change)
        return matmul(matmul(whole, matrix), adjoint(whole))

    return state._replace(
        projected=congruence(matmul(new.forward, old.backward), state.projected),
        multiplier=congruence(adjoint(matmul(old.forward, new.backward)), state.multiplier),
    )


def step(state: AdmmState, problem: Pass, radius: Array) -> tuple[AdmmState, StepInfo]:
    """One iteration. Of the variables that it reports, t is in the original coordinates."""
    columns, forward = problem.data.shape[1], problem.forward
    target = state.projected + state.multiplier * (1 / state.penalty)
    wanted = target[columns:, columns:] - jnp.diag(problem.weights / state.penalty)
    t = fit_lags(problem.lag_root, matmul(matmul(adjoint(forward), wanted), forward))[len(forward) - 1 :]
    x = update_x(target[:columns, :columns], state.penalty)
    z = _nearest_in_ball(target[columns:, :columns], problem, radius)
    stacked = jnp.block([[x, adjoint(z)], [z, matmul(matmul(forward, toeplitz(t)), adjoint(forward))]])
    return finish_step(state, Primal(x, z, t), stacked, len(stacked))


def _nearest_in_ball(target: Array, problem: Pass, radius: Array) -> Array:
    """The Z nearest to `target` with `|data - observer Z|_F <= radius`, through the constraint's multiplier."""
    residual = problem.data - matmul(problem.observer, target)
    energies, gains = abs2(residual).sum(1), abs2(problem.observer).sum(1)

    def raise_price(_: Array, price: Array) -> Array:
        kept = 1 / (1 + price * gains)
        left = energies * kept**2
        excess = jnp.sqrt(left.sum()) / radius - 1
        return price + jnp.where(excess > 0, excess * left.sum() / jnp.sum(left * gains * kept), 0)

    price = lax.fori_loop(0, _NEWTON_STEPS, raise_price, jnp.zeros_like(radius))
    return target + matmul(adjoint(problem.observer), residual * (price / (1 + price * gains))[:, None])
