"""Faults that show as a pattern across the array that no wave along the ground makes.

They are noise in all channels at once, and a reversed channel. Each finder takes covariances `(bands, sensors,
sensors)` and positions `(bands, sensors, 3)` in wavelengths, and returns None for no fault.
"""

from collections.abc import Sequence

import numpy as np

from mesa_jax.frontend.messages import name_channels
from mesa_jax.frontend.samples import evenly_spaced

# The checks cost the cube of the sensors, and this many bands show as much as all.
_MAX_SENSORS, _MAX_BANDS = 128, 32
# The horizon is scanned in at most this many directions, in all bands together.
_MAX_AZIMUTHS = 4096
# In degrees from overhead: a source nearer than half of this passes for common noise.
_NEAR_OVERHEAD_DEG = 6
# In degrees from overhead: the spectrum here is the background against which a peak must stand.
_BACKGROUND_DEG = 40
# A peak is this many times the noise, and the background. One band has chance peaks, and needs twice that.
_MIN_PEAK_OVER_NOISE, _MIN_PEAK_OVER_BACKGROUND = 3, 1.5
# An array cannot tell apart two patterns that share this much of their power.
_MAX_SIMILARITY = 0.9
# A reversal is sought only where one source has this many times the power of the next.
_MIN_DOMINANCE = 4
# With the channel's sign changed, its pattern matches a direction this well, and the mismatch falls by this factor.
_MIN_MATCH, _MIN_IMPROVEMENT = 0.96, 5


def find_common_noise(covariance: np.ndarray, positions: np.ndarray) -> str | None:
    """Return a warning if Capon's spectrum peaks where all phases are equal. On a line that is only broadside."""
    if covariance.shape[1] > _MAX_SENSORS:
        return None
    bands = evenly_spaced(len(covariance), _MAX_BANDS)
    covariance, positions, size = covariance[bands], positions[bands], covariance.shape[1]
    flat = positions[-1] - positions[-1].mean(axis=0)
    lengths = np.linalg.svd(flat[:, :2], compute_uv=False)
    if lengths[1] < 0.05 * lengths[0]:  # a line
        return None
    if np.mean(np.abs(_steering_on_horizon(positions).sum(axis=1)) ** 2, 0).max() > _MAX_SIMILARITY * size:
        return None  # Some wave along the ground has equal phases too.
    values, vectors = np.linalg.eigh(covariance)
    values = np.maximum(values, 1e-6 * values[:, -1:] + np.finfo(float).tiny)
    if len(bands) == 1 and values[0, 1] > _MIN_PEAK_OVER_NOISE * values[0, 0]:
        return None  # One dimension of noise leaves false peaks.

    def level(from_overhead_deg: float) -> np.ndarray:
        """Return the logarithm of Capon's power over the noise, for each azimuth."""
        shares = np.abs(vectors.mT.conj() @ _steering_on_cone(positions, from_overhead_deg, 12)) ** 2
        return -np.mean(np.log(np.einsum("bm,bma->ba", values[:, :1] / values, shares)), axis=0)

    threshold = max(np.log(_MIN_PEAK_OVER_NOISE), np.median(level(_BACKGROUND_DEG)) + np.log(_MIN_PEAK_OVER_BACKGROUND))
    if not level(0)[0] > max(level(_NEAR_OVERHEAD_DEG).max(), threshold + np.log(2) * (len(bands) == 1)):
        return None
    overhead = " Unless it is a source straight above the array, it" if np.ptp(flat[:, 2]) < 0.05 else " It"
    return (
        f"Some noise is common to all channels: it reaches them at the same instant.{overhead} comes from the wiring, "
        "the supply or the recorder, and gives false angles. Remove it there, or analyse frequencies that it spares."
    )


def find_reversed_phase(
    covariance: np.ndarray, positions: np.ndarray, channels: Sequence[int]
) -> tuple[str, list[int]] | None:
    """Return a warning and the suspects if, in one band, the strongest signal is a wave only with one sign changed."""
    if len(covariance) > 1 or not 4 <= len(channels) <= _MAX_SENSORS:
        return None
    values, vectors = np.linalg.eigh(covariance[0])
    terms = _steering_on_horizon(positions)[0].conj() * vectors[:, -1:]
    before, after = 1 - np.abs(terms.sum(axis=0)).max() ** 2, 1 - np.abs(terms.sum(axis=0) - 2 * terms).max(axis=1) ** 2
    # On a planar array a source above the horizon has a pattern of its own.
    for degrees in range(0, 90, 5) if np.ptp(positions[0, :, :2], axis=0).all() else ():
        cone = _steering_on_cone(positions, degrees, terms.shape[1])[0]
        before = min(before, 1 - np.abs(vectors[:, -1].conj() @ cone).max() ** 2)
    suspects = (after < 1 - _MIN_MATCH) & (_MIN_IMPROVEMENT * after < before) & (before > 1 - _MIN_MATCH)
    if not (values[-1] > _MIN_DOMINANCE * values[-2] and suspects.any()):
        return None
    named = np.asarray(channels)[suspects].tolist()
    return (
        f"The polarity of {' or '.join(map(name_channels, named))} (counted from 0) seems reversed: with its sign "
        "changed, the strongest signal is one plane wave. That gives false angles unless it is undone. Check the "
        "wiring, then give `gains`: -1 for a reversed channel, and 1 for each other. Or run `calibrate`."
    ), named


def _steering_on_cone(positions: np.ndarray, from_overhead_deg: float, count: int) -> np.ndarray:
    """Return `(bands, sensors, azimuths)` unit steering vectors at this angle from overhead, ignoring heights."""
    azimuths = np.linspace(0, 2 * np.pi, count, endpoint=False)
    along = np.sin(np.deg2rad(from_overhead_deg)) * np.array([np.cos(azimuths), np.sin(azimuths)])
    return np.exp(2j * np.pi * positions[..., :2] @ along) / np.sqrt(positions.shape[1])


def _steering_on_horizon(positions: np.ndarray) -> np.ndarray:
    """Return steering vectors round the horizon, in steps that lose under 1% of a match."""
    radius = np.linalg.norm(positions - positions.mean(axis=1, keepdims=True), axis=2).max()
    return _steering_on_cone(positions, 90, 4 * int(np.clip(50 * radius, 16, _MAX_AZIMUTHS / 4 / len(positions))))
