"""Run a function of one frame on each frame of a stack, on every core."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np

from mesa_jax import _progress
from mesa_jax._kernels.devices import count_workers
from mesa_jax.analysis import cache

Frames = tuple[np.ndarray, np.ndarray]

# A block holds this many frames, or as many as fill these bytes with a step's derivatives.
_FRAMES_A_BLOCK, _BYTES_A_BLOCK = 256, 32 * 2**20


def one_by_one(function: Callable[..., Any], frames: Frames) -> Any:
    """`function(covariance, num_snapshots)` for each frame, stacked."""
    results = _in_threads(lambda frame: function(*frame), zip(*frames, strict=True), 1, len(frames[0]))
    return jax.tree.map(lambda *parts: np.stack(parts), *results)


def in_blocks(function: Callable[..., Any], frames: Frames, *shared: Any, **static: Any) -> Any:
    """The same for `function(covariance, num_snapshots, *shared, **static)` in JAX, as one program for any height."""
    count, first = len(frames[0]), frames[0][0]
    size = min(_FRAMES_A_BLOCK, max(_BYTES_A_BLOCK // (len(first) * first.nbytes), 1))

    def block(start: int) -> tuple[Any, ...]:
        return (*(part[np.arange(start, start + size) % count] for part in frames), *shared)

    batched = jax.vmap(partial(function, **static), in_axes=(0, 0, *[None] * len(shared)))
    program = cache.program(batched, f"{function.__name__} {static} on frames", *block(0))
    results = _in_threads(lambda start: program(*block(start)), range(0, count, size), size, count)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def _in_threads(function: Callable[[Any], Any], items: Iterable[Any], size: int, count: int) -> list[Any]:
    """The first item runs alone, so that whatever it compiles is compiled once."""
    first, *rest = items
    results, pool = [function(first)], ThreadPoolExecutor(count_workers(jax.local_devices()[:1]))
    try:
        for result in pool.map(function, rest):
            results.append(result)
            _progress.doing("solving frames", min(len(results) * size, count), count)
    finally:
        pool.shutdown(cancel_futures=True)
    return results
