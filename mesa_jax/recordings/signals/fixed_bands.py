"""Bands that are chosen before any sample is seen. A frame is transformed whole, and a band is a run of its bins."""

from typing import NamedTuple

import numpy as np

from mesa_jax.recordings.signals import resolution
from mesa_jax.recordings.signals.delay import crossing_time
from mesa_jax.recordings.signals.spectra import tukey
from mesa_jax.scalars import whole_number

# This share of a frame is tapered. That costs a tenth of its snapshots, and keeps rumble and hum in their own bands.
_TAPERED = 0.25
# By default, as shares of the sample rate: above hum and rumble, and below the filter that prevents aliasing.
_USUAL_EDGES = np.array([1 / 64, 7 / 16])
# Sound at these rates gets the bands of the lower. Voices have little above them, and resampled files only images.
_AUDIO_RATES = (16_000, 96_000)
# A band's covariance has full rank, with a margin.
_SNAPSHOTS_A_SENSOR = 2


class FixedBands(NamedTuple):
    """`members` is `(bands, bins in a band)`, and `snapshots` how many independent ones a band is worth."""

    taper: np.ndarray
    members: np.ndarray
    frequencies_hz: np.ndarray
    snapshots: float
    note: str

    def covariances(self, samples: np.ndarray) -> np.ndarray:
        """Of `(sensors, samples)`, at the scale of a whole recording's bands."""
        with np.errstate(all="ignore"):
            centred = samples - samples.mean(axis=1, keepdims=True, dtype=float)
            values = np.fft.rfft(centred * self.taper)[:, self.members].transpose(1, 0, 2)
            return values @ values.mT.conj() / values.shape[2]


def choose(
    length: int, rate: float, edges: tuple[float, float], sensors: int, positions_s: np.ndarray | None, max_bands: int
) -> FixedBands:
    """Bands of equal width, spread evenly. They leave gaps where the array needs them narrow."""
    if edges == (0, np.inf):
        edges = tuple(_USUAL_EDGES * (_AUDIO_RATES[0] if _AUDIO_RATES[0] < rate <= _AUDIO_RATES[1] else rate))
    bins = np.arange(1, length // 2)
    bins = bins[(edges[0] <= bins * rate / length) & (bins * rate / length <= edges[1])]
    if len(bins) < 2:
        raise ValueError(
            f"A frame of {length:,} samples at {rate:g} Hz holds too few frequencies between {edges[0]:g} and "
            f"{edges[1]:g} Hz. Give a longer `frame`, such as 0.25s, or another `band_hz`."
        )
    width = len(bins) // whole_number("`max_bands`", max_bands, 1)
    delay = 0 if positions_s is None else round(crossing_time(positions_s) * rate)
    width = min(width, resolution.widest(length, delay))
    width = min(max(width, _SNAPSHOTS_A_SENSOR * sensors), len(bins))
    resolution.warn_if_too_wide(width, delay, length, "A frame")
    count = min(max_bands, len(bins) // width)
    middles = (2 * np.arange(count) + 1) * len(bins) // (2 * count)
    members = bins[middles[:, None] + np.arange(width) - width // 2]
    taper = tukey(length, _TAPERED)
    # As for `steady_snapshots`: the bins, squared, over the sum of the squared correlations of all their pairs.
    squares = np.abs(np.fft.rfft(taper**2)[:width] / np.sum(taper**2)) ** 2
    snapshots = round(float(width**2 / (2 * squares @ np.arange(width, 0, -1) - width)), 2)
    step = rate / length
    note = (
        f"Used {count} band{'s' * (count > 1)} of {width * step:.3g} Hz, from {members.min() * step:.5g} to "
        f"{members.max() * step:.5g} Hz, in frames of {length} samples at {rate:g} Hz."
    )
    scale = np.sqrt(2 * width / (length * np.sum(taper**2)))
    return FixedBands(scale * taper, members, members.mean(axis=1) * step, snapshots, note)
