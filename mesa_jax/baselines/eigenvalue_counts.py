"""The number of sources by MDL and AIC, from the covariance's eigenvalues (Wax and Kailath, 1985)."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mesa_jax.estimates.fields import screen_bands
from mesa_jax.estimates.frame import over_trials
from mesa_jax.linalg.dense import eigh
from mesa_jax.linalg.promotion import standard_promotion

# Eigenvalues below this many roundings of the largest are equal.
_ROUNDINGS = 16


@standard_promotion
def count_by_eigenvalues(
    covariance: ArrayLike, num_snapshots: Any, criterion: Literal["mdl", "aic"] = "mdl", *, banded: bool = False
) -> Array:
    """For each `(M, M)` covariance, the k below M with the least `L (M - k) ln(a / g) + c k (2 M - k)`; -1 if invalid.

    a and g are the arithmetic and geometric means of the M - k least eigenvalues, and c is `ln(L) / 2` for MDL and 1
    for AIC. They need at least as many snapshots as sensors. With `banded`, the axis before the sensors holds
    independent bands, whose scores are added.

    Example:
        >>> int(count_by_eigenvalues(jnp.diag(jnp.array([9.0, 4, 1, 1, 1])), 100))
        2
    """
    if criterion not in ("mdl", "aic"):
        raise ValueError(f"criterion must be 'mdl' or 'aic'; got {criterion!r}.")
    matrices = jnp.asarray(covariance) * (1 + 0j)
    sensors, snapshots = matrices.shape[-1], jnp.asarray(num_snapshots, matrices.real.dtype)
    rest = jnp.arange(1, sensors + 1, dtype=snapshots.dtype)
    charges = (sensors**2 - rest**2) * (jnp.log(snapshots) / 2 if criterion == "mdl" else 1)

    def scores(matrix: Array) -> Array:
        values = eigh(matrix)[0]
        values = jnp.maximum(values, _ROUNDINGS * jnp.finfo(values.dtype).eps * values[-1])
        return (snapshots * (rest * jnp.log(values.cumsum() / rest) - jnp.log(values).cumsum()) + charges)[::-1]

    def one(matrix: Array) -> Array:
        bands = screen_bands(matrix)
        return jnp.where(bands.valid, jax.vmap(scores, 2)(bands.covariance).sum(0).argmin(), -1).astype(jnp.int32)

    return over_trials(one, matrices.shape[: -2 - banded], matrices)
