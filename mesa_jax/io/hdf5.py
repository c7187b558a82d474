"""HDF5, read in pieces through h5py: plain files, and those of MATLAB 7.3 and Octave, whose axes are reversed."""

import contextlib
import itertools
import math
import tempfile
from collections.abc import Iterator, Sequence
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
    import_extra,
    is_complex_dtype,
    is_numeric_dtype,
    library_errors,
)

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")
_FORMAT = "HDF5 or a MATLAB v7.3 file"
# Far beyond any recording. They end the walk through a file whose groups form a cycle.
_MAX_DEPTH, _MAX_NODES = 32, 20_000
# No HDF5 filter compresses samples by more than this, so a larger dataset was declared and never written.
_MAX_COMPRESSION_RATIO = 2000
# HDF5 keeps this much of a dataset's unpacked chunks in memory: one piece of single-precision I/Q.
_CACHE_BYTES = 2**23
# Acoular's name for the sample rate comes first.
_RATE_ATTRIBUTES = ("sample_freq", "sample_rate", "samplerate", "sampling_rate", "sample_rate_hz", "fs")


@contextlib.contextmanager
def open_hdf5(path: Path) -> Iterator[list[Stored]]:
    """Yield the numeric datasets. Links, and datasets whose values lie in other files, are skipped."""
    h5py = import_extra("h5py", _FORMAT)
    with path.open("rb") as start:
        is_matlab = start.read(6) == b"MATLAB"
    with library_errors(_FORMAT):
        file = h5py.File(path, "r", rdcc_nbytes=_CACHE_BYTES)
    with file, contextlib.ExitStack() as stack:
        datasets, pending, count = [], [("", file, 0)], 0
        while pending:
            name, node, depth = pending.pop()
            with library_errors(_FORMAT):
                if "MATLAB_empty" in node.attrs or "MATLAB_sparse" in node.attrs:
                    continue
                is_matlab = is_matlab or "MATLAB_class" in node.attrs or "OCTAVE_NEW_FORMAT" in node.attrs
                size = len(node) if isinstance(node, h5py.Group) else node.size if _is_references(node, h5py) else 0
            if depth > _MAX_DEPTH or (count := count + 1) + len(pending) + size > _MAX_NODES:
                raise InputError(f"It has over {_MAX_DEPTH} levels or {_MAX_NODES:,} parts. Save the samples alone.")
            with library_errors(_FORMAT):
                children = itertools.islice(_children(name, node, h5py, is_matlab), _MAX_NODES)
                pending += [(*child, depth + 1) for child in children][::-1]
                if isinstance(node, h5py.Dataset) and _holds_samples(node):
                    datasets.append(_read_dataset(name, node, is_matlab, stack))
        yield datasets


def _children(name: str, node: Any, h5py: ModuleType, is_matlab: bool) -> Iterator[tuple[str, Any]]:
    """Yield a node's children, named as the program that wrote them would.

    MATLAB stores a cell array as references, and so too each field of an array of structures.
    """
    if not isinstance(node, h5py.Group):
        yield from ((f"{name}{{{number}}}", element) for number, element in _dereference(node, h5py))
        return
    for field in node:
        if field.startswith("#") or not isinstance(node.get(field, getlink=True), h5py.HardLink):
            continue
        member = node[field]
        if name and _is_references(member, h5py) and "MATLAB_class" not in member.attrs and member.size <= _MAX_NODES:
            yield from ((f"{name}({number}).{field}", element) for number, element in _dereference(member, h5py))
        else:
            yield (f"{name}{'.' if is_matlab else '/'}{field}" if name else field), member


def _is_references(node: Any, h5py: ModuleType) -> bool:
    return isinstance(node, h5py.Dataset) and node.shape is not None and bool(h5py.check_ref_dtype(node.dtype))


def _dereference(node: Any, h5py: ModuleType) -> list[tuple[int, Any]]:
    """Return the targets of a dataset of references, numbered in MATLAB's order. Any other node has none."""
    references: Any = np.ravel(node[()]) if _is_references(node, h5py) else []
    return [(number, node.file[reference]) for number, reference in enumerate(references, 1) if reference]


def _holds_samples(dataset: Any) -> bool:
    """Return whether a dataset is numeric and its values lie in this file."""
    # MATLAB stores text, logical values and objects as integers, with a hint on how to decode them.
    attributes = dataset.attrs
    is_coded = "MATLAB_int_decode" in attributes or "MATLAB_object_decode" in attributes
    if is_coded or attributes.get("MATLAB_class") in (b"logical", "logical") or dataset.shape is None:
        return False
    return is_numeric_dtype(dataset.dtype) and not (dataset.is_virtual or dataset.external)


