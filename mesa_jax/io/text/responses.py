"""Array responses in a text table: a row for each direction, and for each frequency and channel that a column names."""

from pathlib import Path

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.arrays.tables import Table
from mesa_jax.io.stored import format_list, to_complex
from mesa_jax.io.text.cells import Form
from mesa_jax.io.text.headings import (
    Headings,
    complex_part,
    is_channel_heading,
    is_index_heading,
    is_out_of_order,
    match_word,
    pair_by_heading,
    split_words,
)
from mesa_jax.io.text.lines import read_lines
from mesa_jax.io.text.table import TextTable, check_decimal_marks, read_table

_COORDINATE_PATTERNS = {
    "azimuth": r"az|azi|azim|azimuths?|angles?|doa",
    "elevation": r"el|elev|elevations?",
    "frequency": r"f|freq|frequency|frequencies",
}
# Each unit in hertz or in degrees.
_UNIT_SCALES = {"hz": 1, "khz": 1e3, "mhz": 1e6, "ghz": 1e9} | dict.fromkeys(("deg", "degree", "degrees", "°"), 1)
_UNIT_SCALES |= dict.fromkeys(("rad", "radians"), 180 / np.pi)
# Phases with no unit that all stay below this, just over 2 pi, could be in radians.
_MAX_RADIANS = 7
_HEADING_ADVICE = (
    "Head the columns as in azimuth_deg,re0,im0,re1,im1, with elevation_deg and frequency_hz if they vary."
)


def read_text_responses(path: Path) -> Table:
    """Return the table of responses in a text file, whose headings must name the azimuth."""
    table = read_table(read_lines(path), None)
    headings = _azimuth_headings(table)
    names, keys = headings.names, dict[str, int]()
    for column, name in enumerate(names):
        key = "channel" if is_channel_heading(name) else parse_coordinate_name(name)[0]
        if key is not None and keys.setdefault(key, column) != column:
            raise InputError(f"Both {names[keys[key]]!r} and {name!r} could be the {key}. {_HEADING_ADVICE}")
    value_columns = [
        column
        for column, name in enumerate(names)
        if column not in keys.values() and name and not is_index_heading(name) and table.has_numbers(column)
    ]
    check_decimal_marks(table, [*keys.values(), *value_columns])
    values = _complex_values(table, headings, value_columns)
    for column in [*keys.values(), *value_columns]:
        if (bad := np.flatnonzero(~np.isfinite(table.values[:, column]))).size:
            raise InputError(f"{table.describe_cell(bad[0], column)} is not a finite number. Leave that direction out.")
    coordinates = {
        key: to_degrees_or_hertz(names[column], table.values.real[:, column]) for key, column in keys.items()
    }
    return _pivot_responses(table, coordinates, values)


def parse_coordinate_name(name: str) -> tuple[str | None, float | None]:
    """Return the coordinate that a name stands for, and its unit in degrees or hertz. Either may be None."""
    first, *rest = [word for word in split_words(name) if word != "in"] or [""]
    key = match_word(_COORDINATE_PATTERNS, first)
    if key is None or len(rest) > 1 or (rest and rest[0] not in _UNIT_SCALES):
        return None, None
    return key, _UNIT_SCALES[rest[0]] if rest else None


def to_degrees_or_hertz(name: str, values: np.ndarray) -> np.ndarray:
    """Return a coordinate's values in degrees or hertz, by the unit in its name."""
    key, unit = parse_coordinate_name(name)
    if unit is None and key == "azimuth" and np.abs(values).max(initial=0) <= 2 * np.pi + 0.01:
        raise InputError(f"{name!r} is so small that it could be in radians. Name it azimuth_deg or azimuth_rad.")
    return values * (unit or 1)


def _azimuth_headings(table: TextTable) -> Headings:
    """Return the lowest row above the data that names the azimuth."""
    width = table.width
    for row in reversed(table.above):
        names = [cell.lstrip("#% ") for cell in row.cells]
        if any(parse_coordinate_name(name)[0] == "azimuth" for name in names) and len(names) >= width:
            if any(names[width:]):
                raise InputError(
                    f"Line {row.line}: the columns {format_list([x for x in names[width:] if x])} are empty."
                )
            return Headings(row.line, names[:width], [])
    raise InputError(f"No heading above the {width} columns names the azimuth. {_HEADING_ADVICE}")


