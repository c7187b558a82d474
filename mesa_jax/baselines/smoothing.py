"""The signal subspace of the spatially smoothed coarray (Pal and Vaidyanathan, 2011)."""

import jax.numpy as jnp
from jax import Array

from mesa_jax.arrays.linear import LinearArray, grid_of, grid_step
from mesa_jax.linalg.dense import eigh
from mesa_jax.linalg.toeplitz import average_lags, toeplitz
from mesa_jax.solver.nominal import without_gains


def consecutive_lags(array: LinearArray) -> int:
    """How many positive lags the coarray has before its first hole."""
    step = grid_step(array)
    return sum(lag == place * step for place, lag in enumerate(array.coarray)) - 1


def check_consecutive_lags(method: str, num_sources: int, array: LinearArray) -> None:
    """Refuse more sources than the coarray's hole-free centre can hold."""
    lags = consecutive_lags(array)
    if num_sources > lags:
        fewer = f"Ask for at most {lags}, or use" if lags else "Use"
        raise ValueError(
            f"{method} uses only the {lags} positive lags before the coarray's first hole, too few for "
            f"{num_sources} sources. {fewer} mesa, which uses every lag."
        )


def smoothed_subspace(covariance: Array, array: LinearArray, num_sources: int) -> Array:
    """The leading eigenvectors of the coarray's covariance after forward and backward smoothing.

    That covariance is a multiple of `T^2`, for the Toeplitz matrix T of the lag averages (Liu and Vaidyanathan,
    2015). Ranking T's own eigenvalues by modulus gives the same vectors without squaring the condition number.
    """
    lags = average_lags(without_gains(covariance, array.gains), grid_of(array))
    values, vectors = eigh(toeplitz(lags[: consecutive_lags(array) + 1]))
    return vectors[:, jnp.argsort(jnp.abs(values))[-num_sources:]]
