"""A digest of a user's estimator, so that an edited one is not mixed with the trials of the old.

It must outlast an upgrade of this package, of JAX and of Python. So a library's function counts by its name, the
user's by its source, and a setting of ours only where it is not the default. Globals and callees are not followed.
"""

import ast
import dis
import hashlib
import inspect
import json
import linecache
import lzma
import warnings
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import jax
import numpy as np

_LIBRARIES = ("mesa_jax", "jax", "numpy", "scipy", "contextlib", "functools")


def fingerprint(function: Any) -> str:
    """A digest of what a function says and of the values bound to it."""
    return digest(_called(function, ()))


def digest(leaves: Iterable[Any], ending: str = "") -> str:
    """A digest of numbers, text and arrays. Any other object, whose text would hold its address, is a blank."""
    return hashlib.sha256(b"".join(_as_bytes(leaf) + b"\0" for leaf in leaves) + ending.encode()).hexdigest()[:16]


def bytecode(code: CodeType) -> Iterator[Any]:
    """The instructions, names and constants, with those of the functions inside."""
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        yield from bytecode(constant) if isinstance(constant, CodeType) else [constant]


def settings_in_closure(function: FunctionType) -> dict[str, Any]:
    """What a closure holds, less its own state, such as a count of its calls or a list that it fills."""
    assigned = {step.argval for step in dis.get_instructions(function) if step.opname == "STORE_DEREF"}
    held = inspect.getclosurevars(function).nonlocals
    return {name: value for name, value in held.items() if name not in assigned and not isinstance(value, list | dict)}


def _called(function: Any, within: tuple[int, ...]) -> Iterator[Any]:
    """What describes a callable. `within` holds those that led to it, since a closure can hold itself."""
    if id(function) in within:
        return
    within = (*within, id(function))
    if isinstance(function, partial):
        yield from _called(function.func, within)
        yield from _bound((function.args, function.keywords), within)
    elif inspect.isfunction(function) and not _is_of_a_library(function.__globals__.get("__name__")):
        yield from _source(function.__code__) or jax.tree.leaves(list(bytecode(function.__code__)))
        yield from _bound((function.__defaults__, function.__kwdefaults__, settings_in_closure(function)), within)
    elif hasattr(function, "__wrapped__"):
        yield from _called(function.__wrapped__, within)
    elif inspect.isfunction(function) or inspect.isbuiltin(function):
        yield function.__name__
    else:
        yield from _called(getattr(function, "__func__", type(function).__call__), within)
        yield from _bound(getattr(getattr(function, "__self__", function), "__dict__", None), within)


def _bound(value: Any, within: tuple[int, ...]) -> Iterator[Any]:
    """What describes a value that is bound to a function."""
    if isinstance(value, Mapping):
        for name in sorted(value, key=str):
            yield from (name, *_bound(value[name], within))
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _bound(item, within)
    elif isinstance(value, partial) or inspect.isroutine(value) or hasattr(value, "__wrapped__"):
        yield from _called(value, within)
    elif type(value).__module__.startswith("mesa_jax.") and hasattr(value, "__dataclass_fields__"):
        parameters = inspect.signature(type(value)).parameters
        given = {name: getattr(value, name, None) for name in parameters}
        yield from _bound({name: v for name, v in given.items() if not _is(v, parameters[name].default)}, within)
    else:
        yield from jax.tree.leaves(value)


def _is(value: Any, default: Any) -> bool:
    return value is default or (isinstance(value, int | float | str) and value == default)


def _is_of_a_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _source(code: CodeType) -> tuple[Any, ...]:
    """A function's syntax, without its layout, comments and docstring. Empty if no file holds the code that runs."""
    try:
        with warnings.catch_warnings(action="ignore"):
            module = ast.parse("".join(linecache.getlines(code.co_filename)))
            compiled = compile(module, code.co_filename, "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return ()
    twins = [other for other in _nested(compiled) if list(bytecode(other)) == list(bytecode(code))]
    if not twins:
        return ()
    twin = min(twins, key=lambda other: abs(other.co_firstlineno - code.co_firstlineno))
    places = [(line, column) for line, _, column, end in twin.co_positions() if line and end]
    holders = [node for node in ast.walk(module) if any(_holds(node, place) for place in places)]
    return tuple(_syntax([holders[-1].args, holders[-1].body])) if holders else ()  # type: ignore[attr-defined]


def _nested(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from (constant, *_nested(constant))


def _holds(node: ast.AST, place: tuple[Any, Any]) -> bool:
    """Whether this is a function with that line and column in its body."""
    if not isinstance(node, ast.Lambda | ast.FunctionDef):
        return False
    first = node.body if isinstance(node, ast.Lambda) else node.body[0]
    return (first.lineno, first.col_offset) <= place < (node.end_lineno or 0, node.end_col_offset or 0)


def _syntax(node: Any) -> Iterator[Any]:
    """The tree in words. Empty fields are left out, as each Python adds some."""
    if isinstance(node, list):
        for item in node:
            yield from _syntax(item)
    elif not isinstance(node, ast.AST):
        yield repr(node)
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        yield type(node).__name__
        for name, field in ast.iter_fields(node):
            if field is not None and field != []:
                yield from (name, *_syntax(field))
        yield "end"


def _as_bytes(leaf: Any) -> bytes:
    if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return np.asarray(leaf).tobytes()
    return repr(leaf).encode() if isinstance(leaf, int | float | complex | str | bytes) else b""


def released_fingerprints(function: Any) -> list[str]:
    """Return each digest that releases 0.1.0 and 0.2.0 can have stored for this function with these bound values.

    Their fingerprints were of bytecode, our own included. `released_code.json.xz` holds what they hashed of each of our
    estimators: the text of its `bytecode`, for both releases under Python 3.11 to 3.14. It never changes. Those digests
    left out the static fields of `MesaOptions` and `Model`.
    """
    bound: list[Any] = []
    while isinstance(function := inspect.unwrap(function), partial):
        bound += [function.args, function.keywords]
        function = function.func
    if not inspect.isfunction(function):
        bound.append(getattr(getattr(function, "__self__", function), "__dict__", None))
        function = getattr(function, "__func__", type(function).__call__)
    if inspect.isfunction(function):
        if str(function.__module__).startswith("mesa_jax."):
            ours = json.loads(lzma.decompress(Path(__file__).with_name("released_code.json.xz").read_bytes()))
            return [digest(jax.tree.leaves(bound), code) for code in ours.get(function.__name__, ())]
        bound += [function.__defaults__, function.__kwdefaults__, settings_in_closure(function)]
        bound += bytecode(function.__code__)
    return [digest(jax.tree.leaves(bound))]
