"""From snapshots to covariances, a piece at a time, and what the values say about the channels."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.frontend.layout import Frames
from mesa_jax.io.stored import PIECE_VALUES, check_size
from mesa_jax.simulation.sampling import PASSES, huber_constants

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


# ~ A receiver's DC offset: a constant in each channel of complex samples, which the solver would take for sources.

# Independent snapshots with no offset get the warning this seldom.
_FALSE_ALARMS = 1e-6
# A weaker offset, against the rest in its own direction, is not mentioned: oversampled signals have such a mean.
_MIN_SHARE = 1e-3
# The first frames speak for a stack.
_FRAMES_JUDGED = 16


def warn_of_dc(reduced: Reduced, channels: Sequence[int]) -> None:
    """Warn if the mean is too large for chance (Hotelling's test), and large enough to be fitted as a source."""
    from scipy.special import betainc

    if reduced.mean is None or reduced.counts is None or reduced.is_real or not np.any(reduced.level > 0):
        return
    live = np.flatnonzero(~dead_channels(reduced.level))
    judged = np.isfinite(reduced.covariance).all(axis=(1, 2)) & (reduced.counts > len(live))
    frames = np.flatnonzero(judged)[:_FRAMES_JUDGED]
    if not frames.size or len(live) < 2:
        return
    covariance, mean = reduced.covariance[np.ix_(frames, live, live)], reduced.mean[np.ix_(frames, live)]
    inverse, counts = np.linalg.pinv(covariance, hermitian=True), reduced.counts[frames]
    share = np.clip(np.einsum("fm,fmn,fn->f", mean.conj(), inverse, mean).real, 0, 1)
    chance = betainc(counts - len(live), len(live), 1 - share)
    if np.mean((chance < _FALSE_ALARMS) & (share > np.maximum(_MIN_SHARE, 2 / np.sqrt(counts)))) < 0.5:
        return
    power = np.sum(np.abs(mean) ** 2, axis=0)
    warnings.warn(
        f"The channels have a DC offset, {100 * power.sum() / np.einsum('fmm->', covariance).real:.3g}% of their power "
        f"and largest in channel {channels[live[np.argmax(power)]]}, which will be taken for sources. Remove it with "
        "`remove_dc`, unless it is a source at exactly the centre frequency.",
        stacklevel=6,
    )


def without_mean(samples: Frames, mean: np.ndarray) -> Frames:
    """The samples less each frame's mean."""
    return dataclasses.replace(samples, read=lambda frames, part: samples.read(frames, part) - mean[frames, :, None])


def one_snapshot_fewer(centred: Reduced) -> Reduced:
    """The count and the unbiased covariance, now that the mean has used up one snapshot."""
    assert centred.counts is not None
    if centred.counts.max() == 1:
        raise InputError("`remove_dc` would leave nothing of a single snapshot.")
    left = np.maximum(centred.counts - 1, 0)
    scale = np.where(left > 0, centred.counts / np.maximum(left, 1), np.nan)
    return centred._replace(covariance=centred.covariance * scale[:, None, None], counts=left)


# ~ `robust_covariance` for recordings of any length: each pass reads the snapshots again, a piece at a time.

# Gives all the snapshots, as `(covariances, sensors, snapshots)`, with the covariances to which they belong.
Blocks = Callable[[], Iterator[tuple[slice, np.ndarray]]]
NOTE = "Gave less weight to the snapshots that stand out (`robust`)."
# The passes end once the last has changed the covariance by less than this share of its own standard error.
_SETTLED = 0.05
# Before a filter, only samples this many times beyond the reach are scaled. That spreads no other carrier into it.
_FAR = 3
# Of each channel's power: what a singular covariance needs in order to be inverted.
_LOADING = 1e-12


def blocks_of(snapshots: Frames) -> Blocks:
    """The snapshots of each frame."""
    return lambda: ((which, snapshots.read(which, part)) for which, part in pieces(snapshots))


def whiteners(covariance: np.ndarray) -> np.ndarray:
    """For each R, a V with `V R V^H = I` as far as R has rank. A NaN counts as 0."""
    covariance = np.nan_to_num(covariance, posinf=0, neginf=0)
    roots = np.sqrt(np.einsum("...mm->...m", covariance).real)
    roots = np.where(roots > 0, roots, 1)
    values, vectors = np.linalg.eigh(covariance / roots[..., None] / roots[..., None, :])
    return vectors.mT.conj() / np.sqrt(np.abs(values) + _LOADING)[..., None] / roots[..., None, :]


def reweighted(blocks: Blocks, covariance: np.ndarray, together: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The M-estimates, begun from the sample covariances, and what a snapshot is worth in each.

    The worth is the variance of a sample covariance of Gaussian data over the estimate's own, in the limit. The bins
    of a window come `together` and share a weight, or the few that hold a steady tone would stand out.
    """
    count, sensors, _ = covariance.shape
    (reach, share), filled = huber_constants(sensors), np.ones(count)
    share = share if together == 1 else 1.0  # A mean of distances seldom goes beyond the reach.
    for number in range(PASSES):
        white, products, sums = whiteners(covariance), np.zeros_like(covariance), np.zeros((4, count))
        for which, values in blocks():
            usable = np.all(np.isfinite(values), axis=1)
            values = np.where(usable[:, None], values, 0).astype(complex, copy=False)
            distances = filled[which, None] * np.sum(np.abs(white[which] @ values) ** 2, axis=1)
            distances = distances.reshape(len(values), -1, together).mean(axis=2).repeat(together, axis=1)
            weights = reach / share / np.maximum(distances, reach)
            products[which] += (values * weights[:, None]) @ values.mT.conj()
            kept = weights * distances
            sums[:, which] += np.sum([usable, distances > 0, kept**2, kept * (distances < reach)], axis=2)
        used, heard = np.maximum(sums[:2], 1)
        estimate = np.where((used > sensors)[:, None, None], products / used[:, None, None], covariance)
        change = np.nan_to_num(np.abs(white @ (estimate - covariance) @ white.mT.conj()).max(axis=(1, 2)))
        covariance, filled = estimate, heard / used  # Snapshots of zeros are gaps.
        if number and np.all(change * np.sqrt(used) < _SETTLED):
            break
    square, slope = sums[2] / heard / (sensors * (sensors + 1)), sums[3] / heard / sensors
    worth = ((slope + sensors) / (sensors + 1)) ** 2 / np.maximum(square, np.finfo(float).eps)
    return covariance, np.minimum(worth, 1)


def limited(samples: Frames, covariance: np.ndarray) -> Frames:
    """The samples with those far out scaled down, before a filter spreads them. `covariance` is their plain one."""
    white, limit = whiteners(reweighted(blocks_of(samples), covariance)[0]), _FAR * huber_constants(samples.shape[1])[0]

    def read(which: slice, part: slice) -> np.ndarray:
        values = samples.read(which, part)
        with np.errstate(invalid="ignore"):
            distances = np.nan_to_num(np.sum(np.abs(white[which] @ values) ** 2, axis=1, keepdims=True))
            return values * (limit / np.maximum(distances, limit))

    return dataclasses.replace(samples, read=read)


def made_robust(snapshots: Frames, reduced: Reduced) -> Reduced:
    """`reduce_snapshots`' result with the M-estimates in place of the covariances, and the effective counts."""
    assert reduced.counts is not None
    covariance, worth = reweighted(blocks_of(snapshots), reduced.covariance)
    least = np.minimum(reduced.counts, snapshots.shape[1] + 1)
    counts = np.maximum(np.round(reduced.counts * worth).astype(int), least)
    # Impulses in one channel would make the others look dead.
    power = np.einsum("fmm->m", np.nan_to_num(covariance)).real
    plain = np.einsum("fmm->m", np.nan_to_num(reduced.covariance)).real
    level = reduced.level * power / np.where(plain > 0, plain, 1)
    return reduced._replace(covariance=covariance, counts=counts, level=level)
