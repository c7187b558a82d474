"""The work of a local thread or a cluster's worker: drawing a block's data, applying its method, and timing that."""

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
from mesa_jax._kernels.devices import Splitter, check_fits, is_out_of_memory, planned_bytes
from mesa_jax.simulation.prediction import predict_errors
from mesa_jax.simulation.sampling import robust_covariance
from mesa_jax.simulation.scene import Scene
from mesa_jax.studies.arrays import array_record
from mesa_jax.studies.blocks import Block, Span, covariance_entries
from mesa_jax.studies.draws import SNAPSHOTS_PER_SEGMENT, Draw, draw_trials, point_table, snapshots_of
from mesa_jax.studies.errors import ErrorMetric, outlier_mask
from mesa_jax.studies.methods import Method
from mesa_jax.studies.metrics import summed
from mesa_jax.studies.pools import thread_device
from mesa_jax.studies.predictions import PREDICTED_COLUMNS
from mesa_jax.studies.records import Trials
from mesa_jax.studies.scenes import Scenes
from mesa_jax.studies.study import Study
from mesa_jax.studies.sweep import SweepPoint
from mesa_jax.studies.trial import Outcome, apply_on_host, has_search_misses, is_search_miss, run_trial, score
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
# A block has few outliers, so they are refined in chunks this many times shorter.
_OUTLIER_CHUNK_DIVISOR = 8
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

    @classmethod
    def of(cls, study: Study, points: dict[int, SweepPoint], num_points: int = 0) -> "Excerpt":
        """Return the excerpt that has these points. Only a block needs `num_points`."""
        return cls(study.scenes, study.seed, study.precision, num_points, points)


def excerpt_for(study: Study, span: Span, size: int = 1) -> Excerpt:
    """Return the part of the study to send with a block of this span and size."""
    group = study.points_by_count[span.num_sources]
    start = span.first_slot(len(group))
    slots = range(start - _ACCELERATOR_CHUNK_SIZE, start + size + _ACCELERATOR_CHUNK_SIZE)[: len(group)]
    return Excerpt.of(study, {slot % len(group): group[slot % len(group)] for slot in slots}, len(group))


