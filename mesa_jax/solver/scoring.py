"""The objective to second order at one point, and which of its unknowns no limit holds."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from mesa_jax._kernels import arrow
from mesa_jax._kernels.compiling import varying_with
from mesa_jax._kernels.lanes import diagonal, select, stored, total, widen
from mesa_jax._kernels.vectorised import joined
from mesa_jax.arrays.directions import allowed, sector_offsets
from mesa_jax.arrays.manifold import LINE, far, mask_bands
from mesa_jax.model.likelihood import Whitened, derivative_rows, gradient_of, noise_floor, outward_slopes, whiten_model
from mesa_jax.model.point import Point, centred, in_use, laid_out, layout_of, moved, num_pairs, owners_of
from mesa_jax.solver.descent import (
    DEEPEST_FALL,
    FIRST_DAMPING,
    angle_restraint,
    backtracked,
    levenberg,
    next_damping,
    power_restraint,
    within_reach,
)
from mesa_jax.solver.problem import Problem, overlaps, penalty, with_penalty
from mesa_jax.solver.search_rules import loss_without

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


# ~ Damped Fisher scoring within the floors and the sector, with a secant correction near an optimum.

# A sensor's log gain, phase or log noise ratio moves at most this far a step.
_LONGEST_LOG_MOVE = 1.0
# A power that changes the whitened covariance by less than this may go at once.
_NEGLIGIBLE_CHANGE = 0.1
# Solves for one step. Each holds more unknowns at their limits; merely clipping several could lead uphill.
_MAX_SOLVES = 3
# The secant corrects the Fisher matrix once a step promises less than this for each band.
_SECANT_RANGE = 1e-2


class Descent(NamedTuple):
    """The best point so far, and the step to try from it.

    Attributes:
        gradient, step: For each unknown in each band. The bands agree on the shared part of the step.
        decrement: The fall in `value` that the step predicts.
        support: For each source, about what `value` would gain without it.
        damping: Levenberg's term, relative to the Fisher diagonal.
        steps: Evaluations so far.
    """

    point: Point
    value: Array
    rounding: Array
    gradient: Array
    step: Array
    decrement: Array
    likelihood_ratios: Array
    damping: Array
    steps: Array


def begin_descent(point: Point) -> Descent:
    """A descent that has yet to evaluate its start."""
    zero, zeros = jnp.zeros_like(point.noise[0]), varying_with(point.noise, laid_out(point, 0))
    support, steps = jnp.zeros_like(point.powers[:, :1]), jnp.zeros_like(zero, jnp.int32)
    return Descent(point, zero + jnp.inf, zero, zeros, zeros, zero + jnp.inf, support, zero + FIRST_DAMPING, steps)


def stepped(problem: Problem, descent: Descent) -> Point:
    """The point that the step leads to, within all limits."""
    point, real = centred(moved(descent.point, descent.step, descent.step[:, :1])), descent.step.dtype
    if problem.manifold.limits is not None:
        point = point._replace(directions=_still_held(problem, descent, point.directions))
    return point._replace(
        directions=stored(allowed(problem.manifold, point.directions)),
        powers=jnp.maximum(point.powers, power_floor(real)),
        noise=jnp.maximum(point.noise, noise_floor(real)),
        diffuse=None if point.diffuse is None else jnp.maximum(point.diffuse, 0),
    )


def _still_held(problem: Problem, descent: Descent, directions: Array) -> Array:
    """A step in azimuth alone leaves a circle of latitude, so a source that was held on one is sent back beyond it."""
    stop, (low, high) = layout_of(descent.point).angles.stop, at_limits(problem, descent.point)
    outwards = jnp.where(descent.step[stop - len(directions) : stop, :1] == 0, high * 1.0 - low, 0)
    return directions.at[:, -1].add(outwards.astype(directions.dtype))


def descend(problem: Problem, descent: Descent) -> Descent:
    """Try the step. Keep it and plan the next if the objective fell; shorten it if not."""
    trial = stepped(problem, descent)
    return after_trial(problem, descent, trial, expand(problem, trial))[0]


def after_trial(problem: Problem, descent: Descent, trial: Point, local: Expansion) -> tuple[Descent, Array]:
    """The descent once its step has been evaluated, and whether the step was kept."""
    step, decrement, support, usable = _plan_step(problem, trial, local, descent)
    accepted = Descent(
        point=trial,
        value=local.value,
        rounding=local.rounding,
        gradient=local.gradient,
        step=jnp.where(usable[None, None], step, 0),
        decrement=jnp.where(usable, decrement, descent.decrement),
        likelihood_ratios=jnp.where(usable[None, None], support, descent.likelihood_ratios),
        damping=next_damping(descent.damping, usable),
        steps=descent.steps + 1,
    )
    has_fallen = jnp.isfinite(local.value) & (local.value <= descent.value + descent.rounding)
    return select(has_fallen, accepted, backtracked(descent)), has_fallen


def _plan_step(problem: Problem, point: Point, local: Expansion, last: Descent) -> tuple[Array, ...]:
    """The step, the fall it predicts, each source's support, and whether the curvature was definite."""
    at, free = layout_of(point), free_unknowns(problem, point, local.gradient)
    # Correlations start from zero, and until they are fitted the angles' slopes point back to the uncorrelated optimum.
    waiting = jnp.zeros_like(last.steps, bool)
    if point.pairs is not None:
        waiting = (last.steps == 0) & (num_pairs(point) > 0)
        free &= ~(waiting[None, None] & (laid_out(point, 0, angles=jnp.ones(())) > 0))
    scale, room = stored(arrow.diagonal_of(local.curvature)), room_to_fall(point)
    restraint = stored(_restraint(problem, point, local, waiting) + levenberg(last.damping)[None, None] * scale)
    curvature = arrow.loaded(pinned(point, local.curvature), restraint)
    lowest = stored(-room * jnp.where(room**2 * scale < _NEGLIGIBLE_CHANGE**2, 1, 1 - 1 / DEEPEST_FALL))
    step, variances = _bounded_step(problem, curvature, local.gradient, free, lowest, last)

    decrement = jnp.abs(_dot(step, arrow.times(curvature, step))) / 2
    # A noise power on its way to zero promises ever less, but must arrive for its derivative to be held.
    decrement += jnp.where((step[at.noise] < -room[at.noise] / 2).any((0, 1)), 10 * tolerance(problem), 0)
    decrement = jnp.where(waiting, jnp.maximum(decrement, problem.bands), decrement)
    support = _support(problem, point, variances[: len(point.used)])
    return step * _shortening(problem, point, step)[None, None], decrement, support, jnp.isfinite(decrement)


