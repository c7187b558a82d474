"""SS-ESPRIT: ESPRIT on the spatially smoothed coarray."""

from jax.typing import ArrayLike

from mesa_jax.arrays.linear import LinearArray
from mesa_jax.baselines.common import estimate_from_subspace
from mesa_jax.baselines.esprit import shift_frequencies
from mesa_jax.baselines.smoothing import check_consecutive_lags, smoothed_subspace
from mesa_jax.estimates.checks import check_grid, checked_covariance, checked_num_sources
from mesa_jax.estimates.estimate import Estimate
from mesa_jax.linalg.promotion import standard_promotion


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
    return estimate_from_subspace(smoothed_subspace, shift_frequencies, matrices, array, count)
