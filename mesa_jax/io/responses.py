"""A table of responses as text: a row for each direction, and for each frequency and channel that a column names."""

import io
import itertools
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax._files import write_atomically
from mesa_jax.arrays.measured import MeasuredArray
from mesa_jax.arrays.tables import Table, checked_table
from mesa_jax.io.hdf5 import open_matlab
from mesa_jax.io.npy import open_numpy
from mesa_jax.io.sofa import read_sofa
from mesa_jax.io.stored import Stored, check_file, combine, listed, naming, whole
from mesa_jax.io.text_cells import Form, read_lines
from mesa_jax.io.text_table import (
    Headings,
    TextTable,
    check_decimal_marks,
    is_channel,
    is_counter,
    named_pairs,
    numbered_order,
    part_named,
    read_table,
    words_of,
)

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
        raise InputError(f"{name!r} is so small that it could be in radians. Name it azimuth_deg or azimuth_rad.")
    return values * (unit or 1)


def read_text_responses(path: Path) -> Table:
    """Values are complex cells, real and imaginary columns, or magnitudes that are each followed by their phase."""
    table = read_table(read_lines(path), None)
    headings = _headings(table)
    names, keys = headings.names, dict[str, int]()
    for column, name in enumerate(names):
        key = "channel" if is_channel(name) else key_named(name)[0]
        if key is not None and keys.setdefault(key, column) != column:
            raise InputError(f"Both {names[keys[key]]!r} and {name!r} could be the {key}. {_FORM}")
    others = [at for at, name in enumerate(names) if at not in keys.values() and name and not is_counter(name)]
    others = [column for column in others if (table.forms[:, column] >= Form.REAL).any()]
    check_decimal_marks(table, [*keys.values(), *others])
    values = _values(table, headings, others)
    for column in [*keys.values(), *others]:
        if (bad := np.flatnonzero(~np.isfinite(table.values[:, column]))).size:
            raise InputError(f"{table.place(bad[0], column)} is not a finite number. Leave that direction out.")
    return _arranged(table, {key: in_units(names[at], table.values.real[:, at]) for key, at in keys.items()}, values)


def _headings(table: TextTable) -> Headings:
    width = table.values.shape[1]
    for row in reversed(table.above):
        names = [cell.lstrip("#% ") for cell in row.cells]
        if any(key_named(name)[0] == "azimuth" for name in names) and len(names) >= width:
            if any(names[width:]):
                raise InputError(f"Line {row.line}: the columns {listed([x for x in names[width:] if x])} are empty.")
            return Headings(row.line, names[:width], [])
    raise InputError(f"No heading above the {width} columns names the azimuth. {_FORM}")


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
                raise InputError(
                    f"Put the units in the headings {names[level]!r} and {names[phase]!r}: dB, deg or rad."
                )
            values += [combine(numbers[:, level], numbers[:, phase] * [*units, 1][0], "db-deg" if is_db else "mag-deg")]
    else:
        raise InputError(f"The columns ({listed([names[at] for at in columns])}) make no complex values. {_FORM}")
    if numbered_order([names[column] for column in firsts]) not in (None, list(range(len(firsts)))):
        raise InputError(f"The channels' columns are out of order ({listed([names[at] for at in firsts])}). Sort them.")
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
        raise InputError(f"Line {table.rows[again.min()].line} has a repeated direction. Keep one row for each.")
    if len(places) < np.prod(shape, dtype=float):
        short = axes[2][0][np.bincount(axes[2][1].ravel()).argmin(), 0]
        raise InputError(f"The azimuth {short:g} lacks a row for one of the frequencies or channels.")
    responses = values[order].reshape(*shape, -1).swapaxes(2, 3).reshape(shape[0], -1, shape[2])
    hertz = axes[0][0] if "frequency" in keys else None
    return Table(responses[0] if hertz is None else responses, axes[2][0][:, 0], axes[2][0][:, 1], hertz)


# ~ An array's measured response, from any file that holds one, and as the file that `calibrate --tabulate` writes.

_VERSION = 1
_VARIABLES = "Save responses and angles_deg, with elevations_deg and frequencies_hz if they vary."


