"""Patterns across the array that no wave along the ground makes: noise in all channels at once, or a reversed one.

Both take covariances `(bands, sensors, sensors)` and positions `(bands, sensors, 3)` in wavelengths.
"""

from collections.abc import Sequence

import numpy as np

from mesa_jax.recordings.faults.excerpts import spread
from mesa_jax.recordings.screening import named

# The checks cost the cube of the sensors, and this many bands show as much as all.
_MOST_SENSORS, _BANDS = 128, 32
# In degrees from overhead: a source nearer than half of the first passes for common noise. The second shows a peak.
_BESIDE, _AWAY = 6, 40
# A peak is this many times the noise, and the power away from it. One band has chance peaks, and needs twice that.
_ABOVE_NOISE, _ABOVE_AROUND = 3, 1.5
# An array cannot tell apart two patterns that share this much of their power.
_ALIKE = 0.9
# One source has this many times the power of the next. With a channel reversed, its pattern matches a direction to
# the second figure, and the mismatch falls by the third.
_DOMINANT, _MATCHED, _MENDED = 4, 0.96, 5
_MOST_AZIMUTHS = 4096


def _ring(positions: np.ndarray, from_overhead_deg: float, count: int) -> np.ndarray:
    """`(bands, sensors, azimuths)`: steering vectors of unit length, less what an overhead source has."""
    azimuths = np.linspace(0, 2 * np.pi, count, endpoint=False)
    along = np.sin(np.deg2rad(from_overhead_deg)) * np.array([np.cos(azimuths), np.sin(azimuths)])
    return np.exp(2j * np.pi * positions[..., :2] @ along) / np.sqrt(positions.shape[1])


def _horizon(positions: np.ndarray) -> np.ndarray:
    """In steps that lose under 1% of a match."""
    radius = np.linalg.norm(positions - positions.mean(axis=1, keepdims=True), axis=2).max()
    return _ring(positions, 90, 4 * int(np.clip(50 * radius, 16, _MOST_AZIMUTHS / 4 / len(positions))))


def find_common_noise(covariance: np.ndarray, positions: np.ndarray) -> str | None:
    """A peak of Capon's spectrum where all phases are equal. On a line that is broadside, and nothing can be said."""
    if covariance.shape[1] > _MOST_SENSORS:
        return None
    bands = spread(len(covariance), _BANDS)
    covariance, positions, size = covariance[bands], positions[bands], covariance.shape[1]
    flat = positions[-1] - positions[-1].mean(axis=0)
    lengths = np.linalg.svd(flat[:, :2], compute_uv=False)
    if lengths[1] < 0.05 * lengths[0] or np.mean(np.abs(_horizon(positions).sum(axis=1)) ** 2, 0).max() > _ALIKE * size:
        return None
    values, vectors = np.linalg.eigh(covariance)
    values = np.maximum(values, 1e-6 * values[:, -1:] + np.finfo(float).tiny)
    if len(bands) == 1 and values[0, 1] > _ABOVE_NOISE * values[0, 0]:  # One dimension of noise leaves false peaks.
        return None

    def level(from_overhead_deg: float) -> np.ndarray:
        """The logarithm of the power over the noise, for each azimuth."""
        shares = np.abs(vectors.mT.conj() @ _ring(positions, from_overhead_deg, 12)) ** 2
        return -np.mean(np.log(np.einsum("bm,bma->ba", values[:, :1] / values, shares)), axis=0)

    least = max(np.log(_ABOVE_NOISE), np.median(level(_AWAY)) + np.log(_ABOVE_AROUND))
    if not level(0)[0] > max(level(_BESIDE).max(), least + np.log(2) * (len(bands) == 1)):
        return None
    overhead = " Unless it is a source straight above the array, it" if np.ptp(flat[:, 2]) < 0.05 else " It"
    return (
        f"Some noise is common to all channels: it reaches them at the same instant.{overhead} comes from the wiring, "
        "the supply or the recorder, and gives false angles. Remove it there, or analyse frequencies that it spares."
    )


def find_reversed_phase(covariance: np.ndarray, positions: np.ndarray, channels: Sequence[int]) -> str | None:
    """In one band: the strongest pattern is that of no direction, until one channel's sign is changed."""
    if len(covariance) > 1 or not 4 <= len(channels) <= _MOST_SENSORS:
        return None
    values, vectors = np.linalg.eigh(covariance[0])
    terms = _horizon(positions)[0].conj() * vectors[:, -1:]
    before, after = 1 - np.abs(terms.sum(axis=0)).max() ** 2, 1 - np.abs(terms.sum(axis=0) - 2 * terms).max(axis=1) ** 2
    # On a planar array a source above the horizon has a pattern of its own.
    for degrees in range(0, 90, 5) if np.ptp(positions[0, :, :2], axis=0).all() else ():
        before = min(
            before, 1 - np.abs(vectors[:, -1].conj() @ _ring(positions, degrees, terms.shape[1])[0]).max() ** 2
        )
    suspects = (after < 1 - _MATCHED) & (_MENDED * after < before) & (before > 1 - _MATCHED)
    if not (values[-1] > _DOMINANT * values[-2] and suspects.any()):
        return None
    which = " or ".join(named(np.array([channel])) for channel in np.asarray(channels)[suspects])
    return (
        f"The polarity of {which} (counted from 0) seems reversed: with its sign changed, the strongest signal is one "
        "plane wave. That can move the angles and add false ones. Check the wiring, or run `calibrate`."
    )
