"""`Study`: the description of a Monte Carlo sweep, and the checks that refuse a mistake in it before any work."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import groupby
from typing import Any

from mesa_jax._checks import InputError
from mesa_jax.arrays.kinds import band_axis, has_grid, is_measured
from mesa_jax.studies import validators
from mesa_jax.studies.arrays import array_record, build_array, read_positions, read_wavelengths
from mesa_jax.studies.imperfections import Coupling, Imperfections, Signals, read_coupling, read_impulses, read_signals
from mesa_jax.studies.methods import MESA_SETTINGS, Method, as_method, check_distinct, select_methods
from mesa_jax.studies.records import as_json
from mesa_jax.studies.scenes import PLACEMENTS, DirectionScenes, Scenes, max_visible_frequency, read_random
from mesa_jax.studies.sweep import IMPERFECTIONS, SWEEPABLE, SweepPoint, read_sweep, split_key

# Trial numbers are folded into keys as 32-bit words.
MAX_TRIALS = 10**9
# Each method is compiled, and has a curve in the figure.
_MAX_METHODS = 200
# Samples in one trial, over all sensors and bands: the first takes a gigabyte to hold, the second ten seconds to draw.
_MAX_SAMPLES_HELD, _MAX_SAMPLES_DRAWN = 2**24, 2**28
# These keys change what is run on the data, or how much of it, and not the data.
_NOT_DATA = ("methods", *MESA_SETTINGS, "coverage", "count", "num_trials", "min_outliers", "keep", "title")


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
        distances: The sources' distances, as in `Scene`: one for all, or one each. By default they are far.
        powers: One for all sources, or one each.
        snr_db: The noise power is `10^(-snr_db/10)`.
        num_snapshots: The snapshots behind each covariance.
        correlation: The modulus of the correlation between `correlated_sources`, from 0 to 1.
        correlated_sources: Their indices in the list, from 0. The default is the first two.
        correlation_phase_deg: The phase of the correlation between each of them and the next.
        gain_error_db: The standard deviation of the sensors' gains, drawn in each trial. Unknown to the methods.
        phase_error_deg: Likewise, of their phases.
        noise_spread_db: Likewise, of their noise powers.
        coupling: A mapping with `first`, and any of `phase_deg`, `phase_step_deg` and `reach`: sensors k steps apart,
            up to `reach`, are coupled by `first exp(j (phase + (k - 1) phase_step)) / k`. Unknown to the methods.
        signals: `"gaussian"`, the default, or `"qpsk"`.
        impulses: A mapping: that `share` of the snapshots has `power_db` more noise.
        sweep: One or two of `array`, `snr_db`, `num_snapshots`, `num_sources`, `separation`, `separation_deg`,
            `correlation`, `gain_error_db`, `phase_error_deg`, `noise_spread_db` and `coupling`, mapped to their
            values. The last is the x axis, and the first of two gives a panel each.
        methods: Names such as `"mesa"` or `"wls+refine"`, `Method`s, or your own estimators.
        prior: A `Prior` for each `"mesa"` among the methods that has none of its own.
        model: Likewise, a `Model`, a mapping of its flags, `"auto"` or `"ideal"`.
        effort: Likewise, `MesaOptions.effort`.
        coverage: Whether to measure how often 95% intervals hold the truth, for MESA and refined methods.
        count: Whether to measure how often `"mesa"` counts the sources right, and MDL and AIC where they apply.
        num_trials: Trials at each point, or with `min_outliers` the most.
        min_outliers: Stops each point at the first trial by which every method that locates has had so many outliers.
        keep: `"all"`, or `"outliers"` to store only those trials and each point's first few, beside sums over all.
        seed: With the swept value and the trial's number, it alone sets a trial's data.
        precision: `"double"` or `"single"`, whatever `jax_enable_x64` is.
        title: Shown above tables and figures.

    Examples:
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
    coupling: Any = None
    signals: str | None = None
    impulses: Any = None
    sweep: Any = None
    methods: Any = ("mesa",)
    prior: Any = None
    model: Any = None
    effort: float | None = None
    coverage: bool = False
    count: bool = False
    num_trials: int = 200
    seed: int = 0
    precision: str = "double"
    title: str | None = None
    distances: Any = None
    min_outliers: int | None = None
    keep: str = "all"

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self)[1:]:
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                object.__setattr__(self, field.name, _VALIDATORS[field.name](field.name, value))
        for name in self.sweep or ():
            if self._fixed(name) is not None:
                raise InputError(f"{name} is both fixed and swept. Remove one of the two.")
        if self.split != "array":
            array = build_array(self.array, self.positions, self.spacing, self.wavelengths, self.elevation)
            # The array now holds these, and `dataclasses.replace` must not apply them to it again.
            spacing = self.spacing if has_grid(array) and self.wavelengths is None else None
            self.__dict__.update(array=array, positions=None, spacing=spacing, wavelengths=None, elevation=None)
        if not self.split:
            self._check_keys_suit_array()
            self._check_keys_agree()
            self._check_scenes()
            self._check_snapshots()
        self._check_methods()

    @property
    def swept(self) -> str:
        """The last swept key. A study with no sweep is one point of a sweep over SNR."""
        return [*(self.sweep or ["snr_db"])][-1]

    @property
    def split(self) -> str | None:
        """The swept key that gives a part for each of its values: the array, or else the first of two."""
        return split_key(self.sweep)

    @cached_property
    def parts(self) -> dict[Any, "Study"]:
        """For each value of `split`, the study that has it fixed; or else this study alone.

        Only a part has one array, and so `points_by_count` and `scenes`.
        """
        return {value: self._part(value) for value in self.sweep[self.split]} if self.split else {None: self}

    @cached_property
    def points(self) -> tuple[SweepPoint, ...]:
        """The settings at each swept value, in ascending order, part by part."""
        if self.split:
            return tuple(point for part in self.parts.values() for point in part.points)
        return tuple(map(self._point, self.sweep[self.swept] if self.sweep else [self.snr_db]))

    @cached_property
    def points_by_count(self) -> dict[int, tuple[SweepPoint, ...]]:
        """The points that have each number of sources. They share a compilation."""
        return {count: tuple(points) for count, points in groupby(self.points, lambda point: point.num_sources)}

    @cached_property
    def scenes(self) -> Scenes:
        """The rule that gives the scene at each point."""
        placement = next(name for name in PLACEMENTS if self._has(name))
        given = getattr(self, placement)
        correlated = (self.correlated_sources or (0, 1)) if self._has("correlation") else ()
        sources = {"powers": self.powers, "correlated": correlated, "phase_deg": self.correlation_phase_deg or 0.0}
        if has_grid(self.array):
            if placement == "random" and not given and self._has("separation"):
                given = {"frequency_range": (-max_visible_frequency(self.array), max_visible_frequency(self.array))}
            scenes = Scenes.for_grid(self.array, placement, given, **sources)
        else:
            scenes = DirectionScenes.for_directions(self.array, placement, given, self.elevations_deg, **sources)
        coupling = Coupling(**{name: value for name, value in (self.coupling or {}).items() if name != "first"})
        kinds = Imperfections(
            sensor_errors=self._has("gain_error_db") or self._has("phase_error_deg"),
            unequal_noise=self._has("noise_spread_db"),
            coupling=coupling if self._has("coupling") else None,
        )
        signals = Signals(self.signals == "qpsk", **self.impulses or {})
        return dataclasses.replace(scenes, imperfections=kinds, signals=signals, distances=self.distances)

    @cached_property
    def all_methods(self) -> tuple[Method, ...]:
        """The methods with the study's own settings filled in, followed by MDL and AIC if `count` adds them."""
        if self.split:
            return tuple({method.key: method for part in self.parts.values() for method in part.all_methods}.values())
        settings = {name: getattr(self, name) for name in MESA_SETTINGS}
        listed = [method.with_defaults(self.coverage, self.count, **settings) for method in self.methods]
        has_full_rank = min(point.num_snapshots for point in self.points) >= self.array.num_sensors
        keys = [method.key for method in listed]
        criteria = [Method(name) for name in ("mdl", "aic") if self.count and has_full_rank and name not in keys]
        return (*listed, *(method for method in criteria if not self.why_inapplicable(method)))

    def why_inapplicable(self, method: Method) -> str | None:
        """Return why the method applies at no point, or None if it applies at some."""
        parts = self.parts.values()
        reasons = [method.why_inapplicable(part.array, count) for part in parts for count in part.points_by_count]
        return reasons[0] if all(reasons) else None

    def with_methods(self, names: Sequence[str]) -> "Study":
        """Return the same study with these methods alone: labels or names of its own, or names of built-in ones."""
        shared: dict[str, Any] = dict.fromkeys(MESA_SETTINGS)
        methods = select_methods(self.all_methods, names)
        return dataclasses.replace(self, methods=methods, coverage=False, count=False, **shared)

    def data_record(self) -> dict[str, Any]:
        """Return every setting that bears on the data, as JSON values. Studies that agree here can share a folder."""
        names = [field.name for field in dataclasses.fields(self) if field.name not in ("array", *_NOT_DATA)]
        record = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        if self.split:  # each part's own record holds its array
            sweep = {name: list(values) for name, values in self.sweep.items()}
            return as_json(record | {"sweep": sweep, "split": self.split})
        of_array = array_record(self.array)
        if "coupling" in record and "coupling" in of_array:  # the methods are told of the array's, and not of this one
            record["hidden_coupling"] = record.pop("coupling")
        return as_json(record | of_array)

    def _has(self, name: str) -> bool:
        """Return whether the key is given, either fixed or swept."""
        return getattr(self, name) is not None or name in (self.sweep or {})

    def _fixed(self, name: str) -> Any:
        """Return the fixed value of a key that could be swept. Of the coupling's table, only `first` could."""
        return (self.coupling or {}).get("first") if name == "coupling" else getattr(self, name)

    def _part(self, value: Any) -> "Study":
        """Return the study with the key `split` fixed at this value."""
        assert self.split is not None
        given = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        given["sweep"] = {name: items for name, items in self.sweep.items() if name != self.split} or None
        fixed = self.sweep["array"][value] if self.split == "array" else value
        given[self.split] = (self.coupling or {}) | {"first": value} if self.split == "coupling" else fixed
        try:
            return _Part(**given)
        except InputError as error:
            raise InputError(f"With {self.split} = {value}: {error}") from None

    def _point(self, value: Any) -> SweepPoint:
        """Return the settings at this value of the swept key."""
        given = {name: self._fixed(name) for name in SWEEPABLE} | {self.swept: value}
        separation = given["separation"] or given["separation_deg"] or 0.0
        count = given["num_sources"] or len(self.frequencies or self.angles_deg) + bool(separation)
        sizes = {name: given[name] or 0.0 for name in ("correlation", *IMPERFECTIONS)}
        return SweepPoint(value, given["snr_db"], given["num_snapshots"], count, separation, **sizes)

    def _check_keys_suit_array(self) -> None:
        given = {name for name in _VALIDATORS if self._has(name)} | set(self.random or ())
        for name in ("frequencies", "evenly_spaced", "separation", "frequency_range", "min_separation"):
            if name in given and not has_grid(self.array):
                raise InputError(
                    f"{name} is in frequency, which needs a LinearArray's grid. Place this array's sources in degrees, "
                    "with angles_deg, separation_deg, or random's sector_deg and min_separation_deg."
                )
        for name in ("elevations_deg", "elevation_range_deg"):
            if name in given and not getattr(self.array, "elevation", False):
                raise InputError(
                    f"{name} needs an array that estimates elevation: a plane or a solid, with elevation on."
                )
        if "distances" in given and is_measured(self.array):
            raise InputError("A measured response holds at the distance at which it was measured. Leave distances out.")
        if given >= {"elevations_deg", "random"}:
            raise InputError("elevations_deg is for fixed sources. Give random an elevation_range_deg in its place.")

    def _check_scenes(self) -> None:
        # Random sources that fit at the widest separation, which comes last, fit at all of them.
        scenes, is_resolved = self.scenes, any(method.resolves_mirror_ambiguity for method in self.all_methods)
        distinct = {(point.num_sources, scenes.is_random or point.separation): point for point in self.points}
        for point in distinct.values():
            scenes.check(point)
            scenes.check_mirror_ambiguity(point, is_resolved)
        if scenes.imperfections.coupling:
            scenes.imperfections.coupling.coefficients(self.array)  # it refuses an array with no positions

    def _check_snapshots(self) -> None:
        """Refuse more snapshots than can be held or drawn, where a covariance cannot be drawn without them."""
        longest = max(point.num_snapshots for point in self.points)
        holders = [method.key for method in self.all_methods if method.needs_snapshots]
        limit = (_MAX_SAMPLES_HELD if holders else _MAX_SAMPLES_DRAWN) // (
            self.array.num_sensors * math.prod(band_axis(self.array))
        )
        if longest > limit and (holders or not self.scenes.signals.gaussian):
            why = f"{holders[0]} needs them all at once" if holders else "QPSK and impulses are drawn one by one"
            raise InputError(f"num_snapshots is {longest}, but {why}, so on this array the limit is {limit}.")

    def _check_keys_agree(self) -> None:
        placements = [name for name in PLACEMENTS if self._has(name)]
        if len(placements) != 1:
            raise InputError(
                f"Place the sources with one of {', '.join(PLACEMENTS)}; got {' and '.join(placements) or 'none'}."
            )
        if self.coupling is not None and "first" not in self.coupling and "coupling" not in (self.sweep or {}):
            raise InputError("coupling needs first, the modulus for neighbours, or a list of them under sweep.")
        for name in ("snr_db", "num_snapshots", *([] if self.frequencies or self.angles_deg else ["num_sources"])):
            if not self._has(name):
                raise InputError(f"{name} is missing. Give it a value, or a list of values under sweep.")
        for name in ("correlated_sources", "correlation_phase_deg"):
            if self._has(name) and not self._has("correlation"):
                raise InputError(f"{name} has no effect without correlation. Give its modulus, from 0 to 1.")
        right, wrong = ("separation_deg", "separation") if self.scenes.in_degrees else ("separation", "separation_deg")
        if self._has(wrong):
            unit = "degrees" if self.scenes.in_degrees else "frequency"
            raise InputError(f"The sources are placed in {unit}, so use {right} in place of {wrong}.")

    def _check_methods(self) -> None:
        for name in MESA_SETTINGS:
            if self._has(name) and not any(method.estimator == "mesa" for method in self.methods):
                raise InputError(f"{name} applies to the method 'mesa' alone, which is not among the methods.")
        if self.coverage and not any(method.coverage for method in self.all_methods):
            raise InputError("coverage applies to MESA and to refined methods, and there is none among the methods.")
        if self.count and not any(method.count for method in self.all_methods):
            raise InputError("count applies to mesa, which is not among the methods, and MDL and AIC do not apply.")
        if self.min_outliers and not any(method.locates for method in self.methods):
            raise InputError("min_outliers needs a method that locates the sources, and these only count them.")
        check_distinct(self.methods)
        for method in self.all_methods:
            if reason := self.why_inapplicable(method):
                raise InputError(f"methods: {method.key} applies at no point of this study. {reason}")
        for value, part in self.parts.items():
            if all(map(part.why_inapplicable, part.all_methods)):
                raise InputError(f"With {self.split} = {value}, none of the methods applies.")


