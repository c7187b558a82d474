"""How many trials a second a method solves on this device, and how well it solves them."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mesa_jax._kernels.compiling import compiler_options
from mesa_jax._kernels.devices import check_fits, count_workers, is_out_of_memory, map_trials, planned_bytes
from mesa_jax._kernels.lanes import targeting
from mesa_jax.arrays.coordinates import angles_between, as_directions, towards
from mesa_jax.model.estimate import Estimate
from mesa_jax.studies.draws import Draw, draw_trials, point_table
from mesa_jax.studies.methods import Method
from mesa_jax.studies.metrics import Errors, measure_of, paired_in_space
from mesa_jax.studies.storage import new_record
from mesa_jax.studies.study import Study
from mesa_jax.studies.trial import found_by, refined, score

PRECISIONS = {"double": np.float64, "single": np.float32}
# A smaller batch is called on other trials until it has seen this many, since trials differ in time and in error.
# It is also the block in which trials are drawn and scored, and the sample that the CPU solves again.
SAMPLE = 256
# Two devices agree on a source if they place it within this share of the bound's standard deviation.
_AGREEMENT = 0.1


class Row(NamedTuple):
    """One method at one precision and batch size. The figures are None if the batch does not fit in memory.

    The speed is the median of the repeats. `differing_from_cpu` counts the trials of a `SAMPLE`, on an accelerator.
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


def measure(study: Study, method: Method, precision: str, batch: int, repeats: int, reference: Any = None) -> Row:
    """Time a method on the study's one scene, on the default device. Every row of a study has the same first trials.

    Given a `reference` CPU device, a sample of the answers is compared with that one's.
    """
    row = Row(method.key, precision, batch)
    try:
        with jax.enable_x64(precision == "double"):
            return _measured(row, study, method, repeats, reference)
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        return row


def _measured(row: Row, study: Study, method: Method, repeats: int, reference: Any) -> Row:
    # XLA gains nothing by spreading one small solve over cores, so on a CPU each core is given a share of the batch.
    device = jax.local_devices()[0]
    shares = min(row.batch, count_workers([device])) if device.platform == "cpu" else 1
    size, calls = math.ceil(row.batch / shares), math.ceil(SAMPLE / row.batch)
    sample = _trials(study, row.precision, SAMPLE)
    data_bytes = size * sum(leaf[0].nbytes for leaf in jax.tree.leaves(sample))
    check_fits(data_bytes, device, shares)  # before compiling for a size that cannot even be drawn

    began = time.perf_counter()
    program = _compiled(study, method, sample, size, device)
    compile_seconds, memory = time.perf_counter() - began, planned_bytes(program)
    check_fits(data_bytes + memory, device, shares)

    trials = _trials(study, row.precision, calls * shares * size)
    blocks = [jax.device_put(_part(trials, start, size), device) for start in range(0, len(trials.crb), size)]
    batches = [blocks[start : start + shares] for start in range(0, len(blocks), shares)]
    with ThreadPoolExecutor(shares) as pool:
        each = pool.map if shares > 1 else map

        def timed(batches: list[list[Draw]]) -> tuple[float, list[Any]]:
            began = time.perf_counter()
            found = [part for batch in batches for part in each(lambda b: jax.block_until_ready(program(b)), batch)]
            return time.perf_counter() - began, found

        first_seconds = timed(batches[:1])[0]
        passes = [timed(batches)[0] for _ in range(repeats - 1)]
        last, found = timed(batches)

    rates = calls * row.batch / np.array([*passes, last])
    estimates = jax.tree.map(lambda *parts: np.concatenate(parts), *jax.device_get(found))
    errors = _errors(study, trials, estimates)
    bound = np.mean(errors.crb, dtype=float)
    rmse = math.sqrt(np.mean(np.sum(errors.parts**2, axis=2)))
    differing = None
    if reference is not None:
        expected = _on_reference(study, method, row.precision, reference)
        differing = _count_differing(_part(estimates, 0, SAMPLE), expected, np.median(errors.crb_deg))
    return row._replace(
        trials_per_second=float(np.median(rates)),
        slowest_trials_per_second=float(rates.min()),
        fastest_trials_per_second=float(rates.max()),
        first_call_seconds=compile_seconds + first_seconds,
        rmse_over_bound=rmse / math.sqrt(bound) if bound < math.inf and study.snr_db != math.inf else None,
        memory_bytes=shares * memory,
        differing_from_cpu=differing,
    )


