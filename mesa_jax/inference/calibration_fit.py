"""`calibrate`: the checks of its inputs and of its result, around the fit in `sensor_responses.py`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax._checks import InputError, checked_flag, warn
from mesa_jax._kernels.compiling import bounded_jit, standard_promotion
from mesa_jax._pytree import is_traced, known, replaced
from mesa_jax.arrays.coordinates import unit_vectors
from mesa_jax.arrays.kinds import AnyArray, band_axis, has_grid, has_positions
from mesa_jax.arrays.manifold import Manifold, manifold_of
from mesa_jax.arrays.sensors import SensorArray
from mesa_jax.inference.calibration import Calibration, GeometricArray, checked_geometric
from mesa_jax.inference.sensor_responses import Responses, fit_responses, fit_with_coupling
from mesa_jax.model.checks import checked_covariance
from mesa_jax.model.normalisation import screen

# Standard errors in radians of phase, or in nepers of gain. The first (6 degrees) already costs a sparse array
# accuracy; at the second (20 degrees) a calibration is no better than none.
_MAX_SILENT_ERROR = 0.1
_MAX_ERROR = 0.35
# The true angle leaves a few percent of a recording unexplained, and one that is a beamwidth out nearly all.
_MAX_UNEXPLAINED = 0.3


@standard_promotion
def calibrate(
    covariances: Any,
    array: AnyArray | Sequence[SensorArray],
    angles_deg: Any,
    *,
    elevations_deg: Any = None,
    position_offsets: bool = False,
    coupling: bool = False,
) -> Calibration:
    """Fit each sensor's gain and phase, and on request its position and coupling, to sources at known angles.

    Minimises `sum_r ln det R_r + tr(R_r^-1 covariance_r)` with `R_r = G A_r diag(p_r) A_r^H G^H + sigma_r I`, where
    every recording, and each of its bands, has its own unknown powers. The starts are in closed form, so phase
    errors of any size are found. It runs in double precision, outside `jit`.

    Args:
        covariances: `(recordings, sensors, sensors)`, or one matrix; with bands, an axis for them before the sensors.
        array: The nominal array. Its gains are ignored; its offsets and coupling are kept unless fitted. Where the
            recordings have different bands, a list of arrays, one for each.
        angles_deg: For each recording, one angle or a list of the angles of uncorrelated sources.
        elevations_deg: Likewise, for a `SensorArray`. By default 0.
        position_offsets: Whether to fit the positions too. That needs at least two different angles.
        coupling: Whether to fit the coupling too, at one frequency. A few angles give a coefficient for each of the
            three shortest distances. More give the whole matrix, if the evidence favours it.

    Raises:
        InputError: If a recording is invalid, or the data cannot determine the unknowns. A result that is
            determined only loosely comes with a warning.

    Examples:
        >>> import mesa_jax as mj
        >>> array = mj.mra(6)
        >>> real = array.with_errors(gains=jnp.exp(1j * jnp.deg2rad(jnp.array([0, 30, -120, 75, 160, -10]))))
        >>> covariances = [mj.Scene.from_angles([angle], snr_db=10).covariance(real) for angle in (-30, 20)]
        >>> [round(float(phase)) for phase in calibrate(covariances, array, [-30, 20]).phases_deg]
        [0, 30, -120, 75, 160, -10]
    """
    if not isinstance(position_offsets, bool | np.bool_):
        raise InputError("position_offsets says whether to fit them: pass True or False. Known ones go in the array.")
    if is_traced((covariances, array, angles_deg)):
        raise InputError("calibrate inspects its data, so call it outside jit, vmap and grad.")
    array, matrices, band_recordings, precision = _as_bands(covariances, array)
    if band_axis(array) and (checked_flag("coupling", coupling) or getattr(array.coupling, "ndim", 0) > 2):
        raise InputError("Coupling changes with frequency, so calibrate it at one, with an array that has no bands.")
    single = np.ndim(covariances[0]) == 1 + len(band_axis(array))  # one recording, with no axis of its own
    if single:
        angles_deg, elevations_deg = [angles_deg], None if elevations_deg is None else [elevations_deg]
    directions = _known_directions(array, angles_deg, elevations_deg, band_recordings[-1] + 1)
    if position_offsets and np.array_equal(np.nanmin(directions, (0, 1)), np.nanmax(directions, (0, 1))):
        raise InputError(
            "One direction cannot determine position offsets: it cannot tell them from phases. "
            "Record at two or more angles far apart, or fit gains and phases alone."
        )
    movable_axes = _movable_axes(array, directions.shape[2]) if position_offsets else ()
    with jax.enable_x64(True):
        towards = np.moveaxis(directions[band_recordings], 0, 2)
        used, manifold = ~np.isnan(towards[:, 0]), _nominal_manifold(array, towards.shape[1], len(band_recordings))
        covariance = _normalised(matrices, band_recordings)
        fit = fit_with_coupling if checked_flag("coupling", coupling) else fit_responses
        fitted = jax.device_get(fit(covariance, manifold, np.nan_to_num(towards, nan=0.5), used, movable_axes))
    residual, signal = (np.bincount(band_recordings, part) for part in (fitted.residual_energy, fitted.signal_energy))
    _check_recordings(residual / signal)
    _check_errors(fitted.errors, float(fitted.coupling_error))
    return _as_calibration(fitted, array, movable_axes, precision)


def _as_bands(covariances: Any, array: Any) -> tuple[GeometricArray, np.ndarray, np.ndarray, Any]:
    """Lay all the recordings' bands in one row.

    Returns:
        The array with those bands, their covariances, the recording that each belongs to, and the input's precision.
    """
    if isinstance(array, list | tuple):
        if len(array) != len(covariances) or not all(has_positions(one) and band_axis(one) for one in array):
            raise InputError("A list of arrays needs one SensorArray with bands for each recording.")
        if not all(np.array_equal(one.positions, array[0].positions) for one in array):
            raise InputError("The arrays in a list may differ in their wavelengths only.")
        arrays, recordings = list(array), list(covariances)
    else:
        array = checked_geometric(array)
        shape, rank = checked_covariance(covariances, array).shape, 2 + len(band_axis(array))
        if len(shape) > rank + 1 or 0 in shape:
            raise InputError(f"covariances must have one axis of recordings at most; got shape {shape}.")
        recordings = [covariances] if len(shape) == rank else list(covariances)
        arrays = [array] * len(recordings)
    precision = np.result_type(*{checked_covariance(*pair).dtype for pair in zip(recordings, arrays, strict=True)})
    array, sensors = arrays[0], arrays[0].num_sensors
    stacks = [np.asarray(recording, complex).reshape(-1, sensors, sensors) for recording in recordings]
    if band_axis(array):
        array = replaced(array, wavelengths=np.concatenate([one.wavelengths for one in arrays]))
    band_recordings = np.repeat(np.arange(len(stacks)), [len(stack) for stack in stacks])
    return array, np.concatenate(stacks), band_recordings, precision


def _known_directions(array: AnyArray, angles_deg: Any, elevations_deg: Any, count: int) -> np.ndarray:
    """Return the sources' `(recordings, sources, components)` directions, without repeats and padded with NaN."""
    on_line = has_grid(array)
    if on_line and elevations_deg is not None:
        raise InputError("A LinearArray measures one angle, from broadside, so it takes no elevations_deg.")
    azimuths = _checked_angles("angles_deg", angles_deg, count, 90 if on_line else 360)
    heights = (
        [0 * row for row in azimuths]
        if elevations_deg is None
        else _checked_angles("elevations_deg", elevations_deg, count, 90)
    )
    padded = np.full((count, max(row.size for row in azimuths), 3), np.nan)
    for number, (row, height) in enumerate(zip(azimuths, heights, strict=True)):
        if height.size not in (1, row.size):
            raise InputError(f"Recording {number} has {row.size} angles but {height.size} elevations.")
        with jax.enable_x64(True):
            distinct = np.unique(unit_vectors(jnp.asarray(row, float), height.squeeze()), axis=0)
        padded[number, : len(distinct)] = distinct
    return padded[..., 1:2] if on_line else padded[..., : 2 if elevations_deg is None else 3]


