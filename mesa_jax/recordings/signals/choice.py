"""Which way a recording takes to its covariances: as it is, at one frequency, or over bands."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mesa_jax.model.checks import check_positive
from mesa_jax.recordings import reduction
from mesa_jax.recordings.formats.stored import Stored
from mesa_jax.recordings.layout import Frames
from mesa_jax.recordings.screening import REAL_SNAPSHOTS
from mesa_jax.recordings.signals import tones
from mesa_jax.recordings.signals.bands import split_into_bands


@dataclass(frozen=True)
class Tuning:
    """The arguments of `load_recording` that say which part of the spectrum to analyse."""

    frequency_hz: float | None
    sample_rate_hz: float | None
    band_hz: Sequence[float] | str | None

    def __post_init__(self) -> None:
        for name in ("frequency_hz", "sample_rate_hz"):
            if getattr(self, name) is not None:
                check_positive(f"`{name}`", getattr(self, name))
        if self.band_hz is not None:
            _edges(self.band_hz)


class Analysed(NamedTuple):
    """The covariances, the frequency or the bands' frequencies at which they hold, and how they were made."""

    reduced: reduction.Reduced
    frequency_hz: float | None
    frequencies_hz: np.ndarray | None
    notes: list[str]


def reduce_samples(frames: Frames, stored: Stored, kind: str, channels: tuple[int, ...], tuning: Tuning) -> Analysed:
    """Take the way that suits what the file holds, and refuse an argument that belongs to another."""
    if kind == "snapshots" and not stored.is_complex:
        return _from_real_signals(reduction.with_channels(frames, channels), stored, channels, tuning)
    if tuning.band_hz is not None and not isinstance(tuning.band_hz, str):
        raise ValueError("`band_hz` is for real signals, such as sound, and this file holds none.")
    carrier = tuning.frequency_hz or stored.carrier_hz
    if kind == "covariance":
        return Analysed(reduction.take_covariances(frames, channels), carrier, None, [])
    return Analysed(reduction.reduce_snapshots(reduction.with_channels(frames, channels)), carrier, None, [])


def _edges(band_hz: Sequence[float] | str) -> tuple[float, float]:
    if isinstance(band_hz, str) and band_hz == "auto":
        return 0.0, math.inf
    edges = np.asarray(band_hz)
    if edges.shape != (2,) or edges.dtype.kind not in "iuf" or not 0 <= edges[0] < edges[1]:
        raise ValueError(f"`band_hz` takes two frequencies in hertz, the lower first, or auto; got {band_hz!r}.")
    return float(edges[0]), float(edges[1])


def _from_real_signals(signals: Frames, stored: Stored, channels: tuple[int, ...], tuning: Tuning) -> Analysed:
    rate = tuning.sample_rate_hz or stored.sample_rate_hz
    if rate is None:
        raise ValueError(REAL_SNAPSHOTS)
    if stored.carrier_hz:
        warnings.warn(
            f"The samples are real but tuned to {stored.carrier_hz:g} Hz, so the frequency analysed may not be the "
            "wave's. Give the spacing in wavelengths.",
            stacklevel=4,
        )
    if tuning.band_hz is None:
        return _at_one_frequency(signals, rate, tuning.frequency_hz)
    if tuning.frequency_hz is not None:
        raise ValueError("`frequency_hz` asks for one frequency and `band_hz` for many. Give one of them.")
    reduced, frequencies, notes = split_into_bands(signals, rate, _edges(tuning.band_hz), channels)
    return Analysed(reduced, None, frequencies, notes)


def _at_one_frequency(signals: Frames, rate: float, frequency_hz: float | None) -> Analysed:
    frequency = frequency_hz or tones.strongest_frequency(signals, rate)
    length = tones.window_length(signals, rate, frequency)
    snapshots = tones.narrowband(signals, frequency / rate, length)
    note = (
        f"Took the STFT bin at {frequency:.5g} Hz{'' if frequency_hz else ', the strongest,'} from "
        f"{snapshots.shape[2]} windows of {length} samples at {rate:g} Hz."
    )
    return Analysed(reduction.reduce_snapshots(snapshots), frequency, None, [note])
