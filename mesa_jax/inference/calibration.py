"""The two forms of a measured response: a `Calibration` of an array's errors, and a table of steering vectors."""

import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax._checks import InputError, warn, whole_number
from mesa_jax._kernels.compiling import standard_promotion
from mesa_jax._pytree import pytree
from mesa_jax.arrays.ambiguities import ambiguity_unchecked
from mesa_jax.arrays.coordinates import in_space
from mesa_jax.arrays.coupling import checked_coupling, coupling_among
from mesa_jax.arrays.kinds import AnyArray, band_axis, has_grid, has_positions, is_measured
from mesa_jax.arrays.linear import LinearArray
from mesa_jax.arrays.sensors import SensorArray
from mesa_jax.arrays.tables import Table, align_phases, checked_table
from mesa_jax.model.checks import check_array

# The spacing in wavelengths follows the carrier, which is measured anew for each recording.
_SPACING_TOLERANCE = 0.01
# A recording holds one clear source if its second eigenvalue is below this share of its first.
_MAX_SECOND_EIGENVALUE = 0.25

# An array that is described by where its sensors are, and not by a measured table.
GeometricArray = LinearArray | SensorArray


@pytree("indices", "spacing")
@dataclass(frozen=True, init=False, eq=False)
class Calibration:
    """The measured response of one array, in channel order. `calibrate` returns it.

    Attributes:
        indices: Those of the `LinearArray` that it belongs to, or None.
        spacing: Likewise.
        positions: Those of the `SensorArray` that it belongs to, or None.
        wavelengths: Likewise. With bands, the shortest and the longest.
        gains: Complex. From `calibrate`, their moduli have a geometric mean of 1 and the first has no phase.
        position_offsets: In wavelengths, or like `positions`; or None. Those fitted by `calibrate` sum to zero.
        coupling: The `(M, M)` matrix that follows the gains, or None. One that was fitted has a unit diagonal.
    """

    indices: tuple[int, ...] | None
    spacing: float | None
    gains: Array
    position_offsets: Array | None
    positions: Array | None
    wavelengths: Array | None
    coupling: Array | None = None

    @ambiguity_unchecked()
    def __init__(
        self,
        indices: Iterable[int] | None,
        spacing: Any,
        gains: Any,
        position_offsets: Any = None,
        *,
        positions: Any = None,
        wavelengths: Any = None,
        coupling: Any = None,
    ) -> None:
        if gains is None:
            raise InputError("A calibration needs gains, one a sensor.")
        if (indices is None) == (positions is None):
            raise InputError("A calibration is for indices and a spacing, or for positions and wavelengths. Give one.")
        if indices is not None:
            line = LinearArray(indices, spacing, position_offsets=position_offsets, gains=gains, coupling=coupling)
            self.__dict__.update(vars(line), positions=None, wavelengths=None)
            return
        array = SensorArray(positions, wavelengths=1.0 if wavelengths is None else wavelengths)
        self.__dict__.update(
            indices=None,
            spacing=None,
            gains=array.with_errors(gains=gains, position_offsets=position_offsets).gains,
            position_offsets=None if position_offsets is None else jnp.asarray(position_offsets),
            positions=array.positions,
            wavelengths=array.wavelengths,
            coupling=checked_coupling(coupling, array.num_sensors),
        )

    @property
    @standard_promotion
    def gains_db(self) -> Array:
        """The gains in decibels, `20 log10 |gains|`."""
        return 20 * jnp.log10(jnp.abs(self.gains))

    @property
    @standard_promotion
    def phases_deg(self) -> Array:
        """The phases of the gains, in degrees."""
        return jnp.angle(self.gains, deg=True)

    @standard_promotion
    def apply(self, array: AnyArray, *, channels: Iterable[int] | None = None) -> Any:
        """Return the array with these gains and offsets, and any coupling, in place of its own.

        Args:
            array: All the channels that were calibrated, in the same order. Another array is refused.
            channels: The channels to keep, counted from 0. By default all.
        """
        array = checked_geometric(array)
        if has_grid(array) != (self.indices is not None):
            made = "SensorArray" if self.indices is None else "LinearArray, at one frequency"
            raise InputError(f"The calibration was made for a {made}. Describe the array as it was described then.")
        chosen = range(array.num_sensors) if channels is None else channels
        kept = np.array([whole_number("a channel", one, 0) for one in chosen], int)
        if (kept >= array.num_sensors).any() or len(set(kept)) < len(kept):
            raise InputError(f"channels must be distinct and from 0 to {array.num_sensors - 1}; got {kept.tolist()}.")
        geometry = self._positions_for(array) if has_positions(array) else self._offsets_for(array)
        coupling = array.coupling if self.coupling is None else self.coupling
        errors: dict[str, Any] = {
            "gains": self.gains[kept],
            "coupling": coupling if channels is None else coupling_among(coupling, kept),
        }
        if has_positions(array):
            own = {name: getattr(array, name) for name in ("wavelengths", "elevation", "distance")}
            with ambiguity_unchecked() if channels is None else contextlib.nullcontext():
                return SensorArray(geometry[kept], **own, **errors)  # type: ignore[index]
        subset = array if channels is None else LinearArray([array.indices[channel] for channel in kept], array.spacing)
        return subset.with_errors(position_offsets=None if geometry is None else geometry[kept], **errors)

    def _offsets_for(self, array: LinearArray) -> Array | None:
        """Return the position offsets at this array's spacing, after checking that it is the calibrated line."""
        assert self.indices is not None and self.spacing is not None
        if np.subtract(array.indices, array.indices[0]).tolist() != [i - self.indices[0] for i in self.indices]:
            raise InputError(
                f"The calibration is for sensors at {list(self.indices)}, but the array has {list(array.indices)}. "
                "Describe all the calibrated channels in their order, and pick a subset with channels."
            )
        ratio = array.spacing / self.spacing
        if abs(ratio - 1) > _SPACING_TOLERANCE:
            raise InputError(
                f"The calibration was made at a spacing of {self.spacing:g} wavelengths, but the array has "
                f"{array.spacing:g}. Correct the spacing, or calibrate again at this frequency."
            )
        return None if self.position_offsets is None else self.position_offsets * ratio

    def _positions_for(self, array: SensorArray) -> Array:
        """Return this array's positions with the offsets added, after checking that it is the calibrated array.

        Positions are compared in wavelengths if the calibration has one, and in their own unit if it has bands.
        """
        assert self.positions is not None and self.wavelengths is not None
        if band_axis(array) and not self.wavelengths.ndim:
            raise InputError("The calibration was made at one frequency, and its phases do not hold in other bands.")
        ratio = 1 if self.wavelengths.ndim else float(array.wavelengths) / float(self.wavelengths)
        calibrated, given = (in_space(np.asarray(one, float), np) for one in (self.positions * ratio, array.positions))
        calibrated, given = calibrated - calibrated[0], given - given[0]
        tolerance = _SPACING_TOLERANCE * np.abs(calibrated).max()
        if calibrated.shape != given.shape or np.abs(calibrated - given).max() > tolerance:
            raise InputError(
                f"The calibration is for {len(calibrated)} sensors at other positions, in another order or at another "
                "frequency. Describe all the calibrated channels in their order, and pick a subset with channels."
            )
        if self.position_offsets is None:
            return array.positions
        if self.position_offsets.shape == array.positions.shape:
            return array.positions + ratio * self.position_offsets
        return in_space(array.positions) + ratio * in_space(self.position_offsets)


