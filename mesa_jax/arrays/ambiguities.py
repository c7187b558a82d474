"""Distinct directions that look alike to an array: grating lobes, near mirror images, and the far end of a line.

The likeness of two directions is `|a^H b|^2` for unit vectors, averaged over bands. All NumPy, for known arrays.
"""

from typing import NamedTuple

import numpy as np

from mesa_jax.arrays.coordinates import mirrored
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.arrays.manifold import Manifold, far, free_response, in_bands, manifold_of

# With this many grid points a radian for each wavelength of radius, every lobe has one above 0.85 of its peak.
_POINTS_A_RADIAN, _MIN_POINTS_A_RADIAN = 8, 20
# For each direction, this many of the grid's peaks are climbed, if they are this high.
_CANDIDATES, _WORTH_CLIMBING = 5, 0.7
# A climb halves its step whenever it fails, so this many leave it about a thousandth of the grid's.
_CLIMBS = 24
# Lobes that this many bands share are shared by all. The grid is scanned in fewer, if it would need more phasors.
_MAX_BANDS, _MAX_PHASORS = 24, 10**7
_PHASORS_AT_ONCE = 2**20
# Two directions are distinct if one on the way between them is this many times as unlike, and more than by rounding.
_DIP, _ROUNDING = 1.5, 1e-7
_GOLDEN = (5**0.5 - 1) / 2


class Twins(NamedTuple):
    """For each direction, the distinct one that is most like it, and their likeness: zero if none comes close."""

    directions: np.ndarray
    likeness: np.ndarray


