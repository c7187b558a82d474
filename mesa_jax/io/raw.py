"""Raw samples with no header, as radios and recorders write them, and the encodings of a sample.

SigMF datasets, streams and some WAV files are decoded here too.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.io.stored import Index, Stored

# The type of I and of Q, under the extensions that SoapySDR, UHD, GNU Radio, SigMF, URH and PortaPack give it.
_SUFFIXES_BY_TYPE = {
    "cf32": (".cf32", ".fc32", ".32fc", ".cfile", ".complex"),
    "cf64": (".cf64", ".fc64"),
    "cs32": (".cs32", ".sc32", ".ci32"),
    "cs16": (".cs16", ".sc16", ".ci16", ".16sc", ".c16", ".complex32s"),
    "cu16": (".cu16", ".complex32u"),
    "cs8": (".cs8", ".sc8", ".ci8", ".c8", ".complex16s"),
    "cu8": (".cu8", ".uc8", ".complex16u"),
}
RAW_TYPES = {suffix: name for name, suffixes in _SUFFIXES_BY_TYPE.items() for suffix in suffixes}
# ffmpeg's s16le, ALSA's S16_LE and S24_3LE, SigMF's ci16_le, SoapySDR's cs16 and NumPy's int16.
_ENCODING_NAME = re.compile(r"(?:pcm_)?([cr]?)([siuf])(8|16|24|32|64)(_3|_)?(le|be)?")
_SYNONYMS = {"float64": "f64", "float32": "f32", "float": "f32", "uint": "u", "int": "s", "sc": "cs", "fc": "cf"}
# The first bytes of other formats, whose headers must not be read as samples.
_SIGNATURES = {
    (b"RIFF", b"RF64", b"BW64"): ".wav",
    (b"fLaC",): ".flac",
    (b"\x93NUMPY",): ".npy",
    (b"MATLAB",): ".mat",
    (b"\x89HDF",): ".h5",
}


class Encoding(NamedTuple):
    """How one number of a sample is stored. A complex sample has two numbers: I, then Q.

    Attributes:
        kind: "i" for a signed integer, "u" for an unsigned one, or "f" for a float.
        size: The number of bytes that it takes.
        bits: The number of low bits that hold the value.
        order: The byte order, "<" or ">".
        is_complex: Whether the samples are I/Q.
        zero: The value of an unsigned integer that stands for 0.
    """

    kind: str
    size: int
    bits: int
    order: str = "<"
    is_complex: bool = False
    zero: float = 0.0

    @property
    def stride(self) -> int:
        """Return the number of bytes in a sample of one channel."""
        return self.size * (1 + self.is_complex)

    def decode(self, content: bytes, channels: int) -> np.ndarray:
        """Return interleaved bytes as `(samples, channels)`, with integers scaled to a full scale of 1."""
        if self.size == 3:
            padding = (0, 1) if self.order == "<" else (1, 0)
            padded = np.pad(np.frombuffer(content, "u1").reshape(-1, 3), ((0, 0), padding))
            return self._replace(size=4).decode(padded.tobytes(), channels)
        values = np.frombuffer(content, f"{self.order}{self.kind}{self.size}")
        if spare := 8 * self.size - self.bits:  # The bits above may be zeros, and not copies of the sign.
            values = values << spare >> spare
        values = values.astype(np.promote_types(values.dtype, np.float32))
        if self.kind != "f":
            values -= self.zero
            values /= 2.0 ** (self.bits - 1)
        values = values.view(np.promote_types(values.dtype, np.complex64)) if self.is_complex else values
        return values.reshape(-1, channels)

    def __str__(self) -> str:
        name = {"i": "int", "u": "uint", "f": "float"}[self.kind] + str(self.bits)
        slots = f" in {self.size}-byte slots" * (self.bits < 8 * self.size)
        zero = f" (zero at {self.zero:.11g})" * (self.kind == "u")
        return "big-endian " * (self.order == ">") + name + " I/Q" * self.is_complex + slots + zero


def read_raw(path: Path, encoding: Encoding, channels: int | None, in_blocks: bool) -> Stored:
    """Return interleaved samples as `(samples, channels)`, or one channel after another as `(channels, samples)`."""
    with path.open("rb") as file:
        check_headerless(file.read(8))
    channels, size = require_channel_count(channels), path.stat().st_size
    count, spare = divmod(size, encoding.stride * channels)
    if spare:
        cause = "It is truncated" + (", or has another number of channels: give `num_channels`" * (channels > 1))
        raise InputError(f"Its {size:,} bytes are not whole samples of {channels} channel(s) of {encoding}. {cause}.")
    stored = read_interleaved(lambda: path.open("rb"), 0, (count, channels), encoding)
    arrangement = f"{channels} interleaved channels (`sensor_axis=0` reads one channel after another)"
    if in_blocks:
        whole = read_interleaved(lambda: path.open("rb"), 0, (channels * count, 1), encoding)
        stored, arrangement = _as_blocks(whole, channels), f"{channels} channels, one after another"
    return stored.with_notes(f"Took raw {encoding} as {'one channel a file' if channels == 1 else arrangement}.")


def _as_blocks(whole: Stored, channels: int) -> Stored:
    """Return one long column as `(channels, samples)`."""
    count = whole.shape[0] // channels

    def read(index: Index) -> np.ndarray:
        start, stop, _ = index[1].indices(count)
        firsts = range(0, channels * count, count)[index[0]]
        return np.stack([whole.read((slice(first + start, first + stop), slice(None)))[:, 0] for first in firsts])

    return Stored((channels, count), whole.is_complex, read, sensor_axis=0)


def read_interleaved(opener: Callable[[], IO[bytes]], start: int, shape: tuple[int, int], encoding: Encoding) -> Stored:
    """Return the interleaved `(samples, channels)` that begin at byte `start` of the file that `opener` opens."""
    stride = shape[1] * encoding.stride

    def read(index: Index) -> np.ndarray:
        samples = range(shape[0])[index[0]]
        with opener() as file:
            file.seek(start + samples.start * stride)
            content = file.read(len(samples) * stride)
        if len(content) < len(samples) * stride:
            raise InputError("The file is truncated: it ended while its samples were being read.")
        return encoding.decode(content, shape[1])[:, index[1]]

    return Stored(shape, encoding.is_complex, read, sensor_axis=1)


def parse_encoding(name: object) -> Encoding:
    """Return the encoding that a value of `format` names."""
    text = str(name).strip().lower()
    for word, letters in _SYNONYMS.items():
        text = text.replace(word, letters)
    match = _ENCODING_NAME.fullmatch(text)
    if match is None or (match[2] == "f" and int(match[3]) < 32) or (match[4] == "_3" and match[3] != "24"):
        raise InputError(
            "`format` names the type of raw samples, such as u8, s16le, s24le, s32le or f32le for sound, ALSA's "
            f"S24_LE, or cu8, cs16 or cf32 for I/Q; got {name!r}."
        )
    is_complex, kind, bits = match[1] == "c", match[2].replace("s", "i"), int(match[3])
    # ALSA's S24_LE has slots of four bytes, and ffmpeg's s24le of three.
    size = 4 if bits == 24 and match[4] == "_" else bits // 8
    # An RTL-SDR's zero lies halfway between 127 and 128, and that of sound at 128.
    zero = 2 ** (bits - 1) - is_complex / 2 if kind == "u" else 0
    return Encoding(kind, size, bits, ">" if match[5] == "be" else "<", is_complex, zero)


def require_channel_count(channels: int | None) -> int:
    """Return the number of channels, which must be given for raw samples."""
    if channels is None:
        raise InputError(
            "Raw data does not say how many channels it interleaves. Give `array` for all of them, or `num_channels`, "
            "or one file for each channel."
        )
    return channels


def check_headerless(start: bytes) -> None:
    """Refuse bytes that begin with the signature of another format."""
    for signatures, suffix in _SIGNATURES.items():
        if start.startswith(signatures):
            raise InputError(
                f"These are not raw samples: they have the header of a {suffix} file. Give it that extension, and no "
                "`format`."
            )
