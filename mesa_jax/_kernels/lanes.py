"""Small-matrix kernels that allow trailing trial axes ("lanes").

A matrix is `(rows, columns, *lanes)`, a vector `(length, *lanes)` and a scalar `lanes`. With no lanes this is ordinary
linear algebra for one problem. With lanes, each operation is elementwise along contiguous memory, which XLA vectorises
several times better than a stack of small matrices.

The tricks that keep a CPU's kernels vectorised would cost an accelerator launches and passes over memory. So each
kernel asks `for_cpu`, and gives the same values either way, in the form that suits.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

Tree = TypeVar("Tree")

# From JAX 0.12, a CPU compiles even a large loop as a single kernel, which it then vectorises half as well.
FUSES_LOOPS = jax.__version_info__ >= (0, 12)
# Part of the key of JAX's caches. It is set only where the default backend would mislead, which saves tracing twice.
_other_platform = jax.make_user_context(False)

# LLVM unrolls and vectorises a sum of up to this many terms; a longer one stays a scalar loop.
_MAX_UNROLLED_TERMS = 8
# XLA hands a real sum of this many terms in all to a library, which writes them all out and takes thirty times as long.
# The library has no complex sum, and LLVM drops an imaginary part that nothing reads.
_MIN_LIBRARY_SUM = 4096
# Above this inner size a library product wins even after moving the lanes to the front.
_MAX_FUSED_PRODUCT = 32
# On a CPU a real product is written out up to twice that size, if it has lanes enough to fill a vector.
_LANES_PER_VECTOR = 8
# Each piece of a sum gets a buffer of its own, so a product whose pieces hold more entries goes to the library too.
_MAX_PARTIAL_SUMS = 2**22
# The lanes of a larger matrix do not fit the first cache, so each pass over it counts.
_MAX_CACHED_SIZE = 12
# On an accelerator, more sweeps than this stay a loop, to bound the time of compiling.
_MAX_WRITTEN_OUT = 32


def for_cpu() -> bool:
    """Return whether code is traced for a CPU: the compiler's target in `lanewise`, else the default backend."""
    return (jax.default_backend() == "cpu") != _other_platform.value


def targeting(*, cpu: bool) -> Any:
    """Return a context in which `for_cpu` gives this answer."""
    return _other_platform((jax.default_backend() == "cpu") != cpu)


def stored(values: Array) -> Array:
    """Return the same values, in a form that makes XLA compute them only once.

    On a CPU, XLA fuses whatever it can into each kernel that reads it, and so repeats it for every term. It drops
    `optimization_barrier` before fusing, but it will not fuse a gather through a broadcast.
    """
    if not for_cpu():
        return values
    twice = lax.broadcast_in_dim(
        fresh_copy(values), (len(values), 2, *values.shape[1:]), (0, *range(2, values.ndim + 1))
    )
    return lax.slice_in_dim(lax.collapse(twice, 0, 2), 0, None, 2)


def fresh_copy(values: Array) -> Array:
    """Return the same values in a buffer of their own. A kernel that XLA writes over its input is not vectorised."""
    return rows_at(values, np.arange(len(values))) if for_cpu() else values


def rows_at(values: Array, indices: np.ndarray) -> Array:
    """Return `values[indices]` for constant indices in range, at a small part of the cost of tracing that."""
    axes = lax.GatherDimensionNumbers(tuple(range(indices.ndim, indices.ndim + values.ndim - 1)), (0,), (0,))
    starts = indices.astype(np.int32)[..., None]
    return lax.gather(values, starts, axes, (1, *values.shape[1:]), mode="promise_in_bounds")


def splitting_loop(scalar: Array) -> Array:
    """Return the same number by way of a sort, which XLA cannot put in a single kernel with the loops around it.

    Our own compiler settings forbid that kernel, but a caller's `jit` may not have them.
    """
    return lax.sort(jnp.stack([scalar, scalar]))[0] if FUSES_LOOPS and for_cpu() else scalar


def widen(constant: ArrayLike, like: Array, rank: int) -> Array:
    """Give `constant` a unit axis for each lane axis of `like`, which has `rank` axes before its lanes."""
    constant = jnp.asarray(constant)
    return constant.reshape(constant.shape + (1,) * (like.ndim - rank))


def scaled(factor: ArrayLike, matrix: Array) -> Array:
    """Multiply a matrix by a scalar, or by one scalar for each lane."""
    factor = jnp.asarray(factor)
    return (factor[None, None] if factor.ndim else factor) * matrix


def identity(like: Array) -> Array:
    """Return the real identity matrix that broadcasts against the square matrix `like`."""
    return widen(jnp.eye(like.shape[0], dtype=like.real.dtype), like, 2)


def adjoint(matrix: Array) -> Array:
    """Return the conjugate transpose."""
    return jnp.swapaxes(matrix, 0, 1).conj()


