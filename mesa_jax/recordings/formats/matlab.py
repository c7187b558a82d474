"""MATLAB's `.mat`: SciPy reads versions 4 to 7, and 7.3 is HDF5."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from mesa_jax.recordings.formats.hdf5 import open_hdf5
from mesa_jax.recordings.formats.stored import (
    Stored,
    check_size,
    in_memory,
    is_numeric,
    library_errors,
)

_FORMAT = "a MATLAB file"
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Version 7.3 is an HDF5 file behind a header of this many bytes.
_HEADER_BYTES = 512
_TOO_LARGE = "Save it with save(..., '-v7.3'), which has no limit."
_NO_SAMPLES = ("char", "logical", "sparse", "function", "object", "opaque")
_OBJECTS = "Only MATLAB can look inside a table or other object: save its numbers as a matrix, as table2array gives."


@contextlib.contextmanager
def open_matlab(path: Path) -> Iterator[list[Stored]]:
    """The numeric variables, with the fields of structures named as in MATLAB (`capture.iq`)."""
    with path.open("rb") as file:
        start = file.read(_HEADER_BYTES + len(_HDF5_SIGNATURE))
    if start.startswith(b"# Created by Octave"):
        raise ValueError("This is Octave's own text format. In Octave, save it again with save('-v7', ...).")
    if not (start.startswith((b"MATLAB 7.3", _HDF5_SIGNATURE)) or start.endswith(_HDF5_SIGNATURE)):
        yield _some(_loaded_variables(path))
        return
    with open_hdf5(path) as variables:
        yield _some(variables)


def _some(arrays: list[Stored]) -> list[Stored]:
    if not arrays:
        raise ValueError(f"The file holds no numeric array. {_OBJECTS}")
    return arrays


def _loaded_variables(path: Path) -> list[Stored]:
    import scipy.io

    check_size("Loading the file", path.stat().st_size, _TOO_LARGE)
    with path.open("rb") as file:
        with library_errors(_FORMAT):
            # SciPy can list no file that holds an object, which version 4 cannot, so each variable is listed alone.
            is_old = scipy.io.matlab.matfile_version(file)[0] == 0
            parts = [file] if is_old else [part for _, part in scipy.io.matlab.varmats_from_mat(file)]
            listings = [(part, _listing(part)) for part in parts]
        # The list does not say which variables are complex, so count each value as one double.
        declared = sum(8 * math.prod(shape) for _, shapes in listings for shape in shapes)
        check_size("Loading the file", declared, _TOO_LARGE)
        return [array for part, shapes in listings if shapes for array in _loaded(part)]


def _listing(part: IO[bytes]) -> list[tuple[int, ...]]:
    """The shapes of the variables that may hold samples."""
    import scipy.io

    try:
        listed = scipy.io.whosmat(part)
    except TypeError:  # A string, table, datetime or other object has no shape.
        return []
    return [shape for name, shape, kind in listed if kind not in _NO_SAMPLES and not name.startswith("__")]


def _loaded(part: IO[bytes]) -> list[Stored]:
    import scipy.io

    def arrays(**how: bool) -> list[Stored]:
        part.seek(0)
        with library_errors(_FORMAT), warnings.catch_warnings():
            warnings.simplefilter("ignore", np.exceptions.ComplexWarning)
            warnings.filterwarnings("error", message="Unreadable variable")
            contents = scipy.io.loadmat(part, appendmat=False, **how)
        return [one for name, value in contents.items() if not name.startswith("__") for one in _inside(name, value)]

    with part:
        found = arrays()
        # Inside a structure, logical values look like bytes, unless SciPy loads in the way that spoils complex ones.
        if any(one.read((slice(0),) * len(one.shape)).dtype == np.uint8 for one in found):
            numeric = {one.name for one in arrays(mat_dtype=True)}
            return [one for one in found if one.name in numeric]
    return found


def _inside(name: str, value: Any) -> Iterator[Stored]:
    """The numeric arrays in a variable, which may be a structure or a cell array."""
    if type(value) is not np.ndarray:
        return
    if value.dtype.names:
        for number, element in enumerate(value.ravel(order="F"), 1):
            prefix = name if value.size == 1 else f"{name}({number})"
            for field in value.dtype.names:
                yield from _inside(f"{prefix}.{field}", element[field])
    elif value.dtype.hasobject:
        for number, element in enumerate(value.ravel(order="F"), 1):
            yield from _inside(f"{name}{{{number}}}", element)
    elif is_numeric(value.dtype):
        yield in_memory(value, name)
