"""Whether other directions would explain a recording as well as those that were found.

`arrays/ambiguities.py` finds the directions that look alike to an array, and this file judges whether they matter for
the sources at hand. Unlike `outlier_probability`, it needs no snapshot count, and can warn before the fit.
"""

from typing import Any

import numpy as np

from mesa_jax.analysis.diagnostics import band_weights
from mesa_jax.analysis.solution import Solution
from mesa_jax.arrays.ambiguities import MIN_SIMILARITY, SIMILARITY_TOLERANCE, BeamPattern, Pair, Sector
from mesa_jax.arrays.coordinates import as_directions, towards
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.arrays.linear import LinearArray, grid_step

# The data do not rule out a direction that is within this many standard errors of fitting.
_MAX_STANDARD_ERRORS = 3


def ambiguous_sources(frame: Solution, array: AnyArray, sector_deg: Sector) -> dict[int, Pair]:
    """Return the sources of one frame, counted from 0, that would fit as well in a distinct direction."""
    estimate, errors = frame.estimate, frame.errors
    angles = as_directions(estimate.angles_deg, estimate.elevations_deg)
    spreads = np.zeros_like(angles) if errors is None else as_directions(errors.angles_deg, errors.elevations_deg)
    is_doubtful = np.zeros(len(angles), bool) if estimate.doubtful is None else estimate.doubtful
    sources = np.flatnonzero(np.isfinite(angles + spreads).all(1) & ~is_doubtful)
    if estimate.band_powers is None:
        groups: list[Any] = [(sources, None)]
    else:  # Each source has power in bands of its own.
        by_band = band_weights(frame, array.num_sensors)
        groups = [(sources[sources == k], by_band[:, k]) for k in sources if by_band[:, k].any()]
    found = {}
    for numbers, weights in groups if sources.size else []:
        beams, directions = BeamPattern(array, sector_deg, weights), towards(angles[numbers])
        aliases, similarity = beams.ambiguities(directions)
        own = spreads[numbers]
        needed = MIN_SIMILARITY if errors is None else _min_fitting_similarity(beams, angles[numbers], own)
        outside = np.linalg.norm(aliases - directions, axis=1) > _MAX_STANDARD_ERRORS * np.deg2rad(own.max(1))
        for index in np.flatnonzero((similarity > needed) & outside):
            found[int(numbers[index])] = Pair.of(directions[index], aliases[index])
    return found


def _min_fitting_similarity(beams: BeamPattern, angles: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Return the similarity above which the data cannot tell two directions apart: that at one standard error."""
    moves = np.concatenate([np.eye(2), -np.eye(2)])[:, None] * spreads
    resolved = np.max(1 - beams.similarity(towards(angles), towards(angles + moves)), axis=0)
    return np.clip(1 - _MAX_STANDARD_ERRORS**2 * resolved, MIN_SIMILARITY, 1 - SIMILARITY_TOLERANCE)


def wraps_round_endfire(solution: Solution, array: LinearArray, sector_deg: Sector) -> np.ndarray:
    """Mark the sources whose interval runs through endfire and comes round into the far end of the line.

    An array that aliases has had a warning of its own.
    """
    period, frequencies = 1 / grid_step(array), np.asarray(solution.estimate.frequencies)
    if array.spacing > 1.001 * period / 2:
        return np.zeros(frequencies.shape, bool)
    # With no snapshot count, the reach is a twentieth of a beamwidth.
    errors = solution.errors
    reach = 0.05 / array.aperture if errors is None else _MAX_STANDARD_ERRORS * np.asarray(errors.frequencies)
    low, high = array.spacing * np.sin(np.deg2rad(sector_deg or (-90, 90)))
    gaps = np.where(frequencies > 0, low + period - frequencies, frequencies + period - high)
    return (gaps < reach) & (reach < 0.5 / array.aperture)
