"""From a text file to rows of cells: its lines, its comments and its separator."""

import csv
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from mesa_jax._checks import InputError
from mesa_jax._files import decode_text
from mesa_jax.arrays.linear import MAX_SENSORS
from mesa_jax.io.stored import check_size
from mesa_jax.io.text.cells import Form, parse_cell

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
SPREADSHEET_SUFFIXES = (".xlsx", ".xls", ".ods")
SPREADSHEET_ADVICE = "Export the sheet as CSV."
# In order of preference when they explain the lines equally well. A space stands for any run of white space.
SEPARATORS = ("\t", ";", ",", "|", " ")

# Text is parsed cell by cell in memory, so this much already takes tens of seconds.
MAX_TEXT_BYTES = 10**8
# More lines than any file gives to titles and headings.
MAX_TITLE_LINES = 1000
# Each line is some hundreds of bytes in memory. Lines of four short numbers fill the largest file with fewer.
_MAX_LINES = 5 * 10**6
# Four lines of this many samples already fill the largest file.
_MAX_CELLS_PER_LINE = 10**6
# Longer than a snapshot of the largest array, so a longer line must hold the samples of one channel.
_MAX_SNAPSHOT_LINE_LENGTH = 250_000
# A preview starts with this many lines, which settle how up to 100 columns pair into complex numbers.
_PREVIEW_LINES = 20_000
# The separator is chosen on this many lines spread through the file, and on this many characters of each.
_SAMPLED_LINES, _SAMPLED_LENGTH = 40, 2000

# Full-width forms, the minus sign, and byte-order marks, which joining files leaves in the middle.
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x2212: ord("-"), 0xFEFF: None}
# Only these runs are translated, which is much faster than translating a whole file.
_NON_ASCII = re.compile(r"[^\0-\x7f]+")
# A comment, but not a spreadsheet's #N/A or #DIV/0! in the first cell.
_COMMENT = re.compile(r"\s*+(?:#(?!N/A|[A-Z/0]+[!?])|%|//)+\s*")
# A Markdown fence, Excel's `sep=` line, or a row of empty cells.
_NOT_CONTENT = re.compile(r'\s*+(?:```.*|"?sep=.?"?|[\s,;|"]*+)')
# A line that opens with one of these is neither of the above, which spares most lines both tests.
_NUMBER_STARTS = frozenset("0123456789+-.(")
_DIGIT_OUTSIDE_COMMENT = re.compile(r"(?m)^[^#%/\n\d]*+\d")
# White space inside `1 + 2i` and `1 +2i`, which must not separate cells.
_INNER_SPACE = re.compile(r"(?<=[\d.])\s++([+-])(?:\s+|(?=[\d.]++(?:[eE][+-]?\d+)?[ij]\b))")


class Lines(NamedTuple):
    """The lines that are not blank, keyed by line number, and whether the file ends with a line end."""

    text: dict[int, str]
    is_ended: bool


class Row(NamedTuple):
    """One line's number, counted from 1, and its cells."""

    line: int
    cells: list[str]
    is_comment: bool


