"""From rows of cells to a rectangle of numbers and the headings above it."""

import contextlib
import functools
import gc
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.io.text_cells import (
    Form,
    Lines,
    Row,
    check_columns,
    check_long_lines,
    choose_separator,
    parse_cell,
    parse_cells,
    split_rows,
)

_FORMS_EXPECTED = "Write numbers as 1.5, 1+2j, 1+2i or (1,2), without units or thousands separators."
# Whether a row is data or headings shows in this many cells.
_TELLING_CELLS = 1000
# A table's width shows in about this many rows, spread through it.
_TELLING_ROWS = 5000
# Rows are parsed in groups of about this many cells, so that one odd cell slows few others.
_GROUP_CELLS = 2**14
_DIGIT = re.compile(r"\d")
_DIGITS = re.compile(r"(?<![\d.,])[\d.,]*\d")
_SUMMARY = re.compile(r"(?i)(?:(?:grand |sub)?totals?|summe?|gesamt|mean|average|avg|median|std\w*|min|max)\b")
# Made of a number's characters, and not a date.
_MANGLED_NUMBER = re.compile(r'(?!\d+([-.])\d+\1\d+)(?=[-+("\d])(?=.*\d)[-+()"*.,;<∠°\d\seEijIJ]+')
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class TextTable:
    """The data rows of a text file.

    Attributes:
        above: The titles and headings, from the top.
        rows: The rows of data.
        forms: `(rows, columns)`, how each cell is written.
        values: `(rows, columns)`, complex, and NaN where a cell holds no number.
        separator: What lies between cells.
    """

    above: list[Row]
    rows: list[Row]
    forms: np.ndarray
    values: np.ndarray
    separator: str

    def place(self, row: int, column: int) -> str:
        """A cell's line, column and text, to open a message."""
        return f"Line {self.rows[row].line}, column {column + 1}: {self.rows[row].cells[column][:40]!r}"


def read_table(lines: Lines, num_sensors: int | None) -> TextTable:
    """A table of samples, less any column numbers above it. One that stops inside a number is refused."""
    check_long_lines(lines, num_sensors)
    separator = choose_separator(lines)
    check_columns(lines, separator, num_sensors)
    with _uncollected():
        everything = split_rows(lines, separator)
        rows = _from_first_numbers(everything, separator)
        table = tabulated(everything, separator, rows[len(rows) > 1 and _is_numbered_header(*rows[:2])])
    last = table.forms[:, -1]
    if not lines.is_ended and last[-1] == Form.REAL and np.sum(last >= Form.COMPLEX) > len(last) / 2:
        place = table.place(-1, table.forms.shape[1] - 1)
        raise InputError(f"{place} has no imaginary part and no line end: the file is truncated.")
    return table


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Rows hold no cycles, and the garbage collector would spend half of a long file's time in looking for them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def tabulated(everything: list[Row], separator: str, first: Row | None = None, least_width: int = 0) -> TextTable:
    """The rows from `first`, or from where the numbers start. A ragged row or a stray word among them is refused."""
    first = first or _from_first_numbers(everything, separator)[0]
    rows = [row for row in everything if row.line >= first.line and not row.is_comment]
    above = [row for row in everything if row.line < first.line]
    table = TextTable(above, rows, *_parsed(rows, max(_usual_width(rows), least_width)), separator)
    _check_words(table)
    return table


def _from_first_numbers(everything: list[Row], separator: str) -> list[Row]:
    rows = [row for row in everything if not row.is_comment]
    if not rows:
        raise InputError("The file is empty, apart from blank lines and comments.")
    width = _usual_width(rows)
    # Where half the columns or more are labels, the data are the rows that have numbers where the last row does.
    last = _numbers(rows[-1])
    is_labelled = len(rows) > 1 and any(last) and _numbers(rows[-2]) == last and not _is_data(rows[-1], width)
    for place, row in enumerate(rows):
        if _is_data(row, width) or (is_labelled and _numbers(row) == last and filled_width(row) == width):
            return rows[place:]
    shown = separator.join(rows[-1].cells)[:60]
    raise InputError(f"There is no row of numbers; line {rows[-1].line} reads {shown!r}. {_FORMS_EXPECTED}")


def _numbers(row: Row) -> list[bool]:
    return [parse_cell(cell)[0] >= Form.REAL for cell in row.cells[:_TELLING_CELLS]]


def filled_width(row: Row) -> int:
    """The number of cells up to the last one that holds anything."""
    if row.cells and row.cells[-1]:
        return len(row.cells)
    return next((count for count in range(len(row.cells), 0, -1) if row.cells[count - 1]), 0)


