"""The spectrum of an array with no grid: its cells, the directions at which it is drawn, and its value there."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax.arrays.directions import allowed, heights, is_outside
from mesa_jax.arrays.grid import CHUNK, grid_chunk, num_depths
from mesa_jax.arrays.manifold import Manifold, far, in_bands, manifold_of, power_scale, steering
from mesa_jax.arrays.near import units_of
from mesa_jax.arrays.sensors import AnyArray, band_axis
from mesa_jax.arrays.space import unit_vectors
from mesa_jax.baselines.cells import Schedule, fit_cells
from mesa_jax.batching.compiling import quick_jit
from mesa_jax.estimates.checks import trial_axes
from mesa_jax.estimates.fields import screen_bands
from mesa_jax.estimates.frame import over_trials
from mesa_jax.linalg.lanes import abs2, matmul
from mesa_jax.pytree import known, replaced

# Each pair is for azimuth alone, and with elevation. Cells in a beamwidth along each angle:
_CELLS_PER_BEAMWIDTH = (8, 6)
# A small array still gets cells of 1.4 degrees, or of 4.5 on the sphere.
_LEAST_CELLS = (256, 2048)
# The aperture, in wavelengths, that is assumed of a traced array. Its grid serves up to twice as much.
_TRACED_APERTURE = (16, 3)
# Plotted points in a cell, and a peak's standard deviation in cells.
_POINTS_PER_CELL, _PEAK_WIDTH = (4, 2), 1.2
# Cells x bands x sensors^2 that take about ten seconds, and cells x bands x sensors that take 2 GB.
_USUAL_WORK, _MOST_ENTRIES = 2**26, 2**25
# Thinning stops at this many bands, which still tell a source from its aliases.
_LEAST_BANDS = 8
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
    kept = min(bands, max(int(affordable / max(wanted, _LEAST_CELLS[sphere])), _LEAST_BANDS))
    cells = max(min(wanted, affordable / kept), wanted / 2 ** (1 + sphere), _LEAST_CELLS[sphere])
    if cells * depths * kept * array.num_sensors > _MOST_ENTRIES * (1 + mirrored):
        raise ValueError(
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
