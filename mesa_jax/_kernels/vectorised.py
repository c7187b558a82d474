"""Rearrangements, Hermitian products and phasors of lane arrays (see `lanes`), in forms that a CPU vectorises.

XLA fuses a `concatenate` or a `pad` into its neighbours as a branch on every element, and the whole kernel then runs
one lane at a time, ten times slower. A gather with constant indices keeps the lanes together. Each part is worked out
again for every entry of the result, so a costly one should be `stored`.
"""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax._kernels.lanes import (
    adjoint,
    for_cpu,
    fresh_copy,
    is_fused,
    matmul,
    planes,
    rows_at,
    stored,
    total,
    where,
    widen,
)
from mesa_jax._pytree import pytree

Tree = TypeVar("Tree")
# From these sizes, a CPU takes the factors apart once. With 256-bit vectors, doing so in each term doubles the time.
_MIN_SPLIT_ROWS, _MIN_SPLIT_LANES = 12, 8

# Terms of the series at half the angle, at most pi / 2, that leave an error below the rounding, by bits of precision.
_SERIES_TERMS = {32: 7, 64: 11}


def take(values: Array, indices: np.ndarray) -> Array:
    """Return `values[indices]` for constant indices, and zero where an index is negative."""
    taken = rows_at(values, np.maximum(indices, 0))
    return taken if (indices >= 0).all() else where(widen(indices >= 0, values, 1), taken, 0)


def flattened(matrix: Array) -> Array:
    """Return a matrix's entries as a vector, row after row."""
    return matrix.reshape(matrix.shape[0] * matrix.shape[1], *matrix.shape[2:])


def joined(*vectors: Array) -> Array:
    """Return `concatenate(vectors)`."""
    if vectors[0].ndim == 1:
        return jnp.concatenate(vectors)
    return _arranged(vectors, np.arange(sum(map(len, vectors))))


def blocks(rows: Sequence[Sequence[Array]]) -> Array:
    """Return `block(rows)`, for a list of rows of matrices."""
    if rows[0][0].ndim == 2:
        return jnp.block([list(row) for row in rows])
    parts = [part for row in rows for part in row]
    starts = iter(np.cumsum([0] + [part.shape[0] * part.shape[1] for part in parts]))
    indices = np.block([[next(starts) + _numbered(*part.shape[:2]) for part in row] for row in rows])
    return _arranged([flattened(part) for part in parts], indices)


def paired(first: Array, second: Array) -> Array:
    """Return `stack([first, second], axis=2)`: two matrices as one with a further lane axis, to share kernels."""
    return where(widen(np.array([[[True, False]]]), first, 2), first[:, :, None], second[:, :, None])


def _numbered(rows: int, columns: int) -> np.ndarray:
    return np.arange(rows * columns).reshape(rows, columns)


def _arranged(vectors: Sequence[Array], indices: np.ndarray) -> Array:
    """Return `concatenate(vectors)[indices]`."""
    result, start = None, 0
    for vector in vectors:
        taken = take(vector, np.clip(indices - start, 0, len(vector) - 1))
        result = taken if result is None else where(widen(indices >= start, vector, 1), taken, result)
        start += len(vector)
    assert result is not None
    return result


@pytree("structure", "slots")
@dataclass(frozen=True)
class Stacked(Generic[Tree]):
    """A tree with one lane axis held in fewer arrays, as a loop's state. `slots` has each leaf's array, row and dtype.

    XLA gives every array of a state a kernel. A CPU hands kernels to another thread when ten are ready at once, which
    costs far more than these small ones do.
    """

    arrays: list[Array]
    structure: Any
    slots: tuple[tuple[int, int | None, Any], ...]

    @property
    def tree(self) -> Tree:
        """The tree that was stacked."""
        leaves = (
            self.arrays[at] if row is None else lax.index_in_dim(self.arrays[at], row, keepdims=False).astype(kind)
            for at, row, kind in self.slots
        )
        return jax.tree.unflatten(self.structure, leaves)


def stacked(tree: Tree) -> Stacked[Tree]:
    """Stack the real leaves of each shape, on a CPU. Integers and flags join them, so must be below 2^24."""
    leaves, structure = jax.tree.flatten(tree)
    real = max((leaf.dtype for leaf in leaves if leaf.dtype.kind == "f"), key=lambda kind: kind.itemsize)
    groups: dict[Any, list[Array]] = {}
    slots = []
    for number, leaf in enumerate(leaves):
        key = leaf.shape if for_cpu() and leaf.dtype.kind != "c" else number
        groups.setdefault(key, []).append(leaf)
        slots.append((list(groups).index(key), None if key == number else len(groups[key]) - 1, leaf.dtype))
    arrays = [group[0] if isinstance(key, int) else _stack(group, real) for key, group in groups.items()]
    return Stacked(arrays, structure, tuple(slots))


