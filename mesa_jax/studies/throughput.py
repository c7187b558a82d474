"""The measurements of `mesa-jax bench`: the trials that a method solves in a second on this device, and its error."""

import dataclasses
import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

from mesa_jax import _progress
from mesa_jax._checks import InputError
from mesa_jax._kernels.compiling import compiler_options
from mesa_jax._kernels.devices import check_fits, count_workers, is_out_of_memory, map_trials, planned_bytes
from mesa_jax._kernels.lanes import targeting
from mesa_jax._settings import jax_settings
from mesa_jax.arrays.coordinates import angles_between, as_directions, towards
from mesa_jax.arrays.geometries import parse_array
from mesa_jax.model.estimate import Estimate
from mesa_jax.studies.draws import Draw, draw_trials, point_table
from mesa_jax.studies.errors import Errors, error_metric
from mesa_jax.studies.experiments import load_experiment
from mesa_jax.studies.methods import Method
from mesa_jax.studies.records import Trials
from mesa_jax.studies.storage import new_record
from mesa_jax.studies.study import Study
from mesa_jax.studies.trial import apply_method, apply_refinement, score

PRECISIONS = {"double": np.float64, "single": np.float32}
# A smaller batch is called on further trials until it has solved this many, since trials differ in time and in error.
# It is also the block in which trials are drawn and scored, and the sample that the CPU solves again.
SAMPLE_SIZE = 256
# Two devices agree on a source if they place it within this fraction of the bound's standard deviation.
_AGREEMENT_FRACTION = 0.1


class Row(NamedTuple):
    """One method at one precision and batch size. The figures are None if the batch does not fit in memory.

    The speed is the median of the repeats. On an accelerator, `differing_from_cpu` counts among `SAMPLE_SIZE` trials.
    """

    method: str
    precision: str
    batch: int
    trials_per_second: float | None = None
    slowest_trials_per_second: float | None = None
    fastest_trials_per_second: float | None = None
    first_call_seconds: float | None = None
    rmse_over_bound: float | None = None
    memory_bytes: int | None = None
    differing_from_cpu: int | None = None


def benchmark_study(
    array: str, angles_deg: Sequence[float] | None, snr_db: float, num_snapshots: int, methods: Sequence[str] | None
) -> Study:
    """Return the study of one scene to time. The defaults are Experiment 2's sources, with MESA and a form of MUSIC."""
    sensors = parse_array(array)
    if angles_deg is None:
        experiment = load_experiment(2)
        if len(experiment.frequencies) > sensors.max_sources:
            raise InputError(
                f"{array} cannot locate the seven default sources. Give fewer, such as `angles_deg=-20,30`."
            )
        angles_deg = experiment.array.to_angles_deg(experiment.frequencies).tolist()
    study = Study(array=sensors, angles_deg=angles_deg, snr_db=snr_db, num_snapshots=num_snapshots)
    if methods is None:
        baselines = [method for method in map(Method, ("ss_music", "music")) if not study.why_inapplicable(method)]
        return dataclasses.replace(study, methods=["mesa", *baselines[:1]])
    study = study.with_methods(methods)
    for method in study.methods:
        if not method.locates:
            raise InputError(f"{method.key} only counts the sources, so it has no error to set beside its speed.")
    return study


def measure_all(study: Study, precisions: Sequence[str], batches: Sequence[int], repeats: int) -> Iterator[Row]:
    """Yield a row for each method, precision and batch. The compilation cache is off, so each first call compiles."""
    cases, reference = list(itertools.product(study.methods, precisions, batches)), _reference_device()
    with jax_settings({"jax_enable_compilation_cache": False}):
        compilation_cache.reset_cache()  # or a cache that is already open would stay in use
        for number, (method, precision, batch) in enumerate(cases, 1):
            _progress.doing(f"timing {method.key}, {precision}, batch {batch:,}", number, len(cases))
            yield measure(study, method, precision, batch, repeats, reference)


def measure(study: Study, method: Method, precision: str, batch: int, repeats: int, reference: Any = None) -> Row:
    """Time a method on the study's one scene, on the default device. Every row of a study has the same first trials.

    Given a `reference` CPU device, a sample of the answers is compared with that one's.
    """
    row = Row(method.key, precision, batch)
    try:
        with jax.enable_x64(precision == "double"):
            return _fill_row(row, study, method, repeats, reference)
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        return row