@standard_promotion
def run_block(study: Excerpt, block: Block, metric: ErrorMetric) -> Trials:
    """Return the block as it is stored, with the time that the method took and the time spent compiling it."""
    device, scenes, (method, span, block_size) = thread_device(), study.scenes, block
    # Two runners, since only the solver's time counts as the method's.
    sampler, solver, sizes = _Runner(study, device), _Runner(study, device), []

    def solve(first: int, start: int, size: int, checks_memory: bool) -> Outcome:
        solver.checks_memory = checks_memory
        draws = _draw(sampler, study, span._replace(start=first + start, stop=first + start + size))
        draws = _with_robust_covariance(sampler, solver, scenes, draws) if method.robust else draws
        trials, raw_directions = _solve(sampler, solver, scenes, method, draws)
        trials, raw_directions = jax.device_get((draws.add_truth(trials), raw_directions))
        if has_search_misses(method):
            misses = _search_misses(sampler, scenes, method, draws, trials.nll, outlier_mask(metric, trials))
            trials = dataclasses.replace(trials, search_miss=misses)
        sizes.append(size)
        return Outcome(trials, raw_directions)

    splitter = _splitter(block_size, method.program_key, solver.array_key, span.num_sources, study.precision, device)
    with jax.enable_x64(study.precision == "double"), jax.default_device(device):
        batches = [
            splitter.run(partial(solve, first), min(block_size, span.stop - first))
            for first in range(span.start, span.stop, block_size)
        ]
    trials, raw_directions = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
    if raw_directions is not None:
        check_unit(method, scenes.array, raw_directions, trials, span.first_slot(study.num_points) // study.num_points)
    trials = dataclasses.replace(
        trials,
        seconds_per_trial=np.array(solver.seconds / sum(sizes)),
        compile_seconds=np.array(solver.compile_seconds),
        device=np.array(str(device)),
    )
    return summed(trials, metric, span.start, method.locates) if span.summed else trials


@standard_promotion
def draw_again(study: Excerpt, span: Span, is_robust: bool) -> tuple[np.ndarray, Scene]:
    """Return the covariance and the scene of a span's first trial, from the program that draws them for a block."""
    runner = _Runner(study, thread_device())
    with jax.enable_x64(study.precision == "double"), jax.default_device(runner.device):
        draws = _draw(runner, study, span)
        draws = _with_robust_covariance(runner, runner, study.scenes, draws) if is_robust else draws
    assert draws.snapshot_source is not None
    return jax.tree.map(lambda leaf: np.array(np.asarray(leaf)[0]), (draws.covariance, draws.snapshot_source.scene))


@standard_promotion
def predict_points(study: Excerpt) -> dict[int, dict[str, float]]:
    """Return the summary's predicted columns at each of the excerpt's points, less any that is not finite.

    A prediction that does not fit in memory is left out, since the trials do not need it.
    """
    scenes, runner, columns = study.scenes, _Runner(study, thread_device()), {}
    runner.checks_memory = True

    def scene_at(num_sources: int, paired: bool, point: SweepPoint) -> Scene:
        return scenes.scene(jax.random.key(0), point, num_sources, paired)

    def predict(scene: Scene, num_snapshots: Array) -> tuple[Array, ...]:
        rate, rmse, rmse_deg = predict_errors(scene, scenes.array, num_snapshots)
        return rate, rmse_deg if rmse is None else rmse, rmse_deg

    with jax.enable_x64(study.precision == "double"), jax.default_device(runner.device):
        for index, point in study.points.items():
            layout, values = (point.num_sources, bool(point.separation)), SweepPoint(*np.array(point, float))
            try:
                # Two programs, so that the costly one serves any scene on this array.
                scene = runner.call(("scene", _scenes_key(scenes), layout), partial(scene_at, *layout), values)
                key = "prediction", jax.tree.structure(scene)
                predicted = runner.call(key, predict, scene, values.num_snapshots)
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                predicted = (math.nan,) * len(PREDICTED_COLUMNS)
            named = zip(PREDICTED_COLUMNS, map(float, predicted), strict=True)
            columns[index] = {name: value for name, value in named if math.isfinite(value)}
    return columns


def _draw(sampler: "_Runner", study: Excerpt, span: Span) -> Draw:
    """Return the data of the span's trials."""
    scenes, num_sources, chunk_size = study.scenes, span.num_sources, _draw_chunk_size(study.scenes, sampler.device)
    paired = bool(study.points[span.first_slot(study.num_points) % study.num_points].separation)
    draw, key = partial(draw_trials, scenes, num_sources, paired), (_scenes_key(scenes), num_sources, paired)

    chunks, offset = [], span.start % chunk_size
    for start in range(span.start - offset, span.stop, chunk_size):
        trials, rows = span._replace(start=start, stop=start + chunk_size).trials(study.num_points)
        # A long sweep has more points than a chunk has trials. One point's chunk lists as many, to share the program.
        used = np.unique((rows[0] + np.arange(chunk_size)) % study.num_points)
        table, rows = point_table(study.seed, [study.points[row] for row in used]), np.searchsorted(used, rows)
        arguments = jax.device_put((*table, rows.astype(np.int32), trials.astype(np.uint32)), sampler.device)
        chunks.append(sampler.compile(key, draw, *arguments)(*arguments))
    return jax.block_until_ready(_join_and_slice(chunks, offset, span.stop - span.start))


def _with_robust_covariance(sampler: "_Runner", solver: "_Runner", scenes: Scenes, draws: Draw) -> Draw:
    def robust(batch: Draw) -> Array:
        return solver.call("robust", robust_covariance, batch.snapshots)

    return draws._replace(covariance=jax.device_put(_map_with_snapshots(robust, sampler, scenes, draws), solver.device))


def _solve(sampler: "_Runner", solver: "_Runner", scenes: Scenes, method: Method, draws: Draw) -> Outcome:
    """Return the method's outcome on each draw, giving it the snapshots if it needs them."""

    def apply(batch: Draw) -> Outcome:
        batch = batch._replace(snapshot_source=None)
        if method.jit:
            return solver.call(method.program_key, jax.vmap(partial(run_trial, method, scenes.array)), batch)
        began = time.perf_counter()
        output = apply_on_host(method, scenes.array, batch)
        solver.seconds += time.perf_counter() - began
        return solver.call(method.program_key, jax.vmap(partial(score, method, scenes.array)), batch, output)

    return _map_with_snapshots(apply, sampler, scenes, draws) if method.takes_snapshots else apply(draws)


def _search_misses(
    runner: "_Runner", scenes: Scenes, method: Method, draws: Draw, nll: np.ndarray, is_outlier: np.ndarray
) -> np.ndarray:
    """Return whether each trial is an outlier that the search missed. With no outlier, nothing is compiled."""
    misses, outliers = np.zeros_like(is_outlier), np.flatnonzero(is_outlier)
    if outliers.size:
        assert draws.snapshot_source is not None
        data = jax.device_get((draws.snapshot_source.scene, draws.covariance, nll))
        judge = jax.vmap(partial(is_search_miss, method.prior, scenes.array))
        size = math.ceil(_draw_chunk_size(scenes, runner.device) / _OUTLIER_CHUNK_DIVISOR)
        for rows in np.resize(outliers, (math.ceil(outliers.size / size), size)):
            chunk = jax.device_put(jax.tree.map(itemgetter(rows), data), runner.device)
            misses[rows] = runner.call(("search miss", repr(method.prior)), judge, *chunk)
    return misses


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


def _draw_chunk_size(scenes: Scenes, device: Any) -> int:
    entries = covariance_entries(scenes.array)
    if not scenes.signals.gaussian:  # a segment of snapshots is held too
        entries *= math.ceil(SNAPSHOTS_PER_SEGMENT / scenes.array.num_sensors)
    return max(1, min(_chunk_size(device), _MAX_ENTRIES_PER_CHUNK // entries))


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
