"""An array's response as it was measured: a column for each direction, in each band. All of this is NumPy."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax._pytree import known
from mesa_jax.arrays.coordinates import as_directions, towards

# Unit vectors closer than this are one direction.
_SAME_DIRECTION = 1e-6
_MIN_DIRECTIONS = 4
# A frequency within this share of one of the table's is that one.
_SAME_FREQUENCY = 0.01
# Numbers in a table. Preparing so many takes about a minute and a few gigabytes.
MAX_ENTRIES = 2**26


class Table(NamedTuple):
    """`([bands,] M, directions)` responses; each direction's azimuth and any elevation; and any frequencies."""

    responses: np.ndarray
    angles_deg: np.ndarray
    elevations_deg: np.ndarray | None = None
    frequencies_hz: np.ndarray | None = None

    @property
    def units(self) -> np.ndarray:
        """`(directions, 3)`."""
        return towards(as_directions(self.angles_deg, self.elevations_deg))

    def columns(self, kept: np.ndarray) -> "Table":
        """Only these directions."""
        elevations = None if self.elevations_deg is None else self.elevations_deg[kept]
        return Table(self.responses[..., kept], self.angles_deg[kept], elevations, self.frequencies_hz)

    def covers(self, frequencies_hz: np.ndarray) -> np.ndarray:
        """Which frequencies lie within the table's."""
        own = np.asarray(self.frequencies_hz)
        return np.abs(np.clip(frequencies_hz, own.min(), own.max()) / frequencies_hz - 1) <= _SAME_FREQUENCY

    def at(self, frequencies_hz: Any) -> "Table":
        """The table at one frequency or in several bands, by a spline through its own."""
        from scipy.interpolate import make_interp_spline

        wanted, own = checked_frequencies(frequencies_hz), self.frequencies_hz
        if own is None:
            raise InputError("The table does not give its frequencies, so it cannot be read at others.")
        order = np.argsort(np.atleast_1d(own))
        own, responses = np.atleast_1d(own)[order], self.responses.reshape(-1, *self.responses.shape[-2:])[order]
        if (outside := ~self.covers(wanted)).any():
            covered = f"{own[0]:.6g}" + f" to {own[-1]:.6g}" * (len(own) > 1)
            raise InputError(f"{wanted[outside][0]:.6g} Hz is outside the table, which was measured at {covered} Hz.")
        spline = make_interp_spline(own, in_step(responses, axis=0), k=min(len(own) - 1, 3))
        return self._replace(responses=spline(np.clip(wanted, own[0], own[-1])), frequencies_hz=wanted)


def in_step(responses: np.ndarray, axis: int) -> np.ndarray:
    """`(bands, M, directions)` with each column's common phase matched to that of the one before it on this axis."""
    turns = np.angle((np.roll(responses, 1, axis).conj() * responses).sum(1, keepdims=True))
    return responses * np.exp(-1j * (np.cumsum(turns, axis) - np.take(turns, [0], axis)))


def checked_table(responses: Any, angles_deg: Any, elevations_deg: Any = None, frequencies_hz: Any = None) -> Table:
    """A table in double precision, with finite values and distinct directions. A pole counts once."""
    values = _numbers("responses", responses, "iufc").astype(complex)
    if values.ndim not in (2, 3) or values.shape[-2] < 2 or not values.size:
        raise InputError(
            f"responses must have shape ([bands,] sensors, directions), with two or more sensors; got {values.shape}."
        )
    if values.size > MAX_ENTRIES:
        raise InputError(f"The table has {values.size:,} numbers, above the limit of {MAX_ENTRIES:,}. Thin it.")
    azimuths = _angles("angles_deg", angles_deg, 360, values.shape)
    elevations = None if elevations_deg is None else _angles("elevations_deg", elevations_deg, 90, values.shape)
    hertz = None if frequencies_hz is None else checked_frequencies(frequencies_hz)
    if hertz is not None and (hertz.size != values[..., 0, 0].size or len(np.unique(hertz)) < hertz.size):
        raise InputError(
            f"frequencies_hz must hold a different value for each of the table's {values[..., 0, 0].size} bands; "
            f"got {len(np.unique(hertz))} different ones among {hertz.size}."
        )
    if (bad := ~np.isfinite(values)).any():
        *_, sensor, column = np.argwhere(bad)[0]
        raise InputError(
            f"The response of sensor {sensor} at {azimuths[column]:g} degrees is NaN or infinite. "
            "Leave that direction out of the table."
        )
    return _distinct(Table(values, azimuths, elevations, None if hertz is None else hertz.reshape(values.shape[:-2])))


