"""Stage 4, screen: refuse values that can give no answer, find dead channels, and warn of faults.

Screening follows the covariances, since a channel is alive only if it has signal at the frequencies analysed. Every
frame is screened for dead channels. The other checks need more data, so they take a *block* of the latest frames. An
estimate has one frame, which is its own block, and so estimates and tracks pass the same checks.
"""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mesa_jax._checks import InputError, warn
from mesa_jax.frontend import sample_faults, wiring_faults
from mesa_jax.frontend.covariances import Covariances
from mesa_jax.frontend.frames import Frame, Framing
from mesa_jax.frontend.messages import REAL_SNAPSHOTS, name_channels
from mesa_jax.frontend.moments import DEAD_SHARE, MIN_SNAPSHOTS_TO_SCREEN, Moments, check_finite, is_dead, stack_moments
from mesa_jax.frontend.samples import MAX_EXCERPTS, Samples, from_values, max_checked_samples, select_channels
from mesa_jax.frontend.source import Source
from mesa_jax.frontend.spectra import crossing_time
from mesa_jax.frontend.wiring_faults import Miswiring

# A dead channel recovers only within 15 dB of the median, so one near the threshold does not come and go.
_RECOVERY_SHARE = DEAD_SHARE**0.5
# A block is held in memory beside the work of its checks, so it has this share of the samples that they could read.
_BLOCK_SHARE = 0.5
# The first check comes after this many frames, and the next ones after this many times as many, until a block is full.
_FIRST_CHECK = 4
# The first blocks are all checked, and later one in this many, which costs little beside tracking.
_CONSECUTIVE_BLOCKS, _BLOCK_STRIDE = 2, 8
# No receiver's own noise is 80 dB below its signal while another's is within 40 dB.
_COPY_SHARE, _NOISY_SHARE = 1e-8, 1e-4
# A frame this many times as loud as any that was checked may hold the first source, so the wiring is checked at once.
_ONSET_RISE = 4

_REAL_AND_TUNED = (
    "The samples are real but tuned to {hertz:g} Hz, so the frequency analysed may not be the wave's. Give the spacing "
    "in wavelengths."
)
_REAL_COVARIANCE = (
    "The covariance is real, so each angle and its mirror image fit equally well. Is the imaginary part lost?"
)
_DROPPED = "Dropped {count} of {total} snapshots for missing, NaN or infinite values, in {channels}."
_LEFT_IN = {
    "dc_offset": "The channels have a DC offset, which will be taken for sources. `remove_dc` takes it out.",
    "impulses": "A few snapshots are impulses, and dominate the covariance. `robust` gives them less weight.",
}
_COPIED = (
    "Channel {original} has a copy in {copies} (counted from 0): even the noise is the same, which pulls the angles. "
    "Check the wiring and the files, or leave copies out with `channels`."
)


class Screened(NamedTuple):
    """A frame or a block, with its dead channels, the names of its faults and its miswiring as in `Recording`."""

    covariances: Covariances
    dead_channels: tuple[int, ...]
    faults: tuple[str, ...]
    miswiring: Miswiring | None


class _Pending(NamedTuple):
    """A frame or a block that awaits its checks. `dead` marks the source's channels."""

    samples: Samples
    covariances: Covariances
    dead: np.ndarray


class _Finding(NamedTuple):
    """The outcome of one check: the name of what it looks for, and a warning if it found that."""

    name: str
    warning: str | None


