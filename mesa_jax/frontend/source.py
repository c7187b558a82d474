"""Stage 1, open: from files, values in memory or a stream to a lazy view of the channels and the span to be read."""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from mesa_jax._checks import InputError, check_positive, whole_number
from mesa_jax.arrays.kinds import is_array
from mesa_jax.arrays.linear import LinearArray
from mesa_jax.frontend import layout
from mesa_jax.frontend.samples import Samples, select_channels, select_span
from mesa_jax.frontend.waves import plane_waves
from mesa_jax.io.readers import Request, as_path_list, open_recording
from mesa_jax.io.stored import ENDLESS, POLAR, RECTANGULAR, Stored, is_in_memory, open_memory, prefix_errors
from mesa_jax.io.stream import read_stream

# A time such as "0.25s", or a number of samples.
Time = int | str
_SECONDS_PER_UNIT = {"ms": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0}
_TIME = re.compile(rf"(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)\s*({'|'.join(_SECONDS_PER_UNIT)})?")
# A frequency or a rate such as "433MHz", "2.4MS/s" or "48k", or a number of hertz.
Hertz = float | str
_HERTZ = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:e([+-]?\d{1,3}))?\s*([kmg]?)(hz|sps|s/s)?", re.IGNORECASE)
_POWER_OF_PREFIX = {"": 0, "k": 3, "m": 6, "g": 9}


