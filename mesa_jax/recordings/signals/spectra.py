"""The short-time Fourier transform of a long recording, a piece at a time, and the statistics of its bins."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mesa_jax.recordings.layout import Frames
from mesa_jax.recordings.reduction import pieces

# A Hann window's main lobe reaches two bins. Nearer to 0 or to half the sample rate, a tone meets its mirror image.
EDGE_BINS = 2
# In samples: a shorter window has no bins clear of those edges.
SHORTEST_WINDOW = 16
# An eigenvalue below this share of the largest is rounding.
_LEAST_EIGENVALUE = 1e-14


@dataclass(frozen=True)
class Spectra:
    """A real signal's covariance in every bin, averaged over half-overlapping Hann windows.

    Attributes:
        covariance: `(bins, sensors, sensors)`. A tone's bins add up to its mean square.
        shifts: `(bins, sensors)`: the power in a bin, times how many bins higher its true frequency is.
        num_windows: The windows used.
        num_dropped: The windows left out for NaN or infinity.
        missing: For each channel, the share of the windows in which it holds such a value.
    """

    covariance: np.ndarray
    shifts: np.ndarray
    num_windows: int
    num_dropped: int
    missing: np.ndarray

    @property
    def length(self) -> int:
        """The samples in a window."""
        return 2 * (len(self.covariance) - 1)

    @cached_property
    def power(self) -> np.ndarray:
        """Of all channels together, in each bin."""
        return np.einsum("kmm->k", self.covariance).real

    def of_channels(self, places: np.ndarray) -> "Spectra":
        """These channels alone."""
        if len(places) == len(self.missing):
            return self
        covariance = self.covariance[:, places[:, None], places]
        return dataclasses.replace(self, covariance=covariance, shifts=self.shifts[:, places])

    def pooled(self, members: np.ndarray) -> np.ndarray:
        """The covariance of each band, where `members` is `(bands, bins in a band)`."""
        return np.stack([self.covariance[bins].sum(axis=0) for bins in members])

    def eigenvalues(self, members: np.ndarray) -> np.ndarray:
        """Of each band's covariance, ascending and above zero. The first stands for the noise."""
        return above_rounding(np.linalg.eigvalsh(self.pooled(members)))


def above_rounding(eigenvalues: np.ndarray) -> np.ndarray:
    """Ascending eigenvalues, raised where a covariance is singular so that they can divide."""
    return np.maximum(eigenvalues, _LEAST_EIGENVALUE * eigenvalues[..., -1:] + np.finfo(float).tiny)


def checked_length(signals: Frames) -> int:
    """The samples in a frame, which must fill a window."""
    if signals.shape[2] < SHORTEST_WINDOW:
        raise ValueError(f"A real signal needs at least {SHORTEST_WINDOW} samples; found {signals.shape[2]}.")
    return signals.shape[2]


def hann(length: int) -> np.ndarray:
    """The periodic Hann window."""
    return np.hanning(length + 1)[:-1]


def tukey(length: int, share: float) -> np.ndarray:
    """A flat window with this share of it tapered. SciPy's would cost narrowband data half a second of imports."""
    from_end = np.minimum(np.arange(length) + 0.5, length - 0.5 - np.arange(length)) / length
    return np.sin(np.pi * np.minimum(from_end / share, 0.5)) ** 2


def one_frame(signals: Frames, frame: int) -> Frames:
    """One frame of a stack, as a stack of one."""
    return Frames((1, *signals.shape[1:]), lambda _, part: signals.read(slice(frame, frame + 1), part), signals.cost)


def stretches(signals: Frames, length: int) -> Iterator[np.ndarray]:
    """Runs of samples, `(frames, sensors, samples)`, that between them hold each half-overlapping window once."""
    hop = length // 2
    count = (signals.shape[2] - length) // hop + 1
    for frames, windows in pieces(Frames((*signals.shape[:2], count), signals.read, signals.cost * length)):
        yield signals.read(frames, slice(windows.start * hop, (windows.stop - 1) * hop + length)).astype(float)


def transform(stretch: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """`(bins, sensors, windows)`, with the windows of one frame after those of another."""
    values = short_time_fft(stretch, taper)
    return values.transpose(2, 1, 0, 3).reshape(values.shape[2], values.shape[1], -1)


def short_time_fft(stretch: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """`(..., bins, windows)`, for the half-overlapping windows wholly within the samples; phases are the middle's."""
    # SciPy's `ShortTimeFFT` takes longer to import than a short recording takes to solve.
    windows = np.lib.stride_tricks.sliding_window_view(stretch, len(taper), axis=-1)[..., :: len(taper) // 2, :]
    with np.errstate(all="ignore"):
        return (np.fft.fft if np.iscomplexobj(stretch) else np.fft.rfft)(np.fft.ifftshift(windows * taper, -1)).mT


def measure_spectra(signals: Frames, length: int) -> Spectra:
    """One pass over all frames. A constant offset reaches only the two lowest bins of a Hann window.

    The transform with the window's derivative gives the frequency of what a bin holds, which is not the bin's own
    where a tone or a steep edge leaks into it. This is known as reassignment.
    """
    bins, sensors, taper = length // 2 + 1, signals.shape[1], hann(length)
    slope = np.sin(2 * np.pi * np.arange(length) / length) / 2
    products, shifts = np.zeros((bins, sensors, sensors), complex), np.zeros((bins, sensors))
    used, total, missing = 0, 0, np.zeros(sensors)
    with np.errstate(all="ignore"):
        for stretch in stretches(signals, length):
            values, slopes = transform(stretch, taper), transform(stretch, slope)
            finite = np.isfinite(values[0])
            if not finite.all():
                values, slopes = values[..., finite.all(axis=0)], slopes[..., finite.all(axis=0)]
            conjugates = values.conj()
            products += values @ conjugates.mT
            shifts -= np.einsum("kmt,kmt->km", slopes, conjugates).imag
            used, total, missing = used + values.shape[2], total + finite.shape[1], missing + np.sum(~finite, axis=1)
        scale = 2 / (length * np.sum(taper**2) * used)
        products *= scale
        return Spectra(products, scale * shifts, used, total - used, missing / total)
