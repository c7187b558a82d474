"""The likelihood-ratio test of the fitted model against an unstructured covariance."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mesa_jax.arrays.sensors import AnyArray
from mesa_jax.batching.compiling import quick_jit
from mesa_jax.estimates.estimate import Estimate
from mesa_jax.inference.fitted import Fitted, checked_inputs, for_each_fit, likelihood_ratio
from mesa_jax.likelihood.derivatives import share_left
from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.pytree import Triple


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GoodnessOfFit(Triple):
    """For each trial, the corrected statistic, the mean that it has if the model is right, and its tail probability.

    `unexplained` is the size of the misfit, which more snapshots do not raise: the share of the covariance, in the
    Frobenius norm and less the part due to chance, that the model leaves.
    """

    statistic: Array
    degrees_of_freedom: Array
    p_value: Array
    unexplained: Array | None = None


@standard_promotion
def goodness_of_fit(estimate: Estimate, covariance: ArrayLike, array: AnyArray, num_snapshots: Any) -> GoodnessOfFit:
    """Test whether the estimate, with the model that it was made with, explains the covariance.

    The statistic `2 L (nll - ln det covariance - M)` tends to a chi-squared variable, whose degrees of freedom are
    `M^2` for each band less the unknowns. It is scaled to have that mean at this L (Bartlett's correction), and the
    p-value comes from the gamma distribution that has its variance too. A small p-value points to too few sources, or
    to an imperfection that the model does not allow; `unexplained` says whether it is large.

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
    return _test(*checked_inputs(estimate, covariance, array, num_snapshots))


def fit_of(fitted: Fitted) -> GoodnessOfFit:
    """The test for one trial."""
    statistic, freedom, p_value = likelihood_ratio(fitted)
    left = share_left(fitted.problem.covariance, fitted.model.parts, fitted.problem.manifold)
    beyond_chance = jnp.maximum(1 - freedom / statistic, 0)
    return GoodnessOfFit(statistic, freedom, p_value, jnp.sqrt(left * beyond_chance))


@quick_jit
def _test(*inputs: Any) -> GoodnessOfFit:
    return for_each_fit(fit_of, *inputs)
