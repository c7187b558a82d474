"""The reverse of an analysis: from a geometry and a scene to a file of snapshots, which holds the truth beside them."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from mesa_jax._checks import InputError, check_positive, whole_number
from mesa_jax.analysis.geometry import Geometry
from mesa_jax.io.writers import check_writable_size, save_snapshots
from mesa_jax.simulation.sampling import simulate
from mesa_jax.simulation.scene import Scene

# Beyond this, signal and noise differ by more than double precision holds.
_MAX_SNR_DB = 300


class Simulation(NamedTuple):
    """What to simulate. Each field is a flag of `mesa-jax simulate`; one elevation or power stands for all."""

    angles_deg: list[float]
    elevations_deg: list[float] | None
    powers: list[float]
    snr_db: float
    num_snapshots: int
    num_frames: int | None
    frequency_hz: float | None
    seed: int


class ReadingHints(NamedTuple):
    """What to tell `estimate`: the count, if the array resolves so many, and the sensor axis, if several fit."""

    num_sources: int | None
    sensor_axis: int | None


def write_simulation(path: Path, geometry: Geometry, simulation: Simulation) -> ReadingHints:
    """Draw snapshots of uncorrelated sources in white noise, and save them."""
    num_frames = simulation.num_frames
    if simulation.frequency_hz is not None:
        check_positive("`frequency_hz`", simulation.frequency_hz)
    elif geometry.size.in_metres:
        raise InputError("An array in metres needs `frequency_hz`, in hertz.")
    wavelength = geometry.wavelengths(simulation.frequency_hz)[0]
    array = geometry.array(wavelength)
    frames = () if num_frames is None else (whole_number("`frames`", num_frames, 1),)
    shape = (*frames, array.num_sensors, whole_number("`num_snapshots`", simulation.num_snapshots, 1))
    check_writable_size(path, shape)
    scene = _scene(simulation, getattr(array, "spacing", 0.5))
    values = simulate(jax.random.key(simulation.seed), scene, array, simulation.num_snapshots, num_trials=num_frames)
    axis = save_snapshots(path, np.asarray(values), _truth(scene, geometry, wavelength))
    return ReadingHints(
        num_sources=scene.num_sources if scene.num_sources <= array.max_sources else None,
        sensor_axis=axis if shape.count(array.num_sensors) > 1 else None,
    )


def _scene(simulation: Simulation, spacing: float) -> Scene:
    def one_or_each(values: list[float] | None) -> Any:
        return values[0] if values is not None and len(values) == 1 else values

    snr_db = simulation.snr_db
    if not (abs(snr_db) <= _MAX_SNR_DB or snr_db == math.inf):
        raise InputError(f"`snr` must be within {_MAX_SNR_DB} dB of 0, or inf for no noise; got {snr_db}.")
    powers, elevations_deg = one_or_each(simulation.powers), one_or_each(simulation.elevations_deg)
    return Scene.from_angles(
        simulation.angles_deg, snr_db, spacing=spacing, powers=powers, elevations_deg=elevations_deg
    )


def _truth(scene: Scene, geometry: Geometry, wavelength: float) -> dict[str, np.ndarray]:
    """Return the variables that a file with names holds beside the snapshots."""
    indices, step = geometry.layout.indices, geometry.size.value / wavelength
    truth = {"indices": indices, "spacing": step} if indices else {"positions": step * geometry.layout.pattern}
    truth |= {name: getattr(scene, name) for name in ("angles_deg", "elevations_deg", "powers", "noise_power")}
    return {name: np.asarray(value) for name, value in truth.items() if value is not None}
