"""Channels that are out of step: they hear the same thing further apart in time than the array allows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mesa_jax.frontend.covariances import held
from mesa_jax.frontend.layout import Frames
from mesa_jax.frontend.sample_faults import excerpts, levelled, most_samples, spread
from mesa_jax.frontend.screening import named
from mesa_jax.frontend.spectra import EDGE_BINS, crossing_time, measure_spectra, tukey
from mesa_jax.io.stored import listed

_MIN_SAMPLES = 32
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
    if min(samples.shape[2], most_samples(samples)) < max(_MIN_SAMPLES, allowed):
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


# ~ A channel of sound that is reversed or a few samples late, from when and with which sign a source reaches each.

# Correlations have this many lags to a sample, and a window is this many times the longest delay that is sought.
_FINE, _DELAYS_A_WINDOW = 8, 16
# In samples: how late a channel may be, beyond the array's own delay. And that delay, where the array is not known.
FEW, _USUAL_DELAY = 16, 48
# The correlations of all pairs then take 70 MB.
_MAX_PRODUCTS = 2**21
# Coherence means little in fewer windows.
_MIN_WINDOWS = 8
# One source must explain this share of the coherence. Of two that are equal, each explains a half to two thirds.
# Side lobes of the correlation let a mixture of sources pass for one, so the share rises by this times their height.
_MIN_EXPLAINED, _FOR_LOBES = 0.4, 0.75
# A fault is named if mending it raises the correlation of its channels by this factor.
_WIRING_CLEARLY = 1.2
# A source is taken to be at least this many radii from the array, and this many seconds: 30 cm of air.
_NEAREST_RADII, _NEAREST_S = 1.5, 9e-4
# Sensors and their housing may be off by this share of the radius, and waves may seem this much slower than stated.
_MISPLACED, _SLOWER = 0.04, 1.15
# In samples.
_MIN_DELAY = 0.7


class Arrivals(NamedTuple):
    """When, in fine lags, and with which sign the strongest source reaches each channel.

    `correlations[i, j]` peaks at `times[i] - times[j]`, and is 1 there if nothing else is coherent.
    """

    correlations: np.ndarray
    times: np.ndarray
    signs: np.ndarray

    def between(self, group: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """The mean correlation of these channels with all the others, were they later by each of the shifts."""
        first, second = np.nonzero(group[:, None] & ~group)
        lags = (self.times[first] - self.times[second])[:, None] + shifts
        values = self.correlations[first[:, None], second[:, None], lags % self.correlations.shape[2]]
        return (self.signs[first] * self.signs[second]) @ values / len(first)

    @property
    def explained(self) -> float:
        """The mean correlation of all pairs."""
        return float(np.mean([self.between(one, np.zeros(1, int)) for one in np.eye(len(self.times), dtype=bool)]))


def measure_arrivals(signals: Frames, positions: np.ndarray | None) -> Arrivals | None:
    """None if no broad source stands out. The positions are in samples of travel."""
    reach = int(FEW + (_USUAL_DELAY if positions is None else np.ceil(crossing_time(positions))))
    length, sensors = _DELAYS_A_WINDOW * reach, signals.shape[1]
    if length * sensors**2 > _MAX_PRODUCTS or signals.shape[2] < _MIN_WINDOWS * length / 2:
        return None
    spectra = measure_spectra(held(levelled(excerpts(signals, _MIN_WINDOWS * length))), length)
    # The floor keeps leakage and rounding, in what a filter has emptied, from passing for coherence.
    roots = np.sqrt(np.einsum("kmm->km", spectra.covariance).real + 1e-5 / length)
    coherence = (spectra.covariance / roots[:, :, None] / roots[:, None]).transpose(1, 2, 0)
    coherence[np.diag_indices(sensors)] = coherence[..., :EDGE_BINS] = 0
    coherence *= np.abs(coherence)
    phaseless = np.fft.irfft(np.abs(coherence).sum(axis=(0, 1)), _FINE * length) / (sensors * (sensors - 1))
    near = phaseless[: 2 * _FINE * reach]
    if not near[0] > 0 or not np.any(np.diff(near) > 0):
        return None
    correlations = np.fft.irfft(coherence.astype(np.complex64) / np.float32(near[0]), _FINE * length)
    shifts = np.arange(-_FINE * reach, _FINE * reach + 1)
    tries = [_aligned(correlations, first, shifts, flips) for flips in (False, True) for first in spread(sensors, 4)]
    best = max(tries, key=lambda one: one.explained)
    lobes = np.abs(near[np.argmax(np.diff(near) > 0) :]).max() / near[0]
    return best if best.explained > _MIN_EXPLAINED + _FOR_LOBES * lobes else None


def _aligned(correlations: np.ndarray, first: int, shifts: np.ndarray, may_flip: bool) -> Arrivals:
    """Each channel in turn goes where it agrees best with those that are placed already, twice round."""
    count = len(correlations)
    found = Arrivals(correlations, np.zeros(count, int), np.eye(count)[first])
    for place in (first + 1 + np.arange(2 * count)) % count:
        found.times[place], found.signs[place] = 0, 1
        scores = found.between(np.arange(count) == place, shifts)
        best = np.argmax(np.abs(scores) if may_flip else scores)
        found.times[place], found.signs[place] = shifts[best], -1 if may_flip and scores[best] < 0 else 1
    return found


def find_reversed(found: Arrivals, channels: Sequence[int]) -> str | None:
    """The fewer are taken to be the reversed ones."""
    group = found.signs != (np.sign(found.signs.sum()) or found.signs[0])
    if not group.any():
        return None
    reach = found.correlations.shape[2] // _DELAYS_A_WINDOW
    scores = found.between(group, np.arange(-reach, reach + 1))
    if scores[reach] < max(-_WIRING_CLEARLY * scores.min(), _MIN_EXPLAINED):
        return None
    return (
        f"The polarity of {named(np.asarray(channels)[group])} (counted from 0) is reversed against the others, which "
        "can move the angles and add false ones. Check the wiring, or change the sign of those samples."
    )


def find_late(found: Arrivals, channels: Sequence[int], positions: np.ndarray, rate: float) -> str | None:
    """No wave gives all the channels their times, and one does without a certain channel."""
    times, positions, count = found.times / _FINE, positions - positions.mean(axis=0), len(channels)
    radius = np.linalg.norm(positions, axis=1).max()
    curvature = radius**2 / (4 * max(_NEAREST_RADII * radius, _NEAREST_S * rate))
    tolerance = curvature + _MISPLACED * radius + 1 / _FINE
    misses, slowness = _plane_wave(times, positions, np.ones(count, bool))
    if count < 4 or (np.abs(misses).max() < tolerance and slowness < _SLOWER):
        return None
    suspects = {}
    for place, alone in enumerate(np.eye(count, dtype=bool)):
        misses, slowness = _plane_wave(times, positions, ~alone)
        if np.abs(misses[~alone]).max() < tolerance and slowness < _SLOWER and abs(misses[place]) > _MIN_DELAY:
            own, expected = found.between(alone, np.array([0, -round(_FINE * misses[place])]))
            if own > max(_WIRING_CLEARLY * expected, _MIN_EXPLAINED):
                # Of several, the likeliest is late, not early, and leaves the source nearest to the array's plane.
                suspects[place] = (misses[place] < 0, abs(1 - slowness), misses[place])
    if not suspects:
        return None
    first, *others = sorted(suspects, key=suspects.__getitem__)
    delay = suspects[first][2]
    rivals = f" A delay in {named(np.asarray(channels)[sorted(others)])} would look the same." if others else ""
    return (
        f"Channel {channels[first]} (counted from 0) is about {abs(delay):.1f} samples "
        f"{'late' if delay > 0 else 'early'} for its place in the array. That delay can move the angles and add false "
        f"ones.{rivals} Check the recorder, the channels' order and the positions."
    )


def _plane_wave(times: np.ndarray, positions: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, float]:
    """What the best wave through the used channels leaves of each time, and its slowness against the stated one."""
    offsets = positions - positions[used].mean(axis=0)
    vector = np.linalg.lstsq(offsets[used], times[used] - times[used].mean(), rcond=_MISPLACED)[0]
    return times - times[used].mean() - offsets @ vector, float(np.linalg.norm(vector))


# ~ Patterns across the array that no wave along the ground makes: noise in all channels at once, or a reversed one.
# ~
# ~ Both take covariances `(bands, sensors, sensors)` and positions `(bands, sensors, 3)` in wavelengths.

# The checks cost the cube of the sensors, and this many bands show as much as all.
_MAX_SENSORS, _BANDS = 128, 32
# In degrees from overhead: a source nearer than half of the first passes for common noise. The second shows a peak.
_BESIDE, _AWAY = 6, 40
# A peak is this many times the noise, and the power away from it. One band has chance peaks, and needs twice that.
_ABOVE_NOISE, _ABOVE_AROUND = 3, 1.5
# An array cannot tell apart two patterns that share this much of their power.
_ALIKE = 0.9
# One source has this many times the power of the next. With a channel reversed, its pattern matches a direction to
# the second figure, and the mismatch falls by the third.
_DOMINANT, _MATCHED, _MENDED = 4, 0.96, 5
_MAX_AZIMUTHS = 4096


def _ring(positions: np.ndarray, from_overhead_deg: float, count: int) -> np.ndarray:
    """`(bands, sensors, azimuths)`: steering vectors of unit length, less what an overhead source has."""
    azimuths = np.linspace(0, 2 * np.pi, count, endpoint=False)
    along = np.sin(np.deg2rad(from_overhead_deg)) * np.array([np.cos(azimuths), np.sin(azimuths)])
    return np.exp(2j * np.pi * positions[..., :2] @ along) / np.sqrt(positions.shape[1])


def _horizon(positions: np.ndarray) -> np.ndarray:
    """In steps that lose under 1% of a match."""
    radius = np.linalg.norm(positions - positions.mean(axis=1, keepdims=True), axis=2).max()
    return _ring(positions, 90, 4 * int(np.clip(50 * radius, 16, _MAX_AZIMUTHS / 4 / len(positions))))


def find_common_noise(covariance: np.ndarray, positions: np.ndarray) -> str | None:
    """A peak of Capon's spectrum where all phases are equal. On a line that is broadside, and nothing can be said."""
    if covariance.shape[1] > _MAX_SENSORS:
        return None
    bands = spread(len(covariance), _BANDS)
    covariance, positions, size = covariance[bands], positions[bands], covariance.shape[1]
    flat = positions[-1] - positions[-1].mean(axis=0)
    lengths = np.linalg.svd(flat[:, :2], compute_uv=False)
    if lengths[1] < 0.05 * lengths[0] or np.mean(np.abs(_horizon(positions).sum(axis=1)) ** 2, 0).max() > _ALIKE * size:
        return None
    values, vectors = np.linalg.eigh(covariance)
    values = np.maximum(values, 1e-6 * values[:, -1:] + np.finfo(float).tiny)
    if len(bands) == 1 and values[0, 1] > _ABOVE_NOISE * values[0, 0]:  # One dimension of noise leaves false peaks.
        return None

    def level(from_overhead_deg: float) -> np.ndarray:
        """The logarithm of the power over the noise, for each azimuth."""
        shares = np.abs(vectors.mT.conj() @ _ring(positions, from_overhead_deg, 12)) ** 2
        return -np.mean(np.log(np.einsum("bm,bma->ba", values[:, :1] / values, shares)), axis=0)

    least = max(np.log(_ABOVE_NOISE), np.median(level(_AWAY)) + np.log(_ABOVE_AROUND))
    if not level(0)[0] > max(level(_BESIDE).max(), least + np.log(2) * (len(bands) == 1)):
        return None
    overhead = " Unless it is a source straight above the array, it" if np.ptp(flat[:, 2]) < 0.05 else " It"
    return (
        f"Some noise is common to all channels: it reaches them at the same instant.{overhead} comes from the wiring, "
        "the supply or the recorder, and gives false angles. Remove it there, or analyse frequencies that it spares."
    )


