"""The array manifold: any kind of array as a set of directions, with steering vectors over it.

Each class of array makes its own `Manifold`, and whatever takes a manifold serves them all. `free_response` is the only
formula for a wave. Every leaf ends in a band axis, of length 1 where the bands agree, and but for `table` may have
lanes after it.

A direction is a vector. On a *line* (a `LinearArray`) it holds the sine of the angle alone, so that it can pass round
through endfire as a frequency does. On the *circle* and the *sphere* it is a unit vector, so no angle wraps and the
zenith is like any other point.

A near-field source's direction is its unit vector, then a zero, and last its *inverse distance*, both measured from the
sensors' mean position. The zero makes the number of components differ from that of every other kind, so that a
direction's shape says what it is. The inverse distance is scaled to a quarter of the array's radius over the distance.
At that scale a step bends the wave by as much as the same step in radians tilts it, so the search can treat it as one
more angle.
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
from mesa_jax._kernels.compiling import bounded_jit
from mesa_jax._kernels.lanes import matmul, stored, total
from mesa_jax._kernels.vectorised import joined, unit_phasor
from mesa_jax._pytree import fixed, known, numpy_for, pytree, replaced
from mesa_jax.arrays.spline import interpolated

Banded = TypeVar("Banded")
# The kinds of manifold, each as the number of components of a far-field direction.
LINE, CIRCLE, SPHERE = 1, 2, 3
# A small array's lobes are wider than this, in radians, but its likelihood still changes within it.
_MAX_BEAMWIDTH = 1.0
# In radians. A direction this near a limit is within it, even in single precision.
ROUNDING = 1e-5

# The components that an inverse distance adds, and its value at the array's radius.
_NEAR_COMPONENTS, _AT_RADIUS = 2, 0.25
# A source is sought no closer than this, since at the radius it could stand on a sensor.
MAX_INVERSE_DISTANCE = 0.9 * _AT_RADIUS


class Extent(NamedTuple):
    """The array's size, which spherical waves depend on.

    Attributes:
        radius: `(1,)`: the largest distance of a sensor from the centre, in the positions' unit.
        wavelengths: `(bands,)`: that radius in wavelengths.
        squares: `(M, 1)`: the square of each sensor's distance from the centre, in radii.
    """

    radius: Array
    wavelengths: Array
    squares: Array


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
        limits: `(2, 1)`: the range of a direction's last component, its inverse distance or height; or None.
        table, knots: A measured response as `spline.py` reads it, at unit mean power; or None.
        levels: `(bands,)`: the mean power that the table had. Each power of a point is that much above the user's.
        band_mask: `(bands,)`: False for a band that is only padding, to fill a compiled size; or None.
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
        return self.kind + _NEAR_COMPONENTS * (self.extent is not None)

    @property
    def angles(self) -> int:
        """The number of unknowns in one direction, any inverse distance included."""
        return num_angles(self.components)


def manifold_of(
    array: Any, real: DTypeLike, *, sector_deg: Any = None, bounded: bool = False, diffuse: bool = False
) -> Manifold:
    """Return an array's manifold in this precision. `bounded` keeps a line's directions from passing through endfire.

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


def from_positions(
    positions: Any, centre: Any, rates: Any, *, components: int, diffuse: bool, near: bool = False, **fields: Any
) -> Manifold:
    """Return the manifold of point sensors at `(M, axes, bands)` positions, in wavelengths from their centre."""
    xp, cycles = numpy_for(positions), positions[:, :components]
    if near:
        squares = (positions[..., :1] ** 2).sum(1) / rates[:1][None] ** 2
        radius = xp.sqrt(fixed(squares).max(0))
        fields["extent"] = Extent(radius, radius * rates, squares / radius[None] ** 2)
        fields["limits"] = np.array([[0], [MAX_INVERSE_DISTANCE]], positions.dtype)
    aperture = 2 * xp.sqrt((fixed(cycles) ** 2).sum(1).max())
    return Manifold(
        cycles=cycles,
        centre=centre[:components],
        rates=rates / rates.max(),
        beamwidth=1 / xp.maximum(aperture, 1 / _MAX_BEAMWIDTH)[None],
        coherence=_diffuse_coherence(positions) if diffuse else None,
        **fields,
    )


