"""Frequencies and powers from one covariance of a uniform array: root-MUSIC, ESPRIT and least squares."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from mesa_jax.linalg.dense import eigh, solve
from mesa_jax.linalg.lanes import abs2, adjoint, identity, matmul
from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.linalg.roots import eigenvalues, inner_roots
from mesa_jax.linalg.toeplitz import sum_diagonals

# A double root is known to half the digits, and each Gauss-Newton step doubles them; the third is for close pairs.
_POLISH_STEPS = 3
# A ridge of this many roundings keeps normal equations solvable when two sources coincide.
_RIDGE_ROUNDINGS = 8


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
@standard_promotion
def root_music(matrix: Array, num_sources: int, visible: float = 0.5) -> Array:
    """The frequencies of the roots of `a(1/z)^T P a(z)` nearest the unit circle, in no order (Barabell, 1983).

    P projects on the noise subspace of the Hermitian `matrix`. With `visible` below 1/2, nearness is to the
    arc `|f| <= visible`. The first derivative needs only the gap between signal and noise eigenvalues.
    """
    return music_frequencies(eigh(matrix)[1][:, -num_sources:], visible)


def music_frequencies(signal: Array, visible: float = 0.5) -> Array:
    """`root_music` from a signal subspace: a frequency for each column, that of the nearest root first.

    The columns are orthonormal, or zero where the subspace's size is not static.
    """
    return _music_roots(signal, visible)[0]


def _music_roots(signal: Array, visible: float) -> tuple[Array, Array, Array]:
    """The chosen roots' frequencies, the roots, and which of them are double roots on the circle."""
    size, count = signal.shape
    roots = inner_roots(sum_diagonals(identity(signal) - matmul(signal, adjoint(signal))))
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
    """Steering vectors about the array's centre, and their derivatives in the phase step."""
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
    turn = matmul(matmul(adjoint(noise), (tangents[0] + adjoint(tangents[0])) / 2), signal) * _over(gaps)
    half = matmul(matmul(noise, turn), adjoint(signal))
    projector, change = matmul(noise, adjoint(noise)), -half - adjoint(half)

    def form(left: Array, middle: Array, right: Array) -> Array:
        return (left * matmul(middle, right)).sum(0)

    # A simple root stays a zero of the polynomial; a double one stays a minimum of the null spectrum.
    powers = jnp.cumprod(jnp.where(jnp.arange(size)[:, None] > 0, roots[None], 1), axis=0)
    rates = 1j * jnp.arange(size, dtype=values.dtype)[:, None] * powers
    slope = form(powers[::-1], projector, rates) + form(rates[::-1], projector, powers)
    simple = form(powers[::-1], change, powers) * _over(slope)
    steering, slopes = _steering(2 * math.pi * frequencies, size)
    minimum = form(slopes.conj(), change, steering) * _over(form(slopes.conj(), projector, slopes))
    return frequencies, -jnp.where(double, minimum, simple).real / (2 * math.pi)


def _over(values: Array) -> Array:
    """`1 / values`, with zero where that overflows."""
    return jnp.where(jnp.isfinite(1 / values), 1 / values, 0)


def esprit(signal: Array) -> Array:
    """The frequencies of the eigenvalues of `U[:-1]^+ U[1:]`, in no order (Roy and Kailath, 1989).

    The columns of U, `signal`, span the signal subspace. The result carries no derivative.
    """
    upper = adjoint(signal[:-1])
    shift = solve_normal_equations(matmul(upper, signal[:-1]), matmul(upper, signal[1:]))
    return jnp.angle(eigenvalues(shift)) / (2 * math.pi)


def with_eigenvalues(values: Array, vectors: Array) -> Array:
    """`V diag(values) V^H`."""
    return matmul(vectors * values[None], adjoint(vectors))


def square_root(matrix: Array) -> Array:
    """The Hermitian square root of a positive semidefinite matrix. The result carries no derivative."""
    values, vectors = eigh(matrix)
    return with_eigenvalues(jnp.sqrt(jnp.maximum(values, 0)), vectors)


def least_squares_powers(steering: Array, matrix: Array) -> Array:
    """The p that minimises `|matrix - A diag(p) A^H|_F`, with negative entries set to zero."""
    beams = (steering.conj() * matmul(matrix, steering)).sum(0).real
    return jnp.maximum(solve_normal_equations(abs2(matmul(adjoint(steering), steering)), beams), 0)


def solve_normal_equations(gram: Array, right: Array) -> Array:
    """`gram^-1 right` for a positive semidefinite matrix, finite even where it is singular."""
    precision = jnp.finfo(gram.dtype)
    ridge = _RIDGE_ROUNDINGS * len(gram) * precision.eps * jnp.diagonal(gram).real + precision.eps**2
    return solve(gram + jnp.diag(ridge), right)
