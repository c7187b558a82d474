"""The short-time Fourier transform of a long recording, a piece at a time, and the statistics of its bins."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.frontend.covariances import pieces, with_channels
from mesa_jax.frontend.layout import Frames

# A Hann window's main lobe reaches two bins. Nearer to 0 or to half the sample rate, a tone meets its mirror image.
EDGE_BINS = 2
# In samples: a shorter window has no bins clear of those edges.
SHORTEST_WINDOW = 16
# An eigenvalue below this share of the largest is rounding.
_MIN_EIGENVALUE = 1e-14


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
    return np.maximum(eigenvalues, _MIN_EIGENVALUE * eigenvalues[..., -1:] + np.finfo(float).tiny)


def checked_length(signals: Frames) -> int:
    """The samples in a frame, which must fill a window."""
    if signals.shape[2] < SHORTEST_WINDOW:
        raise InputError(f"A real signal needs at least {SHORTEST_WINDOW} samples; found {signals.shape[2]}.")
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


# ~ The time that sound takes to cross the array, from the channels' cross-correlations.
# ~
# ~ Measuring it needs no geometry, and a source near broadside keeps wide bands even on a large array. A room's
# ~ echoes can pass for a long delay, so where the geometry is known, it is a bound.

# A peak is a source if it is this far above the median, which noise all but never is, ...
_ABOVE_MEDIAN = 5
# ... and half as high as the highest, which side lobes and a room's echoes seldom are.
_ABOVE_ECHOES = 0.5
# A repeat of a periodic sound is nearly as high as the peak itself. Two sources beat to 0.6 of theirs.
_REPEAT = 0.75
# Bins 40 dB below the loudest hundredth, or 80 dB below the loudest, may hold only leakage or rounding.
_LOUDEST, _LEAKAGE = 0.99, 1e-4
# Fewer bins than this are a tone or two, which show no delay.
_MIN_BINS = 32
# Very long windows are costly, so a look through them takes only this many channels and windows' lengths.
_PROBED = 4


def crossing_time(positions_s: np.ndarray) -> float:
    """The longest that a wave can take from one sensor to another. The positions are divided by its speed."""
    return max(float(np.linalg.norm(positions_s - one, axis=1).max()) for one in positions_s)


def probe_delay(signals: Frames, length: int) -> int | None:
    """The delay in the start of a recording, by windows of this length, where shorter ones showed none."""
    _, sensors, samples = signals.shape
    start = Frames((1, sensors, min(samples, _PROBED * length)), signals.read, signals.cost)
    channels = np.linspace(0, sensors - 1, min(sensors, _PROBED)).astype(int).tolist()
    return measure_delay(measure_spectra(with_channels(start, channels), length), np.arange(EDGE_BINS, length // 2))


def measure_delay(spectra: Spectra, bins: np.ndarray) -> int | None:
    """In samples, from these bins; None if no source shows one."""
    power = spectra.power[bins]
    bins = bins[power > max(_LEAKAGE * np.quantile(power, _LOUDEST), _LEAKAGE**2 * power.max())]
    bins = bins[np.abs(spectra.shifts[bins].sum(axis=1)) < spectra.power[bins]]
    if len(bins) < _MIN_BINS:
        return None
    roots = np.sqrt(np.einsum("kmm->mk", spectra.covariance).real[:, bins])
    reference, highest, farthest = np.argsort(roots.sum(axis=1))[len(roots) // 2], [0], []
    coherence = np.zeros(spectra.length, complex)
    for channel in np.delete(np.arange(len(roots)), reference):
        scale = roots[channel] * roots[reference] + np.finfo(float).tiny
        coherence[bins] = spectra.covariance[bins, channel, reference] / scale
        coherence *= np.abs(coherence)  # Bins of noise alone then count for little beside a narrow source.
        lags = _lags(coherence)
        if lags.size:
            highest.append(lags[0])
            farthest.append(np.abs(lags).max())
    return int(max(np.ptp(highest), *farthest)) if farthest else None


def _peaks(values: np.ndarray, least: float) -> np.ndarray:
    inner = values[1:-1]
    return 1 + np.flatnonzero((inner > values[:-2]) & (inner >= values[2:]) & (inner >= least))


def _lags(coherence: np.ndarray) -> np.ndarray:
    """Of the peaks in the envelope of the correlation, the highest first."""
    length = len(coherence)
    envelope, phaseless = np.abs(np.fft.fftshift(np.fft.ifft([coherence, np.abs(coherence)]), axes=1))
    noise = np.median(envelope[3 * length // 8 : 5 * length // 8])  # The window lowers it further out.
    peaks = _peaks(envelope, max(_ABOVE_MEDIAN * noise, _ABOVE_ECHOES * envelope.max()))
    lags = peaks[np.argsort(-envelope[peaks])] - length // 2
    # A periodic sound repeats each peak after its period, and so does the correlation with its phases removed.
    periods = _peaks(phaseless[length // 2 :], _REPEAT * envelope.max())
    lags = lags[2 * np.abs(lags) <= periods.min(initial=length)]
    # One source alone, with gaps in its spectrum, has the side lobes of that correlation too.
    lobes = phaseless[(lags - lags[:1] + length // 2) % length]
    return lags[(lags == lags[:1]) | (_REPEAT * envelope[lags + length // 2] > lobes)]
