"""Solve: count and fit each frame of a job, by compiled programs whose sizes similar jobs share."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np

from mesa_jax import _progress
from mesa_jax._checks import InputError
from mesa_jax._kernels.devices import count_workers
from mesa_jax._pytree import replaced
from mesa_jax.analysis import cache, diagnostics, programs
from mesa_jax.analysis.solution import IdealFit, Job, Solution, trim
from mesa_jax.arrays.kinds import AnyArray, band_axis
from mesa_jax.arrays.manifold import Manifold, select_bands
from mesa_jax.inference.count import DEFAULT_MAX_SOURCES, DEFAULT_MAX_WIDEBAND_SOURCES, max_useful_count
from mesa_jax.model.checks import check_solvable, checked_num_sources
from mesa_jax.model.estimate import Model, Status
from mesa_jax.model.normalisation import manifold_for
from mesa_jax.model.prior import check_prior
from mesa_jax.solver.general_state import BACKWARD
from mesa_jax.solver.search import DONE

# A stack's covariances and each one's number of snapshots.
Stack = tuple[np.ndarray, np.ndarray]

# Up to this limit, which covers nested(4, 4), every count on a line's grid is tried.
_MAX_FULL_COUNT = 20
# Bands are padded to a multiple of this, so that similar recordings share a program.
_BAND_MULTIPLE = 16
# On few sensors bands cost little, and the multiple is larger: a recording has 128, and a few more for its tones.
_MAX_FEW_SENSORS, _BAND_MULTIPLE_ON_FEW = 8, 144
# Unknowns for each sensor make a step cost `bands M^4`. They are affordable up to this.
_MAX_SENSOR_ERROR_WORK = 48**4
# A taller stack in one band repays a program of its own, which solves many frames at once.
_MAX_FRAMES_ONE_BY_ONE = 512
# Its blocks hold this many frames, or as many as fill these bytes with a step's derivatives.
_FRAMES_PER_BLOCK, _BYTES_PER_BLOCK = 256, 32 * 2**20
# The search returns to the host after steps that hold about this much arithmetic, as `bands M^3`.
_WORK_PER_REPORT = 2 * 10**6
# Up to this much, what runs once a frame takes far less time than optimising it would.
_MAX_UNOPTIMISED_WORK = 10**5


def check_job(job: Job) -> None:
    """Refuse now what would otherwise be refused after the notes and a compilation."""
    check_solvable(job.array)
    if job.num_sources is None and job.num_snapshots is None:
        raise InputError(
            "Counting sources needs the number of snapshots behind the covariance. "
            "Give `num_snapshots`, or `num_sources`."
        )
    if job.max_sources is not None:
        checked_num_sources(job.max_sources, job.array, "max_sources")
    check_prior(job.prior, checked_num_sources(job.num_sources or 1, job.array), job.num_snapshots, job.array)


def solve(job: Job) -> Solution:
    """Return the fit of the job's number of sources, or else of as many as each frame has."""
    counts = job.num_sources or 0, job.num_sources or job.max_sources or _default_max_sources(job)
    solution = _search(job, *counts)
    if np.all(solution.estimate.status == Status.INVALID_INPUT):
        raise InputError("The data give no valid covariance: it is indefinite, or beyond the range of this precision.")
    is_misfit = np.mean(diagnostics.is_misfit(solution)) > 0.5
    if job.model.unstructured and is_misfit and diagnostics.needs_calibration(solution, job.array):
        # Such errors can carry a source anywhere, and they do not even fit. So all is left to the unstructured ones.
        solution = _search(job, *counts, keeps_ideal=True)._replace(ignores_sensor_errors=True)
    count = solution.source_count
    assert count is not None
    check_prior(job.prior, int(count.num_sources.max()), job.num_snapshots, job.array)
    if job.num_snapshots is None:  # The test of fit is NaN already, as for one snapshot.
        solution = solution._replace(errors=None, outliers=None)
    return solution._replace(
        unresolved=solution.unresolved | diagnostics.intervals_overlap(solution),
        on_sector_edge=diagnostics.on_sector_edge(solution.estimate.angles_deg, job.prior.sector_deg),
        source_count=None if job.num_sources else replaced(count, scores=count.scores[..., : counts[1] + 1]),
        ideal=_second_opinion(job, solution),
    )


def affordable_model(array: AnyArray) -> Model:
    """Return the model with every imperfection, or on a large array with those that add no unknowns for each sensor."""
    if np.prod(band_axis(array)) * array.num_sensors**4 <= _MAX_SENSOR_ERROR_WORK:
        return Model.auto()
    return Model(correlation=True, diffuse_noise=True, unstructured=True)


def pad_bands(manifold: Manifold, multiple_on_few: int = _BAND_MULTIPLE_ON_FEW) -> tuple[np.ndarray | None, Manifold]:
    """Return the indices that pad the bands to a shared size, or None for one band, and the padded manifold.

    The last band is repeated, and the manifold's mask lets it count only once.
    """
    sensors, _, bands = manifold.cycles.shape
    if bands == 1:
        return None, manifold
    multiple = multiple_on_few if sensors <= _MAX_FEW_SENSORS else _BAND_MULTIPLE
    numbers = np.arange(bands + -bands % multiple)
    padded = np.minimum(numbers, bands - 1)
    return padded, replaced(select_bands(manifold, padded), band_mask=numbers < bands)


