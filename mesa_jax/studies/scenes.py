"""What is wrong with the sensors in each trial. The methods are not told."""

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax._checks import InputError
from mesa_jax._pytree import replaced
from mesa_jax.arrays.coordinates import (
    angles_between,
    as_directions,
    directions_of,
    mirrored,
    towards,
    with_partner,
    wrap_deg,
)
from mesa_jax.arrays.kinds import AnyArray, is_measured
from mesa_jax.arrays.linear import LinearArray, grid_step, phasor
from mesa_jax.arrays.sensors import SensorArray
from mesa_jax.simulation.sampling import draw_uniform
from mesa_jax.simulation.scene import Scene
from mesa_jax.studies import settings
from mesa_jax.studies.arrays import view_of
from mesa_jax.studies.settings import IMPERFECTIONS, Signals, SweepPoint

# Folded into the scene's key, so that a trial has the same sources and snapshots with and without imperfections.
_STREAM = 2**30
_COUPLING_READERS: settings.Readers = {
    "first": IMPERFECTIONS["coupling"],
    "phase_deg": settings.number,
    "phase_step_deg": settings.number,
    "reach": partial(settings.number, low=1),
}


class Coupling(NamedTuple):
    """Sensors k steps apart, up to `reach`, are coupled by `first exp(j (phase + (k - 1) phase_step)) / k`."""

    phase_deg: float = 0.0
    phase_step_deg: float = 0.0
    reach: float = 3.0

    def pattern(self, array: AnyArray) -> np.ndarray:
        """The coefficients for `first = 1`, with zeros on the diagonal."""
        steps = _steps_apart(array)
        phases = np.radians(self.phase_deg + (steps - 1) * self.phase_step_deg)
        return np.where(steps.round(9) <= self.reach, np.exp(1j * phases) / steps, 0) * (1 - np.eye(len(steps)))


def _steps_apart(array: Any) -> np.ndarray:
    """In grid steps, or off a grid in halves of the shortest wavelength; and at least 1."""
    if hasattr(array, "indices"):
        places = np.array(array.indices)
    elif hasattr(array, "positions"):
        places = 2 * np.asarray(array.positions) / np.min(array.wavelengths)
    else:
        raise InputError("coupling falls with the distance between sensors, and this array has no positions.")
    places = places.reshape(len(places), -1)
    return np.maximum(np.linalg.norm(places[:, None] - places[None], axis=2), 1)


def read_coupling(key: str, value: Any) -> dict[str, float]:
    """The settings of the coupling. A number stands for `first`."""
    return settings.settings(key, value if isinstance(value, Mapping) else {"first": value}, _COUPLING_READERS)


class Imperfections(NamedTuple):
    """Which kinds a study has. Their sizes are each point's own."""

    sensor_errors: bool = False
    unequal_noise: bool = False
    coupling: Coupling | None = None

    def draw(self, scene_key: Array, point: SweepPoint, num_sensors: int) -> tuple[Array | None, Array | None]:
        """One trial's complex gains, and its sensors' noise powers over the nominal one. None for a kind not drawn."""
        if not (self.sensor_errors or self.unequal_noise):
            return None, None
        key, dtype = jax.random.fold_in(scene_key, _STREAM), jnp.result_type(point.snr_db)
        radial, angular = draw_uniform(key, (2, 3, num_sensors), dtype)
        gain, phase, noise = jnp.sqrt(-2 * jnp.log1p(-radial)) * phasor(angular).real  # Box and Muller
        gains = 10 ** (point.gain_error_db * gain / 20) * phasor(point.phase_error_deg * phase / 360)
        noise_ratios = 10 ** (point.noise_spread_db * noise / 10)
        return gains if self.sensor_errors else None, noise_ratios if self.unequal_noise else None

    def actual(self, array: AnyArray, gains: Array | None, first_coupling: Any) -> AnyArray:
        """The array as it really is in one trial."""
        if gains is not None:
            array = replaced(array, gains=gains if array.gains is None else gains * array.gains.astype(gains.dtype))
        if self.coupling is None:
            return array
        own = np.eye(array.num_sensors) if array.coupling is None else np.asarray(array.coupling)
        return replaced(array, coupling=own + first_coupling * jnp.asarray(self.coupling.pattern(array) @ own))


# ~ The scene at each point of a study, fixed or random, and the refusal of scenes that cannot exist.

PLACEMENTS = ("frequencies", "angles_deg", "evenly_spaced", "random")
# Nearer endfire, angle errors grow without limit and hide every other effect.
DEFAULT_SECTOR_DEG = (-60.0, 60.0)
# Sums such as 0.1 + 0.4 must not be refused for their rounding.
_ROUNDING = 1e-12

