"""The standard array geometries, and their names in text."""

import math
import re
from collections.abc import Callable
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from mesa_jax._checks import InputError, check_positive, whole_number
from mesa_jax._kernels.compiling import standard_promotion
from mesa_jax._pytree import known
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.arrays.linear import LinearArray, check_sensor_count
from mesa_jax.arrays.sensors import SensorArray

# The sizes at which a Wichmann ruler is not the longest hole-free array, or not the one the literature uses.
_MINIMUM_REDUNDANCY = {
    2: (0, 1),
    3: (0, 1, 3),
    4: (0, 1, 4, 6),
    5: (0, 1, 4, 7, 9),
    6: (0, 1, 6, 9, 11, 13),
    7: (0, 1, 8, 11, 13, 15, 17),
    8: (0, 1, 4, 10, 16, 18, 21, 23),
    13: (0, 1, 2, 3, 27, 32, 36, 40, 44, 48, 52, 55, 58),
}


def ula(num_sensors: int, spacing: float = 0.5) -> LinearArray:
    """Return a uniform linear array."""
    return LinearArray(range(whole_number("num_sensors", num_sensors, 2)), spacing)


def mra(num_sensors: int, spacing: float = 0.5) -> LinearArray:
    """Return a minimum-redundancy array: the longest known with no hole in its coarray.

    Examples:
        >>> mra(6).indices
        (0, 1, 6, 9, 11, 13)
    """
    count = whole_number("num_sensors", num_sensors, 2)
    check_sensor_count(count)
    return LinearArray(_MINIMUM_REDUNDANCY.get(count) or _longest_wichmann_ruler(count), spacing)


def nested(inner: int, outer: int, spacing: float = 0.5) -> LinearArray:
    """Return a two-level nested array: `inner` sensors one step apart, then `outer` sensors `inner + 1` apart.

    Examples:
        >>> nested(4, 4).indices
        (0, 1, 2, 3, 4, 9, 14, 19)
    """
    inner, outer = whole_number("inner", inner, 1), whole_number("outer", outer, 1)
    check_sensor_count(inner + outer)
    return LinearArray([*range(inner), *range(inner, outer * (inner + 1), inner + 1)], spacing)


def coprime(m: int, n: int, spacing: float = 0.5, *, extended: bool = False) -> LinearArray:
    """Return a coprime array: n sensors m steps apart and m sensors n steps apart, sharing the first.

    With `extended`, the sparser of the two has twice as many sensors, which lengthens the hole-free coarray.

    Examples:
        >>> coprime(3, 5).indices
        (0, 3, 5, 6, 9, 10, 12)
    """
    m, n = sorted((whole_number("m", m, 1), whole_number("n", n, 1)))
    if math.gcd(m, n) != 1 or n == 1:
        raise InputError(f"m and n must differ and share no factor, such as 3 and 5; got {m} and {n}.")
    check_sensor_count(m + n - 1)
    return LinearArray(sorted({*range(0, m * n, m), *range(0, (2 if extended else 1) * m * n, n)}), spacing)


def circular(num_sensors: int, radius: Any, **keywords: Any) -> SensorArray:
    """Return sensors spaced evenly round a circle in the xy plane: the first on +x, and the rest towards +y.

    The keywords are those of `SensorArray`.

    Examples:
        >>> circular(5, radius=0.42).max_sources
        10
    """
    return _scaled(_unit_circle(num_sensors), "radius", radius, keywords)


def rectangular(along_x: int, along_y: int, spacing: Any = 0.5, **keywords: Any) -> SensorArray:
    """Return a grid of sensors in the xy plane from the origin, with x running fastest.

    The keywords are those of `SensorArray`.

    Examples:
        >>> rectangular(4, 3, elevation=True).half_space
        'z >= 0'
    """
    return _scaled(_unit_grid(along_x, along_y), "spacing", spacing, keywords)


