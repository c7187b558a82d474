"""ESPRIT on a uniform line."""

from jax import Array
from jax.typing import ArrayLike

from mesa_jax.arrays.linear import LinearArray
from mesa_jax.baselines.common import estimate_from_subspace
from mesa_jax.baselines.uniform import checked_uniform, signal_subspace
from mesa_jax.estimates.estimate import Estimate
from mesa_jax.linalg import subspace
from mesa_jax.linalg.promotion import standard_promotion


@standard_promotion
def esprit(covariance: ArrayLike, array: LinearArray, num_sources: int) -> Estimate:
    """Least-squares ESPRIT (Roy and Kailath, 1989), with no smoothing and subarrays one step apart.

    It needs a uniform line and fewer sources than sensors.
    """
    arguments = checked_uniform("ESPRIT", covariance, array, num_sources)
    return estimate_from_subspace(signal_subspace, shift_frequencies, *arguments)


def shift_frequencies(signal: Array, visible: float) -> Array:
    """ESPRIT's frequencies for a signal subspace. It has no more roots than sources, so none to prefer as visible."""
    return subspace.esprit(signal)
