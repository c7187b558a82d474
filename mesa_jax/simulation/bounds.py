"""Cramer-Rao bounds on the directions."""

from functools import partial
from itertools import combinations
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from mesa_jax._checks import InputError, check_positive
from mesa_jax._kernels.compiling import bounded_jit, standard_promotion
from mesa_jax._kernels.factorisations import cholesky, orthogonalise
from mesa_jax._kernels.lanes import abs2, adjoint, matmul
from mesa_jax._kernels.vectorised import flattened
from mesa_jax._pytree import known, replaced
from mesa_jax.arrays.directions import tangents
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.arrays.manifold import LINE, SPHERE, Manifold, invert_distances, origin_phasors
from mesa_jax.model.checks import check_array
from mesa_jax.model.likelihood import derivative_rows, orthonormal, steering_slopes
from mesa_jax.model.point import Point, build_model, layout_of, per_unknown
from mesa_jax.simulation.sampling import amplitude
from mesa_jax.simulation.scene import Scene, check_scene, locate_sources

SourceCovariance = Literal["scene", "uncorrelated", "unknown"]
Pairs = tuple[tuple[int, int], ...]

# The root of the Fisher matrix counts as singular once inverting it costs this share of the digits.
_MAX_DIGITS_LOST = 0.75
# Noise is raised to this many roundings of the signal's amplitude, so that a noise-free scene has a bound.
_MIN_NOISE_ROUNDINGS = 100


@standard_promotion
def crb(scene: Scene, array: AnyArray, num_snapshots: Any, *, source_covariance: SourceCovariance = "scene") -> Array:
    """Return the stochastic Cramer-Rao bound on the directions: their block of the inverse Fisher matrix.

    `F_ij = L tr(R^-1 dR/di R^-1 dR/dj)` (the Slepian-Bangs formula), where the unknowns are the directions and, in
    each band, the powers, the noise power and some of the correlations. The array and `sensor_noise` count as known.
    Differentiable in the scene and the array.

    Args:
        scene: The true sources and noise. For many scenes use `vmap`.
        array: The sensors.
        num_snapshots: L. It may be traced.
        source_covariance: `"scene"`: each non-zero correlation is unknown, and the zeros are known.
            `"uncorrelated"`: the bound for the same sources without their correlation.
            `"unknown"`: every correlation is unknown. This classical bound needs fewer sources than sensors.

    Returns:
        `(K, K)` in the scene's order: in squared cycles per grid step for a `LinearArray`, and in squared degrees for
        any other. Elevations add K rows and columns, and then `distance=True` adds K for the *inverse* distances.
        All infinite if F is singular.

    Examples:
        >>> from mesa_jax import mra
        >>> bound = crb(Scene([-0.2, 0.1], noise_power=0.1), mra(6), 100)
        >>> print(f"{bound[0, 0] ** 0.5:.1e}")
        3.1e-04
    """
    check_array(array)
    check_positive("num_snapshots", num_snapshots)
    if not isinstance(scene, Scene) or scene.frequencies.ndim != 1 or scene.num_sources == 0:
        raise InputError("scene must be one Scene with at least one source; use vmap for many scenes.")
    check_scene(scene, array)
    if source_covariance not in get_args(SourceCovariance):
        raise InputError(f"source_covariance must be one of {get_args(SourceCovariance)}; got {source_covariance!r}.")
    if source_covariance == "uncorrelated":
        scene = replaced(scene, correlation=None)
    every_pair = source_covariance == "unknown"
    bound = _bound_of_one_snapshot(scene, array, _pairs_to_try(scene, every_pair), every_pair)
    return bound / jnp.asarray(num_snapshots, bound.dtype)


def _pairs_to_try(scene: Scene, every_pair: bool) -> Pairs:
    """Return the pairs of sources whose correlation may be unknown: all of them while it is traced."""
    if scene.correlation is None and not every_pair:
        return ()
    values = None if every_pair else known(scene.correlation)
    return tuple(pair for pair in combinations(range(scene.num_sources), 2) if values is None or values[pair] != 0)


@partial(bounded_jit, static_argnums=(2, 3))
def _bound_of_one_snapshot(scene: Scene, array: AnyArray, pairs: Pairs, every_pair: bool) -> Array:
    count = scene.num_sources
    point, manifold, mixing = _normalised_model(scene, array, pairs)
    rows, at = _fisher_root(point, manifold, mixing), layout_of(point)
    kinds = [True, *[array.elevation] * (manifold.kind == SPHERE), *[array.distance] * (manifold.extent is not None)]
    wanted = np.repeat(kinds, count)
    correlated = (
        None if point.cross is None or every_pair else flattened((point.cross != 0).any(0, keepdims=True).repeat(2, 0))
    )
    unknown = per_unknown(point, 1, angles=jnp.asarray(wanted)[:, None], cross=correlated) > 0
    rows = jnp.where(unknown[:, None], rows, 0)

    basis = orthonormal(rows, at.shared)
    conditions = abs2(rows).sum(1) * abs2(basis.back).sum(1)
    lost = (unknown & ~basis.independent) | (conditions > jnp.finfo(rows.dtype).eps ** (-2 * _MAX_DIGITS_LOST))
    # One band whose powers cannot be told apart does not spoil what the others measure of the directions.
    singular = (lost if rows.shape[-1] == 1 else lost[at.angles]).any() | (every_pair and count >= array.num_sensors)
    root = (_units(point, manifold)[:, None] * basis.back[: at.shared, : at.shared, 0])[wanted]
    return jnp.where(singular, jnp.inf, matmul(root, root.T))


