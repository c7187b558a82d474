"""A study's array: reading it from the keys that describe it, and recording it."""

import math
from functools import partial
from typing import Any

import jax
import numpy as np

from mesa_jax._checks import InputError
from mesa_jax._kernels.compiling import standard_promotion
from mesa_jax.arrays.geometries import Placement, parse_array, parse_layout
from mesa_jax.arrays.kinds import AnyArray, has_grid, is_array
from mesa_jax.arrays.linear import LinearArray
from mesa_jax.arrays.manifold import manifold_of
from mesa_jax.arrays.sensors import MAX_BANDS, MAX_POSITIONS, SensorArray
from mesa_jax.model.checks import check_solvable
from mesa_jax.studies import settings
from mesa_jax.studies.fingerprint import digest

# A circle's positions differ in their last bits between machines, which must not make it another study's array.
_RECORDED_DIGITS = 12


def read_positions(key: str, value: Any) -> tuple[Any, ...]:
    """Numbers, or rows of numbers."""
    return settings.listed(
        key, value, partial(settings.one_or_many, read=settings.number, most=MAX_POSITIONS), MAX_POSITIONS
    )


read_wavelengths = partial(settings.one_or_many, read=settings.positive, most=MAX_BANDS)


def build_array(
    given: Any, positions: Any, spacing: float | None, wavelengths: Any, elevation: bool | None
) -> AnyArray:
    """The array that these keys describe. It holds NumPy arrays, which keep their precision anywhere."""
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
            array = _described(given, positions, spacing, wavelengths, bool(elevation))
    check_solvable(array)
    # Copies: while a program traced in double precision holds a NumPy array, JAX cannot trace with it in single.
    return jax.tree.map(np.array, array)


def _described(given: Any, positions: Any, spacing: float | None, wavelengths: Any, elevation: bool) -> AnyArray:
    lengths = 1.0 if wavelengths is None else np.array(wavelengths)[()]
    layout = parse_layout(given) if isinstance(given, str) else None
    if spacing is not None and (positions is not None or (layout and layout.size)):
        raise InputError(f"spacing has no effect on {'positions' if layout is None else repr(given)}. Leave it out.")
    step = spacing or 0.5
    if positions is not None:
        return SensorArray(positions, wavelengths=lengths, elevation=elevation)
    if layout is None:
        indices = _indices(given)
        if wavelengths is None and not elevation:
            return LinearArray(indices, step)
        layout = Placement(np.array(indices))
    elif wavelengths is None:
        return parse_array(given, step, elevation=elevation)
    return layout.build(layout.size.value if layout.size else step, lengths, elevation)


def _indices(given: Any) -> tuple[int, ...]:
    if not settings.is_list(given):
        raise InputError(f"array must be indices such as [0, 1, 4] or a name such as 'mra:6'; got {given!r}.")
    try:
        return settings.listed("array", given, partial(settings.whole, low=-(2**31)))
    except InputError as error:
        raise InputError(f"{error} Sensors off a line's grid go in positions, in place of array.") from None


def _check_agrees(array: AnyArray, spacing: float | None, wavelengths: Any, elevation: bool | None) -> None:
    for name, value in (("spacing", spacing), ("wavelengths", wavelengths), ("elevation", elevation)):
        own: Any = getattr(array, name, False if name == "elevation" else None)
        if value is not None and not np.array_equal(value, own):
            has = "has none" if own is None else f"has {own}"
            raise InputError(f"{name} is {value}, but the {type(array).__name__} {has}. Leave {name} out.")


def array_record(array: Any) -> dict[str, Any]:
    """All that sets the array, as JSON values."""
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
    return record | {name: digest(jax.tree.leaves(value)) for name, value in others.items() if not _is_unset(value)}


def _is_unset(value: Any) -> bool:
    return value is None or value is False


def _rounded(lengths: Any) -> Any:
    decimals = _RECORDED_DIGITS - math.ceil(math.log10(np.abs(lengths).max()))
    return (np.round(np.asarray(lengths, float), decimals) + 0.0).tolist()


@standard_promotion
def view_of(array: SensorArray) -> dict[str, Any]:
    """What the array can tell apart, as JSON values. `mirror` is its mirror plane's normal, or zeros."""
    with jax.enable_x64(True):
        manifold = _manifold(array)
    normal = np.asarray(manifold.normal)[:, 0]
    return {
        "beamwidth_deg": math.degrees(np.asarray(manifold.beamwidth)[0]),
        "mirror": np.pad(normal, (0, 3 - len(normal))).tolist(),
        "half_space": array.half_space,
    }


_manifold = jax.jit(partial(manifold_of, real=np.float64))
