"""The lobes in which the likelihood may put a source by mistake, and the odds of each against the main lobe.

Hold every other source, and let W be the inverse of the covariance without this one. At its best power the source is
likelier at b than at its true a if `b^H W Rhat W b / b^H W b` is the larger. The chance of that depends only on the
source's SNR `S = p a^H W a` and on the angle between a and b after whitening, so it needs no eigenvalues.

Directions are `(N, components, 1)`, and values in each band end in the band axis.
"""

from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from mesa_jax._kernels.compiling import varying_with
from mesa_jax._kernels.factorisations import cholesky, inverse
from mesa_jax._kernels.lanes import abs2, adjoint, identity, invert, matmul, total
from mesa_jax.arrays.directions import (
    differences,
    grid_chunk,
    is_outside,
    mirror_heights,
    nearest_allowed,
    num_chunks,
    step_directions,
)
from mesa_jax.arrays.kinds import AnyArray, band_axis
from mesa_jax.arrays.manifold import Manifold, steering, units_of
from mesa_jax.simulation.bounds import min_noise, whitener_of
from mesa_jax.simulation.sampling import amplitude
from mesa_jax.simulation.scene import Scene, noise_of, over_bands

# This many of a source's highest peaks are refined. The others are too alike to need it, and count by their sum.
_NUM_PEAKS = 32
# In beamwidths, for one angle and for more: a little over the grid's step, so that every lobe has a peak on the grid.
_PROBES = (0.15, 0.3)
# Newton's method takes a peak from the grid to rounding in these steps, none longer than this many beamwidths.
_NEWTON_STEPS, _MAX_STEP = 6, 0.5
# Peaks within this many beamwidths of each other are one.
_SAME_PEAK = 0.3
# What has no derivative is rounded to about one part in this many, so that it has no slope either.
_LEVELS = 64
# Added to a squared normal deviate, whose root has no derivative at an exact ambiguity. The odds move by 2e-4.
_MIN_SQUARED_DEVIATE = 1e-8


class Whitened(NamedTuple):
    """One source, against the noise and all the other sources.

    Attributes:
        root: `(M, M, bands)`: whitens those, and takes out the wave of the sources that are correlated with this one.
        own: `(M, bands)`: the source's steering vector after that, at unit length.
        snr: `(bands,)`: S, for the source's signal along all of its paths.
        share: `(bands,)`: the part of S that moves with the source, which is 1 if it is uncorrelated.
    """

    root: Array
    own: Array
    snr: Array
    share: Array


class Sidelobes(NamedTuple):
    """The directions of a source's highest sidelobes, the odds of each, and the summed odds of all the lower ones."""

    directions: Array
    odds: Array
    other_odds: Array


def whiten_sources(scene: Scene, array: AnyArray) -> Whitened:
    """Return each source against the rest of the scene, along a first axis."""
    sources = over_bands(_whiten_band, scene, array)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1) if band_axis(array) else leaf[..., None], sources)


def _whiten_band(scene: Scene, vectors: Array) -> Whitened:
    signals = vectors * amplitude(scene.powers)[None]
    floor = jnp.maximum(min_noise(signals.dtype) * abs2(signals).max(), jnp.finfo(signals.dtype).tiny)
    levels = 1 / jnp.sqrt(jnp.broadcast_to(jnp.maximum(noise_of(scene), floor), (len(signals), 1)))
    signals, eye = levels * signals, jnp.eye(scene.num_sources, dtype=signals.dtype)
    factor = eye if scene.correlation is None else cholesky(scene.correlation)
    mixed = matmul(signals, factor)

    def one(row: Array, signal: Array, echoes: Array) -> Whitened:
        root = whitener_of(mixed - jnp.outer(signal + echoes, row), 1)
        own, echoes = matmul(root, jnp.stack([signal, echoes], axis=1)).T
        snr, along = abs2(own + echoes).sum(), _unit(echoes)[:, None]
        if scene.correlation is not None:
            root = root - matmul(along, matmul(adjoint(along), root))
            own = matmul(root, signal[:, None])[:, 0]
        share = jnp.minimum(abs2(own).sum() / jnp.where(snr > 0, snr, 1), 1)
        return Whitened(root * (levels / lax.stop_gradient(levels.max())).T, _unit(own), snr, share)

    others = 0 * eye if scene.correlation is None else scene.correlation * (1 - eye)
    return jax.vmap(one)(factor, signals.T, matmul(signals, others).T)


