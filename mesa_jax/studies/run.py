"""Running a study: compute the blocks that its folder lacks, and store each as it finishes."""

import contextlib
import os
import shutil
import sys
import tempfile
import time
import weakref
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from datetime import UTC, datetime
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from mesa_jax import _progress
from mesa_jax._checks import InputError
from mesa_jax._files import uninterrupted
from mesa_jax.studies import storage, validators
from mesa_jax.studies.blocks import MAX_BLOCK_SIZE, Block, Span, count_missing, default_block_size, missing_blocks
from mesa_jax.studies.methods import Method
from mesa_jax.studies.pools import MAX_WORKERS, Pool, cluster_pool, local_pool
from mesa_jax.studies.recheck import Sample, check_sample, choose_sample
from mesa_jax.studies.records import StudyRecord, Trials
from mesa_jax.studies.results import StudyResults, write_summary
from mesa_jax.studies.study import Study
from mesa_jax.studies.study_file import load_study
from mesa_jax.studies.worker import excerpt_for, run_block

# One block running and one waiting keep a worker busy while results are written, and bound the memory.
_BLOCKS_PER_WORKER = 2
# How often to look for workers that have joined or left.
_POLL_SECONDS = 1.0
# The summary rereads every block, so in mid-run it waits at least this long, and this many times its own cost.
_MIN_SUMMARY_WAIT_SECONDS, _SUMMARY_WAIT_PER_COST = 10.0, 30


def run_study(
    study: Study | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    client: Any = None,
    block_size: int | None = None,
    num_workers: int | None = None,
    progress: bool | None = None,
) -> StudyResults:
    """Run a Monte Carlo study, or the part of it that `out` does not hold yet.

    Args:
        study: A `Study`, or the path of a study file.
        out: A new or empty folder, or one that holds this study. Without it, results go to a temporary folder
            that lasts as long as the returned object. If the run stops early, that folder is kept and named.
        client: A `dask.distributed.Client`. Its workers are sent settings and slot numbers, never data.
        block_size: Trials in a block. The default suits the method, the array and the device.
        num_workers: Blocks to run at once on this machine. The default is one for each core or device.
        progress: Whether to show progress on standard error. By default it is shown only on a terminal.

    Example:
        >>> study = Study(array="mra:6", frequencies=[-0.2, 0.1], snr_db=10, num_snapshots=100, methods="ss_esprit")
        >>> [row] = run_study(study).summary
        >>> row["trials"], row["rmse"] > row["bound"]
        (200, True)
    """
    if isinstance(study, str | os.PathLike):
        study = load_study(study)
    _check_arguments(study, client, block_size, num_workers)
    folder = Path(tempfile.mkdtemp(prefix="mesa-jax-") if out is None else out)
    try:
        with storage.claimed(folder, study):
            _run_missing(study, folder, client, block_size and int(block_size), num_workers, progress)
            whole_folder = StudyResults(folder)
            write_summary(whole_folder)
    except BaseException as error:
        if out is None:
            _keep_finished_work(folder, error)
        raise
    keys = [method.key for method in study.all_methods]
    results = StudyResults(folder, keys)
    results.summary = [row for key in keys for row in whole_folder.summary if row["method"] == key]
    if out is None:
        weakref.finalize(results, shutil.rmtree, folder, ignore_errors=True)
    return results


def _keep_finished_work(folder: Path, error: BaseException) -> None:
    """Say how to resume the temporary folder of a run that this error stopped, or delete it if it holds no work."""
    if not storage.has_blocks(folder):
        shutil.rmtree(folder, ignore_errors=True)
        return
    advice = f"Finished blocks are kept in a temporary folder. To resume: run_study(study, out={str(folder)!r})"
    error.add_note(advice)
    print(advice, file=sys.stderr)  # a caller that catches Ctrl-C never sees the note


def _check_arguments(study: Any, client: Any, block_size: Any, num_workers: Any) -> None:
    if not isinstance(study, Study):
        raise InputError(f"study must be a Study or the path of a study file; got {type(study).__name__}.")
    if client is not None and not hasattr(client, "get_executor"):
        raise InputError(f"client must be a dask.distributed.Client, such as Client(address); got {client!r}.")
    if client is not None and num_workers is not None:
        raise InputError("A cluster sets its own number of workers. Give a scheduler or a number, not both.")
    for name, value, high in (("block_size", block_size, MAX_BLOCK_SIZE), ("num_workers", num_workers, MAX_WORKERS)):
        if value is not None:
            validators.integer(name, value, high=high)


