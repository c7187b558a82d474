"""What a solution shows about the sources, the noise and the array, in NumPy. A stack is judged by its median frame."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from mesa_jax.analysis.solution import Job, Solution, select_frames
from mesa_jax.arrays.coordinates import angles_between, as_directions, towards
from mesa_jax.arrays.kinds import AnyArray, band_axis, is_measured, with_distance
from mesa_jax.arrays.manifold import MAX_INVERSE_DISTANCE, free_response, manifold_of, select_bands
from mesa_jax.inference.emitters import strongest_paths
from mesa_jax.inference.fit import SIGNIFICANCE_LEVEL
from mesa_jax.inference.outliers import MIN_AMBIGUOUS_PROBABILITY
from mesa_jax.model.estimate import Z_95

# The share left unexplained. Coupling of -20 dB or sensors 0.03 wavelengths out of place leave 2 to 5%, and a missed
# source 10 dB below the rest 5 to 8%. With bands, a room leaves 9 to 13%, and a missed talker 14 to 25%.
_POOR_SHARE, _POOR_SHARE_WITH_BANDS = 0.05, 0.17
# Twice the median noise power. Healthy channels of one make are closer than this.
_NOISY_DB = 3
# In degrees. The solver holds a source on a sector's edge to rounding, even in single precision.
_EDGE_TOLERANCE = 0.02
# In dB or degrees: an error that is more than rounding.
_MIN_ERROR = 1e-3
# Phase errors or coupling beyond these can turn one source into several, so the data alone no longer settle them.
_MAX_PHASE_ERROR_DEG, _MAX_COUPLING_DB = 20, -7
# Unequal noise that leaves more than this unexplained has only shut out the channels that disagree.
_MAX_UNEXPLAINED = 0.5
# In beamwidths: two answers agree within the first and disagree beyond the second, whatever their intervals.
_DISAGREEMENT_RANGE = (0.02, 0.1)


class CorrelatedGroup(NamedTuple):
    """Sources, counted from 0, that are correlated, and the mean modulus of their coefficients."""

    sources: list[int]
    correlation: float


def is_misfit(solution: Solution) -> np.ndarray:
    """Return for each frame whether the misfit is beyond chance."""
    return np.asarray(solution.fit.p_value < SIGNIFICANCE_LEVEL)


def fits_poorly(solution: Solution, job: Job) -> np.ndarray:
    """Return for each frame whether the misfit is beyond chance and also large.

    Without the channels' errors in the model, one band's standard errors cannot allow for a misfit, so any counts.
    """
    threshold = _POOR_SHARE_WITH_BANDS if band_axis(job.array) else _POOR_SHARE * job.model.sensor_errors
    return np.asarray(is_misfit(solution) & (np.asarray(solution.fit.unexplained) >= threshold))


def correlated_groups(solution: Solution) -> list[CorrelatedGroup]:
    """Return each set of sources that correlated pairs join."""
    if solution.estimate.correlation is None:
        return []
    moduli = np.triu(np.nan_to_num(_median_frame(np.abs(solution.estimate.correlation), 2)), 1)
    if not moduli.any():
        return []
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(moduli > 0, directed=False)
    groups = [(np.flatnonzero(labels == label), moduli[labels == label]) for label in range(count)]
    return [CorrelatedGroup(group.tolist(), float(rows[rows > 0].mean())) for group, rows in groups if len(group) > 1]


def frames_of_commonest_count(solution: Solution) -> Solution:
    """Return a stack's frames that have the commonest count above one. Among other counts, numbers do not match."""
    counts = solution.frame_counts
    if not solution.is_stack or counts.max() < 2:
        return solution
    commonest = int(np.bincount(counts[counts > 1]).argmax())
    return select_frames(solution, counts == commonest, commonest)


def intervals_overlap(solution: Solution) -> np.ndarray:
    """Mark the sources that have another within the reach of their two 95% intervals, so that the two may be one."""
    if solution.errors is None:
        return np.zeros(solution.estimate.powers.shape, bool)
    units, radii = _unit_vectors(solution), np.nan_to_num(_interval_radii_deg(solution), posinf=0)
    is_near = angles_between(units, units) < np.hypot(radii[..., None], radii[..., None, :])
    return np.any(is_near & ~np.eye(radii.shape[-1], dtype=bool), axis=-1)


def is_ambiguous(solution: Solution) -> np.ndarray:
    """Mark the sources that may well be in the wrong lobe."""
    if solution.outliers is None:
        return np.zeros(solution.estimate.powers.shape, bool)
    return solution.outliers.probability > MIN_AMBIGUOUS_PROBABILITY


def on_sector_edge(angles_deg: Any, sector_deg: tuple[float, float] | None) -> np.ndarray:
    """Mark the sources that the sector holds back. One that goes all the way round has no edge."""
    if sector_deg is None or (sector_deg[1] - sector_deg[0]) % 360 == 0:
        return np.zeros(angles_deg.shape, bool)
    return np.any(np.abs((angles_deg[..., None] - sector_deg + 180) % 360 - 180) < _EDGE_TOLERANCE, axis=-1)


