"""The tuned solver's objective, its two derivatives in closed form, and the step that they give. Lane code.

The step is Fisher scoring far from an optimum, and Newton's method near one; `descent.py` accepts or rejects it.
The unknowns are ordered (frequencies, powers, noise power). Everything is formed from vectors whitened by the
model covariance R, which keeps it accurate when R is nearly singular.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax._kernels.lanes import (
    adjoint,
    diagonal,
    identity,
    invert,
    matmul,
    scaled,
    stored,
    total,
    where,
    whiten,
    widen,
)
from mesa_jax._kernels.vectorised import blocks, flattened, folded_product, gram, hermitian_product, joined, unit_phasor
from mesa_jax.model.prior import spread_penalty, spread_slopes
from mesa_jax.solver.descent import (
    MAX_POWER_FALL,
    NEWTON_TOLERANCES,
    Descent,
    Proposal,
    after_trial,
    angle_damping,
    descent_from,
    is_within,
    levenberg,
    power_damping,
    rounding_error,
    trusted_share,
    unless_noise_falls,
)
from mesa_jax.solver.tuned_problem import (
    Sources,
    TunedProblem,
    active_limits,
    angle_rates,
    chain_numbers,
    limit_normals,
    moved_frequencies,
)

# A source at this share of the noise power has vanished, and is held there.
_MIN_POWER = 1e-8
# The Hessian takes over from the Fisher matrix, in two stages, once a step predicts a fall of less than this.
_NEWTON_RANGE = 2.0


class Whitening(NamedTuple):
    """The model at one point: A, V with `V R V^H = I`, the residual `E = V Rhat V^H - I`, and the likelihood."""

    steering: Array
    root: Array
    residual: Array
    nll: Array


class Quadratic(NamedTuple):
    """The objective to second order. `scale` is the Fisher diagonal, and `rounding` the error in `value`."""

    value: Array
    gradient: Array
    curvature: Array
    scale: Array
    rounding: Array


# The objective.


def whiten_model(problem: TunedProblem, sources: Sources) -> Whitening:
    """Factor the model covariance and measure the data against it."""
    steering = unit_phasor(problem.wavenumbers[:, None] * sources.frequencies[None])
    if problem.gains is not None:
        steering = problem.gains[:, None] * steering
    steering = stored(where(sources.in_use[None], steering, 0))
    eye = identity(problem.covariance)
    signal = hermitian_product(stored(steering * sources.powers[None]), adjoint(steering))
    root, log_det = whiten(signal + scaled(sources.noise_power, eye), sources.noise_power)
    root = stored(root)
    data = hermitian_product(matmul(root, problem.covariance), adjoint(root))
    return Whitening(steering, root, stored(data - eye), log_det + total(diagonal(data).real))


def expand(problem: TunedProblem, sources: Sources, exactness: Array) -> Quadratic:
    """Return the objective, its gradient, and a curvature between Fisher's (`exactness` 0) and the Hessian (1).

    With `R_i = V (dR/di) V^H`: the gradient is `-tr(R_i E)`, the Fisher matrix `tr(R_i R_j)`, and the Hessian
    `Re tr(R_i R_j (I + 2E)) - tr(R_ij E)`.
    """
    model, p = whiten_model(problem, sources), sources.powers
    derivatives = _whitened_derivatives(problem, model)
    vectors, second_derivatives = derivatives[:, :2], derivatives[:, 2:]
    residuals = _times(model.residual, vectors)
    noise = stored(hermitian_product(model.root, adjoint(model.root)))
    noise_residual = matmul(model.residual, noise)

    # For the two unknowns of a source, `R_i = size (x a^H + a x^H)` with x the matching one of `vectors`.
    a, ea, is_power = vectors[:, 1:], residuals[:, 1:], widen(np.array([[False], [True]]), p, 1)
    size = jnp.where(is_power, 0.5, p[None])
    gradients = stored(-2 * _inner(vectors, ea))
    gradient = _unknowns(size * gradients, -total(diagonal(noise_residual).real))

    # `-tr(R_ij E)` joins a frequency only with itself and with its own power.
    own = jnp.where(
        is_power, 2 * gradients[:1], -2 * p[None] * (_inner(second_derivatives, ea) + _inner(vectors, residuals)[:1])
    )
    mixed = stored(2 * (noise + scaled(exactness, noise_residual + adjoint(noise_residual))))
    border = stored(flattened(size * _inner(vectors, _times(mixed, a))))
    noise_scale = total(stored(_inner(noise, noise)))
    corner = noise_scale + 2 * exactness * total(stored(_inner(noise, noise_residual)))
    weighted = stored(vectors + (2 * exactness)[None, None, None] * residuals)
    between = _source_curvature(vectors, weighted, size, stored(exactness[None, None] * own))
    curvature = blocks([[between, border[:, None]], [border[None], stored(corner[None])[None]]])

    lengths, overlaps = stored(size * _inner(vectors, vectors)), size * total(vectors.conj() * a)
    scale = _unknowns(2 * (lengths * 2 * size * lengths[1:] + (overlaps**2).real), noise_scale)
    rounding = rounding_error(total(diagonal(noise).real), model.nll)
    expansion = Quadratic(model.nll, gradient, curvature, scale, rounding)
    return expansion if problem.power_precision is None else _add_power_prior(expansion, problem, sources, exactness)


def slopes(problem: TunedProblem, sources: Sources) -> tuple[Array, Array, Array]:
    """Return the likelihood, its gradient, and the gradient of the whole objective."""
    one = jnp.ones_like(sources.noise_power)
    plain = expand(dataclasses.replace(problem, power_precision=None), sources, one)
    whole = plain if problem.power_precision is None else _add_power_prior(plain, problem, sources, one)
    return plain.value, plain.gradient, whole.gradient


def _whitened_derivatives(problem: TunedProblem, model: Whitening) -> Array:
    """Return `V da/df`, `V a` and `V d2a/df2` for every slot, as `(sensors, 3, slots)`."""
    k, order = problem.wavenumbers[:, None], widen(np.array([[1, 0, 2]]), problem.wavenumbers, 1)
    factors = lax.complex(jnp.where(order == 2, -(k**2), order == 0), jnp.where(order == 1, k, 0))
    return _times(model.root, stored(factors[:, :, None] * model.steering[:, None]))


def _source_curvature(vectors: Array, weighted: Array, size: Array, own: Array) -> Array:
    """Return `Re tr(R_i R_j U)` between the sources' unknowns plus their `own` terms, given `weighted = U vectors`.

    An entry is a sum of four `Re(g conj(u))`, from the vectors' products with each other, plain and through U.
    With both folded, that is the mean of `g u` here and at the mirrored entry.
    """
    kinds, left = vectors.shape[1:3], lax.collapse(vectors, 1, 3)
    g, u = (
        gram(left, lax.collapse(right, 1, 3), folded_product).reshape(*kinds, *size.shape)
        for right in (vectors, weighted)
    )
    terms = g * u[1:, :, 1:] + g[1:, :, 1:] * u + g[:, :, 1:] * u[1:] + g[1:] * u[:, :, 1:]
    is_own = np.multiply.outer([1, 0], np.eye(kinds[1])[:, None].repeat(2, 1)) > 0
    terms = size[:, :, None, None] * size[None, None] * terms + jnp.where(widen(is_own, size, 2), own[None, None], 0)
    terms = stored(lax.collapse(flattened(terms), 1, 3) / 2)
    return terms + terms.swapaxes(0, 1)


def _add_power_prior(expansion: Quadratic, problem: TunedProblem, sources: Sources, exactness: Array) -> Quadratic:
    """Add the prior's penalty on the spread of the powers."""
    assert problem.power_precision is not None
    prior, on_powers = (problem.power_precision, sources.powers, sources.in_use), [(len(sources.powers), 1)]
    (gradient, curvature), lanes = spread_slopes(*prior, exactness), [(0, 0)] * exactness.ndim
    scale = jnp.where(sources.in_use, problem.power_precision[None] / sources.powers**2, 0)
    return expansion._replace(
        value=expansion.value + spread_penalty(*prior),
        gradient=expansion.gradient + jnp.pad(gradient, on_powers + lanes),
        curvature=expansion.curvature + jnp.pad(curvature, 2 * on_powers + lanes),
        scale=expansion.scale + jnp.pad(scale, on_powers + lanes),
    )


