"""A receiver's DC offset: a constant in each channel of complex samples, which the solver would take for sources."""

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np

from mesa_jax.recordings.layout import Frames
from mesa_jax.recordings.reduction import Reduced, dead_channels

# Independent snapshots with no offset get the warning this seldom.
_FALSE_ALARMS = 1e-6
# A weaker offset, against the rest in its own direction, is not mentioned: oversampled signals have such a mean.
_LEAST_SHARE = 1e-3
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
    if np.mean((chance < _FALSE_ALARMS) & (share > np.maximum(_LEAST_SHARE, 2 / np.sqrt(counts)))) < 0.5:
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
        raise ValueError("`remove_dc` would leave nothing of a single snapshot.")
    left = np.maximum(centred.counts - 1, 0)
    scale = np.where(left > 0, centred.counts / np.maximum(left, 1), np.nan)
    return centred._replace(covariance=centred.covariance * scale[:, None, None], counts=left)
