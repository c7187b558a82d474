"""The tuned solver's moves from one local optimum towards another, as `search_rules.py` names them. Lane code."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax._kernels.lanes import abs2, adjoint, gather, in_precision, matmul, pick, select, stored, total, widen
from mesa_jax._kernels.toeplitz import find_peaks, highest, scan, sum_lags
from mesa_jax._kernels.vectorised import hermitian_product, paired, stacked, unit_phasor
from mesa_jax.arrays.linear import wrap
from mesa_jax.solver.search_rules import (
    ADD,
    MIN_EXCESS,
    RELOCATE,
    RESTART,
    SAME_LOBE,
    SHARE_TO_NOISE,
    SHIFT,
    SPLIT,
    SPLIT_OFFSET,
    TRANSFER,
    TUNED,
    completed,
    next_move,
    ranked,
    ranks_to_move,
)
from mesa_jax.solver.tuned_newton import whiten_model
from mesa_jax.solver.tuned_problem import Sources, TunedProblem, is_allowed, made_feasible, nearest_alias

# SHIFT comes first for a comb: K sources whose phasors at lag K, a hole of the coarray, add to this share of their
# power. The lags that are there hardly tell such a comb from its gaps.
_COMB_SHARE = 0.5
# The best places for a new source, which ADD takes in turn.
_CANDIDATES = 6


def exchange(problem: TunedProblem, sources: Sources, significance: Array, failures: Array) -> Sources:
    """Return the start of the next descent, after this many moves from the same sources have failed.

    Sources that are one too many, or too few, are part-way through a move, which is continued. A comb starts from
    -1 failures, which selects SHIFT.
    """
    surplus = sources.num_used - problem.num_sources
    move, turn = completed(*_scheduled(failures), surplus)
    weak_rank, strong_rank = ranks_to_move(move, turn)
    # A prior props up the significance of a false source, but not so much its power.
    strength = sources.powers if problem.ties_sources else significance
    if problem.separation is None:  # the slots are not sorted, so the newest is known, and is spared
        strength = jnp.where(sources.slots == problem.num_sources[None], jnp.inf, strength)
    weak = _ranked(strength, sources, weak_rank)
    host = select((move == RELOCATE) | (move == TRANSFER) | (surplus > 0), _drop(problem, sources, weak), sources)
    strong = _ranked(-host.powers, host, strong_rank)
    host = select(move == RESTART, _keep_only(host, strong), host)
    host = jax.tree.map(stored, stacked(host)).tree

    avoided = jnp.where(move == RELOCATE, pick(sources.frequencies, weak), jnp.nan)
    frequency, power = _best_addition(problem, host, jnp.where(move == ADD, turn, turn // sources.num_used), avoided)
    if problem.power_precision is not None:
        power = total(jnp.where(sources.in_use, sources.powers, 0)) / sources.num_used.astype(power.dtype)
    grown = select((move == SPLIT) | (move == TRANSFER), _split(problem, host, strong), _add(host, frequency, power))
    if _holes(problem).size:
        grown = select(move == SHIFT, _shifted(problem, sources), grown)
    return made_feasible(problem, select(surplus > 0, host, grown))


def leaves_wrong_count(problem: TunedProblem, sources: Sources, failures: Array) -> Array:
    """Return whether `exchange` will leave a source too many or too few."""
    surplus, move = sources.num_used - problem.num_sources, _scheduled(failures)[0]
    return jnp.where(surplus == 0, (move == ADD) | (move == SPLIT) | (move == RESTART), surplus < -1)


def is_comb(problem: TunedProblem, sources: Sources) -> Array:
    """Return whether the sources are evenly spread, at a spacing that only a missing lag could place."""
    count, holes = problem.num_sources, _holes(problem)
    if not holes.size:
        return jnp.zeros_like(count, bool)
    powers = jnp.where(sources.in_use, sources.powers, 0)
    phasors = unit_phasor(2 * math.pi * problem.step * count[None].astype(powers.dtype) * sources.frequencies)
    is_even = abs2(total(stored(powers * phasors))) > (_COMB_SHARE * total(powers)) ** 2
    return is_even & (widen(holes, count, 0) == count[None]).any(0)


def _scheduled(failures: Array) -> tuple[Array, Array]:
    """Return the move to try next, and how many times it has been tried already."""
    move, turn = next_move(TUNED, failures)
    return jnp.where(failures < 0, SHIFT, move), turn


def _holes(problem: TunedProblem) -> np.ndarray:
    """Return the lags up to the span that no pair of sensors has."""
    return np.setdiff1d(np.arange(max(problem.grid)), np.subtract.outer(problem.grid, problem.grid)).astype(np.int32)


def _best_addition(problem: TunedProblem, sources: Sources, rank: Array, avoided: Array) -> tuple[Array, Array]:
    """Return the frequency and power of the new source that lowers the likelihood most (`rank` 0), or next most.

    With `s = a^H R^-1 a` and `r = a^H R^-1 Rhat R^-1 a / s`, a source at a has the best power `(r - 1) / s`,
    and lowers the likelihood by `r - 1 - ln r`. The lobe of the frequency `avoided` (NaN for none) is passed over.
    """
    model = whiten_model(problem, sources)
    root = model.root if problem.gains is None else model.root * problem.gains[None]
    problem, root, residual, avoided = in_precision((problem, root, model.residual, avoided), jnp.float32)
    both = stored(paired(root, matmul(stored(residual), stored(root))))
    lags = stored(sum_lags(hermitian_product(adjoint(both[:, :, :1]), both), problem.grid))
    spectra = scan(lags)
    s = jnp.maximum(spectra[:, 0], 16 * jnp.finfo(spectra.dtype).eps * lags[:1, 0].real)
    is_peak, places, excess = find_peaks(stored(spectra[:, 1] / s))
    places, avoided = stored(places / problem.step), stored(avoided[None])
    is_peak = is_peak & ~(jnp.abs(_offsets(problem, places, avoided)) < SAME_LOBE * problem.beamwidth)
    scores = (
        excess / (1 + jnp.abs(excess))
        + 2 * is_peak
        + 4 * is_allowed(problem, nearest_alias(problem, places), problem.beamwidth / 4)
    )
    chosen = pick(highest(scores, _CANDIDATES, (rank % _CANDIDATES).max() + 1), rank % _CANDIDATES)[None]
    found = nearest_alias(problem, gather(places, chosen))[0], gather(jnp.maximum(excess, MIN_EXCESS) / s, chosen)[0]
    return in_precision(found, sources.powers.dtype)


def _add(sources: Sources, frequency: Array, power: Array) -> Sources:
    """Put a source in the first free slot."""
    free = sources.slots == sources.num_used[None]
    frequencies = jnp.where(free, frequency[None], sources.frequencies)
    return Sources(frequencies, jnp.where(free, power[None], sources.powers), sources.noise_power, sources.num_used + 1)


def _split(problem: TunedProblem, sources: Sources, slot: Array) -> Sources:
    """Replace a source by two of half its power, one on each side."""
    here, offset = sources.slots == slot[None], SPLIT_OFFSET * problem.beamwidth
    halved = sources._replace(
        frequencies=jnp.where(here, sources.frequencies - offset, sources.frequencies),
        powers=jnp.where(here, sources.powers / 2, sources.powers),
    )
    return _add(halved, pick(sources.frequencies, slot) + offset, pick(sources.powers, slot) / 2)


def _drop(problem: TunedProblem, sources: Sources, slot: Array) -> Sources:
    """Remove a source. It merges with the nearest source in its lobe, if there is one."""
    here, power, last = sources.slots == slot[None], pick(sources.powers, slot), sources.num_used - 1
    offsets = _offsets(problem, pick(sources.frequencies, slot)[None], sources.frequencies)
    distances = jnp.where(sources.in_use & ~here, jnp.abs(offsets), jnp.inf)
    nearest = distances.min(0)
    merges = nearest < SAME_LOBE * problem.beamwidth
    inherited = jnp.where(merges[None] & (distances == nearest[None]), power[None], 0)
    powers = sources.powers + inherited
    frequencies = sources.frequencies + offsets * inherited / powers
    frequencies, powers = (jnp.where(here, pick(values, last)[None], values) for values in (frequencies, powers))
    return Sources(frequencies, powers, sources.noise_power + jnp.where(merges, 0, SHARE_TO_NOISE * power), last)


def _shifted(problem: TunedProblem, sources: Sources) -> Sources:
    """Move every source half way to the next one round the circle."""
    ahead = problem.step * (sources.frequencies[:, None] - sources.frequencies[None])
    others = sources.in_use[:, None] & (sources.slots[:, None] != sources.slots[None])
    gaps = jnp.where(others, ahead - jnp.floor(ahead), 1).min(0) / problem.step
    return sources._replace(frequencies=nearest_alias(problem, sources.frequencies + gaps / 2))


def _keep_only(sources: Sources, slot: Array) -> Sources:
    """Keep one source alone, with the power of the others counted as noise."""
    others = total(jnp.where(sources.in_use & (sources.slots != slot[None]), sources.powers, 0))
    frequencies, powers = (jnp.broadcast_to(pick(values, slot)[None], values.shape) for values in sources[:2])
    return Sources(frequencies, powers, sources.noise_power + others, jnp.ones_like(sources.num_used))


def _ranked(scores: Array, sources: Sources, rank: Array) -> Array:
    """Return the number of the slot in use with the `rank`-th lowest score."""
    return jnp.where(ranked(scores, sources.in_use, rank), sources.slots, 0).max(0)


def _offsets(problem: TunedProblem, frequencies: Array, origins: Array) -> Array:
    """Return the frequencies less the origins, by the shorter way round the circle."""
    return wrap(problem.step * (frequencies - origins)) / problem.step
