"""A few snapshots that dominate the covariance."""

import numpy as np

from mesa_jax.recordings.faults.excerpts import excerpts, most_samples
from mesa_jax.recordings.layout import Frames
from mesa_jax.recordings.reduction import held
from mesa_jax.recordings.signals.robust import blocks_of, reweighted, whiteners

# Gaussian snapshots hold one that is called far out this seldom.
_FALSE_ALARMS = 1e-4
# Those far out are a few up to this share of all. They dominate from this share of the power, once it is whitened.
_FEW, _DOMINANT = 0.125, 0.25
# The frames of a stack that are judged, each by itself.
_FRAMES = 16
# Many short runs, of snapshots, find rare impulses sooner than few long ones.
_RUN = 2**9


def find_impulses(snapshots: Frames, covariance: np.ndarray | None) -> str | None:
    """Measured against the robust covariance, so that a strong source hides no impulses in the noise.

    `covariance` is that of all the snapshots, if it is known, and so has the impulses that the excerpts miss.
    """
    from scipy.special import betaincinv

    frames, sensors, length = snapshots.shape
    if frames > 1:
        runs = excerpts(snapshots, -(-most_samples(snapshots) // min(frames, _FRAMES)))[:_FRAMES]
    else:
        runs = np.hstack(list(excerpts(snapshots, _RUN if length > most_samples(snapshots) else length)))[None]
    count, is_heard = runs.shape[2], runs.any(axis=1)
    if is_heard.sum(axis=1).max() < 4 * sensors:
        return None
    white = whiteners(reweighted(blocks_of(held(runs)), runs @ runs.mT.conj() / count)[0])
    distances = np.sum(np.abs(white @ runs) ** 2, axis=1) * is_heard.mean(axis=1, keepdims=True)
    # Against the covariance of n others, a distance over n is a beta prime variable. Halving n allows for the weights.
    others = is_heard.sum(axis=1).max() / 2
    far = distances > others * (1 / betaincinv(others - sensors + 1, sensors, _FALSE_ALARMS / distances.size) - 1)
    power = distances.sum()
    if covariance is not None and frames == 1 and count < length:
        power = max(power, np.trace(white[0] @ covariance[0] @ white[0].conj().T).real * is_heard.sum())
    if far.sum() > _FEW * is_heard.sum() or not distances[~far].sum() < (1 - _DOMINANT) * power:
        return None
    share = f" (about {100 * far.sum() / is_heard.sum():.2g}%)" * bool(far.any())
    return (
        f"A few snapshots{share} are far louder than the rest and dominate the covariance. If they are impulsive "
        "noise, and not the pulses of a source that you want, give `robust`."
    )
