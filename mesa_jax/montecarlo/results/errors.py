"""How far each estimate is from its source: in frequency on a line's grid, and elsewhere as an angle."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from mesa_jax.arrays.sphere import angles_between, as_directions, mirrored, towards, wrap_deg
from mesa_jax.montecarlo.results.angles import to_angles_deg

Arrays = dict[str, np.ndarray]
CONFIDENCE = 0.95
_HALF_WIDTH = NormalDist().inv_cdf((1 + CONFIDENCE) / 2)
# A trial with no finite estimate is charged half the circle for each source, so that failing never pays.
_FAILED_ERROR, _FAILED_ERROR_DEG = 0.5, 180.0
_PER_SOURCE = ("angles_deg", "elevations_deg", "powers", "standard_errors_deg", "elevation_standard_errors_deg")


class Errors(NamedTuple):
    """`(trials, K)` arrays, in the array's own unit unless named `_deg`. `parts` holds each error as a vector."""

    failed: np.ndarray
    parts: np.ndarray
    errors_deg: np.ndarray
    crb: np.ndarray
    crb_deg: np.ndarray
    nearest_gaps: np.ndarray
    mislocated: np.ndarray
    flipped: np.ndarray
    covered: np.ndarray | None


class OnGrid(NamedTuple):
    """The measure of a `LinearArray`."""

    aperture: int
    spacing: float

    @property
    def fields(self) -> tuple[str, ...]:
        """The stored arrays that it needs."""
        return ("errors", "errors_deg", "frequencies", "true_frequencies", "crb")

    def errors(self, trials: Arrays) -> Errors:
        """Those of these trials."""
        failed, truth = _failed(trials), trials["true_frequencies"].astype(float)
        errors = np.where(failed, _FAILED_ERROR, trials["errors"].astype(float))
        errors_deg = np.where(failed, _FAILED_ERROR_DEG, trials["errors_deg"].astype(float))
        mislocated = np.abs(errors) > 0.5 / self.aperture
        returned = self.spacing * np.sin(np.radians(to_angles_deg(truth, self.spacing) + errors_deg))
        slopes = self.spacing**2 - truth**2  # (df / d angle)^2
        crb_deg = np.full(slopes.shape, np.inf)
        np.divide(trials["crb"] * math.degrees(1) ** 2, slopes, out=crb_deg, where=slopes > 0)
        differences = truth[:, :, None] - truth[:, None]
        gaps = _nearest(np.abs(differences - np.round(differences)), turn=1)
        flipped = ~mislocated & (np.abs(returned - truth) > 0.5)
        covered = _covered(trials, [errors_deg])
        return Errors(failed, errors[..., None], errors_deg, trials["crb"], crb_deg, gaps, mislocated, flipped, covered)


class InSpace(NamedTuple):
    """The measure of a `SensorArray`, from its `view_of`."""

    beamwidth_deg: float
    mirror: Sequence[float]

    @property
    def fields(self) -> tuple[str, ...]:
        """The stored arrays that it needs."""
        return ("errors", "angles_deg", "true_angles_deg", "crb")

    def errors(self, trials: Arrays) -> Errors:
        """Those of these trials."""
        failed, found, truth = _failed(trials), _directions(trials), _directions(trials, "true_")
        sizes = np.where(failed, _FAILED_ERROR_DEG, np.abs(trials["errors"].astype(float)))
        vectors, true_vectors, reach = towards(found), towards(truth), self.beamwidth_deg / 2
        sideways, upwards = as_directions(truth[..., 0] + 90), as_directions(truth[..., 0], truth[..., 1] + 90)
        bearing = np.nan_to_num(np.arctan2(*(np.sum(vectors * towards(way), axis=2) for way in (upwards, sideways))))
        parts = sizes[..., None] * np.stack([np.cos(bearing), np.sin(bearing)], axis=2)
        # A flip can spoil the pairing, so any estimate may be a source's image.
        images = mirrored(true_vectors, np.array(self.mirror))
        at_source, at_image = (angles_between(way, vectors).min(axis=2) <= reach for way in (true_vectors, images))
        gaps = _nearest(angles_between(true_vectors, true_vectors), turn=360)
        turns = wrap_deg(found[..., 0] - truth[..., 0]) * (np.abs(truth[..., 1]) < 90)  # a pole has every azimuth
        covered = _covered(trials, [turns, found[..., 1] - truth[..., 1]])
        crb = trials["crb"]
        return Errors(failed, parts, sizes, crb, crb, gaps, sizes > reach, at_image & ~at_source, covered)


def measure_of(record: dict[str, Any]) -> OnGrid | InSpace:
    """The measure for the study in a `study.json`."""
    if "view" in record:
        return InSpace(record["view"]["beamwidth_deg"], record["view"]["mirror"])
    indices = record["study"]["array"]
    return OnGrid(max(indices) - min(indices) + 1, record["study"]["spacing"])


def paired_in_space(block: Arrays) -> Arrays:
    """The block with each trial's sources in the pairing with the least squared angle, and with their errors.

    An error has the sign of the azimuth's if there are no elevations.
    """
    from scipy.optimize import linear_sum_assignment

    angles = angles_between(towards(_directions(block, "true_")), towards(_directions(block)))
    order = np.array([linear_sum_assignment(costs)[1] for costs in np.nan_to_num(angles, nan=_FAILED_ERROR_DEG) ** 2])
    block = block | {name: np.take_along_axis(block[name], order, 1) for name in _PER_SOURCE if name in block}
    if "elevations_deg" in block:
        errors = np.take_along_axis(angles, order[..., None], 2)[..., 0]
    else:
        errors = wrap_deg(_directions(block) - _directions(block, "true_"))[..., 0]
    return block | dict.fromkeys(("errors", "errors_deg"), errors.astype(block["angles_deg"].dtype))


def _directions(trials: Arrays, prefix: str = "") -> np.ndarray:
    directions = as_directions(trials[f"{prefix}angles_deg"], trials.get(f"{prefix}elevations_deg")).astype(float)
    return np.where(np.isfinite(directions), directions, np.nan)


def _failed(trials: Arrays) -> np.ndarray:
    return np.asarray(~np.isfinite(trials["errors"]).all(axis=1, keepdims=True))


def _nearest(distances: np.ndarray, turn: float) -> np.ndarray:
    """From each source to its nearest neighbour; a lone source's is a whole turn away."""
    return np.min(distances + turn * np.eye(distances.shape[1])[None], axis=2)


def _covered(trials: Arrays, errors_deg: list[np.ndarray]) -> np.ndarray | None:
    """The share of each source's intervals, in azimuth and in any elevation, that hold the truth."""
    spreads = [trials[name] for name in ("standard_errors_deg", "elevation_standard_errors_deg") if name in trials]
    held = [np.abs(error) <= _HALF_WIDTH * spread for error, spread in zip(errors_deg, spreads, strict=False)]
    return np.mean(held, axis=0) if held else None
