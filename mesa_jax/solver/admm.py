"""Algorithm 1 of Yang, Chen and Wu, with its published start and stopping rules, and nothing added.

    1, 2  Y = Rhat^(1/2); the first R, Q, Lambda and W        `_first_surrogate`, `init`, `majorize`
    3     while not converged:                                `run_passes`
    4         while not converged:                            `has_converged`, `after_iteration`
    5             update t, X, Z, Q and Lambda                `step`
    7         update sigma                                    `update_noise`
    8         update R and W                                  `mm_step`
    10    decompose T by root-MUSIC                           `fit_published`

A majorisation-minimisation (MM) step with weight W minimises `tr(W T) + tr(X) + 2 sqrt(tr W) |Y - Z_obs|_F` over the
stacked matrix `[[X, Z^H], [Z, T]]`, with T Toeplitz, subject to its equalling a positive semidefinite Q of rank at
most K. ADMM solves that. It is not scale invariant: penalties near 1 suit a covariance whose mean diagonal is about K.

Below, `data` is any `(M, M)` factor Y with `Y Y^H = covariance`; `grid` is `grid_of(array)`, the rows of Z that are
observed; and `target` is `Q + Lambda / mu` or one of its blocks. The updates allow lanes (see `_kernels/lanes.py`).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mesa_jax._kernels.batching import block_width, each_lane, lanewise, update_where, while_regrouped
from mesa_jax._kernels.compiling import standard_promotion
from mesa_jax._kernels.factorisations import eigh
from mesa_jax._kernels.lanes import (
    abs2,
    adjoint,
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
from mesa_jax._kernels.projection import project_psd_rank
from mesa_jax._kernels.subspace import with_eigenvalues
from mesa_jax._kernels.toeplitz import average_diagonals, pick_rows, restrict, spread_rows, sum_lags, toeplitz
from mesa_jax._kernels.vectorised import blocks
from mesa_jax.arrays.linear import LinearArray, grid_of
from mesa_jax.model.estimate import Info
from mesa_jax.model.likelihood import Parameters
from mesa_jax.model.normalisation import Fit
from mesa_jax.solver.nominal import decompose, gains_log_det, noise_gain, without_gains
from mesa_jax.solver.options import MesaOptions

# The paper's threshold on the K-th eigenvalue over the least, below which the first weight is the identity.
_COHERENCE_RATIO = 5.0
# The least eigenvalue of a matrix that is inverted, over the mean diagonal. With 1e-4, noise-free data make
# the weight so large that ADMM stalls with the powers a hundred times too high.
_MIN_EIGENVALUE = 1e-3
# A singular covariance may only lack snapshots, so its null space says little about the noise and gets a milder
# first weight. Both are over the mean diagonal.
_SINGULAR_BELOW, _SINGULAR_LOADING = 1e-6, 0.1
# Residual balancing with the usual constants (Boyd and others, 2011, section 3.4.1).
_IMBALANCE, _PENALTY_FACTOR = 10.0, 2.0
# Far beyond any useful penalty; it only stops thousands of doublings or halvings from overflowing.
_MAX_PENALTY = 2.0**30
# Enough iterations to hide the cost of regrouping the unfinished trials.
_ITERATIONS_PER_VISIT = 32


class Surrogate(NamedTuple):
    """The problem of one MM step: Y, and the diagonal averages and trace of `W = Gamma^T R^-1 Gamma`."""

    data: Array
    weight_lags: Array
    weight_trace: Array


class Primal(NamedTuple):
    """ADMM's first block of variables: X `(M, M)`, Z `(N, M)` and the first column t `(N,)` of T."""

    x: Array
    z: Array
    t: Array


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


class Progress(NamedTuple):
    """One trial between two iterations. A pass is one run of ADMM with a fixed weight.

    `state`, `problem` (this pass's) and `record` are the method's own, so other reweighted methods share the loops.
    """

    state: Any
    problem: Any
    info: StepInfo
    record: Any
    iterations: Array
    pass_iterations: Array
    passes: Array
    pass_ended: Array
    finished: Array


class Tolerances(NamedTuple):
    """The stopping rules' numbers, from `MesaOptions`."""

    max_inner: Array
    absolute: Array
    relative: Array
    outer: Array


class _MmRecord(NamedTuple):
    """The last MM step's noise power and likelihood, every step's likelihood, and whether the tests were met."""

    noise_power: Array
    nll: Array
    history: Array
    converged: Array


Stage = Callable[[Any, Progress], Progress]
Loops = Callable[[tuple[int, ...], int, Tolerances, Progress, str], Progress]


