"""Covariance fitting on a line's grid: SPA, MELT and WLS, in that order.

Each fits a structured covariance to the sample covariance: SPA a positive semidefinite Toeplitz matrix, MELT a
low-rank part of a circulant one, and WLS the lags that a polynomial annihilates.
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
from mesa_jax._kernels.compiling import standard_promotion
from mesa_jax._kernels.factorisations import eigh, whitener
from mesa_jax._kernels.lanes import abs2, adjoint, identity, invert, matmul, whiten
from mesa_jax._kernels.subspace import esprit, polynomial_roots, root_music, with_eigenvalues
from mesa_jax._kernels.toeplitz import embed, fit_lags, lag_whitener, limit_condition, restrict, toeplitz
from mesa_jax.arrays.linear import LinearArray, grid_of, grid_step, phasor
from mesa_jax.baselines.common import (
    Iteration,
    checked_on_line,
    estimate_on_line,
    iterate,
    nominal_covariance,
    per_trial,
    with_powers,
)
from mesa_jax.baselines.sparse import spice_criterion
from mesa_jax.baselines.subspace import check_uniform, coarray_subspace, consecutive_lags
from mesa_jax.model.estimate import Estimate, Info
from mesa_jax.model.likelihood import Parameters, noise_floor
from mesa_jax.model.normalisation import Fit
from mesa_jax.solver.nominal import from_grid, noise_gain, visible_limit, without_gains

# SPA's barrier weight falls by this factor whenever the iterate is centred.
_BARRIER_REDUCTION = 0.2
# It is centred when the Newton decrement is below this share of the barrier weight.
_MAX_CENTRED_DECREMENT = 0.5
# The last barrier weight and the covariance's loading, as powers of the rounding unit. Both keep the steps solvable.
_LAST_WEIGHT_EXPONENT, _LOADING_EXPONENT = 0.45, 0.4
# 20 to 80 Newton steps are needed.
_MAX_NEWTON_STEPS = 300
# A step is halved until T stays positive definite and the cost falls. Below this length only rounding is left.
_MIN_STEP_LENGTH = 2.0**-12

# From T's lags to a cost, and the matrices G, A and B of its gradient `tr(G dT)` and Hessian `tr(A dT B dT)`.
_Cost = Callable[[Array], tuple[Array, Array, Array, Array]]


class _PathPoint(NamedTuple):
    """An iterate of the barrier method: T's lags, and the barrier's weight."""

    lags: Array
    weight: Array


@standard_promotion
def spa(covariance: ArrayLike, array: LinearArray, num_sources: int) -> Estimate:
    """Estimate directions by SPA (Yang, Xie and Zhang, 2014), a gridless SPICE, with one noise power.

    It minimises `tr(R^-1 D) + tr(W R)`, as `spice` does, where R is the sensors' part of a Toeplitz matrix `T >= 0`
    that holds the noise too. Lags in the coarray's holes take the values that leave the most to the noise. The
    frequencies are those of root-MUSIC on T.

    Examples:
        >>> from mesa_jax import Scene, mra
        >>> covariance = Scene([-0.2, 0.1], noise_power=0.1).covariance(mra(4))
        >>> [round(float(f), 3) for f in spa(covariance, mra(4), 2).frequencies]
        [-0.2, 0.1]
    """
    matrices, count = checked_on_line("SPA", covariance, array, num_sources)
    return estimate_on_line(_spa_fit, matrices, array, count)


def _spa_fit(covariance: Array, array: LinearArray, num_sources: int) -> Fit:
    nominal = lax.stop_gradient(nominal_covariance(covariance, array)[0])
    solve = partial(fit_toeplitz, grid=grid_of(array))
    # On a CPU, trials in turn are faster than a batch that waits for its slowest.
    lags, steps, converged = lax.platform_dependent(nominal, cpu=sequential_vmap(solve), default=solve)
    frequencies = from_grid(root_music(toeplitz(lags), num_sources, visible_limit(array)), array)
    return Fit(with_powers(frequencies, covariance, array), converged, Info(iterations=steps))


def fit_toeplitz(covariance: Array, grid: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Return the lags of SPA's T for a normalised covariance, the steps taken, and whether they converged.

    T has only 2N - 1 real unknowns, so a barrier method needs some tens of Newton steps and no eigendecomposition.
    """
    data, weight = spice_criterion(covariance, float(jnp.finfo(covariance.dtype).eps) ** _LOADING_EXPONENT)
    size = max(grid) + 1
    eye, in_coarray = jnp.eye(size, dtype=covariance.dtype), np.isin(range(size), np.subtract.outer(grid, grid))

    def misfit(lags: Array) -> tuple[Array, Array, Array, Array]:
        model = restrict(lags, grid)
        inverse = invert(model)[0]
        sandwich = matmul(matmul(inverse, data), inverse)
        value = jnp.sum(inverse * data.conj() + weight * model.conj()).real
        return value, embed(weight - sandwich, grid), embed(2 * inverse, grid), embed(sandwich, grid)

    def trace(lags: Array) -> tuple[Array, Array, Array, Array]:
        return size * lags[0].real, eye, 0 * eye, 0 * eye

    fitted = _barrier_method(misfit, eye[0], np.ones(size, bool))
    lags = fitted.state.lags
    if in_coarray.all():
        return lags, fitted.steps, fitted.converged
    # The holes are filled so that the smallest lag 0 keeps T positive, which leaves the most to the noise.
    filled = _barrier_method(trace, lags + eye[0], ~in_coarray | (np.arange(size) == 0))
    return filled.state.lags.at[0].set(lags[0]), fitted.steps + filled.steps, fitted.converged & filled.converged