class _ChunkCache:
    """A reader of a dataset that keeps large compressed chunks unpacked, in a temporary file.

    HDF5 unpacks a whole chunk for any part of it, and again for the next part unless its own cache holds them all.
    """

    def __init__(self, dataset: Any, stack: contextlib.ExitStack) -> None:
        self._dataset, self._stack = dataset, stack
        self._is_compressed = dataset.id.get_create_plist().get_nfilters() > 0
        self._file: IO[bytes] | None = None
        self._places: dict[tuple[range, ...], int] = {}

    def read(self, index: Index) -> np.ndarray:
        """Return the values at a slice for each axis."""
        dataset = self._dataset
        spans = [range(size)[part] for size, part in zip(dataset.shape, index, strict=True)]
        if not (self._is_compressed and all(spans)):
            return self._unpack(index)
        # The extents, along each axis, of the chunks that the read touches.
        extents = [
            [range(start, min(start + step, size)) for start in range(span.start // step * step, span.stop, step)]
            for span, step, size in zip(spans, dataset.chunks, dataset.shape, strict=True)
        ]
        unwanted = math.prod(sum(map(len, axis)) for axis in extents) - math.prod(map(len, spans))
        if unwanted * dataset.dtype.itemsize <= _CACHE_BYTES:
            return self._unpack(index)
        chunks = list(itertools.product(*extents))
        # Reads move through a recording, so older chunks are done with. Twice a read's are kept, as it may straddle.
        if len(self._places) >= 2 * len(chunks) and not all(chunk in self._places for chunk in chunks):
            self._places.clear()
        values = np.empty(list(map(len, spans)), dataset.dtype)
        for chunk in chunks:
            values[_overlap(spans, chunk)] = self._mapped(chunk)[_overlap(chunk, spans)]
        return values

    def _mapped(self, chunk: tuple[range, ...]) -> np.ndarray:
        """Return a chunk as a map of the temporary file, which takes memory only where it is read."""
        dtype = self._dataset.dtype
        self._file = self._file or self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        if chunk not in self._places:
            place = self._file.seek(len(self._places) * math.prod(self._dataset.chunks) * dtype.itemsize)
            self._file.write(self._unpack(_overlap(list(map(range, self._dataset.shape)), chunk)).view("u1").data)
            self._file.flush()
            self._places[chunk] = place
        return np.memmap(self._file, dtype, "r", self._places[chunk], tuple(map(len, chunk)))

    def _unpack(self, index: Index) -> np.ndarray:
        with library_errors(_FORMAT):
            return np.asarray(self._dataset[index])


def _overlap(box: Sequence[range], other: Sequence[range]) -> Index:
    """Return the slices of a box at which another overlaps it."""
    pairs = zip(box, other, strict=True)
    return tuple(slice(max(part.start - own.start, 0), part.stop - own.start) for own, part in pairs)


def _read_dataset(name: str, dataset: Any, is_reversed: bool, stack: contextlib.ExitStack) -> Stored:
    """Return a dataset with its writer's axis order. A transposed covariance would mirror every angle."""
    step, item_size = -1 if is_reversed else 1, dataset.dtype.itemsize
    is_unwritten = math.prod(dataset.shape) * item_size > max(
        MAX_LOADED_BYTES, _MAX_COMPRESSION_RATIO * dataset.id.get_storage_size()
    )

    chunks = _ChunkCache(dataset, stack)

    def read(index: Index) -> np.ndarray:
        if is_unwritten:
            raise InputError(f"{name} is declared to be huge, but hardly any of it was written.")
        check_size(f"One chunk of {name}", math.prod(dataset.chunks or ()) * item_size, "Save it in smaller chunks.")
        values = as_numbers(chunks.read(index[::step]))
        return values.T if is_reversed else values

    unmarked = "Took the axes as h5py shows them, since neither MATLAB nor Octave marked the file."
    notes = () if is_reversed else (unmarked,)
    return Stored(
        dataset.shape[::step],
        is_complex_dtype(dataset.dtype),
        read,
        name,
        sample_rate_hz=_sample_rate(dataset),
        notes=notes,
    )


def _sample_rate(dataset: Any) -> float | None:
    """Return the sample rate in an attribute of the dataset, its group or the file, if there is one."""
    for node in (dataset, dataset.parent, dataset.file):
        for key in (key for key in node.attrs if key.lower() in _RATE_ATTRIBUTES):
            value = np.asarray(node.attrs[key])
            if value.size == 1 and value.dtype.kind in "iuf" and 0 < value.item() < np.inf:
                return float(value.item())
    return None
