"""A progress bar on standard error, with the time left."""

import contextlib
import os
import shutil
import sys
import tempfile
import time
import weakref
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from datetime import UTC, datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from mesa_jax._checks import InputError
from mesa_jax._files import uninterrupted, write_json
from mesa_jax.studies import settings, storage
from mesa_jax.studies.methods import Method
from mesa_jax.studies.pools import MAX_WORKERS, Pool, cluster_pool, local_pool
from mesa_jax.studies.results import StudyResults, write_summary
from mesa_jax.studies.storage import MAX_BLOCK_SIZE, Block, count_missing, default_block_size, missing_blocks
from mesa_jax.studies.study import Study
from mesa_jax.studies.study_file import load_study
from mesa_jax.studies.worker import excerpt, run_block


class PlacedBlock(NamedTuple):
    """A block, with the part of the study that it belongs to and that part's folder."""

    study: Study
    folder: Path
    block: Block

    @property
    def program(self) -> tuple[Any, ...]:
        """Equal for the tasks that one compilation serves."""
        return id(self.study.array), self.block.method.key, self.block.span.num_sources


class StudyProgress:
    """Counts finished trials. Methods differ a thousandfold in cost, so the time left is summed method by method."""

    def __init__(self, missing: Mapping[Method, int], total: int, shown: bool | None) -> None:
        self.missing, self.total = dict(missing), total
        self.shown = any(missing.values()) and (sys.stderr.isatty() if shown is None else shown)
        self.seconds: dict[str, float] = defaultdict(float)
        self.timed: dict[str, int] = defaultdict(int)
        self.compiled: set[tuple[Any, ...]] = set()
        self._bar: Any = None

    def __enter__(self) -> "StudyProgress":
        if self.shown:
            from rich import console, progress

            terminal = console.Console(stderr=True, force_terminal=True)
            columns = [
                progress.SpinnerColumn("line" if terminal.options.ascii_only else "dots"),
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(bar_width=20),
                progress.MofNCompleteColumn(),
                progress.TimeElapsedColumn(),
                progress.TextColumn("{task.fields[left]}"),
            ]
            self._bar = progress.Progress(*columns, console=terminal, transient=True, redirect_stdout=False)
            self._task = self._bar.add_task("waiting for a worker", total=self.total, completed=self._done(), left="")
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def finished(self, task: PlacedBlock, seconds_per_trial: float) -> None:
        """Count those of a block's trials that were asked for."""
        study, _, block = task
        wanted = len(study.points_by_count[block.span.num_sources]) * study.num_trials
        trials = min(block.span.stop, wanted) - block.span.start
        self.missing[block.method] -= trials
        self.seconds[block.method.key] += seconds_per_trial * trials
        self.timed[block.method.key] += trials
        self.compiled.add(task.program)

    def show(self, running: Iterable[PlacedBlock], num_workers: int) -> None:
        """Say what the oldest running block is doing. A shape's first block is mostly compilation."""
        task = next(iter(running), None)
        if self._bar is None or task is None:
            return
        verb = "running" if task.program in self.compiled else "compiling"
        left = f"about {timedelta(seconds=round(self.seconds_left(num_workers)))} left" if self.compiled else ""
        self._bar.update(
            self._task, description=f"{verb} {task.block.method.key}", completed=self._done(), left=left, refresh=False
        )

    def seconds_left(self, num_workers: int) -> float:
        """The time that the missing trials will take, without any compilation still to come."""
        return sum(count * self._cost(method) for method, count in self.missing.items()) / num_workers

    def _cost(self, method: Method) -> float:
        if self.timed[method.key]:
            return self.seconds[method.key] / self.timed[method.key]
        return method.rough_seconds

    def _done(self) -> int:
        return self.total - sum(self.missing.values())


# ~ Running a study: compute the blocks that its folder lacks, and store each as it ends.

