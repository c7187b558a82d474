"""A measured response as a cubic B-spline on an even grid: fitted to a table in NumPy, and evaluated in JAX too.

A column's norm and its unit vector are interpolated apart, the unit vector once the columns' common phases agree. So
the phases may be anything, and all the sensors may share a null.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mesa_jax._checks import InputError, warn
from mesa_jax._pytree import numpy_for
from mesa_jax.arrays.coordinates import as_directions, towards
from mesa_jax.arrays.tables import MIN_DIRECTIONS, Table, align_phases

# Azimuths count as not measured across a gap that is wider than this many median gaps and this many degrees.
_MAX_GAP = (3, 30)
# Grid steps in a median gap, on the circle and on the sphere; and the finest steps there, in degrees.
_STEPS_PER_GAP, _MIN_STEP_DEG = (4, 2), (0.05, 1.5)
# Knots beyond each end while the spline is solved, whose effect falls fourfold with each; and those that are kept.
_MARGIN, _KEPT_MARGIN = 8, 2
# The sphere's interpolant is one dense system, so a finer table is thinned to this many directions.
_MAX_ON_SPHERE = 3000
# A column's norm is held above this share of the longest, and below the second share it holds no direction.
_MIN_NORM, _ZERO_NORM = 1e-3, 1e-9
# The largest angle between neighbouring columns, in radians.
# On a uniform line the end sensors then turn by a quarter cycle a step.
_MAX_COLUMN_ANGLE = 0.9
# A beam is this many radians of change in the steering vector wide: 1.8 on a uniform line, and 2.2 on a circle.
_COLUMN_ANGLE_PER_BEAMWIDTH = 2.0


class Resampled(NamedTuple):
    """A table's spline, and the other fields of a `Manifold` that a table sets."""

    table: np.ndarray
    knots: np.ndarray
    levels: np.ndarray
    beamwidth: np.ndarray
    coherence: np.ndarray
    sector: np.ndarray | None
    limits: np.ndarray | None


def interpolated(coefficients: Any, knots: Any, azimuths: Any, elevations: Any = None) -> Any:
    """Evaluate the spline at `(K, 1)` or `(K, bands)` angles, as `(M, K, bands)`. In NumPy if nothing is traced.

    Args:
        coefficients: `(rows, columns, M, bands)`. It has no lanes, though the other arguments may.
        knots: `(2, 2, 1)`: for azimuth and for elevation, the angle at the grid's middle and its step, in radians.
        azimuths, elevations: In radians.
    """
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
    """Return the four knots around points that are this many steps from the middle, and their weights."""
    position = xp.clip(steps + (size - 1) / 2, 1, size - 2)
    first = xp.minimum(xp.floor(xp.nan_to_num(position, nan=1)), size - 3)
    after, before = position - first, 1 - (position - first)
    weights = [before**3, 4 + after**2 * (3 * after - 6), 4 + before**2 * (3 * before - 6), after**3]
    return xp.stack([first.astype("int32") + tap for tap in range(-1, 3)]), xp.stack(weights) / 6


def resampled(table: Table, elevation: bool) -> Resampled:
    """Fit the spline to a table, over azimuth alone or over elevation too."""
    from scipy.ndimage import spline_filter1d

    table, on_sphere = _usable_directions(table, elevation)
    responses = table.responses.reshape(-1, *table.responses.shape[-2:])
    norms = np.linalg.norm(responses, axis=1, keepdims=True)
    levels, columns = (norms**2).mean((1, 2)) / responses.shape[1], responses / norms
    middle, half = _azimuth_span(table)
    near, gaps = _neighbours(table.units, on_sphere)
    beamwidth, gap = _beamwidth(columns, near, gaps), float(np.median(gaps[:, 0]))
    low, high = _elevation_span(table, gap) if on_sphere else (0.0, 0.0)
    step = max(gap / _STEPS_PER_GAP[on_sphere], math.radians(_MIN_STEP_DEG[on_sphere]))
    around, across = _grid_axis(half, step)
    up, rise = _grid_axis((high - low) / 2, step) if elevation else (np.zeros(1), 1)
    knots = np.array([[middle, across], [(low + high) / 2 * elevation, rise]])

    norms = norms / np.sqrt(levels)[:, None, None]
    if on_sphere:
        grid = as_directions(*np.meshgrid(np.degrees(middle + around), np.degrees(knots[1, 0] + up)))
        values = _interpolate_on_sphere(table.units, columns, norms, towards(grid))
    else:
        offsets = (np.radians(table.angles_deg) - middle + math.pi) % (2 * math.pi) - math.pi
        values = _circle_interpolant(offsets, columns, norms, half == math.pi)(around)[None]
    values = values[:, :, :-1] * np.maximum(values[:, :, -1:].real, _MIN_NORM * norms.max((1, 2)))

    cut = slice(_MARGIN - _KEPT_MARGIN, _KEPT_MARGIN - _MARGIN)
    inside = values[slice(_MARGIN, -_MARGIN) if elevation else slice(None), _MARGIN:-_MARGIN]
    areas = np.cos(knots[1, 0] + up[_MARGIN:-_MARGIN]) if elevation else np.ones(1)
    coherence = np.einsum("rcmb,rcnb->mnb", areas[:, None, None, None] * inside, inside.conj(), optimize=True)
    values = spline_filter1d(values, axis=1, output=complex)[:, cut]
    return Resampled(
        table=spline_filter1d(values, axis=0, output=complex)[cut] if elevation else values,
        knots=knots[..., None],
        levels=levels,
        beamwidth=np.array([beamwidth]),
        coherence=coherence / np.einsum("mmb->b", coherence).real * len(coherence),
        sector=None if half == math.pi else np.array([[middle], [half]]),
        limits=np.array([[_limit_sine(low)], [_limit_sine(high)]]) if elevation else None,
    )


