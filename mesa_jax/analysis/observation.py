"""From a recording and a geometry to an `Observation`: the live channels' covariances, and the array that fits them.

Estimates, tracks and calibrations all `read` (or for frames, `match_geometry`), `observe` and `screen_geometry`.
"""

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.analysis.geometry import MIN_RADIO_HZ, SPEED_OF_LIGHT, Geometry
from mesa_jax.arrays.ambiguities import ambiguity_unchecked
from mesa_jax.arrays.coordinates import in_space
from mesa_jax.arrays.geometries import Placement
from mesa_jax.arrays.kinds import AnyArray, with_distance
from mesa_jax.frontend.messages import TOO_FEW_ALIVE, warn
from mesa_jax.frontend.recording import Recording, read_recording
from mesa_jax.frontend.source import ReadOptions
from mesa_jax.frontend.spatial_faults import find_common_noise, find_reversed_phase
from mesa_jax.inference.calibration import Calibration
from mesa_jax.io.calibration import load_calibration

# Two descriptions of an array agree within this share of its radius, which moves an angle by about a degree.
_POSITION_TOLERANCE = 0.02


class Observation(NamedTuple):
    """A recording, with the covariances and the array of its live channels.

    Attributes:
        channels: The live channels, as the file counts them.
        sensors: Their indices in the geometry.
        wavelengths: In the array's unit.
    """

    recording: Recording
    geometry: Geometry
    channels: list[int]
    sensors: list[int]
    covariance: np.ndarray
    array: AnyArray
    wavelengths: Any

    def with_notes(self, *notes: str) -> "Observation":
        """Return a copy whose recording has these notes too."""
        joined = tuple(dict.fromkeys((*self.recording.notes, *notes)))
        return self._replace(recording=dataclasses.replace(self.recording, notes=joined))


def read(origin: Any, geometry: Geometry, options: ReadOptions, *, in_bands: bool) -> Recording:
    """Read files or values whole, as the geometry needs them: in bands if that is allowed and it can serve them."""
    options = options_for(geometry, options, in_bands=in_bands)
    with naming_origin(geometry):
        recording = read_recording(origin, geometry.layout, options)
    return match_geometry(recording, geometry, options)


def adopt(recording: Recording, geometry: Geometry) -> Recording:
    """Return a recording that the caller read already, with each of its channels given a sensor of the geometry."""
    size, channels = geometry.layout.num_sensors, recording.channels
    if size == len(channels) and (size <= max(channels) or recording.sensors == tuple(range(size))):
        sensors = tuple(range(size))
    elif size <= max(channels):
        raise InputError(
            f"The array has {size} sensors, but the recording has channel {max(channels)} (counted from 0). "
            f"{geometry.origin} describes all of the file's channels, or just the recording's {len(channels)}."
        )
    else:
        sensors = channels
        if size > len(channels) == max(channels) + 1:
            warn(f"The array has {size} sensors and the recording {len(channels)} channels: its first are used.")
    return match_geometry(dataclasses.replace(recording, sensors=sensors), geometry, ReadOptions())


def options_for(geometry: Geometry, options: ReadOptions, *, in_bands: bool) -> ReadOptions:
    """Return the options with what the geometry implies: the sensors' positions, and whether to form bands.

    Bands are the default if they are allowed, the geometry has a wavelength for each, and no one frequency is given.
    """
    has_wavelengths = geometry.size.in_metres or geometry.has_own_bands
    if options.band_hz is None:
        if in_bands and has_wavelengths and options.frequency_hz is None:
            options = dataclasses.replace(options, band_hz="auto")
    elif not has_wavelengths:
        example = '`spacing="0.04m"`' if geometry.given is None else "metres with `speed`"
        raise InputError(f"`band_hz` needs the array in lengths, such as {example}: each band has a wavelength.")
    if geometry.size.in_metres and geometry.layout.pattern.any():
        return dataclasses.replace(
            options, positions_m=geometry.positions, speed_m_s=geometry.speed or options.speed_m_s
        )
    return options


def match_geometry(recording: Recording, geometry: Geometry, options: ReadOptions) -> Recording:
    """Return the recording without the automatic bands that a table lacks, and warn where the two disagree."""
    _warn_of_order(geometry, recording.sensors or recording.channels)
    _warn_of_contradiction(geometry, recording)
    table, bands = geometry.table, recording.frequencies_hz
    if not isinstance(options.band_hz, str) or table is None or table.frequencies_hz is None or bands is None:
        return recording
    kept = table.covers(bands)
    if kept.all() or not kept.any():
        return recording
    notes = (*recording.notes, f"Left out {np.sum(~kept)} of the {len(kept)} bands, which are outside the table.")
    covariance = recording.covariance[..., kept, :, :]
    return dataclasses.replace(recording, covariance=covariance, frequencies_hz=bands[kept], notes=notes)