def _bounded_step(
    problem: Problem, curvature: arrow.Blocks, gradient: Array, free: Array, lowest: Array, last: Descent
) -> tuple[Array, Array]:
    """The step, and each band's own variances. What would fall below `lowest` is held there while the rest move."""

    def solve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, step, variances = carry
        held = free & (step <= lowest)
        moves, rest = stored(jnp.where(held, lowest, 0)), free & ~held
        system = arrow.factor(arrow.holding(curvature, rest))
        pressed = jnp.where(rest, gradient + arrow.times(curvature, moves), 0)
        step = jnp.where(held, moves, _secant_step(problem, system, pressed, rest, last))
        return number + 1, step, jnp.where(number == 0, arrow.own_diagonal(system), variances)

    def unsettled(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[0] == 0) | ((carry[0] < _MAX_SOLVES) & (carry[1] < lowest).any())

    unsolved = jnp.full_like(gradient, jnp.inf)
    _, step, variances = lax.while_loop(unsettled, solve, (jnp.int32(0), unsolved, unsolved[len(curvature.shared) :]))
    return stored(jnp.maximum(step, lowest)), variances


def tolerance(problem: Problem) -> float:
    """The predicted fall below which the next step leaves an error near the precision's limit."""
    return problem.bands * (1e-15 if problem.covariance.dtype == jnp.complex128 else 1e-8)


