"""Either kind of array as the general engine sees it: a set of directions, with steering vectors over it.

A direction is a vector. On a *line* (a `LinearArray`) it holds the sine of the angle alone, so that it can pass round
through endfire as a frequency does. On the *circle* and the *sphere* it is a unit vector, so no angle wraps and the
zenith is like any other point. Steps are taken along `tangents`, in radians.

Every leaf ends in a band axis, of length 1 where the bands agree, and may have lanes after it.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from mesa_jax.arrays.linear import LinearArray, grid_step, highest_frequency, positions_from
from mesa_jax.arrays.sensors import AnyArray
from mesa_jax.arrays.space import in_space, mirror_normal
from mesa_jax.linalg.arranging import joined
from mesa_jax.linalg.lanes import stored, total
from mesa_jax.linalg.phasors import unit_phasor
from mesa_jax.pytree import pytree

LINE, CIRCLE, SPHERE = 1, 2, 3
# A small array's lobes are wider than this, in radians, but its likelihood still changes within it.
_WIDEST_BEAM = 1.0
# Directions this many beamwidths apart are clear of each other's main lobe.
RESOLVED = 0.75


@pytree("period")
@dataclass(frozen=True)
class Manifold:
    """An array and the directions allowed.

    Attributes:
        period: On a line, the change of sine after which the steering repeats, if directions run round it.
        cycles: `(M, components, bands)`: positions in wavelengths from the array's centre.
        centre: `(components, bands)`: that centre, in wavelengths from the user's origin.
        rates: `(bands,)`: the shortest wavelength over each band's.
        gains: `(M, 1)`, or None.
        coherence: `(M, M, bands)` of diffuse noise, or None.
        normal: `(components, 1)` from `mirror_normal`; None on a line.
        sector: `(2, 1)`: the middle and the half width of the allowed sines or azimuths, or None.
        beamwidth: `(1,)`: the shortest wavelength over the aperture.
    """

    period: float | None
    cycles: Array
    centre: Array
    rates: Array
    gains: Array | None
    coherence: Array | None
    normal: Array | None
    sector: Array | None
    beamwidth: Array

    @property
    def kind(self) -> int:
        """LINE, CIRCLE or SPHERE: the components of a direction."""
        return self.cycles.shape[1]

    @property
    def angles(self) -> int:
        """The unknowns in one direction."""
        return 2 if self.kind == SPHERE else 1


def manifold_of(
    array: AnyArray, real: DTypeLike, *, sector_deg: Any = None, bounded: bool = False, diffuse: bool = False
) -> Manifold:
    """The manifold in this precision. `bounded` keeps a line's directions from passing through endfire."""
    edges = None if sector_deg is None else jnp.deg2rad(jnp.stack([jnp.asarray(edge, real) for edge in sector_deg]))
    period = normal = sector = None
    if isinstance(array, LinearArray):
        # A centre on the grid keeps the steering periodic.
        step, low = grid_step(array), min(array.indices)
        middle = low + (array.aperture // (2 * step)) * step
        places = (array.spacing * positions_from(middle, array, real))[:, None, None]
        cycles, centre, rates = places, jnp.full((1, 1), array.spacing * middle, real), jnp.ones(1, real)
        if edges is None and not bounded and array.position_offsets is None and array.spacing * step >= 0.5:
            period = 1 / (array.spacing * step)
        else:
            ends = jnp.asarray([-1, 1], real) * highest_frequency(array) / array.spacing
            ends = (ends if edges is None else jnp.sin(edges)) * (1 - 4 * float(jnp.finfo(real).eps))
            sector = jnp.stack([ends[0] + ends[1], ends[1] - ends[0]])[:, None] / 2
    else:
        positions, kind = in_space(array.positions.astype(real)), SPHERE if array.elevation else CIRCLE
        middle, rates = lax.stop_gradient(positions.mean(0)), 1 / jnp.atleast_1d(array.wavelengths.astype(real))
        places = (positions - middle[None])[:, :, None] * rates[None, None]
        cycles, centre = places[:, :kind], middle[:kind, None] * rates[None]
        shortest = lax.stop_gradient((positions - middle[None]) * rates.max())
        normal = mirror_normal(shortest, array.elevation)[:kind, None]
        if edges is not None:
            width = jnp.where(edges[1] > edges[0], 0, 2 * math.pi) + edges[1] - edges[0]
            sector = jnp.stack([edges[0] + width / 2, width / 2])[:, None]
    aperture = 2 * jnp.sqrt(jnp.max(jnp.sum(lax.stop_gradient(cycles) ** 2, axis=1)))
    return Manifold(
        period=period,
        cycles=cycles,
        centre=centre,
        rates=rates / rates.max(),
        gains=None if array.gains is None else array.gains.astype(jnp.result_type(real, 1j))[:, None],
        coherence=_diffuse_coherence(places) if diffuse else None,
        normal=normal,
        sector=lax.stop_gradient(sector),
        beamwidth=jnp.minimum(1 / aperture, _WIDEST_BEAM)[None],
    )


def _diffuse_coherence(places: Array) -> Array:
    """`sinc(2 distance)`, the coherence of waves that arrive from all directions alike."""
    squared = jnp.sum((places[:, None] - places[None]) ** 2, axis=2)
    return jnp.where(squared > 0, jnp.sinc(2 * jnp.sqrt(jnp.where(squared > 0, squared, 1))), 1)


def path_lengths(manifold: Manifold, vectors: Array) -> Array:
    """`(M, K, bands)`: each sensor's position along each of `(K, components, ...)` vectors, in wavelengths."""
    return total(manifold.cycles[:, None] * vectors[None], axis=2)


def steering(manifold: Manifold, directions: Array) -> Array:
    """`(M, K, bands)`, with the array's own gains."""
    vectors = stored(unit_phasor(2 * math.pi * path_lengths(manifold, directions)))
    return vectors if manifold.gains is None else manifold.gains[:, None] * vectors


def tangents(directions: Array) -> list[Array]:
    """For each angle, the unit vectors along which it grows: azimuth, and then elevation."""
    if directions.shape[1] == LINE:
        return [jnp.ones_like(directions)]
    x, y = directions[:, 0], directions[:, 1]
    if directions.shape[1] == CIRCLE:
        return [vectors_from(-y, x)]
    cos, sin, level = _azimuth_parts(x, y)
    z = directions[:, 2]
    return [vectors_from(-sin, cos, 0 * z), vectors_from(-z * cos, -z * sin, level)]


def vectors_from(*components: Array) -> Array:
    """`stack(components, axis=1)`."""
    return joined(*(component[None] for component in components)).swapaxes(0, 1)


def _azimuth_parts(x: Array, y: Array) -> tuple[Array, Array, Array]:
    """The azimuth's cosine and sine (azimuth 0 at the zenith), and the elevation's cosine."""
    vertical = x**2 + y**2 < jnp.finfo(x.dtype).eps ** 2
    x = jnp.where(vertical, jnp.finfo(x.dtype).eps, x)
    level = jnp.sqrt(x**2 + y**2)
    return x / level, y / level, level


def turned(directions: Array, step: Array) -> Array:
    """Directions after a step, which lists every source's first angle and then every source's second."""
    along = tangents(directions)
    parts = zip(along, jnp.split(step, len(along)), strict=True)
    moved = directions + sum(tangent * part[:, None] for tangent, part in parts)
    return moved if directions.shape[1] == LINE else moved * lax.rsqrt(total(moved**2, axis=1))[:, None]


def sector_offsets(manifold: Manifold, directions: Array) -> Array:
    """Each direction's sine or azimuth, less the sector's middle."""
    assert manifold.sector is not None
    middle = manifold.sector[:1]
    if manifold.kind == LINE:
        return directions[:, 0] - middle
    x, y, cos, sin = directions[:, 0], directions[:, 1], jnp.cos(middle), jnp.sin(middle)
    return jnp.arctan2(y * cos - x * sin, x * cos + y * sin)


def heights(manifold: Manifold, vectors: Array) -> Array:
    """Each vector's component along the mirror's normal; zero if the array has no mirror."""
    assert manifold.normal is not None
    return total(vectors * manifold.normal[None], axis=1)


def allowed(manifold: Manifold, directions: Array) -> Array:
    """Each direction, or else its mirror image, or else the nearest direction that lies in the sector."""
    if manifold.normal is not None:
        height = heights(manifold, directions)
        image, mirror = directions - 2 * height[:, None] * manifold.normal[None], height < 0
        if manifold.sector is not None:
            half = manifold.sector[1:]
            own, other = (jnp.maximum(jnp.abs(sector_offsets(manifold, way)), half) for way in (directions, image))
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
    level = _azimuth_parts(directions[:, 0], directions[:, 1])[2]
    return directions.at[:, :2].set(jnp.stack([level * jnp.cos(inside), level * jnp.sin(inside)], axis=1))


def differences(manifold: Manifold, left: Array, right: Array) -> Array:
    """`(left, right, components)`: the vector from each direction on the right to each on the left."""
    vectors = left[:, None] - right[None]
    return vectors if manifold.period is None else vectors - manifold.period * jnp.round(vectors / manifold.period)


def distances(manifold: Manifold, left: Array, right: Array) -> Array:
    """The lengths of `differences`, in beamwidths."""
    return jnp.sqrt(total(differences(manifold, left, right) ** 2, axis=2)) / manifold.beamwidth[None, None]


def seen_distances(manifold: Manifold, directions: Array) -> Array:
    """`distances` among these directions, leaving out the component across a mirror, which no sensor measures."""
    if manifold.normal is not None:
        directions = directions - heights(manifold, directions)[:, None] * manifold.normal[None]
    return distances(manifold, directions, directions)


def to_degrees(directions: Array) -> tuple[Array, Array | None]:
    """Azimuths in (-180, 180] and, on the sphere, elevations, of unit vectors."""
    cos, sin, level = _azimuth_parts(directions[:, 0], directions[:, 1])
    azimuths = jnp.rad2deg(jnp.arctan2(sin, cos))
    azimuths = jnp.where(azimuths <= -180, azimuths + 360, azimuths)
    return azimuths, jnp.rad2deg(jnp.arctan2(directions[:, 2], level)) if directions.shape[1] == SPHERE else None
