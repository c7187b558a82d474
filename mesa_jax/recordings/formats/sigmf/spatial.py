"""The `spatial` extension: phase offsets, calibration segments, and which element of the array is where."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from mesa_jax.recordings.formats.stored import Index, Stored, library_errors, listed

GEOMETRY = "spatial:element_geometry"
_PHASE, _CALIBRATION = "spatial:phase_offset", "spatial:calibration"
_ROTATION = "spatial:aperture_rotation"
_FORMAT = "SigMF with valid spatial fields"
# A turn of less than this many degrees between captures is a compass's jitter.
_STEADY_DEG = 1.0


class Capture(NamedTuple):
    """The samples of a dataset that one entry of `captures` describes."""

    span: range
    fields: dict[str, Any]


class Stream(NamedTuple):
    """A recording, with the size and the geometry that it states: the whole array's, or its own channels'."""

    stored: Stored
    num_elements: int
    geometry: np.ndarray | None


def measured(captures: list[Capture]) -> list[Capture]:
    """The captures that are not for calibration, or all of them if there is no other."""
    return [capture for capture in captures if not _is_calibration(capture)] or captures


def _is_calibration(capture: Capture) -> bool:
    return capture.fields.get(_CALIBRATION) not in (None, False)


def honoured(stored: Stored, fields: dict[str, Any], captures: list[Capture]) -> Stream:
    """The recording with its phases aligned and its calibration segments marked to be left out."""
    used = measured(captures)
    with library_errors(_FORMAT):
        index, size = fields.get("spatial:channel_index"), int(fields.get("spatial:num_elements") or 0)
        elements = None if index is None else tuple(range(int(index), int(index) + stored.shape[1]))
        degrees = np.array([float(capture.fields.get(_PHASE) or 0) for capture in used])
        if not np.isfinite(degrees).all():
            raise ValueError(f"{_PHASE} is not finite")
        turns: dict[str, list[float | None]] = {
            "spatial:aperture_azimuth": [_angle(fields, "azimuth") for _, fields in used],
            "spatial:aperture_bearing": [_angle(fields, "elevation") for _, fields in used],
            _ROTATION: [_degrees(fields.get(_ROTATION)) or 0 for _, fields in used],
        }
    for field, angles in turns.items():
        _warn_if_turning([angle for angle in angles if angle is not None], field)
    # A phase that the whole array shares changes no angle.
    if degrees.any() and (stored.is_complex or stored.shape[1] < max(size, 2)):
        stored = _aligned(stored, [capture.span.start for capture in used], degrees)
    stored = _without_calibration(stored.changed(elements=elements), captures)
    return Stream(stored, size, _steady_geometry(used))


def _aligned(stored: Stored, starts: list[int], degrees: np.ndarray) -> Stored:
    if not stored.is_complex:
        raise ValueError(f"Its samples are real, so {_PHASE} cannot be taken out of them. Save them as I/Q.")
    edges, turns = np.array(starts[1:], int), np.exp(-1j * np.deg2rad(degrees))

    def read(index: Index) -> np.ndarray:
        capture = np.searchsorted(edges, np.arange(*index[0].indices(stored.shape[0])), side="right")
        with np.errstate(invalid="ignore"):
            return stored.read(index) * turns[capture, None]

    shown = listed([f"{value:g}" for value in dict.fromkeys(degrees.tolist())])
    return stored.changed(read=read).noting(f"Removed the phase offset of {shown} degrees ({_PHASE}).")


def _without_calibration(stored: Stored, captures: list[Capture]) -> Stored:
    spans = [capture.span for capture in captures if _is_calibration(capture)]
    if len(spans) == len(captures):
        warnings.warn(f"Every capture is marked {_CALIBRATION}, so this is the calibration signal.", stacklevel=1)
        return stored
    if spans:
        stored = stored.noting(f"Left out {sum(map(len, spans)):,} samples marked as calibration ({_CALIBRATION}).")
    first = captures[0]
    if first.span.start and (first.fields.get(_PHASE) or _is_calibration(first)):
        spans.append(range(first.span.start))
        stored = stored.noting(f"Left out the {first.span.start:,} samples before the first capture.")
    return stored.changed(excluded=tuple(spans))


def _angle(fields: dict[str, Any], name: str) -> float | None:
    return _degrees((fields.get("spatial:aperture_bearing") or {}).get(name, fields.get(f"spatial:aperture_{name}")))


def _degrees(value: Any) -> float | None:
    return None if value is None else float(value)


def _warn_if_turning(angles: list[float], field: str) -> None:
    turn = max((abs((angle - angles[0] + 180) % 360 - 180) for angle in angles), default=0)
    if turn > _STEADY_DEG:
        warnings.warn(
            f"The array turns by {turn:.3g} degrees between captures ({field}). Angles are measured "
            "from the array, so one source may show as several.",
            stacklevel=1,
        )


def _steady_geometry(captures: list[Capture]) -> np.ndarray | None:
    stated = [fields[GEOMETRY] for _, fields in captures if fields.get(GEOMETRY)]
    if any(geometry != stated[0] for geometry in stated[1:]):
        raise ValueError(f"Its captures differ in {GEOMETRY}. Save each geometry as a recording of its own.")
    return points(stated[0]) if stated else None


def points(geometry: Any) -> np.ndarray:
    """`(elements, 3)` in metres, with NaN for a point that is unknown."""
    with library_errors(f"SigMF with a valid {GEOMETRY}"):
        stated = [one.get("point") if isinstance(one, dict) else one for one in geometry]
        return np.array([[np.nan] * 3 if point is None else point for point in stated], float).reshape(len(stated), 3)


def _positions(stream: Stream, nominal: np.ndarray | None) -> np.ndarray | None:
    """Where the stream's channels are, by its own geometry or else by the whole array's `nominal` one."""
    found = stream.geometry
    if found is None or len(found) != stream.stored.shape[1]:
        found = _rows(found, stream.stored.elements)
    return _rows(nominal, stream.stored.elements) if found is None or not np.isfinite(found).all() else found


def _rows(geometry: np.ndarray | None, elements: tuple[int, ...] | None) -> np.ndarray | None:
    if geometry is None or elements is None or not 0 <= elements[0] <= elements[-1] < len(geometry):
        return None
    rows = geometry[list(elements)]
    return rows if np.isfinite(rows).all() else None


def placed(stream: Stream, nominal: np.ndarray | None = None) -> Stored:
    """The stream with its channels' positions, or with a note if the stated geometry does not give them."""
    found = _positions(stream, nominal)
    if found is None and not (stream.geometry is None and nominal is None):
        return stream.stored.noting(f"{GEOMETRY} does not give every channel a known point, and is not used.")
    return stream.stored.changed(positions_m=found)
