"""Complex snapshots from real signals: one bin of a short-time Fourier transform."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mesa_jax.recordings.layout import Frames
from mesa_jax.recordings.reduction import pieces
from mesa_jax.recordings.signals.spectra import EDGE_BINS, checked_length, hann

# About 20 ms of audio: far longer than sound takes to cross an array, which the narrowband model needs.
_USUAL_WINDOW = 1024
# A window holds at least this many cycles if it can, which keeps the bin within 6% of its frequency.
_LEAST_CYCLES = 32
# A short recording gets shorter windows, so that it is this many windows long and its covariance has some rank.
_LEAST_WINDOWS = 8
# The search uses long windows: an error in the frequency is the same relative error in sin(angle).
_SEARCH_WINDOW = 8192


def _windows(signals: Frames, length: int, hop: int) -> Frames:
    """The signals cut into windows, which lie along a fourth axis of what is read."""
    frames, sensors, samples = signals.shape
    count = (samples - length) // hop + 1

    def read(which_frames: slice, which_windows: slice) -> np.ndarray:
        start, stop, _ = which_windows.indices(count)
        values = signals.read(which_frames, slice(start * hop, (stop - 1) * hop + length))
        return sliding_window_view(np.ascontiguousarray(values, float), length, axis=-1)[..., ::hop, :]

    return Frames((frames, sensors, count), read, signals.cost * length)


def strongest_frequency(signals: Frames, sample_rate_hz: float) -> float:
    """The peak of the spectrum summed over channels, placed between bins by a parabola through its logarithm."""
    length = min(_SEARCH_WINDOW, checked_length(signals))
    windows, taper, power = _windows(signals, length, length), hann(length), np.zeros(length // 2 + 1)
    for piece in pieces(windows):
        values = np.nan_to_num(windows.read(*piece), posinf=0, neginf=0)
        values = (values - values.mean(axis=-1, keepdims=True)) * taper
        power += np.sum(np.abs(np.fft.rfft(values)) ** 2, axis=(0, 1, 2))
    peak = EDGE_BINS + 1 + int(np.argmax(power[EDGE_BINS + 1 : -EDGE_BINS - 1]))
    if not power[peak] > 0:
        raise ValueError("The recording is silent: every channel is constant.")
    below, top, above = np.log(np.maximum(power[peak - 1 : peak + 2], np.finfo(float).tiny))
    shift = (above - below) / (2 * (2 * top - below - above)) if top > max(below, above) else 0.0
    return float((peak + shift) * sample_rate_hz / length)


def window_length(signals: Frames, sample_rate_hz: float, frequency_hz: float) -> int:
    """The samples in one window, for this frequency and a recording of this length."""
    if frequency_hz >= sample_rate_hz / 2:
        raise ValueError(f"`frequency_hz` must be below half the sample rate, {sample_rate_hz / 2:g} Hz.")
    samples, cycles_a_sample = checked_length(signals), frequency_hz / sample_rate_hz
    shortest = np.ceil(EDGE_BINS / min(cycles_a_sample, 0.5 - cycles_a_sample))
    if shortest > samples:
        raise ValueError(
            f"{samples} samples at {sample_rate_hz:g} Hz are too few to isolate {frequency_hz:g} Hz, which takes "
            f"{shortest:.0f}. `frequency_hz` is in hertz."
        )
    wanted = max(_USUAL_WINDOW, _LEAST_CYCLES / cycles_a_sample)
    return int(max(shortest, min(wanted, samples // _LEAST_WINDOWS)))


def narrowband(signals: Frames, cycles_a_sample: float, length: int) -> Frames:
    """One snapshot for each half-overlapping Hann window, scaled so that a tone keeps its mean square."""
    windows, taper = _windows(signals, length, length // 2), hann(length)
    kernel = np.sqrt(2) / taper.sum() * taper * np.exp(-2j * np.pi * cycles_a_sample * np.arange(length))
    kernel -= taper * kernel.sum() / taper.sum()  # A channel's constant offset then gives exactly nothing.
    parts = np.stack([kernel.real, kernel.imag], axis=-1)

    def read(which_frames: slice, which_windows: slice) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return (np.ascontiguousarray(windows.read(which_frames, which_windows)) @ parts).view(complex)[..., 0]

    return Frames(windows.shape, read, windows.cost)
