"""A spatial spectrum that needs no source count: the likelihood, maximised over powers on a grid.

A `LinearArray`'s cells are evenly spaced in frequency. Any other array's cover the circle or the sphere, and it may
have bands and distances. Both are fitted by SBL's update, and drawn in the same way.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from mesa_jax._checks import InputError
from mesa_jax._kernels.compiling import bounded_jit, quick_jit, standard_promotion
from mesa_jax._kernels.lanes import abs2, matmul
from mesa_jax._pytree import known, replaced
from mesa_jax.arrays.coordinates import unit_vectors
from mesa_jax.arrays.directions import CHUNK, grid_chunk, is_outside, mirror_heights, nearest_allowed, num_range_cells
from mesa_jax.arrays.kinds import AnyArray, band_axis, has_grid
from mesa_jax.arrays.linear import LinearArray, as_real, from_origin, grid_step, highest_frequency, wrap
from mesa_jax.arrays.manifold import Manifold, far_field, manifold_of, power_scale, select_bands, steering, units_of
from mesa_jax.baselines.cell_powers import Schedule, fit_cells
from mesa_jax.model.checks import checked_covariance, trial_axes
from mesa_jax.model.normalisation import over_trials, screen, screen_bands

# Each dictionary goes by the number of angles: 1 for a line or for azimuth alone, and 2 with elevation.
# Cells in a beamwidth along each angle. With 8, a source between two cells is fitted to about -40 dB.
_CELLS_PER_BEAMWIDTH = {1: 8, 2: 6}
# A small array still gets cells of about half a degree on a line, 1.4 on the circle and 4.5 on the sphere.
_MIN_CELLS = {1: 256, 2: 2048}
# Plotted points in a cell, enough for a smooth peak.
_POINTS_PER_CELL = {1: 4, 2: 2}
# A peak's standard deviation in cells, so that a source shared by neighbouring cells shows its whole power.
_PEAK_WIDTH = 1.2
# By then each source has gathered into a few cells, even with twice as many sources as sensors. Several bands support
# each other, and need half as many.
_ITERATIONS = 200
# The share of the power that a line's cells start with. It is small, since equal powers look like white noise.
_INITIAL_SHARE_ON_LINE = 1e-3


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spectrum:
    """Power against direction.

    Attributes:
        frequencies: `(A,)`; None for a `SensorArray`.
        angles_deg: `(A,)`: azimuths.
        powers: `(..., A)`, or `(..., E, A)` with elevation; in the input's units, summed over bands.
        elevations_deg: `(E,)`, for an array with `elevation=True`.
    """

    frequencies: Array
    angles_deg: Array
    powers: Array
    elevations_deg: Array | None = None


@standard_promotion
def spectrum(
    covariance: ArrayLike,
    array: AnyArray,
    *,
    angles_deg: ArrayLike | None = None,
    elevations_deg: ArrayLike | None = None,
) -> Spectrum:
    """Return power against direction, with no source count. It allows more sources than sensors, and one snapshot.

    Each cell of a grid gets a power by the fixed point of sparse Bayesian learning (Gerstoft and others, 2016),
    `p <- p (a^H R^-1 covariance R^-1 a) / (a^H R^-1 a)`, and the noise likewise. Each cell is drawn as a narrow
    peak over a floor of `noise / sensors`. A peak's height is about its source's power; its width says nothing.
    Bands have their own powers, and their own white and diffuse noise, and are drawn towards the same few cells.

    Args:
        covariance: `(..., sensors, sensors)`, after any bands. An invalid trial gives NaN.
        array: The sensors. Gains and offsets are used exactly. A `SensorArray`'s grid follows from its aperture, so
            close over it under `jit`: a traced one gives NaN beyond 32 wavelengths, or 6 with elevation.
        angles_deg: Where to evaluate it. By default, finely over every direction that the array tells apart.
        elevations_deg: Likewise. With neither given, the power is zero outside the half space that is reported.

    Examples:
        >>> from mesa_jax import Scene, mra
        >>> result = spectrum(Scene.from_angles([20], snr_db=10).covariance(mra(6)), mra(6))
        >>> round(float(result.angles_deg[result.powers.argmax()]))
        20
    """
    covariance = checked_covariance(covariance, array)
    real = jnp.finfo(covariance.dtype).dtype
    if elevations_deg is not None and not array.elevation:
        raise InputError("elevations_deg needs a SensorArray or a MeasuredArray with elevation=True.")
    if has_grid(array):
        return _spectrum_on_line(covariance, array, angles_deg)
    sizes, one_side = sizes_for(array), angles_deg is None and elevations_deg is None
    default_angles, default_elevations = _default_axes(array, sizes)
    angles = _checked_axis("angles_deg", default_angles if angles_deg is None else angles_deg, 360, "+x", real)
    elevations_deg = default_elevations if elevations_deg is None else elevations_deg
    elevations = None
    if elevations_deg is not None:
        elevations = _checked_axis("elevations_deg", elevations_deg, 90, "the xy plane", real)
    powers = _powers_towards(angles, elevations, covariance, array, sizes, one_side)
    return Spectrum(None, angles, powers, elevations)  # type: ignore[arg-type]


def _checked_axis(name: str, values: ArrayLike, limit: int, origin: str, real: DTypeLike) -> Array:
    """Return a vector of angles, after checking that those that are not traced are within the limit."""
    angles, concrete = jnp.atleast_1d(as_real(values)).astype(real), known(values)
    if angles.ndim != 1 or (concrete is not None and not (abs(concrete) <= limit).all()):
        raise InputError(f"{name} must be a vector of angles within {limit} degrees of {origin}.")
    return angles


def _draw_peaks(squared_gaps: Array, cell_width: float, powers: Array, floor: Array) -> Array:
    """Return the sum of a Gaussian peak for each cell over a floor, given `(points, cells)` squared distances."""
    peaks = jnp.exp(-0.5 * squared_gaps / (_PEAK_WIDTH * cell_width) ** 2)
    return matmul(peaks, powers[:, None])[:, 0] + floor


def _spectrum_on_line(covariance: Array, array: LinearArray, angles_deg: ArrayLike | None) -> Spectrum:
    """Return a line's spectrum at these angles or, by default, at evenly spaced frequencies."""
    real = jnp.finfo(covariance.dtype).dtype
    if angles_deg is None:
        edge, cells = _line_grid(array)
        frequencies = jnp.linspace(-edge, edge, _POINTS_PER_CELL[1] * cells + 1, dtype=real)
        angles = array.to_angles_deg(frequencies)
    else:
        angles = _checked_axis("angles_deg", angles_deg, 90, "broadside", real)
        frequencies = array.to_frequencies(angles)
    return Spectrum(frequencies, angles, _powers_on_line(frequencies, covariance, array))


