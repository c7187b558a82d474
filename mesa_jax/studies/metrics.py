"""The columns of a study's summary, accumulated block by block in constant memory.

Every column follows from sums over trials. Each sum is held as two numbers, its leading part and the remainder, so that
no rounding depends on how the trials were divided into blocks. A summed block stores just such a pair.
"""

import dataclasses
import math

import numpy as np

from mesa_jax.model.estimate import Status
from mesa_jax.studies.errors import CONFIDENCE, ErrorMetric, outlier_mask
from mesa_jax.studies.records import Trials

COUNT_COLUMNS = ("count_right", "count_high", "count_low")
OUTLIER_COLUMNS = ("outliers", "outlier_rate_low", "outlier_rate_high", "search_misses")
# The fields of `Trials` that the summary reads where a block has them, beside those that its metric requires.
SUMMARY_FIELDS = (
    "status",
    "seconds_per_trial",
    "compile_seconds",
    "count",
    "search_miss",
    "angles_deg",
    "elevations_deg",
    "true_elevations_deg",
    "standard_errors_deg",
    "elevation_standard_errors_deg",
)
# A summed block keeps each point's first so many trials, which a resumed run solves again.
NUM_FIRST_KEPT = 32
_STATUS_COLUMNS = tuple(status.name.lower() for status in Status)
# The columns of a method that only counts the sources.
_COUNTER_COLUMNS = ("trials", "seconds", "trials_per_second", "compile_seconds", *_STATUS_COLUMNS, *COUNT_COLUMNS)


class Accumulator:
    """Running sums over one method's trials, at the points that have one source count."""

    def __init__(self, metric: ErrorMetric, num_points: int) -> None:
        self._metric, self._num_points = metric, num_points
        self._sums: np.ndarray | None = None
        self._compile_seconds_per_point = 0.0

    def add(self, rows: np.ndarray, trials: Trials) -> None:
        """Add a block's trials, each to the point numbered in `rows`, or else its two rows of `sums`.

        The points share its compile time equally.
        """
        self._compile_seconds_per_point += float(trials.compile_seconds) / self._num_points
        if not len(rows):
            return
        terms = _terms(self._metric, trials) if trials.sums is None else trials.sums
        if self._sums is None:
            self._sums = np.zeros((2, self._num_points), terms.dtype)
        present, groups = np.unique(rows, return_inverse=True)
        groups = np.concatenate([groups, *[np.arange(len(present))] * 2])
        self._sums[:, present] = _exact_sums(np.concatenate([terms, *self._sums[:, present]]), groups)

    def columns(self, row: int) -> dict[str, float]:
        """Return one point's columns of the summary, or none if it has no trial. A new column goes last."""
        if self._sums is None:
            return {}
        sums = _as_table(self._sums[:, row]).sum(axis=0).view(self._sums.dtype)[0]
        if not (count := int(sums["trials"])):
            return {}
        columns = {
            "trials": count,
            **_rmse_columns("rmse", sums["moments"], count),
            "bound": math.sqrt(sums["crb"] / count),
            "mean_root_error": float(sums["root_errors"] / count),
            "bias": math.sqrt(np.mean(np.sum((sums["error_vectors"] / count) ** 2, axis=1))),
            **_rmse_columns("rmse_deg", sums["moments_deg"], count),
            "bound_deg": math.sqrt(sums["crb_deg"] / count),
            "resolution_probability": float(sums["resolved"] / count),
            "outlier_rate": float(sums["outliers"] / count),
            "failed": int(sums["failed"]),
            **dict(zip(_STATUS_COLUMNS, map(int, sums["statuses"]), strict=True)),
            "seconds": float(sums["seconds"]),
            "trials_per_second": float(count / sums["seconds"]),
            "compile_seconds": self._compile_seconds_per_point,
            "flips": int(sums["flips"]),
        }
        if not math.isnan(sums["covered"]):
            columns["coverage"] = float(sums["covered"] / count)
        if not math.isnan(sums["counts"][0]):
            columns.update(zip(COUNT_COLUMNS, map(float, sums["counts"] / count), strict=True))
        columns |= _outlier_columns(int(sums["outliers"]), count)
        if not math.isnan(sums["search_misses"]):
            columns["search_misses"] = int(sums["search_misses"])
        return columns


def summed(trials: Trials, metric: ErrorMetric, first_trial: int, locates: bool) -> Trials:
    """Return a run of one point's trials as a summed block: their sums, any of the point's first, and the outliers."""
    terms = _terms(metric, trials)
    numbers, sums = first_trial + np.arange(len(terms)), _exact_sums(terms, np.zeros(len(terms), int))[:, 0]
    is_kept = (numbers < NUM_FIRST_KEPT) | (terms["outliers"] > 0) & locates
    kept = dataclasses.replace(trials, trial=numbers, sums=sums).select(is_kept)
    # In a file, an empty array takes as much room as a short one.
    return Trials(**{name: values for name, values in kept.arrays().items() if values.size or name == "trial"})


