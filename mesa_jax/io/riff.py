"""The extent of the samples in a WAV file, found from its RIFF chunks.

The header's 32-bit size is written last, and is often missing, a placeholder, or wrapped at 4 GB. soundfile trusts it,
which is why this reader is written by hand.
"""

import os
import re
import struct
from typing import IO, Literal, NamedTuple

from mesa_jax._checks import InputError
from mesa_jax.io.raw import Encoding

# The size in a header wraps round at this.
_SIZE_MODULUS = 2**32
# A recorder that writes to a pipe cannot know the length, and puts a size within this of 2 or 4 GiB in its place.
_PLACEHOLDER_MARGIN = 2**17
# Fewer stray bytes than this after the samples are padding or an ID3v1 tag.
_MAX_PADDING_BYTES = 2**10
# Where the size is unknown, this much of the file's end is searched for tags.
_TAG_SEARCH_BYTES = 2**16
# No recorder writes more chunks than this before the samples, or after them.
_MAX_CHUNKS = 1000
_CHUNK_NAME = re.compile(rb"[A-Za-z_][\w \-]{3}")
_METADATA_CHUNK_NAME = re.compile(rb"LIST|id3 |ID3 |cue |bext|iXML|smpl|PEAK")
# The format codes in a `fmt ` chunk.
_FORMAT_INTEGER, _FORMAT_FLOAT, _FORMAT_EXTENSIBLE = 1, 3, 0xFFFE

_ByteOrder = Literal["little", "big"]


class Pcm(NamedTuple):
    """The format of uncompressed samples, as a header gives it."""

    encoding: Encoding
    channels: int
    rate: int


class Extent(NamedTuple):
    """The bytes of a file that hold samples.

    Attributes:
        start: The offset of the first.
        size: How many there are.
        declared_size: How many the header says.
        order: Their byte order.
        pcm: Their format, unless they are compressed.
        fault: What is wrong with the size in the header, or "" if it is right.
    """

    start: int
    size: int
    declared_size: int
    order: _ByteOrder
    pcm: Pcm | None = None
    fault: str = ""


def find_extent(file: IO[bytes]) -> Extent | None:
    """Return the true extent of the samples, or None if this is not a WAV file with a data chunk."""
    declared = declared_extent(file)
    if declared is None:
        return None
    present = file.seek(0, os.SEEK_END) - declared.start
    is_placeholder = -declared.size % 2**31 <= _PLACEHOLDER_MARGIN
    if present < declared.size and not is_placeholder:
        raise InputError(f"The file is truncated: it holds {present:,} of the {declared.size:,} bytes in its header.")
    for size in reversed(range(declared.size, present + 1, _SIZE_MODULUS)):
        if _samples_end_at(file, declared._replace(size=size), present):
            return declared._replace(size=size, fault="" if size == declared.size else "wrapped at 4 GB")
    fault = "is a placeholder" if is_placeholder and declared.size else "was never finalised"
    return declared._replace(size=_size_before_tags(file, declared, present), fault=fault)


def declared_extent(file: IO[bytes]) -> Extent | None:
    """Return the extent that the header declares, or None if this is not a WAV file with a data chunk."""
    signature = file.read(12)
    if not is_wave(signature):
        return None
    order: _ByteOrder = "big" if signature.startswith(b"RIFX") else "little"
    offset, long_size, pcm = len(signature), None, None
    for _ in range(_MAX_CHUNKS):
        name, size = _read_chunk_header(file, offset, order)
        if name == b"data":
            size = size if long_size is None else long_size
            return Extent(offset + 8, size, size, order, pcm)
        if name == b"ds64":
            long_size = int.from_bytes(file.read(16)[8:], order)
        if name == b"fmt ":
            pcm = _parse_format_chunk(file.read(min(size, 28)).ljust(28, b"\0"), ">" if order == "big" else "<")
        offset += 8 + size + size % 2
    return None


def is_wave(signature: bytes) -> bool:
    """Return whether these first twelve bytes open a WAV file of any kind."""
    return signature[:4] in (b"RIFF", b"RIFX", b"RF64", b"BW64") and signature[8:] == b"WAVE"


def _read_chunk_header(file: IO[bytes], offset: int, order: _ByteOrder) -> tuple[bytes, int]:
    """Return the name and the size of the chunk at an offset."""
    file.seek(offset)
    return file.read(4), int.from_bytes(file.read(4), order)


def _parse_format_chunk(chunk: bytes, order: str) -> Pcm | None:
    """Return the format of uncompressed samples, or None for any other.

    A sample's size comes from the block alignment, since the count of bits may leave out its padding.
    """
    code, channels, rate, block, bits, extended = struct.unpack(f"{order}HHI4xHH8xI", chunk)
    code = extended if code == _FORMAT_EXTENSIBLE else code
    size, spare = divmod(block, channels or 1)
    if spare or not (channels and rate and 0 < bits <= 8 * size):
        return None
    if code == _FORMAT_FLOAT and bits == 8 * size in (32, 64):
        return Pcm(Encoding("f", size, bits, order), channels, rate)
    if code != _FORMAT_INTEGER or size > 4:
        return None
    encoding = Encoding("i", size, 8 * -(-bits // 8), order) if size > 1 else Encoding("u", 1, 8, zero=128)
    return Pcm(encoding, channels, rate)


def _samples_end_at(file: IO[bytes], extent: Extent, present: int) -> bool:
    """Return whether only padding, tags or other chunks follow the extent, and no more samples."""
    stop, spare = extent.start + extent.size, present - extent.size
    if spare <= min(_MAX_PADDING_BYTES, extent.size // 8):
        return True
    for offset in {stop, stop + extent.size % 2}:  # Not every program pads an odd size.
        name, _ = _read_chunk_header(file, offset, extent.order)
        if _METADATA_CHUNK_NAME.match(name) or name in (b"ID3\3", b"ID3\4"):
            return True
        if _chunks_fill(file, offset, extent.start + present, extent.order):
            return True
    return False


def _chunks_fill(file: IO[bytes], offset: int, end: int, order: _ByteOrder) -> bool:
    """Return whether chunks follow each other from an offset to the file's end, which samples do not by chance."""
    for _ in range(_MAX_CHUNKS):
        name, size = _read_chunk_header(file, offset, order)
        if not _CHUNK_NAME.fullmatch(name) or offset + 8 + size > end:
            return False
        offset += 8 + size + size % 2
        if end - offset < 8:
            return True
    return False


def _size_before_tags(file: IO[bytes], declared: Extent, present: int) -> int:
    """Return the size up to any tags at the end, whose text would be read as very loud samples."""
    tail = max(0, present - _TAG_SEARCH_BYTES)
    file.seek(declared.start + tail)
    sizes = [tail + match.start() for match in _METADATA_CHUNK_NAME.finditer(file.read())]
    end = declared.start + present
    return next((size for size in sizes if _chunks_fill(file, declared.start + size, end, declared.order)), present)
