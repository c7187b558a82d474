"""How many sources there are, by penalised likelihood."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mesa_jax.arrays.linear import LinearArray
from mesa_jax.arrays.sensors import AnyArray, band_axis
from mesa_jax.batching.compiling import quick_jit
from mesa_jax.estimates.checks import checked_covariance, checked_model, checked_num_sources, trial_axes
from mesa_jax.estimates.fields import screen_bands
from mesa_jax.estimates.frame import over_trials, screen
from mesa_jax.estimates.model import Model
from mesa_jax.likelihood.prior import Prior
from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.scalars import check_positive
from mesa_jax.solver.general.choice.option import FEWEST_CHARGED
from mesa_jax.solver.general.fit import is_tuned, score_counts
from mesa_jax.solver.options import MesaOptions
from mesa_jax.solver.problem import pose
from mesa_jax.solver.search.rules import SEARCHED_BEYOND
from mesa_jax.solver.tuned import fit_tuned

# Each further count costs more than all before it, so unasked they stop here on a large array; with bands, sooner.
_MOST_BY_DEFAULT, _MOST_WITH_BANDS = 12, 8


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
) -> SourceCount:
    """Fit every number of sources K, and score it `L nll + K (1.5 ln max(L, 10) + ln N)`, for an aperture N.

    This works with more sources than sensors, and one compilation serves all counts. With a model or a
    `SensorArray`, counts are tried upwards until no larger one could win, and the rest are scored by a lower bound.

    Args:
        covariance: `(..., sensors, sensors)`, or `(..., bands, sensors, sensors)`.
        array: The sensors, in the covariance's order.
        num_snapshots: L, the independent snapshots behind the covariance. Traced.
        max_sources: The largest count to try. The default is the array's limit; lower it on a large array,
            since the time grows as its third power or faster. For a `SensorArray` it is at most 12, or 8 with bands.
        model: The imperfections to allow. Without them, extra sources take up the misfit of a real array.
    """
    covariance = checked_covariance(covariance, array)
    check_positive("num_snapshots", num_snapshots)
    model, most = checked_model(model, num_snapshots), array.max_sources
    if max_sources is not None:
        most = checked_num_sources(max_sources, array, "max_sources")
    elif not isinstance(array, LinearArray):  # few of its baselines repeat, so its limit is far above any use
        most = most_worth_trying(array)
    if is_tuned(array, model):
        return _count(covariance, array, num_snapshots, most)
    return _count_general(covariance, array, num_snapshots, most, model)


def most_worth_trying(array: AnyArray) -> int:
    """The largest count to try unasked, where trying all would take too long."""
    return min(array.max_sources, _MOST_WITH_BANDS if band_axis(array) else _MOST_BY_DEFAULT)


@partial(quick_jit, static_argnums=(3,))
def _count(covariance: Array, array: LinearArray, num_snapshots: Any, most: int) -> SourceCount:
    real = covariance.real.dtype
    snapshots, counts = jnp.asarray(num_snapshots, real), jnp.arange(1, most + 1, dtype=jnp.int32)
    charge = 1.5 * jnp.log(jnp.maximum(snapshots, FEWEST_CHARGED)) + math.log(array.aperture)
    charges = charge * jnp.arange(most + 1, dtype=real)

    def best_count(values: Array) -> Array:
        return jnp.argmin(snapshots * (values - values[-1]) + charges).astype(jnp.int32)

    def one(matrix: Array) -> SourceCount:
        screened = screen(lax.stop_gradient(matrix))

        def least_nll(count: Array, effort: Array) -> Any:
            problem = pose(screened.covariance, array, count, Prior(), None)
            return fit_tuned(problem, MesaOptions(effort=effort), most).nll

        def lower(stage: Array, values: Array) -> Array:
            # Every count is first fitted with no search, where a missed optimum tends to raise the best count.
            wanted = (stage == 0) | (counts <= best_count(values) + SEARCHED_BEYOND)
            found = jax.vmap(least_nll)(jnp.where(wanted, counts, 1), (wanted * stage).astype(real))
            return lax.cummin(values.at[1:].min(found))  # a larger model can always match a smaller one

        # With a unit mean diagonal, noise alone has nll = M.
        values = lax.fori_loop(0, 2, lower, jnp.full_like(screened.scale, array.num_sensors, shape=most + 1))
        scores = snapshots * (values + array.num_sensors * jnp.log(screened.scale)) + charges
        valid = screened.valid
        return SourceCount(jnp.where(valid, best_count(values), -1), jnp.where(valid, scores, jnp.nan))

    return over_trials(one, covariance.shape[:-2], covariance)


@partial(quick_jit, static_argnums=(3,))
def _count_general(covariance: Array, array: AnyArray, num_snapshots: Any, most: int, model: Model) -> SourceCount:
    def one(matrices: Array) -> SourceCount:
        bands = screen_bands(matrices)
        best, scores = score_counts(bands, array, most, model, num_snapshots)
        return SourceCount(jnp.where(bands.valid, best, -1), jnp.where(bands.valid, scores, jnp.nan))

    covariance, array, num_snapshots = lax.stop_gradient((covariance, array, num_snapshots))
    return over_trials(one, trial_axes(covariance, array), covariance)
