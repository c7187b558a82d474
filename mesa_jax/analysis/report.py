"""Report: a result as a table, as a record that JSON can hold, or as a figure."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mesa_jax._pytree import replaced
from mesa_jax.analysis import cache, diagnostics, summary
from mesa_jax.analysis.solution import OutlierChances, Result, Solution, select_frame
from mesa_jax.arrays.kinds import has_grid
from mesa_jax.inference.emitters import strongest_paths
from mesa_jax.inference.spectrum import spectrum
from mesa_jax.model.estimate import IDEAL, Status, align_rows, format_cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Column(NamedTuple):
    heading: str
    values: Any
    form: str


def as_table(result: Result) -> str:
    """Return a row for each source, and in a stack for each frame's, between a heading and the summary."""
    solution = _with_grid_frequencies(result, _reference_band(result)[0])
    estimate = solution.estimate
    frames = [select_frame(solution, n) for n in range(len(estimate.status))] if solution.is_stack else [solution]
    names = ["source", *(column.heading for column in _columns(frames[0], result))]
    if solution.is_stack:
        rows, totals = [["frame", *names, "noise power", "fit p", "status", ""]], []
        for number, frame in enumerate(frames):
            noise, status = format_cell(frame.estimate.noise_power, ".4g"), Status(int(frame.estimate.status)).name
            for *row, marks in _source_rows(frame, result) or [[*"-" * len(names), ""]]:
                rows.append([str(number), *row, noise, format_cell(frame.fit.p_value, ".2g"), status, marks])
    else:
        rows = [[*names, ""], *_source_rows(solution, result)]
        totals = [f"Noise power {estimate.noise_power:.4g}. Status {Status(int(estimate.status)).name}."]
    table = [*align_rows(rows), ""] if len(rows) > 1 else []
    footing = [*totals, *summary.imperfections(result), summary.verdict(result), _convention(result)]
    return "\n".join([summary.heading(result), "", *table, *footing])


def as_record(result: Result) -> dict[str, Any]:
    """Return what `mesa-jax estimate --json` prints. Its keys are public."""
    observation, job, recording = result.observation, result.job, result.observation.recording
    (spacing, frequency_hz), indices = _reference_band(result), observation.geometry.layout.indices
    solution = _with_grid_frequencies(result, spacing)
    estimate, errors, count = solution.estimate, solution.errors, solution.source_count
    outliers = solution.outliers or OutlierChances(None, None, None)
    record = vars(estimate) | {
        "model": "ideal" if job.model == IDEAL else "auto",
        "info": _present_fields(estimate.info),
        "status_name": np.array([status.name for status in Status])[estimate.status],
        "standard_errors": None if errors is None else {"frequencies": None} | _present_fields(errors),
        "goodness_of_fit": vars(solution.fit),
        "outlier_probability": outliers.probability,
        "rival_angles_deg": outliers.rival_angles_deg,
        "rival_elevations_deg": outliers.rival_elevations_deg,
        "unresolved": solution.unresolved,
        "on_sector_edge": solution.on_sector_edge,
        "num_emitters": solution.emitters.num_emitters,
        "emitters": solution.emitters.labels,
        "ideal": None if solution.ideal is None else solution.ideal._asdict(),
        "num_sources": solution.num_slots,
        "source_count": None if count is None else vars(count) | {"max_sources": solution.max_sources},
        "indices": None if indices is None else [indices[sensor] for sensor in observation.sensors],
        "spacing": spacing,
        "frequency_hz": frequency_hz,
        "frequencies_hz": recording.frequencies_hz,
        "num_snapshots": recording.num_snapshots,
        "num_dropped": recording.num_dropped,
        "kind": recording.kind,
        "channels": observation.channels,
        "dead_channels": recording.dead_channels,
        "half_space": getattr(job.array, "half_space", "x >= 0"),
        "notes": recording.notes,
        "findings": summary.imperfections(result),
        "convention": _convention(result),
    }
    del record["fault"]
    if result.bearings:
        record["bearings_deg"] = summary.as_bearings(estimate.angles_deg, result.north_deg)
    return for_json(record)


def as_figure(result: Result, frame: int, title: str) -> "Figure":
    """Return the figure of one frame's spectrum, with its estimates and their intervals."""
    from mesa_jax.plots.spectrum import plot_spectrum

    covariance, array, solution = result.job.covariance, result.job.array, result.solution
    if solution.is_stack:
        covariance, solution = covariance[frame], select_frame(solution, frame)
        title = f"{title}, frame {frame}" if title else f"Frame {frame}"
    # Off a line's grid, the spectrum's own grid follows from the positions, so they cannot be traced.
    compute = cache.program(spectrum, "spectrum", covariance, array) if has_grid(array) else spectrum
    return plot_spectrum(
        compute(covariance, array),
        solution.estimate,
        solution.errors,
        title=title,
        labels=solution.emitters.labels,
        bearings=result.bearings,
        north_deg=result.observation.geometry.north_deg,
        frequencies_hz=result.observation.recording.frequencies_hz,
    )


