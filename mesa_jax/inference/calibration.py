"""An array's gains, phases and position offsets, from recordings of sources at known angles."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mesa_jax.inference.calibration_fit import fit_responses
from mesa_jax.inference.calibration_model import Recordings
from mesa_jax.linalg.promotion import standard_promotion
from mesa_jax.model.array import LinearArray, quiet_array
from mesa_jax.model.checks import check_array, checked_covariance, whole_number
from mesa_jax.model.frame import screen
from mesa_jax.model.pytree import known, pytree

# Standard errors in radians of phase, or in nepers of gain. The first (6 degrees) already costs a sparse array
# accuracy; at the second (20 degrees) a calibration is no better than none.
_DOUBTFUL_ERROR = 0.1
_USELESS_ERROR = 0.35
# The true angle leaves a few percent of a recording unexplained, and one that is a beamwidth out nearly all.
_MOST_UNEXPLAINED = 0.3
# The spacing in wavelengths follows the carrier, which is measured anew for each recording.
_SPACING_TOLERANCE = 0.01


@pytree("indices", "spacing")
@dataclass(frozen=True, init=False, eq=False)
class Calibration:
    """The measured response of one array, in channel order. `calibrate` returns it.

    Attributes:
        indices: Those of the array it belongs to.
        spacing: Likewise.
        gains: Complex. From `calibrate`, their moduli have a geometric mean of 1 and the first has no phase.
        position_offsets: In wavelengths, or None. Those fitted by `calibrate` sum to zero.
    """

    indices: tuple[int, ...]
    spacing: float
    gains: Array
    position_offsets: Array | None

    def __init__(self, indices: Iterable[int], spacing: float, gains: Any, position_offsets: Any = None) -> None:
        if gains is None:
            raise ValueError("A calibration needs gains, one a sensor.")
        self.__dict__.update(quiet_array(indices, spacing, position_offsets, gains).__dict__)

    @property
    @standard_promotion
    def gains_db(self) -> Array:
        """`20 log10 |gains|`."""
        return 20 * jnp.log10(jnp.abs(self.gains))

    @property
    @standard_promotion
    def phases_deg(self) -> Array:
        """The phases of the gains."""
        return jnp.angle(self.gains, deg=True)

    @standard_promotion
    def apply(self, array: LinearArray, *, channels: Iterable[int] | None = None) -> LinearArray:
        """The array with these gains and offsets in place of its own.

        Args:
            array: All the channels that were calibrated, in the same order. Another array is refused.
            channels: The channels to keep, counted from 0. By default all.
        """
        check_array(array)
        if np.subtract(array.indices, array.indices[0]).tolist() != [i - self.indices[0] for i in self.indices]:
            raise ValueError(
                f"The calibration is for sensors at {list(self.indices)}, but the array has {list(array.indices)}. "
                "Describe all the calibrated channels in their order, and pick a subset with channels."
            )
        ratio = array.spacing / self.spacing
        if abs(ratio - 1) > _SPACING_TOLERANCE:
            raise ValueError(
                f"The calibration was made at a spacing of {self.spacing:g} wavelengths, but the array has "
                f"{array.spacing:g}. Correct the spacing, or calibrate again at this frequency."
            )
        offsets = None if self.position_offsets is None else self.position_offsets * ratio
        if channels is None:
            return array.with_errors(gains=self.gains, position_offsets=offsets)
        kept = np.array([whole_number("a channel", channel, 0) for channel in channels], int)
        if (kept >= array.num_sensors).any() or len(set(kept)) < len(kept):
            raise ValueError(f"channels must be distinct and from 0 to {array.num_sensors - 1}; got {kept.tolist()}.")
        subset = LinearArray([array.indices[channel] for channel in kept], array.spacing)
        return subset.with_errors(gains=self.gains[kept], position_offsets=None if offsets is None else offsets[kept])


@standard_promotion
def calibrate(
    covariances: ArrayLike, array: LinearArray, angles_deg: Any, *, position_offsets: bool = False
) -> Calibration:
    """Fit each sensor's gain and phase, and on request its position, to recordings of sources at known angles.

    Minimises `sum_r ln det R_r + tr(R_r^-1 covariance_r)` with `R_r = G A_r diag(p_r) A_r^H G^H + sigma_r I`, where
    every recording has its own unknown powers. Optax descends from closed-form starts, one of them that of
    Friedlander and Weiss (1991), so phase errors of any size are found. It runs in double precision, outside `jit`.

    Args:
        covariances: `(recordings, sensors, sensors)`, or one matrix.
        array: The nominal array. Its gains are ignored; its offsets are kept unless they are fitted.
        angles_deg: For each recording, one angle or a list of the angles of uncorrelated sources.
        position_offsets: Whether to fit the positions too. That needs at least two different angles.

    Raises:
        ValueError: If a recording is invalid, or the data cannot determine what was asked. A result that is
            determined only loosely comes with a warning.

    Example:
        >>> import mesa_jax as mj
        >>> array = mj.mra(6)
        >>> real = array.with_errors(gains=jnp.exp(1j * jnp.deg2rad(jnp.array([0, 30, -120, 75, 160, -10]))))
        >>> covariances = [mj.Scene.from_angles([angle], snr_db=10).covariance(real) for angle in (-30, 20)]
        >>> [round(float(phase)) for phase in calibrate(covariances, array, [-30, 20]).phases_deg]
        [0, 30, -120, 75, 160, -10]
    """
    if not isinstance(position_offsets, bool | np.bool_):
        raise ValueError("position_offsets says whether to fit them: pass True or False. Known ones go in the array.")
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((covariances, array, angles_deg))):
        raise ValueError("calibrate inspects its data, so call it outside jit, vmap and grad.")
    precision = checked_covariance(covariances, array).dtype
    matrices = np.asarray(covariances, complex)
    if matrices.ndim > 3 or matrices.size == 0:
        raise ValueError(f"covariances must have shape (recordings, sensors, sensors); got {matrices.shape}.")
    angles = _padded_angles([angles_deg] if matrices.ndim == 2 else angles_deg, matrices[..., 0, 0].size)
    sines = np.sin(np.deg2rad(angles))
    if position_offsets and np.nanmin(sines) == np.nanmax(sines):
        raise ValueError(
            "One direction cannot determine position offsets: it cannot tell them from phases. "
            "Record at two or more angles far apart, or fit gains and phases alone."
        )
    with jax.enable_x64(True):
        recordings = Recordings(_normalised(matrices), jnp.nan_to_num(sines), jnp.asarray(~np.isnan(sines)))
        fitted, errors, unexplained = jax.device_get(fit_responses(recordings, array, bool(position_offsets)))
    _judge_recordings(unexplained)
    _judge_errors(errors)
    levels, phases = fitted[0] - fitted[0].mean(), fitted[1] - fitted[1, 0]
    offsets = array.position_offsets
    if position_offsets:
        moved = fitted[2] / (2 * np.pi) + (0 if offsets is None else np.asarray(offsets))
        offsets = jnp.asarray(moved - moved.mean(), jnp.finfo(precision).dtype)
    return Calibration(array.indices, array.spacing, np.exp(levels + 1j * phases).astype(precision), offsets)


def _padded_angles(angles_deg: Any, count: int) -> np.ndarray:
    """One row a recording, filled up with NaN."""
    listed = isinstance(angles_deg, list | tuple | range) or np.ndim(angles_deg) > 0
    rows = [np.atleast_1d(np.asarray(known(row))) for row in (angles_deg if listed else [angles_deg])]
    if len(rows) != count:
        raise ValueError(
            f"There are {count} recordings but {len(rows)} entries in angles_deg. Give one angle for each "
            "recording, or for each a list of its sources' angles, such as [[-20, 30], [10]]."
        )
    padded = np.full((count, max(row.size for row in rows)), np.nan)
    for number, row in enumerate(rows):
        if row.ndim != 1 or row.size == 0 or row.dtype.kind not in "iuf" or not np.all(np.abs(row) <= 90):
            raise ValueError(
                f"Recording {number} needs one or more angles within 90 degrees of broadside; got {row.tolist()}."
            )
        distinct = np.unique(row)
        padded[number, : distinct.size] = distinct
    return padded


_screen_each = jax.jit(jax.vmap(screen))


def _normalised(matrices: np.ndarray) -> Array:
    screened = _screen_each(matrices.reshape(-1, *matrices.shape[-2:]))
    if invalid := np.flatnonzero(~np.asarray(screened.valid)).tolist():
        raise ValueError(
            f"Recordings {invalid} (counted from 0) are invalid: the covariance is not finite, all zeros, "
            "not Hermitian or clearly indefinite. Leave them out."
        )
    return screened.covariance


def _judge_recordings(unexplained: np.ndarray) -> None:
    """Name the recordings that disagree with the fit, and refuse unless most of them agree."""
    misfits = np.flatnonzero(unexplained > _MOST_UNEXPLAINED).tolist()
    cause = (
        f"recordings {misfits} (counted from 0) are not explained by sources at their angles. Check those angles, "
        "their signs, the array's indices and that the sources are strong enough and uncorrelated."
    )
    if 2 * len(misfits) >= len(unexplained):
        raise ValueError(f"These recordings cannot determine the calibration: {cause}")
    if misfits:
        warnings.warn(f"The calibration is in doubt: {cause}", stacklevel=3)


def _judge_errors(errors: np.ndarray) -> None:
    """Refuse or warn by the largest standard error, given for each kind of unknown and each channel."""
    errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
    kind, channel = np.unravel_index(errors.argmax(), errors.shape)
    worst = errors[kind, channel]
    name, factor, unit = [
        ("gain", 20 / np.log(10), "dB"),
        ("phase", 180 / np.pi, "degrees"),
        ("position offset", 1 / (2 * np.pi), "wavelengths"),
    ][kind]
    size = f"a standard error of {worst * factor:.2g} {unit}" if np.isfinite(worst) else "no bound on its error"
    advice = (
        f"the {name} of channel {channel} has {size}. Check that every channel hears the sources, "
        "then add recordings, longer or stronger ones, at angles further apart."
    )
    if worst > _USELESS_ERROR:
        raise ValueError(f"These recordings cannot determine the calibration: {advice}")
    if worst > _DOUBTFUL_ERROR:
        warnings.warn(f"These recordings determine the calibration poorly: {advice}", stacklevel=3)
