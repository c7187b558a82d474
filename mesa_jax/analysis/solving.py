"""Count and fit each frame of a job, at sizes that similar jobs share."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from mesa_jax import _progress
from mesa_jax._checks import InputError
from mesa_jax._pytree import replaced
from mesa_jax.analysis import cache, fields, programs
from mesa_jax.analysis.fields import Fields
from mesa_jax.analysis.findings import disagrees, has_moved_sources, is_misfit, is_wild, on_sector_edge, unresolved
from mesa_jax.analysis.frames import in_blocks, one_by_one
from mesa_jax.analysis.job import Job
from mesa_jax.arrays.kinds import AnyArray, band_axis
from mesa_jax.arrays.manifold import Manifold, in_bands
from mesa_jax.inference.count import MAX_BY_DEFAULT, MAX_WITH_BANDS, most_worth_trying
from mesa_jax.model.estimate import Model, Status
from mesa_jax.model.normalisation import manifold_for
from mesa_jax.model.prior import check_prior
from mesa_jax.solver.options import MesaOptions
from mesa_jax.solver.search_state import BACKWARD, DONE

# Up to this limit, which covers nested(4, 4), every count on a line's grid is tried.
_FULL_COUNT_LIMIT = 20
# Bands are filled up to a multiple of 16. On few sensors, where they cost little, it is a multiple of 144, since a
# recording has 128 and a few for its tones.
_BAND_UNIT, _FEW_SENSORS, _USUAL_BANDS = 16, 8, 144
# Unknowns for each sensor make a step cost `bands M^4`. They are affordable up to this.
_MAX_WORK = 48**4
# A taller stack in one band repays a program of its own, which solves many frames at once.
_MAX_FRAMES_ALONE = 512
# The search reports back after steps that hold about this much arithmetic, as `bands M^3`.
_WORK_BETWEEN_REPORTS = 2 * 10**6
# Up to this much, what runs once a frame takes far less time than optimising it would.
_LITTLE_WORK = 10**5


class _Asked(NamedTuple):
    """The fields of `programs.Settings` that are not the job's."""

    fewest: int
    most: int
    effort: float
    dynamic_range_db: float
    is_plain: bool = False


def solve(
    job: Job, num_sources: int | None, max_sources: int | None, options: MesaOptions, dynamic_range_db: float
) -> Fields:
    """The fields that `fields.py` describes, for this many sources, or else for as many as each frame has."""
    snapshots, array = int(np.median(job.known_snapshots)), job.array
    most = num_sources or max_sources or default_max_sources(array, snapshots)
    asked = _Asked(num_sources or 0, most, options.effort, dynamic_range_db)
    found = _search(job, asked)
    if np.all(found["status"] == Status.INVALID_INPUT):
        raise InputError("The data give no valid covariance: it is indefinite, or beyond the range of this precision.")
    if job.model.unstructured and np.mean(is_misfit(found)) > 0.5 and is_wild(found, array):
        # Such errors can carry a source anywhere, and they do not even fit. So all is left to the unstructured ones.
        found = _search(job, asked._replace(is_plain=True))
        warnings.warn("The channels' errors are too large to fit, so they are left in. Run `calibrate`.", stacklevel=1)
    counted = found.pop("source_count")
    check_prior(job.prior, int(counted["num_sources"].max()), job.num_snapshots, array)
    if job.num_snapshots is None:  # The test of fit is NaN already, as for one snapshot.
        found |= dict.fromkeys(("standard_errors", *fields.OF_OUTLIERS))
    found["on_sector_edge"] = on_sector_edge(found["angles_deg"], job.prior.sector_deg)
    found["unresolved"] |= unresolved(found)
    found["ideal"] = _second_opinion(job, asked, found)
    if num_sources is not None:
        return found
    if snapshots < array.num_sensors:
        warnings.warn(
            "With fewer snapshots than sensors the count is rough. Give `num_sources` if you know it.", stacklevel=1
        )
    return found | {"source_count": counted | {"scores": counted["scores"][..., : most + 1], "max_sources": most}}


def affordable_model(array: AnyArray) -> Model:
    """Every imperfection, or on a large array those that add no unknowns for each sensor."""
    if np.prod(band_axis(array)) * array.num_sensors**4 <= _MAX_WORK:
        return Model.auto()
    return Model(correlation=True, diffuse_noise=True, unstructured=True)


