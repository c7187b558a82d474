"""Directions on a `Manifold`: steps along their tangents in radians, their limits, distances, and a grid to scan.

Directions are `(K, components, ...)`, as `manifold` describes them. The grid is evenly spaced, with as many points as
the aperture calls for.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mesa_jax._kernels.lanes import total, widen
from mesa_jax._kernels.vectorised import joined, unit_phasor
from mesa_jax.arrays.coordinates import GOLDEN_FRACTION
from mesa_jax.arrays.manifold import (
    CIRCLE,
    LINE,
    MAX_INVERSE_DISTANCE,
    ROUNDING,
    SPHERE,
    Manifold,
    azimuth_parts,
    far_field,
    invert_distances,
    is_near,
    to_radians,
    units_of,
    with_inverse_distance,
)

# Directions this many beamwidths apart are clear of each other's main lobe.
RESOLVED = 0.75

# Stands for the offset between two directions so far apart that their tangents no longer tell it.
_FAR = 1e3
# Grid points per beamwidth along each angle. On the sphere the highest point of a lobe is then within 10% of its peak.
_POINTS_PER_BEAMWIDTH = {LINE: 8, CIRCLE: 8, SPHERE: 5}
# And along inverse distance. Those points are a lattice, so each lobe in angle is crossed at many distances.
_DISTANCES_PER_BEAMWIDTH = 2
# The grid is made this many points at a time, so its size can be traced, up to the limits on the aperture.
CHUNK, _MAX_CHUNKS = 64, 18_000


def directions_towards(manifold: Manifold, units: Array, distances: Any = None) -> Array:
    """Return `(K, components)` directions from `(K, 3)` unit vectors, and distances that are infinite unless given."""
    if manifold.extent is None:
        return units[:, : manifold.kind]
    distances = jnp.broadcast_to(jnp.asarray(jnp.inf if distances is None else distances, units.dtype), len(units))
    return with_inverse_distance(units[:, : manifold.kind], invert_distances(manifold.extent, distances))


def to_degrees(directions: Array) -> tuple[Array, Array | None]:
    """Return the azimuths in (-180, 180] and, on the sphere, the elevations."""
    azimuths, *elevations = map(jnp.rad2deg, to_radians(units_of(directions)))
    return jnp.where(azimuths <= -180, azimuths + 360, azimuths), elevations[0] if elevations else None


def tangents(directions: Array) -> list[Array]:
    """Return, for each coordinate, the unit vectors along which it grows: azimuth, elevation, inverse distance."""
    if is_near(directions):
        units, zero = units_of(directions), jnp.zeros_like(directions[:, -1])
        return [
            *(with_inverse_distance(vectors, zero) for vectors in tangents(units)),
            with_inverse_distance(0 * units, zero + 1),
        ]
    if directions.shape[1] == LINE:
        return [jnp.ones_like(directions)]
    x, y = directions[:, 0], directions[:, 1]
    if directions.shape[1] == CIRCLE:
        return [_stack_components(-y, x)]
    cos, sin, cos_elevation = azimuth_parts(x, y)
    z = directions[:, 2]
    return [_stack_components(-sin, cos, 0 * z), _stack_components(-z * cos, -z * sin, cos_elevation)]


def as_unit_vectors(directions: Array) -> tuple[Array, list[Array]]:
    """Return directions as unit vectors, those of a line included, and their derivatives in each angle."""
    if directions.shape[1] != LINE:
        return units_of(directions), [units_of(tangent) for tangent in tangents(directions)]
    cosines = jnp.sqrt(jnp.maximum(1 - directions**2, jnp.finfo(directions.dtype).eps))
    rates = jnp.concatenate([-directions / cosines, jnp.ones_like(cosines)], axis=1)
    return jnp.concatenate([cosines, directions], axis=1), [rates]


def tangent_rotations(directions: Array, former: Array) -> Array:
    """Return each tangent of these directions along each tangent of the former ones, as `(angles, angles, K)`."""
    return total(jnp.stack(tangents(directions))[:, None] * jnp.stack(tangents(former))[None], axis=3)


def step_directions(directions: Array, step: Array) -> Array:
    """Return the directions after a step, which lists every source's first angle and then every source's second."""
    along = tangents(directions)
    parts = zip(along, jnp.split(step, len(along)), strict=True)
    moved = directions + sum(tangent * part[:, None] for tangent, part in parts)
    if directions.shape[1] == LINE:
        return moved
    units = units_of(moved) * lax.rsqrt(total(units_of(moved) ** 2, axis=1))[:, None]
    return with_inverse_distance(units, moved[:, -1]) if is_near(moved) else units


def _stack_components(*components: Array) -> Array:
    """Return `stack(components, axis=1)`."""
    return joined(*(component[None] for component in components)).swapaxes(0, 1)


def sector_offsets(manifold: Manifold, directions: Array) -> Array:
    """Return each direction's sine or azimuth, less the sector's middle."""
    assert manifold.sector is not None
    middle = manifold.sector[:1]
    if manifold.kind == LINE:
        return directions[:, 0] - middle
    x, y, cos, sin = directions[:, 0], directions[:, 1], jnp.cos(middle), jnp.sin(middle)
    return jnp.arctan2(y * cos - x * sin, x * cos + y * sin)


def mirror_heights(manifold: Manifold, vectors: Array) -> Array:
    """Return each vector's component along the mirror plane's normal, which is zero if the array has no such plane."""
    assert manifold.normal is not None
    return total(units_of(vectors) * manifold.normal[None], axis=1)


def lift_off_mirror(manifold: Manifold, directions: Array, clearance: float) -> Array:
    """Return what to add to each direction so that none is within `clearance` radians of the mirror plane.

    In that plane the derivative across it is zero and the Fisher matrix singular, so a source is examined beside it.
    """
    assert manifold.normal is not None
    height = mirror_heights(manifold, directions)
    normal = jnp.pad(manifold.normal, ((0, directions.shape[1] - manifold.kind), (0, 0)))
    return jnp.where(jnp.abs(height) < clearance, clearance - height, 0)[:, None] * normal[None]


def is_outside(manifold: Manifold, directions: Array) -> Array:
    """Return which directions are beyond the sector or the limits, as `(K, 1)`."""
    outside = jnp.zeros(directions[:, 0].shape, bool)
    if manifold.sector is not None:
        outside |= jnp.abs(sector_offsets(manifold, directions)) > manifold.sector[1:] + ROUNDING
    if manifold.limits is not None:
        last = directions[:, -1]
        outside |= (last < manifold.limits[:1] - ROUNDING) | (last > manifold.limits[1:] + ROUNDING)
    return outside


def nearest_allowed(manifold: Manifold, directions: Array) -> Array:
    """Return each direction, or else its mirror image, or else the nearest direction within the sector and limits."""
    if manifold.limits is not None:
        last = jnp.clip(directions[:, -1], manifold.limits[:1], manifold.limits[1:])
        if is_near(directions):
            return with_inverse_distance(nearest_allowed(far_field(manifold), units_of(directions)), last)
        cos, sin, cos_elevation = azimuth_parts(directions[:, 0], directions[:, 1])
        cos_elevation = jnp.where(last == directions[:, -1], cos_elevation, jnp.sqrt(1 - last**2))
        directions = _stack_components(cos_elevation * cos, cos_elevation * sin, last)
    if manifold.normal is not None:
        height = mirror_heights(manifold, directions)
        image, mirror = directions - 2 * height[:, None] * manifold.normal[None], height < 0
        if manifold.sector is not None:
            half = manifold.sector[1:]
            own, other = (
                jnp.maximum(jnp.abs(sector_offsets(manifold, vectors)), half) for vectors in (directions, image)
            )
            mirror = jnp.where(jnp.abs(own - other) < 1e-6, mirror, other < own)
        # In the mirror itself the likelihood has no slope towards either side, so a descent could never leave it.
        clear = jnp.maximum(jnp.abs(height), float(jnp.finfo(height.dtype).eps) ** 0.6)
        wanted = jnp.where(mirror == (height < 0), clear, -clear)
        directions = directions + (wanted - height)[:, None] * manifold.normal[None]
    if manifold.sector is None:
        return directions
    middle, half = manifold.sector[:1], manifold.sector[1:]
    inside = middle + jnp.clip(sector_offsets(manifold, directions), -half, half)
    if manifold.kind == LINE:
        return inside[:, None]
    cos_elevation = azimuth_parts(directions[:, 0], directions[:, 1])[2]
    return directions.at[:, :2].set(
        jnp.stack([cos_elevation * jnp.cos(inside), cos_elevation * jnp.sin(inside)], axis=1)
    )


def differences(manifold: Manifold, left: Array, right: Array) -> Array:
    """Return the vector from each direction on the right to each on the left, as `(left, right, components)`."""
    vectors = left[:, None] - right[None]
    if manifold.period is None:
        return vectors
    period = manifold.period[None, None, None]
    return vectors - period * jnp.round(vectors / jnp.where(period > 0, period, 1))


def tangent_offsets(manifold: Manifold, directions: Array, centres: Array) -> Array:
    """Return each direction's offset along the tangents of each centre, as `(angles, directions, centres)`."""
    gaps = differences(manifold, directions, centres)
    along = jnp.stack([total(gaps * tangent[None], axis=2) for tangent in tangents(centres)])
    return jnp.where((total(gaps**2, axis=2) < 1)[None], along, _FAR)


