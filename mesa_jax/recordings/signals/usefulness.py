"""Which parts of a spectrum are worth analysing. The likelihood ignores a band's level, so that is judged here."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mesa_jax.recordings.signals.spectra import Spectra

# A band is empty if all of it is 30 dB below the noise of the full bands, or 50 dB below their power. Resamplers
# leave images from about there down, and an image has the wavelength of the frequency that it mirrors.
_BELOW_NOISE, _BELOW_POWER = 1e-3, 1e-5
# The full bands are the top twentieth, which still holds for 8 kHz resampled to 96.
_FULL = 0.95
# Beside an empty band, a filter's slope lasts while the power changes by 2 dB in 5% of frequency: 28 dB an octave.
_SLOPE_STEP, _SLOPE_RISE = 0.05, 1.6
# Noise that changes by 10 dB between a band's two neighbours has an edge there.
_NOISE_STEP = 10
# What is 30 dB below the sound as a whole is its background: a quiet room beside a voice or a loudspeaker.
_BACKGROUND_SHARE = 1e-3
# Beside a tone lie the side bands of its start and its end, which are mostly echo. At 20 dB down they are background.
_SIDE_BAND = 1e-2
# A band with this share of the plain power is never background, however low its frequency.
_LOUD_SHARE = 1e-2
# Nor is a second tone: 20 dB above the bands around it, and above the distortion of the first, at 40 dB down.
_TONE_RISE, _AROUND, _TONE_SHARE = 100, 4, 1e-4
# Background is left out only where it has over three bands in four, and so would outvote the sound.
_OUTVOTED = 0.25


def empty_bands(spectra: Spectra, members: np.ndarray) -> np.ndarray:
    """Which bands a filter has emptied, or lie on its slope or its edge."""
    values, middles = spectra.eigenvalues(members), members.mean(axis=1)
    power = values.mean(axis=1)
    empty = power < max(_BELOW_NOISE * np.quantile(values[:, 0], _FULL), _BELOW_POWER * np.quantile(power, _FULL))
    steps = np.maximum(1, _SLOPE_STEP * middles / (members.shape[1] + 1)).astype(int)
    places, sloping = np.arange(len(power)), np.zeros_like(empty)
    for way in (-1, 1):
        rising = power[np.clip(places + way * steps, 0, len(power) - 1)] > _SLOPE_RISE * power
        on_slope = False
        for band in places[::way]:
            on_slope = empty[band] or (on_slope and rising[band])
            sloping[band] |= on_slope
    return sloping | _on_noise_edges(values)


def _on_noise_edges(eigenvalues: np.ndarray) -> np.ndarray:
    """Which bands the noise may fill only in part, so that they have fewer snapshots than the rest. A peak is none."""
    noise, power = np.pad(eigenvalues[:, 0], 1, "edge"), np.pad(eigenvalues.sum(axis=1), 2)
    step = np.maximum(noise[2:], noise[:-2]) > _NOISE_STEP * np.minimum(noise[2:], noise[:-2])
    return step & (power[2:-2] < 2 * np.maximum(power[4:], power[:-4]))


def background_bands(power: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Which bands hold only the faint background of a sound that fills few bands, such as a tone.

    Power is weighted by frequency squared, as is what it tells of a direction, so rumble makes nothing else faint.
    """
    weighted = power * frequencies**2
    order, faint = np.argsort(weighted), np.empty(len(power), bool)
    faint[order] = np.cumsum(weighted[order]) < _BACKGROUND_SHARE * weighted.sum()
    beside = np.maximum(np.append(power[1:], 0), np.append(0, power[:-1]))
    faint |= power < _SIDE_BAND * beside
    around = np.median(sliding_window_view(np.pad(power, _AROUND, "reflect"), 2 * _AROUND + 1), axis=1)
    is_tone = (power > _TONE_RISE * around) & (power > _TONE_SHARE * power.sum())
    faint &= (power < _LOUD_SHARE * power.sum()) & ~(is_tone & (power >= beside))
    return faint & (np.mean(~faint) < _OUTVOTED)


def strongest_of_neighbours(power: np.ndarray, count: int) -> np.ndarray:
    """At most this many bands, spread over the spectrum. Choosing by power misses no tone and favours no direction."""
    count = min(count, len(power))
    groups = np.split(np.arange(len(power)), np.arange(1, count) * len(power) // count)
    return np.array([group[np.argmax(power[group])] for group in groups])
