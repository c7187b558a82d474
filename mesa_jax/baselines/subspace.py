"""Subspace methods: root-MUSIC and ESPRIT, on a uniform line or on the smoothed coarray; and MDL and AIC."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mesa_jax._checks import InputError
from mesa_jax._kernels import subspace
from mesa_jax._kernels.compiling import standard_promotion
from mesa_jax._kernels.factorisations import eigh, orthogonalise
from mesa_jax._kernels.lanes import identity
from mesa_jax._kernels.subspace import music_frequencies
from mesa_jax._kernels.toeplitz import average_lags, embed, toeplitz
from mesa_jax.arrays.linear import LinearArray, grid_of, grid_step
from mesa_jax.baselines.common import checked_on_line, eigenvalue_tolerance, estimate_on_line, with_powers
from mesa_jax.baselines.smoothing import checked_smoothing, smoothed
from mesa_jax.model.checks import check_grid
from mesa_jax.model.estimate import Estimate, Info
from mesa_jax.model.normalisation import Fit, over_trials, screen_bands
from mesa_jax.solver.nominal import from_grid, visible_limit, without_gains

# From a signal subspace and the highest visible frequency to the sources' frequencies on the grid.
_Rooting = Callable[[Array, float], Array]


@standard_promotion
def root_music(
    covariance: ArrayLike,
    array: LinearArray,
    num_sources: int,
    *,
    forward_backward: bool = False,
    subarray: int | None = None,
) -> Estimate:
    """Estimate directions by root-MUSIC (Barabell, 1983).

    Args:
        covariance: `(..., sensors, sensors)`.
        array: A uniform line, in any order.
        num_sources: K, below the number of sensors.
        forward_backward: Whether to average the covariance with that of the reversed line, which separates two
            coherent sources and doubles what `subarray` can (Pillai and Kwon, 1989).
        subarray: For spatial smoothing (Shan, Wax and Kailath, 1985), the number of sensors in each subarray, above K.
            There are `sensors - subarray + 1` of them, and as many coherent sources can be separated.

    Examples:
        >>> from mesa_jax import Scene, ula
        >>> covariance = Scene([-0.2, 0.1], noise_power=0.1).covariance(ula(4))
        >>> [round(float(f), 3) for f in root_music(covariance, ula(4), 2).frequencies]
        [-0.2, 0.1]
    """
    return _on_uniform_line("Root-MUSIC", music_frequencies, covariance, array, num_sources, forward_backward, subarray)


@standard_promotion
def esprit(
    covariance: ArrayLike,
    array: LinearArray,
    num_sources: int,
    *,
    forward_backward: bool = False,
    subarray: int | None = None,
) -> Estimate:
    """Estimate directions by least-squares ESPRIT (Roy and Kailath, 1989), with subarrays one step apart.

    The arguments are those of `root_music`.
    """
    return _on_uniform_line("ESPRIT", _esprit_frequencies, covariance, array, num_sources, forward_backward, subarray)


@standard_promotion
def ss_music(covariance: ArrayLike, array: LinearArray, num_sources: int) -> Estimate:
    """Estimate directions by root-MUSIC on the spatially smoothed coarray (Pal and Vaidyanathan, 2011).

    The frequencies are those of the roots of `a(1/z)^T (I - U U^H) a(z)` nearest the unit circle, where U spans
    the signal subspace. It uses the lags before the coarray's first hole, and needs `num_sources` of them.

    Examples:
        >>> from mesa_jax import Scene, mra
        >>> covariance = Scene([-0.2, 0.1], noise_power=0.1).covariance(mra(4))
        >>> [round(float(f), 3) for f in ss_music(covariance, mra(4), 2).frequencies]
        [-0.2, 0.1]
    """
    return _on_coarray("SS-MUSIC", music_frequencies, covariance, array, num_sources)


@standard_promotion
def ss_esprit(covariance: ArrayLike, array: LinearArray, num_sources: int) -> Estimate:
    """Estimate directions by ESPRIT on the spatially smoothed coarray (Pal and Vaidyanathan, 2011).

    The frequencies are those of the eigenvalues of `U[:-1]^+ U[1:]`, where U spans the signal subspace.
    It uses the lags before the coarray's first hole, and needs at least `num_sources` of them.

    Examples:
        >>> from mesa_jax import Scene, mra
        >>> covariance = Scene([-0.2, 0.1], noise_power=0.1).covariance(mra(4))
        >>> [round(float(f), 3) for f in ss_esprit(covariance, mra(4), 2).frequencies]
        [-0.2, 0.1]
    """
    return _on_coarray("SS-ESPRIT", _esprit_frequencies, covariance, array, num_sources)


def _on_uniform_line(
    method: str, rooting: _Rooting, covariance: Any, array: LinearArray, num_sources: Any, *smoothing: Any
) -> Estimate:
    """Check the inputs, and root the signal subspace of each covariance."""
    check_uniform(method, array)
    matrices, count = checked_on_line(method, covariance, array, num_sources, fewer_than_sensors=True)
    fit = _SubspaceFit(_signal_subspace, rooting, checked_smoothing(method, array, count, *smoothing))
    return estimate_on_line(fit, matrices, array, count)


def _on_coarray(method: str, rooting: _Rooting, covariance: Any, array: LinearArray, num_sources: Any) -> Estimate:
    """Check the inputs, and root the signal subspace of each smoothed coarray covariance."""
    matrices, count = checked_on_line(method, covariance, array, num_sources)
    if count > (lags := consecutive_lags(array)):
        fewer = f"Ask for at most {lags}, or use" if lags else "Use"
        raise InputError(
            f"{method} uses only the {lags} positive lags before the coarray's first hole, too few for "
            f"{count} sources. {fewer} mesa, which uses every lag."
        )
    return estimate_on_line(_SubspaceFit(coarray_subspace, rooting), matrices, array, count)


@dataclass(frozen=True)
class _SubspaceFit:
    """A method for `estimate_on_line`. Unlike a closure, it equals another of the same parts, so it compiles once."""

    subspace: Callable[..., Array]
    rooting: _Rooting
    settings: tuple[Any, ...] = ()

    def __call__(self, covariance: Array, array: LinearArray, num_sources: int) -> Fit:
        frequencies = self.rooting(self.subspace(covariance, array, num_sources, *self.settings), visible_limit(array))
        return Fit(with_powers(from_grid(frequencies, array), covariance, array), True, Info())


def _signal_subspace(covariance: Array, array: LinearArray, count: int, forward_backward: bool, size: int) -> Array:
    """Return an orthonormal basis of a subarray's signal subspace, with the sensors in their order along the line."""

    def averaged(matrix: Array) -> Array:
        return smoothed(embed(without_gains(matrix, array.gains), grid_of(array)), forward_backward, size)

    if array.gains is None or not (forward_backward or size < array.num_sensors):
        return eigh(averaged(covariance))[1][:, -count:]
    levels = jnp.sqrt(jnp.diagonal(averaged(identity(covariance).astype(covariance.dtype))).real)
    whitened = averaged(covariance) / jnp.outer(levels, levels)
    return orthogonalise(levels[:, None] * eigh(whitened)[1][:, -count:]).basis