def _longest_wichmann_ruler(marks: int) -> list[int]:
    def gaps(r: int) -> list[int]:
        middle = [4 * r + 3] * (marks - 4 * r - 3)
        return [1] * r + [r + 1] + [2 * r + 1] * r + middle + [2 * r + 2] * (r + 1) + [1] * r

    return list(accumulate(max(map(gaps, range((marks - 3) // 4 + 1)), key=sum), initial=0))


def _unit_circle(num_sensors: int) -> np.ndarray:
    count = whole_number("num_sensors", num_sensors, 2)
    check_sensor_count(count)
    turns = 2 * np.pi * np.arange(count) / count
    return np.stack([np.cos(turns), np.sin(turns)], axis=1)


def _unit_grid(along_x: int, along_y: int) -> np.ndarray:
    columns, rows = whole_number("along_x", along_x, 1), whole_number("along_y", along_y, 1)
    check_sensor_count(columns * rows)
    y, x = np.divmod(np.arange(columns * rows, dtype=float), columns)
    return np.stack([x, y], axis=1)


@standard_promotion
def _scaled(pattern: np.ndarray, name: str, size: Any, keywords: dict[str, Any]) -> SensorArray:
    """Return the `SensorArray` at `size` times the pattern. `name` is the size's name in a refusal."""
    check_positive(name, size)
    return SensorArray((size if known(size) is None else float(size)) * pattern, **keywords)


_METRES_PER_UNIT = {"m": 1.0, "cm": 0.01, "mm": 0.001}

_LINES_BY_NAME: dict[str, Callable[..., LinearArray]] = {"ula": ula, "mra": mra, "nested": nested, "coprime": coprime}


class Length(NamedTuple):
    """A length in metres, or else in wavelengths."""

    value: float
    in_metres: bool


class Placement(NamedTuple):
    """Sensors at `pattern` times `size`, before any wavelength is known.

    Attributes:
        pattern: `(M,)`, `(M, 2)` or `(M, 3)`. Integers are the indices of a line's grid, which may repeat.
        size: None for a grid whose step is still to be given.
    """

    pattern: np.ndarray
    size: Length | None = None

    @property
    def num_sensors(self) -> int:
        """M, the number of sensors."""
        return len(self.pattern)

    @property
    def indices(self) -> tuple[int, ...] | None:
        """The indices of a line's grid, or None for any other layout."""
        return tuple(self.pattern.tolist()) if self.pattern.dtype.kind == "i" else None

    def build(self, size: float, wavelengths: Any = 1.0, elevation: bool = False) -> AnyArray:
        """Return the array of this size: a `LinearArray` if one can describe it."""
        indices = self.indices
        if indices and len(set(indices)) == len(indices) and np.ndim(wavelengths) == 0 and not elevation:
            return LinearArray(indices, size / wavelengths)
        return _scaled(self.pattern, "spacing", size, {"wavelengths": wavelengths, "elevation": elevation})


def parse_array(text: str, spacing: float = 0.5, *, elevation: bool = False) -> AnyArray:
    """Return an array from its indices, which may repeat, or from its name. Lengths are in wavelengths.

    The names are `ula:10`, `mra:6`, `nested:4,4`, `coprime:3,5`, `circular:5,0.42` with the radius, and
    `rectangular:4,3`, after which a third number takes the place of `spacing`.

    Examples:
        >>> parse_array("rectangular:4,3,0.4").num_sensors
        12
    """
    layout = parse_layout(text)
    size = layout.size or Length(spacing, False)
    if size.in_metres:
        raise InputError(f"The array {text!r} is in metres, and there is no frequency here. Give it in wavelengths.")
    return layout.build(size.value, elevation=elevation)


def parse_layout(text: str) -> Placement:
    """Return the sensors that a text of `parse_array` describes. Its size may be in metres: `circular:6,46mm`."""
    name, _, listed = text.strip().lower().rpartition(":")
    name, parts = name.strip(), re.sub(r" (?=[cm])", "", " ".join(listed.strip("[]() ").split()))
    words = parts.replace(",", " ").split()
    is_sized = (name, len(words)) in (("circular", 2), ("rectangular", 3))
    size = parse_length(words.pop()) if is_sized else None
    readable = all(re.fullmatch(r"[+-]?\d{1,18}", word) for word in words) and is_sized == (size is not None)
    match name, [int(word) for word in words] if readable else []:
        case "", [_, _, *_] as indices:
            check_sensor_count(len(indices))
            return Placement(np.array(indices))
        case ("ula" | "mra", [_] as sizes) | ("nested" | "coprime", [_, _] as sizes):
            return Placement(np.array(_LINES_BY_NAME[name](*sizes).indices))
        case "circular", [count] if is_sized:
            return Placement(_unit_circle(count), size)
        case "rectangular", [along_x, along_y]:
            return Placement(_unit_grid(along_x, along_y), size)
    raise InputError(
        f"Cannot read the array {text!r}. Give two or more whole-number indices such as 0,1,6,9,11,13, or a name such "
        "as ula:10, mra:6, nested:4,4, coprime:3,5, rectangular:4,3 or, with its radius, circular:5,0.42."
    )


def parse_length(text: str) -> Length | None:
    """Return the positive length in a text such as `0.42` or `46mm`, or None if the text is not one."""
    number, unit = split_unit(text)
    if not re.fullmatch(r"(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", number) or not 0 < float(number) < math.inf:
        return None
    return Length(float(number) * (unit or 1), unit is not None)


def split_unit(text: str) -> tuple[str, float | None]:
    """Return the text without the unit of length that ends it, and the metres in that unit, or None."""
    match = re.search(r"(?<![a-z])(m|cm|mm)$", text := text.strip().lower())
    return (text, None) if match is None else (text[: match.start()].rstrip(), _METRES_PER_UNIT[match[1]])
