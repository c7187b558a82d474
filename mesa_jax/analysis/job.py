"""What is to be solved, and the checks that need no solving."""

from typing import NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.arrays.kinds import AnyArray
from mesa_jax.model.checks import check_solvable, checked_num_sources, trial_axes
from mesa_jax.model.estimate import Model
from mesa_jax.model.prior import Prior, check_prior


class Job(NamedTuple):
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
        """At least 1 for each frame. An unknown count is 1 too, which `solve` allows for."""
        return np.broadcast_to(np.maximum(1 if self.num_snapshots is None else self.num_snapshots, 1), self.frames)

    def check(self, num_sources: int | None, max_sources: int | None) -> None:
        """Refuse now what would otherwise be refused after notes and a compilation."""
        check_solvable(self.array)
        if num_sources is None and self.num_snapshots is None:
            raise InputError(
                "Counting sources needs the number of snapshots behind the covariance. "
                "Give `num_snapshots`, or `num_sources`."
            )
        if max_sources is not None:
            checked_num_sources(max_sources, self.array, "max_sources")
        count = checked_num_sources(num_sources or 1, self.array)
        check_prior(self.prior, count, self.num_snapshots, self.array)
