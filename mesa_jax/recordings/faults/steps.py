"""Channels that are out of step: they hear the same thing further apart in time than the array allows."""

from collections.abc import Sequence

import numpy as np

from mesa_jax.recordings.faults.excerpts import excerpts, levelled, most_samples
from mesa_jax.recordings.formats.stored import listed
from mesa_jax.recordings.layout import Frames
from mesa_jax.recordings.signals.spectra import tukey

_LEAST_SAMPLES = 32
# The correlation of unrelated channels is this many times its root mean square less than once in 10^11 lags.
_BEYOND_CHANCE = 5
# That root mean square is taken from this many lags on each side, since a signal that comes and goes makes it vary.
_AROUND = 500
# The peak is this many times what the array allows, and what the signal's own period or echoes could make.
_CLEARLY = 2
# It is also this many times any other, as it is not among the chance peaks of bursts that recur.
_ALONE = 1.5
# Sources at different frequencies can mimic a lag of a few samples. Such a lag must therefore explain this share of
# the coherence, which must be so even over the spectrum that the peak is this many times any side lobe.
_FEW, _LINEAR, _FLAT = 8, 0.9, 5
# The spectrum is levelled in steps of this many bins, and is raised by 40 dB at most.
_SMOOTHED, _FLOOR = 64, 1e-4
# Samples are limited to this many times their usual size, or one click in each of two channels would be a peak.
_LIMIT = 3


def find_out_of_step(samples: Frames, channels: Sequence[int], allowed: float, least: float = 0) -> str | None:
    """`allowed` is the samples that a wave takes to cross the array. A lag of up to `least` has another explanation."""
    if min(samples.shape[2], most_samples(samples)) < max(_LEAST_SAMPLES, allowed):
        return None
    first, *others = _whitened_spectra(levelled(excerpts(samples, most_samples(samples)))).swapaxes(0, 1)
    own = np.mean([np.abs(np.fft.ifft(np.sum(np.abs(one) ** 2, axis=0))) for one in (first, *others[:2])], axis=0)
    peaks = [(0, False), *(_lag(np.sum(one * first.conj(), axis=0), own, allowed) for one in others)]
    if not any(is_sure and abs(lag) > least for lag, is_sure in peaks):
        return None
    return _worded(np.array([lag for lag, _ in peaks]), channels, allowed)


def _lag(cross: np.ndarray, own: np.ndarray, allowed: float) -> tuple[int, bool]:
    """That of a clear peak of a cross-spectrum's transform, or 0; and whether channels in step cannot give it.

    They can where a channel's `own` correlation is high at that lag, or where the sources are too narrow to resolve it.
    """
    size, envelope = len(cross), np.abs(np.fft.ifft(cross))
    peak, reach, around = int(np.argmax(envelope)), int(np.ceil(allowed)), min(_AROUND, size // 8)
    lag = (peak + size // 2) % size - size // 2
    chance = np.median(envelope.take(peak + np.arange(-around, around), mode="wrap")) / np.sqrt(np.log(2))
    within = envelope.take(np.arange(-reach, reach + 1), mode="wrap").max()
    apart = min(abs(lag) + reach, size // 4)
    elsewhere = np.roll(envelope, -peak)[apart + 1 : size - apart].max()
    if not envelope[peak] > max(_BEYOND_CHANCE * chance, _CLEARLY * within, _ALONE * elsewhere):
        return 0, False
    phaseless = np.abs(np.fft.ifft(np.abs(_smoothed(cross * np.exp(2j * np.pi * lag * np.arange(size) / size)))))
    is_flat = envelope[peak] > max(_LINEAR * phaseless[0], _FLAT * phaseless[1 : 2 * _FEW].max())
    alike = np.maximum(own, phaseless)[abs(lag) - reach : min(2 * abs(lag) + reach + 2, size // 2 + 1)]
    return lag, bool((reach or abs(lag) > _FEW or is_flat) and envelope[peak] > _CLEARLY * alike.max())


def _smoothed(spectrum: np.ndarray) -> np.ndarray:
    width = min(_SMOOTHED, len(spectrum) // 16)
    return np.convolve(np.pad(spectrum, (width // 2, (width - 1) // 2), "wrap"), np.ones(width) / width, "valid")


def _whitened_spectra(runs: np.ndarray) -> np.ndarray:
    """Padded, so that no lag wraps. One filter serves all channels. Real signals keep their positive frequencies."""
    sizes = np.abs(runs)
    limit = _LIMIT * np.quantile(sizes[:, :, :: 1 + sizes.size // 2**17], 0.9, axis=(0, 2), keepdims=True) + 1e-6
    limited = levelled(runs * (limit / np.maximum(sizes, limit))) * tukey(runs.shape[2], 0.1)
    spectra = np.fft.fft(limited.astype(np.complex64), 1 << (2 * runs.shape[2] - 1).bit_length())
    power = _smoothed(np.mean(np.abs(spectra) ** 2, axis=(0, 1), dtype=float))
    gains = 1 / np.sqrt(np.abs(power) + _FLOOR * power.mean() + 1e-30)
    if not np.iscomplexobj(runs):
        gains[len(gains) // 2 :] = 0
    spectra *= gains.astype(np.float32)
    return spectra


def _worded(late: np.ndarray, channels: Sequence[int], allowed: float) -> str:
    """Against a channel of the largest group that is in step."""
    together = np.abs(late[:, None] - late) <= 2 * allowed * (late[:, None] * late != 0)
    usual = int(np.argmax(together.sum(axis=1)))
    apart = [
        f"channel {channels[place]} is {abs(lag):,} sample{'s' * (abs(lag) > 1)} {'late' if lag > 0 else 'early'}"
        for place, lag in enumerate((late - late[usual]).tolist())
        if not together[usual, place]
    ]
    bound = f" A wave crosses this array in {allowed:.3g}; check its size and `speed`." * (allowed > 0)
    return (
        f"The channels are out of step: against channel {channels[usual]} (counted from 0), {listed(apart)}.{bound} "
        "Such a delay gives false angles. Record on one clock, or shift the channels into step."
    )