def _default_max_sources(job: Job) -> int:
    largest = max_useful_count(job.array, _MAX_FULL_COUNT)
    return min(largest, job.array.num_sensors // 2) if job.has_few_snapshots else largest


def _second_opinion(job: Job, solution: Solution) -> IdealFit | None:
    """Return the ideal model's directions, if imperfections were taken on, still do not fit, and led elsewhere.

    A solution that `solve` has searched again with `keeps_ideal` has none, so a job makes one such search at most.
    """
    if job.frames or np.prod(band_axis(job.array)) > 1:
        return None
    if not (diagnostics.is_misfit(solution) and diagnostics.may_have_moved_sources(solution, job.array)):
        return None
    count = max(int(solution.emitters.num_emitters), 1)
    ideal = _search(job, count, count, keeps_ideal=True)
    if not diagnostics.disagrees(solution, ideal, job.array):
        return None
    return IdealFit(ideal.estimate.angles_deg, ideal.estimate.elevations_deg, ideal.fit.unexplained)


def _search(job: Job, min_sources: int, max_sources: int, keeps_ideal: bool = False) -> Solution:
    """Search every frame for this range of counts."""
    real, sensors = job.covariance.real.dtype, job.array.num_sensors
    manifold = manifold_for(job.array, job.model, real, job.prior)
    if job.model.diffuse_noise and manifold.coherence is None:  # The program then serves every spacing.
        manifold = replaced(manifold, coherence=np.zeros((sensors, sensors, 1), real))
    padded, manifold = pad_bands(manifold)
    prior = replaced(job.prior, sector_deg=None)
    settings = programs.Settings(
        manifold, job.model, prior, min_sources, max_sources, job.effort, job.dynamic_range_db, keeps_ideal
    )
    stack = job.covariance if padded is None else job.covariance[..., padded, :, :], job.frame_snapshots.astype(real)
    slots = max(max_sources, _shared_slots(manifold))
    if not job.frames:
        solution = _search_frame(settings, slots, *stack, shows_progress=True)
    elif padded is None and np.prod(job.frames) > _MAX_FRAMES_ONE_BY_ONE:
        solution = in_blocks(programs.solve_frame, stack, settings, slots=max_sources)
    else:
        solution = one_by_one(partial(_search_frame, settings, slots, shows_progress=False), stack)
    return trim(solution, *band_axis(job.array))


def _shared_slots(manifold: Manifold) -> int:
    """Return the most sources that are tried by default on any array of this size, so that one program serves all."""
    if manifold.band_mask is not None:
        return DEFAULT_MAX_WIDEBAND_SOURCES
    sensors = len(manifold.cycles)
    on_grid = manifold.spacing is not None and sensors <= _MAX_FULL_COUNT + 1
    return min(sensors * (sensors - 1) // 2, _MAX_FULL_COUNT if on_grid else DEFAULT_MAX_SOURCES)


def _search_frame(
    settings: programs.Settings, slots: int, covariance: np.ndarray, num_snapshots: np.ndarray, *, shows_progress: bool
) -> Solution:
    """Search one frame, a few steps at a time."""
    sensors, _, num_bands = settings.manifold.cycles.shape
    work, inputs = num_bands * sensors**3, (covariance, num_snapshots, settings)
    brief, stride = work <= _MAX_UNOPTIMISED_WORK, max(_WORK_PER_REPORT // work, 1)
    task, bands, state = cache.program(programs.begin, "begin", *inputs, slots=slots, brief=brief)(*inputs)
    rest = settings.model, settings.dynamic_range_db
    with ThreadPoolExecutor(1) as pool:  # XLA compiles on one core, so the last program is made beside the search.
        conclude = pool.submit(cache.program, programs.conclude, "conclude", task, bands, state, *rest, brief=brief)
        resume = cache.program(programs.resume, "resume", task, state, state.steps)
        while state.stage < DONE:
            if shows_progress and state.stage <= BACKWARD:
                _progress.doing("trying each number of sources", int(state.num_sources), settings.max_sources)
            elif shows_progress:
                _progress.doing(f"fitting {state.num_sources} source{'s' * int(state.num_sources != 1)}")
            state = resume(task, state, state.steps + stride)
    return conclude.result()(task, bands, state, *rest)


def one_by_one(function: Callable[..., Any], stack: Stack) -> Any:
    """Call `function(covariance, num_snapshots)` for each frame, on every core, and stack the results."""
    results = _in_threads(lambda frame: function(*frame), zip(*stack, strict=True), 1, len(stack[0]))
    return jax.tree.map(lambda *parts: np.stack(parts), *results)


def in_blocks(function: Callable[..., Any], stack: Stack, *shared: Any, **static: Any) -> Any:
    """Map `function(covariance, num_snapshots, *shared, **static)` over a stack, by one program for any height."""
    count, first = len(stack[0]), stack[0][0]
    size = min(_FRAMES_PER_BLOCK, max(_BYTES_PER_BLOCK // (len(first) * first.nbytes), 1))

    def block(start: int) -> tuple[Any, ...]:
        return (*(part[np.arange(start, start + size) % count] for part in stack), *shared)

    batched = jax.vmap(partial(function, **static), in_axes=(0, 0, *[None] * len(shared)))
    program = cache.program(batched, f"{function.__name__} {static} on frames", *block(0))
    results = _in_threads(lambda start: program(*block(start)), range(0, count, size), size, count)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def _in_threads(function: Callable[[Any], Any], items: Iterable[Any], size: int, count: int) -> list[Any]:
    """Map the function over items of `size` frames. The first runs alone, so that its programs are compiled once."""
    first, *rest = items
    results, pool = [function(first)], ThreadPoolExecutor(count_workers(jax.local_devices()[:1]))
    try:
        for result in pool.map(function, rest):
            results.append(result)
            _progress.doing("solving frames", min(len(results) * size, count), count)
    finally:
        pool.shutdown(cancel_futures=True)
    return results
