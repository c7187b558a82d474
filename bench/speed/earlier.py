"""This version against an earlier one, which is installed in an environment of its own. The two take turns."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import mesa_jax as mj
from bench.scenes import Trials, errors, experiment, random_scenes
from bench.speed import contender
from bench.speed.timing import Row

# Optima whose likelihoods are closer than this are taken for the same one.
_SAME_NLL = 1e-6


def compare(count: int, python: str) -> list[Row]:
    """Speed, first call and peak memory. `python` runs the earlier version."""
    easy, few = experiment(2, 10, 2 * count), max(count // 16, 1)
    batch = easy._replace(covariances=easy.covariances[: max(count // 2, 1)])
    duels: dict[str, tuple[Trials, dict[str, Any]]] = {
        "Experiment 2, 10 dB": (easy, {}),
        "Experiment 5, 20 dB": (experiment(5, 20, count), {}),
        "Experiment 2, -5 dB": (experiment(2, -5, count), {}),
        "Experiment 2, -10 dB": (experiment(2, -10, count), {}),
        "random scenes": (random_scenes(mj.mra(6), 7, count), {}),
        "a solve under your own jit": (batch, {"call": "jit"}),
        "a gradient under your own jit": (batch, {"call": "grad"}),
        "paper mode: Experiment 2, 10 dB": (experiment(2, 10, few), {"paper": True}),
    }
    return [{"scene": scene, **_duel(trials, python, **settings)} for scene, (trials, settings) in duels.items()]


def agree(count: int, python: str) -> list[Row]:
    """How often each version ends in the better optimum, on random scenes that span the solver's range."""
    cases: dict[str, tuple[mj.LinearArray, int, dict[str, Any]]] = {
        "-10 to 0 dB": (mj.mra(7), 5, {"snr_db": (-10, 0)}),
        "0 to 20 dB": (mj.mra(5), 6, {}),
        "a coprime array": (mj.coprime(4, 5), 7, {"snr_db": (0, 40)}),
        "40 to 60 dB": (mj.mra(7), 5, {"snr_db": (40, 60)}),
        "one snapshot": (mj.nested(3, 5), 2, {"snr_db": (10, 40), "num_snapshots": 1}),
        "a coherent pair": (mj.nested(3, 5), 4, {"snr_db": (0, 30), "pair": (0, 2, 1j)}),
        "close pairs": (mj.ula(8), 5, {"snr_db": (20, 60), "gap": 0.02}),
        "a long aperture": (mj.nested(9, 14), 6, {"snr_db": (-10, 60)}),
    }
    rows = []
    for scene, (array, sources, settings) in cases.items():
        trials = random_scenes(array, sources, count if array.aperture < 100 else max(count // 4, 1), **settings)
        with _contenders(trials, python) as (processes, folder):
            for process, name in zip(processes, ("ours", "theirs"), strict=True):
                _turn(process, folder / name)
            ours, theirs = (dict(np.load(folder / f"{name}.npz")) for name in ("ours", "theirs"))
        excess = ours["nll"] - theirs["nll"]
        same = (np.abs(excess) <= _SAME_NLL) & (ours["status"] + theirs["status"] == mj.Status.CONVERGED)
        squares = [np.mean(errors(found["frequencies"], trials.frequencies) ** 2) for found in (ours, theirs)]
        rows.append(
            {
                "scene": scene,
                "sensors, aperture, sources": f"{array.num_sensors}, {array.aperture}, {sources}",
                "trials": len(excess),
                "better": int(np.sum(excess < -_SAME_NLL)),
                "worse": int(np.sum(excess > _SAME_NLL)),
                "RMSE ratio": float(np.sqrt(squares[0] / squares[1])),
                "largest gap at one optimum": np.abs(errors(ours["frequencies"], theirs["frequencies"])[same]).max(),
            }
        )
    return rows


def _duel(trials: Trials, python: str, turns: int = 9, **settings: Any) -> Row:
    with _contenders(trials, python, **settings) as (processes, _):
        first, *later = np.array([[_turn(process) for process in processes] for _ in range(turns + 1)])
    times, peaks = np.min(later, axis=0)[:, 0], later[-1][:, 1]
    return {
        "trials": len(trials.covariances),
        "trials/s": len(trials.covariances) / times[0],
        "speed-up": times[1] / times[0],
        "first call ratio": first[0, 0] / first[1, 0],
        "peak memory ratio": peaks[0] / peaks[1],
    }


@contextlib.contextmanager
def _contenders(
    trials: Trials, python: str, *, paper: bool = False, call: str = "map_trials"
) -> Iterator[tuple[list[subprocess.Popen[str]], Path]]:
    """A process of this version and one of the earlier, both given these trials, and a folder for their results."""
    here = {**os.environ, "PYTHONPATH": str(Path(mj.__file__).parents[1])}
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        task = Path(folder, "task.npz")
        scalars = {"sources": trials.num_sources, "paper": paper, "call": call}
        np.savez(task, covariances=trials.covariances, indices=trials.array.indices, **scalars)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        processes = [
            stack.enter_context(subprocess.Popen([*command, contender.__file__, str(task)], env=here, **pipes))
            for command in ([sys.executable], [python, "-I"])  # -I keeps this version off the other's path
        ]
        yield processes, Path(folder)


def _turn(process: subprocess.Popen[str], results: Path | None = None) -> list[float]:
    """The seconds of one solve, and the peak memory so far."""
    assert process.stdin is not None
    assert process.stdout is not None
    print(results or "", file=process.stdin, flush=True)
    answer = process.stdout.readline()
    if not answer:
        raise SystemExit(f"{process.args!r} stopped: see its error above.")
    return json.loads(answer)
