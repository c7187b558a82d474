"""The test of an estimate's fit, and `Fitted`, from which errors, emitters and outliers are computed too.

All of them work on whitened data: in the coordinates where the fitted covariance is the identity.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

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
from mesa_jax.model.estimate import Estimate, model_flags
from mesa_jax.model.likelihood import Whitened, noise_floor, unexplained_fraction, whiten_model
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
from mesa_jax.model.point import Point, in_use, layout_of, per_unknown
from mesa_jax.model.prior import Prior
from mesa_jax.solver.problem import Problem, penalty, pose

Result = TypeVar("Result")

# The significance level of the test of fit: a right model is rejected in one trial of a thousand.
SIGNIFICANCE_LEVEL = 1e-3
# With the noise at its floor, whitened data below this level in some direction hold no noise to test against.
_MIN_NOISE_PIVOT = 0.1


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GoodnessOfFit:
    """For each trial, the corrected statistic, its mean if the model is right, and its tail probability.

    `unexplained` is the size of the misfit, which more snapshots do not raise: the share of the covariance, in the
    Frobenius norm and less the part due to chance, that the model leaves.
    """

    statistic: Array
    degrees_of_freedom: Array
    p_value: Array
    unexplained: Array | None = None


@dataclass(frozen=True)
class Fitted:
    """One trial's fitted model and its data.

    Attributes:
        problem: The covariances, divided by `scale`, and the manifold.
        point, model: The fitted unknowns, and the data whitened by their covariance.
        present: Marks the unknowns that are in use and have not vanished.
        noise_at_bound: Marks the bands whose noise power is at its floor.
        valid: Whether the covariances were valid and the estimate finite.
    """

    problem: Problem
    point: Point
    model: Whitened
    present: Array
    noise_at_bound: Array
    num_snapshots: Array
    scale: Array
    valid: Array

    @cached_property
    def goodness(self) -> GoodnessOfFit:
        """The test of fit. It is traced once for all who read it, so read it outside any `lax` loop or branch."""
        return _likelihood_ratio_test(self)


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

    Examples:
        >>> import mesa_jax as mj
        >>> array = mj.mra(6)
        >>> covariance = mj.Scene([-0.3, -0.1, 0.2, 0.4], noise_power=0.1).covariance(array)
        >>> bool(goodness_of_fit(mj.mesa(covariance, array, 3), covariance, array, 200).p_value < 1e-6)
        True
    """
    return _goodness_of_trials(*checked_inputs(estimate, covariance, array, num_snapshots))


@quick_jit
def _goodness_of_trials(*inputs: Any) -> GoodnessOfFit:
    return for_each_fit(goodness_of, *inputs)


def goodness_of(fitted: Fitted) -> GoodnessOfFit:
    """Return one trial's test of fit."""
    return fitted.goodness


def _likelihood_ratio_test(fitted: Fitted) -> GoodnessOfFit:
    """Test the fitted model against unstructured covariances.

    Sensor errors are drawn from their prior, so only their widths count as unknowns, and their penalty is added to
    the statistic.
    """
    point, at, snapshots = fitted.point, layout_of(fitted.point), fitted.num_snapshots
    whitened = fitted.model.residual + identity(fitted.model.residual)
    sensors, bands = len(whitened), num_active_bands(fitted.problem.manifold)
    unknowns = fitted.present[at.angles, 0].sum() + fitted.present[at.shared :].sum()
    unknowns += 0 if point.widths is None else (point.widths > 0).sum()
    freedom = (bands * sensors**2 - unknowns).astype(jnp.int32)
    root, log_det = whiten(whitened, jnp.finfo(snapshots.dtype).eps)
    misfit = jnp.trace(whitened).real - log_det - sensors + penalty(fitted.problem, point)
    ratio = 2 * snapshots * jnp.maximum(misfit.sum(), 0)
    excess_mean, excess_variance = small_sample_excess(sensors, snapshots)
    mean, variance = freedom + bands * excess_mean, 2 * freedom + bands * excess_variance
    p_value = gammaincc(mean**2 / variance, ratio * mean / variance)
    has_noise = ~fitted.noise_at_bound | (jnp.diagonal(root).real ** -2 > _MIN_NOISE_PIVOT).all(1)
    noise_free = ~mask_bands(fitted.problem.manifold, has_noise).any()
    testable = fitted.valid & (snapshots >= sensors) & ~noise_free & (freedom > 0)
    statistic = jnp.where(testable, ratio * freedom / mean, jnp.nan)
    unexplained_share = unexplained_fraction(fitted.problem.covariance, fitted.model.parts, fitted.problem.manifold)
    unexplained = jnp.sqrt(unexplained_share * jnp.maximum(1 - freedom / statistic, 0))  # less what chance leaves
    return GoodnessOfFit(statistic, freedom, jnp.where(testable, p_value, jnp.nan), unexplained)


def checked_inputs(
    estimate: Estimate, covariance: Any, array: AnyArray, num_snapshots: Any
) -> tuple[Estimate, Array, AnyArray, Array]:
    """Return the checked arguments of `for_each_fit`, with the snapshot count in the covariances' precision."""
    covariance = checked_covariance(covariance, array)
    check_positive("num_snapshots", num_snapshots)
    check_estimate(estimate, covariance, array)
    return parameters_of(estimate), covariance, array, jnp.asarray(num_snapshots, jnp.finfo(covariance.dtype).dtype)


def for_each_fit(function: Callable[[Fitted], Result], *inputs: Any) -> Result:
    """Apply a function to each trial's `Fitted`, given the `checked_inputs`."""
    return for_each_problem(lambda *trial: function(as_fitted(*trial)), Prior(), *inputs)


def for_each_problem(
    function: Callable[[Problem, Point, Bands], Result],
    prior: Prior,
    estimate: Estimate,
    covariance: Array,
    array: AnyArray,
    num_snapshots: Array,
) -> Result:
    """Normalise each trial, and apply a function to its problem, its estimate as a point, and its bands."""
    model = model_flags(estimate.model)
    manifold = manifold_for(array, model, num_snapshots.dtype, prior)

    def one(estimate: Estimate, covariance: Array) -> Result:
        bands = screen_bands(covariance)
        point, finite = from_estimate(estimate, manifold, bands.scale)
        problem = pose(bands.covariance, manifold, prior, num_snapshots, bands.scale, model)
        return function(problem, point, bands._replace(valid=bands.valid & finite))

    return over_trials(one, trial_axes(covariance, array), estimate, covariance)


def as_fitted(problem: Problem, point: Point, bands: Bands) -> Fitted:
    """Bundle a point with the data that it was fitted to. A prior on the sources narrows no error, so it is dropped."""
    problem = dataclasses.replace(problem, separation=None, stiffness=None, power_precision=None, prediction=None)
    assert problem.num_snapshots is not None
    manifold, has_power = problem.manifold, ~vanished_sources(point, problem.manifold)
    powers = has_power if problem.bands == 1 else ~has_vanished(point.powers, point.noise, manifold.gains)
    diffuse = None if point.diffuse is None else point.diffuse[None] > 0
    present = per_unknown(
        point, 1, angles=jnp.concatenate([has_power] * manifold.angles), powers=powers, diffuse=diffuse
    )
    present = in_use(point, manifold.band_mask) & (present > 0)
    # Restoring the units and removing them again moves a noise power off its floor by a rounding.
    at_bound = point.noise < 1.01 * noise_floor(bands.scale.dtype)
    model = whiten_model(point, manifold, problem.covariance)
    return Fitted(problem, point, model, present, at_bound, problem.num_snapshots, bands.scale, bands.valid)
