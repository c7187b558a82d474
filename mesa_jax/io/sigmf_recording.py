"""The files of a recording, whether they lie in a folder or in an archive."""

import bisect
import contextlib
import hashlib
import json
import posixpath
import re
import warnings
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.io.raw import Encoding, interleaved
from mesa_jax.io.stored import ENDLESS, Index, Stored, are_alike, check_size, library_errors, listed, require

META, DATA, COLLECTION, ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf-collection", ".sigmf"
# Room for about half a million annotations.
_MAX_METADATA_BYTES = 10**8
# Besides `spatial`, the extensions that only describe a recording, and do not change how its samples are read.
_KNOWN_EXTENSIONS = ("core", "spatial", "antenna", "capture_details", "signal", "traceability")


class Member(NamedTuple):
    """One file. Its name has the folders inside an archive, separated by slashes."""

    name: str
    size: int
    open: Callable[[], IO[bytes]]

    @property
    def stem(self) -> str:
        """The name without its extension."""
        return posixpath.splitext(self.name)[0]

    def beside(self, name: str) -> str:
        """The full name of another file in the same folder."""
        return posixpath.normpath(posixpath.join(posixpath.dirname(self.name), name))

    def has_checksum(self, sha512: object) -> bool:
        """Whether the content has this SHA-512, in digits of either case."""
        with self.open() as file:
            return hashlib.file_digest(cast(Any, file), "sha512").hexdigest() == str(sha512).strip().lower()


Finder = Callable[[str], Member | None]


def in_folder(folder: Path, name: str) -> Member | None:
    """The file of this name, if there is one."""
    path = folder / name
    return Member(name, path.stat().st_size, lambda: path.open("rb")) if path.is_file() else None


def with_suffix(find: Finder, stem: str, suffix: str) -> Member | None:
    """The file with this extension, in either case."""
    return find(stem + suffix) or find(stem + suffix.upper())


def read_metadata(member: Member, section: str) -> dict[str, Any]:
    """A JSON file, unless its `section` requires an extension that could change what the samples mean."""
    check_size(f"Reading {member.name}", member.size, "Save it with fewer annotations.", _MAX_METADATA_BYTES)
    with member.open() as file, library_errors("SigMF metadata"):
        content = file.read()
        # Only remarks can be in a legacy code page, and none is used.
        metadata = json.loads(content.decode(json.detect_encoding(content), errors="replace"))
        required = _required(metadata[section].get("core:extensions") or [])
    if unknown := [name for name in required if name not in _KNOWN_EXTENSIONS]:
        raise InputError(
            f"It requires the SigMF extension {', '.join(map(repr, unknown))}, which this reader does not know. If "
            'that does not change what the samples mean, set its "optional" to true in core:extensions.'
        )
    return metadata


def _required(extensions: Any) -> list[str]:
    if isinstance(extensions, dict):  # Before version 1, each name had the word "optional" or a version.
        return [name for name, version in extensions.items() if version != "optional"]
    return [one["name"] for one in extensions if isinstance(one, dict) and not one.get("optional", True)]


# ~ The `spatial` extension: phase offsets, calibration segments, and which element of the array is where.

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
            raise InputError(f"{_PHASE} is not finite")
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
        raise InputError(f"Its samples are real, so {_PHASE} cannot be taken out of them. Save them as I/Q.")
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
        raise InputError(f"Its captures differ in {GEOMETRY}. Save each geometry as a recording of its own.")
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


# ~ When a recording's samples were taken: their numbers in the receiver's own count, and the time by its clock.

_INDEX = "core:global_index"


