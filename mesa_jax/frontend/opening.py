"""From files, values in memory or a stream to the frames, channels and samples that were asked for."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from mesa_jax._checks import InputError, check_positive, whole_number
from mesa_jax.frontend import covariances, layout
from mesa_jax.frontend import layout as spans
from mesa_jax.frontend.layout import Frames
from mesa_jax.frontend.reduction import Tuning
from mesa_jax.io.readers import Request, listed_paths, open_recording
from mesa_jax.io.stored import POLAR, RECTANGULAR, Stored, is_in_memory, naming, open_memory
from mesa_jax.io.stream import read_stream


class Sensors(Protocol):
    """Any kind of array. Reading a file needs only its size."""

    @property
    def num_sensors(self) -> int:
        """The number of channels."""


class Selection(NamedTuple):
    """The arguments of `load_recording` that say what the axes are, which values to keep, and where they were heard."""

    channels: Iterable[int] | None = None
    kind: str | None = None
    frame_axis: int | None = None
    start: spans.Time | None = None
    duration: spans.Time | None = None
    phase_sign: int = 1
    num_snapshots: int | None = None
    positions_m: Any = None
    speed_m_s: float = 343.0


class Opened(NamedTuple):
    """A recording that is ready to be read.

    Attributes:
        frames: The chosen span, with all of the file's channels.
        first: The number in the file of its first sample, or for a stack of its first frame.
        channels: The chosen channels.
        sensors: The place of each in the array.
        positions_s: `(channels, 3)`: their positions over the wave's speed, if the caller gave them.
    """

    stored: Stored
    frames: Frames
    kind: str
    is_stack: bool
    first: int
    rate: float | None
    channels: tuple[int, ...]
    sensors: tuple[int, ...]
    positions_s: np.ndarray | None
    notes: list[str]

    @property
    def samples(self) -> Frames:
        """The chosen channels alone."""
        return covariances.with_channels(self.frames, self.channels)

    @property
    def stored_positions_m(self) -> np.ndarray | None:
        """Those that the file gives for the chosen channels."""
        return None if self.stored.positions_m is None else self.stored.positions_m[list(self.channels)]


def sorted_keywords(how: dict[str, Any]) -> tuple[Request, Selection, Tuning]:
    """Keywords of `load_recording` as the arguments of `opened`."""
    how = dict(how)
    request = Request(**{name: how.pop(name) for name in Request._fields if name in how})
    which = Selection(**{name: how.pop(name) for name in Selection._fields if name in how})
    return request, which, Tuning(**how)


@contextlib.contextmanager
def opened(source: Any, array: Sensors | None, request: Request, which: Selection, tuning: Tuning) -> Iterator[Opened]:
    """The recording, readable until the block ends. A refusal from inside the block opens with the file's name."""
    _check_arguments(request, which)
    size, wanted = _num_sensors(array), None if which.channels is None else _listed_channels(which.channels)
    # An array of as many sensors as there are `channels` may describe those alone.
    may_hold_more = wanted is not None and len(wanted) == size
    is_signal = tuning.sample_rate_hz is not None and tuning.bandwidth_hz is None
    expected = None if wanted and may_hold_more and max(wanted) >= len(wanted) else size
    request = request._replace(num_sensors=expected, may_hold_more=may_hold_more, is_signal=is_signal)
    with _open_source(source, request) as stored:
        axis = request.sensor_axis if stored.sensor_axis is None else stored.sensor_axis
        lengths = stored.shape if axis is None else np.take(stored.shape, [axis], mode="wrap")
        expected = None if may_hold_more and expected not in lengths else expected
        found = layout.find_layout(stored, expected, which.kind, request.sensor_axis, which.frame_axis)
        frames, is_stack = layout.arranged(stored, found), found.frame_axis is not None
        channels = _checked_channels(wanted, frames.shape[1])
        sensors = channels if size in (None, frames.shape[1]) else tuple(range(len(channels)))
        rate = tuning.sample_rate_hz or stored.sample_rate_hz
        frames, first, cut = _excerpt(frames, found.kind, is_stack, rate, which)
        notes = [*stored.notes, *([] if stored.is_endless else [layout.describe(stored, found)]), *cut]
        if sensors != channels:
            notes.append(f"The array describes channels {', '.join(map(str, channels))}, in that order.")
        positions = _positions_s(which, size or frames.shape[1], sensors)
        yield Opened(stored, frames, found.kind, is_stack, first, rate, channels, sensors, positions, notes)


