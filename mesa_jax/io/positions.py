"""Sensor positions in Acoular's XML: a `pos` element for each, with x, y and z in metres."""

import math
import os
import warnings
from pathlib import Path
from typing import NamedTuple
from xml.parsers import expat

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.arrays.linear import MAX_SENSORS
from mesa_jax.io.position_tables import (
    AXES,
    UNITS,
    axis_named,
    check_positions_file,
    east_and_north,
    geographic_columns,
    heading_unit,
    is_geographic,
    is_other_measure,
    read_coordinates,
    stated_units,
)
from mesa_jax.io.stored import listed, naming
from mesa_jax.io.text_cells import Form, decoded, parse_cell
from mesa_jax.io.text_table import (
    TextTable,
    check_decimal_marks,
    counts_up,
    is_channel,
    is_counter,
    label_columns,
    numbered_order,
)

# The format has two levels.
_DEEPEST = 32


def read_xml(path: Path) -> np.ndarray:
    """`(sensors, 3)`, in the file's order. Entities are refused, so nothing is expanded or fetched."""
    parser, points, depth = expat.ParserCreate(), [], 0

    def opening(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > _DEEPEST:
            raise InputError(f"Line {parser.CurrentLineNumber} is nested more than {_DEEPEST} elements deep.")
        if name.rpartition(":")[2].lower() == "pos":
            given = {key.lower(): value for key, value in attributes.items()}
            points.append([_metres(given, axis, parser.CurrentLineNumber) for axis in "xyz"])

    def closing(_name: str) -> None:
        nonlocal depth
        depth -= 1

    def refuse(*_declaration: object) -> None:
        raise InputError(f"Line {parser.CurrentLineNumber} declares an XML entity or default, which is never expanded.")

    parser.StartElementHandler, parser.EndElementHandler = opening, closing
    parser.EntityDeclHandler = parser.AttlistDeclHandler = refuse
    try:
        parser.Parse(decoded(path.read_bytes()).lstrip("\ufeff \t\r\n"), True)
    except expat.ExpatError as error:
        raise InputError(f"The file is truncated, damaged or not XML ({error}).") from None
    if not points:
        raise InputError('Found no sensor. Acoular\'s XML has an element such as <pos x="0.1" y="0" z="0"/> for each.')
    return np.array(points)


def _metres(attributes: dict[str, str], axis: str, line: int) -> float:
    text = attributes.get(axis, "0" if axis == "z" else None)
    if text is None:
        raise InputError(f"Line {line}: the sensor has no {axis}.")
    form, value = parse_cell(text.replace("\N{MINUS SIGN}", "-"))
    if form != Form.REAL or not math.isfinite(value.real):
        raise InputError(f"Line {line}: {axis}={text[:40]!r} is not a position. Write one finite number, in metres.")
    return value.real


# ~ Sensor positions from Acoular's XML, or from a table, saved in any way that the text reader accepts.

_PLAIN = "Write one finite number, and put any unit in the heading, as in x_mm."
_NAME_THEM = "Head the columns x, y and z, or x_mm and so on, or latitude and longitude."


class Positions(NamedTuple):
    """Sensor positions as a file gives them.

    Attributes:
        values: `(sensors,)` along a line, `(sensors, 2)` or `(sensors, 3)`.
        unit_m: The metres in their unit, or None if the file names no unit or names wavelengths.
    """

    values: np.ndarray
    unit_m: float | None


def read_positions(path: str | os.PathLike[str]) -> Positions:
    """Read x, y and z, or latitude and longitude, for each sensor. What is ambiguous raises `InputError`."""
    file = Path(path)
    with naming(os.fspath(path)):
        check_positions_file(file)
        found = (
            Positions(read_xml(file), 1.0) if file.suffix.lower() == ".xml" else _from_table(*read_coordinates(file))
        )
        if not 2 <= len(found.values) <= MAX_SENSORS:
            raise InputError(f"An array has 2 to {MAX_SENSORS:,} sensors, and the file has {len(found.values):,}.")
    return found


def _from_table(table: TextTable, names: list[str]) -> Positions:
    if (columns := geographic_columns(names)) and not {"x", "y"} <= set(map(axis_named, names)):
        _check_numbers(table, columns, "Write signed decimal degrees, as in -33.8568, and heights with no unit.")
        found = Positions(east_and_north(table.values.real[:, columns], [names[column] for column in columns]), 1.0)
    elif any(map(is_geographic, names)) and not any(map(axis_named, names)):
        raise InputError(f"The filled columns ({listed(names)}) need one of latitude and one of longitude.")
    else:
        columns = _named_columns(table, names) if any(map(axis_named, names)) else _bare_columns(table, names)
        _check_numbers(table, columns, _PLAIN)
        units = _units(table, names, columns)
        values = table.values.real[:, columns] * [(unit or 1) / (units[0] or 1) for unit in units]
        found = Positions(_arranged(table, values, [axis_named(names[column]) for column in columns]), units[0])
    _check_order(table, names, columns)
    return found


def _named_columns(table: TextTable, names: list[str]) -> list[int]:
    """The columns of x, y and z, in that order."""
    named = sorted((axis, column) for column, name in enumerate(names) if (axis := axis_named(name)))
    axes = [axis for axis, _ in named]
    if len(named) > 1 and (len(set(axes)) < len(axes) or not set(axes) <= set(AXES)):
        named = [(axis, column) for axis, column in named if axis in AXES]
        if not named or len(dict(named)) < len(named):
            raise InputError(f"Several columns could be the same axis ({listed(names)}). Keep one for each.")
    columns = [column for _, column in named]
    others = [name for column, name in enumerate(names) if column not in columns and _is_quantity(table, name, column)]
    if others and len(columns) == 1:
        raise InputError(f"Only {names[columns[0]]!r} names an axis, and {others[0]!r} could be another. {_NAME_THEM}")
    if others:
        warnings.warn(f"Left out {listed(list(map(repr, others)))} of the positions: not x, y or z.", stacklevel=4)
    return columns


def _is_quantity(table: TextTable, name: str, column: int) -> bool:
    """Whether a column holds numbers that are neither an index nor labels."""
    is_index = is_counter(name) or is_channel(name) or counts_up(table.values.real[:, column])
    return bool(np.any(table.forms[:, column] >= Form.REAL)) and not is_index


def _bare_columns(table: TextTable, names: list[str]) -> list[int]:
    """The columns of numbers, less an index, where no heading names an axis."""
    numeric = np.flatnonzero(np.any(table.forms >= Form.REAL, axis=0)).tolist()
    columns = [column for column in numeric if not (is_counter(names[column]) or is_channel(names[column]))] or numeric
    if not columns:
        raise InputError("No column holds numbers.")
    unknown = [names[column] for column in columns if names[column] and not heading_unit(names[column])]
    # Above one column, a title cannot be told from a heading.
    if unknown and (len(columns) > 1 or is_other_measure(unknown[0])):
        raise InputError(f"The headings ({listed(names)}) do not name axes, in a unit that is known. {_NAME_THEM}")
    if len(columns) == 1 and not any(names) and all(len(row.cells) > len(names) for row in table.rows):
        warnings.warn(f"Column {len(names) + 1} of the positions is empty, so they are taken as a line.", stacklevel=4)
    first, rest = table.values.real[:, columns[0]], table.values.real[:, columns[1:]]
    if columns[0] or len(table.rows) == 1 or len(columns) > 4 or not counts_up(first) or np.all(rest == rest[0]):
        return columns
    if len(columns) < 4:
        raise InputError(f"Column 1 counts up from {first[0]:g}, so it could be an index or x. {_NAME_THEM}")
    return columns[1:] if len(first) > 2 else columns


def _check_numbers(table: TextTable, columns: list[int], fix: str) -> None:
    check_decimal_marks(table, columns)
    bad = np.argwhere(table.forms[:, columns] != Form.REAL)
    if bad.size:
        raise InputError(f"{table.place(bad[0, 0], columns[bad[0, 1]])} is not a position. {fix}")


def _units(table: TextTable, names: list[str], columns: list[int]) -> list[float | None]:
    """Each column's unit in metres: from its heading or a row of units, or else from the rest of the file."""
    below = table.above[-1].cells if table.above and len(table.above[-1].cells) >= len(names) else names
    own = [heading_unit(names[column]) or heading_unit(below[column]) for column in columns]
    stated = set(filter(None, own)) or _remarked_units(table)
    if len(stated) > 1 and (None in own or "wavelengths" in stated):
        raise InputError(f"The file names several units ({listed(sorted(stated))}). Give each heading its own: x_mm.")
    common = next(iter(stated), "wavelengths")
    return [UNITS[unit or common] for unit in own]


def _remarked_units(table: TextTable) -> set[str]:
    """The units in titles and comments, and in a column that has one in every row."""
    stated = {unit for row in table.above for unit in stated_units(" ".join(row.cells))}
    for column in np.flatnonzero(label_columns(table)):
        units = [heading_unit(row.cells[column]) for row in table.rows]
        stated |= set(filter(None, units)) if all(units) else set()
    return stated


def _arranged(table: TextTable, values: np.ndarray, axes: list[str | None]) -> np.ndarray:
    """A row for each sensor. A file may instead have a row for each axis, if its labels or its shape show that."""
    if not any(axes):
        labels = [axis_named(row.cells[0]) for row in table.rows]
        if all(labels) or len(values) == 1 or len(values) <= len(AXES) < values.shape[1]:
            values, axes = values.T, labels
    if values.shape[1] > len(AXES):
        raise InputError(f"Found {values.shape[1]} columns of numbers, and a position has at most three. {_NAME_THEM}")
    if values.shape[1] == 1 and axes != ["z"]:
        return values[:, 0]
    if not set(axes) <= set(AXES):
        return values
    by_axis = dict(zip(axes, values.T, strict=True))
    if len(by_axis) < len(axes):
        raise InputError("Several rows are the same axis. Keep one for each.")
    return np.column_stack([by_axis.get(axis, np.zeros(len(values))) for axis in AXES[: 2 + ("z" in axes)]])


def _check_order(table: TextTable, names: list[str], columns: list[int]) -> None:
    """Rows are the channels in turn. Numbers that say otherwise are not guessed at: a reversal mirrors each angle."""
    for column, name in enumerate(names):
        labels = [row.cells[column] for row in table.rows]
        is_number = is_counter(name) or is_channel(name) or not name
        if column in columns or any(map(axis_named, labels)) or not (is_number or label_columns(table)[column]):
            continue
        if numbered_order(labels) not in (None, list(range(len(labels)))):
            raise InputError(
                f"The sensors in column {column + 1} are out of order ({listed(labels)}). Sort the rows into the "
                "channels' order or, if they are in it, delete that column."
            )
