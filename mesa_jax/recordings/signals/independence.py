"""How many independent snapshots the bins and windows of a band are worth."""

import numpy as np

from mesa_jax.recordings.layout import Frames
from mesa_jax.recordings.signals.spectra import Spectra, above_rounding, hann, stretches, transform

# Bins further apart than this have squared correlations below a millionth.
_REACH = 8
# Steady noise measures as uneven by up to this, over the bands and the root of the count: three standard errors.
_CHANCE = 6


def effective_snapshots(signals: Frames, spectra: Spectra, members: np.ndarray) -> float:
    """The count for each band of one frame: that of steady white noise, or less if the noise comes and goes.

    For steady noise it is the number of values squared, over the sum of the squared correlations of all their pairs.
    """
    windows, width, sensors = spectra.num_windows, members.shape[1], signals.shape[1]
    if not windows:
        return 0.0
    within, between = _squared_correlations(members)
    count = (width * windows) ** 2 / (windows * within + 2 * (windows - 1) * between)
    if len(members) < 2 or count <= sensors:
        return count
    unevenness = _unevenness(signals, spectra, members)
    return count if unevenness < 1 + _CHANCE / (len(members) * np.sqrt(count)) else max(count / unevenness, sensors)


def _squared_correlations(members: np.ndarray) -> np.ndarray:
    """Summed over the pairs of a band's bins: in the same window, and in two that overlap."""
    taper = hann(8 * _REACH)
    overlaps = np.stack([taper**2, taper * np.pad(taper[4 * _REACH :], (0, 4 * _REACH))])
    squares = np.abs(np.fft.fft(overlaps)[:, :_REACH] / np.sum(taper**2)) ** 2
    pairs = [np.isin(members + distance, members).sum() * (2 if distance else 1) for distance in range(_REACH)]
    return squares @ pairs / len(members)


def _unevenness(signals: Frames, spectra: Spectra, members: np.ndarray) -> float:
    """The mean square of the noise's power over time, against that of steady noise: 2 if it is off half the time.

    Each band's weakest eigenvector gives its noise, so a source that pauses in steady noise changes nothing. The
    square is the product of the even and the odd bands' powers, which share no chance fluctuation.
    """
    values, vectors = np.linalg.eigh(spectra.pooled(members))
    weakest = vectors[:, :, 0].conj() / np.sqrt(above_rounding(values)[:, :1])
    taper, width = hann(spectra.length), members.shape[1]
    turn = np.pi * np.arange(2 * width) / width
    steady = width - 4 / 3 * (width - 1) * np.cos(turn) + max(width - 2, 0) / 3 * np.cos(2 * turn)
    places = np.arange(len(members))[:, None], (members - members[:, :1]) % (2 * width)
    sums, products, tail = np.zeros(3), np.zeros((3, 3)), np.zeros((3, width, 1))
    for stretch in stretches(signals, spectra.length):
        bins = transform(stretch, taper)
        finite, noise = np.isfinite(bins[0]).all(axis=0), np.zeros((len(members), 2 * width, bins.shape[2]), complex)
        noise[places] = np.einsum("bm,bkmt->bkt", weakest, np.where(finite, bins[members], 0))
        power = np.abs(np.fft.fftshift(np.fft.ifft(noise, axis=1), axes=1)) ** 2
        rows = np.stack([power[::2].sum(axis=0), power[1::2].sum(axis=0), np.outer(steady, finite)])
        halves = np.concatenate([tail, rows[:, width:]], axis=2)
        added, tail = (rows[:, :width] + halves[..., :-1]).reshape(3, -1), halves[..., -1:]
        sums, products = sums + added.sum(axis=1), products + added @ added.T
    sums, products = sums + tail.sum(axis=(1, 2)), products + tail[..., 0] @ tail[..., 0].T
    return float(products[0, 1] * sums[2] ** 2 / (products[2, 2] * sums[0] * sums[1] + np.finfo(float).tiny))
