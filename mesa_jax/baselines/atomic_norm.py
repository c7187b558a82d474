"""RAM: reweighted atomic-norm minimisation, by MESA's ADMM.

Each pass minimises `tr(W T) + tr(X)` with `[[X, Z^H], [Z, T]] >= 0` and `|Y - Z_obs|_F <= radius`. That is MESA's
iteration with no rank limit, and a projection onto a ball in place of the shrinkage. W spans four decades, which would
cost thousands of iterations, so ADMM works on `S T S^H` and `S Z` with `S^H S = W`, where the weight is the identity.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mesa_jax._kernels.batching import each_lane
from mesa_jax._kernels.compiling import standard_promotion
from mesa_jax._kernels.factorisations import eigh
from mesa_jax._kernels.lanes import abs2, adjoint, matmul
from mesa_jax._kernels.subspace import least_squares_powers, music_frequencies, square_root
from mesa_jax._kernels.toeplitz import fit_lags, lag_whitener, limit_condition, pick_rows, toeplitz
from mesa_jax.arrays.linear import LinearArray, grid_of
from mesa_jax.baselines.common import checked_on_line, estimate_on_line, nominal_covariance, per_trial, with_powers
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
from mesa_jax.solver.nominal import filled_steering, from_grid, noise_gain, visible_limit

# The method's own schedule: pass j has the weight (T + 2^-min(j, 10) I)^-1.
_MAX_PASSES = 20
_MAX_HALVINGS = 10
# A warm pass takes about 15 iterations and the first about 60; the limit is for large apertures.
_MAX_ITERATIONS_PER_PASS = 500
# ADMM's residuals at the end of a pass. The early passes only shape the next weight, so they stop sooner.
_EARLY_PASSES = 4
_EARLY_TOLERANCE = 2e-2
_TOLERANCE = 2e-3
# The passes end once the last epsilon is reached and T changes by less than this share.
_PASS_TOLERANCE = 2e-3
# The ball's smallest radius, over `|Y|_F / sqrt(M)`: a noise power of zero would need an infinite multiplier.
_MIN_RADIUS = 1e-6
# An eigenvalue of T below this share of the largest is ADMM's error and not a component.
_MIN_EIGENVALUE_SHARE = 1e-3
# Newton's method on the reciprocal of the residual's length rises monotonically and is exact in about four steps.
_NEWTON_STEPS = 6


class _Ball(NamedTuple):
    """The constraint `|Y - Z_obs|_F <= radius`, whose centre is Y."""

    centre: Array
    radius: Array


class _Pass(NamedTuple):
    """One pass's problem in its own coordinates. The sensors are rotated so that `observation` has orthogonal rows."""

    forward: Array  # S
    backward: Array  # S^-1
    weights: Array  # the diagonal that W becomes: all ones, unless S had to be limited
    lag_root: Array  # the lag_whitener of S^H S
    observation: Array  # takes S Z to Z_obs
    data: Array


class _Record(NamedTuple):
    """The lags of T at the end of the last pass, and whether the latest stopping test was met."""

    last_lags: Array
    converged: Array


@standard_promotion
def ram(
    covariance: ArrayLike, array: LinearArray, num_sources: int, *, noise_power: ArrayLike, num_snapshots: ArrayLike
) -> Estimate:
    """Estimate directions by reweighted atomic-norm minimisation (Yang and Xie, 2016).

    Each pass minimises `tr(W T) + tr(X)` over Toeplitz T, subject to `[[X, Z^H], [Z, T]] >= 0` and
    `|Z_obs - Y|_F^2 <= sigma (M L + 2 sqrt(M L))`, with `Y Y^H = L covariance` and `W = (T + epsilon I)^-1` from
    the pass before. The `num_sources` strongest components of the last T are returned. They must be fewer than
    the sensors.

    Args:
        covariance: `(..., sensors, sensors)`.
        array: Any linear array.
        num_sources: K.
        noise_power: The known sigma in the covariance's units: one number, or one for each trial. Traced.
        num_snapshots: L, likewise.

    Examples:
        >>> from mesa_jax import Scene, mra
        >>> covariance = Scene([-0.2, 0.1], noise_power=0.1).covariance(mra(4))
        >>> [round(float(f), 2) for f in ram(covariance, mra(4), 2, noise_power=0.1, num_snapshots=100).frequencies]
        [-0.2, 0.1]
    """
    matrices, count = checked_on_line("RAM", covariance, array, num_sources, fewer_than_sensors=True)
    noise = per_trial("noise_power", noise_power, matrices, least=0)
    snapshots = per_trial("num_snapshots", num_snapshots, matrices, least=1)
    return estimate_on_line(_fit, matrices, array, count, noise, snapshots)


