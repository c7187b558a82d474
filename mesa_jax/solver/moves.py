"""The general engine's moves from one local optimum towards another, as `search_rules.py` names them. Lane code."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax._kernels.lanes import abs2, adjoint, argmax_mask, matmul, select, stored, total, widen
from mesa_jax.arrays.directions import (
    as_unit_vectors,
    distances,
    grid_chunk,
    nearest_allowed,
    num_chunks,
    step_directions,
)
from mesa_jax.arrays.manifold import uncoupled_steering
from mesa_jax.model.likelihood import signal_whitener, whiten_model
from mesa_jax.model.point import NOISE, Point, groups_of, num_pairs, num_used, pair_masks, with_widths
from mesa_jax.solver.problem import Problem
from mesa_jax.solver.search_rules import (
    ADD,
    GENERAL,
    GROW,
    MIN_EXCESS,
    NEW_START,
    RELOCATE,
    RELOCATE_PAIR,
    RELOCATE_TWO,
    RESTART,
    SAME_LOBE,
    SHARE_TO_NOISE,
    SHRINK,
    SPLIT_OFFSET,
    STAY,
    STRIP,
    TRANSFER,
    next_move,
    ranked,
    ranks_to_move,
)

# STRIP drops each source twice: alone, and then with the faintest.
STRIPS_PER_SOURCE = 2
# The places of this many failed additions are avoided by the next.
_PLACES_REMEMBERED = 24
# Places within this many beamwidths lead to the same optimum.
_SAME_PLACE = 0.15
# The pairs of a larger grid would cost more than the descents that they save, so it is thinned to so many chunks.
_MAX_PAIRED_CHUNKS = 8
# Whitened vectors whose squared correlation is within this of 1 are one source, not two.
_MIN_INDEPENDENCE = 0.05
# Sources of this SNR are as good as projected out, and with them any correlation that they have with a new pair.
_PROJECTING_SNR = 300


class MoveHistory(NamedTuple):
    """The slot that was filled last, which is the last to be dropped, and the places tried already."""

    newest: Array
    tried: Array


def no_history(point: Point) -> MoveHistory:
    """Return the history before any move."""
    return MoveHistory(point.used & False, jnp.concatenate([point.directions[:1] * jnp.nan] * _PLACES_REMEMBERED))


def scheduled(
    failures: Array, count: Array, is_multipath: Array, has_ambiguities: Array, is_flexible: Array
) -> tuple[Array, Array]:
    """Return the move to try after this many have failed, and how often it has been tried.

    Coherent paths mislead together, so they are first restarted, from each source and then from other places. On an
    array with ambiguities each source is first relocated in turn, and in a flexible model each is first stripped.
    """
    restarts = is_multipath * (count + _PLACES_REMEMBERED)
    singles = restarts + jnp.where(is_flexible, STRIPS_PER_SOURCE, has_ambiguities) * count
    stages = [failures < is_multipath * count, failures < restarts, failures < singles]
    move, turn = next_move(GENERAL, jnp.maximum(failures - singles, 0))
    move = jnp.select(stages, [RESTART, NEW_START, jnp.where(is_flexible, STRIP, RELOCATE).astype(move.dtype)], move)
    return move, jnp.where(stages[-1], failures, turn)


def apply_move(
    problem: Problem,
    point: Point,
    strengths: Array,
    history: MoveHistory,
    move: Array,
    turn: Array,
    num_sources: Array,
    is_multipath: Array,
) -> tuple[Point, MoveHistory]:
    """Return the start of the next descent. While two sources are missing, they are added as a correlated pair."""
    host, weak, strong = _after_removals(problem, point, strengths, history, move, turn)

    # Find the best place to add, other than the one just left and those that have failed.
    relocates, explores = _is_any(move, RELOCATE, RELOCATE_TWO), _is_any(move, ADD, NEW_START)
    left = jnp.where(relocates[None, None, None], _at(point.directions, weak)[None], jnp.nan)
    avoided = jnp.concatenate([left, jnp.where(explores[None, None, None], history.tried, jnp.nan)])
    adding, splitting = relocates | explores | _is_any(move, GROW, RESTART, RELOCATE_PAIR), move == TRANSFER
    paired = projected = None
    if point.pairs is not None:
        lacks_two = num_used(host) + 2 <= num_sources
        # The first new start, which follows a restart from each source, is from the best pair.
        may_pair = _is_any(move, GROW, RESTART, RELOCATE_TWO) | ((move == NEW_START) & (turn == num_sources))
        paired = may_pair & lacks_two & (host.used.any((0, 1)) | is_multipath)
        paired, projected = paired | (move == RELOCATE_PAIR), (paired & is_multipath) | (move == RELOCATE_PAIR)
    unchanged = _Addition(host.directions[:2], host.powers[:2])
    directions, powers = lax.cond(
        adding.any(), lambda: _best_addition(problem, host, avoided, point, paired, projected), lambda: unchanged
    )
    if problem.power_precision is not None:
        count = total(host.used.astype(powers.dtype))[None]
        powers = jnp.where(count > 0, jnp.where(host.used, host.powers, 0).sum(0, keepdims=True) / count, powers)

    # Add there, or split a strong source.
    slot, next_slot = (ranked(jnp.zeros_like(strengths), ~host.used, 0 * turn + rank) for rank in range(2))
    grown = _with_source(host, slot, directions[0], powers[0])
    if paired is not None:
        with_two = _with_source(grown, next_slot, directions[1], powers[1])
        grown = select(paired, _correlated(with_two, slot, next_slot), grown)
    grown = select(splitting, _split(problem, host, strong, slot, turn), grown)
    tried = select(explores, jnp.concatenate([directions[:1], history.tried[:-1]]), history.tried)
    history = MoveHistory(slot & (move == ADD)[None, None], tried)
    return select(move == STAY, point, select(adding | splitting, grown, host)), history


def _after_removals(
    problem: Problem, point: Point, strengths: Array, history: MoveHistory, move: Array, turn: Array
) -> tuple[Point, Array, Array]:
    """Return the point without what the move takes away, and mark the weak and the strong source that it concerns."""
    weak_rank, strong_rank = ranks_to_move(move, turn)
    weak = weakest(point, strengths, history, weak_rank)
    if point.pairs is not None:
        pair = argmax_mask(point.pairs[0] >= 0)
        first, second = (_at(side.swapaxes(0, 1), pair) > 0 for side in pair_masks(point.pairs, len(weak), strengths))
        weak = select(move == RELOCATE_PAIR, first, weak)
    drops_one = _is_any(move, SHRINK, RELOCATE, STRIP, TRANSFER, RELOCATE_TWO, RELOCATE_PAIR)
    host = select(drops_one, without_source(problem, point, weak), point)

    gaps = distances(problem.manifold, point.directions, _at(point.directions, weak)[None])[:, 0]
    other = ranked(gaps, host.used, turn // num_used(point))
    other = other if point.pairs is None else select(move == RELOCATE_PAIR, second, other)
    other = select(move == STRIP, ranked(host.powers.sum(1, keepdims=True), host.used, 0 * turn), other)
    drops_two = _is_any(move, RELOCATE_TWO, RELOCATE_PAIR) | ((move == STRIP) & (turn >= num_used(point)))
    host = select(drops_two, without_source(problem, host, other), host)

    strong = ranked(-host.powers.sum(1, keepdims=True), host.used, strong_rank)
    host = select(move == SHRINK, host, without_correlations(host))
    host = select(_is_any(move, RESTART, NEW_START), _keep_only(host, strong & (move == RESTART)[None, None]), host)
    if point.pairs is not None:
        host = select(move == STRIP, _ideal(host), host)
    return host, weak, strong


def _is_any(move: Array, *moves: int) -> Array:
    return jnp.stack([move == one for one in moves]).any(0)


def weakest(point: Point, strengths: Array, history: MoveHistory, rank: Array) -> Array:
    """Mark the slot of the `rank`-th weakest source, the newest counting as the strongest."""
    return ranked(jnp.where(history.newest, jnp.finfo(strengths.dtype).max, strengths), point.used, rank)


def without_source(problem: Problem, point: Point, slot: Array) -> Point:
    """Remove a source. The nearest source in its lobe, if there is one, inherits its power and its pairs."""
    used, power = point.used & ~slot, _at(point.powers, slot)
    gaps = distances(problem.manifold, point.directions, _at(point.directions, slot)[None])[:, 0]
    gaps = jnp.where(used, gaps, jnp.inf)
    heir = (gaps == gaps.min(0)[None]) & (gaps < SAME_LOBE)
    point = point._replace(
        used=used,
        powers=point.powers + jnp.where(heir, power[None], 0),
        noise=point.noise + jnp.where(heir.any(0), 0, SHARE_TO_NOISE * power),
    )
    if point.pairs is None:
        return point
    successor = jnp.where(heir.any(0), heir.argmax(0), -1).astype(point.pairs.dtype)
    is_lost = (point.pairs == slot.argmax(0)[None, None]) & slot.any(0)[None, None]
    return _with_pairs(point, jnp.where(is_lost, successor[None, None], point.pairs))


def _with_pairs(point: Point, pairs: Array) -> Point:
    """Renumber the pairs, and drop any that has lost a member, names one twice or repeats another."""
    assert point.cross is not None
    low, high = pairs.min(0), pairs.max(0)
    earlier = widen(np.tri(len(low), k=-1, dtype=bool), low[None], 2)
    repeats = ((low[:, None] == low[None]) & (high[:, None] == high[None]) & earlier).any(1)
    renamed = point._replace(
        pairs=jnp.where(((low < 0) | (low == high) | repeats)[None], -1, jnp.stack([low, high])),
        cross=point.cross.at[1].multiply(jnp.where(pairs[0] > pairs[1], -1, 1).astype(point.cross.dtype)),
    )
    return select(num_pairs(renamed) < num_pairs(point), without_correlations(renamed), renamed)


def without_correlations(point: Point) -> Point:
    """Set the free correlations to zero, since part of a coherent group need not be positive definite."""
    return point if point.cross is None else point._replace(cross=jnp.zeros_like(point.cross))


def all_correlated(point: Point) -> Point:
    """Return the point on an ideal array, with as many of its sources' pairs free as there are slots for."""
    if point.pairs is None:
        return point
    slots = widen(jnp.arange(len(point.used), dtype=jnp.int32), point.used, 1)
    ranks = np.array([(low, high) for high in range(len(point.used)) for low in range(high)][: point.pairs.shape[1]]).T
    marked = point.used[None, None] & (
        jnp.cumsum(point.used, 0)[None, None] - 1 == widen(ranks[..., None], point.pairs[None], 3)
    )
    pairs = jnp.where(marked, slots[None, None], -1).max(2)
    return _ideal(point)._replace(pairs=jnp.where(pairs[1:] < 0, -1, pairs))


