"""From rows of cells to a rectangle of numbers, with the titles and headings above it set apart."""

import contextlib
import gc
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.io.stored import complex_from_parts
from mesa_jax.io.text.cells import Form, parse_cell, parse_cells
from mesa_jax.io.text.lines import Lines, Row, check_long_lines, check_several_columns, choose_separator, split_rows

_NUMBER_ADVICE = "Write numbers as 1.5, 1+2j, 1+2i or (1,2), without units or thousands separators."
# Enough cells to tell a row of data from a row of headings.
_MAX_PROBED_CELLS = 1000
# Enough rows, spread through a table, to tell its width.
_MAX_PROBED_ROWS = 5000
# Cells are parsed in groups, so that one odd cell takes only its own group off the fast path.
_CELLS_PER_GROUP = 2**14
_DIGIT = re.compile(r"\d")
_DIGITS = re.compile(r"(?<![\d.,])[\d.,]*\d")
_SUMMARY = re.compile(r"(?i)(?:(?:grand |sub)?totals?|summe?|gesamt|mean|average|avg|median|std\w*|min|max)\b")
# Made of a number's characters, and not a date.
_MANGLED_NUMBER = re.compile(r'(?!\d+([-.])\d+\1\d+)(?=[-+("\d])(?=.*\d)[-+()"*.,;<∠°\d\seEijIJ]+')
_THOUSANDS_GROUP = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class TextTable:
    """The data rows of a text file.

    Attributes:
        above: The titles and headings, from the top.
        rows: The rows of data.
        forms: `(rows, columns)`, how each cell is written.
        values: `(rows, columns)`, complex, and NaN where a cell holds no number.
        separator: The character between cells.
    """

    above: list[Row]
    rows: list[Row]
    forms: np.ndarray
    values: np.ndarray
    separator: str

    @property
    def width(self) -> int:
        """Return the number of columns."""
        return self.values.shape[1]

    def cells(self, column: int) -> list[str]:
        """Return the text of a column's cells."""
        return [row.cells[column] for row in self.rows]

    def has_numbers(self, column: int) -> bool:
        """Return whether any cell of a column holds a number."""
        return bool(np.any(self.forms[:, column] >= Form.REAL))

    def complex_pairs(self, pairs: list[tuple[int, int]]) -> np.ndarray:
        """Return `(rows, channels)` from the columns of each channel's real and imaginary part."""
        real, imaginary = np.transpose(pairs)
        return complex_from_parts(self.values.real[:, real], self.values.real[:, imaginary])

    def describe_cell(self, row: int, column: int) -> str:
        """Return a cell's line, column and text, to open a message."""
        return f"Line {self.rows[row].line}, column {column + 1}: {self.rows[row].cells[column][:40]!r}"


def read_table(lines: Lines, num_sensors: int | None) -> TextTable:
    """Return a table of samples or responses, without any column numbers above it. A truncated one is refused."""
    check_long_lines(lines, num_sensors)
    separator = choose_separator(lines)
    check_several_columns(lines, separator, num_sensors)
    with _gc_paused():
        all_rows = split_rows(lines, separator)
        rows = _from_first_numbers(all_rows, separator)
        table = build_table(all_rows, separator, rows[len(rows) > 1 and _is_numbered_header(*rows[:2])])
    last = table.forms[:, -1]
    if not lines.is_ended and last[-1] == Form.REAL and np.sum(last >= Form.COMPLEX) > len(last) / 2:
        place = table.describe_cell(-1, table.width - 1)
        raise InputError(f"{place} has no imaginary part and no line end: the file is truncated.")
    return table


def build_table(all_rows: list[Row], separator: str, first: Row | None = None, min_width: int = 0) -> TextTable:
    """Return the table that starts at `first`, or at the first row of numbers.

    A ragged row is refused, and so is a stray word among the numbers.
    """
    first = first or _from_first_numbers(all_rows, separator)[0]
    rows = [row for row in all_rows if row.line >= first.line and not row.is_comment]
    above = [row for row in all_rows if row.line < first.line]
    table = TextTable(above, rows, *_parse_rows(rows, max(_usual_width(rows), min_width)), separator)
    _check_words(table)
    return table


def filled_width(row: Row) -> int:
    """Return the number of a row's cells up to the last one that is not empty."""
    if row.cells and row.cells[-1]:
        return len(row.cells)
    return next((count for count in range(len(row.cells), 0, -1) if row.cells[count - 1]), 0)


def is_index_sequence(values: np.ndarray) -> bool:
    """Return whether values go up in ones from 0 or 1, as an index does."""
    return bool(values[0] in (0, 1) and np.all(np.diff(values) == 1))


def label_columns(table: TextTable) -> np.ndarray:
    """Return a mask of the columns that hold more words than numbers: names, dates and remarks."""
    return np.sum(table.forms == Form.TEXT, axis=0) > np.sum(table.forms >= Form.REAL, axis=0)


