"""The methods of a study: the catalogue of built-in estimators, and `Method`, an estimator with its settings."""

import dataclasses
import inspect
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.arrays.kinds import AnyArray, has_grid
from mesa_jax.arrays.linear import LinearArray
from mesa_jax.baselines.atomic_norm import ram
from mesa_jax.baselines.covariance_fitting import melt, spa, wls
from mesa_jax.baselines.mnomp import mnomp
from mesa_jax.baselines.smoothing import check_centro_symmetric, checked_smoothing
from mesa_jax.baselines.sparse import sbl, spice
from mesa_jax.baselines.spectral import bartlett, music, mvdr
from mesa_jax.baselines.subspace import (
    consecutive_lags,
    count_by_eigenvalues,
    esprit,
    is_uniform,
    root_music,
    ss_esprit,
    ss_music,
)
from mesa_jax.model.estimate import IDEAL, Model, model_flags, named_model
from mesa_jax.model.prior import Prior, check_prior
from mesa_jax.solver.api import mesa
from mesa_jax.solver.options import MAX_EFFORT, MesaOptions
from mesa_jax.studies import validators
from mesa_jax.studies.fingerprint import fingerprint

# The order of magnitude of a fast method's time for one trial.
FAST_SECONDS = 0.001
# The time for one trial of MESA-1, the quickest of the methods that count as slow.
_SLOW_SECONDS = 0.005
# Added to the revision of a method that has a model: the number of times that model selection has changed.
_MODEL_REVISIONS = 1
# The imperfections that "auto" allowed in 0.2.0 and in 0.3.0, as stored definitions list them.
_EARLIER_AUTO_MODELS = [list(vars(IDEAL))[:count] for count in (4, 5)]
# Releases up to 0.3.0 stored a digest of a user's code under these names. Its trials are rechecked instead.
_EARLIER_DIGESTS = {"code", "source"}
_REFINE_SUFFIX = "+refine"
_FLAGS = ("history", "coverage", "robust", "count", "degrees", "forward_backward")
_TABLE_KEYS = (
    "name",
    "label",
    "refine",
    "prior",
    "model",
    "effort",
    "history",
    "coverage",
    "robust",
    "count",
    "recheck",
    "forward_backward",
    "subarray",
)
_OWN_SETTINGS: validators.Validators = {
    "label": validators.text_or_none,
    "subarray": partial(validators.integer, low=2),
}
_PRIOR_VALIDATORS: validators.Validators = {
    "sector_deg": validators.sector,
    "power_spread_db": validators.positive,
    "min_separation_deg": partial(validators.number, low=0),
}


class BuiltIn(NamedTuple):
    """A built-in estimator.

    Attributes:
        limit: Gives the most sources that it can find on an array.
        limit_reason: Why it can find no more, in words that follow its title.
        rough_seconds: A trial's time on one core with well separated sources, for estimates of time and block sizes.
        options: For the three forms of MESA.
        needs_grid: Whether it takes only a `LinearArray`.
        locates: False if it only counts the sources.
        uses_dictionary: Whether it holds a grid of steering vectors for each trial.
        revision: Rises with a change that gives other answers, so that stored trials are not mixed with them. A change
            that finds the same optima keeps it.
    """

    title: str
    function: Callable[..., Any]
    limit: Callable[[Any], int] = lambda array: array.max_sources
    limit_reason: str = ""
    rough_seconds: float = FAST_SECONDS
    options: MesaOptions | None = None
    needs_grid: bool = True
    locates: bool = True
    uses_dictionary: bool = False
    revision: int = 1


def _hole_free_limit(array: LinearArray) -> int:
    return array.max_sources if consecutive_lags(array) == array.max_sources else 0


def _sensor_limit(array: AnyArray) -> int:
    return array.num_sensors - 1


def _uniform_limit(array: LinearArray) -> int:
    return array.max_sources if is_uniform(array) else 0


_NEEDS_LAGS = "needs a hole-free lag for each source"
_NEEDS_UNIFORM = "needs a uniform array"
_NEEDS_SENSORS = "needs fewer sources than sensors"

