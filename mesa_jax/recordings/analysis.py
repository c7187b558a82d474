"""All that is computed for one frame of a recording, as functions that compile whole and return plain dicts."""

from collections import Counter
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax.inference.count import count_sources
from mesa_jax.inference.errors import standard_errors
from mesa_jax.inference.goodness import goodness_of_fit
from mesa_jax.inference.spectrum import spectrum
from mesa_jax.model.array import LinearArray
from mesa_jax.model.estimate import Estimate, Info, Status
from mesa_jax.model.frame import screen
from mesa_jax.model.prior import Prior
from mesa_jax.solver.mesa import mesa
from mesa_jax.solver.options import MesaOptions

# Up to this limit, which covers nested(4, 4), every count is tried in about a second.
_FULL_COUNT_LIMIT = 20
# On larger arrays each further count costs more than all before it, so by default counting stops here.
_LARGE_ARRAY_COUNT = 12


def default_max_sources(array: LinearArray, num_snapshots: int) -> int:
    """The largest count worth trying. With fewer snapshots than sensors, large counts fit any data exactly."""
    most = array.max_sources if array.max_sources <= _FULL_COUNT_LIMIT else _LARGE_ARRAY_COUNT
    return most if num_snapshots >= array.num_sensors else min(most, array.num_sensors // 2)


def count_frame(covariance: Array, num_snapshots: Array, array: LinearArray, *, max_sources: int) -> dict[str, Any]:
    """The fields of `count_sources`."""
    count = count_sources(covariance, array, num_snapshots, max_sources=max_sources)
    return {"num_sources": count.num_sources, "scores": count.scores}


def commonest_count(counts: np.ndarray) -> int:
    """The count that most valid frames have; of two as common, the larger, since it misses no source."""
    votes = Counter(int(count) for count in np.ravel(counts) if count >= 0)
    return max(votes, key=lambda count: (votes[count], count), default=0)


def fit_frame(
    covariance: Array, num_snapshots: Array, array: LinearArray, options: MesaOptions, prior: Prior, *, num_sources: int
) -> dict[str, Any]:
    """The fields of the estimate, with its `standard_errors` and its `goodness_of_fit`."""
    if num_sources:
        estimate = mesa(covariance, array, num_sources, options=options, prior=prior, num_snapshots=num_snapshots)
        errors = standard_errors(estimate, covariance, array, num_snapshots)._asdict()
    else:
        estimate = _noise_alone(covariance)
        errors = dict.fromkeys(("frequencies", "angles_deg", "powers"), estimate.powers)
    return vars(estimate) | {
        "info": {name: value for name, value in vars(estimate.info).items() if value is not None},
        "standard_errors": errors,
        "goodness_of_fit": goodness_of_fit(estimate, covariance, array, num_snapshots)._asdict(),
    }


def _noise_alone(covariance: Array) -> Estimate:
    _, scale, valid = screen(covariance)
    power, none = jnp.where(valid, scale, jnp.nan), jnp.zeros(0, scale.dtype)
    status = jnp.where(valid, Status.CONVERGED, Status.INVALID_INPUT).astype(jnp.int32)
    return Estimate(none, none, none, power, len(covariance) * (jnp.log(power) + 1), status, Info())


def spectrum_of_frame(covariance: Array, _num_snapshots: Array, array: LinearArray) -> dict[str, Any]:
    """The fields of `spectrum`."""
    return spectrum(covariance, array)._asdict()