def _line_grid(array: LinearArray) -> tuple[float, int]:
    """Return the highest frequency that is visible and unambiguous, and the number of cells between its two signs."""
    edge = highest_frequency(array)
    return edge, max(_MIN_CELLS[1], math.ceil(2 * edge * array.aperture * _CELLS_PER_BEAMWIDTH[1]))


@bounded_jit
def _powers_on_line(frequencies: Array, covariance: Array, array: LinearArray) -> Array:
    """Return a line's spectrum at these frequencies."""
    edge, cells = _line_grid(array)
    width, step = 2 * edge / cells, grid_step(array)
    centres = (jnp.arange(cells, dtype=frequencies.dtype) + 0.5) * width - edge
    vectors = from_origin(array).steering(centres)
    gain = abs2(vectors).mean()
    gaps = wrap(step * (frequencies[:, None] - centres[None])) / step
    schedule = Schedule(_ITERATIONS, _INITIAL_SHARE_ON_LINE)

    def one(matrix: Array) -> Array:
        screened = screen(matrix)
        powers, noise_power = fit_cells(screened.covariance[None], vectors[None] * lax.rsqrt(gain), None, schedule)
        curve = _draw_peaks(gaps**2, width, powers[0], noise_power[0] / array.num_sensors)
        return jnp.where(screened.valid, curve * (screened.scale / gain), jnp.nan)

    return over_trials(one, covariance.shape[:-2], covariance)


