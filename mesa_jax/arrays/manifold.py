"""Spherical waves, from a source whose direction and distance are measured from the sensors' mean position.

A near source's direction is its unit vector, then a zero, and last its *nearness*. The zero makes the number of
components differ from that of every other kind, so that a direction says by its shape what it is.

Nearness is a quarter of the array's radius over the distance. At that scale a step bends the wave by as much as the
same step in radians tilts it, so the search can treat it as one more angle.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from mesa_jax._checks import InputError
from mesa_jax._kernels.lanes import matmul, stored, total
from mesa_jax._kernels.vectorised import joined, unit_phasor
from mesa_jax._pytree import fixed, known, numpy_for, pytree, replaced

Banded = TypeVar("Banded")

# The components that nearness adds, and its value at the array's radius.
ADDED, _AT_RADIUS = 2, 0.25
# A source is sought no closer than this, since at the radius it could stand on a sensor.
NEAREST = 0.9 * _AT_RADIUS


class Extent(NamedTuple):
    """The array's radius in the positions' unit `(1,)` and in wavelengths `(bands,)`; and `(M, 1)`, the square of
    each sensor's distance from the centre, in radii."""

    radius: Array
    wavelengths: Array
    squares: Array


def is_near(directions: Array) -> bool:
    """Whether `(K, components, ...)` directions have a nearness."""
    return directions.shape[1] > 3


def units_of(directions: Array) -> Array:
    """The directions without any nearness."""
    return directions[:, :-ADDED] if is_near(directions) else directions


def with_nearness(units: Array, nearness: Array) -> Array:
    """Directions from their two parts."""
    return joined(units.swapaxes(0, 1), jnp.zeros_like(nearness)[None], nearness[None]).swapaxes(0, 1)


def reciprocal(extent: Extent, values: Array) -> Array:
    """The nearness of `(K,)` distances, or the distance of each nearness. Infinity and zero carry no derivative."""
    usual = (values != 0) & ~jnp.isinf(values)
    return jnp.where(usual, _AT_RADIUS * extent.radius / jnp.where(usual, values, 1), jnp.where(values, 0, jnp.inf))


def spherical_paths(extent: Extent, paths: Array, nearness: Array) -> tuple[Array, Array]:
    """`r - d` in wavelengths and `d / r`, for a source r from the centre and d from a sensor, from a plane wave's."""
    share, radius = nearness[None] / _AT_RADIUS, extent.wavelengths[None, None]
    shortfall = 2 * paths - share * radius * extent.squares[:, None]  # (r^2 - d^2) / r, with no cancellation
    ratio = numpy_for(shortfall).sqrt(1 - share * shortfall / radius)
    return shortfall / (1 + ratio), ratio


# ~ A cubic B-spline over azimuth, or over azimuth and elevation: the form in which a measured response is read.
# ~
# ~ `coefficients` is `(rows, columns, M, bands)` and has no lanes. `knots` is `(2, 2, 1)`: for azimuth and for
# ~ elevation,
# ~ the angle at the middle of the grid and the grid's step, in radians.


def interpolated(coefficients: Any, knots: Any, azimuths: Any, elevations: Any = None) -> Any:
    """`(M, K, bands)` at `(K, 1)` or `(K, bands)` angles. Lanes are allowed. In NumPy if nothing is traced."""
    xp, (rows, columns, _, bands) = numpy_for((coefficients, knots, azimuths)), coefficients.shape
    around = (azimuths - knots[0, 0][None] + math.pi) % (2 * math.pi) - math.pi
    cells, weights = _taps(around / knots[0, 1][None], columns, xp)
    if rows > 1:
        row, shares = _taps((elevations - knots[1, 0][None]) / knots[1, 1][None], rows, xp)
        cells = (row[:, None] * columns + cells[None]).reshape(-1, *cells.shape[1:])
        weights = (shares[:, None] * weights[None]).reshape(cells.shape)
    table = xp.asarray(coefficients).reshape(rows * columns, -1, bands)
    if azimuths.shape[1] == 1 or bands == 1:
        values = (table[cells] * weights[..., None, None]).sum(0)
        values = xp.moveaxis(values, (-2, -1), (0, 3))
        return values.reshape(*values.shape[:2], -1, *values.shape[4:])
    own = xp.arange(bands).reshape(1, 1, bands, *[1] * (cells.ndim - 3))
    return xp.moveaxis((table[cells, :, own] * weights[..., None]).sum(0), -1, 0)


def _taps(steps: Any, size: int, xp: Any) -> tuple[Any, Any]:
    """The four knots around places that are this many steps from the middle, and their weights."""
    place = xp.clip(steps + (size - 1) / 2, 1, size - 2)
    first = xp.minimum(xp.floor(xp.nan_to_num(place, nan=1)), size - 3)
    after, before = place - first, 1 - (place - first)
    weights = [before**3, 4 + after**2 * (3 * after - 6), 4 + before**2 * (3 * before - 6), after**3]
    return xp.stack([first.astype("int32") + tap for tap in range(-1, 3)]), xp.stack(weights) / 6


# ~ The one response: any kind of array as a set of directions, with steering vectors over it.
# ~
# ~ Each class of array makes its own `Manifold`, and whatever takes a manifold serves them all.
# ~
# ~ A direction is a vector. On a *line* (a `LinearArray`) it holds the sine of the angle alone, so that it can pass
# ~ round
# ~ through endfire as a frequency does. On the *circle* and the *sphere* it is a unit vector, so no angle wraps and the
# ~ zenith is like any other point. A near source's has a nearness too.
# ~
# ~ Every leaf ends in a band axis, of length 1 where the bands agree, and but for `table` may have lanes after it.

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
        band_mask: `(bands,)`: False for a band that only fills a compiled size, and counts for nothing; or None.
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
    band_mask: Array | None = None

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


def in_bands(tree: Banded, chosen: Any) -> Banded:
    """Return a `Manifold` or a `Point`, without lanes, in the chosen bands. A leaf that the bands share stays."""
    return jax.tree.map(lambda leaf: leaf[..., chosen] if leaf.shape[-1] > 1 else leaf, tree)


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
        raise InputError("sector_deg lies outside the azimuths that the table measured.")
    return xp.stack([measured[0] + (low + high) / 2, (high - low) / 2])


def sines_between(low: Any, high: Any, real: DTypeLike) -> Array:
    """A line's `sector`, which stops just short of endfire."""
    ends = numpy_for((low, high)).asarray([[high + low], [high - low]], real)
    return ends * (1 - 4 * float(jnp.finfo(real).eps)) / 2


def num_active_bands(manifold: Manifold) -> Any:
    """How many bands count."""
    return (
        manifold.cycles.shape[2]
        if manifold.band_mask is None
        else manifold.band_mask.sum(0, dtype=manifold.cycles.dtype)
    )


def mask_bands(manifold: Manifold, values: Array) -> Array:
    """Values that end in the band axis and any lanes, with zeros in the bands that count for nothing."""
    if manifold.band_mask is None:
        return values
    return values * lax.expand_dims(manifold.band_mask, range(values.ndim - manifold.band_mask.ndim))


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
