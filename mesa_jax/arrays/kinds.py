"""The three kinds of array, and the only place that tests which kind a value is.

Code that needs only steering vectors takes a `Manifold`, which serves every kind. The predicates here are for code that
reads what one kind alone has. Each narrows the type for mypy, in both branches.
"""

from typing import TYPE_CHECKING

from mesa_jax._checks import InputError
from mesa_jax._pytree import replaced
from mesa_jax.arrays.ambiguities import ambiguity_unchecked
from mesa_jax.arrays.linear import LinearArray, positions_from
from mesa_jax.arrays.measured import MeasuredArray
from mesa_jax.arrays.sensors import SensorArray

if TYPE_CHECKING:
    from typing_extensions import TypeIs

AnyArray = LinearArray | SensorArray | MeasuredArray


def is_array(value: object) -> "TypeIs[AnyArray]":
    """Return whether the value is an array of any kind."""
    return isinstance(value, AnyArray)


def has_grid(array: object) -> "TypeIs[LinearArray]":
    """Return whether the sensors are given by `indices` on a line, so that a direction has a spatial frequency."""
    return isinstance(array, LinearArray)


def has_positions(array: object) -> "TypeIs[SensorArray]":
    """Return whether the sensors are given by `positions` and `wavelengths`."""
    return isinstance(array, SensorArray)


def is_measured(array: object) -> "TypeIs[MeasuredArray]":
    """Return whether the array is given by a `table` of responses, which holds only where it was measured."""
    return isinstance(array, MeasuredArray)


def band_axis(array: AnyArray) -> tuple[int, ...]:
    """Return the shape that the array's bands add to a covariance: `(bands,)`, or `()` for a narrowband array."""
    return array._bands


@ambiguity_unchecked()
def with_distance(array: AnyArray, wavelength: float = 1.0) -> SensorArray:
    """Return the same sensors as an array that estimates distances.

    A `LinearArray`'s positions get the unit of `wavelength`.
    """
    if is_measured(array):
        raise InputError("A measured response holds at the distance at which it was measured, so it can find no other.")
    if has_positions(array):
        return replaced(array, distance=True, line=None)
    positions = array.spacing * wavelength * positions_from(0, array, float)
    return SensorArray(positions, wavelengths=wavelength, gains=array.gains, coupling=array.coupling, distance=True)
