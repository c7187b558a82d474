"""Which tracks there are: what each leads the search to expect, and how a frame's sources keep, begin and end them."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mesa_jax.arrays.grid import num_lobes
from mesa_jax.arrays.manifold import Manifold, num_heard, seen_distances
from mesa_jax.inference.emitters import strongest_paths
from mesa_jax.linalg.lanes import widen
from mesa_jax.linalg.sharding import Tree
from mesa_jax.solver.general.count import source_charge
from mesa_jax.solver.general.problem import Forecast, Problem, offsets
from mesa_jax.solver.search.rules import SAME_LOBE
from mesa_jax.tracking.motion import Motion, corrected, first_seen, log_density, predicted
from mesa_jax.tracking.sighting import Sighting

# In nats: the odds that a track in view stays so, and the least that it is charged where the data can show it.
_STAYING, _LEAST_CHARGE = 4.5, 2.0
# Evidence, in frames of pause that a track outlives. A new track gains the first in each frame that shows it, and is
# given an id at the second; from then on it gains the third.
_SEEN, _CONFIRMED, _SEEN_AGAIN = 2.0, 3.5, 4.0
# The longest pause, in seconds, or in frames if that is longer.
_PAUSE_SECONDS, _PAUSE_FRAMES = 5.0, 8
# A track that another's lobe hides loses this much evidence a frame. Their powers keep their ratio to within the second
# number, as a logarithm; without that, one takes all the power and is drawn to the middle.
_HIDDEN_LOSS, _POWER_SPREAD = 0.25, 0.3
# Each frame moves the power that a track remembers by this share.
_POWER_RATE = 0.15
# Sound comes in bursts, so the moment at which a frame hears a talker varies by this share of the frame.
_SMEAR = 0.25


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
    real = manifold.beamwidth.dtype
    zeros, ahead = jnp.zeros(slots, real), jnp.zeros((slots, manifold.components, 1), real).at[:, 0].set(1)
    motion = first_seen(ahead, jnp.ones((slots, manifold.angles), real), jnp.ones((), real))
    return Roster(jnp.full(slots, -1, jnp.int32), zeros, zeros > 0, zeros, motion)


def ahead(roster: Roster, manifold: Manifold, seconds: Array) -> Roster:
    """One frame later, before its data."""
    is_watched = roster.in_view & ~_is_hidden(roster, manifold)
    return roster._replace(motion=predicted(roster.motion, manifold, seconds, is_watched))


def forecast_of(roster: Roster, problem: Problem) -> Forecast:
    """A source is charged less where a track expects it, by the log of its prior density over a uniform one.

    Two tracks in one lobe cannot both be proved, so there they are kept unless the data speak against it.
    """
    variances, charge, snapshots = roster.motion.variances, source_charge(problem), problem.num_snapshots
    assert snapshots is not None
    is_hidden = _is_hidden(roster, problem.manifold)
    relief = _log_odds(roster, problem.manifold) - jnp.log(2 * math.pi * variances).sum(1) / 2
    relief = jnp.where(is_hidden, charge + _STAYING, jnp.clip(relief, 0, charge - _LEAST_CHARGE))
    is_left_out = (roster.evidence <= 0) | _marks_least(roster, len(relief))  # which leaves a slot for a newcomer
    return Forecast(
        directions=roster.motion.directions,
        weights=1 / (snapshots * variances.T[..., None]),
        relief=jnp.where(is_left_out, 0, relief / snapshots)[:, None],
        powers=jnp.where(is_hidden, roster.powers / roster.powers.max(), 0)[:, None],
        tie=1 / (snapshots[None] * num_heard(problem.manifold) * _POWER_SPREAD**2),
    )


def updated(roster: Roster, seen: Sighting, manifold: Manifold, seconds: Array) -> tuple[Roster, Array]:
    """The tracks after a usable frame, and the power that each has in it."""
    is_hidden, motion, first = _is_hidden(roster, manifold), roster.motion, _SEEN * seen.trust
    gaps = offsets(manifold, seen.directions, motion.directions)[..., 0].transpose(1, 2, 0) * seen.stretch[:, None]
    pairs = _paired(roster, seen, gaps, manifold)
    is_emitter = _is_emitter(seen, jnp.sum(pairs * roster.evidence[None], axis=1)) | (seen.held & is_hidden)
    source, in_view = pairs.argmax(0), (pairs & is_emitter[:, None]).any(0)

    variances = seen.variances[source] + manifold.banded * (_SMEAR * seconds * motion.rates) ** 2
    motion = _where(in_view, corrected(motion, manifold, gaps[source, jnp.arange(len(source))], variances), motion)
    powers = roster.powers + _POWER_RATE * (in_view & ~is_hidden) * (seen.powers[source] - roster.powers)
    change = jnp.where(roster.ids < 0, first[source], _SEEN_AGAIN)
    change = jnp.where(is_hidden & (seen.gains[source] < _LEAST_CHARGE), -_HIDDEN_LOSS, change)
    roster = roster._replace(in_view=in_view, powers=powers, motion=motion)
    roster = with_evidence(roster, jnp.where(in_view, change, -1), seconds)

    is_new, is_free = seen.used & is_emitter & ~pairs.any(1) & (first > 0), roster.evidence <= 0
    born = Roster(0 * roster.ids - 1, first, is_new, seen.powers, first_seen(seen.directions, seen.variances, seconds))
    born = _taken(born, jnp.argsort(jnp.where(is_new, -seen.powers, jnp.inf))[jnp.cumsum(is_free) - 1])
    return _with_room_made(_where(is_free & born.in_view, born, roster), seen.powers[source])


def with_evidence(roster: Roster, change: Array, seconds: Array) -> Roster:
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
    """`(sources, tracks)`. A source that its forecast held is that track's. One that strayed goes to the likeliest."""
    slots = jnp.arange(len(roster.ids))
    odds = jax.vmap(lambda gap, variances: log_density(roster.motion, gap, variances[None]))(gaps, seen.variances)
    odds += _log_odds(roster, manifold)[None]
    odds = jnp.where(seen.held[:, None], jnp.where(slots[:, None] == slots[None], jnp.inf, 0), odds)
    odds = jnp.where(seen.used[:, None] & (roster.evidence > 0)[None], odds, 0)

    def with_best(_: Array, pairs: Array) -> Array:
        left = jnp.where(pairs.any(0)[None] | pairs.any(1)[:, None], 0, odds)
        return pairs | ((jnp.arange(left.size) == left.argmax()).reshape(left.shape) & (left > 0))

    return lax.fori_loop(0, len(slots), with_best, jnp.zeros_like(odds, bool))


def _is_emitter(seen: Sighting, evidence: Array) -> Array:
    """Of one emitter's paths, the one whose track has the most evidence stands for it, or else the strongest."""
    return strongest_paths(seen.labels, jnp.argsort(jnp.lexsort((seen.powers, evidence))))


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
