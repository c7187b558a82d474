"""Faults of timing and polarity, found from the channels' cross-correlations. A finder returns None for no fault.

Channels are *out of step* if they receive the same signal further apart in time than the array allows. In broadband
sound, the time and the sign with which one source reaches each channel also show one that is a few samples *late*, or
*reversed*.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mesa_jax.frontend.messages import name_channels
from mesa_jax.frontend.samples import Samples, evenly_spaced, excerpts, from_values, max_checked_samples
from mesa_jax.frontend.spectra import EDGE_BINS, crossing_time, measure_spectra, tukey
from mesa_jax.io.stored import format_list

# Fewer samples show no lag.
_MIN_SAMPLES = 32
# The correlation of unrelated channels is this many times its root mean square less than once in 10^11 lags.
_MIN_PEAK_OVER_RMS = 5
# That root mean square is taken from this many lags on each side, since a signal that comes and goes makes it vary.
_RMS_LAGS = 500
# The peak is this many times what the array allows, and what the signal's own period or multipath could make.
_MIN_PEAK_OVER_ALLOWED = 2
# It is also this many times any other, as it is not among the chance peaks of bursts that recur.
_MIN_PEAK_OVER_OTHERS = 1.5
# Sources at different frequencies can mimic a lag of up to this many samples.
_MAX_SHORT_LAG = 8
# So a short lag must explain this share of the coherence, ...
_MIN_LINEAR_PHASE_SHARE = 0.9
# ... which must be so even over the spectrum that the peak is this many times any side lobe.
_MIN_PEAK_OVER_SIDE_LOBES = 5
# The spectrum is whitened in steps of this many bins, and is raised by 40 dB at most.
_SMOOTHING_BINS, _SPECTRAL_FLOOR = 64, 1e-4
# Samples are limited to this many times their usual size, or one click in each of two channels would be a peak.
_MAX_AMPLITUDE = 3


def find_out_of_step(samples: Samples, channels: Sequence[int], allowed: float, explained: float = 0) -> str | None:
    """Return a warning if some channels lag others by more than the array allows.

    `allowed` is the samples that a wave takes to cross the array. A lag of up to `explained` has another cause.
    """
    if min(samples.shape[2], max_checked_samples(samples)) < max(_MIN_SAMPLES, allowed):
        return None
    first, *others = _whitened_spectra(_standardise(excerpts(samples, max_checked_samples(samples)))).swapaxes(0, 1)
    own = np.mean([np.abs(np.fft.ifft(np.sum(np.abs(one) ** 2, axis=0))) for one in (first, *others[:2])], axis=0)
    peaks = [(0, False), *(_peak_lag(np.sum(one * first.conj(), axis=0), own, allowed) for one in others)]
    if not any(is_fault and abs(lag) > explained for lag, is_fault in peaks):
        return None
    return _describe_lags(np.array([lag for lag, _ in peaks]), channels, allowed)


def _peak_lag(cross: np.ndarray, own: np.ndarray, allowed: float) -> tuple[int, bool]:
    """Return the lag of a clear peak of the cross-correlation, or 0; and whether channels in step cannot give it.

    They can where a channel's `own` correlation is high at that lag, or where the sources are too narrow to resolve it.
    """
    size, envelope = len(cross), np.abs(np.fft.ifft(cross))
    peak, reach, around = int(np.argmax(envelope)), int(np.ceil(allowed)), min(_RMS_LAGS, size // 8)
    lag = (peak + size // 2) % size - size // 2
    chance = np.median(envelope.take(peak + np.arange(-around, around), mode="wrap")) / np.sqrt(np.log(2))
    within = envelope.take(np.arange(-reach, reach + 1), mode="wrap").max()
    apart = min(abs(lag) + reach, size // 4)
    elsewhere = np.roll(envelope, -peak)[apart + 1 : size - apart].max()
    threshold = max(_MIN_PEAK_OVER_RMS * chance, _MIN_PEAK_OVER_ALLOWED * within, _MIN_PEAK_OVER_OTHERS * elsewhere)
    if not envelope[peak] > threshold:
        return 0, False
    phaseless = np.abs(np.fft.ifft(np.abs(_smooth(cross * np.exp(2j * np.pi * lag * np.arange(size) / size)))))
    side_lobe = phaseless[1 : 2 * _MAX_SHORT_LAG].max()
    is_flat = envelope[peak] > max(_MIN_LINEAR_PHASE_SHARE * phaseless[0], _MIN_PEAK_OVER_SIDE_LOBES * side_lobe)
    alike = np.maximum(own, phaseless)[abs(lag) - reach : min(2 * abs(lag) + reach + 2, size // 2 + 1)]
    is_resolved = reach or abs(lag) > _MAX_SHORT_LAG or is_flat
    return lag, bool(is_resolved and envelope[peak] > _MIN_PEAK_OVER_ALLOWED * alike.max())


def _smooth(spectrum: np.ndarray) -> np.ndarray:
    width = min(_SMOOTHING_BINS, len(spectrum) // 16)
    return np.convolve(np.pad(spectrum, (width // 2, (width - 1) // 2), "wrap"), np.ones(width) / width, "valid")


def _whitened_spectra(runs: np.ndarray) -> np.ndarray:
    """Return the runs' spectra, whitened by one filter for all channels and padded so that no lag wraps.

    A real signal keeps only its positive frequencies, so that its correlations are envelopes.
    """
    sizes = np.abs(runs)
    usual = np.quantile(sizes[:, :, :: 1 + sizes.size // 2**17], 0.9, axis=(0, 2), keepdims=True)
    limit = _MAX_AMPLITUDE * usual + 1e-6
    limited = _standardise(runs * (limit / np.maximum(sizes, limit))) * tukey(runs.shape[2], 0.1)
    spectra = np.fft.fft(limited.astype(np.complex64), 1 << (2 * runs.shape[2] - 1).bit_length())
    power = _smooth(np.mean(np.abs(spectra) ** 2, axis=(0, 1), dtype=float))
    gains = 1 / np.sqrt(np.abs(power) + _SPECTRAL_FLOOR * power.mean() + 1e-30)
    if not np.iscomplexobj(runs):
        gains[len(gains) // 2 :] = 0
    spectra *= gains.astype(np.float32)
    return spectra


def _standardise(runs: np.ndarray) -> np.ndarray:
    """Return the runs with no offset and a power of 1 in each channel."""
    runs = runs - runs.mean(axis=2, keepdims=True)
    return runs / (np.sqrt(np.mean(np.abs(runs) ** 2, axis=(0, 2), keepdims=True)) + np.finfo(float).tiny)


def _describe_lags(late: np.ndarray, channels: Sequence[int], allowed: float) -> str:
    """Return the warning, with the lags taken against a channel of the largest group that is in step."""
    together = np.abs(late[:, None] - late) <= 2 * allowed * (late[:, None] * late != 0)
    usual = int(np.argmax(together.sum(axis=1)))
    apart = [
        f"channel {channels[place]} is {abs(lag):,} sample{'s' * (abs(lag) > 1)} {'late' if lag > 0 else 'early'}"
        for place, lag in enumerate((late - late[usual]).tolist())
        if not together[usual, place]
    ]
    bound = f" A wave crosses this array in {allowed:.3g}; check its size and `speed`." * (allowed > 0)
    return (
        f"The channels are out of step: against channel {channels[usual]} (counted from 0), "
        f"{format_list(apart)}.{bound} "
        "Such a delay gives false angles. Record on one clock, or shift the channels into step."
    )


# Correlations are interpolated to this many lags in a sample.
_LAGS_PER_SAMPLE = 8
# A window is this many times the longest delay that is sought.
_DELAYS_PER_WINDOW = 16
# How late a channel may be beyond the array's own delay, and still be called late and not out of step.
MAX_LATE_SAMPLES = 16
# The array's own delay in samples, where its geometry is not known.
_DEFAULT_CROSSING = 48
# The correlations of all pairs then take 70 MB.
_MAX_PRODUCTS = 2**21
# Coherence means little in fewer windows.
_MIN_WINDOWS = 8
# One source must explain this share of the coherence. Of two that are equal, each explains a half to two thirds.
_MIN_EXPLAINED = 0.4
# Side lobes of the correlation let a mixture of sources pass for one, so that share rises by this times their height.
_SIDE_LOBE_MARGIN = 0.75
# A fault is named if mending it raises the correlation of its channels by this factor.
_MIN_IMPROVEMENT = 1.2
# A source is taken to be at least this many radii from the array, and this many seconds: 30 cm of air.
_MIN_RANGE_RADII, _MIN_RANGE_S = 1.5, 9e-4
# Sensors and their housing may be off by this share of the radius.
_MAX_POSITION_ERROR = 0.04
# Waves may seem this much slower than stated.
_MAX_SLOWNESS = 1.15
# In samples: a smaller delay is not reported.
_MIN_DELAY = 0.7


class Arrivals(NamedTuple):
    """When, in interpolated lags, and with which sign the strongest source reaches each channel.

    `correlations[i, j]` peaks at `times[i] - times[j]`, and is 1 there if nothing else is coherent.
    """

    correlations: np.ndarray
    times: np.ndarray
    signs: np.ndarray

    def between(self, group: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """Return the mean correlation of these channels with all the others, were they later by each of the shifts."""
        first, second = np.nonzero(group[:, None] & ~group)
        lags = (self.times[first] - self.times[second])[:, None] + shifts
        values = self.correlations[first[:, None], second[:, None], lags % self.correlations.shape[2]]
        return (self.signs[first] * self.signs[second]) @ values / len(first)

    def with_signs(self, signs: np.ndarray) -> "Arrivals":
        """Return the arrivals of the channels multiplied by these signs."""
        products = np.outer(signs, signs).astype(self.correlations.dtype)
        return Arrivals(self.correlations * products[..., None], self.times, self.signs * signs)

    @property
    def explained(self) -> float:
        """The mean correlation of all pairs."""
        return float(np.mean([self.between(one, np.zeros(1, int)) for one in np.eye(len(self.times), dtype=bool)]))


class Miswiring(NamedTuple):
    """What reversed and late channels do to the signals: each channel's sign, and its delay in seconds."""

    signs: np.ndarray
    delays_s: np.ndarray

    def gains(self, frequencies_hz: ArrayLike) -> np.ndarray:
        """Return the channels' complex gains, after the axes of the frequencies."""
        return self.signs * np.exp(-2j * np.pi * np.multiply.outer(frequencies_hz, self.delays_s))


