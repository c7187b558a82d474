"""Run a job on a frame or a stack as one compiled program, which a repeated command only loads."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mesa_jax.batching.mapping import map_trials
from mesa_jax.cli import executables
from mesa_jax.cli.messages import say

# More frames than this are worth a new trace, to be solved in blocks on every core.
_MOST_FRAMES_AT_ONCE = 256
_MOST_BYTES_AT_ONCE = 32 * 2**20


def run_on_frames(
    job: Callable[..., Any], covariance: np.ndarray, num_snapshots: Any, *shared: Any, **static: int
) -> Any:
    """`job(covariance, num_snapshots, *shared, **static)` for one frame or for each of a stack, as NumPy arrays."""
    frames = (covariance, np.broadcast_to(np.asarray(num_snapshots, covariance.real.dtype), covariance.shape[:-2]))
    one, name = functools.partial(job, **static), f"{job.__name__} {static}"
    if covariance.ndim == 2:
        return _run(one, name, (*frames, *shared))
    count = len(covariance)
    if count > _MOST_FRAMES_AT_ONCE or covariance.nbytes > _MOST_BYTES_AT_ONCE:
        return map_trials(lambda frame: one(*frame, *shared), frames)
    filled = np.arange(1 << (count - 1).bit_length()) % count  # Stacks of similar height then share a program.
    batched = jax.vmap(one, in_axes=(0, 0, *[None] * len(shared)))
    results = _run(batched, name, (*(part[filled] for part in frames), *shared))
    return jax.tree.map(lambda leaf: leaf[:count], results)


def _run(function: Callable[..., Any], name: str, arguments: tuple[Any, ...]) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    leaves = [np.asarray(leaf) for leaf in leaves]
    path = executables.place(name, structure, [(leaf.shape, leaf.dtype.str) for leaf in leaves])
    if path is not None:
        # Whatever goes wrong in the cache, the program is compiled, and raises again if the fault is its own.
        with contextlib.suppress(Exception):
            return executables.run(path, leaves)
        say("Compiling for this array and these sizes. Later commands reuse the result.")

    def program(*flat: Any) -> Any:
        return function(*jax.tree.unflatten(structure, flat))

    lowered = jax.jit(program, keep_unused=True).lower(*leaves)
    return jax.device_get(executables.compile_and_keep(lowered, path)(*leaves))
