"""SS-ESPRIT: ESPRIT on the spatially smoothed coarray."""

from functools import partial

from jax import Array
from jax.typing import ArrayLike

from mesa_jax.arrays.linear import LinearArray
from mesa_jax.baselines.common import with_powers
from mesa_jax.baselines.smoothing import check_consecutive_lags, smoothed_subspace
from mesa_jax.batching.compiling import quick_jit
from mesa_jax.estimates.checks import check_grid, checked_covariance, checked_num_sources
from mesa_jax.estimates.estimate import Estimate, Info
from mesa_jax.estimates.frame import Fit, Screened, estimate_each
from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.linalg.subspace import esprit
from mesa_jax.solver.nominal import from_grid


@standard_promotion
def ss_esprit(covariance: ArrayLike, array: LinearArray, num_sources: int) -> Estimate:
    """Coarray ESPRIT with forward and backward spatial smoothing (Pal and Vaidyanathan, 2011).

    The frequencies are those of the eigenvalues of `U[:-1]^+ U[1:]`, where U spans the signal subspace.
    It uses the lags before the coarray's first hole, and needs at least `num_sources` of them.

    Example:
        >>> from mesa_jax import Scene, mra
        >>> covariance = Scene([-0.2, 0.1], noise_power=0.1).covariance(mra(4))
        >>> [round(float(f), 3) for f in ss_esprit(covariance, mra(4), 2).frequencies]
        [-0.2, 0.1]
    """
    check_grid("SS-ESPRIT", array)
    matrices, count = checked_covariance(covariance, array), checked_num_sources(num_sources, array)
    check_consecutive_lags("SS-ESPRIT", count, array)
    return _estimate(matrices, array, count)


@partial(quick_jit, static_argnums=(2,))
def _estimate(covariance: Array, array: LinearArray, num_sources: int) -> Estimate:
    def fit(screened: Screened) -> Fit:
        signal = smoothed_subspace(screened.covariance, array, num_sources)
        frequencies = from_grid(esprit(signal), array)
        return Fit(with_powers(frequencies, screened.covariance, array), True, Info())

    return estimate_each(fit, covariance, array)