CATALOGUE = {
    "mesa": BuiltIn("MESA", mesa, options=MesaOptions(), needs_grid=False),
    "mesa_paper": BuiltIn("MESA (published)", mesa, rough_seconds=0.03, options=MesaOptions.paper()),
    "mesa_1": BuiltIn("MESA-1", mesa, rough_seconds=0.005, options=MesaOptions.paper(max_outer=1)),
    "ss_music": BuiltIn("SS-MUSIC", ss_music, consecutive_lags, _NEEDS_LAGS),
    "wls": BuiltIn("WLS", wls, _hole_free_limit, "needs a coarray with no holes"),
    "mnomp": BuiltIn("MNOMP", mnomp, _sensor_limit, _NEEDS_SENSORS),
    "ram": BuiltIn("RAM", ram, _sensor_limit, _NEEDS_SENSORS, rough_seconds=0.03),
    "melt": BuiltIn("MELT", melt, _uniform_limit, _NEEDS_UNIFORM),
    "ss_esprit": BuiltIn("SS-ESPRIT", ss_esprit, consecutive_lags, _NEEDS_LAGS),
    "music": BuiltIn("MUSIC", music, _sensor_limit, _NEEDS_SENSORS, needs_grid=False),
    "bartlett": BuiltIn("Bartlett", bartlett, needs_grid=False),
    "mvdr": BuiltIn("MVDR", mvdr, needs_grid=False),
    "spice": BuiltIn("SPICE", spice, rough_seconds=0.002, needs_grid=False, uses_dictionary=True),
    "sbl": BuiltIn("SBL", sbl, rough_seconds=0.002, needs_grid=False, uses_dictionary=True, revision=2),
    "esprit": BuiltIn("ESPRIT", esprit, _uniform_limit, _NEEDS_UNIFORM),
    "spa": BuiltIn("SPA", spa, rough_seconds=0.003),
    "root_music": BuiltIn("Root-MUSIC", root_music, _uniform_limit, _NEEDS_UNIFORM),
    "mdl": BuiltIn("MDL", count_by_eigenvalues, _sensor_limit, _NEEDS_SENSORS, needs_grid=False, locates=False),
    "aic": BuiltIn("AIC", count_by_eigenvalues, _sensor_limit, _NEEDS_SENSORS, needs_grid=False, locates=False),
}


