"""The updates of one ADMM iteration (Yang, Chen and Wu, Algorithm 1), each a pure function.

An MM step with weight W minimises `tr(W T) + tr(X) + 2 sqrt(tr W) |Y - Z_obs|_F` over the stacked matrix
`[[X, Z^H], [Z, T]]`, with T Toeplitz, subject to its equalling a positive semidefinite Q of rank at most K.
Below, `target` is `Q + Lambda / mu` or one of its blocks, and `grid` lists the rows of Z that are observed.
All allow lanes (see `mesa_jax._kernels.lanes`).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mesa_jax._kernels.batching import block_width, each_lane, is_narrow, lanewise, update_where, while_regrouped
from mesa_jax._kernels.compiling import standard_promotion
from mesa_jax._kernels.factorisations import eigh
from mesa_jax._kernels.lanes import (
    abs2,
    adjoint,
    afresh,
    diagonal,
    identity,
    matmul,
    scaled,
    select,
    squared_norm,
    stored,
    total,
    widen,
)
from mesa_jax._kernels.projection import exceeds, factor_projection, project_psd_rank, track_projection
from mesa_jax._kernels.subspace import with_eigenvalues
from mesa_jax._kernels.toeplitz import average_diagonals, pick_rows, restrict, spread_rows, sum_lags, toeplitz
from mesa_jax._kernels.vectorised import blocks, folded, folded_product, unfolded
from mesa_jax.arrays.linear import LinearArray, grid_of
from mesa_jax.model.estimate import Info
from mesa_jax.model.likelihood import Parameters
from mesa_jax.model.normalisation import Fit
from mesa_jax.solver.nominal import decompose, gains_log_det, noise_gain, without_gains
from mesa_jax.solver.options import MesaOptions
from mesa_jax.solver.tuned_problem import LANES


class Primal(NamedTuple):
    """ADMM's first block of variables: X `(M, M)`, Z `(N, M)` and the first column t `(N,)` of T."""

    x: Array
    z: Array
    t: Array


class Surrogate(NamedTuple):
    """The problem of one MM step: Y, and the diagonal averages and trace of `W = Gamma^T R^-1 Gamma`."""

    data: Array
    weight_lags: Array
    weight_trace: Array


@standard_promotion
def update_toeplitz(target: Array, weight_lags: Array, penalty: Array) -> Array:
    """`t = (T* T)^-1 T*(Q_3 + Lambda_3 / mu - W / mu)`, given `weight_lags = average_diagonals(W)`."""
    return average_diagonals(target) - weight_lags * (1 / penalty)[None]


@standard_promotion
def update_x(target: Array, penalty: Array) -> Array:
    """`X = Q_1 + Lambda_1 / mu - I / mu`."""
    return target - scaled(1 / penalty, identity(target))


@standard_promotion
def shrink_residual(residual: Array, threshold: Array) -> Array:
    """Group shrinkage: `(1 - threshold / |residual|_F)_+ residual`, with `threshold = sqrt(tr W) / mu`."""
    length = jnp.sqrt(jnp.maximum(squared_norm(residual), threshold**2))
    return scaled(1 - threshold / length, residual)


@standard_promotion
def update_z(target: Array, data: Array, grid: tuple[int, ...], shrink: Callable[[Array], Array]) -> Array:
    """`Z_obs = Y - shrink(Y - target_obs)` on the observed rows, and `Z = target` on the others."""
    residual = data - pick_rows(target, grid)
    return target + spread_rows(residual - shrink(residual), grid, target.shape[0])


def to_update(projected: Array, multiplier: Array, penalty: Array) -> Array:
    """The target `Q + Lambda / mu`."""
    return projected + scaled(1 / penalty, multiplier)


def update_primal(target: Array, penalty: Array, surrogate: Surrogate, grid: tuple[int, ...]) -> Primal:
    """The updates of X, Z and t, on the blocks of the whole target."""
    columns = surrogate.data.shape[1]
    shrink = partial(shrink_residual, threshold=jnp.sqrt(surrogate.weight_trace) / penalty)
    return Primal(
        x=update_x(target[:columns, :columns], penalty),
        z=update_z(target[columns:, :columns], surrogate.data, grid, shrink),
        t=update_toeplitz(target[columns:, columns:], surrogate.weight_lags, penalty),
    )


