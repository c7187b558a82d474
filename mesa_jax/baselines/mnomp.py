"""MNOMP: multiple-snapshot Newtonised orthogonal matching pursuit."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mesa_jax._kernels.compiling import standard_promotion
from mesa_jax._kernels.lanes import abs2, adjoint, matmul
from mesa_jax._kernels.subspace import solve_normal_equations, square_root
from mesa_jax.arrays.linear import LinearArray, from_origin, grid_of, grid_step, highest_frequency
from mesa_jax.baselines.common import Iteration, checked_on_line, estimate_on_line, iterate, with_powers
from mesa_jax.model.estimate import Estimate, Info
from mesa_jax.model.normalisation import Fit
from mesa_jax.solver.nominal import from_grid, visible_limit

# The method's own settings: search points for each grid step of aperture, and sweeps after each new atom.
_OVERSAMPLING = 4
_SWEEPS_PER_ROUND = 3
# Sweeps converge linearly, so the last round is repeated, up to this many times, until the atoms stop moving.
_MAX_FINAL_ROUNDS = 100


class _Pursuit(NamedTuple):
    """The atoms so far, with zero amplitudes for those not yet chosen, and `E = Y - A amplitudes`."""

    frequencies: Array
    amplitudes: Array
    residual: Array


@standard_promotion
def mnomp(covariance: ArrayLike, array: LinearArray, num_sources: int) -> Estimate:
    """Estimate directions by MNOMP (Zhu and others, 2019), a greedy search for the deterministic maximum likelihood.

    With Y a factor of the covariance, it lowers `|Y - A(f) S|_F` by adding one source at a time and giving each
    source Newton steps in turn. It needs fewer sources than sensors, assumes nothing about correlation, and uses
    the array's gains and offsets.

    Examples:
        >>> from mesa_jax import Scene, mra
        >>> covariance = Scene([-0.2, 0.1], noise_power=0.1).covariance(mra(4))
        >>> [round(float(f), 3) for f in mnomp(covariance, mra(4), 2).frequencies]
        [-0.2, 0.1]
    """
    matrices, count = checked_on_line("MNOMP", covariance, array, num_sources, fewer_than_sensors=True)
    return estimate_on_line(_fit, matrices, array, count)


def _fit(covariance: Array, array: LinearArray, num_sources: int) -> Fit:
    pursuit, rounds, converged = _pursue(square_root(covariance), lax.stop_gradient(from_origin(array)), num_sources)
    frequencies = from_grid(pursuit.frequencies * grid_step(array), array)
    return Fit(with_powers(frequencies, covariance, array), converged, Info(iterations=rounds))


def _pursue(data: Array, array: LinearArray, num_sources: int) -> Iteration[_Pursuit]:
    """Add an atom in each round, and then go on refining all of them until they stop moving."""
    real = data.real.dtype
    limit = highest_frequency(array)
    candidates = jnp.linspace(-limit, limit, _OVERSAMPLING * (max(grid_of(array)) + 1) + 1, dtype=real)
    beams = adjoint(array.steering(candidates))
    tolerance = math.sqrt(jnp.finfo(real).eps) / array.aperture

    def one_round(current: Iteration[_Pursuit]) -> tuple[_Pursuit, Array]:
        before, rounds, _ = current
        count = jnp.minimum(rounds + 1, num_sources)
        best = candidates[jnp.argmax(abs2(matmul(beams, before.residual)).sum(1))]
        pursuit = before._replace(frequencies=before.frequencies.at[rounds].set(best, mode="drop"))
        # The newest atom goes first, which also takes its part out of the residual.
        pursuit = lax.fori_loop(
            -1, _SWEEPS_PER_ROUND * count, lambda turn, p: _refine_atom(p, turn % count, array), pursuit
        )
        converged = (rounds >= num_sources) & (jnp.abs(pursuit.frequencies - before.frequencies).max() < tolerance)
        return _refit_amplitudes(pursuit.frequencies, count, data, array), converged

    empty = _Pursuit(jnp.zeros(num_sources, real), jnp.zeros((num_sources, len(data)), data.dtype), data)
    return iterate(one_round, empty, num_sources + _MAX_FINAL_ROUNDS, data)


def _refine_atom(pursuit: _Pursuit, atom: Array, array: LinearArray) -> _Pursuit:
    """Add one atom back, take a Newton step on `|a(f)^H E|^2` if that is concave and rises, and remove it again."""
    old = pursuit.frequencies[atom]
    residual = pursuit.residual + array.steering(old) * pursuit.amplitudes[atom][None]

    def energy(frequency: Array) -> Array:
        return abs2((array.steering(frequency).conj() * residual).sum(0)).sum()

    def with_slope(frequency: Array) -> tuple[Array, Array]:
        return jax.jvp(energy, (frequency,), (jnp.ones_like(frequency),))

    (value, slope), (_, curvature) = jax.jvp(with_slope, (old,), (jnp.ones_like(old),))
    new = old - slope / jnp.where(curvature < 0, curvature, -jnp.inf)
    if visible_limit(array) < 0.5:
        new = jnp.clip(new, -array.spacing, array.spacing)
    new = jnp.where(energy(new) >= value, new, old)
    vector = array.steering(new)
    amplitude = (vector.conj() * residual).sum(0) / abs2(vector).sum()
    frequencies, amplitudes = pursuit.frequencies.at[atom].set(new), pursuit.amplitudes.at[atom].set(amplitude)
    return _Pursuit(frequencies, amplitudes, residual - vector * amplitude[None])


def _refit_amplitudes(frequencies: Array, count: Array, data: Array, array: LinearArray) -> _Pursuit:
    """Return the pursuit with least-squares amplitudes for its first `count` atoms."""
    steering = array.steering(frequencies) * (jnp.arange(frequencies.size) < count)[None]
    amplitudes = solve_normal_equations(matmul(adjoint(steering), steering), matmul(adjoint(steering), data))
    return _Pursuit(frequencies, amplitudes, data - matmul(steering, amplitudes))
