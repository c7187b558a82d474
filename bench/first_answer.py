"""Seconds and peak memory of `mesa-jax estimate`, with an empty cache and again.

`python -m bench.first_answer --against FOLDER` runs an earlier version's checkout in turn with this one.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.io import wavfile

from bench import rooms
from bench.measured import RECORDINGS, square
from bench.scenes import experiment, print_row


def commands(folder: Path) -> dict[str, list[str]]:
    """Each case's arguments. A name that ends in "next" shares the cache of the case before it."""
    np.save(folder / "line.npy", experiment(2, 10, 1).covariances[0])
    rng, ring = np.random.default_rng(0), rooms.Microphones(rooms.circle(32, 0.1))
    samples = rooms.record(rng, ring, [rooms.voice(rng, 5) for _ in range(2)], 0.4, 5)[0]
    wavfile.write(folder / "ring.wav", rooms.RATE, (samples.T / np.abs(samples).max()).astype(np.float32))
    talkers, sky = [f"--positions={square(22.85)}", "--elevation"], RECORDINGS / "lofar"
    return {
        "talkers": [f"{RECORDINGS}/talkers/two_a.wav", *talkers],
        "talkers next": [f"{RECORDINGS}/talkers/three_b.wav", *talkers, "--band=400,5000"],
        "line": [f"{folder}/line.npy", "--array=mra:6", "--snapshots=200"],
        "line next": [
            f"{folder}/line.npy",
            "--array=0,1,4,10,12,17",
            "--spacing=0.4",
            "--snapshots=200",
            "--sources=2",
        ],
        "ring": [f"{folder}/ring.wav", "--array=circular:32,100mm"],
        "lofar": [
            *(f"{sky}/covariance.npy", f"--positions={sky}/positions.csv"),
            *("--frequency=68.359375e6", "--elevation", "--snapshots=195312"),
        ],
    }


def run(checkout: Path, cache: Path, arguments: list[str]) -> tuple[float, float, float]:
    """One command's seconds by the clock and of the processor, and its peak megabytes."""
    environment = os.environ | {"MESA_JAX_CACHE_DIR": str(cache), "PYTHONPATH": str(checkout)}
    command, quiet = [sys.executable, "-m", "mesa_jax", "estimate", *arguments], subprocess.DEVNULL
    start = time.perf_counter()
    with subprocess.Popen(command, cwd=checkout, env=environment, stdout=quiet, stderr=quiet) as process:
        _, status, used = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(command)} failed in {checkout}.")
    return time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, metavar="FOLDER")
    parser.add_argument("--only", nargs="+", choices=["talkers", "line", "ring", "lofar"])
    arguments = parser.parse_args()
    print_row(["Case", "Version", "First (s)", "Its processor (s)", "Again (s)", "Peak (MB)"], heading=True)
    with tempfile.TemporaryDirectory() as folder:
        for name, words in commands(Path(folder)).items():
            case = name.removesuffix(" next")
            checkouts = {"this": Path(__file__).parents[1], "earlier": case != "lofar" and arguments.against}
            for version, checkout in checkouts.items() if case in (arguments.only or [case]) else []:
                if checkout:  # release 0.2.0 gives no answer for the sky in ten minutes
                    (*first, peak), again = (run(checkout, Path(folder, case + version), words) for _ in range(2))
                    print_row([name, version, *(f"{seconds:.1f}" for seconds in (*first, again[0])), f"{peak:.0f}"])


if __name__ == "__main__":
    main()
