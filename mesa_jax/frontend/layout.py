"""Which axis of a stored array is which, and whether it holds snapshots or a covariance."""

import math
from typing import NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.frontend.samples import Samples
from mesa_jax.io.stored import PIECE_VALUES, Stored

# Asymmetry below this share of the largest entry is an error of a covariance; snapshots are asymmetric by about 1.
_HERMITIAN_TOLERANCE = 0.02


class AxisRoles(NamedTuple):
    """The role of each axis. The sample axis counts snapshots, or a covariance's columns."""

    kind: str
    frame_axis: int | None
    sensor_axis: int
    sample_axis: int | None


def find_axes(
    stored: Stored, num_sensors: int | None, kind: str | None, sensor_axis: int | None, frame_axis: int | None
) -> AxisRoles:
    """Return the axes' roles from their sizes and the caller's options, or refuse and name what would settle them."""
    if math.prod(stored.shape) == 0:
        raise InputError(f"The recording is empty: found {stored}.")
    if not 1 <= len(stored.shape) <= 3:
        raise InputError(
            f"Found {stored}, but a recording has 1 to 3 axes. Reshape it to frames x sensors x snapshots."
        )
    sensor_axis = _checked_axis("sensor_axis", sensor_axis, stored)
    frame_axis = _checked_axis("frame_axis", frame_axis, stored)
    if stored.sensor_axis is not None:
        is_other_axis = sensor_axis not in (None, stored.sensor_axis) and not stored.is_joined
        if is_other_axis or frame_axis is not None or kind == "covariance":
            raise InputError("This format always holds samples x channels; leave out `kind` and the axes.")
        kind, sensor_axis = "snapshots", stored.sensor_axis
    if frame_axis is not None and frame_axis == sensor_axis:
        raise InputError("`sensor_axis` and `frame_axis` must differ.")
    free = [axis for axis in range(len(stored.shape)) if axis != frame_axis]
    fitting = [axis for axis in free if num_sensors in (None, stored.shape[axis])]
    if kind != "snapshots" and (roles := _covariance_axes(stored, fitting)):
        return roles
    if kind == "covariance":
        size = "square" if num_sensors is None else f"{num_sensors} x {num_sensors}"
        raise InputError(f"A covariance must be {size} and Hermitian, but the {stored} are not.")
    if sensor_axis is None and fitting:
        sensor_axis = _sensor_axis(stored, fitting, guess=num_sensors is None)
    if sensor_axis is None or sensor_axis not in fitting:
        raise InputError(_describe_mismatch(stored, num_sensors, sensor_axis))
    others = [axis for axis in free if axis != sensor_axis]
    if len(others) == 2:  # NumPy users stack frames in front; sensors in front are MATLAB's pages.
        frame_axis = others.pop(1 if sensor_axis == 0 else 0)
    return AxisRoles("snapshots", frame_axis, sensor_axis, others[0] if others else None)


def as_samples(stored: Stored, roles: AxisRoles) -> Samples:
    """Return a view of the stored array with its axes in the order frames, sensors, samples."""
    axes = (roles.frame_axis, roles.sensor_axis, roles.sample_axis)
    frames, sensors, samples = (1 if axis is None else stored.shape[axis] for axis in axes)

    def read(which_frames: slice, which_samples: slice) -> np.ndarray:
        slices = dict(zip(axes, (which_frames, slice(None), which_samples), strict=True))
        values = stored.read(tuple(slices[axis] for axis in range(len(stored.shape))))
        absent = tuple(place for place, axis in enumerate(axes) if axis is None)
        return np.expand_dims(values.transpose([axis for axis in axes if axis is not None]), absent)

    return Samples((frames, sensors, samples), read, sensors)


def describe_axes(stored: Stored, roles: AxisRoles) -> str:
    """Return a sentence that says how the axes were read."""
    if roles.kind == "covariance":
        stack = "a covariance" if roles.frame_axis is None else f"covariances, with frames on axis {roles.frame_axis}"
        return f"Read {stored} as {stack}: square and Hermitian."
    names = {
        roles.frame_axis: "frames",
        roles.sensor_axis: "sensors",
        roles.sample_axis: "snapshots" if stored.is_complex else "samples",
    }
    order = " x ".join(names[axis] for axis in range(len(stored.shape)))
    order = "one snapshot" if order == "sensors" else order
    return f"Read {stored} as {order}" + (" (`frame_axis` changes this)." if len(stored.shape) == 3 else ".")


def _checked_axis(name: str, axis: int | None, stored: Stored) -> int | None:
    count = len(stored.shape)
    if axis is not None and not (isinstance(axis, int | np.integer) and -count <= axis < count):
        raise InputError(f"`{name}` must be from 0 to {count - 1} for {stored}; got {axis!r}.")
    return None if axis is None else int(axis) % count


def _covariance_axes(stored: Stored, fitting: list[int]) -> AxisRoles | None:
    """Return the roles if two of the fitting axes make Hermitian matrices."""
    for rows, columns in ((1, 2), (0, 1), (0, 2)):
        if rows in fitting and columns in fitting and stored.shape[rows] == stored.shape[columns] > 1:
            roles = AxisRoles("covariance", 3 - rows - columns if len(stored.shape) == 3 else None, rows, columns)
            if _is_hermitian(as_samples(stored, roles)):
                return roles
    return None


def _is_hermitian(stack: Samples) -> bool:
    """Return whether most of the first matrices are Hermitian, so that one bad frame does not decide for a stack."""
    size = stack.shape[1]
    if size**2 > 16 * PIECE_VALUES:
        return False
    matrices = stack.read(slice(max(1, PIECE_VALUES // size**2)), slice(None)).astype(complex)
    with np.errstate(all="ignore"):
        known = np.isfinite(matrices) & np.isfinite(matrices.mT)
        matrices = np.where(known, matrices, 0)
        scale = np.abs(matrices).max(axis=(1, 2))
        asymmetry = np.abs(matrices - matrices.mT.conj()).max(axis=(1, 2))
    hermitian = (asymmetry <= _HERMITIAN_TOLERANCE * scale)[scale > 0]
    return 2 * hermitian.sum() >= hermitian.size


def _sensor_axis(stored: Stored, fitting: list[int], guess: bool) -> int:
    """Return the one fitting axis. With no array to go by, guess the shorter of two or the middle of three."""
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


def _describe_mismatch(stored: Stored, num_sensors: int | None, sensor_axis: int | None) -> str:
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
