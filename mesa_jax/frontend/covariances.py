"""Stage 3, form covariances: from one frame's samples, by the route that suits what the file holds.

a stored covariance     as it is
complex samples         each sample is a snapshot; or one carrier among several (`narrowband.py`).
                        A DC offset (`offsets.py`) and impulses (`impulses.py`) are taken out first
a real signal           one frequency (`narrowband.py`); or bands (`bands.py`, and for a track `fixed_bands.py`)
"""

from typing import NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.frontend import moments, narrowband
from mesa_jax.frontend.bands import split_into_bands
from mesa_jax.frontend.fixed_bands import fixed_band_moments
from mesa_jax.frontend.frames import Framing
from mesa_jax.frontend.impulses import Impulses, find_impulses, without_impulses
from mesa_jax.frontend.messages import REAL_SNAPSHOTS
from mesa_jax.frontend.moments import Moments
from mesa_jax.frontend.offsets import Mean, classify_mean
from mesa_jax.frontend.samples import Samples
from mesa_jax.frontend.source import Source, band_edges
from mesa_jax.frontend.spectra import EDGE_BINS

# Stands for an unknown count. Only the noise that is restored depends on it, and the angles hardly do.
_USUAL_SNAPSHOTS = 1000

_RESTORED_NOTE = (
    "Repaired a covariance with negative eigenvalues, as one has with no diagonal, with the noise subtracted or from "
    "one-bit samples: added noise to its diagonal. The noise power and the errors are rough, and the count may be low."
)
_DC_NOTE = "Removed the DC offset: the mean of each channel. `remove_dc=False` keeps it."
_ALONE_NOTE = (
    "Kept the channels' mean as a source, since nothing else is there. If the receivers make it, give `remove_dc`."
)
_KEPT_NOTES = {
    Mean.WAVE: "Kept the channels' mean as a source, since it fits a wave from off broadside.",
    Mean.ALONE: _ALONE_NOTE,
    Mean.UNEXPLAINED: _ALONE_NOTE,
}
_ROBUST_NOTE = "Gave less weight to the snapshots that stand out (`robust`)."
_IMPULSE_NOTE = "Found impulses, and gave them less weight in a robust covariance. `robust=False` leaves them in."


class Covariances(NamedTuple):
    """One frame's covariances, and what screening needs to know of how they were made.

    Attributes:
        moments: The covariances, their snapshot counts and each channel's level.
        frequency_hz: The frequency analysed, or the carrier, if one is known. None with bands.
        frequencies_hz: The centre of each band; None without bands.
        notes: What was used and what was left out.
        snapshots: Those behind the covariances, where they are narrowband.
        snapshots_per_window: How many of them in a row are bins of the same window, and so of the same moment.
        dc_offsets: `(frames, sensors)`: what was subtracted from complex samples as the receivers' offsets, if any.
        left_in: Which of "dc_offset" and "impulses" were found, and kept because the options say so.
    """

    moments: Moments
    frequency_hz: float | None = None
    frequencies_hz: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    snapshots: Samples | None = None
    snapshots_per_window: int = 1
    dc_offsets: np.ndarray | None = None
    left_in: tuple[str, ...] = ()


def form_covariances(samples: Samples, source: Source, framing: Framing, had_offset: bool) -> Covariances:
    """Return the covariances of one frame of the source. An option that belongs to another route is refused.

    `had_offset` says that an earlier frame showed a DC offset, which then is no source in a pause either.
    """
    options = source.options
    if source.is_real_signal:
        formed = _of_real_signal(samples, source, framing)
    elif options.band_hz is not None and not isinstance(options.band_hz, str):
        raise InputError("`band_hz` is for real signals. For complex samples give `offset_hz` and `bandwidth_hz`.")
    elif source.kind == "covariance":
        formed = _of_stored_covariance(samples, source)
    else:
        formed = _of_complex_samples(samples, source, framing, had_offset)
    return formed._replace(notes=(*formed.notes, _ROBUST_NOTE)) if options.robust else formed


