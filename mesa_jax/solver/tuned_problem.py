"""One trial's problem as the tuned solver sees it, and the hard limits on its frequencies.

The limits are a sector or the visible range, and a least separation, under which the slots in use are kept in ascending
frequency. `pose` is for one trial. The rest is lane code, in which every leaf has a last axis of trials.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mesa_jax._kernels.lanes import total, widen
from mesa_jax._pytree import pytree
from mesa_jax.arrays.linear import LinearArray, grid_of, grid_step, highest_frequency, positions_from
from mesa_jax.model.likelihood import noise_floor
from mesa_jax.model.prior import Prior, power_precision
from mesa_jax.solver.nominal import visible_limit

# Lanes a block on a CPU: enough to fill the vector registers, and few enough to stay in the cache.
# Work that is mostly in single precision takes twice as many.
LANES = 16


@pytree("grid", "step", "spacing", "noise_floor")
@dataclass(frozen=True)
class TunedProblem:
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
        power_precision: The weight of the penalty on the spread of `ln p`, or None.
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
    power_precision: Array | None

    @property
    def beamwidth(self) -> float:
        """Return 1/N, the scale on which the likelihood changes with a frequency."""
        return 1 / (self.step * (max(self.grid) + 1))

    @property
    def ties_sources(self) -> bool:
        """Return whether the prior makes one source's power or place depend on the others'."""
        return self.power_precision is not None or self.separation is not None


class Sources(NamedTuple):
    """Parameters in a fixed number of slots, of which the first `num_used` are in use."""

    frequencies: Array
    powers: Array
    noise_power: Array
    num_used: Array

    @property
    def slots(self) -> Array:
        """Return each slot's number."""
        return widen(jnp.arange(self.powers.shape[0], dtype=jnp.int32), self.powers, 1)

    @property
    def in_use(self) -> Array:
        """Mark the slots that hold a source."""
        return self.slots < self.num_used[None]


def pose(covariance: Array, array: LinearArray, num_sources: Any, prior: Prior, num_snapshots: Any) -> TunedProblem:
    """Gather one trial's data in the covariance's precision."""
    real, separation_deg = covariance.real.dtype, prior.min_separation_deg
    positions = positions_from((min(array.indices) + max(array.indices)) / 2, array, real)
    return TunedProblem(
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
        separation=None if separation_deg is None else jnp.deg2rad(jnp.asarray(separation_deg, real)),
        power_precision=power_precision(prior, num_snapshots, real),
    )


def _limits(array: LinearArray, prior: Prior, real: Any) -> Array | None:
    """Return the least and greatest frequency that the sector or the visible range allows, or None for no limit."""
    if prior.sector_deg is not None:
        limits = array.to_frequencies(jnp.stack([jnp.asarray(edge, real) for edge in prior.sector_deg]))
    elif visible_limit(array) < 0.5 or prior.min_separation_deg is not None or array.position_offsets is not None:
        limits = jnp.asarray([-1, 1], real) * highest_frequency(array)
    else:
        return None
    # Endfire itself is left out: an angle has no derivative there, and +1/2 would wrap to -1/2.
    edge = array.spacing * (1 - 4 * float(jnp.finfo(real).eps))
    return jnp.clip(limits, -edge, edge)


def to_angles(problem: TunedProblem, frequencies: Array) -> Array:
    """Convert frequencies to angles in radians."""
    return jnp.arcsin(jnp.clip(frequencies / problem.spacing, -1, 1))


def angle_rates(problem: TunedProblem, frequencies: Array) -> Array:
    """Return the derivative of `to_angles`."""
    squared = (problem.spacing - frequencies) * (problem.spacing + frequencies)
    return 1 / jnp.sqrt(jnp.maximum(squared, jnp.finfo(frequencies.dtype).eps))


def nearest_alias(problem: TunedProblem, frequencies: Array) -> Array:
    """Return, of the frequencies that the grid cannot tell apart, the one nearest the middle of the limits."""
    middle = 0 if problem.limits is None else (problem.limits[:1] + problem.limits[1:]) / 2
    return frequencies - jnp.round(problem.step * (frequencies - middle)) / problem.step


def is_allowed(problem: TunedProblem, frequencies: Array, margin: float) -> Array:
    """Mark the frequencies that are within the limits, or no further than `margin` outside."""
    if problem.limits is None:
        return jnp.ones(frequencies.shape, bool)
    return (frequencies >= problem.limits[:1] - margin) & (frequencies <= problem.limits[1:] + margin)


