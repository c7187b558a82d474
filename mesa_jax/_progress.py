"""The one progress display, on standard error: a Rich bar on a terminal, and otherwise an occasional line.

Work calls `doing` or `meanwhile`, which only record the current step. Inside `showing`, a thread of its own displays
that step, so the display goes on while XLA holds the main thread. Rich is imported only when a bar is drawn.
"""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from datetime import timedelta
from typing import NamedTuple

from mesa_jax._settings import reference_counted

# Work that ends sooner than this needs no display.
_DELAY_SECONDS = 2.0
# Often enough for the bar to look continuous.
_REFRESH_SECONDS = 0.1
# The least time between lines, so that a log stays short: for a new step, and for the same one.
_NEW_LINE_SECONDS, _SAME_LINE_SECONDS = 5.0, 30.0


class _Step(NamedTuple):
    what: str
    done: int | None = None
    total: int | None = None
    seconds_left: float | None = None

    def describe(self, elapsed_seconds: float) -> str:
        """Return a line such as `Counting: 2 of 8 (3 s)`."""
        count = "" if self.done is None else f": {self.done}" + (f" of {self.total}" if self.total else "")
        left = "" if self.seconds_left is None else f", about {timedelta(seconds=round(self.seconds_left))} left"
        return f"{self.what[:1].upper()}{self.what[1:]}{count} ({elapsed_seconds:.0f} s{left})"


# The first is set by `doing` and the others by `meanwhile`. The last is displayed.
_steps = [_Step("working")]


@reference_counted
def showing() -> Iterator[None]:
    """Display the current step during the block, if that lasts long enough to need it."""
    ended = threading.Event()
    display = threading.Thread(target=_display, args=(ended, time.monotonic()), name="mesa-jax progress", daemon=True)
    doing("working")
    display.start()
    try:
        yield
    finally:
        ended.set()
        display.join()


def doing(what: str, done: int | None = None, total: int | None = None, *, seconds_left: float | None = None) -> None:
    """Record the current step, such as `doing("counting", 2, 8)`."""
    _steps[0] = _Step(what, done, total, seconds_left)


@contextlib.contextmanager
def meanwhile(what: str) -> Iterator[None]:
    """Display this in place of the current step until the block ends. Any thread may use it."""
    _steps.append(_Step(what))
    try:
        yield
    finally:
        _steps.pop(_steps.index(_Step(what), 1))


def _display(ended: threading.Event, start: float) -> None:
    if ended.wait(_DELAY_SECONDS) or sys.stderr is None:
        return
    with contextlib.suppress(OSError, ValueError):  # the stream may be closed, or its reader gone
        if not (sys.stderr.isatty() and _draw_bar(ended, start)):
            _print_lines(ended, start)


def _draw_bar(ended: threading.Event, start: float) -> bool:
    """Redraw the bar until the work ends. Return False at once if the terminal cannot redraw a line."""
    from rich import console, live, progress_bar, table, text

    terminal = console.Console(stderr=True)
    if not terminal.is_interactive:
        return False
    with live.Live(console=terminal, transient=True, auto_refresh=False, redirect_stdout=False) as line:
        while not ended.is_set():
            step, row = _steps[-1], table.Table.grid(padding=(0, 1))
            bar = progress_bar.ProgressBar(step.total, step.done or 0, width=20)
            row.add_row(bar, text.Text(step.describe(time.monotonic() - start)))
            line.update(row, refresh=True)
            ended.wait(_REFRESH_SECONDS)
    return True


def _print_lines(ended: threading.Event, start: float) -> None:
    """Print the current step from time to time until the work ends."""
    last_step, last_time = None, -_SAME_LINE_SECONDS
    while not ended.is_set():
        step, now = _steps[-1], time.monotonic() - start
        if now - last_time >= (_SAME_LINE_SECONDS if step == last_step else _NEW_LINE_SECONDS):
            sys.stderr.write(f"{step.describe(now)}\n")
            sys.stderr.flush()
            last_step, last_time = step, now
        ended.wait(_REFRESH_SECONDS)
