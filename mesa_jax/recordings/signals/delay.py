"""The time that sound takes to cross the array, from the channels' cross-correlations.

Measuring it needs no geometry, and a source near broadside keeps wide bands even on a large array.
"""

import numpy as np

from mesa_jax.recordings.signals.spectra import Spectra

# A peak is a source if it is this far above the median, which noise all but never is, ...
_ABOVE_MEDIAN = 5
# ... and half as high as the highest, which side lobes and a room's echoes seldom are.
_ABOVE_ECHOES = 0.5
# Bins 40 dB below the loudest hundredth may hold only leakage, whose delay means nothing.
_LOUDEST, _LEAKAGE = 0.99, 1e-4
# Fewer bins than this are a tone or two, which show no delay.
_LEAST_BINS = 32


def measure_delay(spectra: Spectra, bins: np.ndarray) -> int | None:
    """In samples, from these bins; None if no source shows one."""
    bins = bins[spectra.power[bins] > _LEAKAGE * np.quantile(spectra.power[bins], _LOUDEST)]
    if len(bins) < _LEAST_BINS:
        return None
    roots = np.sqrt(np.einsum("kmm->mk", spectra.covariance).real[:, bins])
    reference, highest, farthest = np.argsort(roots.sum(axis=1))[len(roots) // 2], [0], []
    coherence = np.zeros(spectra.length, complex)
    for channel in np.delete(np.arange(len(roots)), reference):
        scale = roots[channel] * roots[reference] + np.finfo(float).tiny
        coherence[bins] = spectra.covariance[bins, channel, reference] / scale
        coherence *= np.abs(coherence)  # Bins of noise alone then count for little beside a narrow source.
        # A periodic sound repeats each peak after its period, and so does the correlation with its phases removed.
        repeats = np.abs(_lags(np.abs(coherence)))
        lags = _lags(coherence)
        lags = lags[2 * np.abs(lags) <= repeats[repeats > 0].min(initial=spectra.length)]
        if lags.size:
            highest.append(lags[0])
            farthest.append(np.abs(lags).max())
    return int(max(np.ptp(highest), *farthest)) if farthest else None


def _lags(coherence: np.ndarray) -> np.ndarray:
    """Of the peaks in the envelope of the correlation, the highest first."""
    from scipy.signal import find_peaks

    envelope = np.abs(np.fft.fftshift(np.fft.ifft(coherence)))
    noise = np.median(envelope[3 * len(envelope) // 8 : 5 * len(envelope) // 8])  # The window lowers it further out.
    peaks, _ = find_peaks(envelope, max(_ABOVE_MEDIAN * noise, _ABOVE_ECHOES * envelope.max()))
    return peaks[np.argsort(-envelope[peaks])] - len(envelope) // 2
