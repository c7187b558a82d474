"""The scene at each point of a study, fixed or random, and the refusal of scenes that cannot exist."""

import cmath
import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax.arrays.linear import LinearArray, grid_step
from mesa_jax.montecarlo.definition import values
from mesa_jax.montecarlo.definition.imperfections import Imperfections
from mesa_jax.montecarlo.definition.point import SweepPoint
from mesa_jax.montecarlo.definition.signals import Signals
from mesa_jax.simulation.scene import Scene
from mesa_jax.simulation.wishart import draw_uniform

PLACEMENTS = ("frequencies", "angles_deg", "evenly_spaced", "random")
# Nearer endfire, angle errors grow without limit and hide every other effect.
DEFAULT_SECTOR_DEG = (-60.0, 60.0)
# Sums such as 0.1 + 0.4 must not be refused for their rounding.
_ROUNDING = 1e-12

_RANDOM_READERS: values.Readers = {
    "sector_deg": values.sector,
    "elevation_range_deg": partial(values.interval, limit=90),
    "min_separation_deg": partial(values.number, low=0),
    "frequency_range": partial(values.interval, limit=0.5),
    "min_separation": partial(values.number, low=0),
    "power_range_db": partial(values.number, low=0, high=200),
}


def read_random(key: str, value: Any) -> dict[str, Any]:
    """The settings of random scenes. `True` stands for the defaults."""
    given = values.settings(key, {} if value is True else value, _RANDOM_READERS)
    if given.keys() & {"sector_deg", "min_separation_deg"} and given.keys() & {"frequency_range", "min_separation"}:
        raise ValueError(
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
            raise ValueError(
                f"num_sources: {count} sources are more than this array's coarray can resolve, which is "
                f"{self.array.max_sources}. Use fewer sources or a larger array."
            )
        if placed < 1:
            raise ValueError("A separation needs two sources, but num_sources is 1.")
        if self.placement in ("frequencies", "angles_deg") and placed > len(self.places):
            raise ValueError(f"num_sources is {count}, but {self.placement} lists only {len(self.places)}.")
        for name, listed in (("powers", self.powers), ("distances", self.distances)):
            if isinstance(listed, tuple) and len(listed) < count:
                raise ValueError(f"{name} lists {len(listed)} for {count} sources. Give one number, or one each.")
        members = set(self.correlated)
        if members and (len(members) < max(2, len(self.correlated)) or max(members) >= count):
            raise ValueError(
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
            raise ValueError(
                f"random: {point.num_sources} sources do not fit between {self.places[0]:g} and {self.places[1]:g} at "
                "this separation. Widen the range, or lower the separation or num_sources."
            )

    def _check_visible(self, places: np.ndarray) -> None:
        limit = 90 if self.in_degrees else visible_edge(self.array)
        if np.abs(places).max() > limit + _ROUNDING:
            raise ValueError(
                f"{self.placement}: a source would be at {max(places, key=abs):g}, but this array sees only "
                f"{-limit:g} to {limit:g}{' degrees' if self.in_degrees else ' cycles per grid step'}."
            )

    def _check_places(self, places: np.ndarray) -> None:
        self._check_visible(places)
        frequencies = self.array.spacing * np.sin(np.radians(places)) if self.in_degrees else places
        gaps = grid_step(self.array) * (frequencies[:, None] - frequencies[None])
        for first, second in np.argwhere(np.triu(np.abs(gaps - np.round(gaps)) < _ROUNDING, 1)):
            raise ValueError(
                f"{self.placement}: the sources at {places[first]:g} and {places[second]:g} are one direction to "
                "this array. Move or remove one."
            )


def visible_edge(array: LinearArray) -> float:
    """The largest frequency at which a study can place a source."""
    return min(array.spacing, 0.5)
