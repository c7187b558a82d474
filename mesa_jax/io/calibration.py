"""A calibration as a small JSON file."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax._files import write_json
from mesa_jax.inference.calibration import Calibration

_FORMAT = "mesa-jax calibration"
# What says which array it is, in each version. Version 3 takes either, and adds coupling. A calibration is written
# in the first version that holds it, so that earlier releases read what they can use.
_ARRAY_FIELDS = {1: ("indices", "spacing"), 2: ("positions", "wavelengths")}
_VERSION, _COUPLING = 3, ("coupling_real", "coupling_imag")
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
        record |= {"version": _VERSION} | dict(
            zip(_COUPLING, (matrix.real.tolist(), matrix.imag.tolist()), strict=True)
        )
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
    if len(content) > _MAX_BYTES:
        raise InputError("it is far too large to be one.")
    try:
        record = json.loads(content, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(f"it is not JSON ({error}).") from None
    except (UnicodeDecodeError, RecursionError):
        raise InputError("it is not JSON text in UTF-8 or UTF-16.") from None
    if not isinstance(record, dict) or record.get("format") != _FORMAT:
        raise InputError(f'it lacks "format": "{_FORMAT}". Write it with save_calibration.')
    version: Any = record.get("version")
    if type(version) not in (int, float) or not version >= 1:
        raise InputError(f'"version" must be a number from 1 up; got {version!r}.')
    if version > _VERSION:
        raise InputError(f"it has format version {version}, and this release reads up to {_VERSION}. Upgrade mesa-jax.")
    return record


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        names = [name for name, _ in pairs]
        raise InputError(f'"{max(names, key=names.count)}" is given more than once.')
    return record


def _from_record(record: dict[str, Any]) -> Calibration:
    version = int(record["version"])
    (place, size), added = (
        _ARRAY_FIELDS.get(version) or _ARRAY_FIELDS[1 + ("positions" in record)],
        _COUPLING * (version > 2),
    )
    fields = ["format", "version", place, size, "gains_db", "phases_deg", *added, "position_offsets"]
    if unknown := [name for name in record if name not in fields]:
        raise InputError(f"{unknown} are not among its fields, which are {fields}.")
    if missing := [name for name in fields[:-1] if record.get(name) is None]:
        raise InputError(f"{missing} are missing.")
    rows = place == "positions"
    places = _numbers(record, place, rows=rows)
    levels, phases = _numbers(record, "gains_db", len(places)), _numbers(record, "phases_deg", len(places))
    if np.any(np.abs(levels) > _MAX_DECIBELS):
        raise InputError(f'"gains_db" must lie within {_MAX_DECIBELS} dB of 0.')
    gains, offsets = 10 ** (levels / 20) * np.exp(1j * np.deg2rad(phases)), None
    if record.get("position_offsets") is not None:
        offsets = _numbers(record, "position_offsets", len(places), rows=rows)
    parts = [_numbers(record, name, len(places), rows=True) for name in added]
    if any(part.shape != (len(places),) * 2 for part in parts):
        raise InputError(f"{list(added)} must each be {len(places)} rows of {len(places)} numbers.")
    coupling = parts[0] + 1j * parts[1] if parts else None
    if rows:
        return Calibration(None, None, gains, offsets, positions=places, wavelengths=record[size], coupling=coupling)
    return Calibration(places, record[size], gains, offsets, coupling=coupling)


def _numbers(record: dict[str, Any], name: str, count: int | None = None, *, rows: bool = False) -> np.ndarray:
    """A list of numbers or, if `rows` allows it, of equally long lists of them."""
    values = cells = record[name]
    if rows and isinstance(values, list) and all(isinstance(x, list) and len(x) == len(values[0]) for x in values):
        cells = [cell for row in values for cell in row]
    if not isinstance(cells, list) or not all(type(x) in (int, float) and abs(x) < 1e15 for x in cells):
        raise InputError(f'"{name}" must be a list of finite numbers, without quotes.')
    if count is not None and len(values) != count:
        raise InputError(f'"{name}" has {len(values)} values for {count} sensors.')
    return np.array(values, float)
