"""Samples that arrive on a pipe: raw, or behind a WAV header that cannot give their length."""

import io
from typing import IO

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.io.raw import Encoding, check_headerless, require_channel_count
from mesa_jax.io.riff import declared_extent, is_wave
from mesa_jax.io.stored import ENDLESS, PIECE_VALUES, Index, Stored

# No recorder writes more than this before the samples.
_MAX_HEADER_BYTES = 2**20


def read_stream(stream: IO[bytes], encoding: Encoding | None, channels: int | None) -> Stored:
    """Return `(ENDLESS, channels)` samples, to be read once and in order. A read past the end raises `EOFError`."""
    buffered, rate = _read_exactly(stream, 12), None
    if not buffered:
        raise InputError("No samples arrived: the input is empty.")
    if is_wave(buffered):
        encoding, channels, rate = _read_wav_header(stream, buffered)
        buffered = b""
    check_headerless(buffered)
    if encoding is None:
        raise InputError("Raw samples need `format`, such as s16le for sound or cf32 for I/Q.")
    channels = require_channel_count(channels)
    stride, position = channels * encoding.stride, 0

    def take(samples: int) -> bytes:
        nonlocal buffered, position
        buffered += _read_exactly(stream, samples * stride - len(buffered))
        if len(buffered) < samples * stride:
            raise EOFError
        content, buffered, position = buffered[: samples * stride], buffered[samples * stride :], position + samples
        return content

    def read(index: Index) -> np.ndarray:
        samples = range(ENDLESS)[index[0]]
        assert samples.start >= position
        while position < samples.start:
            take(min(samples.start - position, PIECE_VALUES // channels + 1))
        return encoding.decode(take(len(samples)), channels)[:, index[1]]

    note = f"Took {channels} interleaved channels of {encoding}{', as the WAV header says' * bool(rate)}."
    return Stored((ENDLESS, channels), encoding.is_complex, read, sensor_axis=1, sample_rate_hz=rate, notes=(note,))


def _read_exactly(stream: IO[bytes], size: int) -> bytes:
    """Read this many bytes, or fewer at the end of the stream. One read of a pipe may return less."""
    content = bytearray()
    while len(content) < size and (more := stream.read(size - len(content))):
        content += more
    return bytes(content)


def _read_wav_header(stream: IO[bytes], header: bytes) -> tuple[Encoding, int, int]:
    """Read the rest of a WAV header, and return its encoding, number of channels and sample rate."""
    while len(chunk := _read_exactly(stream, 8)) == 8:
        header, size = header + chunk, int.from_bytes(chunk[4:], "big" if header.startswith(b"RIFX") else "little")
        if chunk.startswith(b"data") or len(header) + size > _MAX_HEADER_BYTES:
            break
        header += _read_exactly(stream, size + size % 2)
    extent = declared_extent(io.BytesIO(header))
    if extent is None or extent.pcm is None:
        raise InputError("The WAV header is damaged, or its samples are compressed. Send raw samples, with `format`.")
    return extent.pcm
