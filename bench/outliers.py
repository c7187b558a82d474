"""`outlier_probability` against the sources that are in fact wrong: `python -m bench.outliers`.

A source is wrong if it is over half a beamwidth from the true one that it is paired with. In the pairing, no distance
counts for more than that, so one outlier does not displace its neighbours.
"""

import argparse
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from scipy.optimize import linear_sum_assignment

import mesa_jax as mj
from bench.scenes import SEVEN_SOURCES, Trials, draw, print_row, random_scenes

SCENES: dict[str, Callable[..., Trials]] = {
    "One source, `mra(6)`, -7 dB, 20 snapshots": partial(draw, mj.mra(6), [0.13], -7, 20),
    "Two sources, `0,1,4,9`, -4 dB, 30 snapshots": partial(draw, mj.LinearArray([0, 1, 4, 9]), [-0.17, 0.21], -4, 30),
    "Three sources, `mra(6)`, -8 dB, 50 snapshots": partial(draw, mj.mra(6), [-0.31, 0.04, 0.17], -8, 50),
    "Experiment 2, -11 dB": partial(draw, mj.mra(6), SEVEN_SOURCES, -11, 200),
    "Five random sources, `mra(5)`, 10 dB": partial(random_scenes, mj.mra(5), 5, snr_db=(10, 10), gap=0.2),
    "Seven random sources, `mra(6)`, 0 to 20 dB": partial(random_scenes, mj.mra(6), 7),
    "Experiment 2, 10 dB": partial(draw, mj.mra(6), SEVEN_SOURCES, 10, 200),
}


def are_wrong(estimate: mj.Estimate, trials: Trials) -> np.ndarray:
    """Which sources are wrong."""
    gaps = np.abs((np.asarray(estimate.frequencies)[:, :, None] - trials.frequencies[:, None] + 0.5) % 1 - 0.5)
    costs = np.minimum(2 * trials.array.aperture * gaps, 1)
    return np.array([cost[linear_sum_assignment(cost)] == 1 for cost in costs])


def judged(trials: Trials) -> tuple[np.ndarray, np.ndarray]:
    """Which sources are wrong, and each one's outlier probability."""
    data, snapshots = (trials.covariances, trials.array), float(trials.num_snapshots)
    estimate = mj.mesa(*data, trials.num_sources, num_snapshots=snapshots)
    return are_wrong(estimate, trials), np.asarray(mj.outlier_probability(estimate, *data, snapshots))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1024)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scenes", type=int, nargs="*", default=range(len(SCENES)), help="by number, from 0")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_row(["Scene", "Wrong sources", "Mean probability", "Wrong ones over 1%", "Right ones over 10%"], heading=True)
    for name in (list(SCENES)[number] for number in arguments.scenes):
        wrong, chance = judged(SCENES[name](arguments.trials, seed=arguments.seed))
        flagged = f"{np.mean(chance[wrong] > 0.01):.0%}" if wrong.any() else ""
        print_row(
            [name, f"{wrong.mean():.1%}", f"{chance.mean():.1%}", flagged, f"{np.mean(chance[~wrong] > 0.1):.1%}"]
        )


if __name__ == "__main__":
    main()
