"""Standard errors by the sandwich formula, widened where the model is rejected or the sensors are uncertain.

The variances are computed in a basis of the unknowns in which the Fisher matrix is the identity.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mesa_jax._kernels import arrow
from mesa_jax._kernels.compiling import quick_jit, standard_promotion
from mesa_jax._kernels.lanes import abs2, adjoint, identity, matmul, total
from mesa_jax.arrays.directions import lift_off_mirror, mirror_heights, tangents
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.arrays.manifold import invert_distances, num_active_bands, power_scale, units_of
from mesa_jax.inference.fit import SIGNIFICANCE_LEVEL, Fitted, checked_inputs, for_each_fit
from mesa_jax.model.estimate import IDEAL, Z_95, Estimate, Model, model_flags
from mesa_jax.model.likelihood import (
    Basis,
    as_matrices,
    derivative_rows,
    fisher_of,
    gradient_of,
    hessian_excess,
    orthonormal,
    whiten_model,
)
from mesa_jax.model.misfit import BAND_GROUPS, fit_unstructured
from mesa_jax.model.normalisation import merged_sources, vanished_sources
from mesa_jax.model.point import PHASE, for_each_sensor, group_indices, groups_of, layout_of, num_used, per_unknown
from mesa_jax.solver.problem import penalty, prior_weights

# A parameter's error is infinite once it makes up this share of a null direction of the Fisher matrix.
_MAX_NULL_SHARE = 1e-3
# Student's 95% quantile over the normal one, as a polynomial in 1 / degrees of freedom; within 1% from 1 up.
_STUDENT_COEFFICIENTS = (1.5, 1.3, 1.44, 1.21, 1.0)
# In radians from an array's mirror plane: a source is examined no nearer than the first, and within the second the
# Hessian reflects the curvature that the mirror symmetry causes, and not the data.
_MIRROR_CLEARANCE, _NEAR_MIRROR = 3e-3, 0.1


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StandardErrors:
    """One standard deviation of each `(..., K)` field of an `Estimate`, in that field's units."""

    frequencies: Array
    angles_deg: Array
    powers: Array
    elevations_deg: Array | None = None
    distances: Array | None = None


@standard_promotion
def standard_errors(estimate: Estimate, covariance: ArrayLike, array: AnyArray, num_snapshots: Any) -> StandardErrors:
    """Return standard errors of a maximum-likelihood estimate that allow for a wrong model, such as correlation.

    They are the roots of the diagonal of `H^-1 J H^-1 / L` (White, 1982), with H the Hessian of `nll`,
    `J_ij = tr(G_i covariance G_j covariance)` and `G_i = R^-1 (dR/di) R^-1`. The Fisher matrix stands in for J with
    fewer snapshots than sensors, and for H where the estimate is not at a minimum. A noise power of zero is held.

    The model is the estimate's. The errors include what unknown gains and phases leave open. With a model or with
    bands, they are widened by any misfit that is left.

    Returns:
        The errors; a 95% interval is 1.96 of them to each side. They are infinite for a source that vanished or
        merged and for an angle at endfire, and NaN for an invalid trial. A distance's is that of its inverse times its
        square, and infinite if the inverse's interval reaches zero.

    Examples:
        >>> import mesa_jax as mj
        >>> array = mj.mra(6)
        >>> covariance = mj.Scene.from_angles([-20, 5, 30], snr_db=10).covariance(array)
        >>> errors = standard_errors(mj.mesa(covariance, array, 3), covariance, array, 200)
        >>> bool((errors.angles_deg < 0.1).all())
        True
    """
    return _errors_of_trials(*checked_inputs(estimate, covariance, array, num_snapshots))


@quick_jit
def _errors_of_trials(estimate: Estimate, covariance: Array, array: AnyArray, num_snapshots: Array) -> StandardErrors:
    one = partial(errors_of, model=model_flags(estimate.model))
    return for_each_fit(one, estimate, covariance, array, num_snapshots)


