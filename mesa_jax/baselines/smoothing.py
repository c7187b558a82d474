"""Forward-backward averaging and spatial smoothing, which restore the rank that coherent sources take away.

Both average copies of the covariance that hold the same directions with other phases between the sources. The noise is
averaged alike, so with known gains or coupling it is no longer white, and the result is whitened again.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax._checks import InputError, checked_flag, whole_number
from mesa_jax._kernels.factorisations import solve, whitener
from mesa_jax._kernels.lanes import adjoint, matmul
from mesa_jax._pytree import known, numpy_for
from mesa_jax.arrays.coordinates import FLAT_WAVELENGTHS
from mesa_jax.arrays.kinds import AnyArray, is_measured
from mesa_jax.arrays.manifold import Manifold, manifold_of


def checked_smoothing(method: str, array: Any, count: int, forward_backward: Any, subarray: Any) -> tuple[bool, int]:
    """Return whether to average backwards on this uniform line, and the number of sensors in a subarray."""
    sensors, forward_backward = array.num_sensors, checked_flag("forward_backward", forward_backward)
    size = sensors if subarray is None else whole_number("subarray", subarray, 2)
    if not count < size <= sensors:
        raise InputError(
            f"subarray is the number of sensors in each subarray, so for {count} sources and {sensors} sensors "
            f"{method} needs one from {count + 1} to {sensors}; got {size}."
        )
    if (forward_backward or size < sensors) and array.position_offsets is not None:
        offsets = known(array.position_offsets)
        if offsets is None or np.ptp(offsets) > 0:
            raise InputError(
                f"{method} with forward_backward or subarray needs a uniform line, and position_offsets take the "
                "sensors off it. Leave them out, or use mesa with Model(correlation=True)."
            )
    return forward_backward, size


def smoothed(matrix: Array, forward_backward: bool, size: int) -> Array:
    """Return the mean covariance of a uniform line's subarrays of this size, and perhaps of their reversals."""
    rows = np.arange(len(matrix) - size + 1)[:, None] + np.arange(size)[None]
    mean = matrix if size == len(matrix) else matrix[rows[:, :, None], rows[:, None]].mean(0)
    return (mean + mean[::-1, ::-1].conj()) / 2 if forward_backward else mean


def check_centro_symmetric(method: str, array: AnyArray) -> None:
    """Refuse an array that does not look the same when it is reflected through its centre. Traced positions pass."""
    needs = f"{method} with forward_backward needs an array that is symmetric about its centre"
    if is_measured(array):
        raise InputError(f"{needs}, and a measured table has no such symmetry.")
    if array.distance:
        raise InputError(f"{needs}, and plane waves. Leave out distance=True.")
    cycles = known(manifold_of(array, float).cycles)
    if cycles is not None and not (matched := _opposite_sensors(cycles)[1]).all():
        raise InputError(
            f"{needs}, as a uniform line, a rectangle or a ring of an even number is. "
            f"Nothing lies opposite sensors {np.flatnonzero(~matched).tolist()} (counted from 0)."
        )


def _opposite_sensors(cycles: Any) -> tuple[Any, Any]:
    """Return the sensor nearest each one's reflection through the array's centre, and whether it lies there."""
    xp = numpy_for(cycles)
    centred = cycles - (cycles.max(0) + cycles.min(0))[None] / 2
    gaps = xp.sqrt(((centred[:, None] + centred[None]) ** 2).sum(2).max(2))
    return gaps.argmin(1), gaps.min(1) < FLAT_WAVELENGTHS * xp.minimum(gaps.max(), 1)


def forward_and_backward(covariance: Array, manifold: Manifold) -> tuple[Array, Array, Array]:
    """Return the whitened averages of `(M, M, bands)` covariances, their whiteners, and whether the array is symmetric.

    Let T be the gains and the coupling, and J swap opposite sensors. Then `B = T J conj(T)^-1` takes the conjugate of
    any steering vector back to that vector, but for a phase. The average is that of R and `B conj(R) B^H`.
    """
    (opposite, matched), eye = _opposite_sensors(manifold.cycles), jnp.eye(len(covariance), dtype=covariance.dtype)
    mixing = eye[..., None] if manifold.coupling is None else manifold.coupling
    mixing = mixing if manifold.gains is None else mixing * manifold.gains[None]

    def in_band(matrix: Array, mixing: Array) -> tuple[Array, Array]:
        back = matmul(mixing, solve(matmul(adjoint(mixing), mixing), adjoint(mixing)).conj()[opposite])
        average, noise = ((each + matmul(matmul(back, each.conj()), adjoint(back))) / 2 for each in (matrix, eye))
        root = whitener(noise)[0]
        return matmul(matmul(root, average), adjoint(root)), root

    return *jax.vmap(in_band, 2, out_axes=2)(covariance, jnp.broadcast_to(mixing, covariance.shape)), matched.all()
