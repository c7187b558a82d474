"""MUSIC and the Bartlett and MVDR beamformers: the highest peaks of a spectrum, on any array.

Each reads `q = sum_i w_i |e_i^H a|^2` in every band, for unit steering vectors a and the covariance's eigenvectors
e_i. They differ in the weights w, and in how the bands are combined.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mesa_jax.arrays.manifold import Manifold, far, manifold_of, steering
from mesa_jax.arrays.near import NEAREST, with_nearness
from mesa_jax.arrays.sensors import AnyArray
from mesa_jax.baselines.common import check_fewer_sources_than_sensors, matched_powers
from mesa_jax.baselines.peaks import deepest_minima
from mesa_jax.batching.compiling import quick_jit
from mesa_jax.estimates.checks import check_array, checked_covariance, checked_num_sources, trial_axes
from mesa_jax.estimates.estimate import Estimate, Info, Status
from mesa_jax.estimates.fields import Bands, ascending, merged_sources, screen_bands, to_estimate, vanished_sources
from mesa_jax.estimates.frame import over_trials
from mesa_jax.estimates.model import IDEAL
from mesa_jax.likelihood.derivatives import whiten_model
from mesa_jax.likelihood.ideal import noise_floor
from mesa_jax.likelihood.point import Point
from mesa_jax.linalg.dense import eigh
from mesa_jax.linalg.lanes import abs2
from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.scalars import whole_number

# Eigenvalues closer than this many roundings of the largest are equal.
_ROUNDINGS = 16
# Added to MUSIC's q, so that a chance null in one band cannot outweigh the others. With one band it moves no peak.
_DEEPEST_NULL = 1e-3
# Distances are tried at so many a beamwidth, and the best is then improved by steps that halve so many times.
_DEPTHS_A_BEAMWIDTH, _HALVINGS = 4, 22


class _Method(NamedTuple):
    """The weights for one band's ascending eigenvalues and a count, and the cost for `(directions, bands)` of q."""

    weights: Callable[[Array, int], Array]
    cost: Callable[[Array], Array]


@standard_promotion
def music(covariance: ArrayLike, array: AnyArray, num_sources: int) -> Estimate:
    """MUSIC (Schmidt, 1986): the peaks of `1 / |E^H a|^2`, where E spans the noise subspace.

    It needs fewer sources than sensors. With bands, the spectrum is the geometric mean of theirs. The status is
    `DEGENERATE` if the covariance's rank, or the number of peaks, is below `num_sources`.

    Example:
        >>> from mesa_jax import Scene, circular
        >>> covariance = Scene.from_angles([-120, 40], snr_db=10).covariance(circular(5, 0.42))
        >>> [round(float(angle), 2) for angle in music(covariance, circular(5, 0.42), 2).angles_deg]
        [-120.0, 40.0]
    """
    check_array(array)
    check_fewer_sources_than_sensors("MUSIC", whole_number("num_sources", num_sources, 1), array)
    return _estimate(checked_covariance(covariance, array), array, checked_num_sources(num_sources, array), _MUSIC)


@standard_promotion
def bartlett(covariance: ArrayLike, array: AnyArray, num_sources: int) -> Estimate:
    """The delay-and-sum beamformer: the peaks of `a^H covariance a`. It cannot part sources within a beamwidth.

    Bands are added after each is scaled to unit power. The status is `DEGENERATE` if there are too few peaks.
    """
    return _estimate(checked_covariance(covariance, array), array, checked_num_sources(num_sources, array), _BARTLETT)


@standard_promotion
def mvdr(covariance: ArrayLike, array: AnyArray, num_sources: int) -> Estimate:
    """The minimum-variance beamformer (Capon, 1969): the peaks of `1 / (a^H covariance^-1 a)`.

    A singular covariance is loaded with the mean of its eigenvalues after the `num_sources` largest. With bands, the
    spectrum is the geometric mean of theirs. The status is `DEGENERATE` if there are too few peaks.
    """
    return _estimate(checked_covariance(covariance, array), array, checked_num_sources(num_sources, array), _MVDR)


def _rounding(values: Array) -> Array:
    return _ROUNDINGS * jnp.finfo(values.dtype).eps * values[-1]


def _noise_subspace(values: Array, count: int) -> Array:
    """An eigenvalue that ties with the noise's is noise, as when a source is absent from a band."""
    return (values <= values[-count - 1] + _rounding(values)).astype(values.dtype)