def on_the_clock(stored: Stored, captures: list[Capture]) -> Stored:
    """The samples at their global indices, with those that were dropped marked to be left out of every channel."""
    with library_errors(f"SigMF with a valid {_INDEX}"):
        stated = [None if fields.get(_INDEX) is None else int(fields[_INDEX]) for _, fields in captures]
    first = stored.first_sample if stated[0] is None else stated[0] - captures[0].span.start
    # Where each unbroken run begins in the dataset, and how many samples were dropped before it.
    starts, dropped, is_steady = [0], [0], True
    for (span, _), index in zip(captures, stated, strict=True):
        more = 0 if index is None else index - (first + span.start + dropped[-1])
        is_steady = is_steady and 0 <= more < ENDLESS - dropped[-1]
        if more and is_steady:
            starts.append(span.start)
            dropped.append(dropped[-1] + more)
    stored = stored.changed(first_sample=first, started=_started(stored, captures[0], first))
    if not is_steady:
        stored = stored.noting(f"{_INDEX} goes backwards, so it was not used from there on.")
    return _with_gaps(stored, starts, dropped) if dropped[-1] else stored


def _with_gaps(stored: Stored, starts: list[int], dropped: list[int]) -> Stored:
    moved = [start + count for start, count in zip(starts, dropped, strict=True)]

    def read(index: Index) -> np.ndarray:
        """No piece reaches into a gap, since they are excluded."""
        shift = dropped[bisect.bisect_right(moved, index[0].start) - 1]
        return stored.read((slice(index[0].start - shift, index[0].stop - shift), index[1]))

    def later(span: range) -> range:
        shift = dropped[bisect.bisect_right(starts, span.start) - 1]
        return range(span.start + shift, span.stop + shift)

    gaps = [range(start + before, end) for start, before, end in zip(starts[1:], dropped, moved[1:], strict=False)]
    note = f"{dropped[-1]:,} samples were dropped in recording ({_INDEX}). Left that time out of every channel."
    shape, excluded = (stored.shape[0] + dropped[-1], stored.shape[1]), (*map(later, stored.excluded), *gaps)
    return stored.changed(shape=shape, read=read, excluded=excluded).noting(note)


def _started(stored: Stored, capture: Capture, first: int) -> float | None:
    """A time that cannot be read says nothing."""
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        time = datetime.fromisoformat(capture.fields.get("core:datetime"))  # type: ignore[arg-type]
        before = (first + capture.span.start) / stored.sample_rate_hz if stored.sample_rate_hz else 0
        return time.replace(tzinfo=time.tzinfo or UTC).timestamp() - before
    return None


# ~ One recording: a dataset, and the metadata that describe it.

_METADATA = "SigMF metadata"
_DATATYPE = re.compile(r"[cr](?:f32|f64|[iu](?:8|16|32))(?:_le|_be)?")


def read_recording(meta: Member, find: Finder) -> Stream:
    """The samples as `(samples, channels)`, checked against the metadata and aligned in phase."""
    metadata = read_metadata(meta, "global")
    fields = metadata["global"]
    data = _dataset(meta, fields, find)
    with library_errors(_METADATA):
        listed = sorted(metadata.get("captures") or [{}], key=_start)
        headers = [_count(capture, "core:header_bytes") for capture in listed]
        offset, trailer = _count(fields, "core:offset"), _count(fields, "core:trailing_bytes")
        ends = [_start(one) + _count(one, "core:sample_count") for one in metadata.get("annotations") or []]
        rate = _hertz(fields, "core:sample_rate")
    if any(headers[1:]):
        raise InputError("Headers lie between its captures (core:header_bytes). Save the samples alone.")
    stored = _samples(data, fields, headers[0], trailer)
    _check_whole(data, fields.get("core:sha512"))
    if (missing := max(ends, default=0) - offset - stored.shape[0]) > 0:
        stored = stored.noting(f"An annotation runs {missing:,} samples past the end, so the data may be truncated.")
    captures = _captures(listed, offset, stored.shape[0])
    stream = honoured(stored.changed(sample_rate_hz=rate, first_sample=offset), fields, captures)
    tuned = stream.stored.changed(carrier_hz=_carrier(measured(captures)))
    return stream._replace(stored=on_the_clock(tuned, captures))


def _count(fields: dict[str, Any], key: str, default: int = 0) -> int:
    count = default if fields.get(key) is None else int(fields[key])
    if count < default:
        raise InputError(f"{key} is {count}")
    return count


