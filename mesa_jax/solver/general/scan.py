"""Where one more source would lower the likelihood most, on a grid that follows from the aperture."""

import math

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax.linalg.lanes import abs2, matmul, select, stored, total, widen
from mesa_jax.model.array import phasor
from mesa_jax.model.derivatives import whiten_model
from mesa_jax.model.manifold import CIRCLE, LINE, SPHERE, Manifold, allowed, distances, steering
from mesa_jax.model.point import Point, fitted_gains
from mesa_jax.solver.general.problem import Problem, as_unit_vectors

# Grid points a beamwidth along each angle. On the sphere the highest point of a lobe is then within 10% of its peak.
_OVERSAMPLING = {LINE: 8, CIRCLE: 8, SPHERE: 5}
# The grid is made this many points at a time, so its size can be traced, up to the limits on the aperture.
_CHUNK, _MOST_CHUNKS = 64, 18_000
# Places within this many beamwidths of one that is to be avoided share its lobe.
SAME_LOBE = 0.5
# A new source starts with at least this `r - 1`, so that it can pull its neighbours before it is judged.
_LEAST_EXCESS = 0.2


def best_addition(problem: Problem, point: Point, avoided: Array) -> tuple[Array, Array]:
    """The direction and the powers of the best new source, outside the lobes of those avoided (NaN for none).

    With `s = a^H R^-1 a` and `r = a^H R^-1 Rhat R^-1 a / s`, a source at a has the best power `(r - 1) / s` in each
    band, and lowers that band's likelihood by `r - 1 - ln r`.
    """
    manifold, model, gains = (
        problem.manifold,
        whiten_model(point, problem.manifold, problem.covariance),
        fitted_gains(point),
    )
    root = model.root if gains is None else stored(model.root * gains[None])
    chunks = _num_chunks(manifold)

    def next_chunk(chunk: Array, best: tuple[Array, ...]) -> tuple[Array, ...]:
        places = stored(allowed(manifold, _grid(manifold, chunk, chunks)))
        vectors = stored(matmul(root, steering(manifold, places)))
        s = total(abs2(vectors))
        excess = total((vectors.conj() * matmul(model.residual, vectors)).real) / s
        # Where no band gains, the place that is nearest to gaining still comes first.
        gain = jnp.where(excess > 0, excess - jnp.log1p(excess), 1e-6 * excess).sum(1, keepdims=True)
        scores = jnp.where(_is_open(problem, point, places, avoided), gain, -1 / (2 + jnp.maximum(gain, 0)) - 1)
        chosen = widen(jnp.arange(_CHUNK), scores, 1) == scores.argmax(0)[None]
        powers = jnp.maximum(excess, _LEAST_EXCESS / problem.bands) / s
        found = scores.max((0, 1)), jnp.where(chosen[:, None], places, 0).sum(0), jnp.where(chosen, powers, 0).sum(0)
        return select((chunk < chunks[0]) & (found[0] > best[0]), found, best)

    nothing = jnp.full_like(point.noise[0], -jnp.inf), point.directions[0], point.powers[0]
    return lax.fori_loop(0, chunks.max(), next_chunk, nothing)[1:]


def _is_open(problem: Problem, point: Point, places: Array, avoided: Array) -> Array:
    clear = ~(distances(problem.manifold, places, avoided) < SAME_LOBE).any(1)
    if problem.wall is None:
        return clear
    gaps = as_unit_vectors(places)[0][:, None] - as_unit_vectors(point.directions)[0][None]
    return clear & ~((total(gaps**2, axis=2) < problem.wall[None, None, None] ** 2) & point.used[None]).any(1)


def _span(manifold: Manifold) -> tuple[Array, Array]:
    """The middle and the width of the sines or azimuths to scan."""
    if manifold.sector is not None:
        return manifold.sector[0], 2 * manifold.sector[1]
    zero = jnp.zeros_like(manifold.beamwidth)
    return zero, zero + (manifold.period or 2 * math.pi)


def num_lobes(manifold: Manifold) -> Array:
    """How many beams it takes to cover the directions allowed."""
    lobes = _span(manifold)[1] / manifold.beamwidth
    return jnp.maximum(2 * lobes / manifold.beamwidth if manifold.kind == SPHERE else lobes, 1)


def _num_chunks(manifold: Manifold) -> Array:
    points = num_lobes(manifold) * _OVERSAMPLING[manifold.kind] ** manifold.angles
    return jnp.clip(jnp.ceil(jnp.nan_to_num(points) / _CHUNK), 1, _MOST_CHUNKS).astype(jnp.int32)


def _grid(manifold: Manifold, chunk: Array, chunks: Array) -> Array:
    """One chunk of evenly spaced directions; on the sphere, of a Fibonacci spiral."""
    (middle, width), real = _span(manifold), manifold.beamwidth.dtype
    numbers = widen(chunk * _CHUNK + jnp.arange(_CHUNK, dtype=chunk.dtype), chunks[None], 1)
    shares = (numbers.astype(real) + 0.5) / (_CHUNK * chunks[None]).astype(real) - 0.5
    if manifold.kind == LINE:
        return (middle[None] + width[None] * shares)[:, None]
    # The golden ratio's multiples, modulo 1, in integers so that single precision keeps them apart.
    spiral = (numbers.astype(jnp.uint32) * jnp.uint32(2654435769)).astype(real) / 2**32 - 0.5
    around = phasor((middle[None] + width[None] * (shares if manifold.kind == CIRCLE else spiral)) / (2 * math.pi))
    if manifold.kind == CIRCLE:
        return jnp.stack([around.real, around.imag], axis=1)
    up = jnp.clip(2 * shares, -1, 1)
    return jnp.stack([jnp.sqrt(1 - up**2) * around.real, jnp.sqrt(1 - up**2) * around.imag, up], axis=1)
