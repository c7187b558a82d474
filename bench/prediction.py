"""`predict_errors` against studies of MESA, on many kinds of array: `python -m bench.prediction`.

Each scene is run at whole decibels through its threshold, and once well above it. Rates are compared where 0.1% to 5%
of trials, and at least ten, had an outlier. The time of a prediction is in trials of the study at its fastest point.
Last, `examples/design_array.py` is run from several seeds, which set its start, its scenes and its trials.
"""

import argparse
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import mesa_jax as mj
from bench.scenes import SEVEN_SOURCES, print_row
from bench.speed.timing import best_seconds
from examples import design_array

# In decibels from a case's SNR. The last is above the threshold.
OFFSETS_DB = np.array([-2, -1, 0, 1, 2, 3, 12])
MIN_OUTLIERS = 10


class Case(NamedTuple):
    """A scene, and an SNR near its threshold. Two sources may be correlated, which MESA is then allowed to find."""

    array: Callable[[], Any]
    angles_deg: Any
    num_snapshots: int
    trials: int
    snr_db: int
    powers: Any = 1.0
    elevations_deg: Any = None
    correlation: float = 0.0
    spacing: float = 0.5

    def scene(self, snr_db: Any) -> mj.Scene:
        matrix = np.eye(len(self.angles_deg))
        if self.correlation:
            matrix[0, 1] = matrix[1, 0] = self.correlation
        keywords = {"elevations_deg": self.elevations_deg, "correlation": matrix if self.correlation else None}
        return mj.Scene.from_angles(self.angles_deg, snr_db, spacing=self.spacing, powers=self.powers, **keywords)

    def study(self, snrs_db: list[float], seed: int) -> mj.Study:
        keys = {"num_snapshots": self.num_snapshots, "num_trials": self.trials, "powers": self.powers, "seed": seed}
        if self.correlation:
            keys |= {"correlation": self.correlation, "model": mj.Model(correlation=True)}
        if self.elevations_deg:
            keys["elevations_deg"] = self.elevations_deg
        return mj.Study(array=self.array(), angles_deg=list(self.angles_deg), sweep={"snr_db": snrs_db}, **keys)


def table() -> mj.MeasuredArray:
    """A ring of six directional elements, each of which faces outwards."""
    angles = np.arange(0, 360, 4)
    patterns = 1 + 0.6 * np.cos(np.radians(angles[None] - 60 * np.arange(6)[:, None]))
    return mj.MeasuredArray(patterns * np.asarray(mj.circular(6, 0.7).steering(angles)), angles)


CASES = {
    "`mra(6)`, 1 source": Case(lambda: mj.mra(6), [15], 20, 40_000, -5),
    "`0,1,4,9`, 2 sources": Case(lambda: mj.LinearArray([0, 1, 4, 9]), [-20, 25], 30, 40_000, -2),
    "`0,1,2,3,7,11`, 3 sources": Case(lambda: mj.LinearArray([0, 1, 2, 3, 7, 11]), [-38, 5, 20], 50, 20_000, -7),
    "`mra(6)`, 7 sources": Case(lambda: mj.mra(6), np.degrees(np.arcsin(2 * np.array(SEVEN_SOURCES))), 200, 20_000, -9),
    "`ula(8)`, a pair 5 degrees apart": Case(lambda: mj.ula(8), [10, 15], 100, 20_000, -4),
    "A line of 5 off any grid, 2 sources": Case(
        lambda: mj.SensorArray([0, 0.45, 1.7, 3.1, 3.9]), [-25, 12], 40, 5000, -5
    ),
    "`circular(7, 0.8)` with elevation, 1 source": Case(
        lambda: mj.circular(7, 0.8, elevation=True), [70], 30, 5000, -6, elevations_deg=[45]
    ),
    "A line of 4 in 4 bands, 2 sources": Case(
        lambda: mj.SensorArray([0, 0.6, 2.1, 3.0], wavelengths=[1, 1.2, 1.5, 1.9]), [-30, 20], 20, 4000, -6
    ),
    "A table of 6 directional elements, 1 source": Case(table, [40], 30, 5000, -7),
    "`mra(5)`, 6 sources": Case(lambda: mj.mra(5), [-58, -31, -9, 8, 29, 52], 150, 10_000, -6),
    "`mra(4)`, 5 sources": Case(lambda: mj.mra(4), [-55, -25, 0, 22, 50], 300, 10_000, -8),
    "`ula(6)`, a pair correlated by 0.9": Case(lambda: mj.ula(6), [-20, 25], 50, 2000, -10, correlation=0.9),
    # Nothing in the method was chosen with the scenes from here on in view.
    "`0,1,2,6,9`, 7 sources": Case(
        lambda: mj.LinearArray([0, 1, 2, 6, 9]), [-61, -37, -21, 0, 15, 36, 57], 400, 8000, -9
    ),
    "`nested(2, 3)` at 0.4 wavelengths, 2 sources 3 dB apart": Case(
        lambda: mj.nested(2, 3, spacing=0.4), [-5, 62], 25, 10_000, -1, powers=[1, 0.5], spacing=0.4
    ),
    "`circular(5, 0.9)` in 3 bands, 1 source": Case(
        lambda: mj.circular(5, 0.9, wavelengths=[1, 1.25, 1.6]), [100], 15, 4000, -6
    ),
    "`circular(6, 0.5)`, a pair correlated by 0.7": Case(
        lambda: mj.circular(6, 0.5), [0, 100], 60, 2000, -8, correlation=0.7
    ),
}


