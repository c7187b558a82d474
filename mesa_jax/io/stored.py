"""What every reader returns: arrays that are described at once and read in pieces."""

import contextlib
import importlib
import os
import stat
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from mesa_jax._checks import InputError

# The most that is held in memory at once, for the formats that cannot be read in pieces and for the covariances.
MAX_LOADED_BYTES = 10**9
# Values in one piece: 16 MB as complex128, large enough that the cost of starting a read does not show.
PIECE_VALUES = 2**20
# The length of a stream, whose end shows only when it comes.
ENDLESS = 2**60

Index = tuple[slice, ...]

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))
# A longer list is cut short in a message.
_MAX_LISTED = 12


@dataclass(frozen=True, eq=False)
class Stored:
    """One numeric array in a file.

    Attributes:
        shape: As the program that wrote the file shows it.
        is_complex: Whether the values are complex.
        read: Takes a slice for each axis and returns those values.
        name: The variable's name, in a format that has names.
        sensor_axis: The axis of the channels, in a format that fixes it.
        sample_rate_hz: The sample rate, in a format that records it.
        carrier_hz: The centre frequency, in a format that records it.
        positions_m: `(channels, 3)`, each channel's x, y and z in metres, in a format that records them.
        elements: Each channel's number in the array, in a format that records it.
        first_sample: The number of the first sample, on a clock that the files of one recording share.
        started: When the sample numbered 0 was taken, in seconds since 1970, in a format that records it.
        excluded: The samples that are no measurements. They go from every channel, once all are side by side.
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
    started: float | None = None
    excluded: tuple[range, ...] = ()
    is_joined: bool = False
    hint: str = ""
    notes: tuple[str, ...] = ()

    @property
    def is_endless(self) -> bool:
        """Whether it is a stream, which can be read only once and in order."""
        return ENDLESS in self.shape

    def changed(self, **fields: Any) -> "Stored":
        """A copy with these fields replaced."""
        return replace(self, **fields)

    def noting(self, *notes: str) -> "Stored":
        """A copy with more notes."""
        return replace(self, notes=(*self.notes, *notes))

    def __str__(self) -> str:
        size = " x ".join(map(str, self.shape or (1,)))
        described = f"{size} {'complex' if self.is_complex else 'real'}"
        return f"{self.name} ({described})" if self.name else f"{described} values"


def in_memory(values: np.ndarray, name: str = "", notes: tuple[str, ...] = ()) -> Stored:
    """An array that is already loaded."""
    return Stored(values.shape, np.iscomplexobj(values), values.__getitem__, name, notes=notes)


def whole(stored: Stored) -> np.ndarray:
    """All of a variable that is small enough to load."""
    check_size(f"Loading {stored.name}", 8 * int(np.prod(stored.shape, dtype=float)), "Save a smaller one.")
    return np.asarray(stored.read((slice(None),) * len(stored.shape)))


def is_complex(dtype: np.dtype) -> bool:
    """Whether this type is complex, or a record of a real and an imaginary part."""
    return dtype.kind == "c" or dtype.names in _COMPLEX_FIELDS


def is_numeric(dtype: np.dtype) -> bool:
    """Whether values of this type can be samples."""
    return not dtype.hasobject and (dtype.kind in "iuf" or is_complex(dtype))


def as_numbers(values: np.ndarray) -> np.ndarray:
    """A plain copy of the values, with records of two parts joined into complex numbers."""
    if values.dtype.names is None:
        return np.array(values)
    return joined(*(values[field] for field in values.dtype.names))


def joined(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """`real + 1j * imaginary`, without the arithmetic that warns on an infinite part."""
    values = real.astype(complex)
    values.imag = imaginary
    return values


def are_alike(first: float, second: float) -> bool:
    """Whether two frequencies differ only by rounding: to single precision, or a radio's to whole hertz."""
    return abs(first - second) <= max(2e-7 * first, min(1.0, 1e-6 * first))