def fit_published(covariance: Array, array: LinearArray, num_sources: int, options: MesaOptions, loops: Loops) -> Fit:
    """Run Algorithm 1 on one screened covariance. The result carries no derivative.

    `loops` runs lines 3 to 9: `run_exact`, or the faster `run_tracked` of `tracked_projection.py`.
    """
    covariance, array = lax.stop_gradient((covariance, array))
    grid, nominal = grid_of(array), without_gains(covariance, array.gains)
    unit = jnp.mean(jnp.diagonal(nominal).real) / num_sources
    values, vectors = eigh(nominal * (1 / unit))
    surrogate = _first_surrogate(values, vectors, grid, num_sources)

    given = (options.absolute_tolerance, options.relative_tolerance, options.outer_tolerance)
    tolerances = Tolerances(jnp.asarray(options.max_inner, jnp.int32), *(jnp.asarray(t, unit.dtype) for t in given))
    history = jnp.full(options.max_outer, jnp.nan, unit.dtype)
    record = _MmRecord(jnp.zeros_like(unit), jnp.full_like(unit, jnp.inf), history, jnp.bool_(False))
    end = loops(grid, num_sources, tolerances, begin(init(surrogate.data, grid), surrogate, record), options.schedule)

    frequencies, powers = decompose(end.info.primal.t, array, num_sources)
    shift = len(grid) * jnp.log(unit) + gains_log_det(array, unit)
    info = work_done(end, end.record.history + shift if options.history else None)
    noise_power = end.record.noise_power
    if num_sources < len(grid):  # a noise power of zero would leave R singular
        noise_power = jnp.where(noise_power > jnp.finfo(unit.dtype).eps, noise_power, jnp.maximum(values[0], 0))
    noise_power *= unit / noise_gain(array, unit)
    return Fit(Parameters(frequencies, powers * unit, noise_power), end.record.converged, info)


# Lines 1 and 2: the start.


def _first_surrogate(values: Array, vectors: Array, grid: tuple[int, ...], num_sources: int) -> Surrogate:
    """Take the covariance's square root as Y, and as R the covariance, or the identity if sources look coherent."""
    data = with_eigenvalues(jnp.sqrt(jnp.maximum(values, 0)), vectors)
    raised = values + jnp.maximum(_MIN_EIGENVALUE * num_sources - values[0], 0)
    model = jnp.where(values[0] < _SINGULAR_BELOW * num_sources, values + _SINGULAR_LOADING * num_sources, raised)
    if num_sources <= len(grid):
        model = jnp.where(raised[-num_sources] < _COHERENCE_RATIO * raised[0], 1, model)
    return majorize(data, with_eigenvalues(1 / model, vectors), grid)


@standard_promotion
def majorize(data: Array, weight: Array, grid: tuple[int, ...]) -> Surrogate:
    """Return the surrogate that touches the likelihood at a model covariance R, given `weight = R^-1`, `(M, M)`."""
    lengths = jnp.arange(max(grid) + 1, 0, -1, weight.real.dtype)
    return Surrogate(data, sum_lags(weight, grid) * widen(1 / lengths, weight, 2), total(diagonal(weight).real))


@standard_promotion
def init(data: Array, grid: tuple[int, ...], *, penalty: ArrayLike = 1.0) -> AdmmState:
    """Return the paper's start: Q holds Y and `Y Y^H` at the sensors' places, and all else is zero."""
    z = spread_rows(data, grid, max(grid) + 1)
    corner = jnp.zeros((data.shape[1],) * 2, data.dtype)
    projected = jnp.block([[corner, adjoint(z)], [z, matmul(z, adjoint(z))]])
    return AdmmState(projected, jnp.zeros_like(projected), jnp.asarray(penalty, data.real.dtype))


# Line 5: one ADMM iteration.


@standard_promotion
def step(state: AdmmState, surrogate: Surrogate, grid: tuple[int, ...], num_sources: int) -> tuple[AdmmState, StepInfo]:
    """Update t, X, Z, Q and Lambda in turn (line 5 of Algorithm 1). The penalty is left as it is.

    Examples:
        >>> grid, data = (0, 1, 3), jnp.eye(3, dtype=complex)
        >>> state, info = step(init(data, grid), majorize(data, data, grid), grid, 1)
        >>> state.projected.shape, info.primal.t.shape
        ((7, 7), (4,))
    """
    primal = update_primal(primal_target(*state), state.penalty, surrogate, grid)
    return finish_step(state, primal, stack_primal(primal), num_sources)


def primal_target(projected: Array, multiplier: Array, penalty: Array) -> Array:
    """Return `Q + Lambda / mu`, which the updates of t, X and Z read."""
    return projected + scaled(1 / penalty, multiplier)


def update_primal(target: Array, penalty: Array, surrogate: Surrogate, grid: tuple[int, ...]) -> Primal:
    """Update X, Z and t, each from its own block of the target."""
    columns = surrogate.data.shape[1]
    shrink = partial(shrink_residual, threshold=jnp.sqrt(surrogate.weight_trace) / penalty)
    return Primal(
        x=update_x(target[:columns, :columns], penalty),
        z=update_z(target[columns:, :columns], surrogate.data, grid, shrink),
        t=update_toeplitz(target[columns:, columns:], surrogate.weight_lags, penalty),
    )


