"""Sensor positions in Acoular's XML: a `pos` element for each, with x, y and z in metres."""

import math
from pathlib import Path
from xml.parsers import expat

import numpy as np

from mesa_jax.recordings.formats.text.cells import Form, parse_cell
from mesa_jax.recordings.formats.text.lines import decoded

# The format has two levels.
_DEEPEST = 32


def read_xml(path: Path) -> np.ndarray:
    """`(sensors, 3)`, in the file's order. Entities are refused, so nothing is expanded or fetched."""
    parser, points, depth = expat.ParserCreate(), [], 0

    def opening(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > _DEEPEST:
            raise ValueError(f"Line {parser.CurrentLineNumber} is nested more than {_DEEPEST} elements deep.")
        if name.rpartition(":")[2].lower() == "pos":
            given = {key.lower(): value for key, value in attributes.items()}
            points.append([_metres(given, axis, parser.CurrentLineNumber) for axis in "xyz"])

    def closing(_name: str) -> None:
        nonlocal depth
        depth -= 1

    def refuse(*_declaration: object) -> None:
        raise ValueError(f"Line {parser.CurrentLineNumber} declares an XML entity or default, which is never expanded.")

    parser.StartElementHandler, parser.EndElementHandler = opening, closing
    parser.EntityDeclHandler = parser.AttlistDeclHandler = refuse
    try:
        parser.Parse(decoded(path.read_bytes()).lstrip("\ufeff \t\r\n"), True)
    except expat.ExpatError as error:
        raise ValueError(f"The file is truncated, damaged or not XML ({error}).") from None
    if not points:
        raise ValueError('Found no sensor. Acoular\'s XML has an element such as <pos x="0.1" y="0" z="0"/> for each.')
    return np.array(points)


def _metres(attributes: dict[str, str], axis: str, line: int) -> float:
    text = attributes.get(axis, "0" if axis == "z" else None)
    if text is None:
        raise ValueError(f"Line {line}: the sensor has no {axis}.")
    form, value = parse_cell(text.replace("\N{MINUS SIGN}", "-"))
    if form != Form.REAL or not math.isfinite(value.real):
        raise ValueError(f"Line {line}: {axis}={text[:40]!r} is not a position. Write one finite number, in metres.")
    return value.real
