"""A whole real signal as nearly independent bands, each of one wavelength and with the same number of snapshots.

Long windows give fine bins, which keep leakage close and let hum be cut out. A band is the sum of a run of them. The
likelihood ignores a band's level, so the last part of this file judges which bands are worth analysing.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mesa_jax._checks import InputError
from mesa_jax.frontend import hum, resolution
from mesa_jax.frontend.messages import SILENT, TOO_FEW_ALIVE
from mesa_jax.frontend.moments import Moments, check_covariance_size, check_finite, huber_covariance, is_dead
from mesa_jax.frontend.samples import Samples, select_channels, select_frame
from mesa_jax.frontend.spectra import (
    EDGE_BINS,
    ROUNDING_SHARE,
    Spectra,
    channel_levels,
    crossing_time,
    describe_bands,
    effective_snapshots,
    hann,
    measure_spectra,
    stft_bins,
    stretches,
)

# The solver's time is linear in the bands. Beyond this many, the strongest of each few neighbours is kept.
_MAX_BANDS = 256
# Bands of a short sound amid silence have too few snapshots. Each widening costs a pass over the file.
_MAX_WIDENINGS = 2
# A band's centre is measured as if at least this share of its power were signal, or noise alone would move it far.
_MIN_SIGNAL_SHARE = 0.2


class BandedSignal(NamedTuple):
    """A real signal over its bands.

    Attributes:
        moments: With covariances of shape `(frames, bands, sensors, sensors)`, and the effective counts.
        frequencies_hz: The measured centre of each band, ascending.
        notes: What was used and what was left out.
    """

    moments: Moments
    frequencies_hz: np.ndarray
    notes: tuple[str, ...]


class _Survey(NamedTuple):
    """What windows of one length show.

    Attributes:
        spectra: Of all the channels.
        live_spectra: Of the `live` channels.
        level: Each channel's, as in `Moments`.
        bins: Those that are left without offsets, hum and empty bands.
        min_width: The fewest bins that give a band enough snapshots.
        delay: Across the array, in samples, if a source shows one.
        is_crowded: Whether hum took so many bins that longer windows are worth a try.
    """

    spectra: Spectra
    live_spectra: Spectra
    level: np.ndarray
    live: np.ndarray
    bins: np.ndarray
    min_width: int
    delay: int | None
    is_crowded: bool
    notes: list[str]


def split_into_bands(
    signals: Samples,
    rate: float,
    band_hz: tuple[float, float],
    channels: tuple[int, ...],
    positions_s: np.ndarray | None,
    is_robust: bool,
) -> BandedSignal:
    """Return the useful bands between two frequencies. All frames of a stack get the same bands."""
    longest = None if positions_s is None else round(crossing_time(positions_s) * rate)
    survey_in = partial(_survey, signals, rate, band_hz, channels, positions_s)
    survey = _survey_in_suitable_windows(survey_in, signals, rate, longest)
    survey = survey._replace(delay=_bounded_delay(survey.delay, longest))
    spectra, live_spectra, step = survey.spectra, survey.live_spectra, rate / survey.spectra.length
    min_width = survey.min_width
    for _ in range(_MAX_WIDENINGS + 1):
        width = resolution.band_width(live_spectra, survey.bins, survey.delay or 0, min_width)
        candidates = resolution.group_bins(survey.bins, width, live_spectra.power)
        bands, centres, scales, selection_notes = _select_bands(live_spectra, candidates, survey.bins)
        covariance, counts = _frame_covariances(signals, spectra, bands, survey.live)
        min_width = resolution.widen_for_silence(width, len(survey.live), float(np.median(counts[counts > 0])))
        if min_width == width:
            break
    resolution.warn_if_too_wide(bands.shape[1], survey.delay or 0, spectra.length)
    if is_robust:
        covariance, counts = _robust_covariances(signals, spectra.length, bands, covariance, counts)
    dropped = round(counts.sum() * spectra.num_dropped / spectra.num_windows)
    moments = Moments(
        covariance * scales[None, :, None, None], counts, dropped, spectra.missing, survey.level, is_real=False
    )
    used = describe_bands(bands, spectra.length, rate, "windows")
    return BandedSignal(moments, centres * step, (*survey.notes, *selection_notes, used))


def _bounded_delay(delay: int | None, bound: int | None) -> int | None:
    return delay if delay is None or bound is None else min(delay, bound)


def _survey_in_suitable_windows(
    survey_in: Callable[[int], _Survey], signals: Samples, rate: float, bound: int | None
) -> _Survey:
    """Return the survey in the default windows, or in longer ones if hum or the delay across the array needs them."""
    survey = survey_in(resolution.default_window(signals, rate))
    if survey.spectra.num_dropped:  # Longer windows would lose more to each missing value.
        return survey
    if survey.is_crowded and (length := resolution.window_between_harmonics(signals, rate)) > survey.spectra.length:
        survey = survey_in(length)
    delay, longest = survey.delay, resolution.window_for_delay(signals, bound)
    if delay is None and longest >= 2 * survey.spectra.length:
        delay = resolution.probe_delay(select_channels(signals, survey.live.tolist()), longest)
    length = resolution.window_for_delay(signals, _bounded_delay(delay, bound) or 0)
    return survey_in(length) if length >= 2 * survey.spectra.length else survey


def _survey(
    signals: Samples,
    rate: float,
    band_hz: tuple[float, float],
    channels: tuple[int, ...],
    positions_s: np.ndarray | None,
    length: int,
) -> _Survey:
    spectra = measure_spectra(signals, length)
    check_finite(spectra.covariance.sum(axis=0), spectra.missing, channels, f"Every window of {length} samples")
    bins = _bins_between(band_hz, rate / length, length)
    level = _checked_levels(spectra, bins)
    live = np.flatnonzero(~is_dead(level))
    live_spectra = spectra.select(live)
    min_width = resolution.min_band_width(len(live), spectra.num_windows / signals.shape[0])
    bins, offsets = hum.exclude_offsets(live_spectra, bins)
    places = None if positions_s is None else positions_s[live]
    clear, mains = hum.exclude_hum(select_channels(signals, live.tolist()), live_spectra, rate, bins, places)
    is_crowded = hum.is_crowded(bins, clear, rate / length)
    bins, empty = _exclude_empty_bands(live_spectra, clear, min_width, rate / length)
    delay, notes = resolution.measure_delay(live_spectra, bins), [*offsets, *mains, *empty]
    return _Survey(spectra, live_spectra, level, live, bins, min_width, delay, is_crowded, notes)


def _bins_between(band_hz: tuple[float, float], step: float, length: int) -> np.ndarray:
    bins = np.arange(EDGE_BINS + 1, length // 2 - EDGE_BINS)
    inside = (band_hz[0] <= bins * step) & (bins * step <= band_hz[1])
    if not inside.any():
        raise InputError(
            f"`band_hz` holds none of this recording's frequencies, which run from {bins[0] * step:.5g} to "
            f"{bins[-1] * step:.5g} Hz in steps of {step:.3g}. It is in hertz."
        )
    return bins[inside]


def _checked_levels(spectra: Spectra, bins: np.ndarray) -> np.ndarray:
    """Return each channel's level in these bins, and refuse a recording with fewer than two live channels."""
    level = channel_levels(spectra.covariance[bins])
    if not spectra.power[bins].sum() > ROUNDING_SHARE * spectra.power.sum() or not level.any():
        raise InputError(SILENT)
    if np.sum(~is_dead(level)) < 2:
        raise InputError(TOO_FEW_ALIVE)
    return level


