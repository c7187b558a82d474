"""What is wrong with the sensors in each trial. The methods are not told."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mesa_jax.arrays.linear import phasor
from mesa_jax.arrays.sensors import AnyArray
from mesa_jax.montecarlo.definition.point import Point
from mesa_jax.pytree import replaced
from mesa_jax.simulation.scene import Scene
from mesa_jax.simulation.wishart import draw_uniform

# Folded into the scene's key, so that a trial has the same sources and snapshots with and without imperfections.
_STREAM = 2**30


class Imperfections(NamedTuple):
    """Which kinds a study draws. Their sizes are each point's own."""

    sensor_errors: bool = False
    unequal_noise: bool = False

    def draw(self, scene_key: Array, point: Point, num_sensors: int) -> tuple[Array | None, Array | None]:
        """One trial's complex gains, and its sensors' noise powers over the nominal one. None for a kind not drawn."""
        if not any(self):
            return None, None
        key, dtype = jax.random.fold_in(scene_key, _STREAM), jnp.result_type(point.snr_db)
        radial, angular = draw_uniform(key, (2, 3, num_sensors), dtype)
        gain, phase, noise = jnp.sqrt(-2 * jnp.log1p(-radial)) * phasor(angular).real  # Box and Muller
        gains = 10 ** (point.gain_error_db * gain / 20) * phasor(point.phase_error_deg * phase / 360)
        noise_ratios = 10 ** (point.noise_spread_db * noise / 10)
        return gains if self.sensor_errors else None, noise_ratios if self.unequal_noise else None


def with_imperfections(
    scene: Scene, array: AnyArray, gains: Array | None, noise_ratios: Array | None
) -> tuple[Scene, AnyArray]:
    """The scene and the array as they really are in one trial."""
    if gains is not None:
        array = replaced(array, gains=gains if array.gains is None else gains * array.gains.astype(gains.dtype))
    return replaced(scene, sensor_noise=noise_ratios), array