def _ideal(point: Point) -> Point:
    """Remove all gain and phase errors, coupling and pairs. Unequal noise stays: it misleads no search."""
    if point.widths is not None:
        kept = widen(np.array([name == NOISE for name in groups_of(point)]), point.widths, 1)
        point = with_widths(point, point.widths * kept)
    return without_correlations(point if point.pairs is None else point._replace(pairs=jnp.full_like(point.pairs, -1)))


def _keep_only(point: Point, slot: Array) -> Point:
    """Keep one source, or none, on an ideal array, with the power of the others counted as noise."""
    others = total(jnp.where(point.used & ~slot, point.powers, 0))
    return _ideal(point._replace(used=slot, noise=jnp.minimum(point.noise + others, 1)))


def _with_source(point: Point, slot: Array, direction: Array, powers: Array) -> Point:
    """Put a source in the marked slot."""
    directions = jnp.where(slot[:, None], direction[None], point.directions)
    return point._replace(
        directions=directions, used=point.used | slot, powers=jnp.where(slot, powers[None], point.powers)
    )


def _correlated(point: Point, first: Array, second: Array) -> Point:
    """Free the correlation of these two sources, if there is a slot for a pair."""
    assert point.pairs is not None
    empty, pair = point.pairs[0] < 0, jnp.stack([first.argmax(0), second.argmax(0)]).astype(point.pairs.dtype)
    return point._replace(pairs=jnp.where((argmax_mask(empty) & empty)[None], pair[:, None], point.pairs))


