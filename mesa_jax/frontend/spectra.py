"""The short-time Fourier transform of a long recording, read in pieces, and the statistics of its bins.

Windows overlap and neighbouring bins are correlated, so a band holds fewer independent snapshots than values. The last
part of this file counts them.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.frontend.samples import Samples, pieces

# A Hann window's main lobe reaches two bins. Nearer to 0 or to half the sample rate, a tone meets its mirror image.
EDGE_BINS = 2
# In samples: a shorter window has no bins clear of those edges.
MIN_WINDOW = 16
# Power below this share of the whole is the rounding of the transform.
ROUNDING_SHARE = 1e-25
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
        """The power of all channels together, in each bin."""
        return np.einsum("kmm->k", self.covariance).real

    def select(self, channels: np.ndarray) -> "Spectra":
        """Return the spectra of these channels alone."""
        if len(channels) == len(self.missing):
            return self
        covariance = self.covariance[:, channels[:, None], channels]
        return dataclasses.replace(self, covariance=covariance, shifts=self.shifts[:, channels])

    def band_covariances(self, bands: np.ndarray) -> np.ndarray:
        """Return the covariance of each band, where `bands` is `(bands, bins in a band)`."""
        return np.stack([self.covariance[bins].sum(axis=0) for bins in bands])

    def eigenvalues(self, bands: np.ndarray) -> np.ndarray:
        """Return each band's eigenvalues, ascending and above zero. The first stands for the noise."""
        return floor_eigenvalues(np.linalg.eigvalsh(self.band_covariances(bands)))


def measure_spectra(signals: Samples, length: int) -> Spectra:
    """Return the spectra from one pass over all frames. A constant offset reaches only the two lowest bins.

    The transform with the window's derivative gives the frequency of what a bin holds, which is not the bin's own
    where a tone or a steep edge leaks into it. This is known as reassignment.
    """
    bins, sensors, taper = length // 2 + 1, signals.shape[1], hann(length)
    slope = np.sin(2 * np.pi * np.arange(length) / length) / 2
    products, shifts = np.zeros((bins, sensors, sensors), complex), np.zeros((bins, sensors))
    used, total, missing = 0, 0, np.zeros(sensors)
    with np.errstate(all="ignore"):
        for stretch in stretches(signals, length):
            values, slopes = stft_bins(stretch, taper), stft_bins(stretch, slope)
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


def floor_eigenvalues(eigenvalues: np.ndarray) -> np.ndarray:
    """Return ascending eigenvalues, raised where a covariance is singular so that they can divide."""
    return np.maximum(eigenvalues, _MIN_EIGENVALUE * eigenvalues[..., -1:] + np.finfo(float).tiny)


def checked_length(signals: Samples) -> int:
    """Return the number of samples in a frame, which must fill the shortest window."""
    if signals.shape[2] < MIN_WINDOW:
        raise InputError(f"A real signal needs at least {MIN_WINDOW} samples; found {signals.shape[2]}.")
    return signals.shape[2]


def hann(length: int) -> np.ndarray:
    """Return the periodic Hann window."""
    return np.hanning(length + 1)[:-1]


def tukey(length: int, share: float) -> np.ndarray:
    """Return a flat window with this share tapered. Importing SciPy's would cost narrowband data half a second."""
    from_end = np.minimum(np.arange(length) + 0.5, length - 0.5 - np.arange(length)) / length
    return np.sin(np.pi * np.minimum(from_end / share, 0.5)) ** 2


def crossing_time(positions_s: np.ndarray) -> float:
    """Return the longest time that a wave takes between two sensors, given their positions divided by its speed."""
    return max(float(np.linalg.norm(positions_s - one, axis=1).max()) for one in positions_s)


def channel_levels(covariance: np.ndarray) -> np.ndarray:
    """Return each channel's typical power over bins or bands. Hum in some channels then makes no other look dead."""
    return np.quantile(np.einsum("kmm->km", covariance).real, 0.9, axis=0)


def describe_bands(bands: np.ndarray, length: int, rate: float, transformed: str) -> str:
    """Return the note on `(bands, bins in a band)` of "windows" or "frames" of this length."""
    (count, width), step = bands.shape, rate / length
    return (
        f"Used {count} band{'s' * (count > 1)} of {width * step:.3g} Hz, from {bands.min() * step:.5g} to "
        f"{bands.max() * step:.5g} Hz, in {transformed} of {length} samples at {rate:g} Hz."
    )


def stretches(signals: Samples, length: int) -> Iterator[np.ndarray]:
    """Yield `(frames, sensors, samples)` runs that between them hold each half-overlapping window once."""
    hop = length // 2
    count = (signals.shape[2] - length) // hop + 1
    for frames, windows in pieces(Samples((*signals.shape[:2], count), signals.read, signals.cost * length)):
        yield signals.read(frames, slice(windows.start * hop, (windows.stop - 1) * hop + length)).astype(float)


