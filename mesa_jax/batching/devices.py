"""How much a device takes at once, and how a block that is too large for its memory is run in pieces."""

import math
import os
import re
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import jax
import numpy as np
import psutil

# The rest of the free memory is for what XLA's plan leaves out, such as the workspace of cuSOLVER's `eigh`.
_USABLE_SHARE = 0.8
# What XLA, the CUDA driver and cuSOLVER say. JAX raises it as a RuntimeError or a ValueError.
_OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|out.of.memory|unable to allocate|allocation failed", re.IGNORECASE)


class DoesNotFit(MemoryError):
    """A program's plan needs `excess` times the memory that it can have."""

    def __init__(self, excess: float) -> None:
        super().__init__(excess)
        self.excess = excess


def count_workers(devices: Sequence[Any]) -> int:
    """How many blocks run at once: one for each core on a CPU, and two for each accelerator."""
    if devices[0].platform != "cpu":
        return 2 * len(devices)
    return max(len(devices), len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


def free_bytes(device: Any) -> float:
    """The memory that JAX can still take on this device. It is infinite if the allocator does not tell."""
    if device.platform == "cpu":
        return psutil.virtual_memory().available
    stats = device.memory_stats() or {}
    return (stats.get("bytes_limit") or math.inf) - stats.get("bytes_in_use", 0)


def planned_bytes(compiled: Any) -> int:
    """The memory that XLA plans for one call of a compiled program, with its arguments and results."""
    plan = compiled.memory_analysis()
    return plan.argument_size_in_bytes + plan.temp_size_in_bytes + plan.output_size_in_bytes if plan else 0


def check_fits(needed_bytes: float, device: Any, at_once: int | None = None) -> None:
    """Raise `DoesNotFit` unless this many calls can each have so much memory. By default every worker makes one."""
    room = _USABLE_SHARE * free_bytes(device) / (at_once or count_workers([device]))
    if needed_bytes > room:
        raise DoesNotFit(needed_bytes / max(room, 1))


def is_out_of_memory(error: BaseException) -> bool:
    """Whether the host or a device ran out of memory, or would."""
    from_jax = isinstance(error, RuntimeError | ValueError) and _OUT_OF_MEMORY.search(str(error))
    return isinstance(error, MemoryError) or bool(from_jax)


class Splitter:
    """Runs one program's blocks on one device, in pieces that fit. The size that it finds is kept for later blocks."""

    def __init__(self, block_size: int) -> None:
        self.block_size = self.piece_size = block_size

    def run(self, solve: Callable[[int, int, bool], Any], count: int | None = None) -> Any:
        """The results of the block's first `count` trials, or of all, from calls of `solve(start, size, check)`.

        `solve` returns NumPy arrays for so many trials of the block. With `check` it first calls `check_fits`, which
        tells at once how often to halve the block. A piece is not checked, since memory that does not grow with the
        trials would shrink it to one. It is halved again only if it does run out.
        """
        done, count, parts = 0, count or self.block_size, []
        while done < count:
            size = self.piece_size
            start = min(done, self.block_size - size)  # the last piece overlaps the one before, to have its shape
            try:
                result = solve(start, size, size == self.block_size > 1)
            except Exception as error:
                if size == 1 or not is_out_of_memory(error):
                    raise
                halvings = math.ceil(math.log2(error.excess)) if isinstance(error, DoesNotFit) else 1
                self.piece_size = min(self.piece_size, math.ceil(size / 2**halvings))
            else:
                parts.append(jax.tree.map(itemgetter(slice(done - start, count - start)), result))
                done = start + size
        return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts) if parts[1:] else parts[0]