@standard_promotion
def stack_primal(primal: Primal) -> Array:
    """`[[X, Z^H], [Z, T]]`."""
    z, t = stored(primal.z), stored(primal.t)
    return blocks([[primal.x, adjoint(z)], [z, toeplitz(t)]])


def to_project(stacked: Array, multiplier: Array, penalty: Array) -> Array:
    """`[[X, Z^H], [Z, T]] - Lambda / mu`, whose projection onto rank K is the next Q."""
    return stacked - scaled(1 / penalty, multiplier)


@standard_promotion
def update_multiplier(multiplier: Array, projected: Array, stacked: Array, penalty: Array) -> Array:
    """`Lambda <- Lambda + mu (Q - [[X, Z^H], [Z, T]])`."""
    return multiplier + scaled(penalty, projected - stacked)


@standard_promotion
def update_noise(z: Array, data: Array, grid: tuple[int, ...], weight_trace: Array, *, floor: float = 0.0) -> Array:
    """`sigma = |Y - Z_obs|_F / sqrt(tr W)`, at the end of an MM step.

    It can be exactly zero, where its slope is infinite. A `floor` is added in quadrature.
    """
    return jnp.sqrt(squared_norm(data - pick_rows(z, grid)) / weight_trace + floor**2)


# ~ The ADMM iteration of Algorithm 1 with an exact projection, as `init` and `step` for one problem.
# ~
# ~ `data` is any `(M, M)` factor Y of the covariance, `Y Y^H = covariance`, and `grid` is `grid_of(array)`. The
# ~ iteration is not scale invariant: penalties near 1 suit a covariance whose mean diagonal is about K.

# Residual balancing with the usual constants (Boyd and others, 2011, section 3.4.1).
_IMBALANCE = 10.0
_PENALTY_FACTOR = 2.0
# Far beyond any useful penalty; it only stops thousands of doublings or halvings from overflowing.
_PENALTY_LIMIT = 2.0**30


class AdmmState(NamedTuple):
    """What one iteration hands to the next: Q and Lambda, both `(M + N, M + N)`, and the penalty mu."""

    projected: Array
    multiplier: Array
    penalty: Array


class StepInfo(NamedTuple):
    """An iteration's X, Z and t, with `|Q - [[X, Z^H], [Z, T]]|_F` and `mu |Q - previous Q|_F`."""

    primal: Primal
    primal_residual: Array
    dual_residual: Array


@standard_promotion
def majorize(data: Array, weight: Array, grid: tuple[int, ...]) -> Surrogate:
    """The surrogate that touches the likelihood at a model covariance R, given `weight = R^-1`, `(M, M)`."""
    lengths = jnp.arange(max(grid) + 1, 0, -1, weight.real.dtype)
    return Surrogate(data, sum_lags(weight, grid) * widen(1 / lengths, weight, 2), total(diagonal(weight).real))


@standard_promotion
def init(data: Array, grid: tuple[int, ...], *, penalty: ArrayLike = 1.0) -> AdmmState:
    """The paper's start: Q holds Y and `Y Y^H` at the sensors' places, and all else is zero."""
    z = spread_rows(data, grid, max(grid) + 1)
    corner = jnp.zeros((data.shape[1],) * 2, data.dtype)
    projected = jnp.block([[corner, adjoint(z)], [z, matmul(z, adjoint(z))]])
    return AdmmState(projected, jnp.zeros_like(projected), jnp.asarray(penalty, data.real.dtype))


@standard_promotion
def step(state: AdmmState, surrogate: Surrogate, grid: tuple[int, ...], num_sources: int) -> tuple[AdmmState, StepInfo]:
    """Update t, X, Z, Q and Lambda in turn (line 5 of Algorithm 1). The penalty is left as it is.

    Example:
        >>> grid, data = (0, 1, 3), jnp.eye(3, dtype=complex)
        >>> state, info = step(init(data, grid), majorize(data, data, grid), grid, 1)
        >>> state.projected.shape, info.primal.t.shape
        ((7, 7), (4,))
    """
    primal = update_primal(to_update(*state), state.penalty, surrogate, grid)
    return finish_step(state, primal, stack_primal(primal), num_sources)


