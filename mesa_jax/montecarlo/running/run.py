"""Running a study: compute the blocks that its folder lacks, and store each as it ends."""

import contextlib
import os
import shutil
import tempfile
import time
import weakref
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import Any

from mesa_jax.files import uninterrupted, write_json
from mesa_jax.montecarlo.definition import values
from mesa_jax.montecarlo.definition.study import Study
from mesa_jax.montecarlo.definition.study_file import load_study
from mesa_jax.montecarlo.results import storage
from mesa_jax.montecarlo.results.blocks import MAX_BLOCK_SIZE, Block, count_missing, default_block_size, missing_blocks
from mesa_jax.montecarlo.results.reading import StudyResults, write_summary
from mesa_jax.montecarlo.running.pools import MAX_WORKERS, Pool, cluster_pool, local_pool
from mesa_jax.montecarlo.running.progress import Progress
from mesa_jax.montecarlo.running.worker import excerpt, run_block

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
        with storage.claimed(folder, study) as record:
            try:
                _complete(study, folder, record, client, block_size and int(block_size), num_workers, progress)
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
        raise ValueError(f"study must be a Study or the path of a study file; got {type(study).__name__}.")
    if client is not None and not hasattr(client, "get_executor"):
        raise ValueError(f"client must be a dask.distributed.Client, such as Client(address); got {client!r}.")
    if client is not None and num_workers is not None:
        raise ValueError("A cluster sets its own number of workers. Give a scheduler or a number, not both.")
    for name, value, most in (("block_size", block_size, MAX_BLOCK_SIZE), ("num_workers", num_workers, MAX_WORKERS)):
        if value is not None:
            values.whole(name, value, high=most)


def _complete(
    study: Study,
    folder: Path,
    record: dict[str, Any],
    client: Any,
    block_size: int | None,
    num_workers: int | None,
    shown: bool | None,
) -> None:
    methods = sorted(study.all_methods, key=lambda method: method.is_slow)
    stored = {method: storage.stored_spans(folder, method.key) for method in methods}
    missing = {method: count_missing(study, method, stored[method]) for method in methods}
    if not any(missing.values()):
        return
    total = sum(count_missing(study, method, []) for method in methods)
    with (
        Progress(missing, total, shown) as progress,
        local_pool(num_workers) if client is None else cluster_pool(client) as pool,
    ):
        sizes = {m: block_size or default_block_size(study, m, pool.machine["platform"]) for m in methods if missing[m]}
        started = datetime.now(UTC).isoformat(timespec="seconds")
        block_sizes = {method.key: size for method, size in sizes.items()}
        record["runs"].append(
            {"started": started, **pool.machine, "workers": pool.num_workers(), "block_sizes": block_sizes}
        )
        write_json(folder / storage.RECORD_NAME, record)
        blocks = (block for m, size in sizes.items() for block in missing_blocks(study, m, stored[m], size))
        _store_each(folder, _as_they_end(study, blocks, pool, progress))


def _store_each(folder: Path, finished: Iterator[tuple[Block, dict[str, Any]]]) -> None:
    due = time.monotonic() + _SUMMARY_SECONDS
    for block, arrays in finished:
        with uninterrupted():
            storage.write_block(folder, block.method.key, block.span, arrays)
        if (began := time.monotonic()) > due:
            write_summary(StudyResults(folder))
            due = time.monotonic() + max(_SUMMARY_SECONDS, _SUMMARY_PATIENCE * (time.monotonic() - began))


def _as_they_end(
    study: Study, blocks: Iterator[Block], pool: Pool, progress: Progress
) -> Iterator[tuple[Block, dict[str, Any]]]:
    running: dict[Future[Any], Block] = {}
    while True:
        workers = pool.num_workers()
        for block in islice(blocks, max(0, _BLOCKS_PER_WORKER * workers - len(running))):
            running[pool.submit(run_block, excerpt(study, block), block)] = block
        if not running:
            return
        progress.show(running.values(), workers)
        ended = wait(running, _POLL_SECONDS, FIRST_COMPLETED).done
        for future in [future for future in running if future in ended]:
            block, arrays = running.pop(future), future.result()
            yield block, arrays
            wanted = len(study.points_by_count[block.span.num_sources]) * study.num_trials
            trials = min(block.span.stop, wanted) - block.span.start
            progress.finished(block, trials, float(arrays["seconds_per_trial"]))