def distances(manifold: Manifold, left: Array, right: Array) -> Array:
    """Return the lengths of `differences`, in beamwidths."""
    return jnp.sqrt(total(differences(manifold, left, right) ** 2, axis=2)) / manifold.beamwidth[None, None]


def observable_distances(manifold: Manifold, directions: Array) -> Array:
    """Return the `distances` among these directions, without the part across a mirror plane, which is unobservable."""
    directions = units_of(directions)
    if manifold.normal is not None:
        directions = directions - mirror_heights(manifold, directions)[:, None] * manifold.normal[None]
    return distances(manifold, directions, directions)


def scan_span(manifold: Manifold) -> tuple[Array, Array]:
    """Return the middle and the width of the sines or azimuths to scan."""
    if manifold.sector is None:
        zero = jnp.zeros_like(manifold.beamwidth)
        return zero, zero + 2 * math.pi
    middle, width = manifold.sector[0], 2 * manifold.sector[1]
    return middle, width if manifold.period is None else jnp.where(manifold.period > 0, manifold.period, width)


def num_range_cells(manifold: Manifold) -> Any:
    """Return how many beams it takes to cover the distances allowed."""
    return 1 if manifold.extent is None else 1 + MAX_INVERSE_DISTANCE / manifold.beamwidth


def num_lobes(manifold: Manifold) -> Array:
    """Return how many beams it takes to cover the directions allowed."""
    lobes = scan_span(manifold)[1] / manifold.beamwidth
    lobes = 2 * lobes / manifold.beamwidth if manifold.kind == SPHERE else lobes
    return jnp.maximum(lobes, 1) * num_range_cells(manifold)


