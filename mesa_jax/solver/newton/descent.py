"""Descent on the exact likelihood: Fisher scoring far from an optimum, and Newton's method near one. Lane code."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels.lanes import diagonal, identity, invert, matmul, select, stored, total
from mesa_jax._kernels.vectorised import joined
from mesa_jax.solver.limits import contact_normals, moved_frequencies
from mesa_jax.solver.newton.damping import (
    DEEPEST_FALL,
    FIRST_DAMPING,
    angle_restraint,
    backtracked,
    levenberg,
    next_damping,
    power_restraint,
    within_reach,
)
from mesa_jax.solver.newton.objective import Quadratic, expand
from mesa_jax.solver.problem import GridProblem, Sources

# A source at this share of the noise power has vanished, and is held there.
_MIN_POWER = 1e-8
# The Hessian takes over from the Fisher matrix, in two stages, once a step promises less than this.
_NEWTON_RANGE = 2.0


class NewtonDescent(NamedTuple):
    """The best point so far, and the step to try from it.

    Attributes:
        decrement: The fall in `value` that the step predicts.
        significance: Each power squared over its variance in one snapshot, the other unknowns being free.
        exactness: The share of the Hessian in the next curvature. It rises by a half a step, and below zero is none.
        damping: Levenberg's term, relative to the Fisher diagonal.
        steps: Evaluations so far.
    """

    sources: Sources
    value: Array
    step: Array
    decrement: Array
    rounding: Array
    significance: Array
    exactness: Array
    damping: Array
    steps: Array


def begin_descent(sources: Sources) -> NewtonDescent:
    """A descent that has yet to evaluate its start."""
    zero, zeros = jnp.zeros_like(sources.noise_power), jnp.zeros_like(sources.powers)
    return NewtonDescent(
        sources=sources,
        value=zero + jnp.inf,
        step=jnp.concatenate([zeros, zeros, zero[None]]),
        decrement=zero + jnp.inf,
        rounding=zero,
        significance=zeros,
        exactness=zero,
        damping=zero + FIRST_DAMPING,
        steps=jnp.zeros_like(sources.num_used),
    )


def has_converged(decrement: Array, rounding: Array) -> Array:
    """Whether a step that predicts this fall leaves an error near the precision's limit."""
    return decrement <= _tolerance(decrement) + rounding**2


def has_idle_source(sources: Sources, significance: Array) -> Array:
    """Whether a source could be removed at a cost too small to tell from the stopping tolerance."""
    return (sources.in_use & (significance < 100 * _tolerance(significance))).any(0)


def _tolerance(like: Array) -> float:
    return 1e-11 if like.dtype == jnp.float64 else 1e-7


def stepped(problem: GridProblem, descent: NewtonDescent) -> Sources:
    """The point that the step leads to, within all limits."""
    sources, slots = descent.sources, descent.sources.powers.shape[0]
    noise_power = jnp.maximum(sources.noise_power + descent.step[-1], problem.noise_floor)
    powers = jnp.maximum(sources.powers + descent.step[slots:-1], _MIN_POWER * noise_power[None])
    return Sources(moved_frequencies(problem, sources, descent.step[:slots]), powers, noise_power, sources.num_used)


def descend(problem: GridProblem, descent: NewtonDescent) -> NewtonDescent:
    """Try the step. Keep it and plan the next if the objective fell; shorten it if not."""
    trial = stepped(problem, descent)
    trial = trial._replace(frequencies=stored(trial.frequencies), powers=stored(trial.powers))
    local = expand(problem, trial, jnp.maximum(descent.exactness, 0))
    step, decrement, significance, usable = _plan_step(problem, trial, local, descent.damping)
    retried = ~usable & (descent.exactness > 0)  # with the Fisher matrix, which needs no more damping
    accepted = NewtonDescent(
        sources=trial,
        value=local.value,
        step=jnp.where(usable[None], step, 0),
        decrement=jnp.where(usable, decrement, descent.decrement),
        rounding=local.rounding,
        significance=jnp.where(usable[None], significance, descent.significance),
        exactness=jnp.where(usable & (decrement < _NEWTON_RANGE), jnp.minimum(descent.exactness + 0.5, 1), 0),
        damping=jnp.where(retried, descent.damping, next_damping(descent.damping, usable)),
        steps=descent.steps + 1,
    )
    return select(local.value <= descent.value + descent.rounding, accepted, backtracked(descent))


