"""One SigMF recording: a dataset, and the `core` metadata that give its type, captures, carrier and timing."""

import bisect
import contextlib
import posixpath
import re
from datetime import UTC, datetime
from typing import Any

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.io.raw import Encoding, read_interleaved
from mesa_jax.io.sigmf.files import (
    DATA_SUFFIX,
    METADATA_FORMAT,
    Capture,
    Finder,
    Member,
    find_with_suffix,
    read_metadata,
)
from mesa_jax.io.sigmf.spatial import Stream, apply_spatial_fields, measurement_captures
from mesa_jax.io.stored import ENDLESS, Index, Stored, import_extra, is_same_frequency, library_errors

_INDEX_FIELD = "core:global_index"
_DATATYPE = re.compile(r"[cr](?:f32|f64|[iu](?:8|16|32))(?:_le|_be)?")


def read_recording(meta: Member, find: Finder) -> Stream:
    """Return a recording as `(samples, channels)`, checked against its metadata and aligned in phase."""
    metadata = read_metadata(meta, "global")
    fields = metadata["global"]
    data = _find_dataset(meta, fields, find)
    with library_errors(METADATA_FORMAT):
        entries = sorted(metadata.get("captures") or [{}], key=_sample_start)
        headers = [_count_field(capture, "core:header_bytes") for capture in entries]
        offset, trailer = _count_field(fields, "core:offset"), _count_field(fields, "core:trailing_bytes")
        ends = [
            _sample_start(one) + _count_field(one, "core:sample_count") for one in metadata.get("annotations") or []
        ]
        rate = _hertz_field(fields, "core:sample_rate")
    if any(headers[1:]):
        raise InputError("Headers lie between its captures (core:header_bytes). Save the samples alone.")
    stored = _read_dataset(data, fields, headers[0], trailer)
    _verify_checksum(data, fields.get("core:sha512"))
    if (missing := max(ends, default=0) - offset - stored.shape[0]) > 0:
        stored = stored.with_notes(
            f"An annotation runs {missing:,} samples past the end, so the data may be truncated."
        )
    captures = _capture_spans(entries, offset, stored.shape[0])
    stream = apply_spatial_fields(stored.replace(sample_rate_hz=rate, first_sample=offset), fields, captures)
    tuned = stream.stored.replace(carrier_hz=_common_carrier(measurement_captures(captures)))
    return stream._replace(stored=_apply_global_index(tuned, captures))


def _count_field(fields: dict[str, Any], key: str, default: int = 0) -> int:
    """Return a field that is a whole number. Its default is also the least that it may be."""
    count = default if fields.get(key) is None else int(fields[key])
    if count < default:
        raise InputError(f"{key} is {count}")
    return count


def _hertz_field(fields: dict[str, Any], key: str) -> float | None:
    """Return a rate or a frequency, or None if it is unknown, for which programs write 0 and sometimes less."""
    value = float(fields.get(key) or 0)
    return value if 0 < value < np.inf else None


def _sample_start(segment: dict[str, Any]) -> int:
    return int(segment.get("core:sample_start", 0))


def _find_dataset(meta: Member, fields: dict[str, Any], find: Finder) -> Member:
    named = fields.get("core:dataset")
    data = find(meta.sibling_name(str(named))) if named else find_with_suffix(find, meta.stem, DATA_SUFFIX)
    name = named or posixpath.basename(meta.stem) + DATA_SUFFIX
    if data is None:
        raise InputError(f"A SigMF recording is a pair of files, and {name} is missing.")
    if data.size == 0:
        raise InputError(f"Its data file {name} is empty.")
    return data


def _read_dataset(data: Member, fields: dict[str, Any], header: int, trailer: int) -> Stored:
    """Return the `(samples, channels)` between a dataset's header and trailer, whose sizes are in bytes."""
    sigmf = import_extra("sigmf", "a SigMF recording")
    if "core:datatype" in fields and not _DATATYPE.fullmatch(str(fields["core:datatype"])):
        raise InputError(
            f"core:datatype is {str(fields['core:datatype'])[:40]!r}, which is not a SigMF type. One is c or r; then "
            "f32, f64, i32, i16, i8, u32, u16 or u8; then _le or _be: for example cf32_le."
        )
    with library_errors("a SigMF recording"):
        datatype = sigmf.sigmffile.dtype_info(fields["core:datatype"])
        channels = _count_field(fields, "core:num_channels", 1)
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
    stored = read_interleaved(data.open, header, (count, channels), encoding)
    if bits > 8 and "_" not in fields["core:datatype"]:
        return stored.with_notes("core:datatype gives no byte order. Took it as little-endian.")
    return stored.with_notes(f"The samples are {encoding}.") if zero else stored


