"""The errors of each trial, in NumPy, from stored trials whose sources `simulation/pairing.py` has paired.

On a `LinearArray` an error is a difference of frequencies round their circle, and on any other array the angle between
two directions.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mesa_jax.arrays.coordinates import angles_between, as_directions, mirrored, towards, wrap_deg
from mesa_jax.model.estimate import Z_95
from mesa_jax.studies.arrays import FieldOfView
from mesa_jax.studies.records import StudyRecord, Trials

# The level of every interval that a study reports or tests. `Z_95` is its normal quantile.
CONFIDENCE = 0.95
# A trial with no finite estimate counts as half the circle off for each source, so that failing never lowers an RMSE.
_FAILED_ERROR, _FAILED_ERROR_DEG = 0.5, 180.0


class Errors(NamedTuple):
    """`(trials, K)` arrays, in the array's own unit unless named `_deg`.

    Attributes:
        failed: `(trials, 1)`: whether the trial has no finite estimate.
        vectors: Each error along a last axis: of length 1 in frequency, and 2 in the plane that touches the sphere.
        errors_deg: The errors of the angles that were returned.
        crb: The Cramer-Rao bound on each squared error.
        crb_deg: The same, in squared degrees.
        nearest_gaps: The distance from each true source to its nearest neighbour.
        flipped: Whether the source was returned at the other endfire, or as its mirror image.
        covered: The share of the source's intervals that hold the truth, or None without standard errors.
    """

    failed: np.ndarray
    vectors: np.ndarray
    errors_deg: np.ndarray
    crb: np.ndarray
    crb_deg: np.ndarray
    nearest_gaps: np.ndarray
    flipped: np.ndarray
    covered: np.ndarray | None


class FrequencyMetric(NamedTuple):
    """Errors in frequency, for a `LinearArray`."""

    aperture: int
    spacing: float

    @property
    def fields(self) -> tuple[str, ...]:
        """The fields of `Trials` that must be stored."""
        return ("errors", "errors_deg", "frequencies", "true_frequencies", "crb")

    @property
    def half_beamwidth(self) -> float:
        """The error above which a source is an outlier."""
        return 0.5 / self.aperture

    def errors(self, trials: Trials) -> Errors:
        """Return the errors of these paired trials."""
        # NumPy is several times faster over pairs of sources when the trials are contiguous.
        failed, truth = _failed(trials), trials.true_frequencies.astype(float, order="F")
        errors = np.where(failed, _FAILED_ERROR, trials.errors.astype(float))
        errors_deg = np.where(failed, _FAILED_ERROR_DEG, trials.errors_deg.astype(float))
        returned = self.spacing * np.sin(np.radians(to_angles_deg(truth, self.spacing) + errors_deg))
        slopes = self.spacing**2 - truth**2  # (df / d angle)^2
        crb_deg = np.full(slopes.shape, np.inf)
        np.divide(trials.crb * math.degrees(1) ** 2, slopes, out=crb_deg, where=slopes > 0)
        differences = truth[:, :, None] - truth[:, None]
        return Errors(
            failed=failed,
            vectors=errors[..., None],
            errors_deg=errors_deg,
            crb=trials.crb,
            crb_deg=crb_deg,
            nearest_gaps=_nearest_gaps(np.abs(differences - np.round(differences)), period=1),
            flipped=(np.abs(errors) <= self.half_beamwidth) & (np.abs(returned - truth) > 0.5),
            covered=_covered(trials, [errors_deg]),
        )


class AngleMetric(NamedTuple):
    """Errors as angles between directions, for any array other than a `LinearArray`."""

    view: FieldOfView

    @property
    def fields(self) -> tuple[str, ...]:
        """The fields of `Trials` that must be stored."""
        return ("errors", "angles_deg", "true_angles_deg", "crb")

    @property
    def half_beamwidth(self) -> float:
        """The error above which a source is an outlier."""
        return self.view.beamwidth_deg / 2

    def errors(self, trials: Trials) -> Errors:
        """Return the errors of these paired trials."""
        estimates = _directions(trials.angles_deg, trials.elevations_deg)
        truth = _directions(trials.true_angles_deg, trials.true_elevations_deg)
        failed = _failed(trials)
        sizes = np.where(failed, _FAILED_ERROR_DEG, np.abs(trials.errors.astype(float)))
        units, true_units = towards(estimates), towards(truth)
        sideways, upwards = as_directions(truth[..., 0] + 90), as_directions(truth[..., 0], truth[..., 1] + 90)
        bearing = np.nan_to_num(np.arctan2(*(np.sum(units * towards(axis), axis=2) for axis in (upwards, sideways))))
        # A flip can spoil the pairing, so any estimate may be a source's mirror image.
        images = mirrored(true_units, np.array(self.view.mirror))
        at_source, at_image = (
            angles_between(each, units).min(axis=2) <= self.half_beamwidth for each in (true_units, images)
        )
        # A pole has every azimuth.
        azimuth_errors = wrap_deg(estimates[..., 0] - truth[..., 0]) * (np.abs(truth[..., 1]) < 90)
        return Errors(
            failed=failed,
            vectors=sizes[..., None] * np.stack([np.cos(bearing), np.sin(bearing)], axis=2),
            errors_deg=sizes,
            crb=trials.crb,
            crb_deg=trials.crb,
            nearest_gaps=_nearest_gaps(angles_between(true_units, true_units), period=360),
            flipped=at_image & ~at_source,
            covered=_covered(trials, [azimuth_errors, estimates[..., 1] - truth[..., 1]]),
        )


ErrorMetric = FrequencyMetric | AngleMetric


def error_metric(record: StudyRecord) -> ErrorMetric:
    """Return the metric that suits the array of this study."""
    if "view" in record:
        return AngleMetric(FieldOfView(*(record["view"][name] for name in FieldOfView._fields)))
    indices = record["study"]["array"]
    return FrequencyMetric(max(indices) - min(indices) + 1, record["study"]["spacing"])


def outlier_mask(metric: ErrorMetric, trials: Trials) -> np.ndarray:
    """Return whether each trial failed, or has a source over half a beamwidth out. A summed block may hold no trial."""
    if trials.errors is None:
        return np.zeros(0, bool)
    return np.asarray(~(np.abs(trials.errors.astype(float)) <= metric.half_beamwidth).all(axis=1))


def to_angles_deg(frequencies: np.ndarray, spacing: float) -> np.ndarray:
    """Return what `LinearArray.to_angles_deg` does, in NumPy, whose precision does not depend on JAX's settings."""
    return np.degrees(np.arcsin(np.clip(frequencies / spacing, -1, 1)))


def _directions(azimuths_deg: np.ndarray, elevations_deg: np.ndarray | None) -> np.ndarray:
    """Return `(..., 2)` directions in double precision, with NaN for what is not finite."""
    directions = as_directions(azimuths_deg, elevations_deg).astype(float)
    return np.where(np.isfinite(directions), directions, np.nan)


def _failed(trials: Trials) -> np.ndarray:
    return np.asarray(~np.isfinite(trials.errors).all(axis=1, keepdims=True))


def _nearest_gaps(distances: np.ndarray, period: float) -> np.ndarray:
    """Return the distance from each source to its nearest neighbour. For a lone source that is a whole period."""
    return np.min(distances, axis=2, where=~np.eye(distances.shape[1], dtype=bool), initial=period)


def _covered(trials: Trials, errors_deg: Sequence[np.ndarray]) -> np.ndarray | None:
    """Return the share of each source's intervals, in azimuth and in any elevation, that hold the truth."""
    pairs = zip(errors_deg, (trials.standard_errors_deg, trials.elevation_standard_errors_deg), strict=False)
    covered = [np.abs(error) <= Z_95 * standard for error, standard in pairs if standard is not None]
    return np.mean(covered, axis=0) if covered else None
