"""Learn an array's gains and phases in two ways: from the angle error through `mesa`, and from the likelihood.

Run `python examples/learn_calibration.py [FOLDER]`. It writes `learn_calibration.png` there.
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

ARRAY = mj.mra(6)


def calibrated(response: Array) -> mj.LinearArray:
    """The array whose gains have the rows (ln |gain|, phase) of `response`."""
    return ARRAY.with_errors(gains=jnp.exp(response[0] + 1j * response[1]))


@jax.jit
def record(seed: int, response: Array, angles_deg: Array) -> tuple[Array, mj.Scene]:
    """A covariance for each row of angles, at 10 dB, and the scenes behind them."""

    def one(key: Array, angles: Array) -> tuple[Array, mj.Scene]:
        scene = mj.Scene.from_angles(angles, snr_db=10)
        return mj.sample_covariance(mj.simulate(key, scene, calibrated(response), 200)), scene

    return jax.vmap(one)(jax.random.split(jax.random.key(seed), len(angles_deg)), angles_deg)


def log_error(response: Array, covariances: Array, scenes: mj.Scene) -> Array:
    """The mean logarithm of the RMS angle error."""
    errors = mj.paired_errors(mj.mesa(covariances, calibrated(response), 3), scenes, ARRAY)
    return jnp.log(jnp.mean(jnp.nan_to_num(errors, nan=180) ** 2, axis=1)).mean() / 2  # a failure costs the most


def mean_nll(response: Array, covariances: Array, scenes: mj.Scene) -> Array:
    """The scenes' negative log-likelihood. It needs no solver, but their powers as well as their angles."""
    return mj.nll(scenes, covariances, calibrated(response)).mean()


def main(out: str | Path, *, trials: int = 64, updates: int = 200) -> tuple[float, ...]:
    """Train from a perfect array, and return the typical error in degrees on unseen trials before, and after each."""
    random = np.random.default_rng(0)
    truth = np.array([[2 * np.log(10) / 20], [np.deg2rad(20)]]) * random.normal(size=(2, 6))
    angles_deg = np.array([[[-35, 0, 35]]]) + random.uniform(-12, 12, (2, trials, 3))
    training, unseen = (record(seed, truth, angles) for seed, angles in enumerate(angles_deg))
    slopes = {
        "angle error": jax.jit(jax.value_and_grad(log_error)),
        "likelihood": jax.jit(jax.value_and_grad(mean_nll)),
    }
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, updates))
    update, results = jax.jit(optimiser.update), []

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    for (name, slope), marker in zip(slopes.items(), "x+", strict=True):
        response = jnp.zeros((2, 6))
        state, errors = optimiser.init(response), []
        for _ in range(updates):
            errors.append(np.exp(slopes["angle error"](response, *unseen)[0]))
            change, state = update(slope(response, *training)[1], state)
            response = response + change
        results.append(float(errors[-1]))
        left.semilogy(errors, label=f"from the {name}")
        right.plot(ARRAY.indices, np.rad2deg(response[1] - response[1].mean()), marker, label=f"from the {name}")
    right.plot(ARRAY.indices, np.rad2deg(truth[1] - truth[1].mean()), "ko", fillstyle="none", ms=10, label="true")
    left.set(xlabel="Adam update", ylabel="error on unseen trials (degrees)")
    right.set(xlabel="sensor index", ylabel="phase about the mean (degrees)")
    for axes in (left, right):
        axes.legend()
    Path(out).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(out) / "learn_calibration.png", dpi=150)
    return float(errors[0]), *results


if __name__ == "__main__":
    before, by_error, by_likelihood = main(sys.argv[1] if len(sys.argv) > 1 else ".")
    print(
        f"Typical angle error on unseen trials: {before:.3f} degrees uncalibrated, {by_error:.3f} as learned from the "
        f"angle error, and {by_likelihood:.3f} from the likelihood."
    )
