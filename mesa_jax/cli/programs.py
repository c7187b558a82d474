"""Run a job on a frame or a stack as one compiled program, which a repeated command only loads."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mesa_jax.batching.mapping import default_block_size, map_trials
from mesa_jax.cli import executables
from mesa_jax.cli.cache import jax_settings
from mesa_jax.cli.messages import say

# More frames than this are worth a new trace, to be solved in blocks on every core.
_MOST_FRAMES_AT_ONCE = 256
_MOST_BYTES_AT_ONCE = 32 * 2**20
_EMBEDDED = "jax_embedded_constants_max_bytes"


def run_on_frames(
    job: Callable[..., Any], covariance: np.ndarray, num_snapshots: Any, *shared: Any, growth: int = 1, **static: int
) -> Any:
    """`job(covariance, num_snapshots, *shared, **static)` for one frame or for each of a stack, as NumPy arrays.

    A stack has a snapshot count for each frame. `growth` is the job's memory for a frame, over the tuned solver's.
    """
    frames = (covariance, np.asarray(num_snapshots, covariance.real.dtype))
    one, name = functools.partial(job, **static), f"{job.__name__} {static}"
    if frames[1].ndim == 0:
        return _run(one, name, (*frames, *shared))
    count = len(covariance)
    if count > _MOST_FRAMES_AT_ONCE or growth * covariance.nbytes > _MOST_BYTES_AT_ONCE:
        fitting = max(1, _MOST_BYTES_AT_ONCE // (growth * covariance[0].nbytes))
        size = min(default_block_size(frames, jax.local_devices()), fitting)
        return map_trials(lambda frame: one(*frame, *shared), frames, block_size=size)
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

    # Newer versions of JAX pass large constants as further arguments, which a kept program would not be given.
    with jax_settings({_EMBEDDED: 2**30} if _EMBEDDED in jax.config.values else {}):
        lowered = jax.jit(program, keep_unused=True).lower(*leaves)
        return jax.device_get(executables.compile_and_keep(lowered, path)(*leaves))
