"""Cases of the sweeps, each in a process of its own: seven sources at 10 dB, with 200 snapshots."""

import contextlib
import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

import mesa_jax as mj
from bench.scenes import SEVEN_SOURCES, Trials, draw, rmse_over_bound, solver
from bench.speed.contender import peak_bytes
from bench.speed.timing import Row, best_seconds, seconds
from mesa_jax.arrays.geometries import parse_array

# Trials are drawn and scored in sets of this size, whatever the batch.
_SET = 256
# A turn repeats a small batch up to about this many trials, so that waking its process does not show.
_TRIALS_A_TURN = 64


class Case(NamedTuple):
    """A batch of one calls `mesa` directly, and others `map_trials`. `cores` limits the process to that many."""

    array: str
    batch: int
    precision: str = "complex128"
    cores: int | None = None


def measure(cases: list[Case], repeats: int = 5) -> list[Row]:
    """Compile time, speed, memory and accuracy. The processes take turns, so a slow spell falls on all."""
    with contextlib.ExitStack() as stack:
        spawn = multiprocessing.get_context("spawn")
        pools = [stack.enter_context(ProcessPoolExecutor(1, spawn, _begin, (case,))) for case in cases]

        def each(work: Callable[[Case], Any]) -> list[Any]:
            return [pool.submit(work, case).result() for pool, case in zip(pools, cases, strict=True)]

        firsts, laters = each(_first_call), np.min([each(_later_call) for _ in range(repeats)], axis=0).tolist()
        peaks, ratios = each(_peak_bytes), each(_accuracy)
    return [
        {
            "array": case.array,
            "aperture": parse_array(case.array).aperture,
            "precision": case.precision,
            "batch": case.batch,
            "first call (s)": first,
            "latency (ms)": 1e3 * later,
            "trials/s": case.batch / later,
            "peak memory (MB)": peak / 1e6,
            "RMSE / bound": ratio,
        }
        for case, first, later, peak, ratio in zip(cases, firsts, laters, peaks, ratios, strict=True)
    ]


def _begin(case: Case) -> None:
    if case.cores is not None:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: case.cores])
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)


@cache
def _prepared(case: Case) -> tuple[Callable[[int], mj.Estimate], Trials]:
    """A function that solves the batch beginning at a trial, and the first set of trials."""
    array = parse_array(case.array)
    sets = [draw(array, SEVEN_SOURCES, 10, 200, _SET, seed=seed) for seed in range(-(-case.batch // _SET))]
    covariances = np.concatenate([trials.covariances for trials in sets]).astype(case.precision)
    estimator = solver(array, 7)

    def run(start: int) -> mj.Estimate:
        if case.batch == 1:
            return jax.device_get(estimator(covariances[start]))
        return mj.map_trials(estimator, covariances[start : start + case.batch])

    return run, sets[0]


def _first_call(case: Case) -> float:
    return seconds(partial(_prepared(case)[0], 0))


def _later_call(case: Case) -> float:
    work, repeats = partial(_prepared(case)[0], 0), _TRIALS_A_TURN // case.batch
    return best_seconds([work], repeats)[0] if repeats else seconds(work)


def _accuracy(case: Case) -> float:
    run, trials = _prepared(case)
    found = [run(start).frequencies.reshape(-1, 7) for start in range(0, _SET, case.batch)]
    return rmse_over_bound(np.concatenate(found)[:_SET], trials)


def _peak_bytes(_: Case) -> int:
    return peak_bytes()