def measure_arrivals(signals: Samples, positions: np.ndarray | None) -> Arrivals | None:
    """Return the arrivals, or None if no broadband source stands out. The positions are in samples of travel."""
    reach = int(MAX_LATE_SAMPLES + (_DEFAULT_CROSSING if positions is None else np.ceil(crossing_time(positions))))
    length, sensors = _DELAYS_PER_WINDOW * reach, signals.shape[1]
    if length * sensors**2 > _MAX_PRODUCTS or signals.shape[2] < _MIN_WINDOWS * length / 2:
        return None
    spectra = measure_spectra(from_values(_standardise(excerpts(signals, _MIN_WINDOWS * length))), length)
    # The floor keeps leakage and rounding, in what a filter has emptied, from passing for coherence.
    roots = np.sqrt(np.einsum("kmm->km", spectra.covariance).real + 1e-5 / length)
    coherence = (spectra.covariance / roots[:, :, None] / roots[:, None]).transpose(1, 2, 0)
    coherence[np.diag_indices(sensors)] = coherence[..., :EDGE_BINS] = 0
    coherence *= np.abs(coherence)
    phaseless = np.fft.irfft(np.abs(coherence).sum(axis=(0, 1)), _LAGS_PER_SAMPLE * length) / (sensors * (sensors - 1))
    near = phaseless[: 2 * _LAGS_PER_SAMPLE * reach]
    if not near[0] > 0 or not np.any(np.diff(near) > 0):
        return None
    correlations = np.fft.irfft(coherence.astype(np.complex64) / np.float32(near[0]), _LAGS_PER_SAMPLE * length)
    shifts = np.arange(-_LAGS_PER_SAMPLE * reach, _LAGS_PER_SAMPLE * reach + 1)
    tries = [
        _align_channels(correlations, first, shifts, flips)
        for flips in (False, True)
        for first in evenly_spaced(sensors, 4)
    ]
    best = max(tries, key=lambda one: one.explained)
    lobes = np.abs(near[np.argmax(np.diff(near) > 0) :]).max() / near[0]
    return best if best.explained > _MIN_EXPLAINED + _SIDE_LOBE_MARGIN * lobes else None


