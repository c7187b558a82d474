"""NumPy's `.npy` and `.npz`. Only headers are read until values are needed, and nothing is unpickled."""

import contextlib
import functools
import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.io.stored import Index, Stored, as_numbers, check_size, is_complex_dtype, is_numeric_dtype, library_errors

_NPZ_FORMAT = "a .npz archive"
_PICKLED = (
    "The file holds pickled Python objects, which are never loaded because that can run code. "
    "Save plain arrays, as in np.save(path, np.asarray(snapshots, complex))."
)


@contextlib.contextmanager
def open_numpy(path: Path) -> Iterator[list[Stored]]:
    """Yield the numeric arrays in either format, which is recognised by its first bytes."""
    with path.open("rb") as file:
        start = file.read(2)
    if start.startswith(b"\x80"):
        raise InputError(_PICKLED)
    if start != b"PK":
        yield [_read_npy(path)]
        return
    with library_errors(_NPZ_FORMAT):
        archive = zipfile.ZipFile(path)
    with archive:
        yield _read_npz(archive)


def _read_npy(path: Path) -> Stored:
    with path.open("rb") as file, library_errors("a .npy file"):
        shape, dtype = _read_header(file)
        present = path.stat().st_size - file.tell()
    if dtype.hasobject:
        raise InputError(_PICKLED)
    if not is_numeric_dtype(dtype):
        raise InputError(f"The array's type is {dtype}, which is not a type of number.")
    if present < (expected := math.prod(shape) * dtype.itemsize):
        raise InputError(f"The file is truncated: it holds {present:,} of the {expected:,} bytes in its header.")
    if present > expected:
        raise InputError(
            f"There are {present - expected:,} bytes after the array, as when np.save is called several times on one "
            "open file. Join the arrays and save them once."
        )

    def read(index: Index) -> np.ndarray:
        # Map the file again for each piece: a lasting map would keep every page that it touched in memory.
        return as_numbers(np.load(path, mmap_mode="r", allow_pickle=False)[index])

    return Stored(shape, is_complex_dtype(dtype), read)


def _read_npz(archive: zipfile.ZipFile) -> list[Stored]:
    headers = {}
    for member in archive.namelist():
        if member.endswith(".npy"):
            with library_errors(_NPZ_FORMAT), archive.open(member) as file:
                headers[member] = _read_header(file)
    arrays = [
        _read_member(archive, member, *header) for member, header in headers.items() if is_numeric_dtype(header[1])
    ]
    if not any(array.shape for array in arrays) and any(dtype.hasobject for _, dtype in headers.values()):
        raise InputError(_PICKLED)
    return arrays


def _read_member(archive: zipfile.ZipFile, member: str, shape: tuple[int, ...], dtype: np.dtype) -> Stored:
    """Return one array of an archive. It is unpacked whole, at the first read."""
    name = member.removesuffix(".npy")

    @functools.cache
    def values() -> np.ndarray:
        check_size(f"Loading {name}", math.prod(shape) * dtype.itemsize, "Save it as .npy, which has no limit.")
        with library_errors(_NPZ_FORMAT), archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    return Stored(shape, is_complex_dtype(dtype), lambda index: as_numbers(values()[index]), name)


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype
