"""The one response: any kind of array as a set of directions, with steering vectors over it.

Each class of array makes its own `Manifold`, and whatever takes a manifold serves them all.

A direction is a vector. On a *line* (a `LinearArray`) it holds the sine of the angle alone, so that it can pass round
through endfire as a frequency does. On the *circle* and the *sphere* it is a unit vector, so no angle wraps and the
zenith is like any other point. A near source's has a nearness too.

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

from mesa_jax.arrays.near import ADDED, NEAREST, Extent, spherical_paths, units_of
from mesa_jax.arrays.spline import interpolated
from mesa_jax.linalg.lanes import matmul, stored, total
from mesa_jax.linalg.phasors import unit_phasor
from mesa_jax.pytree import fixed, known, numpy_for, pytree, replaced

LINE, CIRCLE, SPHERE = 1, 2, 3
# A small array's lobes are wider than this, in radians, but its likelihood still changes within it.
_WIDEST_BEAM = 1.0
# In radians. A direction this near a limit is within it, even in single precision.
ROUNDING = 1e-5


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
    reach = xp.where(wanted[1] < math.pi - ROUNDING, wanted[1], 2 * math.pi)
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
        return interpolated(manifold.table, manifold.knots, *to_radians(directions))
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


def azimuth_parts(x: Array, y: Array) -> tuple[Array, Array, Array]:
    """The azimuth's cosine and sine (azimuth 0 at the zenith), and the elevation's cosine."""
    xp, eps = numpy_for((x, y)), jnp.finfo(x.dtype).eps
    x = xp.where(x**2 + y**2 < eps**2, eps, x)
    level = xp.sqrt(x**2 + y**2)
    return x / level, y / level, level


def to_radians(units: Array) -> list[Array]:
    """The azimuths of unit vectors and, on the sphere, their elevations."""
    xp, (cos, sin, level) = numpy_for(units), azimuth_parts(units[:, 0], units[:, 1])
    return [xp.arctan2(sin, cos), *([xp.arctan2(units[:, 2], level)] if units.shape[1] == SPHERE else [])]
