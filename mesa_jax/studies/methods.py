"""The built-in estimators that a study can name, and where each applies."""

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
from mesa_jax.model.estimate import IDEAL, Model, named_model, plain
from mesa_jax.model.prior import Prior, check_prior
from mesa_jax.solver.api import mesa
from mesa_jax.solver.options import MAX_EFFORT, MesaOptions
from mesa_jax.studies import settings as values
from mesa_jax.studies.fingerprint import fingerprint, released_fingerprints

# The order of magnitude of a fast method's time for one trial.
FAST_SECONDS = 0.001
# Added to the revision of a method that has a model: how often the choice of imperfections has changed.
MODEL_REVISIONS = 1


class Entry(NamedTuple):
    """A built-in estimator.

    `limit` gives the most sources it can find on an array, and `why` explains that. `rough_seconds` is a trial's
    time on one core on well separated sources, for forecasts and block sizes. One that does not `locate` only counts;
    one `on_cells` holds a grid of steering vectors for each trial. Its `revision` rises with a change that gives other
    answers, so that stored trials are not mixed with them; one that finds the same optima keeps it.
    """

    title: str
    function: Callable[..., Any]
    limit: Callable[[Any], int] = lambda array: array.max_sources
    why: str = ""
    rough_seconds: float = FAST_SECONDS
    options: MesaOptions | None = None
    needs_grid: bool = True
    locates: bool = True
    on_cells: bool = False
    revision: int = 1


def _whole_coarray(array: LinearArray) -> int:
    return array.max_sources if consecutive_lags(array) == array.max_sources else 0


def _below_sensors(array: AnyArray) -> int:
    return array.num_sensors - 1


def _uniform(array: LinearArray) -> int:
    return array.max_sources if is_uniform(array) else 0


_SMOOTHED = "needs a hole-free lag for each source"
_UNIFORM = "needs a uniform array"
_FEWER = "needs fewer sources than sensors"

CATALOGUE = {
    "mesa": Entry("MESA", mesa, options=MesaOptions(), needs_grid=False),
    "mesa_paper": Entry("MESA (published)", mesa, rough_seconds=0.03, options=MesaOptions.paper()),
    "mesa_1": Entry("MESA-1", mesa, rough_seconds=0.005, options=MesaOptions.paper(max_outer=1)),
    "ss_music": Entry("SS-MUSIC", ss_music, consecutive_lags, _SMOOTHED),
    "wls": Entry("WLS", wls, _whole_coarray, "needs a coarray with no holes"),
    "mnomp": Entry("MNOMP", mnomp, _below_sensors, _FEWER),
    "ram": Entry("RAM", ram, _below_sensors, _FEWER, rough_seconds=0.03),
    "melt": Entry("MELT", melt, _uniform, _UNIFORM),
    "ss_esprit": Entry("SS-ESPRIT", ss_esprit, consecutive_lags, _SMOOTHED),
    "music": Entry("MUSIC", music, _below_sensors, _FEWER, needs_grid=False),
    "bartlett": Entry("Bartlett", bartlett, needs_grid=False),
    "mvdr": Entry("MVDR", mvdr, needs_grid=False),
    "spice": Entry("SPICE", spice, rough_seconds=0.002, needs_grid=False, on_cells=True),
    "sbl": Entry("SBL", sbl, rough_seconds=0.002, needs_grid=False, on_cells=True),
    "esprit": Entry("ESPRIT", esprit, _uniform, _UNIFORM),
    "spa": Entry("SPA", spa, rough_seconds=0.003),
    "root_music": Entry("Root-MUSIC", root_music, _uniform, _UNIFORM),
    "mdl": Entry("MDL", count_by_eigenvalues, _below_sensors, _FEWER, needs_grid=False, locates=False),
    "aic": Entry("AIC", count_by_eigenvalues, _below_sensors, _FEWER, needs_grid=False, locates=False),
}


# ~ One contestant in a study: a built-in estimator or the user's own, with its settings.

