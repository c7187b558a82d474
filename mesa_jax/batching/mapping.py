"""An estimator over any number of trials, in blocks, on all cores or devices."""

import itertools
import math
import os
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mesa_jax.batching.compiling import compiler_options
from mesa_jax.scalars import whole_number

# The most trials a block, and the most bytes of input, of which an estimator's working memory is a multiple.
# On a CPU, 2,048 trials are enough to hide the wait for a block's last slow ones. An accelerator needs more to be busy.
_CPU_LIMITS = (2048, 2 * 2**20)
_ACCELERATOR_LIMITS = (65536, 64 * 2**20)


def map_trials(
    estimator: Callable[[Any], Any], inputs: Any, *, block_size: int | None = None, devices: Sequence[Any] | None = None
) -> Any:
    """Apply `estimator` to every trial, with working memory for only a few blocks at a time.

    Args:
        estimator: A JAX function of one trial. It is compiled once for each block shape, so reuse the same
            function object between calls.
        inputs: Covariances `(..., sensors, sensors)` with at least one leading axis; or keys, or any array or
            tree with one leading trial axis. A memory-mapped array is read a block at a time.
        block_size: Trials a block. The default suits the device.
        devices: The devices to use. The default is all local ones.

    Returns:
        The estimator's result with the trial axes in front, as NumPy arrays.

    Example:
        >>> map_trials(lambda matrix: jnp.trace(matrix), np.ones((3, 2, 2))).tolist()
        [2.0, 2.0, 2.0]
    """
    inputs, shape = _with_one_trial_axis(inputs)
    count, devices = int(np.prod(shape)), _checked_devices(devices)
    size = default_block_size(inputs, devices) if block_size is None else whole_number("block_size", block_size, 1)
    size = min(size, max(count, _ACCELERATOR_LIMITS[0]))  # a fixed size shares a compilation, but must not fill memory
    starts = range(0, count, size)
    # The last block is filled with copies of earlier trials, so that every block has one shape.
    blocks = (jax.tree.map(lambda leaf, at=start: leaf[np.arange(at, at + size) % count], inputs) for start in starts)
    gathered = None
    for start, result in zip(starts, map_blocks_of_trials(estimator, blocks, devices), strict=True):
        if gathered is None:
            gathered = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), result)
        for whole, part in zip(jax.tree.leaves(gathered), jax.tree.leaves(result), strict=True):
            whole[start : start + size] = part[: count - start]
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), gathered)


def map_blocks_of_trials(
    estimator: Callable[[Any], Any], blocks: Iterable[Any], devices: Sequence[Any] | None = None
) -> Iterator[Any]:
    """The estimator's results for each block of inputs, in order, reading only a few blocks ahead.

    Blocks are independent calls from threads, so devices never communicate. XLA gains nothing by spreading one
    small solve over cores, so a CPU runs a block on each core.
    """
    devices = _checked_devices(devices)
    batched = (_compile_once if isinstance(estimator, Hashable) else _compile)(estimator, devices[0].platform)
    double, workers = bool(jax.config.read("jax_enable_x64")), count_workers(devices)
    dtypes, ranks = (jax.config.values[f"jax_numpy_{kind}_promotion"] for kind in ("dtype", "rank"))

    def run(block: Any) -> Any:
        # The caller's settings may be local to its thread, and under others the estimator would be compiled again.
        with jax.enable_x64(double), jax.numpy_dtype_promotion(dtypes), jax.numpy_rank_promotion(ranks):
            return jax.device_get(batched(block))

    pending: deque[Future[Any]] = deque()
    pool = ThreadPoolExecutor(workers)
    try:
        for number, (block, device) in enumerate(zip(blocks, itertools.cycle(devices))):
            block = jax.device_put(block, device)
            if number < len(devices):  # or every thread would compile the same program at once
                batched.lower(block).compile()
            pending.append(pool.submit(run, block))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def count_workers(devices: Sequence[Any]) -> int:
    """How many blocks run at once: one for each core on a CPU, and two for each accelerator."""
    if devices[0].platform != "cpu":
        return 2 * len(devices)
    return max(len(devices), len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


def default_block_size(inputs: Any, devices: Sequence[Any]) -> int:
    """A size that gives every worker the same number of blocks, rounded so that similar counts share a compilation."""
    leaves = jax.tree.leaves(inputs)
    count, workers = len(leaves[0]), count_workers(devices)
    trial_bytes = max(sum(leaf.size * leaf.dtype.itemsize for leaf in leaves) // count, 1)
    most_trials, most_bytes = _CPU_LIMITS if devices[0].platform == "cpu" else _ACCELERATOR_LIMITS
    rounds = math.ceil(count / (workers * min(most_trials, max(most_bytes // trial_bytes, 1))))
    size = math.ceil(count / (workers * rounds))
    unit = max((1 << size.bit_length()) // 16, 1)
    return math.ceil(size / unit) * unit


def _compile(estimator: Callable[[Any], Any], platform: str) -> Any:
    return jax.jit(jax.vmap(estimator), compiler_options=compiler_options(platform))


_compile_once = lru_cache(maxsize=32)(_compile)


def _checked_devices(devices: Sequence[Any] | None) -> Sequence[Any]:
    if devices is not None and not len(devices):
        raise ValueError("devices is empty; leave it out to use all of them.")
    return jax.local_devices() if devices is None else list(devices)


def _with_one_trial_axis(inputs: Any) -> tuple[Any, tuple[int, ...]]:
    def on_host(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            raise ValueError("map_trials runs outside jit and grad. Inside them, use vmap or a leading axis.")
        is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return leaf if is_key else np.asarray(leaf)

    inputs = np.asarray(inputs) if isinstance(inputs, list) else jax.tree.map(on_host, inputs)
    leading = {leaf.shape[:1] for leaf in jax.tree.leaves(inputs)}
    if isinstance(inputs, np.ndarray) and inputs.ndim >= 2 and inputs.shape[-1] == inputs.shape[-2]:
        if inputs.ndim == 2 and np.iscomplexobj(inputs):
            raise ValueError("This is one covariance, with no trial axis. Call the estimator on it directly.")
        if inputs.ndim > 3 and inputs.size:
            return inputs.reshape(-1, *inputs.shape[-2:]), inputs.shape[:-2]
    if len(leading) != 1 or leading & {(), (0,)}:
        raise ValueError(f"Every input needs the same leading axis of at least one trial; got {sorted(leading)}.")
    return inputs, leading.pop()
