"""The rules by which both engines exchange sources: which move comes next, and when to give up. Lane code.

The *restart score* of an optimum says how likely a better one is, and sets how many moves may fail in a row.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax._kernels.lanes import widen
from mesa_jax.solver.descent import Descent

(
    STAY,  # Change nothing.
    RELOCATE,  # Move a weak source to the best other place.
    TRANSFER,  # Drop a weak source, and split a strong one.
    ADD,  # Add a source too many, and drop the weakest after a short descent.
    SPLIT,  # The same, by splitting a strong source.
    RESTART,  # Keep one source, and add the others again one at a time.
    SHIFT,  # Move every source half way to the next.
    NEW_START,  # Add all the sources again, beginning from a place not yet tried.
    RELOCATE_TWO,  # Relocate a source and its nearest neighbour.
    RELOCATE_PAIR,  # Move a correlated pair to the best other two places.
    STRIP,  # Drop a source with all correlations and sensor errors, so that the rest settle alone.
    GROW,  # Add a source to a model that has too few.
    SHRINK,  # Drop the weakest from one that has too many.
) = range(13)


class SearchRules(NamedTuple):
    """The numbers that were tuned for one engine.

    Either engine finds other optima with the other's. The general engine's longer search costs the tuned one 60% more
    steps on random scenes, for a better optimum in 0.15% of them. The shorter one leaves the general engine at a worse
    optimum in 0.7% of crowded scenes on a circle, and the tuned `min_steps` and `optimism` do so in 2% of scenes with
    correlated sources. The tuned solver needs its `max_steps` for very close pairs.

    Attributes:
        schedule: The cycle of moves, in the order of how often each succeeds for its cost.
        score_range: At unit effort, the search starts at the first restart score, and has its full length from the
            second.
        score_of_misfit: The least restart score of a large misfit.
        max_failures: The moves that may fail in a row, at unit effort and the full length.
        min_steps: No descent is abandoned sooner, since the first steps can predict far too small a fall.
        max_steps: The steps in one descent. Only a flat valley, as between two merging sources, takes over 30.
        optimism: A descent may yet fall by the first multiple of what its step predicts, and the second of that
            squared: a large prediction is far from an optimum, where the likelihood is nowhere near quadratic.
    """

    schedule: tuple[int, ...]
    score_range: tuple[float, float]
    score_of_misfit: float
    max_failures: int
    min_steps: int
    max_steps: int
    optimism: tuple[float, float]


# On random scenes, trials that have missed the optimum nearly all score above 1, and well-posed ones that have not,
# below 0.2. A large misfit buys three moves, and a third of it the first.
TUNED = SearchRules(
    schedule=(RELOCATE, ADD, RELOCATE, ADD, TRANSFER, ADD, RELOCATE, RESTART, SPLIT, ADD, TRANSFER, ADD),
    score_range=(0.2, 4.0),
    score_of_misfit=0.6,
    max_failures=8,
    min_steps=2,
    max_steps=150,
    optimism=(6, 100),
)
# This search starts sooner and lasts longer, since it usually has no start from ADMM.
GENERAL = SearchRules(
    schedule=(ADD, RELOCATE, TRANSFER, RELOCATE_TWO, ADD, RESTART, RELOCATE_TWO, NEW_START),
    score_range=(0.15, 2.0),
    score_of_misfit=0.5,
    max_failures=12,
    min_steps=3,
    max_steps=60,
    optimism=(10, 0),
)

# In beamwidths: sources closer than this share a lobe, and the halves of a split source start this far from it.
SAME_LOBE, SPLIT_OFFSET = 0.5, 0.15
# A new source starts with at least this `r - 1`, so that it can pull its neighbours before it is judged.
MIN_EXCESS = 0.2
# This share of a dropped source's power goes to the noise, so that the next model is not far too small anywhere.
SHARE_TO_NOISE = 0.3
# A prior that ties the sources together props up false ones, so it raises the restart score by this factor.
_PRIOR_SCORE_FACTOR = 5


def next_move(rules: SearchRules, failures: Array) -> tuple[Array, Array]:
    """Return the move that follows this many failures, and its turn: how often it has been tried already."""
    moves = rules.schedule
    table = np.array([(move, moves[:at].count(move), moves.count(move)) for at, move in enumerate(moves)], np.int32)
    move, earlier, each_round = jnp.asarray(table)[failures % len(moves)].T
    return move, earlier + each_round * (jnp.maximum(failures, 0) // len(moves))


def completed(move: Array, turn: Array, surplus: Array) -> tuple[Array, Array]:
    """Return the move and its turn, unless a `surplus` of sources shows that the last move has yet to be completed."""
    return jnp.where(surplus == 0, move, jnp.where(surplus > 0, SHRINK, GROW)), jnp.where(surplus == 0, turn, 0)


def ranks_to_move(move: Array, turn: Array) -> tuple[Array, Array]:
    """Return which weak source a move drops and which strong one it keeps or splits, with 0 for the extreme one."""
    return jnp.where(move == TRANSFER, turn // 2, turn), jnp.where(move == TRANSFER, turn % 2, turn)


def ranked(scores: Array, among: Array, rank: Array) -> Array:
    """Mark the slot with the `rank`-th lowest score among those marked, counting round again past the last."""
    slots = widen(jnp.arange(len(scores)), scores, 1)
    before = (scores[:, None] < scores[None]) | ((scores[:, None] == scores[None]) & (slots[:, None] < slots[None]))
    place = (before & among[:, None]).sum(0, dtype=rank.dtype)
    count = jnp.maximum(among.sum(0, dtype=rank.dtype), 1)
    return among & (place == (jnp.broadcast_to(rank, count.shape) % count)[None])


def likelihood_ratio(wald: Array) -> Array:
    """Return the rise in `nll` from removing a source, given its power squared over that power's variance.

    That Wald statistic is u^2 for a source that is the share u of the power along its whitened direction.
    """
    share = jnp.sqrt(jnp.minimum(wald, 0.9))
    return jnp.log1p(-share) + share / (1 - share)


def restart_score(rules: SearchRules, misfit: Array, weakest_ratio: Array, large_misfit: Any) -> Array:
    """Return the most that another solution could gain, over the likelihood ratio of the weakest source.

    No model beats the unstructured covariance, which bounds the gain, so the score needs no snapshot count. However
    strong, a source may sit on a grating lobe, so a large misfit has a least score of its own.
    """
    return jnp.maximum(misfit / weakest_ratio, rules.score_of_misfit * jnp.minimum(misfit / large_misfit, 1))


def share_of_search(rules: SearchRules, score: Array, effort: Array, ties_sources: bool) -> Array:
    """Return the share of the full search that a restart score earns, in proportion to its logarithm."""
    (low, high), score = rules.score_range, _PRIOR_SCORE_FACTOR * score if ties_sources else score
    return jnp.minimum(jnp.log(jnp.maximum(score * effort / low, 1)) / jnp.log(high / low), 1)


def is_hopeless(rules: SearchRules, descent: Descent, to_beat: Array, handicap: Any = 0, grace: Any = 0) -> Array:
    """Return whether a descent can be abandoned, with `handicap` added to its objective and `grace` to its steps."""
    linear, quadratic = rules.optimism
    hoped = descent.decrement * (linear + quadratic * descent.decrement)
    return (descent.value + handicap - hoped > to_beat) & (descent.steps >= rules.min_steps + grace)


def winning_margin(misfit: Array, rounding: Array, bands: int = 1) -> Array:
    """Return how far below another an optimum must be to count as better, and not as the same one reached again."""
    return jnp.clip(1e-3 * misfit, 1e-10, 1e-4 * bands) + 4 * rounding
