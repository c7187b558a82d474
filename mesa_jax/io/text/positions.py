"""Sensor positions in a text table: which columns are coordinates, and in which unit."""

import warnings
from pathlib import Path

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.io.stored import format_list
from mesa_jax.io.text.cells import Form
from mesa_jax.io.text.coordinates import (
    AXES,
    METRES_PER_UNIT,
    geodetic_to_local,
    geographic_columns,
    heading_axis,
    heading_unit,
    is_geographic_heading,
    is_non_length_heading,
    units_in_remark,
)
from mesa_jax.io.text.headings import is_channel_heading, is_index_heading, is_out_of_order
from mesa_jax.io.text.position_table import read_position_table
from mesa_jax.io.text.table import TextTable, check_decimal_marks, is_index_sequence, label_columns

_NUMBER_ADVICE = "Write one finite number, and put any unit in the heading, as in x_mm."
_HEADING_ADVICE = "Head the columns x, y and z, or x_mm and so on, or latitude and longitude."


def read_text_positions(path: Path) -> tuple[np.ndarray, float | None, bool]:
    """Return the fields of `Positions` for a text file."""
    table, names = read_position_table(path)
    axes = list(map(heading_axis, names))
    unit_m: float | None = 1.0
    if is_geographic := bool(columns := geographic_columns(names)) and not {"x", "y"} <= set(axes):
        _check_numbers(table, columns, "Write signed decimal degrees, as in -33.8568, and heights with no unit.")
        positions = geodetic_to_local(table.values.real[:, columns], [names[column] for column in columns])
    elif any(map(is_geographic_heading, names)) and not any(axes):
        raise InputError(f"The filled columns ({format_list(names)}) need one of latitude and one of longitude.")
    else:
        columns = _named_columns(table, names) if any(axes) else _unnamed_columns(table, names)
        _check_numbers(table, columns, _NUMBER_ADVICE)
        units = _column_units(table, names, columns)
        unit_m = units[0]
        values = table.values.real[:, columns] * [(unit or 1) / (unit_m or 1) for unit in units]
        positions = _sensor_rows(table, values, [axes[column] for column in columns])
    _check_order(table, names, columns)
    return positions, unit_m, is_geographic


def _named_columns(table: TextTable, names: list[str]) -> list[int]:
    """Return the columns whose headings name x, y and z, in that order."""
    named = sorted((axis, column) for column, name in enumerate(names) if (axis := heading_axis(name)))
    axes = [axis for axis, _ in named]
    if len(named) > 1 and (len(set(axes)) < len(axes) or not set(axes) <= set(AXES)):
        named = [(axis, column) for axis, column in named if axis in AXES]
        if not named or len(dict(named)) < len(named):
            raise InputError(f"Several columns could be the same axis ({format_list(names)}). Keep one for each.")
    columns = [column for _, column in named]
    others = [name for column, name in enumerate(names) if column not in columns and _is_quantity(table, name, column)]
    if others and len(columns) == 1:
        raise InputError(
            f"Only {names[columns[0]]!r} names an axis, and {others[0]!r} could be another. {_HEADING_ADVICE}"
        )
    if others:
        warnings.warn(f"Left out {format_list(list(map(repr, others)))} of the positions: not x, y or z.", stacklevel=4)
    return columns


def _is_quantity(table: TextTable, name: str, column: int) -> bool:
    """Return whether a column holds numbers that are neither an index nor labels."""
    is_index = _numbers_sensors(name) or is_index_sequence(table.values.real[:, column])
    return table.has_numbers(column) and not is_index


def _numbers_sensors(name: str) -> bool:
    """Return whether a heading says that its column numbers the sensors."""
    return is_index_heading(name) or is_channel_heading(name)


