"""Which way a recording takes to its covariances: as it is, at one frequency, over bands, or at one carrier."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from mesa_jax._checks import InputError, check_positive
from mesa_jax.frontend import covariances, narrowband
from mesa_jax.frontend.bands import split_into_bands
from mesa_jax.frontend.layout import Frames
from mesa_jax.frontend.screening import REAL_SNAPSHOTS
from mesa_jax.frontend.spectra import EDGE_BINS
from mesa_jax.io.stored import Stored

_REMOVED = "Removed the DC offset: the mean of each channel."


@dataclass(frozen=True)
class Tuning:
    """The arguments of `load_recording` that say which part of the spectrum to analyse, and how."""

    frequency_hz: float | None = None
    sample_rate_hz: float | None = None
    band_hz: Sequence[float] | str | None = None
    offset_hz: float | None = None
    bandwidth_hz: float | None = None
    remove_dc: bool = False
    robust: bool = False

    def __post_init__(self) -> None:
        for name in ("frequency_hz", "sample_rate_hz", "bandwidth_hz"):
            if getattr(self, name) is not None:
                check_positive(f"`{name}`", getattr(self, name))
        if self.band_hz is not None:
            band_edges(self.band_hz)
        if self.offset_hz is not None:
            if not isinstance(self.offset_hz, Real) or not math.isfinite(self.offset_hz):
                raise InputError(f"`offset_hz` must be a finite number of hertz; got {self.offset_hz!r}.")
            if self.bandwidth_hz is None:
                raise InputError("`offset_hz` needs `bandwidth_hz`, the width in hertz to keep around it.")


class Analysed(NamedTuple):
    """The covariances, the frequency or the bands' frequencies at which they hold, and how they were made.

    `snapshots` are those behind the covariances, where they are narrowband. So many come `together` in time.
    """

    reduced: covariances.Reduced
    frequency_hz: float | None
    frequencies_hz: np.ndarray | None
    notes: list[str]
    snapshots: Frames | None = None
    together: int = 1


def reduce_samples(
    frames: Frames,
    stored: Stored,
    kind: str,
    channels: tuple[int, ...],
    tuning: Tuning,
    positions_s: np.ndarray | None = None,
) -> Analysed:
    """Take the way that suits what the file holds, and refuse an argument that belongs to another."""
    found = _by_kind(frames, stored, kind, channels, tuning, positions_s)
    if not tuning.robust:
        return found
    if found.snapshots is not None and tuning.bandwidth_hz is None:
        found = found._replace(reduced=covariances.made_robust(found.snapshots, found.reduced))
    return found._replace(notes=[*found.notes, covariances.NOTE])


def _by_kind(
    frames: Frames, stored: Stored, kind: str, channels: tuple[int, ...], tuning: Tuning, positions_s: np.ndarray | None
) -> Analysed:
    if kind == "snapshots" and not stored.is_complex:
        return _from_real_signals(covariances.with_channels(frames, channels), stored, channels, tuning, positions_s)
    if tuning.band_hz is not None and not isinstance(tuning.band_hz, str):
        raise InputError("`band_hz` is for real signals. For complex samples give `offset_hz` and `bandwidth_hz`.")
    if kind == "snapshots":
        return _from_complex_samples(covariances.with_channels(frames, channels), stored, channels, tuning)
    if tuning.robust:
        raise InputError("`robust` weighs each snapshot, and this file holds only their covariance.")
    if tuning.remove_dc or tuning.bandwidth_hz is not None:
        raise InputError("`remove_dc`, `offset_hz` and `bandwidth_hz` need samples, and this file holds a covariance.")
    return Analysed(covariances.take_covariances(frames, channels), tuning.frequency_hz or stored.carrier_hz, None, [])


def _from_complex_samples(samples: Frames, stored: Stored, channels: tuple[int, ...], tuning: Tuning) -> Analysed:
    centre, notes = tuning.frequency_hz or stored.carrier_hz, []
    if tuning.bandwidth_hz is None:
        reduced = covariances.reduce_snapshots(samples)
        if not tuning.remove_dc:
            covariances.warn_of_dc(reduced, channels)
            return Analysed(reduced, centre, None, [], samples)
        assert reduced.mean is not None
        if np.isfinite(reduced.mean).any():
            samples = covariances.without_mean(samples, reduced.mean)
            reduced = covariances.one_snapshot_fewer(covariances.reduce_snapshots(samples))
        return Analysed(reduced, centre, None, [_REMOVED], samples)
    rate, offset = tuning.sample_rate_hz or stored.sample_rate_hz, tuning.offset_hz or 0.0
    if rate is None:
        raise InputError("`offset_hz` and `bandwidth_hz` need `sample_rate_hz`, because the file does not give one.")
    if centre and centre + offset <= 0:
        raise InputError(f"`offset_hz` of {offset:g} from a centre of {centre:g} Hz is not a positive frequency.")
    length, bins = narrowband.choose_bins(samples.shape[2], rate, offset, tuning.bandwidth_hz)
    if np.abs(bins).min() < EDGE_BINS:  # A constant reaches no other bins.
        whole = covariances.reduce_snapshots(samples)
        if not tuning.remove_dc:
            covariances.warn_of_dc(whole, channels)
        elif whole.mean is not None and np.isfinite(whole.mean).any():
            samples, notes = covariances.without_mean(samples, whole.mean), [_REMOVED]
    notes.append(
        f"Took {len(bins) * rate / length:.4g} Hz around the offset {offset:g} Hz, in windows of {length} samples at "
        f"{rate:g} Hz." + (f" That is the carrier {centre + offset:.9g} Hz." if centre else "")
    )
    if tuning.robust:
        samples = covariances.limited(samples, covariances.reduce_snapshots(samples).covariance)
    snapshots = narrowband.carrier_snapshots(samples, length, bins)
    reduced = narrowband.with_effective_counts(covariances.reduce_snapshots(snapshots), snapshots, bins)
    return Analysed(reduced, centre + offset if centre else None, None, notes, snapshots, len(bins))


def band_edges(band_hz: Sequence[float] | str) -> tuple[float, float]:
    """The lowest and the highest frequency; for "auto", 0 and infinity."""
    if isinstance(band_hz, str) and band_hz == "auto":
        return 0.0, math.inf
    edges = np.asarray(band_hz)
    if edges.shape != (2,) or edges.dtype.kind not in "iuf" or not 0 <= edges[0] < edges[1]:
        raise InputError(f"`band_hz` takes two frequencies in hertz, the lower first, or auto; got {band_hz!r}.")
    return float(edges[0]), float(edges[1])


def _from_real_signals(
    signals: Frames, stored: Stored, channels: tuple[int, ...], tuning: Tuning, positions_s: np.ndarray | None
) -> Analysed:
    if tuning.bandwidth_hz is not None:
        raise InputError(
            "`offset_hz` and `bandwidth_hz` are for complex samples, and these are real. Give `band_hz` or "
            "`frequency_hz`, or `columns=real-imag` if they are I and Q in turn."
        )
    rate = tuning.sample_rate_hz or stored.sample_rate_hz
    if rate is None:
        raise InputError(REAL_SNAPSHOTS)
    if stored.carrier_hz:
        warnings.warn(
            f"The samples are real but tuned to {stored.carrier_hz:g} Hz, so the frequency analysed may not be the "
            "wave's. Give the spacing in wavelengths.",
            stacklevel=5,
        )
    if tuning.band_hz is None:
        return _at_one_frequency(signals, rate, tuning.frequency_hz)
    if tuning.frequency_hz is not None:
        raise InputError("`frequency_hz` asks for one frequency and `band_hz` for many. Give one of them.")
    edges = band_edges(tuning.band_hz)
    reduced, frequencies, notes = split_into_bands(signals, rate, edges, channels, positions_s, tuning.robust)
    return Analysed(reduced, None, frequencies, notes)


def _at_one_frequency(signals: Frames, rate: float, frequency_hz: float | None) -> Analysed:
    frequency = frequency_hz or narrowband.strongest_frequency(signals, rate)
    length = narrowband.window_length(signals, rate, frequency)
    snapshots = narrowband.narrowband(signals, frequency / rate, length)
    note = (
        f"Took the STFT bin at {frequency:.5g} Hz{'' if frequency_hz else ', the strongest,'} from "
        f"{snapshots.shape[2]} windows of {length} samples at {rate:g} Hz."
    )
    return Analysed(covariances.reduce_snapshots(snapshots), frequency, None, [note], snapshots)
