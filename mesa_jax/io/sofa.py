"""Array responses in SOFA (AES69): impulse responses or transfer functions, for sources around a listener."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.arrays.coordinates import directions_of, towards
from mesa_jax.arrays.tables import MAX_ENTRIES, Table, checked_frequencies
from mesa_jax.io.hdf5 import open_hdf5
from mesa_jax.io.stored import check_size, import_extra, library_errors, read_all

# The variables that place the emitter and the listener, each with its value where a file leaves it out.
_POSITION_DEFAULTS = {
    "SourcePosition": None,
    "SourceView": (1, 0, 0),
    "SourceUp": (0, 0, 1),
    "EmitterPosition": (0, 0, 0),
    "ListenerPosition": (0, 0, 0),
    "ListenerView": (1, 0, 0),
    "ListenerUp": (0, 0, 1),
}
# The first of these in a position's Type and Units tells its coordinate system.
_SYSTEM = re.compile("cart|spher|degree")
# Directions whose angle has a smaller sine are parallel, but for rounding.
_MIN_SINE = 1e-6


def read_sofa(path: Path, frequencies_hz: Any = None) -> Table:
    """Return the table of responses in a SOFA file.

    Impulse responses are transformed at `frequencies_hz`, or else at twice as many frequencies as they have bins.
    """
    with open_hdf5(path) as datasets:
        stored, systems = {one.name: one for one in datasets}, _coordinate_systems(path)
        if "SourcePosition" not in stored or not ("Data.IR" in stored or {"Data.Real", "Data.Imag"} <= stored.keys()):
            raise InputError("It needs SourcePosition, and Data.IR or Data.Real and Data.Imag (DataType FIR or TF).")
        values = {
            name: read_all(one)
            for name, one in stored.items()
            if name.startswith(("Data.", *_POSITION_DEFAULTS)) or name == "N"
        }
    data = _one_emitter(values["Data.IR"] if "Data.IR" in values else values["Data.Real"] + 1j * values["Data.Imag"])
    directions, kept = _source_directions(values, systems, len(data))
    if "Data.IR" in values:
        responses, hertz = _transfer_functions(data, values, frequencies_hz)
    else:
        if (hertz := values.get("N", np.zeros(0)).ravel()).size != data.shape[2] or not hertz.any():
            raise InputError("Its variable N must hold the frequency of each value of the transfer functions.")
        responses, hertz = data.T[hertz > 0], hertz[hertz > 0]
    return Table(responses, directions[:, 0], directions[:, 1], hertz).columns(kept)


def _one_emitter(data: np.ndarray) -> np.ndarray:
    """Return data without an axis of one emitter, which is the third of four in FIRE and the last in FIR-E and TF-E."""
    if data.ndim == 4 and 1 in data.shape[2:]:
        return data.reshape(*data.shape[:2], max(data.shape[2:]))
    if data.ndim != 3:
        raise InputError(f"Its data must be measurements x receivers x samples, for one emitter; got {data.shape}.")
    return data


def _coordinate_systems(path: Path) -> dict[str, str]:
    """Return the Type and the Units of each position that the file has, as one string."""
    with library_errors("SOFA"), import_extra("h5py", "SOFA").File(path, "r") as file:
        attributes = {name: file[name].attrs for name in _POSITION_DEFAULTS if name in file}
        return {name: f"{one.get('Type', '')} {one.get('Units', '')}".lower() for name, one in attributes.items()}


def _cartesian(name: str, values: dict[str, np.ndarray], systems: dict[str, str], count: int) -> np.ndarray:
    """Return a position or a direction as `(measurements, 3)`."""
    rows, system = np.asarray(values.get(name, [_POSITION_DEFAULTS[name]]), float), systems.get(name, "")
    if name == "EmitterPosition" and rows.ndim == 3 and len(rows):  # emitters x coordinates x measurements
        if np.ptp(rows, axis=0).any():
            raise InputError(f"It has {len(rows)} emitters in different places. Save the responses to one.")
        rows = rows[0].T
    if rows.shape not in ((1, 3), (count, 3)) or not np.isfinite(rows).all():
        raise InputError(f"{name} must hold three finite coordinates, once or for each of {count} measurements.")
    # Up has the Type of View. But writers leave it at (0, 0, 1) beside a spherical View, and that would be +x.
    if name.endswith("Up") and not _SYSTEM.search(system) and not np.allclose(np.linalg.norm(rows, axis=1), 1, 1e-2):
        system = systems.get(name.replace("Up", "View"), "") * (name in values)
    stated = _SYSTEM.search(system)
    if "harmonic" in system or (name == "SourcePosition" and not stated):
        raise InputError(f"The Type of {name} must be spherical or cartesian.")
    if stated and stated[0] != "cart":
        angles = np.degrees(rows[:, :2]) if "radian" in system else rows[:, :2]
        rows = towards(angles) * (rows[:, 2:] if name.endswith("Position") else 1)
    return np.broadcast_to(rows, (count, 3))


def _source_directions(
    values: dict[str, np.ndarray], systems: dict[str, str], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the direction of each measurement's emitter in the frame of the listener, and a mask.

    The emitter is placed in the source's frame. The mask keeps the furthest of the measurements in each direction.
    """

    def points(name: str) -> np.ndarray:
        return _cartesian(name, values, systems, count)

    def axes_of(owner: str) -> np.ndarray:
        view, up = points(f"{owner}View"), points(f"{owner}Up")
        axes = np.stack([view, np.cross(up, view), np.cross(view, np.cross(up, view))], axis=1)
        lengths = np.linalg.norm(axes, axis=2, keepdims=True)
        if np.any(lengths[:, 1, 0] <= _MIN_SINE * lengths[:, 0, 0] * np.linalg.norm(up, axis=1)):
            raise InputError(f"{owner}View and {owner}Up are parallel or zero, so they give no orientation.")
        return axes / lengths

    offsets = points("SourcePosition") - points("ListenerPosition")
    if (emitter := points("EmitterPosition")).any():
        offsets = offsets + np.einsum("mij,mi->mj", axes_of("Source"), emitter)
    if not (radii := np.linalg.norm(offsets, axis=1)).all():
        raise InputError("A source is at the listener's position.")
    units = np.einsum("mij,mj->mi", axes_of("Listener"), offsets) / radii[:, None]
    groups = np.unique(units.round(5) + 0.0, axis=0, return_inverse=True)[1].ravel()
    furthest = np.zeros(count)
    np.maximum.at(furthest, groups, radii)
    return directions_of(units).round(9), radii > 0.999 * furthest[groups]


