"""Narrowband snapshots from a short-time Fourier transform.

From a real signal they are one bin of each window. From complex samples they are the bins of one carrier among several.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mesa_jax._checks import InputError
from mesa_jax.frontend.messages import SILENT
from mesa_jax.frontend.moments import Moments, sample_moments
from mesa_jax.frontend.samples import Samples, pieces
from mesa_jax.frontend.spectra import EDGE_BINS, checked_length, hann, short_time_fft, stationary_snapshots

# About 20 ms of audio: far longer than sound takes to cross an array, which the narrowband model needs.
_TONE_WINDOW = 1024
# A window holds at least this many cycles if it can, which keeps the bin within 6% of its frequency.
_MIN_CYCLES = 32
# A short recording gets shorter windows, so that it is this many windows long and its covariance has some rank.
_MIN_TONE_WINDOWS = 8
# The search uses long windows: an error in the frequency is the same relative error in sin(angle).
_SEARCH_WINDOW = 8192
# With this many bins in the band, a carrier a tenth of its width beyond the edge is over 55 dB down.
_CARRIER_BINS = 64
# A carrier's window fits in a piece, and is long enough that the cost of starting its transform does not show.
_MAX_CARRIER_WINDOW, _CARRIER_WINDOW = 2**20, 2**12
# The ends of a recording are tapered, which loses a fifth of one that is this many of a carrier's windows long.
_MIN_CARRIER_WINDOWS = 4


def strongest_frequency(signals: Samples, sample_rate_hz: float) -> float:
    """Return the peak of the spectrum summed over channels, interpolated by a parabola through its logarithm."""
    length = min(_SEARCH_WINDOW, checked_length(signals))
    windows, taper, power = _windows(signals, length, length), hann(length), np.zeros(length // 2 + 1)
    for piece in pieces(windows):
        values = np.nan_to_num(windows.read(*piece), posinf=0, neginf=0)
        values = (values - values.mean(axis=-1, keepdims=True)) * taper
        power += np.sum(np.abs(np.fft.rfft(values)) ** 2, axis=(0, 1, 2))
    peak = EDGE_BINS + 1 + int(np.argmax(power[EDGE_BINS + 1 : -EDGE_BINS - 1]))
    if not power[peak] > 0:
        raise InputError(SILENT)
    below, top, above = np.log(np.maximum(power[peak - 1 : peak + 2], np.finfo(float).tiny))
    shift = (above - below) / (2 * (2 * top - below - above)) if top > max(below, above) else 0.0
    return float((peak + shift) * sample_rate_hz / length)


def window_length(signals: Samples, sample_rate_hz: float, frequency_hz: float) -> int:
    """Return the samples in one window, for this frequency and a recording of this length."""
    if frequency_hz >= sample_rate_hz / 2:
        raise InputError(f"`frequency_hz` must be below half the sample rate, {sample_rate_hz / 2:g} Hz.")
    samples, cycles_per_sample = checked_length(signals), frequency_hz / sample_rate_hz
    shortest = np.ceil(EDGE_BINS / min(cycles_per_sample, 0.5 - cycles_per_sample))
    if shortest > samples:
        raise InputError(
            f"{samples} samples at {sample_rate_hz:g} Hz are too few to isolate {frequency_hz:g} Hz, which takes "
            f"{shortest:.0f}. `frequency_hz` is in hertz."
        )
    wanted = max(_TONE_WINDOW, _MIN_CYCLES / cycles_per_sample)
    return int(max(shortest, min(wanted, samples // _MIN_TONE_WINDOWS)))


def tone_snapshots(signals: Samples, cycles_per_sample: float, length: int) -> Samples:
    """Return one snapshot for each half-overlapping Hann window, scaled so that a tone keeps its mean square."""
    windows, taper = _windows(signals, length, length // 2), hann(length)
    kernel = np.sqrt(2) / taper.sum() * taper * np.exp(-2j * np.pi * cycles_per_sample * np.arange(length))
    kernel -= taper * kernel.sum() / taper.sum()  # A channel's constant offset then gives exactly nothing.
    parts = np.stack([kernel.real, kernel.imag], axis=-1)

    def read(which_frames: slice, which_windows: slice) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return (np.ascontiguousarray(windows.read(which_frames, which_windows)) @ parts).view(complex)[..., 0]

    return Samples(windows.shape, read, windows.cost)


def _windows(signals: Samples, length: int, hop: int) -> Samples:
    """Return a view of the signals cut into windows, whose samples lie along a fourth axis of what is read."""
    frames, sensors, samples = signals.shape
    count = (samples - length) // hop + 1

    def read(which_frames: slice, which_windows: slice) -> np.ndarray:
        start, stop, _ = which_windows.indices(count)
        values = signals.read(which_frames, slice(start * hop, (stop - 1) * hop + length))
        return sliding_window_view(np.ascontiguousarray(values, float), length, axis=-1)[..., ::hop, :]

    return Samples((frames, sensors, count), read, signals.cost * length)


def carrier_bins(samples: int, rate: float, offset_hz: float, bandwidth_hz: float) -> tuple[int, np.ndarray]:
    """Return the length of a window, and the carrier's bins counted from the centre frequency."""
    if abs(offset_hz) > rate / 2 or bandwidth_hz > rate:
        raise InputError(
            f"At {rate:g} samples a second, `offset_hz` must be within {rate / 2:g} Hz of the centre frequency, which "
            f"counts as 0, and `bandwidth_hz` at most {rate:g}; got {offset_hz:g} and {bandwidth_hz:g}."
        )
    longest = 2 * (min(samples, _MAX_CARRIER_WINDOW) // 2)
    if bandwidth_hz * longest < 2 * EDGE_BINS * rate:
        raise InputError(
            f"`bandwidth_hz` must be at least {2 * EDGE_BINS * rate / max(longest, 1):.3g} Hz for {samples} samples at "
            f"{rate:g} Hz; got {bandwidth_hz:g}."
        )
    one_bin = rate / bandwidth_hz
    wanted = min(max(_CARRIER_WINDOW, _CARRIER_BINS * one_bin), samples / _MIN_CARRIER_WINDOWS)
    length = min(longest, 2 * math.ceil(max(wanted - 2, 2 * EDGE_BINS * one_bin) / 2))
    bins = np.arange(-length // 2, length // 2)
    return length, bins[np.abs(bins * rate / length - offset_hz) <= bandwidth_hz / 2]


def carrier_snapshots(samples: Samples, length: int, bins: np.ndarray) -> Samples:
    """Return these bins of each window as snapshots, scaled so that the carrier keeps its power."""
    (frames, sensors, total), hop, width = samples.shape, length // 2, len(bins)
    taper = hann(length) * np.sqrt(width / length / np.sum(hann(length) ** 2))

    def read(which_frames: slice, which: slice) -> np.ndarray:
        first, last = which.start // width, (which.stop - 1) // width
        stretch = samples.read(which_frames, slice(first * hop, last * hop + length)).astype(complex)
        values = short_time_fft(stretch, taper)[:, :, bins].mT.reshape(len(stretch), sensors, -1)
        return values[..., which.start - first * width : which.stop - first * width]

    windows = (total - length) // hop + 1
    # A piece holds about one whole window at least, or a long one would be transformed again and again.
    cost = math.ceil(samples.cost * min(length, _MAX_CARRIER_WINDOW // samples.cost) / width)
    return Samples((frames, sensors, windows * width), read, cost)


def carrier_moments(snapshots: Samples, bins: np.ndarray) -> Moments:
    """Return the moments of a carrier's snapshots, with counts that allow for overlap and for correlated bins."""
    plain = sample_moments(snapshots)
    assert plain.counts is not None
    frames, width, windows = snapshots.shape[0], len(bins), snapshots.shape[2] // len(bins)
    used, inverse = np.unique(plain.counts // width, return_inverse=True)
    counts = np.array([round(stationary_snapshots(bins[None], number)) for number in used])[inverse]
    dropped = frames * round(stationary_snapshots(bins[None], windows)) - counts.sum()
    return plain._replace(counts=counts, num_dropped=int(dropped), mean=None)
