"""The time that sound takes to cross the array, from the channels' cross-correlations.

Measuring it needs no geometry, and a source near broadside keeps wide bands even on a large array. A room's
echoes can pass for a long delay, so where the geometry is known, it is a bound.
"""

import numpy as np

from mesa_jax.recordings.layout import Frames
from mesa_jax.recordings.reduction import with_channels
from mesa_jax.recordings.signals.spectra import EDGE_BINS, Spectra, measure_spectra

# A peak is a source if it is this far above the median, which noise all but never is, ...
_ABOVE_MEDIAN = 5
# ... and half as high as the highest, which side lobes and a room's echoes seldom are.
_ABOVE_ECHOES = 0.5
# A repeat of a periodic sound is nearly as high as the peak itself. Two sources beat to 0.6 of theirs.
_REPEAT = 0.75
# Bins 40 dB below the loudest hundredth, or 80 dB below the loudest, may hold only leakage or rounding.
_LOUDEST, _LEAKAGE = 0.99, 1e-4
# Fewer bins than this are a tone or two, which show no delay.
_LEAST_BINS = 32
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
    if len(bins) < _LEAST_BINS:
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
