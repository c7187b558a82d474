"""Whether the mean of complex samples is the receivers' DC offset, or a steady source at the centre frequency."""

import enum
from collections.abc import Callable

import numpy as np

from mesa_jax.frontend.moments import Moments, is_dead, subtract_mean, whitening_matrices
from mesa_jax.frontend.samples import Samples, evenly_spaced, excerpts, max_checked_samples, select_frame
from mesa_jax.frontend.waves import ARRAY_ERROR, explained_power, max_noise_eigenvalue

# Independent snapshots with no mean seem to have one this seldom.
_FALSE_ALARMS = 1e-6
# This many frames stand for a stack.
_MAX_FRAMES = 16
# The means of this many stretches show how far oversampled sources move the mean of all.
_NUM_STRETCHES = 16
# A steady source's own phase noise, as a share of its power, is no second source. Nor is rounding.
_PHASE_NOISE_SHARE, _ROUNDING_SHARE = 1e-3, 1e-13


class Mean(enum.Enum):
    """What the channels' mean is."""

    NEGLIGIBLE = "within chance"
    WAVE = "a wave from off broadside"
    OFFSET = "no such wave, and beside a source"
    ALONE = "alone, and a wave from broadside or from an unknown array"
    UNEXPLAINED = "alone, and no wave"


def classify_mean(samples: Samples, moments: Moments, waves: Callable[[], np.ndarray]) -> Mean:
    """Return what the live channels' mean is; of a stack, in most frames.

    Args:
        samples: Those that the mean was taken from.
        moments: Of the band that is analysed, with the mean in the covariance.
        waves: Gives the array's responses.
    """
    from scipy.special import betainc

    if moments.mean is None or moments.counts is None or moments.is_real or not moments.has_signal:
        return Mean.NEGLIGIBLE
    live = np.flatnonzero(~is_dead(moments.level))
    usable = np.flatnonzero(np.isfinite(moments.covariance).all(axis=(1, 2)) & (moments.counts > 1))
    if not usable.size or len(live) < 2:
        return Mean.NEGLIGIBLE
    frames, size = usable[evenly_spaced(len(usable), _MAX_FRAMES)], len(live)
    covariance, mean = moments.covariance[np.ix_(frames, live, live)], moments.mean[np.ix_(frames, live)]
    counts, power = moments.counts[frames], np.einsum("fmm->fm", covariance).real + np.finfo(float).tiny
    # Hotelling's test needs more snapshots than sensors. The test of each channel by itself does not.
    share = np.minimum(np.sum(np.abs(whitening_matrices(covariance) @ mean[..., None]) ** 2, axis=(1, 2)), 1)
    jointly = np.where(counts > size, betainc(np.maximum(counts - size, 1), size, 1 - share), 1)
    singly = np.abs(1 - np.mean(np.abs(mean) ** 2 / power, axis=1)) ** (counts - 1)
    # A smaller share is within the scatter of the covariance itself.
    stands_out = (np.minimum(jointly, singly) < _FALSE_ALARMS) & (share > 2 / np.sqrt(counts))
    if stands_out.mean() < 0.5:
        return Mean.NEGLIGIBLE
    centred, responses, kinds = subtract_mean(samples, moments.mean), waves()[live], []
    for n in np.flatnonzero(stands_out):
        scatter = _scatter_of_mean(select_frame(centred, frames[n]))[np.ix_(live, live)]
        kinds.append(_classify_frame(covariance[n], mean[n], counts[n], scatter, responses))
    if 2 * kinds.count(Mean.WAVE) >= len(kinds):
        return Mean.WAVE
    return Mean.OFFSET if Mean.OFFSET in kinds else kinds[0]


def _scatter_of_mean(centred: Samples) -> np.ndarray:
    """Return the covariance of one frame's mean, whether or not its samples are independent."""
    run = excerpts(centred, max_checked_samples(centred))[0]
    length = max(run.shape[1] // _NUM_STRETCHES, 1)
    sums = np.add.reduceat(run, np.arange(0, run.shape[1], length), axis=1)
    return sums @ sums.conj().T / (run.shape[1] * centred.shape[2])


def _classify_frame(
    covariance: np.ndarray, mean: np.ndarray, count: float, scatter: np.ndarray, waves: np.ndarray
) -> Mean:
    """Return what a mean that stands out is. A fit allows for its own scatter, and for the array's errors."""
    size, steady = len(mean), np.outer(mean, mean.conj())
    rest, allowed = covariance - steady, 2 * (size - 1)  # A true wave's misfit is a chi-squared of about half that.
    scatter = (scatter + rest / count) / 2  # The first is rough, and the second holds only for independent samples.
    white = whitening_matrices(scatter + ARRAY_ERROR * np.mean(np.abs(mean) ** 2) * np.eye(size))
    patterns, target = white @ np.column_stack([np.ones(size), waves]), white @ mean[:, None]
    if (total := np.sum(np.abs(target) ** 2)) < 2 * allowed:
        return Mean.NEGLIGIBLE
    misfits = total - explained_power(patterns, target)[:, 0]
    fits = misfits.min() < allowed
    if fits and misfits[0] > misfits.min() + 2 * allowed:
        return Mean.WAVE
    noise = np.diag(np.abs(rest.diagonal()) + _ROUNDING_SHARE * covariance.diagonal())
    white = whitening_matrices(noise + _PHASE_NOISE_SHARE * steady)
    if np.linalg.eigvalsh(white @ rest @ white.conj().T)[-1] > max_noise_eigenvalue(size, count):
        return Mean.OFFSET
    return Mean.ALONE if fits or not waves.size else Mean.UNEXPLAINED