def _of_stored_covariance(rows: Samples, source: Source) -> Covariances:
    options = source.options
    if options.robust:
        raise InputError("`robust` weighs each snapshot, and this file holds only their covariance.")
    if options.remove_dc or options.bandwidth_hz is not None:
        raise InputError("`remove_dc`, `offset_hz` and `bandwidth_hz` need samples, and this file holds a covariance.")
    stored = moments.stored_moments(rows, source.channels)
    restored = moments.restore_noise(stored, options.num_snapshots or _USUAL_SNAPSHOTS)
    return Covariances(restored or stored, _centre_hz(source), notes=() if restored is None else (_RESTORED_NOTE,))


def _of_complex_samples(samples: Samples, source: Source, framing: Framing, had_offset: bool) -> Covariances:
    """Return the covariances without a DC offset and impulses, which the data decide on where the options do not."""
    options, carrier = source.options, _plan_carrier(samples, source)

    def waves() -> np.ndarray:
        responses = source.waves(_centre_hz(source) if carrier is None else carrier.frequency_hz)
        return responses.conj() if options.phase_sign == -1 else responses

    raw = moments.sample_moments(samples)
    found = find_impulses(samples, raw, waves)
    impulses = None if options.robust is False else found
    # Impulses would hide an offset, and their own mean would leave one.
    quiet = samples if impulses is None else without_impulses(samples, impulses)
    calm = raw if impulses is None else moments.sample_moments(quiet)
    assert calm.mean is not None
    has_mean = bool(np.isfinite(calm.mean).any()) and (carrier is None or carrier.holds_dc)
    if carrier is not None:  # The mean is judged against its own band, and added back if it stays.
        mean = calm.mean if has_mean else np.zeros_like(calm.mean)
        formed = _of_carrier(moments.subtract_mean(samples, mean), raw, carrier, impulses, options.robust)
        steady = mean[:, :, None] * mean[:, None].conj()
        level = formed.moments.level if formed.moments.has_signal else raw.level
        calm = formed.moments._replace(covariance=formed.moments.covariance + steady, mean=mean, level=level)
    kind = classify_mean(quiet, calm, waves) if has_mean and not options.remove_dc else Mean.NEGLIGIBLE
    is_offset = _is_offset(kind, calm, had_offset, may_be_pause=not (framing.is_whole or source.is_stack))
    removes = has_mean and (is_offset if options.remove_dc is None else options.remove_dc)
    if carrier is None:
        formed = _of_snapshots(samples, raw, calm.mean if removes else None, impulses, source)
    elif not removes:
        formed = formed._replace(moments=calm._replace(mean=None))
    notes = [_DC_NOTE] if removes else [_KEPT_NOTES[kind]] if options.remove_dc is None and kind in _KEPT_NOTES else []
    notes += [_IMPULSE_NOTE] * (impulses is not None and not options.robust)
    left_in = ("dc_offset",) * (is_offset and not removes) + ("impulses",) * (found is not impulses)
    return formed._replace(notes=(*formed.notes, *notes), dc_offsets=calm.mean if removes else None, left_in=left_in)


def _is_offset(kind: Mean, found: Moments, had_offset: bool, may_be_pause: bool) -> bool:
    """Return whether a mean of this kind is the receivers' own. In a pause, being alone does not make it a source."""
    if kind is Mean.OFFSET or (kind is Mean.UNEXPLAINED and may_be_pause):
        return True
    return had_offset and kind is not Mean.WAVE and found.counts is not None and bool(found.counts.max() > 1)


def _of_snapshots(
    samples: Samples, plain: Moments, offsets: np.ndarray | None, impulses: Impulses | None, source: Source
) -> Covariances:
    if offsets is not None:
        samples = moments.subtract_mean(samples, offsets)
        plain = moments.unbias(moments.sample_moments(samples))
    if source.options.robust:
        plain = moments.robust_moments(samples, plain)
    elif impulses is not None:
        robust = moments.robust_moments(samples, plain, impulses.pulses)
        is_hit = np.asarray(impulses.whitening.any(axis=(1, 2)))
        assert robust.counts is not None and plain.counts is not None
        covariance = np.where(is_hit[:, None, None], robust.covariance, plain.covariance)
        plain = robust._replace(covariance=covariance, counts=np.where(is_hit, robust.counts, plain.counts))
    return Covariances(plain, _centre_hz(source), snapshots=samples)