def _inner(left: Array, right: Array) -> Array:
    """Return `Re(left_k^H right_k)` for each column k."""
    return total((left * right.conj()).real)


def _times(matrix: Array, vectors: Array) -> Array:
    """Multiply a matrix by vectors that are laid out as `(sensors, kinds, slots)`."""
    return stored(matmul(matrix, lax.collapse(vectors, 1, 3))).reshape(vectors.shape)


def _unknowns(of_sources: Array, of_noise: Array) -> Array:
    """Join `(2, slots)` values and a scalar into one value for each unknown."""
    return joined(stored(flattened(of_sources)), stored(of_noise[None]))


# The step.


def begin_descent(sources: Sources) -> Descent[Sources]:
    """Return a descent that has yet to evaluate its start.

    Its `memory` is the `exactness` of the next curvature. That rises by a half a step, and below zero counts as zero.
    """
    zero, zeros = jnp.zeros_like(sources.noise_power), jnp.zeros_like(sources.powers)
    return descent_from(sources, zero, jnp.concatenate([zeros, zeros, zero[None]]), zeros, zero)


def descend(problem: TunedProblem, descent: Descent[Sources]) -> Descent[Sources]:
    """Try the step. Keep it and plan the next if the objective fell; shorten it if not."""
    trial, exactness = stepped(problem, descent), descent.memory
    trial = trial._replace(frequencies=stored(trial.frequencies), powers=stored(trial.powers))
    local = expand(problem, trial, jnp.maximum(exactness, 0))
    step, decrement, significance, usable = _plan_step(problem, trial, local, descent.damping)
    memory = jnp.where(usable & (decrement < _NEWTON_RANGE), jnp.minimum(exactness + 0.5, 1), 0)
    has_fallback = exactness > 0  # an indefinite Hessian gives way to the Fisher matrix
    proposal = Proposal(local.value, step, decrement, local.rounding, significance, memory, usable, has_fallback)
    return after_trial(descent, trial, proposal)[0]