def _usual_width(rows: list[Row]) -> int:
    sample = rows[:: len(rows) // _TELLING_ROWS | 1]
    counts = Counter(filled_width(row) for row in sample if any(map(_DIGIT.search, row.cells)))
    return max(counts, key=lambda width: (counts[width] * width, width), default=1)


def _is_data(row: Row, width: int) -> bool:
    cells = [cell for cell in row.cells[:_TELLING_CELLS] if cell.strip("-")]  # A row of dashes is a rule, or no units.
    forms = [parse_cell(cell)[0] for cell in cells]
    numbers = sum(form >= Form.MISSING for form in forms)
    return max(forms, default=0) >= Form.COMPLEX or 2 * numbers > min(width, _TELLING_CELLS)


def _is_numbered_header(first: Row, second: Row) -> bool:
    """Column numbers as pandas writes them, or rising sensor positions above complex values."""
    numbers = [
        (form, value.real) for form, value in map(parse_cell, first.cells[:_TELLING_CELLS]) if form >= Form.MISSING
    ]
    if len(numbers) < 2 and first.cells[: filled_width(first)] not in (["0"], ["", "0"]):
        return False
    if any(form != Form.REAL for form, _ in numbers):
        return False
    values = [value for _, value in numbers]
    if any(parse_cell(cell)[0] >= Form.COMPLEX for cell in second.cells[:_TELLING_CELLS]):
        return bool(np.all(np.diff(values) > 0))
    return counts_up(np.array(values))


def _parsed(rows: list[Row], width: int) -> tuple[np.ndarray, np.ndarray]:
    for row in rows:
        if len(row.cells) < width or (len(row.cells) > width and filled_width(row) > width):
            cause = (
                "Is it truncated, or not data?" if len(row.cells) < width else "Does a number contain the separator?"
            )
            raise InputError(f"Line {row.line} has {filled_width(row)} cells where the others have {width}. {cause}")
    cells = [cell for row in rows for cell in row.cells[:width]]
    forms, values = np.empty(len(cells), np.int8), np.empty(len(cells), complex)
    for start in range(0, len(cells), _GROUP_CELLS):
        group = slice(start, start + _GROUP_CELLS)
        forms[group], values[group] = parse_cells(cells[group])
    return forms.reshape(-1, width), values.reshape(-1, width)


def counts_up(values: np.ndarray) -> bool:
    """Whether a column goes up in ones from 0 or 1, as an index does."""
    return bool(values[0] in (0, 1) and np.all(np.diff(values) == 1))


def label_columns(table: TextTable) -> np.ndarray:
    """Which columns hold more words than numbers: names, dates and remarks."""
    return np.sum(table.forms == Form.TEXT, axis=0) > np.sum(table.forms >= Form.REAL, axis=0)


def _check_words(table: TextTable) -> None:
    labels = label_columns(table) & ~np.any(table.forms >= Form.COMPLEX, axis=0)
    stray = np.argwhere((table.forms == Form.TEXT) & ~labels)
    if stray.size:
        raise InputError(f"{table.place(*stray[0])} is not a number. {_FORMS_EXPECTED}")
    for column in np.flatnonzero(labels).tolist():
        for row in range(len(table.rows)):
            if _SUMMARY.match(table.rows[row].cells[column]):
                raise InputError(f"{table.place(row, column)} labels a summary, not samples. Delete that line.")
            if _MANGLED_NUMBER.fullmatch(table.rows[row].cells[column]):
                raise InputError(f"{table.place(row, column)} is not a number. {_FORMS_EXPECTED}")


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
                only_grouped = only_grouped and (not mark or bool(_GROUPED.fullmatch(digits)))
    fix = "Save the file with one decimal mark and no thousands separators."
    if "," in first and "." in first:
        other = table.rows[first["."][0]].line
        raise InputError(f"{table.place(*first[','])} has a comma, but line {other} has a decimal point. {fix}")
    doubtful = first.get(",") or (first.get(".") if table.separator == ";" else None)
    if doubtful and only_grouped and "" in first:
        raise InputError(f"{table.place(*doubtful)} could hold decimals or thousands. {fix}")


# ~ What the headings of a table say about its columns.

_WORDS = {
    "real": r"re|real\w*|i|inphase|r[ée]el\w*",
    "imag": r"im|imag\w*|q|quad\w*",
    "magnitude": r"mag\w*|abs\w*|amp|ampl\w*|mod|modul\w*|betrag|db\w?",
    "phase": r"ph|pha|phase\w*|phs|phi|ang|angle|arg\w*|deg\w*|rad|radians?|grad|winkel|°",
}
_COUNTER = re.compile(r"(?:unnamed: 0|#|n|t|no\.?|nr\.?|id|idx|index|row|sample|snapshot|time|timestamp)(?: ?[(\[].*)?")
_NUMBER = r"(?: ?(?:id|idx|index|no|nr|num|number|name|label))?"
_CHANNEL = re.compile(
    rf"(?:ch|chan|channel|kanal|canal|sensor|ant|antenna|element|mic|microphone|rx|receiver){_NUMBER}"
)
_SAMPLE = re.compile(
    rf"(?:sample|snapshot|snap|frame|block|time|timestamp|t|n|k|idx|index){_NUMBER}(?: [mun]?s| sec\w*)?"
)


class Headings(NamedTuple):
    """One name for each column, the line that they are on, and the names of empty columns beyond the last."""

    line: int
    names: list[str]
    beyond: list[str]


def words_of(name: str) -> list[str]:
    """The words and numbers in a name, in lower case."""
    spaced = re.sub(r"(?i)in[- _]?phase", "inphase", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name))
    return re.findall(r"[^\W\d_]+|\d+|°", spaced.lower())


