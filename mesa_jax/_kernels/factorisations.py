"""Factorisations of one matrix that are safe under any `vmap`: Cholesky, solves, Gram-Schmidt and `eigh`.

jaxlib 0.10 splits a batched LAPACK call over XLA's thread pool and blocks a pool thread while it waits, so a few such
calls at once sleep for ever. Cholesky, the solves and Gram-Schmidt are therefore written in `jax.numpy`, and on a CPU
`eigh` reaches LAPACK one matrix at a time. No other module may call `jnp.linalg` or `jax.scipy.linalg` for a
factorisation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from mesa_jax._kernels.compiling import standard_promotion
from mesa_jax._kernels.lanes import abs2, adjoint, invert, matmul, whiten

# The largest matrix whose reduction stays on one thread, and the largest that LAPACK reduces without blocks.
_MAX_UNTHREADED_SIZE = 17
_MAX_UNBLOCKED_SIZE = 32

# What is left of a dependent column is a few roundings of its length.
_DEPENDENT_ROUNDINGS = 8


def cholesky(matrix: Array) -> Array:
    """Return a lower triangular C with `C C^H = matrix`, for a positive semidefinite matrix.

    A column whose pivot is lost in rounding is zero, with a finite derivative.
    """
    rows = jnp.arange(matrix.shape[0])
    negligible = 4 * matrix.shape[0] * jnp.finfo(matrix.dtype).eps * jnp.diagonal(matrix).real

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        pivot = rest[k, k].real
        kept = pivot > negligible[k]
        column = jnp.where(kept & (rows >= k), rest[:, k], 0) * lax.rsqrt(jnp.where(kept, pivot, 1))
        return rest - jnp.outer(column, column.conj()), column

    return lax.scan(eliminate, matrix, rows)[1].T


@jax.custom_jvp
@standard_promotion
def whitener(matrix: Array) -> tuple[Array, Array]:
    """Return `(V, ln det matrix)`, with V lower triangular and `V matrix V^H = I`, for a positive definite matrix."""
    return whiten(matrix, jnp.finfo(matrix.dtype).tiny)


@whitener.defjvp
@standard_promotion
def _whitener_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    root, log_det = whitener(*primals)
    change = matmul(matmul(root, tangents[0]), adjoint(root))
    size = root.shape[0]
    lower_half = jnp.tri(size, dtype=log_det.dtype) - jnp.eye(size, dtype=log_det.dtype) / 2
    return (root, log_det), (-matmul(lower_half * change, root), jnp.trace(change).real)


def inverse(matrix: Array) -> Array:
    """Return the inverse of a Hermitian positive definite matrix. There is no pivoting."""
    return as_inverse(invert(lax.stop_gradient(matrix))[0], matrix)


@jax.custom_jvp
def as_inverse(result: Array, matrix: Array) -> Array:
    """Return `result` with the derivative of the inverse of `matrix`. A zero stays zero. Lanes are allowed."""
    return result


@as_inverse.defjvp
@standard_promotion
def _as_inverse_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    result = as_inverse(*primals)
    return result, -matmul(matmul(result, tangents[1]), result)


def solve(matrix: Array, right: Array) -> Array:
    """Return `matrix^-1 right`, for a Hermitian positive definite matrix and a vector or a matrix."""
    root = whitener(matrix)[0]
    return matmul(adjoint(root), matmul(root, right.reshape(right.shape[0], -1))).reshape(right.shape)


class Orthogonalised(NamedTuple):
    """QR factors: `matrix = basis @ triangle` and `basis = matrix @ inverse`, with orthonormal columns in `basis`.

    A column that depends on earlier ones is False in `independent`, and zero in `basis` and `inverse`.
    """

    basis: Array
    triangle: Array
    inverse: Array
    independent: Array


def orthogonalise(matrix: Array, squared_lengths: Array | None = None) -> Orthogonalised:
    """Return the QR factors by modified Gram-Schmidt, which keep twice the digits of a Gram matrix. Differentiable.

    For columns that have been projected already, `squared_lengths` gives those from before, which set their rounding.
    """
    height, width = matrix.shape
    columns = jnp.arange(width)
    negligible = (_DEPENDENT_ROUNDINGS * jnp.finfo(matrix.dtype).eps) ** 2 * (
        abs2(matrix).sum(0) if squared_lengths is None else squared_lengths
    )

    # The identity is stacked below the matrix, and the same column operations turn it into the inverse.
    def eliminate(work: Array, k: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        squared = abs2(work[:height, k]).sum()
        kept = squared > negligible[k]
        unit = jnp.where(kept, work[:, k], 0) * lax.rsqrt(jnp.where(kept, squared, 1))
        row = jnp.where(columns >= k, matmul(unit[None, :height].conj(), work[:height])[0], 0)
        return work - jnp.outer(unit, row), (unit, row, kept)

    stacked = jnp.concatenate([matrix, jnp.eye(width, dtype=matrix.dtype)])
    units, triangle, independent = lax.scan(eliminate, stacked, columns)[1]
    return Orthogonalised(units.T[:height], triangle, units.T[height:], independent)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Return the ascending eigenvalues and the eigenvectors of a Hermitian matrix, with no derivative."""
    return lax.platform_dependent(
        lax.stop_gradient(matrix), cpu=sequential_vmap(eigh_on_one_thread), default=_library_eigh
    )