def on_table_edge(solution: Solution, array: AnyArray) -> np.ndarray | None:
    """Mark the sources that are held at the last azimuth or elevation of a measured response. None without one."""
    if not is_measured(array):
        return None
    is_held = on_sector_edge(solution.estimate.angles_deg, array.sector_deg)
    if array.spline.limits is None:
        return is_held
    heights = np.sin(np.radians(np.asarray(solution.estimate.elevations_deg)))
    return is_held | np.isclose(heights[..., None], array.spline.limits[:, 0]).any(-1)


def disagrees(frame: Solution, other: Solution, array: AnyArray) -> bool:
    """Return whether an emitter is further from all of the other solution's sources than its 95% interval reaches."""
    limits = np.degrees(manifold_of(array, np.float64).beamwidth[0]) * np.array(_DISAGREEMENT_RANGE)
    gaps = angles_between(_unit_vectors(frame), _unit_vectors(other)).min(1)
    is_apart = gaps > np.clip(_interval_radii_deg(frame), *limits)
    return bool(np.any(is_apart & strongest_paths(frame.emitters.labels, frame.estimate.powers)))


def snrs_db(solution: Solution) -> np.ndarray:
    """Return each source's power over the noise, white and diffuse."""
    with np.errstate(all="ignore"):
        return 10 * np.log10(solution.estimate.powers / _total_noise(solution)[..., None])


def band_weights(solution: Solution, num_sensors: int) -> np.ndarray:
    """Return `(..., bands, K)`: `s^2 / (1 + s)` for a source's SNR s in a beam, its weight against a wrong lobe."""
    estimate: Any = solution.estimate
    noise = estimate.band_noise_powers + (0 if estimate.diffuse_power is None else estimate.diffuse_power)
    snrs = np.nan_to_num(num_sensors * estimate.band_powers / noise[..., None])
    return snrs**2 / (1 + snrs)


