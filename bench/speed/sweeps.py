"""Speed by aperture and by core count, from `mesa-jax bench` in processes of its own."""

import json
import os
import subprocess
import sys

import numpy as np

from bench.speed.timing import Row
from mesa_jax.arrays.geometries import parse_array

# Apertures of 14, 35, 70 and 140.
_ARRAYS = ("mra:6", "nested:4,7", "nested:6,10", "nested:9,14")


def by_aperture(trials: int) -> list[Row]:
    """Experiment 2's sources on longer arrays, with the growth exponent of the time from the first to each."""
    rows = [{"array": a, "aperture": parse_array(a).aperture, **_measure(max(trials // 8, 2), a)} for a in _ARRAYS]
    sizes, times = np.log([[row["aperture"], 1 / row["trials/s"]] for row in rows]).T
    for count, row in enumerate(rows, 1):
        row["growth exponent"] = float(np.polyfit(sizes[:count], times[:count], 1)[0]) if count > 1 else None
    return rows


def by_cores(trials: int) -> list[Row]:
    """One core against all, where the system lets a process choose. A child inherits its parent's cores."""
    if not hasattr(os, "sched_getaffinity"):
        return []
    cores, rates = sorted(os.sched_getaffinity(0)), {}
    for count in 2 * sorted({1, len(cores)}):  # in turns, so that a slow spell falls on both
        os.sched_setaffinity(0, cores[:count])
        rates[count] = max(_measure(trials)["trials/s"], rates.get(count, 0))
    return [{"cores": count, "trials/s": rate, "speed-up": rate / rates[1]} for count, rate in rates.items()]


def _measure(batch: int, array: str = _ARRAYS[0]) -> Row:
    flags = f"--array={array} --batch={batch} --methods=mesa --precision=double --json".split()
    [row] = json.loads(subprocess.check_output([sys.executable, "-m", "mesa_jax", "bench", *flags]))["rows"]
    return {
        "first call (s)": row["first_call_seconds"],
        "trials/s": row["fastest_trials_per_second"],
        "memory (MB)": row["memory_bytes"] / 1e6,
        "RMSE / bound": row["rmse_over_bound"],
    }
