"""How long a window is and how wide a band, so that a band has one wavelength across the whole array."""

import warnings
from typing import NamedTuple

import numpy as np

from mesa_jax._checks import InputError, whole_number
from mesa_jax.frontend.layout import Frames
from mesa_jax.frontend.spectra import (
    SHORTEST_WINDOW,
    Spectra,
    above_rounding,
    checked_length,
    crossing_time,
    hann,
    stretches,
    transform,
    tukey,
)

# Enough for a source's spectrum to be nearly flat within each.
USUAL_BANDS = 128
# A band's covariance has full rank, and its test of fit holds, from about this many snapshots for each sensor.
_SNAPSHOTS_A_SENSOR = 6
# Bins of 2 Hz leave most of the spectrum clear between the harmonics of the mains.
_WINDOW_SECONDS = 0.5
# At any sample rate, a window has at least 16 bins for each of the usual bands, and fits in a piece.
_USUAL_WINDOWS = (2**12, 2**16)
# For a very large array: five seconds at 48 kHz.
_LONGEST_WINDOW = 2**18
# The ends of a recording are tapered, which loses a sixth of one that is this many windows long.
_MIN_WINDOWS = 4
# The covariances of all bins take at most 134 MB; with very many channels the window is shortened.
_MAX_VALUES = 2**23
# The turns of phase, across the array, between a band's edges. At the first, what a source spreads outside its
# steering vector is 22 dB down. At the second it is 58 dB down, below the errors of any real array.
_MAX_TURNS, _MIN_TURNS = 1 / 8, 1 / 512
# The window's own width then spreads a source by less than -40 dB.
_DELAYS_A_WINDOW = 128
# The spread is this times the turns, squared: 2 pi, times the deviations of a flat band and of a line of sensors.
_SPREAD = 0.6
# The spread may raise the summed test statistic by this share of its standard deviation.
_ALLOWED_MISFIT = 0.2
# A band may reach across this many times its own bins, so that those between the harmonics of hum are used.
_WIDEST_GAP = 4
# The clearest tenth of the bands does not set the width. It holds tones, which do not spread, and the lowest
# frequencies of a room, where reverberation is the same at every sensor and only looks like one clear source.
_CLEAREST = 0.9


def usual_window(signals: Frames, rate: float) -> int:
    """The samples in a window that suits any but a very large array."""
    checked_length(signals)
    return _fitting(signals, np.clip(_WINDOW_SECONDS * rate, *_USUAL_WINDOWS))