def part_named(name: str) -> str | None:
    """Which part of a complex number a heading names: "real", "imag", "magnitude", "phase" or None."""
    words = [word for word in words_of(name) if not word.isdigit()]
    return _part(tuple(words)) if words else None


@functools.lru_cache
def _part(words: tuple[str, ...]) -> str | None:
    return next((part for part, pattern in _WORDS.items() if any(re.fullmatch(pattern, word) for word in words)), None)


def is_counter(name: str) -> bool:
    """Whether a heading names an index or a time."""
    return bool(_COUNTER.fullmatch(name.lower()))


def is_channel(name: str) -> bool:
    """Whether a heading says that its cells name channels or sensors."""
    return bool(_CHANNEL.fullmatch(" ".join(words_of(name))))


def is_sample(name: str) -> bool:
    """Whether a heading says that its cells number samples, or give their time."""
    return bool(_SAMPLE.fullmatch(" ".join(words_of(name))))


def find_headings(table: TextTable) -> Headings | None:
    """The row above the data that says most: one that names parts, or else the one with most distinct names."""
    width = table.values.shape[1]
    candidates = []
    for row in table.above:
        beyond = []
        names = row.cells[: max(filled_width(row), min(width, len(row.cells)))]
        if width < len(names) <= len(table.rows[0].cells):  # The last columns are empty.
            names, beyond = names[:width], names[width:]
        if len(names) == width - 1 and width > 2:  # R writes no heading above the row names.
            names = ["", *names]
        if len(names) == width and 2 * sum(map(bool, names)) >= width:
            candidates.append(Headings(row.line, names, beyond))

    def detail(headings: Headings) -> tuple[int, int, int]:
        parts = set(map(part_named, headings.names))
        named = 2 if {"real", "imag"} <= parts else int("phase" in parts)
        return named, len(set(headings.names)), headings.line

    return max(candidates, key=detail, default=None)


def named_pairs(headings: Headings, columns: list[int]) -> list[tuple[int, int]]:
    """The columns of each channel's real and imaginary part, matched by the rest of their names."""
    found: dict[tuple[str, ...], dict[str, list[int]]] = defaultdict(lambda: {"real": [], "imag": []})
    parts = {column: part_named(headings.names[column]) for column in columns}
    if not {"real", "imag"} <= set(parts.values()):
        return []
    for column, part in parts.items():
        if part in ("real", "imag"):
            rest = tuple(word for word in words_of(headings.names[column]) if not re.fullmatch(_WORDS[part], word))
            found[rest][part].append(column)
    pairs: list[tuple[int, int]] = []
    for channel in found.values():
        if len(channel["real"]) != len(channel["imag"]):
            lone = headings.names[max(channel.values(), key=len)[-1]]
            raise InputError(f"Line {headings.line}: the column {lone!r} has no matching real or imaginary column.")
        pairs += zip(channel["real"], channel["imag"], strict=True)
    return sorted(pairs, key=min)


def numbered_order(names: list[str]) -> list[int] | None:
    """The order of names that differ only in a number or a letter, such as ch2, ch0, ch1. Otherwise None."""
    words = [words_of(name) for name in names]
    if len(set(map(len, words))) > 1:
        return None
    varying = [place for place in zip(*words, strict=True) if len(set(place)) > 1]
    if len(varying) != 1 or len(set(varying[0])) < len(names) or any(re.search(r"(?:^|\W)-\d", name) for name in names):
        return None
    labels = varying[0]
    if not (all(map(str.isdigit, labels)) or all(len(label) == 1 for label in labels)):
        return None
    return sorted(range(len(names)), key=lambda place: (len(labels[place].lstrip("0")), labels[place].lstrip("0")))
