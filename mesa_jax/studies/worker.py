"""Running one block, on a local thread or on a cluster's worker."""

import contextlib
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
from mesa_jax.studies.draws import RUN, Draw, draw_trials, point_table, snapshots_of
from mesa_jax.studies.methods import Method
from mesa_jax.studies.metrics import paired_in_space
from mesa_jax.studies.pools import own_device
from mesa_jax.studies.scenes import Scenes
from mesa_jax.studies.settings import SweepPoint
from mesa_jax.studies.storage import Block, covariance_entries
from mesa_jax.studies.study import Study
from mesa_jax.studies.trial import check_unit, found_on_host, run_trial, score

# Data are drawn in aligned chunks of one size, so that every method and block size gets the same bits from one
# compilation. On a CPU a chunk takes milliseconds, which a slow method's small block can afford.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 128, 2048
# A chunk holds at most this many covariance entries, which keeps a large array's in tens of megabytes.
_CHUNK_ENTRIES = 2**19
# And a batch of snapshots this many, unless one trial has more.
_SNAPSHOT_ENTRIES = 2**20
# Snapshots cost more than covariances, so their chunk is this many times shorter.
_SNAPSHOT_CHUNKS = 8
# More than all methods of a sweep need at one time; each program holds megabytes.
_PROGRAMS_KEPT = 48

_lookup_lock = threading.Lock()
_turns: dict[Any, threading.Lock] = {}


class Excerpt(NamedTuple):
    """What one block needs of its study, which a long sweep makes too large to send with each.

    `points` holds, by their rows, those of the group's `num_points` that the block's chunks can reach.
    """

    scenes: Scenes
    seed: int
    precision: str
    num_points: int
    points: dict[int, SweepPoint]


def excerpt(study: Study, block: Block) -> Excerpt:
    """The part of the study to send with this block."""
    group, start = study.points_by_count[block.span.num_sources], block.span.start
    slots = range(start - _ACCELERATOR_CHUNK, start + block.size + _ACCELERATOR_CHUNK)[: len(group)]
    points = {slot % len(group): group[slot % len(group)] for slot in slots}
    return Excerpt(study.scenes, study.seed, study.precision, len(group), points)


class _Program:
    """A function compiled once, by whichever thread needs it first."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.compiled: Callable[..., Any] | None = None
        self.planned_bytes = 0


@lru_cache(maxsize=_PROGRAMS_KEPT)
def _program(key: Hashable) -> _Program:
    return _Program()


class _Runner:
    """Calls compiled functions on one device, and keeps the times of running and of compiling."""

    def __init__(self, study: Excerpt, device: Any) -> None:
        self.device, self.array = device, json.dumps(array_record(study.scenes.array))
        self.seconds = self.compile_seconds = 0.0
        self.checks_memory = False

    def call(self, key: Hashable, function: Callable[..., Any], *arguments: Any) -> Any:
        """Run `function`, and wait for it."""
        compiled = self.prepare(key, function, *arguments)
        # An accelerator's two threads take turns, so that neither is charged for the other's work.
        with contextlib.nullcontext() if self.device.platform == "cpu" else _turns[self.device]:
            began = time.perf_counter()
            result = jax.block_until_ready(compiled(*arguments))
            self.seconds += time.perf_counter() - began
        return result

    def prepare(self, key: Hashable, function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
        """`function`, compiled for arguments like these. `key` must tell it from any other on the same array."""
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arguments))
        with _lookup_lock:
            _turns.setdefault(self.device, threading.Lock())
            program = _program((key, self.array, shapes, self.device))
        with program.lock:
            if program.compiled is None:
                began = time.perf_counter()
                program.compiled = jax.jit(function).lower(*arguments).compile(compiler_options(self.device.platform))
                program.planned_bytes = planned_bytes(program.compiled)
                self.compile_seconds += time.perf_counter() - began
        if self.checks_memory:
            check_fits(program.planned_bytes, self.device)
        return program.compiled


@standard_promotion
def run_block(study: Excerpt, block: Block) -> dict[str, np.ndarray]:
    """The block's trials as arrays, with the time that the method took and the time spent compiling."""
    device, (num_sources, first, stop) = own_device(), block.span
    drawing, solving, sizes = _Runner(study, device), _Runner(study, device), []

    def solve(start: int, size: int, check: bool) -> dict[str, Any]:
        solving.checks_memory = check
        draws = _draw(drawing, study, num_sources, first + start, size)
        fields = jax.device_get(_solve(drawing, solving, study, block.method, draws) | draws.truth())
        sizes.append(size)
        return fields

    splitter = _splitter(block.size, block.method.identity, solving.array, num_sources, study.precision, device)
    with jax.enable_x64(study.precision == "double"), jax.default_device(device):
        arrays = {name: value for name, value in splitter.run(solve, stop - first).items() if value is not None}
    if "returned" in arrays:
        check_unit(block.method, study.scenes.array, arrays.pop("returned"))
    return (arrays if study.scenes.on_grid else paired_in_space(arrays)) | {
        "seconds_per_trial": np.array(solving.seconds / sum(sizes)),
        "compile_seconds": np.array(solving.compile_seconds),
        "device": np.array(str(device)),
    }