_REFINE = "+refine"
_TABLE_KEYS = ("name", "label", "refine", "prior", "model", "effort", "history", "coverage", "robust", "count")
_FLAGS = ("history", "coverage", "robust", "count", "degrees")
# A trial of the published algorithm's first step, the quickest of the methods that are called slow.
_SLOW_SECONDS = 0.005
# What "auto" allowed in 0.2.0 and in 0.3.0. Its revision tells them from today's.
_EARLIER_AUTOS = [list(vars(IDEAL))[:count] for count in (4, 5)]
_PRIOR_READERS: values.Readers = {
    "sector_deg": values.sector,
    "power_spread_db": values.positive,
    "min_separation_deg": partial(values.number, low=0),
}
read_effort = partial(values.number, low=0, high=MAX_EFFORT)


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
        degrees: Whether your own function returns angles in degrees for a `LinearArray` too.
        jit: False for a function that JAX cannot trace. It is then called once a trial, with NumPy arrays.

    Example:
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
    degrees: bool = False
    jit: bool = True
    # A function sent to another process loses its identity, so its compilation is found by this instead.
    _token: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex, init=False, repr=False)

    def __post_init__(self) -> None:
        for name in ("refine", "jit", *_FLAGS):
            values.flag(name, getattr(self, name))
        if not callable(self.estimator):
            name = _spelt_plainly(values.text("A method's name", self.estimator))
            self.__dict__.update(estimator=name.removesuffix(_REFINE), refine=self.refine or name.endswith(_REFINE))
        for name, read in ({"label": values.text_or_none} | SETTINGS).items():
            if getattr(self, name) is not None:
                self.__dict__[name] = read(name, getattr(self, name))
        self._check_settings()
        self.__dict__["count"] = self.count or not self.locates

    def _check_settings(self) -> None:
        if isinstance(self.estimator, str) and self.estimator not in CATALOGUE:
            raise InputError(
                f"Unknown method {self.estimator!r} in methods. Did you mean "
                f"{values.nearest(self.estimator, CATALOGUE)!r}? The methods are {', '.join(CATALOGUE)}."
            )
        if self.effort is not None and self.estimator != "mesa":
            raise InputError(f"effort applies to the method 'mesa' alone, not to {self.key!r}.")
        for name in ("prior", "model"):
            if getattr(self, name) is not None and self.estimator != "mesa" and not self.refine:
                raise InputError(f"{name} applies to the method 'mesa' and to refined methods, not to {self.key!r}.")
        if self.history and not (self.entry and self.entry.options):
            raise InputError(f"history needs MM steps, which mesa, mesa_paper and mesa_1 have, not {self.key!r}.")
        if self.coverage and self.entry and not self.maximises_likelihood:
            raise InputError(f"coverage needs a maximum-likelihood estimate. Use '{self.name}{_REFINE}'.")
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
    def entry(self) -> Entry | None:
        """What is known of a built-in estimator."""
        return CATALOGUE[self.estimator] if isinstance(self.estimator, str) else None

    @property
    def name(self) -> str:
        """The built-in name or the function's, with `+refine` if it is refined."""
        name = self.estimator if isinstance(self.estimator, str) else _name_of(self.estimator)
        return name + _REFINE * self.refine

    @property
    def key(self) -> str:
        """What results call it: the label, or else the name."""
        return self.label or self.name

    @property
    def title(self) -> str:
        """What figures call it."""
        return self.label or (
            self.entry.title + " + refine" * self.refine + ", robust" * self.robust if self.entry else self.name
        )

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
        """Whether it is known to end where `standard_errors` holds."""
        return self.refine or bool(self.entry and self.entry.options)

    @property
    def chooses_side(self) -> bool:
        """Whether it may report a source behind a line of sensors, as a prior's sector or the user's own code can."""
        return (self.entry is None and self.locates) or (self.prior is not None and self.prior.sector_deg is not None)

    @property
    def imperfections(self) -> list[str]:
        """Those that its model allows."""
        return [name for name, allowed in vars(self.model or IDEAL).items() if allowed]

    @property
    def revision(self) -> int:
        """Of our part in its answers."""
        return (self.entry.revision if self.entry else 1) + MODEL_REVISIONS * bool(self.imperfections)

    @property
    def rough_seconds(self) -> float:
        """A guess at one trial's time, before any has been timed."""
        return self.entry.rough_seconds if self.entry else FAST_SECONDS

    @property
    def is_slow(self) -> bool:
        """Whether it runs ADMM to convergence."""
        return self.rough_seconds >= _SLOW_SECONDS

    @property
    def identity(self) -> str:
        """Equal for methods that can share a compilation."""
        return repr(sorted({**self.definition(), "robust": None}.items())) if self.entry else self._token

    def definition(self) -> dict[str, Any]:
        """What sets its results, as JSON values, so that a changed method is not mixed with stored trials."""
        settings: dict[str, Any] = {"name": self.name, "effort": self.effort, "model": self.imperfections or None}
        settings |= {flag: True for flag in _FLAGS if getattr(self, flag)}
        if self.prior is not None:
            given = {name: getattr(self.prior, name) for name in _PRIOR_READERS}
            settings["prior"] = {name: np.asarray(value).tolist() for name, value in given.items()}
        if callable(self.estimator):
            settings["source"] = fingerprint(self.estimator)
        return {name: value for name, value in settings.items() if value is not None}

    def brought_up_to_date(self, stored: dict[str, Any]) -> dict[str, Any]:
        """A stored `definition`, in today's form if it is an earlier release's of this same function."""
        if self.model == Model.auto() and stored.get("model") in _EARLIER_AUTOS:
            stored = stored | {"model": self.imperfections}
        if "code" not in stored or not callable(self.estimator):
            return stored
        same = stored["code"] in released_fingerprints(self.estimator)
        rest = {name: value for name, value in stored.items() if name != "code"}
        return rest | {"source": fingerprint(self.estimator) if same else stored["code"]}

    def obstacle(self, array: AnyArray, num_sources: int) -> str | None:
        """Why it cannot be run for this many sources, if it cannot. An impossible prior is refused."""
        if self.prior is not None:
            check_prior(self.prior, num_sources, 1, array)
        if self.entry and (self.entry.needs_grid or self.history) and not has_grid(array):
            others = ", ".join(name for name, entry in CATALOGUE.items() if entry.locates and not entry.needs_grid)
            what = self.entry.title if self.entry.needs_grid else "history"
            return f"{what} needs a LinearArray, whose sensors are on a grid. These take any array: {others}."
        if self.entry and self.entry.needs_grid and array.coupling is not None:
            return f"{self.entry.title} cannot allow for an array's known coupling."
        if self.entry and num_sources > self.entry.limit(array):
            return f"{self.entry.title} {self.entry.why}."
        return None

    def with_defaults(self, coverage: bool, count: bool, **settings: Any) -> "Method":
        """The method with a study's settings, where they apply to it and it has none of its own."""
        changes: dict[str, Any] = {"coverage": True} if coverage and self.maximises_likelihood else {}
        if self.estimator == "mesa":
            changes |= {name: value for name, value in settings.items() if getattr(self, name) is None}
            changes |= {"count": True} if count else {}
        return dataclasses.replace(self, **changes) if changes else self


