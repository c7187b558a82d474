"""The length of a window and the width of a band, chosen so that a band has one wavelength across the whole array.

Both follow from the delay across the array, which the last part of this file measures from the channels'
cross-correlations. That needs no geometry, and a source near broadside keeps wide bands even on a large array. A room's
multipath can pass for a long delay, so where the geometry is known, it bounds the delay.
"""

import numpy as np

from mesa_jax._checks import warn
from mesa_jax.frontend.samples import Samples, evenly_spaced, select_channels
from mesa_jax.frontend.spectra import EDGE_BINS, MIN_WINDOW, Spectra, checked_length, measure_spectra

# Enough for a source's spectrum to be nearly flat within each.
TARGET_BANDS = 128
# A band's covariance has full rank, and its test of fit holds, from about this many snapshots for each sensor.
_MIN_SNAPSHOTS_PER_SENSOR = 6
# Bins of 2 Hz leave most of the spectrum clear between the harmonics of the mains.
_WINDOW_SECONDS = 0.5
# At any sample rate, a window has at least 16 bins for each of the usual bands, and fits in a piece.
_DEFAULT_WINDOW_RANGE = (2**12, 2**16)
# For a very large array: five seconds at 48 kHz.
_MAX_WINDOW = 2**18
# The ends of a recording are tapered, which loses a sixth of one that is this many windows long.
_MIN_WINDOWS = 4
# The covariances of all bins take at most 134 MB; with very many channels the window is shortened.
_MAX_VALUES = 2**23
# The turns of phase, across the array, between a band's edges. At the first, what a source spreads outside its
# steering vector is 22 dB down. At the second it is 58 dB down, below the errors of any real array.
_MAX_TURNS, _MIN_TURNS = 1 / 8, 1 / 512
# The window's own width then spreads a source by less than -40 dB.
_DELAYS_PER_WINDOW = 128
# The spread is this times the turns, squared: 2 pi, times the deviations of a flat band and of a line of sensors.
_SPREAD_PER_TURN = 0.6
# The spread may raise the summed test statistic by this share of its standard deviation.
_MAX_MISFIT = 0.2
# A band may reach across this many times its own bins, so that those between the harmonics of hum are used.
_MAX_GAP = 4
# The tenth of the bands with the best SNR does not set the width. It holds tones, which do not spread, and the lowest
# frequencies of a room, where reverberation is the same at every sensor and only looks like one source.
_SNR_QUANTILE = 0.9


def default_window(signals: Samples, rate: float) -> int:
    """Return the window length, in samples, that suits any but a very large array."""
    checked_length(signals)
    return _feasible_window(signals, np.clip(_WINDOW_SECONDS * rate, *_DEFAULT_WINDOW_RANGE))


