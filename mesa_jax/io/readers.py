"""Which of a file's variables holds the recording."""

import contextlib
import itertools
import math
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.io.channels import MAX_FILES, as_channels, side_by_side, without_excluded
from mesa_jax.io.hdf5 import HDF5_SUFFIXES, open_hdf5, open_matlab
from mesa_jax.io.npy import open_numpy
from mesa_jax.io.raw import RAW_TYPES, Encoding, named_encoding, read_raw
from mesa_jax.io.sigmf_collection import SIGMF_SUFFIXES, open_sigmf
from mesa_jax.io.stored import Stored, check_file, hinting, listed, naming, paired
from mesa_jax.io.text_samples import read_text
from mesa_jax.io.wav import SOUND_SUFFIXES, read_wav


def choose_variable(
    arrays: list[Stored], variable: str | None, num_sensors: int | None, may_hold_more: bool = False
) -> Stored:
    """The variable that is named, or else the only one that fits. Complex ones come before real ones."""
    if not arrays:
        raise InputError("The file holds no numeric array.")
    if variable is not None:
        if not arrays[0].name:
            raise InputError("This format has no named variables; leave out `variable`.")
        for stored in arrays:
            if variable.strip("/") in (stored.name, stored.name.replace("/", ".")):
                return stored
        raise InputError(f"There is no numeric variable {variable!r}. The file holds {listed(arrays)}.")
    if len(arrays) == 1:
        return arrays[0]
    plural = [stored for stored in arrays if math.prod(stored.shape) > 1]
    preferred = [stored for stored in plural if stored.is_complex] or plural
    fitting = [stored for stored in preferred if num_sensors is None or num_sensors in stored.shape]
    fitting = fitting or preferred * may_hold_more
    if len(fitting) > 1:
        raise InputError(f"Several variables fit: {listed(fitting)}. Choose one with `variable`.")
    if not fitting:
        wanted = "a recording" if num_sensors is None else f"an array of {num_sensors} sensors"
        raise InputError(f"No variable fits {wanted}. The file holds {listed(arrays)}. Check `array` or `variable`.")
    return fitting[0]


# ~ Which reader takes which file.

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_TEXT = (".csv", ".tsv", ".txt")
_FORMATS = (".npy", ".npz", ".mat", *HDF5_SUFFIXES, *SOUND_SUFFIXES, *SIGMF_SUFFIXES, *_TEXT)
_PACKED_SIGMF = re.compile(r"(?i)\.sigmf(?:\.tar)?\.(?:gz|xz|bz2|zip|tar|tgz)$")
_RAW = ".cf32 (float32), .cs16 (int16), .cs8 (int8) or .cu8 (uint8)"
_WAY_OUT = {
    (".pkl", ".pickle", ".pt", ".pth"): "Pickles are never loaded, because that can run code; save it with np.save.",
    (".xlsx", ".xls", ".ods"): "Export the sheet as CSV.",
    (".gz", ".xz", ".bz2", ".zip"): "Unpack it first.",
    (
        ".bin",
        ".raw",
        ".iq",
        ".dat",
        ".pcm",
        "",
    ): "If these are raw samples, give their type, as in `format=s16le`, or rename the file.",
    (".mp3", ".m4a", ".aac", ".ogg", ".opus"): "Lossy sound does not keep the channels' phases; record WAV or FLAC.",
}


class Request(NamedTuple):
    """What the caller knows of the files. The fields that `load_recording` has too mean what they do there.

    Attributes:
        num_sensors: The channels of all the files together, or None if that is not known.
        may_hold_more: Whether they may have more channels than that.
        is_signal: Whether real columns of text are sampled signals.
    """

    num_sensors: int | None = None
    variable: str | None = None
    sensor_axis: int | None = None
    columns: str | None = None
    column_order: str | None = None
    format: str | None = None
    num_channels: int | None = None
    is_signal: bool = False
    may_hold_more: bool = False

    @property
    def encoding(self) -> Encoding | None:
        """The one that `format` names."""
        return None if self.format is None else named_encoding(self.format)


