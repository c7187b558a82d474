"""Sound files, read through soundfile.

Two kinds of WAV file are decoded as raw samples instead: BW64, which soundfile refuses, and samples in slots wider than
their bits, which it misreads.
"""

import contextlib
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.io.raw import Encoding, read_interleaved
from mesa_jax.io.riff import Extent, Pcm, find_extent
from mesa_jax.io.stored import Index, Stored, import_extra, library_errors

SOUND_SUFFIXES = (".wav", ".rf64", ".bw64", ".bwf", ".w64", ".flac", ".aiff", ".aif", ".caf")
_FORMAT = "a WAV file or other sound"
# Enough of a file to tell whether its samples fill the high or the low bytes of their slots.
_NUM_PROBES, _SAMPLES_PER_PROBE = 16, 1024
# soundfile gives a length beyond this where the header has none.
_UNKNOWN_LENGTH = 2**62
# The encodings in which each sample stands alone, so that they can be read without the header's size.
_UNCOMPRESSED = ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW", "ALAW")


def read_sound(path: Path) -> Stored:
    """Return a sound file as `(samples, channels)`, with full scale at 1."""
    import_extra("soundfile", _FORMAT)
    with path.open("rb") as file:
        is_bw64 = file.read(4) == b"BW64"
        file.seek(0)
        extent = find_extent(file)
    pcm = extent and extent.pcm
    if extent and pcm and (is_bw64 or pcm.encoding.bits < 8 * pcm.encoding.size):
        stored = _read_by_block_alignment(path, extent, pcm).replace(sample_rate_hz=pcm.rate)
    else:
        stored = _read_with_soundfile(path, extent)
    if extent and extent.fault and stored.sample_rate_hz:
        seconds = stored.shape[0] / stored.sample_rate_hz
        return stored.with_notes(f"The size in the header {extent.fault}. Read to the end: {seconds:,.2f} s.")
    return stored


def _read_by_block_alignment(path: Path, extent: Extent, pcm: Pcm) -> Stored:
    """Decode PCM as raw samples. ALSA keeps a sample in the low bytes of a wider slot, and others in the high ones."""
    shape = (extent.size // (pcm.channels * pcm.encoding.size), pcm.channels)

    def stored_as(encoding: Encoding) -> Stored:
        return read_interleaved(lambda: path.open("rb"), extent.start, shape, encoding)

    if pcm.encoding.bits == 8 * pcm.encoding.size:
        return stored_as(pcm.encoding)
    slots = stored_as(pcm.encoding._replace(bits=8 * pcm.encoding.size))
    starts = np.arange(_NUM_PROBES) * shape[0] // _NUM_PROBES
    probed = np.concatenate([slots.read((slice(start, start + _SAMPLES_PER_PROBE), slice(None))) for start in starts])
    if np.any(probed < 0) and not np.any(probed * 2.0 ** (pcm.encoding.bits - 1) % 1):
        return slots
    return stored_as(pcm.encoding).with_notes(f"The samples are {pcm.encoding}.")


def _read_with_soundfile(path: Path, extent: Extent | None) -> Stored:
    with _open_soundfile(path, extent) as sound:
        shape, rate = (sound.frames, sound.channels), sound.samplerate
    if shape[0] > _UNKNOWN_LENGTH:
        raise InputError("Its header gives no length, as when FLAC is written to a pipe. Convert it to WAV.")

    def read(index: Index) -> np.ndarray:
        samples = range(shape[0])[index[0]]
        with _open_soundfile(path, extent) as sound, library_errors(_FORMAT):
            sound.seek(samples.start)
            return sound.read(len(samples), always_2d=True).reshape(len(samples), shape[1])[:, index[1]]

    if extent is None:  # A FLAC file that was cut short is refused now, and not after a pass over it.
        read((slice(-1, None), slice(None)))
    return Stored(shape, False, read, sensor_axis=1, sample_rate_hz=rate)


@contextlib.contextmanager
def _open_soundfile(path: Path, extent: Extent | None) -> Iterator[Any]:
    """Open a sound file for one read only, since a recording may have more files than a process may keep open."""
    soundfile = import_extra("soundfile", _FORMAT)
    with library_errors(_FORMAT):
        sound = soundfile.SoundFile(path)
    with sound:
        # Compressed samples need their header, and soundfile stops at the file's end if that comes first.
        if (
            extent is None
            or not extent.fault
            or (sound.subtype not in _UNCOMPRESSED and extent.size < extent.declared_size)
        ):
            yield sound
            return
    if sound.subtype not in _UNCOMPRESSED:
        raise InputError(f"The size in its header {extent.fault}, and it is compressed. Convert it to PCM.")
    encoding = (sound.samplerate, sound.channels, sound.subtype, extent.order.upper(), "RAW")
    with _HeaderlessFile(path, extent) as samples, soundfile.SoundFile(samples, "r", *encoding) as headerless:
        yield headerless


class _HeaderlessFile(io.FileIO):
    """A view of a file's samples as a file of their own, for soundfile to read without the header."""

    def __init__(self, path: Path, extent: Extent) -> None:
        super().__init__(path)
        self._extent = extent
        self.seek(0)

    def tell(self) -> int:
        return super().tell() - self._extent.start

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        origin = {os.SEEK_SET: 0, os.SEEK_CUR: self.tell(), os.SEEK_END: self._extent.size}[whence]
        return super().seek(self._extent.start + origin + offset) - self._extent.start
