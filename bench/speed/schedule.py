"""How little the accelerator's schedule loses to trials of unequal length. It runs on any device."""

from functools import partial

import jax
import numpy as np

import mesa_jax as mj
from bench.scenes import random_scenes, solver
from bench.speed.timing import Row, best_seconds


def compare(count: int) -> list[Row]:
    """The time of copies of an average trial over that of as many random scenes, all in one block."""
    scenes = random_scenes(mj.mra(6), 7, 4 * count).covariances
    usual = mj.map_trials(solver(mj.mra(6), 7), scenes)
    steps = usual.info.refinement_steps
    copies = np.broadcast_to(scenes[np.argmin(np.abs(steps - steps.mean()))], scenes.shape)
    wide = solver(mj.mra(6), 7, options=mj.MesaOptions(schedule="accelerator"))
    found = {}

    def work(name: str, covariances: np.ndarray) -> None:
        found[name] = mj.map_trials(wide, covariances, block_size=len(scenes), devices=jax.local_devices()[:1])

    equal, unequal = best_seconds([partial(work, "copies", copies), partial(work, "scenes", scenes)], repeats=1)
    return [
        {
            "trials": len(scenes),
            "efficiency": equal / unequal,
            "if all waited for the slowest": float(steps.mean() / steps.max()),
            "largest change in nll": float(np.abs(found["scenes"].nll - usual.nll).max()),
        }
    ]