@ambiguity_unchecked()  # `warn_of_array` checks it, within the sector.
def observe(recording: Recording, geometry: Geometry, calibration: Calibration | None = None) -> Observation:
    """Return the live channels' covariances and their array, at the recording's wavelengths.

    Dead channels are left out: the model gives each sensor the same signal, so a silent one would bias every angle.
    """
    live = [index for index, channel in enumerate(recording.channels) if channel not in recording.dead_channels]
    if len(live) < 2:
        raise InputError(TOO_FEW_ALIVE)
    channels = [recording.channels[index] for index in live]
    sensors = [(recording.sensors or recording.channels)[index] for index in live]
    hertz = recording.frequency_hz if recording.frequencies_hz is None else recording.frequencies_hz
    wavelengths, conversion = geometry.wavelengths(hertz)
    notes = [f"Took the array from {geometry.origin}."] * (geometry.origin[0] != "`") + conversion
    if calibration is None:
        array = geometry.array(wavelengths, sensors, hertz)
    elif geometry.table is not None:
        raise InputError("A measured response is a calibration already. Leave `calibration` out.")
    else:
        array = _calibrated_array(geometry, wavelengths, sensors, calibration)
        notes += [] if allows_bands(calibration) else ["The calibration holds at one frequency only."]
    array = with_distance(array, wavelengths) if geometry.distance else array
    notes += [f"Left out dead channel {channel}." for channel in recording.dead_channels]
    covariance = recording.covariance[..., live, :][..., live]
    return Observation(recording, geometry, channels, sensors, covariance, array, wavelengths).with_notes(*notes)


def screen_geometry(observation: Observation) -> Observation:
    """Warn of the faults that show only against the sensors' positions, and add them to the recording's."""
    geometry, known, size = observation.geometry, observation.recording.faults, len(observation.sensors)
    if not geometry.layout.pattern.any() or {"out_of_step", "impulses"} & set(known):
        return observation
    positions = in_space(geometry.positions[observation.sensors], np) / np.reshape(observation.wavelengths, (-1, 1, 1))
    frames = np.nan_to_num(observation.covariance, posinf=0, neginf=0).reshape(-1, len(positions), size, size)
    covariance, faults = frames.mean(0), list(known)
    if warning := find_common_noise(covariance, positions):
        if geometry.elevation:
            return observation.with_notes("A source straight overhead may be noise that is common to all channels.")
        warn(warning)
        faults.append("common_noise")
    is_calibrated = observation.array.gains is not None
    if not (is_calibrated or known) and (warning := find_reversed_phase(covariance, positions, observation.channels)):
        warn(warning)
        faults.append("reversed_polarity")
    return observation._replace(recording=dataclasses.replace(observation.recording, faults=tuple(faults)))


def as_calibration(calibration: Calibration | str | os.PathLike[str] | None) -> Calibration | None:
    """Return the calibration, loaded from its file if it is given as one."""
    return calibration if calibration is None or isinstance(calibration, Calibration) else load_calibration(calibration)


def allows_bands(calibration: Calibration | None) -> bool:
    """Return whether the calibration, if there is one, holds at more than one frequency."""
    return calibration is None or (calibration.wavelengths is not None and calibration.wavelengths.ndim > 0)


@contextlib.contextmanager
def naming_origin(geometry: Geometry) -> Iterator[None]:
    """Let a refusal from inside the block name the sensors as the caller described them."""
    try:
        yield
    except InputError as error:
        error.args = (str(error).replace("`array`", geometry.origin),)
        raise


def _calibrated_array(geometry: Geometry, wavelengths: Any, sensors: list[int], calibration: Calibration) -> AnyArray:
    # A calibration for positions applies to positions, even if at one frequency these are a line's grid.
    if calibration.indices is None and geometry.is_grid:
        geometry = geometry._replace(layout=Placement(geometry.layout.pattern.astype(float)), given=None)
    return calibration.apply(geometry.array(wavelengths), channels=sensors)


def _warn_of_contradiction(geometry: Geometry, recording: Recording) -> None:
    """Warn if the described array is not the file's own, wherever its origin is; by shape if no length is known."""
    channels, positions_m, frequency_hz = recording.channels, recording.positions_m, recording.frequency_hz
    if positions_m is None or not geometry.layout.pattern.any():
        return
    given = in_space(geometry.positions[list(recording.sensors or channels)], np)
    given, stored = given - given.mean(0), positions_m - positions_m.mean(0)
    if not geometry.size.in_metres:
        if frequency_hz is not None and frequency_hz >= MIN_RADIO_HZ:
            given *= SPEED_OF_LIGHT / frequency_hz
        else:
            given *= np.linalg.norm(stored) / np.linalg.norm(given)
    gaps = np.linalg.norm(given - stored, axis=1)
    if gaps.max() > _POSITION_TOLERANCE * np.linalg.norm(stored, axis=1).max():
        warn(
            f"{geometry.origin} contradicts the file's element_geometry: measured from the array's centre, channel "
            f"{channels[gaps.argmax()]} is {gaps.max():.3g} m from its place there. Leave {geometry.origin} out to use "
            "the file's.",
        )


def _warn_of_order(geometry: Geometry, channels: Sequence[int]) -> None:
    """Warn if `channels` is out of order. That moves no channel, and was probably meant to mend a miswired file."""
    if list(channels) == sorted(channels) or geometry.table is not None:
        return
    pattern = geometry.layout.pattern.copy()
    pattern[list(channels)] = pattern[sorted(channels)]
    if geometry.is_grid:
        mended = f'`array="{",".join(map(str, pattern))}"`'
    else:
        rows = np.round(pattern.reshape(len(pattern), -1) * geometry.size.value, 9)
        points = (";" if pattern.ndim > 1 else ",").join(",".join(f"{x:z.5g}" for x in row) for row in rows)
        mended = f'`positions="{points}{"m" * geometry.size.in_metres}"`'
    warn(
        f"The order of `channels` changes nothing: each channel keeps its own place in {geometry.origin}. If that is "
        f"the order of the channels along the array, give {mended}.",
    )