class Sensors(Protocol):
    """Any kind of array. Finding the sensor axis needs only its size."""

    @property
    def num_sensors(self) -> int:
        """The number of channels."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ReadOptions:
    """The keywords of `load_recording`, which documents them.

    Those that need no file are checked on construction, when frequencies with units become numbers.
    """

    channels: Iterable[int] | None = None
    variable: str | None = None
    kind: str | None = None
    sensor_axis: int | None = None
    frame_axis: int | None = None
    num_snapshots: int | None = None
    columns: str | None = None
    column_order: str | None = None
    frequency_hz: float | None = None
    sample_rate_hz: float | None = None
    phase_sign: int = 1
    band_hz: Sequence[Hertz] | str | None = None
    offset_hz: float | None = None
    bandwidth_hz: float | None = None
    remove_dc: bool | None = None
    robust: bool | None = None
    start: Time | None = None
    duration: Time | None = None
    format: str | None = None
    num_channels: int | None = None
    positions_m: ArrayLike | None = None
    speed_m_s: float = 343.0

    def __post_init__(self) -> None:
        for name in ("frequency_hz", "sample_rate_hz", "bandwidth_hz", "offset_hz"):
            object.__setattr__(self, name, parse_hertz(name, getattr(self, name)))
            if name != "offset_hz" and getattr(self, name) is not None:
                check_positive(f"`{name}`", getattr(self, name))
        if self.band_hz is not None:
            band_edges(self.band_hz)
        if self.offset_hz is not None:
            if not isinstance(self.offset_hz, Real) or not math.isfinite(self.offset_hz):
                raise InputError(f"`offset_hz` must be a finite number of hertz; got {self.offset_hz!r}.")
            if self.bandwidth_hz is None:
                raise InputError("`offset_hz` needs `bandwidth_hz`, the width in hertz to keep around it.")
        _check_choice("kind", self.kind, (None, "snapshots", "covariance"))
        _check_choice("columns", self.columns, (None, *RECTANGULAR, *POLAR))
        _check_choice("column_order", self.column_order, (None, "file", "name"))
        _check_choice("phase_sign", self.phase_sign, (1, -1))
        for name in ("remove_dc", "robust"):
            _check_choice(name, getattr(self, name), (None, True, False))
        check_positive("`speed_m_s`", self.speed_m_s)
        for name in ("num_snapshots", "num_channels"):
            if getattr(self, name) is not None:
                whole_number(f"`{name}`", getattr(self, name), 1)
        if self.channels is not None:
            object.__setattr__(self, "channels", _distinct_channels(self.channels))


class Source(NamedTuple):
    """An open recording, of which no sample has been read yet.

    Attributes:
        samples: The chosen channels and span. Of a stored covariance, the chosen rows and all the columns.
        stored: The array as the file holds it.
        options: How it is to be read.
        kind: "snapshots" or "covariance".
        is_stack: Whether the file has an axis of frames.
        first: The number in the file of the first chosen sample, or in a stack of the first chosen frame.
        sample_rate_hz: From the options or else from the file, if either gives one.
        channels: The chosen channels, as the file counts them.
        sensors: The index of each in the array.
        positions_s: `(channels, 3)`: their positions divided by the wave's speed, if the options give them.
        notes: What was assumed, a sentence each.
        waves: Gives the channels' `(channels, directions)` responses at a carrier. It has no column if none is known.
        signs: The channels' known polarities.
    """

    samples: Samples
    stored: Stored
    options: ReadOptions
    kind: str
    is_stack: bool
    first: int
    sample_rate_hz: float | None
    channels: tuple[int, ...]
    sensors: tuple[int, ...]
    positions_s: np.ndarray | None
    notes: tuple[str, ...]
    waves: Callable[[float | None], np.ndarray]
    signs: np.ndarray

    @property
    def is_real_signal(self) -> bool:
        """Whether it holds real samples, such as sound, as opposed to I/Q samples or a covariance."""
        return self.kind == "snapshots" and not self.stored.is_complex


@contextlib.contextmanager
def open_source(origin: Any, array: Sensors | None, options: ReadOptions) -> Iterator[Source]:
    """Open a recording until the block ends. An `InputError` from inside the block gains the file's name.

    Args:
        origin: One path or several, an array of values, or a binary stream such as `sys.stdin.buffer`. A stream holds
            a WAV file, or raw samples that `options.format` describes.
        array: As for `load_recording`.
        options: How to read it.
    """
    size, wanted = _num_sensors(array), None if options.channels is None else tuple(options.channels)
    # An array of as many sensors as there are `channels` may describe those alone.
    may_hold_more = wanted is not None and len(wanted) == size
    expected = None if wanted and may_hold_more and max(wanted) >= len(wanted) else size
    request = Request(
        num_sensors=expected,
        variable=options.variable,
        sensor_axis=options.sensor_axis,
        columns=options.columns,
        column_order=options.column_order,
        format=options.format,
        num_channels=options.num_channels,
        is_signal=options.sample_rate_hz is not None and options.bandwidth_hz is None,
        may_hold_more=may_hold_more,
    )
    with _open_stored(origin, request) as stored:
        axis = options.sensor_axis if stored.sensor_axis is None else stored.sensor_axis
        lengths = stored.shape if axis is None else np.take(stored.shape, [axis], mode="wrap")
        expected = None if may_hold_more and expected not in lengths else expected
        axes = layout.find_axes(stored, expected, options.kind, options.sensor_axis, options.frame_axis)
        samples, is_stack = layout.as_samples(stored, axes), axes.frame_axis is not None
        channels = _checked_channels(wanted, samples.shape[1])
        sensors = channels if size in (None, samples.shape[1]) else tuple(range(len(channels)))
        rate = options.sample_rate_hz or stored.sample_rate_hz
        samples, first, span_notes = _select_span(samples, axes.kind, is_stack, rate, options)
        notes = [*stored.notes, *([] if stored.is_endless else [layout.describe_axes(stored, axes)]), *span_notes]
        if sensors != channels:
            notes.append(f"The array describes channels {', '.join(map(str, channels))}, in that order.")
        positions_s = _travel_times(options, size or samples.shape[1], sensors)
        samples = select_channels(samples, channels)
        waves = functools.cache(lambda _: _stated_waves(array, sensors))
        known = positions_s, tuple(notes), waves, np.ones(len(channels))
        yield Source(samples, stored, options, axes.kind, is_stack, first, rate, channels, sensors, *known)


def band_edges(band_hz: Sequence[Hertz] | str) -> tuple[float, float]:
    """Return the lowest and the highest frequency of a `band_hz`. For "auto" they are 0 and infinity.

    A unit that ends the pair also holds for a bare first number, unless that would put it above the second.
    """
    if isinstance(band_hz, str) and band_hz == "auto":
        return 0.0, math.inf
    pair = list(band_hz) if np.shape(band_hz) == (2,) else []
    edges = np.array([parse_hertz("band_hz", edge) for edge in pair])
    if edges.shape != (2,) or edges.dtype.kind not in "iuf" or not 0 <= edges[0] < edges[1]:
        raise InputError(f"`band_hz` takes two frequencies, the lower first, or auto; got {band_hz!r}.")
    if isinstance(pair[0], str) and (high := _HERTZ.fullmatch(str(pair[1]).strip())) and pair[0][-1].isdigit():
        low = parse_hertz("band_hz", pair[0] + high[3] + (high[4] or ""))
        edges[0] = low if low < edges[1] else edges[0]
    return float(edges[0]), float(edges[1])


def parse_hertz(name: str, frequency: Any) -> Any:
    """Return the hertz in text such as "433MHz", and any other value as it is. Case matters only in "mHz"."""
    if not isinstance(frequency, str):
        return frequency
    match = _HERTZ.fullmatch(frequency.replace("\N{MINUS SIGN}", "-").strip())
    if match is None:
        raise InputError(f"`{name}` takes hertz, with or without a unit, as in 16kHz or 433MHz; got {frequency!r}.")
    power = -3 if match[0].endswith("mHz") else _POWER_OF_PREFIX[match[3].lower()]
    return float(f"{match[1]}e{int(match[2] or 0) + power}")


def parse_time(name: str, time: Time, rate: float | None, unit: str = "samples", minimum: int = 1) -> int:
    """Return the number of samples in a time such as "0.25s". A bare whole number is returned as it is."""
    match = _TIME.fullmatch(str(time).strip().lower()[:100])
    if match is None or not math.isfinite(float(match[1])) or not (match[2] or float(match[1]).is_integer()):
        raise InputError(f"`{name}` takes a time, such as 12s or 250ms, or a whole number of {unit}; got {time!r}.")
    if match[2] and rate is None:
        fix = "Give" if unit == "frames" else "Give `sample_rate_hz`, or"
        raise InputError(f"`{name}` is a time, and these {unit} have no rate. {fix} a bare number of {unit}.")
    count = round(min(float(match[1]) * (_SECONDS_PER_UNIT[match[2]] * rate if match[2] and rate else 1), ENDLESS))
    if count < minimum:
        raise InputError(f"`{name}` must hold at least one of the {unit}; got {time!r}.")
    return count


@contextlib.contextmanager
def _open_stored(origin: Any, request: Request) -> Iterator[Stored]:
    if hasattr(origin, "read"):
        yield read_stream(origin, request.encoding, request.num_channels or request.num_sensors)
    elif is_in_memory(origin):
        with open_memory(origin, request.columns) as stored:
            yield stored
    else:
        paths = as_path_list(origin)
        with prefix_errors(*paths), open_recording(paths, request) as stored:
            yield stored


def _select_span(
    samples: Samples, kind: str, is_stack: bool, rate: float | None, options: ReadOptions
) -> tuple[Samples, int, list[str]]:
    """Return the part that `start` and `duration` pick, the number of its first sample or frame, and a note."""
    count, _, length = samples.shape
    if options.start is None and options.duration is None:
        return samples, 0, []
    if is_stack:
        span, note = _span_of(count, options, None, "frames")
        return select_span(samples, span, range(length)), span.start, [note]
    if kind == "covariance":
        raise InputError("`start` and `duration` need samples or a stack, and this is one covariance.")
    span, note = _span_of(length, options, rate, "samples")
    return select_span(samples, range(count), span), span.start, [note]


def _span_of(total: int, options: ReadOptions, rate: float | None, unit: str) -> tuple[range, str]:
    """Return the samples or frames from `start` for `duration`, as far as there are any, and a note on them."""
    first = 0 if options.start is None else parse_time("start", options.start, rate, unit, minimum=0)
    if first >= total:
        length = f"{total:,} {unit}" + (f", or {total / rate:.6g} s" if rate else "")
        raise InputError(f"`start` of {options.start} is past the end: the recording has {length}.")
    wanted = total - first if options.duration is None else parse_time("duration", options.duration, rate, unit)
    span = range(first, min(first + wanted, total))
    if span.stop == ENDLESS:
        return span, f"Left out the first {first:,} {unit}."
    times = f" ({span.start / rate:.6g} to {span.stop / rate:.6g} s)" if rate else ""
    ending = ", where the recording ends" * (len(span) < wanted)
    return span, f"Used {unit} {span.start:,} to {span.stop - 1:,}{times}{ending}."


def _travel_times(options: ReadOptions, size: int, sensors: tuple[int, ...]) -> np.ndarray | None:
    """Return these sensors' positions in three dimensions, divided by the wave's speed."""
    if options.positions_m is None:
        return None
    positions = np.asarray(options.positions_m, float)
    if positions.shape not in ((size,), (size, 2), (size, 3)) or not np.isfinite(positions).all():
        raise InputError(f"`positions_m` must be finite, with a row for each of {size} sensors; got {positions.shape}.")
    rows = positions.reshape(size, -1)[list(sensors)]
    return np.pad(rows, ((0, 0), (0, 3 - rows.shape[1]))) / options.speed_m_s


def _stated_waves(array: Sensors | None, sensors: tuple[int, ...]) -> np.ndarray:
    """Return the array's responses. With none given, the channels are taken for a uniform line, as most are."""
    with contextlib.suppress(InputError):  # No line may have so many sensors.
        return plane_waves(array if is_array(array) else LinearArray(range(max(sensors) + 1)), sensors)
    return np.zeros((len(sensors), 0))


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


def _distinct_channels(channels: Iterable[int]) -> tuple[int, ...]:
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
