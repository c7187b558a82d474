"""The answer as a table, or as a record that JSON can hold."""

import math
from typing import Any

import numpy as np

from mesa_jax.analysis import findings, remarks
from mesa_jax.analysis.fields import Fields, one_frame
from mesa_jax.analysis.job import Job
from mesa_jax.analysis.reading import Observed
from mesa_jax.inference.emitters import strongest_paths
from mesa_jax.model.estimate import IDEAL, Status, aligned, cell

_MARKS = {"doubtful": "doubtful", "unresolved": "unresolved", "on_sector_edge": "on the sector's edge"}


def as_record(found: Fields, job: Job, observed: Observed) -> dict[str, Any]:
    """For strict JSON: NaN and infinity become None, and complex values a real and an imaginary part."""
    found, grid = _at_one_frequency(found, observed)
    recording = observed.recording
    context = {
        "model": "ideal" if job.model == IDEAL else "auto",
        "num_sources": found["powers"].shape[-1],
        "num_snapshots": recording.num_snapshots,
        "num_dropped": recording.num_dropped,
        "kind": recording.kind,
        "channels": observed.channels,
        "dead_channels": recording.dead_channels,
        "frequencies_hz": recording.frequencies_hz,
        "half_space": getattr(job.array, "half_space", "x >= 0"),
        "notes": recording.notes,
        "source_count": found.get("source_count"),
        "findings": remarks.imperfections(found, job.array, observed.channels),
        "convention": _convention(found, job, observed),
        "status_name": np.array([status.name for status in Status])[found["status"]],
    }
    return for_json({name: value for name, value in found.items() if name != "model_state"} | grid | context)


def _at_one_frequency(found: Fields, observed: Observed) -> tuple[Fields, Fields]:
    """The keys that need a grid or one frequency. Of bands, they take the one that says most about the directions."""
    geometry = observed.geometry
    indices, bands = geometry.layout.indices, observed.recording.frequencies_hz
    spacing, frequency_hz = geometry.size.value / observed.wavelengths, observed.recording.frequency_hz
    if bands is not None:
        aliased = (spacing > 0.5) & (indices is not None)
        band = findings.most_telling_band(found, bands, len(observed.channels), aliased)
        spacing, frequency_hz = spacing[band], bands[band]
    if indices is None:
        return found, {"indices": None, "spacing": None, "frequency_hz": frequency_hz}
    grid = {"indices": [indices[sensor] for sensor in observed.sensors], "spacing": spacing}
    found = findings.on_grid(found, spacing) if found["frequencies"] is None else found
    return found, grid | {"frequency_hz": frequency_hz}


def _convention(found: Fields, job: Job, observed: Observed) -> str:
    text = remarks.convention(job.array, observed.is_grid, "bearings_deg" in found, job.prior.sector_deg is not None)
    geometry = observed.geometry
    unit = "metres" if geometry.size.in_metres else "wavelengths" if geometry.given is None else "the array's unit"
    return (
        text
        + f"\nDistances are in {unit} from the sensors' mean position; a far source's is infinite." * geometry.distance
    )


def for_json(value: Any) -> Any:
    """Arrays as lists, with None for what is not finite."""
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


def as_table(found: Fields, job: Job, observed: Observed) -> str:
    """A row for each source, by emitter, and for a stack the same for each frame, between a heading and the remarks."""
    fit = _at_one_frequency(found, observed)[0]
    angle = "bearing" if "bearings_deg" in fit else "angle" if observed.is_grid else "azimuth"
    stacked = np.ndim(fit["status"]) == 1
    frames = [one_frame(fit, frame) for frame in range(len(fit["status"]))] if stacked else [fit]
    names = ["source", *(name for name, _, _ in _columns(frames[0], angle))]
    rows = [["frame", *names, "noise power", "fit p", "status", ""] if stacked else [*names, ""]]
    for number, frame in enumerate(frames):
        if stacked:
            p_value = cell(frame["goodness_of_fit"]["p_value"], ".2g")
            summary = [cell(frame["noise_power"], ".4g"), p_value, Status(frame["status"]).name]
            sources = _source_rows(frame, angle) or [[*"-" * len(names), ""]]
            rows += [[str(number), *row, *summary, marks] for *row, marks in sources]
        else:
            rows += _source_rows(frame, angle)
    table = [*aligned(rows), ""] if len(rows) > 1 else []
    totals = [] if stacked else [f"Noise power {fit['noise_power']:.4g}. Status {Status(fit['status']).name}."]
    footing = [*remarks.imperfections(fit, job.array, observed.channels), remarks.verdict(fit, job)]
    return "\n".join([remarks.heading(job, fit), "", *table, *totals, *footing, _convention(fit, job, observed)])


def _columns(frame: Fields, angle: str) -> list[tuple[str, Any, str]]:
    """Each column's heading, values and format."""
    errors, unknown = frame["standard_errors"] or {}, np.full(len(frame["powers"]), np.nan)
    columns = [
        (f"{angle} (deg)", frame.get("bearings_deg", frame["angles_deg"]), "z.3f"),
        ("std. error", errors.get("angles_deg", unknown), ".2g"),
    ]
    if frame["elevations_deg"] is not None:
        columns += [("elevation (deg)", frame["elevations_deg"], "z.3f")]
        columns += [("std. error", errors.get("elevations_deg", unknown), ".2g")]
    if frame["distances"] is not None:
        columns += [("distance", frame["distances"], ".4g"), ("std. error", errors.get("distances", unknown), ".2g")]
    if frame["frequencies"] is not None and frame["band_powers"] is None:
        columns += [("frequency", frame["frequencies"], "z.5f")]
    return [*columns, ("power", frame["powers"], ".4g"), ("SNR (dB)", findings.snrs_db(frame), "z.1f")]


def _source_rows(frame: Fields, angle: str) -> list[list[str]]:
    columns, labels = _columns(frame, angle), frame["emitters"]
    main = strongest_paths(labels, frame["powers"])

    def remarks_on(source: int) -> str:
        role = "minor" if labels[source] < 0 else "  path of " * int(~main[source]) + f"emitter {labels[source] + 1}"
        marks = [mark for name, mark in _MARKS.items() if frame[name] is not None and frame[name][source]]
        marks += [f"ambiguous ({remarks.rival(frame, source)})"] if findings.ambiguous(frame)[source] else []
        return f"{role}  {', '.join(marks)}".rstrip()

    return [
        [str(source + 1), *(cell(values[source], form) for _, values, form in columns), remarks_on(source)]
        for source in findings.in_order(frame)
    ]
