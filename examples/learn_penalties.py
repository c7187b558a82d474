"""Learn the penalty of each ADMM iteration, so that ten iterations find seven sources with six sensors.

Run `python examples/learn_penalties.py [FOLDER]`. It writes `learn_penalties.png` there.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import mesa_jax as mj
from mesa_jax.solver import unrolled_admm

ARRAY = mj.mra(6)
SCENE = mj.Scene([-0.43, -0.28, -0.21, -0.05, 0.1, 0.26, 0.42], noise_power=0.1)


def log_error(log_penalties: Array, covariances: Array) -> Array:
    """The mean over trials of the logarithm of the RMS angle error, which no single outlier can dominate."""
    found = unrolled_admm(covariances, ARRAY, SCENE.num_sources, jnp.exp(log_penalties))
    return jnp.log(jnp.mean(mj.paired_errors(found, SCENE, ARRAY) ** 2, axis=1)).mean() / 2


def main(out: str | Path, *, trials: int = 32, iterations: int = 10, updates: int = 80) -> tuple[float, float]:
    """Train from a constant penalty of 1, and return the typical error on unseen trials before and after."""
    snapshots = mj.simulate(jax.random.key(0), SCENE, ARRAY, 200, num_trials=2 * trials)
    training, unseen = jnp.split(mj.sample_covariance(snapshots), 2)
    optimiser = optax.adam(0.05)

    @jax.jit
    def update(schedule: Array, state: optax.OptState, covariances: Array) -> tuple[Array, optax.OptState, Array]:
        loss, gradient = jax.value_and_grad(log_error)(schedule, covariances)
        change, state = optimiser.update(gradient, state)
        return schedule + change, state, jnp.exp(loss)

    start = schedule = jnp.zeros(iterations)
    state, errors = optimiser.init(start), []
    for _ in range(updates):
        schedule, state, error = update(schedule, state, training)
        errors.append(float(error))
    before, after = (float(update(tried, state, unseen)[2]) for tried in (start, schedule))

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogy(errors, label="training trials")
    left.semilogy([0, updates], [before, after], "ks", label="unseen trials")
    left.set(xlabel="Adam update", ylabel="typical angle error (degrees)")
    right.semilogy(np.arange(iterations) + 1, np.exp(schedule), "o-", label="learned")
    right.axhline(1, color="gray", linestyle="--", label="start")
    right.set(xlabel="ADMM iteration", ylabel="penalty")
    left.legend()
    right.legend()
    Path(out).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(out) / "learn_penalties.png", dpi=150)
    return before, after


if __name__ == "__main__":
    before, after = main(sys.argv[1] if len(sys.argv) > 1 else ".")
    print(f"Typical angle error on unseen trials: {before:.3f} degrees with a penalty of 1, {after:.3f} as learned.")
