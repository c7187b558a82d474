"""A real signal as nearly independent bands, each of one wavelength and with the same number of snapshots.

Long windows give fine bins. A band is the sum of a run of them, and one bin is left out between two bands.
"""

from typing import NamedTuple

import numpy as np

from mesa_jax.recordings.layout import Frames
from mesa_jax.recordings.reduction import Reduced, check_covariance_size, dead_channels
from mesa_jax.recordings.screening import check_finite
from mesa_jax.recordings.signals.spectra import (
    EDGE_BINS,
    Spectra,
    independent_snapshots,
    measure_spectra,
    one_frame,
)

# The solver's time is linear in the bands. Beyond this many, the strongest of each few neighbours is kept.
MAX_BANDS = 256
# Enough for a source's spectrum to be nearly flat within each.
_USUAL_BANDS = 128
# A band's covariance has full rank, and its test of fit holds, from about this many snapshots for each sensor.
_SNAPSHOTS_A_SENSOR = 6
# Bins of 2 Hz leave most of the spectrum clear between the harmonics of the mains.
_WINDOW_SECONDS = 0.5
# At any sample rate, a window has at least 16 bins for each of the usual bands, and fits in a piece.
_WINDOW_RANGE = (2**12, 2**16)
# The ends of a recording are tapered, which loses a sixth of one that is this many windows long.
_LEAST_WINDOWS = 4
# The covariances of all bins take at most 270 MB; with very many channels the window is shortened.
_MOST_VALUES = 2**24
_LEAST_SAMPLES = 64
# Power below this share of the whole is the rounding of the transform.
_ROUNDING = 1e-25
# A band's centre is measured as if at least this share of its power were signal, or noise alone would move it far.
_LEAST_SIGNAL = 0.2


class Bands(NamedTuple):
    """A real signal over its bands.

    Attributes:
        reduced: With covariances of shape `(frames, bands, sensors, sensors)`, and the effective counts.
        frequencies_hz: The measured centre of each band, ascending.
        notes: What was used and what was left out.
    """

    reduced: Reduced
    frequencies_hz: np.ndarray
    notes: list[str]


def split_into_bands(signals: Frames, rate: float, band_hz: tuple[float, float], channels: tuple[int, ...]) -> Bands:
    """The useful bands between two frequencies. All frames of a stack get the same bands."""
    length = _window_length(signals, rate)
    spectra = measure_spectra(signals, length)
    check_finite(spectra.covariance.sum(axis=0, keepdims=True), spectra.missing, channels, "Every window")
    wanted = _bins_between(band_hz, rate, length)
    level = np.einsum("kmm->m", spectra.covariance[wanted]).real
    if not level.max() > _ROUNDING * np.einsum("kmm->", spectra.covariance).real:
        raise ValueError("The recording is silent: every channel is constant.")
    live = np.flatnonzero(~dead_channels(level))
    heard = spectra.covariance if len(live) == len(level) else spectra.covariance[:, live[:, None], live]
    least = _least_width(len(live), spectra.num_windows // signals.shape[0])
    usable, notes = wanted, []
    members = _runs(usable, max(least, len(usable) // _USUAL_BANDS - 1))
    members, centres = _without_leakage(members, _centres(spectra, heard, members))
    reduced = _pooled(signals, spectra, members, level)
    hertz = centres * rate / length
    notes.append(
        f"Used {len(members)} bands of {members.shape[1] * rate / length:.3g} Hz from {hertz[0]:.5g} to "
        f"{hertz[-1]:.5g} Hz, in windows of {length} samples at {rate:g} Hz."
    )
    return Bands(reduced, hertz, notes)


def _window_length(signals: Frames, rate: float) -> int:
    _, sensors, samples = signals.shape
    if samples < _LEAST_SAMPLES:
        raise ValueError(f"Bands need a signal of at least {_LEAST_SAMPLES} samples; found {samples}.")
    wanted = np.clip(_WINDOW_SECONDS * rate, *_WINDOW_RANGE)
    length = max(16, min(wanted, samples // _LEAST_WINDOWS, 2 * _MOST_VALUES // sensors**2))
    return 2 * (int(length) // 2)


def _bins_between(band_hz: tuple[float, float], rate: float, length: int) -> np.ndarray:
    bins = np.arange(EDGE_BINS + 1, length // 2 - EDGE_BINS)
    hertz = bins * rate / length
    inside = (band_hz[0] <= hertz) & (hertz <= band_hz[1])
    if not inside.any():
        raise ValueError(
            f"`band_hz` holds none of this recording's frequencies, which run from {hertz[0]:.5g} to {hertz[-1]:.5g} "
            f"Hz in steps of {rate / length:.3g}. It is in hertz."
        )
    return bins[inside]


def _least_width(sensors: int, num_windows: int) -> int:
    """The fewest bins that give a band enough snapshots. A bin of one window is worth about half a snapshot."""
    return int(np.ceil(2 * _SNAPSHOTS_A_SENSOR * sensors / max(num_windows, 1)))


def _runs(bins: np.ndarray, width: int) -> np.ndarray:
    """`(bands, width)`: these bins in runs, with one left out after each."""
    width = min(width, len(bins))
    count = (len(bins) + 1) // (width + 1)
    starts = np.linspace(0, len(bins) - width, count).astype(int)
    return bins[starts[:, None] + np.arange(width)]


def _centres(spectra: Spectra, heard: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The mean frequency, in bins, of what stands above the noise in each band."""
    values = np.linalg.eigvalsh(heard[members].sum(axis=1))
    noise = values[:, 0] * values.shape[1]
    middle, power = members.mean(axis=1), np.einsum("kmm->k", spectra.covariance).real[members].sum(axis=1)
    offset = spectra.moment[members].sum(axis=1) - middle * power
    with np.errstate(all="ignore"):
        return middle + offset / np.maximum(power - noise, _LEAST_SIGNAL * power)


def _without_leakage(members: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Without the bands that hold nothing, or mostly what leaks in from a frequency outside them."""
    own = np.flatnonzero((members[:, 0] - EDGE_BINS < centres) & (centres < members[:, -1] + EDGE_BINS))
    if not own.size:
        raise ValueError("No band holds a signal of its own. Widen `band_hz`, or choose one `frequency_hz`.")
    own = own[np.argsort(centres[own])]
    return members[own], centres[own]


def _pooled(signals: Frames, spectra: Spectra, members: np.ndarray, level: np.ndarray) -> Reduced:
    frames, length = signals.shape[0], 2 * (len(spectra.covariance) - 1)
    check_covariance_size(Frames((frames * len(members), *signals.shape[1:]), signals.read, signals.cost))
    each = [spectra] if frames == 1 else (measure_spectra(one_frame(signals, n), length) for n in range(frames))
    sums, windows = zip(*((part.covariance[members].sum(axis=1), part.num_windows) for part in each), strict=True)
    counts = np.array([independent_snapshots(members.shape[1], count) if count else 0.0 for count in windows])
    return Reduced(np.stack(sums), counts.round(2), spectra.num_dropped, spectra.missing, level, is_real=False)
