"""Moving the entries of lane arrays (see `lanes`) about, in forms that stay vectorised on a CPU.

XLA fuses a `concatenate` or a `pad` into its neighbours as a branch on every element, and the whole kernel then runs
one lane at a time, ten times slower. A gather with constant places keeps the lanes together. Each part is
worked out again for every entry of the result, so a costly one should be `stored`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax.linalg.lanes import afresh, rows_at, where, widen
from mesa_jax.linalg.target import for_cpu
from mesa_jax.pytree import pytree

Tree = TypeVar("Tree")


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


@pytree("structure", "places")
@dataclass(frozen=True)
class Stacked(Generic[Tree]):
    """A tree with one lane axis in fewer arrays, as a loop's state. `places` has each leaf's array, row and dtype.

    XLA gives every array of a state a kernel. A CPU hands kernels to another thread when ten are ready at once, which
    costs far more than these small ones do.
    """

    arrays: list[Array]
    structure: Any
    places: tuple[tuple[int, int | None, Any], ...]

    @property
    def tree(self) -> Tree:
        """The tree that was stacked."""
        leaves = (
            self.arrays[at] if row is None else self.arrays[at][row].astype(kind) for at, row, kind in self.places
        )
        return jax.tree.unflatten(self.structure, leaves)


def stacked(tree: Tree) -> Stacked[Tree]:
    """On a CPU, stack the real leaves of each shape. Whole numbers and flags join them, so must be below 2^24."""
    leaves, structure = jax.tree.flatten(tree)
    real = max((leaf.dtype for leaf in leaves if leaf.dtype.kind == "f"), key=lambda kind: kind.itemsize)
    groups: dict[Any, list[Array]] = {}
    places = []
    for number, leaf in enumerate(leaves):
        key = leaf.shape if for_cpu() and leaf.dtype.kind != "c" else number
        groups.setdefault(key, []).append(leaf)
        places.append((list(groups).index(key), None if key == number else len(groups[key]) - 1, leaf.dtype))
    arrays = [group[0] if isinstance(key, int) else _stack(group, real) for key, group in groups.items()]
    return Stacked(arrays, structure, tuple(places))


def _stack(parts: Sequence[Array], dtype: Any) -> Array:
    result = parts[0].astype(dtype)[None]
    for row, part in enumerate(parts[1:], 1):
        result = jnp.where(widen(np.arange(len(parts)) == row, part, 0), part.astype(dtype)[None], result)
    return afresh(result)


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
