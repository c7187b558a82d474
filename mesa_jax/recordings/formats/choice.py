"""Which reader takes which file."""

import contextlib
import itertools
import os
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from mesa_jax.recordings.formats.channels import as_channels, side_by_side
from mesa_jax.recordings.formats.matlab import open_matlab
from mesa_jax.recordings.formats.npy import open_numpy
from mesa_jax.recordings.formats.pairs import paired
from mesa_jax.recordings.formats.sigmf import open_sigmf
from mesa_jax.recordings.formats.stored import Stored, naming
from mesa_jax.recordings.formats.text import read_text
from mesa_jax.recordings.formats.variables import choose_variable
from mesa_jax.recordings.formats.wav import open_wav

# A file a channel, for an array several times the size of the largest radars and microphone arrays.
MAX_FILES = 1024

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_TEXT = (".csv", ".tsv", ".txt")
_BINARY = {
    ".npy": open_numpy,
    ".npz": open_numpy,
    ".mat": open_matlab,
    ".wav": open_wav,
    ".sigmf-meta": open_sigmf,
    ".sigmf-data": open_sigmf,
    ".sigmf-collection": open_sigmf,
    ".sigmf": open_sigmf,
}
_WAY_OUT = {
    (".pkl", ".pickle", ".pt", ".pth"): "Pickles are never loaded, because that can run code; save it with np.save.",
    (".xlsx", ".xls", ".ods"): "Export the sheet as CSV.",
    (".gz", ".xz", ".bz2", ".zip"): "Unpack it first.",
    (".bin", ".raw", ".iq", ".cfile", ".dat"): "Raw samples need SigMF metadata to give their type and channel count.",
}


class Request(NamedTuple):
    """What the caller knows of the files. The fields that `load_recording` has too mean what they do there.

    Attributes:
        num_sensors: The channels of all the files together, or None if no array is given.
        is_signal: Whether real columns of text are sampled signals.
    """

    num_sensors: int | None = None
    variable: str | None = None
    sensor_axis: int | None = None
    columns: str | None = None
    column_order: str | None = None
    is_signal: bool = False


def listed_paths(path: Paths) -> list[str]:
    """One path or several, as a list of them."""
    several = [path] if isinstance(path, str | bytes | os.PathLike) else itertools.islice(path, MAX_FILES + 1)
    paths = [os.fsdecode(one) for one in several]
    if not 1 <= len(paths) <= MAX_FILES:
        raise ValueError(f"A recording is 1 to {MAX_FILES:,} files; got {'more' if paths else 'none'}.")
    return paths


@contextlib.contextmanager
def open_recording(paths: Sequence[str], request: Request) -> Iterator[Stored]:
    """The array in one file, or the channels of several side by side, readable until the block ends."""
    if len(paths) == 1:
        with _open_arrays(Path(paths[0]), request) as arrays:
            yield choose_variable(arrays, request.variable, request.num_sensors)
        return
    _check_distinct(paths)
    with contextlib.ExitStack() as stack:
        parts = []
        for path in paths:
            with naming(path):
                arrays = stack.enter_context(_open_arrays(Path(path), request._replace(num_sensors=1)))
                parts.append(as_channels(choose_variable(arrays, request.variable, None), request.sensor_axis))
        yield side_by_side(parts, paths)


def _check_distinct(paths: Sequence[str]) -> None:
    seen = set()
    for path in paths:
        if (real := os.path.realpath(path)) in seen:
            raise ValueError(f"{path} is given twice. Several files are the channels, so give each once.")
        seen.add(real)


@contextlib.contextmanager
def _open_arrays(path: Path, request: Request) -> Iterator[list[Stored]]:
    """The numeric arrays in a file, with real columns paired if that is asked."""
    columns = request.columns
    suffix = _checked_suffix(path)
    if suffix in _TEXT:
        yield [read_text(path, columns, request.column_order, request.is_signal)]
        return
    with _BINARY[suffix](path) as arrays:
        if columns is not None:
            real = [one for one in arrays if not one.is_complex and one.shape and one.shape[-1] % 2 == 0]
            if not real:
                raise ValueError("`columns` pairs an even number of real columns, and the file has no such array.")
            arrays = [paired(one, columns) for one in real]
        yield arrays


def _checked_suffix(path: Path) -> str:
    status, suffix = path.stat(), path.suffix.lower()
    if not stat.S_ISREG(status.st_mode):
        raise ValueError(f"This is {'a folder' if path.is_dir() else 'a pipe or a device'}, not a file.")
    if status.st_size == 0:
        raise ValueError("The file is empty.")
    if suffix not in (*_BINARY, *_TEXT):
        way_out = [advice for suffixes, advice in _WAY_OUT.items() if suffix in suffixes]
        formats = ", ".join([*_BINARY, *_TEXT])
        raise ValueError(" ".join([f"Cannot read the extension {suffix!r}; the formats are {formats}.", *way_out]))
    return suffix
