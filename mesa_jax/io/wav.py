"""Where a WAV file's samples really end. Its header's 32-bit size is written last, and often not at all."""

import contextlib
import io
import os
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, Literal, NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.io.raw import Encoding, interleaved
from mesa_jax.io.stored import Index, Stored, library_errors, require

_WRAP = 2**32
# A recorder that writes to a pipe cannot know the length, and puts a size within this of 2 or 4 GiB in its place.
_PLACEHOLDER_MARGIN = 2**17
# Fewer stray bytes than this after the samples are padding or an ID3v1 tag.
_PADDING = 2**10
# Where the size is unknown, this much of the file's end is searched for tags.
_TAIL = 2**16
# No recorder writes more chunks than this before the samples, or after them.
_MAX_CHUNKS = 1000
_CHUNK_NAME = re.compile(rb"[A-Za-z_][\w \-]{3}")
_TAG_NAME = re.compile(rb"LIST|id3 |ID3 |cue |bext|iXML|smpl|PEAK")
_INTEGERS, _FLOATS, _EXTENSIBLE = 1, 3, 0xFFFE


class Pcm(NamedTuple):
    """What the header says of samples that are not compressed."""

    encoding: Encoding
    channels: int
    rate: int


class SampleBytes(NamedTuple):
    """The bytes that hold samples.

    Attributes:
        start: The first of them.
        size: How many there are.
        stated: How many the header says.
        order: Their byte order.
        pcm: What they hold, unless they are compressed.
        fault: What is wrong with the size in the header, or nothing.
    """

    start: int
    size: int
    stated: int
    order: Literal["little", "big"]
    pcm: Pcm | None = None
    fault: str = ""


def find_samples(file: IO[bytes]) -> SampleBytes | None:
    """The extent of the samples, or None if this is not a RIFF, RIFX or RF64 file with a chunk of them."""
    stated = stated_extent(file)
    if stated is None:
        return None
    present = file.seek(0, os.SEEK_END) - stated.start
    is_placeholder = -stated.size % 2**31 <= _PLACEHOLDER_MARGIN
    if present < stated.size and not is_placeholder:
        raise InputError(f"The file is truncated: it holds {present:,} of the {stated.size:,} bytes in its header.")
    for size in reversed(range(stated.size, present + 1, _WRAP)):
        if _is_end(file, stated._replace(size=size), present):
            return stated._replace(size=size, fault="" if size == stated.size else "wrapped at 4 GB")
    fault = "is a placeholder" if is_placeholder and stated.size else "was never finalised"
    return stated._replace(size=_before_tags(file, stated, present), fault=fault)


def _chunk(file: IO[bytes], place: int, order: Literal["little", "big"]) -> tuple[bytes, int]:
    file.seek(place)
    return file.read(4), int.from_bytes(file.read(4), order)


def is_wave(signature: bytes) -> bool:
    """Whether these first twelve bytes open a WAV file of any kind."""
    return signature[:4] in (b"RIFF", b"RIFX", b"RF64", b"BW64") and signature[8:] == b"WAVE"


def stated_extent(file: IO[bytes]) -> SampleBytes | None:
    """The extent by the header alone."""
    signature = file.read(12)
    if not is_wave(signature):
        return None
    order: Literal["little", "big"] = "big" if signature.startswith(b"RIFX") else "little"
    place, long_size, pcm = len(signature), None, None
    for _ in range(_MAX_CHUNKS):
        name, size = _chunk(file, place, order)
        if name == b"data":
            size = size if long_size is None else long_size
            return SampleBytes(place + 8, size, size, order, pcm)
        if name == b"ds64":
            long_size = int.from_bytes(file.read(16)[8:], order)
        if name == b"fmt ":
            pcm = _pcm(file.read(min(size, 28)).ljust(28, b"\0"), ">" if order == "big" else "<")
        place += 8 + size + size % 2
    return None


