"""`Stored`, the array that every reader returns, and the conversions and checks that readers share.

A `Stored` gives its shape at once and its values in pieces, so that a recording need not fit in memory.
"""

import contextlib
import dataclasses
import importlib
import os
import stat
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from mesa_jax._checks import InputError

# The most held in memory at once, by formats that cannot be read in pieces and by a stack of covariances.
MAX_LOADED_BYTES = 10**9
# Values in one piece: 16 MB as complex128, large enough that the cost of starting a read does not show.
PIECE_VALUES = 2**20
# The nominal length of a stream, whose true length is unknown until it ends.
ENDLESS = 2**60
# The values of `columns`: the ways in which two real columns can hold one complex channel.
RECTANGULAR = ("real-imag", "reals-imags")
POLAR = ("mag-deg", "mag-rad", "db-deg", "db-rad")

Index = tuple[slice, ...]

# The field names of a complex record, as MATLAB, h5py and others write it.
_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))
# A longer list is cut short in a message.
_MAX_LISTED = 12


@dataclasses.dataclass(frozen=True, eq=False)
class Stored:
    """One numeric array in a file.

    Attributes:
        shape: The shape, with the axes in the order of the program that wrote the file.
        is_complex: Whether the values are complex.
        read: A function that takes a slice for each axis and returns those values.
        name: The variable's name, in a format that has names.
        sensor_axis: The axis of the channels, in a format that fixes it.
        sample_rate_hz: The sample rate, in a format that records it.
        carrier_hz: The centre frequency, in a format that records it.
        positions_m: `(channels, 3)`, each channel's x, y and z in metres, in a format that records them.
        elements: Each channel's number in the array, in a format that records it.
        first_sample: The number of the first sample, on a clock that the files of one recording share.
        start_time_s: When the sample numbered 0 was taken, in seconds since 1970, in a format that records it.
        excluded: Calibration segments and dropped samples. They are removed from every channel after joining.
        is_joined: Whether it is made of several files, to each of which the caller's `sensor_axis` was applied.
        hint: An oddity of the file, to be named if the recording is refused for any reason.
        notes: What the reader assumed or left out.
    """

    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[Index], np.ndarray]
    name: str = ""
    sensor_axis: int | None = None
    sample_rate_hz: float | None = None
    carrier_hz: float | None = None
    positions_m: np.ndarray | None = None
    elements: tuple[int, ...] | None = None
    first_sample: int = 0
    start_time_s: float | None = None
    excluded: tuple[range, ...] = ()
    is_joined: bool = False
    hint: str = ""
    notes: tuple[str, ...] = ()

    @property
    def is_endless(self) -> bool:
        """Return whether this is a stream, which can be read only once and in order."""
        return ENDLESS in self.shape

    def replace(self, **fields: Any) -> "Stored":
        """Return a copy with these fields replaced."""
        return dataclasses.replace(self, **fields)

    def with_notes(self, *notes: str) -> "Stored":
        """Return a copy with more notes."""
        return dataclasses.replace(self, notes=(*self.notes, *notes))

    def __str__(self) -> str:
        size = " x ".join(map(str, self.shape or (1,)))
        described = f"{size} {'complex' if self.is_complex else 'real'}"
        return f"{self.name} ({described})" if self.name else f"{described} values"


def from_array(values: np.ndarray, name: str = "", notes: tuple[str, ...] = ()) -> Stored:
    """Return a `Stored` over an array that a reader has already loaded."""
    return Stored(values.shape, np.iscomplexobj(values), values.__getitem__, name, notes=notes)


def is_in_memory(source: Any) -> bool:
    """Return whether a source is an array of samples or a list of its rows, as opposed to one path or several."""
    if isinstance(source, list | tuple):
        return len(source) > 0 and not isinstance(source[0], str | bytes | os.PathLike)
    if isinstance(source, np.ndarray) and source.dtype.kind in "OSU":
        return is_in_memory(source.ravel()[:1].tolist())
    return hasattr(source, "__array__")


@contextlib.contextmanager
def open_memory(source: Any, columns: str | None) -> Iterator[Stored]:
    """Yield a caller's array as a `.npy` file of it would be read. It is never changed; masked values become NaN."""
    if isinstance(source, list | tuple) and len({np.shape(row) for row in source}) > 1:
        raise InputError("The rows of the samples differ in length. Cut them to the samples that all channels share.")
    values = np.asanyarray(source)
    if not is_numeric_dtype(values.dtype):
        raise InputError(f"The samples' type is {values.dtype}. Give an array of integers, floats or complex numbers.")

    def read(index: Index) -> np.ndarray:
        piece = values[index]
        return np.where(piece.mask, np.nan, piece.data) if np.ma.is_masked(piece) else as_numbers(piece)  # type: ignore[attr-defined]

    stored = Stored(values.shape, is_complex_dtype(values.dtype), read)
    if columns is not None and (stored.is_complex or not stored.shape or stored.shape[-1] % 2):
        raise InputError(f"`columns` pairs an even number of real columns, but these are {stored}.")
    yield stored if columns is None else pair_columns(stored, columns)


def read_all(stored: Stored) -> np.ndarray:
    """Return all the values of an array, unless it is too large to load."""
    check_size(f"Loading {stored.name}", 8 * int(np.prod(stored.shape, dtype=float)), "Save a smaller one.")
    return np.asarray(stored.read((slice(None),) * len(stored.shape)))


