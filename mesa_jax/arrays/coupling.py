"""Mutual coupling: a matrix that mixes the sensors' signals, and not their noise."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax._checks import InputError, warn
from mesa_jax._kernels.lanes import widen
from mesa_jax._pytree import fixed, known, numpy_for

# A matrix with a greater condition number passes nothing, in single precision, of some pattern of signals.
_MAX_CONDITION = 1e6
# Leakage below this amplitude, which is 40 dB down, is no more than a calibration leaves.
_NEGLIGIBLE_LEAKAGE = 0.01
# Coupling is sought at this many of the shortest distances. Each adds two unknowns to every step, in use or not.
NUM_COUPLED_DISTANCES = 3
# Distances count as one within this share of the shortest, which allows for sensors a little out of place.
_SAME_DISTANCE = 0.1


def checked_coupling(coupling: Any, sensors: int, bands: tuple[int, ...] = ()) -> Array | None:
    """Return a finite and invertible `([bands,] M, M)` matrix, or None for None, and refuse anything else."""
    if coupling is None:
        return None
    try:
        concrete, matrix = known(coupling), jnp.asarray(coupling)
    except (TypeError, ValueError):
        raise InputError(f"coupling must be a matrix of numbers; got {coupling!r}.") from None
    if matrix.shape not in ((sensors, sensors), (*bands, sensors, sensors)):
        each = f", or one for each of the {bands[0]} bands" if bands else ""
        raise InputError(f"coupling must be a {sensors} x {sensors} matrix{each}; got shape {matrix.shape}.")
    if concrete is not None and not np.isfinite(concrete).all():
        raise InputError("coupling must be finite, and it holds NaN or infinity.")
    if concrete is not None and not (np.linalg.cond(concrete.astype(complex)) < _MAX_CONDITION).all():
        raise InputError("coupling is singular. Give the whole matrix: with no coupling it is the identity, not zero.")
    return matrix if jnp.issubdtype(matrix.dtype, jnp.inexact) else matrix.astype(float)


def coupling_among(coupling: Any, kept: Sequence[int] | np.ndarray) -> np.ndarray | None:
    """Return the coupling matrix of the kept sensors alone, with a warning if the others leak into them."""
    if coupling is None:
        return None
    rows = np.asarray(coupling)[..., kept, :]
    if (leak := np.abs(np.delete(rows, kept, axis=-1)).max(initial=0) / np.abs(rows).max()) > _NEGLIGIBLE_LEAKAGE:
        warn(
            f"Channels that are left out couple into the others by up to {20 * np.log10(leak):.0f} dB, which is not "
            "allowed for. Use them all, or measure a table of those that are used."
        )
    return rows[..., kept]


def neighbour_ranks(positions: Any, repeating: bool) -> Any:
    """Rank the distances between `(M, axes)` positions: k for the k-th shortest, or 0 if too far to couple.

    The result is `(M, M, 1)`. With `repeating` all are 0 unless one of those distances repeats.
    """
    xp, positions = numpy_for(positions), fixed(positions)
    gaps = xp.sqrt(((positions[:, None] - positions[None]) ** 2).sum(2))
    gaps = xp.where(gaps > 1e-5 * gaps.max(), gaps, xp.inf)
    ranks, tolerance, repeats = xp.zeros_like(gaps), _SAME_DISTANCE * gaps.min(), not repeating
    for rank in range(1, NUM_COUPLED_DISTANCES + 1):
        nearest = xp.isfinite(gaps) & (gaps <= gaps.min() + tolerance)
        ranks, gaps = xp.where(nearest, rank, ranks), xp.where(nearest, xp.inf, gaps)
        repeats |= nearest.sum() > 2
    return xp.where(repeats, ranks, 0)[..., None]


def coupling_patterns(ranks: Array) -> Array:
    """Return the `(M, M, NUM_COUPLED_DISTANCES, 1)` matrices that the coupling coefficients multiply.

    The k-th is scaled by 1/k, since coupling falls with distance.
    """
    numbers = widen(np.arange(1, NUM_COUPLED_DISTANCES + 1, dtype=ranks.dtype)[None, None], ranks[:, :, None], 3)
    return jnp.where(ranks[:, :, None] == numbers, 1 / numbers, 0)
