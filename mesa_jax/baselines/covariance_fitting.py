"""SPA: SPICE's covariance fit with no grid, as a program in a positive semidefinite Toeplitz matrix T.

It has only 2N - 1 unknowns, so a barrier method solves it in some tens of Newton steps, and needs no
eigendecomposition in any.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike

from mesa_jax._checks import InputError
from mesa_jax._kernels.compiling import quick_jit, standard_promotion, varying_with
from mesa_jax._kernels.factorisations import eigh, whitener
from mesa_jax._kernels.lanes import abs2, adjoint, identity, invert, matmul, whiten
from mesa_jax._kernels.subspace import esprit, polynomial_roots, root_music, with_eigenvalues
from mesa_jax._kernels.toeplitz import embed, fit_lags, lag_whitener, limit_condition, restrict, toeplitz
from mesa_jax.arrays.linear import LinearArray, grid_of, grid_step, phasor
from mesa_jax.baselines.common import estimate_given, per_trial, with_powers
from mesa_jax.baselines.sparse import covariance_fit
from mesa_jax.baselines.subspace import consecutive_lags, smoothed_subspace
from mesa_jax.model.checks import check_grid, checked_covariance, checked_num_sources
from mesa_jax.model.estimate import Estimate, Info
from mesa_jax.model.likelihood import Parameters, noise_floor
from mesa_jax.model.normalisation import Fit, Screened, estimate_each
from mesa_jax.solver.nominal import from_grid, noise_gain, visible_limit, without_gains

# The barrier's weight falls by this factor whenever the Newton decrement is below this share of it.
_SHRINK, _CENTRED = 0.2, 0.5
# It ends at this power of the rounding unit, and the covariance is loaded by that one. Both keep the steps solvable.
_LAST_WEIGHT, _LOADING = 0.45, 0.4
# 20 to 80 steps are needed. A step is halved until T stays positive definite and the cost falls.
_MAX_STEPS, _MAX_HALVINGS = 300, 12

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
            return ~path.ended & (length > 2.0**-_MAX_HALVINGS) & ~(value(path.lags + length * move, weight) <= before)

        length = lax.while_loop(too_long, lambda length: length / 2, jnp.ones_like(weight))
        stuck = length <= 2.0**-_MAX_HALVINGS  # rounding has the last word
        ended = stuck | (centred & (path.weight <= last))
        return _Path(jnp.where(stuck, path.lags, path.lags + length * move), weight, path.steps + 1, ended)

    first = varying_with(cost(start)[0], _Path(start, cost(start)[0] / len(free), jnp.int32(0), jnp.bool_(False)))
    return lax.while_loop(lambda path: ~path.ended & (path.steps < _MAX_STEPS), step, first)


# ~ MELT: maximum-likelihood estimation of a low-rank Toeplitz covariance, on a circulant grid.

# Distinct sources settle in about 15 iterations; vanishing ones take several times as many.
_MAX_ITERATIONS = 200
# The powers have settled when none changes by more than this share of the largest.
_TOLERANCE = 1e-5


@standard_promotion
def melt(covariance: ArrayLike, array: LinearArray, num_sources: int, *, noise_power: ArrayLike) -> Estimate:
    """Maximum likelihood on the grid `f_g = -1/2 + g / (2N - 1)` (Babu, 2016), for a uniform array.

    With `R = F diag(p + sigma) F^H`, each step minimises a majoriser of the likelihood over the p that have
    `num_sources` entries. The frequencies returned are grid points.

    Args:
        covariance: `(..., sensors, sensors)`.
        array: A uniform array, in any order.
        num_sources: K.
        noise_power: The known sigma in the covariance's units: one number, or one for each trial. Traced.

    Example:
        >>> from mesa_jax import Scene, ula
        >>> covariance = Scene([-0.3, 0.1], noise_power=0.1).covariance(ula(8))
        >>> [round(float(f), 3) for f in melt(covariance, ula(8), 2, noise_power=0.1).frequencies]
        [-0.3, 0.1]
    """
    check_grid("MELT", array)
    matrices, count = checked_covariance(covariance, array), checked_num_sources(num_sources, array)
    if max(grid_of(array)) >= array.num_sensors:
        raise InputError(f"MELT needs a uniform array, but {list(array.indices)} has gaps. Use mesa, ss_music or ram.")
    if count > (points := _visible_points(array).size):
        raise InputError(
            f"Only {points} of MELT's grid points are visible at a spacing of {array.spacing:g}, too few for "
            f"{count} sources. Ask for fewer sources, or use mesa."
        )
    return _melt_estimate(matrices, array, count, per_trial("noise_power", noise_power, matrices, least=0))


def _visible_points(array: LinearArray) -> np.ndarray:
    size = 2 * array.num_sensors - 1
    points = np.arange(size) / size - 0.5
    return points[np.abs(points) <= visible_limit(array)]


@partial(quick_jit, static_argnums=(2,))
def _melt_estimate(covariance: Array, array: LinearArray, num_sources: int, noise_power: Array) -> Estimate:
    points, size = _visible_points(array), 2 * array.num_sensors - 1
    atoms = jnp.asarray(np.exp(2j * np.pi * np.outer(grid_of(array), points)) / np.sqrt(size), covariance.dtype)

    def fit(unit: Array, noise: Array) -> Fit:
        nominal = without_gains(unit, array.gains)
        level = jnp.mean(jnp.diagonal(nominal).real)
        sigma = jnp.maximum(noise * noise_gain(array, unit) / level, noise_floor(unit.dtype))
        weights, iterations, settled = _descend(*lax.stop_gradient((nominal / level, sigma)), atoms, num_sources)
        strongest, places = lax.top_k(weights, num_sources)
        frequencies = jnp.asarray(points / grid_step(array), noise.dtype)[places]
        return Fit(Parameters(frequencies, strongest * level / size, noise), settled, Info(iterations=iterations))

    return estimate_given(fit, covariance, array, noise_power)


def _descend(covariance: Array, sigma: Array, atoms: Array, num_sources: int) -> tuple[Array, Array, Array]:
    """The weights p of the columns of F, the iteration count, and whether p settled."""

    def beam_powers(beams: Array) -> Array:
        return jnp.maximum((beams.conj() * matmul(covariance, beams)).real.sum(0), 0)

    def iterate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        weights, iterations, _ = carry
        root = whitener(matmul(atoms * weights[None], adjoint(atoms)) + sigma * identity(covariance))[0]
        whitened = matmul(root, atoms)
        gains = abs2(whitened).sum(0)
        best = jnp.maximum(
            (weights + sigma) * jnp.sqrt(beam_powers(matmul(adjoint(root), whitened)) / gains) - sigma, 0
        )
        kept = lax.top_k(gains * best**2, num_sources)[1]
        new = jnp.zeros_like(best).at[kept].set(best[kept])
        return new, iterations + 1, jnp.abs(new - weights).max() <= _TOLERANCE * new.max()

    start = beam_powers(atoms) / abs2(atoms).sum(0) ** 2
    first = varying_with(start, (start, jnp.int32(0), jnp.bool_(False)))
    return lax.while_loop(lambda carry: (carry[1] < _MAX_ITERATIONS) & ~carry[2], iterate, first)


# ~ WLS: weighted least squares on the coarray, with the sources as the roots of a polynomial.

# The method's own count. Nearly every trial has settled by then.
_ITERATIONS = 10
# The polynomial has settled if the last iteration turned its unit vector of coefficients by less than this.
_WLS_TOLERANCE = 1e-3
# Limits a joint step on sigma and b to a hundred times the step on sigma alone.
_MIN_CURVATURE = 1e-2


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
        raise InputError(
            f"WLS needs a coarray with no holes, but this one has a hole after lag "
            f"{array.coarray[consecutive_lags(array)]}. Use mesa, or ss_music on the lags before it."
        )
    return _wls_estimate(matrices, array, count)


@partial(quick_jit, static_argnums=(2,))
def _wls_estimate(covariance: Array, array: LinearArray, num_sources: int) -> Estimate:
    def fit(screened: Screened) -> Fit:
        start = esprit(smoothed_subspace(screened.covariance, array, num_sources))
        lags, spread = _weighted_lags(without_gains(screened.covariance, array.gains), grid_of(array))

        def improve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return _refit(carry[0], lags, spread), carry[0]

        last, before = lax.fori_loop(0, _ITERATIONS, improve, (_polynomial(phasor(start)),) * 2)
        turn = abs2(last - jnp.sum(before.conj() * last) * before).sum()
        found = jnp.where(jnp.isfinite(turn), jnp.angle(polynomial_roots(last)) / (2 * math.pi), start)
        parameters = with_powers(from_grid(found, array), screened.covariance, array)
        return Fit(parameters, turn < _WLS_TOLERANCE**2, Info(iterations=jnp.int32(_ITERATIONS)))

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
    change = overlaps[0].real / jnp.maximum(curvature, _MIN_CURVATURE * abs2(direction).sum())
    moved = vectors[:, 0] + change * (vectors[:, 1:] * response[None]).sum(1)
    return moved * lax.rsqrt(abs2(moved).sum())
