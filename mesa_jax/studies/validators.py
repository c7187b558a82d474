"""Validators of a study's settings. Each takes `(key, value)`, and returns the value in its one normal form.

Every refusal names the key. These are plain functions, not a pydantic or msgspec schema, since `Study` also takes NumPy
and JAX arrays, `1e6` for an integer and the user's own functions, and suggests the nearest valid key. A schema would
need a custom validator and a reworded message for nearly every key.
"""

import difflib
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.model.prior import is_sector

Item = TypeVar("Item")
# For each key of a table, its validator.
Validators = dict[str, Callable[[str, Any], Any]]
# The longest list, which is a sweep's.
_MAX_ITEMS = 100_000
# The longest title or label that a figure can lay out.
_MAX_CHARACTERS = 1000


def number(key: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return a finite number from `low` to `high`."""
    value = _as_python(value)
    if not (_is_real(value) and abs(value) < 1e300 and low <= value <= high):
        limits = f" from {low:g} to {high:g}" if high < math.inf else f" of at least {low:g}" if low > -math.inf else ""
        raise InputError(f"{key} must be a number{limits}; got {value!r}.")
    return float(value) + 0.0  # -0.0 and 0.0 must be one point


def positive(key: str, value: Any) -> float:
    """Return a finite number above zero."""
    if number(key, value) <= 0:
        raise InputError(f"{key} must be above 0; got {value!r}.")
    return float(value)


def integer(key: str, value: Any, low: int = 1, high: int = 2**53) -> int:
    """Return an integer from `low` to `high`. It may be written `1e6`."""
    value = _as_python(value)
    if not (_is_real(value) and value >= low and value % 1 == 0):
        raise InputError(f"{key} must be a whole number of at least {low}; got {value!r}.")
    if value > high:
        raise InputError(f"{key} must be at most {high}; got {value!r}.")
    return int(value)


def flag(key: str, value: Any) -> bool:
    """Return true or false, and refuse anything else."""
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false; got {value!r}.")
    return value


def choice(key: str, value: Any, choices: tuple[str, ...]) -> str:
    """Return one of these words, and refuse anything else."""
    if not (isinstance(value, str) and value in choices):
        raise InputError(f"{key} must be {' or '.join(map(repr, choices))}; got {value!r}.")
    return value


def text(key: str, value: Any) -> str:
    """Return one line of text, without the spaces round it."""
    if not (isinstance(value, str) and value.strip() and len(value.splitlines()) == 1):
        raise InputError(f"{key} must be one line of text in quotes; got {value!r}.")
    if len(value) > _MAX_CHARACTERS:
        raise InputError(f"{key} must have at most {_MAX_CHARACTERS} characters; got {len(value)}.")
    return value.strip()


def text_or_none(key: str, value: Any) -> str | None:
    """Return one line of text, or None if it was left blank."""
    return None if isinstance(value, str) and not value.strip() else text(key, value)


def sequence(
    key: str, value: Any, validate: Callable[[str, Any], Item], max_items: int = _MAX_ITEMS
) -> tuple[Item, ...]:
    """Return a tuple of one or more items, each passed through `validate`."""
    value = _as_python(value)
    if is_list(value) and value[max_items:]:
        raise InputError(f"{key} has more than {max_items} items, which is the limit.")
    if not is_list(value) or len(value) == 0:
        raise InputError(f"{key} must be a list in square brackets, with at least one item; got {value!r}.")
    return tuple(validate(f"Each item of {key.removeprefix('Each item of ')}", item) for item in value)


def one_or_many(
    key: str, value: Any, validate: Callable[[str, Any], Item], max_items: int = _MAX_ITEMS
) -> Item | tuple[Item, ...]:
    """Return one validated item, or a tuple of them if the value is a list."""
    return sequence(key, value, validate, max_items) if is_list(value) else validate(key, value)


def sector(key: str, value: Any) -> tuple[float, float]:
    """Return the ascending ends of a sector of azimuths, as in a `Prior`. `[150, -150]` becomes `(150, 210)`."""
    ends = sequence(key, value, lambda name, item: number(name, item, -360, 360))
    if len(ends) != 2 or not is_sector(*ends):
        raise InputError(f"{key} must be [low, high] with low below high, and at most 360 apart; got {value!r}.")
    return ends[0], ends[1] + 360 * (ends[1] < ends[0])


def interval(key: str, value: Any, limit: float) -> tuple[float, float]:
    """Return two ascending numbers within `limit` of zero."""
    ends = sequence(key, value, lambda name, item: number(name, item, -limit, limit))
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(f"{key} must be [low, high] with low below high; got {value!r}.")
    return ends[0], ends[1]


def table(key: str, value: Any, validators: Validators) -> dict[str, Any]:
    """Return a dictionary of the value's items, each passed through its own validator."""
    return {name: validators[name](f"{key}.{name}", item) for name, item in mapping(key, value, validators).items()}


def mapping(key: str, value: Any, valid: Iterable[str]) -> dict[str, Any]:
    """Return the value as a dictionary if all its keys are valid. `key` is empty for the top level."""
    valid = list(valid)
    if not isinstance(value, Mapping):
        raise InputError(f"{key} must be a table with keys among {', '.join(valid)}; got {value!r}.")
    for name in value:
        if name not in valid:
            raise InputError(
                f"Unknown key {name!r}{f' in {key}' if key else ''}. Did you mean {closest_match(str(name), valid)!r}? "
                f"The valid keys are {', '.join(valid)}."
            )
    return dict(value)


def closest_match(word: str, choices: Iterable[str]) -> str:
    """Return the choice most like `word`, favouring one that contains it or that it contains."""
    word = word[:_MAX_CHARACTERS].casefold().replace("_", "")

    def similarity(choice: str) -> float:
        other = choice.casefold().replace("_", "")
        return difflib.SequenceMatcher(None, word, other).ratio() + 0.5 * (word in other or other in word)

    return max(choices, key=similarity)


def is_list(value: Any) -> bool:
    """Return whether the value is a list, a tuple, a range or an array with an axis."""
    return isinstance(_as_python(value), list | tuple | range)


def _as_python(value: Any) -> Any:
    """Return a NumPy or JAX array as Python lists or a number, and any other value as it is."""
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
