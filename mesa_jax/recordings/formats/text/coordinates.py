"""The table in a file of positions, which is too small for its numbers alone to show headings and separator."""

import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np

from mesa_jax.arrays.linear import MAX_SENSORS
from mesa_jax.recordings.formats.stored import check_file, check_size, hinting, listed
from mesa_jax.recordings.formats.text.axes import AXES, axis_named, heading_unit
from mesa_jax.recordings.formats.text.cells import Form, parse_cell
from mesa_jax.recordings.formats.text.geographic import geographic_columns
from mesa_jax.recordings.formats.text.lines import (
    MOST_TITLES,
    SEPARATORS,
    Lines,
    Row,
    choose_separator,
    read_lines,
    split_rows,
)
from mesa_jax.recordings.formats.text.table import TextTable, counts_up, filled_width, label_columns, tabulated

# Room for the largest array, with long remarks, in UTF-16.
_MAX_BYTES = 2 * 10**6
# Headings are looked for in this many lines, and this many characters of each, to choose the separator.
_TOP, _HEADING_LENGTH = 50, 500


def check_positions_file(path: Path) -> None:
    """Refuse what is too large to be positions, or is no text."""
    check_file(path)
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise ValueError("Export the sheet as CSV.")
    check_size("Reading these positions", path.stat().st_size, "Is it the recording?", _MAX_BYTES)


def read_coordinates(path: Path) -> tuple[TextTable, list[str]]:
    """The rows of numbers, and each column's heading."""
    lines = read_lines(path)
    if len(lines.text) > MAX_SENSORS + MOST_TITLES:
        raise ValueError(f"An array has at most {MAX_SENSORS:,} sensors, and the file has {len(lines.text):,} lines.")
    separator = _separator(lines)
    rows = split_rows(lines, separator)
    if (width := max(map(filled_width, rows), default=0)) > MAX_SENSORS + 1:
        raise ValueError(f"An array has at most {MAX_SENSORS:,} sensors, and a line of the file has {width:,} cells.")
    heading = max(reversed(rows), key=_axis_count, default=None)
    if heading and _axis_count(heading):
        with hinting(
            "Give latitude and longitude in signed decimal degrees." * bool(geographic_columns(heading.cells))
        ):
            table = _under(heading, rows, separator)
    else:
        table = tabulated(rows, separator)
        _check_titles(table)
        heading = next((row for row in reversed(table.above) if filled_width(row) == table.values.shape[1]), None)
    _warn_of_gaps(table, heading, lines)
    return table, _names(heading, table)


def _warn_of_gaps(table: TextTable, heading: Row | None, lines: Lines) -> None:
    """In a single column a lost value leaves only a blank line. Blank lines throughout are the file's spacing."""
    numbers = [row.line for row in (heading, *table.rows) if row]
    blanks = [
        [line for line in range(above + 1, below) if line not in lines.text] for above, below in pairwise(numbers)
    ]
    if table.values.shape[1] == 1 and len(set(map(len, blanks))) > 1:
        warnings.warn(
            f"Line {max(blanks, key=len)[0]} of the positions is blank, and is no sensor. Is a value missing?",
            stacklevel=4,
        )


def _under(heading: Row, rows: list[Row], separator: str) -> TextTable:
    """Below headings that name the axes, all but a row of units is data, however few of its cells are numbers."""
    below = [row for row in rows if row.line > heading.line and not row.is_comment]
    if below and not _has_number(below[0]):
        cells = [cell for name, cell in zip(heading.cells, below[0].cells, strict=False) if axis_named(name)]
        is_units = all(heading_unit(cell) or not cell.strip("-:") for cell in cells)
        below = below[is_units and (bool(cells) or not any(map(str.isdigit, "".join(below[0].cells)))) :]
    if not below:
        raise ValueError(f"There is no row of numbers below the headings on line {heading.line}.")
    width = min(filled_width(heading), max(map(filled_width, below)))  # Only a few rows may have a remark.
    padded = [row._replace(cells=row.cells + [""] * (width - len(row.cells))) for row in rows]
    return tabulated(padded, separator, below[0], width)


def _check_titles(table: TextTable) -> None:
    """A first sensor with a cell missing or mistyped must not pass for a title, which opens with a word."""
    for row in table.above:
        first, width = next(filter(None, row.cells), ""), table.values.shape[1]
        if not row.is_comment and parse_cell(first)[0] >= Form.REAL:
            raise ValueError(f"Line {row.line} ({listed(row.cells)}) is neither headings nor a row of {width} numbers.")


def _has_number(row: Row) -> bool:
    return any(parse_cell(cell)[0] >= Form.REAL for cell in row.cells)


def _axis_count(row: Row) -> int:
    """How many axes a row of headings names. The word "positions" alone on its line may be a title, and names none."""
    if not _has_number(row) and (geographic := geographic_columns(row.cells)):
        return len(geographic)
    axes = set(filter(None, map(axis_named, row.cells)))
    if not axes or _has_number(row) or (filled_width(row) == 1 and axes.isdisjoint(AXES)):
        return 0
    return len(axes)


def _separator(lines: Lines) -> str:
    """The one under which a line names most axes. Without headings, `0,5` may be two numbers or one."""
    usual = choose_separator(lines)
    top = lines._replace(text={number: line[:_HEADING_LENGTH] for number, line in list(lines.text.items())[:_TOP]})
    counts = {one: max(map(_axis_count, split_rows(top, one)), default=0) for one in (usual, *SEPARATORS)}
    if counts[usual] or max(counts.values()) > 1 or counts[","]:
        return max(counts, key=counts.__getitem__)
    rows = [row for row in split_rows(lines, usual) if not row.is_comment and _has_number(row)]
    if not rows or any(filled_width(row) > 1 or "," not in row.cells[0] for row in rows):
        return usual
    return usual if any('"' in lines.text[row.line] for row in rows) else _comma_or_decimal(rows, usual)


def _comma_or_decimal(rows: list[Row], usual: str) -> str:
    fractions = [row.cells[0].partition(",")[2] for row in rows]
    if any(len(digits) > 1 and digits.startswith("0") for digits in fractions):
        return usual
    steps = np.diff([parse_cell(row.cells[0])[1].real for row in rows])
    if len(rows) > 1 and set(fractions) != {"0"} and (np.all(steps > 0) or np.all(steps < 0)):
        raise ValueError(
            f"Line {rows[-1].line}: {rows[-1].cells[0]!r} could be x and y, or one number with a decimal comma. "
            "Add a first line that reads x,y or only x."
        )
    return ","


def _names(heading: Row | None, table: TextTable) -> list[str]:
    width = table.values.shape[1]
    names = heading.cells[: filled_width(heading)] if heading else [""] * width
    if len(names) == width - 1 and (label_columns(table)[0] or counts_up(table.values.real[:, 0])):
        return ["", *names]  # R writes no heading above the row names.
    if heading and (len(names) < width or any(map(axis_named, names[width:]))):
        raise ValueError(f"Line {heading.line} heads {len(names)} columns ({listed(names)}), but {width} are filled.")
    return names[:width]
