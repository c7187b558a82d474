"""`mesa-jax calibrate`: gains and phases, coupling or a whole table, from recordings of a source at known angles."""

import dataclasses
import shlex
import warnings
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument

from mesa_jax import _progress
from mesa_jax._checks import InputError
from mesa_jax.analysis import reading
from mesa_jax.analysis.describing import described
from mesa_jax.analysis.geometry import Geometry
from mesa_jax.analysis.remarks import listed
from mesa_jax.arrays.measured import MeasuredArray
from mesa_jax.cli import options
from mesa_jax.cli.messages import naming_flags, say, with_flags
from mesa_jax.cli.options import flag, parse_channels, parse_numbers, switch
from mesa_jax.frontend.load import Recording, load_recording
from mesa_jax.inference.calibration import Calibration
from mesa_jax.inference.calibration import tabulate as make_table
from mesa_jax.inference.calibration_fit import calibrate as fit_calibration
from mesa_jax.io.calibration import save_calibration
from mesa_jax.io.responses import save_response
from mesa_jax.io.writers import check_target
from mesa_jax.model.estimate import aligned

# As far as a calibration may be applied from its own frequency.
_SAME_FREQUENCY = 0.01


def calibrate(
    files: Annotated[
        list[Path],
        Argument(metavar="FILE...", help="A recording for each angle, or one stack with a frame for each."),
    ],
    angles: Annotated[str, flag("LIST", "The source's angle in each recording, as in --angles=-30,0,40.")],
    out: Annotated[Path, flag("FILE", "The file to write: .json, or .npz for --tabulate.")],
    array: options.Array = None,
    positions: options.Positions = None,
    spacing: options.Spacing = None,
    elevations: options.Elevations = None,
    coupling: Annotated[
        bool, switch("--coupling", "Measure the coupling between sensors too, at one frequency.")
    ] = False,
    tabulate: Annotated[
        bool, switch("--tabulate", "Make a table for estimate --response. It needs no --array.")
    ] = False,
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
    """Measure the channels' gains and phases, for estimate --calibration; or their whole response.

    Each recording holds one source at a known angle. Where each channel has a file of its own, list all of the first
    angle's files, then all of the second's.
    """
    with naming_flags(), _progress.showing():
        _progress.doing("reading")
        if coupling and (tabulate or band is not None):
            raise InputError("--coupling is a matrix at one frequency, so it goes with neither --tabulate nor --band.")
        check_target(out, overwrite, (".npz" if tabulate else ".json",))
        azimuths = parse_numbers("--angles", angles, "-30,0,40")
        heights = None if elevations is None else _one_each(parse_numbers("--elevations", elevations, "0,20"), azimuths)
        groups = _grouped(files, len(azimuths))
        how: dict[str, Any] = {
            "channels": None if channels is None else parse_channels(channels),
            "band_hz": None if band is None else parse_numbers("--band", band, "300,7000"),
            **{"variable": variable, "kind": kind, "sensor_axis": sensor_axis, "frame_axis": frame_axis},
            **{"columns": columns, "column_order": column_order, "phase_sign": phase_sign, "remove_dc": remove_dc},
            **{"frequency_hz": frequency, "sample_rate_hz": sample_rate},
            **{"offset_hz": offset, "bandwidth_hz": bandwidth, "robust": robust},
            **{"start": start, "duration": duration, "format": format, "num_channels": num_channels},
        }
        if tabulate:
            is_described = array is not None or positions is not None
            layout = described(array, positions, spacing, speed, False).layout if is_described else None
            how["band_hz"] = how["band_hz"] or ("auto" if frequency is None else None)
            return _tabulate(
                _made_alike([load_recording(group, layout, **how) for group in groups]), azimuths, heights, out
            )
        geometry = described(array, positions, spacing, speed, False, groups[0], variable)
        recordings = _made_alike([reading.read(group, geometry, in_bands=not coupling, **how) for group in groups])
        observed = [reading.observe(recording, geometry, None) for recording in recordings]
        has_bands = recordings[0].frequencies_hz is not None
        covariances = _for_each_angle([one.covariance for one in observed], has_bands, len(azimuths))
        arrays: Any = [one.array for one in observed] if has_bands and len(observed) > 1 else observed[0].array
        say("\n".join(dict.fromkeys(with_flags(note) for one in observed for note in one.recording.notes)))
        _progress.doing("fitting the gains")
        fitted = fit_calibration(covariances, arrays, azimuths, elevations_deg=heights, coupling=coupling)
        whole = _for_all_channels(fitted, geometry, observed[0])
        save_calibration(out, whole, overwrite=overwrite)

    print(_as_table(fitted, observed[0].channels))
    say(f"Wrote {out}. Apply it with: mesa-jax estimate ... {shlex.quote(f'--calibration={out}')}")


def _tabulate(recordings: list[Recording], azimuths: list[float], heights: list[float] | None, out: Path) -> None:
    """A silent channel stays, since it may be in a null."""
    if len({one.channels for one in recordings}) > 1:
        raise InputError("The files have different numbers of channels.")
    has_bands = recordings[0].frequencies_hz is not None
    covariances = _for_each_angle([one.covariance for one in recordings], has_bands, len(azimuths))
    hertz = [one.frequencies_hz if has_bands else one.frequency_hz for one in recordings]
    say("\n".join(map(with_flags, recordings[0].notes)))
    table = make_table(covariances, azimuths, heights, hertz * (len(azimuths) // len(hertz)))
    sector = MeasuredArray(*table, np.ptp(heights or 0) > 0).sector_deg  # which judges the table, as its use would
    save_response(out, table)
    span = "all the way round" if sector is None else f"from {sector[0]:g} to {sector[1]:g} degrees"
    bands = "" if table.frequencies_hz is None else f", at {_range_of(table.frequencies_hz)} Hz"
    print(f"{table.responses.shape[-2]} channels in {len(table.angles_deg)} directions, {span}{bands}.")
    say(f"Wrote {out}. Apply it with: mesa-jax estimate ... {shlex.quote(f'--response={out}')}")


def _range_of(values: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{value:.6g}" for value in (values.min(), values.max())))


def _one_each(elevations: list[float], azimuths: list[float]) -> list[float]:
    if len(elevations) not in (1, len(azimuths)):
        raise InputError(f"--elevations needs one number, or one for each of the {len(azimuths)} --angles.")
    return elevations * (len(azimuths) // len(elevations))


def _grouped(files: list[Path], angles: int) -> list[list[Path]]:
    """The files of each recording."""
    if len(files) == 1:
        return [files]
    size, spare = divmod(len(files), angles)
    if spare:
        raise InputError(f"There are {len(files)} files and {angles} --angles. Give as many files for each angle.")
    return [files[start : start + size] for start in range(0, len(files), size)]


def _made_alike(recordings: list[Recording]) -> list[Recording]:
    """With one frequency, and without any channel that is dead in one of them."""
    if len({(one.frequency_hz is None, one.frequencies_hz is None) for one in recordings}) > 1:
        raise InputError("The files are of different kinds, or only some give their frequency. Give --frequency.")
    frequency_hz = recordings[0].frequency_hz
    for one in recordings:
        if frequency_hz and one.frequency_hz and abs(one.frequency_hz / frequency_hz - 1) > _SAME_FREQUENCY:
            raise InputError(
                f"The recordings are at {frequency_hz:.6g} and {one.frequency_hz:.6g} Hz, and a calibration holds at "
                "one frequency. Calibrate for each, or choose one with --frequency."
            )
    dead = tuple(sorted({channel for one in recordings for channel in one.dead_channels}))
    return [dataclasses.replace(one, frequency_hz=frequency_hz, dead_channels=dead) for one in recordings]


def _for_each_angle(covariances: list[np.ndarray], has_bands: bool, angles: int) -> list[np.ndarray]:
    """From each recording's. The valid frames of one angle are pooled."""
    stacks = [one.reshape(-1, *one.shape[-2 - has_bands :]) for one in covariances]
    if len(stacks) == angles:
        return [np.ma.masked_invalid(stack).mean(axis=0).filled(np.nan) for stack in stacks]
    if len(stacks[0]) != angles:
        raise InputError(
            f"There are {angles} --angles, but the file holds {len(stacks[0])} frame{'s' * (len(stacks[0]) > 1)}. "
            "Give a file or a frame for each angle."
        )
    return list(stacks[0])


def _for_all_channels(fitted: Calibration, geometry: Geometry, observed: reading.Observed) -> Calibration:
    """A calibration belongs to all of a file's channels, so those that were left out get a gain of 1."""
    gains = np.ones(geometry.layout.num_sensors, complex)
    gains[observed.sensors] = fitted.gains
    coupling = None if fitted.coupling is None else np.eye(len(gains), dtype=complex)
    if coupling is not None:
        coupling[np.ix_(observed.sensors, observed.sensors)] = fitted.coupling
    if others := sorted(set(range(len(gains))) - set(observed.sensors)):
        warnings.warn(f"Not calibrated: {listed('channel', others)}. Leave that out when estimating.", stacklevel=1)
    indices = geometry.layout.indices
    if fitted.indices is not None and indices and len(set(indices)) == len(indices):
        return Calibration(indices, fitted.spacing, gains, coupling=coupling)
    wavelengths = observed.wavelengths if fitted.wavelengths is None else fitted.wavelengths
    positions = geometry.size.value * geometry.layout.pattern
    return Calibration(None, None, gains, positions=positions, wavelengths=wavelengths, coupling=coupling)


def _as_table(fitted: Calibration, channels: list[int]) -> str:
    values = zip(channels, np.asarray(fitted.gains_db), np.asarray(fitted.phases_deg), strict=True)
    rows = [[str(channel), f"{gain:z.2f}", f"{phase:z.1f}", ""] for channel, gain, phase in values]
    lines = aligned([["channel", "gain (dB)", "phase (deg)", ""], *rows])
    if fitted.coupling is not None:
        strongest = np.abs(np.asarray(fitted.coupling) - np.eye(len(rows))).max() + 1e-30
        lines += [f"The strongest coupling is {20 * np.log10(strongest):.1f} dB."]
    return "\n".join(lines)
