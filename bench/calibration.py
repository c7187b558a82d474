"""RMSE on new scenes after calibration, over that of a perfect array: `python -m bench.calibration`.

Each array is the 6-sensor one with Gaussian errors of 2 dB and 20 degrees, calibrated from five recordings of one
source at 10 dB with 200 snapshots each. The perfect array sees the same signals and noise in the new scenes.
"""

import argparse
import sys
from functools import partial

import jax
import numpy as np
from jax import Array

import mesa_jax as mj
from mesa_jax.arrays.linear import wrap

ARRAY = mj.mra(6)
KNOWN_ANGLES_DEG = np.array([-50.0, -25.0, 0.0, 25.0, 50.0])
SNAPSHOTS, NOISE_POWER = 200, 0.1
SCENES = {"3 sources": [-0.2, -0.1, 0.2], "7 sources": [-0.43, -0.28, -0.21, -0.05, 0.1, 0.26, 0.42]}
MAX_RATIO = 1.2


@jax.jit
def record(key: Array, frequencies: Array, array: mj.LinearArray) -> Array:
    """One covariance for each row of frequencies."""

    def one(key: Array, row: Array) -> Array:
        return mj.sample_covariance(mj.simulate(key, mj.Scene(row, 1.0, NOISE_POWER), array, SNAPSHOTS))

    return jax.vmap(one)(jax.random.split(key, len(frequencies)), frequencies)


def squared_error(key: Array, frequencies: np.ndarray, real: mj.LinearArray, assumed: mj.LinearArray) -> float:
    """The mean squared frequency error, with estimates matched to the truth around the circle."""
    found = mj.mesa(record(key, frequencies, real), assumed, frequencies.shape[1]).frequencies
    errors = [wrap(np.roll(found, turn, axis=1) - frequencies) for turn in range(frequencies.shape[1])]
    return float(np.mean(np.square(errors), axis=2).min(0).mean())


def measure(seed: int, trials: int, offset_spread: float) -> np.ndarray:
    """For one array and each kind of scene, the squared errors: perfect, uncalibrated, calibrated, errors known."""
    random, keys = np.random.default_rng(seed), jax.random.split(jax.random.key(seed))
    levels, phases, offsets = np.array([[2.0], [20.0], [offset_spread]]) * random.normal(size=(3, ARRAY.num_sensors))
    gains = 10 ** (levels / 20) * np.exp(1j * np.deg2rad(phases))
    real = ARRAY.with_errors(gains=gains, position_offsets=offsets)
    perfect = ARRAY.with_errors(gains=np.ones_like(gains), position_offsets=0 * offsets)
    recordings = record(keys[0], ARRAY.to_frequencies(KNOWN_ANGLES_DEG)[:, None], real)
    calibrated = mj.calibrate(recordings, perfect, KNOWN_ANGLES_DEG, position_offsets=offset_spread > 0).apply(ARRAY)
    rows = []
    for frequencies in SCENES.values():
        error = partial(squared_error, keys[1], frequencies + random.uniform(-0.02, 0.02, (trials, 1)))
        rows.append([error(perfect, perfect), error(real, perfect), error(real, calibrated), error(real, real)])
    return np.array(rows)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arrays", type=int, default=20)
    parser.add_argument("--trials", type=int, default=100, help="new scenes of each kind for each array")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("RMSE over a perfect array's   uncalibrated  calibrated  worst array  errors known")
    ratios = []
    for spread in (0.0, 0.03):
        squares = np.array([measure(seed, arguments.trials, spread) for seed in range(arguments.arrays)])
        for name, errors in zip(SCENES, squares.swapaxes(0, 1), strict=True):
            _, raw, calibrated, ideal = np.sqrt(errors.mean(0) / errors[:, 0].mean())
            worst = np.sqrt(errors[:, 2] / errors[:, 0]).max()
            label = f"{name}, offsets of {spread:g}"
            print(f"{label:<28}{raw:14.1f}{calibrated:12.2f}{worst:13.2f}{ideal:14.2f}", flush=True)
            ratios.append(calibrated)
    met = max(ratios) <= MAX_RATIO
    print(f"Calibrated within {MAX_RATIO} of a perfect array: {'met' if met else 'NOT MET'}.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