class _Carrier(NamedTuple):
    """The part of the spectrum to keep: these bins, counted from the centre, of windows of this length."""

    length: int
    bins: np.ndarray
    frequency_hz: float | None
    note: str

    @property
    def holds_dc(self) -> bool:
        """Whether a DC offset reaches any of the bins."""
        return bool(np.abs(self.bins).min() < EDGE_BINS)


def _plan_carrier(samples: Samples, source: Source) -> _Carrier | None:
    options, centre, rate = source.options, _centre_hz(source), source.sample_rate_hz
    if options.bandwidth_hz is None:
        return None
    offset = options.offset_hz or 0.0
    if rate is None:
        raise InputError("`offset_hz` and `bandwidth_hz` need `sample_rate_hz`, because the file does not give one.")
    if centre and centre + offset <= 0:
        raise InputError(f"`offset_hz` of {offset:g} from a centre of {centre:g} Hz is not a positive frequency.")
    length, bins = narrowband.carrier_bins(samples.shape[2], rate, offset, options.bandwidth_hz)
    note = (
        f"Took {len(bins) * rate / length:.4g} Hz around the offset {offset:g} Hz, in windows of {length} samples at "
        f"{rate:g} Hz." + (f" That is the carrier {centre + offset:.9g} Hz." if centre else "")
    )
    return _Carrier(length, bins, centre + offset if centre else None, note)


def _of_carrier(
    samples: Samples, raw: Moments, carrier: _Carrier, impulses: Impulses | None, is_robust: bool | None
) -> Covariances:
    if is_robust:
        white = moments.whitening_matrices(moments.robust_moments(samples, raw).covariance)
        samples = moments.limit_impulses(samples, white)
    elif impulses is not None:
        samples = moments.limit_impulses(samples, impulses.whitening)
    snapshots = narrowband.carrier_snapshots(samples, carrier.length, carrier.bins)
    found = narrowband.carrier_moments(snapshots, carrier.bins)
    return Covariances(found, carrier.frequency_hz, None, (carrier.note,), snapshots, len(carrier.bins))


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
        return _at_one_frequency(signals, rate, options.frequency_hz or framing.frequency_hz, options.robust)
    if options.frequency_hz is not None:
        raise InputError("`frequency_hz` asks for one frequency and `band_hz` for many. Give one of them.")
    if (fixed := framing.bands) is not None:
        found = fixed_band_moments(signals.read(slice(None), slice(None))[0], fixed)
        return Covariances(found, None, fixed.frequencies_hz, (fixed.note,))
    edges = band_edges(options.band_hz)
    banded = split_into_bands(signals, rate, edges, source.channels, source.positions_s, bool(options.robust))
    return Covariances(banded.moments, None, banded.frequencies_hz, banded.notes)


def _at_one_frequency(signals: Samples, rate: float, frequency_hz: float | None, is_robust: bool | None) -> Covariances:
    frequency = frequency_hz or narrowband.strongest_frequency(signals, rate)
    length = narrowband.window_length(signals, rate, frequency)
    snapshots = narrowband.tone_snapshots(signals, frequency / rate, length)
    note = (
        f"Took the STFT bin at {frequency:.5g} Hz{'' if frequency_hz else ', the strongest,'} from "
        f"{snapshots.shape[2]} windows of {length} samples at {rate:g} Hz."
    )
    plain = moments.sample_moments(snapshots)
    return Covariances(
        moments.robust_moments(snapshots, plain) if is_robust else plain, frequency, None, (note,), snapshots
    )


def _centre_hz(source: Source) -> float | None:
    """Return the frequency to which complex data were tuned, if the options or the file give it."""
    return source.options.frequency_hz or source.stored.carrier_hz