class Beams:
    """An array's likeness of directions, among those that it may report.

    Args:
        array: The sensors. Their gains and coupling are ignored, and sources are taken as far.
        sector_deg: As in `Prior`.
        weights: `(bands,)`: what each band counts for. By default they count alike.
    """

    def __init__(
        self, array: AnyArray, sector_deg: tuple[float, float] | None = None, weights: np.ndarray | None = None
    ) -> None:
        manifold = far(manifold_of(array, np.float64, sector_deg=sector_deg))
        (sensors, kind, bands), radius = manifold.cycles.shape, 0.5 / float(manifold.beamwidth[0])
        self._on_sphere, self._sector, self._limits = array.elevation, manifold.sector, manifold.limits
        self._normal = np.pad(np.asarray(manifold.normal)[:, 0], (0, 3 - kind))
        self._step = 1 / max(_POINTS_A_RADIAN * radius, _MIN_POINTS_A_RADIAN)
        self._grid = self.spread(round(4 * np.pi / self._step**2 if array.elevation else 2 * np.pi / self._step))
        affordable = int(np.clip(_MAX_PHASORS // (len(self._grid) * sensors + 1), 1, _MAX_BANDS))
        weights = np.ones(bands) if weights is None else weights
        self._bands, self._scanned = (_sampled(manifold, weights, count) for count in (_MAX_BANDS, affordable))

    def spread(self, count: int) -> np.ndarray:
        """`(..., 3)`: of this many evenly spread directions, those that may be reported."""
        shares = (np.arange(count) + 0.5) / count
        up, turns = (2 * shares - 1, np.arange(count) * _GOLDEN) if self._on_sphere else (0 * shares, shares)
        around = np.sqrt(1 - up**2) * np.exp(2j * np.pi * turns)
        directions = np.stack([around.real, around.imag, up], axis=1)
        return directions[self._is_allowed(directions)]

    def likeness(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Of unit vectors `(..., 3)`, which broadcast."""
        manifold, weights = self._bands
        return np.abs(np.sum(_waves(manifold, first).conj() * _waves(manifold, second), axis=-1)) ** 2 @ weights

    def twins(self, directions: np.ndarray) -> Twins:
        """For `(count, 3)` unit vectors."""
        found = Twins(directions.copy(), np.zeros(len(directions)))
        if not len(self._grid):  # The sector is narrower than a lobe.
            return found
        owners, starts = self._peaks(directions)
        tops, heights = self._climbed(directions[owners], starts)
        distinct = self._has_dip(directions[owners], tops, heights)
        for owner, top, height in zip(owners[distinct], tops[distinct], heights[distinct], strict=True):
            if height > found.likeness[owner]:
                found.directions[owner], found.likeness[owner] = top, height
        return found

    def _in_sector(self, directions: np.ndarray) -> np.ndarray:
        (middle,), (half,) = np.array([[0], [np.pi]]) if self._sector is None else np.asarray(self._sector)
        (low,), (high,) = np.array([[-2], [2]]) if self._limits is None else np.asarray(self._limits)
        x, y, z = np.moveaxis(directions, -1, 0)
        return (np.abs(np.angle((x + 1j * y) * np.exp(-1j * middle))) <= half) & (low <= z) & (z <= high)

    def _is_allowed(self, directions: np.ndarray) -> np.ndarray:
        """Of a direction and its exact mirror image only one counts: the half space is stated, not warned of."""
        heights, images = directions @ self._normal, mirrored(directions, self._normal)
        return self._in_sector(directions) & ((heights >= 0) | ~self._in_sector(images))

    def _peaks(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The highest local maxima on the grid, each with the number of the direction that it resembles."""
        from scipy.spatial import KDTree

        manifold, weights = self._scanned
        own = _waves(manifold, directions).conj().transpose(1, 2, 0)
        parts = np.array_split(self._grid, 1 + len(self._grid) * own[..., 0].size // _PHASORS_AT_ONCE)
        values = np.concatenate(
            [np.tensordot(weights, np.abs(_waves(manifold, part).swapaxes(0, 1) @ own) ** 2, 1) for part in parts]
        )
        points, owners = np.nonzero(values > _WORTH_CLIMBING)
        _, near = KDTree(self._grid).query(self._grid[points], 9, distance_upper_bound=1.6 * self._step)
        around = np.pad(values, ((0, 1), (0, 0)))[near, owners[:, None]]  # a missing neighbour is the added row
        peaks = np.flatnonzero(values[points, owners] >= around.max(1))
        peaks = peaks[np.lexsort((-values[points, owners][peaks], owners[peaks]))]
        peaks = peaks[np.arange(len(peaks)) - np.searchsorted(owners[peaks], owners[peaks]) < _CANDIDATES]
        return owners[peaks], self._grid[points[peaks]]

    def _climbed(self, directions: np.ndarray, tops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A compass search from each start."""
        steps, heights, rows = np.full(len(tops), self._step / 2), self.likeness(directions, tops), np.arange(len(tops))
        for _ in range(_CLIMBS):
            east = _unit(np.cross([0, 0, 1], tops) + 1e-12)
            ways = np.stack([east, np.cross(tops, east)][: 1 + self._on_sphere], axis=1)
            tried = _unit(tops[:, None] + steps[:, None, None] * np.concatenate([ways, -ways], axis=1))
            values = np.where(self._is_allowed(tried), self.likeness(directions[:, None], tried), 0)
            better = values.max(1) > heights
            tops = np.where(better[:, None], tried[rows, values.argmax(1)], tops)
            heights, steps = np.maximum(heights, values.max(1)), np.where(better, steps, steps / 2)
        return tops, heights

    def _has_dip(self, directions: np.ndarray, tops: np.ndarray, heights: np.ndarray) -> np.ndarray:
        shares = (np.arange(1, 9) * _GOLDEN % 1)[:, None, None]  # uneven, so that they cannot all fall on lobes
        # Opposite directions have no shortest way between them, and the small turn picks one.
        ways = _unit(np.cross(np.cross(directions, tops), directions) + 1e-9 * (np.cross([0, 0, 1], directions) + 1e-6))
        arcs = shares * np.arccos(np.clip(np.sum(directions * tops, axis=1, keepdims=True), -1, 1))
        between = np.cos(arcs) * directions + np.sin(arcs) * ways
        return 1 - self.likeness(directions, between).min(0) > _DIP * (1 - heights) + _ROUNDING


def _waves(manifold: Manifold, directions: np.ndarray) -> np.ndarray:
    """`(..., bands, M)` unit steering vectors."""
    vectors = free_response(manifold, directions.reshape(-1, 3)[:, : manifold.kind, None]).transpose(1, 2, 0)
    return _unit(vectors).reshape(*directions.shape[:-1], *vectors.shape[1:])


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _sampled(manifold: Manifold, weights: np.ndarray, count: int) -> tuple[Manifold, np.ndarray]:
    """At most this many bands, drawn by weight at uneven steps, which have no lobes of their own; and their weights."""
    weights = weights / weights.sum()
    if len(weights) <= count:
        return manifold, weights
    drawn = np.searchsorted(np.cumsum(weights), (0.5 + np.arange(count) * _GOLDEN) % 1)
    bands, times = np.unique(np.minimum(drawn, len(weights) - 1), return_counts=True)
    return in_bands(manifold, bands), times / count
