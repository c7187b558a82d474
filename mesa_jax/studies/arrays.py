"""A study's array: building it from the keys that describe it, and recording it in `study.json`."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from mesa_jax._checks import InputError
from mesa_jax._kernels.compiling import standard_promotion
from mesa_jax.arrays.ambiguities import ambiguity_unchecked
from mesa_jax.arrays.geometries import Placement, parse_array, parse_layout
from mesa_jax.arrays.kinds import AnyArray, has_grid, is_array
from mesa_jax.arrays.linear import LinearArray
from mesa_jax.arrays.manifold import Manifold, manifold_of
from mesa_jax.arrays.sensors import MAX_BANDS, MAX_POSITIONS, SensorArray
from mesa_jax.model.checks import check_solvable
from mesa_jax.studies import validators
from mesa_jax.studies.fingerprint import digest

# A circle's positions differ in their last bits between machines, which must not make it another study's array.
_RECORDED_DIGITS = 12
# The values of an array that its record writes out, with their kinds.
_WRITTEN_OUT = {"positions": float, "wavelengths": float, "position_offsets": float, "gains": complex}
# A compiled program holds memory maps, of which Linux allows 65,530. A study has few shapes of array.
_MAX_MANIFOLD_PROGRAMS = 8


def build_array(
    given: Any, positions: Any, spacing: float | None, wavelengths: Any, elevation: bool | None
) -> AnyArray:
    """Return the array that these keys describe. It holds NumPy arrays, which keep their precision anywhere."""
    if given is None and positions is None:
        raise InputError(
            'array is missing. Give indices such as [0, 1, 4], a name such as "mra:6" or "circular:5,0.42", '
            "or else positions."
        )
    if given is not None and positions is not None:
        raise InputError("array and positions both describe the sensors. Give one of the two.")
    if is_array(given):
        _check_agrees(given, spacing, wavelengths, elevation)
        array = given
    else:
        with jax.enable_x64(True):
            array = _array_from_keys(given, positions, spacing, wavelengths, bool(elevation))
    check_solvable(array)
    # Copies: while a program traced in double precision holds a NumPy array, JAX cannot trace with it in single.
    return jax.tree.map(np.array, array)


def read_positions(key: str, value: Any) -> tuple[Any, ...]:
    """Return the sensors' positions: numbers, or rows of numbers."""
    return validators.sequence(
        key, value, partial(validators.one_or_many, validate=validators.number, max_items=MAX_POSITIONS), MAX_POSITIONS
    )


read_wavelengths = partial(validators.one_or_many, validate=validators.positive, max_items=MAX_BANDS)


def _array_from_keys(given: Any, positions: Any, spacing: float | None, wavelengths: Any, elevation: bool) -> AnyArray:
    """Return the array for positions, or for `given` as indices or a name."""
    lengths = 1.0 if wavelengths is None else np.array(wavelengths)[()]
    layout = parse_layout(given) if isinstance(given, str) else None
    if spacing is not None and (positions is not None or (layout and layout.size)):
        raise InputError(f"spacing has no effect on {'positions' if layout is None else repr(given)}. Leave it out.")
    step = spacing or 0.5
    if positions is not None:
        return SensorArray(positions, wavelengths=lengths, elevation=elevation)
    if layout is None:
        indices = _read_indices(given)
        if wavelengths is None and not elevation:
            return LinearArray(indices, step)
        layout = Placement(np.array(indices))
    elif wavelengths is None:
        return parse_array(given, step, elevation=elevation)
    return layout.build(layout.size.value if layout.size else step, lengths, elevation)


def _read_indices(given: Any) -> tuple[int, ...]:
    if not validators.is_list(given):
        raise InputError(f"array must be indices such as [0, 1, 4] or a name such as 'mra:6'; got {given!r}.")
    try:
        return validators.sequence("array", given, partial(validators.integer, low=-(2**31)))
    except InputError as error:
        raise InputError(f"{error} Sensors off a line's grid go in positions, in place of array.") from None


