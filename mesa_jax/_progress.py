"""What a slow job is doing, on standard error: a bar on a terminal, and otherwise an occasional line.

Work calls `doing` or `meanwhile`, which only note it. Inside `showing`, a thread of its own shows the latest note, so
the display goes on while XLA holds the main thread.
"""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import NamedTuple

from mesa_jax._settings import shared

# In seconds: the wait before anything is shown, between looks, and between lines that differ and that do not.
_PATIENCE, _TICK, _NEW_LINE, _SAME_LINE = 2.0, 0.1, 5.0, 30.0


class _Step(NamedTuple):
    what: str
    done: int | None = None
    total: int | None = None

    def __str__(self) -> str:
        count = "" if self.done is None else f": {self.done}" + (f" of {self.total}" if self.total else "")
        return self.what[:1].upper() + self.what[1:] + count


# The first is that of `doing`, and the last is shown.
_steps = [_Step("working")]


def doing(what: str, done: int | None = None, total: int | None = None) -> None:
    """Note what the work is at now, such as `doing("counting", 2, 8)`."""
    _steps[0] = _Step(what, done, total)


@contextlib.contextmanager
def meanwhile(what: str) -> Iterator[None]:
    """Show this in place of what `doing` noted, until the block ends. Any thread may use it."""
    _steps.append(_Step(what))
    try:
        yield
    finally:
        _steps.pop(_steps.index(_Step(what), 1))


@shared
def showing() -> Iterator[None]:
    """Show the notes, if the block lasts long enough to need it."""
    ended = threading.Event()
    display = threading.Thread(target=_show, args=(ended, time.monotonic()), name="mesa-jax progress", daemon=True)
    doing("working")
    display.start()
    try:
        yield
    finally:
        ended.set()
        display.join()


def _show(ended: threading.Event, start: float) -> None:
    if ended.wait(_PATIENCE) or sys.stderr is None:
        return
    with contextlib.suppress(OSError, ValueError):  # the stream may be closed, or its reader gone
        if sys.stderr.isatty() and _draw_bar(ended, start):
            return
        _print_lines(ended, start)


def _print_lines(ended: threading.Event, start: float) -> None:
    shown, when = None, -_SAME_LINE
    while not ended.is_set():
        step, now = _steps[-1], time.monotonic() - start
        if now - when >= (_SAME_LINE if step == shown else _NEW_LINE):
            sys.stderr.write(f"{step} ({now:.0f} s)\n")
            sys.stderr.flush()
            shown, when = step, now
        ended.wait(_TICK)


def _draw_bar(ended: threading.Event, start: float) -> bool:
    """False at once for a terminal that cannot redraw a line."""
    from rich import console, live, progress_bar, table, text

    terminal = console.Console(stderr=True)
    if not terminal.is_interactive:
        return False
    with live.Live(console=terminal, transient=True, auto_refresh=False, redirect_stdout=False) as line:
        while not ended.is_set():
            step, row = _steps[-1], table.Table.grid(padding=(0, 1))
            bar = progress_bar.ProgressBar(step.total, step.done or 0, width=20)
            row.add_row(bar, text.Text(f"{step} ({time.monotonic() - start:.0f} s)"))
            line.update(row, refresh=True)
            ended.wait(_TICK)
    return True
