"""Running one block, on a local thread or on a cluster's worker."""

import itertools
import json
import os
import platform
import threading
import time
from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from importlib import metadata
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import mesa_jax
from mesa_jax.arrays.linear import LinearArray
from mesa_jax.batching.compiling import compiler_options
from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.montecarlo.definition.arrays import array_record
from mesa_jax.montecarlo.definition.point import Point
from mesa_jax.montecarlo.definition.scenes import Scenes
from mesa_jax.montecarlo.definition.study import Study
from mesa_jax.montecarlo.results.blocks import Block, Span, covariance_entries
from mesa_jax.montecarlo.results.errors import paired_in_space
from mesa_jax.montecarlo.running.draws import Draw, draw_trials, point_table
from mesa_jax.montecarlo.running.trial import estimate_on_host, run_trial, score

# Data are drawn in aligned chunks of one size, so that every method and block size gets the same bits from one
# compilation. On a CPU a chunk takes milliseconds, which a slow method's small block can afford.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 128, 2048
# A chunk holds at most this many covariance entries, which keeps a large array's in tens of megabytes.
_CHUNK_ENTRIES = 2**19
# More than all methods of a sweep need at one time; each program holds megabytes.
_PROGRAMS_KEPT = 48

_threads, _thread_numbers = threading.local(), itertools.count()
_lookup_lock = threading.Lock()


class Excerpt(NamedTuple):
    """What one block needs of its study, which a long sweep makes too large to send with each.

    `points` holds, by their rows, those of the group's `num_points` that the block's chunks can reach.
    """

    scenes: Scenes
    seed: int
    precision: str
    num_points: int
    points: dict[int, Point]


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
    """Calls compiled functions on one device, and keeps the time of compiling apart."""

    def __init__(self, study: Excerpt, device: Any) -> None:
        self.device, self.array, self.compile_seconds = device, json.dumps(array_record(study.scenes.array)), 0.0

    def prepare(self, key: Hashable, function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
        """`function`, compiled for arguments like these. `key` must tell it from any other on the same array."""
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arguments))
        with _lookup_lock:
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
        found, seconds = _solve(solving, study, block, draws)
    kept = block.span.stop - block.span.start
    truth = {name: value for name, value in draws._asdict().items() if name not in ("covariance", "num_snapshots")}
    arrays = {name: np.asarray(value)[:kept] for name, value in (found | truth).items() if value is not None}
    return (arrays if isinstance(study.scenes.array, LinearArray) else paired_in_space(arrays)) | {
        "seconds_per_trial": np.array(seconds / block.size),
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
    }


def _own_device() -> Any:
    """Threads take the devices in turn and keep them, so none waits for a busy device while another is idle."""
    if not hasattr(_threads, "number"):
        _threads.number = next(_thread_numbers)
    devices = jax.local_devices()
    return devices[_threads.number % len(devices)]


def _draw(runner: _Runner, study: Excerpt, span: Span, size: int) -> Draw:
    chunk = _CPU_CHUNK if runner.device.platform == "cpu" else _ACCELERATOR_CHUNK
    chunk = max(1, min(chunk, _CHUNK_ENTRIES // covariance_entries(study.scenes.array)))
    paired = bool(study.points[span.start % study.num_points].separation)
    draw = partial(draw_trials, study.scenes, span.num_sources, paired)
    key = (repr(study.scenes.__dict__ | {"array": None}), span.num_sources, paired)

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


def _solve(runner: _Runner, study: Excerpt, block: Block, draws: Draw) -> tuple[dict[str, Array], float]:
    method, array = block.method, study.scenes.array
    began = time.perf_counter()
    arguments = (draws,) if method.jit else (draws, estimate_on_host(method, array, draws))
    on_host = time.perf_counter() - began
    step: Callable[..., Any] = run_trial if method.jit else score
    solve = runner.prepare(method.identity, jax.vmap(partial(step, method, array)), *arguments)
    began = time.perf_counter()
    found = jax.block_until_ready(solve(*arguments))
    return found, on_host + time.perf_counter() - began
