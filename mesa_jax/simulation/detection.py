"""How well one source stands out from the rest of a scene, and the odds that the likelihood prefers it elsewhere.

Hold every other source, and let W be the inverse of the covariance without this one. At its best power the source is
likelier at b than at its true a if `b^H W Rhat W b / b^H W b` is the larger. The chance of that depends only on the
source's SNR `S = p a^H W a` and on the angle between a and b after whitening, so it needs no eigenvalues.

Directions are `(N, components, 1)`, and values in each band end in the band axis.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from mesa_jax._kernels.factorisations import cholesky, orthogonalise
from mesa_jax._kernels.lanes import abs2, adjoint, matmul, total
from mesa_jax.arrays.directions import differences, distances, step_directions
from mesa_jax.arrays.kinds import AnyArray, band_axis
from mesa_jax.arrays.manifold import Manifold, steering
from mesa_jax.simulation.bounds import min_noise, whitener_of
from mesa_jax.simulation.sampling import amplitude
from mesa_jax.simulation.scene import Scene, noise_of, over_bands

# Stand-ins are weighted by this power of their loss. That picks the least, and is smooth where two are equal.
_SOFT_MINIMUM = -64
# Added to a squared normal deviate, whose root has no derivative at an exact ambiguity. The odds move by 2e-4.
_MIN_SQUARED_DEVIATE = 1e-8
# A band's weight has a relative error of `1 / (1 + this * deviate)`: a fit to draws of the test in 2 to 64 bands.
_WEIGHT_NOISE_DECAY = 0.58


class Source(NamedTuple):
    """One source, against the noise and all the other sources.

    Attributes:
        root: `(M, M, bands)`: whitens those, and takes out the wave of the sources that are correlated with this one.
        own: `(M, 1, bands)`: the source's steering vector after that, at unit length.
        snr: `(bands,)`: S, lowered by as much as a neighbour can stand in for the source.
        others: How many other sources there are.
        unknowns: How many numbers are fitted for the source in a band: its power, and two for each correlation.
    """

    root: Array
    own: Array
    snr: Array
    others: Array
    unknowns: Array

    @property
    def contrast(self) -> Array:
        """`S^2 / 4 (1 + S)`. Times a squared sine it is x, and `ln(1 + x)` is the move's Bhattacharyya distance."""
        return self.snr / (1 + self.snr) * self.snr / 4

    def whitened(self, manifold: Manifold, directions: Array) -> Array:
        """Return the `(M, N, bands)` steering vectors of these directions, whitened and at unit length."""
        return _unit(matmul(self.root, steering(manifold, directions)))


def whiten_sources(scene: Scene, array: AnyArray, manifold: Manifold, directions: Array) -> Source:
    """Return each source against the rest of the scene, along a first axis.

    Two close sources can merge at little loss of likelihood, which frees one to go anywhere. So a source's SNR is that
    of a lone one whose removal loses as much as its own does, with the best stand-in for it and one other source.
    """
    pairs, numbers = over_bands(_whiten_pairs, scene, array), jnp.arange(scene.num_sources)
    roots, signals = (jnp.moveaxis(leaf, 0, -1) if band_axis(array) else leaf[..., None] for leaf in pairs)
    # A neighbour within a beamwidth may stay, or move half or all of the way to the pair's centre of power.
    powers, is_close = jnp.atleast_2d(scene.powers).sum(0), distances(manifold, directions, directions)[..., 0] < 1
    shares = is_close * powers[:, None] / (powers[:, None] + powers[None] + jnp.finfo(powers.dtype).tiny)
    moves = shares[..., None, None] * differences(manifold, directions, directions)

    def losses_of(root: Array, signals: Array, neighbour: Array, move: Array, is_own: Array) -> Array:
        places = jnp.stack([neighbour, neighbour + move / 2, neighbour + move])
        places = step_directions(places, jnp.zeros((len(places) * manifold.angles, 1), move.dtype))  # at unit length
        stand_ins = jnp.where(is_own, signals[:, 2:], matmul(root, steering(manifold, places)))
        return _divergence(signals[:, :1], signals[:, 1:2], _unit(stand_ins))

    def one(number: Array, roots: Array, signals: Array, moves: Array) -> Source:
        losses = jax.vmap(losses_of)(roots, signals, directions, moves, number == numbers)
        weights = jax.nn.softmax(_SOFT_MINIMUM * jnp.log(losses.sum(2) + jnp.finfo(losses.dtype).eps ** 2), axis=(0, 1))
        loss = (weights[..., None] * losses).sum((0, 1))
        snr = loss + jnp.log1p(2 / 3 * loss + amplitude(2 * loss))  # the root of `S - ln(1 + S) = loss`, to 2%
        root, (own, _, echoes) = roots[number], jnp.split(signals[number], 3, axis=1)
        unknowns: Any = 1
        if scene.correlation is not None:
            root, own = (_residual(_unit(echoes), each) for each in (root, own))
            unknowns = 2 * (scene.correlation[number] != 0).sum() - 1
        return Source(root, _unit(own), snr, *(jnp.asarray(each, snr.dtype) for each in (len(numbers) - 1, unknowns)))

    return jax.vmap(one)(numbers, roots, signals, moves)


