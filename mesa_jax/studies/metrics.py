"""The angles that a method returned, for blocks that release 0.1.0 stored without them.

That release measured errors in degrees round the circle of frequencies, which hid an angle at the wrong end.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from mesa_jax.arrays.coordinates import angles_between, as_directions, mirrored, towards, wrap_deg
from mesa_jax.model.estimate import Status


def to_angles_deg(frequencies: np.ndarray, spacing: float) -> np.ndarray:
    """`LinearArray.to_angles_deg` in NumPy, whose precision does not depend on JAX's settings."""
    return np.degrees(np.arcsin(np.clip(frequencies / spacing, -1, 1)))


def with_angles(
    block: dict[str, np.ndarray], spacing: float, sector_deg: Sequence[float] | None
) -> dict[str, np.ndarray]:
    """The block with `angles_deg`, and with their errors in `errors_deg`. `sector_deg` is the method's prior's."""
    if "angles_deg" in block:
        return block
    frequencies = block["frequencies"]
    if sector_deg is not None and spacing > 0.5:  # the sector chose among the aliases
        frequencies = frequencies - np.round(frequencies - spacing * float(np.sin(np.radians(sector_deg)).mean()))
    else:
        frequencies = np.where(np.abs(frequencies) > spacing, frequencies - np.round(frequencies), frequencies)
    angles_deg = to_angles_deg(frequencies, spacing)
    return block | {
        "angles_deg": angles_deg,
        "errors_deg": angles_deg - to_angles_deg(block["true_frequencies"], spacing),
    }


# ~ How far each estimate is from its source: in frequency on a line's grid, and elsewhere as an angle.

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


# ~ The measures of a method at each point, gathered block by block in constant memory.

FIELDS = ("status", "seconds_per_trial", "compile_seconds")
OPTIONAL_FIELDS = (
    "count",
    "angles_deg",
    "elevations_deg",
    "true_elevations_deg",
    "standard_errors_deg",
    "elevation_standard_errors_deg",
)
COUNT_COLUMNS = ("count_right", "count_high", "count_low")
# What a method that only counts has beside those.
_OF_ANY_METHOD = (
    "trials",
    "seconds",
    "trials_per_second",
    "compile_seconds",
    *(status.name.lower() for status in Status),
)


class Tally:
    """Running sums over the trials of points with one source count."""

    def __init__(self, measure: OnGrid | InSpace, num_points: int) -> None:
        self.measure, self.num_points = measure, num_points
        self.sums: dict[str, np.ndarray] = {}

    def add(self, rows: np.ndarray, trials: dict[str, np.ndarray]) -> None:
        """Count these trials, given as their stored arrays, each at the point numbered in `rows`."""
        for name, term in self._terms(trials).items():
            self._accumulate(name, rows, term)

    def add_compile_time(self, seconds: float) -> None:
        """Share a compilation equally among the points."""
        if seconds:
            self._accumulate("compile_seconds", np.arange(self.num_points), np.array(seconds / self.num_points))

    def _accumulate(self, name: str, rows: np.ndarray, term: np.ndarray) -> None:
        if name not in self.sums:
            self.sums[name] = np.zeros((self.num_points, *term.shape[1:]))
        np.add.at(self.sums[name], rows, term.astype(float))

    def _terms(self, trials: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        errors = self.measure.errors(trials)
        failed, sizes = errors.failed[:, 0], np.linalg.norm(errors.parts, axis=2)
        squared, squared_deg = np.mean(sizes**2, axis=1), np.mean(errors.errors_deg**2, axis=1)
        terms = {
            "trials": np.ones(len(failed), int),
            "failed": failed,
            "errors": errors.parts,
            "root": np.sqrt(squared),
            "moments": np.stack([squared, squared**2], axis=1),
            "moments_deg": np.stack([squared_deg, squared_deg**2], axis=1),
            "crb": np.mean(errors.crb, axis=1, dtype=float),
            "crb_deg": np.mean(errors.crb_deg, axis=1, dtype=float),
            "resolved": ~failed & np.all(sizes < errors.nearest_gaps / 2, axis=1),
            "outliers": failed | errors.mislocated.any(axis=1),
            "flips": errors.flipped.any(axis=1),
            "seconds": np.broadcast_to(trials["seconds_per_trial"], failed.shape),
            **{status.name.lower(): trials["status"] == status for status in Status},
        }
        if errors.covered is not None:
            terms["covered"] = np.mean(errors.covered, axis=1) * ~failed
        if "count" in trials:
            excess = trials["count"] - sizes.shape[1]
            terms |= dict(zip(COUNT_COLUMNS, (excess == 0, excess > 0, excess < 0), strict=True))
        return terms

    def metrics(self, row: int) -> dict[str, float]:
        """One point's columns of the summary, or none if it has no trial. New columns go last."""
        sums = {name: values[row] for name, values in self.sums.items()}
        if not (count := int(sums.get("trials", 0))):
            return {}
        return {
            "trials": count,
            **_rmse("rmse", sums["moments"], count),
            "bound": math.sqrt(sums["crb"] / count),
            "mean_root_error": float(sums["root"] / count),
            "bias": math.sqrt(np.mean(np.sum((sums["errors"] / count) ** 2, axis=1))),
            **_rmse("rmse_deg", sums["moments_deg"], count),
            "bound_deg": math.sqrt(sums["crb_deg"] / count),
            "resolution_probability": float(sums["resolved"] / count),
            "outlier_rate": float(sums["outliers"] / count),
            **{name: int(sums[name]) for name in ("failed", *(status.name.lower() for status in Status))},
            "seconds": float(sums["seconds"]),
            "trials_per_second": float(count / sums["seconds"]),
            "compile_seconds": float(sums.get("compile_seconds", 0)),
            "flips": int(sums["flips"]),
            **({"coverage": float(sums["covered"] / count)} if "covered" in sums else {}),
            **{name: float(sums[name] / count) for name in COUNT_COLUMNS if name in sums},
        }


def without_errors(metrics: dict[str, float]) -> dict[str, float]:
    """The columns of a method that only counts: it has no errors, and none of its trials fails or flips."""
    blank = {name: 0 if name in ("failed", "flips") else math.nan for name in metrics}
    return blank | {name: value for name, value in metrics.items() if name in (*_OF_ANY_METHOD, *COUNT_COLUMNS)}


def _rmse(name: str, sums: np.ndarray, count: int) -> dict[str, float]:
    """The root of the mean, and Student's interval for the mean's logarithm, which keeps both ends positive."""
    from scipy.special import stdtrit

    mean, mean_square = map(float, sums / count)
    factor = math.nan
    if count > 1:
        spread = math.sqrt(max(mean_square - mean**2, 0) / (count - 1))
        factor = math.exp(stdtrit(count - 1, (1 + CONFIDENCE) / 2) * spread / (2 * mean)) if mean else 1.0
    return {name: mean**0.5, f"{name}_low": mean**0.5 / factor, f"{name}_high": mean**0.5 * factor}