class _Job(NamedTuple):
    """One method on one part of the study, with that part's folder and the spans already stored there."""

    study: Study
    method: Method
    folder: Path
    stored: tuple[Span, ...]

    @property
    def num_missing(self) -> int:
        """The number of trials still to compute."""
        return count_missing(self.study, self.method, self.stored)

    @property
    def counts_to_recheck(self) -> list[int]:
        """The source counts whose stored trials are solved again: for a built-in method, only those that get more."""
        counts = {span.num_sources for span in self.stored if self.method.recheck}
        if counts and self.method.entry:
            counts &= {
                block.span.num_sources for block in missing_blocks(self.study, self.method, self.stored, MAX_BLOCK_SIZE)
            }
        return sorted(counts)


class _Task(NamedTuple):
    """One block of a job."""

    job: _Job
    block: Block

    @property
    def program_key(self) -> tuple[Any, ...]:
        """A value that is equal for the tasks that one compilation serves."""
        return id(self.job.study.array), self.block.method.key, self.block.span.num_sources


def _run_missing(
    study: Study,
    folder: Path,
    client: Any,
    block_size: int | None,
    num_workers: int | None,
    show_progress: bool | None,
) -> None:
    """Recheck the stored trials, then compute and store those missing. With neither to do, no worker is started."""
    jobs = _list_jobs(study, folder)
    if not any(job.num_missing or job.counts_to_recheck for job in jobs):
        storage.update_records(folder, study)
        return
    progress = _Progress(jobs, sys.stderr.isatty() if show_progress is None else show_progress)
    with progress.showing(), local_pool(num_workers) if client is None else cluster_pool(client) as pool:
        sizes = {job: block_size or default_block_size(job.study, job.method, pool.machine["platform"]) for job in jobs}
        _recheck(sizes, pool, progress)
        records = storage.update_records(folder, study)
        if sizes := {job: size for job, size in sizes.items() if job.num_missing}:
            _record_run(records, pool, sizes)
        tasks = (
            _Task(job, block)
            for job, size in sizes.items()
            for block in missing_blocks(job.study, job.method, job.stored, size)
        )
        try:
            _store_blocks(folder, _run_tasks(tasks, pool, progress), progress)
        except BaseException:
            with contextlib.suppress(OSError, ValueError):
                write_summary(StudyResults(folder))
            raise


def _recheck(sizes: dict[_Job, int], pool: Pool, progress: "_Progress") -> None:
    """Solve a sample of each job's stored trials again, in blocks of these sizes, and refuse other answers."""

    def solve(samples: list[tuple[_Job, Sample]]) -> list[list[Trials]]:
        tasks = [[_Task(job, block) for block in sample.blocks] for job, sample in samples]
        solved = dict(_run_tasks(chain.from_iterable(tasks), pool, progress))
        return [[solved[task] for task in of_sample] for of_sample in tasks]

    samples = [
        (job, choose_sample(job.folder, job.method, job.study.points_by_count[count], job.stored, size))
        for job, size in sizes.items()
        for count in job.counts_to_recheck
    ]
    for (job, sample), solved in zip(samples, solve(samples), strict=True):
        check_sample(sample, solved, partial(solve, [(job, sample)]), pool.machine)


def _list_jobs(study: Study, folder: Path) -> list[_Job]:
    """Return a job for each part and method. The slow methods come last, so that most results arrive early."""
    jobs = []
    for value, part in study.parts.items():
        path = storage.part_folder(folder, study.split, value)
        jobs += [_Job(part, method, path, tuple(storage.stored_spans(path, method.key))) for method in part.all_methods]
    return sorted(jobs, key=lambda job: job.method.is_slow)


def _record_run(records: dict[Path, StudyRecord], pool: Pool, sizes: dict[_Job, int]) -> None:
    """Add this run's time, machine and block sizes to each folder's `study.json`."""
    run = {"started": datetime.now(UTC).isoformat(timespec="seconds"), **pool.machine, "workers": pool.num_workers()}
    for folder, record in records.items():
        block_sizes = {job.method.key: size for job, size in sizes.items() if job.folder == folder}
        record["runs"].append(run | {"block_sizes": block_sizes})
        storage.write_record(folder, record)