def _unit(vectors: Array) -> Array:
    """Return the vectors along the first axis at unit length. A zero stays zero."""
    squares = total(abs2(vectors))
    return vectors / jnp.sqrt(jnp.where(squares > 0, squares, 1))[None]


def sidelobes(source: Whitened, manifold: Manifold, main_lobe: Array, num_snapshots: Array) -> Sidelobes:
    """Return one source's sidelobes, given the `(1, components, 1)` direction at which it is reported when right."""
    beamwidth = held_beamwidth(manifold)

    def are_within(reach: float, left: Array, right: Array) -> Array:
        gaps = differences(manifold, units_of(left), units_of(right))[..., 0]
        return total(gaps**2, axis=2) < (reach * beamwidth) ** 2

    def is_sidelobe(directions: Array) -> Array:
        return ~are_within(0.5, directions, main_lobe)[:, 0]

    def add_chunk(number: Array, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        points = grid_chunk(manifold, number, chunks)
        sines, outside = _around(held, held_manifold, points, beamwidth * _PROBES[manifold.angles > 1])
        values = jnp.where(outside, jnp.inf, _mismatch(held, sines))
        is_peak = (values[0] <= values.min(0)) & ~outside[0] & is_sidelobe(points)
        if manifold.normal is not None:
            is_peak &= jnp.isclose(mirror_heights(manifold, nearest_allowed(manifold, points) - points), 0, atol=1e-3)[
                :, 0
            ]
        heights = jnp.where(is_peak, -snapshots * jnp.log1p(_contrast(held, sines[0])).sum(-1), -jnp.inf)
        highest, order = lax.top_k(jnp.concatenate([found[0], heights]), _NUM_PEAKS)
        return highest, jnp.concatenate([found[1], points])[order], jnp.logaddexp(found[2], jax.nn.logsumexp(heights))

    held, held_manifold, snapshots, main_lobe = lax.stop_gradient((source, manifold, num_snapshots, main_lobe))
    chunks, none = num_chunks(held_manifold), jnp.full(_NUM_PEAKS, -jnp.inf, beamwidth.dtype)
    start = varying_with((held, snapshots), (none, main_lobe.repeat(_NUM_PEAKS, 0), none[0]))
    heights, peaks, summed = lax.stop_gradient(lax.fori_loop(0, chunks[0], add_chunk, start))

    peaks = _refined(source, manifold, peaks, beamwidth)
    counts = jnp.isfinite(heights) & is_sidelobe(peaks)
    counts &= ~jnp.tril(are_within(_SAME_PEAK, peaks, peaks) & counts[None], -1).any(1)
    odds = jnp.where(counts, _odds(_contrast(source, _squared_sines(source, manifold, peaks)), num_snapshots), 0)
    others = jnp.maximum(jnp.nan_to_num(jnp.expm1(summed - jax.nn.logsumexp(heights))), 0)
    return Sidelobes(peaks, odds, odds.sum() * jnp.round(_LEVELS * others) / _LEVELS)


def held_beamwidth(manifold: Manifold) -> Array:
    """Return the beamwidth, rounded so that a small move of a sensor leaves it as it is."""
    return jnp.exp2(jnp.round(_LEVELS * jnp.log2(lax.stop_gradient(manifold.beamwidth[0]))) / _LEVELS)


def _squared_sines(source: Whitened, manifold: Manifold, directions: Array) -> Array:
    """Return the `(N, bands)` squared sines of the angles between the source and these directions, after whitening."""
    vectors, own = _unit(matmul(source.root, steering(manifold, directions))), source.own[:, None]
    return total(abs2(vectors - own * total(own.conj() * vectors)[None]))


def _full_contrast(source: Whitened) -> Array:
    """Return `S^2 / 4 (1 + S)`, the contrast with a signal that has nothing in common with the source's."""
    return source.snr / (1 + source.snr) * source.snr / 4


def _contrast(source: Whitened, squared_sines: Array) -> Array:
    """Return x, where `ln(1 + x)` is the Bhattacharyya distance by which the move changes a snapshot."""
    lost = source.share[None] * squared_sines / (1 + amplitude(jnp.maximum(1 - squared_sines, 0)))  # 1 - cosine
    return _full_contrast(source)[None] * lost * (2 - lost)


def _mismatch(source: Whitened, squared_sines: Array) -> Array:
    """Return the bands' mean squared sine, weighted as in the distance. Unlike that, it is smooth at any SNR."""
    contrast = _full_contrast(source)
    weights = source.share * contrast / (1 + contrast) + jnp.finfo(contrast.dtype).eps ** 2
    return (squared_sines * lax.expand_dims(weights / weights.sum(), range(squared_sines.ndim - 1))).sum(-1)


def _odds(contrast: Array, num_snapshots: Array) -> Array:
    """Return the odds that the moved source is the likelier, by Barndorff-Nielsen's form of the saddle point.

    The log-likelihood ratio has the cumulant generating function `-L sum ln(1 + 4 x s (1 - s))`, over the bands. Its
    saddle point is therefore at a half.
    """
    w2, u2 = (
        2 * num_snapshots * terms.sum(-1) + _MIN_SQUARED_DEVIATE
        for terms in (jnp.log1p(contrast), contrast / (1 + contrast))
    )
    chance = ndtr(-jnp.maximum(w2 + jnp.log(u2 / w2) / 2, 0) / jnp.sqrt(w2))
    return chance / (1 - chance)


def _stencil(angles: int) -> np.ndarray:
    """Return `(points, angles)` steps that fix a quadratic: none, then each way along each axis and each diagonal."""
    axes = np.eye(angles)
    steps = np.array([*axes, *(first + second for first, second in combinations(axes, 2))])
    return np.concatenate([np.zeros((1, angles)), steps, -steps])


def _around(source: Whitened, manifold: Manifold, directions: Array, radius: Array) -> tuple[Array, Array]:
    """Return the squared sines on the stencil round each direction, and which of its points are out of bounds."""
    stencil = jnp.asarray(_stencil(manifold.angles), radius.dtype)
    steps = (radius * stencil).T.repeat(len(directions), 1).reshape(-1, 1)
    points, shape = step_directions(jnp.tile(directions, (len(stencil), 1, 1)), steps), (len(stencil), len(directions))
    return _squared_sines(source, manifold, points).reshape(*shape, -1), is_outside(manifold, points).reshape(shape)


def _refined(source: Whitened, manifold: Manifold, peaks: Array, beamwidth: Array) -> Array:
    """Return the peaks after a fixed number of damped Newton steps, by differences on a stencil that shrinks."""
    angles, eps, stencil = manifold.angles, float(jnp.finfo(peaks.dtype).eps), _stencil(manifold.angles)
    terms = np.hstack([stencil, (stencil[:, :, None] * stencil[:, None]).reshape(len(stencil), -1) / 2])
    fit = jnp.asarray(np.linalg.pinv(terms), peaks.dtype)

    def step(peaks: Array, radius: Array) -> tuple[Array, None]:
        values = _mismatch(source, _around(source, manifold, peaks, radius * beamwidth)[0])
        slope, curvature = jnp.split(matmul(fit, values - values[:1]), [angles])
        slope, curvature = slope / radius, curvature.reshape(angles, angles, -1) / radius**2
        eye, is_convex = identity(curvature), invert(lax.stop_gradient(curvature))[1]
        damping = jnp.sqrt(total(slope**2) / _MAX_STEP**2 + eps)
        curvature = jnp.where(is_convex[None, None], curvature, eye * abs(curvature)) + eye * damping[None, None]
        change = -beamwidth * matmul(inverse(curvature), slope[:, None])
        return nearest_allowed(manifold, step_directions(peaks, change.reshape(-1, 1))), None

    return lax.scan(step, peaks, np.geomspace(_PROBES[0], eps**0.25, _NEWTON_STEPS).astype(peaks.dtype))[0]