def stepped(problem: TunedProblem, descent: Descent[Sources]) -> Sources:
    """Return the point that the step leads to, within all limits."""
    sources, slots = descent.point, descent.point.powers.shape[0]
    noise_power = jnp.maximum(sources.noise_power + descent.step[-1], problem.noise_floor)
    powers = jnp.maximum(sources.powers + descent.step[slots:-1], _MIN_POWER * noise_power[None])
    return Sources(moved_frequencies(problem, sources, descent.step[:slots]), powers, noise_power, sources.num_used)


def has_converged(decrement: Array, rounding: Array) -> Array:
    """Return whether a step that predicts this fall leaves an error near the precision's limit."""
    return is_within(_tolerance(decrement), decrement, rounding)


def has_redundant_source(sources: Sources, significance: Array) -> Array:
    """Return whether a source could be removed at a cost too small to tell from the stopping tolerance."""
    return (sources.in_use & (significance < 100 * _tolerance(significance))).any(0)


def _tolerance(like: Array) -> float:
    return NEWTON_TOLERANCES[like.dtype != jnp.float64]


def _plan_step(problem: TunedProblem, sources: Sources, local: Quadratic, damping: Array) -> tuple[Array, ...]:
    """Return the step, the fall it predicts, each power's Wald statistic, and whether the curvature was definite."""
    slots, loading = sources.powers.shape[0], _diagonal_loading(problem, sources, local, damping)
    curvature = stiffened = local.curvature + identity(local.curvature) * loading[None]
    if problem.limits is not None:
        # About 4e6 in double precision: stiffer springs would cost the inverse more digits than they gain.
        springs, stiffness = _springs(problem, sources, local, loading), float(jnp.finfo(damping.dtype).eps) ** -0.42
        holding = stiffness * matmul(springs.swapaxes(0, 1), springs)
        stiffened = curvature + jnp.pad(holding, ((0, slots + 1), (0, slots + 1), (0, 0)))
    inverse, definite = invert(stiffened)
    step = _bounded_step(problem, sources, inverse, local)
    decrement = jnp.abs(total(step * total(curvature * step[None], axis=1))) / 2
    if problem.limits is not None:  # a spring that is pulled open hides a fall that the next step will have
        decrement = decrement + total(jnp.maximum(stiffness * total(springs * step[None, :slots], axis=1), 0) ** 2) / 2
    falling = (step[-1] < -sources.noise_power / 2) & (sources.noise_power + step[-1] > 1.001 * problem.noise_floor)
    decrement = unless_noise_falls(decrement, falling, _tolerance(step))
    significance = sources.powers**2 / diagonal(inverse)[slots:-1]
    step = step * trusted_share(jnp.abs(step[:slots]).max(0), problem.beamwidth)[None]
    return step, decrement, significance, definite & jnp.isfinite(decrement)


