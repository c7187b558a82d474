"""A spatial spectrum that needs no source count: the likelihood, maximised over powers on a grid."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mesa_jax.linalg.dense import whitener
from mesa_jax.linalg.lanes import abs2, adjoint, identity, matmul
from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.linalg.sharding import varying_with
from mesa_jax.model.array import LinearArray, as_real, from_origin, grid_step, highest_frequency, wrap
from mesa_jax.model.checks import checked_covariance
from mesa_jax.model.frame import over_trials, screen
from mesa_jax.model.pytree import known

# Cells in a beamwidth (1/N): a source between two cells is then fitted to about -40 dB.
_CELLS_PER_BEAMWIDTH = 8
# A short array still gets cells of about half a degree.
_LEAST_CELLS = 256
# Plotted points in a cell, enough for a smooth peak.
_POINTS_PER_CELL = 4
# A peak's standard deviation in cells, so that a source shared by neighbouring cells shows its whole power.
_PEAK_WIDTH = 1.2
# By then each source has gathered into a few cells, even with twice as many sources as sensors.
_ITERATIONS = 200
# Added to the normalised covariance: the grid cannot fit anything weaker, and single precision cannot invert it.
_LOADING = 1e-4


class Spectrum(NamedTuple):
    """`powers`, of shape `(..., points)` and in the input's units, at the `(points,)` frequencies and angles."""

    frequencies: Array
    angles_deg: Array
    powers: Array


@standard_promotion
def spectrum(covariance: ArrayLike, array: LinearArray, *, angles_deg: ArrayLike | None = None) -> Spectrum:
    """Power against direction, from the data alone. It works with more sources than sensors and with one snapshot.

    Each cell of a grid gets a power by the fixed point of sparse Bayesian learning (Gerstoft and others, 2016),
    `p <- p (a^H R^-1 covariance R^-1 a) / (a^H R^-1 a)`, and the noise likewise. Each cell is drawn as a narrow
    peak over a floor of `noise / sensors`. A peak's height is about its source's power; its width says nothing.

    Args:
        covariance: `(..., sensors, sensors)`. An invalid trial gives NaN.
        array: The sensors. Gains and offsets are used exactly.
        angles_deg: Where to evaluate it. By default, finely over every direction that the array tells apart.

    Example:
        >>> from mesa_jax import Scene, mra
        >>> result = spectrum(Scene.from_angles([20], snr_db=10).covariance(mra(6)), mra(6))
        >>> round(float(result.angles_deg[result.powers.argmax()]))
        20
    """
    covariance = checked_covariance(covariance, array)
    real = jnp.finfo(covariance.dtype).dtype
    if angles_deg is None:
        edge, cells = _grid(array)
        frequencies = jnp.linspace(-edge, edge, _POINTS_PER_CELL * cells + 1, dtype=real)
        angles = array.to_angles_deg(frequencies)
    else:
        angles, concrete = jnp.atleast_1d(as_real(angles_deg)).astype(real), known(angles_deg)
        if angles.ndim != 1 or (concrete is not None and not (abs(concrete) <= 90).all()):
            raise ValueError("angles_deg must be a vector of angles within 90 degrees of broadside.")
        frequencies = array.to_frequencies(angles)
    return Spectrum(frequencies, angles, _powers_at(frequencies, covariance, array))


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
    gain = abs2(steering[:, 0]).mean()
    distances = wrap(step * (frequencies[:, None] - centres[None])) / step
    peaks = jnp.exp(-0.5 * (distances / (_PEAK_WIDTH * width)) ** 2)

    def one(matrix: Array) -> Array:
        screened = screen(matrix)
        powers, noise_power = _fit_cells(screened.covariance, steering * lax.rsqrt(gain))
        curve = matmul(peaks, powers[:, None])[:, 0] + noise_power / array.num_sensors
        return jnp.where(screened.valid, curve * (screened.scale / gain), jnp.nan)

    return over_trials(one, covariance.shape[:-2], covariance)


def _fit_cells(covariance: Array, steering: Array) -> tuple[Array, Array]:
    """The power in each cell and the noise power, for a normalised covariance."""
    eye = identity(covariance)
    loaded = covariance + _LOADING * eye

    def update(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        powers, noise_power = state
        root = whitener(matmul(steering * powers[None], adjoint(steering)) + noise_power * eye)[0]
        whitened = matmul(matmul(root, loaded), adjoint(root))

        def seen_and_expected(vectors: Array) -> tuple[Array, Array]:
            return jnp.maximum((vectors.conj() * matmul(whitened, vectors)).real.sum(0), 0), abs2(vectors).sum(0)

        seen, expected = seen_and_expected(matmul(root, steering))
        noise_seen, noise_expected = seen_and_expected(root)
        return powers * seen / expected, jnp.maximum(noise_power * noise_seen.sum() / noise_expected.sum(), _LOADING)

    # Equal powers in every cell look like white noise, so the cells start with little and the noise with the rest.
    cells = steering.shape[1]
    start = jnp.full(cells, 1e-3 / cells, eye.dtype), jnp.ones((), eye.dtype)
    return lax.fori_loop(0, _ITERATIONS, update, varying_with(covariance, start))
