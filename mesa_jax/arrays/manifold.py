"""The one response: any kind of array as a set of directions, with steering vectors over it.

Each class of array makes its own `Manifold`, and whatever takes a manifold serves them all.

A direction is a vector. On a *line* (a `LinearArray`) it holds the sine of the angle alone, so that it can pass round
through endfire as a frequency does. On the *circle* and the *sphere* it is a unit vector, so no angle wraps and the
zenith is like any other point. A near source's has a nearness too. Steps are taken along `tangents`, in radians.

Every leaf ends in a band axis, of length 1 where the bands agree, and but for `table` may have lanes after it.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from mesa_jax.arrays.near import ADDED, NEAREST, Extent, is_near, reciprocal, spherical_paths, units_of, with_nearness
from mesa_jax.arrays.spline import interpolated
from mesa_jax.linalg.arranging import joined
from mesa_jax.linalg.lanes import matmul, stored, total
from mesa_jax.linalg.phasors import unit_phasor
from mesa_jax.pytree import fixed, known, numpy_for, pytree, replaced

LINE, CIRCLE, SPHERE = 1, 2, 3
# A small array's lobes are wider than this, in radians, but its likelihood still changes within it.
_WIDEST_BEAM = 1.0
# Directions this many beamwidths apart are clear of each other's main lobe.
RESOLVED = 0.75
# In radians. A direction this near a limit is within it, even in single precision.
_ROUNDING = 1e-5


@pytree("banded")
@dataclass(frozen=True)
class Manifold:
    """An array and the directions allowed.

    Attributes:
        banded: Whether the user's covariances have an axis of bands.
        cycles: `(M, components, bands)`: positions in wavelengths from the array's centre; zeros for a table.
        centre: `(components, bands)`: that centre, in wavelengths from the user's origin.
        rates: `(bands,)`: the shortest wavelength over each band's.
        gains: `(M, 1)`, or None.
        beamwidth: `(1,)`: the shortest wavelength over the aperture.
        spacing: `(1,)`: on a line, the grid step in wavelengths.
        period: `(1,)`: on a line, the change of sine after which the steering repeats, or 0 if directions end.
        normal: `(components, 1)` from `mirror_normal`; None on a line.
        sector: `(2, 1)`: the middle and the half width of the allowed sines or azimuths, or None.
        coherence: `(M, M, bands)` of diffuse noise, or None.
        coupling: `(M, M, bands)`, or None.
        neighbours: `(M, M, 1)` from `neighbour_ranks`, where coupling is to be found; or None.
        extent: What spherical waves need, or None for plane ones.
        limits: `(2, 1)`: the least and the most of a direction's last component, its nearness or height; or None.
        table, knots: A measured response as `spline.py` reads it, at unit mean power; or None.
        levels: `(bands,)`: the mean power that the table had. Each power of a point is that much above the user's.
        heard: `(bands,)`: False for a band that only fills a compiled size, and counts for nothing; or None.
    """

    banded: bool
    cycles: Array
    centre: Array
    rates: Array
    gains: Array | None
    beamwidth: Array
    spacing: Array | None = None
    period: Array | None = None
    normal: Array | None = None
    sector: Array | None = None
    coherence: Array | None = None
    coupling: Array | None = None
    neighbours: Array | None = None
    extent: Extent | None = None
    limits: Array | None = None
    table: Array | None = None
    knots: Array | None = None
    levels: Array | None = None
    heard: Array | None = None

    @property
    def kind(self) -> int:
        """LINE, CIRCLE or SPHERE: the components of a far direction."""
        return self.cycles.shape[1]

    @property
    def components(self) -> int:
        """The length of a direction."""
        return self.kind + ADDED * (self.extent is not None)

    @property
    def angles(self) -> int:
        """The unknowns in one direction, any nearness included."""
        return num_angles(self.components)


def num_angles(components: int) -> int:
    """The unknowns in a direction of this length."""
    return components - ADDED if components > SPHERE else max(components - 1, 1)


def far(manifold: Manifold) -> Manifold:
    """The manifold of the directions without their nearness."""
    return manifold if manifold.extent is None else replaced(manifold, extent=None, limits=None)


def in_bands(manifold: Manifold, chosen: Any) -> Manifold:
    """The manifold in these of its several bands."""
    return jax.tree.map(lambda leaf: leaf[..., chosen] if leaf.shape[-1] > 1 else leaf, manifold)


def power_scale(manifold: Manifold, scale: Array) -> Array:
    """`(bands,)`: from a point's powers to the user's, where the covariances were divided by `scale`."""
    return scale if manifold.levels is None else scale / manifold.levels


def known_errors(array: Any, real: DTypeLike) -> dict[str, Any]:
    """An array's gains and coupling, as a manifold holds them."""
    xp, dtype, sensors = numpy_for((array.gains, array.coupling)), np.result_type(real, 1j), array.num_sensors
    gains, coupling = (None if part is None else xp.asarray(part, dtype) for part in (array.gains, array.coupling))
    return {
        "gains": None if gains is None else gains[:, None],
        "coupling": None if coupling is None else xp.moveaxis(coupling.reshape(-1, sensors, sensors), 0, 2),
    }


