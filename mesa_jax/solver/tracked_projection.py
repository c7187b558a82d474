"""Algorithm 1's loops with a rank projection that is tracked, and exact wherever a test doubts it. Lane code.

Q changes little from one iteration to the next, so a factor F of `Q = F F^H` can follow it without an
eigendecomposition. F alone is in single precision. Q and Lambda stay in the input's, held as real matrices by `folded`.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels.batching import is_narrow, update_where
from mesa_jax._kernels.lanes import adjoint, fresh_copy, select, squared_norm, stored
from mesa_jax._kernels.projection import exceeds, factor_projection, track_projection
from mesa_jax._kernels.vectorised import folded, folded_product, unfolded
from mesa_jax.solver.admm import (
    AdmmState,
    Progress,
    StepInfo,
    Surrogate,
    Tolerances,
    after_iteration,
    mm_step,
    primal_target,
    projection_target,
    run_passes,
    stack_primal,
    update_primal,
    with_projection,
)
from mesa_jax.solver.tuned_problem import LANES

# The damping of each tracking step, over `|Lambda|_F / mu`, which bounds how far the other eigenvalues reach below
# zero. The first step clears those near zero and the second the deep ones; together they amplify none.
_DAMPINGS = (0.15, 0.65)
# Tracking has caught up if its last step is under this share of its whole move.
_MAX_LAST_SHARE = 0.3
# The least gap between kept and dropped eigenvalues, over `|Lambda|_F / mu`. Below it the steps are small because
# they are slow, and ADMM is so ill-conditioned that a lag of 0.3% changes where its tests stop it.
_MIN_GAP = 0.2
# A move of fewer roundings than this is not resolved, as when the tolerances ask for more than single precision has.
_MIN_ROUNDINGS = 16
# On a CPU, a whole block is projected exactly in about the time that LAPACK takes over one or two of its matrices.
# That needs enough lanes to fill a vector register, and matrices small enough to stay in the cache.
_MIN_LANES, _MAX_ROWS_IN_LANES = 4, 40


class TrackedState(NamedTuple):
    """The fields of `AdmmState`, folded, and what the tracking keeps.

    Attributes:
        factor: F.
        ceiling: A bound on the eigenvalues of `-Lambda`, which the projection drops. Infinite while tracking is not
            worth trying.
        min_gap: `_MIN_GAP`, or infinite for a trial that is never to be tracked again.
        was_tracking: Whether the ceiling was finite at the end of the last MM step.
    """

    projected: Array
    multiplier: Array
    penalty: Array
    factor: Array
    ceiling: Array
    min_gap: Array
    was_tracking: Array


def run_tracked(
    grid: tuple[int, ...], num_sources: int, tolerances: Tolerances, first: Progress, schedule: str
) -> Progress:
    """Run both loops of Algorithm 1 for one trial, as `run_exact` does, but with the projection tracked."""

    def iterate(given: tuple[Tolerances, Progress], lanes: Progress) -> Progress:
        stepped = tracked_step(lanes.state, lanes.problem, grid, ~lanes.finished, schedule)
        return after_iteration(given[0], lanes, *stepped)

    def reweight(given: tuple[Tolerances, Progress], trial: Progress) -> Progress:
        return _restarted_if_gap_closed(given[1], mm_step(grid, num_sources, given[0], trial))

    first = first._replace(state=begin_tracking(first.state, num_sources))
    return run_passes(iterate, reweight, (tolerances, first), first, schedule, LANES)


def begin_tracking(state: AdmmState, rank: int) -> TrackedState:
    """Return one trial's state before its first projection, which will be exact."""
    factor, ceiling = jnp.zeros_like(state.projected[:, :rank], jnp.complex64), jnp.full_like(state.penalty, jnp.inf)
    admm = folded(state.projected), folded(state.multiplier), state.penalty
    return TrackedState(*admm, factor, ceiling, jnp.full_like(ceiling, _MIN_GAP), jnp.bool_(False))


