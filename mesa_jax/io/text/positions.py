"""Sensor positions in a text table: which columns are coordinates, and in which unit."""

import re
from pathlib import Path

import numpy as np

from mesa_jax._checks import InputError, warn
from mesa_jax.io.stored import format_list
from mesa_jax.io.text.cells import Form
from mesa_jax.io.text.coordinates import (
    AXES,
    METRES_PER_UNIT,
    geographic_part,
    heading_axis,
    heading_unit,
    is_geographic_heading,
    is_non_length_heading,
    last_unit,
    may_be_coordinate,
    units_in_remark,
)
from mesa_jax.io.text.headings import is_channel_heading, is_index_heading, is_out_of_order
from mesa_jax.io.text.position_table import PositionTable, read_position_table
from mesa_jax.io.text.stations import east_and_north, geographic_columns
from mesa_jax.io.text.table import TextTable, check_decimal_marks, is_index_sequence, label_columns

_NUMBER_ADVICE = "Write one finite number, with any unit after it or in the heading, as in x_mm."
_HEADING_ADVICE = "Head the columns x, y and z, or x_mm and so on, or latitude and longitude."
_STATION_HEADING = re.compile(r"(?i)(?:sta|stn|station|site|name|code)[ _]?(?:id|no\.?|number|code|name)?")


def read_text_positions(path: Path) -> tuple[np.ndarray, float | None, bool]:
    """Return the fields of `Positions` for a text file."""
    table, names, _ = found = read_position_table(path)
    axes = list(map(heading_axis, names))
    if is_geographic := bool(columns := geographic_columns(found)) and not {"x", "y"} <= set(axes):
        _check_numbers(table, columns, "Write decimal degrees, as in -33.8568 or 33.8568 S.")
        positions, vertical = east_and_north(found, columns), _vertical_column(found, columns)
        if vertical:  # z is the height alone, so a level array stays flat.
            heights, unit_m = _lengths(found, vertical, "m")
            positions = np.hstack([positions, (unit_m or 1) * (heights - heights.mean())])
        columns, unit_m = columns + vertical, 1.0
    elif any(map(is_geographic_heading, names)) and not any(axes):
        raise InputError(f"The filled columns ({format_list(names)}) need one of latitude and one of longitude.")
    else:
        columns = _named_columns(found) if any(axes) else _unnamed_columns(table, names)
        values, unit_m = _lengths(found, columns, "wavelengths")
        positions = _sensor_rows(table, values, [axes[column] or ("z" if any(axes) else None) for column in columns])
    if len(columns) == len(AXES) and geographic_part(names[columns[2]]) == "depth":
        if (depths := table.values.real[:, columns[2]]).min() < 0:
            place = table.describe_cell(int(depths.argmin()), columns[2])
            raise InputError(f"{place} is a negative depth, so the column could run up or down. Give heights.")
        positions[:, 2] *= -1
    _check_order(table, names, columns)
    if (is_geographic or any(axes)) and (others := _other_quantities(found, columns)):
        left_out = format_list([repr(names[column]) for column in others])
        warn(f"Left out {left_out} of the positions: not read as a coordinate.")
    return positions, unit_m, is_geographic


def _named_columns(found: PositionTable) -> list[int]:
    """Return the columns whose headings name x, y and z, in that order. Beside x and y, a height or a depth is z."""
    names = found.names
    named = sorted((axis, column) for column, name in enumerate(names) if (axis := heading_axis(name)))
    axes = [axis for axis, _ in named]
    if len(named) > 1 and (len(set(axes)) < len(axes) or not set(axes) <= set(AXES)):
        named = [(axis, column) for axis, column in named if axis in AXES]
        if not named or len(dict(named)) < len(named):
            raise InputError(f"Several columns could be the same axis ({format_list(names)}). Keep one for each.")
    columns = [column for _, column in named]
    if len(columns) == 2 and "z" not in axes:
        return columns + _vertical_column(found, columns)
    others = _other_quantities(found, columns)
    if len(columns) == 2:
        others = [column for column in others if _may_be_coordinate(found, column)]
    if others and len(columns) < len(AXES):
        raise InputError(
            f"Beside {format_list([repr(names[column]) for column in columns])}, {names[others[0]]!r} could be another "
            f"axis. {_HEADING_ADVICE}"
        )
    return columns


