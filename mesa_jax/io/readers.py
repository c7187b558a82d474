"""The entry point for recordings: which reader opens a file, and which of its arrays holds the samples.

To add a format, write a function that returns a `Stored` for each numeric array in a file, and give it a row in
`_READERS`.
"""

import contextlib
import itertools
import math
import os
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.io.channels import MAX_FILES, as_channels, join_channels, without_excluded
from mesa_jax.io.hdf5 import HDF5_SUFFIXES, open_hdf5
from mesa_jax.io.matlab import open_matlab
from mesa_jax.io.npy import open_numpy
from mesa_jax.io.raw import RAW_TYPES, Encoding, parse_encoding, read_raw
from mesa_jax.io.sigmf.collection import SIGMF_SUFFIXES, open_sigmf
from mesa_jax.io.sound import SOUND_SUFFIXES, read_sound
from mesa_jax.io.stored import Stored, append_hint, check_file, format_list, pair_columns, prefix_errors
from mesa_jax.io.text.lines import SPREADSHEET_ADVICE, SPREADSHEET_SUFFIXES, TEXT_SUFFIXES
from mesa_jax.io.text.samples import read_text_samples

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


class Request(NamedTuple):
    """What the caller knows about the files. Fields that `load_recording` also takes have the same meaning.

    Attributes:
        num_sensors: The number of channels in all the files together, or None if that is not known.
        may_hold_more: Whether the files may have more channels than that.
        is_signal: Whether real columns of text are sampled signals, and not parts of complex numbers.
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
        """Return the encoding of raw samples that `format` names, if it is given."""
        return None if self.format is None else parse_encoding(self.format)


# A reader's arrays can be read until its context ends.
_Arrays = contextlib.AbstractContextManager[list[Stored]]
_Reader = Callable[[Path, Request], _Arrays]


def _open_raw(path: Path, request: Request) -> _Arrays:
    encoding = request.encoding or parse_encoding(RAW_TYPES[path.suffix.lower()])
    channels = request.num_channels or request.num_sensors
    return contextlib.nullcontext([read_raw(path, encoding, channels, request.sensor_axis in (0, -2))])


def _open_text(path: Path, request: Request) -> _Arrays:
    stored = read_text_samples(path, request.columns, request.column_order, request.is_signal, request.num_sensors)
    return contextlib.nullcontext([stored])


_READERS: dict[tuple[str, ...], _Reader] = {
    (".npy", ".npz"): lambda path, _: open_numpy(path),
    (".mat",): lambda path, _: open_matlab(path),
    HDF5_SUFFIXES: lambda path, _: open_hdf5(path),
    SOUND_SUFFIXES: lambda path, _: contextlib.nullcontext([read_sound(path)]),
    SIGMF_SUFFIXES: lambda path, request: open_sigmf(path, request.variable),
    tuple(RAW_TYPES): _open_raw,
    TEXT_SUFFIXES: _open_text,
}

# A refusal lists only the common extensions, and adds any advice for the one that was given.
_COMMON_FORMATS = (
    ".npy, .npz, .mat, .h5, .wav, .flac, SigMF's, .csv, .tsv, .txt, and raw I/Q as .cf32 (float32), .cs16 (int16), "
    ".cs8 (int8) or .cu8 (uint8)"
)
_UNTYPED_SUFFIXES = (".bin", ".raw", ".iq", ".dat", ".pcm", "")
_ADVICE = {
    (".pkl", ".pickle", ".pt", ".pth"): "Pickles are never loaded, because that can run code; save it with np.save.",
    SPREADSHEET_SUFFIXES: SPREADSHEET_ADVICE,
    (".gz", ".xz", ".bz2", ".zip"): "Unpack it first.",
    _UNTYPED_SUFFIXES: "If these are raw samples, give their type, as in `format=s16le`, or rename the file.",
    (".mp3", ".m4a", ".aac", ".ogg", ".opus"): "Lossy sound does not keep the channels' phases; record WAV or FLAC.",
}
_COMPRESSED_SIGMF = re.compile(r"(?i)\.sigmf(?:\.tar)?\.(?:gz|xz|bz2|zip|tar|tgz)$")


@contextlib.contextmanager
def open_recording(paths: Sequence[str], request: Request) -> Iterator[Stored]:
    """Yield the array in one file, or the joined channels of several. It can be read until the block ends."""
    with contextlib.ExitStack() as stack:
        if len(paths) == 1:
            arrays = stack.enter_context(_open_arrays(Path(paths[0]), request))
            stored = _choose_variable(arrays, request.variable, request.num_sensors, request.may_hold_more)
        else:
            _check_distinct(paths)
            stored = join_channels([_open_channels(path, request, stack) for path in paths], paths)
        with append_hint(stored.hint):
            yield without_excluded(stored)


def stored_positions(path: Paths, variable: str | None) -> np.ndarray | None:
    """Return the channels' positions in metres, if the files give them. Warnings wait until the samples are read."""
    paths = as_path_list(path)
    with prefix_errors(*paths), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if not all(_suffix(Path(name)) in SIGMF_SUFFIXES for name in paths):
            return None
        with open_recording(paths, Request(variable=variable)) as stored:
            return stored.positions_m


