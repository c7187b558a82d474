"""Running a study: compute the blocks that its folder lacks, and store each as it finishes."""

import contextlib
import os
import shutil
import sys
import tempfile
import time
import weakref
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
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
from mesa_jax.studies.blocks import MAX_BLOCK_SIZE, Block, default_block_size
from mesa_jax.studies.jobs import Job, list_jobs, set_limits
from mesa_jax.studies.methods import Method
from mesa_jax.studies.pools import MAX_WORKERS, Pool, cluster_pool, local_pool
from mesa_jax.studies.predictions import record_predictions, unpredicted
from mesa_jax.studies.recheck import Sample, check_sample, choose_sample
from mesa_jax.studies.records import Trials
from mesa_jax.studies.results import StudyResults, write_summary
from mesa_jax.studies.study import Study
from mesa_jax.studies.study_file import as_study
from mesa_jax.studies.worker import Excerpt, excerpt_for, predict_points, run_block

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

    Examples:
        >>> study = Study(array="mra:6", frequencies=[-0.2, 0.1], snr_db=10, num_snapshots=100, methods="ss_esprit")
        >>> [row] = run_study(study).summary
        >>> row["trials"], row["rmse"] > row["bound"]
        (200, True)
    """
    study = as_study(study)
    _check_arguments(client, block_size, num_workers)
    folder = Path(tempfile.mkdtemp(prefix="mesa-jax-") if out is None else out)
    try:
        with storage.claimed(folder, study) as claims:
            _run_missing(claims, client, block_size and int(block_size), num_workers, progress)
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


def _check_arguments(client: Any, block_size: Any, num_workers: Any) -> None:
    if client is not None and not hasattr(client, "get_executor"):
        raise InputError(f"client must be a dask.distributed.Client, such as Client(address); got {client!r}.")
    if client is not None and num_workers is not None:
        raise InputError("A cluster sets its own number of workers. Give a scheduler or a number, not both.")
    for name, value, high in (("block_size", block_size, MAX_BLOCK_SIZE), ("num_workers", num_workers, MAX_WORKERS)):
        if value is not None:
            validators.integer(name, value, high=high)


class _Task(NamedTuple):
    """One block of a job."""

    job: Job
    block: Block

    @property
    def program_key(self) -> tuple[Any, ...]:
        """A value that is equal for the tasks that one compilation serves."""
        return id(self.job.study.array), self.block.method.key, self.block.span.num_sources


def _run_missing(
    claims: list[storage.Claim], client: Any, block_size: int | None, num_workers: int | None, is_shown: bool | None
) -> None:
    """Recheck the stored trials, then compute and store what is missing. With neither to do, no worker is started."""
    jobs = list_jobs(claims)
    unfinished = [job for job in jobs if job.has_work()]
    # A built-in method is rechecked only where it may get more trials.
    rechecked = [
        job for job in jobs if job.stored and job.method.recheck and (job in unfinished or not job.method.entry)
    ]
    to_predict = [(claim, points) for claim in claims for points in unpredicted(claim)]
    if not (unfinished or rechecked or to_predict):
        _update_records(claims, jobs)
        return
    progress = _Progress(jobs, sys.stderr.isatty() if is_shown is None else is_shown)
    with progress.showing(), local_pool(num_workers) if client is None else cluster_pool(client) as pool:
        sizes = {job: block_size or default_block_size(job.study, job.method, pool.machine["platform"]) for job in jobs}
        _recheck({job: sizes[job] for job in rechecked}, pool, progress)
        if unfinished:
            _record_run(claims, pool, {job: sizes[job] for job in unfinished})
        _update_records(claims, jobs)
        # These compile on one worker while the others compile the first method.
        predictions = [
            (claim, pool.submit(predict_points, Excerpt.of(claim.study, points))) for claim, points in to_predict
        ]

        def solve(blocks_of: Callable[[Job, int, int], Iterator[Block]]) -> None:
            tasks = (
                _Task(job, block) for job in unfinished for block in blocks_of(job, sizes[job], pool.num_workers())
            )
            _store_blocks(claims[0].folder, _run_tasks(tasks, pool, progress), progress)

        try:
            if claims[0].study.min_outliers:
                solve(Job.seeking_blocks)
                set_limits(jobs)
                _update_records(claims, jobs)
                progress.count_trials()
            solve(Job.missing_blocks)
            for _, future in predictions:
                future.result()
        except BaseException:
            with contextlib.suppress(OSError, ValueError):
                _store_predictions(predictions)
                write_summary(StudyResults(claims[0].folder))
            raise
        _store_predictions(predictions)


def _store_predictions(predictions: list[tuple[storage.Claim, Future[Any]]]) -> None:
    """Write those predictions that have been made."""
    for claim, future in predictions:
        if future.done() and not future.cancelled() and not future.exception():
            record_predictions(claim, future.result())
    for folder, record in {claim.folder: claim.record for claim, _ in predictions}.items():
        storage.write_record(folder, record)


def _update_records(claims: list[storage.Claim], jobs: list[Job]) -> None:
    for claim in claims:
        storage.update_records(claim, {job.num_sources: job.limits.tolist() for job in jobs if job.claim is claim})


def _recheck(sizes: dict[Job, int], pool: Pool, progress: "_Progress") -> None:
    """Solve a sample of each job's stored trials again, in blocks of these sizes, and refuse other answers."""

    def solve(samples: list[tuple[Job, Sample]]) -> list[list[Trials]]:
        tasks = [[_Task(job, block) for block in sample.blocks] for job, sample in samples]
        solved = dict(_run_tasks(chain.from_iterable(tasks), pool, progress))
        return [[solved[task] for task in of_sample] for of_sample in tasks]

    samples = [(job, sample) for job, size in sizes.items() if (sample := choose_sample(job, size))]
    for (job, sample), solved in zip(samples, solve(samples), strict=True):
        check_sample(sample, solved, partial(solve, [(job, sample)]), pool.machine)


