"""A progress bar on standard error, with the time left."""

import sys
from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import timedelta
from typing import Any

from mesa_jax.montecarlo.definition.methods import Method
from mesa_jax.montecarlo.results.blocks import Block


class Progress:
    """Counts finished trials. Methods differ a thousandfold in cost, so the time left is summed method by method."""

    def __init__(self, missing: Mapping[Method, int], total: int, shown: bool | None) -> None:
        self.missing, self.total = dict(missing), total
        self.shown = any(missing.values()) and (sys.stderr.isatty() if shown is None else shown)
        self.seconds: dict[Method, float] = defaultdict(float)
        self.timed: dict[Method, int] = defaultdict(int)
        self.compiled: set[tuple[Method, int]] = set()
        self._bar: Any = None

    def __enter__(self) -> "Progress":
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

    def finished(self, block: Block, trials: int, seconds_per_trial: float) -> None:
        """Count a block that held this many of the trials asked for."""
        self.missing[block.method] -= trials
        self.seconds[block.method] += seconds_per_trial * trials
        self.timed[block.method] += trials
        self.compiled.add((block.method, block.span.num_sources))

    def show(self, running: Iterable[Block], num_workers: int) -> None:
        """Say what the oldest running block is doing. A shape's first block is mostly compilation."""
        block = next(iter(running), None)
        if self._bar is None or block is None:
            return
        verb = "running" if (block.method, block.span.num_sources) in self.compiled else "compiling"
        left = f"about {timedelta(seconds=round(self.seconds_left(num_workers)))} left" if self.compiled else ""
        self._bar.update(
            self._task, description=f"{verb} {block.method.key}", completed=self._done(), left=left, refresh=False
        )

    def seconds_left(self, num_workers: int) -> float:
        """The time that the missing trials will take, without any compilation still to come."""
        return sum(count * self._cost(method) for method, count in self.missing.items()) / num_workers

    def _cost(self, method: Method) -> float:
        if self.timed[method]:
            return self.seconds[method] / self.timed[method]
        return method.rough_seconds

    def _done(self) -> int:
        return self.total - sum(self.missing.values())
