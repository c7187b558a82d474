"""`mesa-jax estimate`: from a file to angles."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument

from mesa_jax.analysis import progress
from mesa_jax.analysis.analyse import analyse
from mesa_jax.analysis.result import Analysis, check_frame
from mesa_jax.cli import options
from mesa_jax.cli.messages import naming_flags, say, with_flags
from mesa_jax.cli.options import flag, parse_channels, parse_numbers, switch
from mesa_jax.recordings.load import Recording
from mesa_jax.recordings.writing import check_target

_PLOT_FORMATS = (".png", ".pdf", ".svg")


def estimate(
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
    elevation: Annotated[bool, switch("--elevation", "Estimate elevations too. Otherwise they are 0.")] = False,
    distance: Annotated[bool, switch("--distance", "Estimate distances too. Otherwise sources are far.")] = False,
    response: Annotated[
        Path | None, flag("FILE", "In place of --array: measured responses, as .sofa, .npz, .mat or CSV.")
    ] = None,
    channels: options.Channels = None,
    model: Annotated[
        str | None, flag("auto|ideal", "auto, the default, allows for echoes, channel errors and uneven noise.")
    ] = None,
    bearings: Annotated[bool, switch("--bearings", "Show compass bearings: clockwise from +x, 0 to 360.")] = False,
    as_json: Annotated[bool, switch("--json", "Print one JSON object in place of the table.")] = False,
    plot: Annotated[Path | None, flag("IMAGE", "Draw the spectrum and the estimates: .png, .pdf or .svg.")] = None,
    plot_frame: Annotated[int, flag("N", "The frame of a stack that --plot draws.")] = 0,
    overwrite: Annotated[bool, switch("--overwrite", "Let --plot replace a file.")] = False,
    variable: options.Variable = None,
    kind: options.Kind = None,
    sensor_axis: options.SensorAxis = None,
    frame_axis: options.FrameAxis = None,
    snapshots: Annotated[int | None, flag("L", "The number of snapshots behind a stored covariance.")] = None,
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
    calibration: Annotated[Path | None, flag("FILE", "Apply a saved calibration of this array.")] = None,
    sector: Annotated[str | None, flag("LOW,HIGH", "Prior: all azimuths lie here, as in --sector=-60,60.")] = None,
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
        say("\n".join(map(with_flags, recording.notes)))

    with naming_flags():
        if plot is not None:
            check_target(plot, overwrite, _PLOT_FORMATS)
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
            model=model,
            sector_deg=None if sector is None else parse_numbers("--sector", sector, "-60,60"),
            power_spread_db=power_spread,
            min_separation_deg=min_separation,
            effort=effort,
            dynamic_range_db=dynamic_range,
            precision=precision,
            on_read=announce,
            channels=None if channels is None else parse_channels(channels),
            variable=variable,
            kind=kind,
            sensor_axis=sensor_axis,
            frame_axis=frame_axis,
            num_snapshots=snapshots,
            columns=columns,
            column_order=column_order,
            frequency_hz=frequency,
            sample_rate_hz=sample_rate,
            phase_sign=phase_sign,
            band_hz=None if band is None else parse_numbers("--band", band, "300,7000"),
            offset_hz=offset,
            bandwidth_hz=bandwidth,
            remove_dc=remove_dc,
            robust=robust,
            start=start,
            duration=duration,
            format=format,
            num_channels=num_channels,
        )
    print(_as_json(analysis) if as_json else with_flags(str(analysis)))
    if plot is not None:
        with progress.showing():
            progress.doing("drawing")
            from mesa_jax.plots.style import save_figure

            save_figure(analysis.plot(plot_frame), plot)
        say(f"Wrote {plot}")


def _as_json(analysis: Analysis) -> str:
    record = analysis.to_dict()
    worded = {"notes": list(map(with_flags, record["notes"])), "convention": with_flags(record["convention"])}
    return json.dumps(record | worded, allow_nan=False)