def _exclude_empty_bands(
    spectra: Spectra, bins: np.ndarray, min_width: int, step: float
) -> tuple[np.ndarray, list[str]]:
    """Return the bins that are not empty, and a note. Each takes the verdict of the nearest band of an even split."""
    bands = resolution.group_bins(bins, max(min_width, len(bins) // resolution.TARGET_BANDS), spectra.power)
    empty = np.interp(bins, bands.mean(axis=1), _is_empty(spectra, bands)) > 0.5
    if empty.all() or not empty.any():
        return bins, []
    return bins[~empty], [f"Left out {empty.sum() * step:.4g} Hz of the spectrum, which is empty or on a steep edge."]


def _select_bands(
    spectra: Spectra, bands: np.ndarray, bins: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
    """Return the bands to keep, their centres in bins, their scales, and notes on the others.

    A scale gives a band the power of the bins beside it, and of the neighbours in whose place it was kept. So the
    bands add up to the sound's power, however many there are.
    """
    power, centres, notes = spectra.power[bands].sum(axis=1), _centres(spectra, bands), []
    faint = _is_background(power, bands.mean(axis=1))
    # A band whose centre is outside it holds only what leaks in from another.
    own = (bands[:, 0] - EDGE_BINS < centres) & (centres < bands[:, -1] + EDGE_BINS)
    kept = np.flatnonzero(own & ~faint)
    if not kept.size:
        raise InputError("These frequencies hold only what leaks in from others. Widen `band_hz`.")
    if faint.any():
        notes.append(
            f"Left out {faint.sum()} bands of background, far below the rest. To find a source in them, "
            "give a `band_hz` without the loud bands."
        )
    if len(kept) > _MAX_BANDS:
        notes.append(f"Kept {_MAX_BANDS} of {len(kept)} bands: the strongest of each few neighbours.")
    nearest = np.searchsorted((bands[:-1, -1] + bands[1:, 0]) / 2, bins)
    with_gaps = np.bincount(nearest, spectra.power[bins], len(bands))
    groups = np.split(kept, np.unique(np.arange(_MAX_BANDS) * len(kept) // _MAX_BANDS)[1:])
    kept = np.array([group[np.argmax(power[group])] for group in groups])  # which misses no tone and biases no angle
    scales = np.array([with_gaps[group].sum() for group in groups]) / power[kept]
    order = np.argsort(centres[kept])
    return bands[kept[order]], centres[kept[order]], scales[order], notes


def _centres(spectra: Spectra, bands: np.ndarray) -> np.ndarray:
    """Return the mean frequency, in bins, of what stands above the noise in each band."""
    values, middle = spectra.eigenvalues(bands), bands.mean(axis=1, keepdims=True)
    power, noise = values.sum(axis=1), values[:, 0] * values.shape[1]
    moment = np.sum((bands - middle) * spectra.power[bands] + spectra.shifts.sum(axis=1)[bands], axis=1)
    return middle[:, 0] + moment / np.maximum(power - noise, _MIN_SIGNAL_SHARE * power)


def _frame_covariances(
    signals: Samples, spectra: Spectra, bands: np.ndarray, live: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each frame's band covariances and its effective snapshot count."""
    check_covariance_size(signals.shape[0] * len(bands), signals.shape[1])
    covariances, counts = [], []
    for number in range(signals.shape[0]):
        frame = select_frame(signals, number)
        own = spectra if signals.shape[0] == 1 else measure_spectra(frame, spectra.length)
        covariances.append(own.band_covariances(bands))
        counts.append(effective_snapshots(select_channels(frame, live.tolist()), own.select(live), bands))
    return np.stack(covariances), np.round(counts, 2)


def _robust_covariances(
    signals: Samples, length: int, bands: np.ndarray, covariance: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the same for Huber's estimate. Each bin of each window is a snapshot, at the scale of its band."""
    taper = hann(length) * np.sqrt(2 * bands.shape[1] / (length * np.sum(hann(length) ** 2)))

    def blocks(frame: Samples) -> Iterator[tuple[slice, np.ndarray]]:
        for stretch in stretches(frame, length):
            values = stft_bins(stretch, taper)[bands].transpose(0, 2, 3, 1)
            yield slice(None), values.reshape(*values.shape[:2], -1)

    frames = [partial(blocks, select_frame(signals, number)) for number in range(len(covariance))]
    each = [huber_covariance(*pair, bands.shape[1]) for pair in zip(frames, covariance, strict=True)]
    efficiencies = [np.median(efficiency) or 1 for _, efficiency in each]
    return np.stack([own for own, _ in each]), np.round(counts * efficiencies, 2)


# A band is empty if all of it is 30 dB below the noise of the full bands, or 50 dB below their power. Resamplers
# leave images from about there down, and an image has the wavelength of the frequency that it mirrors.
_EMPTY_NOISE_SHARE, _EMPTY_POWER_SHARE = 1e-3, 1e-5
# The full bands are the top twentieth, which still holds for 8 kHz resampled to 96.
_FULL_QUANTILE = 0.95
# Beside an empty band, a filter's slope lasts while the power changes by 2 dB in 5% of frequency: 28 dB an octave.
_SLOPE_STEP, _SLOPE_RISE = 0.05, 1.6
# Noise that changes by 10 dB between a band's two neighbours has an edge there.
_NOISE_STEP = 10
# What is 30 dB below the sound as a whole is its background: a quiet room beside a voice or a loudspeaker.
_BACKGROUND_SHARE = 1e-3
# A tone's start and end make side bands, which are mostly reverberation. At 20 dB down they are background.
_SIDE_BAND_SHARE = 1e-2
# A band with this share of the plain power is never background, however low its frequency.
_LOUD_SHARE = 1e-2
# Nor is a second tone: 20 dB above the bands around it, and above the distortion of the first, at 40 dB down.
_TONE_RISE, _TONE_NEIGHBOURS, _TONE_SHARE = 100, 4, 1e-4
# Background is left out only where it has over three bands in four, and so would outvote the sound.
_MAX_FOREGROUND_SHARE = 0.25


def _is_empty(spectra: Spectra, bands: np.ndarray) -> np.ndarray:
    """Return which bands a filter has emptied, or lie on its slope or its edge."""
    values, middles = spectra.eigenvalues(bands), bands.mean(axis=1)
    power = values.mean(axis=1)
    empty = power < max(
        _EMPTY_NOISE_SHARE * np.quantile(values[:, 0], _FULL_QUANTILE),
        _EMPTY_POWER_SHARE * np.quantile(power, _FULL_QUANTILE),
    )
    steps = np.maximum(1, _SLOPE_STEP * middles / (bands.shape[1] + 1)).astype(int)
    places, sloping = np.arange(len(power)), np.zeros_like(empty)
    for way in (-1, 1):
        rising = power[np.clip(places + way * steps, 0, len(power) - 1)] > _SLOPE_RISE * power
        on_slope = False
        for band in places[::way]:
            on_slope = empty[band] or (on_slope and rising[band])
            sloping[band] |= on_slope
    return sloping | _is_on_noise_edge(values)


def _is_on_noise_edge(eigenvalues: np.ndarray) -> np.ndarray:
    """Return which bands the noise may fill only in part, so that they have fewer snapshots. A peak is no edge."""
    noise, power = np.pad(eigenvalues[:, 0], 1, "edge"), np.pad(eigenvalues.sum(axis=1), 2)
    step = np.maximum(noise[2:], noise[:-2]) > _NOISE_STEP * np.minimum(noise[2:], noise[:-2])
    return step & (power[2:-2] < 2 * np.maximum(power[4:], power[:-4]))


def _is_background(power: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Return which bands hold only the faint background of a sound that fills few bands, such as a tone.

    Power is weighted by frequency squared, as is its information on a direction, so rumble makes nothing else faint.
    """
    weighted = power * frequencies**2
    order, faint = np.argsort(weighted), np.empty(len(power), bool)
    faint[order] = np.cumsum(weighted[order]) < _BACKGROUND_SHARE * weighted.sum()
    beside = np.maximum(np.append(power[1:], 0), np.append(0, power[:-1]))
    faint |= power < _SIDE_BAND_SHARE * beside
    around = np.median(
        sliding_window_view(np.pad(power, _TONE_NEIGHBOURS, "reflect"), 2 * _TONE_NEIGHBOURS + 1), axis=1
    )
    is_tone = (power > _TONE_RISE * around) & (power > _TONE_SHARE * power.sum())
    faint &= (power < _LOUD_SHARE * power.sum()) & ~(is_tone & (power >= beside))
    return faint & (np.mean(~faint) < _MAX_FOREGROUND_SHARE)
