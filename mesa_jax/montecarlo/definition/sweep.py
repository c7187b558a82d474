"""The keys that a study can sweep, and the reading of its sweep."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

from mesa_jax.montecarlo.definition import values

# Each has a folder, and a panel in the figure.
_MAX_PARTS = 60


def _snr_db(key: str, value: Any) -> float:
    return math.inf if isinstance(value, float) and value == math.inf else values.number(key, value, -300, 300)


# Three standard deviations, and the modulus for neighbours. Beyond these sizes nothing of the array is left.
IMPERFECTIONS: values.Readers = {
    "gain_error_db": partial(values.number, low=0, high=20),
    "phase_error_deg": partial(values.number, low=0, high=180),
    "noise_spread_db": partial(values.number, low=0, high=20),
    "coupling": partial(values.number, low=0, high=1),
}
SWEEPABLE: values.Readers = {
    "snr_db": _snr_db,
    "num_snapshots": values.whole,
    "num_sources": values.whole,
    "separation": values.positive,
    "separation_deg": values.positive,
    "correlation": partial(values.number, low=0, high=1),
    **IMPERFECTIONS,
}


def read_sweep(key: str, value: Any) -> dict[str, Any]:
    """Each swept key with its values: numbers in ascending order, or arrays by their labels."""
    given = values.table(key, value, [*SWEEPABLE, "array"])
    if len(given) not in (1, 2):
        raise ValueError(f"sweep must hold one key or two, such as snr_db = [0, 10]; got {', '.join(given) or 'none'}.")
    sweep = {name: _arrays(items) if name == "array" else _numbers(name, items) for name, items in given.items()}
    if (name := split_key(sweep)) and len(sweep[name]) > _MAX_PARTS:
        raise ValueError(
            f"sweep.{name} has {len(sweep[name])} values, and as it gives a panel each, the limit is {_MAX_PARTS}."
        )
    return sweep


def split_key(sweep: Mapping[str, Any] | None) -> str | None:
    """The key at each of whose values a study is one of its own: the array, or else the first of two."""
    if sweep and "array" in sweep:
        return "array"
    return next(iter(sweep)) if sweep and len(sweep) == 2 else None


def _numbers(name: str, given: Any) -> tuple[float, ...]:
    swept = values.listed(f"sweep.{name}", given, SWEEPABLE[name])
    if len(set(swept)) < len(swept):
        raise ValueError(f"sweep.{name} repeats a value, which would repeat its data. Raise num_trials instead.")
    return tuple(sorted(swept))


def _arrays(given: Any) -> dict[str, Any]:
    if isinstance(given, Mapping) and given:
        return {values.text("Each label in sweep.array", label): array for label, array in given.items()}
    arrays = values.listed("sweep.array", given, lambda _, array: array)
    labels = [_label(array, number) for number, array in enumerate(arrays, 1)]
    if len(set(labels)) < len(labels):
        raise ValueError('sweep.array repeats an array. Remove one, or label each, as in { small = "ula:4" }.')
    return dict(zip(labels, arrays, strict=True))


def _label(array: Any, number: int) -> str:
    if isinstance(array, str):
        return values.text("Each name in sweep.array", array)
    if values.is_list(indices := getattr(array, "indices", array)):
        return ",".join(map(str, indices))
    if not hasattr(array, "num_sensors"):
        raise ValueError(
            f'Each item of sweep.array must be a name such as "ula:8", or a list of indices; got {array!r}. '
            "One array for the whole study goes above the first table."
        )
    return f"array {number}"