def finish_step(state: AdmmState, primal: Primal, stacked: Array, rank: int) -> tuple[AdmmState, StepInfo]:
    """The second half of an iteration: Q and Lambda, given the new `stacked = [[X, Z^H], [Z, T]]`."""
    projected = project_psd_rank(to_project(stacked, state.multiplier, state.penalty), rank)
    return with_projection(state, primal, stacked, projected)


def with_projection(state: AdmmState, primal: Primal, stacked: Array, projected: Array) -> tuple[AdmmState, StepInfo]:
    """The end of an iteration, given the new Q as well: Lambda and the residuals. Lanes are allowed."""
    previous, multiplier, penalty = state
    info = StepInfo(primal, _norm(projected - stacked), penalty * _norm(projected - previous))
    return AdmmState(projected, update_multiplier(multiplier, projected, stacked, penalty), penalty), info


@standard_promotion
def has_converged(state: AdmmState, info: StepInfo, absolute: ArrayLike, relative: ArrayLike) -> Array:
    """The stopping test of Boyd and others (2011, section 3.3.1), for the results of one `step`."""
    floor = len(state.projected) * absolute
    size = jnp.maximum(_norm(state.projected), _stacked_norm(info.primal))
    primal_met = info.primal_residual <= floor + relative * size
    return primal_met & (info.dual_residual <= floor + relative * _norm(state.multiplier))


@standard_promotion
def balance_penalty(state: AdmmState, info: StepInfo) -> AdmmState:
    """Double the penalty if the primal residual is over ten times the dual, and halve it in the opposite case."""
    penalty = jnp.where(
        info.primal_residual > _IMBALANCE * info.dual_residual, state.penalty * _PENALTY_FACTOR, state.penalty
    )
    penalty = jnp.where(info.dual_residual > _IMBALANCE * info.primal_residual, penalty / _PENALTY_FACTOR, penalty)
    return state._replace(penalty=jnp.clip(penalty, 1 / _PENALTY_LIMIT, _PENALTY_LIMIT))


def _stacked_norm(primal: Primal) -> Array:
    """`_norm(stack_primal(primal))`, from the parts."""
    x, z, t = lax.stop_gradient(primal)
    copies = np.r_[len(t), 2 * np.arange(len(t) - 1, 0, -1)].astype(t.real.dtype)
    return jnp.sqrt(squared_norm(x) + 2 * squared_norm(z) + total(widen(copies, t, 1) * abs2(t)))


def _norm(matrix: Array) -> Array:
    return jnp.sqrt(squared_norm(lax.stop_gradient(matrix)))


# ~ Reweighting around ADMM as one flat loop, so that no trial waits for another's inner or outer loop.

# Enough iterations to hide the cost of regrouping the unfinished trials.
_ITERATIONS_A_VISIT = 32


class Progress(NamedTuple):
    """One trial between two iterations. `state`, `problem` (this pass's) and `record` are the method's own."""

    state: Any
    problem: Any
    info: StepInfo
    record: Any
    iterations: Array
    pass_iterations: Array
    passes: Array
    pass_ended: Array
    finished: Array


Stage = Callable[[Any, Progress], Progress]


def begin(state: AdmmState, problem: Any, record: Any) -> Progress:
    """A trial before its first iteration. `problem.data` is Y."""
    columns, zero = problem.data.shape[1], jnp.zeros_like(state.penalty)
    left = state.projected[:, :columns]
    info = StepInfo(Primal(left[:columns], left[columns:], left[columns:, 0]), zero, zero)
    none, no = jnp.int32(0), jnp.bool_(False)
    return Progress(state, problem, info, record, none, none, none, no, no)


