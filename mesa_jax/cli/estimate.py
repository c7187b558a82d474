"""`mesa-jax estimate`: from a file to angles."""

import warnings
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from mesa_jax.cli import geometry, report, solving
from mesa_jax.cli.messages import naming_flags, say, with_flags
from mesa_jax.cli.options import ArrayOption, parse_channels, parse_numbers
from mesa_jax.model.checks import whole_number
from mesa_jax.model.prior import Prior
from mesa_jax.recordings.analysis import commonest_count
from mesa_jax.recordings.load import Recording, load_recording
from mesa_jax.recordings.writing import check_target
from mesa_jax.solver.options import MesaOptions

_PLOT_FORMATS = (".png", ".pdf", ".svg")
_PRECISIONS = {"double": np.complex128, "single": np.complex64}


def _flag(metavar: str, text: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=text)


def estimate(
    files: Annotated[
        list[Path],
        Argument(
            metavar="FILE...", help=".npy, .npz, .mat, SigMF, WAV, raw I/Q, CSV or TSV. Several are the channels."
        ),
    ],
    array: ArrayOption,
    sources: Annotated[int | None, _flag("K", "The number of sources. Left out, they are counted.")] = None,
    spacing: Annotated[
        str | None, _flag("STEP", "The grid step: wavelengths (default 0.5), or a length such as 0.04m or 40mm.")
    ] = None,
    channels: Annotated[str | None, _flag("LIST", "Use only these channels, counted from 0: 0,1,4 or 0-5,11.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object in place of the table.")] = False,
    plot: Annotated[Path | None, _flag("IMAGE", "Draw the spectrum and the estimates: .png, .pdf or .svg.")] = None,
    plot_frame: Annotated[int, _flag("N", "The frame of a stack that --plot draws.")] = 0,
    overwrite: Annotated[bool, Option("--overwrite", help="Let --plot replace a file.")] = False,
    variable: Annotated[str | None, _flag("NAME", "Which variable or SigMF recording, if several fit.")] = None,
    kind: Annotated[str | None, _flag("snapshots|covariance", "What the file holds. Usually found.")] = None,
    sensor_axis: Annotated[int | None, _flag("AXIS", "The axis of the sensors, from 0, if several fit.")] = None,
    frame_axis: Annotated[int | None, _flag("AXIS", "The axis of the frames in a stack.")] = None,
    snapshots: Annotated[int | None, _flag("L", "The number of snapshots behind a stored covariance.")] = None,
    columns: Annotated[
        str | None, _flag("FORM", "How real columns pair: real-imag, reals-imags, mag-deg, mag-rad, db-deg, db-rad.")
    ] = None,
    column_order: Annotated[str | None, _flag("file|name", "For a table with numbered columns out of order.")] = None,
    phase_sign: Annotated[int, _flag("1|-1", "-1 for data of the opposite phase sign, which mirrors angles.")] = 1,
    frequency: Annotated[
        float | None, _flag("HZ", "The frequency to take from a real signal (default: the strongest), or the carrier.")
    ] = None,
    speed: Annotated[float | None, _flag("M/S", "The propagation speed. With it, --spacing is in metres.")] = None,
    sample_rate: Annotated[float | None, _flag("HZ", "For samples in a file that gives no rate.")] = None,
    offset: Annotated[float | None, _flag("HZ", "The carrier to keep in I/Q data, from the centre frequency.")] = None,
    bandwidth: Annotated[float | None, _flag("HZ", "The width to keep around --offset.")] = None,
    remove_dc: Annotated[bool, Option("--remove-dc", help="Subtract each channel's mean from I/Q data.")] = False,
    calibration: Annotated[Path | None, _flag("FILE", "Apply a saved calibration of this array.")] = None,
    sector: Annotated[str | None, _flag("LOW,HIGH", "Prior: all sources lie here, as in --sector=-60,60.")] = None,
    power_spread: Annotated[float | None, _flag("DB", "Prior: the standard deviation of the source powers.")] = None,
    min_separation: Annotated[float | None, _flag("DEG", "Prior: no two sources are closer.")] = None,
    effort: Annotated[float, _flag("E", "How hard to search for a better optimum; 0 does not search.")] = 1.0,
    max_sources: Annotated[int | None, _flag("K", "The largest count to try when counting.")] = None,
    precision: Annotated[str, _flag("double|single", "The solver's arithmetic.")] = "double",
) -> None:
    """Estimate directions from a recording.

    Angles are in degrees from broadside, positive towards the sensors of higher index.
    """
    with naming_flags():
        _check_flags(sources, max_sources, precision)
        step, options = geometry.parse_spacing(spacing, speed), MesaOptions(effort=effort)
        edges = None if sector is None else parse_numbers("--sector", sector, "-60,60")
        prior = Prior(sector_deg=edges, power_spread_db=power_spread, min_separation_deg=min_separation)
        if plot is not None:
            check_target(plot, overwrite, _PLOT_FORMATS)
        recording = load_recording(
            files,
            geometry.whole_array(array),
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
        geometry.warn_of_order(geometry.whole_array(array), recording.channels)
        _check_frame(recording, plot_frame)
        wavelengths, conversion = geometry.in_wavelengths(step, speed, recording.frequency_hz)
        live, covariance, omission = _without_dead_channels(recording)
        notes = [with_flags(note) for note in (*recording.notes, *conversion, *omission)]
        sensors = geometry.used_array(geometry.whole_array(array, wavelengths), live, calibration)
        problem = solving.Problem(covariance.astype(_PRECISIONS[precision]), recording.num_snapshots, sensors)
        solving.check(problem, sources, max_sources, prior)
        say("\n".join(notes))
        counted = None if sources else solving.count(problem, max_sources)
        sources = commonest_count(counted["num_sources"]) if counted else sources or 0
        found = solving.fit(problem, sources, options, prior)

    for caution in report.cautions(found):
        warnings.warn(caution, stacklevel=1)
    if as_json:
        print(report.as_json(found | _context(recording, problem, live, sources, counted) | {"notes": notes}))
    else:
        print(report.as_table(found, _heading(problem, sources, counted)))
    if plot is not None:
        solving.draw(problem, found, plot_frame, _title(files), plot)
        say(f"Wrote {plot}")


def _title(files: list[Path]) -> str:
    return files[0].name if len(files) == 1 else f"{files[0].name} to {files[-1].name}"


def _check_flags(sources: int | None, max_sources: int | None, precision: str) -> None:
    for flag, value in (("--sources", sources), ("--max-sources", max_sources)):
        if value is not None:
            whole_number(flag, value, 1)
    if sources is not None and max_sources is not None:
        raise ValueError("--max-sources limits counting, which --sources turns off. Give one of them.")
    if precision not in _PRECISIONS:
        raise ValueError(f"--precision must be double or single; got {precision!r}.")


def _check_frame(recording: Recording, frame: int) -> None:
    count = len(recording.covariance) if recording.covariance.ndim == 3 else 1
    if not 0 <= frame < count:
        raise ValueError(f"--plot-frame must be from 0 to {count - 1}; got {frame}.")


def _without_dead_channels(recording: Recording) -> tuple[list[int], np.ndarray, list[str]]:
    """The model gives every sensor the same noise and signal, so one silent channel would bias every angle."""
    places = [place for place, channel in enumerate(recording.channels) if channel not in recording.dead_channels]
    if len(places) < 2:
        raise ValueError("Fewer than two channels are alive, so no direction can be found.")
    notes = [f"Left out dead channel {channel}." for channel in recording.dead_channels]
    return [recording.channels[place] for place in places], recording.covariance[..., places, :][..., places], notes


def _context(
    recording: Recording, problem: solving.Problem, channels: list[int], sources: int, counted: dict[str, Any] | None
) -> dict[str, Any]:
    return {
        "num_sources": sources,
        "source_count": counted,
        "num_snapshots": recording.num_snapshots,
        "num_dropped": recording.num_dropped,
        "kind": recording.kind,
        "channels": channels,
        "dead_channels": recording.dead_channels,
        "indices": problem.array.indices,
        "spacing": problem.array.spacing,
        "frequency_hz": recording.frequency_hz,
    }


def _heading(problem: solving.Problem, sources: int, counted: dict[str, Any] | None) -> str:
    def several(count: Any, noun: str) -> str:
        low, high = np.min(count), np.max(count)
        return f"{low if low == high else f'{low} to {high}'} {noun}{'s' * int(high != 1)}"

    data = "a covariance" if problem.num_snapshots is None else several(problem.num_snapshots, "snapshot")
    frames = f" in each of {several(len(problem.covariance), 'frame')}" if problem.covariance.ndim == 3 else ""
    heading = f"{several(sources, 'source')} from {problem.array.num_sensors} sensors and {data}{frames}."
    if counted is None:
        return heading
    heading += f"\nThe sources were counted, trying 0 to {counted['max_sources']}, since --sources was left out."
    if frames:
        heading += f" That is the count in {np.sum(counted['num_sources'] == sources)} of the frames; all use it."
    return heading
