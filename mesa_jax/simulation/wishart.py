"""Sample covariances drawn without their snapshots, at a cost that does not depend on the snapshot count."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from mesa_jax.arrays.linear import phasor
from mesa_jax.arrays.sensors import AnyArray
from mesa_jax.linalg.dense import cholesky
from mesa_jax.linalg.lanes import adjoint, matmul
from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.pytree import known
from mesa_jax.scalars import whole_number
from mesa_jax.simulation.scene import Scene, check_scene, noise_of, over_bands

# A try is accepted with probability above 0.95, so all of these fail less than once in 1e10 draws.
_GAMMA_TRIES = 8
# XLA's CPU compiler unrolls the generator over a shorter last axis, which takes ten seconds in place of one.
_LEAST_ROW = 128
# Below this, four terms of the logarithm's series are right to 1e-8 of their sum.
_SERIES_LIMIT = 0.01


@standard_promotion
def simulate_covariance(key: Array, scene: Scene, array: AnyArray, num_snapshots: ArrayLike) -> Array:
    """Draw one matrix with the distribution of `sample_covariance(simulate(...))`, a complex Wishart matrix.

    It is `F T T^H F^H / L`, where `F = [A P^(1/2), sqrt(noise_power) I]` and T is Bartlett's triangular factor
    (Goodman, 1963). The model's covariance is never factored, so no noise, coherent sources and fewer snapshots
    than sensors are all exact. `num_snapshots` may be traced. Use `vmap` over keys for many trials.

    Example:
        >>> from mesa_jax import mra
        >>> simulate_covariance(jax.random.key(0), Scene([0.1]), mra(6), 1_000_000).shape
        (6, 6)
    """
    check_scene(scene, array)
    if known(num_snapshots) is not None:
        num_snapshots = float(whole_number("num_snapshots", num_snapshots, 1))
    return _draw(key, scene, array, num_snapshots)[0]


def draw_covariance(key: Array, scene: Scene, array: AnyArray, num_snapshots: ArrayLike) -> tuple[Array, Array]:
    """The sample covariance, and the mean power that each source had in the snapshots behind it, for each band."""
    return over_bands(partial(_draw_band, num_snapshots), scene, array, key)


def _draw_band(num_snapshots: ArrayLike, key: Array, scene: Scene, steering: Array) -> tuple[Array, Array]:
    count = scene.num_sources
    white = _bartlett_factor(key, count + len(steering), num_snapshots, steering.dtype)
    signals, noise = jnp.split(white, [count])
    if scene.correlation is not None:
        signals = matmul(cholesky(scene.correlation), signals)
    signals = jnp.sqrt(scene.powers)[:, None] * signals
    root = matmul(steering, signals) + jnp.sqrt(noise_of(scene)) * noise
    return matmul(root, adjoint(root)), jnp.sum(jnp.abs(signals) ** 2, axis=1)


_draw = jax.jit(draw_covariance)


def draw_uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Uniform numbers in [0, 1), cut from one long row so that a batch of them compiles quickly."""
    count = math.prod(shape)
    return jax.random.uniform(key, (max(count + 1, _LEAST_ROW),), dtype)[:count].reshape(shape)


def _bartlett_factor(key: Array, size: int, num_snapshots: ArrayLike, dtype: DTypeLike) -> Array:
    """A lower triangular T such that `T T^H` is the sample covariance of white noise. Columns from L on are zero.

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
    """Gamma variates for shapes of at least 1: the first accepted row of tries (Marsaglia and Tsang, 2000)."""
    centre = (shape - 1 / 3)[None]
    step = normal / jnp.sqrt(9 * centre)
    # ln(1 + step) less its first three terms. The direct form would cancel to rounding at a large shape.
    series = step**4 * (-1 / 4 + step * (1 / 5 + step * (-1 / 6 + step / 7)))
    rest = jnp.where(jnp.abs(step) < _SERIES_LIMIT, series, jnp.log1p(step) - step + step**2 / 2 - step**3 / 3)
    first = jnp.argmax(jnp.log(uniform) < 3 * centre * rest, axis=0)
    return jnp.take_along_axis(centre * jnp.abs(1 + step) ** 3, first[None], axis=0)[0]
