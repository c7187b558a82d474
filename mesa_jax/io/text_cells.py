"""One cell of text as a number."""

import contextlib
import csv
import enum
import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax._files import marked_encoding
from mesa_jax.arrays.linear import MAX_SENSORS
from mesa_jax.io.stored import check_size


class Form(enum.IntEnum):
    """How a cell is written. Everything from `MISSING` up stands for a number."""

    BLANK = 0
    TEXT = 1
    MISSING = 2
    REAL = 3
    COMPLEX = 4
    PAIR = 5


_UNSIGNED = r"(?:(?:\d+(?:[.,]\d+|\.)?|\.\d+)(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)"
_SIGNED = rf"[+-]?{_UNSIGNED}"
_UNIT = r"(?:im|i|j)"
_IMAGINARY = rf"(?:(?P<before>{_SIGNED})\s*\*?\s*{_UNIT}|{_UNIT}\s*\*?\s*(?P<after>{_SIGNED})|{_UNIT})"

_REAL = re.compile(_SIGNED)
_ALGEBRAIC = re.compile(rf"(?P<real>{_SIGNED})\s*(?P<sign>[+-])\s*{_IMAGINARY}")
_IMAGINARY_ONLY = re.compile(rf"({_SIGNED})\*?{_UNIT}")
# Spreadsheets' errors (#N/A, #DIV/0!) and the usual words for no value.
_MISSING = re.compile(r"n/?a|null|none|missing|-+|#n/a|#[a-z/0]+[!?]")
_AFTER_DIGIT = re.compile(r"\dj")
_NO_VALUE = complex(math.nan)
# Room for two of the largest floats, written out in full.
_LONGEST_NUMBER = 700
# What is left of cells that Python's own parsers read as we do.
_PYTHON_REAL, _PYTHON_COMPLEX = (str.maketrans("", "", f"0123456789.eE+-{more}") for more in ("", "j()"))


