"""The tuned solver's start: a few MM and ADMM steps with a tracked rank projection. Lane code.

ADMM finds the right basin in a few iterations and then converges slowly, so it stops early, and on a clear scene
after one MM step, and leaves the rest to refinement. For the same reason it runs in single precision, on the
nominal grid.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax._kernels.batching import while_regrouped
from mesa_jax._kernels.compiling import varying_with
from mesa_jax._kernels.lanes import (
    adjoint,
    diagonal,
    for_cpu,
    fresh_copy,
    gather,
    identity,
    invert,
    matmul,
    scaled,
    select,
    splitting_loop,
    stored,
    total,
    where,
    whiten,
    widen,
)
from mesa_jax._kernels.projection import exceeds, track_projection
from mesa_jax._kernels.toeplitz import (
    average_lags,
    find_peaks,
    highest,
    pick_rows,
    scan,
    spread_rows,
    sum_diagonals,
    toeplitz,
)
from mesa_jax._kernels.vectorised import Stacked, gram, hermitian_product, paired, stacked, take
from mesa_jax.model.estimate import Info
from mesa_jax.solver.admm import (
    Primal,
    Surrogate,
    majorize,
    primal_target,
    projection_target,
    stack_primal,
    update_multiplier,
    update_noise,
    update_primal,
)
from mesa_jax.solver.nominal import without_gains
from mesa_jax.solver.options import MesaOptions
from mesa_jax.solver.tuned_problem import Sources, TunedProblem, is_allowed, made_feasible, nearest_alias

# For a unit mean diagonal. Below about 1 the tracked iteration can cycle; far above, it barely moves.
_PENALTY = 4.0
# Added to the diagonal of the matrix that a weight inverts, which an early iterate can leave near singular.
_LOADING = 0.1
# Tracking steps that stand in for the exact projection of the first matrix, and their damping.
SETTLING_STEPS, _SETTLING_DAMPING = 5, 0.2
# One MM step is start enough if it leaves T's weakest source above this share of the noise power, and a whitened
# residual whose eigenvalues have at most this mean square. Crowded sources fail the first; coherent ones and few
# snapshots, the second. Such trials need less search after the longer start.
_MIN_CLEAR_SHARE, _MAX_MISFIT = 0.4, 1.0
# A block does not go on for this share of its lanes. They begin again, in a block of their own.
_MAX_DEFERRED_SHARE = 0.25
# So early, ADMM leaves much of the sources' power in the noise.
_NOISE_SHARE = 0.5
# Keeps the factorisation of a matrix of low rank within single precision.
_RIDGE = 1e-4
# Refinement starts from at least these powers: scoring lowers a power in a step, but is led astray by a low one.
_MIN_POWER, _MIN_NOISE = 1e-3, 0.03


class _Iterate(NamedTuple):
    """ADMM's state: the factor F of `Q = F F^H`, the next matrix to project, and the last Z."""

    factor: Array
    unprojected: Array
    z: Array


class _Start(NamedTuple):
    """A lane's last MM step: the factor of T, the noise power, and the steps taken.

    `is_clear` marks a lane that needs no further step. `models` holds each step's R, if a history is wanted.
    """

    factor: Array
    noise_power: Array
    mm_steps: Array
    is_clear: Array
    models: Array | None


def short_admm(problem: TunedProblem, options: MesaOptions, rank: int, width: int) -> tuple[Sources, Info]:
    """Run the short ADMM in blocks of `width` lanes, and read off its sources in `rank + 1` slots."""
    zero, none = jnp.zeros_like(problem.wavenumbers[0]), jnp.zeros_like(problem.num_sources)
    slots, history = (jnp.stack([zero] * size) for size in (rank + 1, options.max_outer))
    blank = Sources(slots, slots, zero, none), Info(none, none, nll_history=history if options.history else None)

    def advance(given: Stacked[tuple[TunedProblem, MesaOptions]], before: Stacked) -> Stacked:
        (_, info), unfinished = before.tree
        is_second_run = (unfinished & (info.mm_steps > 0)).any()
        max_deferred = jnp.where(is_second_run, 0, int(_MAX_DEFERRED_SHARE * unfinished.size))
        return stacked(_run_block(*given.tree, rank, max_deferred))

    given, state = stacked((problem, options)), stacked((blank, none == 0))
    return while_regrouped(lambda now: now.tree[1], advance, given, state, width).tree[0]


