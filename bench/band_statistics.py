"""Whether the bands of a real signal are as independent, and as narrow, as their snapshot count says.

Each trial goes from samples through `load_recording` to `mesa`, its standard errors and its test of fit.

python -m bench.band_statistics [--trials 200] [--only TEXT]
"""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import mesa_jax as mj
from mesa_jax._kernels.compiling import quick_jit

jax.config.update("jax_enable_x64", True)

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


@quick_jit
def analyse(covariances: jax.Array, hertz: jax.Array, counts: jax.Array, positions: jax.Array) -> tuple[jax.Array, ...]:
    """For each trial, the angle's error in standard errors, and the p-value of the test of fit."""

    def one(covariance: jax.Array, frequencies: jax.Array, count: jax.Array) -> tuple[jax.Array, ...]:
        array = mj.SensorArray(positions, wavelengths=SPEED / frequencies)
        estimate = mj.mesa(covariance, array, 1, num_snapshots=count)
        error = mj.standard_errors(estimate, covariance, array, count).angles_deg[0]
        fit = mj.goodness_of_fit(estimate, covariance, array, count)
        return (estimate.angles_deg[0] - ANGLE_DEG) / error, fit.p_value

    return jax.lax.map(lambda trial: one(*trial), (covariances, hertz, counts))


def trials(scene: Scene, count: int, folder: Path) -> tuple[np.ndarray, ...]:
    """Covariances, frequencies and snapshot counts. All are thinned evenly to the fewest bands, to compile once."""
    rng, recordings = np.random.default_rng(0), []
    for _ in range(count):
        np.save(folder / "trial.npy", record(scene, rng))
        recordings.append(mj.load_recording(folder / "trial.npy", sample_rate_hz=scene.rate, band_hz="auto"))
    fewest, rows = min(len(recording.covariance) for recording in recordings), []
    for recording in recordings:
        kept = np.linspace(0, len(recording.covariance) - 1, fewest).round().astype(int)
        rows.append((recording.covariance[kept], recording.frequencies_hz[kept], recording.num_snapshots))
    return tuple(np.array(column) for column in zip(*rows, strict=True))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--only", default="", help="the scenes whose names hold this text")
    arguments = parser.parse_args()
    print("| Scene | Bands x snapshots | 95% intervals cover | Fit fails at 5% |")
    print("|---|---|---|---|")
    for name, scene in SCENES.items():
        if arguments.only not in name:
            continue
        with tempfile.TemporaryDirectory() as folder:
            covariances, hertz, counts = trials(scene, arguments.trials, Path(folder))
        errors, p_values = analyse(covariances, hertz, counts, np.arange(scene.sensors) * scene.spacing_m)
        print(
            f"| {name} | {hertz.shape[1]} x {counts.mean():.0f} | {np.mean(np.abs(errors) < 1.96):.1%} | "
            f"{np.mean(p_values < 0.05):.1%} |",
            flush=True,
        )
    return 0


if __name__ == "__main__":
    sys.exit(main())
