"""Which parts of a spectrum are worth analysing. The likelihood ignores a band's level, so that is judged here."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mesa_jax._checks import InputError
from mesa_jax.frontend import covariances as robust
from mesa_jax.frontend import hum, resolution
from mesa_jax.frontend.covariances import Reduced, check_covariance_size, dead_channels, with_channels
from mesa_jax.frontend.layout import Frames
from mesa_jax.frontend.resolution import effective_snapshots
from mesa_jax.frontend.screening import check_finite
from mesa_jax.frontend.spectra import (
    EDGE_BINS,
    Spectra,
    crossing_time,
    hann,
    measure_delay,
    measure_spectra,
    one_frame,
    probe_delay,
    stretches,
    transform,
)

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


# ~ A real signal as nearly independent bands, each of one wavelength and with the same number of snapshots.
# ~
# ~ Long windows give fine bins, which keep leakage close and let hum be cut out. A band is the sum of a run of them.

# The solver's time is linear in the bands. Beyond this many, the strongest of each few neighbours is kept.
MAX_BANDS = 256
# Bands of a short sound amid silence have too few snapshots. Each widening costs a pass over the file.
_WIDENINGS = 2
# Power below this share of the whole is the rounding of the transform.
_ROUNDING = 1e-25
# A band's centre is measured as if at least this share of its power were signal, or noise alone would move it far.
_MIN_SIGNAL = 0.2


class BandedSignal(NamedTuple):
    """A real signal over its bands.

    Attributes:
        reduced: With covariances of shape `(frames, bands, sensors, sensors)`, and the effective counts.
        frequencies_hz: The measured centre of each band, ascending.
        notes: What was used and what was left out.
    """

    reduced: Reduced
    frequencies_hz: np.ndarray
    notes: list[str]


class _Survey(NamedTuple):
    """What windows of one length show. `heard` is `spectra` on the live channels, and `bins` are the usable ones."""

    spectra: Spectra
    heard: Spectra
    level: np.ndarray
    live: np.ndarray
    bins: np.ndarray
    least_width: int
    delay: int | None
    is_crowded: bool
    notes: list[str]


def split_into_bands(
    signals: Frames,
    rate: float,
    band_hz: tuple[float, float],
    channels: tuple[int, ...],
    positions_s: np.ndarray | None,
    is_robust: bool,
) -> BandedSignal:
    """The useful bands between two frequencies. All frames of a stack get the same bands."""
    longest = None if positions_s is None else round(crossing_time(positions_s) * rate)
    survey = _in_long_enough_windows(signals, rate, band_hz, channels, longest)
    survey = survey._replace(delay=_bounded(survey.delay, longest))
    spectra, heard, step = survey.spectra, survey.heard, rate / survey.spectra.length
    least = survey.least_width
    for _ in range(_WIDENINGS + 1):
        width = resolution.band_width(heard, survey.bins, survey.delay or 0, least)
        members, centres, chosen = _chosen(heard, resolution.runs(survey.bins, width, heard.power))
        covariance, counts = _each_frame(signals, spectra, members, survey.live)
        least = resolution.widened(width, len(survey.live), float(np.median(counts[counts > 0])))
        if least == width:
            break
    resolution.warn_if_too_wide(members.shape[1], survey.delay or 0, spectra.length)
    if is_robust:
        covariance, counts = _made_robust(signals, spectra.length, members, covariance, counts)
    dropped = round(counts.sum() * spectra.num_dropped / spectra.num_windows)
    reduced = Reduced(covariance, counts, dropped, spectra.missing, survey.level, is_real=False)
    used = (
        f"Used {len(members)} band{'s' * (len(members) > 1)} of {members.shape[1] * step:.3g} Hz, from "
        f"{members.min() * step:.5g} to {members.max() * step:.5g} Hz, in windows of {spectra.length} samples at "
        f"{rate:g} Hz."
    )
    return BandedSignal(reduced, centres * step, [*survey.notes, *chosen, used])


def _bounded(delay: int | None, bound: int | None) -> int | None:
    return delay if delay is None or bound is None else min(delay, bound)


def _in_long_enough_windows(
    signals: Frames, rate: float, band_hz: tuple[float, float], channels: tuple[int, ...], bound: int | None
) -> _Survey:
    """The survey in the usual windows, or in longer ones if hum or the delay across the array calls for them."""
    usual = _survey(signals, resolution.usual_window(signals, rate), rate, band_hz, channels)
    if usual.spectra.num_dropped:  # Longer windows would lose more to each missing value.
        return usual
    if usual.is_crowded and (length := resolution.window_between_harmonics(signals, rate)) > usual.spectra.length:
        usual = _survey(signals, length, rate, band_hz, channels)
    delay, longest = usual.delay, resolution.window_for(signals, bound)
    if delay is None and longest >= 2 * usual.spectra.length:
        delay = probe_delay(with_channels(signals, usual.live.tolist()), longest)
    length = resolution.window_for(signals, _bounded(delay, bound) or 0)
    return _survey(signals, length, rate, band_hz, channels) if length >= 2 * usual.spectra.length else usual


def _survey(
    signals: Frames, length: int, rate: float, band_hz: tuple[float, float], channels: tuple[int, ...]
) -> _Survey:
    spectra = measure_spectra(signals, length)
    check_finite(spectra.covariance.sum(axis=0), spectra.missing, channels, f"Every window of {length} samples")
    bins = _bins_between(band_hz, rate / length, length)
    level = _level(spectra, bins)
    live = np.flatnonzero(~dead_channels(level))
    heard = spectra.of_channels(live)
    least = resolution.least_width(len(live), spectra.num_windows / signals.shape[0])
    bins, offsets = hum.without_offsets(heard, bins)
    clear, mains = hum.without_hum(with_channels(signals, live.tolist()), heard, rate, bins)
    is_crowded = hum.is_crowded(bins, clear, rate / length)
    bins, empty = _without_empty_bands(heard, clear, least, rate / length)
    return _Survey(
        spectra, heard, level, live, bins, least, measure_delay(heard, bins), is_crowded, [*offsets, *mains, *empty]
    )


def _bins_between(band_hz: tuple[float, float], step: float, length: int) -> np.ndarray:
    bins = np.arange(EDGE_BINS + 1, length // 2 - EDGE_BINS)
    inside = (band_hz[0] <= bins * step) & (bins * step <= band_hz[1])
    if not inside.any():
        raise InputError(
            f"`band_hz` holds none of this recording's frequencies, which run from {bins[0] * step:.5g} to "
            f"{bins[-1] * step:.5g} Hz in steps of {step:.3g}. It is in hertz."
        )
    return bins[inside]


def _level(spectra: Spectra, bins: np.ndarray) -> np.ndarray:
    """Each channel's typical power in a bin, so that hum in some channels does not make the others look dead."""
    level = np.quantile(np.einsum("kmm->km", spectra.covariance).real[bins], 0.9, axis=0)
    if not spectra.power[bins].sum() > _ROUNDING * spectra.power.sum() or not level.any():
        raise InputError("The recording is silent: every channel is constant.")
    if np.sum(~dead_channels(level)) < 2:
        raise InputError("Fewer than two channels are alive, so no direction can be found.")
    return level


