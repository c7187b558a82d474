"""Trials for the benchmarks, drawn in NumPy, and the measures taken of their estimates."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import mesa_jax as mj

SEVEN_SOURCES = (-0.43, -0.28, -0.21, -0.05, 0.1, 0.26, 0.42)


class Trials(NamedTuple):
    """Sample covariances and, for each, the truth behind it."""

    array: mj.LinearArray
    num_snapshots: int
    covariances: np.ndarray
    frequencies: np.ndarray
    powers: np.ndarray
    noise_power: np.ndarray

    @property
    def num_sources(self) -> int:
        return self.frequencies.shape[1]


def draw(
    array: mj.LinearArray,
    frequencies: ArrayLike,
    snr_db: ArrayLike,
    num_snapshots: int,
    count: int,
    *,
    powers: ArrayLike = 1.0,
    pair: tuple[int, int, complex] | None = None,
    seed: int = 0,
) -> Trials:
    """`count` trials. Frequencies, powers and SNR may differ by trial; `pair` correlates two sources."""
    random = np.random.default_rng([seed, num_snapshots, np.shape(frequencies)[-1]])
    frequencies = np.broadcast_to(frequencies, (count, np.shape(frequencies)[-1]))
    powers, noise_power = (
        np.broadcast_to(powers, frequencies.shape),
        np.broadcast_to(10 ** (-np.asarray(snr_db) / 10), count),
    )

    def gaussian(rows: int) -> np.ndarray:
        return random.standard_normal((count, rows, num_snapshots, 2)).view(complex)[..., 0] / 2**0.5

    signals = gaussian(frequencies.shape[1])
    if pair is not None:
        first, second, coefficient = pair
        own = max(1 - abs(coefficient) ** 2, 0) ** 0.5
        signals[:, second] = np.conj(coefficient) * signals[:, first] + own * signals[:, second]
    steering = np.exp(2j * np.pi * np.array(array.indices)[None, :, None] * frequencies[:, None])
    snapshots = (steering * np.sqrt(powers)[:, None]) @ signals
    snapshots += np.sqrt(noise_power)[:, None, None] * gaussian(array.num_sensors)
    covariances = snapshots @ snapshots.conj().swapaxes(1, 2) / num_snapshots
    return Trials(array, num_snapshots, covariances, frequencies, powers, noise_power)


def experiment(number: int, value: ArrayLike, count: int, seed: int = 0) -> Trials:
    """One of the paper's experiments 2 to 7, at a value of the quantity it sweeps."""
    seed = int(np.random.SeedSequence([seed, number, abs(hash(float(np.mean(value))))]).generate_state(1)[0])
    coherent = (0, 1, np.exp(1j * np.pi / 3))
    match number:
        case 2:
            return draw(mj.mra(6), SEVEN_SOURCES, value, 200, count, seed=seed)
        case 3:
            return draw(mj.mra(6), -0.44 + 0.98 * np.arange(value) / value, 10, 100, count, seed=seed)
        case 4:
            return draw(mj.mra(6), [-0.2, 0.1, 0.1 + value], 10, 100, count, seed=seed)
        case 5 | 6:
            array = mj.nested(4, 4) if number == 5 else mj.mra(6)
            return draw(array, [-0.2, -0.1, 0.2], value, 100, count, pair=coherent, seed=seed)
    return draw(mj.mra(6), SEVEN_SOURCES, 10, 200, count, pair=(0, 3, value * np.exp(1j * np.pi / 4)), seed=seed)


def random_scenes(
    array: mj.LinearArray,
    num_sources: int,
    count: int,
    seed: int = 0,
    *,
    snr_db: tuple[float, float] = (0, 20),
    num_snapshots: int = 100,
    gap: float = 0.4,
    pair: tuple[int, int, complex] | None = None,
) -> Trials:
    """Sources anywhere, at least `gap` beamwidths apart and up to 10 dB apart, at any SNR in a range."""
    random = np.random.default_rng([seed, num_sources, array.aperture])
    gap /= array.aperture
    places = np.sort(random.uniform(0, 1 - num_sources * gap, (count, num_sources)), axis=1)
    frequencies = places + gap * np.arange(num_sources) - 0.5
    powers = 10 ** -random.uniform(0, 1, frequencies.shape)
    levels = random.uniform(*snr_db, count)
    return draw(array, frequencies, levels, num_snapshots, count, powers=powers, pair=pair, seed=seed)


def solver(array: mj.LinearArray, num_sources: int, **settings: Any) -> Callable[[Any], mj.Estimate]:
    """`mesa` for one covariance. Equal arguments give the same function, and so share its compilation."""
    return _solver(array.indices, num_sources, tuple(settings.items()))


@cache
def _solver(indices: tuple[int, ...], num_sources: int, settings: tuple[Any, ...]) -> Callable[[Any], mj.Estimate]:
    return lambda covariance: mj.mesa(covariance, mj.LinearArray(indices), num_sources, **dict(settings))


@cache
def _refiner(indices: tuple[int, ...]) -> Callable[[Any], mj.Estimate]:
    return lambda trial: mj.refine(mj.Scene(*trial[1:]), trial[0], mj.LinearArray(indices))


def fit_from_truth(trials: Trials) -> mj.Estimate:
    """The local optimum reached from the true parameters."""
    inputs = trials.covariances, trials.frequencies, trials.powers, trials.noise_power
    return mj.map_trials(_refiner(trials.array.indices), inputs)


def errors(estimates: ArrayLike, truth: np.ndarray) -> np.ndarray:
    """Each source's error, with estimates matched to the truth in order around the circle."""
    estimates, truth = np.sort(np.asarray(estimates, float), axis=1), np.sort(truth, axis=1)
    options = np.stack([(np.roll(estimates, shift, 1) - truth + 0.5) % 1 - 0.5 for shift in range(truth.shape[1])])
    return options[np.argmin((options**2).sum(2), axis=0), np.arange(len(truth))]


def rmse_over_bound(estimates: ArrayLike, trials: Trials) -> float:
    """RMSE over the root of the mean uncorrelated CRB, for trials of one scene."""
    scene = mj.Scene(trials.frequencies[0], trials.powers[0], trials.noise_power[0])
    bound = np.mean(np.diagonal(mj.crb(scene, trials.array, trials.num_snapshots)))
    return float(np.sqrt(np.mean(errors(estimates, trials.frequencies[: len(estimates)]) ** 2) / bound))


def print_row(cells: Sequence[object], *, heading: bool = False) -> None:
    """One row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if heading:
        print("|" + "---|" * len(cells), flush=True)
