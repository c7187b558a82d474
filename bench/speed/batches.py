"""Whether easy trials wait for hard ones."""

from functools import partial

import numpy as np

import mesa_jax as mj
from bench.scenes import experiment, random_scenes, solver
from bench.speed.timing import Row, best_seconds


def compare(count: int) -> list[Row]:
    """A batch of mixed SNR against its points one by one, and an easy batch with and without 1% very hard trials."""
    run = partial(mj.map_trials, solver(mj.mra(6), 7))
    points = [experiment(2, snr_db, max(count // 7, 1)).covariances for snr_db in range(-10, 21, 5)]
    mixed = np.random.default_rng(0).permutation(np.concatenate(points))

    easy = experiment(2, 10, count).covariances
    # The very hard trials are the tenth of a set of random scenes that take the most steps.
    pool = random_scenes(mj.mra(6), 7, count).covariances
    steps = run(pool).info.refinement_steps[: max(count // 10, 1)]
    spiked = easy.copy()
    spiked[::100] = pool[np.argsort(steps)[-len(spiked[::100]) :]]

    works = [lambda: [run(point) for point in points], lambda: run(mixed), lambda: run(easy), lambda: run(spiked)]
    apart, together, plain, with_hard = best_seconds(works)
    return [
        {"batch": "-10 to 20 dB mixed", "against": "point by point", "time ratio": together / apart},
        {"batch": "1% very hard trials", "against": "none", "time ratio": with_hard / plain},
    ]
