"""A study's data, drawn on the device from the seed, the swept value and the trial's number alone."""

import hashlib
import math
import struct
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax.arrays.sensors import AnyArray, band_axis
from mesa_jax.likelihood.ideal import Parameters, gaussian_nll, nll
from mesa_jax.montecarlo.definition.point import SweepPoint
from mesa_jax.montecarlo.definition.scenes import Scenes
from mesa_jax.montecarlo.running.snapshots import drawn_snapshots, snapshots_behind, summed_covariance
from mesa_jax.pytree import replaced
from mesa_jax.simulation.bounds import crb
from mesa_jax.simulation.scene import Scene
from mesa_jax.simulation.wishart import draw_covariance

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
