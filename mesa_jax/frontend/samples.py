"""`Samples`, a lazy view of a recording, and the ways to read one in bounded memory: in pieces, or by excerpts."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mesa_jax.io.stored import PIECE_VALUES

# Each excerpt is one read of the file.
MAX_EXCERPTS = 256


@dataclass(frozen=True)
class Samples:
    """Any recording as `(frames, sensors, samples)`. Nothing is read until `read` is called.

    Attributes:
        shape: The three sizes.
        read: Takes a slice of the frames and one of the samples, and returns those values of every sensor.
        cost: The number of values that are read from the file for one sample of one frame.
    """

    shape: tuple[int, int, int]
    read: Callable[[slice, slice], np.ndarray]
    cost: int


def from_values(values: np.ndarray) -> Samples:
    """Return a view of `(frames, sensors, samples)` values that are in memory."""
    count, sensors, length = values.shape
    return Samples((count, sensors, length), lambda frames, part: values[frames, :, part], sensors)


def select_channels(samples: Samples, channels: Sequence[int]) -> Samples:
    """Return a view of these channels alone, in this order."""
    if list(channels) == list(range(samples.shape[1])):
        return samples
    shape = (samples.shape[0], len(channels), samples.shape[2])
    return dataclasses.replace(samples, shape=shape, read=lambda *piece: samples.read(*piece)[:, list(channels)])


def select_span(samples: Samples, frames: range, span: range) -> Samples:
    """Return a view of these frames, and of this span of the samples in each."""

    def shifted(outer: range, part: slice) -> slice:
        return slice(outer[part].start, outer[part].stop)

    shape = (len(frames), samples.shape[1], len(span))
    return Samples(shape, lambda which, part: samples.read(shifted(frames, which), shifted(span, part)), samples.cost)


def select_frame(samples: Samples, frame: int) -> Samples:
    """Return a view of one frame of a stack, as a stack of one."""
    return select_span(samples, range(frame, frame + 1), range(samples.shape[2]))


def pieces(samples: Samples) -> Iterator[tuple[slice, slice]]:
    """Yield slices of frames and of samples that cover the recording. Each reads about `PIECE_VALUES` at most."""
    count, _, length = samples.shape
    samples_per_piece = min(length, max(1, PIECE_VALUES // samples.cost))
    frames_per_piece = max(1, PIECE_VALUES // (samples.cost * samples_per_piece))
    for first in range(0, count, frames_per_piece):
        frames = slice(first, min(first + frames_per_piece, count))
        for start in range(0, length, samples_per_piece):
            yield frames, slice(start, min(start + samples_per_piece, length))


def max_checked_samples(samples: Samples) -> int:
    """Return how many samples of each channel a check reads: one piece, which takes about a tenth of a second."""
    return max(1, PIECE_VALUES // samples.shape[1])


def excerpts(samples: Samples, length: int) -> np.ndarray:
    """Return `(excerpts, sensors, samples)`: runs of up to this length, spread evenly over the recording.

    Where one channel is NaN or infinite, every channel is set to zero.
    """
    frames, _, total = samples.shape
    length = min(length, total)
    per_frame = total // length
    numbers = evenly_spaced(frames * per_frame, int(np.clip(max_checked_samples(samples) // length, 1, MAX_EXCERPTS)))
    starts = [
        (number // per_frame, number % per_frame * (total - length) // max(per_frame - 1, 1)) for number in numbers
    ]
    runs = np.concatenate([samples.read(slice(frame, frame + 1), slice(at, at + length)) for frame, at in starts])
    return np.where(np.isfinite(runs).all(axis=1, keepdims=True), runs, 0).astype(np.promote_types(runs.dtype, float))


def evenly_spaced(count: int, max_count: int) -> list[int]:
    """Return at most `max_count` evenly spaced indices below `count`."""
    return np.linspace(0, count - 1, min(count, max_count)).astype(int).tolist()
