"""`mesa-jax estimate`: from a file to angles."""

import warnings
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument

from mesa_jax.cli import cautions, options, reading, remarks, report, solving
from mesa_jax.cli.geometry import Geometry, from_flags
from mesa_jax.cli.messages import naming_flags, say
from mesa_jax.cli.options import flag, parse_channels, parse_numbers, switch
from mesa_jax.estimates.model import IDEAL
from mesa_jax.likelihood.prior import Prior
from mesa_jax.recordings import findings
from mesa_jax.recordings.analysis import commonest_count
from mesa_jax.recordings.calibration_file import load_calibration
from mesa_jax.recordings.findings import Fields
from mesa_jax.recordings.writing import check_target
from mesa_jax.scalars import whole_number
from mesa_jax.solver.options import MesaOptions

_PLOT_FORMATS = (".png", ".pdf", ".svg")
_PRECISIONS = {"double": np.complex128, "single": np.complex64}


def estimate(
    files: Annotated[
        list[Path],
        Argument(
            metavar="FILE...", help=".npy, .npz, .mat, SigMF, WAV, raw I/Q, CSV or TSV. Several are the channels."
        ),
    ],
    array: options.Array = None,
    positions: options.Positions = None,
    spacing: options.Spacing = None,
    sources: Annotated[int | None, flag("K", "The number of sources. Left out, they are counted.")] = None,
    elevation: Annotated[bool, switch("--elevation", "Estimate elevations too. Otherwise they are 0.")] = False,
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
    calibration: Annotated[Path | None, flag("FILE", "Apply a saved calibration of this array.")] = None,
    sector: Annotated[str | None, flag("LOW,HIGH", "Prior: all azimuths lie here, as in --sector=-60,60.")] = None,
    power_spread: Annotated[float | None, flag("DB", "Prior: the standard deviation of the source powers.")] = None,
    min_separation: Annotated[float | None, flag("DEG", "Prior: no two sources are closer.")] = None,
    effort: Annotated[float, flag("E", "How hard to search for a better optimum; 0 does not search.")] = 1.0,
    max_sources: Annotated[int | None, flag("K", "The largest count to try when counting.")] = None,
    precision: Annotated[str, flag("double|single", "The solver's arithmetic.")] = "double",
) -> None:
    """Estimate directions from a recording.

    Angles are in degrees, from +x towards +y. A line lies along y, so its angles are from broadside, positive towards
    the sensors of higher index. A real signal is analysed over all its bands if the array is given in lengths.
    """
    with naming_flags():
        _check_flags(sources, max_sources, precision, model)
        search = MesaOptions(effort=effort)
        edges = None if sector is None else parse_numbers("--sector", sector, "-60,60")
        prior = Prior(sector_deg=edges, power_spread_db=power_spread, min_separation_deg=min_separation)
        if plot is not None:
            check_target(plot, overwrite, _PLOT_FORMATS)
        geometry = from_flags(array, positions, spacing, speed, elevation, files, variable)
        measured = None if calibration is None else load_calibration(calibration)
        recording = reading.read(
            files,
            geometry,
            band,
            in_bands=reading.holds_in_bands(measured),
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
            offset_hz=offset,
            bandwidth_hz=bandwidth,
            remove_dc=remove_dc,
        )
        observed = reading.observe(recording, geometry, measured)
        allowed, limits = solving.chosen_model(model, observed.array, recording.num_snapshots)
        observed.notes.extend(limits)
        covariance: np.ndarray = observed.covariance.astype(_PRECISIONS[precision])
        problem = solving.Problem(covariance, recording.num_snapshots, observed.array, allowed, prior)
        _check_frame(problem, plot_frame)
        solving.check(problem, sources, max_sources)
        say("\n".join(observed.notes))
        _warn(cautions.of_array(problem, bearings))
        counted = None if sources else solving.count(problem, max_sources)
        found = solving.fit(problem, commonest_count(counted["num_sources"]) if counted else sources or 0, search)

    found |= {"bearings_deg": findings.bearings_deg(found["angles_deg"])} if bearings else {}
    _present(found, counted, problem, observed, geometry, as_json)
    if plot is not None:
        style = {"bearings": bearings, "frequencies_hz": observed.recording.frequencies_hz}
        solving.draw(problem, found, plot_frame, _title(files), plot, **style)
        say(f"Wrote {plot}")


