"""How long a window is and how wide a band, so that a band has one wavelength across the whole array."""

import warnings

import numpy as np

from mesa_jax.recordings.layout import Frames
from mesa_jax.recordings.signals.spectra import SHORTEST_WINDOW, Spectra, checked_length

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
_LEAST_WINDOWS = 4
# The covariances of all bins take at most 134 MB; with very many channels the window is shortened.
_MOST_VALUES = 2**23
# The turns of phase, across the array, between a band's edges. At the first, what a source spreads outside its
# steering vector is 22 dB down. At the second it is 58 dB down, below the errors of any real array.
_MOST_TURNS, _LEAST_TURNS = 1 / 8, 1 / 512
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


def _fitting(signals: Frames, wanted: float, windows: int = _LEAST_WINDOWS) -> int:
    _, sensors, samples = signals.shape
    length = min(wanted, samples // windows, _LONGEST_WINDOW, 2 * _MOST_VALUES // sensors**2)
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
    return int(_MOST_TURNS * length / max(delay, 1))


def band_width(spectra: Spectra, bins: np.ndarray, delay: int, least: int) -> int:
    """The bins in a band: narrower where the delay is long and the sources stand far above the noise."""
    turns_a_bin = max(delay, 1) / spectra.length
    width = max(least, min(len(bins) // USUAL_BANDS - 1, widest(spectra.length, delay)))
    values = spectra.eigenvalues(runs(bins, width, spectra.power))
    clarity = values[:, -1] / values[:, 0]
    # A spread of x times the noise adds x squared to the statistic, for each snapshot.
    misfit = np.sum(np.minimum(clarity, np.quantile(clarity, _CLEAREST)) ** 2) * width * spectra.num_windows / 2
    allowed = _ALLOWED_MISFIT * np.sqrt(2 * USUAL_BANDS) * values.shape[1]
    turns = max(_LEAST_TURNS, (allowed / misfit) ** 0.25 / _SPREAD)
    return max(least, min(width, int(turns / turns_a_bin)))


def widened(width: int, sensors: int, count: float) -> int:
    """The same width, unless silence has left its bands under half of the snapshots that they need."""
    shortfall = _SNAPSHOTS_A_SENSOR * sensors / count
    return int(width * shortfall) if shortfall > 2 else width


def warn_if_too_wide(width: int, delay: int, length: int, what: str = "The recording") -> None:
    """Warn if enough snapshots could be had only from bands that spread a source widely."""
    if delay > 1 and width * delay / length > 2 * _MOST_TURNS:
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
