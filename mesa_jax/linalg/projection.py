"""Projection onto the positive semidefinite matrices of limited rank: exact, and tracked."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from mesa_jax.linalg.dense import eigh
from mesa_jax.linalg.hermitian import gram, unfolded
from mesa_jax.linalg.lanes import adjoint, identity, invert, matmul, scaled, stored
from mesa_jax.linalg.leading import leading_eigh
from mesa_jax.linalg.promotion import standard_promotion


@partial(jax.custom_jvp, nondiff_argnums=(1,))
@standard_promotion
def project_psd_rank(matrix: Array, rank: int) -> Array:
    """The nearest positive semidefinite matrix of at most this rank, for one Hermitian matrix.

    It keeps the `rank` largest eigenvalues, where positive. The first derivative needs only the gap between
    kept and dropped eigenvalues, so it is right when kept ones tie or dropped ones do.
    """
    values, vectors = eigh(matrix)
    return _recombine(values[-rank:], vectors[:, -rank:])


def _recombine(values: Array, vectors: Array) -> Array:
    return matmul(vectors * jnp.maximum(values, 0)[None], adjoint(vectors))


@project_psd_rank.defjvp
@standard_promotion
def _project_jvp(rank: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, vectors = eigh(primals[0])
    kept = (jnp.arange(values.size) >= values.size - rank) & (values > 0)
    images = jnp.where(kept, values, 0)
    gaps = values[:, None] - values[None]
    across = (kept[:, None] != kept[None]) & (gaps != 0)
    slopes = (images[:, None] - images[None]) / jnp.where(across, gaps, 1)
    slopes = jnp.where(across, slopes, kept[:, None] & kept[None])
    change = matmul(matmul(adjoint(vectors), (tangents[0] + adjoint(tangents[0])) / 2), vectors)
    return _recombine(values[-rank:], vectors[:, -rank:]), matmul(matmul(vectors, slopes * change), adjoint(vectors))


def factor_projection(matrix: Array, rank: int) -> tuple[Array, Array]:
    """F with `F F^H = project_psd_rank(unfolded(matrix))`, and the largest eigenvalue that it leaves behind.

    F's columns are orthogonal, the shortest last. The results carry no derivative. Lanes are allowed.
    """
    if matrix.ndim > 2:
        values, vectors = leading_eigh(matrix, rank)
    else:
        values, vectors = (part[..., ::-1] for part in eigh(unfolded(matrix)))
    return stored(vectors[:, :rank] * jnp.sqrt(jnp.maximum(values[:rank], 0))[None]), jnp.maximum(values[rank], 0)


def exceeds(factor: Array, level: Array) -> Array:
    """Whether `F F^H` has as many eigenvalues above `level` as F has columns. Lanes are allowed.

    `level` has a leading axis of one, or an entry for each column. A negative one excuses a column of zeros.
    """
    overlaps = gram(factor, factor)
    return invert(overlaps - level.astype(factor.real.dtype)[None] * identity(overlaps))[1]


def track_projection(matrix: Array, factor: Array, damping: Array) -> Array:
    """Move `factor` F one damped Gauss-Newton step towards `F F^H = project_psd_rank(matrix)`.

    With `P = (F^H F + damping I)^-1` and `G = F P`: `F <- matrix G + F (I + damping^2 P^2 - G^H matrix G) / 2`.
    Lanes are allowed.
    """
    overlaps = gram(factor, factor)
    weight = invert(overlaps + scaled(damping, identity(overlaps)))[0]
    dual = matmul(factor, weight)
    image = stored(matmul(matrix, dual))
    mixing = identity(weight) + scaled(damping**2, matmul(weight, weight)) - gram(dual, image)
    return image + stored(matmul(factor, stored(mixing / 2)))
