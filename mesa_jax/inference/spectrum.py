"""The spectrum of an array with no grid: its cells, the directions at which it is drawn, and its value there."""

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
from mesa_jax._kernels.compiling import quick_jit, standard_promotion
from mesa_jax._kernels.lanes import abs2, matmul
from mesa_jax._pytree import known, replaced
from mesa_jax.arrays.coordinates import unit_vectors
from mesa_jax.arrays.directions import CHUNK, allowed, grid_chunk, heights, is_outside, num_depths
from mesa_jax.arrays.kinds import AnyArray, band_axis, has_grid
from mesa_jax.arrays.linear import LinearArray, as_real, from_origin, grid_step, highest_frequency, wrap
from mesa_jax.arrays.manifold import Manifold, far, in_bands, manifold_of, power_scale, steering, units_of
from mesa_jax.baselines.sparse import Schedule, fit_cells
from mesa_jax.model.checks import checked_covariance, trial_axes
from mesa_jax.model.normalisation import over_trials, screen, screen_bands

# Each pair is for azimuth alone, and with elevation. Cells in a beamwidth along each angle:
_CELLS_PER_BEAMWIDTH = (8, 6)
# A small array still gets cells of 1.4 degrees, or of 4.5 on the sphere.
_MIN_CELLS = (256, 2048)
# The aperture, in wavelengths, that is assumed of a traced array. Its grid serves up to twice as much.
_TRACED_APERTURE = (16, 3)
# Plotted points in a cell, and a peak's standard deviation in cells.
_POINTS_PER_CELL, _PEAK_WIDTH = (4, 2), 1.2
# Cells x bands x sensors^2 that take about ten seconds, and cells x bands x sensors that take 2 GB.
_USUAL_WORK, _MAX_ENTRIES = 2**26, 2**25
# Thinning stops at this many bands, which still tell a source from its aliases.
_MIN_BANDS = 8
# The fit leaves few cells with any power, so only this many are drawn.
_DRAWN_CELLS = 1024
# By then each source has gathered into a few cells, in one band; bands pull together, and need half as many.
_ITERATIONS = 200
# The cells start with this share of the power. The penalty ends at this share of their occupancy, were it even.
_FIRST_SHARE, _PENALTY_SHARE = 0.3, 0.5


class Sizes(NamedTuple):
    """The cells in the whole circle or sphere, whether half of them will do, the bands that are fitted, and the
    distances at which each cell is repeated."""

    cells: int
    mirrored: bool
    bands: int
    depths: int


def _normal_of(manifold: Manifold) -> np.ndarray:
    """The mirror's normal in space, or zeros."""
    normal = known(manifold.normal)
    return np.zeros(3) if normal is None else np.pad(normal[:, 0], (0, 3 - len(normal)))


def sizes_for(array: AnyArray) -> Sizes:
    """The grid for this aperture. Where that is too much work, the bands are thinned, and then the cells."""
    manifold, sphere = manifold_of(array, float), array.elevation
    beamwidth, normal, bands = known(manifold.beamwidth), _normal_of(manifold), manifold.cycles.shape[2]
    aperture = _TRACED_APERTURE[sphere] if beamwidth is None else 1 / float(beamwidth[0])
    depths = int(np.sum(2 * num_depths(replaced(manifold, beamwidth=1 / aperture)) - 1) + 2 * array.distance)
    across = aperture * _CELLS_PER_BEAMWIDTH[sphere]
    wanted, mirrored = 4 * math.pi * across**2 if sphere else 2 * math.pi * across, bool(normal.any())
    affordable = _USUAL_WORK * (1 + mirrored) / array.num_sensors**2 / depths
    kept = min(bands, max(int(affordable / max(wanted, _MIN_CELLS[sphere])), _MIN_BANDS))
    cells = max(min(wanted, affordable / kept), wanted / 2 ** (1 + sphere), _MIN_CELLS[sphere])
    if cells * depths * kept * array.num_sensors > _MAX_ENTRIES * (1 + mirrored):
        raise InputError(
            f"A spectrum of {array.num_sensors} sensors that span {aperture:.3g} wavelengths would need over 2 GB. "
            "Use fewer sensors or longer wavelengths, or leave elevation out."
        )
    return Sizes(CHUNK * math.ceil(cells / CHUNK), mirrored, kept, depths)


def _cell_width(sizes: Sizes, sphere: bool) -> float:
    return math.sqrt(4 * math.pi / sizes.cells) if sphere else 2 * math.pi / sizes.cells


