"""Running one block on a local thread or a cluster's worker: draw its data, apply the method, and time that."""

import contextlib
import dataclasses
import json
import math
import threading
import time
from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax._kernels.compiling import compiler_options, standard_promotion
from mesa_jax._kernels.devices import Splitter, check_fits, planned_bytes
from mesa_jax.simulation.sampling import robust_covariance
from mesa_jax.studies.arrays import array_record
from mesa_jax.studies.blocks import Block, covariance_entries
from mesa_jax.studies.draws import SNAPSHOTS_PER_SEGMENT, Draw, draw_trials, point_table, snapshots_of
from mesa_jax.studies.methods import Method
from mesa_jax.studies.pools import thread_device
from mesa_jax.studies.records import Trials
from mesa_jax.studies.scenes import Scenes
from mesa_jax.studies.study import Study
from mesa_jax.studies.sweep import SweepPoint
from mesa_jax.studies.trial import Outcome, apply_on_host, run_trial, score
from mesa_jax.studies.units import check_unit

# Data are drawn in aligned chunks of one size, so that every method and block size gets the same bits from one
# compilation. On a CPU a chunk takes milliseconds, which a slow method's small block can afford.
_CPU_CHUNK_SIZE, _ACCELERATOR_CHUNK_SIZE = 128, 2048
# This many covariance entries keep a large array's chunk in tens of megabytes.
_MAX_ENTRIES_PER_CHUNK = 2**19
# Likewise for a batch of snapshots, unless one trial has more.
_MAX_SAMPLES_PER_BATCH = 2**20
# Snapshots cost more than covariances, so their chunk is this many times shorter.
_SNAPSHOT_CHUNK_DIVISOR = 8
# More than all methods of a sweep need at one time. Each program holds megabytes, and hundreds of the 65,530 memory
# maps that Linux allows, so the least recently used is dropped.
_MAX_PROGRAMS = 48

_lookup_lock = threading.Lock()
_device_locks: dict[Any, threading.Lock] = {}


class Excerpt(NamedTuple):
    """What one block needs of its study, which a long sweep makes too large to send with each.

    `points` holds, by their rows, those of the group's `num_points` that the block's chunks can reach.
    """

    scenes: Scenes
    seed: int
    precision: str
    num_points: int
    points: dict[int, SweepPoint]


def excerpt_for(study: Study, block: Block) -> Excerpt:
    """Return the part of the study to send with this block."""
    group, start = study.points_by_count[block.span.num_sources], block.span.start
    slots = range(start - _ACCELERATOR_CHUNK_SIZE, start + block.size + _ACCELERATOR_CHUNK_SIZE)[: len(group)]
    points = {slot % len(group): group[slot % len(group)] for slot in slots}
    return Excerpt(study.scenes, study.seed, study.precision, len(group), points)