def errors_of(fitted: Fitted, model: Model) -> StandardErrors:
    """Return one trial's standard errors."""
    manifold, lifted = fitted.problem.manifold, _lifted_off_mirror(fitted)
    variances = _variances(lifted, fitted, widen=model != IDEAL or manifold.banded)
    *angles, powers = jnp.split(jnp.where(fitted.valid, jnp.sqrt(variances), jnp.nan), manifold.angles + 1)
    powers = powers * power_scale(manifold, fitted.scale).sum()
    if manifold.spacing is not None:
        cosines = jnp.sqrt(jnp.maximum(1 - fitted.point.directions[:, 0, 0] ** 2, 0))
        degrees = jnp.where(cosines == 0, jnp.inf, jnp.rad2deg(angles[0] / cosines))
        return StandardErrors(manifold.spacing * angles[0], degrees, powers)
    distances = None
    if manifold.extent is not None:
        inverse, error = fitted.point.directions[:, -1, 0], angles.pop()
        unbounded = inverse <= Z_95 * error
        distances = jnp.where(unbounded, jnp.inf, error * invert_distances(manifold.extent, inverse) / inverse)
    azimuths, *elevations = _in_degrees(lifted, angles)
    return StandardErrors(None, azimuths, powers, elevations[0] if elevations else None, distances)  # type: ignore[arg-type]


def _lifted_off_mirror(fitted: Fitted) -> Fitted:
    """Return the fit with any source in the mirror plane moved just beside it, since there one derivative is zero."""
    manifold, directions = fitted.problem.manifold, fitted.point.directions
    if manifold.normal is None:
        return fitted
    point = fitted.point._replace(directions=directions + lift_off_mirror(manifold, directions, _MIRROR_CLEARANCE))
    return replace(fitted, point=point, model=whiten_model(point, manifold, fitted.problem.covariance))


def _in_degrees(fitted: Fitted, errors: list[Array]) -> list[Array]:
    """Convert errors along the tangents to those of azimuth and elevation, in degrees.

    Near a mirror plane the data see the square of the angle from it, so an interval grows as the root of its error.
    """
    manifold, directions = fitted.problem.manifold, units_of(fitted.point.directions)
    height, limited = jnp.abs(mirror_heights(manifold, directions))[:, 0], []
    for error, tangent in zip(errors, tangents(directions), strict=True):
        across = jnp.abs(mirror_heights(manifold, tangent))[:, 0] > 0.5
        limited.append(jnp.where(across, jnp.minimum(error, jnp.sqrt(2 * error * height / Z_95)), error))
    level = jnp.maximum(jnp.hypot(directions[:, 0, 0], directions[:, 1, 0]), jnp.finfo(height.dtype).eps)
    limited[0] = jnp.where(jnp.isinf(limited[0]), jnp.inf, jnp.minimum(limited[0] / level, math.pi))
    return [jnp.rad2deg(error) for error in limited]