def _record_run(claims: list[storage.Claim], pool: Pool, sizes: dict[Job, int]) -> None:
    """Add this run's time, machine and block sizes to each folder's record."""
    run = {"started": datetime.now(UTC).isoformat(timespec="seconds"), **pool.machine, "workers": pool.num_workers()}
    for claim in claims:
        block_sizes = {job.method.key: size for job, size in sizes.items() if job.claim is claim}
        claim.record["runs"].append(run | {"block_sizes": block_sizes})


def _run_tasks(tasks: Iterator[_Task], pool: Pool, progress: "_Progress") -> Iterator[tuple[_Task, Trials]]:
    """Yield each task with its trials as it finishes. By then its worker has been given the next."""
    running: dict[Future[Trials], _Task] = {}
    finished: dict[Future[Trials], _Task] = {}
    while True:
        num_workers = pool.num_workers()
        for task in islice(tasks, max(0, _BLOCKS_PER_WORKER * num_workers - len(running))):
            excerpt = excerpt_for(task.job.study, task.block.span, task.block.size)
            running[pool.submit(run_block, excerpt, task.block, task.job.metric)] = task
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
                storage.write_block(task.job.claim.folder, task.block.method.key, task.block.span, trials)
            task.job.add(task.block.span, trials)
            progress.add(task, float(trials.seconds_per_trial))
            if due.done() and time.monotonic() > due.result():
                due = background.submit(renew_summary)


class _Progress:
    """The count of finished trials and the time left, for the package's progress display.

    Methods differ a thousandfold in cost, so the time left is summed method by method. Until the points' stops are
    known, outliers are counted instead.
    """

    def __init__(self, jobs: Sequence[Job], is_shown: bool) -> None:
        self._jobs, self._is_shown = jobs, is_shown
        self._timed_seconds: dict[str, float] = defaultdict(float)
        self._timed_trials: Counter[str] = Counter()
        self._compiled: set[tuple[Any, ...]] = set()
        self._seeking = [job for job in jobs if job.min_outliers]
        self._missing: Counter[Method] = Counter()
        self._total = sum((job.min_outliers or 0) * len(job.limits) for job in jobs)
        if not self._seeking:
            self.count_trials()

    def count_trials(self) -> None:
        """Count trials from here on, up to the jobs' limits."""
        self._seeking, self._missing = [], Counter()
        self._total = sum(int(job.limits.sum()) for job in self._jobs)
        for job in self._jobs:
            self._missing[job.method] += job.num_missing

    @contextlib.contextmanager
    def showing(self) -> Iterator[None]:
        """Keep the display open during the block, if it is to be shown."""
        with _progress.showing() if self._is_shown else contextlib.nullcontext():
            self._note("waiting for a worker")
            yield

    def add(self, task: _Task, seconds_per_trial: float) -> None:
        """Count a finished block's trials, less any beyond the limits."""
        method, count = task.job.method, task.job.num_needed(task.block.span)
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
        if self._is_shown and self._seeking:
            _progress.doing(f"{activity}, outliers", sum(job.num_outliers for job in self._seeking), self._total)
        elif self._is_shown:
            _progress.doing(activity, self._total - self._missing.total(), self._total, seconds_left=seconds_left)
