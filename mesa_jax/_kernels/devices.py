"""An estimator over any number of trials: in blocks, on all cores or devices, and within their memory.

A block that is too large for its device's memory is run in pieces, by a `Splitter`.
"""

import itertools
import math
import os
import re
import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import psutil

from mesa_jax._checks import InputError, whole_number
from mesa_jax._kernels.compiling import compiler_options
from mesa_jax._kernels.programs import cached_program, signature_of

# The most trials in a block, and the most bytes of input.
# On a CPU, 2,048 trials are enough to hide the wait for a block's last slow ones. An accelerator needs more to be busy.
_CPU_LIMITS = (2048, 2 * 2**20)
_ACCELERATOR_LIMITS = (65536, 64 * 2**20)
# A loop may pass a new estimator each time, and each program holds the arrays that its estimator closes over.
_MAX_BLOCK_PROGRAMS = 32
# The rest of the free memory is for what XLA's plan leaves out, such as the workspace of cuSOLVER's `eigh`.
_USABLE_SHARE = 0.8
# The messages of XLA, the CUDA driver and cuSOLVER. JAX raises them as a RuntimeError or a ValueError.
_OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|out.of.memory|unable to allocate|allocation failed", re.IGNORECASE)


def map_trials(
    estimator: Callable[[Any], Any], inputs: Any, *, block_size: int | None = None, devices: Sequence[Any] | None = None
) -> Any:
    """Apply `estimator` to every trial, with working memory for only a few blocks at a time.

    Args:
        estimator: A JAX function of one trial. It is compiled once for each block shape, so reuse the same
            function object between calls.
        inputs: Covariances `(..., sensors, sensors)` with at least one leading axis; or keys, or any array or
            tree with one leading trial axis. A memory-mapped array is read a block at a time.
        block_size: Trials a block. The default suits the device. A block that does not fit in memory is run in pieces.
        devices: The devices to use. The default is all local ones.

    Returns:
        The estimator's result with the trial axes in front, as NumPy arrays.

    Examples:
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
    """Yield the estimator's results for each block of inputs, in order, reading only a few blocks ahead.

    Blocks are independent calls from threads, so devices never communicate. XLA gains nothing by spreading one
    small solve over cores, so a CPU runs a block on each core.
    """
    devices = _checked_devices(devices)
    platform = devices[0].platform
    identity = estimator if isinstance(estimator, Hashable) else object()  # an unhashable one shares no program
    double, workers = bool(jax.config.read("jax_enable_x64")), count_workers(devices)
    dtypes, ranks = (jax.config.values[f"jax_numpy_{kind}_promotion"] for kind in ("dtype", "rank"))
    splitters: dict[Any, Splitter] = {}

    def run(block: Any, device: Any) -> Any:
        splitter = splitters.setdefault(device, Splitter(len(jax.tree.leaves(block)[0])))
        # The caller's settings may be local to its thread.
        with jax.enable_x64(double), jax.numpy_dtype_promotion(dtypes), jax.numpy_rank_promotion(ranks):
            key = _BlockProgram, identity, platform, signature_of(jax.tree.leaves(block))
            program = cached_program(key, partial(_BlockProgram, estimator, platform), _MAX_BLOCK_PROGRAMS)
            return splitter.run(partial(program.solve, block, device))

    pending: deque[Future[Any]] = deque()
    pool = ThreadPoolExecutor(workers)
    try:
        for block, device in zip(blocks, itertools.cycle(devices)):
            pending.append(pool.submit(run, block, device))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def default_block_size(inputs: Any, devices: Sequence[Any]) -> int:
    """Return a size that gives every worker as many blocks, rounded so that similar counts share a compilation."""
    leaves = jax.tree.leaves(inputs)
    count, workers = len(leaves[0]), count_workers(devices)
    trial_bytes = max(sum(leaf.size * leaf.dtype.itemsize for leaf in leaves) // count, 1)
    max_trials, max_bytes = _CPU_LIMITS if devices[0].platform == "cpu" else _ACCELERATOR_LIMITS
    rounds = math.ceil(count / (workers * min(max_trials, max(max_bytes // trial_bytes, 1))))
    size = math.ceil(count / (workers * rounds))
    unit = max((1 << size.bit_length()) // 16, 1)
    return math.ceil(size / unit) * unit


def count_workers(devices: Sequence[Any]) -> int:
    """Return how many blocks run at once: one for each core on a CPU, and two for each accelerator."""
    if devices[0].platform != "cpu":
        return 2 * len(devices)
    return max(len(devices), len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


def _checked_devices(devices: Sequence[Any] | None) -> Sequence[Any]:
    if devices is not None and not len(devices):
        raise InputError("devices is empty; leave it out to use all of them.")
    return jax.local_devices() if devices is None else list(devices)


def _with_one_trial_axis(inputs: Any) -> tuple[Any, tuple[int, ...]]:
    """Return the inputs on the host with their trials on one leading axis, and the trials' original shape."""

    def on_host(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            raise InputError("map_trials runs outside jit and grad. Inside them, use vmap or a leading axis.")
        is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return leaf if is_key else np.asarray(leaf)

    inputs = np.asarray(inputs) if isinstance(inputs, list) else jax.tree.map(on_host, inputs)
    leading = {leaf.shape[:1] for leaf in jax.tree.leaves(inputs)}
    if isinstance(inputs, np.ndarray) and inputs.ndim >= 2 and inputs.shape[-1] == inputs.shape[-2]:
        if inputs.ndim == 2 and np.iscomplexobj(inputs):
            raise InputError("This is one covariance, with no trial axis. Call the estimator on it directly.")
        if inputs.ndim > 3 and inputs.size:
            return inputs.reshape(-1, *inputs.shape[-2:]), inputs.shape[:-2]
    if len(leading) != 1 or leading & {(), (0,)}:
        raise InputError(f"Every input needs the same leading axis of at least one trial; got {sorted(leading)}.")
    return inputs, leading.pop()


class _BlockProgram:
    """An estimator over blocks of one shape, with the memory that XLA plans for it, which takes long to look up."""

    def __init__(self, estimator: Callable[[Any], Any], platform: str) -> None:
        self._call = jax.jit(jax.vmap(estimator), compiler_options=compiler_options(platform))
        self._plans: dict[Hashable, int] = {}
        self._compiling = threading.Lock()

    def solve(self, block: Any, device: Any, start: int, size: int, check: bool) -> Any:
        """Solve a piece of the block, for `Splitter.run`."""
        piece = jax.device_put(jax.tree.map(itemgetter(slice(start, start + size)), block), device)
        key = device, signature_of(jax.tree.leaves(piece))
        with self._compiling:  # or every thread would compile the same program at once
            if key not in self._plans:
                self._plans[key] = planned_bytes(self._call.lower(piece).compile())
        if check:
            check_fits(self._plans[key], device)
        return jax.device_get(self._call(piece))


class Splitter:
    """A runner of one program's blocks on one device, in pieces that fit. Later blocks keep the size that it finds."""

    def __init__(self, block_size: int) -> None:
        self.block_size = self.piece_size = block_size

    def run(self, solve: Callable[[int, int, bool], Any], count: int | None = None) -> Any:
        """Return the results of the block's first `count` trials, or of all, by calls of `solve(start, size, check)`.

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


class DoesNotFit(MemoryError):
    """The error for a program whose plan needs `excess` times the memory that it can have."""

    def __init__(self, excess: float) -> None:
        super().__init__(excess)
        self.excess = excess


def free_bytes(device: Any) -> float:
    """Return the memory that JAX can still take on this device, or infinity if its allocator does not report it."""
    if device.platform == "cpu":
        return psutil.virtual_memory().available
    stats = device.memory_stats() or {}
    return (stats.get("bytes_limit") or math.inf) - stats.get("bytes_in_use", 0)


def planned_bytes(compiled: Any) -> int:
    """Return the memory that XLA plans for one call of a compiled program, with its arguments and results."""
    plan = compiled.memory_analysis()
    return plan.argument_size_in_bytes + plan.temp_size_in_bytes + plan.output_size_in_bytes if plan else 0


def check_fits(needed_bytes: float, device: Any, at_once: int | None = None) -> None:
    """Raise `DoesNotFit` unless this many calls can each have so much memory. By default every worker makes one."""
    room = _USABLE_SHARE * free_bytes(device) / (at_once or count_workers([device]))
    if needed_bytes > room:
        raise DoesNotFit(needed_bytes / max(room, 1))


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether an error means that the host or a device ran out of memory, or would."""
    from_jax = isinstance(error, RuntimeError | ValueError) and _OUT_OF_MEMORY.search(str(error))
    return isinstance(error, MemoryError) or bool(from_jax)