def _align_channels(correlations: np.ndarray, first: int, shifts: np.ndarray, may_flip: bool) -> Arrivals:
    """Return arrivals in which each channel in turn goes where it agrees best with those placed, twice round."""
    count = len(correlations)
    arrivals = Arrivals(correlations, np.zeros(count, int), np.eye(count)[first])
    for place in (first + 1 + np.arange(2 * count)) % count:
        arrivals.times[place], arrivals.signs[place] = 0, 1
        scores = arrivals.between(np.arange(count) == place, shifts)
        best = np.argmax(np.abs(scores) if may_flip else scores)
        arrivals.times[place], arrivals.signs[place] = shifts[best], -1 if may_flip and scores[best] < 0 else 1
    return arrivals


def find_reversed_polarity(arrivals: Arrivals, channels: Sequence[int]) -> tuple[str, np.ndarray] | None:
    """Return a warning and each channel's sign, if some have the opposite one. The smaller group is reversed."""
    group = arrivals.signs != (np.sign(arrivals.signs.sum()) or arrivals.signs[0])
    if not group.any():
        return None
    reach = arrivals.correlations.shape[2] // _DELAYS_PER_WINDOW
    scores = arrivals.between(group, np.arange(-reach, reach + 1))
    if scores[reach] < max(-_MIN_IMPROVEMENT * scores.min(), _MIN_EXPLAINED):
        return None
    return (
        f"The polarity of {name_channels(np.asarray(channels)[group])} (counted from 0) is reversed against the "
        "others, which gives false angles unless it is undone. Check the wiring."
    ), np.where(group, -1, 1)


