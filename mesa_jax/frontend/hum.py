"""Mains hum and constant offsets. They reach every channel at once, as a source at broadside would."""

from typing import NamedTuple

import numpy as np

from mesa_jax.frontend.resolution import TARGET_BANDS, group_bins, min_band_width
from mesa_jax.frontend.samples import Samples, select_channels
from mesa_jax.frontend.spectra import EDGE_BINS, Spectra, floor_eigenvalues, measure_spectra, stationary_snapshots

_MAINS_HZ = (50.0, 60.0)
# Public grids stay within 1% of their frequency, and within a recording drift by well under half of that.
_MAX_OFF_NOMINAL, _MAX_DRIFT = 0.01, 0.004
# Wider bins do not show the gaps between harmonics.
_MAX_BIN_HZ = 10.0
# Hum is then sought in finer bins. They are costly, so only a few channels are searched, in windows of bounded length.
_SEARCH_BIN_HZ, _SEARCH_CHANNELS, _MAX_SEARCH_WINDOW = 4.0, 4, 2**18
# Hum shows among its first few harmonics, and has ended once this many in a row are missing.
_FIRST_ORDERS, _MAX_MISSING_ORDERS = 7, 4
# The harmonics of hum fall off. One that is 10 dB above all before it is a tone that happens to lie there.
_MAX_HARMONIC_RISE = 10
# Channels' filters turn hum's phase by up to about this many radians.
_PHASE_TOLERANCE = 0.05
# A line is cut out as far as its leakage is above this share of the noise, which is taken as at most 100 dB down.
_MAX_LEAKAGE, _MIN_NOISE_SHARE = 0.1, 1e-10
# The first few harmonics take less of the spectrum than this.
_CROWDED_HZ = 300
# Noise passes for a source beside the hum this seldom.
_FALSE_ALARMS = 1e-4
# An offset is noted if it stands 15 dB above the lowest bins. Its drift fills about ten of them.
_MIN_OFFSET_RISE, _DRIFT_BINS = 30, 10


class _Line(NamedTuple):
    """A spectral line near a harmonic of the mains. `snr` is its power over that of the noise in a bin."""

    order: int
    hertz: float
    power: float
    snr: float
    in_phase: bool


