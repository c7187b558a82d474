"""Derivatives of the general engine's optimum: `dx = -H^-1 d(grad J)` along the unknowns that no limit holds.

The choice of model counts as constant. Where H is not positive definite no optimum is near, and all are zero.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels import arrow
from mesa_jax._kernels.compiling import standard_promotion
from mesa_jax.model.likelihood import fisher_of, hessian_excess
from mesa_jax.model.normalisation import vanished_sources
from mesa_jax.model.point import Point, laid_out, layout_of, moved
from mesa_jax.solver.general.objective import at_floor, expand, free_unknowns
from mesa_jax.solver.general.problem import Problem, penalty


@jax.custom_jvp
def as_optimum(point: Point, problem: Problem) -> Point:
    """The point unchanged, with the derivatives that it has as this problem's optimum."""
    return point


@as_optimum.defjvp
@standard_promotion
def _as_optimum_jvp(primals: tuple[Point, Problem], tangents: tuple[Any, Any]) -> tuple[Point, Point]:
    problem = primals[1]
    point = as_optimum(*primals)
    imbalance = jax.jvp(lambda data: expand(data, point).gradient, (problem,), (tangents[1],))[1]
    local = expand(problem, point)
    crossed, second = hessian_excess(point, problem.manifold, local.model, local.rows, partial(penalty, problem))
    hessian = arrow.split(fisher_of(local.rows) + 2 * crossed + second, layout_of(point).shared)
    free = _free(*lax.stop_gradient((problem, point, local.gradient)))
    free &= arrow.factor(arrow.holding(lax.stop_gradient(hessian), free)).definite
    system = arrow.factor(arrow.holding(hessian, free))
    move = -arrow.solve(system, jnp.where(free, imbalance, 0)[:, None])[:, 0]
    return point, jax.jvp(lambda change: moved(point, change, change[:, :1]), (jnp.zeros_like(move),), (move,))[1]


def _free(problem: Problem, point: Point, gradient: Array) -> Array:
    present = ~vanished_sources(point, problem.manifold)
    sources = laid_out(point, 1, angles=jnp.concatenate([present] * problem.manifold.angles), powers=present) > 0
    return free_unknowns(problem, point, gradient) & ~at_floor(point) & sources