def find_late_channel(
    arrivals: Arrivals, channels: Sequence[int], positions: np.ndarray, rate: float
) -> tuple[str, np.ndarray] | None:
    """Return a warning and each channel's delay in seconds, if the times fit a plane wave only without one of them."""
    times, positions, count = arrivals.times / _LAGS_PER_SAMPLE, positions - positions.mean(axis=0), len(channels)
    radius = np.linalg.norm(positions, axis=1).max()
    curvature = radius**2 / (4 * max(_MIN_RANGE_RADII * radius, _MIN_RANGE_S * rate))
    tolerance = curvature + _MAX_POSITION_ERROR * radius + 1 / _LAGS_PER_SAMPLE
    residuals, slowness = _fit_plane_wave(times, positions, np.ones(count, bool))
    if count < 4 or (np.abs(residuals).max() < tolerance and slowness < _MAX_SLOWNESS):
        return None
    suspects = {}
    for place, alone in enumerate(np.eye(count, dtype=bool)):
        residuals, slowness = _fit_plane_wave(times, positions, ~alone)
        others_fit = np.abs(residuals[~alone]).max() < tolerance and slowness < _MAX_SLOWNESS
        if others_fit and abs(residuals[place]) > _MIN_DELAY:
            own, expected = arrivals.between(alone, np.array([0, -round(_LAGS_PER_SAMPLE * residuals[place])]))
            if own > max(_MIN_IMPROVEMENT * expected, _MIN_EXPLAINED):
                # Of several, the likeliest is late, not early, and leaves the source nearest to the array's plane.
                suspects[place] = (residuals[place] < 0, abs(1 - slowness), residuals[place])
    if not suspects:
        return None
    first, *others = sorted(suspects, key=suspects.__getitem__)
    delay = suspects[first][2]
    rivals = f" A delay in {name_channels(np.asarray(channels)[sorted(others)])} would look the same." if others else ""
    return (
        f"Channel {channels[first]} (counted from 0) is about {abs(delay):.1f} samples "
        f"{'late' if delay > 0 else 'early'} for its place in the array. That delay gives false angles unless it is "
        f"undone.{rivals} Check the recorder, the channels' order and the positions."
    ), delay / rate * (np.arange(count) == first)


def _fit_plane_wave(times: np.ndarray, positions: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, float]:
    """Fit a plane wave to the used channels. Return every time's residual, and its slowness over the stated one."""
    offsets = positions - positions[used].mean(axis=0)
    vector = np.linalg.lstsq(offsets[used], times[used] - times[used].mean(), rcond=_MAX_POSITION_ERROR)[0]
    return times - times[used].mean() - offsets @ vector, float(np.linalg.norm(vector))