def crossing_db(snrs_db: np.ndarray, rates: np.ndarray) -> float:
    """The SNR at which a falling rate passes 1%, or NaN if it does not."""
    return float(np.interp(np.log(100), -np.log(np.maximum(rates, 1e-9)), snrs_db, np.nan, np.nan))


def gradient_error(case: Case, array: Any, snr_db: float) -> float:
    """The gradient's largest departure from central differences, over its size, in the angles, SNR and positions."""
    count, shape = len(case.angles_deg), getattr(array, "positions", np.zeros(array.num_sensors)).shape
    is_table = isinstance(array, mj.MeasuredArray)

    def logarithms(change: jax.Array) -> jax.Array:
        moved = array if is_table else array.with_errors(position_offsets=change[count + 1 :].reshape(shape))
        scene = case._replace(angles_deg=jnp.asarray(case.angles_deg) + change[:count]).scene(snr_db + change[count])
        predicted = mj.predict_errors(scene, moved, case.num_snapshots)
        return jnp.log(jnp.stack([predicted.outlier_rate, predicted.rmse_deg]))

    both = jax.jit(lambda change: (logarithms(change), jax.jacrev(logarithms)(change)))
    steps = 1e-6 * np.eye(count + 1 + (0 if is_table else np.prod(shape)))
    differences = np.array([(both(step)[0] - both(-step)[0]) / 2e-6 for step in steps]).T
    return float((np.abs(both(0 * steps[0])[1] - differences).max(1) / np.abs(differences).max(1)).max())


def span(ratios: np.ndarray) -> str:
    return f"{ratios.min():.2f} to {ratios.max():.2f}" if ratios.size else ""


def measure(case: Case, seed: int, out: Path | None, *, verbose: bool) -> list[str]:
    """One scene's cells of the table."""
    array = case.array()

    def predicted(snrs_db: np.ndarray, name: str) -> np.ndarray:
        each = (mj.predict_errors(case.scene(float(snr)), array, case.num_snapshots) for snr in snrs_db)
        return np.array([getattr(one, name) for one in each])

    fine = case.snr_db + np.arange(-5, 5, 0.25)
    threshold = crossing_db(fine, predicted(fine, "outlier_rate"))
    snrs = case.snr_db + OFFSETS_DB
    results = mj.run_study(case.study(snrs.tolist(), seed), out)
    rates, rmse_name = results.column("mesa", "outlier_rate"), "rmse" if hasattr(array, "indices") else "rmse_deg"
    rate_ratios = predicted(snrs, "outlier_rate") / np.maximum(rates, 1e-9)
    rmse_ratios = np.stack([predicted(snrs, name) / results.column("mesa", name) for name in (rmse_name, "rmse_deg")])
    compared = (rates >= max(1e-3, MIN_OUTLIERS / case.trials)) & (rates <= 0.05)
    if verbose:
        print(np.vstack([snrs, 100 * rates, 100 * predicted(snrs, "outlier_rate"), rmse_ratios]).round(3))
    scene = case.scene(threshold)
    (seconds,) = best_seconds([lambda: mj.predict_errors(scene, array, case.num_snapshots)])
    return [
        f"{crossing_db(snrs, rates):.1f}",
        f"{threshold - crossing_db(snrs, rates):+.1f}",
        span(rate_ratios[compared]),
        span(rmse_ratios[:, compared]),
        f"{rmse_ratios[1, -1]:.2f}",
        f"{gradient_error(case, array, threshold):.0e}",
        f"{seconds * results.column('mesa', 'trials_per_second').max():.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, nargs="*", default=range(len(CASES)), help="by number, from 0")
    parser.add_argument("--designs", type=int, nargs="*", default=range(3), help="the example's seeds")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="a folder in which to keep the studies, and resume them")
    parser.add_argument("--verbose", action="store_true", help="show each SNR, both rates and the RMSEs' ratios")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "Distinct directions look alike")  # which is the subject here
    headings = ["1% at (dB)", "Its error (dB)", "Rate", "RMSE", "RMSE above", "Gradient", "Time"]
    print_row(["Scene", "Snapshots", "Trials", *headings], heading=True)
    for number in arguments.scenes:
        name, case = list(CASES.items())[number]
        cells = measure(case, arguments.seed, arguments.out and arguments.out / str(number), verbose=arguments.verbose)
        print_row([name, case.num_snapshots, f"{case.trials:,}", *cells])
    with tempfile.TemporaryDirectory() as folder:
        for seed in arguments.designs:
            rmse = design_array.main(folder, seed=seed)
            print(f"Seed {seed}, RMSE in degrees: " + ", ".join(f"{name} {value:.2f}" for name, value in rmse.items()))


if __name__ == "__main__":
    main()