def gains_and_coupling(array: Any, real: DTypeLike) -> dict[str, Any]:
    """Return an array's gains and coupling, as a manifold's fields."""
    xp, dtype, sensors = numpy_for((array.gains, array.coupling)), np.result_type(real, 1j), array.num_sensors
    gains, coupling = (None if part is None else xp.asarray(part, dtype) for part in (array.gains, array.coupling))
    return {
        "gains": None if gains is None else gains[:, None],
        "coupling": None if coupling is None else xp.moveaxis(coupling.reshape(-1, sensors, sensors), 0, 2),
    }


def sines_between(low: Any, high: Any, real: DTypeLike) -> Array:
    """Return a line's `sector` between two sines, which stops just short of endfire."""
    ends = numpy_for((low, high)).asarray([[high + low], [high - low]], real)
    return ends * (1 - 4 * float(jnp.finfo(real).eps)) / 2


def _overlap(measured: Any, wanted: Any) -> Any:
    """Return the part of a table's sector that lies in another sector."""
    xp, offset = numpy_for((measured, wanted)), (wanted[0] - measured[0] + math.pi) % (2 * math.pi) - math.pi
    reach = xp.where(wanted[1] < math.pi - ROUNDING, wanted[1], 2 * math.pi)
    low, high = (xp.clip(offset + side * reach, -measured[1], measured[1]) for side in (-1, 1))
    if (width := known(high - low)) is not None and not width > 0:
        raise InputError("sector_deg lies outside the azimuths that the table measured.")
    return xp.stack([measured[0] + (low + high) / 2, (high - low) / 2])


def _diffuse_coherence(positions: Any) -> Any:
    """Return `sinc(2 distance)`, the coherence of waves that arrive from all directions alike."""
    xp, squared = numpy_for(positions), ((positions[:, None] - positions[None]) ** 2).sum(2)
    return xp.where(squared > 0, xp.sinc(2 * xp.sqrt(xp.where(squared > 0, squared, 1))), 1)


def steering(manifold: Manifold, directions: Array) -> Array:
    """Return the `(M, K, bands)` steering vectors, with the array's own gains and coupling."""
    return coupled(manifold.coupling, uncoupled_steering(manifold, directions))


def uncoupled_steering(manifold: Manifold, directions: Array) -> Array:
    """Return the steering vectors with the array's gains, and before its coupling."""
    vectors = stored(free_response(manifold, directions))
    return vectors if manifold.gains is None else manifold.gains[:, None] * vectors


def free_response(manifold: Manifold, directions: Any) -> Any:
    """Return the response before gains: a plane wave, a spherical one or a table's. In NumPy if nothing is traced."""
    if manifold.table is not None:
        return interpolated(manifold.table, manifold.knots, *to_radians(directions))
    paths, ratios = path_lengths(manifold, directions), None
    if manifold.extent is not None:
        paths, ratios = _spherical_paths(manifold.extent, paths, directions[:, -1])
    vectors = np.exp(2j * math.pi * paths) if numpy_for(paths) is np else unit_phasor(2 * math.pi * paths)
    return vectors if ratios is None else vectors / ratios


def coupled(coupling: Array | None, vectors: Array) -> Array:
    """Return `C vectors`, for a coupling matrix C that may be None."""
    return vectors if coupling is None else stored(matmul(coupling, stored(vectors)))


def path_lengths(manifold: Manifold, vectors: Array) -> Array:
    """Return each sensor's position along each of `(K, components, ...)` vectors: `(M, K, bands)` wavelengths."""
    return total(manifold.cycles[:, None] * units_of(vectors)[None], axis=2)


def _spherical_paths(extent: Extent, paths: Array, inverse_distances: Array) -> tuple[Array, Array]:
    """Return `r - d` in wavelengths and `d / r`, for a source r from the centre and d from a sensor.

    `paths` are those of a plane wave from the same direction.
    """
    share, radius = inverse_distances[None] / _AT_RADIUS, extent.wavelengths[None, None]
    shortfall = 2 * paths - share * radius * extent.squares[:, None]  # (r^2 - d^2) / r, with no cancellation
    ratio = numpy_for(shortfall).sqrt(1 - share * shortfall / radius)
    return shortfall / (1 + ratio), ratio


