"""Refusals and warnings that rest on a recording's values."""

import warnings
from collections.abc import Sequence

import numpy as np

from mesa_jax.model.frame import ROUNDING_ALLOWED
from mesa_jax.recordings.reduction import Reduced, dead_channels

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
        raise ValueError("Every value is zero.")
    if reduced.counts is None and len(reduced.covariance) == 1:
        _check_semidefinite(reduced.covariance[0])
    if reduced.is_real and reduced.counts is not None:
        raise ValueError(REAL_SNAPSHOTS)
    if reduced.is_real:
        _warn(
            "The covariance is real, so each angle and its mirror image fit equally well. Is the imaginary part lost?"
        )
    if reduced.counts is not None and reduced.dropped:
        total, where = reduced.dropped + reduced.counts.sum(), _named(numbers[reduced.missing > 0])
        _warn(f"Dropped {reduced.dropped} of {total} snapshots for missing, NaN or infinite values, in {where}.")
    dead = numbers[dead_channels(reduced.level)]
    if dead.size:
        _warn(f"Dead {_named(dead)} (counted from 0): constant, or over 30 dB below the others.")
    return tuple(dead.tolist())


def check_finite(covariance: np.ndarray, missing: np.ndarray, channels: Sequence[int], what: str) -> None:
    """Refuse covariances of which none is finite, naming the channels whose values are missing."""
    if np.isfinite(covariance).all(axis=(-2, -1)).any():
        return
    numbers, empty = np.asarray(channels), missing == 1
    if empty.any() and not empty.all():
        raise ValueError(
            f"Dead {_named(numbers[empty])} (counted from 0): every value is missing or NaN. "
            f"Keep the others with `channels={','.join(map(str, numbers[~empty]))}`."
        )
    if not missing.any():
        raise ValueError("The values are so large that their squares overflow. Is the number type or byte order wrong?")
    raise ValueError(f"{what} holds a missing, NaN or infinite value, in {_named(numbers[missing > 0])}.")


def _check_semidefinite(covariance: np.ndarray) -> None:
    eigenvalues = np.linalg.eigvalsh(covariance)
    if eigenvalues[0] < -ROUNDING_ALLOWED * eigenvalues.mean():
        raise ValueError(
            f"The matrix is Hermitian but has the negative eigenvalue {eigenvalues[0]:.3g}, so it is not a covariance. "
            "If it was rounded, save it with more digits."
        )


def _named(channels: np.ndarray) -> str:
    return f"channel{'s' * (channels.size > 1)} {', '.join(map(str, channels))}"


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)  # load_recording's caller