def without_errors(columns: dict[str, float]) -> dict[str, float]:
    """Return the columns as they are for a method that only counts: its errors are NaN, and no trial fails or flips."""
    blank = {name: 0 if name in ("failed", "flips") else math.nan for name in columns}
    return blank | {name: value for name, value in columns.items() if name in _COUNTER_COLUMNS}


def _terms(metric: ErrorMetric, trials: Trials) -> np.ndarray:
    """Return what each trial adds to the sums, as a structured array with NaN for what was not measured.

    The fields are the stored format of `sums`. The `moments` are a trial's mean squared error and the square of that.
    """
    errors = metric.errors(trials)
    failed, sizes = errors.failed[:, 0], np.linalg.norm(errors.vectors, axis=2)
    squared, squared_deg = np.mean(sizes**2, axis=1), np.mean(errors.errors_deg**2, axis=1)
    excess = np.full(failed.shape, np.nan) if trials.count is None else trials.count - sizes.shape[1]
    fields = {
        "trials": 1,
        "failed": failed,
        "error_vectors": errors.vectors,
        "root_errors": np.sqrt(squared),
        "moments": np.stack([squared, squared**2], axis=1),
        "moments_deg": np.stack([squared_deg, squared_deg**2], axis=1),
        "crb": np.mean(errors.crb, axis=1, dtype=float),
        "crb_deg": np.mean(errors.crb_deg, axis=1, dtype=float),
        "resolved": ~failed & np.all(sizes < errors.nearest_gaps / 2, axis=1),
        "outliers": outlier_mask(metric, trials),
        "search_misses": np.nan if trials.search_miss is None else trials.search_miss,
        "flips": errors.flipped.any(axis=1),
        "seconds": trials.seconds_per_trial,
        "statuses": np.stack([trials.status == status for status in Status], axis=1),
        "covered": np.nan if errors.covered is None else np.mean(errors.covered, axis=1) * ~failed,
        "counts": np.stack([excess == 0, excess > 0, excess < 0], axis=1) + 0 * excess[:, None],
    }
    terms = np.empty(len(failed), [(name, float, np.shape(values)[1:]) for name, values in fields.items()])
    for name, values in fields.items():
        terms[name] = values
    return terms


def _exact_sums(terms: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return each group's sums in twice the working precision, as a `(2, groups)` array of two parts.

    Each term is rounded to a grid so coarse that the rounded terms add without error (Rump, Ogita and Oishi, 2008).
    """
    table = _as_table(terms)
    cells = groups[:, None] * table.shape[1] + np.arange(table.shape[1])[None]

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(cells.ravel(), values.ravel())

    offsets = np.nan_to_num(4 * total(np.abs(table)), posinf=0)[cells]
    rounded = (table + offsets) - offsets
    remainders = np.subtract(table, rounded, out=np.zeros_like(table), where=np.isfinite(table))
    return np.stack([total(rounded), total(remainders)]).view(terms.dtype)


def _as_table(terms: np.ndarray) -> np.ndarray:
    """Return a structured vector as a matrix, with a column for each number."""
    return np.ascontiguousarray(terms).view(float).reshape(len(terms), -1)


def _rmse_columns(name: str, moments: np.ndarray, count: int) -> dict[str, float]:
    """Return the RMSE and its interval. That is Student's for the mean's logarithm, which keeps both ends positive."""
    from scipy.special import stdtrit

    mean, mean_square = map(float, moments / count)
    factor = math.nan
    if count > 1:
        standard_error = math.sqrt(max(mean_square - mean**2, 0) / (count - 1))
        factor = math.exp(stdtrit(count - 1, (1 + CONFIDENCE) / 2) * standard_error / (2 * mean)) if mean else 1.0
    return {name: mean**0.5, f"{name}_low": mean**0.5 / factor, f"{name}_high": mean**0.5 * factor}


def _outlier_columns(outliers: int, count: int) -> dict[str, float]:
    """Return the number of outliers, and Clopper and Pearson's interval for their rate."""
    from scipy.special import betaincinv

    others, tail = count - outliers, (1 - CONFIDENCE) / 2
    low, high = map(float, betaincinv([outliers, outliers + 1], [others + 1, others], [tail, 1 - tail]))
    return {
        "outliers": outliers,
        "outlier_rate_low": low if outliers else 0.0,
        "outlier_rate_high": high if others else 1.0,
    }
