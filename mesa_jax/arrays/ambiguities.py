"""Distinct directions that look alike to an array: grating lobes, near mirror images, and the far end of a line.

The similarity of two directions is the beam pattern `|a^H b|^2` of their unit steering vectors, averaged over bands.
All NumPy, for arrays that are not traced. Every kind of array warns of its ambiguities when the user builds it.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import numpy as np

from mesa_jax._checks import warn
from mesa_jax._pytree import replaced
from mesa_jax.arrays.coordinates import GOLDEN_FRACTION, directions_of, even_directions, mirrored, towards
from mesa_jax.arrays.manifold import Manifold, far_field, free_response, manifold_of, select_bands

Sector = tuple[float, float] | None

GIVE_SECTOR = "If you know where the sources are not, give `sector_deg`."
# Directions look alike from here. Below it lie the side lobes that every sparse array has.
MIN_SIMILARITY = 0.9
# A table is often used for the small differences that it holds, as between a head's front and back.
_MIN_SIMILARITY_IN_TABLE = 0.99
# A similarity that is this near 1 is exact, as far as the search for it goes.
SIMILARITY_TOLERANCE = 1e-5
# The array as a whole is tried from about this many directions.
_PROBES = 64
# Unit vectors further apart (122 degrees) are near opposite ends, which meet on every grid of half wavelengths.
# They meet exactly only at the very ends, so exact aliases count up to the second chord (169 degrees).
_MAX_CHORD, _MAX_EXACT_CHORD = 1.75, 1.99

# With this many grid points per radian for each wavelength of radius, every lobe has one above 0.85 of its peak.
_POINTS_PER_RADIAN, _MIN_POINTS_PER_RADIAN = 8, 20
_FIBONACCI = np.round((1 + GOLDEN_FRACTION) ** np.arange(2, 22) / 5**0.5).astype(int)
# For each direction, this many of the grid's peaks are climbed, if they are this high.
_MAX_CANDIDATES, _MIN_PEAK = 5, 0.7
# A climb halves its step whenever it fails, so this many leave it about a thousandth of the grid's.
_CLIMB_STEPS = 24
# Lobes that this many bands share are shared by all. The grid is scanned in fewer, if it would need more phasors.
_MAX_BANDS, _MAX_PHASORS = 24, 10**6
# Then it is scanned with fewer sensors too, but with so many that a side lobe seldom reaches `_MIN_PEAK`.
_MIN_SENSORS = 12
# The scan holds this many grid points at a time, so that their similarities stay in the cache.
_POINTS_PER_CHUNK = 512
# Two directions are distinct if one between them is this many times as dissimilar, and by more than rounding.
_MIN_DIP, _ROUNDING = 1.5, 1e-7

checks_ambiguity = ContextVar("checks_ambiguity", default=True)


@contextlib.contextmanager
def ambiguity_unchecked() -> Iterator[None]:
    """Build arrays without looking for their ambiguities, which the user has been told of or will be."""
    token = checks_ambiguity.set(False)
    try:
        yield
    finally:
        checks_ambiguity.reset(token)


class Pair(NamedTuple):
    """Two directions that look alike, each as an azimuth and an elevation in degrees."""

    first: tuple[float, float]
    second: tuple[float, float]

    @classmethod
    def of(cls, first: np.ndarray, second: np.ndarray) -> "Pair":
        """Return the pair of two unit vectors."""
        return cls(*map(tuple, directions_of(np.stack([first, second])).tolist()))

    @property
    def is_opposite(self) -> bool:
        """Whether they lie towards opposite ends of the array."""
        return bool(np.linalg.norm(np.subtract(*towards(np.array(self)))) >= _MAX_CHORD)


def warn_of_ambiguity(array: Any, sector_deg: Sector = None, bearing_of: Callable[[int], Any] | None = None) -> None:
    """Warn if distinct directions look alike to an array off a line's grid. `bearing_of` is as in `name_direction`."""
    if not checks_ambiguity.get():
        return
    beams = BeamPattern(array, sector_deg)
    if pair := beams.worst_pair():
        first, second = (name_direction(direction, array.elevation, bearing_of) for direction in pair)
        shape = "in a plane" if array.elevation else "on a line"
        cause = "" if beams.is_table else f": the sensors are too far apart, or too nearly {shape}"
        warn(
            f"Distinct directions look alike to this array, such as {first} and {second}, so they are ambiguous, and "
            f"aliasing may report one for the other{cause}. {GIVE_SECTOR}"
        )


def name_direction(direction: tuple[float, float], elevation: bool, bearing_of: Callable[[int], Any] | None) -> str:
    """Return a direction in words: as a bearing, if there is a function from an azimuth to that."""
    text = f"bearing {bearing_of(round(direction[0])):z.0f}" if bearing_of else f"azimuth {direction[0]:z.0f}"
    return text + f" (elevation {direction[1]:z.0f})" * elevation


