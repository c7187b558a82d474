"""A function as a compiled program, which is compiled once for each machine and loaded once for each process."""

import contextlib
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mesa_jax.analysis import cache, executables, progress
from mesa_jax.analysis.executables import Executable
from mesa_jax.analysis.settings import double_precision

# Loading takes a second or two, so a process holds on to the programs that it used last.
_MOST_HELD = 16
_held: dict[tuple[Path | None, str], Executable] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class Program:
    """Takes trees like its examples, and returns the function's tree with NumPy leaves. Any thread may call it."""

    name: str
    structure: Any
    shapes: list[jax.ShapeDtypeStruct]
    executable: Executable

    def __call__(self, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        if structure != self.structure or list(map(np.shape, leaves)) != [like.shape for like in self.shapes]:
            raise TypeError(f"The program {self.name} was compiled for {self.structure} of {self.shapes}.")
        typed = [
            np.asarray(leaf).astype(like.dtype, casting="same_kind", copy=False)
            for leaf, like in zip(leaves, self.shapes, strict=True)
        ]
        with double_precision():
            return jax.tree.map(np.asarray, self.executable(typed))


def program(function: Callable[..., Any], name: str, *examples: Any, brief: bool = False, **static: Any) -> Program:
    """`function(*arguments, **static)` for arguments like these. Threads may ask for several side by side.

    Args:
        function: Pure JAX. Its results may be any tree whose classes can be imported.
        name: With the `repr` of `static`, it must tell the function from every other, whatever that closes over.
        examples: Trees of arrays, numbers or `jax.ShapeDtypeStruct`. Only their structure, shapes and types count.
        brief: Whether it does so little that it is best left unoptimised, which compiles three times as fast.
        static: Values that are compiled in.
    """
    leaves, structure = jax.tree.flatten(examples)
    leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]

    def flat(*values: Any) -> Any:
        return function(*jax.tree.unflatten(structure, values), **static)

    with double_precision(), cache.in_use() as folder:
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        key = folder, executables.file_name(name, brief, sorted(static.items()), structure, shapes)
        executable = _held.get(key) or _load_or_compile(flat, shapes, folder and folder / key[1], brief)
    with _lock:
        _held.pop(key, None)
        _held[key] = executable
        if len(_held) > _MOST_HELD:
            del _held[next(iter(_held))]
    return Program(name, structure, shapes, executable)


def _load_or_compile(function: Callable[..., Any], shapes: list[Any], path: Path | None, brief: bool) -> Executable:
    if path is not None:
        # Whatever goes wrong in the cache, the program is compiled, and raises again if the fault is its own.
        with contextlib.suppress(Exception), progress.meanwhile("loading a compiled program"):
            return executables.load(path)
    with progress.meanwhile("compiling for these sizes" + ", which later runs reuse" * (path is not None)):
        return executables.compile_and_keep(function, shapes, path, brief)
