"""The likelihood with the prior's penalty, and its first two derivatives in closed form. Lane code.

The unknowns are ordered (frequencies, powers, noise power). Everything is formed from vectors whitened by the
model covariance R, which keeps it accurate when R is nearly singular.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax.linalg.lanes import adjoint, diagonal, identity, matmul, scaled, squared_norm, stored, total, whiten
from mesa_jax.solver.problem import Problem, Sources


class Whitened(NamedTuple):
    """The model at one point: A, V with `V R V^H = I`, the residual `E = V Rhat V^H - I`, and the likelihood."""

    steering: Array
    root: Array
    residual: Array
    nll: Array


class Expansion(NamedTuple):
    """The objective to second order. `scale` is the Fisher diagonal, and `rounding` the error in `value`."""

    value: Array
    gradient: Array
    curvature: Array
    scale: Array
    rounding: Array


def whiten_model(problem: Problem, sources: Sources) -> Whitened:
    """Factor the model covariance and measure the data against it."""
    phases = problem.wavenumbers[:, None] * sources.frequencies[None]
    steering = lax.complex(jnp.cos(phases), jnp.sin(phases))
    if problem.gains is not None:
        steering = problem.gains[:, None] * steering
    steering = stored(jnp.where(sources.in_use[None], steering, 0))
    eye = identity(problem.covariance)
    model = matmul(steering * sources.powers[None], adjoint(steering)) + scaled(sources.noise_power, eye)
    root, log_det = whiten(model, sources.noise_power)
    root = stored(root)
    data = matmul(matmul(root, problem.covariance), adjoint(root))
    return Whitened(steering, root, stored(data - eye), log_det + total(diagonal(data).real))


def expand(problem: Problem, sources: Sources, exactness: Array) -> Expansion:
    """The objective, its gradient, and a curvature between Fisher's (`exactness` 0) and the Hessian (1).

    With `R_i = V (dR/di) V^H`: the gradient is `-tr(R_i E)`, the Fisher matrix `tr(R_i R_j)`, and the Hessian
    `Re tr(R_i R_j (I + 2E)) - tr(R_ij E)`.
    """
    model = whiten_model(problem, sources)
    p, slots = sources.powers, sources.powers.shape[0]
    k = problem.wavenumbers[:, None]
    vectors = matmul(model.root, stored(jnp.concatenate([model.steering, 1j * k * model.steering], axis=1)))
    bends = matmul(model.root, -(k**2) * model.steering)
    noise = matmul(model.root, adjoint(model.root))
    noise_residual = matmul(model.residual, noise)
    residuals = matmul(model.residual, vectors)
    weighted = stored(vectors + scaled(2 * exactness, residuals))

    def halves(matrix: Array) -> tuple[Array, Array]:
        return matrix[:, :slots], matrix[:, slots:]

    (a, d), (ea, ed), (ua, ud), (na, nd) = map(halves, (vectors, residuals, weighted, matmul(noise, vectors)))
    slope = -2 * _inner(d, ea)
    gradient = jnp.concatenate([p * slope, -_inner(a, ea), -total(diagonal(noise_residual).real)[None]])

    gram = matmul(adjoint(vectors), vectors)
    ff, fp, pp = _source_curvature(gram, matmul(adjoint(vectors), weighted), slots)
    own = scaled(exactness, identity(pp))
    ff = p[:, None] * p[None] * ff - own * (2 * p * (_inner(bends, ea) + _inner(d, ed)))[None]
    fp = p[:, None] * fp + own * slope[None]
    border = jnp.concatenate([p * (_inner(ud, na) + _inner(ua, nd)), _inner(ua, na)])
    noise_scale = squared_norm(noise)
    corner = noise_scale + 2 * exactness * total(_inner(noise, noise_residual))
    curvature = _bordered(_blocks(stored(ff), stored(fp), pp), border, corner)

    aa, dd, ad = (
        diagonal(gram[:slots, :slots]).real,
        diagonal(gram[slots:, slots:]).real,
        diagonal(gram[:slots, slots:]),
    )
    scale = jnp.concatenate([2 * (p * aa * p * dd + ((p * ad) ** 2).real), aa**2, noise_scale[None]])
    rounding = jnp.finfo(p.dtype).eps * (total(diagonal(noise).real) + 8 * jnp.abs(model.nll))
    expansion = Expansion(model.nll, gradient, curvature, scale, rounding)
    return expansion if problem.precision is None else _add_power_prior(expansion, problem, sources, exactness)


def slopes(problem: Problem, sources: Sources) -> tuple[Array, Array, Array]:
    """The likelihood, its gradient, and the gradient of the whole objective."""
    one = jnp.ones_like(sources.noise_power)
    plain = expand(dataclasses.replace(problem, precision=None), sources, one)
    whole = plain if problem.precision is None else _add_power_prior(plain, problem, sources, one)
    return plain.value, plain.gradient, whole.gradient


def _power_deviations(sources: Sources) -> Array:
    """`ln p` less its mean; zero in unused slots."""
    logs = jnp.log(jnp.where(sources.in_use, sources.powers, 1))
    return jnp.where(sources.in_use, logs - (total(logs) / sources.num_used.astype(logs.dtype))[None], 0)


def _inner(left: Array, right: Array) -> Array:
    """`Re(left_k^H right_k)` for each column k."""
    return total(_real_product(left, right))


def _real_product(left: Array, right: Array) -> Array:
    return left.real * right.real + left.imag * right.imag


def _source_curvature(gram: Array, weighted: Array, slots: int) -> tuple[Array, Array, Array]:
    """`Re tr(R_i R_j U)` at unit powers, from the products of `[a, da/df]` with itself, plain and through U."""

    def quarters(matrix: Array) -> tuple[Array, Array, Array, Array]:
        return matrix[:slots, :slots], matrix[:slots, slots:], matrix[slots:, :slots], matrix[slots:, slots:]

    (aa, ad, da, dd), (uaa, uad, uda, udd) = quarters(gram), quarters(weighted)
    ff = _real_product(da, uad) + _real_product(dd, uaa) + _real_product(aa, udd) + _real_product(ad, uda)
    return ff, _real_product(da, uaa) + _real_product(aa, uda), _real_product(aa, uaa)


def _blocks(ff: Array, fp: Array, pp: Array) -> Array:
    return jnp.concatenate([jnp.concatenate([ff, fp], axis=1), jnp.concatenate([fp.swapaxes(0, 1), pp], axis=1)])


def _bordered(matrix: Array, border: Array, corner: Array) -> Array:
    last_row = jnp.concatenate([border, corner[None]])
    return jnp.concatenate([jnp.concatenate([matrix, border[:, None]], axis=1), last_row[None]])


def _add_power_prior(expansion: Expansion, problem: Problem, sources: Sources, exactness: Array) -> Expansion:
    """Add `precision / 2 * sum((ln p - mean ln p)^2)`."""
    assert problem.precision is not None
    slots, weight = sources.powers.shape[0], problem.precision

    def on_powers(values: Array) -> Array:
        return jnp.pad(values, [(slots, 1)] + [(0, 0)] * weight.ndim)

    deviations = on_powers(_power_deviations(sources))
    rate = on_powers(jnp.where(sources.in_use, 1 / sources.powers, 0))
    own = identity(expansion.curvature) * (1 - exactness[None] * deviations)[None]
    centring = own - (1 / sources.num_used.astype(rate.dtype))[None, None]
    return expansion._replace(
        value=expansion.value + weight * total(deviations**2) / 2,
        gradient=expansion.gradient + weight[None] * deviations * rate,
        curvature=expansion.curvature + scaled(weight, rate[:, None] * rate[None] * centring),
        scale=expansion.scale + weight[None] * rate**2,
    )
