"""Whether the bands of a real signal are as independent, and as narrow, as their snapshot count says.

Each trial goes from samples through `load_recording` to a plain NumPy likelihood of one source in white noise.

python -m bench.band_statistics [--trials 200] [--only TEXT]
"""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats
from scipy.special import polygamma

import mesa_jax as mj

SPEED, ANGLE_DEG = 343.0, 40.0


class Scene(NamedTuple):
    """One source before a line of microphones. `snr_db` compares spectral densities in the source's band."""

    rate: int = 16000
    seconds: float = 2.0
    sensors: int = 4
    spacing_m: float = 0.04
    snr_db: float = 10.0
    source_hz: tuple[float, float] = (0, np.inf)
    noise_hz: tuple[float, float] = (0, np.inf)
    source_duty: float = 1.0
    noise_duty: float = 1.0


SCENES = {
    "White, 2 s": Scene(),
    "White, 0.1 s": Scene(seconds=0.1),
    "White, 10 s, 20 dB": Scene(seconds=10, snr_db=20),
    "White, -5 dB": Scene(snr_db=-5),
    "Source in 1 to 1.2 kHz, 20 dB": Scene(source_hz=(1000, 1200), snr_db=20),
    "Source and noise in 0.3 to 3.4 kHz": Scene(source_hz=(300, 3400), noise_hz=(300, 3400)),
    "Source and noise in 2 to 2.2 kHz": Scene(source_hz=(2000, 2200), noise_hz=(2000, 2200)),
    "Source on for 30% of the time": Scene(source_duty=0.3),
    "Source and noise on for 50%": Scene(source_duty=0.5, noise_duty=0.5),
    "8 microphones over 1 m, 48 kHz": Scene(rate=48000, sensors=8, spacing_m=1 / 7, snr_db=0),
    "4 microphones over 30 m, 4 kHz, 60 s": Scene(rate=4000, seconds=60, spacing_m=10, snr_db=0),
}


def record(scene: Scene, rng: np.random.Generator) -> np.ndarray:
    """`(sensors, samples)`. The edges of both bands are perfectly steep."""
    count = int(scene.seconds * scene.rate)
    hertz, times = np.fft.rfftfreq(2 * count, 1 / scene.rate), np.arange(2 * count) / scene.rate

    def spectrum(rows: int, band: tuple[float, float], duty: float) -> np.ndarray:
        values = rng.standard_normal((rows, 2 * count)) * (times / 0.7 % 1 < duty)
        return np.fft.rfft(values) * ((band[0] <= hertz) & (hertz <= band[1]))

    leads = np.arange(scene.sensors) * scene.spacing_m * np.sin(np.deg2rad(ANGLE_DEG)) / SPEED
    source = spectrum(1, scene.source_hz, scene.source_duty) * np.exp(2j * np.pi * np.outer(leads, hertz))
    noise = spectrum(scene.sensors, scene.noise_hz, scene.noise_duty)
    return np.fft.irfft(10 ** (scene.snr_db / 20) * source + noise)[:, :count]


def fit(recording: mj.Recording, positions: np.ndarray) -> tuple[float, float]:
    """The angle's error in standard errors, and the test statistic's distance from its mean in deviations."""
    covariance, count, sensors = recording.covariance, recording.num_snapshots, len(positions)
    total = np.einsum("bmm->b", covariance).real

    def cost(angle: float) -> float:
        """With the power along the steering vector free of sign, so that the statistic has no boundary."""
        steering = np.exp(2j * np.pi * np.outer(recording.frequencies_hz, positions) * np.sin(angle) / SPEED)
        along = np.einsum("bm,bmn,bn->b", steering.conj(), covariance, steering).real / sensors
        return count * np.sum(np.log(along) + (sensors - 1) * np.log((total - along) / (sensors - 1)))

    truth, step = np.deg2rad(ANGLE_DEG), 1e-6
    best = optimize.minimize_scalar(cost, bracket=(truth - 1e-5, truth + 1e-5), tol=1e-11)
    curvature = (cost(best.x + step) - 2 * best.fun + cost(best.x - step)) / step**2
    statistic = 2 * (best.fun - count * np.linalg.slogdet(covariance)[1].sum()) + 1
    # The exact mean and variance for complex Wishart matrices: chi-squared is too rough when summed over bands.
    rest, shapes = sensors - 1, count - np.arange(sensors)
    mean = polygamma(0, count) + rest * (polygamma(0, rest * count) - np.log(rest)) - polygamma(0, shapes).sum()
    variance = polygamma(1, shapes).sum() - polygamma(1, count) - rest**2 * polygamma(1, rest * count)
    bands = len(covariance)
    return (best.x - truth) * np.sqrt(curvature), (statistic / (2 * count) - bands * mean) / np.sqrt(bands * variance)


def trials(scene: Scene, count: int, folder: Path) -> tuple[np.ndarray, np.ndarray, mj.Recording]:
    """Both results of `fit` for each trial, and the last recording."""
    rng, results = np.random.default_rng(0), []
    for _ in range(count):
        np.save(folder / "trial.npy", record(scene, rng))
        recording = mj.load_recording(folder / "trial.npy", sample_rate_hz=scene.rate, band_hz="auto")
        results.append(fit(recording, np.arange(scene.sensors) * scene.spacing_m))
    return *np.transpose(results), recording


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--only", default="", help="the scenes whose names hold this text")
    arguments = parser.parse_args()
    print("| Scene | Bands x snapshots | 95% intervals cover | Fit fails at 5% | Statistic, in deviations |")
    print("|---|---|---|---|---|")
    for name, scene in SCENES.items():
        if arguments.only not in name:
            continue
        with tempfile.TemporaryDirectory() as folder:
            errors, misfits, last = trials(scene, arguments.trials, Path(folder))
        print(
            f"| {name} | {len(last.covariance)} x {last.num_snapshots:.0f} | {np.mean(np.abs(errors) < 1.96):.1%} | "
            f"{np.mean(misfits > stats.norm.isf(0.05)):.1%} | {misfits.mean():z.2f} +- {misfits.std():.2f} |",
            flush=True,
        )
    return 0


if __name__ == "__main__":
    sys.exit(main())
