"""Stage 2, frame: cut a source into the stretches that each give one covariance.

An estimate has one frame, the whole recording, which stays on disk and may be read several times. Tracking has many,
which follow each other and are read once, so a file is treated as a stream that ends.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.frontend.fixed_bands import FixedBands, choose_fixed_bands
from mesa_jax.frontend.messages import REAL_SNAPSHOTS
from mesa_jax.frontend.moments import check_covariance_size
from mesa_jax.frontend.narrowband import strongest_frequency
from mesa_jax.frontend.samples import Samples, from_values
from mesa_jax.frontend.source import Source, Time, band_edges, parse_time
from mesa_jax.io.stored import check_size

_DEFAULT_FRAME = "0.25s"


class Framing(NamedTuple):
    """How a source is cut, and what its frames must share.

    Attributes:
        length: The samples in a frame, or None if the whole recording is one frame.
        num_frames: None for a stream.
        seconds: The time from one frame to the next, if it is known.
        bands: The bands of every frame of a real signal. The whole recording chooses its own from its spectrum.
        frequency_hz: The one frequency of every frame of a real signal, where the options give none.
    """

    length: int | None
    num_frames: int | None
    seconds: float | None = None
    bands: FixedBands | None = None
    frequency_hz: float | None = None

    @property
    def is_whole(self) -> bool:
        """Whether the whole recording is one frame."""
        return self.length is None


class Frame(NamedTuple):
    """One frame's samples, and its middle in seconds from the start of the file. With no rate, `time` is its number."""

    time: float
    samples: Samples


def plan_one_frame(source: Source) -> Framing:
    """Return the framing of an estimate: one frame, which is the whole recording or the whole stack."""
    check_covariance_size(source.samples.shape[0], source.samples.shape[1])
    return Framing(length=None, num_frames=1)


def plan_frames(source: Source, frame: Time | None = None) -> Framing:
    """Return the framing of a track. Bands depend on no sample, so a stream gives what its file would.

    Args:
        source: The open recording.
        frame: A time such as "0.25s", the default, or a number of samples. A stack keeps its own frames, and a time
            then says how far apart they are.
    """
    length, seconds = _frame_length(source, frame)
    check_size("One frame", 16 * source.samples.cost * length, "Give a shorter `frame`.")
    count = source.samples.shape[0] if source.is_stack else source.samples.shape[2] // length
    framing = Framing(length, None if source.stored.is_endless else count, seconds)
    options, rate = source.options, source.sample_rate_hz
    if not (source.is_real_signal and rate and options.bandwidth_hz is None and options.frequency_hz is None):
        return framing
    if options.band_hz is not None:
        if options.robust:
            raise InputError("`robust` weighs windows of sound against each other, and a frame is one. Leave it out.")
        edges = band_edges(options.band_hz)
        return framing._replace(bands=choose_fixed_bands(length, rate, edges, len(source.channels), source.positions_s))
    if source.stored.is_endless:
        raise InputError("A stream of real samples needs the array in lengths, for bands, or `frequency_hz`.")
    return framing._replace(frequency_hz=strongest_frequency(source.samples, rate))


def cut_frames(source: Source, framing: Framing) -> Iterator[Frame]:
    """Yield each frame as soon as its last sample has arrived. Samples after the last whole frame are left out."""
    length, seconds = framing.length, framing.seconds
    if length is None:
        yield Frame(0, source.samples)
        return
    for number in range(source.samples.shape[0] if source.is_stack else source.samples.shape[2] // length):
        if source.is_stack:
            piece, start = (slice(number, number + 1), slice(0, length)), float(source.first + number)
        else:
            piece, start = (slice(0, 1), slice(number * length, (number + 1) * length)), source.first / length + number
        try:
            values = source.samples.read(*piece)
        except EOFError:
            if number:
                return
            raise InputError(f"The input ended before its first frame of {length:,} samples.") from None
        time = round((start + 0.5) * seconds, 9) if seconds else int(start) if source.is_stack else number
        yield Frame(time, from_values(_zero_missing_channels(values, source)))


def _frame_length(source: Source, frame: Time | None) -> tuple[int, float | None]:
    """Return a frame's length in samples, and the time between two frames in seconds."""
    total, rate = source.samples.shape[2], source.sample_rate_hz
    if source.is_stack:
        if frame is not None and not str(frame).strip()[-1:].isalpha():
            raise InputError("A stack has its own frames. Leave `frame` out, or give the time between two, as 0.25s.")
        own = total / rate if rate and source.kind == "snapshots" else None
        return total, own if frame is None else parse_time("frame", frame, 1e9) / 1e9
    if source.kind == "covariance":
        raise InputError("This is one covariance, which cannot be cut into frames. Give samples or a stack.")
    if rate is None and source.is_real_signal:
        raise InputError(REAL_SNAPSHOTS)
    if frame is None and rate is None:
        raise InputError("Give `frame`, the number of snapshots in a frame, such as `frame=200`.")
    length = parse_time("frame", _DEFAULT_FRAME if frame is None else frame, rate)
    if length > total:
        raise InputError(f"A frame has {length:,} samples, and the recording only {total:,}. Give a shorter `frame`.")
    return length, length / rate if rate else None


def _zero_missing_channels(values: np.ndarray, source: Source) -> np.ndarray:
    """Set a channel with no finite value to zero, so that it counts as dead and does not spoil the others' frame."""
    is_missing = ~np.isfinite(values[0]).any(axis=1)
    if is_missing.all() or not is_missing.any():
        return values
    values = np.where(is_missing[:, None], 0, values)
    if source.kind == "covariance":
        values[..., np.compress(is_missing, source.channels)] = 0
    return values
