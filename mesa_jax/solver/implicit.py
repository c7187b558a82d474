"""Derivatives of an estimate from its optimality condition, for both engines.

At an optimum x of the objective J(x, data), the gradient vanishes along every direction that no limit holds,
so `dx = -H^-1 d(grad J)` along those directions, with H the exact Hessian. Nothing is kept of the iterations.

A noise power at zero, a vanished source and a source at the edge of the sector are held where they are; a pair
at the least separation moves together. Derivatives flow to the covariance, the array's geometry and gains, and
the prior's power spread. The sector, the separation and the choice of model count as constants.

In paper mode, and for a trial that did not converge, the same formula is applied at the returned point. It is
then the derivative of the nearby optimum, to within the distance from it, and not that of the iterations run.
Where H is not positive definite no optimum is near, and the parameters' derivatives are zero.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mesa_jax._kernels import arrow
from mesa_jax._kernels.batching import block_width, lanewise, map_blocks
from mesa_jax._kernels.compiling import Tree, standard_promotion
from mesa_jax._kernels.factorisations import as_inverse
from mesa_jax._kernels.lanes import identity, invert, matmul, total
from mesa_jax.model.likelihood import Parameters, fisher_of, hessian_excess
from mesa_jax.model.normalisation import has_vanished, vanished_sources
from mesa_jax.model.point import Point, apply_change, layout_of, per_unknown
from mesa_jax.solver import scoring, tuned_newton
from mesa_jax.solver.problem import Problem, penalty
from mesa_jax.solver.tuned_problem import LANES, Sources, TunedProblem, active_limits, angle_rates, chain_numbers


class _Optimality(NamedTuple):
    """One engine's optimality condition.

    Attributes:
        gradient: From `(problem, optimum)` to `grad J`, with anything else that the response needs.
        response: From `(problem, optimum, gradient, its change)` to the optimum's change.
    """

    gradient: Callable[[Any, Any], Any]
    response: Callable[[Any, Any, Any, Any], Any]


def as_tuned_optimum(parameters: Parameters, nll: Array, problem: TunedProblem) -> tuple[Parameters, Array]:
    """Return the parameters and their likelihood unchanged, with their derivatives as this problem's optimum."""
    return _as_optimum(_Optimality(_tuned_gradient, _tuned_response), (parameters, nll), problem)


def as_general_optimum(point: Point, problem: Problem) -> Point:
    """Return the point unchanged, with its derivatives as this problem's optimum."""
    return _as_optimum(_Optimality(_general_gradient, _general_response), point, problem)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_optimum(condition: _Optimality, optimum: Tree, problem: Any) -> Tree:
    return optimum


