"""From snapshots to covariances, a piece at a time, and what the values say about the channels."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mesa_jax.recordings.formats.stored import PIECE_VALUES, check_size
from mesa_jax.recordings.layout import Frames

# A channel 30 dB below the median is dead: uncalibrated gains differ by about half of that.
_DEAD_SHARE = 1e-3
# With fewer snapshots a live channel can sit in a null between sources, so only exact silence counts.
SNAPSHOTS_TO_JUDGE = 8
# Variation below this share of the power is rounding: the signal itself is constant.
_CONSTANT_SHARE = 1e-9


class Reduced(NamedTuple):
    """What one pass over a recording finds. The first two fields have a leading axis of frames.

    Attributes:
        covariance: NaN for a frame with no usable snapshot.
        counts: The snapshots used, or None if the file held covariances.
        dropped: The snapshots left out, in all frames.
        missing: For each channel, the share of its values that are NaN or infinite.
        level: For each channel, a power by which it is judged alive.
        is_real: Whether no value has an imaginary part.
        mean: `(frames, sensors)`, where the snapshots are the file's own.
    """

    covariance: np.ndarray
    counts: np.ndarray | None
    dropped: int
    missing: np.ndarray
    level: np.ndarray
    is_real: bool
    mean: np.ndarray | None = None


def pieces(frames: Frames) -> Iterator[tuple[slice, slice]]:
    """Slices of frames and samples that cover the recording, each costing about `PIECE_VALUES` at most."""
    count, _, length = frames.shape
    samples = min(length, max(1, PIECE_VALUES // frames.cost))
    together = max(1, PIECE_VALUES // (frames.cost * samples))
    for first in range(0, count, together):
        for start in range(0, length, samples):
            yield slice(first, min(first + together, count)), slice(start, min(start + samples, length))


def held(values: np.ndarray) -> Frames:
    """`(frames, sensors, samples)` that are in memory."""
    count, sensors, length = values.shape
    return Frames((count, sensors, length), lambda which, part: values[which, :, part], sensors)


def with_channels(frames: Frames, channels: Sequence[int]) -> Frames:
    """These channels alone, in this order."""
    if list(channels) == list(range(frames.shape[1])):
        return frames
    shape = (frames.shape[0], len(channels), frames.shape[2])
    return dataclasses.replace(frames, shape=shape, read=lambda *piece: frames.read(*piece)[:, list(channels)])


def check_covariance_size(frames: Frames) -> None:
    """Refuse a recording whose covariances alone would not fit."""
    count, sensors, _ = frames.shape
    fix = "Check `sensor_axis` and `frame_axis`, or split the file."
    check_size(f"Covariances of {sensors} channels in {count:,} frame(s)", 16 * count * sensors**2, fix)


def reduce_snapshots(frames: Frames) -> Reduced:
    """`Y Y^H / L` for each frame in double precision, without the snapshots that hold NaN or infinity."""
    count, sensors, length = frames.shape
    products, counts = np.zeros((count, sensors, sensors), complex), np.zeros(count, int)
    sums, missing, is_real = np.zeros((count, sensors), complex), np.zeros(sensors), True
    with np.errstate(all="ignore"):
        for which, samples in pieces(frames):
            values = frames.read(which, samples).astype(complex, copy=False)
            finite = np.isfinite(values)
            usable = finite.all(axis=1, keepdims=True)
            if not usable.all():
                missing += np.sum(~finite, axis=(0, 2))
                values = np.where(usable, values, 0)
            products[which] += values @ values.mT.conj()
            counts[which] += usable.sum(axis=(1, 2))
            sums[which] += values.sum(axis=2)
            is_real = is_real and not values.imag.any()
        used = counts.sum()
        level = _level(np.einsum("fmm->m", products).real / used, sums.sum(axis=0) / used, used)
        products /= counts[:, None, None]
        sums /= counts[:, None]
    return Reduced(products, counts, int(count * length - used), missing / (count * length), level, is_real, sums)


def _level(power: np.ndarray, mean: np.ndarray, count: int) -> np.ndarray:
    """The variance where that means something, so that a channel stuck at a constant counts as dead."""
    if count < SNAPSHOTS_TO_JUDGE:
        return (power > 0).astype(float)
    variance = power - np.abs(mean) ** 2
    return variance if np.median(variance) > _CONSTANT_SHARE * np.median(power) else power


def take_covariances(frames: Frames, channels: Sequence[int]) -> Reduced:
    """Stored covariances, cut down to these channels."""
    rows = with_channels(frames, channels)
    matrices = np.empty((frames.shape[0], len(channels), frames.shape[2]), complex)
    for which, columns in pieces(rows):
        matrices[which, :, columns] = rows.read(which, columns)
    matrices = matrices[:, :, list(channels)]
    finite = np.isfinite(matrices)
    power = np.einsum("fmm->m", np.where(finite, matrices, 0)).real
    return Reduced(matrices, None, 0, np.mean(~finite, axis=(0, 2)), np.abs(power), not matrices.imag.any())


def dead_channels(level: np.ndarray) -> np.ndarray:
    """Which channels are far below the typical live one."""
    return level < _DEAD_SHARE * np.median(level[level > 0])
