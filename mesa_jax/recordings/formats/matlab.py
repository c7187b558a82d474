"""MATLAB's `.mat`: SciPy reads versions 4 to 7, and h5py reads 7.3 in pieces."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import IO, Any

import numpy as np

from mesa_jax.recordings.formats.stored import (
    Index,
    Stored,
    as_numbers,
    check_size,
    in_memory,
    is_complex,
    is_numeric,
    library_errors,
    require,
)

_FORMAT = "a MATLAB file"
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Version 7.3 is an HDF5 file behind a header of this many bytes.
_HEADER_BYTES = 512
_TOO_LARGE = "Save it with save(..., '-v7.3'), which has no limit."
_NO_SAMPLES = ("char", "sparse", "function", "object", "opaque")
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
    h5py = require("h5py", "a MATLAB v7.3 file")
    with library_errors(_FORMAT):
        hdf5 = h5py.File(path, "r")
    with hdf5:
        with library_errors(_FORMAT):
            members = _members(hdf5, h5py).items()
            variables = [one for name, node in members if name[0] != "#" for one in _inside_node(name, node, h5py)]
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

    with part, library_errors(_FORMAT), warnings.catch_warnings():
        warnings.filterwarnings("error", message="Unreadable variable")
        contents = scipy.io.loadmat(part, appendmat=False)
    return [array for name, value in contents.items() if not name.startswith("__") for array in _inside(name, value)]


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


def _members(group: Any, h5py: ModuleType) -> dict[str, Any]:
    """What a group holds, less links, which could lead to other files."""
    return {name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)}


def _inside_node(name: str, node: Any, h5py: ModuleType) -> Iterator[Stored]:
    """`_inside` for version 7.3. Cells are references, and so is each field of an array of structures."""
    if "MATLAB_empty" in node.attrs or "MATLAB_sparse" in node.attrs:
        return
    if isinstance(node, h5py.Group):
        for field, member in _members(node, h5py).items():
            if (elements := _referenced(member, h5py)) and "MATLAB_class" not in member.attrs:
                for number, element in enumerate(elements, 1):
                    yield from _inside_node(f"{name}({number}).{field}", element, h5py)
            else:
                yield from _inside_node(f"{name}.{field}", member, h5py)
    elif elements := _referenced(node, h5py):
        for number, element in enumerate(elements, 1):
            yield from _inside_node(f"{name}{{{number}}}", element, h5py)
    elif isinstance(node, h5py.Dataset) and _holds_samples(node):
        yield _dataset(name, node)


def _referenced(node: Any, h5py: ModuleType) -> list[Any]:
    """What a dataset of references points to, in MATLAB's order. Any other node points to nothing."""
    if not (isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype)):
        return []
    return [node.file[reference] for reference in np.ravel(node[()])]


def _holds_samples(dataset: Any) -> bool:
    # Text, logical values and objects are stored as integers with a hint on how to decode them.
    coded = "MATLAB_int_decode" in dataset.attrs or "MATLAB_object_decode" in dataset.attrs
    return not coded and dataset.shape is not None and is_numeric(dataset.dtype)


def _dataset(name: str, dataset: Any) -> Stored:
    """HDF5 lists MATLAB's axes in reverse. Left so, a covariance would be conjugated and every angle mirrored."""

    def read(index: Index) -> np.ndarray:
        with library_errors(_FORMAT):
            return as_numbers(dataset[index[::-1]]).T

    return Stored(dataset.shape[::-1], is_complex(dataset.dtype), read, name)