def _barrier_method(cost: _Cost, start: Array, free: np.ndarray) -> Iteration[_PathPoint]:
    """Follow the central path, the minima of `cost - weight ln det T` over the free lags, as the weight falls."""
    last_weight = float(jnp.finfo(start.real.dtype).eps) ** _LAST_WEIGHT_EXPONENT
    two_sided = np.r_[free[:0:-1], free]
    transform = partial(jnp.fft.fft2, s=(len(two_sided),) * 2)

    def objective(lags: Array, weight: Array) -> Array:
        """Return the cost with its barrier, which is infinite or NaN unless T is positive definite."""
        return cost(lags)[0] - weight * whiten(toeplitz(lags), 0.0)[1]

    def newton_step(current: Iteration[_PathPoint]) -> tuple[_PathPoint, Array]:
        lags, old_weight = current.state
        (value, slope, left, right), (half, log_det) = cost(lags), whitener(toeplitz(lags))
        inverse = matmul(adjoint(half), half)
        # Over the lags, `tr(A dT B dT)` is the two-dimensional correlation of A and B.
        product = (transform(left) * transform(right).conj()).real + old_weight * abs2(transform(inverse))
        correlation = jnp.fft.fftshift(jnp.fft.ifft2(product))
        hessian = jnp.where(np.outer(two_sided, two_sided), correlation, np.diag(~two_sided))
        root = whitener(hessian)[0] * two_sided[None]
        descent, centring = (fit_lags(root, part)[len(free) - 1 :] for part in (-slope, inverse))
        gradient = slope - old_weight * inverse
        decrement = -jnp.sum(toeplitz(descent + old_weight * centring) * gradient.conj()).real
        centred = decrement < _MAX_CENTRED_DECREMENT * old_weight
        # With the old weight's Hessian, the first step for a new weight is the path's tangent.
        weight = jnp.where(centred, jnp.maximum(_BARRIER_REDUCTION * old_weight, last_weight), old_weight)
        step, before = descent + weight * centring, value - weight * log_det

        def is_too_long(length: Array) -> Array:
            falls = objective(lags + length * step, weight) <= before
            return ~current.converged & (length > _MIN_STEP_LENGTH) & ~falls

        length = lax.while_loop(is_too_long, lambda length: length / 2, jnp.ones_like(weight))
        stalled = length <= _MIN_STEP_LENGTH
        converged = stalled | (centred & (old_weight <= last_weight))
        return _PathPoint(jnp.where(stalled, lags, lags + length * step), weight), converged

    first_cost = cost(start)[0]
    return iterate(newton_step, _PathPoint(start, first_cost / len(free)), _MAX_NEWTON_STEPS, first_cost)


