"""The division of a study into blocks, which are its units of work and of storage.

The points with one source count form a group, which shares a compilation. Its trials are laid end to end in
*slots*: slot `trial * len(group) + row` is that trial at the group's point number `row`. A block is a run of slots.
The last block runs on into later trials in place of padding, so raising the trial count repeats no work and
changes no stored number.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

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


def required_spans(study: Study, method: Method) -> list[Span]:
    """Return the slots that the study needs of this method: one span for each source count to which it applies."""
    return [
        Span(count, 0, len(points) * study.num_trials)
        for count, points in study.points_by_count.items()
        if method.why_inapplicable(study.array, count) is None
    ]


def missing_blocks(study: Study, method: Method, stored: Sequence[Span], size: int) -> Iterator[Block]:
    """Yield blocks that cover the required slots which are not stored, and that overlap nothing stored."""
    for required in required_spans(study, method):
        for gap, next_stored in _gaps(required, stored):
            for start in range(gap.start, gap.stop, size):
                stop = start + size if next_stored is None else min(start + size, next_stored)
                yield Block(method, Span(gap.num_sources, start, stop), size)


def count_missing(study: Study, method: Method, stored: Sequence[Span] = ()) -> int:
    """Return the number of this method's required trials that are not stored."""
    return sum(gap.stop - gap.start for required in required_spans(study, method) for gap, _ in _gaps(required, stored))


def _gaps(required: Span, stored: Sequence[Span]) -> Iterator[tuple[Span, int | None]]:
    """Yield each missing part of `required`, with the start of the stored span after it, if there is one."""
    start = required.start
    for span in sorted(span for span in stored if span.num_sources == required.num_sources):
        if start < min(span.start, required.stop):
            yield Span(required.num_sources, start, min(span.start, required.stop)), span.start
        start = max(start, span.stop)
    if start < required.stop:
        yield required._replace(start=start), None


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
