"""Source separation by the Wiener filter of a fitted model."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mesa_jax._checks import InputError
from mesa_jax._kernels.compiling import quick_jit, standard_promotion
from mesa_jax._kernels.factorisations import solve
from mesa_jax._kernels.lanes import adjoint
from mesa_jax.arrays.kinds import AnyArray, band_axis
from mesa_jax.arrays.manifold import Manifold
from mesa_jax.model.checks import as_complex, check_array, check_estimate, trial_axes
from mesa_jax.model.estimate import Estimate, model_flags
from mesa_jax.model.normalisation import from_estimate, manifold_for, over_trials, parameters_of
from mesa_jax.model.point import Point, build_model


@standard_promotion
def separate(snapshots: ArrayLike, estimate: Estimate, array: AnyArray) -> Array:
    """Return each source's mean signal given the snapshots, `P A^H R^-1 y`, as the first sensor receives it.

    It works with more sources than sensors, and is differentiable in all its arguments.

    Args:
        snapshots: `(..., [bands,] M, L)`, with the estimate's trial axes. They need not be those that it was fitted to.
        estimate: With its model's correlations, gains and noise.
        array: The one that the estimate was made for.

    Returns:
        `(..., [bands,] K, L)`, in the estimate's order; NaN for an invalid trial.
    """
    check_array(array)
    snapshots, wanted = as_complex(jnp.asarray(snapshots)), (*band_axis(array), array.num_sensors)
    if snapshots.shape[-1 - len(wanted) : -1] != wanted:
        shape = ", ".join(map(str, wanted))
        raise InputError(f"The snapshots must have shape (..., {shape}, snapshots) here; got {snapshots.shape}.")
    check_estimate(estimate, snapshots, array)
    return _separate_trials(snapshots, parameters_of(estimate), array)


@quick_jit
def _separate_trials(snapshots: Array, estimate: Estimate, array: AnyArray) -> Array:
    def one(values: Array, estimate: Estimate) -> Array:
        point, manifold, finite = model_of(estimate, array, values.real.dtype)
        filters = jnp.where(finite, wiener_filters(point, manifold), jnp.nan)
        return jnp.matmul(filters if manifold.banded else filters[0], values, precision="highest")

    return over_trials(one, trial_axes(snapshots, array), snapshots, estimate)


def model_of(estimate: Estimate, array: AnyArray, real: Any) -> tuple[Point, Manifold, Array]:
    """Return one trial's point, at a scale that suits each band, its manifold, and whether the estimate was finite."""
    manifold = manifold_for(array, model_flags(estimate.model), real)
    if estimate.band_powers is None or estimate.band_noise_powers is None:
        scale = jnp.broadcast_to(estimate.powers.sum() + estimate.noise_power, manifold.cycles.shape[2:])
    else:
        scale = estimate.band_powers.sum(1) + estimate.band_noise_powers
    point, finite = from_estimate(estimate, manifold, lax.stop_gradient(scale).astype(real))
    return point, manifold, finite


def wiener_filters(point: Point, manifold: Manifold, max_reverberation: float = 0) -> Array:
    """Return the `(bands, K, M)` filters from the sensors' signals to each source's signal at the first sensor.

    Diffuse noise of up to `max_reverberation` times the sources' power is taken for their own reverberation, and is
    shared among them by their powers.
    """
    parts = build_model(point, manifold)
    cross_covariance = parts.partners * parts.steering[:1].conj()
    if max_reverberation and point.diffuse is not None and manifold.coherence is not None:
        ratio = jnp.fmin(point.diffuse / point.powers.sum(0), max_reverberation)
        cross_covariance += manifold.coherence[:, :1] * (point.powers * ratio[None])[None]
    return jax.vmap(lambda *band: adjoint(solve(*band)), in_axes=2)(parts.covariance, cross_covariance)