@lru_cache(maxsize=_PROGRAMS_KEPT)
def _splitter(block_size: int, *_program_and_device: Hashable) -> Splitter:
    return Splitter(block_size)


def _chunk(device: Any) -> int:
    return _CPU_CHUNK if device.platform == "cpu" else _ACCELERATOR_CHUNK


def _draw(runner: _Runner, study: Excerpt, num_sources: int, first: int, size: int) -> Draw:
    """The data of so many slots from the first."""
    runs = 1 if study.scenes.signals.gaussian else math.ceil(RUN / study.scenes.array.num_sensors)
    chunk = max(1, min(_chunk(runner.device), _CHUNK_ENTRIES // (runs * covariance_entries(study.scenes.array))))
    paired = bool(study.points[first % study.num_points].separation)
    draw = partial(draw_trials, study.scenes, num_sources, paired)
    key = (_key_of(study.scenes), num_sources, paired)

    chunks, offset = [], first % chunk
    for start in range(first - offset, first + size, chunk):
        trials, rows = np.divmod(np.arange(start, start + chunk), study.num_points)
        used, rows = np.unique(rows, return_inverse=True)  # a long sweep has more points than a chunk has trials
        table = point_table(study.seed, [study.points[row] for row in used])
        arguments = jax.device_put((*table, rows.astype(np.int32), trials.astype(np.uint32)), runner.device)
        chunks.append(runner.prepare(key, draw, *arguments)(*arguments))
    return jax.block_until_ready(_cut(chunks, offset, size))


@partial(jax.jit, static_argnums=2)
def _cut(chunks: list[Any], offset: int, size: int) -> Any:
    return jax.tree.map(lambda *parts: lax.dynamic_slice_in_dim(jnp.concatenate(parts), offset, size), *chunks)


def _solve(drawing: _Runner, runner: _Runner, study: Excerpt, method: Method, draws: Draw) -> dict[str, Any]:
    def apply(trials: Draw) -> dict[str, Array]:
        trials, array = trials._replace(recipe=None), study.scenes.array
        if method.jit:
            return runner.call(method.identity, jax.vmap(partial(run_trial, method, array)), trials)
        began = time.perf_counter()
        found = found_on_host(method, array, trials)
        runner.seconds += time.perf_counter() - began
        return runner.call(method.identity, jax.vmap(partial(score, method, array)), trials, found)

    def robust(trials: Draw) -> Array:
        return runner.call("robust", robust_covariance, trials.snapshots)

    if method.takes_snapshots:
        return _with_snapshots(apply, drawing, study.scenes, draws)
    if method.robust:
        covariance = _with_snapshots(robust, drawing, study.scenes, draws)
        draws = draws._replace(covariance=jax.device_put(covariance, runner.device))
    return apply(draws)


def _with_snapshots(function: Callable[[Draw], Any], runner: _Runner, scenes: Scenes, draws: Draw) -> Any:
    """Apply a function to the trials with their snapshots, in batches of one length and of bounded memory."""
    draws = jax.device_get(draws)
    lengths, results, order = np.unique(draws.num_snapshots), [], []

    def taken(rows: np.ndarray) -> Draw:
        return jax.device_put(jax.tree.map(itemgetter(rows), draws), runner.device)

    for length in map(int, lengths):
        places = np.flatnonzero(draws.num_snapshots == length)
        entries = covariance_entries(scenes.array) // scenes.array.num_sensors * max(length, RUN)
        share = math.ceil(len(draws.covariance) / len(lengths))
        width = math.ceil(share / math.ceil(share * entries / _SNAPSHOT_ENTRIES))
        chunk = max(1, min(_chunk(runner.device) // _SNAPSHOT_CHUNKS, _SNAPSHOT_ENTRIES // entries))
        snapshots = partial(runner.call, (_key_of(scenes), length), jax.vmap(partial(snapshots_of, scenes, length)))
        for batch in np.split(places, range(width, len(places), width)):
            chunks = [snapshots(taken(rows)) for rows in np.resize(batch, (math.ceil(width / chunk), chunk))]
            trials = taken(np.resize(batch, width))._replace(snapshots=_cut(chunks, 0, width))
            results.append(jax.tree.map(itemgetter(slice(len(batch))), jax.device_get(function(trials))))
        order.append(places)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[np.argsort(np.concatenate(order))], *results)


def _key_of(scenes: Scenes) -> str:
    return repr(scenes.__dict__ | {"array": None})