def _verify_checksum(data: Member, sha512: object) -> None:
    if sha512 and not data.has_checksum(sha512):
        raise InputError(
            f"The file is truncated, damaged or changed: the hash of {data.name} is not the checksum in core:sha512."
        )


def _capture_spans(entries: list[dict[str, Any]], offset: int, count: int) -> list[Capture]:
    """Return the captures that hold samples, with spans counted from the dataset's first sample."""
    starts = [_sample_start(capture) for capture in entries]
    # Indices include core:offset, but some programs count from the file's start, and the first index shows it.
    if starts[0] < offset and starts[-1] < count:
        offset = 0
    edges = [min(max(start - offset, 0), count) for start in starts]
    spans = map(range, edges, [*edges[1:], count])
    captures = [Capture(span, fields) for span, fields in zip(spans, entries, strict=True) if span]
    return captures or [Capture(range(count), entries[0])]


def _common_carrier(captures: list[Capture]) -> float | None:
    """Return the centre frequency that the captures share, if any gives one."""
    with library_errors(METADATA_FORMAT):
        carriers = sorted({carrier for _, fields in captures if (carrier := _hertz_field(fields, "core:frequency"))})
    if carriers and not is_same_frequency(carriers[0], carriers[-1]):
        raise InputError(
            f"Its captures are tuned to {len(carriers)} frequencies, from {carriers[0]:.12g} to {carriers[-1]:.12g} "
            "Hz, and one covariance needs one wavelength. Save each frequency as a recording of its own."
        )
    return carriers[0] if carriers else None


def _apply_global_index(stored: Stored, captures: list[Capture]) -> Stored:
    """Return the samples at their indices in the receiver's own count, with dropped ones marked as excluded."""
    with library_errors(f"SigMF with a valid {_INDEX_FIELD}"):
        indices = [None if fields.get(_INDEX_FIELD) is None else int(fields[_INDEX_FIELD]) for _, fields in captures]
    first = stored.first_sample if indices[0] is None else indices[0] - captures[0].span.start
    # Where each unbroken run begins in the dataset, and how many samples were dropped before it.
    starts, dropped, is_increasing = [0], [0], True
    for (span, _), index in zip(captures, indices, strict=True):
        gap = 0 if index is None else index - (first + span.start + dropped[-1])
        is_increasing = is_increasing and 0 <= gap < ENDLESS - dropped[-1]
        if gap and is_increasing:
            starts.append(span.start)
            dropped.append(dropped[-1] + gap)
    stored = stored.replace(first_sample=first, start_time_s=_start_time(stored, captures[0], first))
    if not is_increasing:
        stored = stored.with_notes(f"{_INDEX_FIELD} goes backwards, so it was not used from there on.")
    return _with_gaps(stored, starts, dropped) if dropped[-1] else stored


def _with_gaps(stored: Stored, starts: list[int], dropped: list[int]) -> Stored:
    """Shift each unbroken run of samples by the number dropped before it, and exclude the gaps."""
    moved = [start + count for start, count in zip(starts, dropped, strict=True)]

    def read(index: Index) -> np.ndarray:
        # No piece reaches into a gap, since the gaps are excluded.
        shift = dropped[bisect.bisect_right(moved, index[0].start) - 1]
        return stored.read((slice(index[0].start - shift, index[0].stop - shift), index[1]))

    def shifted(span: range) -> range:
        shift = dropped[bisect.bisect_right(starts, span.start) - 1]
        return range(span.start + shift, span.stop + shift)

    gaps = [range(start + before, end) for start, before, end in zip(starts[1:], dropped, moved[1:], strict=False)]
    note = f"{dropped[-1]:,} samples were dropped in recording ({_INDEX_FIELD}). Left that time out of every channel."
    shape, excluded = (stored.shape[0] + dropped[-1], stored.shape[1]), (*map(shifted, stored.excluded), *gaps)
    return stored.replace(shape=shape, read=read, excluded=excluded).with_notes(note)


def _start_time(stored: Stored, capture: Capture, first: int) -> float | None:
    """Return the time of the sample numbered 0, in seconds since 1970, or None if `core:datetime` is unreadable."""
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        time = datetime.fromisoformat(capture.fields.get("core:datetime"))  # type: ignore[arg-type]
        before = (first + capture.span.start) / stored.sample_rate_hz if stored.sample_rate_hz else 0
        return time.replace(tzinfo=time.tzinfo or UTC).timestamp() - before
    return None
