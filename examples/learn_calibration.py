"""Learn an array's gains and phases by descending the angle error through `mesa`.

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


def record(seed: int, array: mj.LinearArray, trials: int) -> tuple[Array, np.ndarray]:
    """Covariances of three sources at 10 dB, and their angles, which differ from trial to trial."""
    angles_deg = np.array([-35, 0, 35]) + np.random.default_rng(seed).uniform(-12, 12, (trials, 3))

    def one(key: Array, angles: Array) -> Array:
        return mj.sample_covariance(mj.simulate(key, mj.Scene.from_angles(angles, snr_db=10), array, 200))

    return jax.vmap(one)(jax.random.split(jax.random.key(seed), trials), angles_deg), angles_deg


def log_error(response: Array, covariances: Array, angles_deg: Array) -> Array:
    """The mean logarithm of the RMS angle error, for the rows (ln |gain|, phase) of `response`."""
    estimate = mj.mesa(covariances, ARRAY.with_errors(gains=jnp.exp(response[0] + 1j * response[1])), 3)
    good = estimate.status == mj.Status.CONVERGED
    errors = jnp.where(good[:, None], estimate.angles_deg - angles_deg, 180)  # a failure costs more than any answer
    return jnp.log(jnp.mean(errors**2, axis=1)).mean() / 2


def main(out: str | Path, *, trials: int = 64, updates: int = 200) -> tuple[float, float]:
    """Train from a perfect array, and return the typical error in degrees on unseen trials before and after."""
    truth = np.array([[2 * np.log(10) / 20], [np.deg2rad(20)]]) * np.random.default_rng(0).normal(size=(2, 6))
    real_array = ARRAY.with_errors(gains=np.exp(truth[0] + 1j * truth[1]))
    training, unseen = record(1, real_array, trials), record(2, real_array, trials)
    slope = jax.jit(jax.value_and_grad(log_error))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, updates))

    start = response = jnp.zeros((2, 6))
    state, errors = optimiser.init(start), []
    for _ in range(updates):
        loss, gradient = slope(response, *training)
        change, state = optimiser.update(gradient, state)
        response = response + change
        errors.append(np.exp(loss))
    before, after = (float(np.exp(slope(tried, *unseen)[0])) for tried in (start, response))

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogy(errors, label="training trials")
    left.semilogy([0, updates], [before, after], "ks", label="unseen trials")
    left.set(xlabel="Adam update", ylabel="typical angle error (degrees)")
    for phases, marker, label in [(truth[1], "o", "true"), (response[1], "kx", "learned")]:
        right.plot(ARRAY.indices, np.rad2deg(phases - phases.mean()), marker, label=label)
    right.set(xlabel="sensor index", ylabel="phase about the mean (degrees)")
    for axes in (left, right):
        axes.legend()
    Path(out).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(out) / "learn_calibration.png", dpi=150)
    return before, after


if __name__ == "__main__":
    before, after = main(sys.argv[1] if len(sys.argv) > 1 else ".")
    print(f"Typical angle error on unseen trials: {before:.3f} degrees uncalibrated, {after:.3f} as learned.")