def _diagonal_loading(problem: TunedProblem, sources: Sources, local: Quadratic, damping: Array) -> Array:
    """Return what is added to the curvature's diagonal. An unused slot gets a 1."""
    slots = sources.powers.shape[0]
    slopes = local.gradient[:slots]
    if problem.separation is not None:  # tied sources press on each other, and only their joint slope ends at zero
        rates, chains = angle_rates(problem, sources.frequencies), chain_numbers(active_limits(problem, sources)[2])
        slopes = rates * total(jnp.where(chains[:, None] == chains[None], (slopes / rates)[None], 0), axis=1)
    on_frequencies = jnp.where(sources.in_use, angle_damping(slopes, problem.beamwidth), 1)
    on_powers = jnp.where(sources.in_use, power_damping(local.gradient[slots:-1], sources.powers), 1)
    return stored(
        joined(on_frequencies, on_powers, jnp.zeros_like(damping)[None]) + levenberg(damping)[None] * local.scale
    )


def _bounded_step(problem: TunedProblem, sources: Sources, inverse: Array, local: Quadratic) -> Array:
    """Return Newton's step. A noise power that would fall too far stops short, and the rest move to suit."""
    slots = sources.powers.shape[0]
    step = stored(-total(inverse * local.gradient[None], axis=1))
    # The root of the noise's information bounds R's inverse. Where R stays definite without noise, all of it may go.
    room = jnp.maximum(sources.noise_power, lax.rsqrt(local.scale[-1]))
    least_noise = jnp.maximum(sources.noise_power - (1 - 1 / MAX_POWER_FALL) * room, problem.noise_floor)
    step = step + inverse[-1] * (jnp.maximum(least_noise - sources.noise_power - step[-1], 0) / inverse[-1, -1])[None]
    least_powers = jnp.maximum(sources.powers / MAX_POWER_FALL, _MIN_POWER * sources.noise_power[None])
    unbounded = jnp.full_like(step, -jnp.inf)
    return stored(jnp.maximum(step, joined(unbounded[:slots], stored(least_powers - sources.powers), unbounded[-1:])))


def _springs(problem: TunedProblem, sources: Sources, local: Quadratic, loading: Array) -> Array:
    """Return the normals of the active limits, scaled to the curvature along them.

    Made very stiff, they hold a step on those limits. A limit that the step would leave gives way a little,
    so that it is no longer active at the next step.
    """
    slots = sources.powers.shape[0]
    normals = limit_normals(problem, sources, local.gradient[:slots])
    compliance = total(normals**2 / (local.scale + loading)[None, :slots], axis=1)
    return normals / jnp.sqrt(jnp.where(compliance > 0, compliance, 1))[:, None]
