"""Impulsive noise in complex samples, and how it is told from the pulses of a source.

Both are snapshots that stand far out from the robust covariance. An impulse is independent from channel to channel, or
in one alone. A pulse is a plane wave, or has the pattern across the array that other pulses have.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mesa_jax.frontend.moments import Moments, blocks_of, huber_covariance, is_dead, whitening_matrices
from mesa_jax.frontend.samples import (
    Samples,
    evenly_spaced,
    excerpts,
    from_values,
    max_checked_samples,
    pieces,
    select_frame,
)
from mesa_jax.frontend.waves import ARRAY_ERROR, explained_power, max_noise_eigenvalue

# Gaussian snapshots hold one that is called an outlier this seldom.
_FALSE_ALARMS = 1e-4
# Impulses matter once they raise the variance of the sample covariance by this share.
_MIN_VARIANCE_RISE = 0.5
# In snapshots. Many short excerpts find rare impulses sooner than few long ones.
_EXCERPT_LENGTH = 2**9
# Excerpts with less than this share of the whole's whitened power have missed something loud.
_MIN_EXCERPT_POWER = 0.9
# So many of the loudest outliers are examined, and as many others.
_NUM_EXAMINED = 32
# Among impulses, a pulse needs these odds for each outlier that is examined.
_PULSE_ODDS = 100
# A burst of sources leaves some pattern under this share of the least power that independent channels would give it.
_MAX_NULL_SHARE = 0.4
# It also gives each channel at least this share of the loudest one's power.
_MIN_CHANNEL_SHARE = 0.1


class Impulses(NamedTuple):
    """What shows the impulses of each frame. Both matrices are zero in a frame that has none.

    Attributes:
        whitening: `(frames, sensors, sensors)`: it leaves impulses large, and all other snapshots of unit variance.
        pulses: Of the same shape: the covariance of a source's pulses while they last.
    """

    whitening: np.ndarray
    pulses: np.ndarray


@np.errstate(all="ignore")
def find_impulses(snapshots: Samples, plain: Moments, waves: Callable[[], np.ndarray]) -> Impulses | None:
    """Return the impulses, if there are enough to spoil a covariance. `waves` gives the array's responses."""
    suspects = np.flatnonzero(_may_hold_outliers(snapshots, plain)).tolist()
    found = {frame: one for frame in suspects if (one := _examine(select_frame(snapshots, frame), waves))}
    if not found:
        return None
    whitening, pulses = np.zeros((2, *plain.covariance.shape), complex)
    for frame, one in found.items():
        whitening[frame], pulses[frame] = one
    return Impulses(whitening, pulses)


def without_impulses(snapshots: Samples, impulses: Impulses) -> Samples:
    """Return a view in which the impulses are NaN, and so are left out of any moments."""
    limit = _outlier_distance(*snapshots.shape[1:])

    def read(frames: slice, part: slice) -> np.ndarray:
        values = snapshots.read(frames, part)
        return np.where(_distances(impulses.whitening[frames], values)[:, None] > limit, np.nan, values)

    return dataclasses.replace(snapshots, read=read)