@dataclass(frozen=True, eq=False)
class Method:
    """An estimator in a study, with settings of its own.

    Args:
        estimator: A built-in name, or a function `(covariance, array, num_sources)` of one trial that returns an
            `Estimate` or the frequencies. For a `SensorArray`, azimuths in degrees take their place, or with elevation
            `(azimuths, elevations)`. It is also given `noise_power` and `num_snapshots` if it names them, and
            the `([bands,] M, L)` snapshots in place of the covariance if its first parameter is named `snapshots`.
        label: Its name in tables, files and figures.
        refine: Whether to finish each estimate with `refine`.
        prior: A `Prior`, for `"mesa"` or for the refinement of another method.
        model: Likewise a `Model`, a mapping of its flags, `"auto"` or `"ideal"`.
        effort: For `"mesa"`, `MesaOptions.effort`.
        history: For the three forms of MESA, whether to keep the likelihood of each MM step.
        coverage: Whether to keep each trial's `standard_errors`, and measure how often 95% intervals hold the truth.
        robust: Whether it is given the `robust_covariance` of the snapshots.
        count: For `"mesa"`, whether it also counts the sources. Your own function is then given None for
            `num_sources`, and returns its count alone.
        forward_backward: For `"root_music"`, `"esprit"` and `"music"`, whether to average forward and backward.
        subarray: For the first two, the number of sensors in each subarray of spatial smoothing.
        degrees: Whether your own function returns angles in degrees for a `LinearArray` too.
        jit: False for a function that JAX cannot trace. It is then called once a trial, with NumPy arrays.
        recheck: Whether a resumed study solves a few stored trials again, and refuses other answers. False is for a
            function that draws something at random once in each process, such as a seed.

    Examples:
        >>> Method("wls", refine=True).key
        'wls+refine'
    """

    estimator: str | Callable[..., Any]
    _: KW_ONLY
    label: str | None = None
    refine: bool = False
    prior: Prior | None = None
    model: Model | Mapping[str, bool] | str | None = None
    effort: float | None = None
    history: bool = False
    coverage: bool = False
    robust: bool = False
    count: bool = False
    forward_backward: bool = False
    subarray: int | None = None
    degrees: bool = False
    jit: bool = True
    recheck: bool = True
    # A function sent to another process loses its identity, so its compilation is found by this instead.
    _token: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex, init=False, repr=False)

    def __post_init__(self) -> None:
        for name in ("refine", "jit", "recheck", *_FLAGS):
            validators.flag(name, getattr(self, name))
        if not callable(self.estimator):
            name = _normalise_name(validators.text("A method's name", self.estimator))
            self.__dict__.update(
                estimator=name.removesuffix(_REFINE_SUFFIX), refine=self.refine or name.endswith(_REFINE_SUFFIX)
            )
        for name, validate in (_OWN_SETTINGS | MESA_SETTINGS).items():
            if getattr(self, name) is not None:
                self.__dict__[name] = validate(name, getattr(self, name))
        self._check_settings()
        self.__dict__["count"] = self.count or not self.locates

    def _check_settings(self) -> None:
        if isinstance(self.estimator, str) and self.estimator not in CATALOGUE:
            raise InputError(
                f"Unknown method {self.estimator!r} in methods. Did you mean "
                f"{validators.closest_match(self.estimator, CATALOGUE)!r}? The methods are {', '.join(CATALOGUE)}."
            )
        if self.effort is not None and self.estimator != "mesa":
            raise InputError(f"effort applies to the method 'mesa' alone, not to {self.key!r}.")
        for name in ("prior", "model"):
            if getattr(self, name) is not None and self.estimator != "mesa" and not self.refine:
                raise InputError(f"{name} applies to the method 'mesa' and to refined methods, not to {self.key!r}.")
        for name in self.smoothing:
            takers = [key for key, entry in CATALOGUE.items() if name in inspect.signature(entry.function).parameters]
            if self.estimator not in takers:
                raise InputError(f"{name} applies to {', '.join(takers)}, not to {self.key!r}.")
        if self.history and not (self.entry and self.entry.options):
            raise InputError(f"history needs MM steps, which mesa, mesa_paper and mesa_1 have, not {self.key!r}.")
        if self.coverage and self.entry and not self.maximises_likelihood:
            raise InputError(f"coverage needs a maximum-likelihood estimate. Use '{self.name}{_REFINE_SUFFIX}'.")
        if self.entry and not self.jit:
            raise InputError("jit=False is for your own estimators; the built-in ones are always compiled.")
        if self.entry and self.degrees:
            raise InputError("degrees=True is for your own estimators; the built-in ones give both units.")
        if self.count and self.locates and self.estimator != "mesa":
            raise InputError(f"count applies to mesa, mdl, aic and your own functions, not to {self.key!r}.")
        if not self.locates and (self.refine or self.coverage):
            raise InputError(f"{self.key!r} only counts the sources, so it has no estimate to refine or to cover.")
        if self.robust and self.takes_snapshots:
            raise InputError(f"robust changes the covariance, but {self.key!r} takes the snapshots.")

    @property
    def entry(self) -> BuiltIn | None:
        """Its entry in the catalogue, or None for the user's own estimator."""
        return CATALOGUE[self.estimator] if isinstance(self.estimator, str) else None

    @property
    def name(self) -> str:
        """The built-in name or the function's, with `+refine` if it is refined."""
        name = self.estimator if isinstance(self.estimator, str) else _function_name(self.estimator)
        return name + _REFINE_SUFFIX * self.refine

    @property
    def key(self) -> str:
        """Its name in results: the label, or else `name`."""
        return self.label or self.name

    @property
    def title(self) -> str:
        """Its name in figures."""
        if self.label or not self.entry:
            return self.key
        notes = ["robust" * self.robust, "forward-backward" * self.forward_backward]
        notes += [f"subarrays of {self.subarray}"] * (self.subarray is not None)
        return ", ".join([self.entry.title + " + refine" * self.refine, *filter(None, notes)])

    @property
    def smoothing(self) -> dict[str, Any]:
        """The arguments of a subspace method that it sets."""
        return {name: getattr(self, name) for name in ("forward_backward", "subarray") if getattr(self, name)}

    @property
    def locates(self) -> bool:
        """Whether it gives directions, and not a count alone."""
        return self.entry.locates if self.entry else not self.count

    @property
    def takes_snapshots(self) -> bool:
        """Whether its first parameter is named `snapshots`."""
        return callable(self.estimator) and [*inspect.signature(self.estimator).parameters][:1] == ["snapshots"]

    @property
    def needs_snapshots(self) -> bool:
        """Whether a trial's snapshots must be held for it."""
        return self.robust or self.takes_snapshots

    @property
    def maximises_likelihood(self) -> bool:
        """Whether it is known to end at a maximum of the likelihood, where `standard_errors` holds."""
        return self.refine or bool(self.entry and self.entry.options)

    @property
    def resolves_mirror_ambiguity(self) -> bool:
        """Whether it may report a source behind a line of sensors, as a prior's sector or the user's own code can."""
        return (self.entry is None and self.locates) or (self.prior is not None and self.prior.sector_deg is not None)

    @property
    def imperfections(self) -> list[str]:
        """The names of the imperfections that its model allows."""
        return [name for name, allowed in vars(self.model or IDEAL).items() if allowed]

    @property
    def revision(self) -> int:
        """The revision of the package's own code behind its answers."""
        return (self.entry.revision if self.entry else 1) + _MODEL_REVISIONS * bool(self.imperfections)

    @property
    def rough_seconds(self) -> float:
        """A guess at one trial's time, before any has been timed."""
        return self.entry.rough_seconds if self.entry else FAST_SECONDS

    @property
    def is_slow(self) -> bool:
        """Whether it runs ADMM to convergence."""
        return self.rough_seconds >= _SLOW_SECONDS

    @property
    def program_key(self) -> str:
        """A value that is equal for methods that can share a compilation."""
        return repr(sorted({**self.definition(), "robust": None}.items())) if self.entry else self._token

    def definition(self) -> dict[str, Any]:
        """Return its settings, as JSON values, by which a change from the stored method is detected."""
        settings: dict[str, Any] = {"name": self.name, "effort": self.effort, "model": self.imperfections or None}
        settings |= {flag: True for flag in _FLAGS if getattr(self, flag)} | self.smoothing
        if self.prior is not None:
            given = {name: getattr(self.prior, name) for name in _PRIOR_VALIDATORS}
            settings["prior"] = {name: np.asarray(value).tolist() for name, value in given.items()}
        if callable(self.estimator):
            settings["bound_values"] = fingerprint(self.estimator)
        return {name: value for name, value in settings.items() if value is not None}

    def migrate_definition(self, stored: dict[str, Any]) -> dict[str, Any]:
        """Return a stored `definition` in the present form, if an earlier release stored it for this same method."""
        if self.model == Model.auto() and stored.get("model") in _EARLIER_AUTO_MODELS:
            stored = stored | {"model": self.imperfections}
        if callable(self.estimator) and stored.keys() & _EARLIER_DIGESTS:
            rest = {name: value for name, value in stored.items() if name not in _EARLIER_DIGESTS}
            return rest | {"bound_values": fingerprint(self.estimator)}
        return stored

    def why_inapplicable(self, array: AnyArray, num_sources: int) -> str | None:
        """Return why it cannot be run for this many sources, or None if it can. An impossible prior is refused."""
        if self.prior is not None:
            check_prior(self.prior, num_sources, 1, array)
        if self.entry and (self.entry.needs_grid or self.history) and not has_grid(array):
            others = ", ".join(name for name, entry in CATALOGUE.items() if entry.locates and not entry.needs_grid)
            what = self.entry.title if self.entry.needs_grid else "history"
            return f"{what} needs a LinearArray, whose sensors are on a grid. These take any array: {others}."
        if self.entry and self.entry.needs_grid and array.coupling is not None:
            return f"{self.entry.title} cannot allow for an array's known coupling."
        if self.entry and num_sources > self.entry.limit(array):
            return f"{self.entry.title} {self.entry.limit_reason}."
        try:
            if self.entry and self.smoothing and self.entry.needs_grid:
                checked_smoothing(self.entry.title, array, num_sources, self.forward_backward, self.subarray)
            elif self.entry and self.smoothing:
                check_centro_symmetric(self.entry.title, array)
        except InputError as error:
            return str(error)
        return None

    def with_defaults(self, coverage: bool, count: bool, **settings: Any) -> "Method":
        """Return the method with a study's settings, where they apply to it and it has none of its own."""
        changes: dict[str, Any] = {"coverage": True} if coverage and self.maximises_likelihood else {}
        if self.estimator == "mesa":
            changes |= {name: value for name, value in settings.items() if getattr(self, name) is None}
            changes |= {"count": True} if count else {}
        return dataclasses.replace(self, **changes) if changes else self


