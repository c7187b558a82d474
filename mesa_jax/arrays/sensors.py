"""Sensors anywhere in space, in one band or in many."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from mesa_jax._checks import InputError, checked_flag
from mesa_jax._kernels.compiling import standard_promotion
from mesa_jax._pytree import fixed, known, numpy_for, pytree, replaced
from mesa_jax.arrays.ambiguities import ambiguity_unchecked, warn_of_ambiguity
from mesa_jax.arrays.coordinates import FLAT_WAVELENGTHS, Line, find_line, in_space, mirror_normal, unit_vectors
from mesa_jax.arrays.coupling import checked_coupling
from mesa_jax.arrays.directions import directions_towards
from mesa_jax.arrays.linear import as_real, checked_per_sensor
from mesa_jax.arrays.manifold import CIRCLE, SPHERE, Manifold, from_positions, gains_and_coupling, steering_from_origin

# Far above any array in use, so that a mistaken shape is refused before it fills the memory.
MAX_POSITIONS, MAX_BANDS = 512, 4096
# In wavelengths. The search's grid grows with the aperture, and with its square if elevation is wanted.
MAX_APERTURE, MAX_APERTURE_WITH_ELEVATION = 2000, 60
# Baselines that differ by less than this share of the longest count as one.
_SAME_BASELINE = 1e-5

_NO_ELEVATION = (
    "The sensors lie on a line, which measures one angle only, so it cannot give elevation. "
    "Leave elevation out, or add a sensor off the line."
)


@pytree("elevation", "line", "distance")
@dataclass(frozen=True, init=False, eq=False)
class SensorArray:
    """Sensors at any positions. With u the unit vector towards a source, steering is `exp(2j pi position . u / w)`.

    Azimuth runs from +x towards +y, and elevation from the xy plane towards +z. Building it warns if distinct
    directions look alike to it, unless the positions or the wavelengths are traced.

    Args:
        positions: `(M,)` along y, `(M, 2)` or `(M, 3)`, in the unit of `wavelengths`. They may repeat. Differentiable.
        wavelengths: One number, or a vector of them, which makes a covariance `(..., bands, M, M)`. Differentiable.
        elevation: Whether to estimate elevations too. Otherwise they are taken as 0.
        distance: Whether to estimate each source's distance from the sensors' mean position. Otherwise it is far.
        gains: Complex gains on the signals (not on the noise), one for each sensor. Differentiable.
        coupling: A `([bands,] M, M)` matrix that mixes the signals after the gains. Differentiable.

    Examples:
        >>> SensorArray([-0.113, 0.036, 0.076, 0.113], wavelengths=343 / 1000).half_space
        'x >= 0'
    """

    positions: Array
    wavelengths: Array
    elevation: bool
    gains: Array | None
    line: Line | None
    coupling: Array | None = None
    distance: bool = False

    def __init__(
        self,
        positions: Any,
        *,
        wavelengths: Any = 1.0,
        elevation: bool = False,
        gains: Any = None,
        coupling: Any = None,
        distance: bool = False,
    ) -> None:
        elevation, distance = checked_flag("elevation", elevation), checked_flag("distance", distance)
        coordinates, lengths = _checked_positions(positions), _checked_wavelengths(wavelengths)
        if elevation and coordinates.ndim == 1:
            raise InputError(_NO_ELEVATION)
        concrete, waves, line = known(positions), known(wavelengths), None
        if concrete is not None and waves is not None:
            scaled = in_space(concrete.astype(float), np) / waves.min()
            _check_geometry(scaled - scaled.mean(0), elevation)
            line = None if elevation or distance or waves.ndim else find_line(scaled)
        self.__dict__.update(
            positions=coordinates,
            wavelengths=lengths,
            elevation=elevation,
            distance=distance,
            gains=checked_per_sensor("gains", gains, len(coordinates)),
            line=line,
            coupling=checked_coupling(coupling, len(coordinates), lengths.shape),
        )
        if concrete is not None and waves is not None:  # Under `jit` the fields are traced even so.
            warn_of_ambiguity(replaced(self, positions=concrete, wavelengths=waves, gains=None, coupling=None))

    @property
    def num_sensors(self) -> int:
        """M, the number of sensors."""
        return len(self.positions)

    @property
    def max_sources(self) -> int:
        """The most sources whose unknowns the covariances can hold. Baselines that repeat count once."""
        coordinates, sensors = known(self.positions), self.num_sensors
        if coordinates is None or self.distance:
            numbers = sensors * (sensors - 1)
        else:
            coordinates = in_space(coordinates.astype(float), np)[:, : 2 + self.elevation]
            baselines = (coordinates[:, None] - coordinates[None]).reshape(sensors**2, -1)
            steps = np.round(baselines / (_SAME_BASELINE * math.e * np.abs(baselines).max()))  # e: no ties to round
            numbers = len(np.unique(steps.astype(int), axis=0)) - 1
        bands = self.wavelengths.size
        return max(bands * numbers // (bands + 1 + self.elevation + self.distance), 1)

    @property
    def half_space(self) -> str | None:
        """Where sources are reported, such as "x >= 0", if the array cannot tell them from their mirror images."""
        scaled = in_space(np.asarray(self.positions, float), np) / float(np.min(self.wavelengths))
        normal = mirror_normal(scaled - scaled.mean(0), self.elevation, np).round(3)
        terms = [(value, axis) for value, axis in zip(normal, "xyz", strict=True) if value]
        if len(terms) < 2:
            return f"{terms[0][1]} >= 0" if terms else None
        return " + ".join(f"{value:g} {axis}" for value, axis in terms).replace("+ -", "- ") + " >= 0"

    @standard_promotion
    @ambiguity_unchecked()
    def with_errors(self, *, position_offsets: Any = None, gains: Any = None, coupling: Any = None) -> "SensorArray":
        """Return the array moved by these offsets, shaped as `positions`, and with these gains and this coupling."""
        if position_offsets is not None and np.shape(position_offsets) != self.positions.shape:
            raise InputError(
                f"position_offsets must have the positions' shape {self.positions.shape}; "
                f"got {np.shape(position_offsets)}."
            )
        positions = self.positions if position_offsets is None else self.positions + jnp.asarray(position_offsets)
        return SensorArray(
            positions,
            wavelengths=self.wavelengths,
            elevation=self.elevation,
            distance=self.distance,
            gains=gains,
            coupling=coupling,
        )

    @standard_promotion
    def steering(
        self, angles_deg: ArrayLike, elevations_deg: ArrayLike | None = None, distances: ArrayLike | None = None
    ) -> Array:
        """Return the `(sensors, sources)` steering matrix, errors included; with bands, one for each."""
        return steering_from_origin(*self._locate(jnp.atleast_1d(as_real(angles_deg)), elevations_deg, distances))

    @property
    def _bands(self) -> tuple[int, ...]:
        return self.wavelengths.shape

    def _locate(self, angles_deg: Array, elevations_deg: Any, distances: Any = None) -> tuple[Manifold, Array]:
        """Return a manifold that holds these sources, whatever the array estimates, and their directions on it."""
        units = unit_vectors(angles_deg, elevations_deg)
        elevation, distance = self.elevation or elevations_deg is not None, self.distance or distances is not None
        manifold = replaced(self, elevation=elevation, distance=distance)._manifold(units.dtype)
        return manifold, directions_towards(manifold, units, distances)

    def _manifold(self, real: DTypeLike, diffuse: bool = False) -> Manifold:
        """Return the array's manifold, with its positions measured from their mean."""
        xp, kind = numpy_for((self.positions, self.wavelengths)), SPHERE if self.elevation else CIRCLE
        positions = in_space(xp.asarray(self.positions, real), xp)
        middle = positions.mean(0) if self.distance else fixed(positions.mean(0))
        rates = 1 / xp.atleast_1d(xp.asarray(self.wavelengths, real))
        centred = positions - middle[None]
        return from_positions(
            centred[:, :, None] * rates[None, None],
            middle[:, None] * rates[None],
            rates,
            components=kind,
            diffuse=diffuse,
            near=self.distance,
            banded=self.wavelengths.ndim > 0,
            normal=mirror_normal(fixed(centred * rates.max()), self.elevation, xp)[:kind, None].astype(real),
            **gains_and_coupling(self, real),
        )