def pair_columns(stored: Stored, columns: str) -> Stored:
    """Return a real array as a complex one, by pairing its last axis. A last axis of one pair is dropped."""
    if not stored.shape or stored.shape[-1] % 2:
        raise InputError(f"`columns={columns}` needs an even number of columns, but found {stored}.")
    drops_axis = stored.shape[-1] == 2 and len(stored.shape) > 2
    count = stored.shape[-1] // 2

    def read(index: Index) -> np.ndarray:
        if drops_axis:
            both = stored.read((*index, slice(None)))
            return to_complex(both[..., 0], both[..., 1], columns)
        start, stop, _ = index[-1].indices(count)
        if columns == "reals-imags":
            first, second = (stored.read((*index[:-1], slice(start + shift, stop + shift))) for shift in (0, count))
        else:
            first, second = split_parts(stored.read((*index[:-1], slice(2 * start, 2 * stop))), columns)
        return to_complex(first, second, columns)

    shape = stored.shape[:-1] if drops_axis else (*stored.shape[:-1], count)
    return stored.replace(shape=shape, is_complex=True, read=read, positions_m=None, elements=None)


def split_parts(values: np.ndarray, columns: str) -> list[np.ndarray]:
    """Return the first and the second part of each pair of columns, in the layout that `columns` names."""
    return np.split(values, 2, axis=-1) if columns == "reals-imags" else [values[..., ::2], values[..., 1::2]]


def to_complex(first: np.ndarray, second: np.ndarray, columns: str) -> np.ndarray:
    """Return complex numbers from their two parts, in the rectangular or polar form that `columns` names."""
    if columns in RECTANGULAR:
        return complex_from_parts(first, second)
    first, second = first.astype(float), second.astype(float)
    with np.errstate(all="ignore"):
        magnitude = 10 ** (first / 20) if columns.startswith("db") else first
        return magnitude * np.exp(1j * (np.deg2rad(second) if columns.endswith("deg") else second))


def complex_from_parts(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Return `real + 1j * imaginary`, without the arithmetic that warns on an infinite part."""
    values = real.astype(complex)
    values.imag = imaginary
    return values


def as_numbers(values: np.ndarray) -> np.ndarray:
    """Return a plain copy of the values, with records of two parts joined into complex numbers."""
    if values.dtype.names is None:
        return np.array(values)
    return complex_from_parts(*(values[field] for field in values.dtype.names))


def is_complex_dtype(dtype: np.dtype) -> bool:
    """Return whether a type is complex, or a record of a real and an imaginary part."""
    return dtype.kind == "c" or dtype.names in _COMPLEX_FIELDS


def is_numeric_dtype(dtype: np.dtype) -> bool:
    """Return whether values of a type can be samples."""
    return not dtype.hasobject and (dtype.kind in "iuf" or is_complex_dtype(dtype))


def is_same_frequency(first: float, second: float) -> bool:
    """Return whether two frequencies differ only by rounding to single precision or to whole hertz."""
    return abs(first - second) <= max(2e-7 * first, min(1.0, 1e-6 * first))


def check_file(path: Path) -> None:
    """Refuse a folder, an empty file, and a pipe, on which reading would block."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"This is {'a folder' if path.is_dir() else 'a pipe or a device'}, not a file.")
    if status.st_size == 0:
        raise InputError("The file is empty.")


def check_size(operation: str, size: int, advice: str, limit: int | None = None) -> None:
    """Refuse an operation that needs more bytes than `limit`, which defaults to `MAX_LOADED_BYTES`."""
    limit = MAX_LOADED_BYTES if limit is None else limit
    if size > limit:
        raise InputError(
            f"{operation} would take {size / 1e6:,.0f} MB, above the limit of {limit / 1e6:,.0f} MB. {advice}"
        )


def format_list(items: Sequence[object], separator: str = ", ") -> str:
    """Return the first few items as text for a message, with a count of the rest."""
    more = f" and {len(items) - _MAX_LISTED:,} more" if len(items) > _MAX_LISTED else ""
    return separator.join(map(str, items[:_MAX_LISTED])) + more


def prefix_errors(*names: object) -> contextlib.AbstractContextManager[None]:
    """Prefix any `InputError` in the block with the (first) file's name. Arrays in memory have none."""
    if not names:
        return contextlib.nullcontext()
    return _wrap_message(f"{names[0]} and {len(names) - 1:,} more: " if len(names) > 1 else f"{names[0]}: ", "")


def append_hint(hint: str) -> contextlib.AbstractContextManager[None]:
    """Append a sentence to any `InputError` in the block. An empty hint adds nothing."""
    return _wrap_message("", hint and f" {hint}")


@contextlib.contextmanager
def _wrap_message(before: str, after: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (f"{before}{error}{after}",)
        raise


@contextlib.contextmanager
def library_errors(format_name: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a bad file, which can be of any type, into an `InputError`."""
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".")
        raise InputError(f"The file is truncated, damaged or not {format_name} ({cause}).") from error


def import_extra(package: str, format_name: str) -> ModuleType:
    """Import a package of the `io` extra, or say how to install it."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ModuleNotFoundError(
            f"Reading {format_name} needs {package}, from mesa-jax's 'io' extra. Install it with: "
            f'python -m pip install {package}   (or the whole extra, in the source folder: pip install ".[io]")',
            name=package,
        ) from error
