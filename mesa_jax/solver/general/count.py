"""What one more source must earn: the score by which models with different numbers of sources are compared."""

import jax.numpy as jnp
from jax import Array

from mesa_jax.model.chance import small_sample_excess
from mesa_jax.model.grid import num_lobes
from mesa_jax.solver.general.choice import FEWEST_CHARGED
from mesa_jax.solver.general.problem import Problem

# A source that is not there gains half of a chi-squared variable that is zero half of the time, in each band. Its mean
# is 1/4 and its deviation 0.56, of which it is charged this many, for its best place among the lobes.
_FALSE_MEAN, _FALSE_DEVIATIONS = 0.25, 4 * 0.56

# With bands, a source must also cut the misfit that is beyond chance by this factor. A room never fits, and there a
# false source takes up the reflections. Chance reaches this many deviations above its mean.
_LEAST_CUT, _CHANCE_DEVIATIONS = 1.7, 3.5


def source_charge(problem: Problem) -> Array:
    """In nats: `(1/2) ln L` for a power and `ln L` an angle, as in Bayesian criteria, and the log of the lobes."""
    assert problem.num_snapshots is not None
    log_snapshots, others = jnp.log(jnp.maximum(problem.num_snapshots, FEWEST_CHARGED)), problem.bands - 1
    charge = (0.5 + problem.manifold.angles) * log_snapshots + jnp.log(num_lobes(problem.manifold)[0])
    return charge + _FALSE_MEAN * others + _FALSE_DEVIATIONS * others**0.5


def count_score(problem: Problem, score: Array, count: Array) -> Array:
    """The score of a model with this many sources, from its objective and charges. The lowest is the best."""
    assert problem.num_snapshots is not None
    misfit, count = problem.num_snapshots * (score - problem.least_value), count.astype(score.dtype)
    if problem.bands > 1:
        sensors = len(problem.covariance)
        mean, variance = small_sample_excess(sensors, problem.num_snapshots)
        freedom = jnp.maximum(sensors**2 - 1 - count / 2, 1)
        chance = problem.bands * (freedom + mean) + _CHANCE_DEVIATIONS * jnp.sqrt(
            problem.bands * (2 * freedom + variance)
        )
        misfit += (_LEAST_CUT**count - 1) * jnp.maximum(misfit - chance / 2, 0)
    return misfit + count * source_charge(problem)