def stft_bins(stretch: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """Return the STFT as `(bins, sensors, windows)`, with the windows of one frame after those of another."""
    values = short_time_fft(stretch, taper)
    return values.transpose(2, 1, 0, 3).reshape(values.shape[2], values.shape[1], -1)


def short_time_fft(stretch: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """Return `(..., bins, windows)` for the whole half-overlapping windows. Phases refer to a window's middle."""
    # SciPy's `ShortTimeFFT` takes longer to import than a short recording takes to solve.
    windows = np.lib.stride_tricks.sliding_window_view(stretch, len(taper), axis=-1)[..., :: len(taper) // 2, :]
    with np.errstate(all="ignore"):
        return (np.fft.fft if np.iscomplexobj(stretch) else np.fft.rfft)(np.fft.ifftshift(windows * taper, -1)).mT


# Bins further apart than this have squared correlations below a millionth.
_CORRELATED_BINS = 8
# Stationary noise measures as non-stationary by up to this over the bands and the root of the count: 3 standard errors.
_STATIONARITY_MARGIN = 6
# Tapered snapshots weigh unequally: the sum of the weights' cubes is about 7.5% more than for equal ones. To second
# order, that lowers the test statistic as would 2/3 of 7.5% of a snapshot more, for each sensor.
_EXTRA_SNAPSHOTS_PER_SENSOR = 0.05
# What lies 50 dB below a band's source is its own spread, and no noise. The whole band is then judged.
_MIN_NOISE_SHARE = 1e-5


def effective_snapshots(signals: Samples, spectra: Spectra, bands: np.ndarray) -> float:
    """Return the count for each band of one frame: that of stationary noise, or less if the noise comes and goes."""
    sensors = signals.shape[1]
    count = stationary_snapshots(bands, spectra.num_windows)
    if len(bands) < 2 or count <= sensors:
        return count
    nonstationarity = _nonstationarity(
        signals, _noise_whiteners(spectra.band_covariances(bands), count), spectra.length, bands
    )
    if nonstationarity > 1 + _STATIONARITY_MARGIN / (len(bands) * np.sqrt(count)):
        return max(count / nonstationarity, sensors)
    return count + _EXTRA_SNAPSHOTS_PER_SENSOR * sensors


def stationary_snapshots(bands: np.ndarray, num_windows: int) -> float:
    """Return the independent snapshots in a band of stationary white noise.

    That is the number of its values, squared, over the sum of the squared correlations of all their pairs.
    """
    within, between = _squared_correlations(bands)
    return (bands.shape[1] * num_windows) ** 2 / (num_windows * within + 2 * max(num_windows - 1, 0) * between or 1)


def _squared_correlations(bands: np.ndarray) -> np.ndarray:
    """Return the squared correlations summed over the pairs of a band's bins: in one window, and in two."""
    taper = hann(8 * _CORRELATED_BINS)
    overlaps = np.stack([taper**2, taper * np.pad(taper[4 * _CORRELATED_BINS :], (0, 4 * _CORRELATED_BINS))])
    squares = np.abs(np.fft.fft(overlaps)[:, :_CORRELATED_BINS] / np.sum(taper**2)) ** 2
    pairs = [np.isin(bands + distance, bands).sum() * (2 if distance else 1) for distance in range(_CORRELATED_BINS)]
    return squares @ pairs / len(bands)


def _noise_whiteners(covariance: np.ndarray, count: float) -> np.ndarray:
    """Return rows that project each band on its noise subspace, at unit power. Signal rows are zero.

    The noise subspace has the eigenvalues within chance of the weakest, which is the ratio of the ends of the
    Marchenko-Pastur law. The weakest eigenvector alone would follow the loudest moments.
    """
    values, vectors = np.linalg.eigh(covariance)
    values, root = floor_eigenvalues(values), np.sqrt(values.shape[1] / count)
    is_noise = values * (1 - root) ** 2 <= values[:, :1] * (1 + root) ** 2
    is_noise |= values[:, :1] < _MIN_NOISE_SHARE * values[:, -1:]
    return vectors.mT.conj() * (is_noise / np.sqrt(np.sum(values * is_noise, axis=1, keepdims=True)))[..., None]


def _nonstationarity(signals: Samples, whiteners: np.ndarray, length: int, bands: np.ndarray) -> float:
    """Return the mean square of the noise's power over time, over stationary noise's: 2 if it is off half the time.

    A source that pauses in stationary noise changes nothing. The square is the product of the even and the odd bands'
    powers, which share no chance fluctuation.
    """
    taper, width = hann(length), bands.shape[1]
    sums, products, tail = np.zeros(3), np.zeros((3, 3)), np.zeros((3, width, 1))
    for stretch in stretches(signals, length):
        rows = _power_within_windows(stft_bins(stretch, taper), whiteners, bands)
        halves = np.concatenate([tail, rows[:, width:]], axis=2)
        added, tail = (rows[:, :width] + halves[..., :-1]).reshape(3, -1), halves[..., -1:]
        sums, products = sums + added.sum(axis=1), products + added @ added.T
    sums, products = sums + tail.sum(axis=(1, 2)), products + tail[..., 0] @ tail[..., 0].T
    return float(products[0, 1] * sums[2] ** 2 / (products[2, 2] * sums[0] * sums[1] + np.finfo(float).tiny))


def _power_within_windows(bins: np.ndarray, whiteners: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Return `(3, times, windows)`: the noise power of the even bands, of the odd bands, and if it were stationary."""
    (count, width), finite = bands.shape, np.isfinite(bins[0]).all(axis=0)
    noise = np.zeros((count, 2 * width, *bins.shape[1:]), complex)
    places = np.arange(count)[:, None], (bands - bands[:, :1]) % (2 * width)
    noise[places] = whiteners[:, None] @ np.where(finite, bins[bands], 0)
    power = np.fft.fftshift(np.sum(np.abs(np.fft.ifft(noise, axis=1)) ** 2, axis=2), axes=1)
    turn = np.pi * np.arange(2 * width) / width
    stationary = width - 4 / 3 * (width - 1) * np.cos(turn) + max(width - 2, 0) / 3 * np.cos(2 * turn)
    rows = np.stack([power[::2].sum(axis=0), power[1::2].sum(axis=0), np.outer(stationary, finite)])
    # A band's width blurs its power over time. The variance feels that once, and the square would feel it twice.
    sharpening = np.append(1 / np.sqrt(1 - np.arange(width) / width), 0)
    return np.fft.irfft(np.fft.rfft(rows, axis=1) * sharpening[:, None], axis=1)
