"""The scene at each point of a study, fixed or random, and the refusal of scenes that cannot exist.

`Scenes` serves a `LinearArray`, and `DirectionScenes` any other array, whose sources lie anywhere round the circle or
on the sphere. A scene is *paired* if the study has a `separation`: its last source then follows the one before at that
distance.
"""

import cmath
import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax._checks import InputError
from mesa_jax.arrays.coordinates import (
    angles_between,
    append_neighbour,
    as_directions,
    directions_of,
    mirrored,
    towards,
    wrap_deg,
)
from mesa_jax.arrays.kinds import is_measured
from mesa_jax.arrays.linear import LinearArray, grid_step
from mesa_jax.arrays.sensors import SensorArray
from mesa_jax.simulation.sampling import draw_uniform
from mesa_jax.simulation.scene import Scene
from mesa_jax.studies import validators
from mesa_jax.studies.arrays import field_of_view
from mesa_jax.studies.imperfections import Imperfections, Signals
from mesa_jax.studies.sweep import SweepPoint

PLACEMENTS = ("frequencies", "angles_deg", "evenly_spaced", "random")
# Nearer endfire, angle errors grow without limit and hide every other effect.
_DEFAULT_SECTOR_DEG = (-60.0, 60.0)
# Sums such as 0.1 + 0.4 must not be refused for their rounding.
_TOLERANCE = 1e-12
_RANDOM_VALIDATORS: validators.Validators = {
    "sector_deg": validators.sector,
    "elevation_range_deg": partial(validators.interval, limit=90),
    "min_separation_deg": partial(validators.number, low=0),
    "frequency_range": partial(validators.interval, limit=0.5),
    "min_separation": partial(validators.number, low=0),
    "power_range_db": partial(validators.number, low=0, high=200),
}


def read_random(key: str, value: Any) -> dict[str, Any]:
    """Return the settings of random scenes. `True` stands for the defaults."""
    given = validators.table(key, {} if value is True else value, _RANDOM_VALIDATORS)
    if given.keys() & {"sector_deg", "min_separation_deg"} and given.keys() & {"frequency_range", "min_separation"}:
        raise InputError(
            "random mixes degrees and frequency. Use sector_deg with min_separation_deg, "
            "or frequency_range with min_separation."
        )
    return given