def noise_levels_db(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Return each sensor's noise over the median sensor's, and the indices of the noisy ones."""
    powers = np.ones(1) if solution.estimate.noise_powers is None else solution.estimate.noise_powers
    levels = _median_frame(10 * np.log10(powers / np.median(powers, axis=-1, keepdims=True)), 1)
    return levels, np.flatnonzero(levels >= _NOISY_DB)


def diffuse_share(solution: Solution) -> float:
    """Return the share of the noise that arrives from all directions, or zero if chance explains it."""
    estimate = solution.estimate
    if estimate.band_powers is not None and estimate.diffuse_power is not None:
        # White noise leaves it above zero in up to half of them, and at high frequencies the two look alike.
        bands = estimate.diffuse_power.shape[-1]
        if bands > 1 and _median_frame(np.sum(estimate.diffuse_power > 0, axis=-1), 0) < bands / 2 + bands**0.5:
            return 0.0
    return float(_median_frame(1 - estimate.noise_power / _total_noise(solution), 0))


def sensor_errors(solution: Solution, array: AnyArray) -> tuple[float, float]:
    """Return the standard deviations, in dB and in degrees, of the sensors' fitted gains over the array's own."""
    has_sources = solution.frame_counts > 0  # Noise alone says nothing of the gains.
    if solution.estimate.gains is None or not has_sources.any():
        return 0.0, 0.0
    errors = np.asarray(solution.estimate.gains)[has_sources] / (1 if array.gains is None else np.asarray(array.gains))
    decibels, degrees = 20 * np.log10(np.abs(errors)), np.angle(errors, deg=True)
    return float(_median_frame(decibels.std(-1, ddof=1), 0)), float(_median_frame(degrees.std(-1, ddof=1), 0))


def coupling_db(solution: Solution, array: AnyArray) -> float:
    """Return the strongest coupling that was found on top of the array's own; minus infinity for none."""
    if (total := solution.estimate.coupling) is None:
        return -np.inf
    found = total if array.coupling is None else np.linalg.inv(np.asarray(array.coupling)) @ total
    return float(20 * np.log10(np.nan_to_num(_median_frame(np.abs(np.triu(found, 1)).max((-2, -1)), 0)) + 1e-30))


def needs_calibration(solution: Solution, array: AnyArray) -> bool:
    """Return whether the channels' errors that were found are too large to trust."""
    is_shut_out = noise_levels_db(solution)[0].any() and _median_frame(solution.fit.unexplained, 0) > _MAX_UNEXPLAINED
    is_coupled = coupling_db(solution, array) > _MAX_COUPLING_DB
    return bool(is_shut_out or is_coupled or sensor_errors(solution, array)[1] > _MAX_PHASE_ERROR_DEG)


def may_have_moved_sources(solution: Solution, array: AnyArray) -> bool:
    """Return whether the fit has an imperfection that can move a source: a pair, coupling, or errors of the sensors."""
    sizes = *sensor_errors(solution, array), 10 ** (coupling_db(solution, array) / 20)
    return bool(correlated_groups(solution)) or any(size > _MIN_ERROR for size in sizes)


# A spherical wave must leave under this share of the residual of the best plane wave, ...
_MAX_SPHERICAL_SHARE = 0.3
# ... which must itself be at least this share of the steering vector's power.
_MIN_PLANE_RESIDUAL = 1e-3
# This many bands show a curved wavefront as well as all.
_MAX_NEAR_FIELD_BANDS = 16
# Eigenvectors span whole sources only if their eigenvalues are this many times the next.
_MIN_EIGENVALUE_GAP = 3
# Each kind of wave is fitted from the best of these offsets of the azimuth, in degrees, and these inverse distances.
_START_OFFSETS, _START_INVERSES = np.linspace(-15, 15, 61), MAX_INVERSE_DISTANCE * np.linspace(0.05, 0.95, 10)


def seems_near_field(solution: Solution, job: Job) -> bool:
    """Return whether one frame's strongest source lies much closer to the signal subspace as a spherical wave."""
    estimate, array, sensors = solution.estimate, job.array, job.array.num_sensors
    if job.frames or array.distance or is_measured(array) or sensors < 4 or not solution.num_slots:
        return False
    if job.prior.sector_deg is not None:  # The sector may be what keeps the fit from the sources.
        return False
    has_extra_paths = solution.num_slots > solution.emitters.num_emitters
    if not (is_misfit(solution) or may_have_moved_sources(solution, array) or has_extra_paths):
        return False
    from scipy.optimize import minimize

    values, vectors = np.linalg.eigh(job.covariance.reshape(-1, sensors, sensors))
    clearer_half = np.sort(np.argsort(values.sum(1) / values[:, -1])[: (len(values) + 1) // 2])
    bands = clearer_half[:: -(-len(clearer_half) // _MAX_NEAR_FIELD_BANDS)]
    manifold, source = select_bands(manifold_of(with_distance(array), np.float64), bands), estimate.powers.argmax()
    errors = np.eye(sensors) if manifold.coupling is None else manifold.coupling.transpose(2, 0, 1)
    errors = errors * (1 if manifold.gains is None else manifold.gains[:, 0])
    found = [angles[source] for angles in (estimate.angles_deg, estimate.elevations_deg) if angles is not None]

    def residual(points: np.ndarray, rank: int, is_spherical: bool) -> np.ndarray:
        """Return the share of each point's steering vector that lies outside a signal subspace of this rank."""
        *angles, inverses = np.atleast_2d(points).T
        inverses = np.outer(np.clip(inverses, 0, MAX_INVERSE_DISTANCE), [0, is_spherical])
        directions = np.hstack([towards(as_directions(*angles))[:, : manifold.kind], inverses])[..., None]
        parts = np.abs(vectors[bands].conj().mT @ errors @ free_response(manifold, directions).transpose(2, 0, 1)) ** 2
        return np.mean(parts[:, :-rank].sum(1) / parts.sum(1), axis=0).squeeze()

    def min_residual(rank: int, is_spherical: bool) -> float:
        starts = np.array([[found[0] + step, *found[1:], near] for step in _START_OFFSETS for near in _START_INVERSES])
        start = starts[residual(starts, rank, is_spherical).argmin()]
        simplex = start + np.vstack([0 * start, np.diag([0.5] * len(found) + [-MAX_INVERSE_DISTANCE / 25])])
        options = {"initial_simplex": simplex, "xatol": 1e-2, "fatol": 1e-5}
        return float(minimize(residual, start, (rank, is_spherical), "Nelder-Mead", options=options).fun)

    for rank in {1, int(np.clip(solution.emitters.num_emitters, 1, sensors // 2))}:
        if np.median(values[bands, -rank] - _MIN_EIGENVALUE_GAP * values[bands, -rank - 1]) > 0:
            plane = min_residual(rank, is_spherical=False)
            if plane > _MIN_PLANE_RESIDUAL and min_residual(rank, is_spherical=True) < _MAX_SPHERICAL_SHARE * plane:
                return True
    return False


def _median_frame(values: Any, axes: int) -> np.ndarray:
    """Return the median over the valid frames, for values with this many axes of their own."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.nanmedian(values, axis=0) if np.ndim(values) > axes else np.asarray(values)


def _unit_vectors(solution: Solution) -> np.ndarray:
    return towards(as_directions(solution.estimate.angles_deg, solution.estimate.elevations_deg))


def _interval_radii_deg(solution: Solution) -> np.ndarray:
    """Return the radius of each source's 95% interval, in degrees along the sphere."""
    errors, elevations = solution.errors, solution.estimate.elevations_deg
    assert errors is not None
    if elevations is None or errors.elevations_deg is None:
        return Z_95 * np.abs(errors.angles_deg)
    return Z_95 * np.hypot(np.cos(np.radians(elevations)) * errors.angles_deg, errors.elevations_deg)


def _total_noise(solution: Solution) -> np.ndarray:
    """Return the noise power at a sensor, white and diffuse, over all bands."""
    white, diffuse = np.asarray(solution.estimate.noise_power), solution.estimate.diffuse_power
    if diffuse is None:
        return white
    return white + (np.sum(diffuse, axis=-1) if diffuse.ndim > white.ndim else np.asarray(diffuse))