def _transfer_functions(
    impulses: np.ndarray, values: dict[str, np.ndarray], frequencies_hz: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return the responses as `([bands,] receivers, measurements)`, and their frequencies.

    They include Data.Delay, which is in samples.
    """
    rates, length = np.unique(values.get("Data.SamplingRate", [])), impulses.shape[2]
    if rates.size != 1 or not 0 < rates[0] < np.inf:
        raise InputError("Data.SamplingRate must be one positive number of hertz.")
    delays = values.get("Data.Delay", np.zeros((1, 1)))
    delays = delays[..., 0] if delays.shape[2:] == (1,) else delays
    if delays.ndim != 2 or any(size not in (1, own) for size, own in zip(delays.shape, impulses.shape, strict=False)):
        raise InputError(f"Data.Delay must hold a delay for each receiver; got shape {delays.shape}.")
    hertz = (
        np.arange(1, length) * rates[0] / (2 * length)
        if frequencies_hz is None
        else checked_frequencies(frequencies_hz)
    )
    if hertz.max(initial=0) > rates[0] / 2:
        raise InputError(f"{hertz.max():.6g} Hz is outside the table, which reaches {rates[0] / 2:.6g} Hz.")
    check_size("The table", 16 * hertz.size * impulses[..., 0].size, "Ask for fewer frequencies.", 16 * MAX_ENTRIES)
    steps = -2j * np.pi * hertz.ravel() / rates[0]
    with np.errstate(invalid="ignore"):
        if frequencies_hz is None:
            spectra = np.fft.rfft(impulses, 2 * length)[..., 1:-1]
        else:
            spectra = impulses @ np.exp(np.outer(np.arange(length), steps))
        return (spectra * np.exp(delays[..., None] * steps)).T.reshape(*hertz.shape, *spectra.shape[1::-1]), hertz
