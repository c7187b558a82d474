"""WAV files, RF64 included, through soundfile."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mesa_jax.recordings.formats.stored import Index, Stored, library_errors, require

_FORMAT = "a WAV file"
# libsndfile reads a truncated file without complaint, and mentions the promised and true sizes only in its log.
_SIZE_MISMATCH = re.compile(r"(?:data|Riff size)\s*: (\d+) \(should be (\d+)\)")
# A recorder that writes to a pipe cannot know the length, and puts a size within this of 2 or 4 GiB in its place.
_PLACEHOLDER_MARGIN = 2**13


@contextlib.contextmanager
def open_wav(path: Path) -> Iterator[list[Stored]]:
    """The samples as `(samples, channels)`, with full scale at 1."""
    soundfile = require("soundfile", _FORMAT)
    with library_errors(_FORMAT):
        sound = soundfile.SoundFile(path)

    def read(index: Index) -> np.ndarray:
        start, stop, _ = index[0].indices(sound.frames)
        with library_errors(_FORMAT):
            sound.seek(start)
            return sound.read(stop - start, always_2d=True)[:, index[1]]

    with sound:
        _check_complete(sound.extra_info)
        yield [Stored((sound.frames, sound.channels), False, read, sensor_axis=1, sample_rate_hz=sound.samplerate)]


def _check_complete(log: str) -> None:
    for match in _SIZE_MISMATCH.finditer(log):
        promised, present = map(int, match.groups())
        if present < promised and -promised % 2**31 > _PLACEHOLDER_MARGIN:
            raise ValueError(f"The file is truncated: it holds {present:,} of the {promised:,} bytes in its header.")
