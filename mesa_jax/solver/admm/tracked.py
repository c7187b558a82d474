"""The ADMM iteration of Algorithm 1 with a projection that is tracked, and exact wherever a test doubts it. Lane code.

Q and Lambda are held folded (see `linalg.hermitian`), in the input's precision. Only the factor F that follows the
projection, `Q = F F^H`, is in single precision.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels.batching import is_narrow, update_where
from mesa_jax._kernels.lanes import adjoint, afresh, select, squared_norm, stored
from mesa_jax._kernels.projection import exceeds, factor_projection, track_projection
from mesa_jax._kernels.vectorised import folded, folded_product, unfolded
from mesa_jax.solver.admm.iteration import AdmmState, StepInfo, with_projection
from mesa_jax.solver.admm.reweighting import Progress
from mesa_jax.solver.admm.updates import Surrogate, stack_primal, to_project, to_update, update_primal

# The damping of each tracking step, over `|Lambda|_F / mu`, which bounds how far the other eigenvalues reach below
# zero. The first step clears those near zero and the second the deep ones; together they amplify none.
_DAMPINGS = (0.15, 0.65)
# Tracking has caught up if its last step is under this share of its whole move.
_LAST_SHARE = 0.3
# The least gap between kept and dropped eigenvalues, over `|Lambda|_F / mu`. Below it the steps are small because
# they are slow, and ADMM is so ill-conditioned that a lag of 0.3% changes where its tests stop it.
_MIN_GAP = 0.2
# A move of fewer roundings than this is not resolved, as when the tolerances ask for more than single precision has.
_MIN_ROUNDINGS = 16
# On a CPU, a whole block is projected exactly in about the time that LAPACK takes over one or two of its matrices.
# That needs enough lanes to fill a vector register, and matrices small enough to stay in the cache.
_MIN_LANES, _LARGEST_IN_LANES = 4, 40


class TrackedState(NamedTuple):
    """`AdmmState`, folded; F; and a ceiling on the eigenvalues of `-Lambda`, which Q leaves behind.

    An infinite ceiling says that tracking is not worth trying, and an infinite `least_gap` that it never will be.
    `was_tracking` tells whether the ceiling was finite at the end of the last MM step.
    """

    projected: Array
    multiplier: Array
    penalty: Array
    factor: Array
    ceiling: Array
    least_gap: Array
    was_tracking: Array


def begin_tracking(state: AdmmState, rank: int) -> TrackedState:
    """One trial's state, before a first projection that will be exact."""
    factor, ceiling = jnp.zeros_like(state.projected[:, :rank], jnp.complex64), jnp.full_like(state.penalty, jnp.inf)
    admm = folded(state.projected), folded(state.multiplier), state.penalty
    return TrackedState(*admm, factor, ceiling, jnp.full_like(ceiling, _MIN_GAP), jnp.bool_(False))


def restarted_if_sensitive(first: Progress, trial: Progress) -> Progress:
    """One trial after an MM step. If its gap has closed since the step before, it begins again with no tracking.

    From there on, ADMM would magnify the small lag of the tracked steps to the size of the estimate's error.
    """
    is_tracking = jnp.isfinite(trial.state.ceiling)
    return select(
        trial.state.was_tracking & ~is_tracking & ~trial.finished,
        first._replace(state=first.state._replace(least_gap=jnp.full_like(first.state.least_gap, jnp.inf))),
        trial._replace(state=trial.state._replace(was_tracking=is_tracking)),
    )


def tracked_step(
    state: TrackedState, surrogate: Surrogate, grid: tuple[int, ...], wanted: Array, schedule: str
) -> tuple[TrackedState, StepInfo]:
    """`iteration.step`. The results in lanes that are not `wanted` mean nothing."""
    before = AdmmState(*state[:3])
    primal = update_primal(unfolded(stored(to_update(*before))), state.penalty, surrogate, grid)
    stacked = stored(folded(stack_primal(primal)))
    matrix = to_project(stacked, state.multiplier, state.penalty)

    depth = jnp.sqrt(squared_norm(state.multiplier)) / state.penalty
    factor, caught_up = _follow(matrix, state.factor, depth, (wanted & jnp.isfinite(state.ceiling)).any())
    projected = folded_product(factor, adjoint(factor)).astype(matrix.dtype)
    # A small step cannot show that a larger eigenvalue has risen outside F. What is left outside is `-Lambda / mu`,
    # and by Weyl's inequality no eigenvalue of Lambda moves further than Lambda itself does.
    ceiling = state.ceiling + state.penalty * jnp.sqrt(squared_norm(projected - stacked))
    gap = state.least_gap * depth
    doubted = wanted & ~(caught_up & exceeds(factor, (ceiling / state.penalty + gap)[None]))
    exactly = partial(_project_exactly, factor.shape[1])
    trial, tracked = (matrix, state.penalty, gap), (projected, factor, ceiling)
    if is_narrow(schedule) and wanted.size >= _MIN_LANES and len(matrix) <= _LARGEST_IN_LANES:
        settled = lax.cond(doubted.any(), lambda: select(doubted, exactly(trial, tracked), tracked), lambda: tracked)
    else:
        settled = update_where(doubted, exactly, trial, tracked, schedule)
    projected, factor, ceiling = settled
    after, info = with_projection(before, primal, stacked, projected)
    return TrackedState(*after, factor, ceiling, state.least_gap, state.was_tracking), info


def _follow(matrix: Array, start: Array, depth: Array, needed: Array) -> tuple[Array, Array]:
    """F after the tracking steps, and whether they have caught up with the projection of the folded `matrix`."""
    single, depth = afresh(unfolded(matrix.astype(jnp.float32))), depth.astype(jnp.float32)

    def step(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        moved = track_projection(single, carry[0], jnp.float32(_DAMPINGS)[count] * depth)
        return moved, squared_norm(moved - carry[0])

    factor, last = lax.fori_loop(0, needed * len(_DAMPINGS), step, (start, depth))
    move, rounding = squared_norm(factor - start), _MIN_ROUNDINGS * jnp.finfo(jnp.float32).eps
    return factor, (last < _LAST_SHARE**2 * move) & (move > rounding**2 * squared_norm(factor))


def _project_exactly(rank: int, trial: tuple[Array, Array, Array], _: object) -> tuple[Array, Array, Array]:
    matrix, penalty, gap = trial
    factor, left_behind = factor_projection(matrix, rank)
    is_clear = squared_norm(factor[:, -1:]) > left_behind + gap
    ceiling = jnp.where(is_clear, penalty * left_behind, jnp.inf)
    return folded_product(factor, adjoint(factor)), factor.astype(jnp.complex64), ceiling
