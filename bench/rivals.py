"""The error and the speed of `mesa` and its rivals, on the same trials: `python -m bench.rivals`.

Speeds are trials for each processor second, after compiling. With CVXPY installed, SPA's optimum is checked too.
"""

import argparse
import time
from importlib.util import find_spec

import jax
import numpy as np

import mesa_jax as mj
from bench.reference import convex_spa
from bench.scenes import Trials, draw, experiment, print_row, rmse_over_bound
from mesa_jax._kernels.toeplitz import restrict
from mesa_jax.baselines.covariance_fitting import fit_toeplitz
from mesa_jax.studies.methods import CATALOGUE

METHODS = ("mesa", "spice", "sbl", "spa", "ss_music", "root_music", "esprit")


def scenes(count: int) -> dict[str, Trials]:
    line, apart, close = mj.ula(10), [-0.2, -0.1, 0.2], [-0.2, 0.1, 0.12]
    return {
        "Experiment 2, -10 dB": experiment(2, -10, count),
        "Experiment 2, 10 dB": experiment(2, 10, count),
        "Experiment 4, separation 0.005": experiment(4, 0.005, count),
        "Experiment 4, separation 0.015": experiment(4, 0.015, count),
        "Experiment 6, 20 dB": experiment(6, 20, count),
        "Experiment 7, coherent": experiment(7, 1.0, count),
        "`ula(10)`, 10 dB": draw(line, apart, 10, 100, count),
        "`ula(10)`, -12 dB": draw(line, apart, -12, 100, count),
        "`ula(10)`, 10 dB, 5 snapshots": draw(line, apart, 10, 5, count),
        "`ula(10)`, 0 dB, a pair 0.02 apart": draw(line, close, 0, 100, count),
    }


def measure(name: str, trials: Trials) -> tuple[float, float]:
    """RMSE / bound and trials a second; NaN where the method does not apply."""
    if trials.num_sources > CATALOGUE[name].limit(trials.array):
        return np.nan, np.nan
    told = {"num_snapshots": trials.num_snapshots} if name == "mesa" else {}
    for _ in ("compiling", "timed"):
        began = time.process_time()
        found = np.asarray(getattr(mj, name)(trials.covariances, trials.array, trials.num_sources, **told).frequencies)
        seconds = time.process_time() - began
    return rmse_over_bound(found, trials), len(found) / seconds


def excess_over_convex(trials: Trials, count: int = 3) -> float:
    """The most by which SPA's criterion is above a general solver's, as a share of it."""
    grid, excesses = trials.array.indices, []
    for covariance in trials.covariances[:count]:
        unit = covariance / np.diag(covariance).real.mean()
        model = np.asarray(restrict(jax.jit(fit_toeplitz, static_argnums=1)(unit, grid)[0], grid))
        ours = np.trace(np.linalg.solve(model, unit) + np.linalg.solve(unit, model)).real
        excesses.append(ours / convex_spa(unit, grid) - 1)
    return max(excesses)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=500)
    parser.add_argument("--methods", nargs="+", default=METHODS)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    cases, names = scenes(arguments.trials), arguments.methods
    results = {scene: [measure(name, trials) for name in names] for scene, trials in cases.items()}
    for column, (title, form) in enumerate([("RMSE / bound", ".2f"), ("Trials a second", ",.0f")]):
        print_row([title, *(CATALOGUE[name].title for name in names)], heading=True)
        for scene, row in results.items():
            print_row([scene, *("" if np.isnan(cell[0]) else format(cell[column], form) for cell in row)])
        print()
    if find_spec("cvxpy") is None:
        print("SPA is not checked against a convex solver: install one with `pip install cvxpy`.")
        return
    full_rank = [trials for trials in cases.values() if trials.num_snapshots >= trials.array.num_sensors]
    print(f"SPA's criterion is at most {max(map(excess_over_convex, full_rank)):.0e} of itself above CVXPY's.")


if __name__ == "__main__":
    main()
