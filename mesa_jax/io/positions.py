"""The entry point for sensor positions, and the reader of Acoular's XML. Tables are read in `text/positions.py`."""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from xml.sax import ContentHandler, SAXParseException

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax._files import decode_text
from mesa_jax.arrays.linear import MAX_SENSORS
from mesa_jax.io.stored import check_file, check_size, prefix_errors
from mesa_jax.io.text.cells import Form, parse_cell
from mesa_jax.io.text.lines import SPREADSHEET_ADVICE, SPREADSHEET_SUFFIXES
from mesa_jax.io.text.positions import read_text_positions

# Room for the largest array, with long remarks, in UTF-16.
_MAX_BYTES = 2 * 10**6
# Acoular's format has two levels.
_MAX_XML_DEPTH = 32


class Positions(NamedTuple):
    """Sensor positions as a file gives them.

    Attributes:
        values: `(sensors,)` along a line, `(sensors, 2)` or `(sensors, 3)`.
        unit_m: Their unit in metres, or None if the file names no unit or names wavelengths.
        is_geographic: Whether they came from latitudes and longitudes, so that x is east and y north.
    """

    values: np.ndarray
    unit_m: float | None
    is_geographic: bool = False


def read_positions(path: str | os.PathLike[str]) -> Positions:
    """Read x, y and z, or latitude and longitude, for each sensor. An ambiguous file raises `InputError`."""
    file = Path(path)
    with prefix_errors(os.fspath(path)):
        check_file(file)
        if (suffix := file.suffix.lower()) in SPREADSHEET_SUFFIXES:
            raise InputError(SPREADSHEET_ADVICE)
        check_size("Reading these positions", file.stat().st_size, "Is it the recording?", _MAX_BYTES)
        found = Positions(_read_xml(file), 1.0) if suffix == ".xml" else Positions(*read_text_positions(file))
        if not 2 <= len(found.values) <= MAX_SENSORS:
            raise InputError(f"An array has 2 to {MAX_SENSORS:,} sensors, and the file has {len(found.values):,}.")
    return found


def _read_xml(path: Path) -> np.ndarray:
    """Return `(sensors, 3)` in metres, from the `pos` elements of Acoular's XML. Nothing is expanded or fetched."""
    import defusedxml.sax

    text = decode_text(path.read_bytes()).lstrip("\ufeff \t\r\n")
    parser = defusedxml.sax.make_parser()
    handler = _SensorHandler(parser.getLineNumber)
    parser.setContentHandler(handler)
    # Default attributes are copied into every element, so they can multiply a file's size as entities do.
    parser.forbid_dtd = "<!ATTLIST" in text
    # A DOCTYPE may name an external DTD, which the standard library's parser then skips without opening it.
    parser.forbid_external = False
    try:
        parser.feed(text)
        parser.close()
    except defusedxml.DefusedXmlException:
        line = parser.getLineNumber()
        raise InputError(f"Line {line} declares an XML entity or default, which is never expanded.") from None
    except SAXParseException as error:
        cause = f"{error.getMessage()}: line {error.getLineNumber()}, column {error.getColumnNumber()}"
        raise InputError(f"The file is truncated, damaged or not XML ({cause}).") from None
    if not handler.points:
        raise InputError('Found no sensor. Acoular\'s XML has an element such as <pos x="0.1" y="0" z="0"/> for each.')
    return np.array(handler.points)


class _SensorHandler(ContentHandler):
    """A SAX handler that collects x, y and z from each `pos` element."""

    def __init__(self, current_line: Callable[[], int]) -> None:
        super().__init__()
        self.points: list[list[float]] = []
        self._current_line = current_line
        self._depth = 0

    def startElement(self, name: str, attrs: Any) -> None:
        self._depth += 1
        if self._depth > _MAX_XML_DEPTH:
            raise InputError(f"Line {self._current_line()} is nested more than {_MAX_XML_DEPTH} elements deep.")
        if name.rpartition(":")[2].lower() == "pos":
            attributes = {key.lower(): value for key, value in attrs.items()}
            self.points.append([_metres(attributes, axis, self._current_line()) for axis in "xyz"])

    def endElement(self, name: str) -> None:
        self._depth -= 1


def _metres(attributes: dict[str, str], axis: str, line: int) -> float:
    """Return one coordinate of a `pos` element. Only z may be absent."""
    text = attributes.get(axis, "0" if axis == "z" else None)
    if text is None:
        raise InputError(f"Line {line}: the sensor has no {axis}.")
    form, value = parse_cell(text.replace("\N{MINUS SIGN}", "-"))
    if form != Form.REAL or not math.isfinite(value.real):
        raise InputError(f"Line {line}: {axis}={text[:40]!r} is not a position. Write one finite number, in metres.")
    return value.real
