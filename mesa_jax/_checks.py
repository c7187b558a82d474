"""`InputError`, the checks of single numbers that raise it, and `warn`."""

import inspect
import operator
import traceback
import warnings
from typing import Any

import numpy as np

from mesa_jax._pytree import known


class InputError(ValueError):
    """The error for input that cannot be used. Its message names the cause."""


def warn(message: str | Warning) -> None:
    """Issue a `UserWarning` from the line of the user's code that called into the package."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe()))
    outside = (level for level, name in enumerate(modules, 1) if not name.startswith(("mesa_jax.", "contextlib")))
    warnings.warn(message, stacklevel=next(outside, 1))


def whole_number(name: str, value: Any, minimum: int) -> int:
    """Return `value` as a static integer, and refuse one below `minimum`."""
    if known(value) is None:
        raise InputError(f"{name} sets a size, so it must be static: close over it or list it in static_argnames.")
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or number < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")
    return number


def check_positive(name: str, value: Any, *, or_zero: bool = False) -> None:
    """Refuse a scalar that is not finite and positive. A traced value passes."""
    number = known(value)
    if number is None:
        return
    real = number.ndim == 0 and number.dtype.kind in "iuf"
    if not (real and 0 <= number < float("inf") and (or_zero or number > 0)):
        raise InputError(f"{name} must be a {'non-negative' if or_zero else 'positive'} number; got {value!r}.")


def checked_flag(name: str, value: Any) -> bool:
    """Return `value` as a `bool`, and refuse anything but True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False; got {value!r}.")
    return bool(value)
