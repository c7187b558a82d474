"""Where one more source would lower the likelihood most, on a grid that follows from the aperture."""

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax.linalg.lanes import abs2, matmul, select, stored, total, widen
from mesa_jax.model.derivatives import whiten_model
from mesa_jax.model.grid import CHUNK, grid_chunk, num_chunks
from mesa_jax.model.manifold import allowed, distances, steering
from mesa_jax.model.point import Point, fitted_gains
from mesa_jax.solver.general.problem import Problem, as_unit_vectors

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
    chunks = num_chunks(manifold)

    def next_chunk(chunk: Array, best: tuple[Array, ...]) -> tuple[Array, ...]:
        places = stored(allowed(manifold, grid_chunk(manifold, chunk, chunks)))
        vectors = stored(matmul(root, steering(manifold, places)))
        s = total(abs2(vectors))
        excess = total((vectors.conj() * matmul(model.residual, vectors)).real) / s
        # Where no band gains, the place that is nearest to gaining still comes first.
        gain = jnp.where(excess > 0, excess - jnp.log1p(excess), 1e-6 * excess).sum(1, keepdims=True)
        scores = jnp.where(_is_open(problem, point, places, avoided), gain, -1 / (2 + jnp.maximum(gain, 0)) - 1)
        chosen = widen(jnp.arange(CHUNK), scores, 1) == scores.argmax(0)[None]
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