def diagonal(matrix: Array) -> Array:
    """Return the diagonal of a square matrix."""
    size = matrix.shape[0]
    return lax.slice_in_dim(matrix.reshape(size * size, *matrix.shape[2:]), 0, None, size + 1)


def abs2(values: Array) -> Array:
    """Return the squared modulus, without the square root that `abs` takes."""
    return values.real**2 + values.imag**2 if jnp.iscomplexobj(values) else values**2


def planes(values: Array) -> tuple[Array, Array]:
    """Return the real and the imaginary parts. LLVM does not vectorise a kernel that reads one, so each reads both."""
    if not for_cpu():
        return values.real, values.imag
    return stored(values.real + 0 * values.imag), stored(values.imag + 0 * values.real)


def squared_norm(matrix: Array) -> Array:
    """Return the squared Frobenius norm."""
    return abs2(matrix).sum() if matrix.ndim == 2 else total(stored(total(abs2(matrix))))


def total(terms: Array, axis: int = 0) -> Array:
    """Return `terms.sum(axis)`. A CPU sums in pieces short enough for LLVM to vectorise across the lanes."""
    if isinstance(terms, np.ndarray) or terms.shape[axis] > _max_fused_terms(terms) or not for_cpu():
        return terms.sum(axis)
    if terms.size >= _MIN_LIBRARY_SUM and jnp.issubdtype(terms.dtype, jnp.floating):
        return _in_pieces(lax.complex(terms, jnp.zeros_like(terms)), axis).real
    return _in_pieces(terms, axis)