@standard_promotion
def update_toeplitz(target: Array, weight_lags: Array, penalty: Array) -> Array:
    """Return `t = (T* T)^-1 T*(Q_3 + Lambda_3 / mu - W / mu)`, given `weight_lags = average_diagonals(W)`."""
    return average_diagonals(target) - weight_lags * (1 / penalty)[None]


@standard_promotion
def update_x(target: Array, penalty: Array) -> Array:
    """Return `X = Q_1 + Lambda_1 / mu - I / mu`."""
    return target - scaled(1 / penalty, identity(target))


@standard_promotion
def update_z(target: Array, data: Array, grid: tuple[int, ...], shrink: Callable[[Array], Array]) -> Array:
    """Return Z: `Y - shrink(Y - target_obs)` on the observed rows, and the target on the others."""
    residual = data - pick_rows(target, grid)
    return target + spread_rows(residual - shrink(residual), grid, target.shape[0])


@standard_promotion
def shrink_residual(residual: Array, threshold: Array) -> Array:
    """Return the group shrinkage `(1 - threshold / |residual|_F)_+ residual`, with `threshold = sqrt(tr W) / mu`."""
    length = jnp.sqrt(jnp.maximum(squared_norm(residual), threshold**2))
    return scaled(1 - threshold / length, residual)


@standard_promotion
def stack_primal(primal: Primal) -> Array:
    """Return the stacked matrix `[[X, Z^H], [Z, T]]`."""
    z, t = stored(primal.z), stored(primal.t)
    return blocks([[primal.x, adjoint(z)], [z, toeplitz(t)]])


def finish_step(state: AdmmState, primal: Primal, stacked: Array, rank: int) -> tuple[AdmmState, StepInfo]:
    """Update Q and Lambda, given the new `stacked = [[X, Z^H], [Z, T]]`."""
    projected = project_psd_rank(projection_target(stacked, state.multiplier, state.penalty), rank)
    return with_projection(state, primal, stacked, projected)


def projection_target(stacked: Array, multiplier: Array, penalty: Array) -> Array:
    """Return `[[X, Z^H], [Z, T]] - Lambda / mu`, whose projection onto rank K is the next Q."""
    return stacked - scaled(1 / penalty, multiplier)


def with_projection(state: AdmmState, primal: Primal, stacked: Array, projected: Array) -> tuple[AdmmState, StepInfo]:
    """Update Lambda and measure the residuals, given the new Q as well. Lanes are allowed."""
    previous, multiplier, penalty = state
    info = StepInfo(primal, _norm(projected - stacked), penalty * _norm(projected - previous))
    return AdmmState(projected, update_multiplier(multiplier, projected, stacked, penalty), penalty), info


@standard_promotion
def update_multiplier(multiplier: Array, projected: Array, stacked: Array, penalty: Array) -> Array:
    """Return `Lambda + mu (Q - [[X, Z^H], [Z, T]])`."""
    return multiplier + scaled(penalty, projected - stacked)


# Line 4: when ADMM stops, and its next penalty.


def after_iteration(tolerances: Tolerances, trial: Progress, state: Any, info: StepInfo) -> Progress:
    """Return the trial after an iteration, with the inner stopping test made and the next penalty chosen."""
    converged = has_converged(state, info, tolerances.absolute, tolerances.relative)
    return trial._replace(
        state=balance_penalty(state, info),
        info=info,
        record=trial.record._replace(converged=converged),
        pass_ended=converged | (trial.pass_iterations >= tolerances.max_inner) | ~jnp.isfinite(info.primal_residual),
    )


@standard_promotion
def has_converged(state: AdmmState, info: StepInfo, absolute: ArrayLike, relative: ArrayLike) -> Array:
    """Return whether the results of one `step` meet the stopping test of Boyd and others (2011, section 3.3.1)."""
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
    return state._replace(penalty=jnp.clip(penalty, 1 / _MAX_PENALTY, _MAX_PENALTY))


def _stacked_norm(primal: Primal) -> Array:
    """Return `_norm(stack_primal(primal))` without forming the matrix."""
    x, z, t = lax.stop_gradient(primal)
    copies = np.r_[len(t), 2 * np.arange(len(t) - 1, 0, -1)].astype(t.real.dtype)
    return jnp.sqrt(squared_norm(x) + 2 * squared_norm(z) + total(widen(copies, t, 1) * abs2(t)))


def _norm(matrix: Array) -> Array:
    return jnp.sqrt(squared_norm(lax.stop_gradient(matrix)))


