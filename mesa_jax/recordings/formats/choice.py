"""Which reader takes which file."""

import contextlib
import stat
from collections.abc import Iterator
from pathlib import Path

from mesa_jax.recordings.formats.matlab import open_matlab
from mesa_jax.recordings.formats.npy import open_numpy
from mesa_jax.recordings.formats.pairs import paired
from mesa_jax.recordings.formats.sigmf import open_sigmf
from mesa_jax.recordings.formats.stored import Stored
from mesa_jax.recordings.formats.text import read_text
from mesa_jax.recordings.formats.wav import open_wav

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


@contextlib.contextmanager
def open_arrays(path: Path, columns: str | None, column_order: str | None, is_signal: bool) -> Iterator[list[Stored]]:
    """The numeric arrays in a file, readable until the block ends, with real columns paired if that is asked."""
    suffix = _checked_suffix(path)
    if suffix in _TEXT:
        yield [read_text(path, columns, column_order, is_signal)]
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
