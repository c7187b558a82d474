"""From files and a geometry to covariances and the array that goes with them."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mesa_jax.arrays.geometries import Placement
from mesa_jax.arrays.sensors import AnyArray
from mesa_jax.cli.geometry import Geometry, warn_of_contradiction, warn_of_order
from mesa_jax.cli.messages import is_refusal, with_flags
from mesa_jax.cli.options import parse_numbers
from mesa_jax.inference.calibration.result import Calibration
from mesa_jax.recordings.analysis import with_round_bands
from mesa_jax.recordings.load import Recording, load_recording


class Observed(NamedTuple):
    """A recording, with the covariances and the array of its live channels. `wavelengths` is in the array's unit."""

    recording: Recording
    channels: list[int]
    covariance: np.ndarray
    array: AnyArray
    wavelengths: Any
    notes: list[str]


def read(files: Sequence[Path], geometry: Geometry, band: str | None, *, in_bands: bool, **how: Any) -> Recording:
    """`load_recording`, in bands if that is allowed, the geometry is in lengths and no one frequency is asked for."""
    band_hz: Any = "auto" if in_bands and geometry.size.in_metres and how["frequency_hz"] is None else None
    if band is not None:
        band_hz = parse_numbers("--band", band, "300,7000")
        if not geometry.size.in_metres:
            raise ValueError("--band needs the array in lengths, such as --spacing 0.04m: each band has a wavelength.")
    try:
        recording = load_recording(files, geometry.layout, band_hz=band_hz, **how)
    except ValueError as error:
        if not is_refusal(error):
            raise
        raise ValueError(str(error).replace("`array`", geometry.flag)) from error
    warn_of_order(geometry, recording.channels)
    warn_of_contradiction(geometry, recording.channels, recording.positions_m, recording.frequency_hz)
    return recording


def observe(recording: Recording, geometry: Geometry, calibration: Calibration | None) -> Observed:
    """Leave out dead channels: the model gives each sensor the same signal, so a silent one would bias every angle."""
    recording = with_round_bands(recording)
    places = [place for place, channel in enumerate(recording.channels) if channel not in recording.dead_channels]
    if len(places) < 2:
        raise ValueError("Fewer than two channels are alive, so no direction can be found.")
    channels = [recording.channels[place] for place in places]
    bands = recording.frequencies_hz
    wavelengths, conversion = geometry.wavelengths(recording.frequency_hz if bands is None else bands)
    notes = [*recording.notes, *[f"Took the array from {geometry.flag}."] * (geometry.flag[0] != "-"), *conversion]
    if calibration is None:
        array = geometry.array(wavelengths, channels)
    else:
        array = _calibrated(geometry, wavelengths, channels, calibration)
        notes += [] if holds_in_bands(calibration) else ["The calibration holds at one frequency only."]
    notes += [f"Left out dead channel {channel}." for channel in recording.dead_channels]
    covariance = recording.covariance[..., places, :][..., places]
    return Observed(recording, channels, covariance, array, wavelengths, [with_flags(note) for note in notes])


def holds_in_bands(calibration: Calibration | None) -> bool:
    """Whether the calibration, if there is one, allows more than one frequency."""
    return calibration is None or (calibration.wavelengths is not None and calibration.wavelengths.ndim > 0)


def _calibrated(geometry: Geometry, wavelengths: Any, channels: list[int], calibration: Calibration) -> AnyArray:
    if calibration.indices is None:  # made for positions, even if at one frequency these are a line's grid
        geometry = geometry._replace(layout=Placement(geometry.layout.pattern.astype(float)))
    with warnings.catch_warnings():  # Those of ambiguity are for the channels that are used.
        warnings.simplefilter("ignore", UserWarning)
        whole = geometry.array(wavelengths)
    return calibration.apply(whole, channels=channels)
