"""Root-MUSIC on a uniform line."""

from jax.typing import ArrayLike

from mesa_jax.arrays.linear import LinearArray
from mesa_jax.baselines.common import estimate_from_subspace
from mesa_jax.baselines.uniform import checked_uniform, signal_subspace
from mesa_jax.estimates.estimate import Estimate
from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.linalg.subspace import music_frequencies


@standard_promotion
def root_music(covariance: ArrayLike, array: LinearArray, num_sources: int) -> Estimate:
    """Root-MUSIC (Barabell, 1983), with no smoothing: for a uniform line and fewer sources than sensors.

    Example:
        >>> from mesa_jax import Scene, ula
        >>> covariance = Scene([-0.2, 0.1], noise_power=0.1).covariance(ula(4))
        >>> [round(float(f), 3) for f in root_music(covariance, ula(4), 2).frequencies]
        [-0.2, 0.1]
    """
    arguments = checked_uniform("Root-MUSIC", covariance, array, num_sources)
    return estimate_from_subspace(signal_subspace, music_frequencies, *arguments)
