"""Sandwich standard errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mesa_jax.inference.fitted import Fitted, checked_inputs, whiten_by_fit
from mesa_jax.linalg.lanes import identity, invert, matmul
from mesa_jax.linalg.orthogonal import orthogonalise
from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.model.array import LinearArray
from mesa_jax.model.estimate import Estimate
from mesa_jax.model.frame import has_vanished, merged_pairs, over_trials
from mesa_jax.model.information import as_columns, as_matrices, hermitian_outer, noise_derivative, phase_slopes
from mesa_jax.model.likelihood import Parameters

# A parameter has no error once the directions that the data cannot see move it by this share of their length.
_UNSEEN_SHARE = 1e-3


class StandardErrors(NamedTuple):
    """One standard deviation of each `(..., K)` field of an `Estimate`, in that field's units."""

    frequencies: Array
    angles_deg: Array
    powers: Array


@standard_promotion
def standard_errors(
    estimate: Estimate, covariance: ArrayLike, array: LinearArray, num_snapshots: Any
) -> StandardErrors:
    """Standard errors of a maximum-likelihood estimate that allow for a wrong model, such as correlated sources.

    They are the roots of the diagonal of `H^-1 J H^-1 / L` (White, 1982), with H the Hessian of `nll`,
    `J_ij = tr(G_i covariance G_j covariance)` and `G_i = R^-1 (dR/di) R^-1`. The Fisher matrix stands in for J with
    fewer snapshots than sensors, and for H where the estimate is not at a minimum. A noise power of zero is held.

    Returns:
        The errors; a 95% interval is 1.96 of them to each side. They are infinite for a source that vanished or
        merged and for an angle at endfire, and NaN for an invalid trial.

    Example:
        >>> import mesa_jax as mj
        >>> array = mj.mra(6)
        >>> covariance = mj.Scene.from_angles([-20, 5, 30], snr_db=10).covariance(array)
        >>> errors = standard_errors(mj.mesa(covariance, array, 3), covariance, array, 200)
        >>> bool((errors.angles_deg < 0.1).all())
        True
    """
    parameters, covariance, count = checked_inputs(estimate, covariance, array, num_snapshots)
    frequencies, powers = _errors(parameters, covariance, array, count)
    sines = parameters.frequencies / array.spacing
    slopes = array.spacing * jnp.sqrt(jnp.maximum(1 - sines**2, 0))
    return StandardErrors(frequencies, jnp.where(slopes == 0, jnp.inf, jnp.rad2deg(frequencies / slopes)), powers)


@jax.jit
def _errors(parameters: Parameters, covariance: Array, array: LinearArray, num_snapshots: Array) -> tuple[Array, Array]:
    def one(parameters: Parameters, covariance: Array) -> tuple[Array, Array]:
        fitted = whiten_by_fit(parameters, covariance, array)
        errors = jnp.sqrt(_variances(fitted, array, num_snapshots >= array.num_sensors) / num_snapshots)
        frequencies, powers = jnp.split(jnp.where(fitted.valid, errors[:-1], jnp.nan), 2)
        return frequencies, powers * fitted.scale

    return over_trials(one, covariance.shape[:-2], parameters, covariance)


def _variances(fitted: Fitted, array: LinearArray, trust_covariance: Array) -> Array:
    """The sandwich's diagonal for (frequencies, powers, noise), worked out where the Fisher matrix is I."""
    frequencies, powers, noise_power = fitted.parameters
    vanished, merged = has_vanished(powers, noise_power, array.gains), merged_pairs(frequencies, array)
    merged &= ~vanished[None]
    repeated = jnp.tril(merged).any(1)  # the first of a merged group stands for all of it
    held = jnp.append(jnp.tile(vanished | repeated, 2), fitted.noise_at_bound)
    first, second = _derivatives(fitted, array)
    root = jnp.where(held[None], 0, as_columns(first))
    basis, _, back, independent = orthogonalise(root)

    directions = as_matrices(basis)
    weighted = jax.vmap(matmul, (0, None))(directions, fitted.whitened)
    fisher = identity(back)
    outer = 2 * _traces(weighted, directions) + jnp.where(independent[None], -fisher, fisher)
    bread, definite = invert(outer + matmul(matmul(back.T, second), back))
    bread = matmul(back, jnp.where(definite, bread, fisher))
    meat = jnp.where(trust_covariance, _traces(weighted, weighted), fisher)
    variances = jnp.maximum(jnp.sum(matmul(bread, meat) * bread, axis=1), 0)

    lost = jnp.append(jnp.tile(vanished | merged.any(1), 2), False)
    return jnp.where(lost | _unseen(root, basis, back), jnp.inf, variances)


def _derivatives(fitted: Fitted, array: LinearArray) -> tuple[Array, Array]:
    """The whitened `dR/di`, and the Hessian's term `tr((R^-1 - R^-1 covariance R^-1) d2R/di dj)`."""
    powers, slopes = fitted.parameters.powers, phase_slopes(array, fitted.steering)
    a, da, dda = (matmul(fitted.whitener, v * fitted.steering) for v in (1, slopes, slopes * slopes))
    first = [hermitian_outer(da * powers[None], a), hermitian_outer(a / 2, a), noise_derivative(fitted.whitener)]
    residual = identity(fitted.whitened) - fitted.whitened

    def form(left: Array, right: Array) -> Array:
        return 2 * jnp.sum(left.conj() * matmul(residual, right), axis=0).real

    mixed = jnp.diag(form(a, da))
    second = jnp.block([[jnp.diag(powers * (form(a, dda) + form(da, da))), mixed], [mixed, jnp.zeros_like(mixed)]])
    return jnp.concatenate(first), jnp.pad(second, (0, 1))


def _traces(left: Array, right: Array) -> Array:
    """`Re tr(left_i right_j)` for two stacks of matrices."""
    return matmul(left.reshape(len(left), -1), right.swapaxes(1, 2).reshape(len(right), -1).T).real


def _unseen(root: Array, basis: Array, back: Array) -> Array:
    """Which parameters take part in a change that leaves R as it is, when the Fisher matrix is singular."""
    lengths = jnp.sqrt(jnp.sum(root**2, axis=0))
    dependent = (lengths > 0) & (jnp.diagonal(back) == 0)
    changes = identity(back) - matmul(back, matmul(basis.T, root))
    return (dependent[None] & (jnp.abs(changes) * lengths[:, None] > _UNSEEN_SHARE * lengths[None])).any(1)
