"""The package's compiled programs, in one cache that drops the least recently used.

`jax.jit` keeps a program for every shape for as long as its function lives. On a CPU each holds memory maps, Linux
allows a process 65,530 of them, and beyond that XLA aborts. So here each shape gets a function of its own, and dropping
that function frees its traces and its machine code.
"""

import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

Program = TypeVar("Program")
Key = tuple[Hashable, ...]

# Far more than a session goes on using. Many are only traced, inside another program, and take little memory.
_MAX_PROGRAMS = 512
# A program takes from a few maps to thousands, so no count can stand in for this. The rest is room for new ones.
_MAX_MEMORY_MAPS = 40_000
_MEMORY_MAPS = Path("/proc/self/maps")

_programs: OrderedDict[Key, Any] = OrderedDict()
_lock = threading.RLock()


def cached_program(key: Key, make: Callable[[], Program], max_in_family: int = _MAX_PROGRAMS) -> Program:
    """Return the program kept under this key, or keep and return `make()`, which must leave compiling for later.

    When the cache or the process is full, the older half of the programs are dropped first. A key begins with the
    program's family, of which no more than `max_in_family` are kept.
    """
    with _lock:
        if key in _programs:
            _programs.move_to_end(key)
            return _programs[key]
        family = [other for other in _programs if other[0] is key[0]]
        if len(family) >= max_in_family:
            del _programs[family[0]]
        if len(_programs) >= _MAX_PROGRAMS or count_memory_maps() > _MAX_MEMORY_MAPS:
            for old in list(_programs)[: (len(_programs) + 1) // 2]:
                del _programs[old]
            gc.collect()  # JAX's objects refer to each other in cycles
        return _programs.setdefault(key, make())


def signature_of(leaves: list[Any]) -> Hashable:
    """Return the shapes and dtypes of a call's arguments, for a key. A Python scalar has neither."""
    return tuple([(getattr(leaf, "shape", None), getattr(leaf, "dtype", None)) for leaf in leaves])


def count_memory_maps() -> int:
    """Return the number of this process's memory maps on Linux, and zero on systems that do not list them so."""
    return _MEMORY_MAPS.read_bytes().count(b"\n") if _MEMORY_MAPS.exists() else 0
