"""The likelihood with the prior's penalty, and its first two derivatives in closed form. Lane code.

The unknowns are ordered (frequencies, powers, noise power). Everything is formed from vectors whitened by the
model covariance R, which keeps it accurate when R is nearly singular.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax._kernels.lanes import adjoint, diagonal, identity, matmul, scaled, stored, total, where, whiten, widen
from mesa_jax._kernels.vectorised import blocks, flattened, folded_product, gram, hermitian_product, joined, unit_phasor
from mesa_jax.model.prior import spread_penalty, spread_slopes
from mesa_jax.solver.problem import GridProblem, Sources


class GridWhitening(NamedTuple):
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


def whiten_model(problem: GridProblem, sources: Sources) -> GridWhitening:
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
    return GridWhitening(steering, root, stored(data - eye), log_det + total(diagonal(data).real))


def expand(problem: GridProblem, sources: Sources, exactness: Array) -> Quadratic:
    """The objective, its gradient, and a curvature between Fisher's (`exactness` 0) and the Hessian (1).

    With `R_i = V (dR/di) V^H`: the gradient is `-tr(R_i E)`, the Fisher matrix `tr(R_i R_j)`, and the Hessian
    `Re tr(R_i R_j (I + 2E)) - tr(R_ij E)`.
    """
    model, p = whiten_model(problem, sources), sources.powers
    derivatives = _whitened_derivatives(problem, model)
    vectors, bends = derivatives[:, :2], derivatives[:, 2:]
    residuals = _times(model.residual, vectors)
    noise = stored(hermitian_product(model.root, adjoint(model.root)))
    noise_residual = matmul(model.residual, noise)

    # For the two unknowns of a source, `R_i = size (x a^H + a x^H)` with x the matching one of `vectors`.
    a, ea, is_power = vectors[:, 1:], residuals[:, 1:], widen(np.array([[False], [True]]), p, 1)
    size = jnp.where(is_power, 0.5, p[None])
    pulls = stored(-2 * _inner(vectors, ea))
    gradient = _unknowns(size * pulls, -total(diagonal(noise_residual).real))

    # `-tr(R_ij E)` joins a frequency only with itself and with its own power.
    own = jnp.where(is_power, 2 * pulls[:1], -2 * p[None] * (_inner(bends, ea) + _inner(vectors, residuals)[:1]))
    mixed = stored(2 * (noise + scaled(exactness, noise_residual + adjoint(noise_residual))))
    border = stored(flattened(size * _inner(vectors, _times(mixed, a))))
    noise_scale = total(stored(_inner(noise, noise)))
    corner = noise_scale + 2 * exactness * total(stored(_inner(noise, noise_residual)))
    weighted = stored(vectors + (2 * exactness)[None, None, None] * residuals)
    between = _source_curvature(vectors, weighted, size, stored(exactness[None, None] * own))
    curvature = blocks([[between, border[:, None]], [border[None], stored(corner[None])[None]]])

    lengths, overlaps = stored(size * _inner(vectors, vectors)), size * total(vectors.conj() * a)
    scale = _unknowns(2 * (lengths * 2 * size * lengths[1:] + (overlaps**2).real), noise_scale)
    rounding = jnp.finfo(p.dtype).eps * (total(diagonal(noise).real) + 8 * jnp.abs(model.nll))
    expansion = Quadratic(model.nll, gradient, curvature, scale, rounding)
    return expansion if problem.precision is None else _add_power_prior(expansion, problem, sources, exactness)


def slopes(problem: GridProblem, sources: Sources) -> tuple[Array, Array, Array]:
    """The likelihood, its gradient, and the gradient of the whole objective."""
    one = jnp.ones_like(sources.noise_power)
    plain = expand(dataclasses.replace(problem, precision=None), sources, one)
    whole = plain if problem.precision is None else _add_power_prior(plain, problem, sources, one)
    return plain.value, plain.gradient, whole.gradient


def _inner(left: Array, right: Array) -> Array:
    """`Re(left_k^H right_k)` for each column k."""
    return total((left * right.conj()).real)


def _whitened_derivatives(problem: GridProblem, model: GridWhitening) -> Array:
    """`V da/df`, `V a` and `V d2a/df2` for every slot: `(sensors, 3, slots)`."""
    k, order = problem.wavenumbers[:, None], widen(np.array([[1, 0, 2]]), problem.wavenumbers, 1)
    factors = lax.complex(jnp.where(order == 2, -(k**2), order == 0), jnp.where(order == 1, k, 0))
    return _times(model.root, stored(factors[:, :, None] * model.steering[:, None]))


def _times(matrix: Array, vectors: Array) -> Array:
    """A matrix times vectors that are laid out as `(sensors, kinds, slots)`."""
    return stored(matmul(matrix, lax.collapse(vectors, 1, 3))).reshape(vectors.shape)


def _unknowns(of_sources: Array, of_noise: Array) -> Array:
    """One value for each unknown, from `(2, slots)` and a scalar."""
    return joined(stored(flattened(of_sources)), stored(of_noise[None]))


def _source_curvature(vectors: Array, weighted: Array, size: Array, own: Array) -> Array:
    """`Re tr(R_i R_j U)` between the sources' unknowns, given `weighted = U vectors`, and each one's `own` terms.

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


def _add_power_prior(expansion: Quadratic, problem: GridProblem, sources: Sources, exactness: Array) -> Quadratic:
    """Add the prior's penalty on the spread of the powers."""
    assert problem.precision is not None
    prior, on_powers = (problem.precision, sources.powers, sources.in_use), [(len(sources.powers), 1)]
    (slopes, bend), lanes = spread_slopes(*prior, exactness), [(0, 0)] * exactness.ndim
    scale = jnp.where(sources.in_use, problem.precision[None] / sources.powers**2, 0)
    return expansion._replace(
        value=expansion.value + spread_penalty(*prior),
        gradient=expansion.gradient + jnp.pad(slopes, on_powers + lanes),
        curvature=expansion.curvature + jnp.pad(bend, 2 * on_powers + lanes),
        scale=expansion.scale + jnp.pad(scale, on_powers + lanes),
    )
