"""Which tracks there are: what each leads the search to expect, and how a frame's sources keep, begin and end them."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax._kernels.compiling import Tree
from mesa_jax._kernels.lanes import widen
from mesa_jax.arrays.directions import num_lobes, seen_distances
from mesa_jax.arrays.manifold import Manifold, num_active_bands
from mesa_jax.inference.emitters import strongest_paths
from mesa_jax.solver.model_order import source_penalty
from mesa_jax.solver.problem import Prediction, Problem, offsets
from mesa_jax.solver.search_rules import SAME_LOBE
from mesa_jax.tracking.measurements import Sighting
from mesa_jax.tracking.motion import Motion, anywhere, corrected, first_seen, log_density, predicted

# In nats: the odds that a track in view stays so, and the least that it is charged where the data can show it.
_STAYING, _MIN_CHARGE = 3.5, 2.0
# In nats: a new emitter is rare, so a source that strayed is this much likelier to be a known one, back from a pause.
_RETURNING = 2.0
# A source that gains this many nats is there, whatever was expected.
_PROVING = 6.5
# Evidence, in frames of pause that a track outlives. A new track gains the first in each frame that shows it, and is
# given an id at the second; from then on it gains the third.
_SEEN, _CONFIRMED, _SEEN_AGAIN = 2.0, 3.5, 4.0
# The longest pause, in seconds, or in frames if that is longer.
_PAUSE_SECONDS, _PAUSE_FRAMES = 5.0, 8
# A track loses this much evidence in a frame that is skipped, or in which another's lobe hides it.
_HIDDEN_LOSS = 0.25
# Hidden tracks keep the ratio of their powers, or one takes it all and is drawn to the middle. This is the deviation
# of its logarithm, and the cost in nats beyond which the prior gives way, as it must when a source fades or stops.
_POWER_SPREAD, _TIE_KNEE = 0.3, 1.3
# Each frame moves the power that a track remembers by this share.
_POWER_RATE = 0.15
# Sound comes in bursts, so the moment at which a frame hears a talker varies by this share of the frame.
_SMEAR = 0.25
# No track begins within this many times another's travel in a frame, nor with bands within this many beamwidths of it.
_TRAVELS, _BAND_SPREAD = 1.5, 0.2
# Both are stretched for a faint source, but by no more than the inverse of this.
_MIN_EVENNESS = 0.4
# Two tracks move as one if their rates differ by less than this share.
_SAME_RATE = 0.1


class Roster(NamedTuple):
    """K slots for tracks. The last is never reported, so that there is room for a newcomer to prove itself.

    Attributes:
        ids: -1 until a track is confirmed.
        evidence: Zero in a free slot.
        in_view: Whether the last usable frame held the track.
        powers: Their recent mean.
    """

    ids: Array
    evidence: Array
    in_view: Array
    powers: Array
    motion: Motion


def nobody(manifold: Manifold, slots: int) -> Roster:
    """Free slots."""
    zeros: Any = np.zeros(slots, manifold.beamwidth.dtype)
    return Roster(zeros.astype(np.int32) - 1, zeros, zeros > 0, zeros, anywhere(manifold, slots))


def ahead(roster: Roster, manifold: Manifold, seconds: Array) -> Roster:
    """One frame later, before its data."""
    is_watched = roster.in_view & ~_is_hidden(roster, manifold)
    return roster._replace(motion=predicted(roster.motion, manifold, seconds, is_watched))


def forecast_of(roster: Roster, problem: Problem) -> Prediction:
    """A source is charged less where a track expects it, by the log of its prior density over a uniform one.

    Two tracks in one lobe cannot both be proved, so there they are kept unless the data speak against it.
    """
    variances, charge, snapshots = roster.motion.variances, source_penalty(problem), problem.num_snapshots
    assert snapshots is not None
    is_hidden = _is_hidden(roster, problem.manifold)
    relief = _log_odds(roster, problem.manifold) - jnp.log(2 * math.pi * variances).sum(1) / 2
    relief = jnp.where(is_hidden, charge + _STAYING, jnp.clip(relief, 0, charge - _MIN_CHARGE))
    is_left_out = (roster.evidence <= 0) | _marks_least(roster, len(relief))  # which leaves a slot for a newcomer
    tie = [1 / (num_active_bands(problem.manifold) * _POWER_SPREAD**2), _TIE_KNEE]
    return Prediction(
        directions=roster.motion.directions,
        weights=1 / (snapshots * variances.T[..., None]),
        relief=jnp.where(is_left_out, 0, relief / snapshots)[:, None],
        powers=jnp.where(is_hidden, roster.powers / roster.powers.max(), 0)[:, None],
        tie=jnp.asarray(tie, charge.dtype)[:, None] / snapshots,
    )


def updated(roster: Roster, seen: Sighting, manifold: Manifold, seconds: Array) -> tuple[Roster, Array]:
    """The tracks after a usable frame, and the power that each has in it."""
    is_hidden, motion, first = _is_hidden(roster, manifold), roster.motion, _SEEN * seen.trust
    gaps = offsets(manifold, seen.directions, motion.directions)[..., 0].transpose(1, 2, 0)
    pairs = _paired(roster, seen, gaps * seen.stretch[:, None], manifold)
    # Of sources that are one emitter, the one whose track has the most evidence stands for it, or else the strongest.
    ranks = jnp.argsort(jnp.lexsort((seen.powers, jnp.sum(pairs * roster.evidence[None], axis=1))))
    source = pairs.argmax(0)
    own = gaps[source, jnp.arange(len(source))]
    pieces = _pieces(roster, seen.powers, pairs, gaps - own[None], own + seconds * motion.rates, manifold)
    pieces &= seen.used[:, None] & (ranks[:, None] < ranks[source][None])
    is_emitter = (strongest_paths(seen.labels, ranks) | (seen.held & is_hidden)) & ~pieces.any(1)
    in_view, parts = (pairs & is_emitter[:, None]).any(0), jnp.where(pieces, seen.powers[:, None], 0)
    heard = seen.powers[source] + parts.sum(0)
    own = own * seen.stretch[source] + jnp.sum((parts / heard[None])[..., None] * (gaps - own[None]), axis=0)

    variances = seen.variances[source] + manifold.banded * (_SMEAR * seconds * motion.rates) ** 2
    motion = _where(in_view, corrected(motion, manifold, own, variances), motion)
    is_proved = ~is_hidden | (seen.gains[source] > _PROVING)
    powers = roster.powers + _POWER_RATE * (in_view & is_proved) * (heard - roster.powers)
    change = jnp.where(roster.ids < 0, first[source], jnp.where(is_proved, _SEEN_AGAIN, -_HIDDEN_LOSS))
    roster = roster._replace(in_view=in_view, powers=powers, motion=motion)
    roster = _with_evidence(roster, jnp.where(in_view, change, -1), seconds)

    is_new, is_free = seen.used & is_emitter & ~pairs.any(1) & (first > 0), roster.evidence <= 0
    born = Roster(0 * roster.ids - 1, first, is_new, seen.powers, first_seen(seen.directions, seen.variances, seconds))
    born = _taken(born, jnp.argsort(jnp.where(is_new, -seen.powers, jnp.inf))[jnp.cumsum(is_free) - 1])
    return _with_room_made(_where(is_free & born.in_view, born, roster), heard)


def skipped(roster: Roster, seconds: Array) -> Roster:
    """The tracks after a frame that held nothing usable."""
    return _with_evidence(roster, jnp.full_like(roster.evidence, -_HIDDEN_LOSS) * (roster.ids >= 0), seconds)


def _with_evidence(roster: Roster, change: Array, seconds: Array) -> Roster:
    """A track whose evidence runs out is gone."""
    evidence = jnp.clip(roster.evidence + change, 0, jnp.maximum(_PAUSE_SECONDS / seconds, _PAUSE_FRAMES))
    is_alive = evidence > 0
    return roster._replace(
        ids=jnp.where(is_alive, roster.ids, -1), evidence=evidence, in_view=roster.in_view & is_alive
    )


def named(roster: Roster, next_id: Array) -> tuple[Roster, Array]:
    """Ids for the tracks that have earned one, and the next that is unused."""
    is_due = ((roster.ids < 0) & (roster.evidence >= _CONFIRMED)).at[-1].set(False)
    numbers = jnp.cumsum(is_due, dtype=next_id.dtype)
    return roster._replace(ids=jnp.where(is_due, next_id + numbers - 1, roster.ids)), next_id + numbers[-1]


def _paired(roster: Roster, seen: Sighting, gaps: Array, manifold: Manifold) -> Array:
    """`(sources, tracks)`. One that its prediction held is that track's. One that strayed goes to the likeliest."""
    slots = jnp.arange(len(roster.ids))
    odds = jax.vmap(lambda gap, variances: log_density(roster.motion, gap, variances[None]))(gaps, seen.variances)
    odds += (_log_odds(roster, manifold) + jnp.where(roster.in_view, _STAYING, _RETURNING) * (roster.ids >= 0))[None]
    odds = jnp.where(seen.held[:, None], jnp.where(slots[:, None] == slots[None], jnp.inf, 0), odds)
    odds = jnp.where(seen.used[:, None] & (roster.evidence > 0)[None], odds, 0)

    def with_best(_: Array, pairs: Array) -> Array:
        left = jnp.where(pairs.any(0)[None] | pairs.any(1)[:, None], 0, odds)
        return pairs | ((jnp.arange(left.size) == left.argmax()).reshape(left.shape) & (left > 0))

    return lax.fori_loop(0, len(slots), with_best, jnp.zeros_like(odds, bool))


