"""How far a descent trusts its step, in either engine."""

from typing import Any

import jax.numpy as jnp

# A source moves at most this many beamwidths a step, which keeps it in its lobe.
LONGEST_MOVE = 0.4
# Levenberg's damping at the start and after a failed step. It falls tenfold with each success.
FIRST_DAMPING = 1e-3
# A step that raises the objective is shortened by this factor.
_BACKTRACK = 0.3


def backtracked(descent: Any) -> Any:
    """Either engine's descent after its step has failed."""
    return descent._replace(
        step=_BACKTRACK * descent.step,
        decrement=_BACKTRACK * descent.decrement,
        damping=jnp.clip(10 * descent.damping, FIRST_DAMPING, 1.0),
        steps=descent.steps + 1,
    )
