"""The signal subspace of the spatially smoothed coarray (Pal and Vaidyanathan, 2011)."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mesa_jax._checks import InputError, whole_number
from mesa_jax._kernels import subspace
from mesa_jax._kernels.compiling import standard_promotion
from mesa_jax._kernels.factorisations import eigh
from mesa_jax._kernels.subspace import music_frequencies
from mesa_jax._kernels.toeplitz import average_lags, embed, toeplitz
from mesa_jax.arrays.linear import LinearArray, grid_of, grid_step
from mesa_jax.baselines.common import check_fewer_sources_than_sensors, estimate_from_subspace
from mesa_jax.model.checks import check_grid, checked_covariance, checked_num_sources
from mesa_jax.model.estimate import Estimate
from mesa_jax.model.normalisation import over_trials, screen_bands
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
        raise InputError(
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


# ~ The signal subspace of a uniform line's own covariance.


def is_uniform(array: LinearArray) -> bool:
    """Whether every point of the grid has a sensor."""
    return max(grid_of(array)) < array.num_sensors


def checked_uniform(
    method: str, covariance: Any, array: LinearArray, num_sources: Any
) -> tuple[Array, LinearArray, int]:
    """The arguments of a method that needs a uniform line and fewer sources than sensors."""
    check_grid(method, array)
    if not is_uniform(array):
        raise InputError(f"{method} needs a uniform array. On a sparse one use ss_music, ss_esprit or mesa.")
    check_fewer_sources_than_sensors(method, count := whole_number("num_sources", num_sources, 1), array)
    return checked_covariance(covariance, array), array, count


def signal_subspace(covariance: Array, array: LinearArray, num_sources: int) -> Array:
    """The leading eigenvectors, with the sensors in their order along the line."""
    return eigh(embed(without_gains(covariance, array.gains), grid_of(array)))[1][:, -num_sources:]


# ~ ESPRIT on a uniform line.


@standard_promotion
def esprit(covariance: ArrayLike, array: LinearArray, num_sources: int) -> Estimate:
    """Least-squares ESPRIT (Roy and Kailath, 1989), with no smoothing and subarrays one step apart.

    It needs a uniform line and fewer sources than sensors.
    """
    arguments = checked_uniform("ESPRIT", covariance, array, num_sources)
    return estimate_from_subspace(signal_subspace, shift_frequencies, *arguments)


def shift_frequencies(signal: Array, visible: float) -> Array:
    """ESPRIT's frequencies for a signal subspace. It has no more roots than sources, so none to prefer as visible."""
    return subspace.esprit(signal)


# ~ Root-MUSIC on a uniform line.


@standard_promotion
def root_music(covariance: ArrayLike, array: LinearArray, num_sources: int) -> Estimate:
    """Root-MUSIC (Barabell, 1983), with no smoothing: for a uniform line and fewer sources than sensors.

    Example:
        >>> from mesa_jax import Scene, ula
        >>> covariance = Scene([-0.2, 0.1], noise_power=0.1).covariance(ula(4))
        >>> [round(float(f), 3) for f in root_music(covariance, ula(4), 2).frequencies]
        [-0.2, 0.1]
    """
    arguments = checked_uniform("Root-MUSIC", covariance, array, num_sources)
    return estimate_from_subspace(signal_subspace, music_frequencies, *arguments)


# ~ SS-ESPRIT: ESPRIT on the spatially smoothed coarray.


@standard_promotion
def ss_esprit(covariance: ArrayLike, array: LinearArray, num_sources: int) -> Estimate:
    """Coarray ESPRIT with forward and backward spatial smoothing (Pal and Vaidyanathan, 2011).

    The frequencies are those of the eigenvalues of `U[:-1]^+ U[1:]`, where U spans the signal subspace.
    It uses the lags before the coarray's first hole, and needs at least `num_sources` of them.

    Example:
        >>> from mesa_jax import Scene, mra
        >>> covariance = Scene([-0.2, 0.1], noise_power=0.1).covariance(mra(4))
        >>> [round(float(f), 3) for f in ss_esprit(covariance, mra(4), 2).frequencies]
        [-0.2, 0.1]
    """
    check_grid("SS-ESPRIT", array)
    matrices, count = checked_covariance(covariance, array), checked_num_sources(num_sources, array)
    check_consecutive_lags("SS-ESPRIT", count, array)
    return estimate_from_subspace(smoothed_subspace, shift_frequencies, matrices, array, count)


# ~ SS-MUSIC: root-MUSIC on the spatially smoothed coarray.


@standard_promotion
def ss_music(covariance: ArrayLike, array: LinearArray, num_sources: int) -> Estimate:
    """Coarray root-MUSIC with forward and backward spatial smoothing (Pal and Vaidyanathan, 2011).

    The frequencies are those of the roots of `a(1/z)^T (I - U U^H) a(z)` nearest the unit circle, where U spans
    the signal subspace. It uses the lags before the coarray's first hole, and needs `num_sources` of them.

    Example:
        >>> from mesa_jax import Scene, mra
        >>> covariance = Scene([-0.2, 0.1], noise_power=0.1).covariance(mra(4))
        >>> [round(float(f), 3) for f in ss_music(covariance, mra(4), 2).frequencies]
        [-0.2, 0.1]
    """
    check_grid("SS-MUSIC", array)
    matrices, count = checked_covariance(covariance, array), checked_num_sources(num_sources, array)
    check_consecutive_lags("SS-MUSIC", count, array)
    return estimate_from_subspace(smoothed_subspace, music_frequencies, matrices, array, count)


# ~ The number of sources by MDL and AIC, from the covariance's eigenvalues (Wax and Kailath, 1985).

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
        raise InputError(f"criterion must be 'mdl' or 'aic'; got {criterion!r}.")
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
