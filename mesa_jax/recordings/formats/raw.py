"""Samples with no header, as radios and recorders write them. A SigMF dataset is such a file too."""

from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np

from mesa_jax.recordings.formats.encoding import Encoding
from mesa_jax.recordings.formats.stored import Index, Stored

# The type of I and of Q, under the names that SoapySDR, UHD, GNU Radio, SigMF, URH and PortaPack give it.
_NAMES = {
    "cf32": (".cf32", ".fc32", ".32fc", ".cfile", ".complex"),
    "cf64": (".cf64", ".fc64"),
    "cs32": (".cs32", ".sc32", ".ci32"),
    "cs16": (".cs16", ".sc16", ".ci16", ".16sc", ".c16", ".complex32s"),
    "cu16": (".cu16", ".complex32u"),
    "cs8": (".cs8", ".sc8", ".ci8", ".c8", ".complex16s"),
    "cu8": (".cu8", ".uc8", ".complex16u"),
}
RAW_TYPES = {suffix: name for name, suffixes in _NAMES.items() for suffix in suffixes}
_OTHER_FORMATS = {
    (b"RIFF", b"RF64", b"BW64"): ".wav",
    (b"fLaC",): ".flac",
    (b"\x93NUMPY",): ".npy",
    (b"MATLAB",): ".mat",
    (b"\x89HDF",): ".h5",
}


def read_raw(path: Path, encoding: Encoding, channels: int | None) -> Stored:
    """One sample of each channel comes before the next of any."""
    with path.open("rb") as file:
        check_headerless(file.read(8))
    channels, size = known_channels(channels), path.stat().st_size
    count, spare = divmod(size, encoding.stride * channels)
    if spare:
        cause = "It is truncated" + (", or has another number of channels: give `num_channels`" * (channels > 1))
        raise ValueError(f"Its {size:,} bytes are not whole samples of {channels} channel(s) of {encoding}. {cause}.")
    arrangement = "one channel a file" if channels == 1 else f"{channels} interleaved channels"
    stored = interleaved(lambda: path.open("rb"), 0, (count, channels), encoding)
    return stored.noting(f"Took raw {encoding} as {arrangement}.")


def known_channels(channels: int | None) -> int:
    """The count, which raw samples cannot do without."""
    if channels is None:
        raise ValueError(
            "Raw data does not say how many channels it interleaves. Give `array` for all of them, or `num_channels`, "
            "or one file for each channel."
        )
    return channels


def check_headerless(start: bytes) -> None:
    """Refuse what begins as another format does."""
    for signatures, suffix in _OTHER_FORMATS.items():
        if start.startswith(signatures):
            raise ValueError(
                f"These are not raw samples: they have the header of a {suffix} file. Give it that extension, and no "
                "`format`."
            )


def interleaved(opener: Callable[[], IO[bytes]], start: int, shape: tuple[int, int], encoding: Encoding) -> Stored:
    """The `(samples, channels)` that begin at byte `start`."""
    stride = shape[1] * encoding.stride

    def read(index: Index) -> np.ndarray:
        samples = range(shape[0])[index[0]]
        with opener() as file:
            file.seek(start + samples.start * stride)
            content = file.read(len(samples) * stride)
        if len(content) < len(samples) * stride:
            raise ValueError("The file is truncated: it ended while its samples were being read.")
        return encoding.decode(content, shape[1])[:, index[1]]

    return Stored(shape, encoding.is_complex, read, sensor_axis=1)