# The aperture, in wavelengths, that is assumed of a traced array. Its grid serves up to twice as much.
_TRACED_APERTURE = {1: 16, 2: 3}
# Cells x bands x sensors^2 that take about ten seconds, and cells x bands x sensors that take 2 GB.
_TARGET_WORK, _MAX_ENTRIES = 2**26, 2**25
# Thinning stops at this many bands, which still tell a source from its aliases.
_MIN_BANDS = 8
# The fit leaves few cells with any power, so only this many are drawn.
_MAX_DRAWN_CELLS = 1024
# The cells start with this share of the power. The penalty ends at this share of their occupancy, were it even.
_INITIAL_SHARE, _PENALTY_SHARE = 0.3, 0.5


class GridSizes(NamedTuple):
    """The size of the grid for an array that is not a `LinearArray`.

    Attributes:
        cells: The number of cells on the whole circle or sphere.
        mirrored: Whether the array has a mirror plane, so that half of them will do.
        bands: The number of bands that are fitted.
        distances: The number of distances at which each cell is repeated.
    """

    cells: int
    mirrored: bool
    bands: int
    distances: int


def sizes_for(array: AnyArray) -> GridSizes:
    """Return the grid's size for this aperture. If that is too much work, the bands are thinned, and then the cells."""
    manifold, sphere, angles = manifold_of(array, float), array.elevation, 1 + array.elevation
    beamwidth, normal, bands = known(manifold.beamwidth), _mirror_normal(manifold), manifold.cycles.shape[2]
    aperture = _TRACED_APERTURE[angles] if beamwidth is None else 1 / float(beamwidth[0])
    distances = int(np.sum(2 * num_range_cells(replaced(manifold, beamwidth=1 / aperture)) - 1) + 2 * array.distance)
    across = aperture * _CELLS_PER_BEAMWIDTH[angles]
    wanted, mirrored = 4 * math.pi * across**2 if sphere else 2 * math.pi * across, bool(normal.any())
    affordable = _TARGET_WORK * (1 + mirrored) / array.num_sensors**2 / distances
    kept = min(bands, max(int(affordable / max(wanted, _MIN_CELLS[angles])), _MIN_BANDS))
    cells = max(min(wanted, affordable / kept), wanted / 2**angles, _MIN_CELLS[angles])
    if cells * distances * kept * array.num_sensors > _MAX_ENTRIES * (1 + mirrored):
        raise InputError(
            f"A spectrum of {array.num_sensors} sensors that span {aperture:.3g} wavelengths would need over 2 GB. "
            "Use fewer sensors or longer wavelengths, or leave elevation out."
        )
    return GridSizes(CHUNK * math.ceil(cells / CHUNK), mirrored, kept, distances)


def _default_axes(array: AnyArray, sizes: GridSizes) -> tuple[np.ndarray, np.ndarray | None]:
    """Return azimuths and elevations that cover the half space that the array reports, or every direction."""
    x, y, z = _mirror_normal(manifold_of(array, float)).round(3)
    steps = math.ceil(_POINTS_PER_CELL[1 + array.elevation] * math.pi / 2 / _cell_width(sizes, array.elevation))
    quarter = 45 * math.ceil(steps / 45)  # so that whole even degrees are among the points
    if sizes.mirrored and not z:
        azimuths = math.degrees(math.atan2(y + 0.0, x)) + np.linspace(-90, 90, 2 * quarter + 1)
    else:
        azimuths = np.linspace(-180, 180, 4 * quarter + 1)
    elevations = np.linspace(0, 90, quarter + 1) if z and not (x or y) else np.linspace(-90, 90, 2 * quarter + 1)
    return azimuths, elevations if array.elevation else None


def _mirror_normal(manifold: Manifold) -> np.ndarray:
    """Return the normal of the array's mirror plane in three dimensions, or zeros if there is none."""
    normal = known(manifold.normal)
    return np.zeros(3) if normal is None else np.pad(normal[:, 0], (0, 3 - len(normal)))


def _cell_width(sizes: GridSizes, sphere: bool) -> float:
    """Return a cell's width in radians."""
    return math.sqrt(4 * math.pi / sizes.cells) if sphere else 2 * math.pi / sizes.cells