def listed_paths(path: Paths) -> list[str]:
    """One path or several, as a list of them."""
    several = [path] if isinstance(path, str | bytes | os.PathLike) else itertools.islice(path, MAX_FILES + 1)
    paths = [os.fsdecode(one) for one in several]
    if not 1 <= len(paths) <= MAX_FILES:
        raise InputError(f"A recording is 1 to {MAX_FILES:,} files; got {'more' if paths else 'none'}.")
    return paths


@contextlib.contextmanager
def open_recording(paths: Sequence[str], request: Request) -> Iterator[Stored]:
    """The array in one file, or the channels of several side by side, readable until the block ends."""
    with contextlib.ExitStack() as stack:
        if len(paths) == 1:
            arrays = stack.enter_context(_open_arrays(Path(paths[0]), request))
            stored = choose_variable(arrays, request.variable, request.num_sensors, request.may_hold_more)
        else:
            _check_distinct(paths)
            stored = side_by_side([_open_part(path, request, stack) for path in paths], paths)
        with hinting(stored.hint):
            yield without_excluded(stored)


def stored_positions(path: Paths, variable: str | None) -> np.ndarray | None:
    """The positions of all channels, in metres, if the files give them. Warnings wait until the samples are read."""
    paths = listed_paths(path)
    with naming(*paths), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if not all(_suffix(Path(name)) in SIGMF_SUFFIXES for name in paths):
            return None
        with open_recording(paths, Request(variable=variable)) as stored:
            return stored.positions_m


def _open_part(path: str, request: Request, stack: contextlib.ExitStack) -> Stored:
    with naming(path):
        arrays = stack.enter_context(_open_arrays(Path(path), request._replace(num_sensors=1)))
        return as_channels(choose_variable(arrays, request.variable, None), request.sensor_axis)


def _check_distinct(paths: Sequence[str]) -> None:
    seen = set()
    for path in paths:
        if (real := os.path.realpath(path)) in seen:
            raise InputError(f"{path} is given twice. Several files are the channels, so give each once.")
        seen.add(real)


@contextlib.contextmanager
def _open_arrays(path: Path, request: Request) -> Iterator[list[Stored]]:
    """The numeric arrays in a file, with real columns paired if that is asked."""
    columns = request.columns
    suffix = _suffix(path)
    if request.format is not None:
        suffix = ""
    else:
        _check_suffix(suffix)
    if request.num_channels is not None and suffix not in ("", *RAW_TYPES):
        raise InputError("`num_channels` is for raw samples, and this format says how many it has. Leave it out.")
    if suffix in _TEXT:
        yield [read_text(path, columns, request.column_order, request.is_signal, request.num_sensors)]
        return
    with _open_binary(path, suffix, request) as arrays:
        if columns is not None:
            real = [one for one in arrays if not one.is_complex and one.shape and one.shape[-1] % 2 == 0]
            if not real:
                raise InputError("`columns` pairs an even number of real columns, and the file has no such array.")
            arrays = [paired(one, columns) for one in real]
        yield arrays


def _open_binary(path: Path, suffix: str, request: Request) -> contextlib.AbstractContextManager[list[Stored]]:
    if suffix in SIGMF_SUFFIXES:
        return open_sigmf(path, request.variable)
    if suffix in ("", *RAW_TYPES):
        encoding = request.encoding or named_encoding(RAW_TYPES[suffix])
        return contextlib.nullcontext([read_raw(path, encoding, request.num_channels or request.num_sensors)])
    if suffix in SOUND_SUFFIXES:
        return contextlib.nullcontext([read_wav(path)])
    if suffix in HDF5_SUFFIXES:
        return open_hdf5(path)
    return open_matlab(path) if suffix == ".mat" else open_numpy(path)


def _suffix(path: Path) -> str:
    check_file(path)
    return ".sigmf" if _PACKED_SIGMF.search(path.name) else path.suffix.lower()


def _check_suffix(suffix: str) -> None:
    if suffix not in (*_FORMATS, *RAW_TYPES):
        way_out = [advice for suffixes, advice in _WAY_OUT.items() if suffix in suffixes]
        formats = f".npy, .npz, .mat, .h5, .wav, .flac, SigMF's, {', '.join(_TEXT)}, and raw I/Q as {_RAW}"
        raise InputError(" ".join([f"Cannot read the extension {suffix!r}; the formats are {formats}.", *way_out]))
