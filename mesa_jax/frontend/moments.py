"""The mean, the covariance and each channel's level of snapshots that are read in pieces: plain, centred or robust."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.frontend.messages import name_channels
from mesa_jax.frontend.samples import Samples, pieces
from mesa_jax.io.stored import check_size
from mesa_jax.simulation.sampling import PASSES, huber_constants

# A channel 30 dB below the median is dead: uncalibrated gains differ by about half of that.
DEAD_SHARE = 1e-3
# With fewer snapshots a live channel can sit in a null between sources, so only exact silence counts as dead.
MIN_SNAPSHOTS_TO_SCREEN = 8
# Variation below this share of the power is rounding: the signal itself is constant.
_CONSTANT_SHARE = 1e-9
# Reweighting ends once a pass has changed the covariance by less than this share of its own standard error.
_ROBUST_TOLERANCE = 0.05
# Before a filter, only samples this many times beyond Huber's threshold are scaled. That spreads no other carrier.
_IMPULSE_LIMIT = 3
# The diagonal loading that lets a singular covariance be inverted, as a share of each channel's power.
_LOADING = 1e-12

# A stored covariance is left as it is with eigenvalues down to minus this share of the largest: single precision's.
_ROUNDING_SHARE = 1e-6
# Noise that is judged from a few eigenvalues is raised by this factor, since too little of it gives false sources.
_NOISE_MARGIN = 1.5
# It is at most this many times what the lowest two alone give, in case the others hold sources.
_MAX_NOISE_RATIO = 2.5

# Starts a pass over all snapshots. It yields a slice of the covariances, and `(those, sensors, snapshots)` for them.
Blocks = Callable[[], Iterator[tuple[slice, np.ndarray]]]


class Moments(NamedTuple):
    """The result of one pass over a recording.

    Attributes:
        covariance: `(frames, [bands,] sensors, sensors)`; NaN for a frame with no usable snapshot.
        counts: `(frames,)`: the snapshots used, or None if the file held covariances.
        num_dropped: The snapshots left out, in all frames.
        missing: For each channel, the share of its values that are NaN or infinite.
        level: For each channel, the power by which it is judged alive.
        is_real: Whether no value has an imaginary part.
        mean: `(frames, sensors)`, where the snapshots are narrowband and independent.
    """

    covariance: np.ndarray
    counts: np.ndarray | None
    num_dropped: int
    missing: np.ndarray
    level: np.ndarray
    is_real: bool
    mean: np.ndarray | None = None

    @property
    def has_signal(self) -> bool:
        """Whether some covariance is finite, and some channel is not silent."""
        return bool(np.any(self.level > 0) and np.isfinite(self.covariance).all(axis=(-2, -1)).any())


def sample_moments(snapshots: Samples) -> Moments:
    """Return `Y Y^H / L` for each frame in double precision, without the snapshots that hold NaN or infinity."""
    count, sensors, length = snapshots.shape
    products, counts = np.zeros((count, sensors, sensors), complex), np.zeros(count, int)
    sums, missing, is_real = np.zeros((count, sensors), complex), np.zeros(sensors), True
    with np.errstate(all="ignore"):
        for frames, part in pieces(snapshots):
            values = snapshots.read(frames, part).astype(complex, copy=False)
            finite = np.isfinite(values)
            usable = finite.all(axis=1, keepdims=True)
            if not usable.all():
                missing += np.sum(~finite, axis=(0, 2))
                values = np.where(usable, values, 0)
            products[frames] += values @ values.mT.conj()
            counts[frames] += usable.sum(axis=(1, 2))
            sums[frames] += values.sum(axis=2)
            is_real = is_real and not values.imag.any()
        used = counts.sum()
        level = _level(np.einsum("fmm->m", products).real / used, sums.sum(axis=0) / used, used)
        products /= counts[:, None, None]
        sums /= counts[:, None]
    return Moments(products, counts, int(count * length - used), missing / (count * length), level, is_real, sums)


def _level(power: np.ndarray, mean: np.ndarray, count: int) -> np.ndarray:
    """Return each channel's variance where that means something, so that one stuck at a constant counts as dead."""
    if count < MIN_SNAPSHOTS_TO_SCREEN:
        return (power > 0).astype(float)
    variance = power - np.abs(mean) ** 2
    return variance if np.median(variance) > _CONSTANT_SHARE * np.median(power) else power


def stored_moments(rows: Samples, channels: Sequence[int]) -> Moments:
    """Return stored covariances, given the rows of these channels, with the other channels' columns left out."""
    matrices = np.empty(rows.shape, complex)
    for frames, columns in pieces(rows):
        matrices[frames, :, columns] = rows.read(frames, columns)
    matrices = matrices[:, :, list(channels)]
    finite = np.isfinite(matrices)
    power = np.einsum("fmm->m", np.where(finite, matrices, 0)).real
    return Moments(matrices, None, 0, np.mean(~finite, axis=(0, 2)), np.abs(power), not matrices.imag.any())


