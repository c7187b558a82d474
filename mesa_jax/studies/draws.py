"""A study's data, drawn on the device from the seed, the swept value and the trial's number alone.

So every method sees the same data. A Gaussian covariance is drawn from its Wishart distribution, with no snapshots; a
method that needs them gets snapshots that have exactly that covariance. With QPSK or impulses the covariance is summed
from the snapshots.
"""

import dataclasses
import hashlib
import math
import struct
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax._kernels.factorisations import cholesky, eigh, whitener
from mesa_jax._kernels.lanes import abs2, adjoint, matmul
from mesa_jax._pytree import replaced
from mesa_jax.arrays.kinds import AnyArray, band_axis
from mesa_jax.arrays.linear import phasor
from mesa_jax.model.likelihood import Parameters, gaussian_nll, nll
from mesa_jax.simulation.bounds import crb
from mesa_jax.simulation.sampling import draw_covariance, draw_uniform
from mesa_jax.simulation.scene import Scene, noise_of, over_bands
from mesa_jax.studies.imperfections import Signals
from mesa_jax.studies.records import Trials
from mesa_jax.studies.scenes import Scenes
from mesa_jax.studies.sweep import SweepPoint

# Snapshots are drawn in segments of this many, each from a key of its own, so a covariance needs one at a time.
SNAPSHOTS_PER_SEGMENT = 128
# Named, so that JAX's default cannot change a study's data.
_GENERATOR = "threefry2x32"
# Folded into a trial's key for the snapshots behind a covariance that was drawn without them.
_SNAPSHOTS_STREAM = 2**30


class SnapshotSource(NamedTuple):
    """What is needed to draw a trial's snapshots later: its key's data, its true scene, and its `first` coupling."""

    key: Array
    scene: Scene
    coupling: Any


class Draw(NamedTuple):
    """One trial's data and the truth behind them, with the sources in the order in which the study lists them.

    `true_nll` and `crb` are those of the nominal array, without `true_gains` and `true_noise_powers`. Powers are summed
    over bands. An array other than a `LinearArray` has angles in place of frequencies.
    """

    covariance: Array
    num_snapshots: Array | int
    true_frequencies: Array | None
    true_powers: Array
    true_noise_power: Array
    sample_powers: Array
    true_nll: Array
    crb: Array
    true_gains: Array | None = None
    true_noise_powers: Array | None = None
    true_angles_deg: Array | None = None
    true_elevations_deg: Array | None = None
    snapshot_source: SnapshotSource | None = None
    snapshots: Array | None = None

    def add_truth(self, trials: Trials) -> Trials:
        """Return the trials with those fields of this draw that are stored."""
        data = ("covariance", "num_snapshots", "snapshot_source", "snapshots")
        return dataclasses.replace(trials, **{name: getattr(self, name) for name in self._fields if name not in data})


def point_table(seed: int, points: Sequence[SweepPoint]) -> tuple[np.ndarray, SweepPoint]:
    """Return each point's key data, and the points' settings as arrays.

    A key follows the swept value, not its place in the list, so a point keeps its data when others are added.
    """
    digests = [hashlib.sha256(struct.pack("<qd", seed, point.value)).digest()[:8] for point in points]
    keys = np.array([struct.unpack("<II", digest) for digest in digests], np.uint32)
    return keys, SweepPoint(*np.array(points, float).T)


