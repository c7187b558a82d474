"""`mesa-jax calibrate`: gains and phases, coupling or a whole table, from recordings of a source at known angles."""

import shlex
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Context

from mesa_jax import _progress
from mesa_jax._checks import InputError
from mesa_jax.analysis.calibration import ChannelCalibration, calibrate_takes, group_takes, tabulate_takes
from mesa_jax.analysis.geometry import describe_sensors
from mesa_jax.arrays.tables import Table
from mesa_jax.cli import options
from mesa_jax.cli.messages import naming_flags, say, say_notes
from mesa_jax.cli.options import flag, parse_numbers, switch
from mesa_jax.io.calibration import save_calibration
from mesa_jax.io.responses import save_response
from mesa_jax.io.writers import check_target
from mesa_jax.model.estimate import align_rows


def calibrate(
    context: Context,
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
    remove_dc: options.RemoveDc = None,
    robust: options.Robust = None,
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
        heights = None if elevations is None else parse_numbers("--elevations", elevations, "0,20")
        takes, read_options = group_takes(files, azimuths, heights), options.read_options(context.params)
        if tabulate:
            is_described = array is not None or positions is not None
            described = describe_sensors(array, positions, spacing, speed) if is_described else None
            table, sector = tabulate_takes(takes, described, read_options, say_notes)
            save_response(out, table)
            text, option = _describe_table(table, sector), "--response"
        else:
            geometry = describe_sensors(array, positions, spacing, speed, recording=takes.files[0], variable=variable)
            calibration = calibrate_takes(takes, geometry, read_options, coupling, say_notes)
            save_calibration(out, calibration.whole, overwrite=overwrite)
            text, option = _describe_calibration(calibration), "--calibration"
    print(text)
    say(f"Wrote {out}. Apply it with: mesa-jax estimate ... {shlex.quote(f'{option}={out}')}")


def _describe_table(table: Table, sector: tuple[float, float] | None) -> str:
    span = "all the way round" if sector is None else f"from {sector[0]:g} to {sector[1]:g} degrees"
    if (hertz := table.frequencies_hz) is not None:
        span += f", at {' to '.join(dict.fromkeys(f'{edge:.6g}' for edge in (hertz.min(), hertz.max())))} Hz"
    return f"{table.responses.shape[-2]} channels in {len(table.angles_deg)} directions, {span}."


def _describe_calibration(calibration: ChannelCalibration) -> str:
    live = calibration.live
    values = zip(calibration.channels, np.asarray(live.gains_db), np.asarray(live.phases_deg), strict=True)
    rows = [[str(channel), f"{gain:z.2f}", f"{phase:z.1f}", ""] for channel, gain, phase in values]
    lines = align_rows([["channel", "gain (dB)", "phase (deg)", ""], *rows])
    if live.coupling is not None:
        strongest = np.abs(np.asarray(live.coupling) - np.eye(len(rows))).max() + 1e-30
        lines += [f"The strongest coupling is {20 * np.log10(strongest):.1f} dB."]
    return "\n".join(lines)
