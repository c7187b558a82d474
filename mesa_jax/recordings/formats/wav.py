"""Sound files, through soundfile but for the two kinds of WAV file that it refuses or misreads."""

import contextlib
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mesa_jax.recordings.formats.encoding import Encoding
from mesa_jax.recordings.formats.raw import interleaved
from mesa_jax.recordings.formats.riff import Pcm, SampleBytes, find_samples
from mesa_jax.recordings.formats.stored import Index, Stored, library_errors, require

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
        raise ValueError("Its header gives no length, as when FLAC is written to a pipe. Convert it to WAV.")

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
        raise ValueError(f"The size in its header {extent.fault}, and it is compressed. Convert it to PCM.")
    encoding = (sound.samplerate, sound.channels, sound.subtype, extent.order.upper(), "RAW")
    with _Samples(path, extent) as samples, soundfile.SoundFile(samples, "r", *encoding) as headerless:
        yield headerless
