"""From a recording and a geometry to covariances and the array that goes with them."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.analysis.geometry import Geometry, warn_of_contradiction, warn_of_order
from mesa_jax.arrays.coordinates import in_space
from mesa_jax.arrays.geometries import Placement
from mesa_jax.arrays.kinds import AnyArray, with_distance
from mesa_jax.frontend import channel_faults
from mesa_jax.frontend.load import Recording, load_recording
from mesa_jax.inference.calibration import Calibration


class Observed(NamedTuple):
    """A recording, with the covariances and the array of its live channels.

    `sensors` are those channels' places in the geometry, and `wavelengths` is in the array's unit.
    """

    recording: Recording
    channels: list[int]
    sensors: list[int]
    covariance: np.ndarray
    array: AnyArray
    wavelengths: Any
    geometry: Geometry

    @property
    def is_grid(self) -> bool:
        """Whether the sensors were described as points of a line's grid."""
        return self.geometry.layout.indices is not None

    def noting(self, *notes: str) -> "Observed":
        """A copy whose recording has these notes too."""
        joined = tuple(dict.fromkeys((*self.recording.notes, *notes)))
        return self._replace(recording=dataclasses.replace(self.recording, notes=joined))


def read(source: Any, geometry: Geometry, *, in_bands: bool, **how: Any) -> Recording:
    """The recording in files, in samples or as it is given, checked against the geometry."""
    if isinstance(source, Recording):
        return checked(_given(source, geometry, how), geometry)
    how = keywords_for(geometry, in_bands, how)
    with naming_origin(geometry):
        recording = load_recording(source, geometry.layout, **how)
    return checked(recording, geometry, how["band_hz"])


def checked(recording: Recording, geometry: Geometry, band_hz: Any = None) -> Recording:
    """The part of the recording that the geometry serves, after warnings of what does not fit it."""
    recording = _within_table(recording, geometry) if isinstance(band_hz, str) else recording
    warn_of_order(geometry, recording.sensors or recording.channels)
    warn_of_contradiction(geometry, recording)
    return recording


def keywords_for(geometry: Geometry, in_bands: bool, how: dict[str, Any]) -> dict[str, Any]:
    """In bands if that is allowed, the geometry has a wavelength for each, and no one frequency is asked for."""
    has_wavelengths = geometry.size.in_metres or geometry.has_own_bands
    if how.get("band_hz") is None:
        how["band_hz"] = "auto" if in_bands and has_wavelengths and how.get("frequency_hz") is None else None
    elif not has_wavelengths:
        example = '`spacing="0.04m"`' if geometry.given is None else "metres with `speed`"
        raise InputError(f"`band_hz` needs the array in lengths, such as {example}: each band has a wavelength.")
    if geometry.size.in_metres and geometry.layout.pattern.any():
        how["positions_m"] = geometry.size.value * geometry.layout.pattern
        how |= {"speed_m_s": geometry.speed} if geometry.speed else {}
    return how


@contextlib.contextmanager
def naming_origin(geometry: Geometry) -> Iterator[None]:
    """Let a refusal name the sensors as the caller described them."""
    try:
        yield
    except InputError as error:
        error.args = (str(error).replace("`array`", geometry.origin),)
        raise


def _within_table(recording: Recording, geometry: Geometry) -> Recording:
    """Without the bands that a table did not measure, if any are left."""
    table, bands = geometry.table, recording.frequencies_hz
    if (
        table is None
        or table.frequencies_hz is None
        or bands is None
        or (kept := table.covers(bands)).all()
        or not kept.any()
    ):
        return recording
    notes = (*recording.notes, f"Left out {np.sum(~kept)} of the {len(kept)} bands, which are outside the table.")
    covariance = recording.covariance[..., kept, :, :]
    return dataclasses.replace(recording, covariance=covariance, frequencies_hz=bands[kept], notes=notes)