@standard_promotion
def _as_optimum_jvp(condition: _Optimality, primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    optimum, problem = _as_optimum(condition, *primals), primals[1]
    gradient, change = _jvp_of_perturbed(lambda data: condition.gradient(data, optimum), problem, tangents[1])
    return optimum, condition.response(problem, optimum, gradient, change)


_as_optimum.defjvp(_as_optimum_jvp, symbolic_zeros=True)


def _jvp_of_perturbed(function: Callable[[Any], Any], tree: Any, tangents: Any) -> tuple[Any, Any]:
    """Apply `jax.jvp` along only the leaves that are perturbed, which is usually the covariance alone."""
    leaves, structure = jax.tree.flatten(tree)
    moving = {at: leaf for at, leaf in enumerate(jax.tree.leaves(tangents)) if not isinstance(leaf, SymbolicZero)}

    def of_moving(values: dict[int, Array]) -> Any:
        return function(jax.tree.unflatten(structure, [values.get(at, leaf) for at, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({at: leaves[at] for at in moving},), (moving,))


# The general engine solves with a Hessian in blocks, one for each band.


def _general_gradient(problem: Problem, point: Point) -> Array:
    return scoring.expand(problem, point).gradient


def _general_response(problem: Problem, point: Point, gradient: Array, change: Array) -> Point:
    local = scoring.expand(problem, point)
    crossed, second = hessian_excess(point, problem.manifold, local.model, local.rows, partial(penalty, problem))
    hessian = arrow.split(fisher_of(local.rows) + 2 * crossed + second, layout_of(point).shared)
    free = _free_unknowns(*lax.stop_gradient((problem, point, local.gradient)))
    free &= arrow.factor(arrow.mask_system(lax.stop_gradient(hessian), free)).definite
    system = arrow.factor(arrow.mask_system(hessian, free))
    move = -arrow.solve(system, jnp.where(free, change, 0)[:, None])[:, 0]
    return jax.jvp(lambda step: apply_change(point, step, step[:, :1]), (jnp.zeros_like(move),), (move,))[1]


def _free_unknowns(problem: Problem, point: Point, gradient: Array) -> Array:
    """Mark the unknowns that no limit holds, and that belong to no vanished source."""
    present = ~vanished_sources(point, problem.manifold)
    sources = per_unknown(point, 1, angles=jnp.concatenate([present] * problem.manifold.angles), powers=present) > 0
    return scoring.free_unknowns(problem, point, gradient) & ~scoring.at_floor(point) & sources


# The tuned solver inverts its Hessian in closed form. Its likelihood comes from the descent, so it needs a change too.


def _tuned_gradient(problem: TunedProblem, optimum: tuple[Parameters, Array]) -> tuple[Array, Array, Array]:
    return tuned_newton.slopes(problem, _as_sources(problem, optimum[0]))


def _tuned_response(
    problem: TunedProblem, optimum: tuple[Parameters, Array], slopes: tuple[Array, ...], changes: tuple[Array, ...]
) -> tuple[Parameters, Array]:
    (_, nll_slope, _), (nll_change, _, change), count = slopes, changes, optimum[0].powers.size
    move = -jnp.sum(_inverse_hessian_in_lanes((problem, _as_sources(problem, optimum[0]))) * change[None], axis=1)
    return Parameters(move[:count], move[count:-1], move[-1]), nll_change + jnp.sum(nll_slope * move)


def _as_sources(problem: TunedProblem, parameters: Parameters) -> Sources:
    floor = problem.noise_floor
    powers, noise_power = jnp.maximum(parameters.powers, floor**2), jnp.maximum(parameters.noise_power, floor)
    return Sources(parameters.frequencies, powers, noise_power, problem.num_sources)


@jax.custom_jvp
def _inverse_hessian_in_lanes(point: tuple[TunedProblem, Sources]) -> Array:
    """Return `_inverse_hessian`, computed in lanes for speed. Only higher derivatives go through its plain form."""

    def in_blocks(points: tuple[TunedProblem, Sources]) -> Array:
        return map_blocks(_inverse_hessian, points, block_width(points[1].num_used.size, LANES))

    powers = point[1].powers
    return lanewise(in_blocks, point, like=jnp.zeros((2 * powers.size + 1,) * 2, powers.dtype))


@_inverse_hessian_in_lanes.defjvp
@standard_promotion
def _inverse_hessian_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Array, Array]:
    return jax.jvp(_inverse_hessian, primals, tangents)


def _inverse_hessian(point: tuple[TunedProblem, Sources]) -> Array:
    """Return the inverse of H on the free directions, and zero on the others. Lanes are allowed."""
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


def _free_directions(problem: TunedProblem, sources: Sources, local: tuned_newton.Quadratic) -> tuple[Array, Array]:
    """Return columns that span the directions no limit holds (the rest are zero), and the curvature those paths add."""
    count, lanes = sources.powers.shape[0], [(0, 0)] * sources.num_used.ndim
    present = ~has_vanished(sources.powers, sources.noise_power, problem.gains)
    noise_free = sources.noise_power > 2 * problem.noise_floor
    at_low = at_high = tied = jnp.zeros_like(present)
    if problem.limits is not None:
        at_low, at_high, tied = active_limits(*lax.stop_gradient((problem, sources)))
    if problem.separation is None:
        free = jnp.concatenate([present & ~at_low & ~at_high, present, noise_free[None]])
        return identity(local.curvature) * free[None], jnp.zeros_like(local.gradient)
    # A chain of tied sources turns through one angle, along which f = spacing sin(angle) bends.
    chains = chain_numbers(tied)[:, None] == sources.slots[None]
    movable = ~jnp.any(chains & (at_low | at_high)[:, None], 0) & jnp.any(chains & present[:, None], 0)
    rates = angle_rates(problem, sources.frequencies)
    turns = jnp.pad((chains & movable[None]) / rates[:, None], [(0, count + 1), (0, count + 1), *lanes])
    others = jnp.concatenate([jnp.zeros_like(present), present, noise_free[None]])
    bending = -local.gradient[:count] * sources.frequencies * rates**2
    return turns + identity(local.curvature) * others[None], jnp.pad(bending, [(0, count + 1), *lanes])
