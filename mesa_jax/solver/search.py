"""The search of both engines, from one local optimum to a better one. Lane code.

    descend from the start
    while fewer moves have failed in a row than the best optimum's restart score allows:
        move, add or split a source of the best optimum
        descend, until that converges or cannot win
        keep the result if it is the best, and otherwise count a failure

Trials are at different lines of this, so it runs as one flat loop of short passes (`advance`), which each trial leaves
when it is done. An `Engine` supplies the parts of a pass: the tuned solver's is in `tuned_search.py`, and the general
engine's in `general_search.py`. `search_rules.py` has the moves' order, the restart score and each engine's numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels.batching import while_regrouped
from mesa_jax._kernels.lanes import select, splitting_loop, stored
from mesa_jax._kernels.vectorised import Stacked, stacked
from mesa_jax._pytree import replaced
from mesa_jax.solver.descent import Descent

# The stage of a search that is over. An engine numbers its own stages below this.
DONE = 6
# A search tries this many times as many moves in all as may fail in a row.
_ROUNDS = 3

_Point = TypeVar("_Point")
_State = TypeVar("_State", bound="SearchState")


@dataclass(frozen=True)
class SearchState(Generic[_Point]):
    """A search between two passes. An engine's subclass adds the best optima.

    Attributes:
        current: The descent under way.
        stage: One of the engine's own, or `DONE`.
        is_move_due: Whether `current` only holds the point that the next move starts from.
        failures: The moves that have failed in a row. It is -1 while the descent under way is exempt, as the first is.
        exchanges, steps: The moves and the steps so far.
    """

    current: Descent[_Point]
    stage: Array
    is_move_due: Array
    failures: Array
    exchanges: Array
    steps: Array

    @classmethod
    def first(cls, descent: Descent[_Point], stage: Any, **own: Any) -> Self:
        """Return a search that begins with this descent, given the subclass's own fields."""
        none = jnp.zeros_like(descent.steps)
        return cls(descent, none + stage, none > 0, none - 1, none, none, **own)

    def with_outcome(self, is_over: Array, is_better: Array) -> Self:
        """Count a failure where a descent is over. One that has beaten the best is exempt, and clears the count."""
        return replaced(self, failures=jnp.where(is_better, -1, self.failures) + is_over)

    def may_exchange(self, max_failures: Array, full_length: Array) -> Array:
        """Return whether to try another move. `full_length` is the `max_failures` of the highest restart score."""
        return (self.failures < max_failures) & (self.exchanges < _ROUNDS * full_length)


class Engine(NamedTuple):
    """The parts of a pass. Each is a function of the engine's task and state.

    Attributes:
        move: Returns the state at the start of the next descent. None for a search that only descends.
        descend: Returns the descent after `take_steps`, whether it has ended, and its last expansion or None.
        judge: Takes those last two as well. Where a descent has ended, it keeps the best, calls `with_outcome` and
            `may_exchange`, and returns the state with its next stage and any move that is due.
        kind: Returns a small whole number for what a lane does next. Lanes of one kind share a block.
    """

    move: Callable[[Any, Any], Any] | None
    descend: Callable[[Any, Any], tuple[Descent, Array, Any]]
    judge: Callable[[Any, Any, Array, Any], Any]
    kind: Callable[[Any, Any], Array]


def run(engine: Engine, task: Any, state: _State, width: int) -> _State:
    """Return the state once every lane is done. The lanes advance in blocks of at most `width`."""

    def kind(task: Any, state: Stacked[_State]) -> Array:
        return engine.kind(task, state.tree)

    one_pass = partial(advance, engine)
    return while_regrouped(lambda now: now.tree.stage < DONE, one_pass, task, stacked(state), width, kind=kind).tree


def advance(engine: Engine, task: Any, state: Stacked[_State]) -> Stacked[_State]:
    """Take one pass: make the moves that are due, take a few steps, and judge the descents that have ended."""
    if (move := engine.move) is not None:

        def moved(state: Stacked[_State]) -> Stacked[_State]:
            now = state.tree
            return stacked(select(now.is_move_due, move(task, now), now))

        state = lax.cond(state.tree.is_move_due.any(), moved, lambda state: state, state)
    now = state.tree
    descent, ended, expansion = engine.descend(task, now)
    now = replaced(now, current=descent, steps=now.steps + descent.steps - now.current.steps)
    return jax.tree.map(stored, stacked(engine.judge(task, now, ended, expansion)))


def take_steps(
    step: Callable[[Descent, Array], tuple[Descent, Array, Any]],
    first: tuple[Descent, Array, Any],
    max_steps: int,
    ended_share: float = 1.0,
) -> tuple[Descent, Array, Any]:
    """Repeat `descent, active, expansion = step(descent, active)` until this share of the active lanes has ended."""
    real = first[0].value.dtype
    max_active = (1 - ended_share) * first[1].sum(dtype=real)

    def under_way(carry: tuple[Array, Stacked, Any]) -> Array:
        return (carry[0] < max_steps) & (carry[1].tree[1].sum(dtype=real) > max_active)

    def one_step(carry: tuple[Array, Stacked, Any]) -> tuple[Array, Stacked, Any]:
        descent, active, expansion = step(*carry[1].tree)
        return splitting_loop(carry[0] + 1), stacked((descent, active)), expansion

    _, last, expansion = lax.while_loop(under_way, one_step, (jnp.int32(0), stacked(first[:2]), first[2]))
    return *last.tree, expansion
