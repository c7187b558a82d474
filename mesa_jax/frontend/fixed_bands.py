"""Bands that are chosen before any sample is seen, for frames of a real signal.

A frame is transformed whole, and a band is a run of its bins. The covariances have the scale of those in `bands.py`.
"""

from typing import NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.frontend.moments import Moments
from mesa_jax.frontend.resolution import max_band_width, warn_if_too_wide
from mesa_jax.frontend.spectra import ROUNDING_SHARE, channel_levels, crossing_time, describe_bands, tukey

# The tracker's time is linear in the bands.
_MAX_BANDS = 64
# This share of a frame is tapered. That costs a tenth of its snapshots, and keeps rumble and hum in their own bands.
_TAPERED_SHARE = 0.25
# As shares of the sample rate: above hum and rumble, and below the anti-aliasing filter.
_DEFAULT_EDGES = np.array([1 / 64, 7 / 16])
# Sound at these rates gets the bands of the lower. Voices have little above them, and resampled files only images.
_AUDIO_RATES = (16_000, 96_000)
# A band's covariance then has full rank, with a margin.
_MIN_BINS_PER_SENSOR = 2


class FixedBands(NamedTuple):
    """The bands of every frame.

    Attributes:
        taper: The window, scaled so that the bands, with the gaps between them, add up to the mean square.
        bins: `(bands, bins in a band)`.
        frequencies_hz: The middle of each band.
        num_snapshots: The number of independent snapshots that a band is worth.
        note: The same in a sentence.
    """

    taper: np.ndarray
    bins: np.ndarray
    frequencies_hz: np.ndarray
    num_snapshots: float
    note: str


def choose_fixed_bands(
    length: int, rate: float, edges: tuple[float, float], sensors: int, positions_s: np.ndarray | None
) -> FixedBands:
    """Return evenly spread bands of equal width. They leave gaps where a large array needs them narrow."""
    if edges == (0, np.inf):
        edges = tuple(_DEFAULT_EDGES * (_AUDIO_RATES[0] if _AUDIO_RATES[0] < rate <= _AUDIO_RATES[1] else rate))
    usable = np.arange(1, length // 2)
    usable = usable[(edges[0] <= usable * rate / length) & (usable * rate / length <= edges[1])]
    if len(usable) < 2:
        raise InputError(
            f"A frame of {length:,} samples at {rate:g} Hz holds too few frequencies between {edges[0]:g} and "
            f"{edges[1]:g} Hz. Give a longer `frame`, such as 0.25s, or another `band_hz`."
        )
    delay = 0 if positions_s is None else round(crossing_time(positions_s) * rate)
    width = min(len(usable) // _MAX_BANDS, max_band_width(length, delay))
    width = min(max(width, _MIN_BINS_PER_SENSOR * sensors), len(usable))
    warn_if_too_wide(width, delay, length, "A frame")
    count = min(_MAX_BANDS, len(usable) // width)
    middles = (2 * np.arange(count) + 1) * len(usable) // (2 * count)
    bins = usable[middles[:, None] + np.arange(width) - width // 2]
    taper = tukey(length, _TAPERED_SHARE)
    # As in `stationary_snapshots`: the bins, squared, over the sum of the squared correlations of all their pairs.
    squares = np.abs(np.fft.rfft(taper**2)[:width] / np.sum(taper**2)) ** 2
    num_snapshots = round(float(width**2 / (2 * squares @ np.arange(width, 0, -1) - width)), 2)
    scale = np.sqrt(2 * len(usable) / count / (length * np.sum(taper**2)))
    note = describe_bands(bins, length, rate, "frames")
    return FixedBands(scale * taper, bins, bins.mean(axis=1) * (rate / length), num_snapshots, note)


@np.errstate(all="ignore")
def fixed_band_moments(values: np.ndarray, bands: FixedBands) -> Moments:
    """Return the band covariances of one frame's `(sensors, samples)`. One NaN or infinity drops the whole frame."""
    means = values.mean(axis=1, keepdims=True, dtype=float)
    snapshots = np.fft.rfft((values - means) * bands.taper)[:, bands.bins].transpose(1, 0, 2)
    covariance = snapshots @ snapshots.mT.conj() / snapshots.shape[2]
    is_missing, level = ~np.isfinite(means[:, 0]), channel_levels(covariance)
    level = np.where(level > ROUNDING_SHARE * means[:, 0] ** 2, level, 0)
    used, dropped = (0.0, round(bands.num_snapshots)) if is_missing.any() else (bands.num_snapshots, 0)
    return Moments(covariance[None], np.array([used]), dropped, is_missing.astype(float), level, is_real=False)