def _hertz(fields: dict[str, Any], key: str) -> float | None:
    """A rate or a frequency. Programs that do not know it write 0, and sometimes less."""
    value = float(fields.get(key) or 0)
    return value if 0 < value < np.inf else None


def _start(segment: dict[str, Any]) -> int:
    return int(segment.get("core:sample_start", 0))


def _dataset(meta: Member, fields: dict[str, Any], find: Finder) -> Member:
    named = fields.get("core:dataset")
    data = find(meta.beside(str(named))) if named else with_suffix(find, meta.stem, DATA)
    name = named or posixpath.basename(meta.stem) + DATA
    if data is None:
        raise InputError(f"A SigMF recording is a pair of files, and {name} is missing.")
    if data.size == 0:
        raise InputError(f"Its data file {name} is empty.")
    return data


def _samples(data: Member, fields: dict[str, Any], header: int, trailer: int) -> Stored:
    sigmf = require("sigmf", "a SigMF recording")
    if "core:datatype" in fields and not _DATATYPE.fullmatch(str(fields["core:datatype"])):
        raise InputError(
            f"core:datatype is {str(fields['core:datatype'])[:40]!r}, which is not a SigMF type. One is c or r; then "
            "f32, f64, i32, i16, i8, u32, u16 or u8; then _le or _be: for example cf32_le."
        )
    with library_errors("a SigMF recording"):
        datatype = sigmf.sigmffile.dtype_info(fields["core:datatype"])
        channels = _count(fields, "core:num_channels", 1)
    count, spare = divmod(data.size - header - trailer, datatype["sample_size"] * channels)
    if spare or count < 1:
        raise InputError(
            f"The file is truncated, or its metadata are wrong: {data.name} does not hold whole samples of "
            f"{channels} channel(s) of {fields['core:datatype']}."
        )
    part = np.dtype(datatype["component_dtype"])
    bits, order = 8 * part.itemsize, ">" if part.byteorder == ">" else "<"
    # The sigmf package reads unsigned samples with this zero, so a file that it wrote or checked means this one.
    zero = 2 ** (bits - 1) if part.kind == "u" else 0
    encoding = Encoding(part.kind, part.itemsize, bits, order, datatype["is_complex"], zero)
    stored = interleaved(data.open, header, (count, channels), encoding)
    if bits > 8 and "_" not in fields["core:datatype"]:
        return stored.noting("core:datatype gives no byte order. Took it as little-endian.")
    return stored.noting(f"The samples are {encoding}.") if zero else stored


def _check_whole(data: Member, sha512: object) -> None:
    if sha512 and not data.has_checksum(sha512):
        raise InputError(
            f"The file is truncated, damaged or changed: the hash of {data.name} is not the checksum in core:sha512."
        )


def _captures(listed: list[dict[str, Any]], offset: int, count: int) -> list[Capture]:
    """The captures that hold samples, counted from the dataset's first."""
    starts = [_start(capture) for capture in listed]
    # Indices include core:offset, but some programs count from the file's start, and the first index shows it.
    if starts[0] < offset and starts[-1] < count:
        offset = 0
    edges = [min(max(start - offset, 0), count) for start in starts]
    spans = map(range, edges, [*edges[1:], count])
    captures = [Capture(span, fields) for span, fields in zip(spans, listed, strict=True) if span]
    return captures or [Capture(range(count), listed[0])]


def _carrier(captures: list[Capture]) -> float | None:
    with library_errors(_METADATA):
        carriers = sorted({carrier for _, fields in captures if (carrier := _hertz(fields, "core:frequency"))})
    if carriers and not are_alike(carriers[0], carriers[-1]):
        raise InputError(
            f"Its captures are tuned to {len(carriers)} frequencies, from {carriers[0]:.12g} to {carriers[-1]:.12g} "
            "Hz, and one covariance needs one wavelength. Save each frequency as a recording of its own."
        )
    return carriers[0] if carriers else None
