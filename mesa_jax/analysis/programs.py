"""The search of one frame as three programs, whose shapes depend on the numbers of sensors and little else.

Positions, wavelengths, the counts to try, the effort and the prior's numbers all reach them as values.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax.analysis.fields import Fields
from mesa_jax.arrays.directions import seen_distances
from mesa_jax.arrays.manifold import Manifold
from mesa_jax.inference.count import counted
from mesa_jax.inference.emitters import emitters_of
from mesa_jax.inference.errors import errors_of
from mesa_jax.inference.fit import as_fitted, fit_of
from mesa_jax.inference.outliers import outliers_of
from mesa_jax.model.estimate import Info, Model
from mesa_jax.model.normalisation import Bands, angles_of, screen_bands
from mesa_jax.model.point import Point, with_widths
from mesa_jax.model.prior import Prior
from mesa_jax.solver.general import finish, no_sources, task_for
from mesa_jax.solver.problem import pose
from mesa_jax.solver.search import advance, search
from mesa_jax.solver.search_rules import SAME_LOBE
from mesa_jax.solver.search_state import DONE, Plan, SearchResult, SearchState, Task, begin_search, outcome

_PLAN = Plan(select_model=True, rivals=True)


class Settings(NamedTuple):
    """What all the frames share. The prior's sector is in the manifold."""

    manifold: Manifold
    model: Model
    prior: Prior
    fewest: Any
    most: Any
    effort: Any
    dynamic_range_db: Any
    is_plain: Any = False


def begin(covariance: Array, num_snapshots: Array, request: Settings, *, room: int) -> tuple[Task, Bands, SearchState]:
    """A search with room for this many sources."""
    task, bands, start = _posed(covariance, num_snapshots, request, room)
    return task, bands, begin_search(_PLAN, task, start)


def go_on(task: Task, state: SearchState, steps: Array) -> SearchState:
    """The search once it is done, or has taken this many steps in all."""
    return lax.while_loop(lambda now: (now.stage < DONE) & (now.steps < steps), partial(advance, _PLAN, task), state)


def conclude(task: Task, bands: Bands, state: SearchState, model: Model, dynamic_range_db: Array) -> Fields:
    """The fields that `fields.py` describes, for every slot."""
    return _described(outcome(_PLAN, task, state), task, bands, model, dynamic_range_db)


def whole(covariance: Array, num_snapshots: Array, request: Settings, *, room: int) -> Fields:
    """All three, for `vmap`."""
    task, bands, start = _posed(covariance, num_snapshots, request, room)
    return _described(search(_PLAN, task, start), task, bands, request.model, request.dynamic_range_db)


def _posed(covariance: Array, num_snapshots: Array, request: Settings, room: int) -> tuple[Task, Bands, Point]:
    bands = screen_bands(covariance, request.manifold.band_mask)
    problem = pose(bands.covariance, request.manifold, request.prior, num_snapshots, bands.scale, request.model)
    task = task_for(problem, request.fewest, request.most, request.effort)
    task = task._replace(keeps_ideal=task.keeps_ideal | request.is_plain)
    start = no_sources(problem, room, request.model)
    if start.widths is not None:  # a loud channel has an imperfection from the start
        start = with_widths(start, jnp.where(request.is_plain, 0, start.widths))
    return task, bands, start


def _described(found: SearchResult, task: Task, bands: Bands, model: Model, dynamic_range_db: Array) -> Fields:
    room, none = len(found.doubtful) - 1, jnp.zeros((), jnp.int32)
    estimate, point = finish(found, task.problem, model, bands, room, Info(iterations=none, mm_steps=none))
    fitted, count = as_fitted(task.problem, point, bands), counted(found, task.problem, bands, room)
    heard = emitters_of(fitted, dynamic_range_db)
    assert found.rivals is not None
    chances, places = outliers_of(fitted, found.rivals)
    _, azimuths, elevations = angles_of(point._replace(directions=places), task.problem.manifold)
    state = estimate.model and {name: leaf for name, leaf in vars(estimate.model).items() if name not in vars(model)}
    return {name: value for name, value in vars(estimate).items() if name != "model"} | {
        "info": {name: value for name, value in vars(estimate.info).items() if value is not None},
        "standard_errors": {
            name: value
            for name, value in vars(errors_of(fitted, model)).items()
            if value is not None or name == "frequencies"
        },
        "goodness_of_fit": vars(fit_of(fitted)),
        "outlier_probability": chances,
        "rival_angles_deg": azimuths,
        "rival_elevations_deg": elevations,
        "unresolved": _split_in_two(task, point, estimate.doubtful),
        "num_emitters": heard.num_emitters,
        "emitters": heard.labels,
        "source_count": vars(count),
        "model_state": state,
    }


def _split_in_two(task: Task, point: Point, doubtful: Array | None) -> Array:
    """Marks each doubtful source that shares a lobe with another, and that other."""
    used = point.used[:, 0]
    if doubtful is None:
        return used & False
    is_near = (seen_distances(task.problem.manifold, point.directions)[..., 0] < SAME_LOBE) & used[:, None] & used[None]
    return (is_near & ~jnp.eye(len(used), dtype=bool) & (doubtful[:, None] != doubtful[None])).any(1)