def run_passes(
    iterate: Stage, reweight: Stage, settings: Any, progress: Progress, schedule: str = "auto", lanes_on_cpu: int = 1
) -> Progress:
    """Repeat `iterate` until it sets `pass_ended`, then `reweight`, and so on until that sets `finished`.

    Both take `(settings, progress)`, find the counters already advanced, and close over nothing traced. They must
    set their flags within a bounded count. `iterate` is lane code and `reweight` is for one trial. The result carries
    no derivative, and its `state` means nothing. Blocks wider than one lane pay on a CPU only where `eigh` is rare.
    """

    def iterating(carry: tuple[Array, Progress]) -> Array:
        return (carry[0] < _ITERATIONS_A_VISIT) & ~carry[1].finished.all()

    def counted_reweight(settings: Any, trial: Progress) -> Progress:
        fresh = reweight(settings, trial._replace(passes=trial.passes + 1))
        return fresh._replace(pass_iterations=jnp.int32(0), pass_ended=jnp.bool_(False))

    def visit(settings: Any, lanes: Progress) -> Progress:
        def iterate_all(carry: tuple[Array, Progress]) -> tuple[Array, Progress]:
            return carry[0] + 1, _counted(iterate, settings, carry[1])

        def to_next_weight(carry: tuple[Array, Progress]) -> tuple[Array, Progress]:
            count, lanes = lax.while_loop(lambda c: iterating(c) & ~c[1].pass_ended.any(), iterate_all, carry)
            return count, update_where(lanes.pass_ended, counted_reweight, settings, lanes, schedule)

        return lax.while_loop(iterating, to_next_weight, (jnp.int32(0), lanes))[1]

    def run(tree: tuple[Any, Progress]) -> Progress:
        width = block_width(tree[1].finished.size, lanes_on_cpu, schedule)
        return while_regrouped(lambda lanes: ~lanes.finished, visit, *tree, width)

    return lanewise(run, (settings, progress), like=progress)


def _counted(iterate: Stage, settings: Any, lanes: Progress) -> Progress:
    """One iteration. A finished lane keeps all but its state, which is large and no longer read."""
    counted = lanes._replace(iterations=lanes.iterations + 1, pass_iterations=lanes.pass_iterations + 1)
    moved = iterate(settings, counted)
    kept = select(lanes.finished, *(tree._replace(state=None, problem=None) for tree in (lanes, moved)))
    return kept._replace(state=moved.state, problem=lanes.problem)


def work_done(end: Progress, nll_history: Array | None = None) -> Info:
    """A finished trial's counts and last residuals."""
    return Info(
        iterations=end.iterations,
        mm_steps=end.passes,
        primal_residual=end.info.primal_residual,
        dual_residual=end.info.dual_residual,
        nll_history=nll_history,
    )


# ~ The ADMM iteration of Algorithm 1 with a projection that is tracked, and exact wherever a test doubts it. Lane code.
# ~
# ~ Q and Lambda are held folded (see `linalg.hermitian`), in the input's precision. Only the factor F that follows the
# ~ projection, `Q = F F^H`, is in single precision.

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


# ~ Algorithm 1 of Yang, Chen and Wu with its published start and stopping rules, and nothing added.

# The paper's threshold on the K-th eigenvalue over the least, below which the first weight is the identity.
_COHERENCE_RATIO = 5.0
# The least eigenvalue of a matrix that is inverted, over the mean diagonal. With 1e-4, noise-free data make
# the weight so large that ADMM stalls with the powers a hundred times too high.
_MIN_EIGENVALUE = 1e-3
# A singular covariance may only lack snapshots, so its null space says little about the noise and gets a milder
# first weight. Both are over the mean diagonal.
_SINGULAR_BELOW = 1e-6
_SINGULAR_LOADING = 0.1


class _Limits(NamedTuple):
    max_inner: Array
    absolute: Array
    relative: Array
    outer: Array


class _Record(NamedTuple):
    noise_power: Array
    nll: Array
    history: Array
    converged: Array


def fit_published(covariance: Array, array: LinearArray, num_sources: int, options: MesaOptions) -> Fit:
    """Run Algorithm 1 on one screened covariance. The result carries no derivative."""
    covariance, array = lax.stop_gradient((covariance, array))
    grid, nominal = grid_of(array), without_gains(covariance, array.gains)
    unit = jnp.mean(jnp.diagonal(nominal).real) / num_sources
    values, vectors = eigh(nominal * (1 / unit))
    surrogate = _first_surrogate(values, vectors, grid, num_sources)
    tolerances = (options.absolute_tolerance, options.relative_tolerance, options.outer_tolerance)
    limits = _Limits(jnp.asarray(options.max_inner, jnp.int32), *(jnp.asarray(t, unit.dtype) for t in tolerances))
    history = jnp.full(options.max_outer, jnp.nan, unit.dtype)
    record = _Record(jnp.zeros_like(unit), jnp.full_like(unit, jnp.inf), history, jnp.bool_(False))
    first, mm_step = begin(init(surrogate.data, grid), surrogate, record), partial(_mm_step, grid, num_sources)
    if options.exact_projection:
        iterate = partial(each_lane, partial(_exact_iteration, grid, num_sources))
        end = run_passes(iterate, mm_step, limits, first, options.schedule)
    else:
        first = first._replace(state=begin_tracking(first.state, num_sources))
        iterate, mm_step = partial(_tracked_iteration, grid, options.schedule), partial(_tracked_mm_step, mm_step)
        end = run_passes(iterate, mm_step, (limits, first), first, options.schedule, LANES)
    frequencies, powers = decompose(end.info.primal.t, array, num_sources)
    shift = len(grid) * jnp.log(unit) + gains_log_det(array, unit)
    info = work_done(end, end.record.history + shift if options.history else None)
    noise_power = end.record.noise_power
    if num_sources < len(grid):  # a noise power of zero would leave R singular
        noise_power = jnp.where(noise_power > jnp.finfo(unit.dtype).eps, noise_power, jnp.maximum(values[0], 0))
    noise_power *= unit / noise_gain(array, unit)
    return Fit(Parameters(frequencies, powers * unit, noise_power), end.record.converged, info)


