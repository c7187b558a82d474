"""Which axis of a recording is which, and whether it is snapshots or a covariance."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.io.stored import ENDLESS, PIECE_VALUES, Stored

# Asymmetry below this share of the largest entry is taken for rounding; snapshots are asymmetric by about 1.
_HERMITIAN_TOLERANCE = 1e-3


class AxisRoles(NamedTuple):
    """The role of each axis. The sample axis counts snapshots, or a covariance's columns."""

    kind: str
    frame_axis: int | None
    sensor_axis: int
    sample_axis: int | None


@dataclass(frozen=True)
class Frames:
    """Any recording as `(frames, sensors, samples)`.

    Attributes:
        shape: The three sizes.
        read: Takes slices of frames and of samples.
        cost: The values read from the file for one sample of one frame.
    """

    shape: tuple[int, int, int]
    read: Callable[[slice, slice], np.ndarray]
    cost: int


def find_layout(
    stored: Stored, num_sensors: int | None, kind: str | None, sensor_axis: int | None, frame_axis: int | None
) -> AxisRoles:
    """Settle the axes from the sizes and from what the caller said, or refuse and name what would settle them."""
    if math.prod(stored.shape) == 0:
        raise InputError(f"The recording is empty: found {stored}.")
    if not 1 <= len(stored.shape) <= 3:
        raise InputError(
            f"Found {stored}, but a recording has 1 to 3 axes. Reshape it to frames x sensors x snapshots."
        )
    sensor_axis, frame_axis = _axis("sensor_axis", sensor_axis, stored), _axis("frame_axis", frame_axis, stored)
    if stored.sensor_axis is not None:
        if (
            (sensor_axis not in (None, stored.sensor_axis) and not stored.is_joined)
            or frame_axis is not None
            or kind == "covariance"
        ):
            raise InputError("This format always holds samples x channels; leave out `kind` and the axes.")
        kind, sensor_axis = "snapshots", stored.sensor_axis
    if frame_axis is not None and frame_axis == sensor_axis:
        raise InputError("`sensor_axis` and `frame_axis` must differ.")
    free = [axis for axis in range(len(stored.shape)) if axis != frame_axis]
    fitting = [axis for axis in free if num_sensors in (None, stored.shape[axis])]
    if kind != "snapshots" and (layout := _covariance_layout(stored, fitting)):
        return layout
    if kind == "covariance":
        size = "square" if num_sensors is None else f"{num_sensors} x {num_sensors}"
        raise InputError(f"A covariance must be {size} and Hermitian, but the {stored} are not.")
    if sensor_axis is None and fitting:
        sensor_axis = _sensor_axis(stored, fitting, guess=num_sensors is None)
    if sensor_axis is None or sensor_axis not in fitting:
        raise InputError(_mismatch(stored, num_sensors, sensor_axis))
    others = [axis for axis in free if axis != sensor_axis]
    if len(others) == 2:  # NumPy users stack frames in front; sensors in front are MATLAB's pages.
        frame_axis = others.pop(1 if sensor_axis == 0 else 0)
    return AxisRoles("snapshots", frame_axis, sensor_axis, others[0] if others else None)


def _axis(name: str, axis: int | None, stored: Stored) -> int | None:
    count = len(stored.shape)
    if axis is not None and not (isinstance(axis, int | np.integer) and -count <= axis < count):
        raise InputError(f"`{name}` must be from 0 to {count - 1} for {stored}; got {axis!r}.")
    return None if axis is None else int(axis) % count


def _covariance_layout(stored: Stored, fitting: list[int]) -> AxisRoles | None:
    for rows, columns in ((1, 2), (0, 1), (0, 2)):
        if rows in fitting and columns in fitting and stored.shape[rows] == stored.shape[columns] > 1:
            layout = AxisRoles("covariance", 3 - rows - columns if len(stored.shape) == 3 else None, rows, columns)
            if _is_hermitian(arranged(stored, layout)):
                return layout
    return None


