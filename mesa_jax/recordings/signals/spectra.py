"""The short-time Fourier transform of a long recording, a piece at a time, and the statistics of its bins."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mesa_jax.recordings.layout import Frames
from mesa_jax.recordings.reduction import pieces

# A Hann window's main lobe reaches two bins. Nearer to 0 or to half the sample rate, a tone meets its mirror image.
EDGE_BINS = 2


class Spectra(NamedTuple):
    """A real signal's covariance in every bin, averaged over windows.

    Attributes:
        covariance: `(bins, sensors, sensors)`. A tone's bins add up to its mean square.
        moment: The power of all channels in each bin, times the frequency that it truly has, in bins.
        num_windows: The windows used.
        num_dropped: The windows left out for NaN or infinity.
        missing: For each channel, the share of the windows in which it holds such a value.
    """

    covariance: np.ndarray
    moment: np.ndarray
    num_windows: int
    num_dropped: int
    missing: np.ndarray


def hann(length: int) -> np.ndarray:
    """The periodic Hann window."""
    return np.hanning(length + 1)[:-1]


def one_frame(signals: Frames, frame: int) -> Frames:
    """One frame of a stack, as a stack of one."""
    return Frames((1, *signals.shape[1:]), lambda _, part: signals.read(slice(frame, frame + 1), part), signals.cost)


def stretches(signals: Frames, length: int) -> Iterator[np.ndarray]:
    """Runs of samples, `(frames, sensors, samples)`, that between them hold each half-overlapping window once."""
    hop = length // 2
    count = (signals.shape[2] - length) // hop + 1
    # A window's transform takes several times the memory of its samples.
    for frames, windows in pieces(Frames((*signals.shape[:2], count), signals.read, 4 * signals.cost * length)):
        yield signals.read(frames, slice(windows.start * hop, (windows.stop - 1) * hop + length)).astype(float)


def transform(stretch: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """`(bins, sensors, windows)`, with the windows of one frame after those of another."""
    from scipy.signal import ShortTimeFFT  # This takes half a second, which most commands need not spend.

    hop = len(taper) // 2
    count = (stretch.shape[-1] - len(taper)) // hop + 1
    with np.errstate(all="ignore"):
        values = ShortTimeFFT(taper, hop, 1.0).stft(stretch, p0=0, p1=count, k_offset=hop)
    return values.transpose(2, 1, 0, 3).reshape(hop + 1, stretch.shape[1], -1)


def measure_spectra(signals: Frames, length: int) -> Spectra:
    """One pass over all frames. A constant offset reaches only the two lowest bins of a Hann window.

    The transform with the window's derivative gives the frequency of what a bin holds, which is not the bin's own
    where a tone or a steep edge leaks into it (Auger and Flandrin's reassignment).
    """
    bins, sensors, taper = length // 2 + 1, signals.shape[1], hann(length)
    slope = np.sin(2 * np.pi * np.arange(length) / length) / 2
    products, shifts = np.zeros((bins, sensors, sensors), complex), np.zeros(bins)
    used, total, missing = 0, 0, np.zeros(sensors)
    with np.errstate(all="ignore"):
        for stretch in stretches(signals, length):
            values, slopes = transform(stretch, taper), transform(stretch, slope)
            finite = np.isfinite(values[0])
            values, slopes = values[..., finite.all(axis=0)], slopes[..., finite.all(axis=0)]
            products += values @ values.mT.conj()
            shifts -= np.einsum("kmt,kmt->k", slopes, values.conj()).imag
            used, total, missing = used + values.shape[2], total + finite.shape[1], missing + np.sum(~finite, axis=1)
        scale = 2 / (length * np.sum(taper**2) * used)
        products *= scale
        moment = np.arange(bins) * np.einsum("kmm->k", products).real + scale * shifts
    return Spectra(products, moment, used, total - used, missing / total)


def independent_snapshots(num_bins: int, num_windows: int) -> float:
    """How many independent snapshots of white noise are worth as much as these adjacent bins and windows.

    That is their number squared, over the sum of the squared correlations of all pairs of them.
    """
    taper = hann(64)
    overlaps = np.stack([taper**2, taper * np.pad(taper[32:], (0, 32))])
    reach = np.arange(min(num_bins, 8))
    squares = np.abs(np.fft.fft(overlaps)[:, reach] / np.sum(taper**2)) ** 2
    pairs = np.array([num_windows, 2 * (num_windows - 1)]) @ squares @ (np.where(reach, 2, 1) * (num_bins - reach))
    return float((num_bins * num_windows) ** 2 / pairs)
