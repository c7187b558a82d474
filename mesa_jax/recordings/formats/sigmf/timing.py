"""When a recording's samples were taken: their numbers in the receiver's own count, and the time by its clock."""

import bisect
import contextlib
from datetime import UTC, datetime

import numpy as np

from mesa_jax.recordings.formats.sigmf.spatial import Capture
from mesa_jax.recordings.formats.stored import ENDLESS, Index, Stored, library_errors

_INDEX = "core:global_index"


def on_the_clock(stored: Stored, captures: list[Capture]) -> Stored:
    """The samples at their global indices, with those that were dropped marked to be left out of every channel."""
    with library_errors(f"SigMF with a valid {_INDEX}"):
        stated = [None if fields.get(_INDEX) is None else int(fields[_INDEX]) for _, fields in captures]
    first = stored.first_sample if stated[0] is None else stated[0] - captures[0].span.start
    # Where each unbroken run begins in the dataset, and how many samples were dropped before it.
    starts, dropped, is_steady = [0], [0], True
    for (span, _), index in zip(captures, stated, strict=True):
        more = 0 if index is None else index - (first + span.start + dropped[-1])
        is_steady = is_steady and 0 <= more < ENDLESS - dropped[-1]
        if more and is_steady:
            starts.append(span.start)
            dropped.append(dropped[-1] + more)
    stored = stored.changed(first_sample=first, started=_started(stored, captures[0], first))
    if not is_steady:
        stored = stored.noting(f"{_INDEX} goes backwards, so it was not used from there on.")
    return _with_gaps(stored, starts, dropped) if dropped[-1] else stored


def _with_gaps(stored: Stored, starts: list[int], dropped: list[int]) -> Stored:
    moved = [start + count for start, count in zip(starts, dropped, strict=True)]

    def read(index: Index) -> np.ndarray:
        """No piece reaches into a gap, since they are excluded."""
        shift = dropped[bisect.bisect_right(moved, index[0].start) - 1]
        return stored.read((slice(index[0].start - shift, index[0].stop - shift), index[1]))

    def later(span: range) -> range:
        shift = dropped[bisect.bisect_right(starts, span.start) - 1]
        return range(span.start + shift, span.stop + shift)

    gaps = [range(start + before, end) for start, before, end in zip(starts[1:], dropped, moved[1:], strict=False)]
    note = f"{dropped[-1]:,} samples were dropped in recording ({_INDEX}). Left that time out of every channel."
    shape, excluded = (stored.shape[0] + dropped[-1], stored.shape[1]), (*map(later, stored.excluded), *gaps)
    return stored.changed(shape=shape, read=read, excluded=excluded).noting(note)


def _started(stored: Stored, capture: Capture, first: int) -> float | None:
    """A time that cannot be read says nothing."""
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        time = datetime.fromisoformat(capture.fields.get("core:datetime"))  # type: ignore[arg-type]
        before = (first + capture.span.start) / stored.sample_rate_hz if stored.sample_rate_hz else 0
        return time.replace(tzinfo=time.tzinfo or UTC).timestamp() - before
    return None