def default_axes(array: AnyArray, sizes: Sizes) -> tuple[np.ndarray, np.ndarray | None]:
    """Azimuths and elevations that cover the half space that the array reports, or every direction."""
    x, y, z = _normal_of(manifold_of(array, float)).round(3)
    steps = math.ceil(_POINTS_PER_CELL[array.elevation] * math.pi / 2 / _cell_width(sizes, array.elevation))
    quarter = 45 * math.ceil(steps / 45)  # so that whole even degrees are among the points
    if sizes.mirrored and not z:
        azimuths = math.degrees(math.atan2(y + 0.0, x)) + np.linspace(-90, 90, 2 * quarter + 1)
    else:
        azimuths = np.linspace(-180, 180, 4 * quarter + 1)
    elevations = np.linspace(0, 90, quarter + 1) if z and not (x or y) else np.linspace(-90, 90, 2 * quarter + 1)
    return azimuths, elevations if array.elevation else None


@partial(quick_jit, static_argnums=(4, 5))
def powers_towards(
    azimuths: Array, elevations: Array | None, covariance: Array, array: AnyArray, sizes: Sizes, one_side: bool
) -> Array:
    """The spectrum on these axes. Behind a mirror it is the image's or, for `one_side`, zero. So it is off a table."""
    real, sphere = azimuths.dtype, array.elevation
    manifold = manifold_of(array, real, diffuse=math.prod(band_axis(array)) > 1)
    centres, width = _centres(manifold, sizes), _cell_width(sizes, sphere)
    flat = far(manifold)
    # Only a traced array can be too large for its cells.
    covered = manifold.beamwidth[0] > 0.49 * _CELLS_PER_BEAMWIDTH[sphere] * width

    def one(matrix: Array) -> Array:
        bands = screen_bands(matrix)
        powers, noise_power = _fit(bands.covariance, bands.scale, manifold, centres, sizes.bands)
        powers, places = lax.top_k(powers, min(len(powers), _DRAWN_CELLS))

        def ring(elevation: Array) -> Array:
            directions = unit_vectors(azimuths, elevation)[:, : manifold.kind, None]
            gaps = jnp.sum((allowed(flat, directions) - units_of(centres)[places].T) ** 2, axis=1)
            peaks = jnp.exp(-0.5 * gaps / (_PEAK_WIDTH * width) ** 2)
            curve = matmul(peaks, powers[:, None])[:, 0] + noise_power / array.num_sensors
            hidden = (one_side & (heights(flat, directions) < -width / 2)) | is_outside(flat, directions)
            return jnp.where(hidden[:, 0], 0, curve)

        curves = ring(jnp.zeros((), real)) if elevations is None else lax.map(ring, elevations)
        return jnp.where(bands.valid & covered, curves, jnp.nan)

    return over_trials(one, trial_axes(covariance, array), covariance)