def from_places(
    places: Any, centre: Any, rates: Any, *, components: int, diffuse: bool, near: bool = False, **fields: Any
) -> Manifold:
    """The manifold of point sensors at `(M, axes, bands)` places, in wavelengths from their centre."""
    xp, cycles = numpy_for(places), places[:, :components]
    if near:
        squares = (places[..., :1] ** 2).sum(1) / rates[:1][None] ** 2
        radius = xp.sqrt(fixed(squares).max(0))
        fields["extent"] = Extent(radius, radius * rates, squares / radius[None] ** 2)
        fields["limits"] = np.array([[0], [NEAREST]], places.dtype)
    aperture = 2 * xp.sqrt((fixed(cycles) ** 2).sum(1).max())
    return Manifold(
        cycles=cycles,
        centre=centre[:components],
        rates=rates / rates.max(),
        beamwidth=1 / xp.maximum(aperture, 1 / _WIDEST_BEAM)[None],
        coherence=_diffuse_coherence(places) if diffuse else None,
        **fields,
    )


def _diffuse_coherence(places: Any) -> Any:
    """`sinc(2 distance)`, the coherence of waves that arrive from all directions alike."""
    xp, squared = numpy_for(places), ((places[:, None] - places[None]) ** 2).sum(2)
    return xp.where(squared > 0, xp.sinc(2 * xp.sqrt(xp.where(squared > 0, squared, 1))), 1)


def manifold_of(
    array: Any, real: DTypeLike, *, sector_deg: Any = None, bounded: bool = False, diffuse: bool = False
) -> Manifold:
    """An array's manifold in this precision. `bounded` keeps a line's directions from passing through endfire.

    Whatever is not traced is worked out in NumPy, so outside `jit` nothing is compiled.
    """
    real = jax.dtypes.canonicalize_dtype(real)
    manifold, xp = array._manifold(real, diffuse), numpy_for(sector_deg)
    if sector_deg is None:
        if manifold.kind == LINE and bounded:
            return replaced(manifold, period=0 * manifold.period)
        if manifold.kind == LINE and manifold.period[0]:
            return replaced(manifold, sector=np.array([[0], [np.inf]], real))
        return manifold
    low, high = (xp.deg2rad(fixed(xp.asarray(edge, real))) for edge in sector_deg)
    if manifold.kind == LINE:
        return replaced(manifold, sector=sines_between(xp.sin(low), xp.sin(high), real), period=0 * manifold.period)
    width = xp.where(high > low, high, high + 2 * math.pi) - low
    sector = xp.stack([low + width / 2, width / 2])[:, None]
    return replaced(manifold, sector=sector if manifold.sector is None else _overlap(manifold.sector, sector))