def check_file(path: Path) -> None:
    """Refuse a folder, a pipe, which would block, and an empty file."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"This is {'a folder' if path.is_dir() else 'a pipe or a device'}, not a file.")
    if status.st_size == 0:
        raise InputError("The file is empty.")


def check_size(what: str, size: int, fix: str, limit: int | None = None) -> None:
    """Refuse to load more than the limit."""
    limit = MAX_LOADED_BYTES if limit is None else limit
    if size > limit:
        raise InputError(f"{what} would take {size / 1e6:,.0f} MB, above the limit of {limit / 1e6:,.0f} MB. {fix}")


def listed(items: Sequence[object], separator: str = ", ") -> str:
    """The first few items, for a message."""
    more = f" and {len(items) - _MAX_LISTED:,} more" if len(items) > _MAX_LISTED else ""
    return separator.join(map(str, items[:_MAX_LISTED])) + more


def naming(*names: object) -> contextlib.AbstractContextManager[None]:
    """Open any refusal with the name of the file, or of the first of several. Samples in memory have none."""
    if not names:
        return contextlib.nullcontext()
    return _reworded(f"{names[0]} and {len(names) - 1:,} more: " if len(names) > 1 else f"{names[0]}: ", "")


def hinting(hint: str) -> contextlib.AbstractContextManager[None]:
    """Close any refusal with this sentence, if there is one."""
    return _reworded("", hint and f" {hint}")


@contextlib.contextmanager
def _reworded(before: str, after: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (f"{before}{error}{after}",)
        raise


@contextlib.contextmanager
def library_errors(format_name: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a bad file, which can be of any type, into one refusal."""
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".")
        raise InputError(f"The file is truncated, damaged or not {format_name} ({cause}).") from error


