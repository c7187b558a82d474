"""`mesa-jax track`: from a file or a stream to tracks."""

import contextlib
import json
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Context

from mesa_jax import _progress
from mesa_jax._checks import InputError
from mesa_jax._files import uninterrupted
from mesa_jax.analysis import summary
from mesa_jax.analysis.geometry import describe_sensors
from mesa_jax.analysis.report import for_json
from mesa_jax.analysis.track_report import History, csv_writer
from mesa_jax.analysis.tracks import TrackedFrame, TrackOptions, open_tracks
from mesa_jax.cli import options
from mesa_jax.cli.messages import naming_flags, say, say_notes, with_flags
from mesa_jax.cli.options import flag, switch
from mesa_jax.io.writers import check_target
from mesa_jax.model.prior import Prior
from mesa_jax.tracking.tracker import DEFAULT_MAX_SOURCES


def track(
    context: Context,
    files: Annotated[list[Path], Argument(metavar="FILE...", help="As for estimate, or - for standard input.")],
    array: options.Array = None,
    positions: options.Positions = None,
    spacing: options.Spacing = None,
    elevation: options.Elevation = False,
    distance: options.Distance = False,
    response: options.Response = None,
    frame: Annotated[str | None, flag("TIME", "A frame's length: 0.25s, the default, or a number of samples.")] = None,
    max_sources: Annotated[int, flag("K", "The most tracks at one time.")] = DEFAULT_MAX_SOURCES,
    out: Annotated[Path | None, flag("CSV", "Write a row for each emitter in each frame.")] = None,
    plot: Annotated[Path | None, flag("IMAGE", "Draw direction against time: .png, .pdf or .svg.")] = None,
    as_json: Annotated[bool, switch("--json", "Print a line of JSON as each frame ends. So does -.")] = False,
    overwrite: Annotated[bool, switch("--overwrite", "Let --out and --plot replace files.")] = False,
    bearings: options.Bearings = False,
    model: Annotated[str, flag("auto|ideal", "auto allows for echoes, channel errors and uneven noise.")] = "auto",
    calibration: options.Calibration = None,
    gains: options.Gains = None,
    sector: options.Sector = None,
    channels: options.Channels = None,
    variable: options.Variable = None,
    kind: options.Kind = None,
    sensor_axis: options.SensorAxis = None,
    frame_axis: options.FrameAxis = None,
    snapshots: options.Snapshots = None,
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
    """Follow emitters that move, start and stop.

    Samples are cut into frames, and a stack keeps its own. Angles are as for estimate. Ctrl-C keeps what was found.
    """
    is_live = Path("-") in files
    prints_lines = as_json or is_live
    with naming_flags(), contextlib.ExitStack() as stack:
        _check_paths(files, out, plot, overwrite)
        progress = stack.enter_context(contextlib.ExitStack())
        progress.enter_context(_progress.showing())
        _progress.doing("reading")
        geometry = describe_sensors(
            array,
            positions,
            spacing,
            speed,
            elevation=elevation,
            distance=distance,
            response=response,
            recording=None if is_live else files,
            variable=variable,
        )
        prior = Prior(sector_deg=options.parse_sector(sector))
        track_options = TrackOptions(
            frame, max_sources, model, prior, calibration, bearings, options.parse_gains(gains)
        )
        origin, read_options = sys.stdin.buffer if is_live else files, options.read_options(context.params)
        observation, is_timed, frames = stack.enter_context(open_tracks(origin, geometry, read_options, track_options))
        say_notes(observation.recording.notes)
        history = History(is_timed, summary.angle_name(observation, bearings), observation.array.elevation)
        writers: list[Callable[[TrackedFrame], None]] = [history.add, lambda frame: say_notes(frame.notes)]
        if prints_lines:  # The display of progress ends before the first line.
            writers += [lambda _: progress.close(), _print_line]
        if out is not None:
            writers.append(stack.enter_context(csv_writer(out)))
        is_interrupted = _write_frames(frames, writers)
    convention = with_flags(summary.convention(observation, bearings, sector is not None))
    (say if prints_lines else print)(f"{history}\n{convention}")
    if plot is not None:
        from mesa_jax.plots.style import save_figure

        save_figure(history.plot("Standard input" if is_live else files[0].name), plot)
    for path in filter(None, (out, plot)):
        say(f"Wrote {path}")
    if is_interrupted:
        raise KeyboardInterrupt


def _check_paths(files: list[Path], out: Path | None, plot: Path | None, overwrite: bool) -> None:
    if Path("-") in files and (len(files) > 1 or sys.stdin is None or sys.stdin.isatty()):
        raise InputError("- reads every channel from a pipe, as in: arecord ... | mesa-jax track - --array ...")
    for path, suffixes in ((out, (".csv",)), (plot, options.PLOT_FORMATS)):
        if path is not None:
            check_target(path, overwrite, suffixes)
    if out is not None and out.exists() and any(path.exists() and out.samefile(path) for path in files):
        raise InputError(f"{out}: This is the recording. Choose another name for `out`.")


def _write_frames(frames: Iterator[TrackedFrame], writers: list[Callable[[TrackedFrame], None]]) -> bool:
    """Give each frame to every writer, whole or not at all, and return whether Ctrl-C ended the run."""
    try:
        for frame in frames:
            with uninterrupted():
                for write in writers:
                    write(frame)
    except KeyboardInterrupt:
        return True
    return False


def _print_line(frame: TrackedFrame) -> None:
    print(json.dumps(for_json({"time_s": frame.time} | frame.columns())), flush=True)