def _variances(fitted: Fitted, unlifted: Fitted, *, widen: bool) -> Array:
    """Return the variance of each angle, and of each source's share of the power of all bands.

    Derivatives are taken at `fitted`. With `widen`, the variances allow for the misfit of `unlifted`, which is the
    estimate itself.
    """
    point, manifold, at = fitted.point, fitted.problem.manifold, layout_of(fitted.point)
    vanished = vanished_sources(point, manifold)[:, 0]
    merged = merged_sources(point, manifold) & ~vanished[None]
    first = ~jnp.tril(merged).any(1, keepdims=True)  # the first of a merged group stands for all of it
    free = per_unknown(
        point, 1, angles=jnp.concatenate([first] * manifold.angles), powers=first, noise=~fitted.noise_at_bound[None]
    )
    free = fitted.present & (free > 0)
    rows = jnp.where(free[:, None], derivative_rows(point, manifold, fitted.model.parts, fitted.model.root), 0)
    weights = None
    if point.widths is not None:
        weights = for_each_sensor(point, jnp.where(point.widths > 0, prior_weights(fitted.problem, point.widths), 0))
        weights = jnp.pad(weights[:, 0], (at.angles.stop, 0))
    basis = orthonormal(rows, at.shared, weights)

    wanted = np.r_[at.angles, at.powers]
    scale = power_scale(manifold, fitted.scale)
    shares = per_unknown(point, 1 / len(scale), powers=scale[None] / scale.sum())
    response = _solve_hessian(fitted, basis, (basis.back * shares[:, None])[wanted].swapaxes(0, 1))
    influence = matmul(response.swapaxes(0, 1), basis.rows)
    variances = _sampling_variances(fitted, influence)
    if widen:
        band_shifts = gradient_of(influence, fitted.model.residual)
        widened = _widened(unlifted, variances, band_shifts)
        variances = jnp.maximum(widened, variances + _unstructured_variances(fitted, unlifted, influence))
    if weights is not None:
        variances += _prior_variances(fitted, basis, response, weights[at.sensors])
    is_degenerate = jnp.tile(vanished | merged.any(1), manifold.angles + 1)
    return jnp.where(is_degenerate | _is_unidentifiable(rows, basis, at.shared)[wanted], jnp.inf, variances)


def _solve_hessian(fitted: Fitted, basis: Basis, wanted: Array) -> Array:
    """Return `H^-1 wanted` in the basis, with the Fisher matrix for H where the estimate is not a proper minimum."""
    point, manifold, shared = fitted.point, fitted.problem.manifold, layout_of(fitted.point).shared
    crossed, second = hessian_excess(point, manifold, fitted.model, basis.rows, partial(penalty, fitted.problem))
    hessian = fisher_of(basis.rows) + 2 * crossed + matmul(basis.back.swapaxes(0, 1), matmul(second, basis.back))
    system = arrow.factor(arrow.mask_system(arrow.split(hessian, shared), basis.independent))
    proper = system.definite
    if manifold.normal is not None:
        is_clear = (jnp.abs(mirror_heights(manifold, point.directions)) > _NEAR_MIRROR) | ~point.used
        proper &= ~manifold.normal.any() | is_clear.all()
    by_fisher = wanted.at[:shared].set(wanted[:shared].sum(2, keepdims=True))
    return jnp.where(proper, arrow.solve(system, wanted), by_fisher)


def _sampling_variances(fitted: Fitted, influence: Array) -> Array:
    """Return `tr(X W X W) / L` for each row X, where W is the whitened data, or I with too few snapshots."""
    eye = identity(fitted.model.residual)
    data = eye + jnp.where(fitted.num_snapshots >= len(eye), fitted.model.residual, 0)
    weighted = matmul(data[:, :, None], as_matrices(influence))
    return jnp.maximum(jnp.sum(weighted * weighted.swapaxes(0, 1), axis=(0, 1, 3)).real, 0) / fitted.num_snapshots