@dataclass(frozen=True)
class Scenes:
    """The rule that gives each trial's scene on a `LinearArray`.

    Attributes:
        placement: Which of `PLACEMENTS` the study uses.
        locations: The fixed sources, or the two ends of their range: in degrees if `in_degrees`, or else in frequency.
        correlated: The indices of the correlated sources, with `phase_deg` between each and the next.
        min_gap: The minimum separation of random sources.
    """

    array: Any
    placement: str
    in_degrees: bool
    locations: tuple[float, ...]
    powers: float | tuple[float, ...]
    correlated: tuple[int, ...]
    phase_deg: float
    min_gap: float = 0.0
    power_range_db: float = 0.0
    imperfections: Imperfections = field(default_factory=Imperfections)
    signals: Signals = field(default_factory=Signals)
    distances: float | tuple[float, ...] | None = None
    # Whether the sources have frequencies, in which their errors are measured.
    on_grid: ClassVar[bool] = True

    @classmethod
    def for_grid(
        cls, array: LinearArray, placement: str, given: Any, powers: Any, correlated: tuple[int, ...], phase_deg: float
    ) -> "Scenes":
        """Return the rule for the value `given` to the key `placement`."""
        if placement != "random":
            return cls(array, placement, placement == "angles_deg", given, powers, correlated, phase_deg)
        in_degrees = not given.keys() & {"frequency_range", "min_separation"}
        gap = given.get("min_separation_deg", given.get("min_separation", 0.0))
        low, high = given.get("sector_deg", _DEFAULT_SECTOR_DEG)
        if not in_degrees:
            low, high = given.get("frequency_range", (-max_visible_frequency(array), max_visible_frequency(array)))
            high = min(high, low + 1 - gap)  # the two ends meet around the circle
        spread = given.get("power_range_db", 0.0)
        return cls(array, placement, in_degrees, (low, high), powers, correlated, phase_deg, gap, spread)

    @property
    def is_random(self) -> bool:
        """Whether each trial has a scene of its own."""
        return self.placement == "random"

    def scene(self, key: Array, point: SweepPoint, num_sources: int, paired: bool) -> Scene:
        """Return the scene of one trial. The point's values may be traced, and a fixed scene ignores the key."""
        dtype = jnp.result_type(point.snr_db)
        location_draws, power_draws = draw_uniform(key, (2, num_sources), dtype)
        powers = jnp.asarray(self.powers[:num_sources] if isinstance(self.powers, tuple) else self.powers, dtype)
        if self.power_range_db:
            powers = powers * 10 ** (self.power_range_db * (power_draws - 0.5) / 10)
        correlation = self._correlation(point, num_sources)
        distances = self.distances[:num_sources] if isinstance(self.distances, tuple) else self.distances
        return self._place_sources(
            key, location_draws, point, paired, powers=powers, correlation=correlation, distances=distances
        )

    def _place_sources(self, key: Array, draws: Array, point: SweepPoint, paired: bool, **sources: Any) -> Scene:
        """Return the `Scene` with these properties of its sources, placed by the uniform `draws` if it is random."""
        locations = self._locations(draws, point, paired)
        frequencies = self.array.to_frequencies(locations) if self.in_degrees else locations
        return Scene(frequencies, noise_power=10 ** (-point.snr_db / 10), **sources)

    def _locations(self, draws: Array, point: SweepPoint, paired: bool) -> Array:
        if self.is_random:
            locations = self._random_locations(draws[: len(draws) - paired], point.separation)
        else:
            locations = jnp.asarray(self._fixed_locations(len(draws) - paired), draws.dtype)
        return jnp.append(locations, locations[-1] + point.separation) if paired else locations

    def _fixed_locations(self, count: int) -> np.ndarray:
        if self.placement == "evenly_spaced":
            return np.linspace(self.locations[0], self.locations[1], count, endpoint=False)
        return np.array(self.locations[:count])

    def _random_locations(self, draws: Array, separation: Any) -> Array:
        """Return unsorted locations, uniform over all that keep `min_gap`, with `separation` free above the last."""
        rank = jnp.sum(draws[:, None] > draws[None], axis=1)
        packed = self.locations[0] + self._free_range(draws.size, separation) * draws
        return packed + self.min_gap * rank + separation * (rank > rank[-1])

    def _free_range(self, count: int, separation: Any) -> Any:
        """Return the length of the range that the gaps between `count` sources leave."""
        return self.locations[1] - self.locations[0] - (count - 1) * self.min_gap - separation

    def _correlation(self, point: SweepPoint, num_sources: int) -> Array | None:
        """Return the matrix of correlation coefficients, or None for uncorrelated sources."""
        if not self.correlated:
            return None
        phases = np.zeros(num_sources, complex)
        phases[list(self.correlated)] = cmath.rect(1, -math.radians(self.phase_deg)) ** np.arange(len(self.correlated))
        identity = np.eye(num_sources)
        return point.correlation * jnp.asarray(np.outer(phases, phases.conj()) * (1 - identity)) + identity

    def check(self, point: SweepPoint) -> None:
        """Refuse a point whose scene cannot exist or cannot be resolved by the array."""
        count, placed = point.num_sources, point.num_sources - bool(point.separation)
        if count > self.array.max_sources:
            raise InputError(
                f"num_sources: {count} sources are more than this array's coarray can resolve, which is "
                f"{self.array.max_sources}. Use fewer sources or a larger array."
            )
        if placed < 1:
            raise InputError("A separation needs two sources, but num_sources is 1.")
        if self.placement in ("frequencies", "angles_deg") and placed > len(self.locations):
            raise InputError(f"num_sources is {count}, but {self.placement} lists only {len(self.locations)}.")
        for name, values in (("powers", self.powers), ("distances", self.distances)):
            if isinstance(values, tuple) and len(values) < count:
                raise InputError(f"{name} lists {len(values)} for {count} sources. Give one number, or one each.")
        members = set(self.correlated)
        if members and (len(members) < max(2, len(self.correlated)) or max(members) >= count):
            raise InputError(
                f"correlated_sources must name two or more different sources among {count}, counted from 0; "
                f"got {list(self.correlated)}."
            )
        self._check_placement(point)

    def check_mirror_ambiguity(self, point: SweepPoint, is_resolved: bool) -> None:
        """Refuse a source that every method must return as its mirror image. A frequency has no such image."""

    def _check_placement(self, point: SweepPoint) -> None:
        if self.is_random:
            self._check_range(point)
            self._check_visible(np.array(self.locations))
        else:
            locations = self._fixed_locations(point.num_sources - bool(point.separation))
            if point.separation:
                locations = np.append(locations, locations[-1] + point.separation)
            self._check_locations(locations)

    def _check_range(self, point: SweepPoint) -> None:
        if self._free_range(point.num_sources - bool(point.separation), point.separation) <= 0:
            raise InputError(
                f"random: {point.num_sources} sources do not fit between {self.locations[0]:g} and "
                f"{self.locations[1]:g} at this separation. Widen the range, or lower the separation or num_sources."
            )

    def _check_visible(self, locations: np.ndarray) -> None:
        limit = 90 if self.in_degrees else max_visible_frequency(self.array)
        if np.abs(locations).max() > limit + _TOLERANCE:
            raise InputError(
                f"{self.placement}: a source would be at {max(locations, key=abs):g}, but this array sees only "
                f"{-limit:g} to {limit:g}{' degrees' if self.in_degrees else ' cycles per grid step'}."
            )

    def _check_locations(self, locations: np.ndarray) -> None:
        """Refuse fixed sources that are out of view, or that alias to one direction."""
        self._check_visible(locations)
        frequencies = self.array.spacing * np.sin(np.radians(locations)) if self.in_degrees else locations
        gaps = grid_step(self.array) * (frequencies[:, None] - frequencies[None])
        for first, second in np.argwhere(np.triu(np.abs(gaps - np.round(gaps)) < _TOLERANCE, 1)):
            raise InputError(
                f"{self.placement}: the sources at {locations[first]:g} and {locations[second]:g} are one direction to "
                "this array. Move or remove one."
            )


