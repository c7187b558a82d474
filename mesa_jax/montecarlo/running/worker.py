"""Running one block, on a local thread or on a cluster's worker."""

import contextlib
import itertools
import json
import math
import os
import platform
import threading
import time
from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from importlib import metadata
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import mesa_jax
from mesa_jax.batching.compiling import compiler_options
from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.montecarlo.definition.arrays import array_record
from mesa_jax.montecarlo.definition.methods import Method
from mesa_jax.montecarlo.definition.point import SweepPoint
from mesa_jax.montecarlo.definition.scenes import Scenes
from mesa_jax.montecarlo.definition.study import Study
from mesa_jax.montecarlo.results.blocks import Block, Span, covariance_entries
from mesa_jax.montecarlo.results.errors import paired_in_space
from mesa_jax.montecarlo.running.calling import found_on_host
from mesa_jax.montecarlo.running.draws import Draw, draw_trials, point_table, snapshots_of
from mesa_jax.montecarlo.running.snapshots import RUN
from mesa_jax.montecarlo.running.trial import check_unit, run_trial, score
from mesa_jax.simulation.robust import robust_covariance

# Data are drawn in aligned chunks of one size, so that every method and block size gets the same bits from one
# compilation. On a CPU a chunk takes milliseconds, which a slow method's small block can afford.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 128, 2048
# A chunk holds at most this many covariance entries, which keeps a large array's in tens of megabytes.
_CHUNK_ENTRIES = 2**19
# And a batch of snapshots this many, unless one trial has more.
_SNAPSHOT_ENTRIES = 2**20
# More than all methods of a sweep need at one time; each program holds megabytes.
_PROGRAMS_KEPT = 48

_threads, _thread_numbers = threading.local(), itertools.count()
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


@lru_cache(maxsize=_PROGRAMS_KEPT)
def _program(key: Hashable) -> _Program:
    return _Program()


class _Runner:
    """Calls compiled functions on one device, and keeps the times of running and of compiling."""

    def __init__(self, study: Excerpt, device: Any) -> None:
        self.device, self.array = device, json.dumps(array_record(study.scenes.array))
        self.seconds = self.compile_seconds = 0.0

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
                self.compile_seconds += time.perf_counter() - began
            return program.compiled


@standard_promotion
def run_block(study: Excerpt, block: Block) -> dict[str, np.ndarray]:
    """The block's trials as arrays, with the time that the method took and the time spent compiling."""
    device = _own_device()
    with jax.enable_x64(study.precision == "double"), jax.default_device(device):
        drawing, solving = _Runner(study, device), _Runner(study, device)
        draws = _draw(drawing, study, block.span, block.size)
        found = _solve(drawing, solving, study, block.method, draws)
    kept = block.span.stop - block.span.start
    fields = jax.device_get(found | draws.truth())
    arrays = {name: value[:kept] for name, value in fields.items() if value is not None}
    if "returned" in arrays:
        check_unit(block.method, study.scenes.array, arrays.pop("returned"))
    return (arrays if study.scenes.on_grid else paired_in_space(arrays)) | {
        "seconds_per_trial": np.array(solving.seconds / block.size),
        "compile_seconds": np.array(solving.compile_seconds),
        "device": np.array(str(device)),
    }


def describe_machine() -> dict[str, Any]:
    """The versions and devices of the process that calls this."""
    devices = jax.local_devices()
    versions = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return {
        "versions": {"mesa-jax": mesa_jax.__version__, **versions, "python": platform.python_version()},
        "system": f"{platform.system()} {platform.machine()}",
        "platform": devices[0].platform,
        "devices": [device.device_kind for device in devices],
        "cores": os.cpu_count(),
        "device_bytes": min((device.memory_stats() or {}).get("bytes_limit", 0) for device in devices) or None,
    }


def _own_device() -> Any:
    """Threads take the devices in turn and keep them, so none waits for a busy device while another is idle."""
    if not hasattr(_threads, "number"):
        _threads.number = next(_thread_numbers)
    devices = jax.local_devices()
    return devices[_threads.number % len(devices)]


def _draw(runner: _Runner, study: Excerpt, span: Span, size: int) -> Draw:
    chunk = _CPU_CHUNK if runner.device.platform == "cpu" else _ACCELERATOR_CHUNK
    runs = 1 if study.scenes.signals.gaussian else math.ceil(RUN / study.scenes.array.num_sensors)
    chunk = max(1, min(chunk, _CHUNK_ENTRIES // (runs * covariance_entries(study.scenes.array))))
    paired = bool(study.points[span.start % study.num_points].separation)
    draw = partial(draw_trials, study.scenes, span.num_sources, paired)
    key = (_key_of(study.scenes), span.num_sources, paired)

    chunks, offset = [], span.start % chunk
    for start in range(span.start - offset, span.start + size, chunk):
        trials, rows = np.divmod(np.arange(start, start + chunk), study.num_points)
        used, rows = np.unique(rows, return_inverse=True)  # a long sweep has more points than a chunk has trials
        table = point_table(study.seed, [study.points[row] for row in used])
        arguments = jax.device_put((*table, rows.astype(np.int32), trials.astype(np.uint32)), runner.device)
        chunks.append(runner.prepare(key, draw, *arguments)(*arguments))
    return jax.block_until_ready(_cut(chunks, offset, size))


@partial(jax.jit, static_argnums=2)
def _cut(chunks: list[Draw], offset: int, size: int) -> Draw:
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
    for length in map(int, lengths):
        places = np.flatnonzero(draws.num_snapshots == length)
        entries = covariance_entries(scenes.array) // scenes.array.num_sensors * max(length, RUN)
        share = math.ceil(len(draws.covariance) / len(lengths))
        width = math.ceil(share / math.ceil(share * entries / _SNAPSHOT_ENTRIES))
        snapshots = jax.vmap(partial(snapshots_of, scenes, length))
        for batch in np.split(places, range(width, len(places), width)):
            trials = jax.device_put(jax.tree.map(itemgetter(np.resize(batch, width)), draws), runner.device)
            trials = trials._replace(snapshots=runner.call((_key_of(scenes), length), snapshots, trials))
            results.append(jax.tree.map(itemgetter(slice(len(batch))), jax.device_get(function(trials))))
        order.append(places)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[np.argsort(np.concatenate(order))], *results)


def _key_of(scenes: Scenes) -> str:
    return repr(scenes.__dict__ | {"array": None})
