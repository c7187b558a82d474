"""The steps of `mesa-jax estimate` after the file is read: count, fit and draw."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mesa_jax.arrays.linear import LinearArray
from mesa_jax.arrays.sensors import AnyArray
from mesa_jax.cli.programs import run_on_frames
from mesa_jax.estimates.checks import check_solvable, checked_num_sources, trial_axes
from mesa_jax.estimates.estimate import Estimate, Status
from mesa_jax.estimates.model import IDEAL, Model
from mesa_jax.inference.errors import StandardErrors
from mesa_jax.inference.spectrum import Spectrum, spectrum
from mesa_jax.likelihood.prior import Prior, check_prior
from mesa_jax.recordings import analysis
from mesa_jax.recordings.findings import Fields, on_sector_edge, one_frame
from mesa_jax.solver.general.fit import is_tuned
from mesa_jax.solver.options import MesaOptions


class Problem(NamedTuple):
    """The covariance or stack to solve, its snapshot count if known, its array, and what is allowed and known."""

    covariance: np.ndarray
    num_snapshots: float | np.ndarray | None
    array: AnyArray
    model: Model
    prior: Prior

    @property
    def frames(self) -> tuple[int, ...]:
        """`(frames,)` for a stack, and otherwise no axis."""
        return trial_axes(self.covariance, self.array)  # type: ignore[arg-type]

    @property
    def known_snapshots(self) -> np.ndarray:
        """At least 1 for each frame. An unknown count is 1 too, which `fit` allows for."""
        return np.broadcast_to(np.maximum(1 if self.num_snapshots is None else self.num_snapshots, 1), self.frames)

    def run(self, job: Any, *shared: Any, **static: int) -> Any:
        """The job's result for each frame."""
        growth = 1 if is_tuned(self.array, self.model) else self.array.num_sensors
        shared = (self.array, self.model, *shared)
        return run_on_frames(job, self.covariance, self.known_snapshots, *shared, growth=growth, **static)


def chosen_model(name: str | None, array: AnyArray, num_snapshots: Any) -> tuple[Model, list[str]]:
    """The model that --model asks for, by default auto where the snapshot count allows it; and notes on it."""
    if name == "auto" and num_snapshots is None:
        raise ValueError("--model auto weighs imperfections against chance, so it needs --snapshots for a covariance.")
    if name == "ideal" or num_snapshots is None:
        return IDEAL, []
    model = analysis.affordable_model(array)
    if model.sensor_errors:
        return model, []
    return model, ["On an array this large, each channel's own gain, phase and noise are not fitted."]


def check(problem: Problem, num_sources: int | None, max_sources: int | None) -> None:
    """Refuse now what would otherwise be refused after notes and a compilation."""
    check_solvable(problem.array)
    if num_sources is None and problem.num_snapshots is None:
        raise ValueError(
            "Counting sources needs the number of snapshots behind the covariance. Give --snapshots, or --sources."
        )
    if max_sources is not None:
        checked_num_sources(max_sources, problem.array, "max_sources")
    count = checked_num_sources(num_sources or 1, problem.array)
    check_prior(problem.prior, count, problem.num_snapshots, problem.array)


def count(problem: Problem, max_sources: int | None) -> Fields:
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


def fit(problem: Problem, num_sources: int, options: MesaOptions) -> Fields:
    """The estimate's fields, with its errors and test of fit where the snapshot count is known."""
    check_prior(problem.prior, num_sources, problem.num_snapshots, problem.array)  # A counted number may not fit it.
    found = problem.run(analysis.fit_frame, options, problem.prior, num_sources=num_sources)
    if np.all(found["status"] == Status.INVALID_INPUT):
        raise ValueError("The data give no valid covariance: it is indefinite, or beyond the range of this precision.")
    if problem.num_snapshots is None:  # The test of fit is NaN already, as for one snapshot.
        found["standard_errors"] = None
    return found | {"on_sector_edge": on_sector_edge(found["angles_deg"], problem.prior.sector_deg)}


def draw(problem: Problem, found: Fields, frame: int, title: str, path: Path, **style: Any) -> None:
    """Save one frame's spectrum with its estimates and their intervals."""
    from mesa_jax.plots.spectrum import plot_spectrum
    from mesa_jax.plots.style import save_figure

    covariance = problem.covariance
    if problem.frames:
        covariance, found, title = covariance[frame], one_frame(found, frame), f"{title}, frame {frame}"
    if isinstance(problem.array, LinearArray):
        curve = Spectrum(**run_on_frames(analysis.spectrum_of_frame, covariance, 1, problem.array))
    else:  # Its grid follows from the positions, so they cannot be traced.
        curve = spectrum(covariance, problem.array)
    estimate = Estimate(**{name: found[name] for name in Estimate.__dataclass_fields__ if name in found})
    errors = found["standard_errors"] and StandardErrors(**found["standard_errors"])
    save_figure(plot_spectrum(curve, estimate, errors, title=title, **style), path)
