"""The built-in estimators that a study can name, and where each applies."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mesa_jax.arrays.linear import LinearArray
from mesa_jax.arrays.sensors import AnyArray
from mesa_jax.baselines.eigenvalue_counts import count_by_eigenvalues
from mesa_jax.baselines.esprit import esprit
from mesa_jax.baselines.melt import melt
from mesa_jax.baselines.mnomp import mnomp
from mesa_jax.baselines.ram import ram
from mesa_jax.baselines.root_music import root_music
from mesa_jax.baselines.sbl import sbl
from mesa_jax.baselines.scanning import bartlett, music, mvdr
from mesa_jax.baselines.smoothing import consecutive_lags
from mesa_jax.baselines.spa import spa
from mesa_jax.baselines.spice import spice
from mesa_jax.baselines.ss_esprit import ss_esprit
from mesa_jax.baselines.ss_music import ss_music
from mesa_jax.baselines.uniform import is_uniform
from mesa_jax.baselines.wls import wls
from mesa_jax.solver.mesa import mesa
from mesa_jax.solver.options import MesaOptions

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