def as_prior(key: str, value: Any) -> Prior:
    """A `Prior` from itself or from a table of its arguments."""
    if isinstance(value, Prior):
        return value
    return Prior(**values.settings(key, value, _PRIOR_READERS))


def as_model(key: str, value: Any) -> Model:
    """A `Model` from itself, from its name or from a table of its flags."""
    if isinstance(value, Model):
        return plain(value)
    if isinstance(value, Mapping):
        return Model(**values.settings(key, value, dict.fromkeys(vars(IDEAL), values.flag)))
    name = _spelt_plainly(value) if isinstance(value, str) else value
    return named_model(name, key, '"auto", "ideal" or a table such as { sensor_errors = true }')


# What a study can set for each of its "mesa" methods at once.
SETTINGS: values.Readers = {"prior": as_prior, "model": as_model, "effort": read_effort}


def as_method(value: Any) -> Method:
    """A `Method` from itself, a name, a function or a table of a study file."""
    if isinstance(value, Method):
        return value
    if isinstance(value, str) or callable(value):
        return Method(value)
    if not isinstance(value, Mapping):
        raise InputError(f'Each item of methods must be a name such as "mesa", or a table; got {value!r}.')
    settings = values.table("methods", value, _TABLE_KEYS)
    if "name" not in settings:
        raise InputError(f'A table in methods needs a name, such as name = "mesa"; got {value!r}.')
    return Method(settings.pop("name"), **settings)


def check_distinct(methods: Sequence[Method]) -> None:
    """Refuse two methods that results could not tell apart."""
    keys = [method.key for method in methods]
    for key in keys:
        if keys.count(key) > 1:
            raise InputError(f"methods has two called {key!r}. Give each a label of its own.")


def pick(methods: Sequence[Method], names: Sequence[str]) -> list[Method]:
    """The methods that have these keys or names. A name that none has is taken for a built-in method."""
    chosen: dict[str, Method] = {}
    for name in names:
        word = _spelt_plainly(name)
        by_key = [method for method in methods if _spelt_plainly(method.key) == word]
        for method in by_key or [method for method in methods if method.name == word] or [Method(name)]:
            chosen[method.key] = method
    return list(chosen.values())


def _spelt_plainly(name: str) -> str:
    return name.lower().replace("-", "_").replace(" ", "")


def _name_of(function: Any) -> str:
    if isinstance(function, partial):
        return _name_of(function.func)
    return getattr(function, "__name__", type(function).__name__).strip("<>")
