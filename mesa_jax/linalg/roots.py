"""Polynomial roots and the eigenvalues of a general matrix, by the Aberth-Ehrlich iteration.

`jnp.roots` and `jnp.linalg.eig` go through the host on an accelerator and cannot be exported. This iteration
is elementwise, moves all roots at once, and converges cubically to simple ones. Coefficients ascend, and no
result carries a derivative.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax.linalg.lanes import abs2, matmul
from mesa_jax.linalg.sharding import varying_with

# Simple roots take about 10 iterations and double ones about 20; the rest is room for a high degree.
_MAX_ITERATIONS = 200
# A root has settled once its Newton step is this many roundings long, or its value this many roundings high.
_ROUNDINGS = 4
# Starting points are turned by this share of their spacing, off the axes about which real data are symmetric.
_START_TURN = 0.37

# From points to a function's values, its slopes, and the size of the terms that were summed to give each value.
Evaluate = Callable[[Array], tuple[Array, Array, Array]]


def polynomial_roots(coefficients: Array) -> Array:
    """The roots of `sum_k coefficients[k] z^k`. It is fastest when they lie near the unit circle."""
    coefficients = lax.stop_gradient(coefficients)
    degree = coefficients.size - 1

    def evaluate(points: Array) -> tuple[Array, Array, Array]:
        # Outside the circle, p(z) = z^n q(1/z) with q reversed; the factor z^n, which could overflow, is left out.
        outside = abs2(points) > 1
        inner = jnp.where(outside, _reciprocal(points), points)
        value, slope, size = _horner(jnp.where(outside[None], coefficients[::-1, None], coefficients[:, None]), inner)
        return value, jnp.where(outside, inner * (degree * value - inner * slope), slope), size

    return _aberth(evaluate, 0.9 * _circle(degree, coefficients), mirrored=False)


def inner_roots(lags: Array) -> Array:
    """One root of each pair `z, 1/conj(z)` of `sum_l lags[l] z^-l`, where `lags[-l] = conj(lags[l])`.

    `lags` holds l = 0 and up, and the sum must not be negative on the unit circle. Only the roots on or inside
    the circle are iterated, each repelled by all mirror images, so a double root on it is returned once.
    """
    lags = lax.stop_gradient(lags)
    pairs = lags.size - 1
    coefficients = jnp.concatenate([lags[::-1], lags[1:].conj()])[:, None]
    start = (1 + pairs) ** (-1 / pairs) * _circle(pairs, lags)
    return _aberth(lambda points: _horner(coefficients, points), start, mirrored=True)


def eigenvalues(matrix: Array) -> Array:
    """The eigenvalues of a complex matrix. It is fastest when they lie near the unit circle.

    The determinant is evaluated from a Hessenberg form, because the coefficients of the characteristic
    polynomial would lose clustered eigenvalues.
    """
    reduced = _hessenberg(lax.stop_gradient(matrix))
    return _aberth(lambda points: _determinant(reduced, points), 0.9 * _circle(len(matrix), matrix), mirrored=False)


def _aberth(evaluate: Evaluate, start: Array, *, mirrored: bool) -> Array:
    """`z_i <- z_i - p / (p' - p sum_j 1 / (z_i - z_j))` until every root has settled."""
    rounding = _ROUNDINGS * jnp.finfo(start.dtype).eps

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, roots, settled = carry
        value, slope, size = evaluate(roots)
        # Dividing by the terms' size keeps the squares below from underflowing.
        unit = 1 / jnp.maximum(size, jnp.finfo(size.dtype).tiny)
        value, slope = value * unit, slope * unit
        repulsion = _reciprocal(roots[:, None] - roots[None])
        if mirrored:
            repulsion += roots.conj()[None] * _reciprocal(roots[:, None] * roots.conj()[None] - 1)
        moved = roots - value * _reciprocal(slope - value * repulsion.sum(1))
        if mirrored:
            moved = jnp.where(abs2(moved) > 1, _reciprocal(moved.conj()), moved)
        settled |= ~(abs2(value) > rounding**2 * jnp.maximum(1, abs2(slope)))
        return count + 1, jnp.where(settled | ~jnp.isfinite(moved), roots, moved), settled

    first = (jnp.int32(0), start, jnp.zeros_like(start, bool))
    return lax.while_loop(lambda carry: (carry[0] < _MAX_ITERATIONS) & ~carry[2].all(), improve, first)[1]


def _circle(count: int, like: Array) -> Array:
    turns = (jnp.arange(count, dtype=like.real.dtype) + _START_TURN) / count
    return varying_with(like, jnp.exp(2j * math.pi * turns))


def _reciprocal(values: Array) -> Array:
    """`1 / values`, and zero at zero."""
    squares = abs2(values)
    return values.conj() * jnp.where(squares > 0, 1 / squares, 0)


def _horner(coefficients: Array, points: Array) -> tuple[Array, Array, Array]:
    radii = jnp.sqrt(abs2(points))

    def include(carry: tuple[Array, Array, Array], term: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
        value, slope, size = carry
        return (value * points + term[0], slope * points + value, size * radii + term[1]), None

    zero = jnp.zeros_like(points)
    terms = (coefficients, jnp.sqrt(abs2(coefficients)))
    return lax.scan(include, (zero, zero, zero.real), terms, reverse=True)[0]  # type: ignore[arg-type]


def _hessenberg(matrix: Array) -> Array:
    """A unitarily similar matrix that is zero below its first subdiagonal, by Householder reflections."""
    rows = jnp.arange(len(matrix))

    def clear_column(k: Array, work: Array) -> Array:
        column, lead = jnp.where(rows > k, work[:, k], 0), work[k + 1, k]
        normal = column + (rows == k + 1) * jnp.where(lead == 0, 1, jnp.sign(lead)) * jnp.sqrt(abs2(column).sum())
        dual = (2 * _reciprocal(abs2(normal).sum()) * normal.conj())[None]
        work = work - normal[:, None] * matmul(dual, work)
        return work - matmul(work, normal[:, None]) * dual

    return jnp.triu(lax.fori_loop(0, len(matrix) - 2, clear_column, matrix), -1)


def _determinant(hessenberg: Array, points: Array) -> tuple[Array, Array, Array]:
    """`det(z I - hessenberg)` up to a positive factor, by expanding each leading minor along its last column."""
    rows = jnp.arange(len(hessenberg))[:, None]
    below = jnp.concatenate([jnp.ones(1, hessenberg.dtype), jnp.diagonal(hessenberg, -1)])

    def expand(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        value, slope, _, cofactors, cofactor_slopes = carry
        cofactors = jnp.where(rows == k, value[None], below[k] * cofactors)
        cofactor_slopes = jnp.where(rows == k, slope[None], below[k] * cofactor_slopes)
        unit = lax.rsqrt((abs2(cofactors) + abs2(cofactor_slopes)).sum(0) + jnp.finfo(points.dtype).tiny)[None]
        cofactors, cofactor_slopes = cofactors * unit, cofactor_slopes * unit
        column = jnp.where(rows == k, points[None], 0) - hessenberg[:, k][:, None]
        terms = column * cofactors
        slope = (column * cofactor_slopes).sum(0) + cofactors[k]
        return terms.sum(0), slope, jnp.sqrt(abs2(terms).sum(0)), cofactors, cofactor_slopes

    zero, empty = jnp.zeros_like(points), jnp.zeros_like(hessenberg)
    return lax.fori_loop(0, len(hessenberg), expand, (zero + 1, zero, zero.real, empty, empty))[:3]
