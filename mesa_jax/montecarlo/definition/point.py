"""One point of a sweep."""

from typing import NamedTuple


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