@bounded_jit
def steering_from_origin(manifold: Manifold, directions: Array) -> Array:
    """Return `([bands,] M, K)` steering vectors of `(K, components)` directions, with phases from the user's origin."""
    vectors = steering(manifold, directions[..., None]) * origin_phasors(manifold, directions[..., None])[None]
    vectors = vectors if manifold.levels is None else vectors * jnp.sqrt(manifold.levels)[None, None]
    return jnp.moveaxis(vectors, 2, 0) if manifold.banded else vectors[..., 0]


def origin_phasors(manifold: Manifold, directions: Array) -> Array:
    """Return the `(K, bands)` phasors that move a steering vector's phase reference from the centre to the origin."""
    return unit_phasor(2 * math.pi * jnp.sum(manifold.centre[None] * units_of(directions), axis=1))


def select_bands(tree: Banded, chosen: Any) -> Banded:
    """Return a `Manifold` or a `Point`, without lanes, in the chosen bands. A leaf that the bands share stays."""
    return jax.tree.map(lambda leaf: leaf[..., chosen] if leaf.shape[-1] > 1 else leaf, tree)


def mask_bands(manifold: Manifold, values: Array) -> Array:
    """Return the values, which end in the band axis and any lanes, with zeros in the bands that are padding."""
    if manifold.band_mask is None:
        return values
    return values * lax.expand_dims(manifold.band_mask, range(values.ndim - manifold.band_mask.ndim))


def num_active_bands(manifold: Manifold) -> Any:
    """Return the number of bands that are not padding."""
    if manifold.band_mask is None:
        return manifold.cycles.shape[2]
    return manifold.band_mask.sum(0, dtype=manifold.cycles.dtype)


def power_scale(manifold: Manifold, scale: Array) -> Array:
    """Return the `(bands,)` factor from a point's powers to the user's, for covariances divided by `scale`."""
    return scale if manifold.levels is None else scale / manifold.levels


def num_angles(components: int) -> int:
    """Return the number of unknowns in a direction of this length."""
    return components - _NEAR_COMPONENTS if components > SPHERE else max(components - 1, 1)


def azimuth_parts(x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Return the azimuth's cosine and sine (azimuth 0 at the zenith), and the elevation's cosine."""
    xp, eps = numpy_for((x, y)), jnp.finfo(x.dtype).eps
    x = xp.where(x**2 + y**2 < eps**2, eps, x)
    cos_elevation = xp.sqrt(x**2 + y**2)
    return x / cos_elevation, y / cos_elevation, cos_elevation


def to_radians(units: Array) -> list[Array]:
    """Return the azimuths of unit vectors and, on the sphere, their elevations."""
    xp, (cos, sin, cos_elevation) = numpy_for(units), azimuth_parts(units[:, 0], units[:, 1])
    return [xp.arctan2(sin, cos), *([xp.arctan2(units[:, 2], cos_elevation)] if units.shape[1] == SPHERE else [])]


def far_field(manifold: Manifold) -> Manifold:
    """Return the far-field manifold, whose directions have no inverse distance."""
    return manifold if manifold.extent is None else replaced(manifold, extent=None, limits=None)


def is_near(directions: Array) -> bool:
    """Return whether `(K, components, ...)` directions have an inverse distance."""
    return directions.shape[1] > 3


def units_of(directions: Array) -> Array:
    """Return the directions without any inverse distance."""
    return directions[:, :-_NEAR_COMPONENTS] if is_near(directions) else directions


def with_inverse_distance(units: Array, inverse_distances: Array) -> Array:
    """Return near-field directions from their unit vectors and their inverse distances."""
    return joined(units.swapaxes(0, 1), jnp.zeros_like(inverse_distances)[None], inverse_distances[None]).swapaxes(0, 1)


def invert_distances(extent: Extent, values: Array) -> Array:
    """Convert `(K,)` distances to scaled inverse distances, or back. Infinity and zero carry no derivative."""
    usual = (values != 0) & ~jnp.isinf(values)
    return jnp.where(usual, _AT_RADIUS * extent.radius / jnp.where(usual, values, 1), jnp.where(values, 0, jnp.inf))