def _checked_angles(name: str, values: Any, count: int, limit: int) -> list[np.ndarray]:
    """Return a vector of angles for each of `count` recordings, after checking that they are within the limit."""
    listed = isinstance(values, list | tuple | range) or np.ndim(values) > 0
    rows = [np.atleast_1d(np.asarray(known(row))) for row in (values if listed else [values])]
    if len(rows) != count:
        raise InputError(
            f"There are {count} recordings but {len(rows)} entries in {name}. Give one angle for each "
            "recording, or for each a list of its sources' angles, such as [[-20, 30], [10]]."
        )
    for number, row in enumerate(rows):
        if row.ndim != 1 or row.size == 0 or row.dtype.kind not in "iuf" or not np.all(np.abs(row) <= limit):
            raise InputError(f"Recording {number} needs one or more {name} within {limit} degrees; got {row.tolist()}.")
    return rows


def _movable_axes(array: GeometricArray, components: int) -> tuple[bool, ...]:
    """Mark the axes along which sensors may have moved: those on which their positions are given."""
    if has_grid(array):
        return (True,)
    axes = (False, True, False) if array.positions.ndim == 1 else (True, True, array.positions.shape[1] == 3)
    return axes[:components]


def _nominal_manifold(array: AnyArray, components: int, bands: int) -> Manifold:
    """Return the array's manifold in this many bands, with no gains and no limit on the directions."""
    array = replaced(array, gains=None, elevation=components == 3, distance=False)
    manifold = manifold_of(array, float, diffuse=bool(band_axis(array)))
    cycles = jnp.broadcast_to(manifold.cycles, (*manifold.cycles.shape[:2], bands))
    return replaced(manifold, cycles=cycles, normal=None, sector=None)