def _first_surrogate(values: Array, vectors: Array, grid: tuple[int, ...], num_sources: int) -> Surrogate:
    """Y is the covariance's square root, and R is the covariance, or the identity if sources look coherent."""
    data = with_eigenvalues(jnp.sqrt(jnp.maximum(values, 0)), vectors)
    raised = values + jnp.maximum(_MIN_EIGENVALUE * num_sources - values[0], 0)
    model = jnp.where(values[0] < _SINGULAR_BELOW * num_sources, values + _SINGULAR_LOADING * num_sources, raised)
    if num_sources <= len(grid):
        model = jnp.where(raised[-num_sources] < _COHERENCE_RATIO * raised[0], 1, model)
    return majorize(data, with_eigenvalues(1 / model, vectors), grid)


def _exact_iteration(grid: tuple[int, ...], num_sources: int, limits: _Limits, trial: Progress) -> Progress:
    return _tested(limits, trial, *step(trial.state, trial.problem, grid, num_sources))


def _tracked_iteration(
    grid: tuple[int, ...], schedule: str, given: tuple[_Limits, Progress], lanes: Progress
) -> Progress:
    return _tested(given[0], lanes, *tracked_step(lanes.state, lanes.problem, grid, ~lanes.finished, schedule))


def _tracked_mm_step(mm_step: Stage, given: tuple[_Limits, Progress], trial: Progress) -> Progress:
    return restarted_if_sensitive(given[1], mm_step(given[0], trial))


def _tested(limits: _Limits, trial: Progress, state: Any, info: StepInfo) -> Progress:
    """The trial after an iteration, with the inner stopping test made and the next penalty chosen."""
    converged = has_converged(state, info, limits.absolute, limits.relative)
    return trial._replace(
        state=balance_penalty(state, info),
        info=info,
        record=trial.record._replace(converged=converged),
        pass_ended=converged | (trial.pass_iterations >= limits.max_inner) | ~jnp.isfinite(info.primal_residual),
    )


def _mm_step(grid: tuple[int, ...], num_sources: int, limits: _Limits, trial: Progress) -> Progress:
    """Lines 7 and 8: the noise power, R and the next weight; then the outer stopping test."""
    data, primal, record = trial.problem.data, trial.info.primal, trial.record
    noise_power = update_noise(primal.z, data, grid, trial.problem.weight_trace)
    values, vectors = eigh(restrict(primal.t, grid))
    values = jnp.maximum(jnp.maximum(values, 0) + noise_power, _MIN_EIGENVALUE * num_sources)
    nll = jnp.sum(jnp.log(values) + abs2(matmul(adjoint(vectors), data)).sum(1) / values)
    settled = jnp.abs(nll - record.nll) <= limits.outer * jnp.maximum(jnp.abs(nll), 1)
    # Exact MM steps never rise. A rise within ADMM's own tolerance says that no further fall can be resolved.
    settled |= (
        record.converged & (nll > record.nll) & (nll - record.nll <= len(trial.state.projected) * limits.absolute)
    )
    history = record.history.at[trial.passes - 1].set(nll)
    return trial._replace(
        problem=majorize(data, with_eigenvalues(1 / values, vectors), grid),
        record=_Record(noise_power, nll, history, record.converged & settled),
        finished=settled | (trial.passes >= history.size) | ~jnp.isfinite(nll),
    )