# Lines 7 and 8: the next weight, and when MM stops.


def mm_step(grid: tuple[int, ...], num_sources: int, tolerances: Tolerances, trial: Progress) -> Progress:
    """Update the noise power, R and the weight, and make the outer stopping test."""
    data, primal, record = trial.problem.data, trial.info.primal, trial.record
    noise_power = update_noise(primal.z, data, grid, trial.problem.weight_trace)
    values, vectors = eigh(restrict(primal.t, grid))
    values = jnp.maximum(jnp.maximum(values, 0) + noise_power, _MIN_EIGENVALUE * num_sources)
    nll = jnp.sum(jnp.log(values) + abs2(matmul(adjoint(vectors), data)).sum(1) / values)
    settled = jnp.abs(nll - record.nll) <= tolerances.outer * jnp.maximum(jnp.abs(nll), 1)
    # Exact MM steps never rise. A rise within ADMM's own tolerance says that no further fall can be resolved.
    unresolved = len(trial.state.projected) * tolerances.absolute
    settled |= record.converged & (nll > record.nll) & (nll - record.nll <= unresolved)
    history = record.history.at[trial.passes - 1].set(nll)
    return trial._replace(
        problem=majorize(data, with_eigenvalues(1 / values, vectors), grid),
        record=_MmRecord(noise_power, nll, history, record.converged & settled),
        finished=settled | (trial.passes >= history.size) | ~jnp.isfinite(nll),
    )


@standard_promotion
def update_noise(z: Array, data: Array, grid: tuple[int, ...], weight_trace: Array, *, floor: float = 0.0) -> Array:
    """Return `sigma = |Y - Z_obs|_F / sqrt(tr W)`, at the end of an MM step.

    It can be exactly zero, where its slope is infinite. A `floor` is added in quadrature.
    """
    return jnp.sqrt(squared_norm(data - pick_rows(z, grid)) / weight_trace + floor**2)


# Lines 3 to 9: both loops, as one flat loop in which no trial waits for another's inner or outer one.


def run_exact(
    grid: tuple[int, ...], num_sources: int, tolerances: Tolerances, first: Progress, schedule: str
) -> Progress:
    """Run both loops, with an eigendecomposition for every projection."""

    def iterate(tolerances: Tolerances, trial: Progress) -> Progress:
        return after_iteration(tolerances, trial, *step(trial.state, trial.problem, grid, num_sources))

    return run_passes(partial(each_lane, iterate), partial(mm_step, grid, num_sources), tolerances, first, schedule)


def begin(state: AdmmState, problem: Any, record: Any) -> Progress:
    """Return a trial before its first iteration. `problem.data` is Y."""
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
        return (carry[0] < _ITERATIONS_PER_VISIT) & ~carry[1].finished.all()

    def counted_reweight(settings: Any, trial: Progress) -> Progress:
        fresh = reweight(settings, trial._replace(passes=trial.passes + 1))
        return fresh._replace(pass_iterations=jnp.int32(0), pass_ended=jnp.bool_(False))

    def visit(settings: Any, lanes: Progress) -> Progress:
        def iterate_all(carry: tuple[Array, Progress]) -> tuple[Array, Progress]:
            return carry[0] + 1, _counted_iteration(iterate, settings, carry[1])

        def to_next_weight(carry: tuple[Array, Progress]) -> tuple[Array, Progress]:
            count, lanes = lax.while_loop(lambda c: iterating(c) & ~c[1].pass_ended.any(), iterate_all, carry)
            return count, update_where(lanes.pass_ended, counted_reweight, settings, lanes, schedule)

        return lax.while_loop(iterating, to_next_weight, (jnp.int32(0), lanes))[1]

    def run(tree: tuple[Any, Progress]) -> Progress:
        width = block_width(tree[1].finished.size, lanes_on_cpu, schedule)
        return while_regrouped(lambda lanes: ~lanes.finished, visit, *tree, width)

    return lanewise(run, (settings, progress), like=progress)


def _counted_iteration(iterate: Stage, settings: Any, lanes: Progress) -> Progress:
    """Take one iteration. A finished lane keeps all but its state, which is large and no longer read."""
    counted = lanes._replace(iterations=lanes.iterations + 1, pass_iterations=lanes.pass_iterations + 1)
    moved = iterate(settings, counted)
    kept = select(lanes.finished, *(tree._replace(state=None, problem=None) for tree in (lanes, moved)))
    return kept._replace(state=moved.state, problem=lanes.problem)


def work_done(end: Progress, nll_history: Array | None = None) -> Info:
    """Return a finished trial's counts and last residuals."""
    return Info(
        iterations=end.iterations,
        mm_steps=end.passes,
        primal_residual=end.info.primal_residual,
        dual_residual=end.info.dual_residual,
        nll_history=nll_history,
    )
