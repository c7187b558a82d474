"""The general engine's objective, and the step of Fisher scoring that it gives. Lane code.

The step keeps within the floors and the sector, and has a secant correction near an optimum. `descent.py` accepts or
rejects it. The likelihood's derivatives come from `model/likelihood.py`, and the priors' from `problem.py`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from mesa_jax._kernels import arrow
from mesa_jax._kernels.compiling import varying_with
from mesa_jax._kernels.lanes import diagonal, stored, total, widen
from mesa_jax._kernels.vectorised import joined
from mesa_jax.arrays.directions import nearest_allowed, sector_offsets
from mesa_jax.arrays.manifold import LINE, far_field, mask_bands
from mesa_jax.model.likelihood import Whitened, derivative_rows, gradient_of, noise_floor, outward_slopes, whiten_model
from mesa_jax.model.point import Point, apply_change, centred, group_indices, in_use, layout_of, num_pairs, per_unknown
from mesa_jax.solver.descent import (
    MAX_POWER_FALL,
    SCORING_TOLERANCES,
    Descent,
    Proposal,
    after_trial,
    angle_damping,
    descent_from,
    is_within,
    levenberg,
    power_damping,
    rounding_error,
    trusted_share,
    unless_noise_falls,
)
from mesa_jax.solver.problem import Problem, penalty, separation_depths, with_penalty
from mesa_jax.solver.search_rules import likelihood_ratio

# The curvature against a change common to all sensors: well above the information in one snapshot on a logarithm.
_GAUGE_CURVATURE = 10.0
# A sensor's log gain, phase or log noise ratio moves at most this far a step.
_MAX_LOG_MOVE = 1.0
# A power that changes the whitened covariance by less than this may go at once.
_NEGLIGIBLE_CHANGE = 0.1
# Solves for one step. Each holds more unknowns at their limits; merely clipping several could lead uphill.
_MAX_SOLVES = 3
# The secant corrects the Fisher matrix once a step predicts a fall of less than this for each band.
_SECANT_RANGE = 1e-2


class Expansion(NamedTuple):
    """The objective, summed over bands, with its gradient and Fisher matrix, the priors' included.

    Attributes:
        rounding: The rounding error in `value`.
        model, rows: The whitened model and its derivatives, from which the rest were formed.
    """

    value: Array
    rounding: Array
    gradient: Array
    curvature: arrow.Blocks
    model: Whitened
    rows: Array


# The objective, and the limits on its unknowns.


def expand(problem: Problem, point: Point) -> Expansion:
    """Evaluate the objective and its derivatives."""
    model = whiten_model(point, problem.manifold, problem.covariance)
    rows = derivative_rows(point, problem.manifold, model.parts, model.root)
    at = layout_of(point)
    fisher = arrow.gram(rows, at.shared)
    inverse_size = jnp.sqrt(len(model.root) * diagonal(fisher.own)[at.noise.start - at.shared])
    rounding = jnp.sum(rounding_error(inverse_size, model.nll), axis=0)
    gradient, curvature = with_penalty(problem, point, gradient_of(rows, model.residual), fisher)
    value = jnp.sum(model.nll + penalty(problem, point), axis=0)
    return Expansion(value, rounding, stored(gradient), curvature, model, rows)


def pinned(point: Point, curvature: arrow.Blocks) -> arrow.Blocks:
    """Return the curvature with a term that resists a change common to all sensors.

    No data show one, and `centred` rules it out. Left free, it would make every power look as uncertain as a gain.
    """
    if point.sensors is None:
        return curvature
    groups = np.full(len(curvature.shared), -1)
    groups[layout_of(point).sensors] = np.where(group_indices(point) < len(point.sensors), group_indices(point), -1)
    together = widen((groups[:, None] == groups) & (groups >= 0), curvature.shared, 2)
    return curvature._replace(shared=curvature.shared + together * (_GAUGE_CURVATURE * len(point.noise)))


def free_unknowns(problem: Problem, point: Point, gradient: Array) -> Array:
    """Mark the unknowns in use, less any that the gradient presses against a floor, a limit or the sector's edge."""
    held = at_floor(point) & (gradient >= 0)
    if problem.manifold.sector is not None:
        offsets, slots = sector_offsets(problem.manifold, point.directions), len(point.used)
        at_edge = jnp.abs(offsets) >= problem.manifold.sector[1:] - 16 * jnp.finfo(offsets.dtype).eps
        held = held.at[:slots].set(at_edge & (offsets * gradient[:slots].sum(1, keepdims=True) <= 0))
    if problem.manifold.limits is not None:
        stop = layout_of(point).angles.stop
        place = slice(stop - len(point.used), stop)
        held = held.at[place].set(jnp.where(gradient[place].sum(1, keepdims=True) >= 0, *_at_limits(problem, point)))
    if problem.directions_known:
        held = held.at[layout_of(point).angles].set(True)
    return in_use(point, problem.manifold.band_mask) & ~held


