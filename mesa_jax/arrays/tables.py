"""An array's response as it was measured, with a column for each direction in each band, and its checks. All NumPy."""

from typing import Any, NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax._pytree import known
from mesa_jax.arrays.coordinates import as_directions, towards

# Unit vectors closer than this are one direction.
_SAME_DIRECTION = 1e-6
# A cubic spline needs this many points.
MIN_DIRECTIONS = 4
# A frequency within this share of one of the table's is that one.
_SAME_FREQUENCY = 0.01
# The most numbers in a table. Preparing so many takes about a minute and a few gigabytes.
MAX_ENTRIES = 2**26


class Table(NamedTuple):
    """`([bands,] M, directions)` responses; each direction's azimuth and any elevation; and any frequencies."""

    responses: np.ndarray
    angles_deg: np.ndarray
    elevations_deg: np.ndarray | None = None
    frequencies_hz: np.ndarray | None = None

    @property
    def units(self) -> np.ndarray:
        """The `(directions, 3)` unit vectors towards the table's directions."""
        return towards(as_directions(self.angles_deg, self.elevations_deg))

    def columns(self, kept: np.ndarray) -> "Table":
        """Return the table with only these directions."""
        elevations = None if self.elevations_deg is None else self.elevations_deg[kept]
        return Table(self.responses[..., kept], self.angles_deg[kept], elevations, self.frequencies_hz)

    def covers(self, frequencies_hz: np.ndarray) -> np.ndarray:
        """Return which of these frequencies lie within the table's."""
        own = np.asarray(self.frequencies_hz)
        return np.abs(np.clip(frequencies_hz, own.min(), own.max()) / frequencies_hz - 1) <= _SAME_FREQUENCY

    def at(self, frequencies_hz: Any) -> "Table":
        """Return the table at one frequency or in several bands, by a spline through its own frequencies."""
        from scipy.interpolate import make_interp_spline

        wanted, own = checked_frequencies(frequencies_hz), self.frequencies_hz
        if own is None:
            raise InputError("The table does not give its frequencies, so it cannot be read at others.")
        order = np.argsort(np.atleast_1d(own))
        own, responses = np.atleast_1d(own)[order], self.responses.reshape(-1, *self.responses.shape[-2:])[order]
        if (outside := ~self.covers(wanted)).any():
            covered = f"{own[0]:.6g}" + f" to {own[-1]:.6g}" * (len(own) > 1)
            raise InputError(f"{wanted[outside][0]:.6g} Hz is outside the table, which was measured at {covered} Hz.")
        spline = make_interp_spline(own, align_phases(responses, axis=0), k=min(len(own) - 1, 3))
        return self._replace(responses=spline(np.clip(wanted, own[0], own[-1])), frequencies_hz=wanted)


def checked_table(responses: Any, angles_deg: Any, elevations_deg: Any = None, frequencies_hz: Any = None) -> Table:
    """Return a table in double precision, with finite values and distinct directions. A pole counts once."""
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


def checked_frequencies(values: Any) -> np.ndarray:
    """Return one positive frequency, or a vector of them, and refuse anything else."""
    hertz = _numbers("frequencies_hz", values).astype(float)
    if hertz.ndim > 1 or not hertz.size or not (np.isfinite(hertz) & (hertz > 0)).all():
        raise InputError("frequencies_hz must be a finite positive number, or a vector of them.")
    return hertz


def align_phases(responses: np.ndarray, axis: int) -> np.ndarray:
    """Match the common phase of each column of `(bands, M, directions)` to that of the one before it on this axis."""
    phase_steps = np.angle((np.roll(responses, 1, axis).conj() * responses).sum(1, keepdims=True))
    return responses * np.exp(-1j * (np.cumsum(phase_steps, axis) - np.take(phase_steps, [0], axis)))


def _distinct(table: Table) -> Table:
    """Return the table with each pole once, and refuse too few directions or repeated ones."""
    from scipy.spatial import KDTree

    units = table.units
    at_pole = np.hypot(units[:, 0], units[:, 1]) < _SAME_DIRECTION
    firsts = [np.argmax(at_pole & (units[:, 2] * side > 0)) for side in (1, -1)]
    table = table.columns(~at_pole | np.isin(np.arange(len(units)), firsts))
    if len(table.angles_deg) < MIN_DIRECTIONS:
        raise InputError(f"A table needs at least {MIN_DIRECTIONS} directions; got {len(table.angles_deg)}.")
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
