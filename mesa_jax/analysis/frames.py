"""Run a function of one frame on a frame or a stack, as a stored program."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from mesa_jax.analysis import progress, store
from mesa_jax.batching.mapping import count_workers, default_block_size

# More frames than this are solved in blocks, on every core.
_MOST_FRAMES_AT_ONCE = 256
_MOST_BYTES_AT_ONCE = 32 * 2**20


def run_on_frames(
    function: Callable[..., Any],
    covariance: np.ndarray,
    num_snapshots: Any,
    *shared: Any,
    growth: int = 1,
    **static: Any,
) -> Any:
    """`function(covariance, num_snapshots, *shared, **static)` for one frame or for each of a stack, in NumPy.

    A stack has a snapshot count for each frame. `growth` is the memory for a frame, over the tuned solver's.
    """
    frames = (covariance, np.asarray(num_snapshots, covariance.real.dtype))
    one, name = functools.partial(function, **static), f"{function.__module__}.{function.__qualname__} {static}"
    if frames[1].ndim == 0:
        return store.program(one, name, *frames, *shared)(*frames, *shared)
    count, size = len(covariance), _block_size(frames, growth)

    def block(start: int) -> tuple[Any, ...]:
        return (*(part[np.arange(start, start + size) % count] for part in frames), *shared)

    program = store.program(jax.vmap(one, in_axes=(0, 0, *[None] * len(shared))), f"{name} on frames", *block(0))
    results = []
    with ThreadPoolExecutor(count_workers(jax.local_devices()[:1])) as pool:
        for result in pool.map(lambda start: program(*block(start)), range(0, count, size)):
            results.append(result)
            progress.doing("solving frames", min(len(results) * size, count), count)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def _block_size(frames: tuple[np.ndarray, np.ndarray], growth: int) -> int:
    """A power of two, so that stacks of similar height share a program."""
    count, fitting = len(frames[0]), max(1, _MOST_BYTES_AT_ONCE // (growth * frames[0][0].nbytes))
    if count <= min(_MOST_FRAMES_AT_ONCE, fitting):
        return 1 << (count - 1).bit_length()
    return 1 << (min(default_block_size(frames, jax.local_devices()[:1]), fitting).bit_length() - 1)
