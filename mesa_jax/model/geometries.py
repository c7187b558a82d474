"""The standard array geometries."""

import math
from itertools import accumulate
from typing import Any

import numpy as np

from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.model.array import LinearArray, check_sensor_count
from mesa_jax.model.checks import check_positive, whole_number
from mesa_jax.model.pytree import known
from mesa_jax.model.sensors import SensorArray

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
    """A uniform linear array."""
    return LinearArray(range(whole_number("num_sensors", num_sensors, 2)), spacing)


def mra(num_sensors: int, spacing: float = 0.5) -> LinearArray:
    """A minimum-redundancy array: the longest known with no hole in its coarray.

    Example:
        >>> mra(6).indices
        (0, 1, 6, 9, 11, 13)
    """
    count = whole_number("num_sensors", num_sensors, 2)
    check_sensor_count(count)
    return LinearArray(_MINIMUM_REDUNDANCY.get(count) or _longest_wichmann_ruler(count), spacing)


def _longest_wichmann_ruler(marks: int) -> list[int]:
    def gaps(r: int) -> list[int]:
        middle = [4 * r + 3] * (marks - 4 * r - 3)
        return [1] * r + [r + 1] + [2 * r + 1] * r + middle + [2 * r + 2] * (r + 1) + [1] * r

    return list(accumulate(max(map(gaps, range((marks - 3) // 4 + 1)), key=sum), initial=0))


def nested(inner: int, outer: int, spacing: float = 0.5) -> LinearArray:
    """A two-level nested array: `inner` sensors one step apart, then `outer` sensors `inner + 1` apart.

    Example:
        >>> nested(4, 4).indices
        (0, 1, 2, 3, 4, 9, 14, 19)
    """
    inner, outer = whole_number("inner", inner, 1), whole_number("outer", outer, 1)
    check_sensor_count(inner + outer)
    return LinearArray([*range(inner), *range(inner, outer * (inner + 1), inner + 1)], spacing)


def coprime(m: int, n: int, spacing: float = 0.5, *, extended: bool = False) -> LinearArray:
    """A coprime array: n sensors m steps apart and m sensors n steps apart, sharing the first.

    With `extended`, the sparser of the two has twice as many sensors, which lengthens the hole-free coarray.

    Example:
        >>> coprime(3, 5).indices
        (0, 3, 5, 6, 9, 10, 12)
    """
    m, n = sorted((whole_number("m", m, 1), whole_number("n", n, 1)))
    if math.gcd(m, n) != 1 or n == 1:
        raise ValueError(f"m and n must differ and share no factor, such as 3 and 5; got {m} and {n}.")
    check_sensor_count(m + n - 1)
    return LinearArray(sorted({*range(0, m * n, m), *range(0, (2 if extended else 1) * m * n, n)}), spacing)


def circular(num_sensors: int, radius: Any, **keywords: Any) -> SensorArray:
    """Sensors spaced evenly round a circle in the xy plane: the first on +x, and the rest towards +y.

    The keywords are those of `SensorArray`.

    Example:
        >>> circular(5, radius=0.42).max_sources
        10
    """
    count = whole_number("num_sensors", num_sensors, 2)
    check_sensor_count(count)
    turns = 2 * np.pi * np.arange(count) / count
    return _scaled(np.stack([np.cos(turns), np.sin(turns)], axis=1), "radius", radius, keywords)


def rectangular(along_x: int, along_y: int, spacing: Any = 0.5, **keywords: Any) -> SensorArray:
    """A grid of sensors in the xy plane from the origin, with x running fastest.

    The keywords are those of `SensorArray`.

    Example:
        >>> rectangular(4, 3, elevation=True).half_space
        'z >= 0'
    """
    columns, rows = whole_number("along_x", along_x, 1), whole_number("along_y", along_y, 1)
    check_sensor_count(columns * rows)
    y, x = np.divmod(np.arange(columns * rows, dtype=float), columns)
    return _scaled(np.stack([x, y], axis=1), "spacing", spacing, keywords)


@standard_promotion
def _scaled(pattern: np.ndarray, name: str, size: Any, keywords: dict[str, Any]) -> SensorArray:
    check_positive(name, size)
    return SensorArray((size if known(size) is None else float(size)) * pattern, **keywords)


def parse_array(text: str, spacing: float = 0.5) -> LinearArray:
    """An array from its indices (`0,1,4`) or its name (`ula:10`, `mra:6`, `nested:4,4`, `coprime:3,5`)."""
    name, _, listed = text.strip().lower().rpartition(":")
    try:
        numbers = [int(part) for part in listed.strip("[]() ").replace(",", " ").split()]
    except ValueError:
        numbers = []
    match name.strip(), numbers:
        case "", [_, *_]:
            return LinearArray(numbers, spacing)
        case "ula", [count]:
            return ula(count, spacing)
        case "mra", [count]:
            return mra(count, spacing)
        case "nested", [inner, outer]:
            return nested(inner, outer, spacing)
        case "coprime", [m, n]:
            return coprime(m, n, spacing)
    raise ValueError(
        f"Cannot read the array {text!r}. Give whole-number indices such as 0,1,6,9,11,13, "
        "or a name such as ula:10, mra:6, nested:4,4 or coprime:3,5."
    )
