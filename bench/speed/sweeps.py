"""Speed by batch size, precision, aperture and core count."""

import os

import numpy as np

from bench.speed.case import Case, measure
from bench.speed.timing import Row

# Apertures of 35, 70 and 140, after the 14 of mra:6.
_LARGER_ARRAYS = ("nested:4,7", "nested:6,10", "nested:9,14")


def by_batch(trials: int) -> list[Row]:
    """Experiment 2 at 10 dB in both precisions."""
    batches = sorted({1, min(64, trials), trials})
    return measure([Case("mra:6", batch, precision) for precision in ("complex128", "complex64") for batch in batches])


def by_aperture(trials: int) -> list[Row]:
    """The same sources on longer arrays, with the growth exponent of the time from the first to each."""
    batch = max(trials // 8, 2)
    rows = measure([Case(array, batch) for array in ("mra:6", *_LARGER_ARRAYS)], repeats=3)
    sizes, times = np.log([[row["aperture"], row["latency (ms)"]] for row in rows]).T
    for count, row in enumerate(rows, 1):
        row["growth exponent"] = float(np.polyfit(sizes[:count], times[:count], 1)[0]) if count > 1 else None
    return rows


def by_cores(trials: int) -> list[Row]:
    """One core against all, where the system lets a process choose."""
    if not hasattr(os, "sched_getaffinity"):
        return []
    counts = sorted({1, len(os.sched_getaffinity(0))})
    rates = [row["trials/s"] for row in measure([Case("mra:6", trials, cores=count) for count in counts], repeats=9)]
    return [{"cores": n, "trials/s": rate, "speed-up": rate / rates[0]} for n, rate in zip(counts, rates, strict=True)]
