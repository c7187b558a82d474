"""The entry point for an array's measured response, and the `.npz` file that `calibrate --tabulate` writes."""

import io
import itertools
import os
from pathlib import Path
from typing import Any

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax._files import write_atomically
from mesa_jax.arrays.measured import MeasuredArray
from mesa_jax.arrays.tables import Table, checked_table
from mesa_jax.io.matlab import open_matlab
from mesa_jax.io.npy import open_numpy
from mesa_jax.io.sofa import read_sofa
from mesa_jax.io.stored import Stored, check_file, format_list, prefix_errors, read_all
from mesa_jax.io.text.lines import TEXT_SUFFIXES
from mesa_jax.io.text.responses import parse_coordinate_name, read_text_responses, to_degrees_or_hertz

_VERSION = 1
_VARIABLES_ADVICE = "Save responses and angles_deg, with elevations_deg and frequencies_hz if they vary."


def load_response(path: str | os.PathLike[str], frequencies_hz: Any = None, elevation: bool = False) -> MeasuredArray:
    """Read a table of responses from SOFA, `.npz`, `.mat` or CSV.

    Args:
        path: The file.
        frequencies_hz: One frequency, or the bands', at which to read the table. By default it keeps its own.
        elevation: Whether to estimate elevations too. Otherwise only the level directions are used.
    """
    table = read_response(path, frequencies_hz)
    with prefix_errors(os.fspath(path)):
        if frequencies_hz is None and table.frequencies_hz is not None and table.frequencies_hz.size == 1:
            frequencies_hz = table.frequencies_hz.item()  # one frequency makes no axis of bands
        table = table if frequencies_hz is None else table.at(frequencies_hz)
        return MeasuredArray(*table, elevation)


def read_response(path: str | os.PathLike[str], frequencies_hz: Any = None) -> Table:
    """Return the table of responses in a file. Impulse responses are transformed at any frequencies that are given."""
    file = Path(path)
    with prefix_errors(os.fspath(path)):
        check_file(file)
        if (suffix := file.suffix.lower()) == ".sofa":
            table = read_sofa(file, frequencies_hz)
        elif suffix in (".npz", ".mat"):
            with (open_numpy if suffix == ".npz" else open_matlab)(file) as variables:
                table = _from_variables(variables)
        elif suffix in TEXT_SUFFIXES:
            table = read_text_responses(file)
        else:
            raise InputError("A table of responses is read from .sofa, .npz, .mat, .csv, .tsv or .txt.")
        return checked_table(*_without_repeated_turn(table))


def save_response(path: Path, table: Table) -> None:
    """Write a table of responses as `.npz`, whole or not at all."""
    buffer, named = io.BytesIO(), {name: value for name, value in table._asdict().items() if value is not None}
    np.savez(buffer, response_format_version=_VERSION, **named)
    write_atomically(path, buffer.getvalue())


def _from_variables(variables: list[Stored]) -> Table:
    """Return the table in the variables of a `.npz` or `.mat` file.

    Coordinates are found by name, and axes by length, in `MeasuredArray`'s order if that fits.
    """
    named = {one.name.replace("/", ".").rpartition(".")[2]: one for one in variables}
    if "response_format_version" in named:
        _check_version(read_all(named["response_format_version"]))
    coordinates: dict[str | None, np.ndarray] = {}
    for name, one in named.items():
        if (coordinate := parse_coordinate_name(name)[0]) in coordinates:
            raise InputError(f"Several variables could be the {coordinate}: {format_list(variables)}. Keep one.")
        if coordinate is not None and not one.is_complex:
            coordinates[coordinate] = to_degrees_or_hertz(name, read_all(one).ravel())
    values = [named["responses"]] if "responses" in named else [one for one in variables if one.is_complex]
    if len(values) != 1 or "azimuth" not in coordinates:
        raise InputError(f"The file holds {format_list(variables) or 'no numbers'}. {_VARIABLES_ADVICE}")
    responses, hertz, count = read_all(values[0]), coordinates.get("frequency"), len(coordinates["azimuth"])
    for order in itertools.permutations(range(responses.ndim) if responses.ndim in (2, 3) else ()):
        shape = [responses.shape[axis] for axis in order]
        if shape[-1:] == [count] and (hertz is None or np.prod(shape[:-2]) == hertz.size):
            elevations = coordinates["elevation"].squeeze() if "elevation" in coordinates else None
            return Table(responses.transpose(order), coordinates["azimuth"], elevations, hertz)
    bands = "" if hertz is None else f" and one for the {hertz.size} frequencies"
    raise InputError(f"{values[0]} needs an axis for the sensors, one for the {count} directions{bands}.")


def _check_version(version: np.ndarray) -> None:
    if not (version <= _VERSION).all():
        raise InputError(f"It has format version {version}, and this release reads up to {_VERSION}. Upgrade mesa-jax.")


def _without_repeated_turn(table: Table) -> Table:
    """Drop any direction that repeats the first azimuth a whole turn later, as a turntable's last often does."""
    azimuths = table.angles_deg
    if not azimuths.size or getattr(table.elevations_deg, "shape", ()) not in ((), azimuths.shape):
        return table
    is_first, is_repeated = (np.isclose(azimuths, azimuths.min() + turn, rtol=0, atol=1e-6) for turn in (0, 360))
    if table.elevations_deg is not None:
        elevations = np.broadcast_to(table.elevations_deg, azimuths.shape)
        is_repeated &= np.isin(elevations.round(6), elevations[is_first].round(6))
        table = table._replace(elevations_deg=elevations)
    return table.columns(~is_repeated)