def _units(point: Point, manifold: Manifold) -> Array:
    """Return the size of a unit step along each tangent, in the units of the result."""
    directions = point.directions[..., 0]
    ones = jnp.ones_like(directions[:, 0])
    if manifold.spacing is not None:
        units = [manifold.spacing * tangents(directions)[0][:, int(manifold.kind != LINE)]]
    else:
        levels = jnp.hypot(directions[:, 0], directions[:, 1])
        units = [jnp.rad2deg(1 / levels), *[jnp.rad2deg(ones)] * (manifold.kind == SPHERE)]
    return jnp.concatenate(units if manifold.extent is None else [*units, 1 / invert_distances(manifold.extent, ones)])


def _normalised_model(scene: Scene, array: AnyArray, pairs: Pairs) -> tuple[Point, Manifold, Array]:
    """Return the scene as a point at unit scale with its noise made equal, its manifold, and a factor of P."""
    real, (manifold, directions) = scene.frequencies.dtype, locate_sources(scene, array)
    if scene.sensor_noise is not None:
        levels = lax.rsqrt(jnp.maximum(scene.sensor_noise, jnp.finfo(real).eps))[:, None]
        if manifold.coupling is None:
            manifold = replaced(manifold, gains=levels if manifold.gains is None else levels * manifold.gains)
        else:
            manifold = replaced(manifold, coupling=levels[:, None] * manifold.coupling)
    bands, count = manifold.cycles.shape[-1], scene.num_sources
    powers, noise = jnp.broadcast_to(scene.powers, (bands, count)).T, jnp.broadcast_to(scene.noise_power, (bands,))
    powers = powers if manifold.levels is None else powers * manifold.levels[None]
    gain = 1 if manifold.gains is None else abs2(manifold.gains).max()
    scale = lax.stop_gradient(jnp.maximum(jnp.maximum(gain * powers.max(0), noise), jnp.finfo(real).tiny))
    powers, noise = powers / scale[None], jnp.maximum(noise / scale, min_noise(real))
    point = Point(directions[..., None], jnp.ones((count, 1), bool), powers, noise)
    # A correlation's phase refers to the user's origin.
    amplitudes = amplitude(powers) * origin_phasors(manifold, point.directions)
    correlation = jnp.eye(count, dtype=amplitudes.dtype) if scene.correlation is None else scene.correlation
    if pairs:
        first, second = indices = np.array(pairs, np.int32).T
        cross = correlation[first, second][:, None] * amplitudes[first] * amplitudes[second].conj()
        point = point._replace(pairs=jnp.asarray(indices)[..., None], cross=jnp.stack([cross.real, cross.imag]))
    mixing = correlation if scene.correlation is None else cholesky(correlation)
    return point, manifold, amplitudes[:, None] * mixing[..., None]


def _fisher_root(point: Point, manifold: Manifold, mixing: Array) -> Array:
    """Return `derivative_rows`, in no more dimensions than the steering vectors and their slopes span.

    R is never formed, so weak noise is not lost in rounding.
    """
    parts = build_model(point, manifold)
    spanning = jnp.concatenate([parts.steering, *steering_slopes(point, manifold, parts)], axis=1)

    def whitener(spanning: Array, signals: Array, noise: Array) -> Array:
        tall = spanning.shape[0] > spanning.shape[1]
        onto = adjoint(orthogonalise(spanning).basis) if tall else jnp.eye(len(spanning), dtype=spanning.dtype)
        return matmul(whitener_of(matmul(onto, signals), jnp.sqrt(noise)), onto)

    root = jax.vmap(whitener, in_axes=-1, out_axes=-1)(spanning, matmul(parts.steering, mixing), point.noise)
    # Each dimension that holds only noise gives one unit of information on the noise power's logarithm.
    noise_only = per_unknown(point, 0, noise=(root.shape[1] - root.shape[0]) ** 0.5 / point.noise[None])
    return jnp.concatenate([derivative_rows(point, manifold, parts, root), noise_only[:, None]], axis=1)


def whitener_of(signals: Array, noise_amplitude: ArrayLike) -> Array:
    """Return V with `V R V^H = I`, for `R = signals signals^H + noise I`, without forming R."""
    floor = noise_amplitude * jnp.eye(len(signals), dtype=signals.dtype)
    return adjoint(orthogonalise(jnp.concatenate([adjoint(signals), floor])).inverse)


def min_noise(dtype: DTypeLike) -> float:
    """Return the least noise power, over the strongest source's, that this precision can whiten."""
    return float(_MIN_NOISE_ROUNDINGS * jnp.finfo(dtype).eps) ** 2
