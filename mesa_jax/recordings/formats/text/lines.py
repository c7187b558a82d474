"""From a text file's bytes to rows of cells: the encoding, the line ends and the separator."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

from mesa_jax.files import marked_encoding
from mesa_jax.recordings.formats.stored import check_size
from mesa_jax.recordings.formats.text.cells import Form, parse_cell

# Text is parsed cell by cell in memory, so this much already takes tens of seconds.
MAX_TEXT_BYTES = 10**8
# In order of preference when they explain the lines equally well. A space stands for any run of white space.
_SEPARATORS = ("\t", ";", ",", "|", " ")
# The separator is chosen on this many lines spread through the file.
_SAMPLED_LINES = 40
# Full-width forms, the minus sign, and byte-order marks, which joining files leaves in the middle.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x2212: ord("-"), 0xFEFF: None}
# A comment, but not a spreadsheet's #N/A or #DIV/0! in the first cell.
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])|%|//)+\s*")
_NOT_CONTENT = re.compile(r'\s*(?:```.*|"?sep=.?"?|[\s,;|"]*)')
# White space inside `1 + 2i` and `1 +2i`, which must not separate cells.
_INNER_SPACE = re.compile(r"(?<=[\d.])\s+([+-])(?:\s+|(?=[\d.]+(?:[eE][+-]?\d+)?[ij]\b))")


class Row(NamedTuple):
    """The cells of one line, and its number counted from 1."""

    line: int
    cells: list[str]
    is_comment: bool


def read_rows(path: Path) -> tuple[list[Row], str, bool]:
    """The lines that hold anything, their separator, and whether the last one has its line end."""
    check_size("Reading this text", path.stat().st_size, "Save it as .npy, which has no limit.", MAX_TEXT_BYTES)
    text = _decoded(path.read_bytes())
    text = text if text.isascii() else text.translate(_PLAIN)
    numbered = enumerate(re.split(r"\r\n|\r|\n", text), 1)
    lines = {number: line for number, line in numbered if not _NOT_CONTENT.fullmatch(line)}
    plain = [(number, line) for number, line in lines.items() if not _COMMENT.match(line)]
    sample = plain[:: -max(1, len(plain) // _SAMPLED_LINES)]
    separator = max(_SEPARATORS, key=lambda candidate: _numeric_share(sample, candidate))
    rows = []
    for number, line in lines.items():
        comment = _COMMENT.match(line)
        rows.append(Row(number, _split(number, line[comment.end() :] if comment else line, separator), bool(comment)))
    return rows, separator, text.endswith(("\n", "\r"))


def _decoded(data: bytes) -> str:
    encoding = marked_encoding(data)
    if encoding is None and (even := data[0:512:2].count(0)) + (odd := data[1:512:2].count(0)):
        encoding = "utf-16-be" if even > odd else "utf-16-le"
        if abs(even - odd) < len(data[:512]) / 4:
            raise ValueError("The file is not text. Give it the extension of its real format.")
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(f"The file is truncated or damaged: byte {error.start} is not {encoding}.") from None
    # Code pages agree on digits and separators, so a wrong guess can only misspell a title.
    return data.decode("cp1252", errors="replace")


def _numeric_share(lines: list[tuple[int, str]], separator: str) -> float:
    """The share of the characters that this separator leaves inside numbers."""
    cells = [cell for number, line in lines for cell in _split(number, line, separator, strict=False)]
    numeric = sum(len(cell) for cell in cells if parse_cell(cell)[0] >= Form.MISSING)
    return round(numeric / max(1, sum(map(len, cells))), 1)


def _split(number: int, line: str, separator: str, strict: bool = True) -> list[str]:
    if separator == " ":
        line = " ".join(_INNER_SPACE.sub(r"\1", line).split())
    elif separator != "\t":
        line = line.replace("\t", " ")
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        if strict:
            raise ValueError(f"Line {number} cannot be split into cells ({error}).") from None
        return [line]
    return [cell.strip() for cell in (_rejoined(cells, separator) if "(" in line else cells)]


def _rejoined(cells: list[str], separator: str) -> list[str]:
    """Undo the splits inside brackets, as in Fortran's unquoted `(1,2)`."""
    whole: list[str] = []
    for cell in cells:
        if whole and whole[-1].lstrip().startswith("(") and ")" not in whole[-1] and "(" not in cell:
            whole[-1] += separator + cell
        else:
            whole.append(cell)
    return whole
