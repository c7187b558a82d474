"""What each stage of the default path adds in accuracy and costs in time."""

from functools import partial
from typing import Any

import jax
import numpy as np

import mesa_jax as mj
from bench.scenes import Trials, experiment, fit_from_truth, random_scenes, rmse_over_bound
from bench.speed.timing import Row, best_seconds
from mesa_jax._kernels.batching import block_width, lanewise
from mesa_jax.model.estimate import Info
from mesa_jax.model.likelihood import Parameters
from mesa_jax.model.normalisation import Fit, Screened, estimate_each
from mesa_jax.solver.tuned_problem import LANES, Sources, pose
from mesa_jax.solver.tuned_start import short_admm

_ARRAY, _SOURCES = mj.mra(6), 7


def compare(count: int) -> list[Row]:
    """Each combination of stages on Experiment 2 at 10 dB, and on random scenes of as many sources."""
    easy, hard = experiment(2, 10, count), random_scenes(_ARRAY, _SOURCES, count)
    # With one iteration, the ADMM stage only projects the coarray averages: the start is then coarray MUSIC's.
    without_admm = partial(_with_effort, {"max_outer": 1, "max_inner": 1})
    with_admm = partial(_with_effort, {})
    stages = {
        "ADMM": (_admm_alone, 0.0),
        "refinement": (without_admm, 0.0),
        "ADMM, refinement": (with_admm, 0.0),
        "refinement, exchange": (without_admm, 1.0),
        "ADMM, refinement, exchange": (with_admm, 1.0),
    }

    def run(stage: str, trials: Trials) -> mj.Estimate:
        estimator, effort = stages[stage]
        return mj.map_trials(estimator, (trials.covariances, np.full(count, effort)))

    optimum = fit_from_truth(hard).nll
    times = np.reshape(best_seconds([partial(run, s, t) for s in stages for t in (easy, hard)], 3), (-1, 2))
    return [
        {
            "stages": stage,
            "Experiment 2: us a trial": 1e6 * easy_time / count,
            "RMSE / bound": rmse_over_bound(run(stage, easy).frequencies, easy),
            "random scenes: us a trial": 1e6 * hard_time / count,
            "misses (%)": 100 * float(np.mean(~(run(stage, hard).nll <= optimum + 1e-2))),
        }
        for stage, (easy_time, hard_time) in zip(stages, times, strict=True)
    ]


def _with_effort(settings: dict[str, int], trial: tuple[jax.Array, jax.Array]) -> mj.Estimate:
    return mj.mesa(trial[0], _ARRAY, _SOURCES, options=mj.MesaOptions(effort=trial[1], **settings))


def _admm_alone(trial: tuple[jax.Array, jax.Array]) -> mj.Estimate:
    def in_blocks(inputs: Any) -> Any:
        width = block_width(inputs[0].num_sources.size, 2 * LANES)
        return short_admm(*inputs, _SOURCES, width)[0]

    def method(screened: Screened) -> Fit:
        problem, slots = pose(screened.covariance, _ARRAY, _SOURCES, mj.Prior(), None), np.zeros(_SOURCES + 1)
        like = Sources(slots, slots, screened.scale, problem.num_sources)
        found = lanewise(in_blocks, (problem, mj.MesaOptions()), like)
        return Fit(Parameters(found.frequencies[:-1], found.powers[:-1], found.noise_power), True, Info())

    return estimate_each(method, trial[0], _ARRAY)
