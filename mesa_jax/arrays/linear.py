"""A linear array on a uniform grid, its coarray and its steering vectors."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from mesa_jax._checks import InputError, warn
from mesa_jax._kernels.compiling import standard_promotion
from mesa_jax._pytree import known, numpy_for, pytree, replaced
from mesa_jax.arrays.ambiguities import GIVE_SECTOR, Sector, ambiguity_unchecked, checks_ambiguity
from mesa_jax.arrays.coupling import checked_coupling
from mesa_jax.arrays.directions import directions_towards
from mesa_jax.arrays.manifold import (
    CIRCLE,
    LINE,
    Manifold,
    from_positions,
    gains_and_coupling,
    sines_between,
    steering_from_origin,
)

# Far above any real array, and few enough that listing a coarray takes seconds.
MAX_SENSORS = 4096


@pytree("indices", "spacing")
@dataclass(frozen=True, init=False, eq=False)
class LinearArray:
    """Sensors on a line: sensor m sits at `indices[m] * spacing + position_offsets[m]` wavelengths.

    Args:
        indices: Distinct integers in channel order, with any origin.
        spacing: The grid step in wavelengths.
        position_offsets: Small departures from the grid in wavelengths, one for each sensor. Differentiable.
        gains: Complex gains on the signals (not on the noise), one for each sensor. Differentiable.
        coupling: An `(M, M)` matrix that mixes the signals after the gains. Differentiable.

    Examples:
        >>> LinearArray([0, 1, 6, 9, 11, 13]).max_sources
        13
    """

    indices: tuple[int, ...]
    spacing: float
    position_offsets: Array | None
    gains: Array | None
    coupling: Array | None = None

    elevation: ClassVar[bool] = False
    distance: ClassVar[bool] = False
    _bands: ClassVar[tuple[int, ...]] = ()

    @standard_promotion
    def __init__(
        self,
        indices: Iterable[int],
        spacing: float = 0.5,
        *,
        position_offsets: Any = None,
        gains: Any = None,
        coupling: Any = None,
    ) -> None:
        whole = _checked_indices(indices)
        self.__dict__.update(
            indices=whole,
            spacing=_checked_spacing(spacing),
            position_offsets=checked_per_sensor("position_offsets", position_offsets, len(whole)),
            gains=checked_per_sensor("gains", gains, len(whole)),
            coupling=checked_coupling(coupling, len(whole)),
        )
        if self.position_offsets is not None and jnp.iscomplexobj(self.position_offsets):
            raise InputError("position_offsets must be real numbers of wavelengths; phase errors go in gains.")
        warn_of_aliasing(self)

    @property
    def num_sensors(self) -> int:
        """M, the number of sensors."""
        return len(self.indices)

    @property
    def aperture(self) -> int:
        """N, the span in grid steps plus one."""
        return max(self.indices) - min(self.indices) + 1

    @property
    def coarray(self) -> tuple[int, ...]:
        """The distinct differences of the indices, from 0 up."""
        return tuple(sorted({abs(a - b) for a in self.indices for b in self.indices}))

    @property
    def max_sources(self) -> int:
        """The most sources that can be asked for: the number of positive lags."""
        return len(self.coarray) - 1

    @ambiguity_unchecked()
    def with_errors(self, *, position_offsets: Any = None, gains: Any = None, coupling: Any = None) -> "LinearArray":
        """Return the same grid with these offsets, gains and coupling in place of its own."""
        return LinearArray(
            self.indices, self.spacing, position_offsets=position_offsets, gains=gains, coupling=coupling
        )

    @standard_promotion
    def steering(self, frequencies: ArrayLike) -> Array:
        """Return the `(M, K)` matrix `coupling gains exp(2j pi (indices + position_offsets / spacing) f)`."""
        return steering_from_origin(*self._locate(jnp.atleast_1d(as_real(frequencies))))

    def _locate(self, frequencies: Array, distances: Any = None) -> tuple[Manifold, Array]:
        """Return a manifold that holds sources at these frequencies and distances, and their directions on it."""
        real, sines = frequencies.dtype, frequencies.reshape(-1, 1) / self.spacing
        if distances is None:
            return self._manifold(real), sines
        along, one = self.spacing * positions_from(0, self, real), np.ones(1, real)
        axis = np.array([[0], [1]], real)
        positions, fields = (along - along.mean())[:, None, None] * axis[None], gains_and_coupling(self, real)
        fields |= {"banded": False, "spacing": self.spacing * one}
        manifold = from_positions(
            positions, along.mean() * axis, one, components=CIRCLE, diffuse=False, near=True, **fields
        )
        return manifold, directions_towards(manifold, jnp.hstack([jnp.sqrt(1 - sines**2), sines]), distances)

    def _manifold(self, real: DTypeLike, diffuse: bool = False) -> Manifold:
        """Return the array's manifold, whose direction is the sine of the angle from broadside."""
        step, limit, one = grid_step(self), highest_frequency(self) / self.spacing, np.ones(1, real)
        middle = min(self.indices) + (self.aperture // (2 * step)) * step  # on the grid, so the steering is periodic
        periodic = self.position_offsets is None and self.spacing * step >= 0.5
        return from_positions(
            self.spacing * positions_from(middle, self, real)[:, None, None],
            self.spacing * middle * one[None],
            one,
            components=LINE,
            diffuse=diffuse,
            banded=False,
            spacing=self.spacing * one,
            period=periodic / (self.spacing * step) * one,
            sector=sines_between(-limit, limit, real),
            **gains_and_coupling(self, real),
        )

    @standard_promotion
    def to_frequencies(self, angles_deg: ArrayLike) -> Array:
        """Return the frequencies `spacing * sin(angle)`, for angles from broadside."""
        return self.spacing * jnp.sin(jnp.deg2rad(as_real(angles_deg)))

    @standard_promotion
    def to_angles_deg(self, frequencies: ArrayLike) -> Array:
        """Return the angles from broadside. At and beyond endfire the angle is +-90 and its derivative is zero."""
        return from_broadside(as_real(frequencies) / self.spacing)


def grid_step(array: LinearArray) -> int:
    """Return the greatest common factor of the array's lags."""
    return math.gcd(*(index - array.indices[0] for index in array.indices))


def grid_of(array: LinearArray) -> tuple[int, ...]:
    """Return the indices counted from the first sensor on the line, in units of their greatest common factor."""
    origin, step = min(array.indices), grid_step(array)
    return tuple((index - origin) // step for index in array.indices)


def highest_frequency(array: LinearArray) -> float:
    """Return the largest frequency that a real direction gives and that has no alias nearer broadside."""
    return min(array.spacing, 0.5 / grid_step(array))


def positions_from(origin: float, array: LinearArray, dtype: DTypeLike) -> Array:
    """Return each sensor's position in grid steps from the index `origin`, its offset included."""
    xp = numpy_for(array.position_offsets)
    positions = xp.asarray([index - origin for index in array.indices], dtype)
    if array.position_offsets is None:
        return positions
    return positions + xp.asarray(array.position_offsets, dtype) / array.spacing


def from_origin(array: LinearArray) -> LinearArray:
    """Return the array with its least index at 0: the same covariances for uncorrelated sources, and small phases."""
    return replaced(array, indices=tuple(index - min(array.indices) for index in array.indices))


def from_broadside(sines: Array) -> Array:
    """Return the angles in degrees that have these sines, held at endfire."""
    beyond = jnp.abs(sines) >= 1
    return jnp.where(beyond, 90 * jnp.sign(sines), jnp.rad2deg(jnp.arcsin(jnp.where(beyond, 0, sines))))


def wrap(frequencies: Array) -> Array:
    """Return the same frequencies in [-1/2, 1/2)."""
    wrapped = frequencies - jnp.round(frequencies)
    return jnp.where(wrapped >= 0.5, wrapped - 1, wrapped)


def phasor(cycles: Array) -> Array:
    """Return `exp(2j pi cycles)` by the library's sine and cosine. Lane code uses `unit_phasor`, which vectorises."""
    phase = 2 * math.pi * (cycles - jnp.round(cycles))
    return lax.complex(jnp.cos(phase), jnp.sin(phase))


def as_real(values: Any) -> Array:
    """Return values as a floating-point array, keeping the precision of one that already is."""
    values = jnp.asarray(values)
    return values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)


def check_sensor_count(count: int) -> None:
    """Refuse an array that is too large to be meant, before it is built."""
    if count > MAX_SENSORS:
        raise InputError(f"`array` has more than {MAX_SENSORS} sensors, which is the limit.")


def checked_per_sensor(name: str, values: Any, count: int) -> Array | None:
    """Return one finite value for each sensor, or None for None, and refuse anything else."""
    if values is None:
        return None
    concrete, result = known(values), jnp.asarray(values)
    if result.shape != (count,):
        raise InputError(f"{name} must hold one value for each of the {count} sensors; got shape {result.shape}.")
    if concrete is not None and not np.all(np.isfinite(concrete)):
        raise InputError(f"{name} must be finite; got {concrete.tolist()}.")
    if name == "gains" and concrete is not None and np.any(concrete == 0):
        raise InputError("a gain is zero; leave that sensor out of the array and of the data.")
    return result if jnp.iscomplexobj(result) else as_real(result)


def _checked_indices(indices: Iterable[int]) -> tuple[int, ...]:
    values = known(list(islice(indices, MAX_SENSORS + 1)) if isinstance(indices, Iterable) else indices)
    if values is None:
        raise InputError("indices must be static: build the LinearArray outside jit, or pass it as an argument.")
    check_sensor_count(values.size)
    if values.ndim != 1 or values.size < 2:
        raise InputError(f"indices must list at least two sensors, such as [0, 1, 4]; got {indices!r}.")
    if values.dtype.kind not in "iuf" or not np.all(np.isfinite(values) & (values == np.round(values))):
        raise InputError(
            f"indices must be whole numbers of grid steps; got {values.tolist()}. "
            "Put the grid step in spacing and small departures from it in position_offsets, or use a SensorArray."
        )
    whole = tuple(int(value) for value in values)
    if repeated := [index for index, count in Counter(whole).items() if count > 1]:
        raise InputError(f"indices {repeated} are repeated; keep one channel for each position, or use a SensorArray.")
    return whole


def _checked_spacing(spacing: float) -> float:
    value = known(spacing)
    if value is None:
        raise InputError("spacing must be static; to differentiate sensor positions use position_offsets.")
    if value.ndim or value.dtype.kind not in "iuf" or not 0 < value < math.inf:
        raise InputError(f"spacing must be a positive number of wavelengths, such as 0.5; got {spacing!r}.")
    return float(value)


def warn_of_aliasing(array: LinearArray, sector_deg: Sector = None) -> None:
    """Warn of a line's aliases, which need no search, unless the sector is too narrow to hold two."""
    step = grid_step(array)
    is_narrow = sector_deg and step * array.spacing * np.ptp(np.sin(np.radians(sector_deg))) <= 1
    if is_narrow or not checks_ambiguity.get():
        return
    if step > 1:
        warn(
            f"The sensor separations share the factor {step}, so frequencies 1/{step} apart are ambiguous; the "
            f"one nearest broadside is returned. Divide the indices by {step} and multiply the spacing by it."
        )
    elif array.spacing > 0.5:
        limit = math.degrees(math.asin(0.5 / array.spacing))
        warn(
            f"A spacing of {array.spacing:g} wavelengths is above 1/2, so there is aliasing: a source more than "
            f"{limit:.1f} degrees from broadside is reported inside that range. {GIVE_SECTOR}"
        )
