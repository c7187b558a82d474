"""One recording: a dataset, and the metadata that describe it."""

import posixpath
import re
from typing import Any

import numpy as np

from mesa_jax.recordings.formats.encoding import Encoding
from mesa_jax.recordings.formats.raw import interleaved
from mesa_jax.recordings.formats.sigmf import spatial, timing
from mesa_jax.recordings.formats.sigmf.members import DATA, Finder, Member, read_metadata, with_suffix
from mesa_jax.recordings.formats.sigmf.spatial import Capture, Stream
from mesa_jax.recordings.formats.stored import Stored, are_alike, library_errors, require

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
        raise ValueError("Headers lie between its captures (core:header_bytes). Save the samples alone.")
    stored = _samples(data, fields, headers[0], trailer)
    _check_whole(data, fields.get("core:sha512"))
    if (missing := max(ends, default=0) - offset - stored.shape[0]) > 0:
        stored = stored.noting(f"An annotation runs {missing:,} samples past the end, so the data may be truncated.")
    captures = _captures(listed, offset, stored.shape[0])
    stream = spatial.honoured(stored.changed(sample_rate_hz=rate, first_sample=offset), fields, captures)
    tuned = stream.stored.changed(carrier_hz=_carrier(spatial.measured(captures)))
    return stream._replace(stored=timing.on_the_clock(tuned, captures))


def _count(fields: dict[str, Any], key: str, default: int = 0) -> int:
    count = default if fields.get(key) is None else int(fields[key])
    if count < default:
        raise ValueError(f"{key} is {count}")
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
        raise ValueError(f"A SigMF recording is a pair of files, and {name} is missing.")
    if data.size == 0:
        raise ValueError(f"Its data file {name} is empty.")
    return data


def _samples(data: Member, fields: dict[str, Any], header: int, trailer: int) -> Stored:
    sigmf = require("sigmf", "a SigMF recording")
    if "core:datatype" in fields and not _DATATYPE.fullmatch(str(fields["core:datatype"])):
        raise ValueError(
            f"core:datatype is {str(fields['core:datatype'])[:40]!r}, which is not a SigMF type. One is c or r; then "
            "f32, f64, i32, i16, i8, u32, u16 or u8; then _le or _be: for example cf32_le."
        )
    with library_errors("a SigMF recording"):
        datatype = sigmf.sigmffile.dtype_info(fields["core:datatype"])
        channels = _count(fields, "core:num_channels", 1)
    count, spare = divmod(data.size - header - trailer, datatype["sample_size"] * channels)
    if spare or count < 1:
        raise ValueError(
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
        raise ValueError(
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
        raise ValueError(
            f"Its captures are tuned to {len(carriers)} frequencies, from {carriers[0]:.12g} to {carriers[-1]:.12g} "
            "Hz, and one covariance needs one wavelength. Save each frequency as a recording of its own."
        )
    return carriers[0] if carriers else None
