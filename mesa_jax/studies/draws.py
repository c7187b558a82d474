"""One trial's snapshots, for a scene or a method that needs them. Every method sees the same data."""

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
from mesa_jax.studies.scenes import Scenes
from mesa_jax.studies.settings import Signals, SweepPoint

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


# ~ A study's data, drawn on the device from the seed, the swept value and the trial's number alone.

_GENERATOR = "threefry2x32"


class Recipe(NamedTuple):
    """What it takes to draw a trial's snapshots later: its key's data, its scene as it is, and its first coupling."""

    key: Array
    scene: Scene
    coupling: Any


class Draw(NamedTuple):
    """One trial's data and the truth behind them, with the sources in the order in which the study lists them.

    `true_nll` and `crb` are those of the array that the methods are told, without `true_gains` and `true_noise_powers`.
    Powers are summed over bands. A `SensorArray` has angles in place of frequencies.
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
    recipe: Recipe | None = None
    snapshots: Array | None = None

    def truth(self) -> dict[str, Any]:
        """The fields that are stored."""
        data = ("covariance", "num_snapshots", "recipe", "snapshots")
        return {name: value for name, value in self._asdict().items() if name not in data}


def point_table(seed: int, points: Sequence[SweepPoint]) -> tuple[np.ndarray, SweepPoint]:
    """Each point's key data, and the points' settings as arrays.

    A key follows the swept value, not its place in the list, so a point keeps its data when others are added.
    """
    digests = [hashlib.sha256(struct.pack("<qd", seed, point.value)).digest()[:8] for point in points]
    keys = np.array([struct.unpack("<II", digest) for digest in digests], np.uint32)
    return keys, SweepPoint(*np.array(points, float).T)


def draw_trials(
    scenes: Scenes, num_sources: int, paired: bool, keys: Array, points: SweepPoint, rows: Array, trials: Array
) -> Draw:
    """Trial number `trials[i]` at the point in row `rows[i]` of the table, for each i."""
    array, bands = scenes.array, math.prod(band_axis(scenes.array))
    covariance_of: Any = draw_covariance if scenes.signals.gaussian else partial(summed_covariance, scenes.signals)

    def scene_and_bound(key: Array, point: SweepPoint) -> tuple[Scene, Array]:
        scene = scenes.scene(key, point, num_sources, paired)
        return scene, _least_squared_errors(scene, array, point.num_snapshots)

    def trial_keys(words: Array, trial: Array) -> Array:
        return jax.random.split(jax.random.fold_in(jax.random.wrap_key_data(words, impl=_GENERATOR), trial))

    def draw(key: Array, scene_key: Array, scene: Scene, bound: Array, point: SweepPoint) -> Draw:
        gains, noise_ratios = scenes.imperfections.draw(scene_key, point, array.num_sensors)
        actual = replaced(scene, sensor_noise=noise_ratios), scenes.imperfections.actual(array, gains, point.coupling)
        covariance, sample_powers = covariance_of(key, *actual, point.num_snapshots)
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
            recipe=Recipe(jax.random.key_data(key), actual[0], point.coupling),
        )

    scene_keys, data_keys = jax.vmap(trial_keys, out_axes=1)(keys[rows], trials)
    settings = jax.tree.map(lambda column: column[rows], points)
    if scenes.is_random:
        scene, bound = jax.vmap(scene_and_bound)(scene_keys, settings)
    else:
        at_points = jax.vmap(scene_and_bound, in_axes=(None, 0))(scene_keys[0], points)
        scene, bound = jax.tree.map(lambda leaf: leaf[rows], at_points)
    return jax.vmap(draw)(data_keys, scene_keys, scene, bound, settings)


def snapshots_of(scenes: Scenes, num_snapshots: int, draw: Draw) -> Array:
    """The snapshots whose sample covariance is this trial's."""
    assert draw.recipe is not None
    key = jax.random.wrap_key_data(draw.recipe.key, impl=_GENERATOR)
    if scenes.signals.gaussian:
        return snapshots_behind(key, draw.covariance, num_snapshots)
    array = scenes.imperfections.actual(scenes.array, draw.true_gains, draw.recipe.coupling)
    return drawn_snapshots(scenes.signals, key, draw.recipe.scene, array, num_snapshots)


def _least_squared_errors(scene: Scene, array: AnyArray, num_snapshots: int) -> Array:
    """Each source's bound: on its frequency for a `LinearArray`, and otherwise on the angle to its estimate."""
    variances = jnp.diagonal(crb(scene, array, num_snapshots)).reshape(-1, scene.num_sources)
    if scene.elevations_deg is None:
        return variances[0]
    return jnp.cos(jnp.deg2rad(scene.elevations_deg)) ** 2 * variances[0] + variances[1]


def _true_nll(scene: Scene, scenes: Scenes, covariance: Array) -> Array:
    """The likelihood of the true sources, taken as uncorrelated."""
    array = scenes.array
    if scenes.on_grid:
        return nll(Parameters(scene.frequencies, scene.powers, scene.noise_power), covariance, array)
    model = replaced(scene, correlation=None).covariance(array)
    return (jax.vmap(gaussian_nll) if band_axis(array) else gaussian_nll)(model, covariance).sum()
