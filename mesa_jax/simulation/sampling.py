"""Snapshots and their covariances: drawn from a scene, and estimated from data.

`simulate` draws snapshots, and `simulate_covariance` their sample covariance directly, at a cost that does not depend
on the snapshot count. `sample_covariance` and `robust_covariance` estimate a covariance from any snapshots.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from mesa_jax._checks import InputError, whole_number
from mesa_jax._kernels.compiling import bounded_jit, standard_promotion
from mesa_jax._kernels.factorisations import cholesky, whitener
from mesa_jax._kernels.lanes import adjoint, matmul
from mesa_jax._pytree import known
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.arrays.linear import phasor
from mesa_jax.model.checks import as_complex
from mesa_jax.simulation.scene import Scene, check_scene, noise_of, over_bands


@standard_promotion
def simulate(key: Array, scene: Scene, array: AnyArray, num_snapshots: int, *, num_trials: int | None = None) -> Array:
    """Draw snapshots `y = A x + e`, with x and e circular Gaussian. Differentiable in the scene and the array.

    Returns:
        `(sensors, snapshots)`, or `(num_trials, sensors, snapshots)` if `num_trials` is given. Bands, which are
        independent, make an axis before the sensors.

    Examples:
        >>> from mesa_jax import mra
        >>> simulate(jax.random.key(0), Scene([0.1]), mra(6), 50).shape
        (6, 50)
    """
    check_scene(scene, array)
    count = whole_number("num_snapshots", num_snapshots, 1)
    if num_trials is None:
        return _draw_one(key, scene, array, count)
    return _draw_many(jax.random.split(key, whole_number("num_trials", num_trials, 1)), scene, array, count)


def _draw_snapshots(key: Array, scene: Scene, array: AnyArray, num_snapshots: int) -> Array:
    return over_bands(partial(_draw_band_snapshots, num_snapshots), scene, array, key)


def _draw_band_snapshots(num_snapshots: int, key: Array, scene: Scene, steering: Array) -> Array:
    mixing = steering * amplitude(scene.powers)[None]
    if scene.correlation is not None:
        mixing = matmul(mixing, cholesky(scene.correlation))
    draws = jax.random.normal(key, (scene.num_sources + len(steering), num_snapshots), mixing.dtype)
    signals, noise = jnp.split(draws, [scene.num_sources])
    return matmul(mixing, signals) + amplitude(noise_of(scene)) * noise


_draw_one = bounded_jit(_draw_snapshots, static_argnums=(3,))
_draw_many = bounded_jit(jax.vmap(_draw_snapshots, in_axes=(0, None, None, None)), static_argnums=(3,))


def amplitude(power: Array) -> Array:
    """Return the square root of a power, with a zero derivative in place of an infinite one at zero."""
    return jnp.where(power == 0, 0, jnp.sqrt(jnp.where(power == 0, 1, power)))


@standard_promotion
def sample_covariance(snapshots: ArrayLike) -> Array:
    """Return `Y Y^H / L` for snapshots of shape `(..., sensors, snapshots)`. The mean is not removed."""
    values = as_complex(jnp.asarray(snapshots))
    if values.ndim < 2 or values.shape[-1] == 0:
        raise InputError(
            f"snapshots must have shape (..., sensors, snapshots) with at least one snapshot; got {values.shape}. "
            "Pass a single snapshot as a column, snapshot[:, None]."
        )
    products = jnp.einsum("...ml,...nl->...mn", values, values.conj(), precision=lax.Precision.HIGHEST)
    return products / values.shape[-1]


# A try is accepted with probability above 0.95, so all of these fail less than once in 1e10 draws.
_GAMMA_TRIES = 8
# XLA's CPU compiler unrolls the generator over a shorter last axis, which takes ten seconds in place of one.
_MIN_ROW_LENGTH = 128
# Below this, four terms of the logarithm's series are right to 1e-8 of their sum.
_SERIES_LIMIT = 0.01


@standard_promotion
def simulate_covariance(key: Array, scene: Scene, array: AnyArray, num_snapshots: ArrayLike) -> Array:
    """Draw one matrix with the distribution of `sample_covariance(simulate(...))`, a complex Wishart matrix.

    It is `F T T^H F^H / L`, where `F = [A P^(1/2), sqrt(noise_power) I]` and T is Bartlett's triangular factor
    (Goodman, 1963). The model's covariance is never factored, so no noise, coherent sources and fewer snapshots
    than sensors are all exact. `num_snapshots` may be traced. Use `vmap` over keys for many trials.

    Examples:
        >>> from mesa_jax import mra
        >>> simulate_covariance(jax.random.key(0), Scene([0.1]), mra(6), 1_000_000).shape
        (6, 6)
    """
    check_scene(scene, array)
    if known(num_snapshots) is not None:
        num_snapshots = float(whole_number("num_snapshots", num_snapshots, 1))
    return _compiled_draw_covariance(key, scene, array, num_snapshots)[0]


def draw_covariance(key: Array, scene: Scene, array: AnyArray, num_snapshots: ArrayLike) -> tuple[Array, Array]:
    """Draw a sample covariance in each band, and the mean power that each source had in the snapshots behind it."""
    return over_bands(partial(_draw_band_covariance, num_snapshots), scene, array, key)


def _draw_band_covariance(num_snapshots: ArrayLike, key: Array, scene: Scene, steering: Array) -> tuple[Array, Array]:
    count = scene.num_sources
    white = _bartlett_factor(key, count + len(steering), num_snapshots, steering.dtype)
    signals, noise = jnp.split(white, [count])
    if scene.correlation is not None:
        signals = matmul(cholesky(scene.correlation), signals)
    signals = jnp.sqrt(scene.powers)[:, None] * signals
    root = matmul(steering, signals) + jnp.sqrt(noise_of(scene)) * noise
    return matmul(root, adjoint(root)), jnp.sum(jnp.abs(signals) ** 2, axis=1)


_compiled_draw_covariance = bounded_jit(draw_covariance)


def draw_uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Draw uniform numbers in [0, 1), cut from one long row so that a batch of them compiles quickly."""
    count = math.prod(shape)
    return jax.random.uniform(key, (max(count + 1, _MIN_ROW_LENGTH),), dtype)[:count].reshape(shape)


