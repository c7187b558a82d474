"""Strict readers of a study's settings. Every refusal names the key."""

import difflib
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.model.prior import is_sector

Item = TypeVar("Item")
# For each key, the function that checks and converts its value.
Readers = dict[str, Callable[[str, Any], Any]]
# The longest list, which is a sweep's; and the longest title or label, which a figure must lay out.
MAX_ITEMS = 100_000
_MAX_CHARACTERS = 1000


def nearest(word: str, choices: Iterable[str]) -> str:
    """The choice most like `word`, favouring one that holds it or that it holds."""
    word = word[:_MAX_CHARACTERS].casefold().replace("_", "")

    def likeness(choice: str) -> float:
        other = choice.casefold().replace("_", "")
        return difflib.SequenceMatcher(None, word, other).ratio() + 0.5 * (word in other or other in word)

    return max(choices, key=likeness)


def table(key: str, value: Any, valid: Iterable[str]) -> dict[str, Any]:
    """A mapping with valid keys only. `key` is empty for the top level."""
    valid = list(valid)
    if not isinstance(value, Mapping):
        raise InputError(f"{key} must be a table with keys among {', '.join(valid)}; got {value!r}.")
    for name in value:
        if name not in valid:
            raise InputError(
                f"Unknown key {name!r}{f' in {key}' if key else ''}. Did you mean {nearest(str(name), valid)!r}? "
                f"The valid keys are {', '.join(valid)}."
            )
    return dict(value)


def settings(key: str, value: Any, readers: Readers) -> dict[str, Any]:
    """A table whose items each pass their own reader."""
    return {name: readers[name](f"{key}.{name}", item) for name, item in table(key, value, readers).items()}