def checked_geometric(array: Any) -> GeometricArray:
    """Return the array, after refusing a measured one or anything that is not an array."""
    check_array(array)
    if is_measured(array):
        raise InputError("A measured response is a calibration already. Known gains go in its with_errors.")
    return array


def tabulate(
    covariances: Sequence[np.ndarray], angles_deg: Any, elevations_deg: Any, frequencies_hz: Sequence[Any]
) -> Table:
    """Return a table of responses from recordings of one source at many angles. It uses NumPy only.

    Each column is a covariance's leading eigenvector, at unit mean power, since the source's level may vary.
    Recordings may have bands of their own. The table has the finest of them, over the range that all cover.
    """
    from scipy.interpolate import make_interp_spline

    if invalid := [number for number, one in enumerate(covariances) if not (np.isfinite(one).all() and one.any())]:
        raise InputError(f"Recordings {invalid} (counted from 0) are not finite, or all zeros. Leave them out.")
    values, vectors = zip(*map(np.linalg.eigh, covariances), strict=True)
    excesses = [np.median(one[..., -2] - _MAX_SECOND_EIGENVALUE * one[..., -1]) for one in values]
    unclear = [number for number, excess in enumerate(excesses) if excess > 0]
    cause = f"recordings {unclear} (counted from 0) hold no one clear source. Use a stronger one, with less multipath."
    if 2 * len(unclear) >= len(covariances):
        raise InputError(f"These recordings cannot determine a table: {cause}")
    if unclear:
        warn(f"The table is in doubt: {cause}")
    columns, common = [one[..., -1] * one.shape[-1] ** 0.5 for one in vectors], frequencies_hz[0]
    if np.ndim(common):
        low, high = max(own[0] for own in frequencies_hz), min(own[-1] for own in frequencies_hz)
        common = max((own[(low <= own) & (own <= high)] for own in frequencies_hz), key=len)
        if not len(common):
            raise InputError("The recordings have no frequency in common. For a tone, give `frequency_hz`.")
        columns = [
            make_interp_spline(own, align_phases(column[..., None], axis=0)[..., 0], k=min(len(own) - 1, 1))(common)
            for column, own in zip(columns, frequencies_hz, strict=True)
        ]
    return checked_table(np.stack(columns, axis=-1), angles_deg, elevations_deg, common)
