"""One pass of RAM by ADMM: minimise `tr(W T) + tr(X)` with `[[X, Z^H], [Z, T]] >= 0` and `|Y - Z_obs|_F <= radius`.

This is MESA's iteration with no rank limit and a ball in place of the shrinkage. W spans four decades, which would
cost thousands of iterations, so ADMM works on `S T S^H` and `S Z` with `S^H S = W`, where the weight is the identity.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mesa_jax._kernels.batching import each_lane
from mesa_jax._kernels.compiling import quick_jit, standard_promotion
from mesa_jax._kernels.factorisations import eigh
from mesa_jax._kernels.lanes import abs2, adjoint, matmul
from mesa_jax._kernels.subspace import least_squares_powers, music_frequencies, square_root
from mesa_jax._kernels.toeplitz import fit_lags, lag_whitener, limit_condition, pick_rows, toeplitz
from mesa_jax.arrays.linear import LinearArray, grid_of
from mesa_jax.baselines.common import check_fewer_sources_than_sensors, estimate_given, per_trial, with_powers
from mesa_jax.model.checks import check_grid, checked_covariance, checked_num_sources
from mesa_jax.model.estimate import Estimate
from mesa_jax.model.likelihood import Parameters
from mesa_jax.model.normalisation import Fit
from mesa_jax.solver.admm import (
    AdmmState,
    Primal,
    Progress,
    StepInfo,
    balance_penalty,
    begin,
    finish_step,
    init,
    run_passes,
    update_x,
    work_done,
)
from mesa_jax.solver.nominal import filled_steering, from_grid, noise_gain, visible_limit, without_gains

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


# ~ RAM: reweighted atomic-norm minimisation, by MESA's ADMM with no rank limit.

# The method's own schedule: pass j has the weight (T + 2^-min(j, 10) I)^-1.
_MAX_PASSES = 20
_HALVINGS = 10
# A warm pass takes about 15 iterations and the first about 60; the limit is for large apertures.
_MAX_INNER = 500
# ADMM's residuals at the end of a pass. The early passes only shape the next weight, so they stop sooner.
_EARLY_PASSES = 4
_EARLY_TOLERANCE = 2e-2
_TOLERANCE = 2e-3
# The passes end once the last epsilon is reached and T changes by less than this share.
_PASS_TOLERANCE = 2e-3
# The ball's least radius, over `|Y|_F / sqrt(M)`: a noise power of zero would need an infinite multiplier.
_MIN_RADIUS = 1e-6
# An eigenvalue of T below this share of the largest is ADMM's error and not a component.
_RANK_SHARE = 1e-3


class _Record(NamedTuple):
    last_lags: Array
    converged: Array


@standard_promotion
def ram(
    covariance: ArrayLike, array: LinearArray, num_sources: int, *, noise_power: ArrayLike, num_snapshots: ArrayLike
) -> Estimate:
    """Reweighted atomic-norm minimisation (Yang and Xie, 2016), for fewer sources than sensors.

    Each pass minimises `tr(W T) + tr(X)` over Toeplitz T, subject to `[[X, Z^H], [Z, T]] >= 0` and
    `|Z_obs - Y|_F^2 <= sigma (M L + 2 sqrt(M L))`, with `Y Y^H = L covariance` and `W = (T + epsilon I)^-1` from
    the pass before. The `num_sources` strongest components of the last T are returned.

    Args:
        covariance: `(..., sensors, sensors)`.
        array: Any linear array.
        num_sources: K.
        noise_power: The known sigma in the covariance's units: one number, or one for each trial. Traced.
        num_snapshots: L, likewise.

    Example:
        >>> from mesa_jax import Scene, mra
        >>> covariance = Scene([-0.2, 0.1], noise_power=0.1).covariance(mra(4))
        >>> [round(float(f), 2) for f in ram(covariance, mra(4), 2, noise_power=0.1, num_snapshots=100).frequencies]
        [-0.2, 0.1]
    """
    check_grid("RAM", array)
    matrices, count = checked_covariance(covariance, array), checked_num_sources(num_sources, array)
    check_fewer_sources_than_sensors("RAM", count, array)
    noise = per_trial("noise_power", noise_power, matrices, least=0)
    return _estimate(matrices, array, count, noise, per_trial("num_snapshots", num_snapshots, matrices, least=1))


@partial(quick_jit, static_argnums=(2,))
def _estimate(
    covariance: Array, array: LinearArray, num_sources: int, noise_power: Array, snapshots: Array
) -> Estimate:
    grid = grid_of(array)

    def fit(unit: Array, noise: Array, snapshots: Array) -> Fit:
        nominal, sensors = without_gains(unit, array.gains), len(grid)
        level = jnp.mean(jnp.diagonal(nominal).real)
        radius = jnp.sqrt(noise * noise_gain(array, unit) / level * (sensors + 2 * jnp.sqrt(sensors / snapshots)))
        data, empty = square_root(nominal / level), jnp.zeros(max(grid) + 1, unit.dtype)
        problem = pose(data, empty, _epsilon(jnp.int32(1), radius), grid)
        first = begin(init(data, grid), problem, _Record(empty, jnp.bool_(False)))
        ball = data, jnp.maximum(radius, _MIN_RADIUS)
        end = run_passes(partial(each_lane, _admm_iteration), partial(_next_pass, grid), ball, first)
        frequencies, found = _strongest(end.info.primal.t, array, num_sources)
        powers = jnp.where(found & (radius**2 < sensors), with_powers(frequencies, unit, array).powers, 0)
        info = work_done(end)
        return Fit(Parameters(frequencies, powers, noise), end.record.converged, info)

    return estimate_given(fit, covariance, array, noise_power, snapshots)


def _epsilon(number: Array, like: Array) -> Array:
    return jnp.exp2(-jnp.minimum(number, _HALVINGS).astype(like.dtype))


def _admm_iteration(ball: tuple[Array, Array], trial: Progress) -> Progress:
    state, info = step(trial.state, trial.problem, ball[1])
    tolerance = jnp.where(trial.passes < _EARLY_PASSES, _EARLY_TOLERANCE, _TOLERANCE)
    converged = jnp.maximum(info.primal_residual, info.dual_residual) <= tolerance
    return trial._replace(
        state=balance_penalty(state, info),
        info=info,
        record=trial.record._replace(converged=converged),
        pass_ended=converged | (trial.pass_iterations >= _MAX_INNER) | ~jnp.isfinite(info.primal_residual),
    )


def _next_pass(grid: tuple[int, ...], ball: tuple[Array, Array], trial: Progress) -> Progress:
    lags = trial.info.primal.t
    still = abs2(lags - trial.record.last_lags).sum() <= _PASS_TOLERANCE**2 * abs2(lags).sum()
    settled = still & trial.record.converged & (trial.passes >= _HALVINGS)
    problem = pose(ball[0], lags, _epsilon(trial.passes + 1, ball[1]), grid)
    return trial._replace(
        state=carry_over(trial.state, trial.problem, problem),
        problem=problem,
        record=_Record(lags, settled),
        finished=settled | (trial.passes >= _MAX_PASSES),
    )


def _strongest(lags: Array, array: LinearArray, num_sources: int) -> tuple[Array, Array]:
    """The frequencies of T's strongest components, from its Vandermonde decomposition, and which ones exist."""
    matrix = toeplitz(lags)
    values, vectors = eigh(matrix)
    places = jnp.arange(lags.size - 1)
    rank = jnp.sum(values > _RANK_SHARE * values[-1])
    used = (places < jnp.maximum(rank, num_sources))[None]
    frequencies = from_grid(music_frequencies(vectors[:, :0:-1] * used, visible_limit(array)), array)
    powers = least_squares_powers(filled_steering(frequencies, array) * used, matrix)
    return frequencies[lax.top_k(jnp.where(used[0], powers, -1), num_sources)[1]], places[:num_sources] < rank
