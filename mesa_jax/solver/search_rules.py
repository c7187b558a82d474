"""What the searches of both engines agree on: the sizes of moves, their order, and when to give up. Lane code."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax._kernels.lanes import widen

# In beamwidths: sources closer than this share a lobe, and the halves of a split source start this far from it.
SAME_LOBE, SPLIT_OFFSET = 0.5, 0.15
# A new source starts with at least this `r - 1`, so that it can pull its neighbours before it is judged.
MIN_EXCESS = 0.2
# This share of a dropped source's power goes to the noise, so that the next model is not far too small anywhere.
SHARE_TO_NOISE = 0.3
# A prior that ties the sources together props up false ones against the test of need, which is raised by this factor.
PRIOR_NEED = 5
# A search tries this many times as many exchanges as may fail in a row.
ROUNDS = 3
# Once the data are explained, counts up to this many beyond the best so far are tried.
SEARCHED_BEYOND = 2


def in_turn(moves: tuple[int, ...], failures: Array) -> tuple[Array, Array]:
    """The move of a cycle that follows this many failures, and how often it has been tried already."""
    table = np.array([(move, moves[:at].count(move), moves.count(move)) for at, move in enumerate(moves)], np.int32)
    move, earlier, each_round = jnp.asarray(table)[failures % len(moves)].T
    return move, earlier + each_round * (jnp.maximum(failures, 0) // len(moves))


def ranked(scores: Array, among: Array, rank: Array) -> Array:
    """Marks the slot with the `rank`-th lowest score among those marked, counting round again past the last."""
    slots = widen(jnp.arange(len(scores)), scores, 1)
    before = (scores[:, None] < scores[None]) | ((scores[:, None] == scores[None]) & (slots[:, None] < slots[None]))
    place = (before & among[:, None]).sum(0, dtype=rank.dtype)
    count = jnp.maximum(among.sum(0, dtype=rank.dtype), 1)
    return among & (place == (jnp.broadcast_to(rank, count.shape) % count)[None])


def loss_without(significance: Array) -> Array:
    """What `nll` gains without a source, from its power squared over that power's variance.

    That is u^2 for a source that is the share u of the power along its whitened direction.
    """
    share = jnp.sqrt(jnp.minimum(significance, 0.9))
    return jnp.log1p(-share) + share / (1 - share)


def need_of(misfit: Array, loss: Array, least: float, large: Any) -> Array:
    """The most that any other solution could gain, over what giving up the weakest source would lose.

    No model beats the unstructured covariance, which bounds the gain, so the ratio needs no snapshot count. However
    strong, a source may sit on a grating lobe, so a `large` misfit shows at least the `least` need.
    """
    return jnp.maximum(misfit / loss, least * jnp.minimum(misfit / large, 1))


def share_of_patience(need: Array, least: float, full: float) -> Array:
    """From 0 at the least need to 1 at the full, in proportion to its logarithm."""
    return jnp.minimum(jnp.log(jnp.maximum(need / least, 1)) / jnp.log(full / least), 1)


def surprise(misfit_nats: Array, freedom: Array) -> Array:
    """In standard deviations above its mean. At the right optimum, twice the misfit is about chi-squared."""
    return (2 * misfit_nats - freedom) / jnp.sqrt(2 * freedom)


def better_by(misfit: Array, rounding: Array, bands: int = 1) -> Array:
    """How far below another an optimum must be to count as better, and not as the same one reached again."""
    return jnp.clip(1e-3 * misfit, 1e-10, 1e-4 * bands) + 4 * rounding