def load_response(path: str | os.PathLike[str], frequencies_hz: Any = None, elevation: bool = False) -> MeasuredArray:
    """Read a table of responses from SOFA, `.npz`, `.mat` or CSV.

    Args:
        path: The file.
        frequencies_hz: One frequency, or the bands', at which to read the table. By default it keeps its own.
        elevation: Whether to estimate elevations too. Otherwise only the level directions are used.
    """
    table = read_response(path, frequencies_hz)
    with naming(os.fspath(path)):
        if frequencies_hz is None and table.frequencies_hz is not None and table.frequencies_hz.size == 1:
            frequencies_hz = table.frequencies_hz.item()  # one frequency makes no axis of bands
        table = table if frequencies_hz is None else table.at(frequencies_hz)
        return MeasuredArray(*table, elevation)


def read_response(path: str | os.PathLike[str], frequencies_hz: Any = None) -> Table:
    """The table in a file. Impulse responses have no frequencies of their own, so they take any that are given."""
    file = Path(path)
    with naming(os.fspath(path)):
        check_file(file)
        if (suffix := file.suffix.lower()) == ".sofa":
            table = read_sofa(file, frequencies_hz)
        elif suffix in (".npz", ".mat"):
            with (open_numpy if suffix == ".npz" else open_matlab)(file) as variables:
                table = _from_variables(variables)
        elif suffix in (".csv", ".tsv", ".txt"):
            table = read_text_responses(file)
        else:
            raise InputError("A table of responses is read from .sofa, .npz, .mat, .csv, .tsv or .txt.")
        return checked_table(*_without_closing(table))


def save_response(path: Path, table: Table) -> None:
    """Write a `.npz`, whole or not at all."""
    buffer, named = io.BytesIO(), {name: value for name, value in table._asdict().items() if value is not None}
    np.savez(buffer, response_format_version=_VERSION, **named)
    write_atomically(path, buffer.getvalue())


def _from_variables(variables: list[Stored]) -> Table:
    """The coordinates by their names, and the axes by their lengths: in `MeasuredArray`'s order if that fits."""
    named = {one.name.replace("/", ".").rpartition(".")[2]: one for one in variables}
    if (
        "response_format_version" in named
        and not ((version := whole(named["response_format_version"])) <= _VERSION).all()
    ):
        raise InputError(f"It has format version {version}, and this release reads up to {_VERSION}. Upgrade mesa-jax.")
    keys: dict[str | None, np.ndarray] = {}
    for name, one in named.items():
        if (key := key_named(name)[0]) in keys:
            raise InputError(f"Several variables could be the {key}: {listed(variables)}. Keep one.")
        if key is not None and not one.is_complex:
            keys[key] = in_units(name, whole(one).ravel())
    values = [named["responses"]] if "responses" in named else [one for one in variables if one.is_complex]
    if len(values) != 1 or "azimuth" not in keys:
        raise InputError(f"The file holds {listed(variables) or 'no numbers'}. {_VARIABLES}")
    responses, hertz, count = whole(values[0]), keys.get("frequency"), len(keys["azimuth"])
    for order in itertools.permutations(range(responses.ndim) if responses.ndim in (2, 3) else ()):
        shape = [responses.shape[axis] for axis in order]
        if shape[-1:] == [count] and (hertz is None or np.prod(shape[:-2]) == hertz.size):
            elevations = keys["elevation"].squeeze() if "elevation" in keys else None
            return Table(responses.transpose(order), keys["azimuth"], elevations, hertz)
    bands = "" if hertz is None else f" and one for the {hertz.size} frequencies"
    raise InputError(f"{values[0]} needs an axis for the sensors, one for the {count} directions{bands}.")


def _without_closing(table: Table) -> Table:
    """A turntable's last column is often its first again, a whole turn on."""
    azimuths = table.angles_deg
    if not azimuths.size or getattr(table.elevations_deg, "shape", ()) not in ((), azimuths.shape):
        return table
    if table.elevations_deg is not None:
        table = table._replace(elevations_deg=np.broadcast_to(table.elevations_deg, azimuths.shape))
    return table.columns(~np.isclose(azimuths, azimuths.min() + 360, rtol=0, atol=1e-6))
