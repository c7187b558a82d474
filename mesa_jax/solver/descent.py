"""How far a descent trusts its step, in either engine."""

from typing import Any

import jax.numpy as jnp
from jax import Array

# A source moves at most this many beamwidths a step, which keeps it in its lobe.
LONGEST_MOVE = 0.4
# Levenberg's damping at the start and after a failed step. It falls tenfold with each success.
FIRST_DAMPING = 1e-3
# A power falls by at most this factor a step; the likelihood is far from quadratic beyond that.
DEEPEST_FALL = 20.0
# A step that raises the objective is shortened by this factor.
_BACKTRACK = 0.3


def next_damping(damping: Array, usable: Array) -> Array:
    """After a step that was kept. Where the curvature gave no `usable` step, the point is tried again with more."""
    return jnp.where(usable, damping / 10, 100 * damping + 1e-6)


def levenberg(damping: Array) -> Array:
    """The share of the Fisher diagonal that is added to the curvature."""
    return damping + 16 * jnp.finfo(damping.dtype).eps


def within_reach(longest: Array, beamwidth: Any) -> Array:
    """The share of a step to take, given its longest move of a source."""
    return LONGEST_MOVE * beamwidth / jnp.maximum(longest, LONGEST_MOVE * beamwidth)


def angle_restraint(gradient: Array, beamwidth: Any) -> Array:
    """A curvature that keeps a move within reach. It vanishes at an optimum, so convergence is not slowed."""
    return jnp.abs(gradient) / (LONGEST_MOVE * beamwidth)


def power_restraint(gradient: Array, powers: Array) -> Array:
    """Likewise, one that keeps a power positive."""
    return jnp.maximum(gradient, 0) / powers


def backtracked(descent: Any) -> Any:
    """Either engine's descent after its step has failed."""
    return descent._replace(
        step=_BACKTRACK * descent.step,
        decrement=_BACKTRACK * descent.decrement,
        damping=jnp.clip(10 * descent.damping, FIRST_DAMPING, 1.0),
        steps=descent.steps + 1,
    )