def check_decimal_marks(table: TextTable, columns: list[int]) -> None:
    """Refuse a point or comma that may group thousands, since 1,234 would then be read 1,000 times too small."""
    if table.separator != ";" and not any("," in "".join(row.cells) for row in table.rows):
        return
    first: dict[str, tuple[int, int]] = {}
    only_grouped = True
    for row, (_, cells, _) in enumerate(table.rows):
        for column in columns:
            cell = cells[column]
            if cell.endswith(")") and ";" not in cell and table.forms[row, column] == Form.PAIR:
                cell = cell.replace(",", " ")
            for digits in _DIGITS.findall(cell):
                mark = "," if "," in digits else "." if "." in digits else ""
                first.setdefault(mark, (row, column))
                only_grouped = only_grouped and (not mark or bool(_THOUSANDS_GROUP.fullmatch(digits)))
    advice = "Save the file with one decimal mark and no thousands separators."
    if "," in first and "." in first:
        other = table.rows[first["."][0]].line
        raise InputError(
            f"{table.describe_cell(*first[','])} has a comma, but line {other} has a decimal point. {advice}"
        )
    ambiguous = first.get(",") or (first.get(".") if table.separator == ";" else None)
    if ambiguous and only_grouped and "" in first:
        raise InputError(f"{table.describe_cell(*ambiguous)} could hold decimals or thousands. {advice}")


@contextlib.contextmanager
def _gc_paused() -> Iterator[None]:
    """Pause the garbage collector, which would spend half of a long file's time on rows that hold no cycles."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _from_first_numbers(all_rows: list[Row], separator: str) -> list[Row]:
    """Return the rows from the first row of data on, without comments."""
    rows = [row for row in all_rows if not row.is_comment]
    if not rows:
        raise InputError("The file is empty, apart from blank lines and comments.")
    width = _usual_width(rows)
    # Where half the columns or more are labels, the data are the rows that have numbers where the last row does.
    last = _number_mask(rows[-1])
    is_labelled = len(rows) > 1 and any(last) and _number_mask(rows[-2]) == last and not _is_data(rows[-1], width)
    for index, row in enumerate(rows):
        if _is_data(row, width) or (is_labelled and _number_mask(row) == last and filled_width(row) == width):
            return rows[index:]
    shown = separator.join(rows[-1].cells)[:60]
    raise InputError(f"There is no row of numbers; line {rows[-1].line} reads {shown!r}. {_NUMBER_ADVICE}")


def _number_mask(row: Row) -> list[bool]:
    return [parse_cell(cell)[0] >= Form.REAL for cell in row.cells[:_MAX_PROBED_CELLS]]


def _usual_width(rows: list[Row]) -> int:
    """Return the width that accounts for the most cells, among rows that hold a digit."""
    sample = rows[:: len(rows) // _MAX_PROBED_ROWS | 1]
    counts = Counter(filled_width(row) for row in sample if any(map(_DIGIT.search, row.cells)))
    return max(counts, key=lambda width: (counts[width] * width, width), default=1)


def _is_data(row: Row, width: int) -> bool:
    """Return whether a row holds a complex number, or numbers in more than half of the columns."""
    # A row of dashes is a rule, or says that there are no units.
    cells = [cell for cell in row.cells[:_MAX_PROBED_CELLS] if cell.strip("-")]
    forms = [parse_cell(cell)[0] for cell in cells]
    numbers = sum(form >= Form.MISSING for form in forms)
    return max(forms, default=0) >= Form.COMPLEX or 2 * numbers > min(width, _MAX_PROBED_CELLS)


def _is_numbered_header(first: Row, second: Row) -> bool:
    """Return whether a first row holds pandas's column numbers, or rising sensor positions above complex values."""
    numbers = [
        (form, value.real) for form, value in map(parse_cell, first.cells[:_MAX_PROBED_CELLS]) if form >= Form.MISSING
    ]
    if len(numbers) < 2 and first.cells[: filled_width(first)] not in (["0"], ["", "0"]):
        return False
    if any(form != Form.REAL for form, _ in numbers):
        return False
    values = [value for _, value in numbers]
    if any(parse_cell(cell)[0] >= Form.COMPLEX for cell in second.cells[:_MAX_PROBED_CELLS]):
        return bool(np.all(np.diff(values) > 0))
    return is_index_sequence(np.array(values))


def _parse_rows(rows: list[Row], width: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the forms and the values of the cells, each `(rows, width)`."""
    for row in rows:
        if len(row.cells) < width or (len(row.cells) > width and filled_width(row) > width):
            cause = (
                "Is it truncated, or not data?" if len(row.cells) < width else "Does a number contain the separator?"
            )
            raise InputError(f"Line {row.line} has {filled_width(row)} cells where the others have {width}. {cause}")
    cells = [cell for row in rows for cell in row.cells[:width]]
    forms, values = np.empty(len(cells), np.int8), np.empty(len(cells), complex)
    for start in range(0, len(cells), _CELLS_PER_GROUP):
        group = slice(start, start + _CELLS_PER_GROUP)
        forms[group], values[group] = parse_cells(cells[group])
    return forms.reshape(-1, width), values.reshape(-1, width)


def _check_words(table: TextTable) -> None:
    """Refuse a word in a column of numbers, and a row of totals or a mistyped number in a column of labels."""
    labels = label_columns(table) & ~np.any(table.forms >= Form.COMPLEX, axis=0)
    stray = np.argwhere((table.forms == Form.TEXT) & ~labels)
    if stray.size:
        raise InputError(f"{table.describe_cell(*stray[0])} is not a number. {_NUMBER_ADVICE}")
    for column in np.flatnonzero(labels).tolist():
        for row in range(len(table.rows)):
            if _SUMMARY.match(table.rows[row].cells[column]):
                raise InputError(f"{table.describe_cell(row, column)} labels a summary, not samples. Delete that line.")
            if _MANGLED_NUMBER.fullmatch(table.rows[row].cells[column]):
                raise InputError(f"{table.describe_cell(row, column)} is not a number. {_NUMBER_ADVICE}")