def as_path_list(path: Paths) -> list[str]:
    """Return one path or several as a list of strings."""
    several = [path] if isinstance(path, str | bytes | os.PathLike) else itertools.islice(path, MAX_FILES + 1)
    paths = [os.fsdecode(one) for one in several]
    if not 1 <= len(paths) <= MAX_FILES:
        raise InputError(f"A recording is 1 to {MAX_FILES:,} files; got {'more' if paths else 'none'}.")
    return paths


def _check_distinct(paths: Sequence[str]) -> None:
    seen = set()
    for path in paths:
        if (real := os.path.realpath(path)) in seen:
            raise InputError(f"{path} is given twice. Several files are the channels, so give each once.")
        seen.add(real)


def _open_channels(path: str, request: Request, stack: contextlib.ExitStack) -> Stored:
    """Return one of several files as `(samples, channels)`. It stays open until `stack` closes."""
    with prefix_errors(path):
        arrays = stack.enter_context(_open_arrays(Path(path), request._replace(num_sensors=1)))
        return as_channels(_choose_variable(arrays, request.variable, None), request.sensor_axis)


@contextlib.contextmanager
def _open_arrays(path: Path, request: Request) -> Iterator[list[Stored]]:
    """Yield the numeric arrays in a file, with real columns paired if `columns` is given."""
    suffix = _suffix(path)
    reader = _reader_for(suffix) if request.format is None else _open_raw
    if request.num_channels is not None and reader is not _open_raw:
        raise InputError("`num_channels` is for raw samples, and this format says how many it has. Leave it out.")
    with reader(path, request) as arrays:
        # The text reader pairs columns itself, since their headings bear on it.
        yield arrays if request.columns is None or reader is _open_text else _pair_all(arrays, request.columns)


def _suffix(path: Path) -> str:
    """Return the extension of a readable file in lower case. Every kind of SigMF archive counts as `.sigmf`."""
    check_file(path)
    return ".sigmf" if _COMPRESSED_SIGMF.search(path.name) else path.suffix.lower()


def _reader_for(suffix: str) -> _Reader:
    for suffixes, reader in _READERS.items():
        if suffix in suffixes:
            return reader
    advice = [sentence for suffixes, sentence in _ADVICE.items() if suffix in suffixes]
    raise InputError(" ".join([f"Cannot read the extension {suffix!r}; the formats are {_COMMON_FORMATS}.", *advice]))


def _pair_all(arrays: list[Stored], columns: str) -> list[Stored]:
    """Return the real arrays that have an even number of columns, as complex ones."""
    real = [stored for stored in arrays if not stored.is_complex and stored.shape and stored.shape[-1] % 2 == 0]
    if not real:
        raise InputError("`columns` pairs an even number of real columns, and the file has no such array.")
    return [pair_columns(stored, columns) for stored in real]


def _choose_variable(
    arrays: list[Stored], variable: str | None, num_sensors: int | None, may_hold_more: bool = False
) -> Stored:
    """Return the named variable, or else the only one that fits the array. Complex ones come before real ones."""
    if not arrays:
        raise InputError("The file holds no numeric array.")
    if variable is not None:
        if not arrays[0].name:
            raise InputError("This format has no named variables; leave out `variable`.")
        for stored in arrays:
            if variable.strip("/") in (stored.name, stored.name.replace("/", ".")):
                return stored
        raise InputError(f"There is no numeric variable {variable!r}. The file holds {format_list(arrays)}.")
    if len(arrays) == 1:
        return arrays[0]
    non_scalar = [stored for stored in arrays if math.prod(stored.shape) > 1]
    preferred = [stored for stored in non_scalar if stored.is_complex] or non_scalar
    fitting = [stored for stored in preferred if num_sensors is None or num_sensors in stored.shape]
    fitting = fitting or preferred * may_hold_more
    if len(fitting) > 1:
        raise InputError(f"Several variables fit: {format_list(fitting)}. Choose one with `variable`.")
    if not fitting:
        wanted = "a recording" if num_sensors is None else f"an array of {num_sensors} sensors"
        raise InputError(
            f"No variable fits {wanted}. The file holds {format_list(arrays)}. Check `array` or `variable`."
        )
    return fitting[0]
