"""From the ways in which a caller may describe the sensors to one `Geometry`."""

import os
import re
from typing import Any

import jax
import numpy as np

from mesa_jax._checks import InputError, check_positive
from mesa_jax.analysis.geometry import Geometry
from mesa_jax.arrays.geometries import Length, Placement, parse_layout, parse_length, split_unit
from mesa_jax.arrays.kinds import AnyArray, has_grid, is_measured
from mesa_jax.arrays.linear import check_sensor_count
from mesa_jax.frontend.load import Recording
from mesa_jax.io.readers import stored_positions
from mesa_jax.io.responses import read_response
from mesa_jax.io.stored import is_in_memory

_POSITIONS_FORM = (
    '`positions` takes a CSV file, or numbers along a line such as `positions="-113,36,76,113mm"`, or points such as '
    '`positions="0,0;40,0;0,40mm"`. One unit (m, cm or mm) may end the list'
)


def described(
    array: AnyArray | str | None,
    positions: Any,
    spacing: float | str | None,
    speed: float | None,
    elevation: bool,
    source: Any = None,
    variable: str | None = None,
    response: Any = None,
) -> Geometry:
    """A bare number is in wavelengths, unless `speed` is given, which has no use but to convert metres."""
    if response is not None or is_measured(array):
        others = {"positions": positions, "spacing": spacing, "speed": speed} | ({"array": array} if response else {})
        return _of_table(response or array, elevation, [name for name, value in others.items() if value is not None])
    if speed is not None:
        check_positive("`speed`", speed)
    if array is not None and positions is not None:
        raise InputError("`array` and `positions` both describe the sensors. Give one of them.")
    if array is not None and not isinstance(array, str):
        return _of_object(array, spacing, speed, elevation)
    if array is not None:
        layout, origin = parse_layout(array), "`array`"
    elif positions is not None:
        layout, origin = _layout_at(positions), "`positions`"
    else:
        layout, origin = _stored_layout(source, variable), "the file's element_geometry"
    if layout.size is not None and spacing is not None:
        raise InputError(
            f"`spacing` is the step of a grid, but {origin} already gives the lengths. Leave `spacing` out."
        )
    if layout.size is None and spacing is None and speed is not None:
        raise InputError('`speed` converts a spacing in metres; give that too, as in `spacing="0.04m"`.')
    size = layout.size or parse_length("0.5" if spacing is None else str(spacing))
    if size is None:
        raise InputError(
            f"`spacing` takes wavelengths, such as 0.5, or a length, such as 0.04m or 40mm; got {spacing!r}."
        )
    return Geometry(layout, Length(size.value, size.in_metres or speed is not None), speed, elevation, origin)


def _of_table(response: Any, elevation: bool, others: list[str]) -> Geometry:
    if others:
        raise InputError(f"A measured response describes the sensors in full. Leave `{others[0]}` out.")
    given = jax.device_get(response) if is_measured(response) else None
    table, size = read_response(response) if given is None else given.table, Length(1.0, False)
    layout, origin = Placement(np.zeros(table.responses.shape[-2]), size), "`response`" if given is None else "`array`"
    return Geometry(layout, size, None, elevation or (given is not None and given.elevation), origin, given, table)


def _of_object(array: Any, spacing: Any, speed: float | None, elevation: bool) -> Geometry:
    if not hasattr(array, "num_sensors"):
        raise InputError(
            f'`array` must be an array such as mj.ula(4), or text such as "0,1,4"; got {type(array).__name__}. '
            "Coordinates go in `positions`."
        )
    if spacing is not None:
        raise InputError("`spacing` is for a grid that is given as text. This array has its own lengths.")
    array = jax.tree.map(
        lambda leaf: np.asarray(leaf) * np.float64(1) if np.asarray(leaf).dtype.kind in "fc" else leaf, array
    )
    own = np.asarray(getattr(array, "wavelengths", 1))
    if speed is not None and (own.ndim or own != 1):
        raise InputError("`speed` gives the wavelengths, and this array has its own. Leave one of them out.")
    if getattr(array, "position_offsets", None) is not None and speed is not None:
        raise InputError("A line's offsets are in wavelengths. With `speed`, give a SensorArray in metres.")
    size = Length(array.spacing if has_grid(array) else 1.0, speed is not None)
    if has_grid(array):
        layout = Placement(np.array(array.indices))
    else:
        layout = Placement(np.asarray(array.positions, float), size)
    return Geometry(layout, size, speed, elevation or array.elevation, "`array`", array, distance=array.distance)


def _layout_at(positions: Any) -> Placement:
    if isinstance(positions, str | os.PathLike):
        return _parse_positions(os.fspath(positions))
    places = np.asarray(positions)
    if places.dtype.kind not in "iuf" or places.ndim == 0 or places.shape[1:] not in ((), (2,), (3,)):
        raise InputError(f"`positions` must be real numbers of shape (M,), (M, 2) or (M, 3); got {places.shape}.")
    return Placement(places.astype(float), Length(1.0, False))


def _parse_positions(text: str) -> Placement:
    if os.path.isfile(text) or re.search(r"[/\\]|\.[a-zA-Z]{3,}$", text):
        from mesa_jax.io.positions import read_positions

        values, unit_m = read_positions(text)
    else:
        listed, unit_m = split_unit(text.replace("\N{MINUS SIGN}", "-").rstrip("; "))
        rows = [row.strip("[]() ").replace(",", " ").split() for row in listed.split(";")]
        try:
            values = np.array([[float(number) for number in row] for row in rows])
        except ValueError:
            values = np.zeros((0, 0))
        values = values.ravel() if 1 in values.shape else values
        if values.shape[1:] not in ((), (2,), (3,)) or len(values) < 2:
            raise InputError(f"{_POSITIONS_FORM}; got {text[:200]!r}.")
    check_sensor_count(len(values))
    if not np.isfinite(values).all():
        raise InputError("`positions` must be finite.")
    return Placement(np.asarray(values, float), Length(unit_m or 1.0, unit_m is not None))


def _stored_layout(source: Any, variable: str | None) -> Placement:
    positions = None
    if isinstance(source, Recording):
        if source.positions_m is not None:  # The channels that were not read are never used.
            places = list(source.sensors or source.channels)
            positions = np.zeros((max(places) + 1, 3))
            positions[places] = source.positions_m
    elif source is not None and not is_in_memory(source):
        positions = stored_positions(source, variable)
    if positions is None:
        raise InputError(
            'Describe the sensors with `array`, such as `array="ula:4"` or `array="circular:5,0.42"`, or with '
            "`positions`."
        )
    return Placement(positions, Length(1.0, True))
