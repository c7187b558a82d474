"""Plain NumPy loops for one covariance: the tests' reference and the benchmarks' baseline.

They share no code with the package, and are written as one would from the paper: neither tuned nor slowed.
`indices` are the sensors' whole-number positions, with no common factor.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# The least eigenvalue of a matrix that is inverted, over the mean diagonal; the same guard as the package's.
MIN_EIGENVALUE = 1e-3


class Iterate(NamedTuple):
    """ADMM's variables after one iteration, for the covariance scaled to a mean diagonal of K."""

    t: np.ndarray
    projected: np.ndarray
    multiplier: np.ndarray
    penalty: float


@dataclass(frozen=True)
class Result:
    """Sources in ascending frequency and the likelihood of each MM step, in the input's units."""

    frequencies: np.ndarray
    powers: np.ndarray
    noise_power: float
    nll_history: np.ndarray
    iterations: int
    iterates: list[Iterate]


def mesa(
    covariance: np.ndarray,
    indices: Sequence[int],
    num_sources: int,
    *,
    max_outer: int = 20,
    max_inner: int = 1000,
    keep_iterates: bool = False,
) -> Result:
    """Algorithm 1 of Yang, Chen and Wu, with the penalty set by residual balancing."""
    rows = np.asarray(indices) - min(indices)
    m, n, k = len(rows), rows.max() + 1, num_sources
    observed = np.ix_(rows, rows)
    lags = np.subtract.outer(np.arange(n), np.arange(n))
    unit = np.trace(covariance).real / m / k
    sample = np.asarray(covariance, complex) / unit

    values, vectors = np.linalg.eigh(sample)
    y = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.conj().T
    loading = max(MIN_EIGENVALUE * k - values[0], 0)
    coherent = k <= m and values[-k] + loading < 5 * (values[0] + loading)
    singular = values[0] < 1e-6 * k
    model = np.eye(m) if coherent else sample + (0.1 * k if singular else loading) * np.eye(m)

    q = np.zeros((m + n, m + n), complex)
    q[m + rows, :m], q[:m, m + rows], q[np.ix_(m + rows, m + rows)] = y, y.conj().T, sample
    multiplier, stacked, penalty = np.zeros_like(q), np.zeros_like(q), 1.0
    history, iterates, iterations = [np.inf], [], 0
    for _ in range(max_outer):
        weight = np.zeros((n, n), complex)
        weight[observed] = np.linalg.inv(model)
        root_trace = np.sqrt(np.trace(weight).real)
        for _ in range(max_inner):
            target = q + multiplier / penalty
            t = _average_lags(target[m:, m:] - weight / penalty, lags)
            z = target[m:, :m].copy()
            residual = y - z[rows]
            threshold = root_trace / penalty
            z[rows] = y - (1 - threshold / max(np.linalg.norm(residual), threshold)) * residual
            stacked[:m, :m] = target[:m, :m] - np.eye(m) / penalty
            stacked[m:, :m], stacked[:m, m:], stacked[m:, m:] = z, z.conj().T, _toeplitz(t, lags)

            values, vectors = np.linalg.eigh(stacked - multiplier / penalty)
            previous, q = q, (vectors[:, -k:] * np.maximum(values[-k:], 0)) @ vectors[:, -k:].conj().T
            multiplier = multiplier + penalty * (q - stacked)

            primal, dual = np.linalg.norm(q - stacked), penalty * np.linalg.norm(q - previous)
            if primal > 10 * dual:
                penalty *= 2
            elif dual > 10 * primal:
                penalty /= 2
            iterations += 1
            if keep_iterates:
                iterates.append(Iterate(t, q, multiplier, penalty))
            primal_limit = (m + n) * 1e-4 + 1e-5 * max(np.linalg.norm(q), np.linalg.norm(stacked))
            converged = primal <= primal_limit and dual <= (m + n) * 1e-4 + 1e-5 * np.linalg.norm(multiplier)
            if converged:
                break

        noise_power = np.linalg.norm(y - z[rows]) / root_trace
        values, vectors = np.linalg.eigh(stacked[m:, m:][observed])
        values = np.maximum(np.maximum(values, 0) + noise_power, MIN_EIGENVALUE * k)
        model = (vectors * values) @ vectors.conj().T
        history.append(np.log(values).sum() + np.trace(np.linalg.solve(model, sample)).real)
        stalled = converged and 0 < history[-1] - history[-2] <= (m + n) * 1e-4
        if stalled or abs(history[-1] - history[-2]) <= 1e-5 * max(abs(history[-1]), 1):
            break

    frequencies = root_music(stacked[m:, m:], k)
    steering = np.exp(2j * np.pi * np.outer(np.arange(n), frequencies))
    beams = np.sum(steering.conj() * (stacked[m:, m:] @ steering), axis=0).real
    powers = np.maximum(np.linalg.lstsq(np.abs(steering.conj().T @ steering) ** 2, beams)[0], 0)
    nll_history = np.array(history[1:]) + m * np.log(unit)
    return Result(frequencies, powers * unit, noise_power * unit, nll_history, iterations, iterates)


