"""Snapshots from a scene, and their covariance."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mesa_jax.arrays.sensors import AnyArray
from mesa_jax.estimates.checks import as_complex
from mesa_jax.linalg.dense import cholesky
from mesa_jax.linalg.lanes import matmul
from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.scalars import whole_number
from mesa_jax.simulation.scene import Scene, check_scene, noise_of, over_bands


@standard_promotion
def simulate(key: Array, scene: Scene, array: AnyArray, num_snapshots: int, *, num_trials: int | None = None) -> Array:
    """Draw snapshots `y = A x + e`, with x and e circular Gaussian. Differentiable in the scene and the array.

    Returns:
        `(sensors, snapshots)`, or `(num_trials, sensors, snapshots)` if `num_trials` is given. Bands, which are
        independent, make an axis before the sensors.

    Example:
        >>> from mesa_jax import mra
        >>> simulate(jax.random.key(0), Scene([0.1]), mra(6), 50).shape
        (6, 50)
    """
    check_scene(scene, array)
    count = whole_number("num_snapshots", num_snapshots, 1)
    if num_trials is None:
        return _draw_one(key, scene, array, count)
    return _draw_many(jax.random.split(key, whole_number("num_trials", num_trials, 1)), scene, array, count)


def _draw(key: Array, scene: Scene, array: AnyArray, num_snapshots: int) -> Array:
    return over_bands(partial(_draw_band, num_snapshots), scene, array, key)


def _draw_band(num_snapshots: int, key: Array, scene: Scene, steering: Array) -> Array:
    mixing = steering * amplitude(scene.powers)[None]
    if scene.correlation is not None:
        mixing = matmul(mixing, cholesky(scene.correlation))
    draws = jax.random.normal(key, (scene.num_sources + len(steering), num_snapshots), mixing.dtype)
    signals, noise = jnp.split(draws, [scene.num_sources])
    return matmul(mixing, signals) + amplitude(noise_of(scene)) * noise


_draw_one = jax.jit(_draw, static_argnums=3)
_draw_many = jax.jit(jax.vmap(_draw, in_axes=(0, None, None, None)), static_argnums=3)


def amplitude(power: Array) -> Array:
    """The square root, with a zero derivative in place of an infinite one at zero."""
    return jnp.where(power == 0, 0, jnp.sqrt(jnp.where(power == 0, 1, power)))


@standard_promotion
def sample_covariance(snapshots: ArrayLike) -> Array:
    """`Y Y^H / L` for snapshots of shape `(..., sensors, snapshots)`. The mean is not removed."""
    values = as_complex(jnp.asarray(snapshots))
    if values.ndim < 2 or values.shape[-1] == 0:
        raise ValueError(
            f"snapshots must have shape (..., sensors, snapshots) with at least one snapshot; got {values.shape}. "
            "Pass a single snapshot as a column, snapshot[:, None]."
        )
    products = jnp.einsum("...ml,...nl->...mn", values, values.conj(), precision=lax.Precision.HIGHEST)
    return products / values.shape[-1]
