"""Track management: what the tracks predict for a frame, and how its sources keep, begin and end them."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax._kernels.compiling import Tree
from mesa_jax._kernels.lanes import widen
from mesa_jax.arrays.directions import num_lobes, observable_distances, tangent_offsets
from mesa_jax.arrays.manifold import Manifold, num_active_bands
from mesa_jax.inference.emitters import strongest_paths
from mesa_jax.solver.model_order import source_penalty
from mesa_jax.solver.problem import Prediction, Problem
from mesa_jax.solver.search_rules import SAME_LOBE
from mesa_jax.tracking.measurements import Measurements
from mesa_jax.tracking.motion import Motion, corrected, log_density, new_motion, no_motion, predicted

# In nats: the log odds that a detected track is detected again, and its least penalty where the data can resolve it.
_SURVIVAL_ODDS, _MIN_PENALTY = 3.5, 2.0
# In nats: a new emitter is rare, so an unassociated source is this much likelier to be a known one, back from a pause.
_RETURN_ODDS = 2.0
# A source with a likelihood ratio of this many nats is there, whatever was expected.
_PROVING_RATIO = 6.5
# A tentative track's score gains the first in each frame that detects it, and it is confirmed at the second. From then
# on it gains the third. A frame that misses it costs 1.
_TENTATIVE_HIT, _CONFIRMING_SCORE, _CONFIRMED_HIT = 2.0, 3.5, 4.0
# The longest pause, in seconds, or in frames if that is longer.
_PAUSE_SECONDS, _PAUSE_FRAMES = 5.0, 8
# A track's score loses this much in a frame that is skipped, or in which it is unresolved from another.
_COASTING_LOSS = 0.25
# Unresolved tracks keep the ratio of their powers, or one takes it all and is drawn to the middle. This is the
# deviation of its logarithm, and the cost in nats beyond which the prior gives way, as it must when a source fades.
_POWER_SPREAD, _POWER_KNEE = 0.3, 1.3
# Each frame moves the power that a track remembers by this share.
_POWER_RATE = 0.15
# Sound comes in bursts, so the moment at which a frame measures a talker varies by this share of the frame.
_SMEAR = 0.25
# No track begins within this many times another's travel in a frame, nor with bands within this many beamwidths of it.
_TRAVELS, _BAND_SPREAD = 1.5, 0.2
# Both are stretched for a faint source, but by no more than the inverse of this.
_MIN_EVENNESS = 0.4
# Two tracks move as one if their rates differ by less than this share.
_SAME_RATE = 0.1


class TrackTable(NamedTuple):
    """K slots for tracks. The last is never reported, so that a new source always has room to be confirmed.

    Attributes:
        ids: -1 until a track is confirmed.
        scores: The track score, in frames of pause that it would outlive. Zero in a free slot.
        is_detected: Whether the last usable frame held the track.
        powers: Their recent mean.
    """

    ids: Array
    scores: Array
    is_detected: Array
    powers: Array
    motion: Motion


def empty_table(manifold: Manifold, slots: int) -> TrackTable:
    """Return a table of free slots."""
    zeros: Any = np.zeros(slots, manifold.beamwidth.dtype)
    return TrackTable(zeros.astype(np.int32) - 1, zeros, zeros > 0, zeros, no_motion(manifold, slots))


def predict(table: TrackTable, manifold: Manifold, seconds: Array) -> TrackTable:
    """Move the tracks one frame on, before that frame's data."""
    is_observed = table.is_detected & ~_is_unresolved(table, manifold)
    return table._replace(motion=predicted(table.motion, manifold, seconds, is_observed))


def prediction_of(table: TrackTable, problem: Problem) -> Prediction:
    """Return the prior for a frame's search, in which a source has a lower penalty where a track expects it.

    The bonus is the log of the track's density over a uniform one. Two tracks in one lobe cannot both be proved, so
    there they are kept unless the data are against it.
    """
    variances, penalty, snapshots = table.motion.variances, source_penalty(problem), problem.num_snapshots
    assert snapshots is not None
    is_unresolved = _is_unresolved(table, problem.manifold)
    bonus = _log_odds(table, problem.manifold) - jnp.log(2 * math.pi * variances).sum(1) / 2
    bonus = jnp.where(is_unresolved, penalty + _SURVIVAL_ODDS, jnp.clip(bonus, 0, penalty - _MIN_PENALTY))
    is_left_out = (table.scores <= 0) | _weakest_missed(table, len(bonus))  # a slot for a new source
    ratio_prior = [1 / (num_active_bands(problem.manifold) * _POWER_SPREAD**2), _POWER_KNEE]
    return Prediction(
        directions=table.motion.directions,
        weights=1 / (snapshots * variances.T[..., None]),
        bonus=jnp.where(is_left_out, 0, bonus / snapshots)[:, None],
        powers=jnp.where(is_unresolved, table.powers / table.powers.max(), 0)[:, None],
        ratio_prior=jnp.asarray(ratio_prior, penalty.dtype)[:, None] / snapshots,
    )


