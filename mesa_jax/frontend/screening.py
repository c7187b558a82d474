"""Refusals and warnings that rest on a recording's values."""

import warnings
from collections.abc import Sequence

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.frontend.covariances import SNAPSHOTS_TO_JUDGE, Reduced, dead_channels
from mesa_jax.model.normalisation import ROUNDING_ALLOWED

# No receiver's own noise is 80 dB below its signal while another's is within 40 dB.
_COPY_SHARE, _NOISY_SHARE = 1e-8, 1e-4
REAL_SNAPSHOTS = (
    "The values are real, and real snapshots cannot tell an angle from its mirror image: that takes complex (I/Q) "
    "data. If they are sampled signals, give `sample_rate_hz` to take one frequency from them. If they are real and "
    "imaginary parts in turn, give `columns=real-imag`. If the imaginary parts were lost in saving, save them again."
)


def screen_values(reduced: Reduced, channels: Sequence[int]) -> tuple[int, ...]:
    """Refuse values that can give no answer, warn of those that may give a poor one, and return the dead channels."""
    numbers = np.asarray(channels)
    what = "The covariance" if reduced.counts is None else "Every snapshot"
    check_finite(reduced.covariance, reduced.missing, channels, what)
    if not np.any(reduced.level > 0):
        raise InputError("Every value is zero.")
    if reduced.counts is None and len(reduced.covariance) == 1:
        _check_semidefinite(reduced.covariance[0])
    if reduced.is_real and reduced.counts is not None:
        raise InputError(REAL_SNAPSHOTS)
    if reduced.is_real:
        _warn(
            "The covariance is real, so each angle and its mirror image fit equally well. Is the imaginary part lost?"
        )
    if reduced.counts is not None and reduced.dropped:
        total, where = round(reduced.dropped + reduced.counts.sum()), named(numbers[reduced.missing > 0])
        _warn(f"Dropped {reduced.dropped} of {total} snapshots for missing, NaN or infinite values, in {where}.")
    dead = numbers[dead_channels(reduced.level)]
    if dead.size:
        _warn(of_dead(dead))
    for original, copies in _copies(reduced):
        _warn(
            f"Channel {numbers[original]} has a copy in {named(numbers[copies])} (counted from 0): even the noise is "
            "the same, which pulls the angles. Check the wiring and the files, or leave copies out with `channels`."
        )
    return tuple(dead.tolist())


def of_dead(channels: np.ndarray) -> str:
    """The warning that these channels are dead."""
    return f"Dead {named(channels)} (counted from 0): constant, or over 30 dB below the others."


def _copies(reduced: Reduced) -> list[tuple[int, np.ndarray]]:
    """Live channels that are equal, or in proportion while others are not, as all would be for one noiseless source."""
    if reduced.counts is not None and reduced.counts.sum() < SNAPSHOTS_TO_JUDGE:
        return []
    live, size = np.flatnonzero(~dead_channels(reduced.level)), len(reduced.level)
    matrices = reduced.covariance.reshape(-1, size, size)
    with np.errstate(all="ignore"):
        total = matrices.sum(axis=0, where=np.isfinite(matrices))[np.ix_(live, live)]
        root = np.sqrt(total.diagonal().real)
        coherence = total / root[:, None] / root
        apart = 1 - np.abs(coherence)
        equal = np.abs(coherence * root[:, None] / root - 1) < _COPY_SHARE
    same = (np.abs(apart) < _COPY_SHARE) & (equal | np.any(apart > _NOISY_SHARE))
    first = np.argmax(same | np.eye(len(live), dtype=bool), axis=0)
    return [(live[place], live[first == place][1:]) for place in np.flatnonzero(np.bincount(first) > 1)]


def check_finite(covariance: np.ndarray, missing: np.ndarray, channels: Sequence[int], what: str) -> None:
    """Refuse covariances of which none is finite, naming the channels whose values are missing."""
    if np.isfinite(covariance).all(axis=(-2, -1)).any():
        return
    numbers, empty = np.asarray(channels), missing == 1
    if empty.any() and not empty.all():
        raise InputError(
            f"Dead {named(numbers[empty])} (counted from 0): every value is missing or NaN. "
            f"Keep the others with `channels={','.join(map(str, numbers[~empty]))}`."
        )
    if not missing.any():
        raise InputError("The values are so large that their squares overflow. Is the number type or byte order wrong?")
    raise InputError(f"{what} holds a missing, NaN or infinite value, in {named(numbers[missing > 0])}.")


def _check_semidefinite(covariance: np.ndarray) -> None:
    eigenvalues = np.linalg.eigvalsh(covariance)
    if eigenvalues[0] < -ROUNDING_ALLOWED * eigenvalues.mean():
        raise InputError(
            f"The matrix is Hermitian but has the negative eigenvalue {eigenvalues[0]:.3g}, so it is not a covariance. "
            "If it was rounded, save it with more digits."
        )


def named(channels: np.ndarray) -> str:
    """One channel or several, for a message."""
    return f"channel{'s' * (channels.size > 1)} {', '.join(map(str, channels))}"


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)  # load_recording's caller
