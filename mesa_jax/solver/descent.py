"""The damped descent of both engines: whether a step is kept, how far it may reach, and when to stop. Lane code.

An engine moves to its trial point, expands the objective there, and makes a `Proposal` for the next step.
`after_trial` does the rest. The tuned solver proposes Newton's steps (`tuned_newton.py`), and the general engine those
of Fisher scoring (`scoring.py`).
"""

from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from mesa_jax._kernels.lanes import select

# The predicted fall at which a descent stops, in double and in single precision. The step that is still taken then
# squares the error under Newton's method but not under scoring, which must go further for the same accuracy.
NEWTON_TOLERANCES, SCORING_TOLERANCES = (1e-11, 1e-7), (1e-15, 1e-8)
# A power falls by at most this factor a step; the likelihood is far from quadratic beyond that.
MAX_POWER_FALL = 20.0
# A source moves at most this many beamwidths a step, which keeps it in its lobe.
_MAX_MOVE = 0.4
# Levenberg's damping at the start and after a failed step. It falls tenfold with each success.
_FIRST_DAMPING = 1e-3
# A step that raises the objective is shortened by this factor.
_BACKTRACK = 0.3

_Point = TypeVar("_Point")


class Descent(NamedTuple, Generic[_Point]):
    """The best point so far, and the step to try from it.

    Attributes:
        value: The objective there.
        step: The change of each unknown.
        decrement: The fall in `value` that the step predicts.
        rounding: The rounding error in `value`.
        significance: For each source, a statistic for its presence, with the other unknowns free: Wald's in the tuned
            solver, and the log-likelihood ratio that follows from it in the general engine.
        memory: What the engine's next curvature needs from this step.
        damping: Levenberg's term, relative to the Fisher diagonal.
        steps: Evaluations so far.
    """

    point: _Point
    value: Array
    step: Array
    decrement: Array
    rounding: Array
    significance: Array
    memory: Array
    damping: Array
    steps: Array


class Proposal(NamedTuple):
    """What an engine makes of a trial point. The first six fields are as in `Descent`.

    Attributes:
        usable: Whether the curvature was definite, without which the step means nothing.
        has_fallback: Whether the engine would then try a safer curvature, which needs no more damping.
    """

    value: Array
    step: Array
    decrement: Array
    rounding: Array
    significance: Array
    memory: Array
    usable: Array
    has_fallback: Array | bool = False


def descent_from(point: _Point, zero: Array, step: Array, significance: Array, memory: Array) -> Descent[_Point]:
    """Return a descent that has yet to evaluate its start. The arrays are zeros, and `zero` has one for each lane."""
    unknown, steps = zero + jnp.inf, jnp.zeros_like(zero, jnp.int32)
    return Descent(point, unknown, step, unknown, zero, significance, memory, zero + _FIRST_DAMPING, steps)


def after_trial(descent: Descent[_Point], trial: _Point, proposal: Proposal) -> tuple[Descent[_Point], Array]:
    """Move to the trial point if the objective fell, and otherwise shorten the step. Also return which happened.

    Where the curvature gave no usable step, the point is evaluated again with more damping.
    """
    usable = proposal.usable
    raised = jnp.where(proposal.has_fallback, descent.damping, 100 * descent.damping + 1e-6)
    accepted = Descent(
        point=trial,
        value=proposal.value,
        step=select(usable, proposal.step, jnp.zeros_like(proposal.step)),
        decrement=jnp.where(usable, proposal.decrement, descent.decrement),
        rounding=proposal.rounding,
        significance=select(usable, proposal.significance, descent.significance),
        memory=proposal.memory,
        damping=jnp.where(usable, descent.damping / 10, raised),
        steps=descent.steps + 1,
    )
    rejected = descent._replace(
        step=_BACKTRACK * descent.step,
        decrement=_BACKTRACK * descent.decrement,
        damping=jnp.clip(10 * descent.damping, _FIRST_DAMPING, 1.0),
        steps=descent.steps + 1,
    )
    has_fallen = jnp.isfinite(proposal.value) & (proposal.value <= descent.value + descent.rounding)
    return select(has_fallen, accepted, rejected), has_fallen


def is_within(tolerance: Array | float, decrement: Array, rounding: Array) -> Array:
    """Return whether a predicted fall is within the tolerance, or is only the rounding of the gradient."""
    return decrement <= tolerance + rounding**2


def rounding_error(inverse_size: Array, nll: Array) -> Array:
    """Return the rounding error in a likelihood, given the size of `R^-1`."""
    return jnp.finfo(nll.dtype).eps * (inverse_size + 8 * jnp.abs(nll))


def unless_noise_falls(decrement: Array, is_falling: Array, tolerance: float) -> Array:
    """Raise the predicted fall above the tolerance while the noise power is on its way to zero.

    Such steps predict ever less, but the noise power must arrive at its floor for its derivative to be held.
    """
    return decrement + jnp.where(is_falling, 10 * tolerance, 0).astype(decrement.dtype)


def levenberg(damping: Array) -> Array:
    """Return the share of the Fisher diagonal that is added to the curvature."""
    return damping + 16 * jnp.finfo(damping.dtype).eps


def angle_damping(gradient: Array, beamwidth: Any) -> Array:
    """Return a curvature that keeps a source in its lobe. It vanishes at an optimum, so convergence is not slowed."""
    return jnp.abs(gradient) / (_MAX_MOVE * beamwidth)


def power_damping(gradient: Array, powers: Array) -> Array:
    """Return a curvature that keeps a power positive, and likewise vanishes at an optimum."""
    return jnp.maximum(gradient, 0) / powers


def trusted_share(longest_move: Array, beamwidth: Any) -> Array:
    """Return the share of a step that keeps every source in its lobe."""
    return _MAX_MOVE * beamwidth / jnp.maximum(longest_move, _MAX_MOVE * beamwidth)