@partial(quick_jit, static_argnums=(4, 5))
def _powers_towards(
    azimuths: Array, elevations: Array | None, covariance: Array, array: AnyArray, sizes: GridSizes, one_side: bool
) -> Array:
    """Return the spectrum on these axes.

    Behind a mirror plane it is the mirror image's or, with `one_side`, zero. It is zero outside a measured table too.
    """
    real, sphere = azimuths.dtype, array.elevation
    manifold = manifold_of(array, real, diffuse=math.prod(band_axis(array)) > 1)
    centres, width = _cell_centres(manifold, sizes), _cell_width(sizes, sphere)
    distant = far_field(manifold)
    # Only a traced array can be too large for its cells.
    covered = manifold.beamwidth[0] > 0.49 * _CELLS_PER_BEAMWIDTH[1 + sphere] * width

    def one(matrix: Array) -> Array:
        bands = screen_bands(matrix)
        powers, noise_power = _fit_bands(bands.covariance, bands.scale, manifold, centres, sizes.bands)
        powers, indices = lax.top_k(powers, min(len(powers), _MAX_DRAWN_CELLS))

        def at_elevation(elevation: Array) -> Array:
            directions = unit_vectors(azimuths, elevation)[:, : manifold.kind, None]
            squared_gaps = jnp.sum((nearest_allowed(distant, directions) - units_of(centres)[indices].T) ** 2, axis=1)
            curve = _draw_peaks(squared_gaps, width, powers, noise_power / array.num_sensors)
            hidden = (one_side & (mirror_heights(distant, directions) < -width / 2)) | is_outside(distant, directions)
            return jnp.where(hidden[:, 0], 0, curve)

        curves = at_elevation(jnp.zeros((), real)) if elevations is None else lax.map(at_elevation, elevations)
        return jnp.where(bands.valid & covered, curves, jnp.nan)

    return over_trials(one, trial_axes(covariance, array), covariance)


def _cell_centres(manifold: Manifold, sizes: GridSizes) -> Array:
    """Return the cells' `(cells, components, 1)` directions, all on the reported side of any mirror plane."""
    count = sizes.cells * sizes.distances // CHUNK
    chunks = jnp.full(1, count, jnp.int32)
    grid = jax.vmap(lambda chunk: grid_chunk(manifold, chunk, chunks))(jnp.arange(count, dtype=jnp.int32))
    grid = lax.collapse(grid, 0, 2)
    if sizes.mirrored:
        grid = grid[jnp.argsort(mirror_heights(manifold, grid)[:, 0])[len(grid) // 2 :]]
    return nearest_allowed(manifold, grid)


def _fit_bands(covariance: Array, scale: Array, manifold: Manifold, centres: Array, kept: int) -> tuple[Array, Array]:
    """Return the cells' powers and the white noise power in the input's units, summed over `kept` of the bands."""
    if kept < len(scale):
        chosen, scale = _strongest_of_each_group(scale, kept)
        covariance, manifold = covariance[..., chosen], select_bands(manifold, chosen)
    vectors, coherence = steering(manifold, centres), manifold.coherence
    gains = abs2(vectors).mean((0, 1))
    vectors, scale = vectors * lax.rsqrt(gains)[None, None], power_scale(manifold, scale) / gains
    # A source that fills its cell in one band alone has an occupancy of 1 / bands, and must outlast the penalty.
    penalty = _PENALTY_SHARE * min(len(covariance) / len(centres), 0.5 / kept, 0.02)
    covariance, vectors, coherence = jax.tree.map(
        lambda leaf: jnp.moveaxis(leaf, -1, 0), (covariance, vectors, coherence)
    )
    powers, noise_powers = fit_cells(
        covariance, vectors, coherence, Schedule(_ITERATIONS // min(kept, 2), _INITIAL_SHARE, penalty)
    )
    return jnp.sum(powers * scale[:, None], axis=0), jnp.sum(noise_powers * scale)


def _strongest_of_each_group(scale: Array, groups: int) -> tuple[Array, Array]:
    """Return the strongest band in each run of neighbouring bands, and the total power of the run."""
    members = (np.arange(len(scale)) * groups // len(scale))[None] == np.arange(groups)[:, None]
    shares = jnp.where(members, scale[None], 0)
    return shares.argmax(1), shares.sum(1)
