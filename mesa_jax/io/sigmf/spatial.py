"""SigMF's `spatial` extension: phase offsets, calibration segments, and the positions of the array's elements."""

from typing import Any, NamedTuple

import numpy as np

from mesa_jax._checks import InputError, warn
from mesa_jax.io.sigmf.files import Capture
from mesa_jax.io.stored import Index, Stored, format_list, library_errors

GEOMETRY_FIELD = "spatial:element_geometry"
_PHASE_FIELD = "spatial:phase_offset"
_CALIBRATION_FIELD = "spatial:calibration"
_ROTATION_FIELD = "spatial:aperture_rotation"
_FORMAT = "SigMF with valid spatial fields"
# A turn of less than this between captures is a compass's jitter.
_MAX_JITTER_DEG = 1.0


class Stream(NamedTuple):
    """One recording, with what its `spatial` fields say about the array.

    Attributes:
        stored: The samples.
        num_elements: The size of the whole array, or 0 if it is not given.
        geometry: `(elements, 3)` in metres, for the whole array or for this recording's channels.
    """

    stored: Stored
    num_elements: int
    geometry: np.ndarray | None


def apply_spatial_fields(stored: Stored, fields: dict[str, Any], captures: list[Capture]) -> Stream:
    """Return the recording with its phase offsets removed and its calibration segments marked as excluded."""
    used = measurement_captures(captures)
    with library_errors(_FORMAT):
        index, size = fields.get("spatial:channel_index"), int(fields.get("spatial:num_elements") or 0)
        elements = None if index is None else tuple(range(int(index), int(index) + stored.shape[1]))
        degrees = np.array([float(capture.fields.get(_PHASE_FIELD) or 0) for capture in used])
        if not np.isfinite(degrees).all():
            raise InputError(f"{_PHASE_FIELD} is not finite")
        orientations: dict[str, list[float | None]] = {
            "spatial:aperture_azimuth": [_aperture_angle(fields, "azimuth") for _, fields in used],
            "spatial:aperture_bearing": [_aperture_angle(fields, "elevation") for _, fields in used],
            _ROTATION_FIELD: [_degrees(fields.get(_ROTATION_FIELD)) or 0 for _, fields in used],
        }
    for field, angles in orientations.items():
        _warn_if_turning([angle for angle in angles if angle is not None], field)
    # A phase that the whole array shares changes no angle.
    if degrees.any() and (stored.is_complex or stored.shape[1] < max(size, 2)):
        stored = _remove_phase_offsets(stored, [capture.span.start for capture in used], degrees)
    stored = _exclude_calibration(stored.replace(elements=elements), captures)
    return Stream(stored, size, _common_geometry(used))


def measurement_captures(captures: list[Capture]) -> list[Capture]:
    """Return the captures that are not for calibration, or all of them if there is no other."""
    return [capture for capture in captures if not _is_calibration(capture)] or captures


def with_positions(stream: Stream, nominal: np.ndarray | None = None) -> Stored:
    """Return the samples with their channels' positions, or with a note if the geometry does not give them all.

    `nominal` is the geometry of the whole array, from the stream's collection.
    """
    found = _channel_positions(stream, nominal)
    if found is None and not (stream.geometry is None and nominal is None):
        return stream.stored.with_notes(f"{GEOMETRY_FIELD} does not give every channel a known point, and is not used.")
    return stream.stored.replace(positions_m=found)


def parse_geometry(geometry: Any) -> np.ndarray:
    """Return a geometry field as `(elements, 3)` in metres, with NaN for a point that is unknown."""
    with library_errors(f"SigMF with a valid {GEOMETRY_FIELD}"):
        points = [one.get("point") if isinstance(one, dict) else one for one in geometry]
        return np.array([[np.nan] * 3 if point is None else point for point in points], float).reshape(len(points), 3)


def _is_calibration(capture: Capture) -> bool:
    return capture.fields.get(_CALIBRATION_FIELD) not in (None, False)


