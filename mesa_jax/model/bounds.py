"""Cramer-Rao bounds on the frequencies."""

from functools import partial
from itertools import combinations
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax.linalg.dense import cholesky
from mesa_jax.linalg.lanes import abs2, matmul
from mesa_jax.linalg.orthogonal import orthogonalise
from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.model.array import LinearArray, from_origin
from mesa_jax.model.checks import check_array, check_positive
from mesa_jax.model.information import as_columns, hermitian_outer, noise_derivative, phase_slopes, whitener_of_factor
from mesa_jax.model.pytree import known
from mesa_jax.model.scene import Scene

SourceCovariance = Literal["scene", "uncorrelated", "unknown"]
Pairs = tuple[tuple[int, int], ...]

# The root of the Fisher matrix counts as singular once inverting it costs this share of the digits.
_DIGITS_LOST = 0.75
# Noise is raised to this many roundings of the signal's amplitude, so that a noise-free scene has a bound.
_LEAST_NOISE_ROUNDINGS = 100


@standard_promotion
def crb(
    scene: Scene, array: LinearArray, num_snapshots: Any, *, source_covariance: SourceCovariance = "scene"
) -> Array:
    """The stochastic Cramer-Rao bound on the frequencies: their block of the inverse Fisher matrix.

    `F_ij = L tr(R^-1 dR/di R^-1 dR/dj)` (the Slepian-Bangs formula), where the unknowns are the frequencies, the
    powers, the noise power and some of the correlations. The array's gains and offsets count as known.
    Differentiable in the scene and the array.

    Args:
        scene: The true sources and noise. For many scenes use `vmap`.
        array: The sensors.
        num_snapshots: L. It may be traced.
        source_covariance: `"scene"`: each non-zero correlation is unknown, and the zeros are known.
            `"uncorrelated"`: the bound for the same sources without their correlation.
            `"unknown"`: every correlation is unknown. This classical bound needs fewer sources than sensors.

    Returns:
        `(K, K)` in squared cycles per grid step, in the scene's order. All infinite if F is singular.

    Example:
        >>> from mesa_jax import mra
        >>> bound = crb(Scene([-0.2, 0.1], noise_power=0.1), mra(6), 100)
        >>> print(f"{bound[0, 0] ** 0.5:.1e}")
        3.1e-04
    """
    check_array(array)
    check_positive("num_snapshots", num_snapshots)
    if not isinstance(scene, Scene) or scene.frequencies.ndim != 1 or scene.num_sources == 0:
        raise ValueError("scene must be one Scene with at least one source; use vmap for many scenes.")
    if source_covariance not in get_args(SourceCovariance):
        raise ValueError(f"source_covariance must be one of {get_args(SourceCovariance)}; got {source_covariance!r}.")
    if source_covariance == "uncorrelated":
        scene = Scene(scene.frequencies, scene.powers, scene.noise_power)
    every_pair = source_covariance == "unknown"
    bound = _bound_of_one_snapshot(scene, array, _pairs_to_try(scene, every_pair), every_pair)
    return bound / jnp.asarray(num_snapshots, bound.dtype)


def _pairs_to_try(scene: Scene, every_pair: bool) -> Pairs:
    """The pairs of sources whose correlation may be unknown: all of them while it is traced."""
    if scene.correlation is None and not every_pair:
        return ()
    values = None if every_pair else known(scene.correlation)
    return tuple(pair for pair in combinations(range(scene.num_sources), 2) if values is None or values[pair] != 0)


@partial(jax.jit, static_argnums=(2, 3))
def _bound_of_one_snapshot(scene: Scene, array: LinearArray, pairs: Pairs, every_pair: bool) -> Array:
    count = scene.num_sources
    first, second = np.array(pairs, int).reshape(-1, 2).T
    free = jnp.ones(len(pairs), bool)
    if scene.correlation is not None and not every_pair:
        free = scene.correlation[first, second] != 0
    unknown = jnp.concatenate([jnp.ones(1 + count, bool), free, free, jnp.ones(count, bool)])
    root = jnp.where(unknown[None], _fisher_root(scene, array, first, second), 0)

    factors = orthogonalise(root)
    condition = jnp.max(abs2(root).sum(0) * abs2(factors.inverse).sum(1)) ** 0.5
    singular = (unknown & ~factors.independent).any() | (condition > jnp.finfo(root.dtype).eps ** -_DIGITS_LOST)
    if every_pair and count >= array.num_sensors:
        singular = jnp.array(True)
    rows = factors.inverse[-count:]
    return jnp.where(singular, jnp.inf, matmul(rows, rows.T))


def _fisher_root(scene: Scene, array: LinearArray, first: np.ndarray, second: np.ndarray) -> Array:
    """J with `J^T J = F`. Its columns: noise, powers, real and imaginary correlations, frequencies."""
    signals, slopes, noise_power = _normalised_model(scene, array)
    mixing = None if scene.correlation is None else cholesky(scene.correlation)
    whitener = whitener_of_factor(signals if mixing is None else matmul(signals, mixing), noise_power)
    signals, slopes = matmul(whitener, signals), matmul(whitener, slopes)
    partners = signals if scene.correlation is None else matmul(signals, scene.correlation)
    left = jnp.concatenate([signals, signals[:, first], 1j * signals[:, first], slopes], axis=1)
    right = jnp.concatenate([signals, signals[:, second], signals[:, second], partners], axis=1)
    root = as_columns(jnp.concatenate([noise_power * noise_derivative(whitener), hermitian_outer(left, right)]))
    # Each dimension that holds only noise gives one unit of information on the noise power's logarithm.
    noise_only = jnp.zeros_like(root[:1]).at[0, 0].set((array.num_sensors - signals.shape[0]) ** 0.5)
    return jnp.concatenate([root, noise_only])


def _normalised_model(scene: Scene, array: LinearArray) -> tuple[Array, Array, Array]:
    """`A sqrt(p)`, its derivative in frequency and the noise power, at unit scale and in at most 2K dimensions."""
    # A correlation's phase refers to the origin of the indices.
    steering = (from_origin(array) if scene.correlation is None else array).steering(scene.frequencies)
    signals = steering * jnp.sqrt(scene.powers)[None]
    scale = lax.stop_gradient(jnp.maximum(jnp.max(jnp.abs(signals)), jnp.sqrt(scene.noise_power)))
    signals = signals * (1 / scale)
    both = jnp.concatenate([signals, phase_slopes(array, signals) * signals], axis=1)
    if both.shape[0] > both.shape[1]:
        both = orthogonalise(both).triangle
    least_noise = (_LEAST_NOISE_ROUNDINGS * jnp.finfo(scale.dtype).eps) ** 2
    signals, slopes = jnp.split(both, 2, axis=1)
    return signals, slopes, jnp.maximum(scene.noise_power / scale**2, least_noise)
