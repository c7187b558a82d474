"""The description of a Monte Carlo sweep."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

from mesa_jax.arrays.linear import LinearArray
from mesa_jax.montecarlo.definition.arrays import array_record, build_array
from mesa_jax.montecarlo.definition.directions import DirectionScenes
from mesa_jax.montecarlo.definition.imperfections import Imperfections
from mesa_jax.montecarlo.definition.keys import IMPERFECTIONS, READERS, SWEEPABLE
from mesa_jax.montecarlo.definition.methods import SETTINGS, Method, check_distinct, pick
from mesa_jax.montecarlo.definition.point import Point
from mesa_jax.montecarlo.definition.scenes import PLACEMENTS, Scenes, visible_edge

# These change what is run on the data, or how much of it, and not the data.
_NOT_DATA = ("methods", *SETTINGS, "coverage", "num_trials", "title")


@dataclass(frozen=True, kw_only=True, eq=False)
class Study:
    """A Monte Carlo sweep. The arguments are also the keys of a study file, and all are checked at once.

    Place the sources with one of `frequencies`, `angles_deg`, `evenly_spaced` and `random`.

    Args:
        array: A `LinearArray` or a `SensorArray`, a line's indices, or a name such as `"mra:6"` or `"circular:5,0.42"`.
        positions: In place of `array`: those of a `SensorArray`.
        spacing: The grid step in wavelengths, for indices or a name. The default is 0.5.
        wavelengths: One, or one for each band. The array's lengths are then in their unit.
        elevation: Whether elevations are estimated too. It ends up in `array`, as do `positions` and `wavelengths`.
        frequencies: Fixed sources, in cycles per grid step.
        angles_deg: Fixed sources: azimuths, which for a `LinearArray` are from broadside.
        elevations_deg: Their elevations: one for all, or one each. The default is 0.
        evenly_spaced: `[start, stop]`: source k of K is at the frequency `start + (stop - start) k / K`.
        random: A new scene in each trial: a mapping with any of `sector_deg`, `min_separation_deg`
            (or `frequency_range`, `min_separation`), `elevation_range_deg` and `power_range_db`.
        num_sources: K. Of a fixed list, the first K are used.
        separation: Adds a last source this far above the one before it, in frequency.
        separation_deg: The same, for scenes given in degrees.
        powers: One for all sources, or one each.
        snr_db: The noise power is `10^(-snr_db/10)`.
        num_snapshots: The snapshots behind each covariance.
        correlation: The modulus of the correlation between `correlated_sources`, from 0 to 1.
        correlated_sources: Their places in the list, from 0. The default is the first two.
        correlation_phase_deg: The phase of the correlation between each of them and the next.
        gain_error_db: The standard deviation of the sensors' gains, drawn in each trial. The methods are not told.
        phase_error_deg: Likewise, of their phases.
        noise_spread_db: Likewise, of their noise powers.
        sweep: One of `snr_db`, `num_snapshots`, `num_sources`, `separation`, `separation_deg`, `correlation`,
            `gain_error_db`, `phase_error_deg` and `noise_spread_db`, mapped to its values.
        methods: Names such as `"mesa"` or `"wls+refine"`, `Method`s, or your own estimators.
        prior: A `Prior` for each `"mesa"` among the methods that has none of its own.
        model: Likewise, a `Model`, a mapping of its flags, `"auto"` or `"ideal"`.
        effort: Likewise, `MesaOptions.effort`.
        coverage: Whether to measure how often 95% intervals hold the truth, for MESA and refined methods.
        num_trials: Trials at each point.
        seed: With the swept value and the trial's number, it alone sets a trial's data.
        precision: `"double"` or `"single"`, whatever `jax_enable_x64` is.
        title: Shown above tables and figures.

    Example:
        >>> study = Study(array="mra:6", angles_deg=[-20, 5], num_snapshots=100, sweep={"snr_db": [0, 10]})
        >>> [point.snr_db for point in study.points]
        [0.0, 10.0]
    """

    array: Any = None
    positions: Any = None
    spacing: float | None = None
    wavelengths: Any = None
    elevation: bool | None = None
    frequencies: Any = None
    angles_deg: Any = None
    elevations_deg: Any = None
    evenly_spaced: Any = None
    random: Any = None
    num_sources: int | None = None
    separation: float | None = None
    separation_deg: float | None = None
    powers: Any = 1.0
    snr_db: float | None = None
    num_snapshots: int | None = None
    correlation: float | None = None
    correlated_sources: Any = None
    correlation_phase_deg: float | None = None
    gain_error_db: float | None = None
    phase_error_deg: float | None = None
    noise_spread_db: float | None = None
    sweep: Any = None
    methods: Any = ("mesa",)
    prior: Any = None
    model: Any = None
    effort: float | None = None
    coverage: bool = False
    num_trials: int = 200
    seed: int = 0
    precision: str = "double"
    title: str | None = None

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self)[1:]:
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                object.__setattr__(self, field.name, READERS[field.name](field.name, value))
        array = build_array(self.array, self.positions, self.spacing, self.wavelengths, self.elevation)
        # The array now holds these, and `dataclasses.replace` must not apply them to it again.
        spacing = self.spacing if isinstance(array, LinearArray) and self.wavelengths is None else None
        self.__dict__.update(array=array, positions=None, spacing=spacing, wavelengths=None, elevation=None)
        self._check_keys_suit_array()
        self._check_keys_agree()
        self._check_scenes()
        self._check_methods()

    @property
    def swept(self) -> str:
        """The swept quantity. A study with no sweep is one point of a sweep over SNR."""
        return next(iter(self.sweep or ["snr_db"]))

    @cached_property
    def points(self) -> tuple[Point, ...]:
        """The settings at each swept value, in ascending order."""
        return tuple(map(self._point, self.sweep[self.swept] if self.sweep else [self.snr_db]))

    @cached_property
    def points_by_count(self) -> dict[int, tuple[Point, ...]]:
        """The points that have each number of sources. They share a compilation."""
        return {count: tuple(points) for count, points in groupby(self.points, lambda point: point.num_sources)}

    @cached_property
    def scenes(self) -> Scenes:
        """The rule that gives the scene at each point."""
        placement = next(name for name in PLACEMENTS if self._has(name))
        given = getattr(self, placement)
        correlated = (self.correlated_sources or (0, 1)) if self._has("correlation") else ()
        signals = {"powers": self.powers, "correlated": correlated, "phase_deg": self.correlation_phase_deg or 0.0}
        if isinstance(self.array, LinearArray):
            if placement == "random" and not given and self._has("separation"):
                given = {"frequency_range": (-visible_edge(self.array), visible_edge(self.array))}
            scenes = Scenes.build(self.array, placement, given, **signals)
        else:
            scenes = DirectionScenes.around(self.array, placement, given, self.elevations_deg, **signals)
        kinds = Imperfections(self._has("gain_error_db") or self._has("phase_error_deg"), self._has("noise_spread_db"))
        return dataclasses.replace(scenes, imperfections=kinds)

    @cached_property
    def all_methods(self) -> tuple[Method, ...]:
        """The methods, with the study's own `prior`, `model`, `effort` and `coverage` filled in."""
        settings = {name: getattr(self, name) for name in SETTINGS}
        return tuple(method.with_defaults(self.coverage, **settings) for method in self.methods)

    def with_methods(self, names: Sequence[str]) -> "Study":
        """The same study with these methods alone: labels or names of its own, or names of built-in ones."""
        shared: dict[str, Any] = dict.fromkeys(SETTINGS)
        return dataclasses.replace(self, methods=pick(self.all_methods, names), coverage=False, **shared)

    def data_record(self) -> dict[str, Any]:
        """Every setting that bears on the data, as JSON values. Studies that agree here can share a folder."""
        names = [field.name for field in dataclasses.fields(self) if field.name not in ("array", *_NOT_DATA)]
        record = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        return _as_json(record | array_record(self.array))

    def _has(self, name: str) -> bool:
        return getattr(self, name) is not None or name in (self.sweep or {})

    def _point(self, value: Any) -> Point:
        given = {name: getattr(self, name) for name in SWEEPABLE} | {self.swept: value}
        separation = given["separation"] or given["separation_deg"] or 0.0
        count = given["num_sources"] or len(self.frequencies or self.angles_deg) + bool(separation)
        sizes = {name: given[name] or 0.0 for name in ("correlation", *IMPERFECTIONS)}
        return Point(value, given["snr_db"], given["num_snapshots"], count, separation, **sizes)

    def _check_keys_suit_array(self) -> None:
        given = {name for name in READERS if self._has(name)} | set(self.random or ())
        for name in ("frequencies", "evenly_spaced", "separation", "frequency_range", "min_separation"):
            if name in given and not isinstance(self.array, LinearArray):
                raise ValueError(
                    f"{name} is in frequency, which needs a LinearArray's grid. Place this array's sources in degrees, "
                    "with angles_deg, separation_deg, or random's sector_deg and min_separation_deg."
                )
        for name in ("elevations_deg", "elevation_range_deg"):
            if name in given and not getattr(self.array, "elevation", False):
                raise ValueError(
                    f"{name} needs an array that estimates elevation: a plane or a solid, with elevation on."
                )
        if given >= {"elevations_deg", "random"}:
            raise ValueError("elevations_deg is for fixed sources. Give random an elevation_range_deg in its place.")

    def _check_scenes(self) -> None:
        # Random sources that fit at the widest separation, which comes last, fit at all of them.
        scenes, side_chosen = self.scenes, any(method.chooses_side for method in self.all_methods)
        for point in {
            (point.num_sources, scenes.is_random or point.separation): point for point in self.points
        }.values():
            scenes.check(point)
            if isinstance(scenes, DirectionScenes):
                scenes.check_reported(point, side_chosen)

    def _check_keys_agree(self) -> None:
        placements = [name for name in PLACEMENTS if self._has(name)]
        if len(placements) != 1:
            raise ValueError(
                f"Place the sources with one of {', '.join(PLACEMENTS)}; got {' and '.join(placements) or 'none'}."
            )
        if self.sweep and getattr(self, self.swept) is not None:
            raise ValueError(f"{self.swept} is both fixed and swept. Remove one of the two.")
        for name in ("snr_db", "num_snapshots", *([] if self.frequencies or self.angles_deg else ["num_sources"])):
            if not self._has(name):
                raise ValueError(f"{name} is missing. Give it a value, or a list of values under sweep.")
        for name in ("correlated_sources", "correlation_phase_deg"):
            if self._has(name) and not self._has("correlation"):
                raise ValueError(f"{name} has no effect without correlation. Give its modulus, from 0 to 1.")
        right, wrong = ("separation", "separation_deg")[:: -1 if self.scenes.in_degrees else 1]
        if self._has(wrong):
            unit = "degrees" if self.scenes.in_degrees else "frequency"
            raise ValueError(f"The sources are placed in {unit}, so use {right} in place of {wrong}.")

    def _check_methods(self) -> None:
        for name in SETTINGS:
            if self._has(name) and not any(method.estimator == "mesa" for method in self.methods):
                raise ValueError(f"{name} applies to the method 'mesa' alone, which is not among the methods.")
        if self.coverage and not any(method.coverage for method in self.all_methods):
            raise ValueError("coverage applies to MESA and to refined methods, and there is none among the methods.")
        check_distinct(self.methods)
        for method in self.all_methods:
            obstacles = [method.obstacle(self.array, count) for count in self.points_by_count]
            if all(obstacles):
                raise ValueError(f"methods: {method.key} applies at no point of this study. {obstacles[0]}")


def _as_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _as_json(item) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return list(map(_as_json, value))
    return "inf" if value == math.inf else value
