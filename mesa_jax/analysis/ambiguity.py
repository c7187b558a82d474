"""Whether other directions would explain a recording as well as those that were found."""

from typing import Any, NamedTuple

import numpy as np

from mesa_jax.analysis.fields import Fields
from mesa_jax.analysis.findings import band_evidence
from mesa_jax.arrays.ambiguities import Beams
from mesa_jax.arrays.coordinates import directions_of, towards
from mesa_jax.arrays.kinds import AnyArray, is_measured
from mesa_jax.arrays.linear import LinearArray, grid_step

Sector = tuple[float, float] | None

# The data do not rule out a direction that is within this many standard errors of fitting.
_REACH = 3
# Directions look alike from here. Below it lie the side lobes that every sparse array has.
_ALIKE = 0.9
# A table is often used for the small differences that it holds, as between a head's front and back.
_ALIKE_IN_A_TABLE = 0.99
# The array as a whole is tried from about this many directions.
_PROBES = 64
# Unit vectors further apart (122 degrees) are near opposite ends, which meet on every grid of half wavelengths.
_LONGEST_CHORD = 1.75
# A likeness that is this near 1 is exact, as far as the search for it goes.
_EXACT = 1e-5


class Pair(NamedTuple):
    """Two directions that look alike, each as an azimuth and an elevation in degrees."""

    first: tuple[float, float]
    second: tuple[float, float]

    @property
    def is_opposite(self) -> bool:
        """Whether they lie towards opposite ends of the array."""
        return bool(np.linalg.norm(np.subtract(*towards(np.array(self)))) >= _LONGEST_CHORD)


def alike_directions(array: AnyArray, sector_deg: Sector) -> Pair | None:
    """An example, if the array is so sparse, or so nearly flat or straight, that distinct directions look alike."""
    beams = Beams(array, sector_deg)
    probes = beams.spread(_PROBES * 30)
    probes = probes[:: max(1, len(probes) // _PROBES)]
    twins, likeness = beams.twins(probes)
    chords = np.linalg.norm(twins - probes, axis=1)
    least = _ALIKE_IN_A_TABLE if is_measured(array) else _ALIKE
    alike = np.flatnonzero((likeness > least) & (chords < _LONGEST_CHORD))
    if not alike.size:
        return None
    best = alike[np.argmax(np.round(likeness[alike], 2) + 1e-3 * chords[alike])]
    return _pair(probes[best], twins[best])


def rivals(frame: Fields, array: AnyArray, sector_deg: Sector) -> dict[int, Pair]:
    """The sources of one frame, counted from 0, that would fit as well in a distinct direction."""
    errors, flat = frame["standard_errors"] or {}, np.zeros_like(frame["angles_deg"])
    angles = np.stack([frame["angles_deg"], frame["elevations_deg"] if array.elevation else flat], axis=1)
    spreads = np.stack([errors.get(name, flat) for name in ("angles_deg", "elevations_deg")], axis=1)
    doubtful = flat > 0 if frame["doubtful"] is None else frame["doubtful"]
    sources = np.flatnonzero(np.isfinite(angles + spreads).all(1) & ~doubtful)
    if frame["band_powers"] is None:
        looks: list[Any] = [(sources, None)]
    else:  # Each source is heard in bands of its own.
        evidence = band_evidence(frame, array.num_sensors)
        looks = [(sources[sources == k], evidence[:, k]) for k in sources if evidence[:, k].any()]
    found = {}
    for numbers, weights in looks if sources.size else []:
        beams, directions = Beams(array, sector_deg, weights), towards(angles[numbers])
        twins, likeness = beams.twins(directions)
        needed = _likeness_that_fits(beams, angles[numbers], spreads[numbers]) if errors else _ALIKE
        outside = np.linalg.norm(twins - directions, axis=1) > _REACH * np.deg2rad(spreads[numbers].max(1))
        for place in np.flatnonzero((likeness > needed) & outside):
            found[int(numbers[place])] = _pair(directions[place], twins[place])
    return found


def _likeness_that_fits(beams: Beams, angles: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """A move of one standard error shows how much unlikeness the data can see."""
    moves = np.concatenate([np.eye(2), -np.eye(2)])[:, None] * spreads
    seen = np.max(1 - beams.likeness(towards(angles), towards(angles + moves)), axis=0)
    return np.clip(1 - _REACH**2 * seen, _ALIKE, 1 - _EXACT)


def fit_the_other_end(fit: Fields, array: LinearArray, sector_deg: Sector) -> np.ndarray:
    """Which sources have an interval that runs through endfire and comes round into the far end of the line.

    An array that aliases has had a warning of its own.
    """
    period, frequencies = 1 / grid_step(array), fit["frequencies"]
    if array.spacing > 1.001 * period / 2:
        return np.zeros(frequencies.shape, bool)
    # With no snapshot count, the reach is a twentieth of a beamwidth.
    reach = _REACH * fit["standard_errors"]["frequencies"] if fit["standard_errors"] else 0.05 / array.aperture
    low, high = array.spacing * np.sin(np.deg2rad(sector_deg or (-90, 90)))
    gaps = np.where(frequencies > 0, low + period - frequencies, frequencies + period - high)
    return (gaps < reach) & (reach < 0.5 / array.aperture)


def _pair(first: np.ndarray, second: np.ndarray) -> Pair:
    return Pair(*map(tuple, directions_of(np.stack([first, second])).tolist()))