def _as_numbers(name: str, values: Any) -> Array:
    try:
        is_plain = type(values) is np.ndarray and values.dtype == float
        numbers = jax.device_put(values) if is_plain else jnp.asarray(values)  # which compiles for each new shape
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, with as many in every row; got {values!r}.") from None
    if jnp.iscomplexobj(numbers):
        raise InputError(f"{name} must be real numbers; got complex ones.")
    return as_real(numbers)


def _checked_positions(positions: Any) -> Array:
    coordinates = _as_numbers("positions", positions)
    if coordinates.shape[1:] not in ((), (2,), (3,)) or coordinates.ndim == 0 or len(coordinates) < 2:
        hint = " Transpose them." * (coordinates.ndim == 2 and len(coordinates) in (2, 3) and coordinates.shape[1] > 3)
        raise InputError(
            "positions must have shape (M,), (M, 2) or (M, 3), for at least two sensors; "
            f"got {coordinates.shape}.{hint}"
        )
    if len(coordinates) > MAX_POSITIONS:
        raise InputError(f"There are {len(coordinates)} positions, above the limit of {MAX_POSITIONS} sensors.")
    concrete = known(positions)
    if concrete is not None and not np.isfinite(concrete).all():
        bad = np.flatnonzero(~np.isfinite(concrete).reshape(len(coordinates), -1).all(1)).tolist()
        raise InputError(f"positions must be finite, and those of sensors {bad} (counted from 0) are not.")
    if concrete is not None and (concrete == concrete[0]).all():
        raise InputError("The positions are all the same, so the array can tell no direction from another.")
    return coordinates


