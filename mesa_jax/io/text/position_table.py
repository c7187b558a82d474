"""Finding the table in a file of sensor positions.

Such a file is too small for its numbers alone to show the separator and the first row, as those of samples do. Headings
that name axes decide instead.
"""

import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mesa_jax._checks import InputError, warn
from mesa_jax.arrays.linear import MAX_SENSORS
from mesa_jax.io.stored import append_hint, format_list
from mesa_jax.io.text.cells import Form, parse_cell
from mesa_jax.io.text.coordinates import (
    AXES,
    MARK_IN_LINE,
    geographic_part,
    heading_axis,
    heading_unit,
    is_geographic_heading,
    split_mark,
)
from mesa_jax.io.text.lines import MAX_TITLE_LINES, SEPARATORS, Lines, Row, choose_separator, read_lines, split_rows
from mesa_jax.io.text.table import TextTable, build_table, filled_width, is_index_sequence, label_columns

# The separator is chosen by the headings in this many lines, and in this many characters of each.
_MAX_HEADING_LINES, _MAX_HEADING_LINE_LENGTH = 50, 500


class PositionTable(NamedTuple):
    """The numbers in a file of positions.

    Attributes:
        names: Each column's heading, with its cell in any row of units.
        marks: `(rows, columns)`, the unit or the hemisphere that was written in each cell, or an empty string.
    """

    table: TextTable
    names: list[str]
    marks: np.ndarray


def read_position_table(path: Path) -> PositionTable:
    """Return the table in a file of positions."""
    lines = read_lines(path)
    if len(lines.text) > MAX_SENSORS + MAX_TITLE_LINES:
        raise InputError(f"An array has at most {MAX_SENSORS:,} sensors, and the file has {len(lines.text):,} lines.")
    separator = _choose_separator(_with_marks_as(lines, ""))
    rows = split_rows(lines, separator)
    if (width := max(map(filled_width, rows), default=0)) > MAX_SENSORS + 1:
        raise InputError(f"An array has at most {MAX_SENSORS:,} sensors, and a line of the file has {width:,} cells.")
    heading = max(filter(_axis_count, reversed(rows)), key=_axis_count, default=None)
    if heading and separator == " " and filled_width(rows[-1]) > filled_width(heading):
        rows = split_rows(_with_marks_as(lines, r"\1"), separator)  # `46.5 mm` is one cell.
    rows, marks = _split_marks(rows, heading)
    if heading:
        with append_hint("Give latitude and longitude in decimal degrees." * _is_geographic(heading)):
            table = _table_below(heading, rows, separator)
    else:
        table = build_table(rows, separator)
        _check_titles(table)
        heading = next((row for row in reversed(table.above) if filled_width(row) == table.width), None)
    _warn_of_gaps(table, heading, lines)
    in_cells = [[marks.get((row.line, column), "") for column in range(table.width)] for row in table.rows]
    return PositionTable(table, _column_names(heading, table), np.array(in_cells))


def _with_marks_as(lines: Lines, replacement: str) -> Lines:
    return lines._replace(text={number: MARK_IN_LINE.sub(replacement, line) for number, line in lines.text.items()})


def _split_marks(rows: list[Row], heading: Row | None) -> tuple[list[Row], dict[tuple[int, int], str]]:
    """Return the rows with bare numbers below the headings, and each number's mark by its line and column."""
    in_degrees = {column for column, name in enumerate(heading.cells if heading else []) if is_geographic_heading(name)}
    bare, marks = [row._replace(cells=row.cells.copy()) for row in rows], {}
    for row in bare:
        if not row.is_comment and (heading is None or row.line > heading.line):
            for column, cell in enumerate(row.cells):
                row.cells[column], marks[row.line, column] = split_mark(cell, column in in_degrees)
    return bare, marks


def _choose_separator(lines: Lines) -> str:
    """Return the separator under which a line names most axes, or else the one that the numbers suggest."""
    usual = choose_separator(lines)
    top = lines._replace(
        text={number: line[:_MAX_HEADING_LINE_LENGTH] for number, line in list(lines.text.items())[:_MAX_HEADING_LINES]}
    )
    counts = {one: max(map(_axis_count, split_rows(top, one)), default=0) for one in (usual, *SEPARATORS)}
    if counts[usual] or max(counts.values()) > 1 or counts[","]:
        return max(counts, key=counts.__getitem__)
    rows = [row for row in split_rows(lines, usual) if not row.is_comment and _has_number(row)]
    if not rows or any(filled_width(row) > 1 or "," not in row.cells[0] for row in rows):
        return usual
    return usual if any('"' in lines.text[row.line] for row in rows) else _comma_or_decimal(rows, usual)


