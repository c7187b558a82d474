"""Whether a source's being near would explain what plane waves leave. All NumPy, and quick."""

import numpy as np

from mesa_jax.analysis.fields import Fields
from mesa_jax.analysis.findings import has_moved_sources, is_misfit
from mesa_jax.analysis.job import Job
from mesa_jax.arrays.coordinates import as_directions, towards
from mesa_jax.arrays.kinds import is_measured, with_distance
from mesa_jax.arrays.manifold import NEAREST, free_response, in_bands, manifold_of

# A spherical wave must leave under this share of what the best plane one does, which must leave the second.
_LEFT_BY_NEAR, _MIN_MISFIT = 0.3, 1e-3
_MAX_BANDS = 16
# Eigenvectors span whole sources only if their eigenvalues are this many times the next.
_GAP = 3
# Each kind of wave is fitted from the best of these turns of the azimuth, in degrees, and of these nearnesses.
_TURNS, _NEARNESSES = np.linspace(-15, 15, 61), NEAREST * np.linspace(0.05, 0.95, 10)


def seems_near(fit: Fields, job: Job) -> bool:
    """For one frame: whether the strongest source lies much closer to the signal subspace as a spherical wave."""
    sensors = job.array.num_sensors
    if (
        job.frames
        or job.array.distance
        or is_measured(job.array)
        or sensors < 4
        or job.prior.sector_deg is not None  # which may be what keeps the fit from the sources
        or not fit["powers"].size
    ):
        return False
    if not (is_misfit(fit) or has_moved_sources(fit, job.array) or fit["powers"].size > fit["num_emitters"]):
        return False
    from scipy.optimize import minimize

    manifold = manifold_of(with_distance(job.array), np.float64)
    values, vectors = np.linalg.eigh(job.covariance.reshape(-1, sensors, sensors))
    clearer = np.sort(np.argsort(values.sum(1) / values[:, -1])[: (len(values) + 1) // 2])
    bands = clearer[:: -(-len(clearer) // _MAX_BANDS)]
    manifold, source = in_bands(manifold, bands), fit["powers"].argmax()
    errors = np.eye(sensors) if manifold.coupling is None else manifold.coupling.transpose(2, 0, 1)
    errors = errors * (1 if manifold.gains is None else manifold.gains[:, 0])
    found = [fit[name][source] for name in ("angles_deg", "elevations_deg") if fit[name] is not None]

    def left(places: np.ndarray, rank: int, is_near: bool) -> np.ndarray:
        *angles, nearness = np.atleast_2d(places).T
        nearness = np.outer(np.clip(nearness, 0, NEAREST), [0, is_near])
        directions = np.hstack([towards(as_directions(*angles))[:, : manifold.kind], nearness])[..., None]
        parts = np.abs(vectors[bands].conj().mT @ errors @ free_response(manifold, directions).transpose(2, 0, 1)) ** 2
        return np.mean(parts[:, :-rank].sum(1) / parts.sum(1), axis=0).squeeze()

    def least(rank: int, is_near: bool) -> float:
        starts = np.array([[found[0] + turn, *found[1:], near] for turn in _TURNS for near in _NEARNESSES])
        start = starts[left(starts, rank, is_near).argmin()]
        simplex = start + np.vstack([0 * start, np.diag([0.5] * len(found) + [-NEAREST / 25])])
        options = {"initial_simplex": simplex, "xatol": 1e-2, "fatol": 1e-5}
        return float(minimize(left, start, (rank, is_near), "Nelder-Mead", options=options).fun)

    ranks = {1, int(np.clip(fit["num_emitters"], 1, sensors // 2))}
    ranks = {rank for rank in ranks if np.median(values[bands, -rank] - _GAP * values[bands, -rank - 1]) > 0}
    return any(
        (plane := least(rank, False)) > _MIN_MISFIT and least(rank, True) < _LEFT_BY_NEAR * plane for rank in ranks
    )
