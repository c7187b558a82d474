"""A covariance that a few loud snapshots cannot take over: Huber's M-estimate, in its complex form.

R = mean over snapshots of  min(1, reach / d) y y^H / share,    with d = y^H R^-1 y
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mesa_jax.linalg.dense import whitener
from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.simulation.snapshots import sample_covariance

# This share of Gaussian snapshots keeps its full weight, which leaves angles within about 1% of their usual error.
_UNTOUCHED = 0.9
# With a fifth of the snapshots loud, a pass removes 5 dB of their excess; with a fiftieth, 15 dB.
PASSES = 20


def huber_constants(num_sensors: int) -> tuple[float, float]:
    """`reach`, and the `share` of Gaussian data's power that the weights leave. There, d is a gamma variable."""
    from scipy.special import gammainc, gammaincinv

    reach = float(gammaincinv(num_sensors, _UNTOUCHED))
    return reach, float(gammainc(num_sensors + 1, reach) + reach * (1 - _UNTOUCHED) / num_sensors)


@standard_promotion
def robust_covariance(snapshots: ArrayLike) -> Array:
    """`sample_covariance`, with less weight on each snapshot that stands far out from the rest. Differentiable.

    On Gaussian data it has the same scale and nearly the same accuracy, so the number of snapshots stays as it is.
    It suppresses a source that sends short pulses as it does impulsive noise. With no more snapshots than sensors
    none can stand out, and it is the sample covariance.

    Example:
        >>> from mesa_jax import Scene, mra, simulate
        >>> clean = simulate(jax.random.key(0), Scene([0.1]), mra(4), 500)
        >>> spoilt = clean.at[0, :5].add(300)
        >>> bool(jnp.abs(robust_covariance(spoilt) - sample_covariance(clean)).max() < 0.3)
        True
    """
    values = jnp.asarray(snapshots)
    plain = sample_covariance(values)
    return plain if values.shape[-1] <= values.shape[-2] else _reweighted_each(values.astype(plain.dtype), plain)


def _reweighted(snapshots: Array, start: Array) -> Array:
    sensors = len(snapshots)
    reach, share = huber_constants(sensors)
    # Snapshots of zeros are gaps. Counted as data, they would make all the others look loud.
    filled = jnp.mean(jnp.any(snapshots != 0, axis=0), dtype=start.real.dtype)

    @jax.checkpoint
    def one_pass(covariance: Array, _: None) -> tuple[Array, None]:
        powers = jnp.diagonal(covariance).real
        loading = jnp.where(powers > 0, 4 * sensors * jnp.finfo(powers.dtype).eps * powers, 1)
        white = jnp.matmul(whitener(covariance + jnp.diag(loading))[0], snapshots, precision=lax.Precision.HIGHEST)
        distances = filled * jnp.sum(white.real**2 + white.imag**2, axis=0, keepdims=True)
        return sample_covariance(snapshots * jnp.sqrt(reach / share / jnp.maximum(distances, reach))), None

    return lax.scan(one_pass, start, length=PASSES)[0]


_reweighted_each = jax.jit(jnp.vectorize(_reweighted, signature="(m,l),(m,m)->(m,m)"))
