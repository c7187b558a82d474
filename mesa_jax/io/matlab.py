"""MATLAB's `.mat` files. SciPy reads versions 4 to 7, and version 7.3 is HDF5."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.io.hdf5 import open_hdf5
from mesa_jax.io.stored import Stored, check_size, from_array, is_numeric_dtype, library_errors

_FORMAT = "a MATLAB file"
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Version 7.3 is an HDF5 file behind a header of this many bytes.
_HEADER_BYTES = 512
_NON_NUMERIC_CLASSES = ("char", "logical", "sparse", "function", "object", "opaque")
_SIZE_ADVICE = "Save it with save(..., '-v7.3'), which has no limit."
_OBJECT_ADVICE = (
    "Only MATLAB can look inside a table or other object: save its numbers as a matrix, as table2array gives."
)


@contextlib.contextmanager
def open_matlab(path: Path) -> Iterator[list[Stored]]:
    """Yield the numeric variables, with the fields of structures named as in MATLAB (`capture.iq`)."""
    with path.open("rb") as file:
        start = file.read(_HEADER_BYTES + len(_HDF5_SIGNATURE))
    if start.startswith(b"# Created by Octave"):
        raise InputError("This is Octave's own text format. In Octave, save it again with save('-v7', ...).")
    if not (start.startswith((b"MATLAB 7.3", _HDF5_SIGNATURE)) or start.endswith(_HDF5_SIGNATURE)):
        yield _require_arrays(_load_variables(path))
        return
    with open_hdf5(path) as variables:
        yield _require_arrays(variables)


def _require_arrays(arrays: list[Stored]) -> list[Stored]:
    if not arrays:
        raise InputError(f"The file holds no numeric array. {_OBJECT_ADVICE}")
    return arrays


def _load_variables(path: Path) -> list[Stored]:
    """Load the numeric arrays in a file of version 4 to 7, unless they are too large."""
    import scipy.io

    check_size("Loading the file", path.stat().st_size, _SIZE_ADVICE)
    with path.open("rb") as file:
        with library_errors(_FORMAT):
            # SciPy cannot list a file that holds an object, so list each variable alone. Version 4 has no objects.
            is_version_4 = scipy.io.matlab.matfile_version(file)[0] == 0
            parts = [file] if is_version_4 else [part for _, part in scipy.io.matlab.varmats_from_mat(file)]
            listings = [(part, _variable_shapes(part)) for part in parts]
        # The list does not say which variables are complex, so count each value as one double.
        declared = sum(8 * math.prod(shape) for _, shapes in listings for shape in shapes)
        check_size("Loading the file", declared, _SIZE_ADVICE)
        return [array for part, shapes in listings if shapes for array in _load_variable(part)]


def _variable_shapes(part: IO[bytes]) -> list[tuple[int, ...]]:
    """Return the shapes of the variables that may hold samples."""
    import scipy.io

    try:
        listing = scipy.io.whosmat(part)
    except TypeError:  # A string, table, datetime or other object has no shape.
        return []
    return [shape for name, shape, kind in listing if kind not in _NON_NUMERIC_CLASSES and not name.startswith("__")]


def _load_variable(part: IO[bytes]) -> list[Stored]:
    """Load the numeric arrays in one variable, or in all of a version 4 file."""
    import scipy.io

    def arrays(**options: bool) -> list[Stored]:
        part.seek(0)
        with library_errors(_FORMAT), warnings.catch_warnings():
            warnings.simplefilter("ignore", np.exceptions.ComplexWarning)
            warnings.filterwarnings("error", message="Unreadable variable")
            contents = scipy.io.loadmat(part, appendmat=False, **options)
        return [
            one for name, value in contents.items() if not name.startswith("__") for one in _numeric_arrays(name, value)
        ]

    with part:
        found = arrays()
        # Inside a structure only `mat_dtype` tells logical values from bytes, but it discards imaginary parts.
        if any(one.read((slice(0),) * len(one.shape)).dtype == np.uint8 for one in found):
            numeric = {one.name for one in arrays(mat_dtype=True)}
            return [one for one in found if one.name in numeric]
    return found


def _numeric_arrays(name: str, value: Any) -> Iterator[Stored]:
    """Yield the numeric arrays in a variable, which may be a structure or a cell array."""
    if type(value) is not np.ndarray:
        return
    if value.dtype.names:
        for number, element in enumerate(value.ravel(order="F"), 1):
            prefix = name if value.size == 1 else f"{name}({number})"
            for field in value.dtype.names:
                yield from _numeric_arrays(f"{prefix}.{field}", element[field])
    elif value.dtype.hasobject:
        for number, element in enumerate(value.ravel(order="F"), 1):
            yield from _numeric_arrays(f"{name}{{{number}}}", element)
    elif is_numeric_dtype(value.dtype):
        yield from_array(value, name)
