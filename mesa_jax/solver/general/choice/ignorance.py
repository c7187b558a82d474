"""A point's evidence when errors of no known kind may take up its misfit. Models are compared by this."""

import jax.numpy as jnp
from jax import Array

from mesa_jax.arrays.manifold import mask_bands, num_active_bands
from mesa_jax.model.misfit import BAND_GROUPS, fit_unstructured, small_sample_excess
from mesa_jax.model.point import Parts, Point, num_used
from mesa_jax.solver.general.choice.option import ENTRY_CHARGE, TYPICAL_ERROR, width_charge
from mesa_jax.solver.general.problem import Problem, is_beyond_chance, penalty

# A misfit has few causes, such as an extended source, so it is as if seen in this many rows of the covariance.
_ROW_GROUPS = 8


def marginal_score(problem: Problem, point: Point, parts: Parts, value: Array, charge: Array) -> tuple[Array, Array]:
    """The objective plus its terms' charge, with unstructured errors integrated out where that is lower.

    Also the wider of their widths, which is infinite where they cannot be measured.
    """
    score = value + charge
    if problem.eigenbasis is None or (snapshots := problem.num_snapshots) is None:
        return score, jnp.full_like(value, jnp.inf)
    found, sensors = fit_unstructured(point, parts, problem.eigenbasis, snapshots), len(problem.covariance)
    bands = num_active_bands(problem.manifold)

    def mean(values: Array) -> Array:
        return mask_bands(problem.manifold, values).sum(0) / bands

    # Every real array has such errors, so they are charged for their width alone. Patterns wider than 1 show only that
    # the fit has left a source's power to the noise.
    widths = found.widths.at[0].min(1)
    nats = found.nats + (width_charge(widths / TYPICAL_ERROR) - ENTRY_CHARGE).sum(0)
    # Neighbouring bands err alike, so what is beyond chance counts once for each group of them.
    chance = sensors**2 / 2
    nats = jnp.minimum(bands, BAND_GROUPS) * (mean(nats) - chance)
    nats += bands * (chance + small_sample_excess(sensors, snapshots)[0] / 2)
    marginal = problem.least_value + nats / snapshots + penalty(problem, point).sum(0)
    marginal += charge * max(sensors / _ROW_GROUPS, 1)  # a term that cuts the misfit of one row cuts that of many
    is_measured = (snapshots >= sensors) & (num_used(point) > 0) & jnp.isfinite(marginal + value)
    return (
        jnp.where(is_measured & is_beyond_chance(problem, value), jnp.minimum(marginal, score), score),
        jnp.where(is_measured, mean(found.widths.max(0)), jnp.inf),
    )