# With distinct sources MELT converges in about 15 iterations; vanishing ones take several times as many.
_MAX_MELT_ITERATIONS = 200
# It has converged when no power changes by more than this share of the largest.
_POWER_TOLERANCE = 1e-5


@standard_promotion
def melt(covariance: ArrayLike, array: LinearArray, num_sources: int, *, noise_power: ArrayLike) -> Estimate:
    """Estimate directions by MELT (Babu, 2016): maximum likelihood on the grid `f_g = -1/2 + g / (2N - 1)`.

    With `R = F diag(p + sigma) F^H`, each step minimises a majoriser of the likelihood over the p that have
    `num_sources` entries. The frequencies returned are grid points.

    Args:
        covariance: `(..., sensors, sensors)`.
        array: A uniform array, in any order.
        num_sources: K.
        noise_power: The known sigma in the covariance's units: one number, or one for each trial. Traced.

    Examples:
        >>> from mesa_jax import Scene, ula
        >>> covariance = Scene([-0.3, 0.1], noise_power=0.1).covariance(ula(8))
        >>> [round(float(f), 3) for f in melt(covariance, ula(8), 2, noise_power=0.1).frequencies]
        [-0.3, 0.1]
    """
    check_uniform("MELT", array)
    matrices, count = checked_on_line("MELT", covariance, array, num_sources)
    if count > (points := _visible_grid_points(array).size):
        raise InputError(
            f"Only {points} of MELT's grid points are visible at a spacing of {array.spacing:g}, too few for "
            f"{count} sources. Ask for fewer sources, or use mesa."
        )
    return estimate_on_line(_melt_fit, matrices, array, count, per_trial("noise_power", noise_power, matrices, least=0))


def _visible_grid_points(array: LinearArray) -> np.ndarray:
    """Return the frequencies on MELT's grid that belong to real directions."""
    size = 2 * array.num_sensors - 1
    points = np.arange(size) / size - 0.5
    return points[np.abs(points) <= visible_limit(array)]


def _melt_fit(covariance: Array, array: LinearArray, num_sources: int, noise_power: Array) -> Fit:
    points, size = _visible_grid_points(array), 2 * array.num_sensors - 1
    atoms = jnp.asarray(np.exp(2j * np.pi * np.outer(grid_of(array), points)) / np.sqrt(size), covariance.dtype)
    nominal, level = nominal_covariance(covariance, array)
    sigma = jnp.maximum(noise_power * noise_gain(array, covariance) / level, noise_floor(covariance.dtype))
    powers, iterations, converged = _majorise_minimise(*lax.stop_gradient((nominal, sigma)), atoms, num_sources)
    strongest, indices = lax.top_k(powers, num_sources)
    frequencies = jnp.asarray(points / grid_step(array), noise_power.dtype)[indices]
    return Fit(Parameters(frequencies, strongest * level / size, noise_power), converged, Info(iterations=iterations))


def _majorise_minimise(covariance: Array, sigma: Array, atoms: Array, num_sources: int) -> Iteration[Array]:
    """Iterate on the powers p of the columns of F, keeping `num_sources` of them."""

    def beam_powers(beams: Array) -> Array:
        return jnp.maximum((beams.conj() * matmul(covariance, beams)).real.sum(0), 0)

    def step(current: Iteration[Array]) -> tuple[Array, Array]:
        powers = current.state
        root = whitener(matmul(atoms * powers[None], adjoint(atoms)) + sigma * identity(covariance))[0]
        whitened = matmul(root, atoms)
        expected, observed = abs2(whitened).sum(0), beam_powers(matmul(adjoint(root), whitened))
        best = jnp.maximum((powers + sigma) * jnp.sqrt(observed / expected) - sigma, 0)
        kept = lax.top_k(expected * best**2, num_sources)[1]
        new = jnp.zeros_like(best).at[kept].set(best[kept])
        return new, jnp.abs(new - powers).max() <= _POWER_TOLERANCE * new.max()

    start = beam_powers(atoms) / abs2(atoms).sum(0) ** 2
    return iterate(step, start, _MAX_MELT_ITERATIONS, start)