def _fitting(signals: Frames, wanted: float, windows: int = _MIN_WINDOWS) -> int:
    _, sensors, samples = signals.shape
    length = min(wanted, samples // windows, _LONGEST_WINDOW, 2 * _MAX_VALUES // sensors**2)
    return max(SHORTEST_WINDOW, 2 * (int(length) // 2))


def window_between_harmonics(signals: Frames, rate: float) -> int:
    """A window of a second, even at the cost of a third of a short recording."""
    return _fitting(signals, rate, windows=2)


def window_for(signals: Frames, delay: int | None) -> int:
    """A window that is long against this delay. One that was not seen may be longer than the window that looked."""
    return _fitting(signals, _LONGEST_WINDOW if delay is None else delay * _DELAYS_A_WINDOW)


def least_width(sensors: int, num_windows: float) -> int:
    """The fewest bins that give a band enough snapshots. A bin of one window is worth about half a snapshot."""
    return int(np.ceil(2 * _SNAPSHOTS_A_SENSOR * sensors / num_windows))


def widest(length: int, delay: int) -> int:
    """The most bins in a band that has one wavelength across the array."""
    return int(_MAX_TURNS * length / max(delay, 1))


def band_width(spectra: Spectra, bins: np.ndarray, delay: int, least: int) -> int:
    """The bins in a band: narrower where the delay is long and the sources stand far above the noise."""
    turns_a_bin = max(delay, 1) / spectra.length
    width = max(least, min(len(bins) // USUAL_BANDS - 1, widest(spectra.length, delay)))
    values = spectra.eigenvalues(runs(bins, width, spectra.power))
    clarity = values[:, -1] / values[:, 0]
    # A spread of x times the noise adds x squared to the statistic, for each snapshot.
    misfit = np.sum(np.minimum(clarity, np.quantile(clarity, _CLEAREST)) ** 2) * width * spectra.num_windows / 2
    allowed = _ALLOWED_MISFIT * np.sqrt(2 * USUAL_BANDS) * values.shape[1]
    turns = max(_MIN_TURNS, (allowed / misfit) ** 0.25 / _SPREAD)
    return max(least, min(width, int(turns / turns_a_bin)))


def widened(width: int, sensors: int, count: float) -> int:
    """The same width, unless silence has left its bands under half of the snapshots that they need."""
    shortfall = _SNAPSHOTS_A_SENSOR * sensors / count
    return int(width * shortfall) if shortfall > 2 else width


def warn_if_too_wide(width: int, delay: int, length: int, what: str = "The recording") -> None:
    """Warn if enough snapshots could be had only from bands that spread a source widely."""
    if delay > 1 and width * delay / length > 2 * _MAX_TURNS:
        warnings.warn(
            f"{what} is short against the {delay} samples that sound takes to cross the array, so its bands are "
            "too wide to have one wavelength each. Expect the fit to fail and the count to be too high.",
            stacklevel=7,
        )


def runs(bins: np.ndarray, width: int, power: np.ndarray) -> np.ndarray:
    """`(bands, width)`: these bins in runs, with one left out between two, which makes them nearly independent.

    A run does not cross a wide gap, unless most bins would then be in none.
    """
    width = min(width, len(bins))
    parts = [
        part
        for part in np.split(bins, np.flatnonzero(np.diff(bins) > _WIDEST_GAP * width + 1) + 1)
        if len(part) >= width
    ]
    if 2 * sum(map(len, parts)) < len(bins):
        parts = [bins]
    return np.concatenate([_packed(part, width, power) for part in parts])


def _packed(bins: np.ndarray, width: int, power: np.ndarray) -> np.ndarray:
    """The bins that are left over lie at the ends, where they hold the least power."""
    count, spare = divmod(len(bins) + 1, width + 1)
    span, total = len(bins) - spare, np.concatenate([[0], np.cumsum(power[bins])])
    first = np.argmax(total[span:] - total[: spare + 1])
    return bins[first + (width + 1) * np.arange(count)[:, None] + np.arange(width)]


# ~ How many independent snapshots the bins and windows of a band are worth.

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


# ~ Bands that are chosen before any sample is seen. A frame is transformed whole, and a band is a run of its bins.

# This share of a frame is tapered. That costs a tenth of its snapshots, and keeps rumble and hum in their own bands.
_TAPERED = 0.25
# By default, as shares of the sample rate: above hum and rumble, and below the filter that prevents aliasing.
_USUAL_EDGES = np.array([1 / 64, 7 / 16])
# Sound at these rates gets the bands of the lower. Voices have little above them, and resampled files only images.
_AUDIO_RATES = (16_000, 96_000)
# A band's covariance has full rank, with a margin.
_FIXED_BANDS_SNAPSHOTS_A_SENSOR = 2


class FixedBands(NamedTuple):
    """`members` is `(bands, bins in a band)`, and `snapshots` how many independent ones a band is worth."""

    taper: np.ndarray
    members: np.ndarray
    frequencies_hz: np.ndarray
    snapshots: float
    note: str

    def covariances(self, samples: np.ndarray) -> np.ndarray:
        """Of `(sensors, samples)`, at the scale of a whole recording's bands."""
        with np.errstate(all="ignore"):
            centred = samples - samples.mean(axis=1, keepdims=True, dtype=float)
            values = np.fft.rfft(centred * self.taper)[:, self.members].transpose(1, 0, 2)
            return values @ values.mT.conj() / values.shape[2]


def choose(
    length: int, rate: float, edges: tuple[float, float], sensors: int, positions_s: np.ndarray | None, max_bands: int
) -> FixedBands:
    """Bands of equal width, spread evenly. They leave gaps where the array needs them narrow."""
    if edges == (0, np.inf):
        edges = tuple(_USUAL_EDGES * (_AUDIO_RATES[0] if _AUDIO_RATES[0] < rate <= _AUDIO_RATES[1] else rate))
    bins = np.arange(1, length // 2)
    bins = bins[(edges[0] <= bins * rate / length) & (bins * rate / length <= edges[1])]
    if len(bins) < 2:
        raise InputError(
            f"A frame of {length:,} samples at {rate:g} Hz holds too few frequencies between {edges[0]:g} and "
            f"{edges[1]:g} Hz. Give a longer `frame`, such as 0.25s, or another `band_hz`."
        )
    width = len(bins) // whole_number("`max_bands`", max_bands, 1)
    delay = 0 if positions_s is None else round(crossing_time(positions_s) * rate)
    width = min(width, widest(length, delay))
    width = min(max(width, _FIXED_BANDS_SNAPSHOTS_A_SENSOR * sensors), len(bins))
    warn_if_too_wide(width, delay, length, "A frame")
    count = min(max_bands, len(bins) // width)
    middles = (2 * np.arange(count) + 1) * len(bins) // (2 * count)
    members = bins[middles[:, None] + np.arange(width) - width // 2]
    taper = tukey(length, _TAPERED)
    # As for `steady_snapshots`: the bins, squared, over the sum of the squared correlations of all their pairs.
    squares = np.abs(np.fft.rfft(taper**2)[:width] / np.sum(taper**2)) ** 2
    snapshots = round(float(width**2 / (2 * squares @ np.arange(width, 0, -1) - width)), 2)
    step = rate / length
    note = (
        f"Used {count} band{'s' * (count > 1)} of {width * step:.3g} Hz, from {members.min() * step:.5g} to "
        f"{members.max() * step:.5g} Hz, in frames of {length} samples at {rate:g} Hz."
    )
    scale = np.sqrt(2 * width / (length * np.sum(taper**2)))
    return FixedBands(scale * taper, members, members.mean(axis=1) * step, snapshots, note)
