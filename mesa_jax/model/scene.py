"""What the array looks at: sources and noise."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax.linalg.lanes import adjoint, matmul
from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.model.array import LinearArray, as_real
from mesa_jax.model.checks import check_positive
from mesa_jax.model.pytree import known, pytree

# Passes a coherent correlation matrix that was rounded to single precision.
_CORRELATION_TOLERANCE = 1e-5
# An aliasing array sees frequencies beyond 1/2, but one this large is more likely an angle.
_LARGEST_FREQUENCY = 10


@pytree()
@dataclass(frozen=True, init=False, eq=False)
class Scene:
    """Far-field narrowband Gaussian sources in white noise. Its precision is that of `frequencies`.

    Args:
        frequencies: `spacing * sin(angle)` for each source, in cycles per grid step.
        powers: One for all sources, or one each.
        noise_power: The noise power at each sensor.
        correlation: The Hermitian matrix of coefficients `E[x_i conj(x_j)] / sqrt(p_i p_j)`, or None for
            uncorrelated sources. An entry of modulus 1 makes a pair coherent.

    Example:
        >>> Scene([-0.2, 0.1], noise_power=0.1).num_sources
        2
    """

    frequencies: Array
    powers: Array
    noise_power: Array
    correlation: Array | None

    @standard_promotion
    def __init__(self, frequencies: Any, powers: Any = 1.0, noise_power: Any = 1.0, correlation: Any = None) -> None:
        _check_sources(frequencies, powers)
        check_positive("noise_power", noise_power, or_zero=True)
        frequencies = jnp.atleast_1d(as_real(frequencies))
        powers, count = jnp.asarray(powers, frequencies.dtype), frequencies.shape[0]
        if frequencies.ndim != 1:
            raise ValueError(f"frequencies must be a vector; got shape {frequencies.shape}. Use vmap for many scenes.")
        if powers.shape not in ((), (count,)):
            raise ValueError(
                f"powers must be one number, or one for each of {count} sources; got shape {powers.shape}."
            )
        if correlation is not None:
            _check_correlation(correlation, count)
            correlation = jnp.asarray(correlation, jnp.promote_types(frequencies.dtype, jnp.complex64))
        self.__dict__.update(
            frequencies=frequencies,
            powers=jnp.broadcast_to(powers, (count,)),
            noise_power=jnp.asarray(noise_power, frequencies.dtype),
            correlation=correlation,
        )

    @classmethod
    @standard_promotion
    def from_angles(
        cls, angles_deg: Any, snr_db: Any, *, spacing: float = 0.5, powers: Any = 1.0, correlation: Any = None
    ) -> "Scene":
        """Sources at angles from broadside, for an array of this spacing. The noise power is `10^(-snr_db/10)`."""
        check_positive("spacing", spacing)
        concrete = known(angles_deg)
        if concrete is not None and not np.all(np.abs(concrete) <= 90):
            raise ValueError(f"angles_deg must lie within 90 degrees of broadside; got {concrete.tolist()}.")
        frequencies = spacing * jnp.sin(jnp.deg2rad(as_real(angles_deg)))
        return cls(frequencies, powers, 10 ** (-snr_db / 10), correlation)

    @property
    def num_sources(self) -> int:
        """K, the number of sources."""
        return self.frequencies.shape[-1]

    @standard_promotion
    def covariance(self, array: LinearArray) -> Array:
        """The exact covariance `A P A^H + noise_power I` that the array sees."""
        steering = array.steering(self.frequencies)
        if self.correlation is None:
            weighted = steering * self.powers[None]
        else:
            weighted = matmul(steering, self.correlation * jnp.outer(jnp.sqrt(self.powers), jnp.sqrt(self.powers)))
        noise = self.noise_power * jnp.eye(array.num_sensors, dtype=self.noise_power.dtype)
        return matmul(weighted, adjoint(steering)) + noise


def _check_sources(frequencies: Any, powers: Any) -> None:
    places, strengths = known(frequencies), known(powers)
    if places is not None and (places.dtype.kind not in "iuf" or not np.all(np.isfinite(places))):
        raise ValueError(f"frequencies must be finite real numbers; got {places.tolist()}.")
    if places is not None and np.any(np.abs(places) > _LARGEST_FREQUENCY):
        raise ValueError(
            f"frequencies are in cycles per grid step, usually in [-1/2, 1/2); got {places.tolist()}. "
            "For angles in degrees, use Scene.from_angles."
        )
    if strengths is not None and (
        strengths.dtype.kind not in "iuf" or not np.all(np.isfinite(strengths) & (strengths >= 0))
    ):
        raise ValueError(f"powers must be finite and not negative (they are not in dB); got {strengths.tolist()}.")


def _check_correlation(correlation: Any, count: int) -> None:
    shape, matrix = jnp.asarray(correlation).shape, known(correlation)
    if shape != (count, count):
        raise ValueError(f"correlation must be a {count} x {count} matrix of coefficients; got shape {shape}.")
    if matrix is None:
        return
    if not np.allclose(matrix, matrix.conj().T, atol=_CORRELATION_TOLERANCE):
        raise ValueError("correlation must be finite and Hermitian: set entry [j, i] to the conjugate of [i, j].")
    if not np.allclose(np.diagonal(matrix), 1, atol=_CORRELATION_TOLERANCE):
        raise ValueError("correlation must have ones on its diagonal; the sources' strengths go in powers.")
    if np.linalg.eigvalsh(matrix)[0] < -_CORRELATION_TOLERANCE:
        raise ValueError("correlation must be positive semidefinite: no sources have these coefficients at once.")
