"""The objective to second order at one point, and which of its unknowns no limit holds."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from mesa_jax._kernels import arrow
from mesa_jax._kernels.lanes import diagonal, stored, widen
from mesa_jax.arrays.directions import sector_offsets
from mesa_jax.model.likelihood import Whitened, derivative_rows, gradient_of, noise_floor, whiten_model
from mesa_jax.model.point import Point, in_use, laid_out, layout_of, owners_of
from mesa_jax.solver.general.problem import Problem, penalty, with_penalty

# Well above the information that one snapshot gives on a logarithm.
_PIN = 10.0


class Expansion(NamedTuple):
    """The objective, summed over bands; its gradient and Fisher matrix with the priors'; and their makings.

    `rounding` is the error in `value`.
    """

    value: Array
    rounding: Array
    gradient: Array
    curvature: arrow.Blocks
    model: Whitened
    rows: Array


def expand(problem: Problem, point: Point) -> Expansion:
    """Evaluate the objective and its derivatives."""
    model = whiten_model(point, problem.manifold, problem.covariance)
    rows = derivative_rows(point, problem.manifold, model.parts, model.root)
    at = layout_of(point)
    fisher = arrow.gram(rows, at.shared)
    inverse_size = jnp.sqrt(len(model.root) * diagonal(fisher.own)[at.noise.start - at.shared])
    rounding = jnp.finfo(rows.dtype).eps * jnp.sum(inverse_size + 8 * jnp.abs(model.nll), axis=0)
    gradient, curvature = with_penalty(problem, point, gradient_of(rows, model.residual), fisher)
    value = jnp.sum(model.nll + penalty(problem, point), axis=0)
    return Expansion(value, rounding, stored(gradient), curvature, model, rows)


def pinned(point: Point, curvature: arrow.Blocks) -> arrow.Blocks:
    """The curvature, made to resist a change common to all sensors.

    No data show one, and `centred` rules it out. Left free, it would make every power look as uncertain as a gain.
    """
    if point.sensors is None:
        return curvature
    groups = np.full(len(curvature.shared), -1)
    groups[layout_of(point).sensors] = np.where(owners_of(point) < len(point.sensors), owners_of(point), -1)
    together = widen((groups[:, None] == groups) & (groups >= 0), curvature.shared, 2)
    return curvature._replace(shared=curvature.shared + together * (_PIN * len(point.noise)))


def power_floor(dtype: DTypeLike) -> float:
    """The power, over the mean sensor power, at which a source is absent from a band."""
    return 1e-3 * noise_floor(dtype)


def room_to_fall(point: Point) -> Array:
    """How far each unknown is above its floor; infinite where it has none."""
    floor, diffuse = power_floor(point.noise.dtype), None if point.diffuse is None else point.diffuse[None]
    noise = point.noise[None] - noise_floor(point.noise.dtype)
    return jnp.maximum(laid_out(point, jnp.inf, powers=point.powers - floor, noise=noise, diffuse=diffuse), 0)


def at_floor(point: Point) -> Array:
    """Which unknowns are at their floor, to within the roundings of a change of units."""
    floors = laid_out(point, power_floor(point.noise.dtype), noise=jnp.asarray(0.01 * noise_floor(point.noise.dtype)))
    return room_to_fall(point) <= floors


def at_limits(problem: Problem, point: Point) -> tuple[Array, Array]:
    """`(K, 1)` twice: which sources are at the least nearness or height that is allowed, and which at the most."""
    limits, last = problem.manifold.limits, point.directions[:, -1]
    assert limits is not None
    rounding = 16 * jnp.finfo(last.dtype).eps
    return last <= limits[:1] + rounding, last >= limits[1:] - rounding


def free_unknowns(problem: Problem, point: Point, gradient: Array) -> Array:
    """Those in use, less any that the gradient presses against a floor, a limit or an edge of the sector."""
    held = at_floor(point) & (gradient >= 0)
    if problem.manifold.sector is not None:
        offsets, slots = sector_offsets(problem.manifold, point.directions), len(point.used)
        at_edge = jnp.abs(offsets) >= problem.manifold.sector[1:] - 16 * jnp.finfo(offsets.dtype).eps
        held = held.at[:slots].set(at_edge & (offsets * gradient[:slots].sum(1, keepdims=True) <= 0))
    if problem.manifold.limits is not None:
        stop = layout_of(point).angles.stop
        place = slice(stop - len(point.used), stop)
        held = held.at[place].set(jnp.where(gradient[place].sum(1, keepdims=True) >= 0, *at_limits(problem, point)))
    if problem.directions_known:
        held = held.at[layout_of(point).angles].set(True)
    return in_use(point, problem.manifold.band_mask) & ~held
