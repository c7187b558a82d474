"""The measures of a method at one point, gathered block by block in constant memory."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from mesa_jax.model.estimate import Status

FIELDS = ("errors", "errors_deg", "true_frequencies", "crb", "status", "seconds_per_trial")
# A trial with no finite estimate is charged half the circle for each source, so that failing never pays.
_FAILED_ERROR, _FAILED_ERROR_DEG = 0.5, 180.0
_CONFIDENCE = 0.95


class Tally:
    """Running sums over trials. `aperture` and `spacing` are the array's."""

    def __init__(self, aperture: int, spacing: float) -> None:
        self.aperture, self.spacing = aperture, spacing
        self.sums: dict[str, Any] = defaultdict(int)

    def add(self, trials: dict[str, np.ndarray]) -> None:
        """Count these trials, given as the arrays named in `FIELDS`."""
        failed = ~np.isfinite(trials["errors"]).all(axis=1)
        errors = np.where(failed[:, None], _FAILED_ERROR, trials["errors"].astype(float))
        errors_deg = np.where(failed[:, None], _FAILED_ERROR_DEG, trials["errors_deg"].astype(float))
        squared, squared_deg = np.mean(errors**2, axis=1), np.mean(errors_deg**2, axis=1)
        truth = trials["true_frequencies"].astype(float)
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
            "outliers": failed | np.any(np.abs(errors) > 0.5 / self.aperture, axis=1),
            "seconds": np.broadcast_to(trials["seconds_per_trial"], failed.shape),
            **{status.name.lower(): trials["status"] == status for status in Status},
        }
        for name, term in terms.items():
            self.sums[name] = self.sums[name] + term.sum(axis=0)

    def _in_degrees(self, variances: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        slopes = self.spacing**2 - frequencies**2  # (df / d angle)^2
        return np.divide(variances * math.degrees(1) ** 2, slopes, out=np.full(slopes.shape, np.inf), where=slopes > 0)

    def metrics(self) -> dict[str, float]:
        """The columns of one row of the summary. There must have been a trial."""
        sums, count = self.sums, int(self.sums["trials"])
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
