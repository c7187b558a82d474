"""Evenly spaced directions, as many as the aperture calls for."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from mesa_jax.arrays.directions import vectors_from
from mesa_jax.arrays.manifold import CIRCLE, LINE, SPHERE, Manifold, far
from mesa_jax.arrays.near import NEAREST, with_nearness
from mesa_jax.linalg.lanes import widen
from mesa_jax.linalg.phasors import unit_phasor

# Grid points a beamwidth along each angle. On the sphere the highest point of a lobe is then within 10% of its peak.
_OVERSAMPLING = {LINE: 8, CIRCLE: 8, SPHERE: 5}
# And a beamwidth of nearness. Its points are a lattice, so each lobe in angle is crossed at many distances.
_NEAR_OVERSAMPLING = 2
# The grid is made this many points at a time, so its size can be traced, up to the limits on the aperture.
CHUNK, _MOST_CHUNKS = 64, 18_000


def span(manifold: Manifold) -> tuple[Array, Array]:
    """The middle and the width of the sines or azimuths to scan."""
    if manifold.sector is None:
        zero = jnp.zeros_like(manifold.beamwidth)
        return zero, zero + 2 * math.pi
    middle, width = manifold.sector[0], 2 * manifold.sector[1]
    return middle, width if manifold.period is None else jnp.where(manifold.period > 0, manifold.period, width)


def num_depths(manifold: Manifold) -> Any:
    """How many beams it takes to cover the distances allowed."""
    return 1 if manifold.extent is None else 1 + NEAREST / manifold.beamwidth


def num_lobes(manifold: Manifold) -> Array:
    """How many beams it takes to cover the directions allowed."""
    lobes = span(manifold)[1] / manifold.beamwidth
    return jnp.maximum(2 * lobes / manifold.beamwidth if manifold.kind == SPHERE else lobes, 1) * num_depths(manifold)


def num_chunks(manifold: Manifold) -> Array:
    points = num_lobes(manifold) * _OVERSAMPLING[manifold.kind] ** far(manifold).angles
    points *= 1 if manifold.extent is None else _NEAR_OVERSAMPLING
    return jnp.clip(jnp.ceil(jnp.nan_to_num(points) / CHUNK), 1, _MOST_CHUNKS).astype(jnp.int32)


def grid_chunk(manifold: Manifold, chunk: Array, chunks: Array) -> Array:
    """One chunk of evenly spaced directions; on the sphere, of a Fibonacci spiral."""
    (middle, width), real = span(manifold), manifold.beamwidth.dtype
    numbers = widen(chunk * CHUNK + jnp.arange(CHUNK, dtype=chunk.dtype), chunks[None], 1)
    shares = (numbers.astype(real) + 0.5) / (CHUNK * chunks[None]).astype(real) - 0.5
    if manifold.kind == LINE:
        return (middle[None] + width[None] * shares)[:, None]
    if manifold.extent is not None:
        nearness = NEAREST * _multiples(numbers, 2**0.5 - 1, real)
        return with_nearness(grid_chunk(far(manifold), chunk, chunks), nearness)
    spiral = _multiples(numbers, (5**0.5 - 1) / 2, real) - 0.5
    around = unit_phasor(middle[None] + width[None] * (shares if manifold.kind == CIRCLE else spiral))
    if manifold.kind == CIRCLE:
        return vectors_from(around.real, around.imag)
    up = jnp.clip(2 * shares, -1, 1)
    return vectors_from(jnp.sqrt(1 - up**2) * around.real, jnp.sqrt(1 - up**2) * around.imag, up)


def _multiples(numbers: Array, ratio: float, real: Any) -> Array:
    """Modulo 1, in integers so that single precision keeps them apart."""
    return (numbers.astype(jnp.uint32) * jnp.uint32(int(ratio * 2**32))).astype(real) / 2.0**32