def max_visible_frequency(array: LinearArray) -> float:
    """Return the largest frequency at which a study can place a source."""
    return min(array.spacing, 0.5)


# Nearer a plane's horizon, errors in elevation grow without limit and hide every other effect.
_DEFAULT_ELEVATIONS_DEG = (30.0, 90.0)
# On the sphere a scene is drawn by rejection sampling. A study is refused unless about 1 in 500 of a test sample is
# accepted; at half that rate, the tries run out less than once in 1e13 trials.
_SAMPLE_SIZE, _MIN_ACCEPTED, _MAX_TRIES = 20_000, 40, 30_000
# That sample holds at most this many pairs of sources, so that the check is quick.
_MAX_SAMPLE_PAIRS = 4 * 10**6
# Directions closer than this are the same, and a source so near a mirror plane lies in it.
_TOLERANCE_DEG = 1e-6
# Points along each angle at which a random scene's range is tested against the mirror plane.
_RANGE_POINTS = 181
# A measured response's coverage is tested on this thinner sample of that grid.
_MEASURED_STRIDE = 7


@dataclass(frozen=True)
class DirectionScenes(Scenes):
    """The rule that gives each trial's scene on an array other than a `LinearArray`.

    `locations` holds azimuths. `elevations` is likewise a list or a range, and is empty if the array estimates none.
    `mirror` is that of the `FieldOfView`.
    """

    elevations: tuple[float, ...] = ()
    mirror: tuple[float, ...] = (0.0, 0.0, 0.0)
    on_grid: ClassVar[bool] = False

    @classmethod
    def for_directions(
        cls, array: SensorArray, placement: str, given: Any, elevations: Any, **sources: Any
    ) -> "DirectionScenes":
        """Return the rule for the value `given` to the key `placement`, and that of `elevations_deg`."""
        mirror = tuple(field_of_view(array).mirror)
        if placement != "random":
            per_source = elevations if isinstance(elevations, tuple) else (elevations or 0.0,) * len(given)
            if len(per_source) != len(given):
                raise InputError(
                    f"elevations_deg lists {len(per_source)} for {len(given)} angles_deg. Give one number, or one each."
                )
            return cls(array, placement, True, given, elevations=per_source * array.elevation, mirror=mirror, **sources)
        gap, spread = given.get("min_separation_deg", 0.0), given.get("power_range_db", 0.0)
        low, high = given.get("sector_deg") or _default_sector(mirror)
        if not array.elevation:
            high = min(high, low + 360 - gap)  # the two ends meet around the circle
        ends = given.get("elevation_range_deg", _DEFAULT_ELEVATIONS_DEG) * array.elevation
        randomness = {"min_gap": gap, "power_range_db": spread, "elevations": ends}
        return cls(array, placement, True, (low, high), mirror=mirror, **randomness, **sources)

    def _place_sources(self, key: Array, draws: Array, point: SweepPoint, paired: bool, **sources: Any) -> Scene:
        if not self.elevations:
            directions = as_directions(self._locations(draws, point, paired), xp=jnp)
        elif self.is_random:
            directions = self._sample_by_rejection(key, draws, point.separation if paired else None)
        else:
            directions = jnp.asarray(self._fixed_directions(len(draws) - paired), draws.dtype)
            directions = append_neighbour(directions, point.separation, jnp) if paired else directions
        elevations = directions[:, 1] if self.elevations else None
        return Scene.from_angles(wrap_deg(directions[:, 0]), point.snr_db, elevations_deg=elevations, **sources)

    def _random_locations(self, draws: Array, separation: Any) -> Array:
        if self.locations[1] < self.locations[0] + 360 - self.min_gap:
            return super()._random_locations(draws, separation)
        # The whole circle has no ends, so the others are placed from the first source, which may be anywhere.
        return super()._random_locations((draws - draws[0]) % 1, separation) + 360 * draws[0]

    def _fixed_directions(self, count: int) -> np.ndarray:
        return as_directions(np.array(self.locations), np.array(self.elevations) if self.elevations else None)[:count]

    def _sample_by_rejection(self, key: Array, like: Array, separation: Any) -> Array:
        """Return the first candidate directions that are accepted, in the number and precision of `like`."""

        def draw(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            tries = carry[0] + 1
            draws = draw_uniform(jax.random.fold_in(key, tries), (len(like), 2), like.dtype)
            return tries, *self._candidates(draws, separation, jnp)

        start = (jnp.int32(0), jnp.zeros((len(like), 2), like.dtype), jnp.bool_(False))
        return lax.while_loop(lambda carry: ~carry[2] & (carry[0] < _MAX_TRIES), draw, start)[1]

    def _candidates(self, draws: Any, separation: Any, xp: Any) -> tuple[Any, Any]:
        """Return directions uniform in solid angle from `(..., K, 2)` draws, and whether each set is accepted.

        It is accepted if it keeps `min_gap`, and any paired source is within the range. `xp` is NumPy or JAX's.
        """
        (low, high), count = self.locations, draws.shape[-2]
        bottom, top = (math.sin(math.radians(end)) for end in self.elevations)
        elevation = xp.degrees(xp.arcsin(bottom + (top - bottom) * draws[..., 1]))
        directions, inside = as_directions(low + (high - low) * draws[..., 0], elevation, xp), True
        first, second = np.triu_indices(count, 1)
        if separation is not None:
            directions = append_neighbour(directions[..., :-1, :], separation, xp)
            azimuth, elevation = directions[..., -1, 0], directions[..., -1, 1]
            in_sector = (azimuth - low) % 360 <= high - low
            inside = in_sector & (elevation >= self.elevations[0]) & (elevation <= self.elevations[1])
            first, second = first[:-1], second[:-1]
        vectors = towards(directions, xp)
        return directions, inside & (angles_between(vectors, vectors, xp)[..., first, second] >= self.min_gap).all(-1)

    def _check_placement(self, point: SweepPoint) -> None:
        if point.separation > 180:
            raise InputError(f"separation_deg is {point.separation:g}, but no two directions are over 180 apart.")
        if is_measured(self.array):  # its `steering` refuses a direction that was not measured
            self.array.steering(*self._possible_directions(point)[:: _MEASURED_STRIDE if self.is_random else 1].T)
        if not self.is_random:
            self._check_distinct(self._possible_directions(point))
        elif not self.elevations:
            self._check_range(point)
        elif self.min_gap or point.separation:
            size = min(_SAMPLE_SIZE, _MAX_SAMPLE_PAIRS // point.num_sources**2 + 1)
            draws = np.random.default_rng(0).random((size, point.num_sources, 2))
            if self._candidates(draws, point.separation or None, np)[1].sum() < min(_MIN_ACCEPTED, size):
                raise InputError(
                    f"random: {point.num_sources} sources rarely or never fit at this separation. Widen sector_deg or "
                    "elevation_range_deg, or lower the separation or num_sources."
                )

    def _check_distinct(self, directions: np.ndarray) -> None:
        """Refuse two sources that coincide, or that are each other's mirror images."""
        vectors = towards(directions)
        images = mirrored(vectors, np.array(self.mirror))
        gaps = np.minimum(angles_between(vectors, vectors), angles_between(vectors, images))
        for first, second in np.argwhere(np.triu(gaps < _TOLERANCE_DEG, 1)):
            raise InputError(
                f"angles_deg: the sources at {self._describe(directions[first])} and "
                f"{self._describe(directions[second])} are one direction to this array. Move or remove one."
            )

    def check_mirror_ambiguity(self, point: SweepPoint, is_resolved: bool) -> None:
        """Refuse a source that every method must return as its mirror image.

        `is_resolved` says that some method can choose the side of an upright mirror plane.
        """
        is_upright = _broadside_azimuth(self.mirror) is not None
        if not any(self.mirror) or (is_resolved and is_upright):
            return
        directions, normal = self._possible_directions(point), np.array(self.mirror)
        heights = towards(directions) @ normal
        if heights.min() < -math.radians(_TOLERANCE_DEG):
            worst = directions[heights.argmin()]
            image = directions_of(mirrored(towards(worst), normal))
            remedy = ", or give mesa a prior whose sector_deg chooses the side" if is_upright else ""
            raise InputError(
                f"{self.placement}: a source would be at {self._describe(worst)}, which this array cannot tell from "
                f"{self._describe(image)}: it reports only {self.array.half_space}. Keep the sources there{remedy}."
            )

    def _possible_directions(self, point: SweepPoint) -> np.ndarray:
        """Return a fixed scene's directions, or a grid over all that a random one can have."""
        if self.is_random:
            ranges = self.locations, self.elevations or (0, 0)
            axes = (np.linspace(ends[0], ends[1], _RANGE_POINTS) for ends in ranges)
            return as_directions(*np.meshgrid(*axes)).reshape(-1, 2)
        if point.separation:
            return append_neighbour(self._fixed_directions(point.num_sources - 1), point.separation)
        return self._fixed_directions(point.num_sources)

    def _describe(self, direction: np.ndarray) -> str:
        azimuth, elevation = direction.round(3) + 0.0
        return f"{azimuth:g}" + f" (elevation {elevation:g})" * bool(self.elevations)


def _broadside_azimuth(mirror: tuple[float, ...]) -> float | None:
    """Return the azimuth of the mirror plane's normal, or None if there is no plane or it is level."""
    x, y, _ = mirror
    return math.degrees(math.atan2(y, x)) if math.hypot(x, y) > math.radians(_TOLERANCE_DEG) else None


def _default_sector(mirror: tuple[float, ...]) -> tuple[float, float]:
    """Return the azimuths of random sources by default: round broadside if there is one, or else the whole circle."""
    broadside = _broadside_azimuth(mirror)
    if broadside is None:
        return -180.0, 180.0
    return broadside + _DEFAULT_SECTOR_DEG[0], broadside + _DEFAULT_SECTOR_DEG[1]