def negligible(problem: Problem) -> float:
    """A change of the objective that matters to no result, though a descent can still resolve it."""
    return tolerance(problem) ** 0.6


def has_converged(problem: Problem, descent: Descent) -> Array:
    """Whether the step that `stepped` takes is the last."""
    return descent.decrement <= tolerance(problem) + descent.rounding**2


def _dot(left: Array, right: Array) -> Array:
    return total(left * right).sum(0)


def _restraint(problem: Problem, point: Point, local: Expansion, waiting: Array) -> Array:
    """What is added to the Fisher diagonal.

    In an array's mirror plane the Fisher matrix is singular, and the bending of the sphere is all the curvature left.
    """
    at, manifold = layout_of(point), problem.manifold
    shared = jnp.abs(local.gradient[: at.shared].mean(1, keepdims=True))
    angles = angle_restraint(shared[at.angles], manifold.beamwidth[None]) + jnp.finfo(shared.dtype).tiny ** 0.5
    if manifold.kind != LINE and manifold.table is None:
        bending = jnp.maximum(-outward_slopes(point, manifold, local.model).mean(1, keepdims=True), 0)
        angles += joined(*[bending] * far(manifold).angles, *[0 * bending] * (manifold.extent is not None))
    # While the angles wait the model is linear, and powers that lagged behind their pairs would leave R indefinite.
    powers = jnp.where(waiting[None, None], 0, power_restraint(local.gradient[at.powers], point.powers))
    return laid_out(point, 0, angles=angles, sensors=shared[at.sensors] / _LONGEST_LOG_MOVE, powers=powers)


def _secant_step(problem: Problem, system: arrow.Arrow, gradient: Array, free: Array, last: Descent) -> Array:
    """The scoring step, with one BFGS update from the step before.

    Scoring alone converges only as fast as the model fits, which is slowly with few snapshots or in a room.
    """
    change, move = jnp.where(free, gradient - last.gradient, 0), jnp.where(free, last.step, 0)
    bend = _dot(move, change)
    trusted = (last.decrement < _SECANT_RANGE * problem.bands) & (bend > 0.1 * jnp.abs(_dot(move, last.gradient)))
    rate = jnp.where(trusted, 1 / bend, 0)
    along = rate * _dot(move, gradient)
    step = stored(arrow.solve(system, stored(gradient - along[None, None] * change)[:, None])[:, 0])
    return stored(-step - (along - rate * _dot(change, step))[None, None] * move)


def _support(problem: Problem, point: Point, variances: Array) -> Array:
    """What the objective would gain without each source, the other unknowns being free."""
    losses = loss_without(jnp.maximum(mask_bands(problem.manifold, point.powers**2 / variances), 0))
    return jnp.where(point.used.any(1, keepdims=True), losses.sum(1, keepdims=True), jnp.inf)


def _shortening(problem: Problem, point: Point, step: Array) -> Array:
    """The share of a step that keeps every direction within reach, and ends where two sources meet the wall."""
    angles = step[layout_of(point).angles, :1]
    share = within_reach(jnp.abs(angles).max((0, 1)), problem.manifold.beamwidth[0])
    if problem.separation is None:
        return share
    depth, opening = overlaps(problem, point)
    parting = jnp.sum(opening * angles.reshape(*opening.shape[:2], *angles.shape[1:])[:, :, None], axis=0)
    closing, gap = -(parting + parting.swapaxes(0, 1)), 1e-4 * problem.separation[None, None, None] - depth
    return jnp.minimum(share, jnp.where((depth <= 0) & (closing > gap), gap / closing, 1).min((0, 1, 2)))
