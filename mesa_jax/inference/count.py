"""How many sources there are, by penalised likelihood."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mesa_jax.batching.compiling import quick_jit
from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.model.array import LinearArray
from mesa_jax.model.checks import check_positive, checked_covariance, checked_num_sources
from mesa_jax.model.frame import over_trials, screen
from mesa_jax.model.prior import Prior
from mesa_jax.solver.options import MesaOptions
from mesa_jax.solver.problem import pose
from mesa_jax.solver.tuned import fit_tuned

# A source is charged (1/2) ln L for its power and ln L for its frequency, as in Bayesian criteria, and ln N for being
# free to take the best of N lobes. Those are limits for large L, so L counts as at least this.
_FEWEST_CHARGED = 10
# Every count is first fitted with no search, where a missed optimum tends to raise the best count. Counts up to this
# many beyond that best one are then fitted again with the search.
_SEARCHED_BEYOND = 2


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
    covariance: ArrayLike, array: LinearArray, num_snapshots: Any, *, max_sources: int | None = None
) -> SourceCount:
    """Fit every number of sources K, and score it `L nll + K (1.5 ln max(L, 10) + ln N)`, for an aperture N.

    This works with more sources than sensors, and one compilation serves all counts.

    Args:
        covariance: `(..., sensors, sensors)`.
        array: The sensors, in the covariance's order.
        num_snapshots: L, the independent snapshots behind the covariance. Traced.
        max_sources: The largest count to try. The default is the array's limit; lower it on a large array,
            since the time grows as its third power or faster.
    """
    covariance = checked_covariance(covariance, array)
    check_positive("num_snapshots", num_snapshots)
    most = array.max_sources if max_sources is None else checked_num_sources(max_sources, array, "max_sources")
    return _count(covariance, array, num_snapshots, most)


@partial(quick_jit, static_argnums=(3,))
def _count(covariance: Array, array: LinearArray, num_snapshots: Any, most: int) -> SourceCount:
    real = covariance.real.dtype
    snapshots, counts = jnp.asarray(num_snapshots, real), jnp.arange(1, most + 1, dtype=jnp.int32)
    charge = 1.5 * jnp.log(jnp.maximum(snapshots, _FEWEST_CHARGED)) + math.log(array.aperture)
    charges = charge * jnp.arange(most + 1, dtype=real)

    def best_count(values: Array) -> Array:
        return jnp.argmin(snapshots * (values - values[-1]) + charges).astype(jnp.int32)

    def one(matrix: Array) -> SourceCount:
        screened = screen(lax.stop_gradient(matrix))

        def least_nll(count: Array, effort: Array) -> Any:
            problem = pose(screened.covariance, array, count, Prior(), None)
            return fit_tuned(problem, MesaOptions(effort=effort), most).nll

        def lower(stage: Array, values: Array) -> Array:
            # A model with many sources too many always shows a need, and searching it would take most of the time.
            wanted = (stage == 0) | (counts <= best_count(values) + _SEARCHED_BEYOND)
            found = jax.vmap(least_nll)(jnp.where(wanted, counts, 1), (wanted * stage).astype(real))
            return lax.cummin(values.at[1:].min(found))  # a larger model can always match a smaller one

        # With a unit mean diagonal, noise alone has nll = M.
        values = lax.fori_loop(0, 2, lower, jnp.full_like(screened.scale, array.num_sensors, shape=most + 1))
        scores = snapshots * (values + array.num_sensors * jnp.log(screened.scale)) + charges
        valid = screened.valid
        return SourceCount(jnp.where(valid, best_count(values), -1), jnp.where(valid, scores, jnp.nan))

    return over_trials(one, covariance.shape[:-2], covariance)
