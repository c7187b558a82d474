"""The fingerprints that releases 0.1.0 and 0.2.0 stored, which were of bytecode, our own included.

`released_code.json.xz` holds what they hashed of each of our estimators: the text of its `bytecode`, for both releases
under Python 3.11 to 3.14. It never changes. Those digests left out the static fields of `MesaOptions` and `Model`.
"""

import inspect
import json
import lzma
from functools import partial
from pathlib import Path
from typing import Any

import jax

from mesa_jax.montecarlo.definition.fingerprint import bytecode, digest, settings_in_closure


def released_fingerprints(function: Any) -> list[str]:
    """Each digest that those releases can have stored for this function with these bound values."""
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