def update(table: TrackTable, measured: Measurements, manifold: Manifold, seconds: Array) -> tuple[TrackTable, Array]:
    """Return the tracks after a usable frame, and the power that each has in it."""
    is_unresolved, motion = _is_unresolved(table, manifold), table.motion
    birth_scores = _TENTATIVE_HIT * measured.birth_weight

    # Associate sources with tracks, and merge the fragments of each emitter.
    gaps = tangent_offsets(manifold, measured.directions, motion.directions)[..., 0].transpose(1, 2, 0)
    pairs = _associate(table, measured, gaps * measured.unshrinking[:, None], manifold)
    # Of sources that are one emitter, the one whose track has the highest score stands for it, or else the strongest.
    ranks = jnp.argsort(jnp.lexsort((measured.powers, jnp.sum(pairs * table.scores[None], axis=1))))
    source = pairs.argmax(0)
    own = gaps[source, jnp.arange(len(source))]
    fragments = _fragments(table, measured.powers, pairs, gaps - own[None], own + seconds * motion.rates, manifold)
    fragments &= measured.used[:, None] & (ranks[:, None] < ranks[source][None])
    is_emitter = strongest_paths(measured.labels, ranks) | (measured.is_associated & is_unresolved)
    is_emitter &= ~fragments.any(1)
    is_detected, parts = (pairs & is_emitter[:, None]).any(0), jnp.where(fragments, measured.powers[:, None], 0)
    frame_powers = measured.powers[source] + parts.sum(0)
    to_centroid = jnp.sum((parts / frame_powers[None])[..., None] * (gaps - own[None]), axis=0)
    innovations = own * measured.unshrinking[source] + to_centroid

    # Update the tracks that were detected, and score them all.
    variances = measured.variances[source] + manifold.banded * (_SMEAR * seconds * motion.rates) ** 2
    motion = _where(is_detected, corrected(motion, manifold, innovations, variances), motion)
    is_proved = ~is_unresolved | (measured.likelihood_ratios[source] > _PROVING_RATIO)
    powers = table.powers + _POWER_RATE * (is_detected & is_proved) * (frame_powers - table.powers)
    change = jnp.where(table.ids < 0, birth_scores[source], jnp.where(is_proved, _CONFIRMED_HIT, -_COASTING_LOSS))
    table = table._replace(is_detected=is_detected, powers=powers, motion=motion)
    table = _with_scores_changed(table, jnp.where(is_detected, change, -1), seconds)

    # Begin tentative tracks in the free slots, the strongest source first.
    is_new, is_free = measured.used & is_emitter & ~pairs.any(1) & (birth_scores > 0), table.scores <= 0
    motion = new_motion(measured.directions, measured.variances, seconds)
    born = TrackTable(0 * table.ids - 1, birth_scores, is_new, measured.powers, motion)
    born = _taken(born, jnp.argsort(jnp.where(is_new, -measured.powers, jnp.inf))[jnp.cumsum(is_free) - 1])
    return _with_spare_slot_freed(_where(is_free & born.is_detected, born, table), frame_powers)


def coast(table: TrackTable, seconds: Array) -> TrackTable:
    """Return the tracks after a frame that held nothing usable."""
    return _with_scores_changed(table, jnp.full_like(table.scores, -_COASTING_LOSS) * (table.ids >= 0), seconds)


def assign_ids(table: TrackTable, next_id: Array) -> tuple[TrackTable, Array]:
    """Give ids to the tracks that are newly confirmed, and return the next unused id too."""
    is_due = ((table.ids < 0) & (table.scores >= _CONFIRMING_SCORE)).at[-1].set(False)
    numbers = jnp.cumsum(is_due, dtype=next_id.dtype)
    return table._replace(ids=jnp.where(is_due, next_id + numbers - 1, table.ids)), next_id + numbers[-1]