def _whiten_pairs(scene: Scene, vectors: Array) -> tuple[Array, Array]:
    """Return at `[k, j]` the whitener of one band without the signals of sources k and j, and three vectors after it.

    They are what k's signal brings along all its paths, what j's adds to that, and the part of the first that comes
    from the other sources' directions.
    """
    signals = vectors * amplitude(scene.powers)[None]
    floor = jnp.maximum(min_noise(signals.dtype) * abs2(signals).max(), jnp.finfo(signals.dtype).tiny)
    noise = jnp.broadcast_to(jnp.maximum(noise_of(scene), floor), (len(signals), 1))
    scale = lax.stop_gradient(noise.min())
    levels, eye = lax.rsqrt(noise / scale), jnp.eye(scene.num_sources, dtype=signals.dtype)
    signals = levels * signals / jnp.sqrt(scale)
    factor = eye if scene.correlation is None else cholesky(scene.correlation)
    mixed = matmul(signals, factor)

    def one(first: Array, echoes: Array, second: Array) -> tuple[Array, Array]:
        basis = orthogonalise(jnp.stack([first, second], axis=1).conj()).basis
        carried = matmul(mixed, basis)
        root = whitener_of(mixed - matmul(carried, adjoint(basis)), 1)
        return root * levels.T, matmul(root, jnp.hstack([carried, echoes[:, None]]))

    echoes = matmul(signals, 0 * eye if scene.correlation is None else scene.correlation * (1 - eye)).T
    return jax.vmap(jax.vmap(one, (None, None, 0)), (0, 0, None))(factor, echoes, factor)


def _divergence(first: Array, second: Array, units: Array) -> Array:
    """Return the Kullback-Leibler divergence from two independent signals in unit noise to one along each unit vector.

    That one has its best power. Nothing large is subtracted, so a close pair keeps its digits at any SNR.
    """
    kept = sum(abs2(total(units.conj() * signal)) for signal in (first, second))
    missed = squared_sines(units, first) + squared_sines(units, second)
    area = total(abs2(first)) * squared_sines(_unit(first), second)
    return jnp.maximum(missed - jnp.log1p((missed + area) / (1 + kept)), 0)


def _unit(vectors: Array) -> Array:
    """Return the vectors along the first axis at unit length. A zero stays zero."""
    squares = total(abs2(vectors))
    return vectors / jnp.sqrt(jnp.where(squares > 0, squares, 1))[None]


def _residual(units: Array, vectors: Array) -> Array:
    """Return the vectors without their parts along these unit vectors."""
    return vectors - units * total(units.conj() * vectors)[None]


def squared_sines(units: Array, vectors: Array) -> Array:
    """Return the squared sines between vectors along the first axis, times the squared lengths of `vectors`."""
    return total(abs2(_residual(units, vectors)))


def odds_of_moving(source: Source, sines: Array, num_snapshots: Array) -> Array:
    """Return the odds that the source is likelier in each place, given `(N, bands)` squared sines to its own.

    The log-likelihood ratio has the cumulant generating function `-L sum ln(1 + 4 x s (1 - s))`, over the bands, so its
    saddle point is at a half. The tail is Lugannani and Rice's, in Barndorff-Nielsen's form, which is never negative.
    """
    x, worth = source.contrast[None] * sines, num_snapshots * _efficiency(source, sines, num_snapshots)
    w2, u2 = (2 * worth * terms.sum(1) + _MIN_SQUARED_DEVIATE for terms in (jnp.log1p(x), x / (1 + x)))
    chance = ndtr(-jnp.maximum(w2 + jnp.log(u2 / w2) / 2, 0) / jnp.sqrt(w2))
    return chance / (1 - chance)


def _efficiency(source: Source, sines: Array, num_snapshots: Array) -> Array:
    """Return the share of the snapshots' worth that is left when powers and correlations are fitted, and not known.

    Each unknown's evidence is then weighted by what it shows in the two places together, above the fitted noise. That
    weight is noisy, and not zero even in an empty band. A lone unknown loses nothing by it.
    """
    squares = 2 * num_snapshots * jnp.log1p(source.contrast)[None] / source.unknowns + _MIN_SQUARED_DEVIATE
    noise_dimensions = jnp.maximum(len(source.root) - source.others, 2)
    deviates = amplitude(squares * jnp.maximum(2 - sines - 2 / noise_dimensions, 0))
    noise = (1 - 1 / (squares.size * source.unknowns)) / (1 + _WEIGHT_NOISE_DECAY * deviates) ** 2
    sines = sines + _MIN_SQUARED_DEVIATE
    ideal, weights = (each / each.sum(1, keepdims=True) for each in (sines * squares, sines * (squares + 1 / jnp.pi)))
    return (jnp.sqrt(ideal) * jnp.sqrt(weights)).sum(1) ** 2 / (weights * (1 + noise)).sum(1)