def read_lines(path: Path, check_preview: Callable[[Lines], object] | None = None) -> Lines:
    """Return a file's lines, whatever its encoding and its line ends.

    `check_preview` is first given a sample of a very long file, so that it can refuse a bad one early.
    """
    check_size("Reading this text", path.stat().st_size, "Save it as .npy, which has no limit.", MAX_TEXT_BYTES)
    text = decode_text(path.read_bytes()).replace("\r\n", "\n").replace("\r", "\n")
    if (count := text.count("\n")) > _MAX_LINES:
        raise InputError(f"It has {count:,} lines, above the limit of {_MAX_LINES:,}. Save it as .npy, which has none.")
    text = text if text.isascii() else _NON_ASCII.sub(lambda run: run[0].translate(_TO_ASCII), text)
    all_lines = text.split("\n")

    def numbered(lines: Iterable[tuple[int, str]]) -> Lines:
        kept = {
            n: line for n, line in lines if line and (line[0] in _NUMBER_STARTS or not _NOT_CONTENT.fullmatch(line))
        }
        return Lines(kept, text.endswith("\n"))

    if check_preview is not None and count > 5 * _PREVIEW_LINES:
        indices = [
            *range(_PREVIEW_LINES),
            *range(_PREVIEW_LINES, count - 2, count // MAX_SENSORS | 1),
            *range(count - 2, count + 1),
        ]
        sample = numbered((index + 1, all_lines[index]) for index in indices)
        if len(_uncommented(sample)) > _PREVIEW_LINES / 3 or not _DIGIT_OUTSIDE_COMMENT.search(text):
            check_preview(sample)
    return numbered(enumerate(all_lines, 1))


def choose_separator(lines: Lines) -> str:
    """Return the separator that leaves the largest share of the text inside numbers."""
    sample = _sample_lines(lines)
    shares = {separator: _numeric_share(sample, separator) for separator in SEPARATORS}
    if len(sample) >= _SAMPLED_LINES and len(lines.text) > MAX_TITLE_LINES and not any(shares.values()):
        raise InputError(f"There is no table of numbers; the last line reads {sample[0][:60]!r}.")
    return max(shares, key=lambda separator: round(shares[separator], 1))


def split_rows(lines: Lines, separator: str) -> list[Row]:
    """Split each line into cells, after removing any comment mark."""
    rows = []
    for number, line in lines.text.items():
        comment = None if line[0] in _NUMBER_STARTS else _COMMENT.match(line)
        try:
            cells = _split_line(line[comment.end() :] if comment else line, separator)
        except csv.Error as error:
            raise InputError(f"Line {number} cannot be split into cells ({error}).") from None
        if len(cells) > _MAX_CELLS_PER_LINE:
            raise InputError(
                f"Line {number} has more cells than the limit of {_MAX_CELLS_PER_LINE:,}. Save it as .npy."
            )
        rows.append(Row(number, cells, bool(comment)))
    return rows


def check_long_lines(lines: Lines, num_sensors: int | None) -> None:
    """Refuse, before the slow parsing, very long lines that are too few to be one for each channel."""
    length = max(map(len, lines.text.values()), default=0)
    if length <= _MAX_SNAPSHOT_LINE_LENGTH:
        return
    # A dead channel's zeros are shorter than the others' samples, but not a hundred times.
    long = {number: line for number, line in lines.text.items() if 100 * len(line) > length}
    longest, count = max(long, key=lambda number: len(long[number])), len(long)
    if count < (num_sensors or 2) and not _COMMENT.match(long[longest]):
        wanted = f"each of the {num_sensors} sensors in `array`" if num_sensors else "each channel"
        raise InputError(
            f"Line {longest} has {length:,} characters. Past {_MAX_SNAPSHOT_LINE_LENGTH:,}, there must be such a "
            f"line for {wanted}, and the file has {count}. Were its line ends lost?"
        )


def check_several_columns(lines: Lines, separator: str, num_sensors: int | None) -> None:
    """Refuse, before the slow parsing, one column too long to be a snapshot, unless one channel is expected."""
    if num_sensors == 1 or len(lines.text) <= MAX_SENSORS + MAX_TITLE_LINES:
        return
    if {len(_split_line(line, separator)) for line in _sample_lines(lines)} == {1}:
        raise InputError("Its many lines have one column, which is one channel. Give a column or a file for each.")


def _uncommented(lines: Lines) -> list[str]:
    return [line for line in lines.text.values() if line[0] in _NUMBER_STARTS or not _COMMENT.match(line)]


def _sample_lines(lines: Lines) -> list[str]:
    """Return the starts of a few lines from all through the file, the last line first."""
    plain = _uncommented(lines)
    return [line[:_SAMPLED_LENGTH] for line in plain[:: -max(1, len(plain) // _SAMPLED_LINES)]]


def _numeric_share(lines: list[str], separator: str) -> float:
    """Return the share of the characters that a separator leaves inside numbers."""
    cells = [cell for line in lines for cell in _split_line(line, separator)]
    numeric = sum(len(cell) for cell in cells if parse_cell(cell)[0] >= Form.MISSING)
    return numeric / max(1, sum(map(len, cells)))


def _split_line(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(_INNER_SPACE.sub(r"\1", line).split())
    elif separator != "\t":
        line = line.replace("\t", " ")
    if '"' in line or not line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    else:
        cells = line.split(separator)
    return list(map(str.strip, _rejoin_brackets(cells, separator) if "(" in line else cells))


def _rejoin_brackets(cells: list[str], separator: str) -> list[str]:
    """Undo the splits inside brackets, as in Fortran's unquoted `(1,2)`."""
    groups: list[list[str]] = []
    is_open = False
    for cell in cells:
        if is_open and "(" not in cell:
            groups[-1].append(cell)
        else:
            groups.append([cell])
            is_open = cell.lstrip().startswith("(")
        is_open = is_open and ")" not in cell
    return list(map(separator.join, groups))
