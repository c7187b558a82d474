"""Samples with no header, as radios write them. A SigMF dataset is such a file too."""

from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np

from mesa_jax.recordings.formats.stored import Index, Stored

# The type of I and of Q, under the names that SoapySDR, UHD, GNU Radio, SigMF, URH and PortaPack give it.
_NAMES = {
    "<f4": (".cf32", ".fc32", ".32fc", ".cfile", ".complex"),
    "<f8": (".cf64", ".fc64"),
    "<i4": (".cs32", ".sc32", ".ci32"),
    "<i2": (".cs16", ".sc16", ".ci16", ".16sc", ".c16", ".complex32s"),
    "<u2": (".cu16", ".complex32u"),
    "i1": (".cs8", ".sc8", ".ci8", ".c8", ".complex16s"),
    "u1": (".cu8", ".uc8", ".complex16u"),
}
RAW_TYPES = {suffix: np.dtype(part) for part, suffixes in _NAMES.items() for suffix in suffixes}
_OTHER_FORMATS = {b"RIFF": ".wav", b"RF64": ".wav", b"\x93NUMPY": ".npy", b"MATLAB": ".mat"}


def read_raw(path: Path, channels: int | None) -> Stored:
    """Little-endian I and Q in turn, with one sample of each channel before the next of any."""
    part, size = RAW_TYPES[path.suffix.lower()], path.stat().st_size
    _check_headerless(path)
    if channels is None:
        raise ValueError(
            "Raw I/Q does not say how many channels it interleaves. Give `array`, or one file for each channel."
        )
    count, spare = divmod(size, 2 * part.itemsize * channels)
    if spare:
        cause = "It is truncated" + (", or `array` has the wrong number of sensors" if channels > 1 else "")
        raise ValueError(f"Its {size:,} bytes are not whole samples of {channels} channel(s) of {part} I/Q. {cause}.")
    # An RTL-SDR's zero lies halfway between 127 and 128.
    zero = np.iinfo(part).max / 2 if part.kind == "u" else 0
    read = interleaved(lambda: path.open("rb"), 0, (count, channels), part, True, zero)
    arrangement = "one channel a file" if channels == 1 else f"{channels} interleaved channels, one for each sensor"
    return Stored((count, channels), True, read, sensor_axis=1, notes=(f"Took raw {part} I/Q as {arrangement}.",))


def _check_headerless(path: Path) -> None:
    with path.open("rb") as file:
        start = file.read(8)
    for signature, suffix in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise ValueError(f"This is not raw I/Q: it has the header of a {suffix} file. Give it that extension.")


def interleaved(
    opener: Callable[[], IO[bytes]], start: int, shape: tuple[int, int], part: np.dtype, is_complex: bool, zero: float
) -> Callable[[Index], np.ndarray]:
    """A reader of the `(samples, channels)` that begin at byte `start`. Integers have `zero` at 0, full scale at 1."""
    stride = shape[1] * part.itemsize * (1 + is_complex)
    exact = np.promote_types(part, np.float32)

    def read(index: Index) -> np.ndarray:
        samples = range(shape[0])[index[0]]
        with opener() as file:
            file.seek(start + samples.start * stride)
            content = file.read(len(samples) * stride)
        if len(content) < len(samples) * stride:
            raise ValueError("The file is truncated: it ended while its samples were being read.")
        values = np.frombuffer(content, part).astype(exact)
        if part.kind != "f":
            values -= zero
            values /= 2.0 ** (8 * part.itemsize - 1)
        values = values.view(np.promote_types(exact, np.complex64)) if is_complex else values
        return values.reshape(-1, shape[1])[:, index[1]]

    return read
