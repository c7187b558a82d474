"""A channel of sound that is reversed or a few samples late, from when and with which sign a source reaches each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mesa_jax.recordings.faults.excerpts import excerpts, levelled, spread
from mesa_jax.recordings.layout import Frames
from mesa_jax.recordings.reduction import held
from mesa_jax.recordings.screening import named
from mesa_jax.recordings.signals.delay import crossing_time
from mesa_jax.recordings.signals.spectra import EDGE_BINS, measure_spectra

# Correlations have this many lags to a sample, and a window is this many times the longest delay that is sought.
_FINE, _DELAYS_A_WINDOW = 8, 16
# In samples: how late a channel may be, beyond the array's own delay. And that delay, where the array is not known.
FEW, _USUAL_DELAY = 16, 48
# The correlations of all pairs then take 70 MB.
_MOST_PRODUCTS = 2**21
# Coherence means little in fewer windows.
_LEAST_WINDOWS = 8
# One source must explain this share of the coherence. Of two that are equal, each explains a half to two thirds.
# Side lobes of the correlation let a mixture of sources pass for one, so the share rises by this times their height.
_LEAST_EXPLAINED, _FOR_LOBES = 0.4, 0.75
# A fault is named if mending it raises the correlation of its channels by this factor.
_CLEARLY = 1.2
# A source is taken to be at least this many radii from the array, and this many seconds: 30 cm of air.
_NEAREST_RADII, _NEAREST_S = 1.5, 9e-4
# Sensors and their housing may be off by this share of the radius, and waves may seem this much slower than stated.
_MISPLACED, _SLOWER = 0.04, 1.15
# In samples.
_LEAST_DELAY = 0.7


class Arrivals(NamedTuple):
    """When, in fine lags, and with which sign the strongest source reaches each channel.

    `correlations[i, j]` peaks at `times[i] - times[j]`, and is 1 there if nothing else is coherent.
    """

    correlations: np.ndarray
    times: np.ndarray
    signs: np.ndarray

    def between(self, group: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """The mean correlation of these channels with all the others, were they later by each of the shifts."""
        first, second = np.nonzero(group[:, None] & ~group)
        lags = (self.times[first] - self.times[second])[:, None] + shifts
        values = self.correlations[first[:, None], second[:, None], lags % self.correlations.shape[2]]
        return (self.signs[first] * self.signs[second]) @ values / len(first)

    @property
    def explained(self) -> float:
        """The mean correlation of all pairs."""
        return float(np.mean([self.between(one, np.zeros(1, int)) for one in np.eye(len(self.times), dtype=bool)]))


def measure_arrivals(signals: Frames, positions: np.ndarray | None) -> Arrivals | None:
    """None if no broad source stands out. The positions are in samples of travel."""
    reach = int(FEW + (_USUAL_DELAY if positions is None else np.ceil(crossing_time(positions))))
    length, sensors = _DELAYS_A_WINDOW * reach, signals.shape[1]
    if length * sensors**2 > _MOST_PRODUCTS or signals.shape[2] < _LEAST_WINDOWS * length / 2:
        return None
    spectra = measure_spectra(held(levelled(excerpts(signals, _LEAST_WINDOWS * length))), length)
    # The floor keeps leakage and rounding, in what a filter has emptied, from passing for coherence.
    roots = np.sqrt(np.einsum("kmm->km", spectra.covariance).real + 1e-5 / length)
    coherence = (spectra.covariance / roots[:, :, None] / roots[:, None]).transpose(1, 2, 0)
    coherence[np.diag_indices(sensors)] = coherence[..., :EDGE_BINS] = 0
    coherence *= np.abs(coherence)
    phaseless = np.fft.irfft(np.abs(coherence).sum(axis=(0, 1)), _FINE * length) / (sensors * (sensors - 1))
    near = phaseless[: 2 * _FINE * reach]
    if not near[0] > 0 or not np.any(np.diff(near) > 0):
        return None
    correlations = np.fft.irfft(coherence.astype(np.complex64) / np.float32(near[0]), _FINE * length)
    shifts = np.arange(-_FINE * reach, _FINE * reach + 1)
    tries = [_aligned(correlations, first, shifts, flips) for flips in (False, True) for first in spread(sensors, 4)]
    best = max(tries, key=lambda one: one.explained)
    lobes = np.abs(near[np.argmax(np.diff(near) > 0) :]).max() / near[0]
    return best if best.explained > _LEAST_EXPLAINED + _FOR_LOBES * lobes else None


def _aligned(correlations: np.ndarray, first: int, shifts: np.ndarray, may_flip: bool) -> Arrivals:
    """Each channel in turn goes where it agrees best with those that are placed already, twice round."""
    count = len(correlations)
    found = Arrivals(correlations, np.zeros(count, int), np.eye(count)[first])
    for place in (first + 1 + np.arange(2 * count)) % count:
        found.times[place], found.signs[place] = 0, 1
        scores = found.between(np.arange(count) == place, shifts)
        best = np.argmax(np.abs(scores) if may_flip else scores)
        found.times[place], found.signs[place] = shifts[best], -1 if may_flip and scores[best] < 0 else 1
    return found


def find_reversed(found: Arrivals, channels: Sequence[int]) -> str | None:
    """The fewer are taken to be the reversed ones."""
    group = found.signs != (np.sign(found.signs.sum()) or found.signs[0])
    if not group.any():
        return None
    reach = found.correlations.shape[2] // _DELAYS_A_WINDOW
    scores = found.between(group, np.arange(-reach, reach + 1))
    if scores[reach] < max(-_CLEARLY * scores.min(), _LEAST_EXPLAINED):
        return None
    return (
        f"The polarity of {named(np.asarray(channels)[group])} (counted from 0) is reversed against the others, which "
        "can move the angles and add false ones. Check the wiring, or change the sign of those samples."
    )


def find_late(found: Arrivals, channels: Sequence[int], positions: np.ndarray, rate: float) -> str | None:
    """No wave gives all the channels their times, and one does without a certain channel."""
    times, positions, count = found.times / _FINE, positions - positions.mean(axis=0), len(channels)
    radius = np.linalg.norm(positions, axis=1).max()
    curvature = radius**2 / (4 * max(_NEAREST_RADII * radius, _NEAREST_S * rate))
    tolerance = curvature + _MISPLACED * radius + 1 / _FINE
    misses, slowness = _plane_wave(times, positions, np.ones(count, bool))
    if count < 4 or (np.abs(misses).max() < tolerance and slowness < _SLOWER):
        return None
    suspects = {}
    for place, alone in enumerate(np.eye(count, dtype=bool)):
        misses, slowness = _plane_wave(times, positions, ~alone)
        if np.abs(misses[~alone]).max() < tolerance and slowness < _SLOWER and abs(misses[place]) > _LEAST_DELAY:
            own, expected = found.between(alone, np.array([0, -round(_FINE * misses[place])]))
            if own > max(_CLEARLY * expected, _LEAST_EXPLAINED):
                # Of several, the likeliest is late, not early, and leaves the source nearest to the array's plane.
                suspects[place] = (misses[place] < 0, abs(1 - slowness), misses[place])
    if not suspects:
        return None
    first, *others = sorted(suspects, key=suspects.__getitem__)
    delay = suspects[first][2]
    rivals = f" A delay in {named(np.asarray(channels)[sorted(others)])} would look the same." if others else ""
    return (
        f"Channel {channels[first]} (counted from 0) is about {abs(delay):.1f} samples "
        f"{'late' if delay > 0 else 'early'} for its place in the array. That delay can move the angles and add false "
        f"ones.{rivals} Check the recorder, the channels' order and the positions."
    )


def _plane_wave(times: np.ndarray, positions: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, float]:
    """What the best wave through the used channels leaves of each time, and its slowness against the stated one."""
    offsets = positions - positions[used].mean(axis=0)
    vector = np.linalg.lstsq(offsets[used], times[used] - times[used].mean(), rcond=_MISPLACED)[0]
    return times - times[used].mean() - offsets @ vector, float(np.linalg.norm(vector))
