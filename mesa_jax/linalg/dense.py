"""Factorisations of one matrix that are safe under any `vmap`.

jaxlib 0.10 splits a batched LAPACK call over XLA's thread pool and blocks a pool thread while it waits, so
a few such calls at once sleep for ever. Cholesky and the solves are therefore written in `jax.numpy`, and
`eigh` reaches LAPACK one matrix at a time. No other module may call `jnp.linalg` or `jax.scipy.linalg` for a
factorisation.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from mesa_jax.linalg.lanes import adjoint, invert, matmul, whiten
from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.linalg.tridiagonal import eigh_on_one_thread


def cholesky(matrix: Array) -> Array:
    """A lower triangular C with `C C^H = matrix`, for a positive semidefinite matrix.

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
    """`(V, ln det matrix)` with V lower triangular and `V matrix V^H = I`, for a positive definite matrix."""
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
    """The inverse of a Hermitian positive definite matrix. There is no pivoting."""
    return as_inverse(invert(lax.stop_gradient(matrix))[0], matrix)


@jax.custom_jvp
def as_inverse(result: Array, matrix: Array) -> Array:
    """`result` unchanged, with its derivative as the inverse of `matrix`. A zero stays zero. Lanes are allowed."""
    return result


@as_inverse.defjvp
@standard_promotion
def _as_inverse_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    result = as_inverse(*primals)
    return result, -matmul(matmul(result, tangents[1]), result)


def solve(matrix: Array, right: Array) -> Array:
    """`matrix^-1 right` for a Hermitian positive definite matrix, and a vector or a matrix."""
    root = whitener(matrix)[0]
    return matmul(adjoint(root), matmul(root, right.reshape(right.shape[0], -1))).reshape(right.shape)


def _batched_eigh(matrix: Array) -> tuple[Array, Array]:
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and eigenvectors of a Hermitian matrix. The result carries no derivative."""
    return lax.platform_dependent(
        lax.stop_gradient(matrix), cpu=sequential_vmap(eigh_on_one_thread), default=_batched_eigh
    )
