"""The one change of model that gains most."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mesa_jax._kernels import arrow
from mesa_jax._kernels.lanes import select, stored
from mesa_jax.model.point import Point
from mesa_jax.solver.general.choice.option import Optimum, ridge
from mesa_jax.solver.general.choice.terms import term_options
from mesa_jax.solver.general.choice.widths import width_option
from mesa_jax.solver.general.objective import Expansion, free_unknowns
from mesa_jax.solver.general.problem import Problem


class Choice(NamedTuple):
    """The point with the best change of model, its gain (zero for none), and the charge for the model as it was."""

    point: Point
    gain: Array
    charge: Array


def has_choices(point: Point) -> bool:
    """Whether the model allows anything."""
    return any(part is not None for part in (point.pairs, point.diffuse, point.widths))


def choose(problem: Problem, point: Point, local: Expansion) -> Choice:
    """Weigh every change by what it takes from `L nll` against what it is charged."""
    assert problem.num_snapshots is not None
    loading = ridge(local.rows) * arrow.diagonal_of(local.curvature) + jnp.finfo(local.rows.dtype).tiny ** 0.5
    local = local._replace(curvature=arrow.loaded(local.curvature, stored(loading)))
    optimum = Optimum(point, local, free_unknowns(problem, point, local.gradient), problem.num_snapshots)
    options = term_options(problem, optimum) + ([] if point.widths is None else [width_option(problem, optimum)])
    best, gain = point, jnp.zeros_like(local.value)
    for option in options:
        best, gain = select(option.gain > gain, (option.point, option.gain), (best, gain))
    return Choice(best, gain, sum((option.charge for option in options), jnp.zeros_like(gain)))