# One block running and one waiting keep a worker busy while results are written, and bound the memory.
_BLOCKS_PER_WORKER = 2
# How often to look for workers that have joined or left.
_POLL_SECONDS = 1.0
# The summary rereads every block, so in mid-run it waits this long, and this many times its own cost.
_SUMMARY_SECONDS, _SUMMARY_PATIENCE = 10.0, 30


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
            that lasts as long as the returned object.
        client: A `dask.distributed.Client`. Its workers are sent settings and slot numbers, never data.
        block_size: Trials in a block. The default suits the method, the array and the device.
        num_workers: Blocks to run at once on this machine. The default is one for each core or device.
        progress: Whether to show a bar on standard error. By default it is shown on a terminal.

    Example:
        >>> study = Study(array="mra:6", frequencies=[-0.2, 0.1], snr_db=10, num_snapshots=100, methods="ss_esprit")
        >>> [row] = run_study(study).summary
        >>> row["trials"], row["rmse"] > row["bound"]
        (200, True)
    """
    if isinstance(study, str | os.PathLike):
        study = load_study(study)
    _check_arguments(study, client, block_size, num_workers)
    with contextlib.ExitStack() as cleanup:
        folder = Path(tempfile.mkdtemp(prefix="mesa-jax-") if out is None else out)
        if out is None:
            cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        with storage.claimed(folder, study) as records:
            try:
                _complete(study, folder, records, client, block_size and int(block_size), num_workers, progress)
            except BaseException:
                with contextlib.suppress(OSError, ValueError):
                    write_summary(StudyResults(folder))
                raise
            everything = StudyResults(folder)
            write_summary(everything)
        keys = [method.key for method in study.all_methods]
        results = StudyResults(folder, keys)
        results.summary = [row for key in keys for row in everything.summary if row["method"] == key]
        weakref.finalize(results, cleanup.pop_all().close)
    return results


def _check_arguments(study: Any, client: Any, block_size: Any, num_workers: Any) -> None:
    if not isinstance(study, Study):
        raise InputError(f"study must be a Study or the path of a study file; got {type(study).__name__}.")
    if client is not None and not hasattr(client, "get_executor"):
        raise InputError(f"client must be a dask.distributed.Client, such as Client(address); got {client!r}.")
    if client is not None and num_workers is not None:
        raise InputError("A cluster sets its own number of workers. Give a scheduler or a number, not both.")
    for name, value, most in (("block_size", block_size, MAX_BLOCK_SIZE), ("num_workers", num_workers, MAX_WORKERS)):
        if value is not None:
            settings.whole(name, value, high=most)


def _complete(
    study: Study,
    folder: Path,
    records: dict[Path, dict[str, Any]],
    client: Any,
    block_size: int | None,
    num_workers: int | None,
    shown: bool | None,
) -> None:
    places = {part: storage.part_folder(folder, study.split, value) for value, part in study.parts.items()}
    jobs = sorted(((part, method) for part in places for method in part.all_methods), key=lambda job: job[1].is_slow)
    stored = {(part, method): storage.stored_spans(places[part], method.key) for part, method in jobs}
    missing: Counter[Method] = Counter()
    for part, method in jobs:
        missing[method] += count_missing(part, method, stored[part, method])
    if not missing.total():
        return
    with (
        StudyProgress(missing, sum(count_missing(*job, []) for job in jobs), shown) as progress,
        local_pool(num_workers) if client is None else cluster_pool(client) as pool,
    ):
        platform = pool.machine["platform"]
        sizes = {
            job: block_size or default_block_size(*job, platform) for job in jobs if count_missing(*job, stored[job])
        }
        run = {
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            **pool.machine,
            "workers": pool.num_workers(),
        }
        for place, record in records.items():
            own = {method.key: size for (part, method), size in sizes.items() if places[part] == place}
            record["runs"].append(run | {"block_sizes": own})
            write_json(place / storage.RECORD_NAME, record)
        tasks = (
            PlacedBlock(part, places[part], block)
            for (part, method), size in sizes.items()
            for block in missing_blocks(part, method, stored[part, method], size)
        )
        _store_each(folder, _as_they_end(tasks, pool, progress))


def _store_each(folder: Path, finished: Iterator[tuple[PlacedBlock, dict[str, Any]]]) -> None:
    """Write each block. The summary is renewed on a thread of its own, so that no worker waits for it."""

    def summarise() -> float:
        began = time.monotonic()
        write_summary(StudyResults(folder))
        return time.monotonic() + max(_SUMMARY_SECONDS, _SUMMARY_PATIENCE * (time.monotonic() - began))

    with ThreadPoolExecutor(1) as background:
        due = background.submit(lambda: time.monotonic() + _SUMMARY_SECONDS)
        for task, arrays in finished:
            with uninterrupted():
                storage.write_block(task.folder, task.block.method.key, task.block.span, arrays)
            if due.done() and time.monotonic() > due.result():
                due = background.submit(summarise)


def _as_they_end(
    tasks: Iterator[PlacedBlock], pool: Pool, progress: StudyProgress
) -> Iterator[tuple[PlacedBlock, dict[str, Any]]]:
    """Each block's arrays. Its worker has been given the next by the time that they are handed over."""
    running: dict[Future[Any], PlacedBlock] = {}
    ended: dict[Future[Any], PlacedBlock] = {}
    while True:
        workers = pool.num_workers()
        for task in islice(tasks, max(0, _BLOCKS_PER_WORKER * workers - len(running))):
            running[pool.submit(run_block, excerpt(task.study, task.block), task.block)] = task
        for future, task in ended.items():
            yield task, (arrays := future.result())
            progress.finished(task, float(arrays["seconds_per_trial"]))
        if not running:
            return
        progress.show(running.values(), workers)
        done = wait(running, _POLL_SECONDS, FIRST_COMPLETED).done
        ended = {future: running.pop(future) for future in list(running) if future in done}