def at_floor(point: Point) -> Array:
    """Mark the unknowns that are at their floor, to within the roundings of a change of units."""
    floors = per_unknown(
        point, power_floor(point.noise.dtype), noise=jnp.asarray(0.01 * noise_floor(point.noise.dtype))
    )
    return _room_to_fall(point) <= floors


def power_floor(dtype: DTypeLike) -> float:
    """Return the power, over the mean sensor power, at which a source is absent from a band."""
    return 1e-3 * noise_floor(dtype)


def _room_to_fall(point: Point) -> Array:
    """Return how far each unknown is above its floor; infinite where it has none."""
    floor, diffuse = power_floor(point.noise.dtype), None if point.diffuse is None else point.diffuse[None]
    noise = point.noise[None] - noise_floor(point.noise.dtype)
    return jnp.maximum(per_unknown(point, jnp.inf, powers=point.powers - floor, noise=noise, diffuse=diffuse), 0)


def _at_limits(problem: Problem, point: Point) -> tuple[Array, Array]:
    """Mark the sources at the lower limit on inverse distance or height, and those at the upper, each as `(K, 1)`."""
    limits, last = problem.manifold.limits, point.directions[:, -1]
    assert limits is not None
    rounding = 16 * jnp.finfo(last.dtype).eps
    return last <= limits[:1] + rounding, last >= limits[1:] - rounding


# The step.


def begin_descent(point: Point) -> Descent[Point]:
    """Return a descent that has yet to evaluate its start. Its `memory` is the last gradient, for the secant.

    That and the step have an entry for each unknown in each band. The bands agree on the shared part of the step.
    """
    zeros = varying_with(point.noise, per_unknown(point, 0))
    return descent_from(point, jnp.zeros_like(point.noise[0]), zeros, jnp.zeros_like(point.powers[:, :1]), zeros)


def descend(problem: Problem, descent: Descent[Point]) -> Descent[Point]:
    """Try the step. Keep it and plan the next if the objective fell; shorten it if not."""
    trial = stepped(problem, descent)
    return after_trial(descent, trial, propose(problem, trial, expand(problem, trial), descent))[0]


def stepped(problem: Problem, descent: Descent[Point]) -> Point:
    """Return the point that the step leads to, within all limits."""
    point, real = centred(apply_change(descent.point, descent.step, descent.step[:, :1])), descent.step.dtype
    if problem.manifold.limits is not None:
        point = point._replace(directions=_still_held(problem, descent, point.directions))
    return point._replace(
        directions=stored(nearest_allowed(problem.manifold, point.directions)),
        powers=jnp.maximum(point.powers, power_floor(real)),
        noise=jnp.maximum(point.noise, noise_floor(real)),
        diffuse=None if point.diffuse is None else jnp.maximum(point.diffuse, 0),
    )


def _still_held(problem: Problem, descent: Descent[Point], directions: Array) -> Array:
    """Push a source that was held on a circle of latitude back beyond it, since a step in azimuth alone leaves it."""
    stop, (low, high) = layout_of(descent.point).angles.stop, _at_limits(problem, descent.point)
    outwards = jnp.where(descent.step[stop - len(directions) : stop, :1] == 0, high * 1.0 - low, 0)
    return directions.at[:, -1].add(outwards.astype(directions.dtype))


def has_converged(problem: Problem, descent: Descent[Point]) -> Array:
    """Return whether the step that `stepped` takes is the last."""
    return is_within(_tolerance(problem), descent.decrement, descent.rounding)


def negligible(problem: Problem) -> float:
    """Return a change of the objective that matters to no result, though a descent can still resolve it."""
    return _tolerance(problem) ** 0.6


def _tolerance(problem: Problem) -> float:
    """Return the predicted fall below which the next step leaves an error near the precision's limit."""
    return problem.bands * SCORING_TOLERANCES[problem.covariance.dtype != jnp.complex128]


def propose(problem: Problem, point: Point, local: Expansion, last: Descent[Point]) -> Proposal:
    """Plan the step from a trial point, given the expansion there and the descent that led to it."""
    at, free = layout_of(point), free_unknowns(problem, point, local.gradient)
    # Correlations start from zero, and until they are fitted the angles' slopes point back to the uncorrelated optimum.
    angles_held = jnp.zeros_like(last.steps, bool)
    if point.pairs is not None:
        angles_held = (last.steps == 0) & (num_pairs(point) > 0)
        free &= ~(angles_held[None, None] & (per_unknown(point, 0, angles=jnp.ones(())) > 0))
    scale, room = stored(arrow.diagonal_of(local.curvature)), _room_to_fall(point)
    loading = _diagonal_loading(problem, point, local, angles_held) + levenberg(last.damping)[None, None] * scale
    curvature = arrow.add_to_diagonal(pinned(point, local.curvature), stored(loading))
    lowest = stored(-room * jnp.where(room**2 * scale < _NEGLIGIBLE_CHANGE**2, 1, 1 - 1 / MAX_POWER_FALL))
    step, variances = _bounded_step(problem, curvature, local.gradient, free, lowest, last)

    decrement = jnp.abs(_dot(step, arrow.multiply(curvature, step))) / 2
    decrement = unless_noise_falls(decrement, (step[at.noise] < -room[at.noise] / 2).any((0, 1)), _tolerance(problem))
    decrement = jnp.where(angles_held, jnp.maximum(decrement, problem.bands), decrement)
    ratios = _likelihood_ratios(problem, point, variances[: len(point.used)])
    step = step * _shortening(problem, point, step)[None, None]
    return Proposal(local.value, step, decrement, local.rounding, ratios, local.gradient, jnp.isfinite(decrement))


