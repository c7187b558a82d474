"""An estimate and its data in the coordinates where the fitted covariance is the identity, and how well they agree."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaincc
from jax.typing import ArrayLike

from mesa_jax._checks import check_positive
from mesa_jax._kernels.compiling import quick_jit, standard_promotion
from mesa_jax._kernels.lanes import identity, whiten
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.arrays.manifold import mask_bands, num_active_bands
from mesa_jax.model.checks import check_estimate, checked_covariance, trial_axes
from mesa_jax.model.estimate import Estimate, plain
from mesa_jax.model.likelihood import Whitened, noise_floor, share_left, whiten_model
from mesa_jax.model.misfit import small_sample_excess
from mesa_jax.model.normalisation import (
    Bands,
    from_estimate,
    has_vanished,
    manifold_for,
    over_trials,
    parameters_of,
    screen_bands,
    vanished_sources,
)
from mesa_jax.model.point import Point, in_use, laid_out, layout_of
from mesa_jax.model.prior import Prior
from mesa_jax.solver.problem import Problem, penalty, pose

Result = TypeVar("Result")

# A right model fails the test of fit in one trial of a thousand.
REJECTED_BELOW = 1e-3
# With the noise at its floor, whitened data below this level in some direction hold no noise to test against.
_NOISE_FREE_PIVOT = 0.1


class Fitted(NamedTuple):
    """One trial, for its covariances over `scale`. `present` marks the unknowns in use that have not vanished."""

    problem: Problem
    point: Point
    model: Whitened
    present: Array
    noise_at_bound: Array
    num_snapshots: Array
    scale: Array
    valid: Array


def checked_inputs(
    estimate: Estimate, covariance: Any, array: AnyArray, num_snapshots: Any
) -> tuple[Estimate, Array, AnyArray, Array]:
    """The arguments of `for_each_fit`, with the snapshot count in the covariances' precision."""
    covariance = checked_covariance(covariance, array)
    check_positive("num_snapshots", num_snapshots)
    check_estimate(estimate, covariance, array)
    return parameters_of(estimate), covariance, array, jnp.asarray(num_snapshots, jnp.finfo(covariance.dtype).dtype)


def as_fitted(problem: Problem, point: Point, bands: Bands) -> Fitted:
    """A point and the data that it was fitted to. A prior on the sources narrows no error, so it is left out."""
    problem = dataclasses.replace(problem, separation=None, stiffness=None, power_precision=None, prediction=None)
    assert problem.num_snapshots is not None
    manifold, audible = problem.manifold, ~vanished_sources(point, problem.manifold)
    powers = audible if problem.bands == 1 else ~has_vanished(point.powers, point.noise, manifold.gains)
    diffuse = None if point.diffuse is None else point.diffuse[None] > 0
    present = laid_out(point, 1, angles=jnp.concatenate([audible] * manifold.angles), powers=powers, diffuse=diffuse)
    present = in_use(point, manifold.band_mask) & (present > 0)
    # Restoring the units and removing them again moves a noise power off its floor by a rounding.
    at_bound = point.noise < 1.01 * noise_floor(bands.scale.dtype)
    model = whiten_model(point, manifold, problem.covariance)
    return Fitted(problem, point, model, present, at_bound, problem.num_snapshots, bands.scale, bands.valid)


def for_each_fit(
    function: Callable[[Fitted], Result], estimate: Estimate, covariance: Array, array: AnyArray, num_snapshots: Array
) -> Result:
    """Normalise each trial, whiten its covariances with the fitted ones, and apply a function."""
    manifold = manifold_for(array, plain(estimate.model), num_snapshots.dtype)

    def one(estimate: Estimate, covariance: Array) -> Result:
        bands = screen_bands(covariance)
        point, finite = from_estimate(estimate, manifold, bands.scale)
        problem = pose(bands.covariance, manifold, Prior(), num_snapshots, model=plain(estimate.model))
        return function(as_fitted(problem, point, bands._replace(valid=bands.valid & finite)))

    return over_trials(one, trial_axes(covariance, array), estimate, covariance)


def likelihood_ratio(fitted: Fitted) -> tuple[Array, Array, Array]:
    """The corrected statistic against unstructured covariances, its degrees of freedom and its p-value.

    Sensor errors are drawn from their prior, so they cost only their widths, and add their penalty to the statistic.
    """
    point, at, snapshots = fitted.point, layout_of(fitted.point), fitted.num_snapshots
    whitened = fitted.model.residual + identity(fitted.model.residual)
    sensors, bands = len(whitened), num_active_bands(fitted.problem.manifold)
    spent = fitted.present[at.angles, 0].sum() + fitted.present[at.shared :].sum()
    spent += 0 if point.widths is None else (point.widths > 0).sum()
    freedom = (bands * sensors**2 - spent).astype(jnp.int32)
    root, log_det = whiten(whitened, jnp.finfo(snapshots.dtype).eps)
    misfit = jnp.trace(whitened).real - log_det - sensors + penalty(fitted.problem, point)
    ratio = 2 * snapshots * jnp.maximum(misfit.sum(), 0)
    excess_mean, excess_variance = small_sample_excess(sensors, snapshots)
    mean, variance = freedom + bands * excess_mean, 2 * freedom + bands * excess_variance
    p_value = gammaincc(mean**2 / variance, ratio * mean / variance)
    has_noise = ~fitted.noise_at_bound | (jnp.diagonal(root).real ** -2 > _NOISE_FREE_PIVOT).all(1)
    noise_free = ~mask_bands(fitted.problem.manifold, has_noise).any()
    testable = fitted.valid & (snapshots >= sensors) & ~noise_free & (freedom > 0)
    return jnp.where(testable, ratio * freedom / mean, jnp.nan), freedom, jnp.where(testable, p_value, jnp.nan)


# ~ The likelihood-ratio test of the fitted model against an unstructured covariance.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GoodnessOfFit:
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
