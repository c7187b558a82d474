"""Writing snapshots to a file that `load_recording` reads back, and the checks on any path to be written."""

import io
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax._files import write_atomically
from mesa_jax.io.stored import check_size
from mesa_jax.io.text.lines import MAX_TEXT_BYTES

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
WRITABLE = (".npy", ".npz", ".mat", *_SEPARATORS)
# Two doubles at full length, with a sign, the unit and a separator.
_CHARACTERS_PER_VALUE = 50


def save_snapshots(path: Path, snapshots: np.ndarray, truth: dict[str, Any]) -> int:
    """Write `(..., sensors, snapshots)` and return the file's sensor axis.

    Formats with named variables get `truth` too. Text has a row for each snapshot.
    """
    suffix, buffer = path.suffix.lower(), io.BytesIO()
    if suffix == ".npy":
        np.save(buffer, snapshots)
    elif suffix == ".npz":
        np.savez(buffer, snapshots=snapshots, **truth)
    elif suffix == ".mat":
        import scipy.io

        scipy.io.savemat(buffer, {"snapshots": snapshots, **truth})
    else:
        separator, channels = _SEPARATORS[suffix], range(len(snapshots))
        header = separator.join(f"ch{channel}" for channel in channels)
        np.savetxt(buffer, snapshots.T, ["%.17g%+.17gj" for _ in channels], separator, header=header, comments="")
    write_atomically(path, buffer.getvalue())
    return 1 if suffix in _SEPARATORS else snapshots.ndim - 2


def check_target(path: Path, overwrite: bool, suffixes: tuple[str, ...]) -> None:
    """Refuse a path that cannot or must not be written, before any work is done for it."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: The extension must be one of {', '.join(suffixes)}.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: The folder {path.parent} does not exist.")
    if path.is_dir():
        raise InputError(f"{path}: This is a folder, not a file.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path}: The file exists. Choose another name, or replace it with `overwrite`.")


def check_writable_size(path: Path, shape: tuple[int, ...]) -> None:
    """Refuse snapshots of a shape that this format cannot hold, or that could not be read back."""
    advice = "Ask for fewer snapshots or frames."
    if path.suffix.lower() not in _SEPARATORS:
        check_size("The snapshots", 16 * math.prod(shape), advice)
    elif len(shape) > 2:
        raise InputError(f"{path}: A table cannot hold several frames; use .npy, .npz or .mat.")
    else:
        check_size("The text", _CHARACTERS_PER_VALUE * math.prod(shape), advice, MAX_TEXT_BYTES)
