"""`mesa-jax estimate`: from a file to angles."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Context

from mesa_jax import _progress
from mesa_jax.analysis import separation
from mesa_jax.analysis.api import Analysis, analyse, check_frame
from mesa_jax.cli import options
from mesa_jax.cli.messages import naming_flags, say, say_notes, with_flags
from mesa_jax.cli.options import flag, switch
from mesa_jax.frontend.recording import Recording
from mesa_jax.io.writers import check_target


def estimate(
    context: Context,
    files: Annotated[
        list[Path],
        Argument(
            metavar="FILE...", help="NumPy, MATLAB, HDF5, SigMF, WAV, FLAC, raw or CSV. Several are the channels."
        ),
    ],
    array: options.Array = None,
    positions: options.Positions = None,
    spacing: options.Spacing = None,
    sources: Annotated[int | None, flag("K", "The number of sources. Left out, they are counted.")] = None,
    elevation: options.Elevation = False,
    distance: options.Distance = False,
    response: options.Response = None,
    channels: options.Channels = None,
    model: Annotated[
        str | None, flag("auto|ideal", "auto, the default, allows for echoes, channel errors and uneven noise.")
    ] = None,
    bearings: options.Bearings = False,
    as_json: Annotated[bool, switch("--json", "Print one JSON object in place of the table.")] = False,
    plot: Annotated[Path | None, flag("IMAGE", "Draw the spectrum and the estimates: .png, .pdf or .svg.")] = None,
    plot_frame: Annotated[int, flag("N", "The frame of a stack that --plot draws.")] = 0,
    separate: Annotated[Path | None, flag("DIR", "Write each source's signal: WAV for sound, or .npy.")] = None,
    overwrite: Annotated[bool, switch("--overwrite", "Let --plot and --separate replace files.")] = False,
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
    calibration: options.Calibration = None,
    gains: options.Gains = None,
    sector: options.Sector = None,
    power_spread: Annotated[float | None, flag("DB", "Prior: the standard deviation of the source powers.")] = None,
    min_separation: Annotated[float | None, flag("DEG", "Prior: no two sources are closer.")] = None,
    dynamic_range: Annotated[float | None, flag("DB", "Call a source minor only if it is this far down.")] = None,
    effort: Annotated[float, flag("E", "How hard to search for a better optimum; 0 does not search.")] = 1.0,
    max_sources: Annotated[int | None, flag("K", "The largest count to try when counting.")] = None,
    precision: Annotated[str, flag("double|single", "The solver's arithmetic.")] = "double",
) -> None:
    """Estimate directions from a recording.

    Angles are in degrees, from +x towards +y. A line lies along y, so its angles are from broadside, positive towards
    the sensors of higher index. A real signal is analysed over all its bands if the array is given in lengths.
    """

    def announce(recording: Recording) -> None:
        check_frame("--plot-frame", plot_frame, recording)
        if separate is not None:
            separation.check_separable(recording)
        say_notes(recording.notes)

    with naming_flags():
        if plot is not None:
            check_target(plot, overwrite, options.PLOT_FORMATS)
        if separate is not None:
            separation.check_folder(separate, overwrite)
        read_options = options.read_options(context.params)
        analysis = analyse(
            files,
            array,
            num_sources=sources,
            max_sources=max_sources,
            positions=positions,
            spacing=spacing,
            speed=speed,
            elevation=elevation,
            distance=distance,
            response=response,
            bearings=bearings,
            calibration=calibration,
            gains=options.parse_gains(gains),
            model=model,
            sector_deg=options.parse_sector(sector),
            power_spread_db=power_spread,
            min_separation_deg=min_separation,
            effort=effort,
            dynamic_range_db=dynamic_range,
            precision=precision,
            on_read=announce,
            **vars(read_options),
        )
    print(_as_json(analysis) if as_json else with_flags(str(analysis)))
    if plot is not None:
        with _progress.showing():
            _progress.doing("drawing")
            from mesa_jax.plots.style import save_figure

            save_figure(analysis.plot(plot_frame), plot)
        say(f"Wrote {plot}")
    if separate is not None:
        with naming_flags(), _progress.showing():
            _progress.doing("separating")
            paths = separation.write_sources(analysis, files, separate, read_options)
        for path, angle in zip(paths, analysis.estimate.angles_deg, strict=True):
            say(f"Wrote {path}, from {angle:z.1f} degrees")


def _as_json(analysis: Analysis) -> str:
    record = analysis.to_dict()
    worded = {"notes": list(map(with_flags, record["notes"])), "convention": with_flags(record["convention"])}
    return json.dumps(record | worded, allow_nan=False)