def _feasible_window(signals: Samples, wanted: float, windows: int = _MIN_WINDOWS) -> int:
    """Return the even length nearest to `wanted` of which the recording holds so many windows, and memory the bins."""
    _, sensors, samples = signals.shape
    length = min(wanted, samples // windows, _MAX_WINDOW, 2 * _MAX_VALUES // sensors**2)
    return max(MIN_WINDOW, 2 * (int(length) // 2))


def window_between_harmonics(signals: Samples, rate: float) -> int:
    """Return a window of a second, to resolve hum's harmonics, even at the cost of a third of a short recording."""
    return _feasible_window(signals, rate, windows=2)


def window_for_delay(signals: Samples, delay: int | None) -> int:
    """Return a window that is long against this delay. A delay that was not found may exceed any window."""
    return _feasible_window(signals, _MAX_WINDOW if delay is None else delay * _DELAYS_PER_WINDOW)


def min_band_width(sensors: int, num_windows: float) -> int:
    """Return the fewest bins that give a band enough snapshots. One bin of one window is worth about half of one."""
    return int(np.ceil(2 * _MIN_SNAPSHOTS_PER_SENSOR * sensors / num_windows))


def max_band_width(length: int, delay: int) -> int:
    """Return the most bins in a band that still has one wavelength across the array."""
    return int(_MAX_TURNS * length / max(delay, 1))


def band_width(spectra: Spectra, bins: np.ndarray, delay: int, min_width: int) -> int:
    """Return the bins in a band: fewer where the delay is long and the sources stand far above the noise."""
    turns_per_bin = max(delay, 1) / spectra.length
    width = max(min_width, min(len(bins) // TARGET_BANDS - 1, max_band_width(spectra.length, delay)))
    values = spectra.eigenvalues(group_bins(bins, width, spectra.power))
    snrs = values[:, -1] / values[:, 0]
    # A spread of x times the noise adds x squared to the statistic, for each snapshot.
    misfit = np.sum(np.minimum(snrs, np.quantile(snrs, _SNR_QUANTILE)) ** 2) * width * spectra.num_windows / 2
    allowed = _MAX_MISFIT * np.sqrt(2 * TARGET_BANDS) * values.shape[1]
    turns = max(_MIN_TURNS, (allowed / misfit) ** 0.25 / _SPREAD_PER_TURN)
    return max(min_width, min(width, int(turns / turns_per_bin)))


def widen_for_silence(width: int, sensors: int, count: float) -> int:
    """Return the same width, or a larger if silence has left its bands under half of the snapshots that they need."""
    shortfall = _MIN_SNAPSHOTS_PER_SENSOR * sensors / count
    return int(width * shortfall) if shortfall > 2 else width


def warn_if_too_wide(width: int, delay: int, length: int, subject: str = "The recording") -> None:
    """Warn if enough snapshots could be had only from bands that spread a source widely."""
    if delay > 1 and width * delay / length > 2 * _MAX_TURNS:
        warn(
            f"{subject} is short against the {delay} samples that sound takes to cross the array, so its bands are "
            "too wide to have one wavelength each. Expect the fit to fail and the count to be too high.",
        )


def group_bins(bins: np.ndarray, width: int, power: np.ndarray) -> np.ndarray:
    """Return the bins as `(bands, width)`. One is left out between two bands, which makes them nearly independent.

    A run does not cross a wide gap, unless most bins would then be in none.
    """
    width = min(width, len(bins))
    parts = [
        part for part in np.split(bins, np.flatnonzero(np.diff(bins) > _MAX_GAP * width + 1) + 1) if len(part) >= width
    ]
    if 2 * sum(map(len, parts)) < len(bins):
        parts = [bins]
    return np.concatenate([_pack_bands(part, width, power) for part in parts])


def _pack_bands(bins: np.ndarray, width: int, power: np.ndarray) -> np.ndarray:
    """Return bands from one run of bins. Those left over lie at the ends, where they hold the least power."""
    count, spare = divmod(len(bins) + 1, width + 1)
    span, total = len(bins) - spare, np.concatenate([[0], np.cumsum(power[bins])])
    first = np.argmax(total[span:] - total[: spare + 1])
    return bins[first + (width + 1) * np.arange(count)[:, None] + np.arange(width)]


# A peak of a correlation is a source if it is this far above the median, which noise all but never is, ...
_MIN_PEAK_OVER_MEDIAN = 5
# ... and half as high as the highest, which side lobes and a room's reflections seldom are.
_MIN_PEAK_SHARE = 0.5
# A repeat of a periodic sound is nearly as high as the peak itself. Two sources beat to 0.6 of theirs.
_MIN_REPEAT_SHARE = 0.75
# Bins 40 dB below the loudest hundredth, or 80 dB below the loudest, may hold only leakage or rounding.
_LOUD_QUANTILE, _LEAKAGE_SHARE = 0.99, 1e-4
# Fewer bins than this are a tone or two, which show no delay.
_MIN_DELAY_BINS = 32
# Very long windows are costly, so a probe with them takes only this many channels and windows' lengths.
_PROBE_SIZE = 4


def probe_delay(signals: Samples, length: int) -> int | None:
    """Return the delay in the start of a recording, from long windows, for use where shorter ones showed none."""
    _, sensors, samples = signals.shape
    start = Samples((1, sensors, min(samples, _PROBE_SIZE * length)), signals.read, signals.cost)
    channels = evenly_spaced(sensors, _PROBE_SIZE)
    return measure_delay(measure_spectra(select_channels(start, channels), length), np.arange(EDGE_BINS, length // 2))


def measure_delay(spectra: Spectra, bins: np.ndarray) -> int | None:
    """Return the delay across the array in samples, from these bins; None if no source shows one."""
    power = spectra.power[bins]
    bins = bins[power > max(_LEAKAGE_SHARE * np.quantile(power, _LOUD_QUANTILE), _LEAKAGE_SHARE**2 * power.max())]
    bins = bins[np.abs(spectra.shifts[bins].sum(axis=1)) < spectra.power[bins]]
    if len(bins) < _MIN_DELAY_BINS:
        return None
    roots = np.sqrt(np.einsum("kmm->mk", spectra.covariance).real[:, bins])
    reference, highest, farthest = np.argsort(roots.sum(axis=1))[len(roots) // 2], [0], []
    coherence = np.zeros(spectra.length, complex)
    for channel in np.delete(np.arange(len(roots)), reference):
        scale = roots[channel] * roots[reference] + np.finfo(float).tiny
        coherence[bins] = spectra.covariance[bins, channel, reference] / scale
        coherence *= np.abs(coherence)  # Bins of noise alone then count for little beside a narrow source.
        lags = _peak_lags(coherence)
        if lags.size:
            highest.append(lags[0])
            farthest.append(np.abs(lags).max())
    return int(max(np.ptp(highest), *farthest)) if farthest else None


def _peaks(values: np.ndarray, height: float) -> np.ndarray:
    """Return the indices of the local maxima that reach this height."""
    inner = values[1:-1]
    return 1 + np.flatnonzero((inner > values[:-2]) & (inner >= values[2:]) & (inner >= height))


def _peak_lags(coherence: np.ndarray) -> np.ndarray:
    """Return the lags of the sources' peaks in the envelope of the correlation, the highest first."""
    length = len(coherence)
    envelope, phaseless = np.abs(np.fft.fftshift(np.fft.ifft([coherence, np.abs(coherence)]), axes=1))
    noise = np.median(envelope[3 * length // 8 : 5 * length // 8])  # The window lowers it further out.
    peaks = _peaks(envelope, max(_MIN_PEAK_OVER_MEDIAN * noise, _MIN_PEAK_SHARE * envelope.max()))
    lags = peaks[np.argsort(-envelope[peaks])] - length // 2
    # A periodic sound repeats each peak after its period, and so does the correlation with its phases removed.
    periods = _peaks(phaseless[length // 2 :], _MIN_REPEAT_SHARE * envelope.max())
    lags = lags[2 * np.abs(lags) <= periods.min(initial=length)]
    # One source alone, with gaps in its spectrum, has the side lobes of that correlation too.
    lobes = phaseless[(lags - lags[:1] + length // 2) % length]
    return lags[(lags == lags[:1]) | (_MIN_REPEAT_SHARE * envelope[lags + length // 2] > lobes)]
