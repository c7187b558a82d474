"""HDF5, through h5py and in pieces: plain files, and those of MATLAB 7.3 and Octave, whose axes are reversed."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from mesa_jax.recordings.formats.stored import (
    MAX_LOADED_BYTES,
    Index,
    Stored,
    as_numbers,
    check_size,
    is_complex,
    is_numeric,
    library_errors,
    require,
)

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")
_FORMAT = "HDF5 or a MATLAB v7.3 file"
_DEEPEST, _MOST_NODES = 32, 20_000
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
            if depth > _DEEPEST or (count := count + 1) + len(waiting) + size > _MOST_NODES:
                raise ValueError(f"It has over {_DEEPEST} levels or {_MOST_NODES:,} parts. Save the samples alone.")
            with library_errors(_FORMAT):
                parts = itertools.islice(_parts(name, node, h5py, is_matlab), _MOST_NODES)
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
        if name and _is_references(member, h5py) and "MATLAB_class" not in member.attrs and member.size <= _MOST_NODES:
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
            raise ValueError(f"{name} is declared to be huge, but hardly any of it was written.")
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