_RANDOM_READERS: settings.Readers = {
    "sector_deg": settings.sector,
    "elevation_range_deg": partial(settings.interval, limit=90),
    "min_separation_deg": partial(settings.number, low=0),
    "frequency_range": partial(settings.interval, limit=0.5),
    "min_separation": partial(settings.number, low=0),
    "power_range_db": partial(settings.number, low=0, high=200),
}


def read_random(key: str, value: Any) -> dict[str, Any]:
    """The settings of random scenes. `True` stands for the defaults."""
    given = settings.settings(key, {} if value is True else value, _RANDOM_READERS)
    if given.keys() & {"sector_deg", "min_separation_deg"} and given.keys() & {"frequency_range", "min_separation"}:
        raise InputError(
            "random mixes degrees and frequency. Use sector_deg with min_separation_deg, "
            "or frequency_range with min_separation."
        )
    return given


@dataclass(frozen=True)
class Scenes:
    """How sources are placed. `places` is their list, or the two ends of their range, in degrees or in frequency."""

    array: Any
    placement: str
    in_degrees: bool
    places: tuple[float, ...]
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
    def build(
        cls, array: LinearArray, placement: str, given: Any, powers: Any, correlated: tuple[int, ...], phase_deg: float
    ) -> "Scenes":
        """From the value `given` to the key `placement`."""
        if placement != "random":
            return cls(array, placement, placement == "angles_deg", given, powers, correlated, phase_deg)
        in_degrees = not given.keys() & {"frequency_range", "min_separation"}
        gap = given.get("min_separation_deg", given.get("min_separation", 0.0))
        low, high = given.get("sector_deg", DEFAULT_SECTOR_DEG)
        if not in_degrees:
            low, high = given.get("frequency_range", (-visible_edge(array), visible_edge(array)))
            high = min(high, low + 1 - gap)  # the two ends meet around the circle
        spread = given.get("power_range_db", 0.0)
        return cls(array, placement, in_degrees, (low, high), powers, correlated, phase_deg, gap, spread)

    @property
    def is_random(self) -> bool:
        """Whether each trial has a scene of its own."""
        return self.placement == "random"

    def scene(self, key: Array, point: SweepPoint, num_sources: int, paired: bool) -> Scene:
        """The scene of one trial. The point's values may be traced; a fixed scene ignores the key."""
        dtype = jnp.result_type(point.snr_db)
        place_draws, power_draws = draw_uniform(key, (2, num_sources), dtype)
        powers = jnp.asarray(self.powers[:num_sources] if isinstance(self.powers, tuple) else self.powers, dtype)
        if self.power_range_db:
            powers = powers * 10 ** (self.power_range_db * (power_draws - 0.5) / 10)
        correlation = self._correlation(point, num_sources)
        distances = self.distances[:num_sources] if isinstance(self.distances, tuple) else self.distances
        return self._placed(
            key, place_draws, point, paired, powers=powers, correlation=correlation, distances=distances
        )

    def _placed(self, key: Array, draws: Array, point: SweepPoint, paired: bool, **signals: Any) -> Scene:
        places = self._places(draws, point, paired)
        frequencies = self.array.to_frequencies(places) if self.in_degrees else places
        return Scene(frequencies, noise_power=10 ** (-point.snr_db / 10), **signals)

    def _places(self, draws: Array, point: SweepPoint, paired: bool) -> Array:
        if self.is_random:
            places = self._random_places(draws[: len(draws) - paired], point.separation)
        else:
            places = jnp.asarray(self._fixed_places(len(draws) - paired), draws.dtype)
        return jnp.append(places, places[-1] + point.separation) if paired else places

    def _fixed_places(self, count: int) -> np.ndarray:
        if self.placement == "evenly_spaced":
            return np.linspace(self.places[0], self.places[1], count, endpoint=False)
        return np.array(self.places[:count])

    def _random_places(self, draws: Array, room: Any) -> Array:
        """Uniform over all sets that keep the least gap, in random order, with `room` more above the last."""
        rank = jnp.sum(draws[:, None] > draws[None], axis=1)
        return self.places[0] + self._slack(draws.size, room) * draws + self.min_gap * rank + room * (rank > rank[-1])

    def _slack(self, count: int, room: Any) -> Any:
        return self.places[1] - self.places[0] - (count - 1) * self.min_gap - room

    def _correlation(self, point: SweepPoint, num_sources: int) -> Array | None:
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
        if self.placement in ("frequencies", "angles_deg") and placed > len(self.places):
            raise InputError(f"num_sources is {count}, but {self.placement} lists only {len(self.places)}.")
        for name, listed in (("powers", self.powers), ("distances", self.distances)):
            if isinstance(listed, tuple) and len(listed) < count:
                raise InputError(f"{name} lists {len(listed)} for {count} sources. Give one number, or one each.")
        members = set(self.correlated)
        if members and (len(members) < max(2, len(self.correlated)) or max(members) >= count):
            raise InputError(
                f"correlated_sources must name two or more different sources among {count}, counted from 0; "
                f"got {list(self.correlated)}."
            )
        self._check_placement(point)

    def check_reported(self, point: SweepPoint, side_chosen: bool) -> None:
        """Refuse a source that every method must return as its mirror image. A grid's frequencies have none."""

    def _check_placement(self, point: SweepPoint) -> None:
        if self.is_random:
            self._check_room(point)
            self._check_visible(np.array(self.places))
        else:
            places = self._fixed_places(point.num_sources - bool(point.separation))
            self._check_places(np.append(places, places[-1] + point.separation) if point.separation else places)

    def _check_room(self, point: SweepPoint) -> None:
        if self._slack(point.num_sources - bool(point.separation), point.separation) <= 0:
            raise InputError(
                f"random: {point.num_sources} sources do not fit between {self.places[0]:g} and {self.places[1]:g} at "
                "this separation. Widen the range, or lower the separation or num_sources."
            )

    def _check_visible(self, places: np.ndarray) -> None:
        limit = 90 if self.in_degrees else visible_edge(self.array)
        if np.abs(places).max() > limit + _ROUNDING:
            raise InputError(
                f"{self.placement}: a source would be at {max(places, key=abs):g}, but this array sees only "
                f"{-limit:g} to {limit:g}{' degrees' if self.in_degrees else ' cycles per grid step'}."
            )

    def _check_places(self, places: np.ndarray) -> None:
        self._check_visible(places)
        frequencies = self.array.spacing * np.sin(np.radians(places)) if self.in_degrees else places
        gaps = grid_step(self.array) * (frequencies[:, None] - frequencies[None])
        for first, second in np.argwhere(np.triu(np.abs(gaps - np.round(gaps)) < _ROUNDING, 1)):
            raise InputError(
                f"{self.placement}: the sources at {places[first]:g} and {places[second]:g} are one direction to "
                "this array. Move or remove one."
            )


