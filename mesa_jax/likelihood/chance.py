"""The misfit that sampling alone leaves between a covariance and its estimate."""

import jax.numpy as jnp
from jax import Array

from mesa_jax.linalg.lanes import widen

# A model with more unknowns than this share of the covariance's numbers could fit almost anything.
FEW_UNKNOWNS = 2 / 3
# A room or a wrong position treats neighbouring bands alike, so a misfit is as if seen in this many groups of them.
BAND_GROUPS = 8


def small_sample_excess(sensors: int, num_snapshots: Array) -> tuple[Array, Array]:
    """How far the likelihood ratio statistic's mean and variance exceed `M^2` and `2 M^2` when R is known.

    By Bartlett's decomposition of a Wishart matrix they are `2L sum(ln L - psi(x))` and `4L sum(L psi'(x) - 1)`,
    over x = L, ..., L - M + 1. The series for psi avoids a cancellation at large L and is within 1% at x = 1.
    """
    num_snapshots = jnp.maximum(num_snapshots, sensors)
    lost = widen(jnp.arange(sensors, dtype=num_snapshots.dtype), num_snapshots, 0)
    count = num_snapshots[None]
    x = count - lost
    means = -jnp.log1p(-lost / count) + 1 / (2 * x) + 1 / (12 * x**2) - 1 / (120 * x**4)
    variances = lost / x + count * (1 / (2 * x**2) + 1 / (6 * x**3) - 1 / (30 * x**5))
    return 2 * num_snapshots * means.sum(0) - sensors**2, 4 * num_snapshots * variances.sum(0) - 2 * sensors**2