def tracked_step(
    state: TrackedState, surrogate: Surrogate, grid: tuple[int, ...], active: Array, schedule: str
) -> tuple[TrackedState, StepInfo]:
    """Take one iteration, as `admm.step` does. The results in lanes that are not `active` mean nothing."""
    before = AdmmState(*state[:3])
    primal = update_primal(unfolded(stored(primal_target(*before))), state.penalty, surrogate, grid)
    stacked = stored(folded(stack_primal(primal)))
    matrix = projection_target(stacked, state.multiplier, state.penalty)

    depth = jnp.sqrt(squared_norm(state.multiplier)) / state.penalty
    factor, caught_up = _follow(matrix, state.factor, depth, (active & jnp.isfinite(state.ceiling)).any())
    projected = folded_product(factor, adjoint(factor)).astype(matrix.dtype)
    # A small step cannot show that a larger eigenvalue has risen outside F. What is left outside is `-Lambda / mu`,
    # and by Weyl's inequality no eigenvalue of Lambda moves further than Lambda itself does.
    ceiling = state.ceiling + state.penalty * jnp.sqrt(squared_norm(projected - stacked))
    gap = state.min_gap * depth
    doubted = active & ~(caught_up & exceeds(factor, (ceiling / state.penalty + gap)[None]))
    exactly = partial(_project_exactly, factor.shape[1])
    trial, tracked = (matrix, state.penalty, gap), (projected, factor, ceiling)
    if is_narrow(schedule) and active.size >= _MIN_LANES and len(matrix) <= _MAX_ROWS_IN_LANES:
        settled = lax.cond(doubted.any(), lambda: select(doubted, exactly(trial, tracked), tracked), lambda: tracked)
    else:
        settled = update_where(doubted, exactly, trial, tracked, schedule)
    projected, factor, ceiling = settled
    after, info = with_projection(before, primal, stacked, projected)
    return TrackedState(*after, factor, ceiling, state.min_gap, state.was_tracking), info


def _follow(matrix: Array, start: Array, depth: Array, needed: Array) -> tuple[Array, Array]:
    """Return F after the tracking steps, and whether they have caught up with the projection of the folded `matrix`."""
    single, depth = fresh_copy(unfolded(matrix.astype(jnp.float32))), depth.astype(jnp.float32)

    def step(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        moved = track_projection(single, carry[0], jnp.float32(_DAMPINGS)[count] * depth)
        return moved, squared_norm(moved - carry[0])

    factor, last = lax.fori_loop(0, needed * len(_DAMPINGS), step, (start, depth))
    move, rounding = squared_norm(factor - start), _MIN_ROUNDINGS * jnp.finfo(jnp.float32).eps
    return factor, (last < _MAX_LAST_SHARE**2 * move) & (move > rounding**2 * squared_norm(factor))


def _project_exactly(rank: int, trial: tuple[Array, Array, Array], _: object) -> tuple[Array, Array, Array]:
    """Return the exact Q, its factor, and the ceiling, which is infinite if the gap is too narrow to track."""
    matrix, penalty, gap = trial
    factor, dropped = factor_projection(matrix, rank)
    has_gap = squared_norm(factor[:, -1:]) > dropped + gap
    ceiling = jnp.where(has_gap, penalty * dropped, jnp.inf)
    return folded_product(factor, adjoint(factor)), factor.astype(jnp.complex64), ceiling


def _restarted_if_gap_closed(first: Progress, trial: Progress) -> Progress:
    """Send a trial back to its start, with no tracking, if its gap has closed since the MM step before.

    From there on, ADMM would magnify the small lag of the tracked steps to the size of the estimate's error.
    """
    is_tracking = jnp.isfinite(trial.state.ceiling)
    return select(
        trial.state.was_tracking & ~is_tracking & ~trial.finished,
        first._replace(state=first.state._replace(min_gap=jnp.full_like(first.state.min_gap, jnp.inf))),
        trial._replace(state=trial.state._replace(was_tracking=is_tracking)),
    )
