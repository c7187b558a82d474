"""`nll`: the likelihood of any estimate or scene, for any covariances."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mesa_jax._checks import InputError
from mesa_jax._kernels.compiling import quick_jit, standard_promotion
from mesa_jax._pytree import replaced
from mesa_jax.arrays.kinds import AnyArray, band_axis
from mesa_jax.model.checks import check_estimate_suits, checked_covariance, common_trials, trial_axes
from mesa_jax.model.estimate import Estimate, model_flags
from mesa_jax.model.likelihood import gaussian_nll, noise_floor, whiten_model
from mesa_jax.model.normalisation import (
    Bands,
    from_estimate,
    manifold_for,
    over_trials,
    parameters_of,
    screen_bands,
    with_trials,
)
from mesa_jax.simulation.scene import Scene, checked_scene_axes

# The fields that report what an estimate's `model` holds.
_IMPERFECTIONS = ("correlation", "noise_powers", "gains", "coupling", "diffuse_power")


@standard_promotion
def nll(estimate: Estimate | Scene, covariance: ArrayLike, array: AnyArray) -> Array:
    """Return `ln det R + tr(R^-1 covariance)`, summed over any bands, for the R that an estimate or a scene predicts.

    For the data behind an estimate this is `estimate.nll`. Like that, it includes no prior's penalty, and a noise power
    counts as no less than 1e-10 of the covariance's mean diagonal, or 1e-5 in single precision. L times a difference of
    two values is the log-likelihood ratio of L snapshots. It is differentiable in all three arguments.

    Args:
        estimate: An `Estimate`, whose imperfections are those in its `model`, or a `Scene`. With bands, the powers are
            `band_powers` and `band_noise_powers`. A `LinearArray` reads `frequencies`.
        covariance: `(..., [bands,] sensors, sensors)`. Its trial axes are broadcast with the estimate's.
        array: The sensors, with any known gains and coupling.

    Returns:
        One value for each trial. It is NaN, with a derivative of zero, for a failed estimate or an invalid covariance.

    Examples:
        >>> from mesa_jax import ula
        >>> scene = Scene([0.1], powers=0.0, noise_power=1.0)
        >>> float(nll(scene, scene.covariance(ula(4)), ula(4)))
        4.0
    """
    covariance = checked_covariance(covariance, array)
    if isinstance(estimate, Scene):
        own = checked_scene_axes(estimate, array)
    else:
        _check_describes_covariance(estimate, array)
        own, estimate = jnp.shape(estimate.noise_power), parameters_of(estimate)
    common_trials(estimate=own, covariance=trial_axes(covariance, array))
    return _nll_of_trials(estimate, covariance, array, own)


def _check_describes_covariance(estimate: Estimate, array: AnyArray) -> None:
    """Refuse an estimate that says too little for this array's covariance, or something that would go unread."""
    check_estimate_suits(estimate, array, "an Estimate or a Scene")
    if band_axis(array) and (estimate.band_powers is None or estimate.band_noise_powers is None):
        raise InputError("The array has bands, so the estimate needs band_powers and band_noise_powers.")
    for name, flag in (("elevations_deg", "elevation"), ("distances", "distance")):
        if getattr(estimate, name) is not None and not getattr(array, flag):
            raise InputError(f"The estimate has {name}, so pass the array that it was made with, with {flag}=True.")
    if estimate.model is None and (unread := [name for name in _IMPERFECTIONS if getattr(estimate, name) is not None]):
        raise InputError(
            f"The estimate has {unread[0]} but no model. To give imperfections by hand, pass a Scene, and an array "
            "from with_errors."
        )


@partial(quick_jit, static_argnums=(3,))
def _nll_of_trials(sources: Estimate | Scene, covariance: Array, array: AnyArray, own: tuple[int, ...]) -> Array:
    def one(sources: Estimate | Scene, matrix: Array) -> Array:
        bands = screen_bands(matrix)
        of_sources = _of_scene(sources, bands, array) if isinstance(sources, Scene) else _of_fit(sources, bands, array)
        return jnp.where(bands.valid, of_sources + bands.log_det, jnp.nan)

    data = trial_axes(covariance, array)
    trials = jnp.broadcast_shapes(own, data)
    return over_trials(one, trials, with_trials(sources, own, trials), with_trials(covariance, data, trials))


def _of_fit(estimate: Estimate, bands: Bands, array: AnyArray) -> Array:
    """Return an estimate's likelihood for one trial's normalised covariances."""
    manifold = manifold_for(array, model_flags(estimate.model), bands.scale.dtype)
    point, finite = from_estimate(estimate, manifold, bands.scale)
    return jnp.where(finite, whiten_model(point, manifold, bands.covariance).nll.sum(), jnp.nan)


def _of_scene(scene: Scene, bands: Bands, array: AnyArray) -> Array:
    """Return a scene's likelihood for one trial's normalised covariances."""
    scale = bands.scale.reshape(band_axis(array)).astype(scene.powers.dtype)
    floor = max(noise_floor(scale.dtype), noise_floor(bands.scale.dtype))
    powers = jnp.broadcast_to(scene.powers, (*scale.shape, scene.num_sources)) / scale[..., None]
    model = replaced(scene, powers=powers, noise_power=jnp.maximum(scene.noise_power / scale, floor)).covariance(array)
    model = model.reshape(-1, *model.shape[-2:]).astype(bands.covariance.dtype)
    return jax.vmap(gaussian_nll, in_axes=(0, 2))(model, bands.covariance).sum()