def _limit_sine(elevation: float) -> float:
    """Return the sine of an elevation limit. A pole is no limit, so it gets a value that no sine reaches."""
    return math.sin(elevation) * (2 if abs(elevation) == math.pi / 2 else 1)


def _usable_directions(table: Table, elevation: bool) -> tuple[Table, bool]:
    """Return the table's directions that are to be interpolated, and whether they are spread over the sphere."""
    norms = np.linalg.norm(table.responses, axis=-2).reshape(-1, len(table.angles_deg))
    nonzero = (norms > _ZERO_NORM * norms.max(1, keepdims=True)).all(0)
    if nonzero.sum() < MIN_DIRECTIONS:
        raise InputError("The table's responses are zero in nearly every direction, or throughout one of its bands.")
    table = table.columns(nonzero)
    heights = np.zeros(1) if table.elevations_deg is None else table.elevations_deg
    if np.ptp(heights) < 0.01:
        if elevation:
            raise InputError("The table was measured at one elevation, so it cannot give others. Leave elevation out.")
        return table, False
    if not elevation and (level := np.abs(heights) < 0.01).sum() >= max(len(heights) ** 0.5 / 2, 4):
        return table.columns(level), False
    if not elevation and not heights.min() <= 0 <= heights.max():
        raise InputError("The table has no level directions. Ask for elevation too, or give those of one elevation.")
    if np.linalg.matrix_rank(table.units - table.units.mean(0), 1e-6) < 3:
        raise InputError("The table's directions lie in one plane that is not level. Give its angles as azimuths.")
    return table, True


def _azimuth_span(table: Table) -> tuple[float, float]:
    """Return the middle and the half width of the azimuths that were measured, in radians."""
    azimuths = np.unique(np.round(table.angles_deg[np.abs(table.units[:, 2]) < 0.999] % 360, 6))
    gaps = np.diff(azimuths, append=azimuths[0] + 360)
    holes = np.flatnonzero((gaps > max(_MAX_GAP[0] * np.median(gaps), _MAX_GAP[1])) | (gaps >= 180))
    if len(holes) > 1:
        named = " and ".join(f"from {azimuths[hole]:g} to {azimuths[hole] + gaps[hole]:g}" for hole in holes[:2])
        raise InputError(f"The table has no azimuths {named} degrees. It may have one such gap: keep one sector.")
    if not len(holes):
        return 0.0, math.pi
    first, width = azimuths[holes[0]] + gaps[holes[0]], 360 - gaps[holes[0]]
    return math.radians((first + width / 2 + 180) % 360 - 180), math.radians(width / 2)


def _elevation_span(table: Table, gap: float) -> tuple[float, float]:
    """Return the lowest and the highest elevation. A pole counts if the table comes within a median gap of it."""
    ends = np.radians([np.min(table.elevations_deg), np.max(table.elevations_deg)])  # type: ignore[arg-type]
    low, high = np.where(math.pi / 2 - np.abs(ends) < 1.01 * gap, np.sign(ends) * math.pi / 2, ends)
    return float(low), float(high)


def _grid_axis(half: float, step: float) -> tuple[np.ndarray, float]:
    """Return even offsets that reach `half` to each side and have a margin, and their step."""
    count = math.ceil(half / step - 1e-6)
    return np.arange(-count - _MARGIN, count + _MARGIN + 1) * half / count, half / count