def eigh_on_one_thread(matrix: Array) -> tuple[Array, Array]:
    """Return the ascending eigenvalues and the eigenvectors of one Hermitian matrix, without starting threads.

    LAPACK reduces a complex matrix of up to 32 rows with `her2`, which OpenBLAS splits over spinning threads from 17
    rows up. That doubles the processor time on an idle machine, and costs ten times and more when the cores are busy,
    as they are under `map_trials`. LAPACK skips `her2` for a column that is already real and tridiagonal, so the
    leading columns are reduced here.
    """
    size = len(matrix)
    if not (jnp.iscomplexobj(matrix) and _MAX_UNTHREADED_SIZE < size <= _MAX_UNBLOCKED_SIZE):
        return _library_eigh(matrix)
    reduced, basis = _reduce_leading_columns(matrix, size - _MAX_UNTHREADED_SIZE)
    values, vectors = _library_eigh(reduced)
    return values, matmul(basis, vectors)


def _reduce_leading_columns(matrix: Array, count: int) -> tuple[Array, Array]:
    """Return the lower triangle of `B^H matrix B`, real and tridiagonal in `count` columns, and the unitary B."""
    size = len(matrix)
    rows = jnp.arange(size)

    def reflect(k: Array, both: Array) -> Array:
        column, lead = jnp.where(rows > k, both[:size, k], 0), both[k + 1, k]
        image = jnp.where(lead.real > 0, -1, 1) * jnp.sqrt(abs2(column).sum())
        normal = column - jnp.where(rows == k + 1, image, 0)
        overlap = image * (image - lead).conj()
        gain = jnp.where(abs2(overlap) > 0, overlap.conj() / abs2(overlap), 0)
        # With H = I - gain v v^H, the matrix becomes H^H A H and the basis B H.
        product = gain * matmul(both, normal[:, None])[:, 0]
        left = product[:size] - gain.conj() * jnp.sum(normal.conj() * product[:size]) * normal
        padded = jnp.concatenate([normal, jnp.zeros_like(normal)])
        return both - product[:, None] * normal.conj()[None] - padded[:, None] * left.conj()[None]

    both = lax.fori_loop(0, count, reflect, jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)]))
    banded = jnp.where(rows[:, None] <= rows[None] + 1, both[:size].real, 0)
    return jnp.where(rows[None] < count, banded, both[:size]), both[size:]


def _library_eigh(matrix: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors from the platform's library, which reads only the lower triangle."""
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors
