"""The search of one frame as JAX programs, whose shapes depend on the number of sensors and little else.

Positions, wavelengths, the counts to try, the effort and the prior's numbers all reach them as values. The search is
cut into `begin`, `resume` and `conclude`, so that the host can show progress and take Ctrl-C between its steps.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mesa_jax.analysis.solution import OutlierChances, Solution
from mesa_jax.arrays.directions import observable_distances
from mesa_jax.arrays.manifold import Manifold
from mesa_jax.inference.count import count_of
from mesa_jax.inference.emitters import emitters_of
from mesa_jax.inference.errors import errors_of
from mesa_jax.inference.fit import as_fitted, goodness_of
from mesa_jax.inference.outliers import outliers_of
from mesa_jax.model.estimate import Info, Model
from mesa_jax.model.normalisation import Bands, angles_of, screen_bands
from mesa_jax.model.point import Point, with_widths
from mesa_jax.model.prior import Prior
from mesa_jax.solver import general_search
from mesa_jax.solver.general import finish, no_sources, task_for
from mesa_jax.solver.general_state import GeneralState, Plan, SearchResult, Task, begin_search, outcome
from mesa_jax.solver.problem import pose
from mesa_jax.solver.search_rules import SAME_LOBE

_PLAN = Plan(select_model=True, rivals=True)


class Settings(NamedTuple):
    """What all the frames of a search share.

    Attributes:
        manifold: The array. It holds the prior's sector too.
        min_sources, max_sources: The range of counts to try.
        keeps_ideal: Whether to take on no imperfection, though the model allows them.
    """

    manifold: Manifold
    model: Model
    prior: Prior
    min_sources: Any
    max_sources: Any
    effort: Any
    dynamic_range_db: Any
    keeps_ideal: Any = False


def begin(
    covariance: Array, num_snapshots: Array, settings: Settings, *, slots: int
) -> tuple[Task, Bands, GeneralState]:
    """Return the task, the screened bands and the first state of a search with slots for this many sources."""
    task, bands, start = _pose(covariance, num_snapshots, settings, slots)
    return task, bands, begin_search(_PLAN, task, start)


def resume(task: Task, state: GeneralState, steps: Array) -> GeneralState:
    """Return the state once the search is done, or has taken this many steps in all."""
    return general_search.resume(_PLAN, task, state, steps)


def conclude(task: Task, bands: Bands, state: GeneralState, model: Model, dynamic_range_db: Array) -> Solution:
    """Return the solution of a finished search, for every slot."""
    return _describe(outcome(_PLAN, task, state), task, bands, model, dynamic_range_db)


def solve_frame(covariance: Array, num_snapshots: Array, settings: Settings, *, slots: int) -> Solution:
    """Run the whole search as one function, which `vmap` can batch."""
    task, bands, start = _pose(covariance, num_snapshots, settings, slots)
    return _describe(general_search.search(_PLAN, task, start), task, bands, settings.model, settings.dynamic_range_db)


def _pose(covariance: Array, num_snapshots: Array, settings: Settings, slots: int) -> tuple[Task, Bands, Point]:
    bands = screen_bands(covariance, settings.manifold.band_mask)
    problem = pose(bands.covariance, settings.manifold, settings.prior, num_snapshots, bands.scale, settings.model)
    task = task_for(problem, settings.min_sources, settings.max_sources, settings.effort)
    task = task._replace(keeps_ideal=task.keeps_ideal | settings.keeps_ideal)
    start = no_sources(problem, slots, settings.model)
    if start.widths is not None:  # a loud channel has an imperfection from the start
        start = with_widths(start, jnp.where(settings.keeps_ideal, 0, start.widths))
    return task, bands, start


def _describe(found: SearchResult, task: Task, bands: Bands, model: Model, dynamic_range_db: Array) -> Solution:
    slots, none = len(found.doubtful) - 1, jnp.zeros((), jnp.int32)
    estimate, point = finish(found, task.problem, model, bands, slots, Info(iterations=none, mm_steps=none))
    fitted, count = as_fitted(task.problem, point, bands), count_of(found, task.problem, bands, slots)
    emitters = emitters_of(fitted, dynamic_range_db)
    assert found.rivals is not None
    chances, rival_directions = outliers_of(fitted, found.rivals)
    _, azimuths, elevations = angles_of(rival_directions, task.problem.manifold)
    return Solution(
        estimate=estimate,
        errors=errors_of(fitted, model),
        fit=goodness_of(fitted),
        emitters=emitters,
        outliers=OutlierChances(chances, azimuths, elevations),
        unresolved=_is_split(task, point, estimate.doubtful),
        source_count=count,
    )


def _is_split(task: Task, point: Point, doubtful: Array | None) -> Array:
    """Mark each doubtful source that shares a lobe with another, and that other."""
    used = point.used[:, 0]
    if doubtful is None:
        return used & False
    is_near = (
        (observable_distances(task.problem.manifold, point.directions)[..., 0] < SAME_LOBE) & used[:, None] & used[None]
    )
    return (is_near & ~jnp.eye(len(used), dtype=bool) & (doubtful[:, None] != doubtful[None])).any(1)