def _is_hermitian(frames: Frames) -> bool:
    """Whether most of the first frames are, so that one bad frame in a stack is flagged alone."""
    size = frames.shape[1]
    if size**2 > 16 * PIECE_VALUES:
        return False
    matrices = frames.read(slice(max(1, PIECE_VALUES // size**2)), slice(None)).astype(complex)
    with np.errstate(all="ignore"):
        known = np.isfinite(matrices) & np.isfinite(matrices.mT)
        matrices = np.where(known, matrices, 0)
        scale = np.abs(matrices).max(axis=(1, 2))
        asymmetry = np.abs(matrices - matrices.mT.conj()).max(axis=(1, 2))
    hermitian = (asymmetry <= _HERMITIAN_TOLERANCE * scale)[scale > 0]
    return 2 * hermitian.sum() >= hermitian.size


def _sensor_axis(stored: Stored, fitting: list[int], guess: bool) -> int:
    if guess:
        fitting = [axis for axis in fitting if stored.shape[axis] > 1] or fitting
        if len(fitting) == 3:
            return 1
        shortest = min(stored.shape[axis] for axis in fitting)
        fitting = [axis for axis in fitting if stored.shape[axis] == shortest]
    if len(fitting) > 1:
        choices = " or ".join(f"`sensor_axis={axis}`" for axis in fitting)
        raise InputError(
            f"Found {stored}: not Hermitian, so not a covariance, and more than one axis could be the sensors. "
            f"If these are snapshots, say which with {choices}."
        )
    return fitting[0]


def _mismatch(stored: Stored, num_sensors: int | None, sensor_axis: int | None) -> str:
    if sensor_axis is None:
        found = f"no axis of the {stored} has that length"
    elif stored.sensor_axis is None:
        found = f"axis {sensor_axis} of the {stored} has length {stored.shape[sensor_axis]}"
    else:
        found = f"the file's channel count is {stored.shape[sensor_axis]}"
    fix = "`array` describes all of the file's channels, or just those in `channels`."
    if not stored.is_complex and stored.shape[-1] == 2 * (num_sensors or 0):
        fix = "If they are real and imaginary parts in turn, give `columns=real-imag`."
    return " ".join([f"The array has {num_sensors} sensors, but {found}.", fix, *stored.notes])


def arranged(stored: Stored, layout: AxisRoles) -> Frames:
    """The stored array with its axes in the order frames, sensors, samples."""
    axes = (layout.frame_axis, layout.sensor_axis, layout.sample_axis)
    frames, sensors, samples = (1 if axis is None else stored.shape[axis] for axis in axes)

    def read(which_frames: slice, which_samples: slice) -> np.ndarray:
        slices = dict(zip(axes, (which_frames, slice(None), which_samples), strict=True))
        values = stored.read(tuple(slices[axis] for axis in range(len(stored.shape))))
        absent = tuple(place for place, axis in enumerate(axes) if axis is None)
        return np.expand_dims(values.transpose([axis for axis in axes if axis is not None]), absent)

    return Frames((frames, sensors, samples), read, sensors)


def describe(stored: Stored, layout: AxisRoles) -> str:
    """What was assumed, in a sentence."""
    if layout.kind == "covariance":
        stack = "a covariance" if layout.frame_axis is None else f"covariances, with frames on axis {layout.frame_axis}"
        return f"Read {stored} as {stack}: square and Hermitian."
    roles = {
        layout.frame_axis: "frames",
        layout.sensor_axis: "sensors",
        layout.sample_axis: "snapshots" if stored.is_complex else "samples",
    }
    order = " x ".join(roles[axis] for axis in range(len(stored.shape)))
    order = "one snapshot" if order == "sensors" else order
    return f"Read {stored} as {order}" + (" (`frame_axis` changes this)." if len(stored.shape) == 3 else ".")


# ~ Times as people give them, and the part of a recording that they pick.

Time = int | str
_SECONDS = {"ms": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0}
_TIME = re.compile(rf"(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)\s*({'|'.join(_SECONDS)})?")


def count_in(name: str, time: Time, rate: float | None, unit: str = "samples", least: int = 1) -> int:
    """The samples in a time such as "0.25s", or a bare whole number as it is."""
    match = _TIME.fullmatch(str(time).strip().lower()[:100])
    if match is None or not math.isfinite(float(match[1])) or not (match[2] or float(match[1]).is_integer()):
        raise InputError(f"`{name}` takes a time, such as 12s or 250ms, or a whole number of {unit}; got {time!r}.")
    if match[2] and rate is None:
        fix = "Give" if unit == "frames" else "Give `sample_rate_hz`, or"
        raise InputError(f"`{name}` is a time, and these {unit} have no rate. {fix} a bare number of {unit}.")
    count = round(min(float(match[1]) * (_SECONDS[match[2]] * rate if match[2] and rate else 1), ENDLESS))
    if count < least:
        raise InputError(f"`{name}` must hold at least one of the {unit}; got {time!r}.")
    return count


def chosen_span(
    total: int, start: Time | None, duration: Time | None, rate: float | None, unit: str
) -> tuple[range, list[str]]:
    """The samples or frames from `start` for `duration`, as far as there are any, and a note on them."""
    if start is None and duration is None:
        return range(total), []
    first = 0 if start is None else count_in("start", start, rate, unit, least=0)
    if first >= total:
        length = f"{total:,} {unit}" + (f", or {total / rate:.6g} s" if rate else "")
        raise InputError(f"`start` of {start} is past the end: the recording has {length}.")
    wanted = total - first if duration is None else count_in("duration", duration, rate, unit)
    span = range(first, min(first + wanted, total))
    if span.stop == ENDLESS:
        return span, [f"Left out the first {first:,} {unit}."]
    times = f" ({span.start / rate:.6g} to {span.stop / rate:.6g} s)" if rate else ""
    ending = ", where the recording ends" * (len(span) < wanted)
    return span, [f"Used {unit} {span.start:,} to {span.stop - 1:,}{times}{ending}."]


def within(whole: Frames, frames: range, samples: range) -> Frames:
    """These frames and samples alone."""

    def moved(span: range, part: slice) -> slice:
        return slice(span[part].start, span[part].stop)

    shape = (len(frames), whole.shape[1], len(samples))
    return Frames(shape, lambda which, part: whole.read(moved(frames, which), moved(samples, part)), whole.cost)
