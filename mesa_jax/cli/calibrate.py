"""`mesa-jax calibrate`: each channel's gain and phase, from recordings of a source at known angles."""

import dataclasses
import shlex
import warnings
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument

from mesa_jax.analysis import progress, reading
from mesa_jax.analysis.describing import described
from mesa_jax.analysis.geometry import Geometry
from mesa_jax.analysis.remarks import listed
from mesa_jax.cli import options
from mesa_jax.cli.messages import naming_flags, say, with_flags
from mesa_jax.cli.options import flag, parse_channels, parse_numbers, switch
from mesa_jax.estimates.table import aligned
from mesa_jax.inference.calibration.calibrate import calibrate as fit_calibration
from mesa_jax.inference.calibration.result import Calibration
from mesa_jax.recordings.calibration_file import save_calibration
from mesa_jax.recordings.load import Recording
from mesa_jax.recordings.writing import check_target

# As far as a calibration may be applied from its own frequency.
_SAME_FREQUENCY = 0.01


def calibrate(
    files: Annotated[
        list[Path],
        Argument(metavar="FILE...", help="A recording for each angle, or one stack with a frame for each."),
    ],
    angles: Annotated[str, flag("LIST", "The source's angle in each recording, as in --angles=-30,0,40.")],
    out: Annotated[Path, flag("FILE", "The .json file to write.")],
    array: options.Array = None,
    positions: options.Positions = None,
    spacing: options.Spacing = None,
    elevations: options.Elevations = None,
    channels: options.Channels = None,
    overwrite: Annotated[bool, switch("--overwrite", "Replace the file if it exists.")] = False,
    variable: options.Variable = None,
    kind: options.Kind = None,
    sensor_axis: options.SensorAxis = None,
    frame_axis: options.FrameAxis = None,
    columns: options.Columns = None,
    column_order: options.ColumnOrder = None,
    phase_sign: options.PhaseSign = 1,
    band: options.Band = None,
    frequency: options.Frequency = None,
    speed: options.Speed = None,
    sample_rate: options.SampleRate = None,
    offset: options.Offset = None,
    bandwidth: options.Bandwidth = None,
    remove_dc: options.RemoveDc = False,
    robust: options.Robust = False,
    start: options.Start = None,
    duration: options.Duration = None,
    format: options.Format = None,
    num_channels: options.NumChannels = None,
) -> None:
    """Measure the channels' gains and phases, for estimate --calibration.

    Each recording holds one source at a known angle. Where each channel has a file of its own, list all of the first
    angle's files, then all of the second's.
    """
    with naming_flags(), progress.showing():
        progress.doing("reading")
        check_target(out, overwrite, (".json",))
        azimuths = parse_numbers("--angles", angles, "-30,0,40")
        heights = None if elevations is None else _one_each(parse_numbers("--elevations", elevations, "0,20"), azimuths)
        groups = _grouped(files, len(azimuths))
        geometry = described(array, positions, spacing, speed, False, groups[0], variable)
        how: dict[str, Any] = {
            "channels": None if channels is None else parse_channels(channels),
            "band_hz": None if band is None else parse_numbers("--band", band, "300,7000"),
            **{"variable": variable, "kind": kind, "sensor_axis": sensor_axis, "frame_axis": frame_axis},
            **{"columns": columns, "column_order": column_order, "phase_sign": phase_sign, "remove_dc": remove_dc},
            **{"frequency_hz": frequency, "sample_rate_hz": sample_rate},
            **{"offset_hz": offset, "bandwidth_hz": bandwidth, "robust": robust},
            **{"start": start, "duration": duration, "format": format, "num_channels": num_channels},
        }
        recordings = _made_alike([reading.read(group, geometry, in_bands=True, **how) for group in groups])
        observed = [reading.observe(recording, geometry, None) for recording in recordings]
        covariances, arrays = _for_each_angle(observed, len(azimuths))
        say("\n".join(dict.fromkeys(with_flags(note) for one in observed for note in one.recording.notes)))
        progress.doing("fitting the gains")
        fitted = fit_calibration(covariances, arrays, azimuths, elevations_deg=heights)
        whole = _for_all_channels(fitted, geometry, observed[0])
        save_calibration(out, whole, overwrite=overwrite)

    print(_as_table(fitted, observed[0].channels))
    say(f"Wrote {out}. Apply it with: mesa-jax estimate ... {shlex.quote(f'--calibration={out}')}")


