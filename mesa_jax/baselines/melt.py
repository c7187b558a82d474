"""MELT: maximum-likelihood estimation of a low-rank Toeplitz covariance, on a circulant grid."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mesa_jax.arrays.linear import LinearArray, grid_of, grid_step
from mesa_jax.baselines.common import estimate_given, per_trial
from mesa_jax.batching.compiling import quick_jit
from mesa_jax.estimates.checks import check_grid, checked_covariance, checked_num_sources
from mesa_jax.estimates.estimate import Estimate, Info
from mesa_jax.estimates.frame import Fit
from mesa_jax.likelihood.ideal import Parameters, noise_floor
from mesa_jax.linalg.dense import whitener
from mesa_jax.linalg.lanes import abs2, adjoint, identity, matmul
from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.linalg.sharding import varying_with
from mesa_jax.solver.nominal import noise_gain, visible_limit, without_gains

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
        raise ValueError(f"MELT needs a uniform array, but {list(array.indices)} has gaps. Use mesa, ss_music or ram.")
    if count > (points := _visible_points(array).size):
        raise ValueError(
            f"Only {points} of MELT's grid points are visible at a spacing of {array.spacing:g}, too few for "
            f"{count} sources. Ask for fewer sources, or use mesa."
        )
    return _estimate(matrices, array, count, per_trial("noise_power", noise_power, matrices, least=0))


def _visible_points(array: LinearArray) -> np.ndarray:
    size = 2 * array.num_sensors - 1
    points = np.arange(size) / size - 0.5
    return points[np.abs(points) <= visible_limit(array)]


@partial(quick_jit, static_argnums=(2,))
def _estimate(covariance: Array, array: LinearArray, num_sources: int, noise_power: Array) -> Estimate:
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