def draw_trials(
    scenes: Scenes, num_sources: int, paired: bool, keys: Array, points: SweepPoint, rows: Array, trials: Array
) -> Draw:
    """Return trial number `trials[i]` at the point in row `rows[i]` of the `point_table`, for each i."""
    array, bands = scenes.array, math.prod(band_axis(scenes.array))
    covariance_of: Any = draw_covariance if scenes.signals.gaussian else partial(_summed_covariance, scenes.signals)

    def scene_and_bound(key: Array, point: SweepPoint) -> tuple[Scene, Array]:
        scene = scenes.scene(key, point, num_sources, paired)
        return scene, _bound_per_source(scene, array, point.num_snapshots)

    def trial_keys(words: Array, trial: Array) -> Array:
        return jax.random.split(jax.random.fold_in(jax.random.wrap_key_data(words, impl=_GENERATOR), trial))

    def draw(key: Array, scene_key: Array, scene: Scene, bound: Array, point: SweepPoint) -> Draw:
        gains, noise_ratios = scenes.imperfections.draw(scene_key, point, array.num_sensors)
        true_scene = replaced(scene, sensor_noise=noise_ratios)
        true_array = scenes.imperfections.true_array(array, gains, point.coupling)
        covariance, sample_powers = covariance_of(key, true_scene, true_array, point.num_snapshots)
        return Draw(
            covariance=covariance,
            num_snapshots=point.num_snapshots,
            true_frequencies=scene.frequencies if scenes.on_grid else None,
            true_powers=bands * scene.powers,
            true_noise_power=bands * scene.noise_power,
            sample_powers=sample_powers.reshape(bands, num_sources).sum(0),
            true_nll=_true_nll(scene, scenes, covariance),
            crb=bound,
            true_gains=gains,
            true_noise_powers=None if noise_ratios is None else bands * scene.noise_power * noise_ratios,
            true_angles_deg=scene.angles_deg,
            true_elevations_deg=scene.elevations_deg,
            snapshot_source=SnapshotSource(jax.random.key_data(key), true_scene, point.coupling),
        )

    scene_keys, data_keys = jax.vmap(trial_keys, out_axes=1)(keys[rows], trials)
    settings = jax.tree.map(lambda column: column[rows], points)
    if scenes.is_random:
        scene, bound = jax.vmap(scene_and_bound)(scene_keys, settings)
    else:
        at_points = jax.vmap(scene_and_bound, in_axes=(None, 0))(scene_keys[0], points)
        scene, bound = jax.tree.map(lambda leaf: leaf[rows], at_points)
    return jax.vmap(draw)(data_keys, scene_keys, scene, bound, settings)


def _bound_per_source(scene: Scene, array: AnyArray, num_snapshots: int) -> Array:
    """Return each source's Cramer-Rao bound: on its frequency for a `LinearArray`, or else on its angular error."""
    variances = jnp.diagonal(crb(scene, array, num_snapshots)).reshape(-1, scene.num_sources)
    if scene.elevations_deg is None:
        return variances[0]
    return jnp.cos(jnp.deg2rad(scene.elevations_deg)) ** 2 * variances[0] + variances[1]


def _true_nll(scene: Scene, scenes: Scenes, covariance: Array) -> Array:
    """Return the negative log-likelihood of the true sources, taken as uncorrelated."""
    array = scenes.array
    if scenes.on_grid:
        return nll(Parameters(scene.frequencies, scene.powers, scene.noise_power), covariance, array)
    model = replaced(scene, correlation=None).covariance(array)
    return (jax.vmap(gaussian_nll) if band_axis(array) else gaussian_nll)(model, covariance).sum()


def snapshots_of(scenes: Scenes, num_snapshots: int, draw: Draw) -> Array:
    """Return the `([bands,] M, L)` snapshots whose sample covariance is this trial's."""
    assert draw.snapshot_source is not None
    key = jax.random.wrap_key_data(draw.snapshot_source.key, impl=_GENERATOR)
    if scenes.signals.gaussian:
        return _snapshots_given_covariance(key, draw.covariance, num_snapshots)
    array = scenes.imperfections.true_array(scenes.array, draw.true_gains, draw.snapshot_source.coupling)
    return _draw_snapshots(scenes.signals, key, draw.snapshot_source.scene, array, num_snapshots)


