"""What is wrong with the sensors in each trial. The methods are not told."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax.arrays.linear import phasor
from mesa_jax.arrays.sensors import AnyArray
from mesa_jax.montecarlo.definition import values
from mesa_jax.montecarlo.definition.point import SweepPoint
from mesa_jax.montecarlo.definition.sweep import IMPERFECTIONS
from mesa_jax.pytree import replaced
from mesa_jax.simulation.wishart import draw_uniform

# Folded into the scene's key, so that a trial has the same sources and snapshots with and without imperfections.
_STREAM = 2**30
_COUPLING_READERS: values.Readers = {
    "first": IMPERFECTIONS["coupling"],
    "phase_deg": values.number,
    "phase_step_deg": values.number,
    "reach": partial(values.number, low=1),
}


class Coupling(NamedTuple):
    """Sensors k steps apart, up to `reach`, are coupled by `first exp(j (phase + (k - 1) phase_step)) / k`."""

    phase_deg: float = 0.0
    phase_step_deg: float = 0.0
    reach: float = 3.0

    def pattern(self, array: AnyArray) -> np.ndarray:
        """The coefficients for `first = 1`, with zeros on the diagonal."""
        steps = _steps_apart(array)
        phases = np.radians(self.phase_deg + (steps - 1) * self.phase_step_deg)
        return np.where(steps.round(9) <= self.reach, np.exp(1j * phases) / steps, 0) * (1 - np.eye(len(steps)))


def _steps_apart(array: Any) -> np.ndarray:
    """In grid steps, or off a grid in halves of the shortest wavelength; and at least 1."""
    if hasattr(array, "indices"):
        places = np.array(array.indices)
    elif hasattr(array, "positions"):
        places = 2 * np.asarray(array.positions) / np.min(array.wavelengths)
    else:
        raise ValueError("coupling falls with the distance between sensors, and this array has no positions.")
    places = places.reshape(len(places), -1)
    return np.maximum(np.linalg.norm(places[:, None] - places[None], axis=2), 1)


def read_coupling(key: str, value: Any) -> dict[str, float]:
    """The settings of the coupling. A number stands for `first`."""
    return values.settings(key, value if isinstance(value, Mapping) else {"first": value}, _COUPLING_READERS)


class Imperfections(NamedTuple):
    """Which kinds a study has. Their sizes are each point's own."""

    sensor_errors: bool = False
    unequal_noise: bool = False
    coupling: Coupling | None = None

    def draw(self, scene_key: Array, point: SweepPoint, num_sensors: int) -> tuple[Array | None, Array | None]:
        """One trial's complex gains, and its sensors' noise powers over the nominal one. None for a kind not drawn."""
        if not (self.sensor_errors or self.unequal_noise):
            return None, None
        key, dtype = jax.random.fold_in(scene_key, _STREAM), jnp.result_type(point.snr_db)
        radial, angular = draw_uniform(key, (2, 3, num_sensors), dtype)
        gain, phase, noise = jnp.sqrt(-2 * jnp.log1p(-radial)) * phasor(angular).real  # Box and Muller
        gains = 10 ** (point.gain_error_db * gain / 20) * phasor(point.phase_error_deg * phase / 360)
        noise_ratios = 10 ** (point.noise_spread_db * noise / 10)
        return gains if self.sensor_errors else None, noise_ratios if self.unequal_noise else None

    def actual(self, array: AnyArray, gains: Array | None, first_coupling: Any) -> AnyArray:
        """The array as it really is in one trial."""
        if gains is not None:
            array = replaced(array, gains=gains if array.gains is None else gains * array.gains.astype(gains.dtype))
        if self.coupling is None:
            return array
        own = np.eye(array.num_sensors) if array.coupling is None else np.asarray(array.coupling)
        return replaced(array, coupling=own + first_coupling * jnp.asarray(self.coupling.pattern(array) @ own))
