"""The division of a study into blocks, which are its units of work and of storage.

The points with one source count form a group, which shares a compilation. Its trials are laid end to end in
*slots*: slot `trial * len(group) + row` is that trial at the group's point number `row`. A block is a run of slots.
The last block runs on into later trials in place of padding, so raising the trial count repeats no work and
changes no stored number.

Where points can stop at different trials, or only outliers are kept, a block is a run of one point's trials instead.
A *summed* block holds sums in place of most of its trials, so it cannot be cut: it counts whole or not at all.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mesa_jax.arrays.kinds import AnyArray, band_axis
from mesa_jax.studies.methods import FAST_SECONDS, Method
from mesa_jax.studies.study import Study

# Above an accelerator's default. A block is computed whole, however few trials the study has.
MAX_BLOCK_SIZE = 100_000
# Enough trials for MESA to regroup the unfinished ones, and to make the cost of a file small.
_FAST_BLOCK_SIZE = 512
# At up to seconds a trial, this many keep a core's unsaved work under about a minute.
_SLOW_BLOCK_SIZE = 16
# For a method between those two, and for a user's function, whose cost is unknown.
_MEDIUM_BLOCK_SIZE = 128
# A block's work grows as trials times the aperture squared; this is the fast block at an aperture of 32.
_MAX_ENTRIES_PER_BLOCK = _FAST_BLOCK_SIZE * 32**2
# A dictionary of steering vectors is about this many times a covariance's share of that work.
_DICTIONARY_FACTOR = 32
# An accelerator's block over a CPU's. A larger one would run faster, but a short study computes and stores it whole.
_ACCELERATOR_FACTOR = 32
# A summed block grows to this many trials or batches, so that a long study has few files and loses little at a crash.
_MAX_SUMMED_TRIALS, _MAX_SUMMED_BATCHES = 8192, 64
# It is at most this share of the trials before it, over the workers. So little is solved beyond a point's stop.
_SUMMED_GROWTH = 1 / 16
# The `row` of a span of slots.
ALL_ROWS = -1


class Span(NamedTuple):
    """The slots from `start` up to `stop` in the group with this many sources, or those trials at one `row` of it."""

    num_sources: int
    start: int
    stop: int
    row: int = ALL_ROWS
    summed: bool = False

    def first_slot(self, num_points: int) -> int:
        """Return the slot of its first trial."""
        return self.start if self.row == ALL_ROWS else self.start * num_points + self.row

    def trials(self, num_points: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the number of each of its trials, and the row of that trial's point."""
        places = np.arange(self.start, self.stop)
        return np.divmod(places, num_points) if self.row == ALL_ROWS else (places, np.full_like(places, self.row))

    def by_row(self, num_points: int) -> list["Span"]:
        """Return the same trials as a span for each point."""
        if self.row != ALL_ROWS:
            return [self]
        firsts = (divmod(slot, num_points) for slot in range(self.start, self.stop)[:num_points])
        return [Span(self.num_sources, at, (self.stop - 1 - row) // num_points + 1, row) for at, row in firsts]


class Block(NamedTuple):
    """A unit of work: the span's trials, which are solved in batches of `size`."""

    method: Method
    span: Span
    size: int


class Gap(NamedTuple):
    """Trials that are missing. A block may run on beyond them, as far as `room`."""

    span: Span
    room: float


def source_counts(study: Study, method: Method) -> list[int]:
    """Return those of the study's source counts to which the method applies."""
    return [count for count in study.points_by_count if method.why_inapplicable(study.array, count) is None]


def usable(stored: Iterable[Span], num_sources: int, keep: str) -> list[Span]:
    """Return the spans of one group that can serve a study which keeps these trials."""
    return [span for span in stored if span.num_sources == num_sources and not (span.summed and keep == "all")]


def counted(stored: Iterable[Span], limits: np.ndarray) -> Iterator[tuple[Span, np.ndarray]]:
    """Yield a group's spans that begin below their points' trial `limits`, each with a mask of its trials that count.

    No trial counts twice. Blocks overlap where a summed one was solved again, or where folders were merged.
    """
    next_trials = np.zeros_like(limits)
    for span in sorted(stored, key=lambda span: (span.first_slot(len(limits)), -span.stop, span.summed)):
        numbers, rows = span.trials(len(limits))
        if (mask := numbers < limits[rows]).any():
            mask &= numbers >= next_trials[rows]
            mask &= mask.all() or not span.summed
            np.maximum.at(next_trials, rows[mask], numbers[mask] + 1)
            yield span, mask


def gaps_in(required: Span, stored: Iterable[Span]) -> Iterator[Gap]:
    """Yield each part of `required` that is not among these spans of the same row."""
    start = required.start
    for span in sorted(stored):
        if start < min(span.start, required.stop):
            yield Gap(required._replace(start=start, stop=min(span.start, required.stop)), span.start)
        start = max(start, span.stop)
    if start < required.stop:
        yield Gap(required._replace(start=start), math.inf)


def blocks_for(gaps: Iterable[Gap], method: Method, size: int, num_workers: int) -> Iterator[Block]:
    """Yield blocks that fill the gaps, and that overlap nothing which counts."""
    for gap, room in gaps:
        start, end = gap.start, gap.stop if gap.summed else room
        while start < gap.stop:
            longest = min(start * _SUMMED_GROWTH / num_workers, _MAX_SUMMED_TRIALS) if gap.summed else 0
            stop = int(min(start + size * np.clip(longest // size, 1, _MAX_SUMMED_BATCHES), end))
            yield Block(method, gap._replace(start=start, stop=stop), size)
            start = stop


def default_block_size(study: Study, method: Method, platform: str) -> int:
    """Return the number of trials in a block, chosen by the work in them.

    It does not depend on the trial count, so an extended study reuses its compilations. Nor does it depend on memory:
    the worker splits a block that does not fit.
    """
    array, entry = study.array, method.entry
    is_fast = entry and entry.rough_seconds <= FAST_SECONDS and not method.count
    size = _FAST_BLOCK_SIZE if is_fast else _MEDIUM_BLOCK_SIZE
    if method.is_slow or not method.jit:
        size = _SLOW_BLOCK_SIZE
    # A model's derivatives are a covariance for each of a few unknowns at every sensor.
    entries = covariance_entries(array) * (array.num_sensors if method.imperfections else 1)
    if entry and entry.uses_dictionary:
        entries *= _DICTIONARY_FACTOR
    entries = max(entries, getattr(array, "aperture", 0) ** 2)
    while size > 1 and size * entries > _MAX_ENTRIES_PER_BLOCK:
        size //= 2
    return size * (_ACCELERATOR_FACTOR if platform != "cpu" and method.jit else 1)


def covariance_entries(array: AnyArray) -> int:
    """Return the number of entries in one trial's covariances, over all bands."""
    return array.num_sensors**2 * math.prod(band_axis(array))