def made_feasible(problem: TunedProblem, sources: Sources) -> Sources:
    """Move sources, given in any order and at any frequency, as little as the limits allow."""
    if problem.separation is not None:
        order = jnp.argsort(jnp.where(sources.in_use, sources.frequencies, jnp.inf), axis=0)
        frequencies, powers = (jnp.take_along_axis(values, order, 0) for values in sources[:2])
        sources = sources._replace(frequencies=frequencies, powers=powers)
    return sources._replace(frequencies=moved_frequencies(problem, sources, jnp.zeros_like(sources.frequencies)))


def moved_frequencies(problem: TunedProblem, sources: Sources, change: Array) -> Array:
    """Return the frequencies after a change, projected onto the limits."""
    if problem.limits is None:
        return sources.frequencies + change
    low, high = problem.limits[:1], problem.limits[1:]
    if problem.separation is None:
        return jnp.clip(sources.frequencies + change, low, high)
    # Moving in angle keeps the gap of a pair that moves together. Less the gaps, the angles need only ascend.
    gaps = sources.slots.astype(change.dtype) * problem.separation[None]
    room = ((sources.num_used - 1).astype(change.dtype) * problem.separation)[None]
    angles = to_angles(problem, sources.frequencies) + angle_rates(problem, sources.frequencies) * change
    packed = jnp.clip(_ascending(angles - gaps, sources), to_angles(problem, low), to_angles(problem, high) - room)
    return jnp.clip(problem.spacing * jnp.sin(packed + gaps), low, high)


def _ascending(values: Array, sources: Sources) -> Array:
    """Return the isotonic regression weighted by power: `max over j <= i of min over k >= i of mean(values[j..k])`."""
    ordered = sources.slots[:, None] <= sources.slots[None]
    weights = jnp.where(
        ordered[:, :, None] & ordered[None] & sources.in_use[None, :, None], sources.powers[None, :, None], 0
    )
    mass = total(weights, axis=1)
    means = total(weights * values[None, :, None], axis=1) / jnp.where(mass > 0, mass, 1)
    lowest = jnp.where(ordered[None], means[:, None], jnp.inf).min(2)
    return jnp.where(ordered, lowest, -jnp.inf).max(0)


def active_limits(problem: TunedProblem, sources: Sources) -> tuple[Array, Array, Array]:
    """Mark the sources at the lower limit, at the upper limit, and at the least separation from the next."""
    assert problem.limits is not None
    frequencies, slack = sources.frequencies, 16 * jnp.finfo(sources.frequencies.dtype).eps
    at_low = sources.in_use & (frequencies <= problem.limits[:1] + slack * problem.spacing)
    at_high = sources.in_use & (frequencies >= problem.limits[1:] - slack * problem.spacing)
    if problem.separation is None:
        return at_low, at_high, jnp.zeros_like(at_low)
    angles, rates = to_angles(problem, frequencies), problem.spacing * angle_rates(problem, frequencies)
    excess = jnp.roll(angles, -1, 0) - angles - problem.separation[None]
    tied = (sources.slots + 1 < sources.num_used[None]) & (excess <= slack * (rates + jnp.roll(rates, -1, 0)))
    return at_low, at_high, tied


def chain_numbers(tied: Array) -> Array:
    """Number the chains of sources that are `tied`, as `active_limits` marks them. A free source is a chain too."""
    return jnp.cumsum(~jnp.roll(tied, 1, 0), 0) - 1


def limit_normals(problem: TunedProblem, sources: Sources, gradient: Array) -> Array:
    """Return a row for each limit that may be holding the frequencies, pointing inwards. Other rows are 0."""
    at_low, at_high, tied = active_limits(problem, sources)
    chained = tied | jnp.roll(tied, 1, 0)
    eye = (sources.slots[:, None] == sources.slots[None]).astype(gradient.dtype)
    edges = (
        eye * ((at_low & (chained | (gradient > 0))).astype(eye.dtype) - (at_high & (chained | (gradient < 0))))[None]
    )
    if problem.separation is None:
        return edges
    links = tied[:, None] * (jnp.roll(eye, 1, 1) - eye) * angle_rates(problem, sources.frequencies)[None]
    return jnp.concatenate([edges, links])