def _in_pieces(terms: Array, axis: int) -> Array:
    size = terms.shape[axis]
    pieces = -(-size // _MAX_UNROLLED_TERMS)
    if pieces <= 1:
        return terms.sum(axis)
    edges = [size * piece // pieces for piece in range(pieces + 1)]
    sums = [lax.slice_in_dim(terms, edges[i], edges[i + 1], axis=axis).sum(axis) for i in range(pieces)]
    return sum(sums[1:], sums[0])


def _max_fused_terms(values: Array) -> int:
    """Return the most terms that a sum over these values may have, and still be written out."""
    is_wide = for_cpu() and values.ndim > 2 and values.shape[-1] >= _LANES_PER_VECTOR
    return _MAX_FUSED_PRODUCT * (2 if is_wide and not jnp.iscomplexobj(values) else 1)


def is_fused(left: Array) -> bool:
    """Return whether a product with this left factor is best written out, term by term."""
    return left.ndim > 2 and left.shape[1] <= _max_fused_terms(left)


def matmul(left: Array, right: Array) -> Array:
    """Return the matrix product, at full precision on every device."""
    pieces, entries = left.shape[1] // _MAX_UNROLLED_TERMS, len(left) * right.size // max(len(right), 1)
    if not is_fused(left) or (for_cpu() and pieces > 1 and pieces * entries > _MAX_PARTIAL_SUMS):
        return jnp.einsum("ik...,kj...->ij...", left, right, precision=lax.Precision.HIGHEST)
    return total(left[:, :, None] * right[None], axis=1)


def constant_matvec(table: np.ndarray, vector: Array) -> Array:
    """Return the product of a constant matrix and a vector."""
    if len(vector) > _MAX_FUSED_PRODUCT:
        return jnp.tensordot(table, vector, 1, precision=lax.Precision.HIGHEST)
    return total(widen(table, vector, 1) * vector[None], axis=1)


def whiten(matrix: Array, min_pivot: ArrayLike) -> tuple[Array, Array]:
    """Return `(C^-1, ln det matrix)` for the Cholesky factor C of a positive definite matrix.

    Pivots that rounding has pushed below `min_pivot` are raised to it.
    """
    size = matrix.shape[0]
    rows, floor = _row_numbers(matrix), jnp.broadcast_to(min_pivot, matrix.shape[2:])[None]

    # Elimination in place: column k, once cleared, stores column k of the unit triangular inverse.
    def eliminate(k: Any, work: Array) -> Array:
        column, row = _pivoted(work, k, 1, lambda pivot: jnp.maximum(pivot, floor), symmetric=not for_cpu())
        return where((rows > k)[:, None] & (rows == k)[None], 0, work) - where(rows > k, column, 0)[:, None] * row[None]

    work = _sweeps(0, size - 1, eliminate, matrix)
    pivots = jnp.maximum(planes(diagonal(work))[0], floor)
    unit = where(rows[:, None] > rows[None], work, identity(matrix))
    return unit * lax.rsqrt(pivots)[:, None], stored(jnp.log(pivots)).sum(0)


def invert(matrix: Array) -> tuple[Array, Array]:
    """Invert a Hermitian matrix by Gauss-Jordan sweeps, and say whether it was positive definite. If not, it is NaN."""
    size = len(matrix)
    rows, pairs = _row_numbers(matrix), 0

    # The matrix stays Hermitian, and ends as minus its inverse. A pivot that is not positive spreads NaN.
    def sweep(k: Any, work: Array, symmetric: bool = not for_cpu()) -> Array:
        column, row = _pivoted(
            work, k, -1, lambda p: p if symmetric else jnp.where(p > 0, p, jnp.nan), symmetric=symmetric
        )
        return where((rows == k)[:, None] | (rows == k)[None], 0, work) - column[:, None] * row[None]

    # A pair is fused into one pass over the matrix, and two pairs hand it to and fro between two buffers.
    def two_sweeps(pair: Array, work: Array) -> Array:
        return fresh_copy(sweep(2 * pair + 1, sweep(2 * pair, work, symmetric=True), symmetric=True))

    if for_cpu() and matrix.ndim > 2 and size > _MAX_CACHED_SIZE:
        pairs = size // 4 * 2
        matrix = lax.fori_loop(0, pairs, two_sweeps, matrix, unroll=2)
    result = -_sweeps(2 * pairs, size, sweep, matrix)
    return result, jnp.isfinite(result[-1, -1].real)


def _row_numbers(matrix: Array) -> np.ndarray:
    """Return the rows' indices in NumPy, so that a mask for a known pivot is a constant and not a kernel."""
    return np.arange(len(matrix), dtype=np.int32).reshape(-1, *[1] * (matrix.ndim - 2))


def _sweeps(start: int, stop: int, sweep: Callable[[Any, Array], Array], matrix: Array) -> Array:
    """Loop over the pivots. Written out, several sweeps take an accelerator one pass over the matrix."""
    if stop - start > (1 if for_cpu() else _MAX_WRITTEN_OUT):
        return lax.fori_loop(start, stop, sweep, matrix)
    for k in range(start, stop):
        matrix = sweep(k, matrix)
    return matrix


def _pivoted(
    matrix: Array, k: Any, own: int, guard: Callable[[Array], Array], *, symmetric: bool
) -> tuple[Array, Array]:
    """Return column k and row k of a Hermitian matrix, with `own` at the pivot, and their product divided by it.

    If they are `symmetric`, one stored vector serves for both. That pays wherever sweeps are fused.
    """
    here, (row, column) = _row_numbers(matrix) == k, row_and_column(matrix, k)
    if for_cpu() or not isinstance(k, int):
        pivot = guard(lax.dynamic_index_in_dim(row, k, allow_negative_indices=False).real)
    else:  # as one number, it would get a kernel of its own
        pivot = guard(rows_at(row.real, np.full(len(row), k)))
    if not symmetric:
        return where(here, own, column), where(here, own, row) * (1 / pivot)
    row = stored(where(here, own, row) * lax.rsqrt(pivot))
    return row.conj(), row


def row_and_column(matrix: Array, k: Any) -> tuple[Array, ...]:
    """Return row k and column k, for a k that may be traced."""
    return tuple(lax.dynamic_index_in_dim(matrix, k, axis, False, allow_negative_indices=False) for axis in (0, 1))


def where(condition: ArrayLike, chosen: ArrayLike, other: ArrayLike) -> Array:
    """Apply `jnp.where` to the real and imaginary parts in turn: LLVM does not vectorise a complex choice."""
    if not (for_cpu() and (jnp.iscomplexobj(chosen) or jnp.iscomplexobj(other))):
        return jnp.where(condition, chosen, other)
    real, imag = (jnp.where(condition, part(chosen), part(other)) for part in (jnp.real, jnp.imag))
    return lax.complex(real, imag)


def select(condition: Array, chosen: Tree, other: Tree) -> Tree:
    """Return, lane by lane, the tree `chosen` where `condition` holds and the tree `other` elsewhere."""
    return jax.tree.map(
        lambda a, b: lax.select(lax.broadcast(condition, b.shape[: b.ndim - condition.ndim]), a, b), chosen, other
    )


def in_precision(tree: Tree, real: Any) -> Tree:
    """Return the tree with its real and complex leaves in the precision of the dtype `real`."""
    dtypes = {"f": real, "c": np.result_type(real, np.complex64)}
    return jax.tree.map(lambda leaf: leaf.astype(dtypes.get(leaf.dtype.kind, leaf.dtype)), tree)


def gather(values: Array, indices: Array) -> Array:
    """Return `values[indices]` in each lane, for a vector of indices."""
    return jnp.take_along_axis(values, indices, 0, mode="promise_in_bounds")


def pick(values: Array, index: Array) -> Array:
    """Return `values[index]` in each lane, for a short vector of values."""
    is_chosen = widen(jnp.arange(values.shape[0], dtype=index.dtype), values, 1) == index[None]
    return jnp.where(is_chosen, values, 0).sum(0, dtype=values.dtype)


def argmax_mask(scores: Array) -> Array:
    """Return a mask that is True at the first of the highest scores, in each lane."""
    return widen(jnp.arange(len(scores)), scores, 1) == scores.argmax(0)[None]
