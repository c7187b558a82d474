"""The measures of a method at each point, gathered block by block in constant memory."""

import math
from statistics import NormalDist

import numpy as np

from mesa_jax.model.estimate import Status
from mesa_jax.montecarlo.results.angles import to_angles_deg

FIELDS = ("errors", "errors_deg", "true_frequencies", "crb", "status", "seconds_per_trial")
OPTIONAL_FIELDS = ("standard_errors_deg",)
# A trial with no finite estimate is charged half the circle for each source, so that failing never pays.
_FAILED_ERROR, _FAILED_ERROR_DEG = 0.5, 180.0
_CONFIDENCE = 0.95
_HALF_WIDTH = NormalDist().inv_cdf((1 + _CONFIDENCE) / 2)


class Tally:
    """Running sums over the trials of points with one source count. `aperture` and `spacing` are the array's."""

    def __init__(self, aperture: int, spacing: float, num_points: int) -> None:
        self.aperture, self.spacing, self.num_points = aperture, spacing, num_points
        self.sums: dict[str, np.ndarray] = {}

    def add(self, rows: np.ndarray, trials: dict[str, np.ndarray]) -> None:
        """Count these trials, given as the arrays named in `FIELDS`, each at the point numbered in `rows`."""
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
        failed = ~np.isfinite(trials["errors"]).all(axis=1)
        errors = np.where(failed[:, None], _FAILED_ERROR, trials["errors"].astype(float))
        errors_deg = np.where(failed[:, None], _FAILED_ERROR_DEG, trials["errors_deg"].astype(float))
        squared, squared_deg = np.mean(errors**2, axis=1), np.mean(errors_deg**2, axis=1)
        truth = trials["true_frequencies"].astype(float)
        mislocated = np.abs(errors) > 0.5 / self.aperture
        returned = self.spacing * np.sin(np.radians(to_angles_deg(truth, self.spacing) + errors_deg))
        terms = {
            "trials": np.ones(len(failed), int),
            "failed": failed,
            "errors": errors,
            "root": np.sqrt(squared),
            "moments": np.stack([squared, squared**2], axis=1),
            "moments_deg": np.stack([squared_deg, squared_deg**2], axis=1),
            "crb": np.mean(trials["crb"], axis=1, dtype=float),
            "crb_deg": np.mean(self._in_degrees(trials["crb"], truth), axis=1),
            "resolved": np.all(np.abs(errors) < _nearest_gaps(truth) / 2, axis=1),
            "outliers": failed | mislocated.any(axis=1),
            "flips": np.any(~mislocated & (np.abs(returned - truth) > 0.5), axis=1),
            "seconds": np.broadcast_to(trials["seconds_per_trial"], failed.shape),
            **{status.name.lower(): trials["status"] == status for status in Status},
        }
        if "standard_errors_deg" in trials:
            covered = np.abs(errors_deg) <= _HALF_WIDTH * trials["standard_errors_deg"]
            terms["covered"] = np.mean(covered & ~failed[:, None], axis=1)
        return terms

    def _in_degrees(self, variances: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        slopes = self.spacing**2 - frequencies**2  # (df / d angle)^2
        return np.divide(variances * math.degrees(1) ** 2, slopes, out=np.full(slopes.shape, np.inf), where=slopes > 0)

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
            "bias": math.sqrt(np.mean((sums["errors"] / count) ** 2)),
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
        }


def _nearest_gaps(frequencies: np.ndarray) -> np.ndarray:
    """The distance around the circle from each source to its nearest neighbour; a lone source's is 1."""
    differences = frequencies[:, :, None] - frequencies[:, None]
    return np.min(np.abs(differences - np.round(differences)) + np.eye(frequencies.shape[1])[None], axis=2)


def _rmse(name: str, sums: np.ndarray, count: int) -> dict[str, float]:
    """The root of the mean, and Student's interval for the mean's logarithm, which keeps both ends positive."""
    from scipy.special import stdtrit

    mean, mean_square = map(float, sums / count)
    factor = math.nan
    if count > 1:
        spread = math.sqrt(max(mean_square - mean**2, 0) / (count - 1))
        factor = math.exp(stdtrit(count - 1, (1 + _CONFIDENCE) / 2) * spread / (2 * mean)) if mean else 1.0
    return {name: mean**0.5, f"{name}_low": mean**0.5 / factor, f"{name}_high": mean**0.5 * factor}
