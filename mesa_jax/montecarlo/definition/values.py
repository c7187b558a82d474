"""Strict readers of a study's settings. Every refusal names the key."""

import difflib
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from mesa_jax.likelihood.prior import is_sector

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
        raise ValueError(f"{key} must be a table with keys among {', '.join(valid)}; got {value!r}.")
    for name in value:
        if name not in valid:
            raise ValueError(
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
        raise ValueError(f"{key} must be a number{limits}; got {value!r}.")
    return float(value) + 0.0  # -0.0 and 0.0 must be one point


def positive(key: str, value: Any) -> float:
    """A finite number above zero."""
    if number(key, value) <= 0:
        raise ValueError(f"{key} must be above 0; got {value!r}.")
    return float(value)


def whole(key: str, value: Any, low: int = 1, high: int = 2**53) -> int:
    """A whole number, which may be written `1e6`."""
    value = _plain(value)
    if not (_is_real(value) and value >= low and value % 1 == 0):
        raise ValueError(f"{key} must be a whole number of at least {low}; got {value!r}.")
    if value > high:
        raise ValueError(f"{key} must be at most {high}; got {value!r}.")
    return int(value)


def flag(key: str, value: Any) -> bool:
    """True or false."""
    if not isinstance(value, bool):
        raise ValueError(f"{key} must be true or false; got {value!r}.")
    return value


def text(key: str, value: Any) -> str:
    """One line of text."""
    if not (isinstance(value, str) and value.strip() and len(value.splitlines()) == 1):
        raise ValueError(f"{key} must be one line of text in quotes; got {value!r}.")
    if len(value) > _MAX_CHARACTERS:
        raise ValueError(f"{key} must have at most {_MAX_CHARACTERS} characters; got {len(value)}.")
    return value.strip()


def text_or_none(key: str, value: Any) -> str | None:
    """One line of text, or None if it was left blank."""
    return None if isinstance(value, str) and not value.strip() else text(key, value)


def listed(key: str, value: Any, read: Callable[[str, Any], Item], most: int = MAX_ITEMS) -> tuple[Item, ...]:
    """One or more items, each passed through `read`."""
    value = _plain(value)
    if is_list(value) and value[most:]:
        raise ValueError(f"{key} has more than {most} items, which is the limit.")
    if not is_list(value) or len(value) == 0:
        raise ValueError(f"{key} must be a list in square brackets, with at least one item; got {value!r}.")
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
        raise ValueError(f"{key} must be [low, high] with low below high, and at most 360 apart; got {value!r}.")
    return ends[0], ends[1] + 360 * (ends[1] < ends[0])


def interval(key: str, value: Any, limit: float) -> tuple[float, float]:
    """Two ascending numbers within `limit` of zero."""
    ends = listed(key, value, lambda name, item: number(name, item, -limit, limit))
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ValueError(f"{key} must be [low, high] with low below high; got {value!r}.")
    return ends[0], ends[1]


def is_list(value: Any) -> bool:
    """Whether this is a list, a tuple, a range or an array with an axis."""
    return isinstance(_plain(value), list | tuple | range)


def _plain(value: Any) -> Any:
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
