"""WAV files, RF64 included, through soundfile."""

import contextlib
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mesa_jax.recordings.formats.riff import Extent, find_samples
from mesa_jax.recordings.formats.stored import Index, Stored, library_errors, require

_FORMAT = "a WAV file"
# The encodings in which each sample stands alone, so that they can be read without the header's size.
_UNCOMPRESSED = ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW", "ALAW")


class _Samples(io.FileIO):
    """A file's samples as a file of their own, for soundfile to read without a header."""

    def __init__(self, path: Path, extent: Extent) -> None:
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
        extent = find_samples(file)
    with _opened(path, extent) as sound:
        shape, rate = (sound.frames, sound.channels), sound.samplerate

    def read(index: Index) -> np.ndarray:
        samples = range(shape[0])[index[0]]
        with _opened(path, extent) as sound, library_errors(_FORMAT):
            sound.seek(samples.start)
            return sound.read(len(samples), always_2d=True)[:, index[1]]

    stored = Stored(shape, False, read, sensor_axis=1, sample_rate_hz=rate)
    if extent and extent.fault:
        return stored.noting(f"The size in the header {extent.fault}. Read to the end: {shape[0] / rate:,.2f} s.")
    return stored


@contextlib.contextmanager
def _opened(path: Path, extent: Extent | None) -> Iterator[Any]:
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
