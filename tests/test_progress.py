"""Slow work shows its progress, and quick work shows nothing."""

import io
import sys
import time

import pytest

from mesa_jax import _progress


def wait_for(text, stream):
    while text not in stream.getvalue():
        time.sleep(0.01)


def test_quick_work_is_silent(capsys, monkeypatch):
    monkeypatch.setattr(_progress, "_DELAY_SECONDS", 60)
    with _progress.showing():
        _progress.doing("reading")
    assert capsys.readouterr() == ("", "")


@pytest.mark.timeout(20)
@pytest.mark.parametrize("is_terminal", [False, True])
def test_slow_work_shows_each_step(monkeypatch, is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr("os.environ", {"TERM": "xterm"})
    for name in ("_DELAY_SECONDS", "_REFRESH_SECONDS", "_NEW_LINE_SECONDS"):
        monkeypatch.setattr(_progress, name, 0.01)
    with _progress.showing():
        _progress.doing("counting", 2, 8)
        with _progress.meanwhile("compiling"):
            wait_for("Compiling (", stream)
        wait_for("Counting: 2 of 8 (", stream)
        _progress.doing("running [/b]", 1, 3, seconds_left=70)
        wait_for("Running [/b]: 1 of 3 (", stream)
        wait_for("0:01:10 left", stream)
    assert ("\x1b[" in stream.getvalue()) == is_terminal and sys.stderr is stream
    assert is_terminal or stream.getvalue().count("Compiling") == 1
