"""Model-order selection: the number of sources, by penalised likelihood."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mesa_jax._checks import check_positive
from mesa_jax._kernels.compiling import quick_jit, standard_promotion
from mesa_jax.arrays.kinds import AnyArray, band_axis, has_grid
from mesa_jax.model.checks import checked_covariance, checked_model, checked_num_sources, trial_axes
from mesa_jax.model.estimate import Model
from mesa_jax.model.normalisation import Bands, manifold_for, over_trials, screen_bands
from mesa_jax.model.point import num_used
from mesa_jax.model.prior import Prior, checked_prior
from mesa_jax.solver.general import no_sources, task_for
from mesa_jax.solver.general_search import search
from mesa_jax.solver.general_state import Plan, SearchResult
from mesa_jax.solver.model_order import complete_scores
from mesa_jax.solver.options import MesaOptions, checked_options
from mesa_jax.solver.problem import Problem, pose

# Each further count costs more than all before it, so by default a large array stops here; with bands, sooner.
DEFAULT_MAX_SOURCES, DEFAULT_MAX_WIDEBAND_SOURCES = 12, 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SourceCount:
    """The result of `count_sources`, with the covariance's leading axes.

    Attributes:
        num_sources: The count with the lowest score, or -1 for an invalid covariance.
        scores: `(..., max_sources + 1)`: the score of each count from 0; NaN for an invalid covariance.
    """

    num_sources: Array
    scores: Array


@standard_promotion
def count_sources(
    covariance: ArrayLike,
    array: AnyArray,
    num_snapshots: Any,
    *,
    max_sources: int | None = None,
    model: Model | None = None,
    prior: Prior | None = None,
    options: MesaOptions | None = None,
) -> SourceCount:
    """Search for the best fit of each number of sources K, and score it `L nll + K (1.5 ln max(L, 10) + ln N)`.

    N is the number of lobes. This works with more sources than sensors, and one compilation serves all counts.
    Sources are added until more could not win; a count that was not tried is scored with a smaller one's fit.

    Args:
        covariance: `(..., sensors, sensors)`, or `(..., bands, sensors, sensors)`.
        array: The sensors, in the covariance's order.
        num_snapshots: L, the independent snapshots behind the covariance. Traced.
        max_sources: The largest count to try. The default is the array's limit; lower it on a large array,
            since a step's time grows as its third power. For a `SensorArray` it is at most 12, or 8 with bands.
        model: The imperfections to allow. Without them, extra sources take up the misfit of a real array.
        prior, options: As for `mesa`, of which only the effort and the schedule apply.
    """
    covariance = checked_covariance(covariance, array)
    check_positive("num_snapshots", num_snapshots)
    model, limit = checked_model(model, num_snapshots), max_useful_count(array)
    if max_sources is not None:
        limit = checked_num_sources(max_sources, array, "max_sources")
    prior, options = checked_prior(prior, 1, num_snapshots, array), checked_options(options)
    return _count_of_trials(covariance, array, num_snapshots, prior, options, limit, model)


def max_useful_count(array: AnyArray, most_on_grid: float = math.inf) -> int:
    """Return the largest count to try by default.

    Off a grid few baselines repeat, so the array's own limit is far above any useful count.
    """
    if has_grid(array) and array.max_sources <= most_on_grid:
        return array.max_sources
    return min(array.max_sources, DEFAULT_MAX_WIDEBAND_SOURCES if band_axis(array) else DEFAULT_MAX_SOURCES)


@partial(quick_jit, static_argnums=(5,))
def _count_of_trials(
    covariance: Array,
    array: AnyArray,
    num_snapshots: Any,
    prior: Prior,
    options: MesaOptions,
    max_sources: int,
    model: Model,
) -> SourceCount:
    covariance, array, num_snapshots, prior = lax.stop_gradient((covariance, array, num_snapshots, prior))
    manifold = manifold_for(array, model, covariance.real.dtype, prior)
    plan = Plan(select_model=True, polish=False, schedule=options.schedule)

    def one(matrices: Array) -> SourceCount:
        bands = screen_bands(matrices)
        problem = pose(bands.covariance, manifold, prior, num_snapshots, bands.scale, model)
        task = task_for(problem, 0, max_sources, options.effort)
        found = search(plan, task, no_sources(problem, max_sources, model))
        return count_of(found, problem, bands, max_sources)

    return over_trials(one, trial_axes(covariance, array), covariance)


def count_of(found: SearchResult, problem: Problem, bands: Bands, max_sources: int) -> SourceCount:
    """Return one trial's count, with the scores up to `max_sources`."""
    scores = complete_scores(problem, found.count_scores[: max_sources + 1], bands.log_det)
    return SourceCount(jnp.where(bands.valid, num_used(found.point), -1), jnp.where(bands.valid, scores, jnp.nan))
