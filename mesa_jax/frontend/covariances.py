"""Stage 3, form covariances: from one frame's samples, by the route that suits what the file holds.

a stored covariance     as it is
complex samples         each sample is a snapshot; or one carrier among several (`narrowband.py`)
a real signal           one frequency (`narrowband.py`); or bands (`bands.py`, and for a track `fixed_bands.py`)
"""

from typing import NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.frontend import moments, narrowband
from mesa_jax.frontend.bands import split_into_bands
from mesa_jax.frontend.fixed_bands import fixed_band_moments
from mesa_jax.frontend.frames import Framing
from mesa_jax.frontend.messages import REAL_SNAPSHOTS
from mesa_jax.frontend.moments import Moments
from mesa_jax.frontend.samples import Samples
from mesa_jax.frontend.source import Source, band_edges
from mesa_jax.frontend.spectra import EDGE_BINS

# Stands for an unknown count. Only the noise that is restored depends on it, and the angles hardly do.
_USUAL_SNAPSHOTS = 1000

_RESTORED_NOTE = (
    "Repaired a covariance with negative eigenvalues, as one has with no diagonal, with the noise subtracted or from "
    "one-bit samples: added noise to its diagonal. The noise power, the SNRs and the errors are therefore rough."
)
_DC_NOTE = "Removed the DC offset: the mean of each channel."
_ROBUST_NOTE = "Gave less weight to the snapshots that stand out (`robust`)."


class Covariances(NamedTuple):
    """One frame's covariances, and what screening needs to know of how they were made.

    Attributes:
        moments: The covariances, their snapshot counts and each channel's level.
        frequency_hz: The frequency analysed, or the carrier, if one is known. None with bands.
        frequencies_hz: The centre of each band; None without bands.
        notes: What was used and what was left out.
        snapshots: Those behind the covariances, where they are narrowband.
        snapshots_per_window: How many of them in a row are bins of the same window, and so of the same moment.
        with_dc: The moments of the raw samples, where any DC offset of theirs is in the covariances too.
    """

    moments: Moments
    frequency_hz: float | None = None
    frequencies_hz: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    snapshots: Samples | None = None
    snapshots_per_window: int = 1
    with_dc: Moments | None = None


def form_covariances(samples: Samples, source: Source, framing: Framing) -> Covariances:
    """Return the covariances of one frame of the source. An option that belongs to another route is refused."""
    options = source.options
    if source.is_real_signal:
        formed = _of_real_signal(samples, source, framing)
    elif options.band_hz is not None and not isinstance(options.band_hz, str):
        raise InputError("`band_hz` is for real signals. For complex samples give `offset_hz` and `bandwidth_hz`.")
    elif source.kind == "covariance":
        formed = _of_stored_covariance(samples, source)
    elif options.bandwidth_hz is None:
        formed = _of_complex_samples(samples, source)
    else:
        formed = _of_carrier(samples, source, options.bandwidth_hz)
    if not options.robust:
        return formed
    if formed.snapshots is not None and options.bandwidth_hz is None:  # Bands and carriers are weighted already.
        formed = formed._replace(moments=moments.robust_moments(formed.snapshots, formed.moments))
    return formed._replace(notes=(*formed.notes, _ROBUST_NOTE))


def _of_stored_covariance(rows: Samples, source: Source) -> Covariances:
    options = source.options
    if options.robust:
        raise InputError("`robust` weighs each snapshot, and this file holds only their covariance.")
    if options.remove_dc or options.bandwidth_hz is not None:
        raise InputError("`remove_dc`, `offset_hz` and `bandwidth_hz` need samples, and this file holds a covariance.")
    stored = moments.stored_moments(rows, source.channels)
    restored = moments.restore_noise(stored, options.num_snapshots or _USUAL_SNAPSHOTS)
    return Covariances(restored or stored, _centre_hz(source), notes=() if restored is None else (_RESTORED_NOTE,))