def _centres(manifold: Manifold, sizes: Sizes) -> Array:
    """`(cells, components, 1)`, all on the side of the mirror that is reported."""
    count = sizes.cells * sizes.depths // CHUNK
    chunks = jnp.full(1, count, jnp.int32)
    grid = jax.vmap(lambda chunk: grid_chunk(manifold, chunk, chunks))(jnp.arange(count, dtype=jnp.int32))
    grid = lax.collapse(grid, 0, 2)
    if sizes.mirrored:
        grid = grid[jnp.argsort(heights(manifold, grid)[:, 0])[len(grid) // 2 :]]
    return allowed(manifold, grid)


def _fit(covariance: Array, scale: Array, manifold: Manifold, centres: Array, kept: int) -> tuple[Array, Array]:
    """The cells' powers and the white noise power in the input's units, summed over bands."""
    if kept < len(scale):
        chosen, scale = _loudest_of_each_group(scale, kept)
        covariance, manifold = covariance[..., chosen], in_bands(manifold, chosen)
    vectors, coherence = steering(manifold, centres), manifold.coherence
    gains = abs2(vectors).mean((0, 1))
    vectors, scale = vectors * lax.rsqrt(gains)[None, None], power_scale(manifold, scale) / gains
    # A source that fills its cell in one band alone has an occupancy of 1 / bands, and must outlast the penalty.
    penalty = _PENALTY_SHARE * min(len(covariance) / len(centres), 0.5 / kept, 0.02)
    covariance, vectors, coherence = jax.tree.map(
        lambda leaf: jnp.moveaxis(leaf, -1, 0), (covariance, vectors, coherence)
    )
    powers, noise_powers = fit_cells(
        covariance, vectors, coherence, Schedule(_ITERATIONS // min(kept, 2), _FIRST_SHARE, penalty)
    )
    return jnp.sum(powers * scale[:, None], axis=0), jnp.sum(noise_powers * scale)


def _loudest_of_each_group(scale: Array, groups: int) -> tuple[Array, Array]:
    """Of each run of neighbouring bands, the loudest, and the power of them all."""
    members = (np.arange(len(scale)) * groups // len(scale))[None] == np.arange(groups)[:, None]
    shares = jnp.where(members, scale[None], 0)
    return shares.argmax(1), shares.sum(1)


# ~ A spatial spectrum that needs no source count: the likelihood, maximised over powers on a grid.

# Cells in a beamwidth (1/N): a source between two cells is then fitted to about -40 dB.
_SPECTRUM_CELLS_PER_BEAMWIDTH = 8
# A short array still gets cells of about half a degree.
_SPECTRUM_MIN_CELLS = 256
# Plotted points in a cell, enough for a smooth peak.
_SPECTRUM_POINTS_PER_CELL = 4
# A peak's standard deviation in cells, so that a source shared by neighbouring cells shows its whole power.
_SPECTRUM_PEAK_WIDTH = 1.2
# By then each source has gathered into a few cells, even with twice as many sources as sensors. Equal powers in every
# cell look like white noise, so the cells start with little.
_SCHEDULE = Schedule(iterations=200, initial_share=1e-3)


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
    """Power against direction, from the data alone. It works with more sources than sensors and with one snapshot.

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

    Example:
        >>> from mesa_jax import Scene, mra
        >>> result = spectrum(Scene.from_angles([20], snr_db=10).covariance(mra(6)), mra(6))
        >>> round(float(result.angles_deg[result.powers.argmax()]))
        20
    """
    covariance = checked_covariance(covariance, array)
    real = jnp.finfo(covariance.dtype).dtype
    if elevations_deg is not None and not array.elevation:
        raise InputError("elevations_deg needs a SensorArray or a MeasuredArray with elevation=True.")
    if not has_grid(array):
        sizes, whole = sizes_for(array), angles_deg is None and elevations_deg is None
        around, up = default_axes(array, sizes)
        angles = _axis("angles_deg", around if angles_deg is None else angles_deg, 360, "+x", real)
        up_deg = up if elevations_deg is None else elevations_deg
        elevations = None if up_deg is None else _axis("elevations_deg", up_deg, 90, "the xy plane", real)
        powers = powers_towards(angles, elevations, covariance, array, sizes, whole)
        return Spectrum(None, angles, powers, elevations)  # type: ignore[arg-type]
    if angles_deg is None:
        edge, cells = _grid(array)
        frequencies = jnp.linspace(-edge, edge, _SPECTRUM_POINTS_PER_CELL * cells + 1, dtype=real)
        angles = array.to_angles_deg(frequencies)
    else:
        angles = _axis("angles_deg", angles_deg, 90, "broadside", real)
        frequencies = array.to_frequencies(angles)
    return Spectrum(frequencies, angles, _powers_at(frequencies, covariance, array))


def _axis(name: str, values: ArrayLike, limit: int, origin: str, real: DTypeLike) -> Array:
    angles, concrete = jnp.atleast_1d(as_real(values)).astype(real), known(values)
    if angles.ndim != 1 or (concrete is not None and not (abs(concrete) <= limit).all()):
        raise InputError(f"{name} must be a vector of angles within {limit} degrees of {origin}.")
    return angles


def _grid(array: LinearArray) -> tuple[float, int]:
    """The highest frequency that is visible and unambiguous, and the number of cells up to it on both sides."""
    edge = highest_frequency(array)
    return edge, max(_SPECTRUM_MIN_CELLS, math.ceil(2 * edge * array.aperture * _SPECTRUM_CELLS_PER_BEAMWIDTH))


@jax.jit
def _powers_at(frequencies: Array, covariance: Array, array: LinearArray) -> Array:
    edge, cells = _grid(array)
    width, step = 2 * edge / cells, grid_step(array)
    centres = (jnp.arange(cells, dtype=frequencies.dtype) + 0.5) * width - edge
    steering = from_origin(array).steering(centres)
    gain = abs2(steering).mean()
    distances = wrap(step * (frequencies[:, None] - centres[None])) / step
    peaks = jnp.exp(-0.5 * (distances / (_SPECTRUM_PEAK_WIDTH * width)) ** 2)

    def one(matrix: Array) -> Array:
        screened = screen(matrix)
        powers, noise_power = fit_cells(screened.covariance[None], steering[None] * lax.rsqrt(gain), None, _SCHEDULE)
        curve = matmul(peaks, powers.T)[:, 0] + noise_power[0] / array.num_sensors
        return jnp.where(screened.valid, curve * (screened.scale / gain), jnp.nan)

    return over_trials(one, covariance.shape[:-2], covariance)
