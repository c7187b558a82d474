"""A study's sweep: the keys that can be swept, the validation of their values, and the settings at one point."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

from mesa_jax._checks import InputError
from mesa_jax.studies.validators import Validators, integer, is_list, mapping, number, positive, sequence, text

# Each part has a folder, and a panel in the figure.
_MAX_PARTS = 60


class SweepPoint(NamedTuple):
    """The settings at one swept value. `separation` is in the scene's unit, and 0 where there is no close pair."""

    value: float
    snr_db: float
    num_snapshots: int
    num_sources: int
    separation: float
    correlation: float
    gain_error_db: float
    phase_error_deg: float
    noise_spread_db: float
    coupling: float


def _read_snr_db(key: str, value: Any) -> float:
    """Return an SNR in dB. It may be infinite, for no noise."""
    return math.inf if isinstance(value, float) and value == math.inf else number(key, value, -300, 300)


# The sizes of the sensors' imperfections: three standard deviations, and the modulus of the coupling between
# neighbours. Beyond these limits nothing of the array's response is left.
IMPERFECTIONS: Validators = {
    "gain_error_db": partial(number, low=0, high=20),
    "phase_error_deg": partial(number, low=0, high=180),
    "noise_spread_db": partial(number, low=0, high=20),
    "coupling": partial(number, low=0, high=1),
}
SWEEPABLE: Validators = {
    "snr_db": _read_snr_db,
    "num_snapshots": integer,
    "num_sources": integer,
    "separation": positive,
    "separation_deg": positive,
    "correlation": partial(number, low=0, high=1),
    **IMPERFECTIONS,
}


def read_sweep(key: str, value: Any) -> dict[str, Any]:
    """Return each swept key with its values: numbers in ascending order, or arrays by their labels."""
    given = mapping(key, value, [*SWEEPABLE, "array"])
    if len(given) not in (1, 2):
        raise InputError(f"sweep must hold one key or two, such as snr_db = [0, 10]; got {', '.join(given) or 'none'}.")
    sweep = {
        name: _read_arrays(items) if name == "array" else _read_numbers(name, items) for name, items in given.items()
    }
    if (name := split_key(sweep)) and len(sweep[name]) > _MAX_PARTS:
        raise InputError(
            f"sweep.{name} has {len(sweep[name])} values, and as it gives a panel each, the limit is {_MAX_PARTS}."
        )
    return sweep


def split_key(sweep: Mapping[str, Any] | None) -> str | None:
    """Return the key that splits a study into parts: `array`, or else the first of two, or None."""
    if sweep and "array" in sweep:
        return "array"
    return next(iter(sweep)) if sweep and len(sweep) == 2 else None


def _read_numbers(name: str, given: Any) -> tuple[float, ...]:
    swept = sequence(f"sweep.{name}", given, SWEEPABLE[name])
    if len(set(swept)) < len(swept):
        raise InputError(f"sweep.{name} repeats a value, which would repeat its data. Raise num_trials instead.")
    return tuple(sorted(swept))


def _read_arrays(given: Any) -> dict[str, Any]:
    """Return the swept arrays by their labels. Each is validated later, by its own part."""
    if isinstance(given, Mapping) and given:
        return {text("Each label in sweep.array", label): array for label, array in given.items()}
    arrays = sequence("sweep.array", given, lambda _, array: array)
    labels = [_default_label(array, ordinal) for ordinal, array in enumerate(arrays, 1)]
    if len(set(labels)) < len(labels):
        raise InputError('sweep.array repeats an array. Remove one, or label each, as in { small = "ula:4" }.')
    return dict(zip(labels, arrays, strict=True))


def _default_label(array: Any, ordinal: int) -> str:
    """Return the label of an array that was given none: its name, its indices, or its place in the list."""
    if isinstance(array, str):
        return text("Each name in sweep.array", array)
    if is_list(indices := getattr(array, "indices", array)):
        return ",".join(map(str, indices))
    if not hasattr(array, "num_sensors"):
        raise InputError(
            f'Each item of sweep.array must be a name such as "ula:8", or a list of indices; got {array!r}. '
            "One array for the whole study goes above the first table."
        )
    return f"array {ordinal}"