def _run_tasks(tasks: Iterator[_Task], pool: Pool, progress: "_Progress") -> Iterator[tuple[_Task, Trials]]:
    """Yield each task with its trials as it finishes. By then its worker has been given the next."""
    running: dict[Future[Trials], _Task] = {}
    finished: dict[Future[Trials], _Task] = {}
    while True:
        num_workers = pool.num_workers()
        for task in islice(tasks, max(0, _BLOCKS_PER_WORKER * num_workers - len(running))):
            running[pool.submit(run_block, excerpt_for(task.job.study, task.block), task.block)] = task
        for future, task in finished.items():
            yield task, future.result()
        if not running:
            return
        progress.report(next(iter(running.values())), num_workers)
        done = wait(running, _POLL_SECONDS, FIRST_COMPLETED).done
        finished = {future: running.pop(future) for future in list(running) if future in done}


def _store_blocks(folder: Path, finished: Iterator[tuple[_Task, Trials]], progress: "_Progress") -> None:
    """Write each block. The summary is renewed on a thread of its own, so that no worker waits for it."""

    def renew_summary() -> float:
        """Write the summary, and return the time at which the next is due."""
        began = time.monotonic()
        write_summary(StudyResults(folder))
        return time.monotonic() + max(_MIN_SUMMARY_WAIT_SECONDS, _SUMMARY_WAIT_PER_COST * (time.monotonic() - began))

    with ThreadPoolExecutor(1) as background:
        due = background.submit(lambda: time.monotonic() + _MIN_SUMMARY_WAIT_SECONDS)
        for task, trials in finished:
            with uninterrupted():
                storage.write_block(task.job.folder, task.block.method.key, task.block.span, trials)
            progress.add(task, float(trials.seconds_per_trial))
            if due.done() and time.monotonic() > due.result():
                due = background.submit(renew_summary)


class _Progress:
    """The count of finished trials and the time left, for the package's progress display.

    Methods differ a thousandfold in cost, so the time left is summed method by method.
    """

    def __init__(self, jobs: Sequence[_Job], is_shown: bool) -> None:
        self._is_shown = is_shown
        self._total = sum(count_missing(job.study, job.method) for job in jobs)
        self._missing: Counter[Method] = Counter()
        for job in jobs:
            self._missing[job.method] += job.num_missing
        self._timed_seconds: dict[str, float] = defaultdict(float)
        self._timed_trials: Counter[str] = Counter()
        self._compiled: set[tuple[Any, ...]] = set()

    @contextlib.contextmanager
    def showing(self) -> Iterator[None]:
        """Keep the display open during the block, if it is to be shown."""
        with _progress.showing() if self._is_shown else contextlib.nullcontext():
            self._note("waiting for a worker")
            yield

    def add(self, task: _Task, seconds_per_trial: float) -> None:
        """Count a finished block's trials, less any beyond the study's trial count."""
        study, (method, span, _) = task.job.study, task.block
        count = min(span.stop, len(study.points_by_count[span.num_sources]) * study.num_trials) - span.start
        self._missing[method] -= count
        self._timed_seconds[method.key] += seconds_per_trial * count
        self._timed_trials[method.key] += count
        self._compiled.add(task.program_key)

    def report(self, oldest: _Task, num_workers: int) -> None:
        """Show what the oldest running task is doing. A program's first block is mostly compilation."""
        verb = "running" if oldest.program_key in self._compiled else "compiling"
        # This leaves out any compilation still to come.
        seconds = sum(count * self._seconds_per_trial(method) for method, count in self._missing.items())
        self._note(f"{verb} {oldest.block.method.key}", seconds / num_workers if self._compiled else None)

    def _seconds_per_trial(self, method: Method) -> float:
        count = self._timed_trials[method.key]
        return self._timed_seconds[method.key] / count if count else method.rough_seconds

    def _note(self, activity: str, seconds_left: float | None = None) -> None:
        if self._is_shown:
            _progress.doing(activity, self._total - self._missing.total(), self._total, seconds_left=seconds_left)