def _loaded_inverse(values: Array, count: int) -> Array:
    noise = values[: max(len(values) - count, 1)].mean()
    return 1 / (values + jnp.where(values[0] > _rounding(values), 0, jnp.maximum(noise, _rounding(values))))


def _geometric_mean(values: Array) -> Array:
    return values[:, 0] if values.shape[1] == 1 else jnp.exp(jnp.log(values).mean(1))


_MUSIC = _Method(_noise_subspace, lambda q: _geometric_mean(q + _DEEPEST_NULL))
_BARTLETT = _Method(lambda values, _: values, lambda q: -q.mean(1))
_MVDR = _Method(_loaded_inverse, _geometric_mean)


@partial(quick_jit, static_argnums=(2, 3))
def _estimate(covariance: Array, array: AnyArray, count: int, method: _Method) -> Estimate:
    covariance, array = lax.stop_gradient((covariance, array))
    manifold = manifold_of(array, covariance.real.dtype)

    def one(matrix: Array) -> Estimate:
        bands = screen_bands(matrix)
        values, vectors = jax.vmap(eigh, in_axes=2)(bands.covariance)
        weights = jax.vmap(lambda band: method.weights(jnp.maximum(band, 0), count))(values)
        cost, focused = partial(_cost, method, manifold, vectors, weights), partial(_focused, manifold)
        found = deepest_minima(lambda units: cost(focused(cost, units)), far(manifold), count)
        # MUSIC gives a source's eigenvector no weight; the other two need no rank.
        lacking = (method is _MUSIC) & (weights[:, -min(count, array.num_sensors)] > 0).all()
        status = jnp.where(found.converged, Status.CONVERGED, Status.MAX_ITERATIONS)
        status = jnp.where(found.ambiguous | lacking, Status.DEGENERATE, status)
        return estimate_towards(focused(cost, found.directions), status, bands, manifold)

    return over_trials(one, trial_axes(covariance, array), covariance)


def _focused(manifold: Manifold, cost: Callable[[Array], Array], units: Array) -> Array:
    """Each direction at the distance where the cost is least, if the array has distances. That is held fixed."""
    if manifold.extent is None:
        return units
    depths = jnp.ceil(_DEPTHS_A_BEAMWIDTH * NEAREST / manifold.beamwidth[0]).astype(jnp.int32) + 2
    fixed, step = lax.stop_gradient(units), NEAREST / depths.astype(units.dtype)

    def try_next(number: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        later = (number - depths - 1).astype(step.dtype)
        nudged = best[0] + step * (1 - later % 2 * 2) * 0.5 ** (later // 2 + 1)
        nearness = jnp.clip(jnp.where(later < 0, number.astype(step.dtype) * step, nudged), 0, NEAREST)
        costs = cost(with_nearness(fixed, nearness[:, None]))
        return jnp.where(costs < best[1], nearness, best[0]), jnp.minimum(costs, best[1])

    zeros = 0 * cost(with_nearness(fixed, 0 * fixed[:, 0]))
    nearness = lax.fori_loop(0, depths + 1 + 2 * _HALVINGS, try_next, (zeros, zeros + jnp.inf))[0]
    return with_nearness(units, nearness[:, None])


def _cost(method: _Method, manifold: Manifold, vectors: Array, weights: Array, directions: Array) -> Array:
    towards = steering(manifold, directions)
    beams = jnp.einsum("bmi,mkb->bik", vectors.conj(), towards, precision=lax.Precision.HIGHEST)
    return method.cost(jnp.sum(abs2(beams) * weights[:, :, None], axis=1).T / abs2(towards).sum(0))


def estimate_towards(directions: Array, status: Array, bands: Bands, manifold: Manifold) -> Estimate:
    """The estimate for these directions, with the powers and the noise that match each band."""
    match = partial(matched_powers, refit_without_negative=True)
    fitted = jax.vmap(match, in_axes=2, out_axes=1)(steering(manifold, directions), bands.covariance)
    count, noise = len(directions), jnp.maximum(fitted[-1], noise_floor(fitted.dtype))
    point = ascending(Point(directions, jnp.ones((count, 1), bool), fitted[:-1], noise), manifold, count)[0]
    nll = whiten_model(point, manifold, bands.covariance).nll
    degenerate = vanished_sources(point, manifold).any() | merged_sources(point, manifold).any()
    status = jnp.where(degenerate | ~jnp.isfinite(nll).all(), Status.DEGENERATE, status)
    return to_estimate(point, manifold, IDEAL, bands, nll, status, Info())