def _fit(covariance: Array, array: LinearArray, num_sources: int, noise_power: Array, snapshots: Array) -> Fit:
    grid, sensors = grid_of(array), array.num_sensors
    nominal, level = nominal_covariance(covariance, array)
    sigma = noise_power * noise_gain(array, covariance) / level
    radius = jnp.sqrt(sigma * (sensors + 2 * jnp.sqrt(sensors / snapshots)))
    data, no_lags = square_root(nominal), jnp.zeros(max(grid) + 1, covariance.dtype)
    problem = _weighted_problem(data, no_lags, _epsilon(jnp.int32(1), radius), grid)
    first = begin(init(data, grid), problem, _Record(no_lags, jnp.bool_(False)))
    ball = _Ball(data, jnp.maximum(radius, _MIN_RADIUS))
    last = run_passes(partial(each_lane, _admm_iteration), partial(_next_pass, grid), ball, first)
    frequencies, found = _strongest_components(last.info.primal.t, array, num_sources)
    # A ball that holds the origin leaves all the data to the noise.
    powers = jnp.where(found & (radius**2 < sensors), with_powers(frequencies, covariance, array).powers, 0)
    return Fit(Parameters(frequencies, powers, noise_power), last.record.converged, work_done(last))


def _admm_iteration(ball: _Ball, trial: Progress) -> Progress:
    """Advance one trial by a step, and note whether its pass has ended."""
    state, info = _admm_step(trial.state, trial.problem, ball.radius)
    tolerance = jnp.where(trial.passes < _EARLY_PASSES, _EARLY_TOLERANCE, _TOLERANCE)
    converged = jnp.maximum(info.primal_residual, info.dual_residual) <= tolerance
    return trial._replace(
        state=balance_penalty(state, info),
        info=info,
        record=trial.record._replace(converged=converged),
        pass_ended=converged
        | (trial.pass_iterations >= _MAX_ITERATIONS_PER_PASS)
        | ~jnp.isfinite(info.primal_residual),
    )


def _admm_step(state: AdmmState, problem: _Pass, radius: Array) -> tuple[AdmmState, StepInfo]:
    """Take one step of ADMM. Of the primal variables that it reports, t is in the original coordinates."""
    columns, forward = problem.data.shape[1], problem.forward
    target = state.projected + state.multiplier * (1 / state.penalty)
    block = target[columns:, columns:] - jnp.diag(problem.weights / state.penalty)
    t = fit_lags(problem.lag_root, matmul(matmul(adjoint(forward), block), forward))[len(forward) - 1 :]
    x = update_x(target[:columns, :columns], state.penalty)
    z = _project_onto_ball(target[columns:, :columns], problem, radius)
    stacked = jnp.block([[x, adjoint(z)], [z, matmul(matmul(forward, toeplitz(t)), adjoint(forward))]])
    return finish_step(state, Primal(x, z, t), stacked, len(stacked))