def coarray_root_music(covariance: np.ndarray, indices: Sequence[int], num_sources: int) -> np.ndarray:
    """Ascending frequencies by root-MUSIC on the spatially smoothed, hole-free centre of the coarray."""
    lags = np.subtract.outer(indices, indices)
    size = int(np.argmin(np.append(np.bincount(lags[lags >= 0]), 0)))
    t = _average_lags(np.asarray(covariance), lags)[:size]
    augmented = _toeplitz(t, np.subtract.outer(np.arange(size), np.arange(size)))
    return root_music(augmented @ augmented / size, num_sources)


def root_music(matrix: np.ndarray, num_sources: int) -> np.ndarray:
    """Ascending frequencies of the roots inside the unit circle and nearest to it."""
    size = len(matrix)
    noise = np.linalg.eigh(matrix)[1][:, : size - num_sources]
    projector = noise @ noise.conj().T
    roots = np.roots([np.trace(projector, offset) for offset in range(size - 1, -size, -1)])
    # Rounding can put both halves of a double root on one side of the circle, so pair them by distance.
    candidates = list(roots[np.argsort(np.abs(np.abs(roots) - 1))])
    chosen = []
    for _ in range(num_sources):
        root = candidates.pop(0)
        chosen.append(root + candidates.pop(int(np.argmin(np.abs(np.conj(candidates) * root - 1)))))
    return np.sort(np.angle(chosen) / (2 * np.pi))


def _average_lags(matrix: np.ndarray, lags: np.ndarray) -> np.ndarray:
    lower = lags >= 0
    lag, entries = lags[lower], matrix[lower]
    return (np.bincount(lag, entries.real) + 1j * np.bincount(lag, entries.imag)) / np.maximum(np.bincount(lag), 1)


def _toeplitz(t: np.ndarray, lags: np.ndarray) -> np.ndarray:
    return np.concatenate([t, t[:0:-1].conj()])[lags]


def esprit(covariance: np.ndarray, num_sources: int) -> np.ndarray:
    """Ascending frequencies by least-squares ESPRIT, for a uniform line in order."""
    signal = np.linalg.eigh(covariance)[1][:, -num_sources:]
    shift = np.linalg.lstsq(signal[:-1], signal[1:])[0]
    return np.sort(np.angle(np.linalg.eigvals(shift)) / (2 * np.pi))


def grid_powers(covariance: np.ndarray, steering: np.ndarray, method: str, updates: int) -> np.ndarray:
    """Each steering vector's power by "sbl" or "spice", for a covariance of full rank with a mean diagonal near 1."""
    powers, noise = np.full(steering.shape[1], 1e-3 / steering.shape[1]), 1.0
    for _ in range(updates):
        inverse = np.linalg.inv((steering * powers) @ steering.conj().T + noise * np.eye(len(covariance)))
        pull = inverse @ covariance @ inverse
        price, exponent = (inverse, 1) if method == "sbl" else (np.linalg.inv(covariance), 0.5)
        seen, expected = (np.sum(steering.conj() * (form @ steering), axis=0).real for form in (pull, price))
        powers = powers * (seen / expected) ** exponent
        noise *= (np.trace(pull).real / np.trace(price).real) ** exponent
    return powers


def sbl(covariance: np.ndarray, steering: np.ndarray, num_sources: int, updates: int) -> np.ndarray:
    """The columns of a line's steering vectors at SBL's highest peaks, with the noise power by projection."""
    sensors = len(covariance)
    powers, noise = np.sum(steering.conj() * (covariance @ steering), axis=0).real / sensors**2, 0.1
    for _ in range(updates):
        beams = np.linalg.inv((steering * powers) @ steering.conj().T + noise * np.eye(sensors)) @ steering
        powers *= np.sum(beams.conj() * (covariance @ beams), axis=0).real / np.sum(steering.conj() * beams, 0).real
        heights = np.where((powers > np.roll(powers, 1)) & (powers > np.roll(powers, -1)), powers, 0)
        peaks = np.argpartition(heights, -num_sources)[-num_sources:]
        basis = np.linalg.qr(steering[:, peaks])[0]
        noise = (np.trace(covariance) - np.trace(basis.conj().T @ covariance @ basis)).real / (sensors - num_sources)
    return np.sort(peaks)


def convex_spa(covariance: np.ndarray, indices: Sequence[int]) -> float:
    """The least `tr(R^-1 S) + tr(S^-1 R)` over the sensors' parts of Toeplitz `T >= 0`, by CVXPY's Clarabel."""
    import cvxpy

    size, sensors = max(indices) + 1, len(indices)
    full, bound = cvxpy.Variable((size, size), hermitian=True), cvxpy.Variable((sensors, sensors), hermitian=True)
    # In coordinates that whiten S, the solver keeps its digits.
    seen = np.linalg.inv(np.linalg.cholesky(covariance)) @ np.eye(size)[list(indices)]
    model, eye = seen @ full @ seen.conj().T, np.eye(sensors)
    rules = [full >> 0, full[1:, 1:] == full[:-1, :-1], cvxpy.bmat([[bound, eye], [eye, model]]) >> 0]
    return cvxpy.Problem(cvxpy.Minimize(cvxpy.real(cvxpy.trace(bound + model))), rules).solve("CLARABEL")
