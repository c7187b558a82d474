"""A study's departures from the ideal model: sensor errors, unequal noise, coupling, QPSK signals and impulses.

They shape the data, and are unknown to the methods.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax._checks import InputError
from mesa_jax._pytree import replaced
from mesa_jax.arrays.kinds import AnyArray, has_grid, has_positions
from mesa_jax.arrays.linear import phasor
from mesa_jax.simulation.sampling import draw_uniform
from mesa_jax.studies import validators
from mesa_jax.studies.sweep import IMPERFECTIONS, SweepPoint

# Folded into the scene's key, so that a trial has the same sources and snapshots with and without imperfections.
_SENSOR_ERRORS_STREAM = 2**30
_COUPLING_VALIDATORS: validators.Validators = {
    "first": IMPERFECTIONS["coupling"],
    "phase_deg": validators.number,
    "phase_step_deg": validators.number,
    "reach": partial(validators.number, low=1),
}
_IMPULSE_VALIDATORS: validators.Validators = {
    "share": partial(validators.number, low=0, high=1),
    "power_db": partial(validators.number, low=0, high=100),
}


class Coupling(NamedTuple):
    """Mutual coupling: `first exp(j (phase + (k - 1) phase_step)) / k` between sensors k <= `reach` steps apart."""

    phase_deg: float = 0.0
    phase_step_deg: float = 0.0
    reach: float = 3.0

    def coefficients(self, array: AnyArray) -> np.ndarray:
        """Return the matrix of coefficients for `first = 1`, with zeros on the diagonal."""
        steps = _steps_apart(array)
        phases = np.radians(self.phase_deg + (steps - 1) * self.phase_step_deg)
        return np.where(steps.round(9) <= self.reach, np.exp(1j * phases) / steps, 0) * (1 - np.eye(len(steps)))


def read_coupling(key: str, value: Any) -> dict[str, float]:
    """Return the settings of the coupling. A number alone stands for `first`."""
    return validators.table(key, value if isinstance(value, Mapping) else {"first": value}, _COUPLING_VALIDATORS)


def _steps_apart(array: AnyArray) -> np.ndarray:
    """Return the distances between sensors, at least 1: in grid steps, or else halves of the shortest wavelength."""
    if has_grid(array):
        positions = np.array(array.indices)
    elif has_positions(array):
        positions = 2 * np.asarray(array.positions) / np.min(array.wavelengths)
    else:
        raise InputError("coupling falls with the distance between sensors, and this array has no positions.")
    positions = positions.reshape(len(positions), -1)
    return np.maximum(np.linalg.norm(positions[:, None] - positions[None], axis=2), 1)


class Imperfections(NamedTuple):
    """The kinds of imperfection that a study's sensors have. Their sizes are in each `SweepPoint`."""

    sensor_errors: bool = False
    unequal_noise: bool = False
    coupling: Coupling | None = None

    def draw(self, scene_key: Array, point: SweepPoint, num_sensors: int) -> tuple[Array | None, Array | None]:
        """Return one trial's complex gains and relative noise powers. Each is None if the study lacks that kind."""
        if not (self.sensor_errors or self.unequal_noise):
            return None, None
        key, dtype = jax.random.fold_in(scene_key, _SENSOR_ERRORS_STREAM), jnp.result_type(point.snr_db)
        radial, angular = draw_uniform(key, (2, 3, num_sensors), dtype)
        gain, phase, noise = jnp.sqrt(-2 * jnp.log1p(-radial)) * phasor(angular).real  # Box and Muller
        gains = 10 ** (point.gain_error_db * gain / 20) * phasor(point.phase_error_deg * phase / 360)
        noise_ratios = 10 ** (point.noise_spread_db * noise / 10)
        return gains if self.sensor_errors else None, noise_ratios if self.unequal_noise else None

    def true_array(self, array: AnyArray, gains: Array | None, first_coupling: Any) -> AnyArray:
        """Return the array that produces one trial's data: the nominal one with these gains and this coupling."""
        if gains is not None:
            array = replaced(array, gains=gains if array.gains is None else gains * array.gains.astype(gains.dtype))
        if self.coupling is None:
            return array
        known = np.eye(array.num_sensors) if array.coupling is None else np.asarray(array.coupling)
        return replaced(array, coupling=known + first_coupling * jnp.asarray(self.coupling.coefficients(array) @ known))


class Signals(NamedTuple):
    """The distributions of signals and noise: QPSK or not, and the `share` of snapshots with `power_db` more noise."""

    qpsk: bool = False
    share: float = 0.0
    power_db: float = 0.0

    @property
    def gaussian(self) -> bool:
        """Whether all is Gaussian, so that a covariance can be drawn without its snapshots."""
        return not (self.qpsk or self.share)


def read_signals(key: str, value: Any) -> str | None:
    """Return `"qpsk"`, or None for Gaussian signals, so that naming the default does not make another study."""
    name = validators.text(key, value).lower()
    if name not in ("gaussian", "qpsk"):
        raise InputError(f"{key} must be 'gaussian' or 'qpsk'; got {value!r}.")
    return name if name == "qpsk" else None


def read_impulses(key: str, value: Any) -> dict[str, float]:
    """Return the settings of impulsive noise."""
    given = validators.table(key, value, _IMPULSE_VALIDATORS)
    if given.keys() != _IMPULSE_VALIDATORS.keys():
        raise InputError(f"{key} needs both of its keys, as in {{ share = 0.02, power_db = 30 }}; got {value!r}.")
    return given
