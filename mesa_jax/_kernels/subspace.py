"""Root-MUSIC, ESPRIT and least-squares powers for one covariance of a uniform array, and their root finder.

`jnp.roots` and `jnp.linalg.eig` go through the host on an accelerator and cannot be exported. So roots and general
eigenvalues come from the Aberth-Ehrlich iteration, which is elementwise, moves all roots at once, and converges
cubically to simple ones. Coefficients ascend, and no root carries a derivative.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels.compiling import standard_promotion, varying_with
from mesa_jax._kernels.factorisations import eigh, solve
from mesa_jax._kernels.lanes import abs2, adjoint, identity, matmul
from mesa_jax._kernels.toeplitz import sum_diagonals

# A double root is known to half the digits, and each Gauss-Newton step doubles them; the third is for close pairs.
_POLISH_STEPS = 3
# A ridge of this many roundings keeps normal equations solvable when two sources coincide.
_RIDGE_ROUNDINGS = 8


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
@standard_promotion
def root_music(matrix: Array, num_sources: int, visible: float = 0.5) -> Array:
    """Return the frequencies of the roots of `a(1/z)^T P a(z)` nearest the unit circle, in no order (Barabell, 1983).

    P projects on the noise subspace of the Hermitian `matrix`. With `visible` below 1/2, distance is from the
    arc `|f| <= visible`. The first derivative needs only the gap between signal and noise eigenvalues.
    """
    return music_frequencies(eigh(matrix)[1][:, -num_sources:], visible)


def music_frequencies(signal: Array, visible: float = 0.5) -> Array:
    """Return root-MUSIC's frequency for each column of a signal subspace, that of the nearest root first.

    The columns are orthonormal, or zero where the subspace's size is not static.
    """
    return _music_roots(signal, visible)[0]


def _music_roots(signal: Array, visible: float) -> tuple[Array, Array, Array]:
    """Return the chosen roots' frequencies, the roots, and which of them are double roots on the circle."""
    size, count = signal.shape
    roots = _inner_roots(sum_diagonals(identity(signal) - matmul(signal, adjoint(signal))))
    angles = jnp.angle(roots)
    beyond = jnp.maximum(jnp.abs(angles) - 2 * math.pi * visible, 0)
    chosen = jnp.argsort(jnp.log(jnp.abs(roots)) ** 2 + beyond**2)[:count]
    roots, angles = roots[chosen], angles[chosen]

    def polish(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        vectors, slopes = _steering(carry[0], size)
        residuals, slopes = (part - matmul(signal, matmul(adjoint(signal), part)) for part in (vectors, slopes))
        return carry[0] - (slopes.conj() * residuals).real.sum(0) / abs2(slopes).sum(0), abs2(residuals).sum(0)

    polished, depth = lax.fori_loop(0, _POLISH_STEPS, polish, (angles, angles))
    # A root is double if the null spectrum has a zero beside it, nearer than any other chosen root.
    gaps = jnp.where(jnp.eye(count, dtype=bool), 2, jnp.abs(roots[:, None] - roots[None])).min(1)
    moved = jnp.abs(jnp.exp(1j * polished) - roots)
    double = (depth < size * jnp.finfo(depth.dtype).eps ** (2 / 3)) & (moved < jnp.minimum(gaps / 2, 1 / size))
    return jnp.where(double, polished, angles) / (2 * math.pi), roots, double


def _steering(angles: Array, size: int) -> tuple[Array, Array]:
    """Return steering vectors about the array's centre, and their derivatives in the phase step."""
    positions = 1j * (jnp.arange(size, dtype=angles.dtype)[:, None] - (size - 1) / 2)
    vectors = jnp.exp(positions * angles[None])
    return vectors, positions * vectors


@root_music.defjvp
@standard_promotion
def _root_music_jvp(count: int, visible: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, vectors = eigh(primals[0])
    size, signal, noise = values.size, vectors[:, -count:], vectors[:, :-count]
    frequencies, roots, double = _music_roots(signal, visible)
    gaps = values[None, -count:] - values[:-count, None]
    turn = matmul(matmul(adjoint(noise), (tangents[0] + adjoint(tangents[0])) / 2), signal) * _finite_reciprocal(gaps)
    half = matmul(matmul(noise, turn), adjoint(signal))
    projector, change = matmul(noise, adjoint(noise)), -half - adjoint(half)

    def form(left: Array, middle: Array, right: Array) -> Array:
        return (left * matmul(middle, right)).sum(0)

    # A simple root stays a zero of the polynomial; a double one stays a minimum of the null spectrum.
    powers = jnp.cumprod(jnp.where(jnp.arange(size)[:, None] > 0, roots[None], 1), axis=0)
    rates = 1j * jnp.arange(size, dtype=values.dtype)[:, None] * powers
    slope = form(powers[::-1], projector, rates) + form(rates[::-1], projector, powers)
    simple = form(powers[::-1], change, powers) * _finite_reciprocal(slope)
    steering, slopes = _steering(2 * math.pi * frequencies, size)
    minimum = form(slopes.conj(), change, steering) * _finite_reciprocal(form(slopes.conj(), projector, slopes))
    return frequencies, -jnp.where(double, minimum, simple).real / (2 * math.pi)


def _finite_reciprocal(values: Array) -> Array:
    """Return `1 / values`, and zero where that overflows."""
    return jnp.where(jnp.isfinite(1 / values), 1 / values, 0)


def esprit(signal: Array) -> Array:
    """Return the frequencies of the eigenvalues of `U[:-1]^+ U[1:]`, in no order (Roy and Kailath, 1989).

    The columns of U, `signal`, span the signal subspace. The result carries no derivative.
    """
    upper = adjoint(signal[:-1])
    shift = solve_normal_equations(matmul(upper, signal[:-1]), matmul(upper, signal[1:]))
    return jnp.angle(eigenvalues(shift)) / (2 * math.pi)


def least_squares_powers(steering: Array, matrix: Array) -> Array:
    """Return the p that minimises `|matrix - A diag(p) A^H|_F`, with negative entries set to zero."""
    beams = (steering.conj() * matmul(matrix, steering)).sum(0).real
    return jnp.maximum(solve_normal_equations(abs2(matmul(adjoint(steering), steering)), beams), 0)


def solve_normal_equations(gram: Array, right: Array) -> Array:
    """Return `gram^-1 right` for a positive semidefinite matrix, finite even where it is singular."""
    precision = jnp.finfo(gram.dtype)
    ridge = _RIDGE_ROUNDINGS * len(gram) * precision.eps * jnp.diagonal(gram).real + precision.eps**2
    return solve(gram + jnp.diag(ridge), right)


def with_eigenvalues(values: Array, vectors: Array) -> Array:
    """Return `V diag(values) V^H`."""
    return matmul(vectors * values[None], adjoint(vectors))


def square_root(matrix: Array) -> Array:
    """Return the Hermitian square root of a positive semidefinite matrix, with no derivative."""
    values, vectors = eigh(matrix)
    return with_eigenvalues(jnp.sqrt(jnp.maximum(values, 0)), vectors)


# Simple roots take about 10 iterations and double ones about 20; the rest is room for a high degree.
_MAX_ITERATIONS = 200
# A root has settled once its Newton step is this many roundings long, or its value this many roundings high.
_SETTLED_ROUNDINGS = 4
# Starting points are turned by this share of their spacing, off the axes about which real data are symmetric.
_START_TURN = 0.37

# From points to a function's values, its slopes, and the size of the terms that were summed to give each value.
Evaluate = Callable[[Array], tuple[Array, Array, Array]]


def polynomial_roots(coefficients: Array) -> Array:
    """Return the roots of `sum_k coefficients[k] z^k`. It is fastest when they lie near the unit circle."""
    coefficients = lax.stop_gradient(coefficients)
    degree = coefficients.size - 1

    def evaluate(points: Array) -> tuple[Array, Array, Array]:
        # Outside the circle, p(z) = z^n q(1/z) with q reversed; the factor z^n, which could overflow, is left out.
        outside = abs2(points) > 1
        inner = jnp.where(outside, _reciprocal(points), points)
        value, slope, size = _horner(jnp.where(outside[None], coefficients[::-1, None], coefficients[:, None]), inner)
        return value, jnp.where(outside, inner * (degree * value - inner * slope), slope), size

    return _aberth(evaluate, 0.9 * _starting_points(degree, coefficients), mirrored=False)


def _inner_roots(lags: Array) -> Array:
    """Return one root of each pair `z, 1/conj(z)` of `sum_l lags[l] z^-l`, where `lags[-l] = conj(lags[l])`.

    `lags` holds l = 0 and up, and the sum must not be negative on the unit circle. Only the roots on or inside
    the circle are iterated, each repelled by all mirror images, so a double root on it is returned once.
    """
    lags = lax.stop_gradient(lags)
    pairs = lags.size - 1
    coefficients = jnp.concatenate([lags[::-1], lags[1:].conj()])[:, None]
    start = (1 + pairs) ** (-1 / pairs) * _starting_points(pairs, lags)
    return _aberth(lambda points: _horner(coefficients, points), start, mirrored=True)


def eigenvalues(matrix: Array) -> Array:
    """Return the eigenvalues of a complex matrix. It is fastest when they lie near the unit circle.

    The determinant is evaluated from a Hessenberg form, because the coefficients of the characteristic
    polynomial would lose clustered eigenvalues.
    """
    reduced = _hessenberg(lax.stop_gradient(matrix))
    return _aberth(
        lambda points: _determinant(reduced, points), 0.9 * _starting_points(len(matrix), matrix), mirrored=False
    )


def _aberth(evaluate: Evaluate, start: Array, *, mirrored: bool) -> Array:
    """Iterate `z_i <- z_i - p / (p' - p sum_j 1 / (z_i - z_j))` until every root has settled."""
    rounding = _SETTLED_ROUNDINGS * jnp.finfo(start.dtype).eps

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


def _starting_points(count: int, like: Array) -> Array:
    """Return starting points spread evenly round the unit circle."""
    turns = (jnp.arange(count, dtype=like.real.dtype) + _START_TURN) / count
    return varying_with(like, jnp.exp(2j * math.pi * turns))


def _reciprocal(values: Array) -> Array:
    """Return `1 / values`, and zero at zero."""
    squares = abs2(values)
    return values.conj() * jnp.where(squares > 0, 1 / squares, 0)


def _horner(coefficients: Array, points: Array) -> tuple[Array, Array, Array]:
    """Return a polynomial's values and slopes at these points, and the size of the terms in each value."""
    radii = jnp.sqrt(abs2(points))

    def include(carry: tuple[Array, Array, Array], term: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
        value, slope, size = carry
        return (value * points + term[0], slope * points + value, size * radii + term[1]), None

    zero = jnp.zeros_like(points)
    terms = (coefficients, jnp.sqrt(abs2(coefficients)))
    return lax.scan(include, (zero, zero, zero.real), terms, reverse=True)[0]  # type: ignore[arg-type]


def _hessenberg(matrix: Array) -> Array:
    """Return a unitarily similar matrix that is zero below its first subdiagonal, by Householder reflections."""
    rows = jnp.arange(len(matrix))

    def clear_column(k: Array, work: Array) -> Array:
        column, lead = jnp.where(rows > k, work[:, k], 0), work[k + 1, k]
        normal = column + (rows == k + 1) * jnp.where(lead == 0, 1, jnp.sign(lead)) * jnp.sqrt(abs2(column).sum())
        dual = (2 * _reciprocal(abs2(normal).sum()) * normal.conj())[None]
        work = work - normal[:, None] * matmul(dual, work)
        return work - matmul(work, normal[:, None]) * dual

    return jnp.triu(lax.fori_loop(0, len(matrix) - 2, clear_column, matrix), -1)


def _determinant(hessenberg: Array, points: Array) -> tuple[Array, Array, Array]:
    """Evaluate `det(z I - hessenberg)` up to a positive factor, expanding each leading minor along its last column."""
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
