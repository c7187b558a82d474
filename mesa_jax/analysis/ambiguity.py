"""Whether other directions would explain a recording as well as those that were found.

`arrays/ambiguities.py` finds the directions that look alike to an array, and this file judges whether they matter for
the sources at hand. Unlike `outlier_probability`, it needs no snapshot count, and can warn before the fit.
"""

from typing import Any, NamedTuple

import numpy as np

from mesa_jax.analysis.diagnostics import band_weights
from mesa_jax.analysis.solution import Solution
from mesa_jax.arrays.ambiguities import BeamPattern
from mesa_jax.arrays.coordinates import as_directions, directions_of, towards
from mesa_jax.arrays.kinds import AnyArray, is_measured
from mesa_jax.arrays.linear import LinearArray, grid_step

Sector = tuple[float, float] | None

# The data do not rule out a direction that is within this many standard errors of fitting.
_MAX_STANDARD_ERRORS = 3
# Directions look alike from here. Below it lie the side lobes that every sparse array has.
_MIN_SIMILARITY = 0.9
# A table is often used for the small differences that it holds, as between a head's front and back.
_MIN_SIMILARITY_IN_TABLE = 0.99
# The array as a whole is tried from about this many directions.
_PROBES = 64
# Unit vectors further apart (122 degrees) are near opposite ends, which meet on every grid of half wavelengths.
_MAX_CHORD = 1.75
# A similarity that is this near 1 is exact, as far as the search for it goes.
_SIMILARITY_TOLERANCE = 1e-5


class Pair(NamedTuple):
    """Two directions that look alike, each as an azimuth and an elevation in degrees."""

    first: tuple[float, float]
    second: tuple[float, float]

    @property
    def is_opposite(self) -> bool:
        """Whether they lie towards opposite ends of the array."""
        return bool(np.linalg.norm(np.subtract(*towards(np.array(self)))) >= _MAX_CHORD)


def array_ambiguity(array: AnyArray, sector_deg: Sector) -> Pair | None:
    """Return two distinct directions that look alike, if the array is so sparse, or so nearly flat or straight."""
    beams = BeamPattern(array, sector_deg)
    probes = beams.spread(_PROBES * 30)
    probes = probes[:: max(1, len(probes) // _PROBES)]
    aliases, similarity = beams.ambiguities(probes)
    chords = np.linalg.norm(aliases - probes, axis=1)
    threshold = _MIN_SIMILARITY_IN_TABLE if is_measured(array) else _MIN_SIMILARITY
    alike = np.flatnonzero((similarity > threshold) & (chords < _MAX_CHORD))
    if not alike.size:
        return None
    best = alike[np.argmax(np.round(similarity[alike], 2) + 1e-3 * chords[alike])]
    return _pair(probes[best], aliases[best])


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
        needed = (
            _min_fitting_similarity(beams, angles[numbers], spreads[numbers]) if errors is not None else _MIN_SIMILARITY
        )
        outside = np.linalg.norm(aliases - directions, axis=1) > _MAX_STANDARD_ERRORS * np.deg2rad(
            spreads[numbers].max(1)
        )
        for index in np.flatnonzero((similarity > needed) & outside):
            found[int(numbers[index])] = _pair(directions[index], aliases[index])
    return found


def _min_fitting_similarity(beams: BeamPattern, angles: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Return the similarity above which the data cannot tell two directions apart: that at one standard error."""
    moves = np.concatenate([np.eye(2), -np.eye(2)])[:, None] * spreads
    resolved = np.max(1 - beams.similarity(towards(angles), towards(angles + moves)), axis=0)
    return np.clip(1 - _MAX_STANDARD_ERRORS**2 * resolved, _MIN_SIMILARITY, 1 - _SIMILARITY_TOLERANCE)


def wraps_round_endfire(solution: Solution, array: LinearArray, sector_deg: Sector) -> np.ndarray:
    """Mark the sources whose interval runs through endfire and comes round into the far end of the line.

    An array that aliases has had a warning of its own.
    """
    period, frequencies = 1 / grid_step(array), np.asarray(solution.estimate.frequencies)
    if array.spacing > 1.001 * period / 2:
        return np.zeros(frequencies.shape, bool)
    # With no snapshot count, the reach is a twentieth of a beamwidth.
    reach = (
        0.05 / array.aperture
        if solution.errors is None
        else _MAX_STANDARD_ERRORS * np.asarray(solution.errors.frequencies)
    )
    low, high = array.spacing * np.sin(np.deg2rad(sector_deg or (-90, 90)))
    gaps = np.where(frequencies > 0, low + period - frequencies, frequencies + period - high)
    return (gaps < reach) & (reach < 0.5 / array.aperture)


def _pair(first: np.ndarray, second: np.ndarray) -> Pair:
    return Pair(*map(tuple, directions_of(np.stack([first, second])).tolist()))
