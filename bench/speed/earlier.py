"""This version against an earlier one, which is installed in an environment of its own. The two take turns."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import mesa_jax as mj
from bench.scenes import Trials, experiment, random_scenes
from bench.speed import contender
from bench.speed.timing import Row


def compare(count: int, python: str | None = None) -> list[Row]:
    """Speed, first call and peak memory, through `map_trials`. `python` runs the earlier version."""
    if python is None:
        print("The earlier version is left out: name its Python with --against.")
        return []
    hard, few = random_scenes(mj.mra(6), 7, count), max(count // 32, 1)
    return [
        _duel("Experiment 2, 10 dB", experiment(2, 10, 2 * count), python, turns=7),
        _duel("random scenes", hard, python, turns=3),
        _duel("random scenes, with num_snapshots", hard, python, turns=3, counted=True),
        _duel("paper mode: Experiment 2, 10 dB", experiment(2, 10, 2 * few), python, turns=2, paper=True),
        _duel("paper mode: Experiment 5, 10 dB", experiment(5, 10, max(few // 2, 1)), python, turns=1, paper=True),
        _duel("paper mode: Experiment 4, 0.011", experiment(4, 0.011, max(few // 2, 1)), python, turns=1, paper=True),
        _duel("paper mode: Experiment 6, 20 dB", experiment(6, 20, max(few // 2, 1)), python, turns=1, paper=True),
    ]


def _duel(scene: str, trials: Trials, python: str, *, turns: int, paper: bool = False, counted: bool = False) -> Row:
    here = {**os.environ, "PYTHONPATH": str(Path(mj.__file__).parents[1])}
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        task = Path(folder, "task.npz")
        scalars = {"sources": trials.num_sources, "snapshots": counted * trials.num_snapshots, "paper": paper}
        np.savez(task, covariances=trials.covariances, indices=trials.array.indices, **scalars)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        processes = [
            stack.enter_context(subprocess.Popen([*command, contender.__file__, str(task)], env=here, **pipes))
            for command in ([sys.executable], [python, "-I"])  # -I keeps this version off the other's path
        ]
        first, *later = np.array([[_turn(process) for process in processes] for _ in range(turns + 1)])
    times, peaks = np.median(later, axis=0).T
    return {
        "scene": scene,
        "trials": len(trials.covariances),
        "trials/s": len(trials.covariances) / times[0],
        "speed-up": times[1] / times[0],
        "compile time ratio": (first[0, 0] - times[0]) / (first[1, 0] - times[1]),
        "first call ratio": first[0, 0] / first[1, 0],
        "peak memory ratio": peaks[0] / peaks[1],
    }


def _turn(process: subprocess.Popen[str]) -> list[float]:
    """The seconds of one solve, and the peak memory so far."""
    assert process.stdin is not None
    assert process.stdout is not None
    print(file=process.stdin, flush=True)
    answer = process.stdout.readline()
    if not answer:
        raise SystemExit(f"{process.args!r} stopped: see its error above.")
    return json.loads(answer)