def _pieces(roster: Roster, powers: Array, pairs: Array, apart: Array, travel: Array, manifold: Manifold) -> Array:
    """`(sources, tracks)`. Motion within a frame, and a band's width, spread a loud emitter into several sources.

    A source whose own track has an id is such a piece only if the two move as one, so those that cross are not.
    """
    length, rates = partial(jnp.linalg.norm, axis=-1), roster.motion.rates
    ratios = jnp.sqrt(powers[:, None] / powers[pairs.argmax(0)][None])
    evenness = jnp.maximum(2 / (ratios + 1 / ratios), _MIN_EVENNESS)  # a faint piece lies further out
    reach = jnp.maximum(_TRAVELS * length(travel), manifold.banded * _BAND_SPREAD * manifold.beamwidth)[None] / evenness
    is_other = (roster.ids >= 0)[:, None] & (length(rates[:, None] - rates[None]) >= _SAME_RATE * length(rates)[None])
    return (length(apart) < reach) & ~(pairs[..., None] & is_other[None]).any(1) & pairs.any(0)[None]


def _with_room_made(roster: Roster, powers: Array) -> tuple[Roster, Array]:
    """A track that has proved itself in the last slot takes the place of the least likely one that is out of view."""
    slots = jnp.arange(len(powers))
    leaving = _marks_least(roster, -1) & roster.in_view[-1] & (roster.evidence[-1] >= _CONFIRMED)
    order = jnp.where(leaving, slots[-1], slots)
    roster = _taken(roster, order)
    stays = (slots < slots[-1]) | ~leaving.any()
    return roster._replace(evidence=roster.evidence * stays, in_view=roster.in_view & stays), powers[order]


