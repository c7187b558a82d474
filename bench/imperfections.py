"""Echoes, sensor errors and unequal noise under `Model.auto()`. Run `python -m bench.imperfections`."""

import argparse
import time
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import mesa_jax as mj
from bench.draws import sample_covariances

jax.config.update("jax_enable_x64", True)

AUTO = mj.Model.auto()
MRA, NESTED = mj.mra(6), mj.nested(4, 4)
SEVEN, THREE = [-0.43, -0.28, -0.21, -0.05, 0.1, 0.26, 0.42], [-0.2, -0.1, 0.2]


class Case(NamedTuple):
    """Sources of unit power. Those in `group` share the first one's signal, at a random phase unless one is given."""

    name: str
    array: mj.LinearArray
    frequencies: list[float]
    snr_db: float
    snapshots: int
    group: tuple[int, ...] = ()
    modulus: float = 1.0
    phase_deg: float | None = None
    gain_db: float = 0
    phase_error_deg: float = 0
    noise_db: float = 0


CASES = [
    Case("Experiment 6, 0 dB", MRA, THREE, 0, 100, (0, 1), phase_deg=60),
    Case("Experiment 6, 20 dB", MRA, THREE, 20, 100, (0, 1), phase_deg=60),
    Case("Experiment 6, 0 dB, 10,000 snapshots", MRA, THREE, 0, 10_000, (0, 1), phase_deg=60),
    Case("A coherent pair at any phase, 10 dB", MRA, [-0.31, 0.04, 0.17], 10, 1000, (1, 2)),
    Case("A pair correlated by 0.6, 5 dB", MRA, [-0.31, 0.04, 0.17], 5, 300, (0, 2), 0.6),
    Case("0.5 dB and 5 degrees, 15 dB", MRA, THREE, 15, 1000, gain_db=0.5, phase_error_deg=5),
    Case("0.7 dB and 6 degrees, 20 dB", MRA, [-0.31, 0.04, 0.17], 20, 500, gain_db=0.7, phase_error_deg=6),
    Case("Noise of 4 dB deviation, 0 dB", MRA, THREE, 0, 500, noise_db=4),
    Case("All three, 0 dB", MRA, THREE, 0, 200, gain_db=0.5, phase_error_deg=5, noise_db=4),
    Case("Perfect, 10 dB", MRA, THREE, 10, 200),
    Case("Experiment 7, coherent", MRA, SEVEN, 10, 200, (0, 3), phase_deg=45),
    Case("Experiment 7, 10,000 snapshots", MRA, SEVEN, 10, 10_000, (0, 3), phase_deg=45),
    Case("Experiment 2, 10 dB", MRA, SEVEN, 10, 200),
    Case("Three echoes, `nested(4, 4)`, 10 dB", NESTED, [-0.27, -0.06, 0.22], 10, 200, (0, 1, 2)),
    Case("0.4 dB and 4 degrees, `nested(4, 4)`, 20 dB", NESTED, THREE, 20, 1000, gain_db=0.4, phase_error_deg=4),
    Case("Noise of 4 dB deviation, `nested(4, 4)`, 0 dB", NESTED, THREE, 0, 500, noise_db=4),
    Case("Three echoes, `ula(8)`, 10 dB", mj.ula(8), [-0.27, -0.06, 0.22], 10, 200, (0, 1, 2)),
]


def draw(case: Case, trials: int) -> tuple[np.ndarray, float]:
    """Covariances, each with errors of its own, and the root of the mean bound for a perfect array."""
    rng, count, sensors = np.random.default_rng(13), len(case.frequencies), case.array.num_sensors
    turns = np.exp(2j * np.pi * rng.uniform(size=(trials, count)))
    if case.phase_deg is not None:
        turns = np.exp(-1j * np.deg2rad(case.phase_deg) * (np.arange(count) > 0)) * np.ones((trials, 1))
    turns = turns * np.isin(np.arange(count), case.group)
    correlation = np.where(np.eye(count), 1, case.modulus * turns[:, :, None] * turns[:, None].conj())
    levels, phases, noises = rng.standard_normal((3, trials, sensors))
    gains = 10 ** (case.gain_db * levels / 20) * np.exp(1j * np.deg2rad(case.phase_error_deg) * phases)
    steering, noise = gains[..., None] * np.asarray(case.array.steering(case.frequencies)), 10 ** (-case.snr_db / 10)
    exact = steering @ correlation @ steering.conj().swapaxes(1, 2)
    exact += noise * 10 ** (case.noise_db * noises[:, None] / 10) * np.eye(sensors)
    scenes = [mj.Scene(case.frequencies, 1.0, noise, matrix) for matrix in correlation[: 32 if case.group else 1]]
    bound = np.mean([np.diag(mj.crb(scene, case.array, case.snapshots)) for scene in scenes])
    return sample_covariances(rng, exact, case.snapshots), float(bound**0.5)


def measure(case: Case, model: mj.Model | None, trials: int) -> list[str]:
    """RMSE over the bound, and the intervals' coverage."""
    (covariances, bound), count = draw(case, trials), len(case.frequencies)
    estimate = mj.mesa(covariances, case.array, count, num_snapshots=case.snapshots, model=model)
    errors = np.asarray(estimate.frequencies) - case.frequencies
    covered = np.abs(errors) < 1.96 * mj.standard_errors(estimate, covariances, case.array, case.snapshots).frequencies
    return [f"{np.sqrt(np.mean(errors**2)) / bound:.2f}", f"{covered.mean():.0%}"]


def cost(trials: int) -> None:
    """Processor milliseconds a trial on uneven channels, and where no model fits: each sensor leaks into each other."""
    rng, uneven = np.random.default_rng(0), draw(CASES[5], trials)[0]
    leaks = np.eye(6)[None] + 0.15 * rng.standard_normal((trials, 6, 6, 2)).view(complex)[..., 0]
    vectors = leaks @ np.asarray(MRA.steering(THREE))
    leaky = sample_covariances(rng, vectors @ vectors.conj().mT + 10**-1.5 * np.eye(6)[None], 1000)
    fit = partial(mj.mesa, array=MRA, num_sources=3, num_snapshots=1000.0)
    count = partial(mj.count_sources, array=MRA, num_snapshots=1000.0, max_sources=6)
    print("\n| Call | Model | Uneven channels | No model fits |\n|---|---|--:|--:|")
    for name, function in (("`mesa`", fit), ("`count_sources`, up to 6", count)):
        for label, model in (("ideal", None), ("auto", AUTO)):
            estimator, times = partial(function, model=model), []
            for covariances in (uneven, uneven, leaky):  # the first compiles
                start = time.process_time()
                mj.map_trials(estimator, covariances)
                times.append(1e3 * (time.process_time() - start) / trials)
            print(f"| {name} | {label} | {times[1]:.2g} | {times[2]:.3g} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=256)
    parser.add_argument("--cases", type=int, nargs="*", default=range(len(CASES)), help="by number, from 0")
    parser.add_argument("--only", choices=["auto", "cost"])
    arguments = parser.parse_args()
    if arguments.only != "cost":
        print("Scene, RMSE / bound and coverage; and the same with no model, unless --only auto")
        for case in (CASES[number] for number in arguments.cases):
            models = [AUTO] if arguments.only else [AUTO, None]
            cells = [cell for model in models for cell in measure(case, model, arguments.trials)]
            print(f"| {case.name} | {' | '.join(cells)} |", flush=True)
    if arguments.only != "auto":
        cost(arguments.trials)


if __name__ == "__main__":
    main()