def _given(recording: Recording, geometry: Geometry, how: dict[str, Any]) -> Recording:
    if named := [name for name, value in how.items() if value is not None]:
        raise InputError(f"`{named[0]}` says how to read, and a Recording is read already. Give it to load_recording.")
    size, channels = geometry.layout.num_sensors, recording.channels
    if size == len(channels) and (size <= max(channels) or recording.sensors == tuple(range(size))):
        return dataclasses.replace(recording, sensors=tuple(range(size)))
    if size <= max(channels):
        raise InputError(
            f"The array has {size} sensors, but the recording has channel {max(channels)} (counted from 0). "
            f"{geometry.origin} describes all of the file's channels, or just the recording's {len(channels)}."
        )
    if size > len(channels) == max(channels) + 1:
        warnings.warn(
            f"The array has {size} sensors and the recording {len(channels)} channels: its first are used.",
            stacklevel=1,
        )
    return dataclasses.replace(recording, sensors=channels)


def observe(recording: Recording, geometry: Geometry, calibration: Calibration | None) -> Observed:
    """Leave out dead channels: the model gives each sensor the same signal, so a silent one would bias every angle."""
    places = [place for place, channel in enumerate(recording.channels) if channel not in recording.dead_channels]
    if len(places) < 2:
        raise InputError("Fewer than two channels are alive, so no direction can be found.")
    channels = [recording.channels[place] for place in places]
    sensors = [(recording.sensors or recording.channels)[place] for place in places]
    hertz = recording.frequency_hz if recording.frequencies_hz is None else recording.frequencies_hz
    wavelengths, conversion = geometry.wavelengths(hertz)
    notes = [f"Took the array from {geometry.origin}."] * (geometry.origin[0] != "`") + conversion
    if calibration is None:
        array = geometry.array(wavelengths, sensors, hertz)
    elif geometry.table is not None:
        raise InputError("A measured response is a calibration already. Leave `calibration` out.")
    else:
        array = _calibrated(geometry, wavelengths, sensors, calibration)
        notes += [] if holds_in_bands(calibration) else ["The calibration holds at one frequency only."]
    array = with_distance(array, wavelengths) if geometry.distance else array
    notes += [f"Left out dead channel {channel}." for channel in recording.dead_channels]
    covariance = recording.covariance[..., places, :][..., places]
    observed = Observed(recording, channels, sensors, covariance, array, wavelengths, geometry).noting(*notes)
    return _with_faults(observed, is_calibrated=calibration is not None or getattr(array, "gains", None) is not None)


def _with_faults(observed: Observed, is_calibrated: bool) -> Observed:
    """Warn of those that show only against the geometry. With elevations, what is overhead may well be a source."""
    geometry, known, size = observed.geometry, observed.recording.faults, len(observed.sensors)
    if not geometry.layout.pattern.any() or {"out_of_step", "impulses"} & set(known):
        return observed
    positions = geometry.size.value * in_space(geometry.layout.pattern[observed.sensors], np)
    positions = positions / np.reshape(observed.wavelengths, (-1, 1, 1))
    covariance = np.nan_to_num(observed.covariance, posinf=0, neginf=0).reshape(-1, len(positions), size, size).mean(0)
    faults = {"common_noise": channel_faults.find_common_noise(covariance, positions)}
    if faults["common_noise"] and geometry.elevation:
        return observed.noting("A source straight overhead may be noise that is common to all channels.")
    if not (is_calibrated or known):
        faults["reversed_polarity"] = channel_faults.find_reversed_phase(covariance, positions, observed.channels)
    found = {name: warning for name, warning in faults.items() if warning}
    for warning in found.values():
        warnings.warn(warning, stacklevel=1)
    return observed._replace(recording=dataclasses.replace(observed.recording, faults=(*known, *found)))


def holds_in_bands(calibration: Calibration | None) -> bool:
    """Whether the calibration, if there is one, allows more than one frequency."""
    return calibration is None or (calibration.wavelengths is not None and calibration.wavelengths.ndim > 0)


def _calibrated(geometry: Geometry, wavelengths: Any, sensors: list[int], calibration: Calibration) -> AnyArray:
    if (
        calibration.indices is None and geometry.layout.indices is not None
    ):  # made for positions, even if at one frequency these are a line's grid
        geometry = geometry._replace(layout=Placement(geometry.layout.pattern.astype(float)), given=None)
    with warnings.catch_warnings():  # Those of ambiguity are for the channels that are used.
        warnings.simplefilter("ignore", UserWarning)
        whole = geometry.array(wavelengths)
    return calibration.apply(whole, channels=sensors)