def _remove_phase_offsets(stored: Stored, starts: list[int], degrees: np.ndarray) -> Stored:
    """Return the samples with the phase offset of each capture removed. The captures begin at `starts`."""
    if not stored.is_complex:
        raise InputError(f"Its samples are real, so {_PHASE_FIELD} cannot be taken out of them. Save them as I/Q.")
    edges, phasors = np.array(starts[1:], int), np.exp(-1j * np.deg2rad(degrees))

    def read(index: Index) -> np.ndarray:
        capture = np.searchsorted(edges, np.arange(*index[0].indices(stored.shape[0])), side="right")
        with np.errstate(invalid="ignore"):
            return stored.read(index) * phasors[capture, None]

    shown = format_list([f"{value:g}" for value in dict.fromkeys(degrees.tolist())])
    return stored.replace(read=read).with_notes(f"Removed the phase offset of {shown} degrees ({_PHASE_FIELD}).")


def _exclude_calibration(stored: Stored, captures: list[Capture]) -> Stored:
    """Mark calibration captures as excluded, and samples before the first capture if their phase is unknown."""
    spans = [capture.span for capture in captures if _is_calibration(capture)]
    if len(spans) == len(captures):
        warn(f"Every capture is marked {_CALIBRATION_FIELD}, so this is the calibration signal.")
        return stored
    if spans:
        stored = stored.with_notes(
            f"Left out {sum(map(len, spans)):,} samples marked as calibration ({_CALIBRATION_FIELD})."
        )
    first = captures[0]
    if first.span.start and (first.fields.get(_PHASE_FIELD) or _is_calibration(first)):
        spans.append(range(first.span.start))
        stored = stored.with_notes(f"Left out the {first.span.start:,} samples before the first capture.")
    return stored.replace(excluded=tuple(spans))


def _aperture_angle(fields: dict[str, Any], name: str) -> float | None:
    """Return a capture's azimuth or elevation in degrees, from either of the fields that may give it."""
    return _degrees((fields.get("spatial:aperture_bearing") or {}).get(name, fields.get(f"spatial:aperture_{name}")))


def _degrees(value: Any) -> float | None:
    return None if value is None else float(value)


def _warn_if_turning(angles: list[float], field: str) -> None:
    turn = max((abs((angle - angles[0] + 180) % 360 - 180) for angle in angles), default=0)
    if turn > _MAX_JITTER_DEG:
        warn(
            f"The array turns by {turn:.3g} degrees between captures ({field}). Angles are measured "
            "from the array, so one source may show as several."
        )


def _common_geometry(captures: list[Capture]) -> np.ndarray | None:
    """Return the geometry on which the captures agree, if any gives one."""
    geometries = [fields[GEOMETRY_FIELD] for _, fields in captures if fields.get(GEOMETRY_FIELD)]
    if any(geometry != geometries[0] for geometry in geometries[1:]):
        raise InputError(f"Its captures differ in {GEOMETRY_FIELD}. Save each geometry as a recording of its own.")
    return parse_geometry(geometries[0]) if geometries else None


def _channel_positions(stream: Stream, nominal: np.ndarray | None) -> np.ndarray | None:
    """Return the positions of a stream's channels, from its own geometry or else from the whole array's."""
    found = stream.geometry
    if found is None or len(found) != stream.stored.shape[1]:
        found = _element_positions(found, stream.stored.elements)
    is_known = found is not None and np.isfinite(found).all()
    return found if is_known else _element_positions(nominal, stream.stored.elements)


def _element_positions(geometry: np.ndarray | None, elements: tuple[int, ...] | None) -> np.ndarray | None:
    """Return these elements' rows of a geometry, if all are present and known."""
    if geometry is None or elements is None or not 0 <= elements[0] <= elements[-1] < len(geometry):
        return None
    rows = geometry[list(elements)]
    return rows if np.isfinite(rows).all() else None