def _check_agrees(array: AnyArray, spacing: float | None, wavelengths: Any, elevation: bool | None) -> None:
    """Refuse a key that contradicts an array which was given as an object."""
    for name, value in (("spacing", spacing), ("wavelengths", wavelengths), ("elevation", elevation)):
        own: Any = getattr(array, name, False if name == "elevation" else None)
        if value is not None and not np.array_equal(value, own):
            has = "none" if own is None else own
            raise InputError(f"{name} is {value}, but the {type(array).__name__} has {has}. Leave {name} out.")


def array_record(array: Any) -> dict[str, Any]:
    """Return everything that defines the array, as JSON values."""
    record: dict[str, Any]
    if has_grid(array):
        record = {"array": array.indices, "spacing": array.spacing}
    else:
        lengths = {
            name: _rounded(getattr(array, name)) for name in ("positions", "wavelengths") if hasattr(array, name)
        }
        record = {**lengths, "elevation": array.elevation}
    for name in ("position_offsets", "gains"):
        if getattr(array, name, None) is not None:
            record[name] = [str(value) for value in np.asarray(getattr(array, name))]
    # Whatever else an array holds, such as a coupling or a measured table, is too long to write out.
    others = {name: value for name, value in vars(array).items() if name not in (*record, "indices", "line", "spline")}
    present = {name: value for name, value in others.items() if value is not None and value is not False}
    return record | {name: digest(jax.tree.leaves(value)) for name, value in present.items()}


def exact_values(array: AnyArray) -> dict[str, Any]:
    """Return the type and every digit of the values that `array_record` writes out, as JSON values."""
    present = {name: np.asarray(value) for name in _WRITTEN_OUT if (value := getattr(array, name, None)) is not None}
    return {name: {"dtype": value.dtype.name, "values": value.astype(str).tolist()} for name, value in present.items()}


@ambiguity_unchecked()
def recorded_array(record: dict[str, Any], exact: dict[str, Any]) -> AnyArray | None:
    """Return the array from its `array_record` and any `exact_values`, or None if a part of it is only a digest."""
    if "table" in record or isinstance(record.get("coupling"), str):
        return None
    values: dict[str, Any] = {
        name: np.array(record[name]).astype(kind) for name, kind in _WRITTEN_OUT.items() if name in record
    }
    values |= {name: np.array(stored["values"]).astype(stored["dtype"]) for name, stored in exact.items()}
    with jax.enable_x64(True):
        if "array" in record:
            return LinearArray(record["array"], record["spacing"], **values)
        return SensorArray(**values, elevation=record["elevation"], distance="distance" in record)


def _rounded(lengths: Any) -> Any:
    """Return the lengths as lists, with `_RECORDED_DIGITS` digits in the largest."""
    decimals = _RECORDED_DIGITS - math.ceil(math.log10(np.abs(lengths).max()))
    return (np.round(np.asarray(lengths, float), decimals) + 0.0).tolist()


class FieldOfView(NamedTuple):
    """What an array can tell apart, as JSON values.

    `mirror` is the normal of its mirror plane, or zeros, and `half_space` names the side that it reports, if only one.
    """

    beamwidth_deg: float
    mirror: Sequence[float]
    half_space: str | None


@standard_promotion
def field_of_view(array: SensorArray) -> FieldOfView:
    """Return the array's beamwidth and mirror ambiguity."""
    leaves, structure = jax.tree.flatten(array)
    with jax.enable_x64(True):
        manifold = _manifold_program(structure, *map(np.shape, leaves))(array)
    normal = np.asarray(manifold.normal)[:, 0]
    mirror = np.pad(normal, (0, 3 - len(normal))).tolist()
    return FieldOfView(math.degrees(np.asarray(manifold.beamwidth)[0]), mirror, array.half_space)


@lru_cache(maxsize=_MAX_MANIFOLD_PROGRAMS)
def _manifold_program(*_structure_and_shapes: Hashable) -> Callable[[SensorArray], Manifold]:
    """Return a new jitted function for each shape of array, so that its executable is freed with it."""
    return jax.jit(partial(manifold_of, real=np.float64))
