"""RAM: reweighted atomic-norm minimisation, by MESA's ADMM with no rank limit."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mesa_jax.arrays.linear import LinearArray, grid_of
from mesa_jax.baselines.atomic_norm import carry_over, pose, step
from mesa_jax.baselines.common import check_fewer_sources_than_sensors, estimate_given, per_trial, with_powers
from mesa_jax.batching.compiling import quick_jit
from mesa_jax.batching.scheduling import each_lane
from mesa_jax.estimates.checks import check_grid, checked_covariance, checked_num_sources
from mesa_jax.estimates.estimate import Estimate
from mesa_jax.estimates.frame import Fit
from mesa_jax.likelihood.ideal import Parameters
from mesa_jax.linalg.dense import eigh
from mesa_jax.linalg.lanes import abs2
from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.linalg.subspace import least_squares_powers, music_frequencies, square_root
from mesa_jax.linalg.toeplitz import toeplitz
from mesa_jax.solver.admm.iteration import balance_penalty, init
from mesa_jax.solver.admm.reweighting import Progress, begin, run_passes, work_done
from mesa_jax.solver.nominal import filled_steering, from_grid, noise_gain, visible_limit, without_gains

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
_LEAST_RADIUS = 1e-6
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
        ball = data, jnp.maximum(radius, _LEAST_RADIUS)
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
