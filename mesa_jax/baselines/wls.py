"""WLS: weighted least squares on the coarray, with the sources as the roots of a polynomial."""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mesa_jax.arrays.linear import LinearArray, grid_of, phasor
from mesa_jax.baselines.common import with_powers
from mesa_jax.baselines.smoothing import consecutive_lags, smoothed_subspace
from mesa_jax.batching.compiling import quick_jit
from mesa_jax.estimates.checks import check_grid, checked_covariance, checked_num_sources
from mesa_jax.estimates.estimate import Estimate, Info
from mesa_jax.estimates.frame import Fit, Screened, estimate_each
from mesa_jax.linalg.dense import eigh, whitener
from mesa_jax.linalg.lanes import abs2, adjoint, identity, matmul
from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.linalg.roots import polynomial_roots
from mesa_jax.linalg.subspace import esprit, with_eigenvalues
from mesa_jax.linalg.toeplitz import embed
from mesa_jax.linalg.weighted_toeplitz import fit_lags, lag_whitener, limit_condition
from mesa_jax.solver.nominal import from_grid, without_gains

# The method's own count. Nearly every trial has settled by then.
_ITERATIONS = 10
# The polynomial has settled if the last iteration turned its unit vector of coefficients by less than this.
_TOLERANCE = 1e-3
# Limits a joint step on sigma and b to a hundred times the step on sigma alone.
_LEAST_CURVATURE = 1e-2


@standard_promotion
def wls(covariance: ArrayLike, array: LinearArray, num_sources: int) -> Estimate:
    """Weighted least squares on the coarray, after Sedighi, Rao and Ottersten (2019), started from SS-ESPRIT.

    The lags z are estimated with weight `(covariance^T kron covariance)^-1` and have covariance C. The polynomial
    b then minimises `|(B C B^H)^-1/2 B (z - sigma e)|`, where B filters by b and e marks lag 0.

    It needs a coarray with no holes, and is efficient only with many more snapshots than sensors.

    Example:
        >>> from mesa_jax import Scene, mra
        >>> covariance = Scene([-0.2, 0.1], noise_power=0.1).covariance(mra(4))
        >>> [round(float(f), 3) for f in wls(covariance, mra(4), 2).frequencies]
        [-0.2, 0.1]
    """
    check_grid("WLS", array)
    matrices, count = checked_covariance(covariance, array), checked_num_sources(num_sources, array)
    if consecutive_lags(array) < array.max_sources:
        raise ValueError(
            f"WLS needs a coarray with no holes, but this one has a hole after lag "
            f"{array.coarray[consecutive_lags(array)]}. Use mesa, or ss_music on the lags before it."
        )
    return _estimate(matrices, array, count)


@partial(quick_jit, static_argnums=(2,))
def _estimate(covariance: Array, array: LinearArray, num_sources: int) -> Estimate:
    def fit(screened: Screened) -> Fit:
        start = esprit(smoothed_subspace(screened.covariance, array, num_sources))
        lags, spread = _weighted_lags(without_gains(screened.covariance, array.gains), grid_of(array))

        def improve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return _refit(carry[0], lags, spread), carry[0]

        last, before = lax.fori_loop(0, _ITERATIONS, improve, (_polynomial(phasor(start)),) * 2)
        turn = abs2(last - jnp.sum(before.conj() * last) * before).sum()
        found = jnp.where(jnp.isfinite(turn), jnp.angle(polynomial_roots(last)) / (2 * math.pi), start)
        parameters = with_powers(from_grid(found, array), screened.covariance, array)
        return Fit(parameters, turn < _TOLERANCE**2, Info(iterations=jnp.int32(_ITERATIONS)))

    return estimate_each(fit, covariance, array)


def _weighted_lags(covariance: Array, grid: tuple[int, ...]) -> tuple[Array, Array]:
    """`z = C J^H W r` for the lags from 1 - N to N - 1, and a factor S of `C = (J^H W J)^-1 = S S^H`."""
    values, vectors = eigh(covariance)
    limited = limit_condition(values)
    root = lag_whitener(embed(with_eigenvalues(1 / limited, vectors), grid))
    return fit_lags(root, embed(with_eigenvalues(values / limited**2, vectors), grid)), adjoint(root)


def _polynomial(roots: Array) -> Array:
    """The ascending coefficients of `prod(x - root)`, with unit norm."""
    # Its values around the circle stay accurate where multiplying out the factors would not.
    points = phasor(jnp.arange(roots.size + 1, dtype=roots.real.dtype) / (roots.size + 1))
    logs = jnp.log(points[:, None] - roots[None] + jnp.finfo(roots.dtype).tiny).sum(1)
    coefficients = jnp.fft.fft(jnp.exp(logs - logs.real.max()))
    return coefficients * lax.rsqrt(abs2(coefficients).sum())


def _refit(polynomial: Array, lags: Array, spread: Array) -> Array:
    """The noise power and then the polynomial, under the weight `(B C B^H)^-1` of the last polynomial."""
    windows = np.add.outer(np.arange(lags.size - polynomial.size + 1), np.arange(polynomial.size))
    filtered = jnp.einsum("ijk,j->ik", spread[windows], polynomial, precision=lax.Precision.HIGHEST)
    scatter = matmul(filtered, adjoint(filtered))
    ridge = jnp.finfo(scatter.dtype).eps * jnp.trace(scatter).real
    root = whitener(scatter + ridge * identity(scatter))[0]
    data, noise = matmul(root, lags[windows]), matmul(root, (windows == lags.size // 2).astype(lags.dtype))
    misfit, direction = matmul(data, polynomial[:, None]), matmul(noise, polynomial[:, None])
    hankel = data - jnp.sum(direction.conj() * misfit).real / abs2(direction).sum() * noise
    values, vectors = eigh(matmul(adjoint(hankel), hankel))
    # Fitting sigma and b in turn creeps at a high SNR. A Gauss-Newton step on both has the same fixed points.
    direction = matmul(noise, vectors[:, :1])
    overlaps = (matmul(hankel, vectors).conj() * direction).sum(0)
    response = overlaps[1:] / (values[1:] + jnp.finfo(values.dtype).eps * values[-1])
    curvature = abs2(direction).sum() - jnp.sum(response.conj() * overlaps[1:]).real
    change = overlaps[0].real / jnp.maximum(curvature, _LEAST_CURVATURE * abs2(direction).sum())
    moved = vectors[:, 0] + change * (vectors[:, 1:] * response[None]).sum(1)
    return moved * lax.rsqrt(abs2(moved).sum())
