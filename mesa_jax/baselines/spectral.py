"""Spectral methods on any array: MUSIC, and the Bartlett and MVDR beamformers.

Each finds the highest peaks of a function of `q = sum_i w_i |e_i^H a|^2` in every band, for unit steering vectors a and
the covariance's eigenvectors e_i. They differ in the weights w, and in how the bands are combined.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mesa_jax._checks import checked_flag
from mesa_jax._kernels.compiling import quick_jit, standard_promotion
from mesa_jax._kernels.factorisations import eigh
from mesa_jax._kernels.lanes import abs2, adjoint, matmul
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.arrays.manifold import (
    MAX_INVERSE_DISTANCE,
    Manifold,
    far_field,
    manifold_of,
    steering,
    with_inverse_distance,
)
from mesa_jax.baselines.common import check_fewer_sources_than_sensors, eigenvalue_tolerance, estimate_at
from mesa_jax.baselines.peak_search import Cost, deepest_minima
from mesa_jax.baselines.smoothing import check_centro_symmetric, forward_and_backward
from mesa_jax.model.checks import check_array, checked_covariance, checked_num_sources, trial_axes
from mesa_jax.model.estimate import Estimate, Status
from mesa_jax.model.normalisation import over_trials, screen_bands

# Added to MUSIC's q, so that a chance null in one band cannot outweigh the others. With one band it moves no peak.
_MUSIC_FLOOR = 1e-3
# The distances that are tried in each beamwidth, and how often the step is then halved to refine the best.
_DISTANCES_PER_BEAMWIDTH, _DISTANCE_HALVINGS = 4, 22


@standard_promotion
def music(covariance: ArrayLike, array: AnyArray, num_sources: int, *, forward_backward: bool = False) -> Estimate:
    """Estimate directions by MUSIC (Schmidt, 1986): the peaks of `1 / |E^H a|^2`, for the noise subspace E.

    It needs fewer sources than sensors. With bands, the spectrum is the geometric mean of theirs. The status is
    `DEGENERATE` if the covariance's rank, or the number of peaks, is below `num_sources`.

    `forward_backward` first averages the covariance with that of the array reflected through its centre, which
    separates two coherent sources. The positions must have that symmetry, in any order. If traced ones lack it, the
    status is `INVALID_INPUT`. Known gains and coupling need not have it.

    Examples:
        >>> from mesa_jax import Scene, circular
        >>> covariance = Scene.from_angles([-120, 40], snr_db=10).covariance(circular(5, 0.42))
        >>> [round(float(angle), 2) for angle in music(covariance, circular(5, 0.42), 2).angles_deg]
        [-120.0, 40.0]
    """
    check_array(array)
    check_fewer_sources_than_sensors("MUSIC", num_sources, array)
    if forward_backward := checked_flag("forward_backward", forward_backward):
        check_centro_symmetric("MUSIC", array)
    return _estimate(_MUSIC._replace(forward_backward=forward_backward), covariance, array, num_sources)


@standard_promotion
def bartlett(covariance: ArrayLike, array: AnyArray, num_sources: int) -> Estimate:
    """Estimate directions by the delay-and-sum beamformer: the peaks of `a^H covariance a`.

    It cannot resolve sources within a beamwidth. Bands are added after each is scaled to unit power. The status is
    `DEGENERATE` if there are too few peaks.
    """
    return _estimate(_BARTLETT, covariance, array, num_sources)


@standard_promotion
def mvdr(covariance: ArrayLike, array: AnyArray, num_sources: int) -> Estimate:
    """Estimate directions by the minimum-variance beamformer (Capon, 1969): the peaks of `1 / (a^H covariance^-1 a)`.

    A singular covariance is loaded with the mean of its eigenvalues after the `num_sources` largest. With bands, the
    spectrum is the geometric mean of theirs. The status is `DEGENERATE` if there are too few peaks.
    """
    return _estimate(_MVDR, covariance, array, num_sources)


class _Spectrum(NamedTuple):
    """A method: the weights w from one band's ascending eigenvalues and K, and a cost from `(directions, bands)` q."""

    weights: Callable[[Array, int], Array]
    cost: Callable[[Array], Array]
    needs_rank: bool = False
    forward_backward: bool = False


def _noise_subspace_weights(values: Array, count: int) -> Array:
    """Return 1 for the noise's eigenvalues and any that tie with them, as when a source is absent from a band."""
    return (values <= values[-count - 1] + eigenvalue_tolerance(values)).astype(values.dtype)


def _loaded_inverse_weights(values: Array, count: int) -> Array:
    """Return the inverse eigenvalues, loaded with the noise level if the covariance is singular."""
    noise = values[: max(len(values) - count, 1)].mean()
    tolerance = eigenvalue_tolerance(values)
    return 1 / (values + jnp.where(values[0] > tolerance, 0, jnp.maximum(noise, tolerance)))


