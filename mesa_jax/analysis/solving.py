"""Everything that counts and fits, behind `solve`."""

import dataclasses
import warnings
from collections import Counter
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax.analysis.fields import Fields
from mesa_jax.analysis.findings import on_sector_edge
from mesa_jax.analysis.frames import run_on_frames
from mesa_jax.analysis.job import Job
from mesa_jax.arrays.linear import LinearArray
from mesa_jax.arrays.sensors import AnyArray, band_axis
from mesa_jax.estimates.estimate import Estimate, Info, Status
from mesa_jax.estimates.frame import screen
from mesa_jax.estimates.model import Model
from mesa_jax.inference.count import count_sources, most_worth_trying
from mesa_jax.inference.errors import standard_errors
from mesa_jax.inference.goodness import goodness_of_fit
from mesa_jax.likelihood.prior import Prior, check_prior
from mesa_jax.recordings.load import Recording
from mesa_jax.recordings.signals.usefulness import strongest_of_neighbours
from mesa_jax.solver.general.fit import estimate_general, is_tuned
from mesa_jax.solver.mesa import mesa
from mesa_jax.solver.options import MesaOptions

# Up to this limit, which covers nested(4, 4), every count on a line's grid is tried in about a second.
_FULL_COUNT_LIMIT = 20
# A number of bands keeps this many binary digits: eight sizes an octave, for the loss of a ninth at most.
_BAND_DIGITS = 4
# Unknowns for each sensor make a step cost `bands M^4`. They are affordable up to this.
_MOST_WORK = 48**4


def solve(job: Job, num_sources: int | None, max_sources: int | None, options: MesaOptions) -> Fields:
    """The fields that `fields.py` describes, for this many sources, or else for as many as are counted."""
    if num_sources is not None:
        return fit(job, num_sources, options)
    counted = count(job, max_sources)
    return fit(job, commonest_count(counted["num_sources"]), options) | {"source_count": counted}


def count(job: Job, max_sources: int | None) -> Fields:
    """Each frame's count and scores, and the largest count tried."""
    snapshots, array = int(np.median(job.known_snapshots)), job.array
    most = default_max_sources(array, snapshots) if max_sources is None else max_sources
    counted = _run(job, count_frame, max_sources=most)
    if snapshots < array.num_sensors:
        warnings.warn(
            "With fewer snapshots than sensors the count is rough. Give `num_sources` if you know it.", stacklevel=1
        )
    if commonest_count(counted["num_sources"]) == most < array.max_sources:
        warnings.warn(f"The count is {most}, the largest tried. `max_sources` raises that.", stacklevel=1)
    return counted | {"max_sources": most}


def fit(job: Job, num_sources: int, options: MesaOptions) -> Fields:
    """The estimate's fields, with its errors and test of fit where the snapshot count is known."""
    check_prior(job.prior, num_sources, job.num_snapshots, job.array)  # A counted number may not fit it.
    found = _run(job, fit_frame, options, job.prior, num_sources=num_sources)
    if np.all(found["status"] == Status.INVALID_INPUT):
        raise ValueError("The data give no valid covariance: it is indefinite, or beyond the range of this precision.")
    if job.num_snapshots is None:  # The test of fit is NaN already, as for one snapshot.
        found["standard_errors"] = None
    return found | {"on_sector_edge": on_sector_edge(found["angles_deg"], job.prior.sector_deg)}


def _run(job: Job, function: Any, *shared: Any, **static: int) -> Any:
    """The function's result for each frame."""
    growth = 1 if is_tuned(job.array, job.model) else job.array.num_sensors
    shared = (job.array, job.model, *shared)
    return run_on_frames(function, job.covariance, job.known_snapshots, *shared, growth=growth, **static)


def with_round_bands(recording: Recording) -> Recording:
    """The recording with a round number of bands, so that similar recordings share a compiled program."""
    if recording.frequencies_hz is None:
        return recording
    bands = len(recording.frequencies_hz)
    spare = bands % (1 << max(bands.bit_length() - _BAND_DIGITS, 0))
    if not spare:
        return recording
    powers = np.nansum(np.einsum("...mm->...", recording.covariance).real.reshape(-1, bands), axis=0)
    kept = strongest_of_neighbours(powers, bands - spare)
    return dataclasses.replace(
        recording,
        covariance=recording.covariance[..., kept, :, :],
        frequencies_hz=recording.frequencies_hz[kept],
        notes=(*recording.notes, f"Solved {len(kept)} of them, so that similar recordings need no new compilation."),
    )


def affordable_model(array: AnyArray) -> Model:
    """Every imperfection, or on a large array those that add no unknowns for each sensor."""
    if np.prod(band_axis(array)) * array.num_sensors**4 <= _MOST_WORK:
        return Model.auto()
    return Model(correlation=True, diffuse_noise=True)


def default_max_sources(array: AnyArray, num_snapshots: int) -> int:
    """The largest count worth trying. With fewer snapshots than sensors, large counts fit any data exactly."""
    most = array.max_sources
    if most > _FULL_COUNT_LIMIT or not isinstance(array, LinearArray):
        most = most_worth_trying(array)
    return most if num_snapshots >= array.num_sensors else min(most, array.num_sensors // 2)


def count_frame(
    covariance: Array, num_snapshots: Array, array: AnyArray, model: Model, *, max_sources: int
) -> dict[str, Any]:
    """The fields of `count_sources`."""
    count = count_sources(covariance, array, num_snapshots, max_sources=max_sources, model=model)
    return {"num_sources": count.num_sources, "scores": count.scores}


def commonest_count(counts: np.ndarray) -> int:
    """The count that most valid frames have; of two as common, the larger, since it misses no source."""
    votes = Counter(int(count) for count in np.ravel(counts) if count >= 0)
    return max(votes, key=lambda count: (votes[count], count), default=0)


def fit_frame(
    covariance: Array,
    num_snapshots: Array,
    array: AnyArray,
    model: Model,
    options: MesaOptions,
    prior: Prior,
    *,
    num_sources: int,
) -> dict[str, Any]:
    """The fields of the estimate but for its model, with its `standard_errors` and its `goodness_of_fit`."""
    if num_sources:
        settings: dict[str, Any] = {"options": options, "prior": prior, "num_snapshots": num_snapshots, "model": model}
        estimate = mesa(covariance, array, num_sources, **settings)
        errors = standard_errors(estimate, covariance, array, num_snapshots)._asdict()
    else:
        if is_tuned(array, model):
            estimate = _noise_alone(covariance)
        else:
            noise = Model(unequal_noise=model.unequal_noise, diffuse_noise=model.diffuse_noise)
            estimate = estimate_general(covariance, array, 0, MesaOptions(), Prior(), noise, num_snapshots)
        errors = {name: getattr(estimate, name) for name in ("frequencies", "angles_deg", "powers")}
        errors |= {} if estimate.elevations_deg is None else {"elevations_deg": estimate.elevations_deg}
    return {name: value for name, value in vars(estimate).items() if name != "model"} | {
        "info": {name: value for name, value in vars(estimate.info).items() if value is not None},
        "standard_errors": errors,
        "goodness_of_fit": goodness_of_fit(estimate, covariance, array, num_snapshots)._asdict(),
    }


def _noise_alone(covariance: Array) -> Estimate:
    _, scale, valid = screen(covariance)
    power, none = jnp.where(valid, scale, jnp.nan), jnp.zeros(0, scale.dtype)
    status = jnp.where(valid, Status.CONVERGED, Status.INVALID_INPUT).astype(jnp.int32)
    return Estimate(none, none, none, power, len(covariance) * (jnp.log(power) + 1), status, Info())
