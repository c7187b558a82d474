"""The likelihood-ratio test of the fitted model against an unstructured covariance."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaincc
from jax.typing import ArrayLike

from mesa_jax.inference.fitted import checked_inputs, whiten_by_fit
from mesa_jax.linalg.lanes import whiten
from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.model.array import LinearArray
from mesa_jax.model.estimate import Estimate
from mesa_jax.model.frame import has_vanished, over_trials
from mesa_jax.model.likelihood import Parameters

# With the noise at its floor, whitened data below this level in some direction hold no noise to test against.
_NOISE_FREE_PIVOT = 0.1


class GoodnessOfFit(NamedTuple):
    """For each trial, the corrected statistic, the mean that it has if the model is right, and its tail probability."""

    statistic: Array
    degrees_of_freedom: Array
    p_value: Array


@standard_promotion
def goodness_of_fit(estimate: Estimate, covariance: ArrayLike, array: LinearArray, num_snapshots: Any) -> GoodnessOfFit:
    """Test whether uncorrelated sources in white noise, as estimated, explain the covariance.

    The statistic `2 L (nll - ln det covariance - M)` tends to a chi-squared variable with `M^2 - 2K - 1` degrees of
    freedom. It is scaled to have that mean at this L (Bartlett's correction), and the p-value comes from the gamma
    distribution that has its variance too. A small p-value points to too few sources, correlated sources or an
    array that needs calibration.

    Returns:
        NaN for `statistic` and `p_value` where no test can be made: with fewer snapshots than sensors, with data
        that hold no noise, and for an invalid trial.

    Example:
        >>> import mesa_jax as mj
        >>> array = mj.mra(6)
        >>> covariance = mj.Scene([-0.3, -0.1, 0.2, 0.4], noise_power=0.1).covariance(array)
        >>> bool(goodness_of_fit(mj.mesa(covariance, array, 3), covariance, array, 200).p_value < 1e-6)
        True
    """
    return _test(*checked_inputs(estimate, covariance, array, num_snapshots), array)


@jax.jit
def _test(parameters: Parameters, covariance: Array, num_snapshots: Array, array: LinearArray) -> GoodnessOfFit:
    sensors = array.num_sensors
    excess_mean, excess_variance = _small_sample_excess(sensors, jnp.maximum(num_snapshots, sensors))

    def one(parameters: Parameters, covariance: Array) -> GoodnessOfFit:
        fitted = whiten_by_fit(parameters, covariance, array)
        present = ~has_vanished(fitted.parameters.powers, fitted.parameters.noise_power, array.gains)
        freedom = sensors**2 - 2 * present.sum(dtype=jnp.int32) - 1
        root, log_det = whiten(fitted.whitened, jnp.finfo(fitted.scale.dtype).eps)
        ratio = 2 * num_snapshots * jnp.maximum(jnp.trace(fitted.whitened).real - log_det - sensors, 0)
        mean, variance = freedom + excess_mean, 2 * freedom + excess_variance
        p_value = gammaincc(mean**2 / variance, ratio * mean / variance)
        noise_free = fitted.noise_at_bound & ~(jnp.diagonal(root).real ** -2 > _NOISE_FREE_PIVOT).all()
        testable = fitted.valid & (num_snapshots >= sensors) & ~noise_free
        return GoodnessOfFit(
            jnp.where(testable, ratio * freedom / mean, jnp.nan), freedom, jnp.where(testable, p_value, jnp.nan)
        )

    return over_trials(one, covariance.shape[:-2], parameters, covariance)


def _small_sample_excess(sensors: int, num_snapshots: Array) -> tuple[Array, Array]:
    """How far the statistic's mean and variance exceed `M^2` and `2 M^2` when R is known.

    By Bartlett's decomposition of a Wishart matrix they are `2L sum(ln L - psi(x))` and `4L sum(L psi'(x) - 1)`,
    over x = L, ..., L - M + 1. The series for psi avoids a cancellation at large L and is within 1% at x = 1.
    """
    lost = jnp.arange(sensors, dtype=num_snapshots.dtype)
    x = num_snapshots - lost
    means = -jnp.log1p(-lost / num_snapshots) + 1 / (2 * x) + 1 / (12 * x**2) - 1 / (120 * x**4)
    variances = lost / x + num_snapshots * (1 / (2 * x**2) + 1 / (6 * x**3) - 1 / (30 * x**5))
    return 2 * num_snapshots * means.sum() - sensors**2, 4 * num_snapshots * variances.sum() - 2 * sensors**2