def _split(problem: Problem, point: Point, source: Array, slot: Array, turn: Array) -> Point:
    """Replace a source by two of half its power, one on each side, along each angle in turn."""
    manifold, centre, half = problem.manifold, _at(point.directions, source)[None], _at(point.powers, source) / 2
    offset = SPLIT_OFFSET * manifold.beamwidth
    offset = offset if problem.separation is None else jnp.maximum(offset, problem.separation[None] / 2)
    step = jnp.stack([jnp.where((turn % manifold.angles == axis)[None], offset, 0) for axis in range(manifold.angles)])
    for place, sign in ((source, -1), (slot, 1)):
        point = _with_source(point, place, nearest_allowed(manifold, step_directions(centre, sign * step))[0], half)
    return point


def _at(values: Array, slot: Array) -> Array:
    """Return the values in the one slot that is marked."""
    return jnp.where(slot if values.ndim == slot.ndim else slot[:, None], values, 0).sum(0)


# Where to add a source, or two: a scan of a grid that follows from the aperture.


class _Addition(NamedTuple):
    """The directions and powers of two new sources. A scan for one gives it twice."""

    directions: Array
    powers: Array


class _Chunk(NamedTuple):
    """Part of the grid: places, their whitened unit steering vectors, the residual times those, `r - 1`, the power."""

    places: Array
    vectors: Array
    residuals: Array
    excess: Array
    powers: Array


