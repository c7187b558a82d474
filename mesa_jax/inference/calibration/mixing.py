"""Any mixing of the sensors' signals, beyond gains and coupling by distance. All NumPy.

A matrix Q is right if `Q a` has no part in the noise subspace, which is linear in Q (See, 1994). A few directions leave
most of it open, so it is drawn towards a simpler fit, as hard as the evidence says.
"""

import numpy as np

# The system has a row for each entry of the matrix, and takes seconds to solve at this many sensors.
_MOST_SENSORS = 40
# In nats: the whole matrix is taken on only for this much evidence.
_ENTRY_CHARGE = 6.0
# The strengths of the pull that are tried, beside the data's greatest.
_PULLS = np.logspace(-10, 1, 45)


def refined_mixing(simple: np.ndarray, covariances: np.ndarray, steering: np.ndarray) -> np.ndarray | None:
    """The matrix, for `(recordings, M, M)` covariances and `(recordings, M, K)` vectors that are zero where unused.

    None if the data ask for no more than the `simple` one.
    """
    sensors, counts = len(simple), steering.any(1).sum(1)
    equations = np.sum(counts * np.maximum(sensors - counts, 0)) - sensors
    if sensors > _MOST_SENSORS or equations <= sensors:
        return None
    form = np.zeros((sensors**2,) * 2, complex)
    for covariance, vectors, count in zip(covariances, steering, counts, strict=True):
        if count < sensors:
            values, basis = np.linalg.eigh(covariance)
            noise, weakest, level = basis[:, :-count], values[-count], max(values[:-count].mean(), 1e-8)
            weight = max(weakest - level, 0) ** 2 / (max(weakest, level) * level)  # the subspace's precision
            form += weight * np.kron(noise @ noise.conj().T, vectors.conj() @ vectors.T)
    start = simple.ravel() / np.linalg.norm(simple)
    across = np.eye(len(start)) - np.outer(start, start.conj())  # the scale is held, or zero would fit best
    strengths, ways = np.linalg.eigh(across @ form @ across)
    slopes, misfit = ways.conj().T @ across @ form @ start, (start.conj() @ form @ start).real
    if misfit <= 1e-10 * strengths[-1]:
        return None
    loaded = np.maximum(strengths, 0)[None] + (pulls := _PULLS[:, None] * strengths[-1])
    left = np.maximum(1 - np.sum(np.abs(slopes)[None] ** 2 / loaded, axis=1) / misfit, 1e-12)
    evidence = -equations * np.log(left) - np.log(loaded / pulls).sum(1)
    if evidence.max() < _ENTRY_CHARGE:
        return None
    return (start - ways @ (slopes / loaded[evidence.argmax()])).reshape(simple.shape) * np.linalg.norm(simple)
