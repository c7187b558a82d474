"""A progress bar on standard error, with the time left."""

import sys
from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

from mesa_jax.montecarlo.definition.methods import Method
from mesa_jax.montecarlo.definition.study import Study
from mesa_jax.montecarlo.results.blocks import Block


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
