"""What every estimator returns."""

import enum
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array

from mesa_jax.estimates.model import FittedModel
from mesa_jax.estimates.table import estimate_table


class Status(enum.IntEnum):
    """How one trial ended. `Estimate.status` holds these codes as integers."""

    CONVERGED = 0
    """The stopping test was met."""
    MAX_ITERATIONS = 1
    """An iteration limit came first. The result is the last iterate."""
    DEGENERATE = 2
    """A source vanished or two merged, which usually says that `num_sources` is too large."""
    INVALID_INPUT = 3
    """The covariance was not finite, all zeros, not Hermitian or clearly indefinite. Results are NaN."""

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """Look up one trial's code, a 0-d array, which `enum` does not do on every Python."""
        if getattr(value, "shape", None) != ():
            return None
        return next((status for status in cls if value == status.value), None)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Info:
    """Work done and residuals, for each trial. A field that a method does not have is None.

    Attributes:
        iterations: ADMM iterations in all, or another method's own iterations.
        mm_steps: Majorisation-minimisation steps.
        refinement_steps: Evaluations of the exact likelihood, those of the search included.
        exchanges: Source exchanges tried.
        primal_residual: ADMM's last primal residual, for the normalised covariance.
        dual_residual: ADMM's last dual residual, likewise.
        newton_decrement: The fall in `nll` that one more refinement step predicts.
        nll_history: With `MesaOptions(history=True)`, `nll` after each MM step; NaN after the last.
    """

    iterations: Array | None = None
    mm_steps: Array | None = None
    refinement_steps: Array | None = None
    exchanges: Array | None = None
    primal_residual: Array | None = None
    dual_residual: Array | None = None
    newton_decrement: Array | None = None
    nll_history: Array | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Estimate:
    """Sources in ascending angle. Every field has the covariance's trial axes, and is None where it does not apply.

    Attributes:
        frequencies: `(..., K)`, in cycles per grid step, in [-1/2, 1/2). None for a `SensorArray`.
        angles_deg: `(..., K)`: azimuths. A `LinearArray`'s are from broadside, positive towards increasing index.
        powers: `(..., K)`, in the input's units, summed over bands.
        noise_power: In the input's units, averaged over sensors and summed over bands.
        nll: `ln det R + tr(R^-1 covariance)` at the estimate, summed over bands.
        status: A `Status` code.
        info: Iteration counts and residuals.
        elevations_deg: `(..., K)`, for an array with `elevation=True`.
        band_powers: `(..., bands, K)`, for a vector of wavelengths.
        band_noise_powers: `(..., bands)`, likewise.
        correlation: `(..., K, K)` coefficients as in `Scene`; zero for a pair that was not found to be correlated.
        noise_powers: `(..., M)`: each sensor's.
        gains: `(..., M)`: the array's own gains times the errors that were found.
        diffuse_power: The diffuse noise's power at a sensor; `(..., bands)` with bands.
        doubtful: `(..., K)`, with any model: whether the data fit as well without that source, or with it elsewhere.
        model: The `Model` that was given, which `refine` and the inference functions go on using.
        distances: `(..., K)`, in the positions' unit, for an array with `distance=True`; infinite for a far source.
        coupling: `(..., M, M)`: the array's own coupling times what was found.
    """

    frequencies: Array
    angles_deg: Array
    powers: Array
    noise_power: Array
    nll: Array
    status: Array
    info: Info
    elevations_deg: Array | None = None
    band_powers: Array | None = None
    band_noise_powers: Array | None = None
    correlation: Array | None = None
    noise_powers: Array | None = None
    gains: Array | None = None
    diffuse_power: Array | None = None
    doubtful: Array | None = None
    model: FittedModel | None = None
    distances: Array | None = None
    coupling: Array | None = None

    def __str__(self) -> str:
        return estimate_table(self, {status.value: status.name for status in Status})

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        """What a notebook shows."""
        printer.text(str(self))