def _best_addition(
    problem: Problem, point: Point, avoided: Array, former: Point, paired: Array | None, projected: Array | None
) -> _Addition:
    """Return the new source that lowers the likelihood most, outside the lobes of those `avoided` (NaN for none).

    With `s = a^H R^-1 a` and `r = a^H R^-1 Rhat R^-1 a / s`, a source at a has the best power `(r - 1) / s` in each
    band, and lowers that band's likelihood by `r - 1 - ln r`.

    Where `paired`, it is the best two with any correlation, other than two of the `former` sources. The sum of two
    coherent paths can look like that of two others, and then neither can be moved alone. Where `projected`, the new
    sources may be correlated with the old.
    """
    manifold = problem.manifold
    if projected is not None:
        point = point._replace(
            powers=jnp.where(projected[None, None], _PROJECTING_SNR * point.noise[None], point.powers)
        )
    model = whiten_model(point, manifold, problem.covariance)
    root = signal_whitener(point, model)

    def examine(chunk: Array, chunks: Array) -> _Chunk:
        places = stored(nearest_allowed(manifold, grid_chunk(manifold, chunk, chunks)))
        vectors = stored(matmul(root, uncoupled_steering(manifold, places)))
        s = total(abs2(vectors))
        vectors = stored(vectors * lax.rsqrt(s)[None])
        residuals = stored(matmul(model.residual, vectors))
        excess = stored(total(vectors.real * residuals.real + vectors.imag * residuals.imag))
        return _Chunk(places, vectors, residuals, excess, jnp.maximum(excess, MIN_EXCESS / problem.bands) / s)

    unchanged = _Addition(point.directions[:2], point.powers[:2])
    if paired is None:
        return _best_one(problem, point, avoided, examine, unchanged)
    one = lax.cond(paired.all(), lambda: unchanged, lambda: _best_one(problem, point, avoided, examine, unchanged))
    return lax.cond(
        paired.any(), lambda: select(paired, _best_two(problem, point, former, examine, one), one), lambda: one
    )