def _plan_step(problem: GridProblem, sources: Sources, local: Quadratic, damping: Array) -> tuple[Array, ...]:
    """The step, the fall it predicts, each source's significance, and whether the curvature was definite."""
    slots, restraint = sources.powers.shape[0], _restraint(sources, local, damping, problem.beamwidth)
    curvature = stiffened = local.curvature + identity(local.curvature) * restraint[None]
    if problem.limits is not None:
        # About 4e6 in double precision: stiffer springs would cost the inverse more digits than they gain.
        springs, stiffness = _springs(problem, sources, local, restraint), float(jnp.finfo(damping.dtype).eps) ** -0.42
        holding = stiffness * matmul(springs.swapaxes(0, 1), springs)
        stiffened = curvature + jnp.pad(holding, ((0, slots + 1), (0, slots + 1), (0, 0)))
    inverse, definite = invert(stiffened)
    step = _bounded_step(problem, sources, inverse, local)
    decrement = jnp.abs(total(step * total(curvature * step[None], axis=1))) / 2
    if problem.limits is not None:  # a spring that is pulled open hides a fall that the next step will have
        decrement = decrement + total(jnp.maximum(stiffness * total(springs * step[None, :slots], axis=1), 0) ** 2) / 2
    # A noise power on its way to zero promises ever less, but must arrive for its derivative to be held.
    falling = (step[-1] < -sources.noise_power / 2) & (sources.noise_power + step[-1] > 1.001 * problem.noise_floor)
    decrement = decrement + jnp.where(falling, 10 * _tolerance(step), 0).astype(step.dtype)
    significance = sources.powers**2 / diagonal(inverse)[slots:-1]
    step = step * within_reach(jnp.abs(step[:slots]).max(0), problem.beamwidth)[None]
    return step, decrement, significance, definite & jnp.isfinite(decrement)


def _restraint(sources: Sources, local: Quadratic, damping: Array, beamwidth: float) -> Array:
    """What is added to the curvature's diagonal. An unused slot gets a 1."""
    slots = sources.powers.shape[0]
    on_frequencies = jnp.where(sources.in_use, angle_restraint(local.gradient[:slots], beamwidth), 1)
    on_powers = jnp.where(sources.in_use, power_restraint(local.gradient[slots:-1], sources.powers), 1)
    return stored(
        joined(on_frequencies, on_powers, jnp.zeros_like(damping)[None]) + levenberg(damping)[None] * local.scale
    )


def _bounded_step(problem: GridProblem, sources: Sources, inverse: Array, local: Quadratic) -> Array:
    """Newton's step. A noise power that would fall too far stops short, and the rest move as is best given that."""
    slots = sources.powers.shape[0]
    step = stored(-total(inverse * local.gradient[None], axis=1))
    # The root of the noise's information bounds R's inverse. Where R stays definite without noise, all of it may go.
    room = jnp.maximum(sources.noise_power, lax.rsqrt(local.scale[-1]))
    least_noise = jnp.maximum(sources.noise_power - (1 - 1 / DEEPEST_FALL) * room, problem.noise_floor)
    step = step + inverse[-1] * (jnp.maximum(least_noise - sources.noise_power - step[-1], 0) / inverse[-1, -1])[None]
    least_powers = jnp.maximum(sources.powers / DEEPEST_FALL, _MIN_POWER * sources.noise_power[None])
    unbounded = jnp.full_like(step, -jnp.inf)
    return stored(jnp.maximum(step, joined(unbounded[:slots], stored(least_powers - sources.powers), unbounded[-1:])))


def _springs(problem: GridProblem, sources: Sources, local: Quadratic, restraint: Array) -> Array:
    """The normals of the limits in contact, scaled to the curvature along them.

    Made very stiff, they hold a step on those limits. A limit that the step would leave gives way a little,
    so that it is no longer in contact at the next step.
    """
    slots = sources.powers.shape[0]
    normals = contact_normals(problem, sources, local.gradient[:slots])
    compliance = total(normals**2 / (local.scale + restraint)[None, :slots], axis=1)
    return normals / jnp.sqrt(jnp.where(compliance > 0, compliance, 1))[:, None]