def _snapshots_given_covariance(key: Array, covariance: Array, num_snapshots: int) -> Array:
    """Return Gaussian snapshots that have exactly this sample covariance, in each band.

    No rotation of the L snapshots changes their distribution or their covariance. So given the covariance they are any
    root of it times rows that are orthonormal and otherwise random.
    """
    if covariance.ndim == 3:
        keys = jax.random.split(key, len(covariance))
        return jax.vmap(partial(_snapshots_given_covariance, num_snapshots=num_snapshots))(keys, covariance)
    rank, (values, vectors) = min(len(covariance), num_snapshots), eigh(covariance)
    rows = _complex_normal(
        *draw_uniform(jax.random.fold_in(key, _SNAPSHOTS_STREAM), (2, rank, num_snapshots), values.dtype)
    )
    for _ in range(2):  # with few snapshots, one pass leaves them far from orthogonal in single precision
        rows = matmul(whitener(matmul(rows, adjoint(rows)))[0], rows)
    return matmul(vectors[:, -rank:] * jnp.sqrt(num_snapshots * jnp.maximum(values[None, -rank:], 0)), rows)


def _draw_snapshots(signals: Signals, key: Array, scene: Scene, array: AnyArray, num_snapshots: int) -> Array:
    """Return `([bands,] M, L)` snapshots of any signals."""

    def band(key: Array, scene: Scene, steering: Array) -> Array:
        numbers = jnp.arange(math.ceil(num_snapshots / SNAPSHOTS_PER_SEGMENT), dtype=jnp.int32)
        segments = jax.vmap(partial(_draw_segment, signals, key, scene, steering), out_axes=1)(numbers)[0]
        return segments.reshape(len(segments), -1)[:, :num_snapshots]

    return over_bands(band, scene, array, key)


def _summed_covariance(
    signals: Signals, key: Array, scene: Scene, array: AnyArray, num_snapshots: Array
) -> tuple[Array, Array]:
    """Return the sample covariance of `_draw_snapshots`, and each source's mean power. L may be traced."""

    def band(key: Array, scene: Scene, steering: Array) -> tuple[Array, Array]:
        def add(number: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            used = (number * SNAPSHOTS_PER_SEGMENT + jnp.arange(SNAPSHOTS_PER_SEGMENT) < num_snapshots)[None]
            received, transmitted = _draw_segment(signals, key, scene, steering, number)
            return sums[0] + matmul(received * used, adjoint(received)), sums[1] + abs2(transmitted * used).sum(1)

        zeros = jnp.zeros((len(steering),) * 2, jnp.result_type(scene.powers, 1j)), jnp.zeros_like(scene.powers)
        covariance, powers = lax.fori_loop(
            jnp.int32(0), jnp.ceil(num_snapshots / SNAPSHOTS_PER_SEGMENT).astype(jnp.int32), add, zeros
        )
        return covariance / num_snapshots, powers / num_snapshots

    return over_bands(band, scene, array, key)


def _draw_segment(signals: Signals, key: Array, scene: Scene, steering: Array, number: Array) -> tuple[Array, Array]:
    """Return one band's segment of snapshots, and the sources' signals in it."""
    count, rows = scene.num_sources, scene.num_sources + len(steering)
    draws = jax.random.uniform(
        jax.random.fold_in(key, number), (2 * rows + 1, SNAPSHOTS_PER_SEGMENT), scene.powers.dtype
    )
    radial, angular, impulse_draws = jnp.split(draws, [rows, 2 * rows])
    transmitted, noise = jnp.split(_complex_normal(radial, angular), [count])
    if signals.qpsk:
        transmitted = phasor((jnp.floor(4 * angular[:count]) + 0.5) / 4)
    if scene.correlation is not None:
        transmitted = matmul(cholesky(scene.correlation), transmitted)
    transmitted *= jnp.sqrt(scene.powers)[:, None]
    noise = jnp.where(impulse_draws < signals.share, 10 ** (signals.power_db / 20) * noise, noise)
    return matmul(steering, transmitted) + jnp.sqrt(noise_of(scene)) * noise, transmitted


def _complex_normal(radial: Array, angular: Array) -> Array:
    """Return standard complex normal values from uniform ones, by the Box-Muller transform."""
    return jnp.sqrt(-jnp.log1p(-radial)) * phasor(angular)