def _comma_or_decimal(rows: list[Row], usual: str) -> str:
    """Return the separator for rows such as `0,5`, which may be two numbers or one with a decimal comma."""
    fractions = [row.cells[0].partition(",")[2] for row in rows]
    if any(len(digits) > 1 and digits.startswith("0") for digits in fractions):
        return usual
    steps = np.diff([parse_cell(row.cells[0])[1].real for row in rows])
    if len(rows) > 1 and set(fractions) != {"0"} and (np.all(steps > 0) or np.all(steps < 0)):
        raise InputError(
            f"Line {rows[-1].line}: {rows[-1].cells[0]!r} could be x and y, or one number with a decimal comma. "
            "Add a first line that reads x,y or only x."
        )
    return ","


def _axis_count(row: Row) -> int:
    """Return how many axes a row names. The word "positions" alone on its line may be a title, and names none."""
    if not _has_number(row) and _is_geographic(row):
        return 2
    axes = set(filter(None, map(heading_axis, row.cells)))
    if not axes or _has_number(row) or (filled_width(row) == 1 and axes.isdisjoint(AXES)):
        return 0
    return len(axes)


def _is_geographic(row: Row) -> bool:
    return {"latitude", "longitude"} <= set(map(geographic_part, row.cells))


def _has_number(row: Row) -> bool:
    return any(parse_cell(cell)[0] >= Form.REAL for cell in row.cells)


def _table_below(heading: Row, rows: list[Row], separator: str) -> TextTable:
    """Return the table below headings that name axes. All but a row of units is data, even with few numbers."""
    below = [row for row in rows if row.line > heading.line and not row.is_comment]
    if below and not _has_number(below[0]):
        cells = [cell for name, cell in zip(heading.cells, below[0].cells, strict=False) if heading_axis(name)]
        is_units = all(heading_unit(cell) or not cell.strip("-:") for cell in cells)
        below = below[is_units and (bool(cells) or not any(map(str.isdigit, "".join(below[0].cells)))) :]
    if not below:
        raise InputError(f"There is no row of numbers below the headings on line {heading.line}.")
    width = min(filled_width(heading), max(map(filled_width, below)))  # Only a few rows may have a remark.
    padded = [row._replace(cells=row.cells + [""] * (width - len(row.cells))) for row in rows]
    return build_table(padded, separator, below[0], width)


def _check_titles(table: TextTable) -> None:
    """Refuse a title that opens with a number: it is a first sensor with a cell missing or mistyped."""
    for row in table.above:
        first, width = next(filter(None, row.cells), ""), table.width
        if not row.is_comment and parse_cell(first)[0] >= Form.REAL:
            raise InputError(
                f"Line {row.line} ({format_list(row.cells)}) is neither headings nor a row of {width} numbers."
            )


def _warn_of_gaps(table: TextTable, heading: Row | None, lines: Lines) -> None:
    """Warn of irregular blank lines in a single column, where a lost value leaves no other trace."""
    numbers = [row.line for row in (heading, *table.rows) if row]
    blanks = [
        [line for line in range(above + 1, below) if line not in lines.text]
        for above, below in itertools.pairwise(numbers)
    ]
    if table.width == 1 and len(set(map(len, blanks))) > 1:
        warn(f"Line {max(blanks, key=len)[0]} of the positions is blank, and is no sensor. Is a value missing?")


def _column_names(heading: Row | None, table: TextTable) -> list[str]:
    """Return each column's heading, or empty strings if the table has none."""
    width = table.width
    names = heading.cells[: filled_width(heading)] if heading else [""] * width
    if heading and (units := table.above[-1]).line > heading.line and not units.is_comment:
        for column, unit in enumerate(units.cells[: len(names)]):
            names[column] += f" ({unit})" * bool(unit.strip("-:"))
    if len(names) == width - 1 and (label_columns(table)[0] or is_index_sequence(table.values.real[:, 0])):
        return ["", *names]  # R writes no heading above the row names.
    if heading and (len(names) < width or any(map(heading_axis, names[width:]))):
        raise InputError(
            f"Line {heading.line} heads {len(names)} columns ({format_list(names)}), but {width} are filled."
        )
    return names[:width]
