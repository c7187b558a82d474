"""What headings and remarks say about positions: the axis, and the unit."""

import re
import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.arrays.linear import MAX_SENSORS
from mesa_jax.io.stored import check_file, check_size, hinting, listed
from mesa_jax.io.text_cells import (
    MAX_TITLES,
    SEPARATORS,
    Form,
    Lines,
    Row,
    choose_separator,
    parse_cell,
    read_lines,
    split_rows,
)
from mesa_jax.io.text_table import TextTable, counts_up, filled_width, label_columns, tabulated, words_of

AXES = ("x", "y", "z")
UNITS = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001, "um": 1e-6, "in": 0.0254, "ft": 0.3048, "wavelengths": None}

# A longer cell is a remark, not a heading.
_LONGEST = 60
_METRE = "m[eè]t(?:er|re|ro)s?"
_SPELLINGS = {
    "m": f"m|{_METRE}",
    "dm": f"dm|deci{_METRE}",
    "cm": f"cm|[cz]enti{_METRE}",
    "mm": f"mm|mill?i{_METRE}",
    "um": f"[uµμ]m|microns?|micro{_METRE}",
    "in": "in|inch|inches",
    "ft": "ft|foot|feet",
    "wavelengths": "λ|lambdas?|wl|wavelengths?",
}
_POSITION = re.compile(r"pos|positions?|locations?|loc|[ck]oord\w*|offsets?|distances?")
_ANGLE = re.compile(r"angles?|az|azimuths?|bearings?|theta|phi|deg|degrees|rad|radians|°")
_FILLER = re.compile(r"axis|sensors?|mics?|microphones?|ant|antennas?|elements?|array|units?")
# A word that is called a unit, in brackets or after "in". One after a number is a length, as in "radius 46 mm".
_REMARKED = re.compile(r"(?:(?:\bin|\bunits?\b[ :=]*(?:in\b)?|[(\[]) *|^\W*(?=\w+\W*$))(?=([^\W\d_]+)\b(?! *[/=\d]))")


def _unit(word: str) -> str | None:
    return next((unit for unit, spellings in _SPELLINGS.items() if re.fullmatch(spellings, word)), None)


def _parts(name: str) -> tuple[list[str], list[str], bool]:
    """A heading's axes and units, and whether it is about a position and nothing else."""
    words = [part for word in words_of(name) for part in _unglued(word)]
    axes = [word for word in words if word in AXES]
    units = [unit for word in words if (unit := _unit(word))]
    rest = [word for word in words if not (word in AXES or _unit(word) or _FILLER.fullmatch(word))]
    axes = axes or ["position"] * any(map(_POSITION.fullmatch, rest))
    return axes, units, all(map(_POSITION.fullmatch, rest))


def _unglued(word: str) -> list[str]:
    """The two words in `xpos`, `posx` and `xmm`."""
    if word[0] in AXES and (_POSITION.fullmatch(word[1:]) or _unit(word[1:])):
        return [word[0], word[1:]]
    return [word[:-1], word[-1]] if word[-1] in AXES and _POSITION.fullmatch(word[:-1]) else [word]


def axis_named(name: str) -> str | None:
    """The axis of a heading such as `x_mm` or `Pos Y (cm)`, or "position" for one that does not say which."""
    if len(name) > _LONGEST or not name[:1].strip("-+.0123456789"):
        return None
    axes, _, is_plain = _parts(name)
    return axes[0] if len(axes) == 1 and is_plain else None


def is_other_measure(name: str) -> bool:
    """Whether a heading that `axis_named` does not know has an angle, or an axis in some other unit."""
    words = words_of(name)
    return bool(words) and (words[0] in AXES or any(map(_ANGLE.fullmatch, words)))


def heading_unit(name: str) -> str | None:
    """The unit in the heading of a position, or in a cell that holds nothing else: a key of `UNITS`."""
    _, units, is_plain = _parts(name[:_LONGEST])
    return units[-1] if units and is_plain else None


def stated_units(remark: str) -> set[str]:
    """The units that a title or a comment states, as in "positions in mm", "unit: cm" and "ring (m)"."""
    return {unit for word in _REMARKED.findall(remark.lower()) if word != "in" and (unit := _unit(word))}


# ~ Positions given as latitude and longitude, in metres east and north of their mean.

_NAMES = {
    "latitude": r"lat|latitud\w*|breite\w*|stla",
    "longitude": r"lon|lng|long|longitud\w*|l(?:ä|ae)nge\w*|stlo",
    "height": r"alt|altitud\w*|ele|elev|elevation|height|h(?:ö|oe)he|stel|z",
}
# Any other word, such as "error" or "rad", makes a heading something else.
_GEOGRAPHIC_FILLER = re.compile(
    r"\d+|°|deg|degrees?|decimal|dd|wgs|gps|station|sensor|[nsew]|north|south|east|west|a?m?a?sl"
)
# The WGS 84 ellipsoid: its radius at the equator, in metres, and the square of its eccentricity.
_RADIUS, _ECCENTRICITY = 6_378_137.0, 6.694_379_990_14e-3


