"""Derivatives of the estimate, from its optimality condition.

At an optimum x of the objective J(x, data), the gradient vanishes along every direction that no limit holds,
so `dx = -H^-1 d(grad J)` along those directions, with H the exact Hessian. Nothing is kept of the iterations.

A noise power at zero, a vanished source and a source at the edge of the sector are held where they are; a pair
at the least separation moves together. Derivatives flow to the covariance, the array's offsets and gains, and
the prior's power spread; the sector and the separation count as constants.

In paper mode, and for a trial that did not converge, the same formula is applied at the returned point. It is
then the derivative of the nearby optimum, to within the distance from it, and not that of the iterations run.
Where H is not positive definite no optimum is near, and the parameters' derivatives are zero.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mesa_jax._kernels import arrow
from mesa_jax._kernels.batching import block_width, lanewise, map_blocks
from mesa_jax._kernels.compiling import standard_promotion
from mesa_jax._kernels.factorisations import as_inverse
from mesa_jax._kernels.lanes import identity, invert, matmul, total
from mesa_jax.model.likelihood import Parameters, fisher_of, hessian_excess, noise_floor
from mesa_jax.model.normalisation import has_vanished, vanished_sources
from mesa_jax.model.point import Point, laid_out, layout_of, moved
from mesa_jax.solver import tuned_newton
from mesa_jax.solver.problem import Problem, penalty
from mesa_jax.solver.scoring import at_floor, expand, free_unknowns
from mesa_jax.solver.tuned_newton import Quadratic, slopes
from mesa_jax.solver.tuned_problem import LANES, GridProblem, Sources, angle_rates, contacts


@jax.custom_jvp
def as_tuned_optimum(parameters: Parameters, nll: Array, problem: GridProblem) -> tuple[Parameters, Array]:
    """The parameters and their likelihood unchanged, with the derivatives they have as this problem's optimum."""
    return parameters, nll


@standard_promotion
def _as_optimum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    problem = primals[2]
    optimum, nll = as_tuned_optimum(*primals)
    count, floor = optimum.powers.size, noise_floor(nll.dtype)
    powers, noise_power = jnp.maximum(optimum.powers, floor**2), jnp.maximum(optimum.noise_power, floor)
    sources = Sources(optimum.frequencies, powers, noise_power, problem.num_sources)

    def with_data(data: GridProblem) -> tuple[Array, Array, Array]:
        return slopes(data, sources)

    (_, nll_slope, _), (nll_change, _, imbalance) = _jvp_of_perturbed(with_data, problem, tangents[2])
    move = -jnp.sum(_response((problem, sources)) * imbalance[None], axis=1)
    return (optimum, nll), (Parameters(move[:count], move[count:-1], move[-1]), nll_change + jnp.sum(nll_slope * move))


as_tuned_optimum.defjvp(_as_optimum_jvp, symbolic_zeros=True)


def _jvp_of_perturbed(function: Callable[[Any], Any], tree: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` along only the leaves that are perturbed, which is usually the covariance alone."""
    leaves, structure = jax.tree.flatten(tree)
    moving = {at: leaf for at, leaf in enumerate(jax.tree.leaves(tangents)) if not isinstance(leaf, SymbolicZero)}

    def of_moving(values: dict[int, Array]) -> Any:
        return function(jax.tree.unflatten(structure, [values.get(at, leaf) for at, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({at: leaves[at] for at in moving},), (moving,))


@jax.custom_jvp
def _response(point: tuple[GridProblem, Sources]) -> Array:
    """`_inverse_hessian` in lanes, for speed. Only higher derivatives go through its plain form."""

    def in_blocks(points: tuple[GridProblem, Sources]) -> Array:
        return map_blocks(_inverse_hessian, points, block_width(points[1].num_used.size, LANES))

    powers = point[1].powers
    return lanewise(in_blocks, point, like=jnp.zeros((2 * powers.size + 1,) * 2, powers.dtype))


@_response.defjvp
@standard_promotion
def _response_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Array, Array]:
    return jax.jvp(_inverse_hessian, primals, tangents)


def _inverse_hessian(point: tuple[GridProblem, Sources]) -> Array:
    """The inverse of H on the free directions, and zero on the others. Lanes are allowed."""
    problem, sources = point
    local = tuned_newton.expand(problem, sources, jnp.ones_like(sources.noise_power))
    basis, bending = _free_directions(problem, sources, local)
    eye, chained = identity(local.curvature), problem.separation is not None

    def within(basis: Array, matrix: Array) -> Array:
        if chained:
            return matmul(basis.swapaxes(0, 1), matmul(matrix, basis))
        return total(basis)[:, None] * matrix * total(basis)[None]  # the basis is diagonal

    hessian = within(basis, local.curvature + eye * bending[None]) + eye * (total(basis) == 0)[None]
    result, definite = invert(lax.stop_gradient(hessian))
    result = as_inverse(jnp.where(definite[None, None], result, 0), hessian)
    return within(basis.swapaxes(0, 1), result)


def _free_directions(problem: GridProblem, sources: Sources, local: Quadratic) -> tuple[Array, Array]:
    """Columns that span the directions no limit holds (the rest are zero), and the curvature those paths add."""
    count, lanes = sources.powers.shape[0], [(0, 0)] * sources.num_used.ndim
    present = ~has_vanished(sources.powers, sources.noise_power, problem.gains)
    noise_free = sources.noise_power > 2 * noise_floor(sources.powers.dtype)
    at_low = at_high = tied = jnp.zeros_like(present)
    if problem.limits is not None:
        at_low, at_high, tied = contacts(*lax.stop_gradient((problem, sources)))
    if problem.separation is None:
        free = jnp.concatenate([present & ~at_low & ~at_high, present, noise_free[None]])
        return identity(local.curvature) * free[None], jnp.zeros_like(local.gradient)
    # A chain of tied sources turns through one angle, along which f = spacing sin(angle) bends.
    chains = (jnp.cumsum(~jnp.roll(tied, 1, 0), 0) - 1)[:, None] == sources.slots[None]
    movable = ~jnp.any(chains & (at_low | at_high)[:, None], 0) & jnp.any(chains & present[:, None], 0)
    rates = angle_rates(problem, sources.frequencies)
    turns = jnp.pad((chains & movable[None]) / rates[:, None], [(0, count + 1), (0, count + 1), *lanes])
    others = jnp.concatenate([jnp.zeros_like(present), present, noise_free[None]])
    bending = -local.gradient[:count] * sources.frequencies * rates**2
    return turns + identity(local.curvature) * others[None], jnp.pad(bending, [(0, count + 1), *lanes])


# ~ Derivatives of the general engine's optimum: `dx = -H^-1 d(grad J)` along the unknowns that no limit holds.
# ~
# ~ The choice of model counts as constant. Where H is not positive definite no optimum is near, and all are zero.


@jax.custom_jvp
def as_optimum(point: Point, problem: Problem) -> Point:
    """The point unchanged, with the derivatives that it has as this problem's optimum."""
    return point


@as_optimum.defjvp
@standard_promotion
def _implicit_as_optimum_jvp(primals: tuple[Point, Problem], tangents: tuple[Any, Any]) -> tuple[Point, Point]:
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
