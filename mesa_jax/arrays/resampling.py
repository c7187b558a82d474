"""From a table's own directions to a spline on an even grid, and what the table says of the array. All NumPy.

A column's length and its direction are interpolated apart, the direction once the columns' common phases agree. So
the phases may be anything, and all the sensors may share a null.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mesa_jax.arrays.sphere import as_directions, towards
from mesa_jax.arrays.table import Table, in_step

# Azimuths were not measured across a gap that is wider than this many usual gaps and this many degrees.
_HOLE = (3, 30)
# Grid steps in a usual gap, on the circle and on the sphere; and the finest steps there, in degrees.
_REFINEMENT, _FINEST_DEG = (4, 2), (0.05, 1.5)
# Knots beyond each end while the spline is solved, whose effect falls fourfold with each; and those that are kept.
_MARGIN, _KEPT_MARGIN = 8, 2
# The sphere's interpolant is one dense system, so a finer table is thinned to this many directions.
_MOST_ON_SPHERE = 3000
# A column's length is held above this share of the longest, and below the second share it holds no direction.
_DEEPEST_NULL, _SILENT = 1e-3, 1e-9
# In radians between neighbouring columns. On a uniform line the end sensors then turn by a quarter cycle a step.
_COARSE = 0.9
# A beam is this many radians of change in the steering vector wide: 1.8 on a uniform line, and 2.2 on a circle.
_BEAM = 2.0


class Resampled(NamedTuple):
    """The fields of a `Manifold` that a table sets."""

    table: np.ndarray
    knots: np.ndarray
    levels: np.ndarray
    beamwidth: np.ndarray
    coherence: np.ndarray
    sector: np.ndarray | None
    limits: np.ndarray | None


def resampled(table: Table, elevation: bool) -> Resampled:
    """For azimuth alone, or for elevation too."""
    from scipy.ndimage import spline_filter1d

    table, on_sphere = _usable(table, elevation)
    responses = table.responses.reshape(-1, *table.responses.shape[-2:])
    lengths = np.linalg.norm(responses, axis=1, keepdims=True)
    levels, columns = (lengths**2).mean((1, 2)) / responses.shape[1], responses / lengths
    middle, half = _azimuth_span(table)
    near, gaps = _neighbours(table.units, on_sphere)
    beamwidth, gap = _beamwidth(columns, near, gaps), float(np.median(gaps[:, 0]))
    low, high = _elevation_span(table, gap) if on_sphere else (0.0, 0.0)
    step = max(gap / _REFINEMENT[on_sphere], math.radians(_FINEST_DEG[on_sphere]))
    (around, across), (up, rise) = _axis(half, step), _axis((high - low) / 2, step) if elevation else (np.zeros(1), 1)
    knots = np.array([[middle, across], [(low + high) / 2 * elevation, rise]])

    lengths = lengths / np.sqrt(levels)[:, None, None]
    if on_sphere:
        grid = as_directions(*np.meshgrid(np.degrees(middle + around), np.degrees(knots[1, 0] + up)))
        values = _over_sphere(table.units, columns, lengths, towards(grid))
    else:
        offsets = (np.radians(table.angles_deg) - middle + math.pi) % (2 * math.pi) - math.pi
        values = _round_circle(offsets, columns, lengths, half == math.pi)(around)[None]
    values = values[:, :, :-1] * np.maximum(values[:, :, -1:].real, _DEEPEST_NULL * lengths.max((1, 2)))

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
        limits=np.array([[_height(low)], [_height(high)]]) if elevation else None,
    )


def _height(elevation: float) -> float:
    """A limit's sine. A pole is no limit."""
    return math.sin(elevation) * (2 if abs(elevation) == math.pi / 2 else 1)


def _usable(table: Table, elevation: bool) -> tuple[Table, bool]:
    """The directions to interpolate between, and whether they are spread over the sphere."""
    lengths = np.linalg.norm(table.responses, axis=-2).reshape(-1, len(table.angles_deg))
    heard = (lengths > _SILENT * lengths.max(1, keepdims=True)).all(0)
    if heard.sum() < 4:
        raise ValueError("The table's responses are zero in nearly every direction, or throughout one of its bands.")
    table = table.columns(heard)
    heights = np.zeros(1) if table.elevations_deg is None else table.elevations_deg
    if np.ptp(heights) < 0.01:
        if elevation:
            raise ValueError("The table was measured at one elevation, so it cannot give others. Leave elevation out.")
        return table, False
    if not elevation and (level := np.abs(heights) < 0.01).sum() >= max(len(heights) ** 0.5 / 2, 4):
        return table.columns(level), False
    if not elevation and not heights.min() <= 0 <= heights.max():
        raise ValueError("The table has no level directions. Ask for elevation too, or give those of one elevation.")
    if np.linalg.matrix_rank(table.units - table.units.mean(0), 1e-6) < 3:
        raise ValueError("The table's directions lie in one plane that is not level. Give its angles as azimuths.")
    return table, True


def _azimuth_span(table: Table) -> tuple[float, float]:
    """The middle and the half width of the azimuths that were measured."""
    azimuths = np.unique(np.round(table.angles_deg[np.abs(table.units[:, 2]) < 0.999] % 360, 6))
    gaps = np.diff(azimuths, append=azimuths[0] + 360)
    holes = np.flatnonzero((gaps > max(_HOLE[0] * np.median(gaps), _HOLE[1])) | (gaps >= 180))
    if len(holes) > 1:
        named = " and ".join(f"from {azimuths[hole]:g} to {azimuths[hole] + gaps[hole]:g}" for hole in holes[:2])
        raise ValueError(f"The table has no azimuths {named} degrees. It may have one such gap: keep one sector.")
    if not len(holes):
        return 0.0, math.pi
    first, width = azimuths[holes[0]] + gaps[holes[0]], 360 - gaps[holes[0]]
    return math.radians((first + width / 2 + 180) % 360 - 180), math.radians(width / 2)