def exclude_offsets(spectra: Spectra, bins: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return the bins that the channels' constant offsets leave clear, and a note if there are any."""
    if spectra.power[0] <= _MIN_OFFSET_RISE * np.median(spectra.power[EDGE_BINS : 2 * _DRIFT_BINS]):
        return bins, []
    clear = bins[bins > _DRIFT_BINS]
    return clear if 2 * len(clear) > len(bins) else bins, ["Found constant offsets in the channels, and left them out."]


def exclude_hum(
    signals: Samples, spectra: Spectra, rate: float, bins: np.ndarray, positions_s: np.ndarray | None
) -> tuple[np.ndarray, list[str]]:
    """Return the bins that hum leaves clear, and a note if there is any. The inputs hold only the live channels.

    With no source beside it, it stays: a transformer near broadside looks the same.
    """
    fine = spectra
    if rate / spectra.length > _MAX_BIN_HZ / 2:
        length = 2 * int(min(signals.shape[2], rate / _SEARCH_BIN_HZ, _MAX_SEARCH_WINDOW) // 2)
        if rate / length > _MAX_BIN_HZ:
            return bins, []
        fine = measure_spectra(select_channels(signals, range(min(signals.shape[1], _SEARCH_CHANNELS))), length)
    lines = max(
        (_find_harmonics(fine, rate, mains) for mains in _MAINS_HZ), key=lambda found: sum(line.power for line in found)
    )
    step, taken = rate / spectra.length, np.zeros(len(bins), bool)
    for line in lines:
        # A Hann window leaks 1 / (pi d^3) of a line's amplitude to a bin at the distance d.
        leakage = max(EDGE_BINS, (line.snr / _MAX_LEAKAGE / np.pi**2) ** (1 / 6))
        taken |= np.abs(bins * step - line.hertz) < leakage * step + _drift_hz(line.hertz, line.hertz / line.order)
    if not taken.any():
        return bins, []
    found = f"mains hum at {lines[0].hertz / lines[0].order:.0f} Hz"
    if not _holds_source(spectra, bins[~taken], None if positions_s is None else positions_s * step):
        return bins, [f"Found only what may be {found}. Its direction is given, and means nothing if it is electrical."]
    reach = f", with harmonics up to {max(line.hertz for line in lines if line.power):.0f} Hz"
    return bins[~taken], [f"Found {found} in every channel{reach * (lines[-1].order > 1)}, and left it out."]


def is_crowded(bins: np.ndarray, clear: np.ndarray, bin_hz: float) -> bool:
    """Return whether hum took most of a range wide enough to hide a source, which finer bins would leave clear."""
    taken = np.setdiff1d(bins, clear)
    return len(taken) * bin_hz > _CROWDED_HZ and 2 * len(taken) > np.ptp(taken) and bin_hz > 1


def _holds_source(spectra: Spectra, bins: np.ndarray, positions: np.ndarray | None) -> bool:
    """Return whether the channels are more coherent in these bins than chance and diffuse noise make them.

    The positions are in wavelengths of the first bin. Both a single band and all bands together are tested.
    """
    from scipy.special import gammaincc

    if not len(bins):
        return False
    width = max(min_band_width(len(spectra.missing), spectra.num_windows), len(bins) // TARGET_BANDS)
    bands, (first, second) = group_bins(bins, width, spectra.power), np.triu_indices(len(spectra.missing), 1)
    covariance = spectra.band_covariances(bands)
    roots = np.sqrt(np.einsum("bmm->bm", covariance).real + np.finfo(float).tiny)
    coherence = covariance[:, first, second] / roots[:, first] / roots[:, second]
    if positions is not None:
        diffuse = np.sinc(
            2 * np.outer(bands.mean(axis=1), np.linalg.norm(positions[first] - positions[second], axis=1))
        )
        coherence -= diffuse * np.clip(np.sum(diffuse * coherence.real, 1) / np.sum(diffuse**2, 1), 0, 1)[:, None]
    scores = stationary_snapshots(bands, spectra.num_windows) * np.sum(np.abs(coherence) ** 2, axis=1)
    chances = gammaincc(coherence.size, scores.sum()), len(bands) * gammaincc(len(first), scores.max())
    return bool(min(chances) < _FALSE_ALARMS)


def _drift_hz(hertz: float, mains: float) -> float:
    return min(_MAX_DRIFT * hertz, mains / 4)


def _find_harmonics(spectra: Spectra, rate: float, nominal: float) -> list[_Line]:
    """Return the harmonics to cut out, if any. Those too faint to see, between the others, have the power 0."""
    orders = range(1, _FIRST_ORDERS + 1)
    near = [_find_line(spectra, rate, order, nominal, _MAX_OFF_NOMINAL * order * nominal) for order in orders]
    first = [line for line in near if line is not None and line.in_phase]
    # Hum repeats with the mains or, rectified, twice as fast. A tone at 200 Hz, with its own harmonics, does not.
    if np.gcd.reduce([line.order for line in first] or [0]) not in (1, 2):
        return []
    mains = float(np.average([line.hertz / line.order for line in first], weights=[line.power for line in first]))
    lines: list[_Line] = []
    faint: list[_Line] = []
    order = 0
    while (order := order + 1) <= max(_FIRST_ORDERS, lines[-1].order + _MAX_MISSING_ORDERS if lines else 0):
        line = _find_line(spectra, rate, order, mains, _drift_hz(order * mains, mains))
        loudest = max((earlier.power for earlier in lines), default=np.inf)
        if line is None:
            faint.append(_Line(order, order * mains, 0.0, 1.0, in_phase=True))
        elif line.in_phase and (order <= 3 or line.power < _MAX_HARMONIC_RISE * loudest):
            lines, faint = [*lines, *faint, line._replace(hertz=order * mains)], []
    return lines if np.gcd.reduce([line.order for line in lines if line.power] or [0]) in (1, 2) else []


def _find_line(spectra: Spectra, rate: float, order: int, mains: float, tolerance: float) -> _Line | None:
    """Return the peak within `tolerance` hertz of a harmonic, if one stands above the spectrum on both sides."""
    step, windows = rate / spectra.length, spectra.num_windows
    centre, reach = order * mains / step, max(mains / 2 / step, EDGE_BINS + 1)
    if centre + reach >= len(spectra.power):
        return None
    bins = np.arange(max(EDGE_BINS, int(np.ceil(centre - reach))), int(centre + reach) + 1)
    distance, near = bins - centre, spectra.covariance[bins]
    core = np.flatnonzero(np.abs(distance) <= tolerance / step + 0.5)
    sides = [way * distance >= min(tolerance / step + EDGE_BINS, reach - 1) for way in (-1, 1)]
    values, vectors = np.linalg.eigh(near.mean(axis=0))
    values = floor_eigenvalues(values)
    # A beam at broadside, with nulls on the sources, shows hum that they cover in each single channel.
    beam = vectors @ (vectors.conj().sum(axis=0) * values[0] / values)
    for power in (spectra.power[bins], np.einsum("m,kmn,n->k", beam.conj(), near, beam).real):
        peak = core[np.argmax(power[core])]
        floor = max(np.median(power[side]) for side in sides if side.any())
        # Noise, averaged over this many windows, passes the threshold about once in a thousand times.
        if power[peak] > floor * max(3, 1 + 8 / np.sqrt(windows) + 12 / windows):
            break
    else:
        return None
    top = spectra.power[bins[peak]]
    hertz = step * (bins[peak] + spectra.shifts[bins[peak]].sum() / top)
    if abs(hertz - order * mains) > tolerance + step / 2:
        return None
    around = np.median(spectra.power[bins[sides[0] | sides[1]]])
    in_phase = np.linalg.norm(near[peak].imag) < _PHASE_TOLERANCE * top + around + 2 * np.sqrt(top * around / windows)
    return _Line(order, hertz, top, top / max(values[0], _MIN_NOISE_SHARE * top), bool(in_phase))
