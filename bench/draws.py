"""Data for the benchmarks of the general engine, drawn in NumPy so that they do not rest on the package."""

import numpy as np


def sample_covariances(rng: np.random.Generator, exact: np.ndarray, num_snapshots: int) -> np.ndarray:
    """A sample covariance for each exact one, by Bartlett's decomposition. It needs as many snapshots as sensors."""
    size = exact.shape[-1]
    white = np.tril(rng.standard_normal(exact.shape) + 1j * rng.standard_normal(exact.shape), -1) / 2**0.5
    white += np.sqrt(rng.gamma(num_snapshots - np.arange(size), size=exact.shape[:-1]))[..., None] * np.eye(size)
    root = np.linalg.cholesky(exact) @ white
    return root @ root.conj().swapaxes(-1, -2) / num_snapshots