def _marks_least(roster: Roster, among: int) -> Array:
    """Of the first slots, the one with the least evidence that is out of view, if any is."""
    least = jnp.where(roster.in_view, jnp.inf, roster.evidence)[:among].argmin()
    return (jnp.arange(len(roster.ids)) == least) & ~roster.in_view


def _is_steady(roster: Roster) -> Array:
    return roster.in_view & (roster.ids >= 0)


def _is_hidden(roster: Roster, manifold: Manifold) -> Array:
    is_near = (seen_distances(manifold, roster.motion.directions)[..., 0] < SAME_LOBE) & _is_steady(roster)[None]
    return _is_steady(roster) & (is_near.sum(1) > 1)


def _log_odds(roster: Roster, manifold: Manifold) -> Array:
    """Added to a track's log density at a source, the odds that it is that track's, and not new and anywhere."""
    return jnp.log(num_lobes(manifold) * manifold.beamwidth**manifold.angles) + _STAYING * _is_steady(roster)


def _where(chosen: Array, new: Tree, old: Tree) -> Tree:
    return jax.tree.map(lambda one, other: jnp.where(widen(chosen, one, 1), one, other), new, old)


def _taken(roster: Roster, order: Array) -> Roster:
    return jax.tree.map(lambda leaf: leaf[order], roster)
