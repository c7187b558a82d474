"""`Model.auto()` beside the ideal model on arrays that no model describes: `python -m bench.misfit`.

Each trial draws its own errors. The last rows have a cause that the model does know.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import mesa_jax as mj
from bench.draws import sample_covariances
from bench.scenes import print_row
from mesa_jax.arrays.kinds import has_grid

CLOSE, RING, LINE, SPARSE = mj.ula(6, spacing=0.17), mj.circular(6, 0.5), mj.ula(8), mj.mra(6)
# From a generator, `(M, 2)` places in wavelengths and azimuths in radians to one trial's signal covariance.
Cause = Callable[[np.random.Generator, np.ndarray, np.ndarray], np.ndarray]


def waves(places: np.ndarray, azimuths: np.ndarray) -> np.ndarray:
    return np.exp(2j * np.pi * places @ np.stack([np.cos(azimuths), np.sin(azimuths)]))


def gram(vectors: np.ndarray) -> np.ndarray:
    return vectors @ vectors.conj().T


def normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / 2**0.5


def perfect(_: np.random.Generator, places: np.ndarray, azimuths: np.ndarray) -> np.ndarray:
    return gram(waves(places, azimuths))


def patterns(size: float) -> Cause:
    """Each sensor's gain towards each source is off by its own `exp(size z)`."""
    return lambda rng, places, at: gram(waves(places, at) * np.exp(size * normal(rng, len(places), len(at))))


def leakage(size: float) -> Cause:
    """Each sensor leaks into each other."""
    return lambda rng, places, at: gram(waves(places, at) + size * normal(rng, *[len(places)] * 2) @ waves(places, at))


def spread(degrees: float) -> Cause:
    """Each source is 30 independent rays, about its azimuth."""

    def cause(rng: np.random.Generator, places: np.ndarray, azimuths: np.ndarray) -> np.ndarray:
        rays = azimuths[:, None] + np.radians(degrees) * rng.standard_normal((len(azimuths), 30))
        return gram(waves(places, rays.ravel())) / 30

    return cause


def misplaced(wavelengths: float) -> Cause:
    return lambda rng, places, at: gram(waves(places + wavelengths * rng.standard_normal(places.shape), at))


def near(distance: float) -> Cause:
    def cause(_: np.random.Generator, places: np.ndarray, azimuths: np.ndarray) -> np.ndarray:
        sources = places.mean(0)[None] + distance * np.column_stack([np.cos(azimuths), np.sin(azimuths)])
        paths = np.linalg.norm(places[:, None] - sources[None], axis=2)
        return gram(np.exp(-2j * np.pi * paths) * distance / paths)

    return cause


def coupled(first: float) -> Cause:
    """The nearest neighbours couple by this modulus, at a random phase."""

    def cause(rng: np.random.Generator, places: np.ndarray, azimuths: np.ndarray) -> np.ndarray:
        gaps = np.linalg.norm(places[:, None] - places[None], axis=2)
        nearest = np.isclose(gaps, gaps[gaps > 0].min())
        return gram(
            (np.eye(len(places)) + first * np.exp(2j * np.pi * rng.random()) * nearest) @ waves(places, azimuths)
        )

    return cause


class Case(NamedTuple):
    """Sources of unit power. Neighbouring channels' noise is correlated by `colour`."""

    name: str
    array: Any
    angles_deg: tuple[float, ...]
    cause: Cause
    snr_db: float
    snapshots: int
    colour: float = 0.0