def _overlap(measured: Any, wanted: Any) -> Any:
    """The part of a table's sector that lies in another."""
    xp, offset = numpy_for((measured, wanted)), (wanted[0] - measured[0] + math.pi) % (2 * math.pi) - math.pi
    reach = xp.where(wanted[1] < math.pi - _ROUNDING, wanted[1], 2 * math.pi)
    low, high = (xp.clip(offset + side * reach, -measured[1], measured[1]) for side in (-1, 1))
    if (width := known(high - low)) is not None and not width > 0:
        raise ValueError("sector_deg lies outside the azimuths that the table measured.")
    return xp.stack([measured[0] + (low + high) / 2, (high - low) / 2])


def sines_between(low: Any, high: Any, real: DTypeLike) -> Array:
    """A line's `sector`, which stops just short of endfire."""
    ends = numpy_for((low, high)).asarray([[high + low], [high - low]], real)
    return ends * (1 - 4 * float(jnp.finfo(real).eps)) / 2


def num_heard(manifold: Manifold) -> Any:
    """How many bands count."""
    return manifold.cycles.shape[2] if manifold.heard is None else manifold.heard.sum(0, dtype=manifold.cycles.dtype)


def if_heard(manifold: Manifold, values: Array) -> Array:
    """Values that end in the band axis and any lanes, with zeros in the bands that count for nothing."""
    if manifold.heard is None:
        return values
    return values * lax.expand_dims(manifold.heard, range(values.ndim - manifold.heard.ndim))


def path_lengths(manifold: Manifold, vectors: Array) -> Array:
    """`(M, K, bands)`: each sensor's position along each of `(K, components, ...)` vectors, in wavelengths."""
    return total(manifold.cycles[:, None] * units_of(vectors)[None], axis=2)


def coupled(coupling: Array | None, vectors: Array) -> Array:
    """`C vectors`."""
    return vectors if coupling is None else stored(matmul(coupling, stored(vectors)))


def steering(manifold: Manifold, directions: Array) -> Array:
    """`(M, K, bands)`, with the array's own gains and coupling."""
    return coupled(manifold.coupling, bare_steering(manifold, directions))


def bare_steering(manifold: Manifold, directions: Array) -> Array:
    """`steering` before the coupling."""
    vectors = stored(free_response(manifold, directions))
    return vectors if manifold.gains is None else manifold.gains[:, None] * vectors


def free_response(manifold: Manifold, directions: Any) -> Any:
    """`steering` before the gains: a plane wave, a spherical one or a table's. In NumPy if nothing is traced."""
    if manifold.table is not None:
        return interpolated(manifold.table, manifold.knots, *_radians(directions))
    paths, ratios = path_lengths(manifold, directions), None
    if manifold.extent is not None:
        paths, ratios = spherical_paths(manifold.extent, paths, directions[:, -1])
    vectors = np.exp(2j * math.pi * paths) if numpy_for(paths) is np else unit_phasor(2 * math.pi * paths)
    return vectors if ratios is None else vectors / ratios


@jax.jit
def steering_from_origin(manifold: Manifold, directions: Array) -> Array:
    """`([bands,] M, K)` for `(K, components)` directions, with phases counted from the user's origin."""
    vectors = steering(manifold, directions[..., None]) * centre_turns(manifold, directions[..., None])[None]
    vectors = vectors if manifold.levels is None else vectors * jnp.sqrt(manifold.levels)[None, None]
    return jnp.moveaxis(vectors, 2, 0) if manifold.banded else vectors[..., 0]


def centre_turns(manifold: Manifold, directions: Array) -> Array:
    """`(K, bands)`: what turns a steering vector's phases from the array's centre to the user's origin."""
    return unit_phasor(2 * math.pi * jnp.sum(manifold.centre[None] * units_of(directions), axis=1))


def directions_towards(manifold: Manifold, units: Array, distances: Any = None) -> Array:
    """`(K, components)` from `(K, 3)` unit vectors, and distances that are infinite unless given."""
    if manifold.extent is None:
        return units[:, : manifold.kind]
    distances = jnp.broadcast_to(jnp.asarray(jnp.inf if distances is None else distances, units.dtype), len(units))
    return with_nearness(units[:, : manifold.kind], reciprocal(manifold.extent, distances))


