"""What a run has to do: for each method and group of points, the trials that are needed and not stored.

With `min_outliers` a run has two passes. In the first, each method goes on at each point until it has so many outliers.
The point's stop is the trial by which the last has them, and the second pass brings every method up to that. So a stop
follows from the trials alone, whatever the workers, the blocks, or the order in which those ended.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, takewhile, zip_longest

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.studies import storage
from mesa_jax.studies.blocks import ALL_ROWS, Block, Gap, Span, blocks_for, counted, gaps_in, source_counts, usable
from mesa_jax.studies.errors import error_metric, outlier_mask
from mesa_jax.studies.methods import Method
from mesa_jax.studies.metrics import SUMMARY_FIELDS
from mesa_jax.studies.records import Trials


class Job:
    """One method at the points of one part that have one source count.

    Attributes:
        stored: The spans of its blocks.
        limits: The most trials that each point can need, as far as is known.
        is_settled: Whether those limits are final.
        min_outliers: How many it must find at each point. None for a method that only counts.
    """

    def __init__(self, claim: storage.Claim, method: Method, num_sources: int) -> None:
        self.claim, self.study, self.method, self.num_sources = claim, claim.study, method, num_sources
        self.stored = [span for span in claim.spans[method.key] if span.num_sources == num_sources]
        self.metric = error_metric(claim.record)
        self.limits = self._caps = np.full(len(self.study.points_by_count[num_sources]), self.study.num_trials)
        self.is_settled = True
        self.min_outliers = self.study.min_outliers if method.locates else None
        # The numbers of the first outliers that are known at each row.
        self._outliers: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(0, int))
        spans = self._usable() if self.min_outliers else ()
        fields = self.metric.fields, SUMMARY_FIELDS
        for _, trials, rows in storage.read_counted(claim.folder, method.key, spans, self._caps, *fields):
            self._note_outliers(trials, trials.trial, rows)

    @property
    def num_outliers(self) -> int:
        """The outliers that it has found towards its stops."""
        return sum(map(len, self._outliers.values()))

    @property
    def num_missing(self) -> int:
        """The most trials that may still have to be solved."""
        return sum(span.stop - span.start for gaps in self._gaps(self.limits) for span, _ in gaps)

    def own_stop(self, row: int) -> int:
        """Return the trial count by which it has its outliers at this row, as far as is known, or else the cap."""
        found = self._outliers[row]
        return int(found[-1]) + 1 if len(found) == self.min_outliers else self.study.num_trials

    def num_needed(self, span: Span) -> int:
        """Return how many of the span's trials are within the limits."""
        numbers, rows = span.trials(len(self.limits))
        return int(np.sum(numbers < self.limits[rows]))

    def add(self, span: Span, trials: Trials) -> None:
        """Note a block that has been stored."""
        self.stored.append(span)
        if self.min_outliers:
            numbers = trials.trial if span.summed else np.arange(span.start, span.stop)
            self._note_outliers(trials, numbers, np.full(len(numbers), span.row))

    def seeking_blocks(self, size: int, num_workers: int) -> Iterator[Block]:
        """Yield the first pass's blocks. Each is chosen only when asked for, by the outliers known at that time."""
        series = (
            takewhile(
                lambda block: block.span.start < self.own_stop(block.span.row),
                blocks_for(gaps, self.method, size, num_workers),
            )
            for gaps in (self._gaps(self._caps) if self.min_outliers else ())
        )
        return filter(None, chain.from_iterable(zip_longest(*series)))

    def missing_blocks(self, size: int, num_workers: int) -> Iterator[Block]:
        """Yield the blocks that bring each point up to its limit. The points take turns."""
        series = (blocks_for(gaps, self.method, size, num_workers) for gaps in self._gaps(self.limits))
        return filter(None, chain.from_iterable(zip_longest(*series)))

    def has_work(self) -> bool:
        """Return whether it may need more trials, and refuse to mix those with trials of another revision."""
        may_be_cut = not self.is_settled and any(span.summed for span in self.stored)
        if not (self.num_missing or may_be_cut):
            return False
        method, stored = self.method, self.claim.methods.get(self.method.key)
        if stored and (revision := stored.get("revision", 1)) != method.revision:
            difference = f"its trials are from revision {revision} of the estimator, and this is revision "
            raise InputError(storage.describe_clash(self.claim.folder, method.key, f"{difference}{method.revision}"))
        return True

    def _usable(self) -> list[Span]:
        return usable(self.stored, self.num_sources, self.study.keep)

    def _note_outliers(self, trials: Trials, numbers: np.ndarray, rows: np.ndarray) -> None:
        is_outlier = outlier_mask(self.metric, trials) & (numbers < self.study.num_trials)
        for row in np.unique(rows[is_outlier]).tolist():
            found = np.union1d(self._outliers[row], numbers[is_outlier & (rows == row)])
            self._outliers[row] = found[: self.min_outliers]

    def _gaps(self, limits: np.ndarray) -> list[list[Gap]]:
        """Return what is missing below these limits: in one list for all points if they can share blocks."""
        spans, is_summed = self._usable(), self.study.keep != "all"
        if not (is_summed or self.study.min_outliers or any(span.row != ALL_ROWS for span in spans)):
            return [list(gaps_in(Span(self.num_sources, 0, int(limits.sum())), spans))]
        by_row = defaultdict(list)
        for span, mask in counted(spans, limits):
            for piece in span.by_row(len(limits)) if mask.any() else ():
                by_row[piece.row].append(piece)
        required = (Span(self.num_sources, 0, limit, row, is_summed) for row, limit in enumerate(limits.tolist()))
        return [list(gaps_in(span, by_row[span.row])) for span in required]


def list_jobs(claims: Sequence[storage.Claim]) -> list[Job]:
    """Return the jobs of these folders. The slow methods come last, so that most results arrive early."""
    jobs = [
        Job(claim, method, count)
        for claim in claims
        if not claim.study.split
        for method in claim.study.all_methods
        for count in source_counts(claim.study, method)
    ]
    set_limits(jobs)
    return sorted(jobs, key=lambda job: job.method.is_slow)


def set_limits(jobs: Sequence[Job]) -> None:
    """Limit each point to the trial by which every method that locates there is known to have its outliers."""
    groups = defaultdict(list)
    for job in jobs:
        groups[job.claim.folder, job.num_sources].append(job)
    for group in groups.values():
        if seekers := [job for job in group if job.min_outliers]:
            limits = np.max([[job.own_stop(row) for row in range(len(job.limits))] for job in seekers], axis=0)
            is_settled = not any(any(job.seeking_blocks(1, 1)) for job in seekers)
            for job in group:
                job.limits, job.is_settled = limits, is_settled