class Screen:
    """Screens the frames of one source in turn, in bounded memory, and gives each warning once.

    Args:
        source: The open recording.
        framing: How it is cut.
        on_block: Called with each block that has been checked, for checks that need more than the samples.
    """

    def __init__(self, source: Source, framing: Framing, on_block: Callable[[Screened], None]) -> None:
        self._source, self._framing, self._on_block = source, framing, on_block
        frame_length = framing.length or source.samples.shape[2]
        frames_per_block = int(_BLOCK_SHARE * max_checked_samples(source.samples)) // frame_length
        self._frames_per_block = min(max(frames_per_block, 1), MAX_EXCERPTS)
        self._latest: deque[_Pending] = deque(maxlen=self._frames_per_block)
        self._count, self._due = 0, min(_FIRST_CHECK, self._frames_per_block)
        self._dead = self._ever_dead = np.zeros(len(source.channels), bool)
        self._had_signal, self._loudest_checked = False, 0.0
        self._miswiring: Miswiring | None = None
        self._warned: set[str] = set()

    def add(self, frame: Frame, covariances: Covariances) -> Screened:
        """Screen the next frame. One with no signal says nothing of the channels, which keep their last verdict."""
        moments, self._count = covariances.moments, self._count + 1
        if moments.has_signal:
            self._had_signal = True
            self._dead = is_dead(moments.level, np.where(self._dead, _RECOVERY_SHARE, DEAD_SHARE))
        self._latest.append(_Pending(frame.samples, covariances, self._dead))
        self._warn_of_dead(frame.time)
        is_last = self._count == self._framing.num_frames
        level = float(np.nansum(moments.level))
        has_enough = moments.counts is None or moments.counts.sum() >= MIN_SNAPSHOTS_TO_SCREEN
        if is_last or self._count == self._due:
            return Screened(covariances, self._numbers(self._dead), self._check_block(is_last), self._miswiring)
        if has_enough and moments.has_signal and level > _ONSET_RISE * self._loudest_checked:
            self._loudest_checked = level
            self._report(self._latest[-1], *_wiring_faults(self._latest[-1], self._source, is_thorough=False))
        return Screened(covariances, self._numbers(self._dead), (), self._miswiring)

    def finish(self) -> None:
        """Check the last frames of a stream, whose end was not known when they came."""
        if self._framing.num_frames is None:
            self._check_block(is_last=True)

    def _check_block(self, is_last: bool) -> tuple[str, ...]:
        """Run every check on the latest frames together, and return the names of their faults.

        A block with no signal is a pause. It is refused only if the recording has ended and never had any.
        """
        self._due = _next_check(self._count, self._frames_per_block)
        block = _join(self._latest, self._source)
        if not block.covariances.moments.has_signal and (self._had_signal or not is_last):
            return ()
        _check_values(block.covariances.moments, self._source.channels)
        self._warn_once(_value_warnings(block, self._source))
        faults, miswiring = _wiring_faults(block, self._source, is_thorough=True)
        return self._report(block, faults + _sample_faults(block, self._source, self._framing), miswiring)

    def _report(self, block: _Pending, faults: list[_Finding], miswiring: Miswiring | None) -> tuple[str, ...]:
        """Warn of the faults, pass the block on, and return their names."""
        if miswiring is not None:  # The last verdict holds while no one source stands out.
            self._miswiring = miswiring if any(miswiring.signs < 0) or miswiring.delays_s.any() else None
        self._warn_once(faults)
        names = tuple(fault.name for fault in faults if fault.warning)
        self._on_block(Screened(block.covariances, self._numbers(block.dead), names, self._miswiring))
        return names

    def _warn_once(self, findings: list[_Finding]) -> None:
        for name, warning in findings:
            if warning and name not in self._warned:
                self._warned.add(name)
                warn(warning)

    def _warn_of_dead(self, time: float) -> None:
        if not (newly_dead := self._numbers(self._dead & ~self._ever_dead)):
            return
        self._ever_dead = self._ever_dead | self._dead
        subject = f"Dead {name_channels(newly_dead)} (counted from 0)"
        if self._framing.is_whole:
            warn(f"{subject}: constant, or over 30 dB below the others.")
        else:
            when = f"{time:.9g} s" if self._framing.seconds else f"frame {time}"
            warn(f"{subject} at {when}: constant, missing or over 30 dB below the others. Left out while dead.")

    def _numbers(self, marks: np.ndarray) -> tuple[int, ...]:
        return tuple(np.compress(marks, self._source.channels).tolist())


