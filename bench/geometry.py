"""Circles, planes, solids and lines off the grid: misses, error and speed. Run `python -m bench.geometry`."""

import argparse

import jax
import numpy as np
from scipy.signal import find_peaks

import mesa_jax as mj
from bench.draws import sample_covariances
from bench.speed.timing import best_seconds
from mesa_jax.arrays.coordinates import angles_between, towards

jax.config.update("jax_enable_x64", True)

_RANDOM = np.random.default_rng(14)
_PLANE, _SOLID = _RANDOM.uniform(-0.8, 0.8, (6, 2)), _RANDOM.uniform(-0.6, 0.6, (6, 3))
# Each array, the ranges of its sources' azimuths and elevations, and the source counts.
CASES = {
    "`circular(5, 0.42)`": (mj.circular(5, 0.42), 180, (0, 0), (4,)),
    "`circular(6, 0.6)`": (mj.circular(6, 0.6), 180, (0, 0), (2, 7)),
    "Irregular plane": (mj.SensorArray(_PLANE), 180, (0, 0), (2, 7)),
    "Line off the grid": (mj.SensorArray([0, 0.37, 1.21, 2.58, 3.36, 5.23]), 70, (0, 0), (2, 7)),
    "Irregular plane, with elevation": (mj.SensorArray(_PLANE, elevation=True), 180, (10, 80), (2, 7)),
    "Solid, with elevation": (mj.SensorArray(_SOLID, elevation=True), 180, (-80, 80), (2, 7)),
}
SNAPSHOTS, MIN_GAP_DEG = 200, 10


def random_directions(rng: np.random.Generator, count: int, reach: float, heights: tuple[int, int]) -> np.ndarray:
    """Azimuths and elevations, `(2, count)`, at least `MIN_GAP_DEG` apart."""
    while True:
        directions = np.array([rng.uniform(-reach, reach, count), rng.uniform(*heights, count)])
        units = towards(directions.T)
        if angles_between(units, units)[np.triu_indices(count, 1)].min(initial=180) >= MIN_GAP_DEG:
            return directions


@jax.vmap
def scenes_at(directions: jax.Array, snr_db: jax.Array) -> mj.Scene:
    """A scene for each trial's `(2, count)` directions and SNR."""
    return mj.Scene.from_angles(directions[0], snr_db, elevations_deg=directions[1])


def accuracy(trials: int, counts: list[int] | None) -> None:
    """Random scenes at 0 to 20 dB, against the optimum reached from the truth."""
    print("| Array | Sources | Short | Elsewhere | RMSE | The optimum's |\n|---" + "|--:" * 5 + "|")
    for name, (array, reach, heights, default_counts) in CASES.items():
        for count in counts or default_counts:
            rng = np.random.default_rng(count)
            truth = np.stack([random_directions(rng, count, reach, heights) for _ in range(trials)])
            scenes = scenes_at(truth, rng.uniform(0, 20, trials))
            exact = np.asarray(jax.vmap(mj.Scene.covariance, (0, None))(scenes, array))
            covariances = sample_covariances(rng, exact, SNAPSHOTS)
            found, optimum = mj.mesa(covariances, array, count), mj.refine(scenes, covariances, array)
            excess = SNAPSHOTS * np.asarray(found.nll - optimum.nll)
            # Where another optimum is better, the data themselves mislead, and no search can mend that.
            short, elsewhere = excess > 0.1, excess < -1e-3
            errors = np.array([mj.paired_errors(one, scenes, array) for one in (found, optimum)])
            ours, best = np.sqrt(np.mean(errors[:, ~elsewhere] ** 2, axis=(1, 2)))
            print(
                f"| {name} | {count} | {short.mean():.1%} | {elsewhere.mean():.1%} | {ours:.2f} | {best:.2f} |",
                flush=True,
            )


def music_loop(covariances: np.ndarray, steering: np.ndarray, count: int) -> np.ndarray:
    """MUSIC in NumPy, a trial at a time, on a grid of whole degrees that runs one past each end."""
    angles = np.zeros((len(covariances), count))
    for trial, covariance in enumerate(covariances):
        projections = np.linalg.eigh(covariance)[1][:, :-count].conj().T @ steering
        spectrum = -(projections.real**2 + projections.imag**2).sum(0)
        peaks = find_peaks(spectrum)[0]
        highest = peaks[np.argsort(spectrum[peaks])[-count:]] - 181
        angles[trial, : len(highest)] = highest
    return angles


def speed(trials: int) -> None:
    """Two sources on `circular(5, 0.42)` at 10 dB, in turns."""
    array, scene = mj.circular(5, 0.42), mj.Scene.from_angles([-140.0, -15.0], 10)
    exact = np.broadcast_to(scene.covariance(array), (trials, 5, 5))
    covariances = sample_covariances(np.random.default_rng(0), exact, SNAPSHOTS)
    steering = np.asarray(array.steering(np.arange(-181.0, 181)))

    def estimator(covariance: jax.Array) -> mj.Estimate:
        return mj.mesa(covariance, array, 2)

    ours, rival = best_seconds(
        [lambda: mj.map_trials(estimator, covariances), lambda: music_loop(covariances, steering, 2)]
    )
    print(f"mesa: {trials / ours:,.0f} trials a second; a NumPy loop of MUSIC: {trials / rival:,.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=256)
    parser.add_argument("--sources", type=int, nargs="*")
    parser.add_argument("--only", choices=["accuracy", "speed"])
    arguments = parser.parse_args()
    if arguments.only != "speed":
        accuracy(arguments.trials, arguments.sources)
    if arguments.only != "accuracy":
        speed(8192)


if __name__ == "__main__":
    main()