def _stack(parts: Sequence[Array], dtype: Any) -> Array:
    result = parts[0].astype(dtype)[None]
    for row, part in enumerate(parts[1:], 1):
        result = jnp.where(widen(np.arange(len(parts)) == row, part, 0), part.astype(dtype)[None], result)
    return fresh_copy(result)


def folded(matrix: Array) -> Array:
    """Return `Re H + Im H`, which holds a Hermitian H in half the room, and halves the arithmetic of a product.

    The real part of H is symmetric and its imaginary part antisymmetric, so their sum loses nothing. Folding is linear
    and keeps the Frobenius norm.
    """
    return matrix.real + matrix.imag


def unfolded(matrix: Array) -> Array:
    """Return the Hermitian matrix that was folded."""
    mirrored = matrix.swapaxes(0, 1)
    return lax.complex((matrix + mirrored) / 2, (matrix - mirrored) / 2)


def folded_product(left: Array, right: Array) -> Array:
    """Return `folded(left right)`."""
    if not is_fused(left):
        return folded(matmul(left, right))
    if not for_cpu():
        plus, minus, real, imag = _parts(*_factors(left, right, *np.indices((len(left),) * 2)))
        return total(plus * real + minus * imag, axis=2)
    is_large = len(left) >= _MIN_SPLIT_ROWS and left.shape[-1] >= _MIN_SPLIT_LANES
    plus, minus, real, imag = _parts(left, right)
    if is_large:
        plus, minus, real, imag = stored(plus), stored(minus), *planes(right)
    return stored(total(plus[:, :, None] * real[None] + minus[:, :, None] * imag[None], axis=1))


def hermitian_product(left: Array, right: Array) -> Array:
    """Return `left right`, which must be Hermitian but for rounding. The result is exactly so."""
    if for_cpu() or not is_fused(left):
        return unfolded(folded_product(left, right))
    (rows, columns), indices = np.triu_indices(len(left)), np.zeros((len(left),) * 2, int)
    indices[rows, columns] = indices[columns, rows] = np.arange(len(rows))
    entries = rows_at(total(operator.mul(*_factors(left, right, rows, columns)), axis=1), indices)
    signs = np.sign(np.diff(np.indices(indices.shape), axis=0)[0]).astype(entries.real.dtype)
    return lax.complex(entries.real, entries.imag * widen(signs, entries, 2))


def gram(left: Array, right: Array, product: Callable[[Array, Array], Array] = hermitian_product) -> Array:
    """Return `product(adjoint(left), right)`. An accelerator takes the transpose, with the conjugate on the right."""
    if for_cpu():
        return product(adjoint(left), right)
    return product(right.swapaxes(0, 1), left.conj()).swapaxes(0, 1)


def _parts(left: Array, right: Array) -> tuple[Array, ...]:
    return left.real + left.imag, left.real - left.imag, right.real, right.imag


def _factors(left: Array, right: Array, rows: np.ndarray, columns: np.ndarray) -> tuple[Array, Array]:
    """Return the factors of each term in these entries of a product, for an accelerator.

    XLA would write the parts of a conjugated `right` to memory. Here its conjugate is undone, and taken term by term.
    """
    return rows_at(left, rows), rows_at(adjoint(right), columns).conj()


@jax.custom_jvp
def unit_phasor(phases: Array) -> Array:
    """Return `exp(1j * phases)`, to within a few roundings of the phase.

    It is a polynomial, which vectorises; on a CPU, XLA calls the C library for each sine and cosine.
    """
    cycles = phases * (0.5 / math.pi)
    half = math.pi * (cycles - jnp.floor(cycles + 0.5))
    square, sine, cosine = half * half, jnp.zeros_like(half), jnp.zeros_like(half)
    for term in reversed(range(_SERIES_TERMS[jnp.finfo(phases.dtype).bits])):
        sine = sine * square + (-1) ** term / math.factorial(2 * term + 1)
        cosine = cosine * square + (-1) ** term / math.factorial(2 * term)
    sine = sine * half
    return lax.complex((cosine - sine) * (cosine + sine), 2 * sine * cosine)


@unit_phasor.defjvp
def _unit_phasor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = unit_phasor(*primals)
    return result, lax.complex(-result.imag * tangents[0], result.real * tangents[0])