WIDE, PAIR, THREE = (-30, 45), (-12, 20), (-38, -9, 24)
CASES = [
    Case("Patterns differ by 0.1, six close sensors", CLOSE, WIDE, patterns(0.1), 25, 4096),
    Case("Patterns differ by 0.05, six close sensors", CLOSE, WIDE, patterns(0.05), 10, 200),
    Case("Positions wrong by 0.01, six close sensors", CLOSE, WIDE, misplaced(0.01), 20, 1000),
    Case("Patterns differ by 0.1, ring", RING, WIDE, patterns(0.1), 25, 4096),
    Case("Sources spread by 3 degrees, ring", RING, WIDE, spread(3), 20, 1000),
    Case("Positions wrong by 0.03, ring", RING, WIDE, misplaced(0.03), 20, 1000),
    Case("Noise correlated by 0.7, ring", RING, WIDE, perfect, 0, 1000, 0.7),
    Case("Patterns differ by 0.2, `ula(8)`", LINE, PAIR, patterns(0.2), 10, 100),
    Case("Sources spread by 2 degrees, `ula(8)`", LINE, PAIR, spread(2), 20, 1000),
    Case("Noise correlated by 0.7, `ula(8)`", LINE, PAIR, perfect, 5, 1000, 0.7),
    Case("Positions wrong by 0.03, `ula(8)`", LINE, PAIR, misplaced(0.03), 20, 1000),
    Case("Sources 15 wavelengths away, `ula(8)`", LINE, PAIR, near(15), 20, 1000),
    Case("One snapshot, `ula(8)`", LINE, PAIR, perfect, 20, 1),
    Case("Two snapshots, `ula(8)`", LINE, PAIR, perfect, 20, 2),
    Case("Four snapshots, `ula(8)`", LINE, PAIR, perfect, 10, 4),
    Case("Patterns differ by 0.1, `mra(6)`", SPARSE, THREE, patterns(0.1), 20, 1000),
    Case("Leakage of 0.1, `mra(6)`", SPARSE, THREE, leakage(0.1), 15, 1000),
    Case("Sources spread by 1 degree, `mra(6)`", SPARSE, THREE, spread(1), 15, 1000),
    Case("Three snapshots, `mra(6)`", SPARSE, THREE, perfect, 20, 3),
    Case("Coupling of 0.2, ring", RING, WIDE, coupled(0.2), 20, 1000),
    Case("Coupling of 0.2, `ula(8)`", LINE, PAIR, coupled(0.2), 20, 1000),
]


def draw(case: Case, trials: int, seed: int = 0) -> np.ndarray:
    """Sample covariances."""
    rng, array, channels = np.random.default_rng(seed), case.array, np.arange(case.array.num_sensors)
    if has_grid(array):
        places = np.outer(array.spacing * np.array(array.indices), [0, 1])
    else:
        places = np.asarray(array.positions, float)[:, :2]
    noise = 10 ** (-case.snr_db / 10) * case.colour ** np.abs(np.subtract.outer(channels, channels))
    exact = np.stack([case.cause(rng, places, np.radians(case.angles_deg)) + noise for _ in range(trials)])
    if case.snapshots >= len(places):
        return sample_covariances(rng, exact, case.snapshots)
    snapshots = np.linalg.cholesky(exact) @ normal(rng, trials, len(places), case.snapshots)
    return snapshots @ snapshots.conj().swapaxes(1, 2) / case.snapshots


def measure(case: Case, covariances: np.ndarray, model: mj.Model | None) -> tuple[float, float]:
    """The RMSE in degrees, and the coverage of the 95% intervals."""
    data, snapshots = (covariances, case.array), float(case.snapshots)
    estimate = mj.mesa(*data, len(case.angles_deg), num_snapshots=snapshots, model=model)
    errors = np.abs(np.asarray(estimate.angles_deg) - np.array([case.angles_deg]))
    covered = errors < 1.96 * np.asarray(mj.standard_errors(estimate, *data, snapshots).angles_deg)
    return float(np.sqrt(np.mean(errors**2))), float(covered.mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=256)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=int, nargs="*", default=range(len(CASES)), help="by number, from 0")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_row(["Scene", "SNR (dB)", "Snapshots", "Ideal: RMSE", "Auto: RMSE", "Its coverage"], heading=True)
    for case in (CASES[number] for number in arguments.cases):
        measured = partial(measure, case, draw(case, arguments.trials, arguments.seed))
        (ideal, _), (auto, coverage) = measured(None), measured(mj.Model.auto())
        print_row(
            [case.name, f"{case.snr_db:g}", f"{case.snapshots:,}", f"{ideal:.3g}", f"{auto:.3g}", f"{coverage:.0%}"]
        )


if __name__ == "__main__":
    main()
