"""The keys of a study, each with the reader that checks its value alone."""

from functools import partial
from typing import Any

from mesa_jax.montecarlo.definition import values
from mesa_jax.montecarlo.definition.arrays import read_positions, read_wavelengths
from mesa_jax.montecarlo.definition.imperfections import read_coupling
from mesa_jax.montecarlo.definition.methods import SETTINGS, Method, as_method
from mesa_jax.montecarlo.definition.scenes import read_random
from mesa_jax.montecarlo.definition.signals import read_impulses, read_signals
from mesa_jax.montecarlo.definition.sweep import SWEEPABLE, read_sweep

# Trial numbers are folded into keys as 32-bit words.
MAX_TRIALS = 10**9
# Each is compiled, and has a curve in the figure.
_MAX_METHODS = 200


def _precision(key: str, value: Any) -> str:
    if value not in ("double", "single"):
        raise ValueError(f"{key} must be 'double' or 'single'; got {value!r}.")
    return value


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
    "distances": partial(values.one_or_many, read=values.positive),
    "correlated_sources": partial(values.listed, read=partial(values.whole, low=0)),
    "correlation_phase_deg": values.number,
    "coupling": read_coupling,
    "signals": read_signals,
    "impulses": read_impulses,
    "sweep": read_sweep,
    "methods": _methods,
    **SETTINGS,
    "coverage": values.flag,
    "count": values.flag,
    "num_trials": partial(values.whole, high=MAX_TRIALS),
    "seed": partial(values.whole, low=0, high=2**63 - 1),
    "precision": _precision,
    "title": values.text_or_none,
}