def _vertical_column(found: PositionTable, columns: list[int]) -> list[int]:
    """Return the column of heights or depths beside these two, if one varies. Any rival to it is refused."""
    names, rest = found.names, [column for column in range(found.table.width) if column not in columns]
    rest = [column for column in rest if any(map(str.isdigit, "".join(found.table.cells(column))))]
    vertical = [column for column in rest if geographic_part(names[column]) in ("height", "depth")]
    rivals = [
        column
        for column in rest
        if _varies(found.table, column) and (column in vertical or _may_be_coordinate(found, column, not vertical))
    ]
    if len(rivals) > 1 or not set(rivals) <= set(vertical):
        raise InputError(
            f"A sensor's place may also depend on {format_list([repr(names[column]) for column in rivals])}. Keep at "
            "most one such column, headed height or depth, and delete any other."
        )
    return rivals


def _may_be_coordinate(found: PositionTable, column: int, by_unit: bool = True) -> bool:
    """Return whether a column's heading, or with `by_unit` its unit, suggests a coordinate."""
    name = found.names[column]
    units = {None if "/" in name else last_unit(name), *found.marks[:, column]}
    is_length = by_unit and not units.isdisjoint(METRES_PER_UNIT)
    return not (is_geographic_heading(name) or _numbers_sensors(name)) and may_be_coordinate(name, is_length)


def _varies(table: TextTable, column: int) -> bool:
    return len(set(table.cells(column))) > 1


def _other_quantities(found: PositionTable, columns: list[int]) -> list[int]:
    """Return the other columns of numbers, but for indices, the stations' numbers and a height that all share."""
    table, others = found.table, []
    for column, name in enumerate(found.names):
        is_index = not (column and name) and is_index_sequence(table.values.real[:, column])
        is_label = is_index or _numbers_sensors(name) or _STATION_HEADING.fullmatch(name)
        is_level = geographic_part(name) in ("height", "depth") and not _varies(table, column)
        if column not in columns and table.has_numbers(column) and not (is_label or is_level):
            others.append(column)
    return others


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
        warn(f"Column {len(names) + 1} of the positions is empty, so they are taken as a line.")
    first, rest = table.values.real[:, columns[0]], table.values.real[:, columns[1:]]
    counts_rows = columns[0] == 0 and len(first) > 1 and is_index_sequence(first)
    if not counts_rows or len(columns) > 4 or np.all(rest == rest[0]):
        return columns
    if len(columns) < 4:
        raise InputError(f"Column 1 counts up from {first[0]:g}, so it could be an index or x. {_HEADING_ADVICE}")
    return columns[1:] if len(first) > 2 else columns


def _check_numbers(table: TextTable, columns: list[int], advice: str) -> None:
    check_decimal_marks(table, columns)
    bad = np.argwhere(table.forms[:, columns] != Form.REAL)
    if bad.size:
        raise InputError(f"{table.describe_cell(bad[0, 0], columns[bad[0, 1]])} is not a position. {advice}")


def _lengths(found: PositionTable, columns: list[int], default: str) -> tuple[np.ndarray, float | None]:
    """Return the columns' values in the first one's unit, and that unit in metres.

    A number's unit is in its cell, or else in its heading or a row of units, or else in the rest of the file.
    """
    table, names, marks = found.table, found.names, found.marks[:, columns]
    _check_numbers(table, columns, _NUMBER_ADVICE)
    values = table.values.real[:, columns]
    below = table.above[-1].cells if table.above and len(table.above[-1].cells) >= len(names) else names
    own = [heading_unit(names[column]) or heading_unit(below[column]) for column in columns]
    stated, in_cells = set(filter(None, own)), set(marks[marks != ""].tolist())
    stated |= _units_in_remarks(table) if None in own else set()
    if (len(stated) > 1 and None in own) or {"wavelengths"} < stated | in_cells:
        listed = format_list(sorted(stated | in_cells))
        raise InputError(f"The file names several units ({listed}). Give each heading its own: x_mm.")
    if in_cells and not stated and (bare := np.argwhere((marks == "") & (values != 0))).size:
        raise InputError(f"{table.describe_cell(bare[0, 0], columns[bare[0, 1]])} lacks the unit that others have.")
    units = [unit or min(stated or in_cells, default=default) for unit in own]
    scales = [[METRES_PER_UNIT[mark or unit] or 1 for mark, unit in zip(row, units, strict=True)] for row in marks]
    unit_m = METRES_PER_UNIT[units[0]]
    return values * (np.array(scales) / (unit_m or 1)), unit_m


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