def for_json(value: Any) -> Any:
    """Return the value for strict JSON: arrays as lists, None for what is not finite, and complex values in parts."""
    if isinstance(value, np.ndarray | np.generic):
        if np.iscomplexobj(value):
            value = {part: np.where(np.isnan(value), np.nan, getattr(value, part)) for part in ("real", "imag")}
        else:
            value = value.tolist()
    if isinstance(value, dict):
        return {name: for_json(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [for_json(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _present_fields(instance: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(instance).items() if value is not None}


def _reference_band(result: Result) -> tuple[float | None, float | None]:
    """Return the grid's step in wavelengths, and the frequency in hertz at which it holds.

    Of bands, the one with the most information on the directions is taken. An aliased one is ambiguous alone, so it
    comes last.
    """
    observation, geometry = result.observation, result.observation.geometry
    spacing, bands = geometry.size.value / observation.wavelengths, observation.recording.frequencies_hz
    if bands is None:
        return spacing if geometry.is_grid else None, observation.recording.frequency_hz
    weights = diagnostics.band_weights(result.solution, len(observation.channels))
    information = np.moveaxis(weights, -2, 0).reshape(len(bands), -1).sum(1) * bands**2
    band = np.lexsort((bands, information, ~((spacing > 0.5) & geometry.is_grid)))[-1]
    return spacing[band] if geometry.is_grid else None, bands[band]


def _with_grid_frequencies(result: Result, spacing: float | None) -> Solution:
    """Return the solution with the spatial frequencies of its angles, where a grid was solved as positions."""
    solution = result.solution
    if spacing is None or solution.estimate.frequencies is not None:
        return solution
    angles, errors = np.deg2rad(solution.estimate.angles_deg), solution.errors
    if errors is not None:
        errors = replaced(errors, frequencies=np.deg2rad(spacing * np.abs(np.cos(angles))) * errors.angles_deg)
    estimate = replaced(solution.estimate, frequencies=(spacing * np.sin(angles) + 0.5) % 1 - 0.5)
    return solution._replace(estimate=estimate, errors=errors)


def _convention(result: Result) -> str:
    geometry = result.observation.geometry
    text = summary.convention(result.observation, result.bearings, result.job.prior.sector_deg is not None)
    if not geometry.distance:
        return text
    unit = "metres" if geometry.size.in_metres else "wavelengths" if geometry.given is None else "the array's unit"
    return f"{text}\nDistances are in {unit} from the sensors' mean position; a far source's is infinite."


def _columns(frame: Solution, result: Result) -> list[_Column]:
    estimate, angle = frame.estimate, summary.angle_name(result.observation, result.bearings)

    def error_of(field: str) -> _Column:
        values = np.full(frame.num_slots, np.nan) if frame.errors is None else getattr(frame.errors, field)
        return _Column("std. error", values, ".2g")

    angles = summary.as_bearings(estimate.angles_deg, result.north_deg)
    columns = [_Column(f"{angle} (deg)", angles, "z.3f"), error_of("angles_deg")]
    if estimate.elevations_deg is not None:
        columns += [_Column("elevation (deg)", estimate.elevations_deg, "z.3f"), error_of("elevations_deg")]
    if estimate.distances is not None:
        columns += [_Column("distance", estimate.distances, ".4g"), error_of("distances")]
    if estimate.frequencies is not None and estimate.band_powers is None:
        columns += [_Column("frequency", estimate.frequencies, "z.5f")]
    return [*columns, _Column("power", estimate.powers, ".4g"), _Column("SNR (dB)", diagnostics.snrs_db(frame), "z.1f")]


def _source_rows(frame: Solution, result: Result) -> list[list[str]]:
    """Return the rows of each emitter in turn, and then of the minor sources; in each, the strongest first."""
    columns, labels, powers = _columns(frame, result), frame.emitters.labels, frame.estimate.powers
    is_strongest, rows = strongest_paths(labels, powers), []
    for source in np.lexsort((-powers, np.where(labels < 0, len(labels), labels))).tolist():
        role = f"{'' if is_strongest[source] else '  path of '}emitter {labels[source] + 1}"
        remark = f"{'minor' if labels[source] < 0 else role}  {', '.join(_marks(frame, source, result))}".rstrip()
        rows.append([str(source + 1), *(format_cell(column.values[source], column.form) for column in columns), remark])
    return rows


def _marks(frame: Solution, source: int, result: Result) -> list[str]:
    flags = {
        "doubtful": frame.estimate.doubtful,
        "unresolved": frame.unresolved,
        "on the sector's edge": frame.on_sector_edge,
    }
    marks = [mark for mark, values in flags.items() if values is not None and values[source]]
    if (outliers := frame.outliers) is not None and diagnostics.is_ambiguous(frame)[source]:
        azimuth, elevations = outliers.rival_angles_deg[source], outliers.rival_elevations_deg
        rival = f"{summary.as_bearings(azimuth, result.north_deg):z.1f}"
        rival += "" if elevations is None else f", elevation {elevations[source]:z.1f}"
        marks.append(f"ambiguous ({outliers.probability[source]:.0%} elsewhere, as at {rival})")
    return marks