def _pcm(chunk: bytes, order: str) -> Pcm | None:
    """A sample's size comes from the block alignment, since the count of bits may leave out its padding."""
    tag, channels, rate, block, bits, extended = struct.unpack(f"{order}HHI4xHH8xI", chunk)
    tag, (size, spare) = extended if tag == _EXTENSIBLE else tag, divmod(block, channels or 1)
    if spare or not (channels and rate and 0 < bits <= 8 * size):
        return None
    if tag == _FLOATS and bits == 8 * size in (32, 64):
        return Pcm(Encoding("f", size, bits, order), channels, rate)
    if tag != _INTEGERS or size > 4:
        return None
    encoding = Encoding("i", size, 8 * -(-bits // 8), order) if size > 1 else Encoding("u", 1, 8, zero=128)
    return Pcm(encoding, channels, rate)


def _is_end(file: IO[bytes], extent: SampleBytes, present: int) -> bool:
    """Whether what follows the extent is anything but more samples."""
    stop, spare = extent.start + extent.size, present - extent.size
    if spare <= min(_PADDING, extent.size // 8):
        return True
    for place in {stop, stop + extent.size % 2}:  # Not every program pads an odd size.
        name, _ = _chunk(file, place, extent.order)
        if _TAG_NAME.match(name) or name in (b"ID3\3", b"ID3\4"):
            return True
        if _chunks_fill(file, place, extent.start + present, extent.order):
            return True
    return False


def _chunks_fill(file: IO[bytes], place: int, end: int, order: Literal["little", "big"]) -> bool:
    """Whether chunks follow each other from here to the file's end, which samples do not do by chance."""
    for _ in range(_MAX_CHUNKS):
        name, size = _chunk(file, place, order)
        if not _CHUNK_NAME.fullmatch(name) or place + 8 + size > end:
            return False
        place += 8 + size + size % 2
        if end - place < 8:
            return True
    return False


def _before_tags(file: IO[bytes], stated: SampleBytes, present: int) -> int:
    """The size up to any tags at the end, whose text would be read as very loud samples."""
    tail = max(0, present - _TAIL)
    file.seek(stated.start + tail)
    sizes = [tail + match.start() for match in _TAG_NAME.finditer(file.read())]
    end = stated.start + present
    return next((size for size in sizes if _chunks_fill(file, stated.start + size, end, stated.order)), present)


# ~ Sound files, through soundfile but for the two kinds of WAV file that it refuses or misreads.

SOUND_SUFFIXES = (".wav", ".rf64", ".bw64", ".bwf", ".w64", ".flac", ".aiff", ".aif", ".caf")
_FORMAT = "a WAV file or other sound"
# Which end of its slot a sample fills shows in this many places, with this many samples at each.
_PLACES, _SAMPLES = 16, 1024
# soundfile gives a length beyond this where the header has none.
_UNKNOWN_LENGTH = 2**62
# The encodings in which each sample stands alone, so that they can be read without the header's size.
_UNCOMPRESSED = ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW", "ALAW")


class _Samples(io.FileIO):
    """A file's samples as a file of their own, for soundfile to read without a header."""

    def __init__(self, path: Path, extent: SampleBytes) -> None:
        super().__init__(path)
        self._extent = extent
        self.seek(0)

    def tell(self) -> int:
        return super().tell() - self._extent.start

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        origin = {os.SEEK_SET: 0, os.SEEK_CUR: self.tell(), os.SEEK_END: self._extent.size}[whence]
        return super().seek(self._extent.start + origin + offset) - self._extent.start


def read_wav(path: Path) -> Stored:
    """The samples as `(samples, channels)`, with full scale at 1."""
    require("soundfile", _FORMAT)
    with path.open("rb") as file:
        is_bw64 = file.read(4) == b"BW64"
        file.seek(0)
        extent = find_samples(file)
    pcm = extent and extent.pcm
    if extent and pcm and (is_bw64 or pcm.encoding.bits < 8 * pcm.encoding.size):
        stored = _by_block_alignment(path, extent, pcm).changed(sample_rate_hz=pcm.rate)
    else:
        stored = _by_soundfile(path, extent)
    if extent and extent.fault and stored.sample_rate_hz:
        seconds = stored.shape[0] / stored.sample_rate_hz
        return stored.noting(f"The size in the header {extent.fault}. Read to the end: {seconds:,.2f} s.")
    return stored


def _by_block_alignment(path: Path, extent: SampleBytes, pcm: Pcm) -> Stored:
    """ALSA keeps a sample in the low bytes of a wider slot, and some others in the high ones."""
    shape = (extent.size // (pcm.channels * pcm.encoding.size), pcm.channels)

    def stored_as(encoding: Encoding) -> Stored:
        return interleaved(lambda: path.open("rb"), extent.start, shape, encoding)

    if pcm.encoding.bits == 8 * pcm.encoding.size:
        return stored_as(pcm.encoding)
    slots, starts = stored_as(pcm.encoding._replace(bits=8 * pcm.encoding.size)), np.arange(_PLACES) * shape[0]
    seen = np.concatenate([slots.read((slice(start, start + _SAMPLES), slice(None))) for start in starts // _PLACES])
    if np.any(seen < 0) and not np.any(seen * 2.0 ** (pcm.encoding.bits - 1) % 1):
        return slots
    return stored_as(pcm.encoding).noting(f"The samples are {pcm.encoding}.")


def _by_soundfile(path: Path, extent: SampleBytes | None) -> Stored:
    with _opened(path, extent) as sound:
        shape, rate = (sound.frames, sound.channels), sound.samplerate
    if shape[0] > _UNKNOWN_LENGTH:
        raise InputError("Its header gives no length, as when FLAC is written to a pipe. Convert it to WAV.")

    def read(index: Index) -> np.ndarray:
        samples = range(shape[0])[index[0]]
        with _opened(path, extent) as sound, library_errors(_FORMAT):
            sound.seek(samples.start)
            return sound.read(len(samples), always_2d=True).reshape(len(samples), shape[1])[:, index[1]]

    if extent is None:  # A FLAC file that was cut short is refused now, and not after a pass over it.
        read((slice(-1, None), slice(None)))
    return Stored(shape, False, read, sensor_axis=1, sample_rate_hz=rate)


@contextlib.contextmanager
def _opened(path: Path, extent: SampleBytes | None) -> Iterator[Any]:
    """The file is open only while it is read, since a recording may have more files than a process may open."""
    soundfile = require("soundfile", _FORMAT)
    with library_errors(_FORMAT):
        sound = soundfile.SoundFile(path)
    with sound:
        # Compressed samples need their header, and soundfile stops at the file's end if that comes first.
        if extent is None or not extent.fault or (sound.subtype not in _UNCOMPRESSED and extent.size < extent.stated):
            yield sound
            return
    if sound.subtype not in _UNCOMPRESSED:
        raise InputError(f"The size in its header {extent.fault}, and it is compressed. Convert it to PCM.")
    encoding = (sound.samplerate, sound.channels, sound.subtype, extent.order.upper(), "RAW")
    with _Samples(path, extent) as samples, soundfile.SoundFile(samples, "r", *encoding) as headerless:
        yield headerless