@standard_promotion
def run_block(study: Excerpt, block: Block) -> Trials:
    """Return the block's trials as NumPy arrays, with the time that the method took and the time spent compiling."""
    device, (num_sources, first, stop) = thread_device(), block.span
    # Two runners, since only the solver's time counts as the method's.
    sampler, solver, sizes = _Runner(study, device), _Runner(study, device), []

    def solve(start: int, size: int, checks_memory: bool) -> Outcome:
        solver.checks_memory = checks_memory
        draws = _draw(sampler, study, num_sources, first + start, size)
        trials, raw_directions = _solve(sampler, solver, study.scenes, block.method, draws)
        outcome = jax.device_get(Outcome(draws.add_truth(trials), raw_directions))
        sizes.append(size)
        return outcome

    splitter = _splitter(block.size, block.method.program_key, solver.array_key, num_sources, study.precision, device)
    with jax.enable_x64(study.precision == "double"), jax.default_device(device):
        trials, raw_directions = splitter.run(solve, stop - first)
    if raw_directions is not None:
        check_unit(block.method, study.scenes.array, raw_directions, trials, first // study.num_points)
    return dataclasses.replace(
        trials,
        seconds_per_trial=np.array(solver.seconds / sum(sizes)),
        compile_seconds=np.array(solver.compile_seconds),
        device=np.array(str(device)),
    )


def _draw(sampler: "_Runner", study: Excerpt, num_sources: int, first: int, size: int) -> Draw:
    """Return the data of `size` slots from the `first`."""
    scenes = study.scenes
    entries = covariance_entries(scenes.array)
    if not scenes.signals.gaussian:  # a segment of snapshots is held too
        entries *= math.ceil(SNAPSHOTS_PER_SEGMENT / scenes.array.num_sensors)
    chunk_size = max(1, min(_chunk_size(sampler.device), _MAX_ENTRIES_PER_CHUNK // entries))
    paired = bool(study.points[first % study.num_points].separation)
    draw, key = partial(draw_trials, scenes, num_sources, paired), (_scenes_key(scenes), num_sources, paired)

    chunks, offset = [], first % chunk_size
    for start in range(first - offset, first + size, chunk_size):
        trials, rows = np.divmod(np.arange(start, start + chunk_size), study.num_points)
        used, rows = np.unique(rows, return_inverse=True)  # a long sweep has more points than a chunk has trials
        table = point_table(study.seed, [study.points[row] for row in used])
        arguments = jax.device_put((*table, rows.astype(np.int32), trials.astype(np.uint32)), sampler.device)
        chunks.append(sampler.compile(key, draw, *arguments)(*arguments))
    return jax.block_until_ready(_join_and_slice(chunks, offset, size))


def _solve(sampler: "_Runner", solver: "_Runner", scenes: Scenes, method: Method, draws: Draw) -> Outcome:
    """Return the method's outcome on each draw, giving it the snapshots or their robust covariance if it needs them."""

    def apply(batch: Draw) -> Outcome:
        batch = batch._replace(snapshot_source=None)
        if method.jit:
            return solver.call(method.program_key, jax.vmap(partial(run_trial, method, scenes.array)), batch)
        began = time.perf_counter()
        output = apply_on_host(method, scenes.array, batch)
        solver.seconds += time.perf_counter() - began
        return solver.call(method.program_key, jax.vmap(partial(score, method, scenes.array)), batch, output)

    def robust(batch: Draw) -> Array:
        return solver.call("robust", robust_covariance, batch.snapshots)

    if method.takes_snapshots:
        return _map_with_snapshots(apply, sampler, scenes, draws)
    if method.robust:
        covariance = _map_with_snapshots(robust, sampler, scenes, draws)
        draws = draws._replace(covariance=jax.device_put(covariance, solver.device))
    return apply(draws)


def _map_with_snapshots(function: Callable[[Draw], Any], sampler: "_Runner", scenes: Scenes, draws: Draw) -> Any:
    """Apply a function to the draws with their snapshots, in batches of one snapshot count and of bounded memory."""
    draws = jax.device_get(draws)
    lengths, results, order = np.unique(draws.num_snapshots), [], []
    trials_per_length = math.ceil(len(draws.covariance) / len(lengths))

    def take(rows: np.ndarray) -> Draw:
        return jax.device_put(jax.tree.map(itemgetter(rows), draws), sampler.device)

    for length in map(int, lengths):
        indices = np.flatnonzero(draws.num_snapshots == length)
        samples = covariance_entries(scenes.array) // scenes.array.num_sensors * max(length, SNAPSHOTS_PER_SEGMENT)
        batch_size = math.ceil(trials_per_length / math.ceil(trials_per_length * samples / _MAX_SAMPLES_PER_BATCH))
        longest_chunk = _chunk_size(sampler.device) // _SNAPSHOT_CHUNK_DIVISOR
        chunk_size = max(1, min(longest_chunk, _MAX_SAMPLES_PER_BATCH // samples))
        draw = partial(sampler.call, (_scenes_key(scenes), length), jax.vmap(partial(snapshots_of, scenes, length)))
        for batch in np.split(indices, range(batch_size, len(indices), batch_size)):
            # `resize` pads with repeats, so that every chunk and every batch has one shape.
            chunks = [draw(take(rows)) for rows in np.resize(batch, (math.ceil(batch_size / chunk_size), chunk_size))]
            padded = take(np.resize(batch, batch_size))._replace(snapshots=_join_and_slice(chunks, 0, batch_size))
            results.append(jax.tree.map(itemgetter(slice(len(batch))), jax.device_get(function(padded))))
        order.append(indices)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[np.argsort(np.concatenate(order))], *results)


def _join_and_slice(chunks: list[Any], offset: int, size: int) -> Any:
    """Return `size` trials from `offset` in the chunks laid end to end."""
    return _slicer(size, _shapes(chunks))(chunks, offset)


def _chunk_size(device: Any) -> int:
    return _CPU_CHUNK_SIZE if device.platform == "cpu" else _ACCELERATOR_CHUNK_SIZE


def _scenes_key(scenes: Scenes) -> str:
    """Return a value that is equal for rules that draw the same scenes on the same array."""
    return repr(scenes.__dict__ | {"array": None})


def _shapes(tree: Any) -> Hashable:
    return tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree))


class _Runner:
    """Compiles and calls functions on one device, and sums the times of running and of compiling."""

    def __init__(self, study: Excerpt, device: Any) -> None:
        self.device, self.array_key = device, json.dumps(array_record(study.scenes.array))
        self.seconds = self.compile_seconds = 0.0
        self.checks_memory = False

    def call(self, key: Hashable, function: Callable[..., Any], *arguments: Any) -> Any:
        """Run `function` as `compile` gives it, and wait for its result."""
        compiled = self.compile(key, function, *arguments)
        # An accelerator's two threads take turns, so that neither's time includes the other's work.
        with contextlib.nullcontext() if self.device.platform == "cpu" else _device_locks[self.device]:
            began = time.perf_counter()
            result = jax.block_until_ready(compiled(*arguments))
            self.seconds += time.perf_counter() - began
        return result

    def compile(self, key: Hashable, function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
        """Return `function` compiled for arguments like these. `key` must tell it from any other on the same array."""
        with _lookup_lock:
            _device_locks.setdefault(self.device, threading.Lock())
            program = _program((key, self.array_key, _shapes(arguments), self.device))
        with program.lock:
            if program.compiled is None:
                began = time.perf_counter()
                # JAX keeps an executable as long as its function lives, so it is given a new one.
                lowered = jax.jit(partial(function)).lower(*arguments)
                program.compiled = lowered.compile(compiler_options(self.device.platform))
                program.planned_bytes = planned_bytes(program.compiled)
                self.compile_seconds += time.perf_counter() - began
        if self.checks_memory:
            check_fits(program.planned_bytes, self.device)
        return program.compiled


class _Program:
    """A function that is compiled once, by whichever thread needs it first."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.compiled: Callable[..., Any] | None = None
        self.planned_bytes = 0


@lru_cache(maxsize=_MAX_PROGRAMS)
def _program(key: Hashable) -> _Program:
    return _Program()


@lru_cache(maxsize=_MAX_PROGRAMS)
def _splitter(block_size: int, *_program_and_device: Hashable) -> Splitter:
    """Return the splitter of one program's blocks, which remembers the size that fits in memory."""
    return Splitter(block_size)


@lru_cache(maxsize=_MAX_PROGRAMS)
def _slicer(size: int, _chunk_shapes: Hashable) -> Callable[[list[Any], int], Any]:
    """Return a new jitted `_join_and_slice` for each shape, so that its executable is freed with it."""

    def slice_leaf(offset: int, *parts: Array) -> Array:
        return lax.dynamic_slice_in_dim(jnp.concatenate(parts), offset, size)

    return jax.jit(lambda chunks, offset: jax.tree.map(partial(slice_leaf, offset), *chunks))