def _complex_values(table: TextTable, headings: Headings, columns: list[int]) -> np.ndarray:
    """Return `(rows, channels)` from complex cells, real and imaginary columns, or magnitude and phase columns."""
    names = [headings.names[column] for column in columns]
    pairs = pair_by_heading(headings, columns)
    if columns and (table.forms[:, columns] >= Form.COMPLEX).any():
        leading, values = columns, table.values[:, columns]
    elif columns and 2 * len(pairs) == len(columns):
        leading, values = [real for real, _ in pairs], table.complex_pairs(pairs)
    elif columns and list(map(complex_part, names)) == ["magnitude", "phase"] * (len(columns) // 2):
        leading, values = columns[::2], _from_polar(table.values.real[:, columns], names)
    else:
        raise InputError(f"The columns ({format_list(names)}) make no complex values. {_HEADING_ADVICE}")
    if is_out_of_order(channels := [headings.names[column] for column in leading]):
        raise InputError(f"The channels' columns are out of order ({format_list(channels)}). Sort them.")
    return values


def _from_polar(numbers: np.ndarray, names: list[str]) -> np.ndarray:
    """Return `(rows, channels)` from magnitudes that are each followed by their phase, in their headings' units."""
    magnitudes, phases = numbers[:, ::2].T, numbers[:, 1::2].T
    may_be_radians = np.abs(phases).max() < _MAX_RADIANS
    channels = []
    for magnitude, phase, magnitude_name, phase_name in zip(magnitudes, phases, names[::2], names[1::2], strict=True):
        is_db = any(word.startswith("db") for word in split_words(magnitude_name))
        scale = next((_UNIT_SCALES[word] for word in split_words(phase_name) if word in _UNIT_SCALES), None)
        if (scale is None and may_be_radians) or (not is_db and magnitude.min() < 0):
            raise InputError(f"Put the units in the headings {magnitude_name!r} and {phase_name!r}: dB, deg or rad.")
        channels.append(to_complex(magnitude, phase * (scale or 1), "db-deg" if is_db else "mag-deg"))
    return np.stack(channels, axis=1)


def _pivot_responses(table: TextTable, coordinates: dict[str, np.ndarray], values: np.ndarray) -> Table:
    """Return the rows as a `Table`. Every direction must have one row for each frequency and channel."""
    zeros = np.zeros(len(values))
    directions = np.stack([coordinates["azimuth"], coordinates.get("elevation", zeros)], axis=1)
    axes = [
        np.unique(key, axis=0, return_inverse=True)
        for key in (coordinates.get("frequency", zeros), coordinates.get("channel", zeros), directions)
    ]
    distinct_hertz, (distinct_directions, direction_of_row) = axes[0][0], axes[2]
    shape = tuple(len(distinct) for distinct, _ in axes)
    flat_indices = np.ravel_multi_index([inverse.ravel() for _, inverse in axes], shape)
    order = np.argsort(flat_indices, kind="stable")
    if (repeats := order[1:][np.diff(flat_indices[order]) == 0]).size:
        raise InputError(f"Line {table.rows[repeats.min()].line} has a repeated direction. Keep one row for each.")
    if len(flat_indices) < np.prod(shape, dtype=float):
        incomplete = distinct_directions[np.bincount(direction_of_row.ravel()).argmin(), 0]
        raise InputError(f"The azimuth {incomplete:g} lacks a row for one of the frequencies or channels.")
    responses = values[order].reshape(*shape, -1).swapaxes(2, 3).reshape(shape[0], -1, shape[2])
    hertz = distinct_hertz if "frequency" in coordinates else None
    return Table(
        responses[0] if hertz is None else responses, distinct_directions[:, 0], distinct_directions[:, 1], hertz
    )