def restore_noise(stored: Moments, num_snapshots: int) -> Moments | None:
    """Return the covariances with white noise added to the indefinite ones, or None if all can stay as they are.

    A matrix is indefinite without its diagonal, with its noise subtracted, or after the arcsine law. Adding to the
    diagonal moves no eigenvector. The amount is that of noise whose eigenvalues would scatter as the lowest ones do:
    k of them have squared deviations that sum to `noise^2 (k^2 - 1) / snapshots`. A mostly negative matrix stays.
    """
    size, is_finite = len(stored.level), np.isfinite(stored.covariance)
    is_usable = np.all(is_finite == ~np.eye(size, dtype=bool)[None], axis=(1, 2)) | is_finite.all(axis=(1, 2))
    matrices = np.where(is_finite & is_usable[:, None, None], stored.covariance, 0)
    matrices = matrices / 2 + matrices.mT.conj() / 2
    values = np.linalg.eigvalsh(matrices)
    is_negative = (values[:, 0] < -2 * values[:, -1]) & (np.einsum("fmm->f", matrices).real < 0)
    is_indefinite = (values[:, 0] < -_ROUNDING_SHARE * values[:, -1]) & ~is_negative
    if not is_indefinite.any():
        return None

    def noise_of(count: int) -> np.ndarray:
        return values[:, :count].std(axis=1) * np.sqrt(num_snapshots * count / (count**2 - 1))

    noise = _NOISE_MARGIN * np.minimum(noise_of(size // 2 + 1), _MAX_NOISE_RATIO * noise_of(2))
    loaded = matrices + (noise - values[:, 0])[:, None, None] * np.eye(size)[None]
    level = np.sum(np.abs(matrices / np.abs(values).max()) ** 2, axis=(0, 2))  # The diagonal shows no dead channel.
    return stored._replace(covariance=np.where(is_indefinite[:, None, None], loaded, stored.covariance), level=level)


def stack_moments(frames: Sequence[Moments]) -> Moments:
    """Return the moments of single frames as those of one stack."""
    covariances, counts, dropped, missing, levels, are_real, means = zip(*frames, strict=True)
    return Moments(
        covariance=np.concatenate(covariances),
        counts=None if counts[0] is None else np.concatenate(counts),
        num_dropped=sum(dropped),
        missing=np.mean(missing, axis=0),
        level=np.nan_to_num(levels, posinf=0).mean(axis=0),
        is_real=all(are_real),
        mean=None if means[0] is None else np.concatenate(means),
    )


def is_dead(level: np.ndarray, share: float | np.ndarray = DEAD_SHARE) -> np.ndarray:
    """Return which channels have under this share of the median level of those that are not silent."""
    return level < share * np.median(level[level > 0])


def check_finite(covariance: np.ndarray, missing: np.ndarray, channels: Sequence[int], subject: str) -> None:
    """Refuse covariances of which none is finite, and name the channels whose values are missing."""
    if np.isfinite(covariance).all(axis=(-2, -1)).any():
        return
    numbers, empty = np.asarray(channels), missing == 1
    if empty.any() and not empty.all():
        raise InputError(
            f"Dead {name_channels(numbers[empty])} (counted from 0): every value is missing or NaN. "
            f"Keep the others with `channels={','.join(map(str, numbers[~empty]))}`."
        )
    if not missing.any():
        raise InputError("The values are so large that their squares overflow. Is the number type or byte order wrong?")
    raise InputError(f"{subject} holds a missing, NaN or infinite value, in {name_channels(numbers[missing > 0])}.")


def check_covariance_size(count: int, sensors: int) -> None:
    """Refuse a recording if this many covariances of its channels would not fit in memory."""
    fix = "Check `sensor_axis` and `frame_axis`, or split the file."
    check_size(f"Covariances of {sensors} channels in {count:,} frame(s)", 16 * count * sensors**2, fix)


def subtract_mean(samples: Samples, mean: np.ndarray) -> Samples:
    """Return a view of the samples less each frame's `(frames, sensors)` mean."""
    return dataclasses.replace(samples, read=lambda frames, part: samples.read(frames, part) - mean[frames, :, None])


def unbias(centred: Moments) -> Moments:
    """Return the count and the unbiased covariance of centred snapshots, whose mean has used one of them up."""
    assert centred.counts is not None
    if centred.counts.max() == 1:
        raise InputError("`remove_dc` would leave nothing of a single snapshot.")
    left = np.maximum(centred.counts - 1, 0)
    scale = np.where(left > 0, centred.counts / np.maximum(left, 1), np.nan)
    return centred._replace(covariance=centred.covariance * scale[:, None, None], counts=left)


def robust_moments(snapshots: Samples, plain: Moments, spared: np.ndarray | float = 0) -> Moments:
    """Return the snapshots' plain moments with Huber's M-estimates as the covariances, and the effective counts."""
    assert plain.counts is not None
    covariance, efficiency = huber_covariance(blocks_of(snapshots), plain.covariance, spared=spared)
    fewest = np.minimum(plain.counts, snapshots.shape[1] + 1)
    counts = np.maximum(np.round(plain.counts * efficiency).astype(int), fewest)
    # Impulses in one channel would make the others look dead.
    power = np.einsum("fmm->m", np.nan_to_num(covariance)).real
    plain_power = np.einsum("fmm->m", np.nan_to_num(plain.covariance)).real
    level = plain.level * power / np.where(plain_power > 0, plain_power, 1)
    return plain._replace(covariance=covariance, counts=counts, level=level)


def limit_impulses(samples: Samples, white: np.ndarray) -> Samples:
    """Return a view in which samples that stay large when whitened are scaled down, before a filter spreads them."""
    limit = _IMPULSE_LIMIT * huber_constants(samples.shape[1])[0]

    def read(frames: slice, part: slice) -> np.ndarray:
        values = samples.read(frames, part)
        with np.errstate(invalid="ignore"):
            distances = np.nan_to_num(np.sum(np.abs(white[frames] @ values) ** 2, axis=1, keepdims=True))
            return values * (limit / np.maximum(distances, limit))

    return dataclasses.replace(samples, read=read)


def huber_covariance(
    blocks: Blocks, covariance: np.ndarray, per_window: int = 1, spared: np.ndarray | float = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return Huber's M-estimates, begun from the sample covariances, and the efficiency of each.

    This is `robust_covariance` for recordings of any length: each pass reads the snapshots again. The efficiency is
    the asymptotic variance of a sample covariance of Gaussian data over the estimate's own. The `per_window` bins of
    a window share one weight, or the few that hold a steady tone would be taken for outliers. Snapshots
    that the `spared` covariance explains are none.
    """
    count, sensors, _ = covariance.shape
    (threshold, consistency), duty = huber_constants(sensors), np.ones(count)
    consistency = consistency if per_window == 1 else 1.0  # A mean of distances seldom passes the threshold.
    for number in range(PASSES):
        white = whitening_matrices(covariance + spared)
        products, sums = np.zeros_like(covariance), np.zeros((4, count))
        for which, values in blocks():
            usable = np.all(np.isfinite(values), axis=1)
            values = np.where(usable[:, None], values, 0).astype(complex, copy=False)
            distances = duty[which, None] * np.sum(np.abs(white[which] @ values) ** 2, axis=1)
            distances = distances.reshape(len(values), -1, per_window).mean(axis=2).repeat(per_window, axis=1)
            weights = threshold / consistency / np.maximum(distances, threshold)
            products[which] += (values * weights[:, None]) @ values.mT.conj()
            kept = weights * distances
            sums[:, which] += np.sum([usable, distances > 0, kept**2, kept * (distances < threshold)], axis=2)
        used, nonzero = np.maximum(sums[:2], 1)
        estimate = np.where((used > sensors)[:, None, None], products / used[:, None, None], covariance)
        change = np.nan_to_num(np.abs(white @ (estimate - covariance) @ white.mT.conj()).max(axis=(1, 2)))
        covariance, duty = estimate, nonzero / used  # Snapshots of zeros are gaps.
        if number and np.all(change * np.sqrt(used) < _ROBUST_TOLERANCE):
            break
    square, slope = sums[2] / nonzero / (sensors * (sensors + 1)), sums[3] / nonzero / sensors
    efficiency = ((slope + sensors) / (sensors + 1)) ** 2 / np.maximum(square, np.finfo(float).eps)
    return covariance, np.minimum(efficiency, 1)


def blocks_of(snapshots: Samples) -> Blocks:
    """Return the passes over these snapshots, with one covariance for each frame."""
    return lambda: ((frames, snapshots.read(frames, part)) for frames, part in pieces(snapshots))


def whitening_matrices(covariance: np.ndarray) -> np.ndarray:
    """Return for each R a V with `V R V^H = I`, as far as R has rank. A NaN counts as 0."""
    covariance = np.nan_to_num(covariance, posinf=0, neginf=0)
    roots = np.sqrt(np.einsum("...mm->...m", covariance).real)
    roots = np.where(roots > 0, roots, 1)
    values, vectors = np.linalg.eigh(covariance / roots[..., None] / roots[..., None, :])
    return vectors.mT.conj() / np.sqrt(np.abs(values) + _LOADING)[..., None] / roots[..., None, :]