def _next_check(count: int, frames_per_block: int) -> int:
    """Return the number of frames after which a block is checked next, given that one is checked after `count`."""
    if count < _CONSECUTIVE_BLOCKS * frames_per_block:
        return min(_FIRST_CHECK * count, count + frames_per_block)
    return count + _BLOCK_STRIDE * frames_per_block


def _join(frames: Sequence[_Pending], source: Source) -> _Pending:
    """Return frames as one block. Their samples are joined end to end, unless the file is a stack."""
    if len(frames) == 1:
        return frames[0]
    values = np.concatenate([frame.samples.read(slice(None), slice(None)) for frame in frames], axis=2)
    stack = from_values(values.reshape(values.shape[1], len(frames), -1).swapaxes(0, 1))
    each = [frame.covariances for frame in frames]
    left_in = tuple({name for one in each for name in one.left_in})
    covariances = each[-1]._replace(moments=stack_moments([one.moments for one in each]), left_in=left_in)
    dead = np.any([frame.dead for frame in frames], axis=0)
    return _Pending(stack if source.is_stack else from_values(values), covariances, dead)


def _check_values(moments: Moments, channels: Sequence[int]) -> None:
    """Refuse values that can give no answer."""
    subject = "The covariance" if moments.counts is None else "Every snapshot"
    check_finite(moments.covariance, moments.missing, channels, subject)
    if not np.any(moments.level > 0):
        raise InputError("Every value is zero.")
    if moments.counts is None and len(moments.covariance) == 1:
        eigenvalues = np.linalg.eigvalsh(moments.covariance[0])
        if eigenvalues[0] < -eigenvalues[-1]:
            raise InputError(
                f"The matrix is Hermitian but has the negative eigenvalue {eigenvalues[0]:.3g}, so it is not a "
                "covariance. Is its sign reversed?"
            )
    if moments.is_real and moments.counts is not None:
        raise InputError(REAL_SNAPSHOTS)


def _value_warnings(block: _Pending, source: Source) -> list[_Finding]:
    """Return a finding for each oddity that the moments can show."""
    moments, numbers = block.covariances.moments, np.asarray(source.channels)
    found = []
    if source.is_real_signal and source.stored.carrier_hz:
        found.append(_Finding("real_and_tuned", _REAL_AND_TUNED.format(hertz=source.stored.carrier_hz)))
    if "dc_offset" in block.covariances.left_in:
        found.append(_Finding("dc_offset", _LEFT_IN["dc_offset"]))
    if moments.is_real:
        found.append(_Finding("real_covariance", _REAL_COVARIANCE))
    if moments.counts is not None and moments.num_dropped:
        total, where = round(moments.num_dropped + moments.counts.sum()), name_channels(numbers[moments.missing > 0])
        found.append(_Finding("dropped", _DROPPED.format(count=moments.num_dropped, total=total, channels=where)))
    for original, copies in _find_copies(moments, np.flatnonzero(~block.dead)):
        warning = _COPIED.format(original=numbers[original], copies=name_channels(numbers[copies]))
        found.append(_Finding(f"copy_of_{original}", warning))
    return found


@np.errstate(all="ignore")
def _sample_faults(block: _Pending, source: Source, framing: Framing) -> list[_Finding]:
    """Return a finding for each other fault that the live channels' samples can show, the likeliest cause first."""
    live, formed = np.flatnonzero(~block.dead).tolist(), block.covariances
    if source.kind == "covariance" or len(live) < 2:
        return []
    samples, channels = select_channels(block.samples, live), [source.channels[index] for index in live]
    faults = [_Finding("clipping", sample_faults.find_clipping(samples, channels))]
    faults.append(_Finding("impulses", _LEFT_IN["impulses"] if "impulses" in formed.left_in else None))
    if framing.is_whole and not source.is_stack:  # Frames are expected to differ.
        faults.append(_Finding("changing_scene", _find_scene_change(samples, formed, live, source)))
    return faults


