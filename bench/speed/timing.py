"""Timing on a machine that may be busy."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

Row = dict[str, Any]


def seconds(work: Callable[[], Any]) -> float:
    """The time of one call."""
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def best_seconds(works: Iterable[Callable[[], Any]], repeats: int = 9) -> list[float]:
    """Each work's least time after a warm-up. They take turns, so a slow spell of the machine falls on all."""
    works = list(works)
    rounds = [[seconds(work) for work in works] for _ in range(repeats + 1)]
    return np.min(rounds[1:], axis=0).tolist()
