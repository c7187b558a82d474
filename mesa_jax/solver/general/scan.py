"""Where one more source, or two, would lower the likelihood most, on a grid that follows from the aperture.

With `s = a^H R^-1 a` and `r = a^H R^-1 Rhat R^-1 a / s`, a source at a has the best power `(r - 1) / s` in each
band, and lowers that band's likelihood by `r - 1 - ln r`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels.lanes import abs2, adjoint, marks_highest, matmul, select, stored, total
from mesa_jax.arrays.directions import allowed, distances, grid_chunk, num_chunks
from mesa_jax.arrays.manifold import bare_steering
from mesa_jax.model.likelihood import through, whiten_model
from mesa_jax.model.point import Point, fitted_gains
from mesa_jax.solver.general.problem import Problem, as_unit_vectors
from mesa_jax.solver.search.rules import MIN_EXCESS, SAME_LOBE

# Places within this many beamwidths lead to the same optimum.
_SAME_PLACE = 0.15
# The pairs of a larger grid would cost more than the descents that they save, so it is thinned to so many chunks.
_MAX_PAIRED_CHUNKS = 8
# Whitened vectors whose squared correlation is within this of 1 are one source, not two.
_MIN_INDEPENDENCE = 0.05
# Sources of this SNR are as good as projected out, and with them any correlation that they have with a new pair.
_PROJECTING = 300


class Addition(NamedTuple):
    """The directions and powers of two new sources. A scan for one gives it twice."""

    directions: Array
    powers: Array


class _Chunk(NamedTuple):
    """Places, their whitened steering vectors at unit length, those through the residual, `r - 1`, and the power."""

    places: Array
    vectors: Array
    pulled: Array
    excess: Array
    powers: Array


def best_addition(
    problem: Problem, point: Point, avoided: Array, former: Point, paired: Array | None, projected: Array | None
) -> Addition:
    """The best new source outside the lobes of those `avoided` (NaN for none).

    Where `paired`, it is the best two with any correlation, other than two of the `former` sources. The sum of two
    echoes can look like that of two others, and then neither can be moved alone. Where `projected`, the new
    sources may be correlated with the old.
    """
    manifold, gains = problem.manifold, fitted_gains(point)
    if projected is not None:
        point = point._replace(powers=jnp.where(projected[None, None], _PROJECTING * point.noise[None], point.powers))
    model = whiten_model(point, manifold, problem.covariance)
    root = through(model.root, model.parts.coupling)
    root = root if gains is None else stored(root * gains[None])

    def examine(chunk: Array, chunks: Array) -> _Chunk:
        places = stored(allowed(manifold, grid_chunk(manifold, chunk, chunks)))
        vectors = stored(matmul(root, bare_steering(manifold, places)))
        s = total(abs2(vectors))
        vectors = stored(vectors * lax.rsqrt(s)[None])
        pulled = stored(matmul(model.residual, vectors))
        excess = stored(total(vectors.real * pulled.real + vectors.imag * pulled.imag))
        return _Chunk(places, vectors, pulled, excess, jnp.maximum(excess, MIN_EXCESS / problem.bands) / s)

    nothing = Addition(point.directions[:2], point.powers[:2])
    if paired is None:
        return _best_one(problem, point, avoided, examine, nothing)
    one = lax.cond(paired.all(), lambda: nothing, lambda: _best_one(problem, point, avoided, examine, nothing))
    return lax.cond(
        paired.any(), lambda: select(paired, _best_two(problem, point, former, examine, one), one), lambda: one
    )


def _best_one(
    problem: Problem, point: Point, avoided: Array, examine: Callable[[Array, Array], _Chunk], nothing: Addition
) -> Addition:
    chunks = num_chunks(problem.manifold)

    def next_chunk(number: Array, best: tuple[Array, Addition]) -> tuple[Array, Addition]:
        chunk = examine(number, chunks)
        # Where no band gains, the place that is nearest to gaining still comes first.
        rise = chunk.excess if problem.bands == 1 else chunk.excess - jnp.log1p(chunk.excess)
        gain = jnp.where(chunk.excess > 0, rise, 1e-6 * chunk.excess)
        gain = gain.sum(1, keepdims=True)
        is_avoided = (distances(problem.manifold, chunk.places, avoided) < SAME_LOBE).any(1)
        is_open = ~is_avoided & _is_clear(problem, point, chunk)
        scores = jnp.where(is_open, gain, -1 / (2 + jnp.maximum(gain, 0)) - 1)
        found = scores.max((0, 1)), _addition([(chunk, scores)] * 2)
        return select((number < chunks[0]) & (found[0] > best[0]), found, best)

    return lax.fori_loop(0, chunks.max(), next_chunk, (jnp.full_like(point.noise[0], -jnp.inf), nothing))[1]


def _best_two(
    problem: Problem, point: Point, former: Point, examine: Callable[[Array, Array], _Chunk], nothing: Addition
) -> Addition:
    """The two whose whitened span holds the most of the residual."""
    chunks = jnp.minimum(num_chunks(problem.manifold), _MAX_PAIRED_CHUNKS)

    def is_former(chunk: _Chunk) -> Array:
        return ((distances(problem.manifold, chunk.places, former.directions) < _SAME_PLACE) & former.used[None]).any(1)

    def next_chunks(number: Array, best: tuple[Array, Addition]) -> tuple[Array, Addition]:
        row = ((jnp.sqrt(8 * number.astype(jnp.float32) + 1.5) - 1) / 2).astype(number.dtype)  # of a lower triangle
        left, right = examine(row, chunks), examine(number - row * (row + 1) // 2, chunks)
        overlap, pull = (matmul(adjoint(left.vectors), side) for side in (right.vectors, right.pulled))
        held = left.excess[:, None] + right.excess[None] - 2 * (overlap.conj() * pull).real
        is_open = (abs2(overlap) < 1 - _MIN_INDEPENDENCE) & ~(is_former(left)[:, None] & is_former(right)[None])
        is_open &= _is_clear(problem, point, left)[:, None] & _is_clear(problem, point, right)[None]
        scores = jnp.where(is_open, held / (1 - abs2(overlap)), -jnp.inf)
        first = scores.max(1)
        found = (
            first.max((0, 1)),
            _addition([(left, first), (right, jnp.where(marks_highest(first)[:, None], scores, -jnp.inf).max(0))]),
        )
        return select((row < chunks[0]) & (found[0] > best[0]), found, best)

    count = chunks.max() * (chunks.max() + 1) // 2
    return lax.fori_loop(0, count, next_chunks, (jnp.full_like(point.noise[0], -jnp.inf), nothing))[1]


def _addition(scored: list[tuple[_Chunk, Array]]) -> Addition:
    places = [jnp.where(marks_highest(scores)[:, None], chunk.places, 0).sum(0) for chunk, scores in scored]
    powers = [jnp.where(marks_highest(scores), chunk.powers, 0).sum(0) for chunk, scores in scored]
    return Addition(jnp.stack(places), jnp.stack(powers))


def _is_clear(problem: Problem, point: Point, chunk: _Chunk) -> Array:
    """Which places keep the least separation from the sources."""
    if problem.wall is None:
        return jnp.ones(chunk.places[:, 0].shape, bool)
    gaps = as_unit_vectors(chunk.places)[0][:, None] - as_unit_vectors(point.directions)[0][None]
    return ~((total(gaps**2, axis=2) < problem.wall[None, None, None] ** 2) & point.used[None]).any(1)
