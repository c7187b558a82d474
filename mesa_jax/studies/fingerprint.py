"""A digest of the settings that are bound to a user's estimator. Its code is judged by its answers, in `recheck`.

The digest must outlast an upgrade of this package, so a setting of ours counts only where it is not the default.
"""

import dis
import hashlib
import inspect
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from types import FunctionType
from typing import Any

import jax
import numpy as np

_LIBRARIES = ("mesa_jax", "jax", "numpy", "scipy", "contextlib", "functools")


def fingerprint(function: Any) -> str:
    """Return a digest of the values in a function's `partial`, defaults, closure or object."""
    return digest(_settings(function, ()))


def digest(leaves: Iterable[Any]) -> str:
    """Return a digest of numbers, text and arrays. Any other object, whose text would hold its address, is a blank."""
    return hashlib.sha256(b"".join(_as_bytes(leaf) + b"\0" for leaf in leaves)).hexdigest()[:16]


def _settings(value: Any, within: tuple[int, ...]) -> Iterator[Any]:
    """Yield the names and leaves in a value. `within` holds those that led to it, since a closure can hold itself."""
    if id(value) in within:
        return
    parts: Iterable[Any] = ()
    if isinstance(value, Mapping):
        parts = [part for name in sorted(value, key=str) for part in (name, value[name])]
    elif isinstance(value, tuple | list):
        parts = value
    elif isinstance(value, partial):
        parts = value.func, value.args, value.keywords
    elif inspect.isfunction(value) and str(value.__globals__.get("__name__")).partition(".")[0] not in _LIBRARIES:
        parts = value.__defaults__, value.__kwdefaults__, _settings_in_closure(value)
    elif hasattr(value, "__wrapped__"):
        parts = [value.__wrapped__]
    elif inspect.isfunction(value) or inspect.isbuiltin(value):
        yield value.__name__
    elif type(value).__module__.startswith("mesa_jax.") and hasattr(value, "__dataclass_fields__"):
        parameters = inspect.signature(type(value)).parameters
        given = {name: getattr(value, name, None) for name in parameters}
        parts = [{name: item for name, item in given.items() if not _is(item, parameters[name].default)}]
    elif callable(value) and not inspect.isclass(value):
        parts = [getattr(getattr(value, "__self__", value), "__dict__", None)]
    else:
        yield from jax.tree.leaves(value)
    for part in parts:
        yield from _settings(part, (*within, id(value)))


def _settings_in_closure(function: FunctionType) -> dict[str, Any]:
    """Return what a closure holds, less its own state, such as a count of its calls or a list that it fills."""
    assigned = {step.argval for step in dis.get_instructions(function) if step.opname == "STORE_DEREF"}
    held = inspect.getclosurevars(function).nonlocals
    return {name: value for name, value in held.items() if name not in assigned and not isinstance(value, list | dict)}


def _is(value: Any, default: Any) -> bool:
    return value is default or (isinstance(value, int | float | str) and value == default)


def _as_bytes(leaf: Any) -> bytes:
    if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return np.asarray(leaf).tobytes()
    return repr(leaf).encode() if isinstance(leaf, int | float | complex | str | bytes) else b""