def _warn(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=1)


def _title(files: list[Path]) -> str:
    return files[0].name if len(files) == 1 else f"{files[0].name} to {files[-1].name}"


def _check_flags(sources: int | None, max_sources: int | None, precision: str, model: str | None) -> None:
    for name, value in (("--sources", sources), ("--max-sources", max_sources)):
        if value is not None:
            whole_number(name, value, 1)
    if sources is not None and max_sources is not None:
        raise ValueError("--max-sources limits counting, which --sources turns off. Give one of them.")
    if precision not in _PRECISIONS:
        raise ValueError(f"--precision must be double or single; got {precision!r}.")
    if model not in (None, "auto", "ideal"):
        raise ValueError(f"--model must be auto or ideal; got {model!r}.")


def _check_frame(problem: solving.Problem, frame: int) -> None:
    (count,) = problem.frames or (1,)
    if not 0 <= frame < count:
        raise ValueError(f"--plot-frame must be from 0 to {count - 1}; got {frame}.")


def _present(
    found: Fields,
    counted: Fields | None,
    problem: solving.Problem,
    observed: reading.Observed,
    geometry: Geometry,
    as_json: bool,
) -> None:
    is_grid, bearings = geometry.layout.indices is not None, "bearings_deg" in found
    _warn(cautions.of_fit(found, problem, is_grid))
    found, grid = _at_one_frequency(found, observed, geometry)
    lines = remarks.imperfections(found, problem.array, observed.channels)
    convention = remarks.convention(problem.array, is_grid, bearings, problem.prior.sector_deg is not None)
    if as_json:
        context = {"source_count": counted, "findings": lines, "convention": convention}
        print(report.as_json(found | grid | _context(found, problem, observed) | context))
    else:
        angle = "bearing" if bearings else "angle" if is_grid else "azimuth"
        footing = [*lines, remarks.verdict(found, problem), convention]
        print(report.as_table(found, remarks.heading(problem, found, counted), footing, angle))


def _at_one_frequency(found: Fields, observed: reading.Observed, geometry: Geometry) -> tuple[Fields, Fields]:
    """The keys that need a grid or one frequency. Of bands, they take the one that says most about the directions."""
    indices, bands = geometry.layout.indices, observed.recording.frequencies_hz
    spacing, frequency_hz = geometry.size.value / observed.wavelengths, observed.recording.frequency_hz
    if bands is not None:
        aliased = (spacing > 0.5) & (indices is not None)
        band = findings.most_telling_band(found, bands, len(observed.channels), aliased)
        spacing, frequency_hz = spacing[band], bands[band]
    if indices is None:
        return found, {"indices": None, "spacing": None, "frequency_hz": frequency_hz}
    grid = {"indices": [indices[channel] for channel in observed.channels], "spacing": spacing}
    found = findings.on_grid(found, spacing) if found["frequencies"] is None else found
    return found, grid | {"frequency_hz": frequency_hz}


def _context(found: Fields, problem: solving.Problem, observed: reading.Observed) -> dict[str, Any]:
    recording = observed.recording
    return {
        "model": "ideal" if problem.model == IDEAL else "auto",
        "num_sources": found["powers"].shape[-1],
        "num_snapshots": recording.num_snapshots,
        "num_dropped": recording.num_dropped,
        "kind": recording.kind,
        "channels": observed.channels,
        "dead_channels": recording.dead_channels,
        "frequencies_hz": recording.frequencies_hz,
        "half_space": getattr(problem.array, "half_space", "x >= 0"),
        "notes": observed.notes,
    }