class Ambiguities(NamedTuple):
    """For each direction, the distinct one that is most similar, and their similarity: zero if none comes close."""

    directions: np.ndarray
    similarity: np.ndarray


class BeamPattern:
    """An array's beam pattern, over the directions that it may report.

    Args:
        array: The sensors. Their gains and coupling are ignored, and sources are taken as far.
        sector_deg: As in `Prior`.
        weights: `(bands,)`: each band's weight. By default they are equal.
    """

    def __init__(self, array: Any, sector_deg: Sector = None, weights: np.ndarray | None = None) -> None:
        with jax.enable_x64(True):
            manifold = far_field(manifold_of(array, np.float64, sector_deg=sector_deg))
        self.is_table = manifold.table is not None
        (sensors, kind, bands), radius = manifold.cycles.shape, 0.5 / float(manifold.beamwidth[0])
        self._on_sphere, self._sector, self._limits = array.elevation, manifold.sector, manifold.limits
        self._normal = np.pad(np.asarray(manifold.normal)[:, 0], (0, 3 - kind))
        self._step = 1 / max(_POINTS_PER_RADIAN * radius, _MIN_POINTS_PER_RADIAN)
        count = round(4 * np.pi / self._step**2 if array.elevation else 2 * np.pi / self._step)
        self._grid = even_directions(count, self._on_sphere)
        self._allowed = np.flatnonzero(self._is_allowed(self._grid))
        affordable = _MAX_PHASORS // (len(self._allowed) + 1)
        weights = np.ones(bands) if weights is None else weights
        self._bands = _sample_bands(manifold, weights, _MAX_BANDS)
        fewer = np.argsort(np.arange(sensors) ** 2 * GOLDEN_FRACTION % 1)[: max(affordable, _MIN_SENSORS)]
        sampled = replaced(manifold, cycles=manifold.cycles[fewer])
        self._scanned = _sample_bands(sampled, weights, int(np.clip(affordable // sensors, 1, _MAX_BANDS)))

    def similarity(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the similarity of `(..., 3)` unit vectors, which broadcast."""
        manifold, weights = self._bands
        overlaps = np.sum(_unit_steering(manifold, first).conj() * _unit_steering(manifold, second), axis=-1)
        return np.abs(overlaps) ** 2 @ weights

    def ambiguities(self, directions: np.ndarray) -> Ambiguities:
        """Find the highest lobe outside the main lobe, for each of `(count, 3)` unit vectors."""
        found = Ambiguities(directions.copy(), np.zeros(len(directions)))
        origins, starts = self._peaks(directions)
        if not len(origins):
            return found
        tops, heights = self._climb(directions[origins], starts)
        distinct = self._has_dip(directions[origins], tops, heights)
        for origin, top, height in zip(origins[distinct], tops[distinct], heights[distinct], strict=True):
            if height > found.similarity[origin]:
                found.directions[origin], found.similarity[origin] = top, height
        return found

    def worst_pair(self) -> Pair | None:
        """Return two distinct directions that look alike, if the array is so sparse, or so nearly flat or straight."""
        probes = even_directions(_PROBES * 30, self._on_sphere)
        probes = probes[self._is_allowed(probes)]
        probes = probes[:: max(1, len(probes) // _PROBES)]
        aliases, similarity = self.ambiguities(probes)
        chords = np.linalg.norm(aliases - probes, axis=1)
        threshold = _MIN_SIMILARITY_IN_TABLE if self.is_table else MIN_SIMILARITY
        max_chords = np.where(similarity > 1 - SIMILARITY_TOLERANCE, _MAX_EXACT_CHORD, _MAX_CHORD)
        alike = np.flatnonzero((similarity > threshold) & (chords < max_chords))
        if not alike.size:
            return None
        best = alike[np.argmax(np.round(similarity[alike], 2) + 1e-3 * chords[alike])]
        return Pair.of(probes[best], aliases[best])

    def _in_sector(self, directions: np.ndarray) -> np.ndarray:
        (middle,), (half,) = np.array([[0], [np.pi]]) if self._sector is None else np.asarray(self._sector)
        (low,), (high,) = np.array([[-2], [2]]) if self._limits is None else np.asarray(self._limits)
        x, y, z = np.moveaxis(directions, -1, 0)
        return (np.abs(np.angle((x + 1j * y) * np.exp(-1j * middle))) <= half) & (low <= z) & (z <= high)

    def _is_allowed(self, directions: np.ndarray) -> np.ndarray:
        """Return which directions may be reported.

        Of a direction and its exact mirror image only one counts: the half space is stated, not warned of.
        """
        heights, images = directions @ self._normal, mirrored(directions, self._normal)
        return self._in_sector(directions) & ((heights >= 0) | ~self._in_sector(images))

    def _peaks(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the highest local maxima on the grid, after the index of the direction that each resembles."""
        manifold, weights = self._scanned
        own = _unit_steering(manifold, directions).conj().transpose(1, 2, 0).astype(np.complex64)
        values = np.zeros((len(self._grid), len(directions)), np.float32)
        for part in np.array_split(self._allowed, 1 + len(self._allowed) // _POINTS_PER_CHUNK):
            overlaps = _unit_steering(manifold, self._grid[part]).swapaxes(0, 1).astype(np.complex64) @ own
            values[part] = np.tensordot(weights.astype(np.float32), np.abs(overlaps) ** 2, 1)
        points, origins = np.divmod(np.flatnonzero(values > _MIN_PEAK), len(directions))
        # Neighbours on the spiral are a Fibonacci number of points apart. A library's tree takes longer to import.
        offsets = _FIBONACCI[3 * len(self._grid) ** 0.5 > _FIBONACCI]
        for offset in np.concatenate([offsets, -offsets])[::-1]:
            others = (points + offset) % len(self._grid)
            is_lower = values[points, origins] < values[others, origins]
            is_lower[is_lower] = self._are_neighbours(self._grid[points[is_lower]], self._grid[others[is_lower]])
            points, origins = points[~is_lower], origins[~is_lower]
        peaks = np.flatnonzero(~self._are_neighbours(self._grid[points], directions[origins]))  # not the main lobe's
        peaks = peaks[np.lexsort((-values[points, origins][peaks], origins[peaks]))]
        peaks = peaks[np.arange(len(peaks)) - np.searchsorted(origins[peaks], origins[peaks]) < _MAX_CANDIDATES]
        return origins[peaks], self._grid[points[peaks]]

    def _are_neighbours(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return which `(count, 3)` unit vectors are as close as the grid's diagonal neighbours."""
        return np.linalg.norm(first - second, axis=1) < 1.6 * self._step

    def _climb(self, directions: np.ndarray, tops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the top of each lobe and its height, by a compass search from each start."""
        steps, rows = np.full(len(tops), self._step / 2), np.arange(len(tops))
        heights = self.similarity(directions, tops)
        for _ in range(_CLIMB_STEPS):
            east = _unit(np.cross([0, 0, 1], tops) + 1e-12)
            axes = np.stack([east, np.cross(tops, east)][: 1 + self._on_sphere], axis=1)
            tried = _unit(tops[:, None] + steps[:, None, None] * np.concatenate([axes, -axes], axis=1))
            values = np.where(self._is_allowed(tried), self.similarity(directions[:, None], tried), 0)
            better = values.max(1) > heights
            tops = np.where(better[:, None], tried[rows, values.argmax(1)], tops)
            heights, steps = np.maximum(heights, values.max(1)), np.where(better, steps, steps / 2)
        return tops, heights

    def _has_dip(self, directions: np.ndarray, tops: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """Return whether the pattern dips between each direction and its lobe, which makes the two distinct."""
        shares = (np.arange(1, 9) * GOLDEN_FRACTION % 1)[:, None, None]  # uneven, so that they cannot all fall on lobes
        # Opposite directions have no shortest way between them, and the small turn picks one.
        axes = _unit(np.cross(np.cross(directions, tops), directions) + 1e-9 * (np.cross([0, 0, 1], directions) + 1e-6))
        arcs = shares * np.arccos(np.clip(np.sum(directions * tops, axis=1, keepdims=True), -1, 1))
        between = np.cos(arcs) * directions + np.sin(arcs) * axes
        return 1 - self.similarity(directions, between).min(0) > _MIN_DIP * (1 - heights) + _ROUNDING


def _unit_steering(manifold: Manifold, directions: np.ndarray) -> np.ndarray:
    """Return the `(..., bands, M)` unit steering vectors of `(..., 3)` directions."""
    vectors = free_response(manifold, directions.reshape(-1, 3)[:, : manifold.kind, None]).transpose(1, 2, 0)
    return _unit(vectors).reshape(*directions.shape[:-1], *vectors.shape[1:])


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _sample_bands(manifold: Manifold, weights: np.ndarray, count: int) -> tuple[Manifold, np.ndarray]:
    """Return the manifold in at most `count` bands, and their weights.

    They are drawn by weight at uneven steps, which have no grating lobes of their own.
    """
    weights = weights / weights.sum()
    if len(weights) <= count:
        return manifold, weights
    drawn = np.searchsorted(np.cumsum(weights), (0.5 + np.arange(count) * GOLDEN_FRACTION) % 1)
    bands, times = np.unique(np.minimum(drawn, len(weights) - 1), return_counts=True)
    return select_bands(manifold, bands), times / count
