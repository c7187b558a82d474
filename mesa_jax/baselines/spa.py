"""SPA: SPICE's covariance fit with no grid, as a program in a positive semidefinite Toeplitz matrix T.

It has only 2N - 1 unknowns, so a barrier method solves it in some tens of Newton steps, and needs no
eigendecomposition in any.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike

from mesa_jax.arrays.linear import LinearArray, grid_of
from mesa_jax.baselines.common import with_powers
from mesa_jax.baselines.spice import covariance_fit
from mesa_jax.batching.compiling import quick_jit
from mesa_jax.estimates.checks import check_grid, checked_covariance, checked_num_sources
from mesa_jax.estimates.estimate import Estimate, Info
from mesa_jax.estimates.frame import Fit, Screened, estimate_each
from mesa_jax.linalg.dense import whitener
from mesa_jax.linalg.lanes import abs2, adjoint, invert, matmul, whiten
from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.linalg.sharding import varying_with
from mesa_jax.linalg.subspace import root_music
from mesa_jax.linalg.toeplitz import embed, restrict, toeplitz
from mesa_jax.linalg.weighted_toeplitz import fit_lags
from mesa_jax.solver.nominal import from_grid, visible_limit, without_gains

# The barrier's weight falls by this factor whenever the Newton decrement is below this share of it.
_SHRINK, _CENTRED = 0.2, 0.5
# It ends at this power of the rounding unit, and the covariance is loaded by that one. Both keep the steps solvable.
_LAST_WEIGHT, _LOADING = 0.45, 0.4
# 20 to 80 steps are needed. A step is halved until T stays positive definite and the cost falls.
_MOST_STEPS, _MOST_HALVINGS = 300, 12

# For T's lags, a cost; and the matrices G, A and B of its gradient `tr(G dT)` and Hessian `tr(A dT B dT)`.
Cost = Callable[[Array], tuple[Array, Array, Array, Array]]


class _Path(NamedTuple):
    lags: Array
    weight: Array
    steps: Array
    ended: Array


@standard_promotion
def spa(covariance: ArrayLike, array: LinearArray, num_sources: int) -> Estimate:
    """The sparse and parametric approach (Yang, Xie and Zhang, 2014), with one noise power, on a line's grid.

    It minimises `tr(R^-1 D) + tr(W R)`, as `spice` does, where R is the sensors' part of a Toeplitz matrix `T >= 0`
    that holds the noise too. Lags in the coarray's holes take the values that leave the most to the noise. The
    frequencies are those of root-MUSIC on T.

    Example:
        >>> from mesa_jax import Scene, mra
        >>> covariance = Scene([-0.2, 0.1], noise_power=0.1).covariance(mra(4))
        >>> [round(float(f), 3) for f in spa(covariance, mra(4), 2).frequencies]
        [-0.2, 0.1]
    """
    check_grid("SPA", array)
    return _estimate(checked_covariance(covariance, array), array, checked_num_sources(num_sources, array))


@partial(quick_jit, static_argnums=(2,))
def _estimate(covariance: Array, array: LinearArray, num_sources: int) -> Estimate:
    def fit(screened: Screened) -> Fit:
        nominal = lax.stop_gradient(without_gains(screened.covariance, array.gains))
        unit, solve = nominal / jnp.diagonal(nominal).real.mean(), partial(fit_toeplitz, grid=grid_of(array))
        # On a CPU, trials in turn are faster than a batch that waits for its slowest.
        lags, steps, converged = lax.platform_dependent(unit, cpu=sequential_vmap(solve), default=solve)
        frequencies = from_grid(root_music(toeplitz(lags), num_sources, visible_limit(array)), array)
        return Fit(with_powers(frequencies, screened.covariance, array), converged, Info(iterations=steps))

    return estimate_each(fit, covariance, array)


def fit_toeplitz(covariance: Array, grid: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """T's lags for a normalised covariance, the steps taken, and whether they sufficed."""
    data, weight = covariance_fit(covariance, float(jnp.finfo(covariance.dtype).eps) ** _LOADING)
    size = max(grid) + 1
    white, seen = jnp.eye(size, dtype=covariance.dtype), np.isin(range(size), np.subtract.outer(grid, grid))

    def misfit(lags: Array) -> tuple[Array, Array, Array, Array]:
        model = restrict(lags, grid)
        inverse = invert(model)[0]
        pull = matmul(matmul(inverse, data), inverse)
        value = jnp.sum(inverse * data.conj() + weight * model.conj()).real
        return value, embed(weight - pull, grid), embed(2 * inverse, grid), embed(pull, grid)

    path = _minimise(misfit, white[0], np.ones(size, bool))
    if seen.all():
        return path.lags, path.steps, path.ended
    # The least lag 0 that keeps T positive leaves the most to the noise.
    free = ~seen | (np.arange(size) == 0)
    filled = _minimise(lambda lags: (size * lags[0].real, white, 0 * white, 0 * white), path.lags + white[0], free)
    return filled.lags.at[0].set(path.lags[0]), path.steps + filled.steps, path.ended & filled.ended


def _minimise(cost: Cost, start: Array, free: np.ndarray) -> _Path:
    """Follow the minima of `cost - weight ln det T` over the free lags as the weight falls."""
    real = start.real.dtype
    last, moving = float(jnp.finfo(real).eps) ** _LAST_WEIGHT, np.r_[free[:0:-1], free]
    spectrum = partial(jnp.fft.fft2, s=(len(moving),) * 2)

    def value(lags: Array, weight: Array) -> Array:
        """Infinite or NaN unless T is positive definite."""
        return cost(lags)[0] - weight * whiten(toeplitz(lags), 0.0)[1]

    def step(path: _Path) -> _Path:
        (level, slope, left, right), (half, log_det) = cost(path.lags), whitener(toeplitz(path.lags))
        inverse = matmul(adjoint(half), half)
        # Over the lags, `tr(A dT B dT)` is the two-dimensional correlation of A and B.
        both = (spectrum(left) * spectrum(right).conj()).real + path.weight * abs2(spectrum(inverse))
        hessian = jnp.where(np.outer(moving, moving), jnp.fft.fftshift(jnp.fft.ifft2(both)), np.diag(~moving))
        root = whitener(hessian)[0] * moving[None]
        descent, widening = (fit_lags(root, part)[len(free) - 1 :] for part in (-slope, inverse))
        gradient = slope - path.weight * inverse
        centred = -jnp.sum(toeplitz(descent + path.weight * widening) * gradient.conj()).real < _CENTRED * path.weight
        # With the old weight's Hessian, the first step for a new weight is the path's tangent.
        weight = jnp.where(centred, jnp.maximum(_SHRINK * path.weight, last), path.weight)
        move, before = descent + weight * widening, level - weight * log_det

        def too_long(length: Array) -> Array:
            return ~path.ended & (length > 2.0**-_MOST_HALVINGS) & ~(value(path.lags + length * move, weight) <= before)

        length = lax.while_loop(too_long, lambda length: length / 2, jnp.ones_like(weight))
        stuck = length <= 2.0**-_MOST_HALVINGS  # rounding has the last word
        ended = stuck | (centred & (path.weight <= last))
        return _Path(jnp.where(stuck, path.lags, path.lags + length * move), weight, path.steps + 1, ended)

    first = varying_with(cost(start)[0], _Path(start, cost(start)[0] / len(free), jnp.int32(0), jnp.bool_(False)))
    return lax.while_loop(lambda path: ~path.ended & (path.steps < _MOST_STEPS), step, first)
