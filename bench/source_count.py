"""How often the counts of sources and of emitters are right, beside MDL's: `python -m bench.source_count`.

Everything is counted by `analyse`, with no other help. MDL counts independent signals, so it is scored as emitters are.
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import mesa_jax as mj
from bench import imperfections, rooms
from bench.measured import MEASURED, RECORDINGS
from bench.scenes import draw, experiment, print_row
from mesa_jax.baselines.subspace import count_by_eigenvalues

# Its name, its covariances, their array and snapshots, and the true numbers of sources and of emitters.
Scene = tuple[str, np.ndarray, mj.LinearArray, int, int, int]


def scenes(trials: int) -> Iterator[Scene]:
    """The paper's two hard cases, noise alone, a faint source, and the scenes of `bench.imperfections`."""
    for number, emitters in ((2, 7), (5, 2)):
        for snr_db in (0, 10, 20):
            drawn = experiment(number, snr_db, trials)
            setting = drawn.array, drawn.num_snapshots
            yield f"Experiment {number}, {snr_db} dB", drawn.covariances, *setting, drawn.num_sources, emitters
    yield "Noise alone", draw(mj.mra(6), np.zeros(0), 0, 200, trials).covariances, mj.mra(6), 200, 0, 0
    faint = draw(mj.mra(6), [-0.2, 0.1], 30, 200, trials, powers=[1, 10**-2.5])
    yield "One source 25 dB below another", faint.covariances, faint.array, 200, 2, 2
    for case in imperfections.CASES:
        count, joined = len(case.frequencies), max(len(case.group) - 1, 0) * (case.modulus == 1)
        yield case.name, imperfections.draw(case, trials)[0], case.array, case.snapshots, count, count - joined


def counts(recording: Any, **keywords: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Our counts of sources and of emitters, and MDL's."""
    found = mj.analyse(recording, progress=False, **keywords)
    snapshots, banded = np.median(found.recording.num_snapshots), found.recording.frequencies_hz is not None
    by_mdl = count_by_eigenvalues(found.covariance, snapshots, banded=banded) if snapshots > 1 else np.nan
    return np.asarray(found.to_dict()["source_count"]["num_sources"]), found.emitters.num_emitters, np.asarray(by_mdl)


def simulated(trials: int) -> None:
    print_row(["Scene", "Sources right", "Emitters right", "MDL right"], heading=True)
    for name, covariances, array, snapshots, sources, emitters in scenes(trials):
        found = counts(covariances, array=array, kind="covariance", frame_axis=0, num_snapshots=snapshots)
        right = (np.mean(count == truth) for count, truth in zip(found, (sources, emitters, emitters), strict=True))
        print_row([name, *(f"{share:.0%}" for share in right)])


def in_rooms(trials: int) -> None:
    """One to three voices, in rooms from 0.6 to 1.5 times the usual size, that ring for 0.25 to 0.6 s."""
    print_row(["Microphones", "Right", "Too few", "Too many", "MDL right"], heading=True)
    for name, microphones in rooms.ARRAYS.items():
        rng, excess = np.random.default_rng(22), []
        for talkers in 1 + np.arange(trials) % 3:
            voices, ringing, scale = (
                [rooms.voice(rng, 4) for _ in range(talkers)],
                *rng.uniform([0.25, 0.6], [0.6, 1.5]),
            )
            samples = rooms.record(rng, microphones, voices, ringing, 4, scale)[0]
            where = {"positions": microphones.positions, "speed": rooms.SPEED, "elevation": microphones.elevation}
            excess.append(np.subtract(counts(samples, sample_rate_hz=rooms.RATE, **where)[1:], talkers))
        ours, mdl = np.transpose(excess)
        print_row([name, *(f"{np.mean(share):.0%}" for share in (ours == 0, ours < 0, ours > 0, mdl == 0))])


def measured(_: int) -> None:
    print_row(["Recording", "Truth", "Sources", "Emitters", "MDL"], heading=True)
    for name, case in MEASURED.items() if RECORDINGS.is_dir() else []:
        print_row([name, case.emitters, *counts(case.paths, **case.keywords)])


def main() -> None:
    parts = {"simulated": simulated, "rooms": in_rooms, "measured": measured}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=60)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", UserWarning)
    for name in arguments.only:
        parts[name](arguments.trials)


if __name__ == "__main__":
    main()