def _neighbours(units: np.ndarray, on_sphere: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return each direction's nearest others, and the angles to them."""
    from scipy.spatial import KDTree

    chords, near = KDTree(units).query(units, min(len(units), 7 if on_sphere else 3))
    return near[:, 1:], 2 * np.arcsin(np.minimum(chords[:, 1:] / 2, 1))


def _beamwidth(columns: np.ndarray, near: np.ndarray, gaps: np.ndarray) -> float:
    """Estimate the beamwidth from how fast the columns change with direction, and warn of a coarse table.

    A few directions, as in a null, may change faster and decide nothing.
    """
    near, gaps = near[:, :4], gaps[:, :4]
    correlation = np.stack([np.abs((columns.conj() * columns[..., other]).sum(1)) for other in near.T], axis=2)
    column_angles = np.arccos(np.minimum(correlation, 1))
    if np.quantile(column_angles.max(2), 0.8, axis=1).mean() > _MAX_COLUMN_ANGLE:
        warn(
            f"The table is too coarse for the array's aperture: its columns, {np.degrees(np.median(gaps)):.3g} degrees "
            "apart, are so unlike that angles between them may be wrong. Measure at finer steps."
        )
    rate = float(np.quantile((column_angles / gaps).max(2), 0.9, axis=1).max())
    return _COLUMN_ANGLE_PER_BEAMWIDTH / max(rate, _COLUMN_ANGLE_PER_BEAMWIDTH)


def _circle_interpolant(
    offsets: np.ndarray, columns: np.ndarray, norms: np.ndarray, closed: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a quintic spline over azimuth. It gives `(offsets, M + 1, bands)`: the columns, then their norms."""
    from scipy.interpolate import make_interp_spline

    order = np.argsort(offsets)
    order = np.append(order, order[0]) if closed else order
    offsets, columns = offsets[order], align_phases(columns[..., order], axis=2)
    if closed:  # What the phase has gained on the way round is spread evenly.
        offsets[-1] += 2 * math.pi
        gained = np.angle((columns[..., :1].conj() * columns[..., -1:]).sum(1, keepdims=True))
        columns = columns * np.exp(-1j * gained * (offsets - offsets[0]) / (2 * math.pi))
        columns[..., -1] = columns[..., 0]
    values, degree = np.concatenate([columns, norms[..., order]], axis=1).T, 5 if len(order) > 8 else 3
    spline = make_interp_spline(offsets, values.copy().view(float), k=degree, bc_type="periodic" if closed else None)
    return lambda points: spline(points).view(complex)


def _interpolate_on_sphere(units: np.ndarray, columns: np.ndarray, norms: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Interpolate the columns and their norms to `(..., 3)` points, by cubic radial basis functions.

    The result is `(..., M + 1, bands)`.
    """
    from scipy.interpolate import RBFInterpolator

    kept = _farthest_points(units, _MAX_ON_SPHERE)
    units, columns = units[kept], columns[..., kept]
    near = _neighbours(units, True)[0]
    values = np.concatenate([[_synchronise_phases(band, near) for band in columns], norms[..., kept]], axis=1).T
    interpolant = RBFInterpolator(units, values.copy().view(float), kernel="cubic")
    return interpolant(points.reshape(-1, 3)).view(complex).reshape(*points.shape[:-1], *values.shape[1:])


def _farthest_points(units: np.ndarray, max_count: int) -> list[int]:
    """Choose directions by farthest-point sampling, until they crowd, as a grid's do near a pole."""
    kept, nearest = [0], units @ units[0]
    while len(kept) < max_count and nearest.min() < math.cos(math.radians(_MIN_STEP_DEG[1])):
        kept.append(int(nearest.argmin()))
        nearest = np.maximum(nearest, units @ units[kept[-1]])
    return kept


def _synchronise_phases(columns: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Return `(M, directions)` columns with the common phases at which neighbours agree best.

    Those are the phases of the lowest mode of the neighbour graph's Laplacian.
    """
    from scipy.sparse import csr_array, diags_array
    from scipy.sparse.linalg import eigsh

    own, other = np.repeat(np.arange(len(near)), near.shape[1]), near.ravel()
    links = csr_array(((columns[:, own].conj() * columns[:, other]).sum(0), (own, other)), shape=(len(near),) * 2)
    links = links + links.conj().T
    laplacian = (diags_array(abs(links).sum(1)) - links).tocsc()
    mode = eigsh(laplacian, 1, sigma=-1e-6, v0=columns.sum(0).conj() + 1e-3)[1][:, 0]
    return columns * np.exp(1j * np.angle(mode))[None]
