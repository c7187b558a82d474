"""How far paper mode's tracked projection ends from the exact one, in bounds: `python -m bench.tracking`."""

import argparse

import jax
import numpy as np

import mesa_jax as mj
from bench.scenes import errors, experiment, print_row, solver

POINTS = ((2, 10), (2, 20), (3, 11), (4, 0.011), (5, 10), (6, 20))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=64)
    count = parser.parse_args().trials
    jax.config.update("jax_enable_x64", True)
    print_row(["Experiment", "Point", "Median", "Four trials in five", "Iterations, over the exact"], heading=True)
    for number, value in POINTS:
        trials = experiment(number, value, count)
        tracked, exact = (
            mj.map_trials(solver(trials.array, trials.num_sources, options=options), trials.covariances)
            for options in (mj.MesaOptions.paper(), mj.MesaOptions.paper(exact_projection=True))
        )
        scene = mj.Scene(trials.frequencies[0], trials.powers[0], trials.noise_power[0])
        bound = np.mean(np.diagonal(mj.crb(scene, trials.array, trials.num_snapshots)))
        gaps = np.sqrt(np.mean(errors(tracked.frequencies, exact.frequencies) ** 2, axis=1) / bound)
        figures = *np.quantile(gaps, [0.5, 0.8]), tracked.info.iterations.mean() / exact.info.iterations.mean()
        print_row([number, value, *(f"{figure:.3f}" for figure in figures)])


if __name__ == "__main__":
    main()
