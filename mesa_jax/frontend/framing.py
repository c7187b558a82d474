"""A recording as a run of frames, each reduced to its covariances as soon as it has been read."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.frontend import covariances, faults, layout, narrowband, resolution
from mesa_jax.frontend.opening import Opened, Selection, Sensors, opened, sorted_keywords
from mesa_jax.frontend.reduction import Tuning, band_edges, reduce_samples
from mesa_jax.frontend.screening import REAL_SNAPSHOTS, of_dead
from mesa_jax.io.stored import check_size

_USUAL_FRAME = "0.25s"


class Frame(NamedTuple):
    """One frame. Where it holds nothing usable, its covariance is zeros or NaN.

    Attributes:
        time: Its middle, in seconds from the start of the file. With no sample rate, its number.
        covariance: `([bands,] sensors, sensors)`, complex128.
        num_snapshots: The independent snapshots in each band. None for a stored covariance whose count is not given.
    """

    time: float
    covariance: np.ndarray
    num_snapshots: float | None


@dataclasses.dataclass(frozen=True, eq=False)
class Framed:
    """What is known before the first frame. Iterate over it, once, for the frames.

    Attributes:
        frame_seconds: A frame's length, which is also the step to the next; None with no sample rate.
        num_frames: None for a stream.
        The others are as in a `Recording`. A stream is not checked for dead channels or other faults.
    """

    frames: Iterator[Frame]
    frame_seconds: float | None
    num_frames: int | None
    kind: str
    channels: tuple[int, ...]
    sensors: tuple[int, ...]
    dead_channels: tuple[int, ...]
    frequency_hz: float | None
    frequencies_hz: np.ndarray | None
    positions_m: np.ndarray | None
    notes: tuple[str, ...]

    def __iter__(self) -> Iterator[Frame]:
        return self.frames


class _Method(NamedTuple):
    """How every frame is reduced, and at which frequencies."""

    reduce: Callable[[np.ndarray], tuple[np.ndarray, float | None]]
    frequency_hz: float | None
    frequencies_hz: np.ndarray | None
    notes: list[str]


@contextlib.contextmanager
def open_frames(
    source: Any, array: Sensors | None = None, frame: layout.Time | None = None, *, max_bands: int = 64, **how: Any
) -> Iterator[Framed]:
    """Cut a recording into frames that follow each other. One frame is in memory at a time.

    A frame depends on its own samples alone, and the bands on the arguments alone, so a stream gives what its file
    would. Samples after the last whole frame are left out.

    Args:
        source: What `load_recording` takes, or a binary stream such as `sys.stdin.buffer`. A stream holds raw samples,
            for which `format` and any `num_channels` and `sample_rate_hz` are given, or a WAV file.
        array: As for `load_recording`.
        frame: A time such as "0.25s", the default, or a number of samples. A stack keeps its own frames, and a time
            then says how far apart they are.
        max_bands: The most bands of a real signal.
        **how: Any keywords of `load_recording`. Give `band_hz="auto"` for bands, and `positions_m` to keep them
            narrow enough for a large array.

    Example:
        >>> sound = np.random.default_rng(0).normal(size=(4, 16000))
        >>> with open_frames(sound, frame="0.5s", sample_rate_hz=16000, band_hz="auto") as framed:
        ...     [(frame.time, frame.covariance.shape) for frame in framed], framed.frequencies_hz.shape
        ([(0.25, (64, 4, 4)), (0.75, (64, 4, 4))], (64,))
    """
    request, which, tuning = sorted_keywords(how)
    with opened(source, array, request, which, tuning) as found:
        length, seconds = _frame_length(found, frame)
        check_size("One frame", 16 * found.frames.shape[1] * length, "Give a shorter `frame`.")
        method = _method(found, length, tuning, max_bands)
        count = found.frames.shape[0] if found.is_stack else found.frames.shape[2] // length
        dead = () if found.stored.is_endless else _screened(found)
        yield Framed(
            _each(found, length, count, seconds, method, which),
            seconds,
            None if found.stored.is_endless else count,
            found.kind,
            found.channels,
            found.sensors,
            dead,
            method.frequency_hz,
            method.frequencies_hz,
            found.stored_positions_m,
            (*found.notes, *method.notes),
        )


def _screened(found: Opened) -> tuple[int, ...]:
    """Warn of faulty channels, and return the dead ones."""
    dead = faults.silent_channels(found)
    for warning in [*[of_dead(np.array(dead))] * bool(dead), *faults.of_channels(found, dead).values()]:
        warnings.warn(warning, stacklevel=4)
    return dead


def _frame_length(found: Opened, frame: layout.Time | None) -> tuple[int, float | None]:
    """In samples, and in seconds."""
    total, rate = found.frames.shape[2], found.rate
    if found.is_stack:
        if frame is not None and not str(frame).strip()[-1:].isalpha():
            raise InputError("A stack has its own frames. Leave `frame` out, or give the time between two, as 0.25s.")
        own = total / rate if rate and found.kind == "snapshots" else None
        return total, own if frame is None else layout.count_in("frame", frame, 1e9) / 1e9
    if found.kind == "covariance":
        raise InputError("This is one covariance, which cannot be cut into frames. Give samples or a stack.")
    if rate is None and not found.stored.is_complex:
        raise InputError(REAL_SNAPSHOTS)
    if frame is None and rate is None:
        raise InputError("Give `frame`, the number of snapshots in a frame, such as `frame=200`.")
    length = layout.count_in("frame", _USUAL_FRAME if frame is None else frame, rate)
    if length > total:
        raise InputError(f"A frame has {length:,} samples, and the recording only {total:,}. Give a shorter `frame`.")
    return length, length / rate if rate else None


def _method(found: Opened, length: int, tuning: Tuning, max_bands: int) -> _Method:
    is_sound = found.kind == "snapshots" and not found.stored.is_complex and tuning.bandwidth_hz is None
    if is_sound and found.rate and tuning.frequency_hz is None:
        if tuning.band_hz is not None:
            if tuning.robust:
                raise InputError(
                    "`robust` weighs windows of sound against each other, and a frame is one. Leave it out."
                )
            edges, size = band_edges(tuning.band_hz), len(found.channels)
            bands = resolution.choose(length, found.rate, edges, size, found.positions_s, max_bands)

            def in_bands(values: np.ndarray) -> tuple[np.ndarray, float]:
                return bands.covariances(values[0, list(found.channels)]), bands.snapshots

            return _Method(in_bands, None, bands.frequencies_hz, [bands.note])
        if found.stored.is_endless:
            raise InputError("A stream of real samples needs the array in lengths, for bands, or `frequency_hz`.")
        tuning = dataclasses.replace(tuning, frequency_hz=narrowband.strongest_frequency(found.samples, found.rate))

    def analysed(values: np.ndarray) -> Any:
        return reduce_samples(covariances.held(values), found.stored, found.kind, found.channels, tuning)

    def at_one_frequency(values: np.ndarray) -> tuple[np.ndarray, float | None]:
        with warnings.catch_warnings(action="ignore"):  # They would come again with every frame.
            reduced = analysed(values).reduced
        return reduced.covariance[0], None if reduced.counts is None else reduced.counts[0].item()

    blank = analysed(np.zeros((1, found.frames.shape[1], length)))
    return _Method(at_one_frequency, blank.frequency_hz, None, blank.notes)


def _each(
    found: Opened, length: int, count: int, seconds: float | None, method: _Method, which: Selection
) -> Iterator[Frame]:
    for number in range(count):
        if found.is_stack:
            piece, start = (slice(number, number + 1), slice(0, length)), float(found.first + number)
        else:
            piece, start = (slice(0, 1), slice(number * length, (number + 1) * length)), found.first / length + number
        try:
            values = found.frames.read(*piece)
        except EOFError:
            if number:
                return
            raise InputError(f"The input ended before its first frame of {length:,} samples.") from None
        covariance, snapshots = method.reduce(values)
        time = round((start + 0.5) * seconds, 9) if seconds else int(start) if found.is_stack else number
        yield Frame(time, covariance.conj() if which.phase_sign == -1 else covariance, which.num_snapshots or snapshots)
