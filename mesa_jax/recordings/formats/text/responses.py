"""A table of responses as text: a row for each direction, and for each frequency and channel that a column names."""

import re
from pathlib import Path

import numpy as np

from mesa_jax.arrays.table import Table
from mesa_jax.recordings.formats.pairs import combine
from mesa_jax.recordings.formats.stored import listed
from mesa_jax.recordings.formats.text.cells import Form
from mesa_jax.recordings.formats.text.headings import (
    Headings,
    is_channel,
    is_counter,
    named_pairs,
    numbered_order,
    part_named,
    words_of,
)
from mesa_jax.recordings.formats.text.lines import read_lines
from mesa_jax.recordings.formats.text.table import TextTable, check_decimal_marks, read_table

_KEYS = {"azimuth": r"az|azi|azim|azimuths?|angles?|doa", "elevation": r"el|elev|elevations?"}
_KEYS["frequency"] = r"f|freq|frequency|frequencies"
_UNITS = {"hz": 1, "khz": 1e3, "mhz": 1e6, "ghz": 1e9} | dict.fromkeys(("deg", "degree", "degrees", "°"), 1)
_UNITS |= dict.fromkeys(("rad", "radians"), 180 / np.pi)
_FORM = "Head the columns as in azimuth_deg,re0,im0,re1,im1, with elevation_deg and frequency_hz if they vary."


def key_named(name: str) -> tuple[str | None, float | None]:
    """Which coordinate a name is, if any; and the degrees or hertz in the unit that it states, if any."""
    first, *rest = [word for word in words_of(name) if word != "in"] or [""]
    key = next((key for key, pattern in _KEYS.items() if re.fullmatch(pattern, first)), None)
    if key is None or len(rest) > 1 or (rest and rest[0] not in _UNITS):
        return None, None
    return key, _UNITS[rest[0]] if rest else None


def in_units(name: str, values: np.ndarray) -> np.ndarray:
    """A coordinate in degrees or hertz."""
    key, unit = key_named(name)
    if unit is None and key == "azimuth" and np.abs(values).max(initial=0) <= 2 * np.pi + 0.01:
        raise ValueError(f"{name!r} is so small that it could be in radians. Name it azimuth_deg or azimuth_rad.")
    return values * (unit or 1)


def read_text_responses(path: Path) -> Table:
    """Values are complex cells, real and imaginary columns, or magnitudes that are each followed by their phase."""
    table = read_table(read_lines(path), None)
    headings = _headings(table)
    names, keys = headings.names, dict[str, int]()
    for column, name in enumerate(names):
        key = "channel" if is_channel(name) else key_named(name)[0]
        if key is not None and keys.setdefault(key, column) != column:
            raise ValueError(f"Both {names[keys[key]]!r} and {name!r} could be the {key}. {_FORM}")
    others = [at for at, name in enumerate(names) if at not in keys.values() and name and not is_counter(name)]
    others = [column for column in others if (table.forms[:, column] >= Form.REAL).any()]
    check_decimal_marks(table, [*keys.values(), *others])
    values = _values(table, headings, others)
    for column in [*keys.values(), *others]:
        if (bad := np.flatnonzero(~np.isfinite(table.values[:, column]))).size:
            raise ValueError(f"{table.place(bad[0], column)} is not a finite number. Leave that direction out.")
    return _arranged(table, {key: in_units(names[at], table.values.real[:, at]) for key, at in keys.items()}, values)


def _headings(table: TextTable) -> Headings:
    width = table.values.shape[1]
    for row in reversed(table.above):
        names = [cell.lstrip("#% ") for cell in row.cells]
        if any(key_named(name)[0] == "azimuth" for name in names) and len(names) >= width:
            if any(names[width:]):
                raise ValueError(f"Line {row.line}: the columns {listed([x for x in names[width:] if x])} are empty.")
            return Headings(row.line, names[:width], [])
    raise ValueError(f"No heading above the {width} columns names the azimuth. {_FORM}")


def _values(table: TextTable, headings: Headings, columns: list[int]) -> np.ndarray:
    """`(rows, channels)`."""
    names, numbers = headings.names, table.values.real
    parts, pairs = [part_named(names[column]) for column in columns], named_pairs(headings, columns)
    if columns and (table.forms[:, columns] >= Form.COMPLEX).any():
        firsts, values = columns, [table.values[:, column] for column in columns]
    elif columns and 2 * len(pairs) == len(columns):
        firsts, values = [real for real, _ in pairs], [numbers[:, real] + 1j * numbers[:, imag] for real, imag in pairs]
    elif columns and parts == ["magnitude", "phase"] * (len(columns) // 2):
        firsts, values = columns[::2], []
        for level, phase in zip(firsts, columns[1::2], strict=True):
            is_db, words = any(word.startswith("db") for word in words_of(names[level])), words_of(names[phase])
            units = [_UNITS[word] for word in words if word in _UNITS]
            if (not units and np.abs(numbers[:, columns[1::2]]).max() < 7) or (
                not is_db and numbers[:, level].min() < 0
            ):
                raise ValueError(
                    f"Put the units in the headings {names[level]!r} and {names[phase]!r}: dB, deg or rad."
                )
            values += [combine(numbers[:, level], numbers[:, phase] * [*units, 1][0], "db-deg" if is_db else "mag-deg")]
    else:
        raise ValueError(f"The columns ({listed([names[at] for at in columns])}) make no complex values. {_FORM}")
    if numbered_order([names[column] for column in firsts]) not in (None, list(range(len(firsts)))):
        raise ValueError(f"The channels' columns are out of order ({listed([names[at] for at in firsts])}). Sort them.")
    return np.stack(values, axis=1)


def _arranged(table: TextTable, keys: dict[str, np.ndarray], values: np.ndarray) -> Table:
    """Every direction must have one row for each frequency and channel."""
    zeros = np.zeros(len(values))
    directions = np.stack([keys["azimuth"], keys.get("elevation", zeros)], axis=1)
    axes = [
        np.unique(key, axis=0, return_inverse=True)
        for key in (keys.get("frequency", zeros), keys.get("channel", zeros), directions)
    ]
    shape = tuple(len(distinct) for distinct, _ in axes)
    places = np.ravel_multi_index([which.ravel() for _, which in axes], shape)
    order = np.argsort(places, kind="stable")
    if (again := order[1:][np.diff(places[order]) == 0]).size:
        raise ValueError(f"Line {table.rows[again.min()].line} has a repeated direction. Keep one row for each.")
    if len(places) < np.prod(shape, dtype=float):
        short = axes[2][0][np.bincount(axes[2][1].ravel()).argmin(), 0]
        raise ValueError(f"The azimuth {short:g} lacks a row for one of the frequencies or channels.")
    responses = values[order].reshape(*shape, -1).swapaxes(2, 3).reshape(shape[0], -1, shape[2])
    hertz = axes[0][0] if "frequency" in keys else None
    return Table(responses[0] if hertz is None else responses, axes[2][0][:, 0], axes[2][0][:, 1], hertz)