def _geometric_mean(values: Array) -> Array:
    return values[:, 0] if values.shape[1] == 1 else jnp.exp(jnp.log(values).mean(1))


_MUSIC = _Spectrum(_noise_subspace_weights, lambda q: _geometric_mean(q + _MUSIC_FLOOR), needs_rank=True)
_BARTLETT = _Spectrum(lambda values, _: values, lambda q: -q.mean(1))
_MVDR = _Spectrum(_loaded_inverse_weights, _geometric_mean)


def _estimate(spectrum: _Spectrum, covariance: Any, array: AnyArray, num_sources: Any) -> Estimate:
    """Check the inputs, and estimate from the spectrum's highest peaks."""
    matrices, count = checked_covariance(covariance, array), checked_num_sources(num_sources, array)
    return _estimate_trials(matrices, array, count, spectrum)


@partial(quick_jit, static_argnums=(2, 3))
def _estimate_trials(covariance: Array, array: AnyArray, count: int, spectrum: _Spectrum) -> Estimate:
    covariance, array = lax.stop_gradient((covariance, array))
    manifold = manifold_of(array, covariance.real.dtype)

    def one(matrix: Array) -> Estimate:
        bands = screen_bands(matrix)
        if spectrum.forward_backward:
            averaged, roots, is_symmetric = forward_and_backward(bands.covariance, manifold)
            values, vectors = jax.vmap(eigh, in_axes=2)(averaged)
            vectors = jax.vmap(matmul, in_axes=(2, 0))(adjoint(roots), vectors)  # they then whiten a steering vector
            bands = bands._replace(valid=bands.valid & is_symmetric)
        else:
            values, vectors = jax.vmap(eigh, in_axes=2)(bands.covariance)
        weights = jax.vmap(lambda band: spectrum.weights(jnp.maximum(band, 0), count))(values)
        cost = partial(_cost, spectrum, manifold, vectors, weights)
        at_best_distance = partial(_at_best_distance, manifold, cost)
        found = deepest_minima(lambda units: cost(at_best_distance(units)), far_field(manifold), count)
        is_rank_deficient = spectrum.needs_rank and (weights[:, -count] > 0).all()  # a source's vector has no weight
        status = jnp.where(found.converged, Status.CONVERGED, Status.MAX_ITERATIONS)
        status = jnp.where(found.ambiguous | is_rank_deficient, Status.DEGENERATE, status)
        return estimate_at(at_best_distance(found.directions), status, bands, manifold)

    return over_trials(one, trial_axes(covariance, array), covariance)


def _cost(spectrum: _Spectrum, manifold: Manifold, vectors: Array, weights: Array, directions: Array) -> Array:
    """Return the cost at each direction, from each band's eigenvectors and their weights."""
    towards = steering(manifold, directions)
    beams = jnp.einsum("bmi,mkb->bik", vectors.conj(), towards, precision=lax.Precision.HIGHEST)
    return spectrum.cost(jnp.sum(abs2(beams) * weights[:, :, None], axis=1).T / abs2(towards).sum(0))


def _at_best_distance(manifold: Manifold, cost: Cost, units: Array) -> Array:
    """Return each direction at the distance that minimises the cost, if the array estimates distances.

    The distance carries no derivative.
    """
    if manifold.extent is None:
        return units
    num_distances = (
        jnp.ceil(_DISTANCES_PER_BEAMWIDTH * MAX_INVERSE_DISTANCE / manifold.beamwidth[0]).astype(jnp.int32) + 2
    )
    fixed, step = lax.stop_gradient(units), MAX_INVERSE_DISTANCE / num_distances.astype(units.dtype)

    def try_next(number: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        refinement = (number - num_distances - 1).astype(step.dtype)
        nudged = best[0] + step * (1 - refinement % 2 * 2) * 0.5 ** (refinement // 2 + 1)
        nearness = jnp.clip(
            jnp.where(refinement < 0, number.astype(step.dtype) * step, nudged), 0, MAX_INVERSE_DISTANCE
        )
        costs = cost(with_inverse_distance(fixed, nearness[:, None]))
        return jnp.where(costs < best[1], nearness, best[0]), jnp.minimum(costs, best[1])

    zeros = 0 * cost(with_inverse_distance(fixed, 0 * fixed[:, 0]))
    nearness = lax.fori_loop(0, num_distances + 1 + 2 * _DISTANCE_HALVINGS, try_next, (zeros, zeros + jnp.inf))[0]
    return with_inverse_distance(units, nearness[:, None])
