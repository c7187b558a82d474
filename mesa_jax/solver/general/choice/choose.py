"""The one change of model that gains most."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mesa_jax.likelihood.point import Point
from mesa_jax.linalg.lanes import diagonal, identity, select, stored
from mesa_jax.solver.general.choice.option import Optimum, ridge
from mesa_jax.solver.general.choice.terms import term_options
from mesa_jax.solver.general.choice.widths import width_option
from mesa_jax.solver.general.objective import expand, free_unknowns
from mesa_jax.solver.general.problem import Problem


class Choice(NamedTuple):
    """The point with the best change of model, whether there was one, and the charge for the model as it was."""

    point: Point
    changed: Array
    charge: Array


def has_choices(point: Point) -> bool:
    """Whether the model allows anything."""
    return any(part is not None for part in (point.pairs, point.diffuse, point.sensors))


def choose(problem: Problem, point: Point) -> Choice:
    """Weigh every change by what it takes from `L nll` against what it is charged."""
    assert problem.num_snapshots is not None
    local = expand(problem, point)
    loading = ridge(local.rows) * diagonal(local.curvature) + jnp.finfo(local.rows.dtype).tiny ** 0.5
    local = local._replace(curvature=stored(local.curvature + identity(local.curvature) * stored(loading)[None]))
    optimum = Optimum(point, local, free_unknowns(problem, point, local.gradient), problem.num_snapshots)
    options = term_options(optimum) + ([] if point.sensors is None else [width_option(problem, optimum)])
    best, gain = point, jnp.zeros_like(local.value)
    for option in options:
        best, gain = select(option.gain > gain, (option.point, option.gain), (best, gain))
    return Choice(best, gain > 0, sum((option.charge for option in options), jnp.zeros_like(gain)))
