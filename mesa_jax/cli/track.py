"""`mesa-jax track`: from a file or a stream to tracks."""

import contextlib
import csv
import json
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Context

from mesa_jax import _progress
from mesa_jax._checks import InputError
from mesa_jax._files import uninterrupted
from mesa_jax.analysis import remarks
from mesa_jax.analysis.describing import described
from mesa_jax.analysis.findings import bearings_deg
from mesa_jax.analysis.following import Followed, follow
from mesa_jax.analysis.history import History
from mesa_jax.analysis.report import for_json
from mesa_jax.cli import options
from mesa_jax.cli.messages import naming_flags, say, with_flags
from mesa_jax.cli.options import flag, switch
from mesa_jax.io.calibration import load_calibration
from mesa_jax.io.writers import check_target
from mesa_jax.model.prior import Prior
from mesa_jax.tracking.tracker import USUAL_TRACKS

_Writer = Callable[[float, dict[str, np.ndarray]], None]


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
    max_sources: Annotated[int, flag("K", "The most tracks at one time.")] = USUAL_TRACKS,
    out: Annotated[Path | None, flag("CSV", "Write a row for each emitter in each frame.")] = None,
    plot: Annotated[Path | None, flag("IMAGE", "Draw direction against time: .png, .pdf or .svg.")] = None,
    as_json: Annotated[bool, switch("--json", "Print a line of JSON as each frame ends. So does -.")] = False,
    overwrite: Annotated[bool, switch("--overwrite", "Let --out and --plot replace files.")] = False,
    bearings: options.Bearings = False,
    model: Annotated[str, flag("auto|ideal", "auto allows for echoes, channel errors and uneven noise.")] = "auto",
    calibration: options.Calibration = None,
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
    remove_dc: options.RemoveDc = False,
    robust: options.Robust = False,
    start: options.Start = None,
    duration: options.Duration = None,
    format: options.Format = None,
    num_channels: options.NumChannels = None,
) -> None:
    """Follow emitters that move, start and stop.

    Samples are cut into frames, and a stack keeps its own. Angles are as for estimate. Ctrl-C keeps what was found.
    """
    is_live = Path("-") in files
    with naming_flags(), contextlib.ExitStack() as stack:
        _check_paths(files, out, plot, overwrite)
        showing = stack.enter_context(contextlib.ExitStack())
        showing.enter_context(_progress.showing())
        _progress.doing("reading")
        geometry = described(
            array, positions, spacing, speed, elevation, None if is_live else files, variable, response
        )
        geometry = geometry._replace(distance=distance)
        source, known = sys.stdin.buffer if is_live else files, Prior(sector_deg=options.parse_sector(sector))
        applied = None if calibration is None else load_calibration(calibration)
        how = options.file_keywords(context.params) | {"frame": frame}
        followed = stack.enter_context(follow(source, geometry, applied, model, known, max_sources, **how))
        observed = followed.observed
        say("\n".join(map(with_flags, observed.recording.notes)))
        angle = "bearing" if bearings else "angle" if observed.is_grid else "azimuth"
        history = History(followed.is_timed, angle, getattr(observed.array, "elevation", False))
        writers: list[_Writer] = [history.add, _print_line] if as_json or is_live else [history.add]
        writers += [stack.enter_context(_table(out))] if out else []
        is_interrupted = _run(followed, writers, bearings, showing.close if _print_line in writers else None)
    convention = remarks.convention(observed.array, observed.is_grid, bearings, sector is not None)
    (say if _print_line in writers else print)(f"{history}\n{with_flags(convention)}")
    if plot is not None:
        _draw(history, plot, "Standard input" if is_live else files[0].name)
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


def _run(followed: Followed, writers: list[_Writer], bearings: bool, before_lines: Callable[[], None] | None) -> bool:
    """Whether Ctrl-C ended it. Each frame is written whole or not at all."""
    try:
        for time, present in followed.frames:
            present |= {"bearings_deg": bearings_deg(present["angles_deg"])} if bearings else {}
            if before_lines is not None:
                before_lines()
            with uninterrupted():
                for write in writers:
                    write(time, present)
    except KeyboardInterrupt:
        return True
    return False


def _print_line(time: float, present: dict[str, np.ndarray]) -> None:
    print(json.dumps(for_json({"time_s": time} | present)), flush=True)


@contextlib.contextmanager
def _table(path: Path) -> Iterator[_Writer]:
    """A file that exists is replaced only once there is a frame to write."""
    with open(path, "a", newline="", encoding="utf-8") as file:
        rows: Any = None

        def write(time: float, present: dict[str, np.ndarray]) -> None:
            nonlocal rows
            if rows is None:
                file.truncate(0)
                rows = csv.writer(file, lineterminator="\n")
                rows.writerow(["time_s", *(name.replace("s_deg", "_deg").removesuffix("s") for name in present)])
            rows.writerows([time, *row] for row in zip(*(values.tolist() for values in present.values()), strict=True))
            file.flush()

        yield write


def _draw(history: History, path: Path, title: str) -> None:
    from mesa_jax.plots.style import save_figure
    from mesa_jax.plots.tracks import plot_tracks

    _, times, ids, angles, elevations = np.reshape(history.points, (-1, 5)).T
    panels = {history.angle: angles} | ({"elevation": elevations} if history.has_elevations else {})
    save_figure(plot_tracks(times, ids, panels, history.span, "Time (s)" if history.is_timed else "Frame", title), path)