def parse_cells(cells: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The forms and values of many cells. Most files have one plain form throughout, which is read at once."""
    text = "".join(cells)
    with contextlib.suppress(ValueError):
        if not text.translate(_PYTHON_REAL):
            values = np.array(list(map(float, cells)), complex)
            return np.where(np.isfinite(values), Form.REAL, Form.MISSING), values
        text = text.replace("i", "j")
        if not text.translate(_PYTHON_COMPLEX) and text.count("j") == len(cells) == len(_AFTER_DIGIT.findall(text)):
            return np.full(len(cells), Form.COMPLEX), np.array([complex(cell.replace("i", "j")) for cell in cells])
    known = {cell: parse_cell(cell) for cell in set(cells)}
    return np.array([known[cell][0] for cell in cells], np.int8), np.array([known[cell][1] for cell in cells], complex)


def parse_cell(cell: str) -> tuple[Form, complex]:
    """The form and value of `1.5`, `1,5`, `1+2j`, `1 + 2i`, `(1+2j)`, `1+j2` or Fortran's `(1,2)`."""
    text = cell.strip().lower()
    if not text:
        return Form.BLANK, _NO_VALUE
    if len(text) > _LONGEST_NUMBER:
        return Form.TEXT, _NO_VALUE
    if _REAL.fullmatch(text):
        value = _number(text)
        return (Form.REAL if math.isfinite(value) else Form.MISSING), complex(value)
    bracketed = text[0] == "(" and text[-1] == ")"
    inner = text[1:-1].strip() if bracketed else text
    if match := _ALGEBRAIC.fullmatch(inner):
        imaginary = _number(match["before"] or match["after"] or "1")
        return Form.COMPLEX, complex(_number(match["real"]), -imaginary if match["sign"] == "-" else imaginary)
    if match := _IMAGINARY_ONLY.fullmatch(inner):
        return Form.COMPLEX, complex(0, _number(match[1]))
    parts = [part.strip() for part in inner.split(";" if ";" in inner else ",")]
    if bracketed and len(parts) == 2 and all(map(_REAL.fullmatch, parts)):
        return Form.PAIR, complex(*map(_number, parts))
    return (Form.MISSING if _MISSING.fullmatch(text) else Form.TEXT), _NO_VALUE


def _number(text: str) -> float:
    return float(text.replace(",", ".").replace("d", "e"))


# ~ From a text file's bytes to rows of cells: the encoding, the line ends and the separator.

# Text is parsed cell by cell in memory, so this much already takes tens of seconds.
MAX_TEXT_BYTES = 10**8
# Each line is some hundreds of bytes in memory. Lines of four short numbers fill the largest file with fewer.
MAX_LINES = 5 * 10**6
# A line of samples can hold this many: four such lines already fill the largest file.
MAX_LINE_CELLS = 10**6
# A longer line is no snapshot of even the largest array, so it holds the samples of one channel.
_LONG_LINE = 250_000
# More lines than any file gives to titles and headings.
MAX_TITLES = 1000
# A rehearsal has this many lines from the start, which settle how up to 100 columns pair, and some from all over.
FIRST_LINES = 20_000
_DIGIT_OUTSIDE_COMMENT = re.compile(r"(?m)^[^#%/\n\d]*+\d")
# In order of preference when they explain the lines equally well. A space stands for any run of white space.
SEPARATORS = ("\t", ";", ",", "|", " ")
# The separator is chosen on this many lines spread through the file, and on this many characters of each.
_SAMPLED_LINES, _SAMPLED_LENGTH = 40, 2000
# Full-width forms, the minus sign, and byte-order marks, which joining files leaves in the middle.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x2212: ord("-"), 0xFEFF: None}
# A comment, but not a spreadsheet's #N/A or #DIV/0! in the first cell.
_COMMENT = re.compile(r"\s*+(?:#(?!N/A|[A-Z/0]+[!?])|%|//)+\s*")
_NOT_CONTENT = re.compile(r'\s*+(?:```.*|"?sep=.?"?|[\s,;|"]*+)')
# A line that opens with one of these is neither of the above, which spares most lines both tests.
_NUMBER_STARTS = frozenset("0123456789+-.(")
# White space inside `1 + 2i` and `1 +2i`, which must not separate cells.
_INNER_SPACE = re.compile(r"(?<=[\d.])\s++([+-])(?:\s+|(?=[\d.]++(?:[eE][+-]?\d+)?[ij]\b))")


class Row(NamedTuple):
    """The cells of one line, and its number counted from 1."""

    line: int
    cells: list[str]
    is_comment: bool


class Lines(NamedTuple):
    """The lines that hold anything, by their numbers, and whether the last one has its line end."""

    text: dict[int, str]
    is_ended: bool


def read_lines(path: Path, rehearse: Callable[[Lines], object] | None = None) -> Lines:
    """Decode a file, whatever its encoding and its line ends.

    `rehearse` is first given a sample of a very long file, so that it can refuse what the rest would only repeat.
    """
    check_size("Reading this text", path.stat().st_size, "Save it as .npy, which has no limit.", MAX_TEXT_BYTES)
    text = decoded(path.read_bytes()).replace("\r\n", "\n").replace("\r", "\n")
    if (count := text.count("\n")) > MAX_LINES:
        raise InputError(f"It has {count:,} lines, above the limit of {MAX_LINES:,}. Save it as .npy, which has none.")
    text = text if text.isascii() else text.translate(_PLAIN)
    every = text.split("\n")

    def numbered(lines: Iterable[tuple[int, str]]) -> Lines:
        kept = {
            n: line for n, line in lines if line and (line[0] in _NUMBER_STARTS or not _NOT_CONTENT.fullmatch(line))
        }
        return Lines(kept, text.endswith("\n"))

    if rehearse is not None and count > 5 * FIRST_LINES:
        places = [
            *range(FIRST_LINES),
            *range(FIRST_LINES, count - 2, count // MAX_SENSORS | 1),
            *range(count - 2, count + 1),
        ]
        sample = numbered((place + 1, every[place]) for place in places)
        if len(_uncommented(sample)) > FIRST_LINES / 3 or not _DIGIT_OUTSIDE_COMMENT.search(text):
            rehearse(sample)
    return numbered(enumerate(every, 1))


def check_long_lines(lines: Lines, num_sensors: int | None) -> None:
    """Refuse, before the slow parsing, very long lines that are too few to be a line for each channel."""
    length = max(map(len, lines.text.values()), default=0)
    if length <= _LONG_LINE:
        return
    # A dead channel's zeros are shorter than the others' samples, but not a hundred times.
    long = {number: line for number, line in lines.text.items() if 100 * len(line) > length}
    longest, count = max(long, key=lambda number: len(long[number])), len(long)
    if count < (num_sensors or 2) and not _COMMENT.match(long[longest]):
        wanted = f"each of the {num_sensors} sensors in `array`" if num_sensors else "each channel"
        raise InputError(
            f"Line {longest} has {length:,} characters. Past {_LONG_LINE:,}, there must be such a line for "
            f"{wanted}, and the file has {count}. Were its line ends lost?"
        )


def check_columns(lines: Lines, separator: str, num_sensors: int | None) -> None:
    """Refuse, before the slow parsing, one column that is too long to be a snapshot, unless one channel is wanted."""
    if num_sensors == 1 or len(lines.text) <= MAX_SENSORS + MAX_TITLES:
        return
    if {len(_split(line, separator)) for line in _sample(lines)} == {1}:
        raise InputError("Its many lines have one column, which is one channel. Give a column or a file for each.")


def _uncommented(lines: Lines) -> list[str]:
    return [line for line in lines.text.values() if line[0] in _NUMBER_STARTS or not _COMMENT.match(line)]


def _sample(lines: Lines) -> list[str]:
    plain = _uncommented(lines)
    return [line[:_SAMPLED_LENGTH] for line in plain[:: -max(1, len(plain) // _SAMPLED_LINES)]]


def choose_separator(lines: Lines) -> str:
    """The separator that leaves most of the text inside numbers."""
    sample = _sample(lines)
    shares = {separator: _numeric_share(sample, separator) for separator in SEPARATORS}
    if len(sample) >= _SAMPLED_LINES and len(lines.text) > MAX_TITLES and not any(shares.values()):
        raise InputError(f"There is no table of numbers; the last line reads {sample[0][:60]!r}.")
    return max(shares, key=lambda separator: round(shares[separator], 1))


def split_rows(lines: Lines, separator: str) -> list[Row]:
    """Each line's cells, without the mark of a comment."""
    rows = []
    for number, line in lines.text.items():
        comment = None if line[0] in _NUMBER_STARTS else _COMMENT.match(line)
        try:
            cells = _split(line[comment.end() :] if comment else line, separator)
        except csv.Error as error:
            raise InputError(f"Line {number} cannot be split into cells ({error}).") from None
        if len(cells) > MAX_LINE_CELLS:
            raise InputError(f"Line {number} has more cells than the limit of {MAX_LINE_CELLS:,}. Save it as .npy.")
        rows.append(Row(number, cells, bool(comment)))
    return rows


def decoded(data: bytes) -> str:
    """In the encoding that the bytes show."""
    encoding = marked_encoding(data)
    if encoding is None and (even := data[0:512:2].count(0)) + (odd := data[1:512:2].count(0)):
        encoding = "utf-16-be" if even > odd else "utf-16-le"
        if abs(even - odd) < len(data[:512]) / 4:
            raise InputError(
                f"The file is not text, or is damaged: byte {data.index(0) + 1} is a NUL. If it has another format, "
                "give it that extension."
            )
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise InputError(f"The file is truncated or damaged: byte {error.start} is not {encoding}.") from None
    # Code pages agree on digits and separators, so a wrong guess can only misspell a title.
    return data.decode("cp1252", errors="replace")


def _numeric_share(lines: list[str], separator: str) -> float:
    """The share of the characters that this separator leaves inside numbers."""
    cells = [cell for line in lines for cell in _split(line, separator)]
    numeric = sum(len(cell) for cell in cells if parse_cell(cell)[0] >= Form.MISSING)
    return numeric / max(1, sum(map(len, cells)))


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(_INNER_SPACE.sub(r"\1", line).split())
    elif separator != "\t":
        line = line.replace("\t", " ")
    if '"' in line or not line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    else:
        cells = line.split(separator)
    return list(map(str.strip, _rejoined(cells, separator) if "(" in line else cells))


def _rejoined(cells: list[str], separator: str) -> list[str]:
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
