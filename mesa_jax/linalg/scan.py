"""Spectra `a(f)^H H a(f)` on a uniform grid of frequencies, and their peaks. Lanes are allowed."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax.linalg.arranging import take
from mesa_jax.linalg.lanes import planes, stored, tabulated, widen
from mesa_jax.linalg.target import for_cpu

# Grid points a beamwidth: a parabola through three of them then places a peak to about 1% of a beamwidth.
_OVERSAMPLING = 8


def scan(lag_sums: Array) -> Array:
    """The spectrum at `f = g / G`, `g = 0 .. G - 1`, from the sums of a Hermitian H along its diagonals."""
    size = lag_sums.shape[0]
    phases = 2 * np.pi * np.outer(np.arange(_OVERSAMPLING * size), np.arange(size)) / (_OVERSAMPLING * size)
    table = np.where(np.arange(size) > 0, 2, 1) * np.stack([np.cos(phases), np.sin(phases)])
    cosines, sines = table.astype(lag_sums.real.dtype)
    real, imag = planes(stored(lag_sums))
    return stored(tabulated(cosines, real) + tabulated(sines, imag))


def find_peaks(spectrum: Array) -> tuple[Array, Array, Array]:
    """For each grid point: whether it is a local maximum, and the frequency and height of the maximum."""
    before, after = (take(spectrum, np.roll(np.arange(len(spectrum)), shift)) for shift in (1, -1))
    is_peak = (spectrum > before) & (spectrum >= after)
    shift = jnp.where(is_peak, (after - before) / (4 * spectrum - 2 * before - 2 * after), 0)
    points = widen(jnp.arange(spectrum.shape[0], dtype=spectrum.dtype), spectrum, 1)
    return is_peak, (points + shift) / spectrum.shape[0], spectrum + shift * (after - before) / 4


def highest(scores: Array, count: int, needed: Array | None = None) -> Array:
    """The places of the `count` highest scores along the first axis, highest first. Only the first `needed` hold."""
    points = widen(jnp.arange(len(scores), dtype=jnp.float32), scores, 1)
    scores, last = stored(scores.astype(jnp.float32)), len(scores) - 1

    if not for_cpu():  # a CPU does not vectorise `argmax`
        places = []
        for _ in range(count):
            places.append(scores.argmax(0).astype(jnp.int32))
            scores = jnp.where(points == places[-1][None], -jnp.inf, scores)
        return jnp.stack(places)

    def next_highest(rank: Array, before: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left = (scores < before[0][None]) | ((scores == before[0][None]) & (points > before[1][None]))
        top = _greatest(jnp.where(left, scores, -jnp.inf))
        place = -_greatest(-jnp.where(left & (scores == top[None]), points, last))
        return top, place, lax.dynamic_update_index_in_dim(before[2], place, rank, 0)

    first = jnp.full_like(scores[0], jnp.inf), jnp.full_like(scores[0], -1), jnp.zeros_like(scores[:count])
    return lax.fori_loop(0, count if needed is None else needed, next_highest, first)[2].astype(jnp.int32)


def _greatest(values: Array) -> Array:
    """`values.max(0)` over a grid, by reductions short enough to be vectorised."""
    while len(values) > _OVERSAMPLING:
        rows = -(-len(values) // _OVERSAMPLING)
        if len(values) % _OVERSAMPLING:
            values = take(values, np.arange(_OVERSAMPLING * rows) % len(values))
        values = stored(values.reshape(_OVERSAMPLING, rows, *values.shape[1:]).max(0))
    return values.max(0)