def _project_onto_ball(target: Array, problem: _Pass, radius: Array) -> Array:
    """Return the Z nearest to `target` with `|data - observation Z|_F <= radius`, by its Lagrange multiplier."""
    residual = problem.data - matmul(problem.observation, target)
    energies, gains = abs2(residual).sum(1), abs2(problem.observation).sum(1)

    def newton_step(_: Array, multiplier: Array) -> Array:
        shrinkage = 1 / (1 + multiplier * gains)
        remaining = energies * shrinkage**2
        excess = jnp.sqrt(remaining.sum()) / radius - 1
        return multiplier + jnp.where(excess > 0, excess * remaining.sum() / jnp.sum(remaining * gains * shrinkage), 0)

    multiplier = lax.fori_loop(0, _NEWTON_STEPS, newton_step, jnp.zeros_like(radius))
    return target + matmul(adjoint(problem.observation), residual * (multiplier / (1 + multiplier * gains))[:, None])


def _next_pass(grid: tuple[int, ...], ball: _Ball, trial: Progress) -> Progress:
    """Reweight one trial by its last T, and note whether the passes have ended."""
    lags = trial.info.primal.t
    is_stationary = abs2(lags - trial.record.last_lags).sum() <= _PASS_TOLERANCE**2 * abs2(lags).sum()
    converged = is_stationary & trial.record.converged & (trial.passes >= _MAX_HALVINGS)
    problem = _weighted_problem(ball.centre, lags, _epsilon(trial.passes + 1, ball.radius), grid)
    return trial._replace(
        state=_warm_start(trial.state, trial.problem, problem),
        problem=problem,
        record=_Record(lags, converged),
        finished=converged | (trial.passes >= _MAX_PASSES),
    )


def _epsilon(number: Array, like: Array) -> Array:
    """Return the regularisation of T in this pass's weight, in the precision of `like`."""
    return jnp.exp2(-jnp.minimum(number, _MAX_HALVINGS).astype(like.dtype))


def _weighted_problem(data: Array, lags: Array, epsilon: Array, grid: tuple[int, ...]) -> _Pass:
    """Return the problem of the pass whose weight is `W = (toeplitz(lags) + epsilon I)^-1`."""
    values, vectors = eigh(toeplitz(lags))
    values = jnp.maximum(values, 0) + epsilon
    limited = limit_condition(values)
    forward, backward = adjoint(vectors * lax.rsqrt(limited)[None]), vectors * jnp.sqrt(limited)[None]
    observation = pick_rows(backward, grid)
    rotation = adjoint(eigh(matmul(observation, adjoint(observation)))[1])
    lag_root = lag_whitener(matmul(adjoint(forward), forward))
    return _Pass(forward, backward, limited / values, lag_root, matmul(rotation, observation), matmul(rotation, data))


def _warm_start(state: AdmmState, old: _Pass, new: _Pass) -> AdmmState:
    """Return the same Q and Lambda in the next pass's coordinates."""
    columns = old.data.shape[1]

    def congruence(change: Array, matrix: Array) -> Array:
        whole = jnp.eye(len(matrix), dtype=matrix.dtype).at[columns:, columns:].set(change)
        return matmul(matmul(whole, matrix), adjoint(whole))

    return state._replace(
        projected=congruence(matmul(new.forward, old.backward), state.projected),
        multiplier=congruence(adjoint(matmul(old.forward, new.backward)), state.multiplier),
    )


def _strongest_components(lags: Array, array: LinearArray, num_sources: int) -> tuple[Array, Array]:
    """Return the strongest frequencies in T's Vandermonde decomposition, and which of them are within its rank."""
    matrix = toeplitz(lags)
    values, vectors = eigh(matrix)
    indices = jnp.arange(lags.size - 1)
    rank = jnp.sum(values > _MIN_EIGENVALUE_SHARE * values[-1])
    used = (indices < jnp.maximum(rank, num_sources))[None]
    frequencies = from_grid(music_frequencies(vectors[:, :0:-1] * used, visible_limit(array)), array)
    powers = least_squares_powers(filled_steering(frequencies, array) * used, matrix)
    return frequencies[lax.top_k(jnp.where(used[0], powers, -1), num_sources)[1]], indices[:num_sources] < rank
