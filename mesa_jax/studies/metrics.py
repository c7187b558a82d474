"""The columns of a study's summary, accumulated block by block in constant memory."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from mesa_jax.model.estimate import Status
from mesa_jax.studies.errors import CONFIDENCE, ErrorMetric
from mesa_jax.studies.records import Trials

COUNT_COLUMNS = ("count_right", "count_high", "count_low")
_STATUS_COLUMNS = tuple(status.name.lower() for status in Status)
# The columns of a method that only counts the sources.
_COUNTER_COLUMNS = ("trials", "seconds", "trials_per_second", "compile_seconds", *_STATUS_COLUMNS, *COUNT_COLUMNS)


class _Sums(NamedTuple):
    """What is summed over trials. The first axis is the trial for the terms, and the point for their sums.

    The `moments` are a trial's mean squared error and the square of that. `covered` and `counts` may be None.
    """

    trials: Any
    failed: Any
    error_vectors: Any
    root_errors: Any
    moments: Any
    moments_deg: Any
    crb: Any
    crb_deg: Any
    resolved: Any
    outliers: Any
    flips: Any
    seconds: Any
    statuses: Any
    covered: Any
    counts: Any


class Accumulator:
    """Running sums over one method's trials, at the points that have one source count."""

    # The fields of `Trials` that are read where a block has them, beside `required_fields`.
    OPTIONAL_FIELDS = (
        "count",
        "angles_deg",
        "elevations_deg",
        "true_elevations_deg",
        "standard_errors_deg",
        "elevation_standard_errors_deg",
    )

    def __init__(self, metric: ErrorMetric, num_points: int) -> None:
        self.required_fields = ("status", "seconds_per_trial", "compile_seconds", *metric.fields)
        self._metric, self._num_points = metric, num_points
        self._sums: _Sums | None = None
        self._compile_seconds_per_point = 0.0

    def add(self, rows: np.ndarray, trials: Trials) -> None:
        """Add a block's trials, each to the point numbered in `rows`. The points share its compile time equally."""
        terms = self._terms(trials)
        if self._sums is None:
            self._sums = jax.tree.map(lambda term: np.zeros((self._num_points, *term.shape[1:])), terms)
        for total, term in zip(self._sums, terms, strict=True):
            if total is not None and term is not None:
                np.add.at(total, rows, term.astype(float))
        self._compile_seconds_per_point += float(trials.compile_seconds) / self._num_points

    def _terms(self, trials: Trials) -> _Sums:
        errors = self._metric.errors(trials)
        failed, sizes = errors.failed[:, 0], np.linalg.norm(errors.vectors, axis=2)
        squared, squared_deg = np.mean(sizes**2, axis=1), np.mean(errors.errors_deg**2, axis=1)
        excess = None if trials.count is None else trials.count - sizes.shape[1]
        return _Sums(
            trials=np.ones(len(failed), int),
            failed=failed,
            error_vectors=errors.vectors,
            root_errors=np.sqrt(squared),
            moments=np.stack([squared, squared**2], axis=1),
            moments_deg=np.stack([squared_deg, squared_deg**2], axis=1),
            crb=np.mean(errors.crb, axis=1, dtype=float),
            crb_deg=np.mean(errors.crb_deg, axis=1, dtype=float),
            resolved=~failed & np.all(sizes < errors.nearest_gaps / 2, axis=1),
            outliers=failed | errors.mislocated.any(axis=1),
            flips=errors.flipped.any(axis=1),
            seconds=np.broadcast_to(trials.seconds_per_trial, failed.shape),
            statuses=np.stack([trials.status == status for status in Status], axis=1),
            covered=None if errors.covered is None else np.mean(errors.covered, axis=1) * ~failed,
            counts=None if excess is None else np.stack([excess == 0, excess > 0, excess < 0], axis=1),
        )

    def columns(self, row: int) -> dict[str, float]:
        """Return one point's columns of the summary, or none if it has no trial. A new column goes last."""
        if self._sums is None or not (count := int(self._sums.trials[row])):
            return {}
        sums = _Sums(*(None if total is None else total[row] for total in self._sums))
        columns = {
            "trials": count,
            **_rmse_columns("rmse", sums.moments, count),
            "bound": math.sqrt(sums.crb / count),
            "mean_root_error": float(sums.root_errors / count),
            "bias": math.sqrt(np.mean(np.sum((sums.error_vectors / count) ** 2, axis=1))),
            **_rmse_columns("rmse_deg", sums.moments_deg, count),
            "bound_deg": math.sqrt(sums.crb_deg / count),
            "resolution_probability": float(sums.resolved / count),
            "outlier_rate": float(sums.outliers / count),
            "failed": int(sums.failed),
            **dict(zip(_STATUS_COLUMNS, map(int, sums.statuses), strict=True)),
            "seconds": float(sums.seconds),
            "trials_per_second": float(count / sums.seconds),
            "compile_seconds": self._compile_seconds_per_point,
            "flips": int(sums.flips),
        }
        if sums.covered is not None:
            columns["coverage"] = float(sums.covered / count)
        if sums.counts is not None:
            columns.update(zip(COUNT_COLUMNS, map(float, sums.counts / count), strict=True))
        return columns


def without_errors(columns: dict[str, float]) -> dict[str, float]:
    """Return the columns as they are for a method that only counts: its errors are NaN, and no trial fails or flips."""
    blank = {name: 0 if name in ("failed", "flips") else math.nan for name in columns}
    return blank | {name: value for name, value in columns.items() if name in _COUNTER_COLUMNS}


def _rmse_columns(name: str, moments: np.ndarray, count: int) -> dict[str, float]:
    """Return the RMSE and its interval. That is Student's for the mean's logarithm, which keeps both ends positive."""
    from scipy.special import stdtrit

    mean, mean_square = map(float, moments / count)
    factor = math.nan
    if count > 1:
        standard_error = math.sqrt(max(mean_square - mean**2, 0) / (count - 1))
        factor = math.exp(stdtrit(count - 1, (1 + CONFIDENCE) / 2) * standard_error / (2 * mean)) if mean else 1.0
    return {name: mean**0.5, f"{name}_low": mean**0.5 / factor, f"{name}_high": mean**0.5 * factor}
