"""What is to be solved, and what was found: the types that pass between the search and the report."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from mesa_jax._pytree import replaced
from mesa_jax.analysis.observation import Observation
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.inference.count import SourceCount
from mesa_jax.inference.emitters import Emitters
from mesa_jax.inference.errors import StandardErrors
from mesa_jax.inference.fit import GoodnessOfFit
from mesa_jax.model.checks import trial_axes
from mesa_jax.model.estimate import Estimate, Model
from mesa_jax.model.prior import Prior

# The fields of an `Estimate` whose last axis is the sources.
_SOURCE_FIELDS = (
    *("frequencies", "angles_deg", "elevations_deg", "distances"),
    *("powers", "band_powers", "correlation", "doubtful"),
)
# What fills a slot that holds no source, for marks and labels. For numbers it is NaN.
_FILLERS = {"b": False, "i": -1}


class Job(NamedTuple):
    """A covariance or a stack to solve, with its array. The other fields are as in `analyse`.

    `num_snapshots` is None if it is not known, and `dynamic_range_db` is NaN if it is not given.
    """

    covariance: np.ndarray
    num_snapshots: float | np.ndarray | None
    array: AnyArray
    model: Model
    prior: Prior
    num_sources: int | None = None
    max_sources: int | None = None
    effort: float = 1.0
    dynamic_range_db: float = math.nan

    @property
    def frames(self) -> tuple[int, ...]:
        """`(frames,)` for a stack, and otherwise no axis."""
        return trial_axes(self.covariance, self.array)  # type: ignore[arg-type]

    @property
    def frame_snapshots(self) -> np.ndarray:
        """The snapshots of each frame, and at least 1. An unknown count is 1 too, which `solve` allows for."""
        return np.broadcast_to(np.maximum(1 if self.num_snapshots is None else self.num_snapshots, 1), self.frames)

    @property
    def has_few_snapshots(self) -> bool:
        """Whether a typical frame has fewer snapshots than sensors, so that a large count fits any data exactly."""
        return int(np.median(self.frame_snapshots)) < self.array.num_sensors


class OutlierChances(NamedTuple):
    """Each source's probability of being in the wrong lobe, and the direction in which it would then be."""

    probability: Any
    rival_angles_deg: Any
    rival_elevations_deg: Any


class IdealFit(NamedTuple):
    """The directions under the ideal model, and the share of the covariance that they leave unexplained."""

    angles_deg: Any
    elevations_deg: Any
    unexplained: Any


class Solution(NamedTuple):
    """What the search found, as a pytree of NumPy arrays.

    A stack has a leading axis of frames, and slots for the largest count of any frame. Each frame's own sources come
    first, and after them NaN, False for a mark or -1 for a label.

    Attributes:
        errors, outliers: None if the number of snapshots is not known.
        unresolved: Marks each source that cannot be told from a close neighbour.
        source_count: None if the number of sources was given. Its scores run from 0 to the largest count tried.
        on_sector_edge: Marks each source that the prior's sector holds back.
        ideal: The ideal model's answer, where no model fits and that answer is another.
        ignores_sensor_errors: Whether the channels' errors were too large to fit, and so were left unmodelled.
    """

    estimate: Estimate
    errors: StandardErrors | None
    fit: GoodnessOfFit
    emitters: Emitters
    outliers: OutlierChances | None
    unresolved: Any
    source_count: SourceCount | None
    on_sector_edge: Any = None
    ideal: IdealFit | None = None
    ignores_sensor_errors: bool | None = None

    @property
    def is_stack(self) -> bool:
        """Whether it has an axis of frames."""
        return np.ndim(self.estimate.status) > 0

    @property
    def num_slots(self) -> int:
        """The length of the axis of sources."""
        return self.estimate.powers.shape[-1]

    @property
    def frame_counts(self) -> np.ndarray:
        """The number of sources in each frame; 0 in an invalid one."""
        return np.sum(~np.isnan(self.estimate.powers), axis=-1)

    @property
    def max_sources(self) -> int | None:
        """The largest count that was tried, if the sources were counted."""
        return None if self.source_count is None else self.source_count.scores.shape[-1] - 1


class Result(NamedTuple):
    """All that a report needs: what was observed, what was asked and found, and whether to show compass bearings."""

    observation: Observation
    job: Job
    solution: Solution
    bearings: bool

    @property
    def north_deg(self) -> float | None:
        """The azimuth from which bearings run, if they are shown."""
        return self.observation.geometry.north_deg if self.bearings else None


def trim(solution: Solution, num_bands: int | None = None) -> Solution:
    """Return a program's solution without the slots that no frame uses, or the bands that only padded its input."""
    assert solution.source_count is not None
    counts = np.asarray(solution.source_count.num_sources)
    largest = max(int(counts.max()), 0)
    is_used = np.arange(largest) < counts[..., None]

    def trim_sources(leaf: np.ndarray) -> np.ndarray:
        mask = is_used if leaf.ndim == is_used.ndim else is_used[..., None, :]
        return np.where(mask, leaf[..., :largest], _FILLERS.get(leaf.dtype.kind, np.nan))

    solution = _map_sources(trim_sources, solution)
    estimate: Any = solution.estimate
    if estimate.correlation is not None:
        rows = np.where(is_used[..., None], estimate.correlation[..., :largest, :], np.nan)
        estimate = replaced(estimate, correlation=rows)
    if num_bands is not None:
        estimate = replaced(
            estimate,
            band_powers=estimate.band_powers[..., :num_bands, :],
            band_noise_powers=estimate.band_noise_powers[..., :num_bands],
            diffuse_power=None if estimate.diffuse_power is None else estimate.diffuse_power[..., :num_bands],
        )
    if largest < 2 and estimate.model is not None:
        estimate = replaced(estimate, model=replaced(estimate.model, pairs=None, cross=None))
    return solution._replace(estimate=estimate)


def select_frames(solution: Solution, index: Any, num_sources: int | None = None) -> Solution:
    """Return the frames at this index of a stack, with their first `num_sources` sources or with all."""
    estimate = dataclasses.replace(solution.estimate, model=None)
    stack = solution._replace(estimate=estimate, source_count=None, ideal=None, ignores_sensor_errors=None)
    chosen = _map_sources(lambda leaf: leaf[..., :num_sources], jax.tree.map(lambda leaf: leaf[index], stack))
    if (correlation := chosen.estimate.correlation) is None:
        return chosen
    return chosen._replace(estimate=replaced(chosen.estimate, correlation=correlation[..., :num_sources, :]))


def select_frame(solution: Solution, frame: int) -> Solution:
    """Return one frame of a stack, with its own sources alone if they were counted."""
    own_count = int(np.sum(~np.isnan(solution.estimate.powers[frame])))
    return select_frames(solution, frame, None if solution.source_count is None else own_count)


def _map_sources(function: Callable[[Any], Any], solution: Solution) -> Solution:
    """Apply the function to every array whose last axis is the sources."""

    def apply(tree: Any) -> Any:
        return jax.tree.map(function, tree)

    fields = {name: apply(getattr(solution.estimate, name)) for name in _SOURCE_FIELDS}
    return solution._replace(
        estimate=replaced(solution.estimate, **fields),
        errors=apply(solution.errors),
        emitters=replaced(solution.emitters, labels=function(solution.emitters.labels)),
        outliers=apply(solution.outliers),
        unresolved=apply(solution.unresolved),
        on_sector_edge=apply(solution.on_sector_edge),
    )
