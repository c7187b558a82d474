"""The fastest rival: coarray MUSIC for a whole batch in NumPy. It shares no code with the package."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

# Trials a call: enough to hide Python, and few enough to stay in the cache.
_BLOCK = 256
# A parabola through three of this many points places a null well within MUSIC's own error.
_POINTS = 512


def stacked_music(covariances: np.ndarray, indices: Sequence[int], num_sources: int) -> np.ndarray:
    """Ascending frequencies for each covariance, with a thread a core. The coarray must have no holes."""
    blocks = np.array_split(covariances, -(-len(covariances) // _BLOCK))
    with ThreadPoolExecutor(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None) as pool:
        return np.concatenate(list(pool.map(partial(_solve, _maps(indices), num_sources), blocks)))


def _maps(indices: Sequence[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Real matrices from a covariance to its lags, from those to the real form, and from a real form to its lag sums.

    A Hermitian Toeplitz T is unitarily similar to the real symmetric `Q^H T Q`, whose `eigh` is much the faster.
    """
    lags = np.subtract.outer(indices, indices).ravel()
    size = lags.max() + 1
    chosen = lags[:, None] == np.arange(size)
    averaging = np.kron(chosen / chosen.sum(0), np.eye(2))
    basis = (np.eye(size) + 1j * np.eye(size)[::-1]) / 2**0.5
    shifts = np.array([basis.conj().T @ np.eye(size, k=-lag) @ basis for lag in range(size)]).reshape(size, -1)
    weights = np.where(np.arange(size) > 0, 2, 1)[:, None, None]
    parts = np.stack([shifts.real, -shifts.imag], axis=1)
    return averaging, (weights * parts).reshape(2 * size, -1), parts.reshape(2 * size, -1).T


def _solve(maps: tuple[np.ndarray, ...], num_sources: int, covariances: np.ndarray) -> np.ndarray:
    averaging, to_real, to_sums = maps
    count, size = len(covariances), len(to_real) // 2
    lags = np.ascontiguousarray(covariances, complex).reshape(count, -1).view(float) @ averaging
    noise = np.linalg.eigh((lags @ to_real).reshape(count, size, size))[1][:, :, : size - num_sources]
    sums = ((noise @ noise.swapaxes(1, 2)).reshape(count, -1) @ to_sums).view(complex)
    spectrum = np.fft.irfft(sums.conj(), _POINTS)
    falling = spectrum < np.roll(spectrum, 1, axis=1)
    trials, points = np.nonzero(falling & ~np.roll(falling, -1, axis=1))
    before, here, after = (spectrum[trials, (points + shift) % _POINTS] for shift in (-1, 0, 1))
    offsets = (before - after) / (2 * (before - 2 * here + after))
    # A spectrum has fewer nulls than lags, so each trial's fit in one row of a small table.
    table, columns = np.full((2, count, size), np.inf), np.arange(len(trials)) - np.searchsorted(trials, trials)
    table[:, trials, columns] = here + offsets * (after - before) / 4, (points + offsets) / _POINTS
    deepest = np.take_along_axis(table[1], np.argsort(table[0], axis=1)[:, :num_sources], axis=1)
    return np.sort((np.where(np.isfinite(deepest), deepest, 0) + 0.5) % 1 - 0.5, axis=1)