def _one_each(elevations: list[float], azimuths: list[float]) -> list[float]:
    if len(elevations) not in (1, len(azimuths)):
        raise ValueError(f"--elevations needs one number, or one for each of the {len(azimuths)} --angles.")
    return elevations * (len(azimuths) // len(elevations))


def _grouped(files: list[Path], angles: int) -> list[list[Path]]:
    """The files of each recording."""
    if len(files) == 1:
        return [files]
    size, spare = divmod(len(files), angles)
    if spare:
        raise ValueError(f"There are {len(files)} files and {angles} --angles. Give as many files for each angle.")
    return [files[start : start + size] for start in range(0, len(files), size)]


def _made_alike(recordings: list[Recording]) -> list[Recording]:
    """With one frequency, and without any channel that is dead in one of them."""
    if len({(one.frequency_hz is None, one.frequencies_hz is None) for one in recordings}) > 1:
        raise ValueError("The files are of different kinds, or only some give their frequency. Give --frequency.")
    frequency_hz = recordings[0].frequency_hz
    for one in recordings:
        if frequency_hz and one.frequency_hz and abs(one.frequency_hz / frequency_hz - 1) > _SAME_FREQUENCY:
            raise ValueError(
                f"The recordings are at {frequency_hz:.6g} and {one.frequency_hz:.6g} Hz, and a calibration holds at "
                "one frequency. Calibrate for each, or choose one with --frequency."
            )
    dead = tuple(sorted({channel for one in recordings for channel in one.dead_channels}))
    return [dataclasses.replace(one, frequency_hz=frequency_hz, dead_channels=dead) for one in recordings]


def _for_each_angle(observed: list[reading.Observed], angles: int) -> tuple[Any, Any]:
    """The covariances and arrays as `calibrate` takes them. The valid frames of one angle are pooled."""
    has_bands = observed[0].recording.frequencies_hz is not None
    stacks = [one.covariance.reshape(-1, *one.covariance.shape[-2 - has_bands :]) for one in observed]
    if len(observed) == angles:
        covariances = [np.ma.masked_invalid(stack).mean(axis=0).filled(np.nan) for stack in stacks]
        return (
            (covariances, [one.array for one in observed]) if has_bands else (np.stack(covariances), observed[0].array)
        )
    if len(stacks[0]) != angles:
        raise ValueError(
            f"There are {angles} --angles, but the file holds {len(stacks[0])} frame{'s' * (len(stacks[0]) > 1)}. "
            "Give a file or a frame for each angle."
        )
    return stacks[0], observed[0].array


def _for_all_channels(fitted: Calibration, geometry: Geometry, observed: reading.Observed) -> Calibration:
    """A calibration belongs to all of a file's channels, so those that were left out get a gain of 1."""
    gains = np.ones(geometry.layout.num_sensors, complex)
    gains[observed.sensors] = fitted.gains
    if others := sorted(set(range(len(gains))) - set(observed.sensors)):
        warnings.warn(f"Not calibrated: {listed('channel', others)}. Leave that out when estimating.", stacklevel=1)
    indices = geometry.layout.indices
    if fitted.indices is not None and indices and len(set(indices)) == len(indices):
        return Calibration(indices, fitted.spacing, gains)
    wavelengths = observed.wavelengths if fitted.wavelengths is None else fitted.wavelengths
    positions = geometry.size.value * geometry.layout.pattern
    return Calibration(None, None, gains, positions=positions, wavelengths=wavelengths)


def _as_table(fitted: Calibration, channels: list[int]) -> str:
    values = zip(channels, np.asarray(fitted.gains_db), np.asarray(fitted.phases_deg), strict=True)
    rows = [[str(channel), f"{gain:z.2f}", f"{phase:z.1f}", ""] for channel, gain, phase in values]
    return "\n".join(aligned([["channel", "gain (dB)", "phase (deg)", ""], *rows]))
