"""The scenes of a `SensorArray`, whose sources lie anywhere round the circle or on the sphere."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax.arrays.measured import MeasuredArray
from mesa_jax.arrays.sensors import SensorArray
from mesa_jax.arrays.sphere import (
    angles_between,
    as_directions,
    directions_of,
    mirrored,
    towards,
    with_partner,
    wrap_deg,
)
from mesa_jax.montecarlo.definition.arrays import view_of
from mesa_jax.montecarlo.definition.point import SweepPoint
from mesa_jax.montecarlo.definition.scenes import DEFAULT_SECTOR_DEG, Scenes
from mesa_jax.simulation.scene import Scene
from mesa_jax.simulation.wishart import draw_uniform

# Nearer a plane's horizon, errors in elevation grow without limit and hide every other effect.
_DEFAULT_ELEVATIONS_DEG = (30.0, 90.0)
# On the sphere a scene is drawn until it fits. A study is refused unless enough of a sample do, about 1 in 500;
# at half that rate, the tries run out less than once in 1e13 trials.
_SAMPLE, _LEAST_FITTING, _MOST_TRIES = 20_000, 40, 30_000
# That sample holds at most this many pairs of sources, so that the check is quick.
_SAMPLE_PAIRS = 4 * 10**6
# Directions closer than this many degrees are one; so near a mirror plane, a source is in it.
_SAME_DEG = 1e-6
# Points along each angle at which a random scene's range is tested against the mirror plane.
_RANGE_POINTS = 181


@dataclass(frozen=True)
class DirectionScenes(Scenes):
    """`places` holds azimuths. `elevations` is likewise a list or a range, and empty for an array without them."""

    elevations: tuple[float, ...] = ()
    mirror: tuple[float, ...] = (0.0, 0.0, 0.0)
    on_grid: ClassVar[bool] = False

    @classmethod
    def around(
        cls, array: SensorArray, placement: str, given: Any, elevations: Any, **signals: Any
    ) -> "DirectionScenes":
        """From the value `given` to the key `placement`, and that of `elevations_deg`."""
        mirror = tuple(view_of(array)["mirror"])
        if placement != "random":
            each = elevations if isinstance(elevations, tuple) else (elevations or 0.0,) * len(given)
            if len(each) != len(given):
                raise ValueError(
                    f"elevations_deg lists {len(each)} for {len(given)} angles_deg. Give one number, or one each."
                )
            return cls(array, placement, True, given, elevations=each * array.elevation, mirror=mirror, **signals)
        gap, spread = given.get("min_separation_deg", 0.0), given.get("power_range_db", 0.0)
        low, high = given.get("sector_deg") or _default_sector(mirror)
        if not array.elevation:
            high = min(high, low + 360 - gap)  # the two ends meet around the circle
        ends = given.get("elevation_range_deg", _DEFAULT_ELEVATIONS_DEG) * array.elevation
        drawn = {"min_gap": gap, "power_range_db": spread, "elevations": ends}
        return cls(array, placement, True, (low, high), mirror=mirror, **drawn, **signals)

    def _placed(self, key: Array, draws: Array, point: SweepPoint, paired: bool, **signals: Any) -> Scene:
        if not self.elevations:
            directions = as_directions(self._places(draws, point, paired), xp=jnp)
        elif self.is_random:
            directions = self._draw_until_fit(key, draws, point.separation if paired else None)
        else:
            directions = jnp.asarray(self._fixed(len(draws) - paired), draws.dtype)
            directions = with_partner(directions, point.separation, jnp) if paired else directions
        elevations = directions[:, 1] if self.elevations else None
        return Scene.from_angles(wrap_deg(directions[:, 0]), point.snr_db, elevations_deg=elevations, **signals)

    def _random_places(self, draws: Array, room: Any) -> Array:
        if self.places[1] < self.places[0] + 360 - self.min_gap:
            return super()._random_places(draws, room)
        # The whole circle has no ends, so the others are placed from the first source, which may be anywhere.
        return super()._random_places((draws - draws[0]) % 1, room) + 360 * draws[0]

    def _fixed(self, count: int) -> np.ndarray:
        return as_directions(np.array(self.places), np.array(self.elevations) if self.elevations else None)[:count]

    def _draw_until_fit(self, key: Array, like: Array, separation: Any) -> Array:
        def draw(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            tries = carry[0] + 1
            draws = draw_uniform(jax.random.fold_in(key, tries), (len(like), 2), like.dtype)
            return tries, *self._candidates(draws, separation, jnp)

        start = (jnp.int32(0), jnp.zeros((len(like), 2), like.dtype), jnp.bool_(False))
        return lax.while_loop(lambda carry: ~carry[2] & (carry[0] < _MOST_TRIES), draw, start)[1]

    def _candidates(self, draws: Any, separation: Any, xp: Any) -> tuple[Any, Any]:
        """Directions uniform in solid angle from `(..., K, 2)` draws, and whether each set keeps its gaps and range."""
        (low, high), count = self.places, draws.shape[-2]
        bottom, top = (math.sin(math.radians(end)) for end in self.elevations)
        up = xp.degrees(xp.arcsin(bottom + (top - bottom) * draws[..., 1]))
        directions, inside = as_directions(low + (high - low) * draws[..., 0], up, xp), True
        first, second = np.triu_indices(count, 1)
        if separation is not None:
            directions = with_partner(directions[..., :-1, :], separation, xp)
            azimuth, up = directions[..., -1, 0], directions[..., -1, 1]
            inside = ((azimuth - low) % 360 <= high - low) & (up >= self.elevations[0]) & (up <= self.elevations[1])
            first, second = first[:-1], second[:-1]
        vectors = towards(directions, xp)
        return directions, inside & (angles_between(vectors, vectors, xp)[..., first, second] >= self.min_gap).all(-1)

    def _check_placement(self, point: SweepPoint) -> None:
        if point.separation > 180:
            raise ValueError(f"separation_deg is {point.separation:g}, but no two directions are over 180 apart.")
        if isinstance(self.array, MeasuredArray):  # It refuses a direction that was not measured.
            self.array.steering(*self._reach(point)[:: 1 + 6 * self.is_random].T)
        if not self.is_random:
            self._check_distinct(self._reach(point))
        elif not self.elevations:
            self._check_room(point)
        elif self.min_gap or point.separation:
            size = min(_SAMPLE, _SAMPLE_PAIRS // point.num_sources**2 + 1)
            draws = np.random.default_rng(0).random((size, point.num_sources, 2))
            if self._candidates(draws, point.separation or None, np)[1].sum() < min(_LEAST_FITTING, size):
                raise ValueError(
                    f"random: {point.num_sources} sources rarely or never fit at this separation. Widen sector_deg or "
                    "elevation_range_deg, or lower the separation or num_sources."
                )

    def _check_distinct(self, directions: np.ndarray) -> None:
        vectors = towards(directions)
        gaps = np.minimum(
            *(angles_between(vectors, way) for way in (vectors, mirrored(vectors, np.array(self.mirror))))
        )
        for first, second in np.argwhere(np.triu(gaps < _SAME_DEG, 1)):
            raise ValueError(
                f"angles_deg: the sources at {self._name(directions[first])} and {self._name(directions[second])} are "
                "one direction to this array. Move or remove one."
            )

    def check_reported(self, point: SweepPoint, side_chosen: bool) -> None:
        """Refuse a source that every method must return as its mirror image."""
        if not any(self.mirror) or (side_chosen and _facing(self.mirror) is not None):
            return
        directions, normal = self._reach(point), np.array(self.mirror)
        heights = towards(directions) @ normal
        if heights.min() < -math.radians(_SAME_DEG):
            worst = directions[heights.argmin()]
            image = directions_of(mirrored(towards(worst), normal))
            other = "" if _facing(self.mirror) is None else ", or give mesa a prior whose sector_deg chooses the side"
            raise ValueError(
                f"{self.placement}: a source would be at {self._name(worst)}, which this array cannot tell from "
                f"{self._name(image)}: it reports only {self.array.half_space}. Keep the sources there{other}."
            )

    def _reach(self, point: SweepPoint) -> np.ndarray:
        """A fixed scene's directions, or a grid over all that a random one can have."""
        if self.is_random:
            ranges = (np.linspace(ends[0], ends[1], _RANGE_POINTS) for ends in (self.places, self.elevations or (0, 0)))
            return as_directions(*np.meshgrid(*ranges)).reshape(-1, 2)
        if point.separation:
            return with_partner(self._fixed(point.num_sources - 1), point.separation)
        return self._fixed(point.num_sources)

    def _name(self, direction: np.ndarray) -> str:
        azimuth, elevation = direction.round(3) + 0.0
        return f"{azimuth:g}" + f" (elevation {elevation:g})" * bool(self.elevations)


def _facing(mirror: tuple[float, ...]) -> float | None:
    """The azimuth of the half space that is reported, unless it holds every azimuth alike."""
    x, y, _ = mirror
    return math.degrees(math.atan2(y, x)) if math.hypot(x, y) > math.radians(_SAME_DEG) else None


def _default_sector(mirror: tuple[float, ...]) -> tuple[float, float]:
    middle = _facing(mirror)
    return (-180.0, 180.0) if middle is None else (middle + DEFAULT_SECTOR_DEG[0], middle + DEFAULT_SECTOR_DEG[1])