def as_method(value: Any) -> Method:
    """Return a `Method`, given as one, by its name, as a function, or as a table of a study file."""
    if isinstance(value, Method):
        return value
    if isinstance(value, str) or callable(value):
        return Method(value)
    if not isinstance(value, Mapping):
        raise InputError(f'Each item of methods must be a name such as "mesa", or a table; got {value!r}.')
    settings = validators.mapping("methods", value, _TABLE_KEYS)
    if "name" not in settings:
        raise InputError(f'A table in methods needs a name, such as name = "mesa"; got {value!r}.')
    return Method(settings.pop("name"), **settings)


def select_methods(methods: Sequence[Method], names: Sequence[str]) -> list[Method]:
    """Return the methods that have these keys or names. Any other name is taken for a built-in method."""
    chosen: dict[str, Method] = {}
    for name in names:
        normalised = _normalise_name(name)
        by_key = [method for method in methods if _normalise_name(method.key) == normalised]
        for method in by_key or [method for method in methods if method.name == normalised] or [Method(name)]:
            chosen[method.key] = method
    return list(chosen.values())


def check_distinct(methods: Sequence[Method]) -> None:
    """Refuse two methods that results could not tell apart."""
    keys = [method.key for method in methods]
    for key in keys:
        if keys.count(key) > 1:
            raise InputError(f"methods has two called {key!r}. Give each a label of its own.")


def _read_prior(key: str, value: Any) -> Prior:
    """Return a `Prior`, given as one or as a table of its arguments."""
    if isinstance(value, Prior):
        return value
    return Prior(**validators.table(key, value, _PRIOR_VALIDATORS))


def _read_model(key: str, value: Any) -> Model:
    """Return a `Model`, given as one, by its name, or as a table of its flags."""
    if isinstance(value, Model):
        return model_flags(value)
    if isinstance(value, Mapping):
        return Model(**validators.table(key, value, dict.fromkeys(vars(IDEAL), validators.flag)))
    name = _normalise_name(value) if isinstance(value, str) else value
    return named_model(name, key, '"auto", "ideal" or a table such as { sensor_errors = true }')


# The settings that a study can give to each of its "mesa" methods at once.
MESA_SETTINGS: validators.Validators = {
    "prior": _read_prior,
    "model": _read_model,
    "effort": partial(validators.number, low=0, high=MAX_EFFORT),
}


def _normalise_name(name: str) -> str:
    return name.lower().replace("-", "_").replace(" ", "")


def _function_name(function: Any) -> str:
    if isinstance(function, partial):
        return _function_name(function.func)
    return getattr(function, "__name__", type(function).__name__).strip("<>")