def _diagonal_loading(problem: Problem, point: Point, local: Expansion, angles_held: Array) -> Array:
    """Return what is added to the Fisher diagonal.

    In an array's mirror plane the Fisher matrix is singular, and the bending of the sphere is all the curvature left.
    """
    at, manifold = layout_of(point), problem.manifold
    shared = jnp.abs(local.gradient[: at.shared].mean(1, keepdims=True))
    angles = angle_damping(shared[at.angles], manifold.beamwidth[None]) + jnp.finfo(shared.dtype).tiny ** 0.5
    if manifold.kind != LINE and manifold.table is None:
        bending = jnp.maximum(-outward_slopes(point, manifold, local.model).mean(1, keepdims=True), 0)
        angles += joined(*[bending] * far_field(manifold).angles, *[0 * bending] * (manifold.extent is not None))
    # With the angles held the model is linear, and powers that lagged behind their pairs would leave R indefinite.
    powers = jnp.where(angles_held[None, None], 0, power_damping(local.gradient[at.powers], point.powers))
    return per_unknown(point, 0, angles=angles, sensors=shared[at.sensors] / _MAX_LOG_MOVE, powers=powers)


def _bounded_step(
    problem: Problem, curvature: arrow.Blocks, gradient: Array, free: Array, lowest: Array, last: Descent[Point]
) -> tuple[Array, Array]:
    """Return the step, and each band's own variances. What would fall below `lowest` is held while the rest move."""

    def solve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, step, variances = carry
        held = free & (step <= lowest)
        moves, rest = stored(jnp.where(held, lowest, 0)), free & ~held
        system = arrow.factor(arrow.mask_system(curvature, rest))
        pressed = jnp.where(rest, gradient + arrow.multiply(curvature, moves), 0)
        step = jnp.where(held, moves, _secant_step(problem, system, pressed, rest, last))
        return number + 1, step, jnp.where(number == 0, arrow.own_diagonal(system), variances)

    def unsettled(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[0] == 0) | ((carry[0] < _MAX_SOLVES) & (carry[1] < lowest).any())

    unsolved = jnp.full_like(gradient, jnp.inf)
    _, step, variances = lax.while_loop(unsettled, solve, (jnp.int32(0), unsolved, unsolved[len(curvature.shared) :]))
    return stored(jnp.maximum(step, lowest)), variances


def _secant_step(problem: Problem, system: arrow.Arrow, gradient: Array, free: Array, last: Descent[Point]) -> Array:
    """Return the scoring step, with one BFGS update from the step before.

    Scoring alone converges only as fast as the model fits, which is slowly with few snapshots or in a room.
    """
    change, move = jnp.where(free, gradient - last.memory, 0), jnp.where(free, last.step, 0)
    bend = _dot(move, change)
    trusted = (last.decrement < _SECANT_RANGE * problem.bands) & (bend > 0.1 * jnp.abs(_dot(move, last.memory)))
    rate = jnp.where(trusted, 1 / bend, 0)
    along = rate * _dot(move, gradient)
    step = stored(arrow.solve(system, stored(gradient - along[None, None] * change)[:, None])[:, 0])
    return stored(-step - (along - rate * _dot(change, step))[None, None] * move)


def _shortening(problem: Problem, point: Point, step: Array) -> Array:
    """Return the share of a step that keeps each source in its lobe, and stops at the least separation."""
    angles = step[layout_of(point).angles, :1]
    share = trusted_share(jnp.abs(angles).max((0, 1)), problem.manifold.beamwidth[0])
    if problem.separation is None:
        return share
    depth, opening = separation_depths(problem, point)
    parting = jnp.sum(opening * angles.reshape(*opening.shape[:2], *angles.shape[1:])[:, :, None], axis=0)
    closing, gap = -(parting + parting.swapaxes(0, 1)), 1e-4 * problem.separation[None, None, None] - depth
    return jnp.minimum(share, jnp.where((depth <= 0) & (closing > gap), gap / closing, 1).min((0, 1, 2)))


def _likelihood_ratios(problem: Problem, point: Point, variances: Array) -> Array:
    """Return the rise in the objective from removing each source, the other unknowns being free."""
    losses = likelihood_ratio(jnp.maximum(mask_bands(problem.manifold, point.powers**2 / variances), 0))
    return jnp.where(point.used.any(1, keepdims=True), losses.sum(1, keepdims=True), jnp.inf)


def _dot(left: Array, right: Array) -> Array:
    return total(left * right).sum(0)
