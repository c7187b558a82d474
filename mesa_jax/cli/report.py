"""The result of `mesa-jax estimate` as a table or as JSON."""

import json
import math
from typing import Any

import numpy as np

from mesa_jax.estimates.estimate import Status
from mesa_jax.recordings.findings import Fields, one_frame, snrs_db

_MARKS = {"doubtful": "doubtful", "on_sector_edge": "on the sector's edge"}


def as_json(result: Fields) -> str:
    """One object in strict JSON: NaN and infinity become null, and complex values a real and an imaginary part."""
    names = np.array([status.name for status in Status])[result["status"]]
    return json.dumps(_plain(result | {"status_name": names}), allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = {"real": value.real, "imag": value.imag} if np.iscomplexobj(value) else value.tolist()
    if isinstance(value, dict):
        return {name: _plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_table(fit: Fields, heading: str, footing: list[str], angle: str) -> str:
    """A row for each source, and for a stack the same for each frame. `angle` names the first column of angles."""
    stacked = np.ndim(fit["status"]) == 1
    frames = [one_frame(fit, frame) for frame in range(len(fit["status"]))] if stacked else [fit]
    names = ["source", *(name for name, _, _ in _columns(frames[0], angle))]
    rows = [["frame", *names, "noise power", "fit p", "status", ""] if stacked else [*names, ""]]
    for number, frame in enumerate(frames):
        if stacked:
            p_value = _number(frame["goodness_of_fit"]["p_value"], ".2g")
            summary = [_number(frame["noise_power"], ".4g"), p_value, Status(frame["status"]).name]
            sources = _source_rows(frame, angle) or [[*"-" * len(names), ""]]
            rows += [[str(number), *row, *summary, marks] for *row, marks in sources]
        else:
            rows += _source_rows(frame, angle)
    table = [*aligned(rows), ""] if len(rows) > 1 else []
    totals = [] if stacked else [f"Noise power {fit['noise_power']:.4g}. Status {Status(fit['status']).name}."]
    return "\n".join([heading, "", *table, *totals, *footing])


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
    if frame["frequencies"] is not None and frame["band_powers"] is None:
        columns += [("frequency", frame["frequencies"], "z.5f")]
    return [*columns, ("power", frame["powers"], ".4g"), ("SNR (dB)", snrs_db(frame), "z.1f")]


def _source_rows(frame: Fields, angle: str) -> list[list[str]]:
    columns = _columns(frame, angle)
    return [
        [
            str(source + 1),
            *(_number(values[source], form) for _, values, form in columns),
            ", ".join(mark for name, mark in _MARKS.items() if frame[name] is not None and frame[name][source]),
        ]
        for source in range(len(frame["powers"]))
    ]


def _number(value: float, form: str) -> str:
    if form == ".2g" and 99 < value < math.inf:  # an error in degrees reads better without an exponent
        form = ".0f"
    return "-" if math.isnan(value) else format(float(value), form)


def aligned(rows: list[list[str]]) -> list[str]:
    """Numbers to the right, and the last column, which is words, to the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join([*map(str.rjust, row[:-1], widths), row[-1]]).rstrip() for row in rows]