def _bartlett_factor(key: Array, size: int, num_snapshots: ArrayLike, dtype: DTypeLike) -> Array:
    """Draw a lower triangular T such that `T T^H` is the sample covariance of white noise. Columns from L on are zero.

    Everything comes from one uniform draw: `jax.random.normal` and `gamma` take several times as long to compile.
    """
    real = jnp.finfo(dtype).dtype
    count = jnp.asarray(num_snapshots, real)
    freedom = count - jnp.arange(size, dtype=real)
    uniform = 1 - draw_uniform(key, (2 * size + 3 * _GAMMA_TRIES, size), real)
    radial, angular, tests = jnp.split(uniform, [size + _GAMMA_TRIES, 2 * (size + _GAMMA_TRIES)])
    normal = jnp.sqrt(-jnp.log(radial)) * phasor(angular)  # Box and Muller
    diagonal = jnp.sqrt(_gamma(jnp.maximum(freedom, 1), 2**0.5 * normal[size:].real, tests))
    return jnp.where((freedom > 0)[None], jnp.tril(normal[:size], -1) + jnp.diag(diagonal), 0) / jnp.sqrt(count)


def _gamma(shape: Array, normal: Array, uniform: Array) -> Array:
    """Return gamma variates for shapes of at least 1: the first accepted row of tries (Marsaglia and Tsang, 2000)."""
    centre = (shape - 1 / 3)[None]
    step = normal / jnp.sqrt(9 * centre)
    # ln(1 + step) less its first three terms. The direct form would cancel to rounding at a large shape.
    series = step**4 * (-1 / 4 + step * (1 / 5 + step * (-1 / 6 + step / 7)))
    rest = jnp.where(jnp.abs(step) < _SERIES_LIMIT, series, jnp.log1p(step) - step + step**2 / 2 - step**3 / 3)
    first = jnp.argmax(jnp.log(uniform) < 3 * centre * rest, axis=0)
    return jnp.take_along_axis(centre * jnp.abs(1 + step) ** 3, first[None], axis=0)[0]


# This share of Gaussian snapshots keeps its full weight, which leaves angles within about 1% of their usual error.
_FULL_WEIGHT_SHARE = 0.9
# With a fifth of the snapshots impulsive, a pass removes 5 dB of their excess; with a fiftieth, 15 dB.
PASSES = 20


def huber_constants(num_sensors: int) -> tuple[float, float]:
    """Return Huber's threshold on `y^H R^-1 y`, and the share of Gaussian data's power that the weights leave.

    For Gaussian data that squared distance is a gamma variable.
    """
    from scipy.special import gammainc, gammaincinv

    threshold = float(gammaincinv(num_sensors, _FULL_WEIGHT_SHARE))
    return threshold, float(gammainc(num_sensors + 1, threshold) + threshold * (1 - _FULL_WEIGHT_SHARE) / num_sensors)


@standard_promotion
def robust_covariance(snapshots: ArrayLike) -> Array:
    """Return a covariance with less weight on each snapshot that stands far out from the rest. Differentiable.

    It is Huber's M-estimate in its complex form: with `d = y^H R^-1 y`, R is the mean over the snapshots of
    `min(1, threshold / d) y y^H / share`.

    On Gaussian data it has the same scale and nearly the same accuracy, so the number of snapshots stays as it is.
    It suppresses a source that sends short pulses as it does impulsive noise. With no more snapshots than sensors
    none can stand out, and it is the sample covariance.

    Examples:
        >>> from mesa_jax import Scene, mra, simulate
        >>> clean = simulate(jax.random.key(0), Scene([0.1]), mra(4), 500)
        >>> spoilt = clean.at[0, :5].add(300)
        >>> bool(jnp.abs(robust_covariance(spoilt) - sample_covariance(clean)).max() < 0.3)
        True
    """
    values = jnp.asarray(snapshots)
    plain = sample_covariance(values)
    return plain if values.shape[-1] <= values.shape[-2] else _reweighted_each(values.astype(plain.dtype), plain)


def _reweighted(snapshots: Array, start: Array) -> Array:
    """Return Huber's M-estimate for one trial, by fixed-point passes from the covariance `start`."""
    sensors = len(snapshots)
    threshold, share = huber_constants(sensors)
    # Snapshots of zeros are gaps. Counted as data, they would make all the others look like impulses.
    filled = jnp.mean(jnp.any(snapshots != 0, axis=0), dtype=start.real.dtype)

    @jax.checkpoint
    def one_pass(covariance: Array, _: None) -> tuple[Array, None]:
        powers = jnp.diagonal(covariance).real
        loading = jnp.where(powers > 0, 4 * sensors * jnp.finfo(powers.dtype).eps * powers, 1)
        white = jnp.matmul(whitener(covariance + jnp.diag(loading))[0], snapshots, precision=lax.Precision.HIGHEST)
        distances = filled * jnp.sum(white.real**2 + white.imag**2, axis=0, keepdims=True)
        return sample_covariance(snapshots * jnp.sqrt(threshold / share / jnp.maximum(distances, threshold))), None

    return lax.scan(one_pass, start, length=PASSES)[0]


_reweighted_each = bounded_jit(jnp.vectorize(_reweighted, signature="(m,l),(m,m)->(m,m)"))