def _fill_row(row: Row, study: Study, method: Method, repeats: int, reference: Any) -> Row:
    """Return the row with its figures, or raise an out-of-memory error if the batch does not fit."""
    # XLA gains nothing by spreading one small solve over cores, so on a CPU each core is given a share of the batch.
    device = jax.local_devices()[0]
    shares = min(row.batch, count_workers([device])) if device.platform == "cpu" else 1
    size, calls = math.ceil(row.batch / shares), math.ceil(SAMPLE_SIZE / row.batch)
    sample = _draw(study, row.precision, SAMPLE_SIZE)
    data_bytes = size * sum(leaf[0].nbytes for leaf in jax.tree.leaves(sample))
    check_fits(data_bytes, device, shares)  # before compiling for a size that cannot even be drawn

    began = time.perf_counter()
    program = _compile(study, method, sample, size, device)
    compile_seconds, memory = time.perf_counter() - began, planned_bytes(program)
    check_fits(data_bytes + memory, device, shares)

    trials = _draw(study, row.precision, calls * shares * size)
    blocks = [jax.device_put(_slice(trials, start, size), device) for start in range(0, len(trials.crb), size)]
    batches = [blocks[start : start + shares] for start in range(0, len(blocks), shares)]
    with ThreadPoolExecutor(shares) as pool:
        map_shares = pool.map if shares > 1 else map

        def solve(block: Draw) -> Estimate:
            return jax.block_until_ready(program(block))

        def timed(batches: list[list[Draw]]) -> tuple[float, list[Any]]:
            began = time.perf_counter()
            estimates = [part for batch in batches for part in map_shares(solve, batch)]
            return time.perf_counter() - began, estimates

        first_seconds = timed(batches[:1])[0]
        passes = [timed(batches)[0] for _ in range(repeats - 1)]
        last, parts = timed(batches)

    rates = calls * row.batch / np.array([*passes, last])
    estimates = jax.tree.map(lambda *leaves: np.concatenate(leaves), *jax.device_get(parts))
    errors = _errors(study, trials, estimates)
    bound = np.mean(errors.crb, dtype=float)
    rmse = math.sqrt(np.mean(np.sum(errors.vectors**2, axis=2)))
    differing = None
    if reference is not None:
        expected = _reference_estimates(study, method, row.precision, reference)
        differing = _count_differing(_slice(estimates, 0, SAMPLE_SIZE), expected, np.median(errors.crb_deg))
    return row._replace(
        trials_per_second=float(np.median(rates)),
        slowest_trials_per_second=float(rates.min()),
        fastest_trials_per_second=float(rates.max()),
        first_call_seconds=compile_seconds + first_seconds,
        rmse_over_bound=rmse / math.sqrt(bound) if bound < math.inf and study.snr_db != math.inf else None,
        memory_bytes=shares * memory,
        differing_from_cpu=differing,
    )


def _compile(study: Study, method: Method, like: Draw, size: int, device: Any) -> Any:
    """Return the method compiled for `size` trials like these."""
    array = jax.tree.map(np.array, study.array)  # a copy for this precision, as in `build_array`
    sharding = jax.device_put(0, device).sharding
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((size, *leaf.shape[1:]), leaf.dtype, sharding=sharding), like
    )
    solve = jax.vmap(lambda trial: apply_refinement(method, array, trial, apply_method(method, array, trial)))
    return jax.jit(solve).lower(shapes).compile(compiler_options(device.platform))


def _draw(study: Study, precision: str, count: int) -> Draw:
    """Return the study's first trials. They are drawn in double precision, so both precisions get the same ones."""
    with jax.enable_x64(True):
        drawn = _map_untimed(_sampler(study), np.arange(count, dtype=np.uint32))
    real = PRECISIONS[precision]
    types = {"f": real, "c": np.result_type(real, 1j)}
    return jax.tree.map(lambda leaf: leaf.astype(types.get(leaf.dtype.kind, leaf.dtype), copy=False), drawn)


@lru_cache(maxsize=1)
def _sampler(study: Study) -> Callable[[Any], Draw]:
    """Return the function that draws one trial. It is cached, since `map_trials` compiles once for each function."""
    keys, points = jax.tree.map(jnp.asarray, point_table(study.seed, study.points))
    draw = partial(draw_trials, study.scenes, study.points[0].num_sources, False, keys, points, jnp.zeros(1, jnp.int32))
    return lambda trial: jax.tree.map(itemgetter(0), draw(trial[None])._replace(snapshot_source=None))


def _errors(study: Study, trials: Draw, estimates: Estimate) -> Errors:
    """Return the errors that a study would report."""
    scored = trials.add_truth(_map_untimed(_scorer(study), (trials, estimates)))
    return error_metric(new_record(study)).errors(scored)


@lru_cache(maxsize=1)
def _scorer(study: Study) -> Callable[[Any], Trials]:
    """Return the function that scores one estimate against its draw, cached likewise."""
    return lambda trial: score(Method("mesa"), study.array, *trial).trials  # this method adds no refinement


def _map_untimed(function: Callable[[Any], Any], inputs: Any) -> Any:
    """Apply a function to each trial. One block size serves every row, and so does one compilation."""
    return map_trials(function, inputs, block_size=SAMPLE_SIZE, devices=jax.local_devices()[:1])


def _slice(tree: Any, start: int, size: int) -> Any:
    return jax.tree.map(itemgetter(slice(start, start + size)), tree)


def _reference_device() -> Any:
    """Return the CPU against which to check another default device, or None if there is none.

    That is so on a CPU, and where JAX_PLATFORMS leaves the CPU out, which gives a warning.
    """
    if jax.default_backend() == "cpu":
        return None
    try:
        return jax.devices("cpu")[0]
    except RuntimeError:
        warnings.warn("The answers are not checked against the CPU's, since JAX_PLATFORMS leaves it out.", stacklevel=2)
        return None


@lru_cache(maxsize=1)
def _reference_estimates(study: Study, method: Method, precision: str, cpu: Any) -> Estimate:
    """Return the CPU's estimates for the sample, computed by its own kernels."""
    sample = _draw(study, precision, SAMPLE_SIZE)
    with jax.default_device(cpu), targeting(cpu=True):
        return jax.device_get(_compile(study, method, sample, SAMPLE_SIZE, cpu)(sample))


def _count_differing(estimates: Estimate, expected: Estimate, variance_deg: float) -> int:
    """Return the number of trials in which either estimate has a source that the other lacks. Two failures agree."""
    ours, theirs = (towards(as_directions(each.angles_deg, each.elevations_deg)) for each in (estimates, expected))
    gaps = angles_between(ours, theirs)
    widest = np.maximum(gaps.min(axis=1), gaps.min(axis=2)).max(axis=1)
    both_failed = np.isnan(ours).any(axis=(1, 2)) & np.isnan(theirs).any(axis=(1, 2))
    tolerance = math.sqrt(max(_AGREEMENT_FRACTION**2 * variance_deg, np.finfo(estimates.angles_deg.dtype).eps))
    return int(np.sum(~(widest <= tolerance) & ~both_failed))