def tangents(directions: Array) -> list[Array]:
    """For each angle, the unit vectors along which it grows: azimuth, then elevation, then nearness."""
    if is_near(directions):
        units, zero = units_of(directions), jnp.zeros_like(directions[:, -1])
        return [*(with_nearness(way, zero) for way in tangents(units)), with_nearness(0 * units, zero + 1)]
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
    xp, eps = numpy_for((x, y)), jnp.finfo(x.dtype).eps
    x = xp.where(x**2 + y**2 < eps**2, eps, x)
    level = xp.sqrt(x**2 + y**2)
    return x / level, y / level, level


def turned(directions: Array, step: Array) -> Array:
    """Directions after a step, which lists every source's first angle and then every source's second."""
    along = tangents(directions)
    parts = zip(along, jnp.split(step, len(along)), strict=True)
    moved = directions + sum(tangent * part[:, None] for tangent, part in parts)
    if directions.shape[1] == LINE:
        return moved
    units = units_of(moved) * lax.rsqrt(total(units_of(moved) ** 2, axis=1))[:, None]
    return with_nearness(units, moved[:, -1]) if is_near(moved) else units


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
    return total(units_of(vectors) * manifold.normal[None], axis=1)


def is_outside(manifold: Manifold, directions: Array) -> Array:
    """`(K, 1)`: which directions are beyond the sector or the limits."""
    outside = jnp.zeros(directions[:, 0].shape, bool)
    if manifold.sector is not None:
        outside |= jnp.abs(sector_offsets(manifold, directions)) > manifold.sector[1:] + _ROUNDING
    if manifold.limits is not None:
        last = directions[:, -1]
        outside |= (last < manifold.limits[:1] - _ROUNDING) | (last > manifold.limits[1:] + _ROUNDING)
    return outside


def allowed(manifold: Manifold, directions: Array) -> Array:
    """Each direction, or else its mirror image, or else the nearest direction within the sector and limits."""
    if manifold.limits is not None:
        last = jnp.clip(directions[:, -1], manifold.limits[:1], manifold.limits[1:])
        if is_near(directions):
            return with_nearness(allowed(far(manifold), units_of(directions)), last)
        cos, sin, level = _azimuth_parts(directions[:, 0], directions[:, 1])
        level = jnp.where(last == directions[:, -1], level, jnp.sqrt(1 - last**2))
        directions = vectors_from(level * cos, level * sin, last)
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
    if manifold.period is None:
        return vectors
    period = manifold.period[None, None, None]
    return vectors - period * jnp.round(vectors / jnp.where(period > 0, period, 1))


def distances(manifold: Manifold, left: Array, right: Array) -> Array:
    """The lengths of `differences`, in beamwidths."""
    return jnp.sqrt(total(differences(manifold, left, right) ** 2, axis=2)) / manifold.beamwidth[None, None]


def seen_distances(manifold: Manifold, directions: Array) -> Array:
    """`distances` among these directions, leaving out the component across a mirror, which no sensor measures."""
    directions = units_of(directions)
    if manifold.normal is not None:
        directions = directions - heights(manifold, directions)[:, None] * manifold.normal[None]
    return distances(manifold, directions, directions)


def _radians(units: Array) -> list[Array]:
    """The azimuths of unit vectors and, on the sphere, their elevations."""
    xp, (cos, sin, level) = numpy_for(units), _azimuth_parts(units[:, 0], units[:, 1])
    return [xp.arctan2(sin, cos), *([xp.arctan2(units[:, 2], level)] if units.shape[1] == SPHERE else [])]


def to_degrees(directions: Array) -> tuple[Array, Array | None]:
    """Azimuths in (-180, 180] and, on the sphere, elevations."""
    azimuths, *elevations = map(jnp.rad2deg, _radians(units_of(directions)))
    return jnp.where(azimuths <= -180, azimuths + 360, azimuths), elevations[0] if elevations else None
