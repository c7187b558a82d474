"""From recordings of a source at known angles to a calibration, or to a table of responses.

Each recording takes the way of `analyse` as far as its `Observation`, and the fit of the gains is the solver.
"""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mesa_jax import _progress
from mesa_jax._checks import InputError, warn
from mesa_jax.analysis.geometry import Geometry
from mesa_jax.analysis.observation import Corrections, Observation, observe, read, screen_geometry
from mesa_jax.analysis.summary import name_numbers
from mesa_jax.arrays.measured import MeasuredArray
from mesa_jax.arrays.tables import Table
from mesa_jax.frontend.recording import Recording, read_recording
from mesa_jax.frontend.source import ReadOptions
from mesa_jax.inference.calibration import Calibration, tabulate
from mesa_jax.inference.calibration_fit import calibrate

# As far as a calibration may be applied from its own frequency.
_FREQUENCY_TOLERANCE = 0.01

# Is given the recordings' notes, once they are accepted and before they are fitted.
OnRead = Callable[[Sequence[str]], None]


class Takes(NamedTuple):
    """The files of each recording, and the source's direction in each. One recording may be a stack of them all."""

    files: list[list[Path]]
    angles_deg: list[float]
    elevations_deg: list[float] | None


class ChannelCalibration(NamedTuple):
    """The calibration of all of a file's channels, which is the one to save, and that of the live `channels` alone."""

    whole: Calibration
    live: Calibration
    channels: list[int]


def group_takes(files: list[Path], angles_deg: list[float], elevations_deg: list[float] | None) -> Takes:
    """Share the files out among the angles in order. One elevation stands for all."""
    count = len(angles_deg)
    if elevations_deg is not None:
        if len(elevations_deg) not in (1, count):
            raise InputError(f"`elevations_deg` needs one number, or one for each of the {count} `angles_deg`.")
        elevations_deg = elevations_deg * (count // len(elevations_deg))
    size, spare = (1, 0) if len(files) == 1 else divmod(len(files), count)
    if spare:
        raise InputError(f"There are {len(files)} files and {count} `angles_deg`. Give as many files for each angle.")
    return Takes([files[start : start + size] for start in range(0, len(files), size)], angles_deg, elevations_deg)


def calibrate_takes(
    takes: Takes, geometry: Geometry, options: ReadOptions, coupling: bool, on_read: OnRead
) -> ChannelCalibration:
    """Return the channels' gains and phases, and with `coupling` their coupling at one frequency."""
    recordings = _reconcile([read(files, geometry, options, in_bands=not coupling) for files in takes.files])
    # With gains given, a reversed channel is measured, and not undone.
    observations = [
        screen_geometry(observe(one, geometry, Corrections(gains=np.ones(len(one.channels))))) for one in recordings
    ]
    first, has_bands = observations[0], recordings[0].frequencies_hz is not None
    covariances = _covariance_of_each_angle([one.covariance for one in observations], has_bands, len(takes.angles_deg))
    arrays: Any = [one.array for one in observations] if has_bands and len(observations) > 1 else first.array
    on_read(list(dict.fromkeys(note for one in observations for note in one.recording.notes)))
    _progress.doing("fitting the gains")
    fitted = calibrate(covariances, arrays, takes.angles_deg, elevations_deg=takes.elevations_deg, coupling=coupling)
    return ChannelCalibration(_for_all_channels(fitted, first), fitted, first.channels)


def tabulate_takes(
    takes: Takes, geometry: Geometry | None, options: ReadOptions, on_read: OnRead
) -> tuple[Table, tuple[float, float] | None]:
    """Return the table of measured responses, and the sector that it covers; None for all the way round.

    A geometry only says how many channels there are. A silent channel stays, since it may be in a null.
    """
    if options.band_hz is None and options.frequency_hz is None:
        options = dataclasses.replace(options, band_hz="auto")
    layout, count = None if geometry is None else geometry.layout, len(takes.angles_deg)
    recordings = _reconcile([read_recording(files, layout, options) for files in takes.files])
    if len({one.channels for one in recordings}) > 1:
        raise InputError("The files have different numbers of channels.")
    has_bands = recordings[0].frequencies_hz is not None
    covariances = _covariance_of_each_angle([one.covariance for one in recordings], has_bands, count)
    hertz = [one.frequencies_hz if has_bands else one.frequency_hz for one in recordings]
    on_read(recordings[0].notes)
    table = tabulate(covariances, takes.angles_deg, takes.elevations_deg, hertz * (count // len(hertz)))
    # Building the array checks the table, as its use would.
    return table, MeasuredArray(*table, np.ptp(takes.elevations_deg or 0) > 0).sector_deg


def _reconcile(recordings: list[Recording]) -> list[Recording]:
    """Return the recordings with one frequency, and with a channel dead in all if it is dead in one."""
    if len({(one.frequency_hz is None, one.frequencies_hz is None) for one in recordings}) > 1:
        raise InputError("The files are of different kinds, or only some give their frequency. Give `frequency_hz`.")
    frequency_hz = recordings[0].frequency_hz
    for one in recordings:
        if frequency_hz and one.frequency_hz and abs(one.frequency_hz / frequency_hz - 1) > _FREQUENCY_TOLERANCE:
            raise InputError(
                f"The recordings are at {frequency_hz:.6g} and {one.frequency_hz:.6g} Hz, and a calibration holds at "
                "one frequency. Calibrate for each, or choose one with `frequency_hz`."
            )
    dead = tuple(sorted({channel for one in recordings for channel in one.dead_channels}))
    return [dataclasses.replace(one, frequency_hz=frequency_hz, dead_channels=dead) for one in recordings]


def _covariance_of_each_angle(covariances: list[np.ndarray], has_bands: bool, angles: int) -> list[np.ndarray]:
    """Return one covariance for each angle, from each recording's. The valid frames of one angle are pooled."""
    stacks = [one.reshape(-1, *one.shape[-2 - has_bands :]) for one in covariances]
    if len(stacks) == angles:
        return [np.ma.masked_invalid(stack).mean(axis=0).filled(np.nan) for stack in stacks]
    if len(stacks[0]) != angles:
        raise InputError(
            f"There are {angles} `angles_deg`, but the file holds {len(stacks[0])} frame{'s' * (len(stacks[0]) > 1)}. "
            "Give a file or a frame for each angle."
        )
    return list(stacks[0])


def _for_all_channels(fitted: Calibration, observation: Observation) -> Calibration:
    """Return the calibration of all of the file's channels, with a gain of 1 for those that were left out."""
    geometry = observation.geometry
    gains = np.ones(geometry.layout.num_sensors, complex)
    gains[observation.sensors] = fitted.gains
    coupling = None if fitted.coupling is None else np.eye(len(gains), dtype=complex)
    if coupling is not None:
        coupling[np.ix_(observation.sensors, observation.sensors)] = fitted.coupling
    if others := sorted(set(range(len(gains))) - set(observation.sensors)):
        warn(f"Not calibrated: {name_numbers('channel', others)}. Leave that out when estimating.")
    indices = geometry.layout.indices
    if fitted.indices is not None and indices and len(set(indices)) == len(indices):
        return Calibration(indices, fitted.spacing, gains, coupling=coupling)
    wavelengths = observation.wavelengths if fitted.wavelengths is None else fitted.wavelengths
    positions = geometry.positions
    return Calibration(None, None, gains, positions=positions, wavelengths=wavelengths, coupling=coupling)
