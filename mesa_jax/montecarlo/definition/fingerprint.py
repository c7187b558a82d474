"""A digest of a user's estimator, so that an edited one is not mixed with the trials of the old."""

import dis
import hashlib
import inspect
from collections.abc import Iterator
from functools import partial
from types import CodeType, FunctionType
from typing import Any

import jax
import numpy as np


def fingerprint(function: Any) -> str:
    """A digest of a function's bytecode and of the numbers bound to it. Globals and callees are not followed."""
    bound: list[Any] = []
    while isinstance(function := inspect.unwrap(function), partial):
        bound += [function.args, function.keywords]
        function = function.func
    if not inspect.isfunction(function):
        bound.append(getattr(getattr(function, "__self__", function), "__dict__", None))
        function = getattr(function, "__func__", type(function).__call__)
    if inspect.isfunction(function):
        bound += [function.__defaults__, function.__kwdefaults__, _settings_in_closure(function)]
        bound += _parts(function.__code__)
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(bound):
        digest.update(_as_bytes(leaf) + b"\0")
    return digest.hexdigest()[:16]


def _parts(code: CodeType) -> Iterator[Any]:
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        yield from _parts(constant) if isinstance(constant, CodeType) else [constant]


def _settings_in_closure(function: FunctionType) -> dict[str, Any]:
    """What a closure holds, less its own state, such as a count of its calls or a list that it fills."""
    assigned = {step.argval for step in dis.get_instructions(function) if step.opname == "STORE_DEREF"}
    held = inspect.getclosurevars(function).nonlocals
    return {name: value for name, value in held.items() if name not in assigned and not isinstance(value, list | dict)}


def _as_bytes(leaf: Any) -> bytes:
    """Nothing for an object whose text would hold its address."""
    if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return np.asarray(leaf).tobytes()
    return repr(leaf).encode() if isinstance(leaf, int | float | complex | str | bytes) else b""
