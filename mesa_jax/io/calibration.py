"""The calibration file, which is a small JSON object.

Version 1 describes a line by its indices, and version 2 any array by its positions. Version 3 takes either, and adds
coupling. A calibration is written in the first version that holds it, so that earlier releases read what they can use.
"""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax._files import decode_text, write_json
from mesa_jax.inference.calibration import Calibration

_FORMAT = "mesa-jax calibration"
_VERSION = 3
# The fields that identify the array, by the version that introduced them.
_ARRAY_FIELDS = {1: ("indices", "spacing"), 2: ("positions", "wavelengths")}
_COUPLING_FIELDS = ("coupling_real", "coupling_imag")
# A calibration of 512 sensors with coupling takes 15 MB, so a larger file is a recording given by mistake.
_MAX_BYTES = 2**24
# Beyond this a gain's square leaves single precision.
_MAX_DECIBELS = 300


def save_calibration(path: str | os.PathLike[str], calibration: Calibration, *, overwrite: bool = False) -> None:
    """Write a calibration, whole or not at all. An existing file is kept unless `overwrite` is set."""
    if not isinstance(calibration, Calibration):
        raise InputError(f"save_calibration takes a path, then a Calibration; got {type(calibration).__name__}.")
    if not overwrite and os.path.lexists(path):
        raise FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True to replace it.")
    gains, offsets = np.asarray(calibration.gains, complex), calibration.position_offsets
    version = 2 if calibration.indices is None else 1
    record = {
        "format": _FORMAT,
        "version": version,
        **{name: np.asarray(getattr(calibration, name)).tolist() for name in _ARRAY_FIELDS[version]},
        "gains_db": (20 * np.log10(np.abs(gains))).tolist(),
        "phases_deg": np.angle(gains, deg=True).tolist(),
        "position_offsets": None if offsets is None else np.asarray(offsets, float).tolist(),
    }
    if calibration.coupling is not None:
        matrix = np.asarray(calibration.coupling, complex)
        record["version"] = _VERSION
        record.update(zip(_COUPLING_FIELDS, (matrix.real.tolist(), matrix.imag.tolist()), strict=True))
    write_json(Path(path), record)


def load_calibration(path: str | os.PathLike[str]) -> Calibration:
    """Read a file that `save_calibration` wrote. `Calibration.apply` checks that it belongs to an array."""
    with open(path, "rb") as file:
        content = file.read(_MAX_BYTES + 1)
    try:
        return _from_record(_parse(content))
    except InputError as error:
        raise InputError(f"Cannot use {path} as a calibration: {error}") from None


def _parse(content: bytes) -> dict[str, Any]:
    """Return the JSON object in a calibration file, if this release can read its version."""
    if len(content) > _MAX_BYTES:
        raise InputError("it is far too large to be one.")
    try:
        record = json.loads(decode_text(content), object_pairs_hook=_without_repeats)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"it is not JSON ({error}).") from None
    if not isinstance(record, dict) or record.get("format") != _FORMAT:
        raise InputError(f'it lacks "format": "{_FORMAT}". Write it with save_calibration.')
    version: Any = record.get("version")
    if type(version) not in (int, float) or not version >= 1:
        raise InputError(f'"version" must be a number from 1 up; got {version!r}.')
    if version > _VERSION:
        raise InputError(f"it has format version {version}, and this release reads up to {_VERSION}. Upgrade mesa-jax.")
    return record


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return the pairs of a JSON object as a dictionary, and refuse a repeated key."""
    record = dict(pairs)
    if len(record) < len(pairs):
        names = [name for name, _ in pairs]
        raise InputError(f'"{max(names, key=names.count)}" is given more than once.')
    return record


def _from_record(record: dict[str, Any]) -> Calibration:
    """Return the calibration that a JSON object holds, after checking each field."""
    version = int(record["version"])
    sensors_field, scale_field = _ARRAY_FIELDS.get(version) or _ARRAY_FIELDS[2 if "positions" in record else 1]
    coupling_fields = _COUPLING_FIELDS if version > 2 else ()
    required = ["format", "version", sensors_field, scale_field, "gains_db", "phases_deg", *coupling_fields]
    fields = [*required, "position_offsets"]
    if unknown := [name for name in record if name not in fields]:
        raise InputError(f"{unknown} are not among its fields, which are {fields}.")
    if missing := [name for name in required if record.get(name) is None]:
        raise InputError(f"{missing} are missing.")
    has_rows = sensors_field == "positions"
    sensors = _read_numbers(record, sensors_field, rows=has_rows)
    count = len(sensors)
    levels, phases = _read_numbers(record, "gains_db", count), _read_numbers(record, "phases_deg", count)
    if np.any(np.abs(levels) > _MAX_DECIBELS):
        raise InputError(f'"gains_db" must lie within {_MAX_DECIBELS} dB of 0.')
    gains, offsets = 10 ** (levels / 20) * np.exp(1j * np.deg2rad(phases)), None
    if record.get("position_offsets") is not None:
        offsets = _read_numbers(record, "position_offsets", count, rows=has_rows)
    parts = [_read_numbers(record, name, count, rows=True) for name in coupling_fields]
    if any(part.shape != (count, count) for part in parts):
        raise InputError(f"{list(coupling_fields)} must each be {count} rows of {count} numbers.")
    coupling = parts[0] + 1j * parts[1] if parts else None
    if has_rows:
        return Calibration(
            None, None, gains, offsets, positions=sensors, wavelengths=record[scale_field], coupling=coupling
        )
    return Calibration(sensors, record[scale_field], gains, offsets, coupling=coupling)


def _read_numbers(record: dict[str, Any], name: str, count: int | None = None, *, rows: bool = False) -> np.ndarray:
    """Return a field that is a list of numbers or, if `rows` is set, of equally long lists of numbers."""
    values = cells = record[name]
    if rows and isinstance(values, list) and all(isinstance(x, list) and len(x) == len(values[0]) for x in values):
        cells = [cell for row in values for cell in row]
    if not isinstance(cells, list) or not all(type(x) in (int, float) and abs(x) < 1e15 for x in cells):
        raise InputError(f'"{name}" must be a list of finite numbers, without quotes.')
    if count is not None and len(values) != count:
        raise InputError(f'"{name}" has {len(values)} values for {count} sensors.')
    return np.array(values, float)
