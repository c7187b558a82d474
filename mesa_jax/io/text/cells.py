"""Parsing a cell of text as a real or complex number, in the notations of Python, MATLAB, Fortran and spreadsheets."""

import contextlib
import enum
import math
import re

import numpy as np

_UNSIGNED = r"(?:(?:\d+(?:[.,]\d+|\.)?|\.\d+)(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)"
_SIGNED = rf"[+-]?{_UNSIGNED}"
_UNIT = r"(?:im|i|j)"
_IMAGINARY = rf"(?:(?P<before>{_SIGNED})\s*\*?\s*{_UNIT}|{_UNIT}\s*\*?\s*(?P<after>{_SIGNED})|{_UNIT})"

_REAL = re.compile(_SIGNED)
_ALGEBRAIC = re.compile(rf"(?P<real>{_SIGNED})\s*(?P<sign>[+-])\s*{_IMAGINARY}")
_IMAGINARY_ONLY = re.compile(rf"({_SIGNED})\*?{_UNIT}")
# Spreadsheets' errors (#N/A, #DIV/0!) and the usual words for no value.
_MISSING = re.compile(r"n/?a|null|none|missing|-+|#n/a|#[a-z/0]+[!?]")
_UNIT_AFTER_DIGIT = re.compile(r"\dj")
_NO_VALUE = complex(math.nan)
# Room for two of the largest floats, written out in full.
_MAX_NUMBER_LENGTH = 700
# These delete the characters on which `float` and `complex` agree with `parse_cell`. If none is left, they can be used.
_PYTHON_REAL = str.maketrans("", "", "0123456789.eE+-")
_PYTHON_COMPLEX = str.maketrans("", "", "0123456789.eE+-j()")


class Form(enum.IntEnum):
    """The way in which a cell is written. Every form from `MISSING` up stands for a number."""

    BLANK = 0
    TEXT = 1
    MISSING = 2
    REAL = 3
    COMPLEX = 4
    PAIR = 5


def parse_cells(cells: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the form and the value of each cell. One plain form throughout, as in most files, takes a fast path."""
    text = "".join(cells)
    with contextlib.suppress(ValueError):
        if not text.translate(_PYTHON_REAL):
            values = np.array(list(map(float, cells)), complex)
            return np.where(np.isfinite(values), Form.REAL, Form.MISSING), values
        text = text.replace("i", "j")
        is_plain = not text.translate(_PYTHON_COMPLEX) and text.count("j") == len(cells)
        if is_plain and len(_UNIT_AFTER_DIGIT.findall(text)) == len(cells):
            return np.full(len(cells), Form.COMPLEX), np.array([complex(cell.replace("i", "j")) for cell in cells])
    known = {cell: parse_cell(cell) for cell in set(cells)}
    return np.array([known[cell][0] for cell in cells], np.int8), np.array([known[cell][1] for cell in cells], complex)


def parse_cell(cell: str) -> tuple[Form, complex]:
    """Return the form and value of a cell such as `1.5`, `1,5`, `1+2j`, `1 + 2i`, `1+j2` or Fortran's `(1,2)`."""
    text = cell.strip().lower()
    if not text:
        return Form.BLANK, _NO_VALUE
    if len(text) > _MAX_NUMBER_LENGTH:
        return Form.TEXT, _NO_VALUE
    if _REAL.fullmatch(text):
        value = _parse_real(text)
        return (Form.REAL if math.isfinite(value) else Form.MISSING), complex(value)
    bracketed = text[0] == "(" and text[-1] == ")"
    inner = text[1:-1].strip() if bracketed else text
    if match := _ALGEBRAIC.fullmatch(inner):
        imaginary = _parse_real(match["before"] or match["after"] or "1")
        return Form.COMPLEX, complex(_parse_real(match["real"]), -imaginary if match["sign"] == "-" else imaginary)
    if match := _IMAGINARY_ONLY.fullmatch(inner):
        return Form.COMPLEX, complex(0, _parse_real(match[1]))
    parts = [part.strip() for part in inner.split(";" if ";" in inner else ",")]
    if bracketed and len(parts) == 2 and all(map(_REAL.fullmatch, parts)):
        return Form.PAIR, complex(*map(_parse_real, parts))
    return (Form.MISSING if _MISSING.fullmatch(text) else Form.TEXT), _NO_VALUE


def _parse_real(text: str) -> float:
    return float(text.replace(",", ".").replace("d", "e"))