def _distances(whitening: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return each snapshot's whitened power, and 0 for one that holds NaN or infinity."""
    white = whitening @ values
    power = np.sum(white.real**2 + white.imag**2, axis=-2)
    return np.where(np.isfinite(power), power, 0)


def _outlier_distance(sensors: int, count: int) -> float:
    """Return the distance from the robust covariance that none of so many Gaussian snapshots reaches.

    Against the covariance of n others, a distance over n is a beta prime variable. Halving n allows for the weights.
    """
    from scipy.special import betaincinv

    return float(count / 2 * (1 / betaincinv(count / 2 - sensors + 1, sensors, _FALSE_ALARMS / count) - 1))


def _excerpt(frame: Samples) -> Samples:
    """Return one frame as it is, or if it is long, runs from all over it."""
    if frame.shape[2] <= max_checked_samples(frame):
        return frame
    return from_values(np.hstack(list(excerpts(frame, _EXCERPT_LENGTH)))[None])


def _may_hold_outliers(snapshots: Samples, plain: Moments) -> np.ndarray:
    """Mark the frames that are worth examining, by a quick test against the sample covariance."""
    from scipy.special import betaincinv

    part = _excerpt(snapshots) if snapshots.shape[0] == 1 else snapshots
    (count, sensors, length), white = part.shape, whitening_matrices(plain.covariance)
    if length < 4 * sensors or plain.is_real:
        return np.zeros(count, bool)
    peaks, sums = np.zeros((2, count))
    for frames, span in pieces(part):
        distances = _distances(white[frames], part.read(frames, span))
        peaks[frames], sums[frames] = np.maximum(peaks[frames], distances.max(1)), sums[frames] + distances.sum(1)
    is_suspect = peaks > length * (1 - betaincinv(length - sensors, sensors, _FALSE_ALARMS / length))
    if length < snapshots.shape[2]:
        is_suspect |= (
            sums / length < _MIN_EXCERPT_POWER * np.trace(white[0] @ plain.covariance[0] @ white[0].conj().T).real
        )
    return is_suspect


def _examine(frame: Samples, waves: Callable[[], np.ndarray]) -> tuple[np.ndarray, np.ndarray] | None:
    """Return one frame's part of `Impulses`, if it has any."""
    part, (_, sensors, length) = _excerpt(frame), frame.shape
    runs = excerpts(part, part.shape[2])
    duty = runs.any(axis=1).mean()  # Snapshots of zeros are gaps.
    if duty * part.shape[2] < 4 * sensors:
        return None
    covariance = huber_covariance(blocks_of(from_values(runs)), runs @ runs.mT.conj() / part.shape[2])[0][0] / duty
    white, limit = whitening_matrices(covariance), _outlier_distance(sensors, round(duty * length))
    outliers, total = np.zeros((sensors, 0), complex), 0
    for piece in pieces(frame):
        values = frame.read(*piece)[0]
        is_outlier = _distances(white, values) > limit
        outliers, total = np.hstack([outliers, values[:, is_outlier]]), total + is_outlier.sum()
        loudest = np.argsort(-_distances(white, outliers))[:_NUM_EXAMINED]
        outliers = outliers[:, sorted({*loudest, *evenly_spaced(outliers.shape[1], max(_NUM_EXAMINED, 2 * sensors))})]
    if not total:
        return None
    live = np.flatnonzero(~is_dead(covariance.diagonal().real))
    is_pulse = _mark_pulses(outliers[live], covariance[np.ix_(live, live)], waves()[live])
    pulses = outliers[:, is_pulse] @ outliers[:, is_pulse].conj().T / max(is_pulse.sum(), 1)
    white = whitening_matrices(covariance + pulses)
    rise = total * np.mean(_distances(white, outliers) ** 2 * ~is_pulse) / (duty * length * sensors * (sensors + 1))
    return (white, pulses) if rise > _MIN_VARIANCE_RISE else None


def _mark_pulses(outliers: np.ndarray, covariance: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """Mark the outliers that are likelier a source's than noise, each on top of the other snapshots' covariance."""
    from scipy.special import logsumexp

    (size, count), roots = outliers.shape, np.sqrt(covariance.diagonal().real)[:, None]
    values, vectors = np.linalg.eigh(covariance / roots / roots.T)
    values, rotation = np.maximum(values, 1e-12)[:, None], vectors.conj().T / roots.T
    white, rotated = rotation / np.sqrt(values), rotation @ outliers
    distances = _distances(white, outliers)

    def along(patterns: np.ndarray) -> np.ndarray:
        """Return each outlier's log-likelihood as a multiple of each pattern, give or take the array's errors."""
        power = np.maximum(explained_power(white @ patterns, white @ outliers), 1)
        spread = 1 + ARRAY_ERROR * power / size
        return -np.log(power) - 1 - (size - 1) * np.log(spread) - (distances - power) / spread

    levels = np.geomspace(1e-4, 2, 15)[:, None, None] * np.mean(np.abs(rotated) ** 2, axis=0)[None, None]
    as_white = -np.sum(np.abs(rotated) ** 2 / (values + levels) + np.log1p(levels / values), axis=1)
    as_noise = np.maximum(as_white.max(axis=0), along(np.eye(size)).max(axis=0))
    as_repeat = logsumexp(np.where(np.eye(count), -1e300, along(outliers)), axis=0) - np.log(max(count - 1, 1))
    as_wave = logsumexp(along(waves), axis=0) - np.log(waves.shape[1]) if waves.size else as_repeat
    log_odds = np.logaddexp(as_repeat, as_wave) - np.log(2) - as_noise
    is_pulse = log_odds > np.log(_PULSE_ODDS * count)
    rest = vectors @ (rotated / np.sqrt(values + levels[as_white.argmax(axis=0), 0, np.arange(count)][None]))
    return is_pulse | (log_odds.sum() > 0) | _is_burst(rest[:, ~is_pulse])


def _is_burst(snapshots: np.ndarray) -> bool:
    """Return whether snapshots that would be white if they were impulses hold several sources that came on at once."""
    (size, count), roots = snapshots.shape, np.linalg.norm(snapshots, axis=1, keepdims=True)
    if count <= size or roots.min() ** 2 < _MIN_CHANNEL_SHARE * roots.max() ** 2:
        return False
    values = np.linalg.eigvalsh(snapshots @ snapshots.conj().T / roots / roots.T)
    has_null = values[0] < _MAX_NULL_SHARE * (1 - np.sqrt(size / count)) ** 2
    return bool(has_null or values[-1] > max_noise_eigenvalue(size, count))