@np.errstate(all="ignore")
def _wiring_faults(block: _Pending, source: Source, is_thorough: bool) -> tuple[list[_Finding], Miswiring | None]:
    """Return the faults of delay and polarity, and the miswiring if sound shows what it is or that there is none.

    A polarity that is known already is no fault. Channels that are out of step take a thorough check.
    """
    live, rate = np.flatnonzero(~block.dead).tolist(), source.sample_rate_hz
    if source.kind == "covariance" or len(live) < 2:
        return [], None
    samples, channels = select_channels(block.samples, live), [source.channels[index] for index in live]
    if not (source.is_real_signal and rate):
        warning = wiring_faults.find_out_of_step(samples, channels, 0) if is_thorough else None
        return [_Finding("out_of_step", warning)], None
    positions = None if source.positions_s is None else source.positions_s[live] * rate
    arrivals, late = wiring_faults.measure_arrivals(samples, positions), None
    if positions is not None:
        late = arrivals and wiring_faults.find_late_channel(arrivals, channels, positions, rate)
        crossing = crossing_time(positions)
        explained = crossing + wiring_faults.MAX_LATE_SAMPLES if late else 0
        if is_thorough and (out_of_step := wiring_faults.find_out_of_step(samples, channels, crossing, explained)):
            return [_Finding("out_of_step", out_of_step)], None  # The times of arrival then mean nothing.
    if arrivals is None:
        return [], None
    inverted = wiring_faults.find_reversed_polarity(arrivals.with_signs(source.signs[live]), channels)
    faults, miswiring = [], Miswiring(np.ones(len(source.channels)), np.zeros(len(source.channels)))
    for name, found, part in (
        ("late_channel", late, miswiring.delays_s),
        ("reversed_polarity", inverted, miswiring.signs),
    ):
        if found:
            warning, part[live] = found
            faults.append(_Finding(name, warning))
    return faults, miswiring._replace(delays_s=source.options.phase_sign * miswiring.delays_s)


def _find_scene_change(samples: Samples, formed: Covariances, live: list[int], source: Source) -> str | None:
    if source.is_real_signal:
        assert source.sample_rate_hz is not None
        frequencies = np.array(formed.frequency_hz) if formed.frequencies_hz is None else formed.frequencies_hz
        return sample_faults.find_change_in_sound(samples, source.sample_rate_hz, frequencies, source.first)
    assert formed.snapshots is not None
    return sample_faults.find_change_in_snapshots(select_channels(formed.snapshots, live), formed.snapshots_per_window)


def _find_copies(moments: Moments, live: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Return each live channel that has copies, with those copies.

    A copy is equal to it, or in proportion while other channels are not, as all would be for one noiseless source.
    """
    if len(live) < 2 or (moments.counts is not None and moments.counts.sum() < MIN_SNAPSHOTS_TO_SCREEN):
        return []
    size = len(moments.level)
    matrices = moments.covariance.reshape(-1, size, size)
    with np.errstate(all="ignore"):
        total = matrices.sum(axis=0, where=np.isfinite(matrices))[np.ix_(live, live)]
        root = np.sqrt(total.diagonal().real)
        coherence = total / root[:, None] / root
        incoherence = 1 - np.abs(coherence)
        equal = np.abs(coherence * root[:, None] / root - 1) < _COPY_SHARE
    same = (np.abs(incoherence) < _COPY_SHARE) & (equal | np.any(incoherence > _NOISY_SHARE))
    first = np.argmax(same | np.eye(len(live), dtype=bool), axis=0)
    return [(live[index], live[first == index][1:]) for index in np.flatnonzero(np.bincount(first) > 1)]