def _rest(name: str, part: str) -> list[str] | None:
    """The heading's other words, if it names this part."""
    words = words_of(name[:60])
    rest = [word for word in words if not re.fullmatch(_NAMES[part], word)]
    is_plain = all(_GEOGRAPHIC_FILLER.fullmatch(word) or (part == "height" and heading_unit(word)) for word in rest)
    return rest if len(rest) < len(words) and is_plain else None


def geographic_columns(names: list[str]) -> list[int]:
    """The columns of latitude, longitude and any height; none unless the first two are there, once each."""
    latitudes, longitudes, heights = (
        [column for column, name in enumerate(names) if _rest(name, part) is not None] for part in _NAMES
    )
    return [*latitudes, *longitudes, *heights[:1]] if len(latitudes) == len(longitudes) == 1 else []


def is_geographic(name: str) -> bool:
    """Whether a heading names a latitude or a longitude."""
    return _rest(name, "latitude") is not None or _rest(name, "longitude") is not None


def east_and_north(values: np.ndarray, names: list[str]) -> np.ndarray:
    """On the plane that touches the earth among the sensors. z is the height alone, so a level array stays flat."""
    rests = [_rest(name, part) or [] for name, part in zip(names, _NAMES, strict=False)]
    degrees = values[:, :2] * [-1 if {"s", "south", "w", "west"} & set(rest) else 1 for rest in rests[:2]]
    if np.any(np.abs(degrees) > [90, 360]):
        raise InputError("A latitude is beyond 90 degrees, or a longitude beyond 360. Are the two headings swapped?")
    latitude, longitude = np.deg2rad(degrees).T
    ups = np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )
    points = _RADIUS / np.sqrt(1 - _ECCENTRICITY * ups[:, 2:] ** 2) * ups * [1, 1, 1 - _ECCENTRICITY]
    up = ups.mean(axis=0)
    meridian = np.arctan2(up[1], up[0])
    east = np.array([-np.sin(meridian), np.cos(meridian), 0])
    flat = (points - points.mean(axis=0)) @ np.column_stack([east, np.cross(up / np.linalg.norm(up), east)])
    if len(names) == 2:
        return flat
    unit = UNITS[next(filter(None, map(heading_unit, rests[2][::-1])), "m")] or 1
    return np.column_stack([flat, unit * (values[:, 2] - values[:, 2].mean())])


# ~ The table in a file of positions, which is too small for its numbers alone to show headings and separator.

# Room for the largest array, with long remarks, in UTF-16.
_MAX_BYTES = 2 * 10**6
# Headings are looked for in this many lines, and this many characters of each, to choose the separator.
_TOP, _HEADING_LENGTH = 50, 500


def check_positions_file(path: Path) -> None:
    """Refuse what is too large to be positions, or is no text."""
    check_file(path)
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError("Export the sheet as CSV.")
    check_size("Reading these positions", path.stat().st_size, "Is it the recording?", _MAX_BYTES)


def read_coordinates(path: Path) -> tuple[TextTable, list[str]]:
    """The rows of numbers, and each column's heading."""
    lines = read_lines(path)
    if len(lines.text) > MAX_SENSORS + MAX_TITLES:
        raise InputError(f"An array has at most {MAX_SENSORS:,} sensors, and the file has {len(lines.text):,} lines.")
    separator = _separator(lines)
    rows = split_rows(lines, separator)
    if (width := max(map(filled_width, rows), default=0)) > MAX_SENSORS + 1:
        raise InputError(f"An array has at most {MAX_SENSORS:,} sensors, and a line of the file has {width:,} cells.")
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
        raise InputError(f"There is no row of numbers below the headings on line {heading.line}.")
    width = min(filled_width(heading), max(map(filled_width, below)))  # Only a few rows may have a remark.
    padded = [row._replace(cells=row.cells + [""] * (width - len(row.cells))) for row in rows]
    return tabulated(padded, separator, below[0], width)


def _check_titles(table: TextTable) -> None:
    """A first sensor with a cell missing or mistyped must not pass for a title, which opens with a word."""
    for row in table.above:
        first, width = next(filter(None, row.cells), ""), table.values.shape[1]
        if not row.is_comment and parse_cell(first)[0] >= Form.REAL:
            raise InputError(f"Line {row.line} ({listed(row.cells)}) is neither headings nor a row of {width} numbers.")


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
        raise InputError(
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
        raise InputError(f"Line {heading.line} heads {len(names)} columns ({listed(names)}), but {width} are filled.")
    return names[:width]