def _widened(fitted: Fitted, variances: Array, band_shifts: Array) -> Array:
    """Widen the variances where the model is rejected, by its misfit or by the scatter between groups of bands.

    `band_shifts` holds how far each band's residual moves each parameter. A reflection moves all bands the same way,
    so the misfit beyond chance does not average out between their groups.
    """
    statistic, freedom = fitted.goodness.statistic, fitted.goodness.degrees_of_freedom
    wider, bands = variances * statistic / freedom, num_active_bands(fitted.problem.manifold)
    if band_shifts.shape[1] >= BAND_GROUPS:
        groups = (jnp.arange(band_shifts.shape[1]) * BAND_GROUPS // bands)[:, None] == jnp.arange(BAND_GROUPS)[None]
        group_shifts = matmul(band_shifts, groups.astype(band_shifts.dtype))
        between = jnp.sum(group_shifts**2, axis=1) * BAND_GROUPS / (BAND_GROUPS - 1)
        between *= _student_factor(jnp.asarray(BAND_GROUPS - 1, band_shifts.dtype)) ** 2
        wider = jnp.where(bands >= BAND_GROUPS, jnp.maximum(wider, between), wider)
    wider *= 1 + (jnp.minimum(bands, BAND_GROUPS) - 1) * (1 - freedom / statistic)
    return jnp.where(fitted.goodness.p_value < SIGNIFICANCE_LEVEL, wider, variances)


def misfit_factor(fitted: Fitted) -> Array:
    """Return the factor by which a misfit widens every variance; 1 unless the model is rejected."""
    one = jnp.ones(1, fitted.num_snapshots.dtype)
    return jnp.maximum(_widened(fitted, one, 0 * one[None])[0], 1)


def _unstructured_variances(fitted: Fitted, unlifted: Fitted, influence: Array) -> Array | float:
    """Return the variance from the unstructured errors that the misfit shows, or zero unless the model is rejected.

    It is doubled, since they may be all in phase, as those of wrong positions are, and it is phases that move an angle.
    Their width then rests on `K (M - K)` numbers, so it is widened by Student's factor.
    """
    if (basis := unlifted.problem.eigenbasis) is None:
        return 0.0
    errors = fit_unstructured(unlifted.point, unlifted.model.parts, basis, unlifted.num_snapshots)
    rotated = matmul(fitted.model.root, basis.vectors)[:, :, None]
    weights = abs2(matmul(adjoint(rotated), matmul(as_matrices(influence), rotated)))
    variances = jnp.sum(weights * errors.variances[:, :, None], axis=(0, 1, 3))
    count, sensors = num_used(unlifted.point), len(basis.values)
    freedom = jnp.maximum(count * (sensors - count), sensors) * num_active_bands(unlifted.problem.manifold)
    variances *= 2 * _student_factor(freedom.astype(variances.dtype)) ** 2
    return jnp.where(unlifted.goodness.p_value < SIGNIFICANCE_LEVEL, variances, 0)


def _prior_variances(fitted: Fitted, basis: Basis, response: Array, weights: Array) -> Array:
    """Return the variance from those sensor errors that only their prior bounds, such as a slope of the phases.

    The phases' width rests on the few of them that the data do determine, so it is widened by Student's factor.
    """
    point, at = fitted.point, layout_of(fitted.point)
    assert point.widths is not None
    back = basis.back[at.sensors, : at.shared, 0]
    prior_variances = point.widths[:, 0] ** 2
    if point.sensors is not None and PHASE in groups_of(point):
        row = groups_of(point).index(PHASE)
        freedom = jnp.maximum((1 - weights * jnp.sum(back**2, axis=1))[group_indices(point) == row].sum(), 1)
        phase_variance = jnp.sum(point.sensors[row] ** 2) / freedom * _student_factor(freedom) ** 2
        prior_variances = prior_variances.at[row].set(phase_variance)
    sensitivities = weights[:, None] * matmul(back, response[: at.shared, :, 0])
    return jnp.sum(sensitivities**2 * for_each_sensor(point, prior_variances[:, None]), axis=0)


def _student_factor(freedom: Array) -> Array:
    """Return Student's 95% quantile for these degrees of freedom, over the normal distribution's."""
    return jnp.polyval(jnp.asarray(_STUDENT_COEFFICIENTS, freedom.dtype), 1 / freedom)


def _is_unidentifiable(rows: Array, basis: Basis, shared: int) -> Array:
    """Mark the unknowns that take part in a change that leaves R as it is, when the Fisher matrix is singular."""
    lengths = jnp.sqrt(total(rows**2, axis=1))
    parts = matmul(basis.rows, rows.swapaxes(0, 1))
    parts = parts.at[:shared].set(parts[:shared].sum(2, keepdims=True))
    changes = identity(basis.back) - matmul(basis.back, parts)
    dependent = (lengths > 0) & ~basis.independent
    takes_part = jnp.abs(changes) * lengths[:, None] > _MAX_NULL_SHARE * lengths[None]
    return (dependent[None] & takes_part).any((1, 2))
