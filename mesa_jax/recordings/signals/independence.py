"""How many independent snapshots the bins and windows of a band are worth."""

import numpy as np

from mesa_jax.recordings.layout import Frames
from mesa_jax.recordings.signals.spectra import Spectra, above_rounding, hann, stretches, transform

# Bins further apart than this have squared correlations below a millionth.
_REACH = 8
# Steady noise measures as uneven by up to this, over the bands and the root of the count: three standard errors.
_CHANCE = 6
# Tapered snapshots weigh unequally: the sum of the weights' cubes is about 7.5% more than for equal ones. To second
# order, that lowers the test statistic as would 2/3 of 7.5% of a snapshot more, for each sensor.
_SKEW_A_SENSOR = 0.05
# What lies 50 dB below a band's source is its own spread, and no noise. The whole band is then judged.
_NO_NOISE = 1e-5


def effective_snapshots(signals: Frames, spectra: Spectra, members: np.ndarray) -> float:
    """The count for each band of one frame: that of steady white noise, or less if the noise comes and goes."""
    sensors = signals.shape[1]
    count = steady_snapshots(members, spectra.num_windows)
    if len(members) < 2 or count <= sensors:
        return count
    unevenness = _unevenness(signals, _noise_rows(spectra.pooled(members), count), spectra.length, members)
    if unevenness > 1 + _CHANCE / (len(members) * np.sqrt(count)):
        return max(count / unevenness, sensors)
    return count + _SKEW_A_SENSOR * sensors


def steady_snapshots(members: np.ndarray, num_windows: int) -> float:
    """The number of values in a band, squared, over the sum of the squared correlations of all their pairs."""
    within, between = _squared_correlations(members)
    return (members.shape[1] * num_windows) ** 2 / (num_windows * within + 2 * max(num_windows - 1, 0) * between or 1)


def _squared_correlations(members: np.ndarray) -> np.ndarray:
    """Summed over the pairs of a band's bins: in the same window, and in two that overlap."""
    taper = hann(8 * _REACH)
    overlaps = np.stack([taper**2, taper * np.pad(taper[4 * _REACH :], (0, 4 * _REACH))])
    squares = np.abs(np.fft.fft(overlaps)[:, :_REACH] / np.sum(taper**2)) ** 2
    pairs = [np.isin(members + distance, members).sum() * (2 if distance else 1) for distance in range(_REACH)]
    return squares @ pairs / len(members)


def _noise_rows(covariance: np.ndarray, count: float) -> np.ndarray:
    """Rows that take each band's noise, at unit power: the eigenvectors within chance of the weakest; zero for others.

    Chance is the ratio of the ends of the Marchenko-Pastur law. The weakest alone would follow the loudest moments.
    """
    values, vectors = np.linalg.eigh(covariance)
    values, root = above_rounding(values), np.sqrt(values.shape[1] / count)
    is_noise = values * (1 - root) ** 2 <= values[:, :1] * (1 + root) ** 2
    is_noise |= values[:, :1] < _NO_NOISE * values[:, -1:]
    return vectors.mT.conj() * (is_noise / np.sqrt(np.sum(values * is_noise, axis=1, keepdims=True)))[..., None]


def _unevenness(signals: Frames, noise_rows: np.ndarray, length: int, members: np.ndarray) -> float:
    """The mean square of the noise's power over time, against that of steady noise: 2 if it is off half the time.

    A source that pauses in steady noise changes nothing. The square is the product of the even and the odd bands'
    powers, which share no chance fluctuation.
    """
    taper, width = hann(length), members.shape[1]
    sums, products, tail = np.zeros(3), np.zeros((3, 3)), np.zeros((3, width, 1))
    for stretch in stretches(signals, length):
        rows = _power_within_windows(transform(stretch, taper), noise_rows, members)
        halves = np.concatenate([tail, rows[:, width:]], axis=2)
        added, tail = (rows[:, :width] + halves[..., :-1]).reshape(3, -1), halves[..., -1:]
        sums, products = sums + added.sum(axis=1), products + added @ added.T
    sums, products = sums + tail.sum(axis=(1, 2)), products + tail[..., 0] @ tail[..., 0].T
    return float(products[0, 1] * sums[2] ** 2 / (products[2, 2] * sums[0] * sums[1] + np.finfo(float).tiny))


def _power_within_windows(bins: np.ndarray, noise_rows: np.ndarray, members: np.ndarray) -> np.ndarray:
    """`(3, times, windows)`: of the even bands' noise, of the odd bands', and what steady noise would give."""
    (count, width), finite = members.shape, np.isfinite(bins[0]).all(axis=0)
    noise = np.zeros((count, 2 * width, *bins.shape[1:]), complex)
    places = np.arange(count)[:, None], (members - members[:, :1]) % (2 * width)
    noise[places] = noise_rows[:, None] @ np.where(finite, bins[members], 0)
    power = np.fft.fftshift(np.sum(np.abs(np.fft.ifft(noise, axis=1)) ** 2, axis=2), axes=1)
    turn = np.pi * np.arange(2 * width) / width
    steady = width - 4 / 3 * (width - 1) * np.cos(turn) + max(width - 2, 0) / 3 * np.cos(2 * turn)
    rows = np.stack([power[::2].sum(axis=0), power[1::2].sum(axis=0), np.outer(steady, finite)])
    # A band's width blurs its power over time. The variance feels that once, and the square would feel it twice.
    sharpening = np.append(1 / np.sqrt(1 - np.arange(width) / width), 0)
    return np.fft.irfft(np.fft.rfft(rows, axis=1) * sharpening[:, None], axis=1)