def default_max_sources(array: AnyArray, num_snapshots: int) -> int:
    """The largest count worth trying. With fewer snapshots than sensors, large counts fit any data exactly."""
    most = most_worth_trying(array, _FULL_COUNT_LIMIT)
    return most if num_snapshots >= array.num_sensors else min(most, array.num_sensors // 2)


def _second_opinion(job: Job, asked: _Asked, found: Fields) -> Fields | None:
    """Where imperfections were taken on and still do not fit, the ideal model's directions, if they are others."""
    if (
        job.frames
        or np.prod(band_axis(job.array)) > 1
        or not is_misfit(found)
        or not has_moved_sources(found, job.array)
    ):
        return None
    count = max(int(found["num_emitters"]), 1)
    plain = _search(job, asked._replace(fewest=count, most=count, is_plain=True))
    kept = {name: plain[name] for name in ("angles_deg", "elevations_deg")}
    return (
        kept | {"unexplained": plain["goodness_of_fit"]["unexplained"]} if disagrees(found, plain, job.array) else None
    )


def _search(job: Job, asked: _Asked) -> Fields:
    found = _search_in_slots(job, asked)
    return fields.trimmed(found, found["source_count"]["num_sources"], *band_axis(job.array))


def _search_in_slots(job: Job, asked: _Asked) -> Fields:
    real, sensors = job.covariance.real.dtype, job.array.num_sensors
    manifold = manifold_for(job.array, job.model, real, job.prior)
    if job.model.diffuse_noise and manifold.coherence is None:  # the program then serves every spacing
        manifold = replaced(manifold, coherence=np.zeros((sensors, sensors, 1), real))
    covariance, manifold = with_filled_bands(job.covariance, manifold)
    request = programs.Settings(manifold, job.model, replaced(job.prior, sector_deg=None), *asked)
    frames = covariance, np.asarray(job.known_snapshots, real)
    if manifold.band_mask is None and np.prod(job.frames) > _MAX_FRAMES_ALONE:
        return in_blocks(programs.whole, frames, request, room=asked.most)
    room = max(asked.most, _usual_room(sensors, manifold))
    if not job.frames:
        return _search_frame(request, room, True, *frames)
    return one_by_one(partial(_search_frame, request, room, False), frames)


def _usual_room(sensors: int, manifold: Manifold) -> int:
    """The most sources that are tried unasked on any array of this size."""
    if manifold.band_mask is not None:
        return MAX_WITH_BANDS
    on_grid = manifold.spacing is not None and sensors <= _FULL_COUNT_LIMIT + 1
    return min(sensors * (sensors - 1) // 2, _FULL_COUNT_LIMIT if on_grid else MAX_BY_DEFAULT)


def with_filled_bands(
    covariance: np.ndarray, manifold: Manifold, usual: int = _USUAL_BANDS
) -> tuple[np.ndarray, Manifold]:
    """The last band is repeated, and counts only once."""
    sensors, _, bands = manifold.cycles.shape
    if bands == 1:
        return covariance, manifold
    unit = usual if sensors <= _FEW_SENSORS else _BAND_UNIT
    numbers = np.arange(bands + -bands % unit)
    chosen = np.minimum(numbers, bands - 1)
    return covariance[..., chosen, :, :], replaced(in_bands(manifold, chosen), band_mask=numbers < bands)


def _search_frame(request: programs.Settings, room: int, is_shown: bool, *frame: np.ndarray) -> Fields:
    work = request.manifold.cycles.shape[2] * len(request.manifold.cycles) ** 3
    brief, stride = work <= _LITTLE_WORK, max(_WORK_BETWEEN_REPORTS // work, 1)
    begin = cache.program(programs.begin, "begin", *frame, request, room=room, brief=brief)
    task, bands, state = begin(*frame, request)
    rest = request.model, request.dynamic_range_db
    with ThreadPoolExecutor(1) as pool:  # XLA compiles on one core, so the last program is made beside the search
        conclude = pool.submit(cache.program, programs.conclude, "conclude", task, bands, state, *rest, brief=brief)
        go_on = cache.program(programs.go_on, "go_on", task, state, state.steps)
        while state.stage < DONE:
            if is_shown and state.stage <= BACKWARD:
                _progress.doing("trying each number of sources", int(state.num_sources), request.most)
            elif is_shown:
                _progress.doing(f"fitting {state.num_sources} source{'s' * int(state.num_sources != 1)}")
            state = go_on(task, state, state.steps + stride)
    return conclude.result()(task, bands, state, *rest)
