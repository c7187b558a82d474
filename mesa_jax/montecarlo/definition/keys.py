"""The keys of a study, each with the reader that checks its value alone."""

import math
from functools import partial
from typing import Any

from mesa_jax.montecarlo.definition import values
from mesa_jax.montecarlo.definition.arrays import read_positions, read_wavelengths
from mesa_jax.montecarlo.definition.methods import SETTINGS, Method, as_method
from mesa_jax.montecarlo.definition.scenes import read_random

# Trial numbers are folded into keys as 32-bit words.
MAX_TRIALS = 10**9
# Each is compiled, and has a curve in the figure.
_MAX_METHODS = 200


def _snr_db(key: str, value: Any) -> float:
    return math.inf if isinstance(value, float) and value == math.inf else values.number(key, value, -300, 300)


def _precision(key: str, value: Any) -> str:
    if value not in ("double", "single"):
        raise ValueError(f"{key} must be 'double' or 'single'; got {value!r}.")
    return value


# Standard deviations. Beyond these sizes nothing of the array is left.
IMPERFECTIONS: values.Readers = {
    "gain_error_db": partial(values.number, low=0, high=20),
    "phase_error_deg": partial(values.number, low=0, high=180),
    "noise_spread_db": partial(values.number, low=0, high=20),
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


def _sweep(key: str, value: Any) -> dict[str, tuple[float, ...]]:
    sweep = values.table(key, value, SWEEPABLE)
    if len(sweep) != 1:
        raise ValueError(f"sweep must hold one quantity, such as snr_db = [0, 10]; got {', '.join(sweep) or 'none'}.")
    [(name, given)] = sweep.items()
    swept = values.listed(f"sweep.{name}", given, SWEEPABLE[name])
    if len(set(swept)) < len(swept):
        raise ValueError(f"sweep.{name} repeats a value, which would repeat its data. Raise num_trials instead.")
    return {name: tuple(sorted(swept))}


def _methods(key: str, value: Any) -> tuple[Method, ...]:
    alone = isinstance(value, str | Method) or callable(value)
    return values.listed(key, [value] if alone else value, lambda _, item: as_method(item), _MAX_METHODS)


READERS: values.Readers = {
    **SWEEPABLE,
    "positions": read_positions,
    "spacing": values.positive,
    "wavelengths": read_wavelengths,
    "elevation": values.flag,
    "frequencies": partial(values.listed, read=partial(values.number, low=-0.5, high=0.5)),
    "angles_deg": partial(values.listed, read=partial(values.number, low=-360, high=360)),
    "elevations_deg": partial(values.one_or_many, read=partial(values.number, low=-90, high=90)),
    "evenly_spaced": partial(values.interval, limit=1),
    "random": read_random,
    "powers": partial(values.one_or_many, read=values.positive),
    "correlated_sources": partial(values.listed, read=partial(values.whole, low=0)),
    "correlation_phase_deg": values.number,
    "sweep": _sweep,
    "methods": _methods,
    **SETTINGS,
    "coverage": values.flag,
    "num_trials": partial(values.whole, high=MAX_TRIALS),
    "seed": partial(values.whole, low=0, high=2**63 - 1),
    "precision": _precision,
    "title": values.text_or_none,
}
