"""The one response: any kind of array as a set of directions, with steering vectors over it.

Each class of array makes its own `Manifold`, and whatever takes a manifold serves them all.

A direction is a vector. On a *line* (a `LinearArray`) it holds the sine of the angle alone, so that it can pass round
through endfire as a frequency does. On the *circle* and the *sphere* it is a unit vector, so no angle wraps and the
zenith is like any other point. Steps are taken along `tangents`, in radians.

Every leaf ends in a band axis, of length 1 where the bands agree, and may have lanes after it.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from mesa_jax.linalg.arranging import joined
from mesa_jax.linalg.lanes import matmul, stored, total
from mesa_jax.linalg.phasors import unit_phasor
from mesa_jax.pytree import fixed, numpy_for, pytree, replaced

LINE, CIRCLE, SPHERE = 1, 2, 3
# A small array's lobes are wider than this, in radians, but its likelihood still changes within it.
_WIDEST_BEAM = 1.0
# Directions this many beamwidths apart are clear of each other's main lobe.
RESOLVED = 0.75


@pytree("banded")
@dataclass(frozen=True)
class Manifold:
    """An array and the directions allowed.

    Attributes:
        banded: Whether the user's covariances have an axis of bands.
        cycles: `(M, components, bands)`: positions in wavelengths from the array's centre.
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
    heard: Array | None = None

    @property
    def kind(self) -> int:
        """LINE, CIRCLE or SPHERE: the components of a direction."""
        return self.cycles.shape[1]

    @property
    def angles(self) -> int:
        """The unknowns in one direction."""
        return 2 if self.kind == SPHERE else 1


def known_errors(array: Any, real: DTypeLike) -> dict[str, Any]:
    """An array's gains and coupling, as a manifold holds them."""
    xp, dtype, sensors = numpy_for((array.gains, array.coupling)), np.result_type(real, 1j), array.num_sensors
    gains, coupling = (None if part is None else xp.asarray(part, dtype) for part in (array.gains, array.coupling))
    return {
        "gains": None if gains is None else gains[:, None],
        "coupling": None if coupling is None else xp.moveaxis(coupling.reshape(-1, sensors, sensors), 0, 2),
    }


def from_places(places: Any, centre: Any, rates: Any, *, components: int, diffuse: bool, **fields: Any) -> Manifold:
    """The manifold of point sensors at `(M, axes, bands)` places, in wavelengths from their centre."""
    xp, cycles = numpy_for(places), places[:, :components]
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
    return replaced(manifold, sector=xp.stack([low + width / 2, width / 2])[:, None])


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
    return total(manifold.cycles[:, None] * vectors[None], axis=2)


def coupled(coupling: Array | None, vectors: Array) -> Array:
    """`C vectors`."""
    return vectors if coupling is None else stored(matmul(coupling, stored(vectors)))


def steering(manifold: Manifold, directions: Array) -> Array:
    """`(M, K, bands)`, with the array's own gains and coupling."""
    return coupled(manifold.coupling, bare_steering(manifold, directions))


def bare_steering(manifold: Manifold, directions: Array) -> Array:
    """`steering` before the coupling."""
    vectors = stored(unit_phasor(2 * math.pi * path_lengths(manifold, directions)))
    return vectors if manifold.gains is None else manifold.gains[:, None] * vectors


@jax.jit
def steering_from_origin(manifold: Manifold, directions: Array) -> Array:
    """`([bands,] M, K)` for `(K, components)` directions, with phases counted from the user's origin."""
    vectors = steering(replaced(manifold, cycles=manifold.cycles + manifold.centre[None]), directions[..., None])
    return jnp.moveaxis(vectors, 2, 0) if manifold.banded else vectors[..., 0]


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
    if manifold.period is None:
        return vectors
    period = manifold.period[None, None, None]
    return vectors - period * jnp.round(vectors / jnp.where(period > 0, period, 1))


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
