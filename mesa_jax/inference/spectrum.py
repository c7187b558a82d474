"""A spatial spectrum that needs no source count: the likelihood, maximised over powers on a grid."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from mesa_jax.arrays.linear import LinearArray, as_real, from_origin, grid_step, highest_frequency, wrap
from mesa_jax.arrays.sensors import AnyArray
from mesa_jax.baselines.cells import Schedule, fit_cells
from mesa_jax.estimates.checks import checked_covariance
from mesa_jax.estimates.frame import over_trials, screen
from mesa_jax.inference.sky import default_axes, powers_towards, sizes_for
from mesa_jax.linalg.lanes import abs2, matmul
from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.pytree import Triple, known

# Cells in a beamwidth (1/N): a source between two cells is then fitted to about -40 dB.
_CELLS_PER_BEAMWIDTH = 8
# A short array still gets cells of about half a degree.
_LEAST_CELLS = 256
# Plotted points in a cell, enough for a smooth peak.
_POINTS_PER_CELL = 4
# A peak's standard deviation in cells, so that a source shared by neighbouring cells shows its whole power.
_PEAK_WIDTH = 1.2
# By then each source has gathered into a few cells, even with twice as many sources as sensors. Equal powers in every
# cell look like white noise, so the cells start with little.
_SCHEDULE = Schedule(iterations=200, first_share=1e-3)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spectrum(Triple):
    """Power against direction.

    Attributes:
        frequencies: `(A,)`; None for a `SensorArray`.
        angles_deg: `(A,)`: azimuths.
        powers: `(..., A)`, or `(..., E, A)` with elevation; in the input's units, summed over bands.
        elevations_deg: `(E,)`, for an array with `elevation=True`.
    """

    frequencies: Array
    angles_deg: Array
    powers: Array
    elevations_deg: Array | None = None


@standard_promotion
def spectrum(
    covariance: ArrayLike,
    array: AnyArray,
    *,
    angles_deg: ArrayLike | None = None,
    elevations_deg: ArrayLike | None = None,
) -> Spectrum:
    """Power against direction, from the data alone. It works with more sources than sensors and with one snapshot.

    Each cell of a grid gets a power by the fixed point of sparse Bayesian learning (Gerstoft and others, 2016),
    `p <- p (a^H R^-1 covariance R^-1 a) / (a^H R^-1 a)`, and the noise likewise. Each cell is drawn as a narrow
    peak over a floor of `noise / sensors`. A peak's height is about its source's power; its width says nothing.
    Bands have their own powers, and their own white and diffuse noise, and are drawn towards the same few cells.

    Args:
        covariance: `(..., sensors, sensors)`, after any bands. An invalid trial gives NaN.
        array: The sensors. Gains and offsets are used exactly. A `SensorArray`'s grid follows from its aperture, so
            close over it under `jit`: a traced one gives NaN beyond 32 wavelengths, or 6 with elevation.
        angles_deg: Where to evaluate it. By default, finely over every direction that the array tells apart.
        elevations_deg: Likewise. With neither given, the power is zero outside the half space that is reported.

    Example:
        >>> from mesa_jax import Scene, mra
        >>> result = spectrum(Scene.from_angles([20], snr_db=10).covariance(mra(6)), mra(6))
        >>> round(float(result.angles_deg[result.powers.argmax()]))
        20
    """
    covariance = checked_covariance(covariance, array)
    real = jnp.finfo(covariance.dtype).dtype
    if elevations_deg is not None and not array.elevation:
        raise ValueError("elevations_deg needs a SensorArray or a MeasuredArray with elevation=True.")
    if not isinstance(array, LinearArray):
        sizes, whole = sizes_for(array), angles_deg is None and elevations_deg is None
        around, up = default_axes(array, sizes)
        angles = _axis("angles_deg", around if angles_deg is None else angles_deg, 360, "+x", real)
        up_deg = up if elevations_deg is None else elevations_deg
        elevations = None if up_deg is None else _axis("elevations_deg", up_deg, 90, "the xy plane", real)
        powers = powers_towards(angles, elevations, covariance, array, sizes, whole)
        return Spectrum(None, angles, powers, elevations)  # type: ignore[arg-type]
    if angles_deg is None:
        edge, cells = _grid(array)
        frequencies = jnp.linspace(-edge, edge, _POINTS_PER_CELL * cells + 1, dtype=real)
        angles = array.to_angles_deg(frequencies)
    else:
        angles = _axis("angles_deg", angles_deg, 90, "broadside", real)
        frequencies = array.to_frequencies(angles)
    return Spectrum(frequencies, angles, _powers_at(frequencies, covariance, array))


def _axis(name: str, values: ArrayLike, limit: int, origin: str, real: DTypeLike) -> Array:
    angles, concrete = jnp.atleast_1d(as_real(values)).astype(real), known(values)
    if angles.ndim != 1 or (concrete is not None and not (abs(concrete) <= limit).all()):
        raise ValueError(f"{name} must be a vector of angles within {limit} degrees of {origin}.")
    return angles


def _grid(array: LinearArray) -> tuple[float, int]:
    """The highest frequency that is visible and unambiguous, and the number of cells up to it on both sides."""
    edge = highest_frequency(array)
    return edge, max(_LEAST_CELLS, math.ceil(2 * edge * array.aperture * _CELLS_PER_BEAMWIDTH))


@jax.jit
def _powers_at(frequencies: Array, covariance: Array, array: LinearArray) -> Array:
    edge, cells = _grid(array)
    width, step = 2 * edge / cells, grid_step(array)
    centres = (jnp.arange(cells, dtype=frequencies.dtype) + 0.5) * width - edge
    steering = from_origin(array).steering(centres)
    gain = abs2(steering).mean()
    distances = wrap(step * (frequencies[:, None] - centres[None])) / step
    peaks = jnp.exp(-0.5 * (distances / (_PEAK_WIDTH * width)) ** 2)

    def one(matrix: Array) -> Array:
        screened = screen(matrix)
        powers, noise_power = fit_cells(screened.covariance[None], steering[None] * lax.rsqrt(gain), None, _SCHEDULE)
        curve = matmul(peaks, powers.T)[:, 0] + noise_power[0] / array.num_sensors
        return jnp.where(screened.valid, curve * (screened.scale / gain), jnp.nan)

    return over_trials(one, covariance.shape[:-2], covariance)