class _Part(Study):
    """A study at one value of its `split`. The whole checks the methods, since each need apply in one part only."""

    def _check_methods(self) -> None:
        pass


def _read_methods(key: str, value: Any) -> tuple[Method, ...]:
    is_single = isinstance(value, str | Method) or callable(value)
    return validators.sequence(key, [value] if is_single else value, lambda _, item: as_method(item), _MAX_METHODS)


# Each checks one key's value alone. `Study` then checks that the keys agree.
_VALIDATORS: validators.Validators = {
    **SWEEPABLE,
    "positions": read_positions,
    "spacing": validators.positive,
    "wavelengths": read_wavelengths,
    "elevation": validators.flag,
    "frequencies": partial(validators.sequence, validate=partial(validators.number, low=-0.5, high=0.5)),
    "angles_deg": partial(validators.sequence, validate=partial(validators.number, low=-360, high=360)),
    "elevations_deg": partial(validators.one_or_many, validate=partial(validators.number, low=-90, high=90)),
    "evenly_spaced": partial(validators.interval, limit=1),
    "random": read_random,
    "powers": partial(validators.one_or_many, validate=validators.positive),
    "distances": partial(validators.one_or_many, validate=validators.positive),
    "correlated_sources": partial(validators.sequence, validate=partial(validators.integer, low=0)),
    "correlation_phase_deg": validators.number,
    "coupling": read_coupling,
    "signals": read_signals,
    "impulses": read_impulses,
    "sweep": read_sweep,
    "methods": _read_methods,
    **MESA_SETTINGS,
    "coverage": validators.flag,
    "count": validators.flag,
    "num_trials": partial(validators.integer, high=MAX_TRIALS),
    "seed": partial(validators.integer, low=0, high=2**63 - 1),
    "min_outliers": partial(validators.integer, high=MAX_TRIALS),
    "keep": partial(validators.choice, choices=("all", "outliers")),
    "precision": partial(validators.choice, choices=("double", "single")),
    "title": validators.text_or_none,
}
