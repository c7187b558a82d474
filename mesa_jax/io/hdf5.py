"""HDF5, through h5py and in pieces: plain files, and those of MATLAB 7.3 and Octave, whose axes are reversed."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import IO, Any

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.io.stored import (
    MAX_LOADED_BYTES,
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

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")
_FORMAT = "HDF5 or a MATLAB v7.3 file"
_DEEPEST, _MAX_NODES = 32, 20_000
# No filter of HDF5 packs samples by more than this, so a larger dataset was declared and never written.
_TIGHTEST = 2000
# Acoular's name for the sample rate comes first.
_RATES = ("sample_freq", "sample_rate", "samplerate", "sampling_rate", "sample_rate_hz", "fs")


@contextlib.contextmanager
def open_hdf5(path: Path) -> Iterator[list[Stored]]:
    """The numeric datasets. Links, and datasets whose values lie in other files, are passed over."""
    h5py = require("h5py", _FORMAT)
    with path.open("rb") as start:
        is_matlab = start.read(6) == b"MATLAB"
    with library_errors(_FORMAT):
        file = h5py.File(path, "r")
    with file:
        datasets, waiting, count = [], [("", file, 0)], 0
        while waiting:
            name, node, depth = waiting.pop()
            with library_errors(_FORMAT):
                if "MATLAB_empty" in node.attrs or "MATLAB_sparse" in node.attrs:
                    continue
                is_matlab = is_matlab or "MATLAB_class" in node.attrs or "OCTAVE_NEW_FORMAT" in node.attrs
                size = len(node) if isinstance(node, h5py.Group) else node.size if _is_references(node, h5py) else 0
            if depth > _DEEPEST or (count := count + 1) + len(waiting) + size > _MAX_NODES:
                raise InputError(f"It has over {_DEEPEST} levels or {_MAX_NODES:,} parts. Save the samples alone.")
            with library_errors(_FORMAT):
                parts = itertools.islice(_parts(name, node, h5py, is_matlab), _MAX_NODES)
                waiting += [(*part, depth + 1) for part in parts][::-1]
                if isinstance(node, h5py.Dataset) and _holds_samples(node):
                    datasets.append(_dataset(name, node, is_matlab))
        yield datasets


def _parts(name: str, node: Any, h5py: ModuleType, is_matlab: bool) -> Iterator[tuple[str, Any]]:
    """Named as their program does. MATLAB's cells are references, and so is each field of an array of structures."""
    if not isinstance(node, h5py.Group):
        yield from ((f"{name}{{{number}}}", element) for number, element in _referenced(node, h5py))
        return
    for field in node:
        if field.startswith("#") or not isinstance(node.get(field, getlink=True), h5py.HardLink):
            continue
        member = node[field]
        if name and _is_references(member, h5py) and "MATLAB_class" not in member.attrs and member.size <= _MAX_NODES:
            yield from ((f"{name}({number}).{field}", element) for number, element in _referenced(member, h5py))
        else:
            yield (f"{name}{'.' if is_matlab else '/'}{field}" if name else field), member


def _is_references(node: Any, h5py: ModuleType) -> bool:
    return isinstance(node, h5py.Dataset) and node.shape is not None and bool(h5py.check_ref_dtype(node.dtype))


def _referenced(node: Any, h5py: ModuleType) -> list[tuple[int, Any]]:
    """What a dataset of references points to, numbered in MATLAB's order. Any other node points to nothing."""
    references: Any = np.ravel(node[()]) if _is_references(node, h5py) else []
    return [(number, node.file[reference]) for number, reference in enumerate(references, 1) if reference]


def _holds_samples(dataset: Any) -> bool:
    # MATLAB stores text, logical values and objects as integers, with a hint on how to decode them.
    attributes = dataset.attrs
    is_coded = "MATLAB_int_decode" in attributes or "MATLAB_object_decode" in attributes
    if is_coded or attributes.get("MATLAB_class") in (b"logical", "logical") or dataset.shape is None:
        return False
    return is_numeric(dataset.dtype) and not (dataset.is_virtual or dataset.external)


def _dataset(name: str, dataset: Any, is_reversed: bool) -> Stored:
    """With its axes the wrong way round, a covariance would be conjugated and every angle mirrored."""
    way, size = -1 if is_reversed else 1, dataset.dtype.itemsize
    is_hollow = math.prod(dataset.shape) * size > max(MAX_LOADED_BYTES, _TIGHTEST * dataset.id.get_storage_size())

    def read(index: Index) -> np.ndarray:
        if is_hollow:
            raise InputError(f"{name} is declared to be huge, but hardly any of it was written.")
        check_size(f"One chunk of {name}", math.prod(dataset.chunks or ()) * size, "Save it in smaller chunks.")
        with library_errors(_FORMAT):
            values = as_numbers(dataset[index[::way]])
        return values.T if is_reversed else values

    notes = (
        () if is_reversed else ("Took the axes as h5py shows them, since neither MATLAB nor Octave marked the file.",)
    )
    return Stored(
        dataset.shape[::way], is_complex(dataset.dtype), read, name, sample_rate_hz=_rate(dataset), notes=notes
    )


def _rate(dataset: Any) -> float | None:
    """From an attribute of the dataset, its group or the file."""
    for node in (dataset, dataset.parent, dataset.file):
        for key in (key for key in node.attrs if key.lower() in _RATES):
            value = np.asarray(node.attrs[key])
            if value.size == 1 and value.dtype.kind in "iuf" and 0 < value.item() < np.inf:
                return float(value.item())
    return None


# ~ MATLAB's `.mat`: SciPy reads versions 4 to 7, and 7.3 is HDF5.

_MATLAB_FORMAT = "a MATLAB file"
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
        raise InputError("This is Octave's own text format. In Octave, save it again with save('-v7', ...).")
    if not (start.startswith((b"MATLAB 7.3", _HDF5_SIGNATURE)) or start.endswith(_HDF5_SIGNATURE)):
        yield _some(_loaded_variables(path))
        return
    with open_hdf5(path) as variables:
        yield _some(variables)


def _some(arrays: list[Stored]) -> list[Stored]:
    if not arrays:
        raise InputError(f"The file holds no numeric array. {_OBJECTS}")
    return arrays


def _loaded_variables(path: Path) -> list[Stored]:
    import scipy.io

    check_size("Loading the file", path.stat().st_size, _TOO_LARGE)
    with path.open("rb") as file:
        with library_errors(_MATLAB_FORMAT):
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
        with library_errors(_MATLAB_FORMAT), warnings.catch_warnings():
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
