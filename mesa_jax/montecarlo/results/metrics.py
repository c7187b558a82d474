"""The measures of a method at each point, gathered block by block in constant memory."""

import math

import numpy as np

from mesa_jax.estimates.estimate import Status
from mesa_jax.montecarlo.results.errors import CONFIDENCE, InSpace, OnGrid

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