def find_reversed_phase(covariance: np.ndarray, positions: np.ndarray, channels: Sequence[int]) -> str | None:
    """In one band: the strongest pattern is that of no direction, until one channel's sign is changed."""
    if len(covariance) > 1 or not 4 <= len(channels) <= _MAX_SENSORS:
        return None
    values, vectors = np.linalg.eigh(covariance[0])
    terms = _horizon(positions)[0].conj() * vectors[:, -1:]
    before, after = 1 - np.abs(terms.sum(axis=0)).max() ** 2, 1 - np.abs(terms.sum(axis=0) - 2 * terms).max(axis=1) ** 2
    # On a planar array a source above the horizon has a pattern of its own.
    for degrees in range(0, 90, 5) if np.ptp(positions[0, :, :2], axis=0).all() else ():
        before = min(
            before, 1 - np.abs(vectors[:, -1].conj() @ _ring(positions, degrees, terms.shape[1])[0]).max() ** 2
        )
    suspects = (after < 1 - _MATCHED) & (_MENDED * after < before) & (before > 1 - _MATCHED)
    if not (values[-1] > _DOMINANT * values[-2] and suspects.any()):
        return None
    which = " or ".join(named(np.array([channel])) for channel in np.asarray(channels)[suspects])
    return (
        f"The polarity of {which} (counted from 0) seems reversed: with its sign changed, the strongest signal is one "
        "plane wave. That can move the angles and add false ones. Check the wiring, or run `calibrate`."
    )