def number(key: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite number from `low` to `high`."""
    value = _plain(value)
    if not (_is_real(value) and abs(value) < 1e300 and low <= value <= high):
        limits = f" from {low:g} to {high:g}" if high < math.inf else f" of at least {low:g}" if low > -math.inf else ""
        raise InputError(f"{key} must be a number{limits}; got {value!r}.")
    return float(value) + 0.0  # -0.0 and 0.0 must be one point


def positive(key: str, value: Any) -> float:
    """A finite number above zero."""
    if number(key, value) <= 0:
        raise InputError(f"{key} must be above 0; got {value!r}.")
    return float(value)


def whole(key: str, value: Any, low: int = 1, high: int = 2**53) -> int:
    """A whole number, which may be written `1e6`."""
    value = _plain(value)
    if not (_is_real(value) and value >= low and value % 1 == 0):
        raise InputError(f"{key} must be a whole number of at least {low}; got {value!r}.")
    if value > high:
        raise InputError(f"{key} must be at most {high}; got {value!r}.")
    return int(value)


def flag(key: str, value: Any) -> bool:
    """True or false."""
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false; got {value!r}.")
    return value


def text(key: str, value: Any) -> str:
    """One line of text."""
    if not (isinstance(value, str) and value.strip() and len(value.splitlines()) == 1):
        raise InputError(f"{key} must be one line of text in quotes; got {value!r}.")
    if len(value) > _MAX_CHARACTERS:
        raise InputError(f"{key} must have at most {_MAX_CHARACTERS} characters; got {len(value)}.")
    return value.strip()


def text_or_none(key: str, value: Any) -> str | None:
    """One line of text, or None if it was left blank."""
    return None if isinstance(value, str) and not value.strip() else text(key, value)


def listed(key: str, value: Any, read: Callable[[str, Any], Item], most: int = MAX_ITEMS) -> tuple[Item, ...]:
    """One or more items, each passed through `read`."""
    value = _plain(value)
    if is_list(value) and value[most:]:
        raise InputError(f"{key} has more than {most} items, which is the limit.")
    if not is_list(value) or len(value) == 0:
        raise InputError(f"{key} must be a list in square brackets, with at least one item; got {value!r}.")
    return tuple(read(f"Each item of {key.removeprefix('Each item of ')}", item) for item in value)


def one_or_many(
    key: str, value: Any, read: Callable[[str, Any], Item], most: int = MAX_ITEMS
) -> Item | tuple[Item, ...]:
    """One item, or a list of them."""
    return listed(key, value, read, most) if is_list(value) else read(key, value)


def sector(key: str, value: Any) -> tuple[float, float]:
    """Azimuths from the first up to the second, as in a `Prior`. `[150, -150]` is read as `[150, 210]`."""
    ends = listed(key, value, lambda name, item: number(name, item, -360, 360))
    if len(ends) != 2 or not is_sector(*ends):
        raise InputError(f"{key} must be [low, high] with low below high, and at most 360 apart; got {value!r}.")
    return ends[0], ends[1] + 360 * (ends[1] < ends[0])


def interval(key: str, value: Any, limit: float) -> tuple[float, float]:
    """Two ascending numbers within `limit` of zero."""
    ends = listed(key, value, lambda name, item: number(name, item, -limit, limit))
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(f"{key} must be [low, high] with low below high; got {value!r}.")
    return ends[0], ends[1]


def is_list(value: Any) -> bool:
    """Whether this is a list, a tuple, a range or an array with an axis."""
    return isinstance(_plain(value), list | tuple | range)


def _plain(value: Any) -> Any:
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


# ~ One point of a sweep.


class SweepPoint(NamedTuple):
    """The settings at one swept value. `separation` is in the scene's unit, and 0 where there is no close pair."""

    value: float
    snr_db: float
    num_snapshots: int
    num_sources: int
    separation: float
    correlation: float
    gain_error_db: float
    phase_error_deg: float
    noise_spread_db: float
    coupling: float


# ~ The keys that a study can sweep, and the reading of its sweep.

# Each has a folder, and a panel in the figure.
_MAX_PARTS = 60


def _snr_db(key: str, value: Any) -> float:
    return math.inf if isinstance(value, float) and value == math.inf else number(key, value, -300, 300)


# Three standard deviations, and the modulus for neighbours. Beyond these sizes nothing of the array is left.
IMPERFECTIONS: Readers = {
    "gain_error_db": partial(number, low=0, high=20),
    "phase_error_deg": partial(number, low=0, high=180),
    "noise_spread_db": partial(number, low=0, high=20),
    "coupling": partial(number, low=0, high=1),
}
SWEEPABLE: Readers = {
    "snr_db": _snr_db,
    "num_snapshots": whole,
    "num_sources": whole,
    "separation": positive,
    "separation_deg": positive,
    "correlation": partial(number, low=0, high=1),
    **IMPERFECTIONS,
}


def read_sweep(key: str, value: Any) -> dict[str, Any]:
    """Each swept key with its values: numbers in ascending order, or arrays by their labels."""
    given = table(key, value, [*SWEEPABLE, "array"])
    if len(given) not in (1, 2):
        raise InputError(f"sweep must hold one key or two, such as snr_db = [0, 10]; got {', '.join(given) or 'none'}.")
    sweep = {name: _arrays(items) if name == "array" else _numbers(name, items) for name, items in given.items()}
    if (name := split_key(sweep)) and len(sweep[name]) > _MAX_PARTS:
        raise InputError(
            f"sweep.{name} has {len(sweep[name])} values, and as it gives a panel each, the limit is {_MAX_PARTS}."
        )
    return sweep


def split_key(sweep: Mapping[str, Any] | None) -> str | None:
    """The key at each of whose values a study is one of its own: the array, or else the first of two."""
    if sweep and "array" in sweep:
        return "array"
    return next(iter(sweep)) if sweep and len(sweep) == 2 else None


def _numbers(name: str, given: Any) -> tuple[float, ...]:
    swept = listed(f"sweep.{name}", given, SWEEPABLE[name])
    if len(set(swept)) < len(swept):
        raise InputError(f"sweep.{name} repeats a value, which would repeat its data. Raise num_trials instead.")
    return tuple(sorted(swept))


def _arrays(given: Any) -> dict[str, Any]:
    if isinstance(given, Mapping) and given:
        return {text("Each label in sweep.array", label): array for label, array in given.items()}
    arrays = listed("sweep.array", given, lambda _, array: array)
    labels = [_label(array, number) for number, array in enumerate(arrays, 1)]
    if len(set(labels)) < len(labels):
        raise InputError('sweep.array repeats an array. Remove one, or label each, as in { small = "ula:4" }.')
    return dict(zip(labels, arrays, strict=True))


def _label(array: Any, number: int) -> str:
    if isinstance(array, str):
        return text("Each name in sweep.array", array)
    if is_list(indices := getattr(array, "indices", array)):
        return ",".join(map(str, indices))
    if not hasattr(array, "num_sensors"):
        raise InputError(
            f'Each item of sweep.array must be a name such as "ula:8", or a list of indices; got {array!r}. '
            "One array for the whole study goes above the first table."
        )
    return f"array {number}"


# ~ Signals and noise that are not Gaussian, whose covariances have to be summed from their snapshots.

_IMPULSE_READERS: Readers = {
    "share": partial(number, low=0, high=1),
    "power_db": partial(number, low=0, high=100),
}


class Signals(NamedTuple):
    """Whether the sources send QPSK; and the chance that a snapshot's noise is `power_db` stronger."""

    qpsk: bool = False
    share: float = 0.0
    power_db: float = 0.0

    @property
    def gaussian(self) -> bool:
        """Whether a covariance can be drawn without its snapshots."""
        return not (self.qpsk or self.share)


def read_signals(key: str, value: Any) -> str | None:
    """None for Gaussian signals, so that a study which names them is the same as one that does not."""
    name = text(key, value).lower()
    if name not in ("gaussian", "qpsk"):
        raise InputError(f"{key} must be 'gaussian' or 'qpsk'; got {value!r}.")
    return name if name == "qpsk" else None


def read_impulses(key: str, value: Any) -> dict[str, float]:
    """The settings of impulsive noise."""
    given = settings(key, value, _IMPULSE_READERS)
    if given.keys() != _IMPULSE_READERS.keys():
        raise InputError(f"{key} needs both of its keys, as in {{ share = 0.02, power_db = 30 }}; got {value!r}.")
    return given
