"""How fast the default path could run if its arithmetic went at the speed of a large single-precision product."""

from functools import partial

import jax
import jax.numpy as jnp

import mesa_jax as mj
from bench.scenes import experiment, random_scenes, solver
from bench.speed.timing import Row, best_seconds
from mesa_jax.solver.tuned_start import SETTLING_STEPS

_PRODUCT_SIZE = 2048


def compare(count: int) -> list[Row]:
    """The multiply-adds in a trial's products and inversions, and the share of the time that they would need."""
    array, sources = mj.mra(6), 7
    scenes = {"Experiment 2, 10 dB": experiment(2, 10, count), "random scenes": random_scenes(array, sources, count)}
    solves = [partial(mj.map_trials, solver(array, sources), trials.covariances) for trials in scenes.values()]
    square = jax.jit(lambda matrix: jnp.matmul(matrix, matrix, precision="highest"))
    product_time, *times = best_seconds([partial(square, jnp.ones((_PRODUCT_SIZE,) * 2, "f4")), *solves], repeats=3)
    rows = []
    for scene, solve, time in zip(scenes, solves, times, strict=True):
        info = solve().info
        admm = _admm(array.num_sensors, array.aperture, sources, float(info.iterations.mean()))
        steps = float(info.refinement_steps.mean()) * _newton_step(array.num_sensors, sources + 1)
        least = (admm + steps) * product_time / _PRODUCT_SIZE**3
        rows.append(
            {
                "scene": scene,
                "multiply-adds in ADMM": admm,
                "multiply-adds in descents": steps,
                "limit (trials/s)": 1 / least,
                "share of the limit (%)": 100 * least * count / time,
            }
        )
    return rows


def _admm(sensors: int, aperture: int, rank: int, iterations: float) -> float:
    """A complex term is four multiply-adds, and two in a Hermitian product. Settling tracks T alone."""
    size = sensors + aperture
    settling, tracking = (4 * (rows**2 * rank + 3 * rows * rank**2 + 2 * rank**3) for rows in (aperture, size))
    return (SETTLING_STEPS - 1) * settling + (iterations + 1) * (tracking + 2 * size**2 * rank)


def _newton_step(sensors: int, slots: int) -> float:
    """The model and its whitening, the vectors, their two Gram matrices, and the curvature's inverse."""
    return 16 * sensors**3 + 26 * sensors**2 * slots + 16 * sensors * slots**2 + (2 * slots + 1) ** 3
