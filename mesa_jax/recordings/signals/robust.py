"""`robust_covariance` for recordings of any length: each pass reads the snapshots again, a piece at a time."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from mesa_jax.recordings.layout import Frames
from mesa_jax.recordings.reduction import Reduced, pieces
from mesa_jax.simulation.robust import PASSES, huber_constants

# Gives all the snapshots, as `(covariances, sensors, snapshots)`, with the covariances to which they belong.
Blocks = Callable[[], Iterator[tuple[slice, np.ndarray]]]
NOTE = "Gave less weight to the snapshots that stand out (`robust`)."
# The passes end once the last has changed the covariance by less than this share of its own standard error.
_SETTLED = 0.05
# Before a filter, only samples this many times beyond the reach are scaled. That spreads no other carrier into it.
_FAR = 3
# Of each channel's power: what a singular covariance needs in order to be inverted.
_LOADING = 1e-12


def blocks_of(snapshots: Frames) -> Blocks:
    """The snapshots of each frame."""
    return lambda: ((which, snapshots.read(which, part)) for which, part in pieces(snapshots))


def whiteners(covariance: np.ndarray) -> np.ndarray:
    """For each R, a V with `V R V^H = I` as far as R has rank. A NaN counts as 0."""
    covariance = np.nan_to_num(covariance, posinf=0, neginf=0)
    roots = np.sqrt(np.einsum("...mm->...m", covariance).real)
    roots = np.where(roots > 0, roots, 1)
    values, vectors = np.linalg.eigh(covariance / roots[..., None] / roots[..., None, :])
    return vectors.mT.conj() / np.sqrt(np.abs(values) + _LOADING)[..., None] / roots[..., None, :]


def reweighted(blocks: Blocks, covariance: np.ndarray, together: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The M-estimates, begun from the sample covariances, and what a snapshot is worth in each.

    The worth is the variance of a sample covariance of Gaussian data over the estimate's own, in the limit. The bins
    of a window come `together` and share a weight, or the few that hold a steady tone would stand out.
    """
    count, sensors, _ = covariance.shape
    (reach, share), filled = huber_constants(sensors), np.ones(count)
    share = share if together == 1 else 1.0  # A mean of distances seldom goes beyond the reach.
    for number in range(PASSES):
        white, products, sums = whiteners(covariance), np.zeros_like(covariance), np.zeros((4, count))
        for which, values in blocks():
            usable = np.all(np.isfinite(values), axis=1)
            values = np.where(usable[:, None], values, 0).astype(complex, copy=False)
            distances = filled[which, None] * np.sum(np.abs(white[which] @ values) ** 2, axis=1)
            distances = distances.reshape(len(values), -1, together).mean(axis=2).repeat(together, axis=1)
            weights = reach / share / np.maximum(distances, reach)
            products[which] += (values * weights[:, None]) @ values.mT.conj()
            kept = weights * distances
            sums[:, which] += np.sum([usable, distances > 0, kept**2, kept * (distances < reach)], axis=2)
        used, heard = np.maximum(sums[:2], 1)
        estimate = np.where((used > sensors)[:, None, None], products / used[:, None, None], covariance)
        change = np.nan_to_num(np.abs(white @ (estimate - covariance) @ white.mT.conj()).max(axis=(1, 2)))
        covariance, filled = estimate, heard / used  # Snapshots of zeros are gaps.
        if number and np.all(change * np.sqrt(used) < _SETTLED):
            break
    square, slope = sums[2] / heard / (sensors * (sensors + 1)), sums[3] / heard / sensors
    worth = ((slope + sensors) / (sensors + 1)) ** 2 / np.maximum(square, np.finfo(float).eps)
    return covariance, np.minimum(worth, 1)


def limited(samples: Frames, covariance: np.ndarray) -> Frames:
    """The samples with those far out scaled down, before a filter spreads them. `covariance` is their plain one."""
    white, limit = whiteners(reweighted(blocks_of(samples), covariance)[0]), _FAR * huber_constants(samples.shape[1])[0]

    def read(which: slice, part: slice) -> np.ndarray:
        values = samples.read(which, part)
        with np.errstate(invalid="ignore"):
            distances = np.nan_to_num(np.sum(np.abs(white[which] @ values) ** 2, axis=1, keepdims=True))
            return values * (limit / np.maximum(distances, limit))

    return dataclasses.replace(samples, read=read)


def made_robust(snapshots: Frames, reduced: Reduced) -> Reduced:
    """`reduce_snapshots`' result with the M-estimates in place of the covariances, and the effective counts."""
    assert reduced.counts is not None
    covariance, worth = reweighted(blocks_of(snapshots), reduced.covariance)
    least = np.minimum(reduced.counts, snapshots.shape[1] + 1)
    counts = np.maximum(np.round(reduced.counts * worth).astype(int), least)
    # Impulses in one channel would make the others look dead.
    power = np.einsum("fmm->m", np.nan_to_num(covariance)).real
    plain = np.einsum("fmm->m", np.nan_to_num(reduced.covariance)).real
    level = reduced.level * power / np.where(plain > 0, plain, 1)
    return reduced._replace(covariance=covariance, counts=counts, level=level)