def _run_block(
    problem: TunedProblem, options: MesaOptions, rank: int, max_deferred: Array
) -> tuple[tuple[Sources, Info], Array]:
    """Return a block's result, and mark the lanes, at most `max_deferred`, that were cut short and must run again."""
    (covariance, scale), grid = _on_nominal_grid(problem), problem.grid
    # An early weight is rough, and not worth following far: each MM step gets half the iterations of the next.
    halvings = np.minimum(np.arange(options.max_outer, dtype=np.int32)[::-1], 31)
    eye, iterations = identity(covariance), jnp.maximum(jnp.max(options.max_inner).astype(jnp.int32) >> halvings, 1)
    data = matmul(covariance, adjoint(whiten(covariance + _RIDGE * eye, _RIDGE)[0]))
    # Only a full search makes up for a rougher start, and a history is of every step.
    may_stop = (options.effort >= 1) & (not options.history)

    def mm_step(carry: tuple[Array, _Iterate, Array, _Start]) -> tuple[Array, _Iterate, Array, _Start]:
        number, iterate, model, start = carry
        weight = invert(model + _LOADING * eye)[0]
        surrogate = majorize(data, weight, grid)
        step = partial(_admm_step, surrogate, grid)
        iterate = lax.fori_loop(jnp.where(number == 0, -1, 0), iterations[number], step, iterate)
        noise_power = update_noise(iterate.z, data, grid, surrogate.weight_trace)
        factor = iterate.factor[len(grid) :]
        observed = pick_rows(factor, grid)
        model = matmul(observed, adjoint(observed)) + scaled(noise_power, eye)
        clear = _has_clear_sources(factor, noise_power, problem.num_sources)
        is_clear = may_stop & (number == 0) & clear & _fits(model, covariance, weight)
        models = None if start.models is None else start.models.at[:, :, number].set(model)
        reached = _Start(factor, noise_power, start.mm_steps + 1, is_clear, models)
        return number + 1, iterate, model, select(start.is_clear, start, reached)

    def unfinished(carry: tuple[Array, _Iterate, Array, _Start]) -> Array:
        return (carry[0] < options.max_outer) & ((~carry[3].is_clear).sum() > max_deferred)

    first, none = _first_iterate(covariance, data, problem, rank), jnp.zeros_like(problem.num_sources)
    models = jnp.stack([covariance] * options.max_outer, 2) if options.history else None
    start = _Start(first.factor[len(grid) :], jnp.zeros_like(covariance[0, 0].real), none, none > 0, models)
    start = lax.while_loop(unfinished, mm_step, varying_with(covariance, (jnp.int32(0), first, covariance, start)))[3]
    history = None if start.models is None else _likelihoods(problem, start.models, scale)
    info = Info(jnp.cumsum(iterations, dtype=jnp.int32)[start.mm_steps - 1], start.mm_steps, nll_history=history)
    deferred = ~start.is_clear & (start.mm_steps < options.max_outer)
    return (_read_sources(problem, start.factor, start.noise_power, scale), info), deferred


def _has_clear_sources(factor: Array, noise_power: Array, num_sources: Array) -> Array:
    """Return whether `T = factor factor^H` has an eigenvalue well above the noise for every source."""
    used = widen(np.arange(factor.shape[1]), factor, 2) < num_sources[None]
    return exceeds(factor, jnp.where(used, _MIN_CLEAR_SHARE * len(factor) * noise_power[None], -1))


def _fits(model: Array, covariance: Array, weight: Array) -> Array:
    """Return whether a model is near the covariance, whose loaded inverse is `weight`."""
    residual = stored(matmul(weight, covariance - model))
    return total(stored(total((residual * residual.swapaxes(0, 1)).real))) < _MAX_MISFIT * len(model)


