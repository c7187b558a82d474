"""One trial's problem, as the default path sees it. The other modules of that path give every leaf a lane axis."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mesa_jax._kernels.lanes import widen
from mesa_jax._pytree import pytree
from mesa_jax.arrays.linear import LinearArray, grid_of, grid_step, highest_frequency, positions_from
from mesa_jax.model.likelihood import noise_floor
from mesa_jax.model.prior import Prior, log_power_precision
from mesa_jax.solver.nominal import visible_limit

# Lanes a block on a CPU: enough to fill the vector registers, and few enough to stay in the cache.
# Work that is mostly in single precision takes twice as many.
LANES = 16


@pytree("grid", "step", "spacing", "noise_floor")
@dataclass(frozen=True)
class GridProblem:
    """A normalised covariance, the array and the prior.

    Attributes:
        grid, step: The sensors are at `step * grid` grid steps from the first.
        spacing: The grid step in wavelengths.
        noise_floor: The least noise power, which stays that of the input's precision in a copy of lower precision.
        covariance: With a unit mean diagonal.
        num_sources: Traced, so that one compilation serves every count up to the number of slots.
        num_snapshots: The snapshots behind the covariance, or 0 if they are not known.
        wavenumbers: `2 pi` times each sensor's position in grid steps from the middle of the array.
        gains: The sensors' gains, or None.
        limits: The least and greatest frequency, or None where frequencies run round the circle.
        separation: The least angle between sources in radians, or None.
        precision: The weight of the penalty on the spread of `ln p`, or None.
    """

    grid: tuple[int, ...]
    step: int
    spacing: float
    noise_floor: float
    covariance: Array
    num_sources: Array
    num_snapshots: Array
    wavenumbers: Array
    gains: Array | None
    limits: Array | None
    separation: Array | None
    precision: Array | None

    @property
    def beamwidth(self) -> float:
        """1/N, the scale on which the likelihood changes with a frequency."""
        return 1 / (self.step * (max(self.grid) + 1))

    @property
    def ties_sources(self) -> bool:
        """Whether the prior makes one source's power or place depend on the others'."""
        return self.precision is not None or self.separation is not None


class Sources(NamedTuple):
    """Parameters in a fixed number of slots, of which the first `num_used` are in use."""

    frequencies: Array
    powers: Array
    noise_power: Array
    num_used: Array

    @property
    def slots(self) -> Array:
        """Each slot's number."""
        return widen(jnp.arange(self.powers.shape[0], dtype=jnp.int32), self.powers, 1)

    @property
    def in_use(self) -> Array:
        """Which slots hold a source."""
        return self.slots < self.num_used[None]


def pose(covariance: Array, array: LinearArray, num_sources: Any, prior: Prior, num_snapshots: Any) -> GridProblem:
    """Gather one trial's data in the covariance's precision."""
    real = covariance.real.dtype
    positions = positions_from((min(array.indices) + max(array.indices)) / 2, array, real)
    return GridProblem(
        grid=grid_of(array),
        step=grid_step(array),
        spacing=array.spacing,
        noise_floor=noise_floor(real),
        covariance=covariance,
        num_sources=jnp.asarray(num_sources, jnp.int32),
        num_snapshots=jnp.asarray(0 if num_snapshots is None else num_snapshots, real),
        wavenumbers=2 * math.pi * positions,
        gains=None if array.gains is None else array.gains.astype(covariance.dtype),
        limits=_limits(array, prior, real),
        separation=None
        if prior.min_separation_deg is None
        else jnp.deg2rad(jnp.asarray(prior.min_separation_deg, real)),
        precision=None
        if prior.power_spread_db is None
        else jnp.asarray(log_power_precision(prior, num_snapshots), real),
    )


def _limits(array: LinearArray, prior: Prior, real: Any) -> Array | None:
    if prior.sector_deg is not None:
        limits = array.to_frequencies(jnp.stack([jnp.asarray(edge, real) for edge in prior.sector_deg]))
    elif visible_limit(array) < 0.5 or prior.min_separation_deg is not None or array.position_offsets is not None:
        limits = jnp.asarray([-1, 1], real) * highest_frequency(array)
    else:
        return None
    # Endfire itself is left out: an angle has no derivative there, and +1/2 would wrap to -1/2.
    edge = array.spacing * (1 - 4 * float(jnp.finfo(real).eps))
    return jnp.clip(limits, -edge, edge)
