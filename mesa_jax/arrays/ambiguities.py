"""Distinct directions that look alike to an array: grating lobes, near mirror images, and the far end of a line.

The similarity of two directions is the beam pattern `|a^H b|^2` of their unit steering vectors, averaged over bands.
All NumPy, for arrays that are not traced.
"""

from typing import NamedTuple

import numpy as np

from mesa_jax.arrays.coordinates import GOLDEN_FRACTION, mirrored
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.arrays.manifold import Manifold, far_field, free_response, manifold_of, select_bands

# With this many grid points per radian for each wavelength of radius, every lobe has one above 0.85 of its peak.
_POINTS_PER_RADIAN, _MIN_POINTS_PER_RADIAN = 8, 20
# For each direction, this many of the grid's peaks are climbed, if they are this high.
_MAX_CANDIDATES, _MIN_PEAK = 5, 0.7
# A climb halves its step whenever it fails, so this many leave it about a thousandth of the grid's.
_CLIMB_STEPS = 24
# Lobes that this many bands share are shared by all. The grid is scanned in fewer, if it would need more phasors.
_MAX_BANDS, _MAX_PHASORS = 24, 10**7
# The scan holds this many phasors at a time, which is 16 MB.
_PHASORS_PER_CHUNK = 2**20
# Two directions are distinct if one between them is this many times as dissimilar, and by more than rounding.
_MIN_DIP, _ROUNDING = 1.5, 1e-7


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

    def __init__(
        self, array: AnyArray, sector_deg: tuple[float, float] | None = None, weights: np.ndarray | None = None
    ) -> None:
        manifold = far_field(manifold_of(array, np.float64, sector_deg=sector_deg))
        (sensors, kind, bands), radius = manifold.cycles.shape, 0.5 / float(manifold.beamwidth[0])
        self._on_sphere, self._sector, self._limits = array.elevation, manifold.sector, manifold.limits
        self._normal = np.pad(np.asarray(manifold.normal)[:, 0], (0, 3 - kind))
        self._step = 1 / max(_POINTS_PER_RADIAN * radius, _MIN_POINTS_PER_RADIAN)
        self._grid = self.spread(round(4 * np.pi / self._step**2 if array.elevation else 2 * np.pi / self._step))
        affordable = int(np.clip(_MAX_PHASORS // (len(self._grid) * sensors + 1), 1, _MAX_BANDS))
        weights = np.ones(bands) if weights is None else weights
        self._bands, self._scanned = (_sample_bands(manifold, weights, count) for count in (_MAX_BANDS, affordable))

    def spread(self, count: int) -> np.ndarray:
        """Spread `count` directions evenly, and return the `(..., 3)` unit vectors of those that may be reported."""
        shares = (np.arange(count) + 0.5) / count
        up, turns = (2 * shares - 1, np.arange(count) * GOLDEN_FRACTION) if self._on_sphere else (0 * shares, shares)
        around = np.sqrt(1 - up**2) * np.exp(2j * np.pi * turns)
        directions = np.stack([around.real, around.imag, up], axis=1)
        return directions[self._is_allowed(directions)]

    def similarity(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the similarity of `(..., 3)` unit vectors, which broadcast."""
        manifold, weights = self._bands
        overlaps = np.sum(_unit_steering(manifold, first).conj() * _unit_steering(manifold, second), axis=-1)
        return np.abs(overlaps) ** 2 @ weights

    def ambiguities(self, directions: np.ndarray) -> Ambiguities:
        """Find the highest lobe outside the main lobe, for each of `(count, 3)` unit vectors."""
        found = Ambiguities(directions.copy(), np.zeros(len(directions)))
        if not len(self._grid):  # The sector is narrower than a lobe.
            return found
        origins, starts = self._peaks(directions)
        tops, heights = self._climb(directions[origins], starts)
        distinct = self._has_dip(directions[origins], tops, heights)
        for origin, top, height in zip(origins[distinct], tops[distinct], heights[distinct], strict=True):
            if height > found.similarity[origin]:
                found.directions[origin], found.similarity[origin] = top, height
        return found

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
        from scipy.spatial import KDTree

        manifold, weights = self._scanned
        own = _unit_steering(manifold, directions).conj().transpose(1, 2, 0)
        parts = np.array_split(self._grid, 1 + len(self._grid) * own[..., 0].size // _PHASORS_PER_CHUNK)
        overlaps = (_unit_steering(manifold, part).swapaxes(0, 1) @ own for part in parts)
        values = np.concatenate([np.tensordot(weights, np.abs(overlap) ** 2, 1) for overlap in overlaps])
        points, origins = np.nonzero(values > _MIN_PEAK)
        _, near = KDTree(self._grid).query(self._grid[points], 9, distance_upper_bound=1.6 * self._step)
        around = np.pad(values, ((0, 1), (0, 0)))[near, origins[:, None]]  # a missing neighbour is the added row
        peaks = np.flatnonzero(values[points, origins] >= around.max(1))
        peaks = peaks[np.lexsort((-values[points, origins][peaks], origins[peaks]))]
        peaks = peaks[np.arange(len(peaks)) - np.searchsorted(origins[peaks], origins[peaks]) < _MAX_CANDIDATES]
        return origins[peaks], self._grid[points[peaks]]

    def _climb(self, directions: np.ndarray, tops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the top of each lobe and its height, by a compass search from each start."""
        steps, heights, rows = (
            np.full(len(tops), self._step / 2),
            self.similarity(directions, tops),
            np.arange(len(tops)),
        )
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