def coarray_subspace(covariance: Array, array: LinearArray, num_sources: int) -> Array:
    """Return the leading eigenvectors of the coarray's covariance after forward and backward smoothing.

    That covariance is a multiple of `T^2`, for the Toeplitz matrix T of the lag averages (Liu and Vaidyanathan,
    2015). Ranking T's own eigenvalues by modulus gives the same vectors without squaring the condition number.
    """
    lags = average_lags(without_gains(covariance, array.gains), grid_of(array))
    values, vectors = eigh(toeplitz(lags[: consecutive_lags(array) + 1]))
    return vectors[:, jnp.argsort(jnp.abs(values))[-num_sources:]]


def _esprit_frequencies(signal: Array, visible: float) -> Array:
    """Return ESPRIT's frequencies. It has no spare roots, so it cannot prefer the visible ones."""
    return subspace.esprit(signal)


def consecutive_lags(array: LinearArray) -> int:
    """Return the number of positive lags before the coarray's first hole."""
    step = grid_step(array)
    return sum(lag == place * step for place, lag in enumerate(array.coarray)) - 1


def is_uniform(array: LinearArray) -> bool:
    """Return whether every point of the grid has a sensor."""
    return max(grid_of(array)) < array.num_sensors


def check_uniform(method: str, array: LinearArray) -> None:
    """Refuse anything but a uniform line."""
    check_grid(method, array)
    if not is_uniform(array):
        raise InputError(
            f"{method} needs a uniform array, but {list(array.indices)} has gaps. Use mesa, ss_music or ss_esprit."
        )


@standard_promotion
def count_by_eigenvalues(
    covariance: ArrayLike, num_snapshots: Any, criterion: Literal["mdl", "aic"] = "mdl", *, banded: bool = False
) -> Array:
    """Count the sources in each `(M, M)` covariance by MDL or AIC (Wax and Kailath, 1985); -1 if it is invalid.

    The count is the k below M that minimises `L (M - k) ln(a / g) + c k (2 M - k)`. a and g are the arithmetic and
    geometric means of the M - k smallest eigenvalues, and c is `ln(L) / 2` for MDL and 1 for AIC. Both need at least
    as many snapshots as sensors. With `banded`, the axis before the sensors holds independent bands, whose scores
    are added.

    Examples:
        >>> int(count_by_eigenvalues(jnp.diag(jnp.array([9.0, 4, 1, 1, 1])), 100))
        2
    """
    if criterion not in ("mdl", "aic"):
        raise InputError(f"criterion must be 'mdl' or 'aic'; got {criterion!r}.")
    matrices = jnp.asarray(covariance) * (1 + 0j)
    sensors, snapshots = matrices.shape[-1], jnp.asarray(num_snapshots, matrices.real.dtype)
    num_noise = jnp.arange(1, sensors + 1, dtype=snapshots.dtype)
    penalties = (sensors**2 - num_noise**2) * (jnp.log(snapshots) / 2 if criterion == "mdl" else 1)

    def scores(matrix: Array) -> Array:
        values = eigh(matrix)[0]
        values = jnp.maximum(values, eigenvalue_tolerance(values))
        log_ratios = num_noise * jnp.log(values.cumsum() / num_noise) - jnp.log(values).cumsum()
        return (snapshots * log_ratios + penalties)[::-1]

    def one(matrix: Array) -> Array:
        bands = screen_bands(matrix)
        return jnp.where(bands.valid, jax.vmap(scores, 2)(bands.covariance).sum(0).argmin(), -1).astype(jnp.int32)

    return over_trials(one, matrices.shape[: -2 - banded], matrices)
