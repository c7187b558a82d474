"""Slow work says what it is doing, and quick work says nothing."""

import io
import sys
import time

import pytest

from mesa_jax import _progress


def wait_for(text, stream):
    while text not in stream.getvalue():
        time.sleep(0.01)


def test_quick_work_is_silent(capsys, monkeypatch):
    monkeypatch.setattr(_progress, "_PATIENCE", 60)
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
    for name in ("_PATIENCE", "_TICK", "_NEW_LINE"):
        monkeypatch.setattr(_progress, name, 0.01)
    with _progress.showing():
        _progress.doing("counting", 2, 8)
        with _progress.meanwhile("compiling"):
            wait_for("Compiling (", stream)
        wait_for("Counting: 2 of 8 (", stream)
    assert ("\x1b[" in stream.getvalue()) == is_terminal and sys.stderr is stream
    assert is_terminal or stream.getvalue().count("Compiling") == 1
