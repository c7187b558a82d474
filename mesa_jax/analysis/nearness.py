"""Whether a source's being near would explain what plane waves leave. All NumPy, and quick."""

import numpy as np

from mesa_jax.analysis.fields import Fields
from mesa_jax.analysis.findings import has_moved_sources, is_misfit
from mesa_jax.analysis.job import Job
from mesa_jax.arrays.manifold import free_response, in_bands, manifold_of
from mesa_jax.arrays.measured import MeasuredArray
from mesa_jax.arrays.near import NEAREST
from mesa_jax.arrays.sensors import with_distance
from mesa_jax.arrays.sphere import as_directions, towards

# A spherical wave must leave under this share of what the best plane one does, which must leave the second.
_LEFT_BY_NEAR, _LEAST_MISFIT = 0.3, 1e-3
_MOST_BANDS = 16


def seems_near(fit: Fields, job: Job) -> bool:
    """For one frame: whether the strongest source lies much closer to the signal subspace as a spherical wave."""
    sensors = job.array.num_sensors
    if (
        job.frames
        or job.array.distance
        or isinstance(job.array, MeasuredArray)
        or sensors < 4
        or not fit["powers"].size
    ):
        return False
    if not (is_misfit(fit) or has_moved_sources(fit, job.array) or fit["powers"].size > fit["num_emitters"]):
        return False
    from scipy.optimize import minimize

    manifold = manifold_of(with_distance(job.array), np.float64)
    values, vectors = np.linalg.eigh(job.covariance.reshape(-1, sensors, sensors))
    bands = np.argsort(manifold.rates * (1 - values[:, :-1].mean(1) / values[:, -1]))[-_MOST_BANDS:]
    manifold, source = in_bands(manifold, bands), fit["powers"].argmax()
    errors = np.eye(sensors) if manifold.coupling is None else manifold.coupling.transpose(2, 0, 1)
    errors = errors * (1 if manifold.gains is None else manifold.gains[:, 0])
    found = [fit[name][source] for name in ("angles_deg", "elevations_deg") if fit[name] is not None]

    def left(place: np.ndarray, rank: int, is_near: bool) -> float:
        unit = towards(as_directions(*place[:-1]))[: manifold.kind]
        direction = np.r_[unit, 0, np.clip(place[-1], 0, NEAREST) * is_near][None, :, None]
        wave = errors @ free_response(manifold, direction).transpose(2, 0, 1)
        parts = np.abs(vectors[bands].conj().mT @ wave)[..., 0] ** 2
        return float(np.mean(parts[:, :-rank].sum(1) / parts.sum(1)))

    def least(nearness: float, rank: int) -> float:
        steps = np.diag([np.degrees(manifold.beamwidth[0]) / 4] * len(found) + [NEAREST / 8])
        simplex = np.r_[found, nearness] + np.vstack([0 * steps[0], steps])
        options = {"initial_simplex": simplex, "xatol": 1e-2, "fatol": 1e-5}
        return float(minimize(left, simplex[0], (rank, nearness > 0), "Nelder-Mead", options=options).fun)

    return any(
        (plane := least(0, rank)) > _LEAST_MISFIT
        and min(least(share * NEAREST, rank) for share in (0.1, 0.5)) < _LEFT_BY_NEAR * plane
        for rank in {1, int(np.clip(fit["num_emitters"], 1, sensors // 2))}
    )