def _compiled(study: Study, method: Method, like: Draw, size: int, device: Any) -> Any:
    """The method, for so many trials."""
    array = jax.tree.map(np.array, study.array)  # a copy for this precision, as in `build_array`
    placed = jax.device_put(0, device).sharding
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((size, *leaf.shape[1:]), leaf.dtype, sharding=placed), like)
    solve = jax.vmap(lambda trial: refined(method, array, trial, found_by(method, array, trial)))
    return jax.jit(solve).lower(shapes).compile(compiler_options(device.platform))


def _part(tree: Any, start: int, size: int) -> Any:
    return jax.tree.map(itemgetter(slice(start, start + size)), tree)


def _each_trial(function: Callable[[Any], Any], inputs: Any) -> Any:
    """Work that is not timed. One block size serves every row, and so does one compilation."""
    return map_trials(function, inputs, block_size=SAMPLE, devices=jax.local_devices()[:1])


def _trials(study: Study, precision: str, count: int) -> Draw:
    """The study's first trials. They are drawn in double precision, so both precisions get the same ones."""
    with jax.enable_x64(True):
        drawn = _each_trial(_drawing(study), np.arange(count, dtype=np.uint32))
    real = PRECISIONS[precision]
    types = {"f": real, "c": np.result_type(real, 1j)}
    return jax.tree.map(lambda leaf: leaf.astype(types.get(leaf.dtype.kind, leaf.dtype), copy=False), drawn)


@lru_cache(maxsize=1)
def _drawing(study: Study) -> Callable[[Any], Draw]:
    keys, points = jax.tree.map(jnp.asarray, point_table(study.seed, study.points))
    draw = partial(draw_trials, study.scenes, study.points[0].num_sources, False, keys, points, jnp.zeros(1, jnp.int32))
    return lambda trial: jax.tree.map(itemgetter(0), draw(trial[None])._replace(recipe=None))


def _errors(study: Study, trials: Draw, estimates: Estimate) -> Errors:
    """Those that a study would report."""
    fields = _each_trial(_scoring(study), (trials, estimates))
    fields |= {name: value for name, value in trials.truth().items() if value is not None}
    return measure_of(new_record(study)).errors(fields if study.scenes.on_grid else paired_in_space(fields))


@lru_cache(maxsize=1)
def _scoring(study: Study) -> Callable[[Any], dict[str, Any]]:
    return lambda trial: score(Method("mesa"), study.array, *trial)  # a method that adds nothing to an estimate


@lru_cache(maxsize=1)
def _on_reference(study: Study, method: Method, precision: str, cpu: Any) -> Estimate:
    """The CPU's estimates for the sample, by its own kernels."""
    sample = _trials(study, precision, SAMPLE)
    with jax.default_device(cpu), targeting(cpu=True):
        return jax.device_get(_compiled(study, method, sample, SAMPLE, cpu)(sample))


def _count_differing(found: Estimate, expected: Estimate, variance_deg: float) -> int:
    """The trials in which either estimate has a source that the other lacks. Two that both failed agree."""
    ours, theirs = (towards(as_directions(each.angles_deg, each.elevations_deg)) for each in (found, expected))
    gaps = angles_between(ours, theirs)
    widest = np.maximum(gaps.min(axis=1), gaps.min(axis=2)).max(axis=1)
    both_failed = np.isnan(ours).any(axis=(1, 2)) & np.isnan(theirs).any(axis=(1, 2))
    tolerance = math.sqrt(max(_AGREEMENT**2 * variance_deg, np.finfo(found.angles_deg.dtype).eps))
    return int(np.sum(~(widest <= tolerance) & ~both_failed))
