"""A study's data, drawn on the device from the seed, the swept value and the trial's number alone."""

import hashlib
import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax.arrays.linear import LinearArray
from mesa_jax.arrays.sensors import AnyArray, band_axis
from mesa_jax.likelihood.ideal import Parameters, gaussian_nll, nll
from mesa_jax.montecarlo.definition.imperfections import with_imperfections
from mesa_jax.montecarlo.definition.point import Point
from mesa_jax.montecarlo.definition.scenes import Scenes
from mesa_jax.pytree import replaced
from mesa_jax.simulation.bounds import crb
from mesa_jax.simulation.scene import Scene
from mesa_jax.simulation.wishart import draw_covariance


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


def point_table(seed: int, points: Sequence[Point]) -> tuple[np.ndarray, Point]:
    """Each point's key data, and the points' settings as arrays.

    A key follows the swept value, not its place in the list, so a point keeps its data when others are added.
    """
    digests = [hashlib.sha256(struct.pack("<qd", seed, point.value)).digest()[:8] for point in points]
    keys = np.array([struct.unpack("<II", digest) for digest in digests], np.uint32)
    return keys, Point(*np.array(points, float).T)


def draw_trials(
    scenes: Scenes, num_sources: int, paired: bool, keys: Array, points: Point, rows: Array, trials: Array
) -> Draw:
    """Trial number `trials[i]` at the point in row `rows[i]` of the table, for each i."""
    array, bands = scenes.array, math.prod(band_axis(scenes.array))

    def scene_and_bound(key: Array, point: Point) -> tuple[Scene, Array]:
        scene = scenes.scene(key, point, num_sources, paired)
        return scene, _least_squared_errors(scene, array, point.num_snapshots)

    def trial_keys(words: Array, trial: Array) -> Array:
        return jax.random.split(jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), trial))

    def draw(key: Array, scene_key: Array, scene: Scene, bound: Array, point: Point) -> Draw:
        gains, noise_ratios = scenes.imperfections.draw(scene_key, point, array.num_sensors)
        actual = with_imperfections(scene, array, gains, noise_ratios)
        covariance, sample_powers = draw_covariance(key, *actual, point.num_snapshots)
        return Draw(
            covariance=covariance,
            num_snapshots=point.num_snapshots,
            true_frequencies=scene.frequencies if isinstance(array, LinearArray) else None,
            true_powers=bands * scene.powers,
            true_noise_power=bands * scene.noise_power,
            sample_powers=sample_powers.reshape(bands, num_sources).sum(0),
            true_nll=_true_nll(scene, array, covariance),
            crb=bound,
            true_gains=gains,
            true_noise_powers=None if noise_ratios is None else bands * scene.noise_power * noise_ratios,
            true_angles_deg=scene.angles_deg,
            true_elevations_deg=scene.elevations_deg,
        )

    scene_keys, data_keys = jax.vmap(trial_keys, out_axes=1)(keys[rows], trials)
    settings = jax.tree.map(lambda column: column[rows], points)
    if scenes.is_random:
        scene, bound = jax.vmap(scene_and_bound)(scene_keys, settings)
    else:
        at_points = jax.vmap(scene_and_bound, in_axes=(None, 0))(scene_keys[0], points)
        scene, bound = jax.tree.map(lambda leaf: leaf[rows], at_points)
    return jax.vmap(draw)(data_keys, scene_keys, scene, bound, settings)


def _least_squared_errors(scene: Scene, array: AnyArray, num_snapshots: int) -> Array:
    """Each source's bound: on its frequency for a `LinearArray`, and otherwise on the angle to its estimate."""
    variances = jnp.diagonal(crb(scene, array, num_snapshots))
    if scene.elevations_deg is None:
        return variances
    azimuths, elevations = jnp.split(variances, 2)
    return jnp.cos(jnp.deg2rad(scene.elevations_deg)) ** 2 * azimuths + elevations


def _true_nll(scene: Scene, array: AnyArray, covariance: Array) -> Array:
    """The likelihood of the true sources, taken as uncorrelated."""
    if isinstance(array, LinearArray):
        return nll(Parameters(scene.frequencies, scene.powers, scene.noise_power), covariance, array)
    model = replaced(scene, correlation=None).covariance(array)
    return (jax.vmap(gaussian_nll) if band_axis(array) else gaussian_nll)(model, covariance).sum()
