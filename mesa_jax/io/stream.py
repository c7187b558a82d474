"""Samples that arrive on a pipe: raw, or behind a WAV header whose length cannot be known."""

import io
from typing import IO

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.io import wav
from mesa_jax.io.raw import Encoding, check_headerless, known_channels
from mesa_jax.io.stored import ENDLESS, PIECE_VALUES, Index, Stored

# No recorder writes more than this before the samples.
_LONGEST_HEADER = 2**20


def read_stream(stream: IO[bytes], encoding: Encoding | None, channels: int | None) -> Stored:
    """`(ENDLESS, channels)`, to be read once and in order. A read past the last sample raises `EOFError`."""
    waiting, rate = _exactly(stream, 12), None
    if not waiting:
        raise InputError("No samples arrived: the input is empty.")
    if wav.is_wave(waiting):
        encoding, channels, rate = _from_header(stream, waiting)
        waiting = b""
    check_headerless(waiting)
    if encoding is None:
        raise InputError("Raw samples need `format`, such as s16le for sound or cf32 for I/Q.")
    channels = known_channels(channels)
    stride, reached = channels * encoding.stride, 0

    def take(samples: int) -> bytes:
        nonlocal waiting, reached
        waiting += _exactly(stream, samples * stride - len(waiting))
        if len(waiting) < samples * stride:
            raise EOFError
        content, waiting, reached = waiting[: samples * stride], waiting[samples * stride :], reached + samples
        return content

    def read(index: Index) -> np.ndarray:
        samples = range(ENDLESS)[index[0]]
        assert samples.start >= reached
        while reached < samples.start:
            take(min(samples.start - reached, PIECE_VALUES // channels + 1))
        return encoding.decode(take(len(samples)), channels)[:, index[1]]

    note = f"Took {channels} interleaved channels of {encoding}{', as the WAV header says' * bool(rate)}."
    return Stored((ENDLESS, channels), encoding.is_complex, read, sensor_axis=1, sample_rate_hz=rate, notes=(note,))


def _exactly(stream: IO[bytes], size: int) -> bytes:
    """This many bytes, or fewer at the end. A pipe gives what it has."""
    content = bytearray()
    while len(content) < size and (more := stream.read(size - len(content))):
        content += more
    return bytes(content)


def _from_header(stream: IO[bytes], header: bytes) -> tuple[Encoding, int, int]:
    while len(chunk := _exactly(stream, 8)) == 8:
        header, size = header + chunk, int.from_bytes(chunk[4:], "big" if header.startswith(b"RIFX") else "little")
        if chunk.startswith(b"data") or len(header) + size > _LONGEST_HEADER:
            break
        header += _exactly(stream, size + size % 2)
    stated = wav.stated_extent(io.BytesIO(header))
    if stated is None or stated.pcm is None:
        raise InputError("The WAV header is damaged, or its samples are compressed. Send raw samples, with `format`.")
    return stated.pcm