def _checked_wavelengths(wavelengths: Any) -> Array:
    lengths, concrete = _as_numbers("wavelengths", wavelengths), known(wavelengths)
    if lengths.ndim > 1 or not 1 <= lengths.size <= MAX_BANDS:
        raise InputError(f"wavelengths must be one number or a vector of 1 to {MAX_BANDS}; got shape {lengths.shape}.")
    if concrete is not None and not (good := np.isfinite(concrete) & (concrete > 0)).all():
        raise InputError(f"wavelengths must be finite and positive; got {concrete[~good][0]}.")
    return lengths


def _check_geometry(centred: np.ndarray, elevation: bool) -> None:
    """Refuse centred positions, in the shortest wavelength, that cannot give the angles asked for."""
    centred = centred[:, : 2 + elevation]
    radii = np.linalg.norm(centred, axis=1)
    aperture, limit = 2 * radii.max(), MAX_APERTURE_WITH_ELEVATION if elevation else MAX_APERTURE
    if aperture == 0:
        raise InputError("The sensors lie on a vertical line, which cannot tell azimuths apart. Lay it along y.")
    if not FLAT_WAVELENGTHS < aperture <= limit:
        raise InputError(
            f"The array spans {aperture:.4g} wavelengths, outside the limits of {FLAT_WAVELENGTHS:g} to {limit}"
            f"{' with elevation' * elevation}. Are the positions and the wavelengths in the same unit?"
        )
    if elevation and np.abs(np.cross(centred, centred[radii.argmax()] / radii.max())).max() < FLAT_WAVELENGTHS:
        raise InputError(_NO_ELEVATION)