def _without_empty_bands(spectra: Spectra, bins: np.ndarray, least: int, step: float) -> tuple[np.ndarray, list[str]]:
    """A bin takes the verdict of the nearest band in a first, even split."""
    members = resolution.runs(bins, max(least, len(bins) // resolution.USUAL_BANDS), spectra.power)
    empty = np.interp(bins, members.mean(axis=1), empty_bands(spectra, members)) > 0.5
    if empty.all() or not empty.any():
        return bins, []
    return bins[~empty], [f"Left out {empty.sum() * step:.4g} Hz of the spectrum, which is empty or on a steep edge."]


def _chosen(spectra: Spectra, members: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The bands to keep, their centres in bins, and notes on the others."""
    power, centres, notes = spectra.power[members].sum(axis=1), _centres(spectra, members), []
    faint = background_bands(power, members.mean(axis=1))
    # A band whose centre is outside it holds only what leaks in from another.
    own = (members[:, 0] - EDGE_BINS < centres) & (centres < members[:, -1] + EDGE_BINS)
    kept = np.flatnonzero(own & ~faint)
    if not kept.size:
        raise InputError("These frequencies hold only what leaks in from others. Widen `band_hz`.")
    if faint.any():
        notes.append(
            f"Left out {faint.sum()} bands of background, far below the rest. To find a source in them, "
            "give a `band_hz` without the loud bands."
        )
    if len(kept) > MAX_BANDS:
        notes.append(f"Kept {MAX_BANDS} of {len(kept)} bands: the strongest of each few neighbours.")
    kept = kept[strongest_of_neighbours(power[kept], MAX_BANDS)]
    kept = kept[np.argsort(centres[kept])]
    return members[kept], centres[kept], notes


def _centres(spectra: Spectra, members: np.ndarray) -> np.ndarray:
    """The mean frequency, in bins, of what stands above the noise in each band."""
    values, middle = spectra.eigenvalues(members), members.mean(axis=1, keepdims=True)
    power, noise = values.sum(axis=1), values[:, 0] * values.shape[1]
    moment = np.sum((members - middle) * spectra.power[members] + spectra.shifts.sum(axis=1)[members], axis=1)
    return middle[:, 0] + moment / np.maximum(power - noise, _MIN_SIGNAL * power)


def _each_frame(
    signals: Frames, spectra: Spectra, members: np.ndarray, live: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The covariances and the effective counts."""
    check_covariance_size(Frames((signals.shape[0] * len(members), *signals.shape[1:]), signals.read, signals.cost))
    covariances, counts = [], []
    for number in range(signals.shape[0]):
        frame = one_frame(signals, number)
        own = spectra if signals.shape[0] == 1 else measure_spectra(frame, spectra.length)
        covariances.append(own.pooled(members))
        counts.append(effective_snapshots(with_channels(frame, live.tolist()), own.of_channels(live), members))
    return np.stack(covariances), np.round(counts, 2)


def _made_robust(
    signals: Frames, length: int, members: np.ndarray, covariance: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each bin of each window is a snapshot, at the scale at which their mean is the band's covariance."""
    taper = hann(length) * np.sqrt(2 * members.shape[1] / (length * np.sum(hann(length) ** 2)))

    def blocks(frame: Frames) -> Iterator[tuple[slice, np.ndarray]]:
        for stretch in stretches(frame, length):
            values = transform(stretch, taper)[members].transpose(0, 2, 3, 1)
            yield slice(None), values.reshape(*values.shape[:2], -1)

    frames = [partial(blocks, one_frame(signals, number)) for number in range(len(covariance))]
    each = [robust.reweighted(*pair, members.shape[1]) for pair in zip(frames, covariance, strict=True)]
    return np.stack([own for own, _ in each]), np.round(counts * [np.median(worth) or 1 for _, worth in each], 2)