def _best_one(
    problem: Problem, point: Point, avoided: Array, examine: Callable[[Array, Array], _Chunk], unchanged: _Addition
) -> _Addition:
    """Scan the grid, a chunk at a time, for the one source that gains most over all bands."""
    chunks = num_chunks(problem.manifold)

    def next_chunk(number: Array, best: tuple[Array, _Addition]) -> tuple[Array, _Addition]:
        chunk = examine(number, chunks)
        # Where no band gains, the place that is nearest to gaining still comes first.
        rise = chunk.excess if problem.bands == 1 else chunk.excess - jnp.log1p(chunk.excess)
        gain = jnp.where(chunk.excess > 0, rise, 1e-6 * chunk.excess)
        gain = gain.sum(1, keepdims=True)
        is_avoided = (distances(problem.manifold, chunk.places, avoided) < SAME_LOBE).any(1)
        is_open = ~is_avoided & _is_clear(problem, point, chunk)
        scores = jnp.where(is_open, gain, -1 / (2 + jnp.maximum(gain, 0)) - 1)
        found = scores.max((0, 1)), _addition([(chunk, scores)] * 2)
        return select((number < chunks[0]) & (found[0] > best[0]), found, best)

    return lax.fori_loop(0, chunks.max(), next_chunk, (jnp.full_like(point.noise[0], -jnp.inf), unchanged))[1]


def _best_two(
    problem: Problem, point: Point, former: Point, examine: Callable[[Array, Array], _Chunk], unchanged: _Addition
) -> _Addition:
    """Scan every pair of places for the two whose whitened span holds the most of the residual."""
    chunks = jnp.minimum(num_chunks(problem.manifold), _MAX_PAIRED_CHUNKS)

    def is_former(chunk: _Chunk) -> Array:
        return ((distances(problem.manifold, chunk.places, former.directions) < _SAME_PLACE) & former.used[None]).any(1)

    def next_chunks(number: Array, best: tuple[Array, _Addition]) -> tuple[Array, _Addition]:
        row = ((jnp.sqrt(8 * number.astype(jnp.float32) + 1.5) - 1) / 2).astype(number.dtype)  # of a lower triangle
        left, right = examine(row, chunks), examine(number - row * (row + 1) // 2, chunks)
        overlap, pull = (matmul(adjoint(left.vectors), side) for side in (right.vectors, right.residuals))
        held = left.excess[:, None] + right.excess[None] - 2 * (overlap.conj() * pull).real
        is_open = (abs2(overlap) < 1 - _MIN_INDEPENDENCE) & ~(is_former(left)[:, None] & is_former(right)[None])
        is_open &= _is_clear(problem, point, left)[:, None] & _is_clear(problem, point, right)[None]
        scores = jnp.where(is_open, held / (1 - abs2(overlap)), -jnp.inf)
        first = scores.max(1)
        found = (
            first.max((0, 1)),
            _addition([(left, first), (right, jnp.where(argmax_mask(first)[:, None], scores, -jnp.inf).max(0))]),
        )
        return select((row < chunks[0]) & (found[0] > best[0]), found, best)

    count = chunks.max() * (chunks.max() + 1) // 2
    return lax.fori_loop(0, count, next_chunks, (jnp.full_like(point.noise[0], -jnp.inf), unchanged))[1]


def _addition(scored: list[tuple[_Chunk, Array]]) -> _Addition:
    """Return the place and power with the highest score in each of two chunks."""
    places = [jnp.where(argmax_mask(scores)[:, None], chunk.places, 0).sum(0) for chunk, scores in scored]
    powers = [jnp.where(argmax_mask(scores), chunk.powers, 0).sum(0) for chunk, scores in scored]
    return _Addition(jnp.stack(places), jnp.stack(powers))


def _is_clear(problem: Problem, point: Point, chunk: _Chunk) -> Array:
    """Mark the places that keep the least separation from the sources."""
    if problem.separation is None:
        return jnp.ones(chunk.places[:, 0].shape, bool)
    gaps = as_unit_vectors(chunk.places)[0][:, None] - as_unit_vectors(point.directions)[0][None]
    return ~((total(gaps**2, axis=2) < problem.separation[None, None, None] ** 2) & point.used[None]).any(1)
