"""How a study is cut into blocks.

The points with one source count form a group, which shares a compilation. Its trials are laid end to end in
*slots*: slot `trial * len(group) + row` is that trial at the group's point number `row`. A block is a run of slots.
The last block runs on into later trials in place of padding, so raising the trial count repeats no work and
changes no stored number.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mesa_jax.arrays.sensors import AnyArray, band_axis
from mesa_jax.montecarlo.definition.catalogue import FAST_SECONDS
from mesa_jax.montecarlo.definition.methods import Method
from mesa_jax.montecarlo.definition.study import Study

# Above an accelerator's default. A block is computed whole, however few trials are asked for.
MAX_BLOCK_SIZE = 100_000
# Enough trials for MESA to regroup the unfinished ones, and to make the cost of a file small.
_FAST_BLOCK = 512
# At up to seconds a trial, this many keep a core's unsaved work under about a minute.
_SLOW_BLOCK = 16
# For a method between those two, and a user's function, of whose cost nothing is known.
_MIDDLE_BLOCK = 128
# A block's work grows as trials times the aperture squared; this is the fast block at an aperture of 32.
_MOST_ENTRIES = _FAST_BLOCK * 32**2
# A grid of steering vectors is about this many times a covariance's share of that work.
_CELLS_FACTOR = 32
# An accelerator's block over a CPU's. A larger one would run faster, but a short study computes and stores it whole.
_ACCELERATOR_FACTOR = 32


class Span(NamedTuple):
    """The slots from `start` up to `stop` in the group with this many sources."""

    num_sources: int
    start: int
    stop: int


class Block(NamedTuple):
    """A unit of work: `size` slots are computed from the span's start, and those in the span are kept."""

    method: Method
    span: Span
    size: int


def groups(source_counts: Sequence[int]) -> dict[int, list[int]]:
    """For each source count, the numbers of the points that have it."""
    grouped: dict[int, list[int]] = {}
    for number, count in enumerate(source_counts):
        grouped.setdefault(count, []).append(number)
    return grouped


def wanted_spans(study: Study, method: Method) -> list[Span]:
    """Every slot that the study asks of this method."""
    return [
        Span(count, 0, len(members) * study.num_trials)
        for count, members in study.points_by_count.items()
        if method.obstacle(study.array, count) is None
    ]


def covariance_entries(array: AnyArray) -> int:
    """The numbers in one trial's covariances."""
    return array.num_sensors**2 * math.prod(band_axis(array))


def default_block_size(study: Study, method: Method, platform: str) -> int:
    """Trials in a block, by the work in them. Memory is the worker's affair, which splits a block that does not fit.

    It does not depend on the trial count, so an extended study reuses its compilations.
    """
    array, entry = study.array, method.entry
    size = _FAST_BLOCK if entry and entry.rough_seconds <= FAST_SECONDS and not method.count else _MIDDLE_BLOCK
    size = _SLOW_BLOCK if method.is_slow or not method.jit else size
    # A model's derivatives are a covariance for each of a few unknowns at every sensor.
    entries = covariance_entries(array) * (array.num_sensors if method.imperfections else 1)
    entries = max(entries * (_CELLS_FACTOR if entry and entry.on_cells else 1), getattr(array, "aperture", 0) ** 2)
    while size > 1 and size * entries > _MOST_ENTRIES:
        size //= 2
    return size * (_ACCELERATOR_FACTOR if platform != "cpu" and method.jit else 1)


def gaps(wanted: Span, stored: Sequence[Span]) -> Iterator[tuple[Span, int | None]]:
    """Each missing part of `wanted`, with the start of the stored span after it, if there is one."""
    start = wanted.start
    for span in sorted(span for span in stored if span.num_sources == wanted.num_sources):
        if start < min(span.start, wanted.stop):
            yield Span(wanted.num_sources, start, min(span.start, wanted.stop)), span.start
        start = max(start, span.stop)
    if start < wanted.stop:
        yield wanted._replace(start=start), None


def missing_blocks(study: Study, method: Method, stored: Sequence[Span], size: int) -> Iterator[Block]:
    """Blocks that cover what is wanted and not stored, and overlap nothing stored."""
    for wanted in wanted_spans(study, method):
        for gap, next_stored in gaps(wanted, stored):
            for start in range(gap.start, gap.stop, size):
                stop = start + size if next_stored is None else min(start + size, next_stored)
                yield Block(method, Span(gap.num_sources, start, stop), size)


def count_missing(study: Study, method: Method, stored: Sequence[Span]) -> int:
    """How many of the trials wanted of this method are not stored."""
    return sum(gap.stop - gap.start for wanted in wanted_spans(study, method) for gap, _ in gaps(wanted, stored))