def _elevation_span(table: Table, gap: float) -> tuple[float, float]:
    """The lowest and the highest. A pole counts as measured if the table comes within a usual gap of it."""
    ends = np.radians([np.min(table.elevations_deg), np.max(table.elevations_deg)])  # type: ignore[arg-type]
    low, high = np.where(math.pi / 2 - np.abs(ends) < 1.01 * gap, np.sign(ends) * math.pi / 2, ends)
    return float(low), float(high)


def _axis(half: float, step: float) -> tuple[np.ndarray, float]:
    """Even offsets that reach this far to each side and have a margin, and their step."""
    count = math.ceil(half / step - 1e-6)
    return np.arange(-count - _MARGIN, count + _MARGIN + 1) * half / count, half / count


def _neighbours(units: np.ndarray, on_sphere: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each direction's nearest others, and the angles to them."""
    from scipy.spatial import KDTree

    chords, near = KDTree(units).query(units, min(len(units), 7 if on_sphere else 3))
    return near[:, 1:], 2 * np.arcsin(np.minimum(chords[:, 1:] / 2, 1))


def _beamwidth(columns: np.ndarray, near: np.ndarray, gaps: np.ndarray) -> float:
    """From how fast the columns turn. A few directions, as in a null, may turn faster and decide nothing."""
    near, gaps = near[:, :4], gaps[:, :4]
    likeness = np.stack([np.abs((columns.conj() * columns[..., other]).sum(1)) for other in near.T], axis=2)
    turns = np.arccos(np.minimum(likeness, 1))
    if np.quantile(turns.max(2), 0.8, axis=1).mean() > _COARSE:
        warnings.warn(
            f"The table is too coarse for the array's aperture: its columns, {np.degrees(np.median(gaps)):.3g} degrees "
            "apart, are so unlike that angles between them may be wrong. Measure at finer steps.",
            stacklevel=4,
        )
    return _BEAM / max(float(np.quantile((turns / gaps).max(2), 0.9, axis=1).max()), _BEAM)


def _round_circle(
    offsets: np.ndarray, columns: np.ndarray, lengths: np.ndarray, closed: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """A quintic spline, which gives `(offsets, M + 1, bands)`: the columns, and last their lengths."""
    from scipy.interpolate import make_interp_spline

    order = np.argsort(offsets)
    order = np.append(order, order[0]) if closed else order
    offsets, columns = offsets[order], in_step(columns[..., order], axis=2)
    if closed:  # What the phase has gained on the way round is spread evenly.
        offsets[-1] += 2 * math.pi
        gained = np.angle((columns[..., :1].conj() * columns[..., -1:]).sum(1, keepdims=True))
        columns = columns * np.exp(-1j * gained * (offsets - offsets[0]) / (2 * math.pi))
        columns[..., -1] = columns[..., 0]
    values, degree = np.concatenate([columns, lengths[..., order]], axis=1).T, 5 if len(order) > 8 else 3
    spline = make_interp_spline(offsets, values.copy().view(float), k=degree, bc_type="periodic" if closed else None)
    return lambda places: spline(places).view(complex)


def _over_sphere(units: np.ndarray, columns: np.ndarray, lengths: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`(..., M + 1, bands)` at `(..., 3)` places, by cubic radial basis functions."""
    from scipy.interpolate import RBFInterpolator

    kept = _evenly(units, _MOST_ON_SPHERE)
    units, columns = units[kept], columns[..., kept]
    near = _neighbours(units, True)[0]
    values = np.concatenate([[_in_phase(band, near) for band in columns], lengths[..., kept]], axis=1).T
    interpolant = RBFInterpolator(units, values.copy().view(float), kernel="cubic")
    return interpolant(places.reshape(-1, 3)).view(complex).reshape(*places.shape[:-1], *values.shape[1:])


def _evenly(units: np.ndarray, most: int) -> list[int]:
    """Directions that are each the furthest from those before, until they crowd, as a grid's do near a pole."""
    kept, nearest = [0], units @ units[0]
    while len(kept) < most and nearest.min() < math.cos(math.radians(_FINEST_DEG[1])):
        kept.append(int(nearest.argmin()))
        nearest = np.maximum(nearest, units @ units[kept[-1]])
    return kept


def _in_phase(columns: np.ndarray, near: np.ndarray) -> np.ndarray:
    """`(M, directions)` with the common phases at which neighbours agree best: the lowest mode of their Laplacian."""
    from scipy.sparse import csr_array, diags_array
    from scipy.sparse.linalg import eigsh

    own, other = np.repeat(np.arange(len(near)), near.shape[1]), near.ravel()
    links = csr_array(((columns[:, own].conj() * columns[:, other]).sum(0), (own, other)), shape=(len(near),) * 2)
    links = links + links.conj().T
    laplacian = (diags_array(abs(links).sum(1)) - links).tocsc()
    mode = eigsh(laplacian, 1, sigma=-1e-6, v0=columns.sum(0).conj() + 1e-3)[1][:, 0]
    return columns * np.exp(1j * np.angle(mode))[None]