def num_chunks(manifold: Manifold) -> Array:
    """Return how many chunks of `CHUNK` points the scanning grid needs. It may be traced."""
    points = num_lobes(manifold) * _POINTS_PER_BEAMWIDTH[manifold.kind] ** far_field(manifold).angles
    points *= 1 if manifold.extent is None else _DISTANCES_PER_BEAMWIDTH
    return jnp.clip(jnp.ceil(jnp.nan_to_num(points) / CHUNK), 1, _MAX_CHUNKS).astype(jnp.int32)


def grid_chunk(manifold: Manifold, chunk: Array, chunks: Array) -> Array:
    """Return one chunk of the evenly spaced directions; on the sphere, of a Fibonacci spiral."""
    (middle, width), real = scan_span(manifold), manifold.beamwidth.dtype
    numbers = widen(chunk * CHUNK + jnp.arange(CHUNK, dtype=chunk.dtype), chunks[None], 1)
    shares = (numbers.astype(real) + 0.5) / (CHUNK * chunks[None]).astype(real) - 0.5
    if manifold.kind == LINE:
        return (middle[None] + width[None] * shares)[:, None]
    if manifold.extent is not None:
        inverse_distances = MAX_INVERSE_DISTANCE * _multiples(numbers, 2**0.5 - 1, real)
        return with_inverse_distance(grid_chunk(far_field(manifold), chunk, chunks), inverse_distances)
    spiral = _multiples(numbers, GOLDEN_FRACTION, real) - 0.5
    around = unit_phasor(middle[None] + width[None] * (shares if manifold.kind == CIRCLE else spiral))
    if manifold.kind == CIRCLE:
        return _stack_components(around.real, around.imag)
    up = jnp.clip(2 * shares, -1, 1)
    return _stack_components(jnp.sqrt(1 - up**2) * around.real, jnp.sqrt(1 - up**2) * around.imag, up)


def _multiples(numbers: Array, ratio: float, real: Any) -> Array:
    """Return `numbers * ratio` modulo 1, worked out in integers so that single precision keeps them apart."""
    return (numbers.astype(jnp.uint32) * jnp.uint32(int(ratio * 2**32))).astype(real) / 2.0**32
