"""Hard limits on the frequencies: a sector or the visible range, and a least separation. Lane code.

With a least separation, the slots in use are kept in ascending frequency.
"""

import jax.numpy as jnp
from jax import Array

from mesa_jax._kernels.lanes import total
from mesa_jax.solver.problem import GridProblem, Sources


def to_angles(problem: GridProblem, frequencies: Array) -> Array:
    """Angles in radians."""
    return jnp.arcsin(jnp.clip(frequencies / problem.spacing, -1, 1))


def angle_rates(problem: GridProblem, frequencies: Array) -> Array:
    """The derivative of `to_angles`."""
    squared = (problem.spacing - frequencies) * (problem.spacing + frequencies)
    return 1 / jnp.sqrt(jnp.maximum(squared, jnp.finfo(frequencies.dtype).eps))


def nearest_alias(problem: GridProblem, frequencies: Array) -> Array:
    """Of the frequencies that the grid cannot tell apart, the one nearest the middle of the allowed range."""
    middle = 0 if problem.limits is None else (problem.limits[:1] + problem.limits[1:]) / 2
    return frequencies - jnp.round(problem.step * (frequencies - middle)) / problem.step


def is_allowed(problem: GridProblem, frequencies: Array, margin: float) -> Array:
    """Whether frequencies are within the limits, or no further than `margin` outside."""
    if problem.limits is None:
        return jnp.ones(frequencies.shape, bool)
    return (frequencies >= problem.limits[:1] - margin) & (frequencies <= problem.limits[1:] + margin)


def made_feasible(problem: GridProblem, sources: Sources) -> Sources:
    """Sources in any order and at any frequency, moved as little as the limits allow."""
    if problem.separation is not None:
        order = jnp.argsort(jnp.where(sources.in_use, sources.frequencies, jnp.inf), axis=0)
        frequencies, powers = (jnp.take_along_axis(values, order, 0) for values in sources[:2])
        sources = sources._replace(frequencies=frequencies, powers=powers)
    return sources._replace(frequencies=moved_frequencies(problem, sources, jnp.zeros_like(sources.frequencies)))


def moved_frequencies(problem: GridProblem, sources: Sources, change: Array) -> Array:
    """The frequencies after a change, projected onto the limits."""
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
    """Isotonic regression weighted by power: `max over j <= i of min over k >= i of mean(values[j..k])`."""
    ordered = sources.slots[:, None] <= sources.slots[None]
    weights = jnp.where(
        ordered[:, :, None] & ordered[None] & sources.in_use[None, :, None], sources.powers[None, :, None], 0
    )
    mass = total(weights, axis=1)
    means = total(weights * values[None, :, None], axis=1) / jnp.where(mass > 0, mass, 1)
    least = jnp.where(ordered[None], means[:, None], jnp.inf).min(2)
    return jnp.where(ordered, least, -jnp.inf).max(0)


def contacts(problem: GridProblem, sources: Sources) -> tuple[Array, Array, Array]:
    """Which sources are at the lower limit, at the upper limit, and at the least separation from the next."""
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


def contact_normals(problem: GridProblem, sources: Sources, gradient: Array) -> Array:
    """A row for each limit that may be holding the frequencies, pointing into the allowed set; other rows are 0."""
    at_low, at_high, tied = contacts(problem, sources)
    chained = tied | jnp.roll(tied, 1, 0)
    eye = (sources.slots[:, None] == sources.slots[None]).astype(gradient.dtype)
    walls = (
        eye * ((at_low & (chained | (gradient > 0))).astype(eye.dtype) - (at_high & (chained | (gradient < 0))))[None]
    )
    if problem.separation is None:
        return walls
    links = tied[:, None] * (jnp.roll(eye, 1, 1) - eye) * angle_rates(problem, sources.frequencies)[None]
    return jnp.concatenate([walls, links])