def _unnamed_columns(table: TextTable, names: list[str]) -> list[int]:
    """Return the columns of numbers, without an index, where no heading names an axis."""
    numeric = list(filter(table.has_numbers, range(table.width)))
    columns = [column for column in numeric if not _numbers_sensors(names[column])] or numeric
    if not columns:
        raise InputError("No column holds numbers.")
    unknown = [names[column] for column in columns if names[column] and not heading_unit(names[column])]
    # Above one column, a title cannot be told from a heading.
    if unknown and (len(columns) > 1 or is_non_length_heading(unknown[0])):
        raise InputError(
            f"The headings ({format_list(names)}) do not name axes, in a unit that is known. {_HEADING_ADVICE}"
        )
    if len(columns) == 1 and not any(names) and all(len(row.cells) > len(names) for row in table.rows):
        warnings.warn(f"Column {len(names) + 1} of the positions is empty, so they are taken as a line.", stacklevel=4)
    first, rest = table.values.real[:, columns[0]], table.values.real[:, columns[1:]]
    if (
        columns[0]
        or len(table.rows) == 1
        or len(columns) > 4
        or not is_index_sequence(first)
        or np.all(rest == rest[0])
    ):
        return columns
    if len(columns) < 4:
        raise InputError(f"Column 1 counts up from {first[0]:g}, so it could be an index or x. {_HEADING_ADVICE}")
    return columns[1:] if len(first) > 2 else columns


def _check_numbers(table: TextTable, columns: list[int], advice: str) -> None:
    check_decimal_marks(table, columns)
    bad = np.argwhere(table.forms[:, columns] != Form.REAL)
    if bad.size:
        raise InputError(f"{table.describe_cell(bad[0, 0], columns[bad[0, 1]])} is not a position. {advice}")


def _column_units(table: TextTable, names: list[str], columns: list[int]) -> list[float | None]:
    """Return each column's unit in metres: from its heading or a row of units, or else from the rest of the file."""
    below = table.above[-1].cells if table.above and len(table.above[-1].cells) >= len(names) else names
    own = [heading_unit(names[column]) or heading_unit(below[column]) for column in columns]
    stated = set(filter(None, own)) or _units_in_remarks(table)
    if len(stated) > 1 and (None in own or "wavelengths" in stated):
        raise InputError(
            f"The file names several units ({format_list(sorted(stated))}). Give each heading its own: x_mm."
        )
    common = next(iter(stated), "wavelengths")
    return [METRES_PER_UNIT[unit or common] for unit in own]


def _units_in_remarks(table: TextTable) -> set[str]:
    """Return the units in titles and comments, and in any column that has one in every row."""
    stated = {unit for row in table.above for unit in units_in_remark(" ".join(row.cells))}
    for column in np.flatnonzero(label_columns(table)).tolist():
        units = list(map(heading_unit, table.cells(column)))
        stated |= set(filter(None, units)) if all(units) else set()
    return stated


def _sensor_rows(table: TextTable, values: np.ndarray, axes: list[str | None]) -> np.ndarray:
    """Return the values with a row for each sensor, transposed if labels or shape show a row for each axis."""
    if not any(axes):
        labels = list(map(heading_axis, table.cells(0)))
        if all(labels) or len(values) == 1 or len(values) <= len(AXES) < values.shape[1]:
            values, axes = values.T, labels
    if values.shape[1] > len(AXES):
        raise InputError(
            f"Found {values.shape[1]} columns of numbers, and a position has at most three. {_HEADING_ADVICE}"
        )
    if values.shape[1] == 1 and axes != ["z"]:
        return values[:, 0]
    if not set(axes) <= set(AXES):
        return values
    by_axis = dict(zip(axes, values.T, strict=True))
    if len(by_axis) < len(axes):
        raise InputError("Several rows are the same axis. Keep one for each.")
    return np.column_stack([by_axis.get(axis, np.zeros(len(values))) for axis in AXES[: 2 + ("z" in axes)]])


def _check_order(table: TextTable, names: list[str], columns: list[int]) -> None:
    """Refuse sensors numbered out of order, since rows are the channels in turn and a reversal mirrors each angle."""
    for column, name in enumerate(names):
        labels = table.cells(column)
        is_number = _numbers_sensors(name) or not name
        if column in columns or any(map(heading_axis, labels)) or not (is_number or label_columns(table)[column]):
            continue
        if is_out_of_order(labels):
            raise InputError(
                f"The sensors in column {column + 1} are out of order ({format_list(labels)}). Sort the rows into the "
                "channels' order or, if they are in it, delete that column."
            )