def _of_complex_samples(samples: Samples, source: Source) -> Covariances:
    raw = moments.sample_moments(samples)
    if not source.options.remove_dc:
        return Covariances(raw, _centre_hz(source), snapshots=samples, with_dc=raw)
    assert raw.mean is not None
    if not np.isfinite(raw.mean).any():
        return Covariances(raw, _centre_hz(source), notes=(_DC_NOTE,), snapshots=samples)
    centred = moments.subtract_mean(samples, raw.mean)
    unbiased = moments.unbias(moments.sample_moments(centred))
    return Covariances(unbiased, _centre_hz(source), notes=(_DC_NOTE,), snapshots=centred)


def _of_carrier(samples: Samples, source: Source, bandwidth_hz: float) -> Covariances:
    options, centre, rate = source.options, _centre_hz(source), source.sample_rate_hz
    offset, notes, with_dc = options.offset_hz or 0.0, [], None
    if rate is None:
        raise InputError("`offset_hz` and `bandwidth_hz` need `sample_rate_hz`, because the file does not give one.")
    if centre and centre + offset <= 0:
        raise InputError(f"`offset_hz` of {offset:g} from a centre of {centre:g} Hz is not a positive frequency.")
    length, bins = narrowband.carrier_bins(samples.shape[2], rate, offset, bandwidth_hz)
    if np.abs(bins).min() < EDGE_BINS:  # A DC offset reaches no other bins.
        raw = moments.sample_moments(samples)
        if not options.remove_dc:
            with_dc = raw
        elif raw.mean is not None and np.isfinite(raw.mean).any():
            samples, notes = moments.subtract_mean(samples, raw.mean), [_DC_NOTE]
    notes.append(
        f"Took {len(bins) * rate / length:.4g} Hz around the offset {offset:g} Hz, in windows of {length} samples at "
        f"{rate:g} Hz." + (f" That is the carrier {centre + offset:.9g} Hz." if centre else "")
    )
    if options.robust:
        samples = moments.limit_impulses(samples)
    snapshots = narrowband.carrier_snapshots(samples, length, bins)
    found = narrowband.carrier_moments(snapshots, bins)
    return Covariances(found, centre + offset if centre else None, None, tuple(notes), snapshots, len(bins), with_dc)


def _of_real_signal(signals: Samples, source: Source, framing: Framing) -> Covariances:
    options, rate = source.options, source.sample_rate_hz
    if options.bandwidth_hz is not None:
        raise InputError(
            "`offset_hz` and `bandwidth_hz` are for complex samples, and these are real. Give `band_hz` or "
            "`frequency_hz`, or `columns=real-imag` if they are I and Q in turn."
        )
    if rate is None:
        raise InputError(REAL_SNAPSHOTS)
    if options.band_hz is None:
        return _at_one_frequency(signals, rate, options.frequency_hz or framing.frequency_hz)
    if options.frequency_hz is not None:
        raise InputError("`frequency_hz` asks for one frequency and `band_hz` for many. Give one of them.")
    if (fixed := framing.bands) is not None:
        found = fixed_band_moments(signals.read(slice(None), slice(None))[0], fixed)
        return Covariances(found, None, fixed.frequencies_hz, (fixed.note,))
    edges = band_edges(options.band_hz)
    banded = split_into_bands(signals, rate, edges, source.channels, source.positions_s, options.robust)
    return Covariances(banded.moments, None, banded.frequencies_hz, banded.notes)


def _at_one_frequency(signals: Samples, rate: float, frequency_hz: float | None) -> Covariances:
    frequency = frequency_hz or narrowband.strongest_frequency(signals, rate)
    length = narrowband.window_length(signals, rate, frequency)
    snapshots = narrowband.tone_snapshots(signals, frequency / rate, length)
    note = (
        f"Took the STFT bin at {frequency:.5g} Hz{'' if frequency_hz else ', the strongest,'} from "
        f"{snapshots.shape[2]} windows of {length} samples at {rate:g} Hz."
    )
    return Covariances(moments.sample_moments(snapshots), frequency, None, (note,), snapshots)


def _centre_hz(source: Source) -> float | None:
    """Return the frequency to which complex data were tuned, if the options or the file give it."""
    return source.options.frequency_hz or source.stored.carrier_hz