def visible_edge(array: LinearArray) -> float:
    """The largest frequency at which a study can place a source."""
    return min(array.spacing, 0.5)


# ~ The scenes of a `SensorArray`, whose sources lie anywhere round the circle or on the sphere.

# Nearer a plane's horizon, errors in elevation grow without limit and hide every other effect.
_DEFAULT_ELEVATIONS_DEG = (30.0, 90.0)
# On the sphere a scene is drawn until it fits. A study is refused unless enough of a sample do, about 1 in 500;
# at half that rate, the tries run out less than once in 1e13 trials.
_SAMPLE, _MIN_FITTING, _MAX_TRIES = 20_000, 40, 30_000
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
                raise InputError(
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
        return lax.while_loop(lambda carry: ~carry[2] & (carry[0] < _MAX_TRIES), draw, start)[1]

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
            raise InputError(f"separation_deg is {point.separation:g}, but no two directions are over 180 apart.")
        if is_measured(self.array):  # It refuses a direction that was not measured.
            self.array.steering(*self._reach(point)[:: 1 + 6 * self.is_random].T)
        if not self.is_random:
            self._check_distinct(self._reach(point))
        elif not self.elevations:
            self._check_room(point)
        elif self.min_gap or point.separation:
            size = min(_SAMPLE, _SAMPLE_PAIRS // point.num_sources**2 + 1)
            draws = np.random.default_rng(0).random((size, point.num_sources, 2))
            if self._candidates(draws, point.separation or None, np)[1].sum() < min(_MIN_FITTING, size):
                raise InputError(
                    f"random: {point.num_sources} sources rarely or never fit at this separation. Widen sector_deg or "
                    "elevation_range_deg, or lower the separation or num_sources."
                )

    def _check_distinct(self, directions: np.ndarray) -> None:
        vectors = towards(directions)
        gaps = np.minimum(
            *(angles_between(vectors, way) for way in (vectors, mirrored(vectors, np.array(self.mirror))))
        )
        for first, second in np.argwhere(np.triu(gaps < _SAME_DEG, 1)):
            raise InputError(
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
            raise InputError(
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