def _admm_step(surrogate: Surrogate, grid: tuple[int, ...], count: Array, iterate: _Iterate) -> _Iterate:
    """Take one iteration, from the projection onwards. A negative `count` marks the first, which ends the settling."""
    weight_trace = surrogate.weight_trace
    penalty = jnp.full_like(weight_trace, _PENALTY)
    # |Lambda|_F / (4 mu), for a multiplier of rank M whose trace the updates hold at M + tr W.
    damping = (len(grid) + weight_trace) / (4 * penalty * len(grid) ** 0.5)
    factor = stored(
        track_projection(
            iterate.unprojected, iterate.factor, jnp.where(splitting_loop(count) < 0, _SETTLING_DAMPING, damping)
        )
    )
    projected = hermitian_product(factor, adjoint(factor))
    # Lambda / mu has been taken from the matrix that was projected, which therefore stands for both.
    multiplier = update_multiplier(jnp.zeros_like(projected), projected, iterate.unprojected, penalty)
    primal = update_primal(stored(primal_target(projected, multiplier, penalty)), penalty, surrogate, grid)
    unprojected = projection_target(stack_primal(primal), multiplier, penalty)
    return _Iterate(factor, fresh_copy(unprojected), primal.z)


def _on_nominal_grid(problem: TunedProblem) -> tuple[Array, Array]:
    """Return the covariance in single precision, with no gains and a unit mean diagonal, and its scale."""
    covariance = without_gains(problem.covariance, problem.gains)
    scale = jnp.ones_like(covariance[0, 0].real) if problem.gains is None else diagonal(covariance).real.mean(0)
    return scaled(1 / scale, covariance).astype(jnp.complex64), scale


def _first_iterate(covariance: Array, data: Array, problem: TunedProblem, rank: int) -> _Iterate:
    """Return the paper's first Q with T filled from the coarray, and T's factor, tracked from chirps.

    A chirp has energy at every frequency, so no source is missed. Columns beyond the source count stay zero.
    """
    lags, size = stored(average_lags(covariance, problem.grid)), max(problem.grid) + 1
    z, matrix = spread_rows(data, problem.grid, size), stored(toeplitz(lags))
    rows, columns = np.arange(size)[:, None], np.arange(rank)[None]
    golden = (5**0.5 - 1) / 2
    chirps = (np.exp(2j * np.pi * (golden * rows**2 / 2 + rows * columns / rank)) / rank**0.5).astype(np.complex64)
    used = widen(columns, matrix, 2) < problem.num_sources[None, None]
    factor = where(used, widen(chirps, matrix, 2), jnp.zeros_like(matrix[:, :rank]))
    damping = jnp.full_like(lags[0].real, _SETTLING_DAMPING)

    def settle(_: Array, factor: Array) -> Array:
        return track_projection(matrix, factor, damping)

    factor = lax.fori_loop(1, SETTLING_STEPS, settle, factor, unroll=not for_cpu())
    # With constant zeros, XLA would work out the arrangement while compiling, for the whole batch.
    return _Iterate(take(factor, np.arange(-len(data), size)), stack_primal(Primal(0 * data, z, lags)), z)


def _read_sources(problem: TunedProblem, factor: Array, noise_power: Array, scale: Array) -> Sources:
    """Return the peaks of the MUSIC spectrum of `T = factor factor^H`, with powers from its periodogram."""
    size, rank = factor.shape[:2]
    overlaps = gram(factor, factor)
    dual_basis = matmul(factor, invert(overlaps + _RIDGE * size * identity(overlaps))[0])
    both = hermitian_product(stored(paired(dual_basis, factor)), adjoint(factor)[:, :, None])
    spectra = scan(sum_diagonals(stored(both)))
    is_peak, places, heights = find_peaks(spectra[:, 0])
    places = nearest_alias(problem, places.astype(scale.dtype) / problem.step)
    chosen = highest(heights / size + is_peak + 2 * is_allowed(problem, places, problem.beamwidth / 2), rank + 1)
    powers = jnp.fmax(gather(spectra[:, 1], chosen) / size**2, _MIN_POWER) * scale[None]
    noise_power = jnp.fmax(_NOISE_SHARE * noise_power, _MIN_NOISE).astype(scale.dtype)
    return made_feasible(problem, Sources(gather(places, chosen), powers, noise_power, problem.num_sources))


def _likelihoods(problem: TunedProblem, models: Array, scale: Array) -> Array:
    """Return the likelihood of each MM step's model. The steps are the first lane axis of `models`."""
    models = models.astype(problem.covariance.dtype) * scale[None, None, None]
    if problem.gains is not None:
        models = models * (problem.gains[:, None] * problem.gains.conj()[None])[:, :, None]
    root, log_det = whiten(models, _RIDGE)
    return log_det + total(diagonal(matmul(matmul(root, problem.covariance[:, :, None]), adjoint(root))).real)
