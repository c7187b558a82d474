"""A real signal as nearly independent bands, each of one wavelength and with the same number of snapshots.

Long windows give fine bins, which keep leakage close and let hum be cut out. A band is the sum of a run of them.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from mesa_jax.recordings.layout import Frames
from mesa_jax.recordings.reduction import Reduced, check_covariance_size, dead_channels, with_channels
from mesa_jax.recordings.screening import check_finite
from mesa_jax.recordings.signals import hum, resolution, robust, usefulness
from mesa_jax.recordings.signals.delay import crossing_time, measure_delay, probe_delay
from mesa_jax.recordings.signals.independence import effective_snapshots
from mesa_jax.recordings.signals.spectra import (
    EDGE_BINS,
    Spectra,
    hann,
    measure_spectra,
    one_frame,
    stretches,
    transform,
)

# The solver's time is linear in the bands. Beyond this many, the strongest of each few neighbours is kept.
MAX_BANDS = 256
# Bands of a short sound amid silence have too few snapshots. Each widening costs a pass over the file.
_WIDENINGS = 2
# Power below this share of the whole is the rounding of the transform.
_ROUNDING = 1e-25
# A band's centre is measured as if at least this share of its power were signal, or noise alone would move it far.
_LEAST_SIGNAL = 0.2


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
        raise ValueError(
            f"`band_hz` holds none of this recording's frequencies, which run from {bins[0] * step:.5g} to "
            f"{bins[-1] * step:.5g} Hz in steps of {step:.3g}. It is in hertz."
        )
    return bins[inside]


def _level(spectra: Spectra, bins: np.ndarray) -> np.ndarray:
    """Each channel's typical power in a bin, so that hum in some channels does not make the others look dead."""
    level = np.quantile(np.einsum("kmm->km", spectra.covariance).real[bins], 0.9, axis=0)
    if not spectra.power[bins].sum() > _ROUNDING * spectra.power.sum() or not level.any():
        raise ValueError("The recording is silent: every channel is constant.")
    if np.sum(~dead_channels(level)) < 2:
        raise ValueError("Fewer than two channels are alive, so no direction can be found.")
    return level


def _without_empty_bands(spectra: Spectra, bins: np.ndarray, least: int, step: float) -> tuple[np.ndarray, list[str]]:
    """A bin takes the verdict of the nearest band in a first, even split."""
    members = resolution.runs(bins, max(least, len(bins) // resolution.USUAL_BANDS), spectra.power)
    empty = np.interp(bins, members.mean(axis=1), usefulness.empty_bands(spectra, members)) > 0.5
    if empty.all() or not empty.any():
        return bins, []
    return bins[~empty], [f"Left out {empty.sum() * step:.4g} Hz of the spectrum, which is empty or on a steep edge."]


def _chosen(spectra: Spectra, members: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The bands to keep, their centres in bins, and notes on the others."""
    power, centres, notes = spectra.power[members].sum(axis=1), _centres(spectra, members), []
    faint = usefulness.background_bands(power, members.mean(axis=1))
    # A band whose centre is outside it holds only what leaks in from another.
    own = (members[:, 0] - EDGE_BINS < centres) & (centres < members[:, -1] + EDGE_BINS)
    kept = np.flatnonzero(own & ~faint)
    if not kept.size:
        raise ValueError("These frequencies hold only what leaks in from others. Widen `band_hz`.")
    if faint.any():
        notes.append(
            f"Left out {faint.sum()} bands of background, far below the rest. To find a source in them, "
            "give a `band_hz` without the loud bands."
        )
    if len(kept) > MAX_BANDS:
        notes.append(f"Kept {MAX_BANDS} of {len(kept)} bands: the strongest of each few neighbours.")
    kept = kept[usefulness.strongest_of_neighbours(power[kept], MAX_BANDS)]
    kept = kept[np.argsort(centres[kept])]
    return members[kept], centres[kept], notes


def _centres(spectra: Spectra, members: np.ndarray) -> np.ndarray:
    """The mean frequency, in bins, of what stands above the noise in each band."""
    values, middle = spectra.eigenvalues(members), members.mean(axis=1, keepdims=True)
    power, noise = values.sum(axis=1), values[:, 0] * values.shape[1]
    moment = np.sum((members - middle) * spectra.power[members] + spectra.shifts.sum(axis=1)[members], axis=1)
    return middle[:, 0] + moment / np.maximum(power - noise, _LEAST_SIGNAL * power)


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
