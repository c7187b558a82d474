"""One trial's snapshots, for a scene or a method that needs them. Every method sees the same data."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from mesa_jax.arrays.linear import phasor
from mesa_jax.arrays.sensors import AnyArray
from mesa_jax.linalg.dense import cholesky, eigh, whitener
from mesa_jax.linalg.lanes import abs2, adjoint, matmul
from mesa_jax.montecarlo.definition.signals import Signals
from mesa_jax.simulation.scene import Scene, noise_of, over_bands
from mesa_jax.simulation.wishart import draw_uniform

# Snapshots are drawn in runs of this many, each from a key of its own, so a covariance needs only one at a time.
RUN = 128
# Folded into a trial's key for the snapshots behind a covariance that was drawn without them.
_STREAM = 2**30


def summed_covariance(
    signals: Signals, key: Array, scene: Scene, array: AnyArray, num_snapshots: Array
) -> tuple[Array, Array]:
    """`draw_covariance` for any signals: that of `drawn_snapshots`, and each source's mean power. L may be traced."""

    def band(key: Array, scene: Scene, steering: Array) -> tuple[Array, Array]:
        def add(number: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            used = (number * RUN + jnp.arange(RUN) < num_snapshots)[None]
            heard, sent = _run(signals, key, scene, steering, number)
            return sums[0] + matmul(heard * used, adjoint(heard)), sums[1] + abs2(sent * used).sum(1)

        zeros = jnp.zeros((len(steering),) * 2, jnp.result_type(scene.powers, 1j)), jnp.zeros_like(scene.powers)
        covariance, powers = lax.fori_loop(jnp.int32(0), jnp.ceil(num_snapshots / RUN).astype(jnp.int32), add, zeros)
        return covariance / num_snapshots, powers / num_snapshots

    return over_bands(band, scene, array, key)


def drawn_snapshots(signals: Signals, key: Array, scene: Scene, array: AnyArray, num_snapshots: int) -> Array:
    """`([bands,] M, L)`."""

    def band(key: Array, scene: Scene, steering: Array) -> Array:
        numbers = jnp.arange(math.ceil(num_snapshots / RUN), dtype=jnp.int32)
        runs = jax.vmap(partial(_run, signals, key, scene, steering), out_axes=1)(numbers)[0]
        return runs.reshape(len(runs), -1)[:, :num_snapshots]

    return over_bands(band, scene, array, key)


def snapshots_behind(key: Array, covariance: Array, num_snapshots: int) -> Array:
    """Gaussian snapshots that have just this sample covariance, in each band.

    No rotation of the L snapshots changes their distribution or their covariance. So given the covariance they are
    any root of it times rows that are orthonormal and otherwise random.
    """
    if covariance.ndim == 3:
        keys = jax.random.split(key, len(covariance))
        return jax.vmap(partial(snapshots_behind, num_snapshots=num_snapshots))(keys, covariance)
    rank, (values, vectors) = min(len(covariance), num_snapshots), eigh(covariance)
    rows = _normal(*draw_uniform(jax.random.fold_in(key, _STREAM), (2, rank, num_snapshots), values.dtype))
    for _ in range(2):  # with few snapshots, one pass leaves them far from orthogonal in single precision
        rows = matmul(whitener(matmul(rows, adjoint(rows)))[0], rows)
    return matmul(vectors[:, -rank:] * jnp.sqrt(num_snapshots * jnp.maximum(values[None, -rank:], 0)), rows)


def _run(signals: Signals, key: Array, scene: Scene, steering: Array, number: Array) -> tuple[Array, Array]:
    """One band's run of snapshots, and the sources' signals in it."""
    count, rows = scene.num_sources, scene.num_sources + len(steering)
    draws = jax.random.uniform(jax.random.fold_in(key, number), (2 * rows + 1, RUN), scene.powers.dtype)
    radial, angular, chance = jnp.split(draws, [rows, 2 * rows])
    sent, noise = jnp.split(_normal(radial, angular), [count])
    if signals.qpsk:
        sent = phasor((jnp.floor(4 * angular[:count]) + 0.5) / 4)
    if scene.correlation is not None:
        sent = matmul(cholesky(scene.correlation), sent)
    sent *= jnp.sqrt(scene.powers)[:, None]
    noise = jnp.where(chance < signals.share, 10 ** (signals.power_db / 20) * noise, noise)
    return matmul(steering, sent) + jnp.sqrt(noise_of(scene)) * noise, sent


def _normal(radial: Array, angular: Array) -> Array:
    return jnp.sqrt(-jnp.log1p(-radial)) * phasor(angular)  # Box and Muller