def _associate(table: TrackTable, measured: Measurements, gaps: Array, manifold: Manifold) -> Array:
    """Pair sources with tracks, as a `(sources, tracks)` mask.

    A source that stayed near its prediction is that track's. The others go greedily to the likeliest.
    """
    slots = jnp.arange(len(table.ids))
    odds = jax.vmap(lambda gap, variances: log_density(table.motion, gap, variances[None]))(gaps, measured.variances)
    persistence = jnp.where(table.is_detected, _SURVIVAL_ODDS, _RETURN_ODDS) * (table.ids >= 0)
    odds += (_log_odds(table, manifold) + persistence)[None]
    odds = jnp.where(measured.is_associated[:, None], jnp.where(slots[:, None] == slots[None], jnp.inf, 0), odds)
    odds = jnp.where(measured.used[:, None] & (table.scores > 0)[None], odds, 0)

    def with_best(_: Array, pairs: Array) -> Array:
        left = jnp.where(pairs.any(0)[None] | pairs.any(1)[:, None], 0, odds)
        return pairs | ((jnp.arange(left.size) == left.argmax()).reshape(left.shape) & (left > 0))

    return lax.fori_loop(0, len(slots), with_best, jnp.zeros_like(odds, bool))


def _fragments(
    table: TrackTable, powers: Array, pairs: Array, apart: Array, travel: Array, manifold: Manifold
) -> Array:
    """Mark the sources that are fragments of a track's emitter, as `(sources, tracks)`.

    Motion within a frame, and a band's width, spread a strong emitter into several sources. A source whose own track
    is confirmed is a fragment only if the two move as one, so those that cross are not.
    """
    length, rates = partial(jnp.linalg.norm, axis=-1), table.motion.rates
    ratios = jnp.sqrt(powers[:, None] / powers[pairs.argmax(0)][None])
    evenness = jnp.maximum(2 / (ratios + 1 / ratios), _MIN_EVENNESS)  # a faint fragment lies further out
    reach = jnp.maximum(_TRAVELS * length(travel), manifold.banded * _BAND_SPREAD * manifold.beamwidth)[None] / evenness
    is_other = (table.ids >= 0)[:, None] & (length(rates[:, None] - rates[None]) >= _SAME_RATE * length(rates)[None])
    return (length(apart) < reach) & ~(pairs[..., None] & is_other[None]).any(1) & pairs.any(0)[None]


def _with_scores_changed(table: TrackTable, change: Array, seconds: Array) -> TrackTable:
    """Add to the tracks' scores, and end any track whose score runs out."""
    scores = jnp.clip(table.scores + change, 0, jnp.maximum(_PAUSE_SECONDS / seconds, _PAUSE_FRAMES))
    is_alive = scores > 0
    return table._replace(
        ids=jnp.where(is_alive, table.ids, -1), scores=scores, is_detected=table.is_detected & is_alive
    )


def _with_spare_slot_freed(table: TrackTable, powers: Array) -> tuple[TrackTable, Array]:
    """Move a track that is confirmed in the last slot into the place of the weakest one that was not detected."""
    slots = jnp.arange(len(powers))
    leaving = _weakest_missed(table, -1) & table.is_detected[-1] & (table.scores[-1] >= _CONFIRMING_SCORE)
    order = jnp.where(leaving, slots[-1], slots)
    table = _taken(table, order)
    stays = (slots < slots[-1]) | ~leaving.any()
    return table._replace(scores=table.scores * stays, is_detected=table.is_detected & stays), powers[order]


def _weakest_missed(table: TrackTable, among: int) -> Array:
    """Mark, among the slots before `among`, the undetected one with the lowest score, if there is one."""
    least = jnp.where(table.is_detected, jnp.inf, table.scores)[:among].argmin()
    return (jnp.arange(len(table.ids)) == least) & ~table.is_detected


def _is_active(table: TrackTable) -> Array:
    """Mark the confirmed tracks that the last usable frame detected."""
    return table.is_detected & (table.ids >= 0)


def _is_unresolved(table: TrackTable, manifold: Manifold) -> Array:
    """Mark the active tracks that share a lobe with another."""
    is_near = (observable_distances(manifold, table.motion.directions)[..., 0] < SAME_LOBE) & _is_active(table)[None]
    return _is_active(table) & (is_near.sum(1) > 1)


def _log_odds(table: TrackTable, manifold: Manifold) -> Array:
    """Return what turns a track's log density at a source into the log odds that it is that track's, and not new."""
    return jnp.log(num_lobes(manifold) * manifold.beamwidth**manifold.angles) + _SURVIVAL_ODDS * _is_active(table)


def _where(chosen: Array, new: Tree, old: Tree) -> Tree:
    return jax.tree.map(lambda one, other: jnp.where(widen(chosen, one, 1), one, other), new, old)


def _taken(table: TrackTable, order: Array) -> TrackTable:
    return jax.tree.map(lambda leaf: leaf[order], table)