# The count that WLS's authors use. Nearly every trial has converged by then.
_WLS_ITERATIONS = 10
# It has converged if the last iteration turned the unit vector of coefficients by less than this angle.
_POLYNOMIAL_TOLERANCE = 1e-3
# Limits a joint step on sigma and b to a hundred times the step on sigma alone.
_MIN_CURVATURE = 1e-2


@standard_promotion
def wls(covariance: ArrayLike, array: LinearArray, num_sources: int) -> Estimate:
    """Estimate directions by weighted least squares on the coarray, after Sedighi, Rao and Ottersten (2019).

    The lags z are estimated with weight `(covariance^T kron covariance)^-1` and have covariance C. The polynomial
    b then minimises `|(B C B^H)^-1/2 B (z - sigma e)|`, where B filters by b and e marks lag 0.

    It starts from SS-ESPRIT. It needs a coarray with no holes, and is efficient only with many more snapshots than
    sensors.

    Examples:
        >>> from mesa_jax import Scene, mra
        >>> covariance = Scene([-0.2, 0.1], noise_power=0.1).covariance(mra(4))
        >>> [round(float(f), 3) for f in wls(covariance, mra(4), 2).frequencies]
        [-0.2, 0.1]
    """
    matrices, count = checked_on_line("WLS", covariance, array, num_sources)
    if consecutive_lags(array) < array.max_sources:
        raise InputError(
            f"WLS needs a coarray with no holes, but this one has a hole after lag "
            f"{array.coarray[consecutive_lags(array)]}. Use mesa, or ss_music on the lags before it."
        )
    return estimate_on_line(_wls_fit, matrices, array, count)


def _wls_fit(covariance: Array, array: LinearArray, num_sources: int) -> Fit:
    start = esprit(coarray_subspace(covariance, array, num_sources))
    lags, factor = _weighted_lags(without_gains(covariance, array.gains), grid_of(array))

    def step(_: Array, last_two: tuple[Array, Array]) -> tuple[Array, Array]:
        return _refit_polynomial(last_two[0], lags, factor), last_two[0]

    last, before = lax.fori_loop(0, _WLS_ITERATIONS, step, (_polynomial_with_roots(phasor(start)),) * 2)
    change = abs2(last - jnp.sum(before.conj() * last) * before).sum()
    frequencies = jnp.where(jnp.isfinite(change), jnp.angle(polynomial_roots(last)) / (2 * math.pi), start)
    parameters = with_powers(from_grid(frequencies, array), covariance, array)
    return Fit(parameters, change < _POLYNOMIAL_TOLERANCE**2, Info(iterations=jnp.int32(_WLS_ITERATIONS)))


def _weighted_lags(covariance: Array, grid: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the lags `z = C J^H W r` from 1 - N to N - 1, and a factor S of `C = (J^H W J)^-1 = S S^H`."""
    values, vectors = eigh(covariance)
    limited = limit_condition(values)
    root = lag_whitener(embed(with_eigenvalues(1 / limited, vectors), grid))
    return fit_lags(root, embed(with_eigenvalues(values / limited**2, vectors), grid)), adjoint(root)


def _polynomial_with_roots(roots: Array) -> Array:
    """Return the ascending coefficients of `prod(x - root)`, with unit norm."""
    # Its values around the circle stay accurate where multiplying out the factors would not.
    points = phasor(jnp.arange(roots.size + 1, dtype=roots.real.dtype) / (roots.size + 1))
    logs = jnp.log(points[:, None] - roots[None] + jnp.finfo(roots.dtype).tiny).sum(1)
    coefficients = jnp.fft.fft(jnp.exp(logs - logs.real.max()))
    return coefficients * lax.rsqrt(abs2(coefficients).sum())


def _refit_polynomial(polynomial: Array, lags: Array, factor: Array) -> Array:
    """Fit the noise power and then the polynomial, under the weight `(B C B^H)^-1` of the last polynomial."""
    windows = np.add.outer(np.arange(lags.size - polynomial.size + 1), np.arange(polynomial.size))
    filtered = jnp.einsum("ijk,j->ik", factor[windows], polynomial, precision=lax.Precision.HIGHEST)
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