_screen_each = bounded_jit(jax.vmap(screen))


def _normalised(matrices: np.ndarray, band_recordings: np.ndarray) -> Array:
    """Return the normalised `(M, M, bands)` covariances, after refusing recordings with an invalid one."""
    screened = _screen_each(matrices)
    if invalid := np.unique(band_recordings[~np.asarray(screened.valid)]).tolist():
        raise InputError(
            f"Recordings {invalid} (counted from 0) are invalid: the covariance is not finite, all zeros, "
            "not Hermitian or clearly indefinite. Leave them out."
        )
    return jnp.moveaxis(screened.covariance, 0, 2)


def _check_recordings(unexplained: np.ndarray) -> None:
    """Warn of the recordings that the fit does not explain, and refuse unless it explains most of them."""
    misfits = np.flatnonzero(unexplained > _MAX_UNEXPLAINED).tolist()
    cause = (
        f"recordings {misfits} (counted from 0) are not explained by sources at their angles. Check those angles, "
        "their signs, the array's geometry and that the sources are strong enough and uncorrelated."
    )
    if 2 * len(misfits) >= len(unexplained):
        raise InputError(f"These recordings cannot determine the calibration: {cause}")
    if misfits:
        warn(f"The calibration is in doubt: {cause}")


def _check_errors(errors: np.ndarray, coupling_error: float) -> None:
    """Refuse or warn if the largest standard error, over each kind of unknown and each channel, is too large."""
    if not coupling_error <= _MAX_ERROR:
        raise InputError("These recordings cannot determine the coupling. Add recordings, at angles further apart.")
    errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
    kind, channel = np.unravel_index(errors.argmax(), errors.shape)
    worst = errors[kind, channel]
    name, factor, unit = [
        ("gain", 20 / np.log(10), "dB"),
        ("phase", 180 / np.pi, "degrees"),
        ("position offset", 1 / (2 * np.pi), "wavelengths"),
    ][min(kind, 2)]
    size = f"a standard error of {worst * factor:.2g} {unit}" if np.isfinite(worst) else "no bound on its error"
    advice = (
        f"the {name} of channel {channel} has {size}. Check that every channel receives the sources, "
        "then add recordings, longer or stronger ones, at angles further apart."
    )
    if worst > _MAX_ERROR:
        raise InputError(f"These recordings cannot determine the calibration: {advice}")
    if worst > _MAX_SILENT_ERROR:
        warn(f"These recordings determine the calibration poorly: {advice}")


def _as_calibration(
    fitted: Responses, array: GeometricArray, movable_axes: tuple[bool, ...], precision: Any
) -> Calibration:
    """Convert fitted responses to a `Calibration`, in the array's own units and the input's precision."""
    levels, phases = fitted.values[:2]
    logs, coupling = levels + 1j * phases, None if fitted.coupling is None else np.asarray(fitted.coupling[..., 0])
    if coupling is not None and array.coupling is None:  # its diagonal belongs to the gains
        logs, coupling = logs + np.log(np.diagonal(coupling)), coupling / np.diagonal(coupling)[None]
    gains = np.exp(logs - logs.real.mean() - 1j * logs.imag[0]).astype(precision)
    build = partial(Calibration, coupling=None if coupling is None else coupling.astype(precision))
    shifts, real = np.asarray(fitted.values[2 : 2 + len(movable_axes)]).T / (2 * np.pi), jnp.finfo(precision).dtype
    if has_grid(array):
        if not movable_axes:
            return build(array.indices, array.spacing, gains, array.position_offsets)
        moved = shifts[:, 0] + (0 if array.position_offsets is None else np.asarray(array.position_offsets))
        return build(array.indices, array.spacing, gains, (moved - moved.mean()).astype(real))
    lengths, offsets = np.asarray(array.wavelengths), None
    if movable_axes:
        shifts = np.pad(shifts * lengths.min(), ((0, 0), (0, 3 - len(movable_axes)))).astype(real)
        offsets = shifts[:, 1] if array.positions.ndim == 1 else shifts[:, : array.positions.shape[1]]
    wavelengths = np.array([lengths.min(), lengths.max()]) if lengths.ndim else lengths
    return build(None, None, gains, offsets, positions=array.positions, wavelengths=wavelengths)
