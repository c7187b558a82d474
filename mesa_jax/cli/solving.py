"""The steps of `mesa-jax estimate` after the file is read: count, fit and draw."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mesa_jax.cli.programs import run_on_frames
from mesa_jax.cli.report import one_frame
from mesa_jax.inference.errors import StandardErrors
from mesa_jax.inference.spectrum import Spectrum
from mesa_jax.model.array import LinearArray
from mesa_jax.model.checks import check_solvable, checked_num_sources
from mesa_jax.model.estimate import Estimate, Status
from mesa_jax.model.prior import Prior, check_prior
from mesa_jax.recordings import analysis
from mesa_jax.solver.options import MesaOptions


class Problem(NamedTuple):
    """The covariance or stack to solve, its snapshot count if known, and its array."""

    covariance: np.ndarray
    num_snapshots: float | np.ndarray | None
    array: LinearArray

    @property
    def known_snapshots(self) -> np.ndarray:
        """At least 1 for each frame. An unknown count is 1 too, which `fit` allows for."""
        return np.maximum(1 if self.num_snapshots is None else self.num_snapshots, 1)

    def run(self, job: Any, *shared: Any, **static: int) -> Any:
        """The job's result for each frame."""
        return run_on_frames(job, self.covariance, self.known_snapshots, self.array, *shared, **static)


def check(problem: Problem, num_sources: int | None, max_sources: int | None, prior: Prior) -> None:
    """Refuse now what would otherwise be refused after notes and a compilation."""
    check_solvable(problem.array)
    if num_sources is None and problem.num_snapshots is None:
        raise ValueError(
            "Counting sources needs the number of snapshots behind the covariance. Give --snapshots, or --sources."
        )
    if max_sources is not None:
        checked_num_sources(max_sources, problem.array, "max_sources")
    check_prior(prior, checked_num_sources(num_sources or 1, problem.array), problem.num_snapshots, problem.array)


def count(problem: Problem, max_sources: int | None) -> dict[str, Any]:
    """Each frame's count and scores, and the largest count tried."""
    snapshots, array = int(np.median(problem.known_snapshots)), problem.array
    most = analysis.default_max_sources(array, snapshots) if max_sources is None else max_sources
    counted = problem.run(analysis.count_frame, max_sources=most)
    if snapshots < array.num_sensors:
        warnings.warn(
            "With fewer snapshots than sensors the count is rough. Give --sources if you know it.", stacklevel=1
        )
    if analysis.commonest_count(counted["num_sources"]) == most < array.max_sources:
        warnings.warn(f"The count is {most}, the largest tried. --max-sources raises that.", stacklevel=1)
    return counted | {"max_sources": most}


def fit(problem: Problem, num_sources: int, options: MesaOptions, prior: Prior) -> dict[str, Any]:
    """The estimate's fields, with its errors and test of fit where the snapshot count is known."""
    check_prior(prior, num_sources, problem.num_snapshots, problem.array)  # A counted number may not fit it.
    found = problem.run(analysis.fit_frame, options, prior, num_sources=num_sources)
    if np.all(found["status"] == Status.INVALID_INPUT):
        raise ValueError("The data give no valid covariance: it is indefinite, or beyond the range of this precision.")
    if problem.num_snapshots is None:  # The test of fit is NaN already, as for one snapshot.
        found["standard_errors"] = None
    return found


def draw(problem: Problem, found: dict[str, Any], frame: int, title: str, path: Path) -> None:
    """Save one frame's spectrum with its estimates and their intervals."""
    from mesa_jax.plots.spectrum import plot_spectrum
    from mesa_jax.plots.style import save_figure

    covariance = problem.covariance
    if covariance.ndim == 3:
        covariance, found, title = covariance[frame], one_frame(found, frame), f"{title}, frame {frame}"
    curve = Spectrum(**Problem(covariance, None, problem.array).run(analysis.spectrum_of_frame))
    estimate = Estimate(**{name: found[name] for name in Estimate.__dataclass_fields__})
    errors = found["standard_errors"] and StandardErrors(**found["standard_errors"])
    save_figure(plot_spectrum(curve, estimate, errors, title=title), path)