@contextlib.contextmanager
def _open_source(source: Any, request: Request) -> Iterator[Stored]:
    if hasattr(source, "read"):
        yield read_stream(source, request.encoding, request.num_channels or request.num_sensors)
    elif is_in_memory(source):
        with open_memory(source, request.columns) as stored:
            yield stored
    else:
        paths = listed_paths(source)
        with naming(*paths), open_recording(paths, request) as stored:
            yield stored


def _excerpt(
    frames: Frames, kind: str, is_stack: bool, rate: float | None, which: Selection
) -> tuple[Frames, int, list[str]]:
    count, _, length = frames.shape
    if which.start is None and which.duration is None:
        return frames, 0, []
    if is_stack:
        span, notes = spans.chosen_span(count, which.start, which.duration, None, "frames")
        return spans.within(frames, span, range(length)), span.start, notes
    if kind == "covariance":
        raise InputError("`start` and `duration` need samples or a stack, and this is one covariance.")
    span, notes = spans.chosen_span(length, which.start, which.duration, rate, "samples")
    return spans.within(frames, range(count), span), span.start, notes


def _positions_s(which: Selection, size: int, sensors: tuple[int, ...]) -> np.ndarray | None:
    if which.positions_m is None:
        return None
    positions = np.asarray(which.positions_m, float)
    if positions.shape not in ((size,), (size, 2), (size, 3)) or not np.isfinite(positions).all():
        raise InputError(f"`positions_m` must be finite, with a row for each of {size} sensors; got {positions.shape}.")
    rows = positions.reshape(size, -1)[list(sensors)]
    return np.pad(rows, ((0, 0), (0, 3 - rows.shape[1]))) / which.speed_m_s


def _check_arguments(request: Request, which: Selection) -> None:
    _check_choice("kind", which.kind, (None, "snapshots", "covariance"))
    _check_choice("columns", request.columns, (None, *RECTANGULAR, *POLAR))
    _check_choice("column_order", request.column_order, (None, "file", "name"))
    _check_choice("phase_sign", which.phase_sign, (1, -1))
    check_positive("`speed_m_s`", which.speed_m_s)
    for name, count in (("`num_snapshots`", which.num_snapshots), ("`num_channels`", request.num_channels)):
        if count is not None:
            whole_number(name, count, 1)


def _check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        listed = ", ".join(str(choice) for choice in choices if choice is not None)
        raise InputError(f"`{name}` must be one of {listed}; got {value!r}.")


def _num_sensors(array: Sensors | None) -> int | None:
    if array is not None and not hasattr(array, "num_sensors"):
        raise InputError(
            f"array must be a LinearArray or a SensorArray, such as LinearArray([0, 1, 4]); got {type(array).__name__}."
        )
    return None if array is None else array.num_sensors


def _listed_channels(channels: Iterable[int]) -> tuple[int, ...]:
    chosen = tuple(whole_number("Each of `channels`", channel, 0) for channel in channels)
    if len(set(chosen)) < len(chosen):
        raise InputError(f"`channels` lists a channel twice: {list(chosen)}.")
    return chosen


def _checked_channels(channels: tuple[int, ...] | None, count: int) -> tuple[int, ...]:
    chosen = tuple(range(count)) if channels is None else channels
    if len(chosen) < 2:
        raise InputError(f"Finding a direction takes at least two channels; got {len(chosen)}.")
    if max(chosen) >= count:
        raise InputError(f"There is no channel {max(chosen)}: `channels` counts the file's from 0 to {count - 1}.")
    return chosen