def require(package: str, format_name: str) -> ModuleType:
    """Import a package of the `io` extra, or say how to install it."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ModuleNotFoundError(
            f"Reading {format_name} needs {package}, from mesa-jax's 'io' extra. Install it with: "
            f'python -m pip install {package}   (or the whole extra, in the source folder: pip install ".[io]")',
            name=package,
        ) from error


# ~ Complex values from pairs of real columns.

RECTANGULAR = ("real-imag", "reals-imags")
POLAR = ("mag-deg", "mag-rad", "db-deg", "db-rad")

# The impropriety below which a pairing passes for circular. Magnitude and phase columns score 0.3 or more.
_CIRCULAR = 0.15
# How many times worse the other pairing must score, so that chance cannot have ranked the two.
_DECISIVE = 3.0
# Rows that are looked at, for each column: the score's chance level is then far below `_CIRCULAR`.
_ROWS_A_COLUMN = 200
# Real parts keep one sign this many times in a row by a chance of two in a million.
_ONE_SIGN_VALUES = 20
# Over that many values, real and imaginary parts differ in size by less than this factor.
_UNEQUAL = 2.5


def combine(first: np.ndarray, second: np.ndarray, columns: str) -> np.ndarray:
    """Complex numbers from their two parts, in the form that `columns` names."""
    if columns in RECTANGULAR:
        return joined(first, second)
    first, second = first.astype(float), second.astype(float)
    with np.errstate(all="ignore"):
        magnitude = 10 ** (first / 20) if columns.startswith("db") else first
        return magnitude * np.exp(1j * (np.deg2rad(second) if columns.endswith("deg") else second))


def _parts(values: np.ndarray, columns: str) -> list[np.ndarray]:
    return np.split(values, 2, axis=-1) if columns == "reals-imags" else [values[..., ::2], values[..., 1::2]]


def paired(stored: Stored, columns: str) -> Stored:
    """A real array as a complex one, with its last axis taken in pairs. A last axis of one pair disappears."""
    if not stored.shape or stored.shape[-1] % 2:
        raise InputError(f"`columns={columns}` needs an even number of columns, but found {stored}.")
    vanishes = stored.shape[-1] == 2 and len(stored.shape) > 2
    whole, count = slice(None), stored.shape[-1] // 2

    def read(index: Index) -> np.ndarray:
        if vanishes:
            both = stored.read((*index, whole))
            return combine(both[..., 0], both[..., 1], columns)
        start, stop, _ = index[-1].indices(count)
        if columns == "reals-imags":
            first, second = (stored.read((*index[:-1], slice(start + shift, stop + shift))) for shift in (0, count))
        else:
            first, second = _parts(stored.read((*index[:-1], slice(2 * start, 2 * stop))), columns)
        return combine(first, second, columns)

    shape = stored.shape[:-1] if vanishes else (*stored.shape[:-1], count)
    return stored.changed(shape=shape, is_complex=True, read=read, positions_m=None, elements=None)


def evident_pairing(table: np.ndarray) -> str | None:
    """How unlabelled columns pair into real and imaginary parts, if the values leave no doubt.

    Baseband signals are circular: `E[z z^T] = 0`. Paired wrongly, or in polar form, they are not.
    """
    table = table[np.isfinite(table).all(axis=1)][: _ROWS_A_COLUMN * table.shape[1]]
    rows, width = table.shape
    if width % 2 or not 4 <= width < rows or not table.any():
        return None
    table = table / np.abs(table).max()
    scores = {columns: _impropriety(joined(*_parts(table, columns))) for columns in RECTANGULAR}
    best, other = sorted(scores, key=scores.__getitem__)
    chance = (width / 2 + 1) / rows
    return best if scores[best] < _CIRCULAR and scores[other] > _DECISIVE * max(scores[best], chance) else None


def looks_polar(values: np.ndarray) -> bool:
    """Whether pairs that were read as real and imaginary parts behave like a magnitude and a phase."""
    if values.shape == values.T.shape and np.allclose(values, values.conj().T, rtol=1e-2, atol=0, equal_nan=True):
        return False  # A covariance's real parts are mostly positive, and larger than its imaginary ones.
    values = values[np.isfinite(values)]
    if values.size < 2 or not 0 < np.abs(values.imag).max() <= 360:
        return False
    one_sign = np.all(values.real >= 0) or np.all(values.real < 0)
    smaller, larger = sorted(np.abs(part).mean() for part in (values.real, values.imag))
    unequal = larger > _UNEQUAL * smaller
    return bool(one_sign or unequal if values.size >= _ONE_SIGN_VALUES else one_sign and larger > 10 * smaller)


def _impropriety(snapshots: np.ndarray) -> float:
    """The mean squared circularity coefficient of `(snapshots, channels)`: 0 if circular, 1 if real."""
    whitened = np.linalg.svd(snapshots, full_matrices=False).U
    return float(np.sum(np.abs(whitened.T @ whitened) ** 2)) / snapshots.shape[1]


# ~ Samples or covariances that are already in memory, read as a `.npy` file of them would be.


def is_in_memory(source: Any) -> bool:
    """Whether this is an array of values, or a list of its rows, and not one path or several."""
    if isinstance(source, list | tuple):
        return len(source) > 0 and not isinstance(source[0], str | bytes | os.PathLike)
    if isinstance(source, np.ndarray) and source.dtype.kind in "OSU":
        return is_in_memory(source.ravel()[:1].tolist())
    return hasattr(source, "__array__")


@contextlib.contextmanager
def open_memory(source: Any, columns: str | None) -> Iterator[Stored]:
    """The values, which are never changed. Masked ones are missing."""
    if isinstance(source, list | tuple) and len({np.shape(row) for row in source}) > 1:
        raise InputError("The rows of the samples differ in length. Cut them to the samples that all channels share.")
    values = np.asanyarray(source)
    if not is_numeric(values.dtype):
        raise InputError(f"The samples' type is {values.dtype}. Give an array of integers, floats or complex numbers.")

    def read(index: Index) -> np.ndarray:
        piece = values[index]
        return np.where(piece.mask, np.nan, piece.data) if np.ma.is_masked(piece) else as_numbers(piece)  # type: ignore[attr-defined]

    stored = Stored(values.shape, is_complex(values.dtype), read)
    if columns is not None and (stored.is_complex or not stored.shape or stored.shape[-1] % 2):
        raise InputError(f"`columns` pairs an even number of real columns, but these are {stored}.")
    yield stored if columns is None else paired(stored, columns)