def _distinct(table: Table) -> Table:
    from scipy.spatial import KDTree

    units = table.units
    at_pole = np.hypot(units[:, 0], units[:, 1]) < _SAME_DIRECTION
    firsts = [np.argmax(at_pole & (units[:, 2] * side > 0)) for side in (1, -1)]
    table = table.columns(~at_pole | np.isin(np.arange(len(units)), firsts))
    if len(table.angles_deg) < _MIN_DIRECTIONS:
        raise InputError(f"A table needs at least {_MIN_DIRECTIONS} directions; got {len(table.angles_deg)}.")
    gaps, nearest = KDTree(table.units).query(table.units, 2)
    if (repeats := np.flatnonzero(gaps[:, 1] < _SAME_DIRECTION)).size:
        first, second = table.angles_deg[np.sort(nearest[repeats[0]])]
        raise InputError(
            f"The table has repeated directions, such as the azimuths {first:g} and {second:g}. "
            "Keep one column for each, or give the elevations that tell them apart."
        )
    return table


def _numbers(name: str, values: Any, kinds: str = "iuf") -> np.ndarray:
    try:
        numbers = known(values)
    except ValueError:
        raise InputError(f"{name} must be numbers, with as many in every row.") from None
    if numbers is None:
        raise InputError(f"{name} is traced. Build the MeasuredArray outside jit, and pass it as an argument.")
    if numbers.dtype.kind not in kinds:
        raise InputError(f"{name} must be {'' if 'c' in kinds else 'real '}numbers; got {numbers.dtype}.")
    return numbers


def _angles(name: str, values: Any, limit: int, shape: tuple[int, ...]) -> np.ndarray:
    angles = _numbers(name, values).astype(float)
    if angles.shape != shape[-1:] and (angles.ndim or name == "angles_deg"):
        hint = " Put the directions on the last axis." * (angles.ndim == 1 and len(angles) in shape)
        raise InputError(f"{name} has shape {angles.shape}, but the responses have {shape[-1]} directions.{hint}")
    if not (inside := np.abs(angles) <= limit).all():
        raise InputError(f"{name} must be finite and within {limit} degrees of zero; got {angles[~inside][0]:g}.")
    return np.broadcast_to(angles, shape[-1:])


def checked_frequencies(values: Any) -> np.ndarray:
    """One frequency, or a vector of them."""
    hertz = _numbers("frequencies_hz", values).astype(float)
    if hertz.ndim > 1 or not hertz.size or not (np.isfinite(hertz) & (hertz > 0)).all():
        raise InputError("frequencies_hz must be a finite positive number, or a vector of them.")
    return hertz


# ~ From a table's own directions to a spline on an even grid, and what the table says of the array. All NumPy.
# ~
# ~ A column's length and its direction are interpolated apart, the direction once the columns' common phases agree. So
# ~ the phases may be anything, and all the sensors may share a null.

# Azimuths were not measured across a gap that is wider than this many usual gaps and this many degrees.
_HOLE = (3, 30)
# Grid steps in a usual gap, on the circle and on the sphere; and the finest steps there, in degrees.
_REFINEMENT, _FINEST_DEG = (4, 2), (0.05, 1.5)
# Knots beyond each end while the spline is solved, whose effect falls fourfold with each; and those that are kept.
_MARGIN, _KEPT_MARGIN = 8, 2
# The sphere's interpolant is one dense system, so a finer table is thinned to this many directions.
_MAX_ON_SPHERE = 3000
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
        raise InputError("The table's responses are zero in nearly every direction, or throughout one of its bands.")
    table = table.columns(heard)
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
    """The middle and the half width of the azimuths that were measured."""
    azimuths = np.unique(np.round(table.angles_deg[np.abs(table.units[:, 2]) < 0.999] % 360, 6))
    gaps = np.diff(azimuths, append=azimuths[0] + 360)
    holes = np.flatnonzero((gaps > max(_HOLE[0] * np.median(gaps), _HOLE[1])) | (gaps >= 180))
    if len(holes) > 1:
        named = " and ".join(f"from {azimuths[hole]:g} to {azimuths[hole] + gaps[hole]:g}" for hole in holes[:2])
        raise InputError(f"The table has no azimuths {named} degrees. It may have one such gap: keep one sector.")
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

    kept = _evenly(units, _MAX_ON_SPHERE)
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
