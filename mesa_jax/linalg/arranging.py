"""Moving the entries of lane arrays (see `lanes`) about, in forms that stay vectorised on a CPU.

XLA fuses a `concatenate` or a `pad` into its neighbours as a branch on every element, and the whole kernel then runs
one lane at a time, ten times slower. A gather with constant places keeps the lanes together. Each part is
worked out again for every entry of the result, so a costly one should be `stored`.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax.linalg.lanes import rows_at, where, widen


def take(values: Array, places: np.ndarray) -> Array:
    """`values[places]` for constant places, and zero where a place is negative."""
    taken = rows_at(values, np.maximum(places, 0))
    return taken if (places >= 0).all() else where(widen(places >= 0, values, 1), taken, 0)


def flattened(matrix: Array) -> Array:
    """A matrix's entries as a vector, row after row."""
    return matrix.reshape(matrix.shape[0] * matrix.shape[1], *matrix.shape[2:])


def joined(*vectors: Array) -> Array:
    """`concatenate(vectors)`."""
    if vectors[0].ndim == 1:
        return jnp.concatenate(vectors)
    return _arranged(vectors, np.arange(sum(map(len, vectors))))


def blocks(rows: Sequence[Sequence[Array]]) -> Array:
    """`block(rows)`, for a list of rows of matrices."""
    if rows[0][0].ndim == 2:
        return jnp.block([list(row) for row in rows])
    parts = [part for row in rows for part in row]
    starts = iter(np.cumsum([0] + [part.shape[0] * part.shape[1] for part in parts]))
    places = np.block([[next(starts) + _numbered(*part.shape[:2]) for part in row] for row in rows])
    return _arranged([flattened(part) for part in parts], places)


def paired(first: Array, second: Array) -> Array:
    """`stack([first, second], axis=2)`: two matrices as one with a further lane axis, so that they share kernels."""
    return where(widen(np.array([[[True, False]]]), first, 2), first[:, :, None], second[:, :, None])


def _numbered(rows: int, columns: int) -> np.ndarray:
    return np.arange(rows * columns).reshape(rows, columns)


def _arranged(vectors: Sequence[Array], places: np.ndarray) -> Array:
    """`concatenate(vectors)[places]`."""
    result, start = None, 0
    for vector in vectors:
        taken = take(vector, np.clip(places - start, 0, len(vector) - 1))
        result = taken if result is None else where(widen(places >= start, vector, 1), taken, result)
        start += len(vector)
    assert result is not None
    return result
