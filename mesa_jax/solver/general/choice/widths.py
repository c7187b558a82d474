"""The widths of the priors on the sensors' gains, phases, noise and coupling, by the Laplace evidence.

They come from a ladder, with zero as its first rung, so the estimate is a smooth function of the data between choices.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax.likelihood.point import (
    COUPLING,
    GAIN,
    NOISE,
    PHASE,
    Point,
    deviations,
    for_each_sensor,
    groups_of,
    layout_of,
    owners_of,
    with_widths,
)
from mesa_jax.linalg import arrow
from mesa_jax.linalg.arranging import flattened, joined, take
from mesa_jax.linalg.lanes import (
    diagonal,
    identity,
    invert,
    marks_highest,
    matmul,
    select,
    stored,
    total,
    whiten,
    widen,
)
from mesa_jax.solver.general.choice.option import ENTRY_CHARGE, HYSTERESIS, Optimum, Option
from mesa_jax.solver.general.moves import uncorrelated
from mesa_jax.solver.general.problem import Problem, prior_weights

# Each group's typical width, in nepers or radians: 0.9 dB, 6 degrees, 1.7 dB, and -17 dB between nearest neighbours.
# Its rungs are these times the ladder.
_TYPICAL = {GAIN: 0.1, PHASE: 0.1, NOISE: 0.4, COUPLING: 0.1}
_LADDER = 0.025 * 2.0 ** np.arange(9)
# An array with one kind of error probably has the others, so they are charged this much less. Coupling stands apart.
_DISCOUNT = ENTRY_CHARGE


def width_option(problem: Problem, optimum: Optimum) -> Option:
    """Each group's best width, given the others as they are."""
    point, local, free, snapshots, hurdle = optimum
    assert point.widths is not None
    at, weights = layout_of(point), prior_weights(problem, point.widths)
    examined = free.at[at.sensors].set(True)
    _, coupling, complement = arrow.eliminate(arrow.holding(local.curvature, examined))
    slope, free = arrow.reduced_right(coupling, jnp.where(examined, local.gradient, 0)[:, None]), free[: at.shared, :1]
    typical = widen(np.array([_TYPICAL[name] for name in groups_of(point)], weights.dtype), weights, 1)
    ladder = widen(_LADDER.astype(weights.dtype), weights[None], 1)
    evidence = _evidence(*_marginals(point, complement, slope, free, weights), ladder * typical[None], snapshots)
    is_noise, is_coupling = (widen(np.array(groups_of(point)) == name, weights, 1) for name in (NOISE, COUPLING))
    is_on = ((point.widths > 0) & ~is_coupling).astype(weights.dtype)
    evidence += jnp.where((is_on.sum(0)[None] > is_on) & ~is_coupling, _DISCOUNT, 0)[None]
    evidence = joined(jnp.zeros_like(weights)[None], stored(jnp.nan_to_num(evidence - _charge(ladder), nan=-1e30)))
    rungs = joined(0 * ladder[:1], ladder) * typical[None]

    gain = evidence.max(0) - jnp.where(jnp.abs(rungs - point.widths[None]) <= 0.1 * rungs, evidence, 0).sum(0)
    gain -= jnp.where(point.widths == 0, hurdle[None, None], 0)
    # A noisy channel looks like a wrong gain at first, and wide gains would mislead the angles. So they wait for it.
    noise_gain = jnp.where(is_noise, gain, 0).max(0)
    waiting = ~is_noise & (point.widths == 0) & (noise_gain > jnp.maximum(gain.max(0) / 2, HYSTERESIS))[None]
    if point.coefficients is not None:  # Coupling and gains each look partly like the other, so the better goes first.
        leading = marks_highest(jnp.where(is_noise, -jnp.inf, gain))
        waiting |= ~is_noise & (point.widths == 0) & (is_coupling != (leading[-1:] & (gain[-1:] > HYSTERESIS)))
    changing = (gain > HYSTERESIS) & ~waiting
    widths = jnp.where(changing, jnp.where(marks_highest(evidence), rungs, 0).sum(0), point.widths)
    changed = with_widths(point, widths)
    changed = select(((widths == 0) & (point.widths > 0)).any((0, 1)), uncorrelated(changed), changed)

    # Laplace's term is half of `ln det(posterior precision / prior precision)`, with the angles taken out first.
    pivots = diagonal(whiten(arrow.only(complement, free), jnp.finfo(weights.dtype).tiny)[0])[at.sensors] ** -2
    laplace = jnp.where(free[at.sensors], jnp.log(jnp.maximum(pivots / for_each_sensor(point, weights), 1)), 0)
    charge = jnp.where(point.widths > 0, _charge(point.widths / typical), 0).sum((0, 1)) + laplace.sum((0, 1)) / 2
    charge -= _DISCOUNT * jnp.maximum(is_on.sum((0, 1)) - 1, 0)
    return Option(changed, gain.max((0, 1)) - HYSTERESIS, charge)


def _charge(relative_width: Array) -> Array:
    """Wide errors are rare, and could explain almost anything."""
    return ENTRY_CHARGE + relative_width + relative_width**2 / 4


def _marginals(point: Point, complement: Array, slope: Array, free: Array, weights: Array) -> tuple[Array, Array]:
    """Each group's information and the data's pull on it, with its prior and all else that is free taken out.

    The groups are a further lane axis, before the bands'. A small one is filled up with unknowns that no data see.
    """
    owners, first = owners_of(point), layout_of(point).sensors.start
    groups, size, sizes = np.arange(len(weights)), len(complement), np.bincount(owners)
    is_own = np.arange(sizes.max())[None] < sizes[:, None]
    places = np.where(is_own, first + np.searchsorted(owners, groups)[:, None] + np.arange(sizes.max())[None], -1)
    owners = np.pad(owners, (first, 0), constant_values=-1)
    among = free[:, None] | widen(owners[:, None] == groups, free[:, None], 2)
    inverse = invert(arrow.only(complement[:, :, None], among))[0]
    fall = stored(matmul(inverse, jnp.where(among[:, None], slope[:, :, None], 0)))

    def gathered(values: Array, at: np.ndarray, kept: np.ndarray) -> Array:
        return take(values, np.where(kept, at, -1).ravel()).reshape(*at.shape, *values.shape[1:])

    entries = (places[:, :, None] * size + places[:, None]) * len(groups) + groups[:, None, None]
    covariance = gathered(flattened(flattened(inverse)), entries, is_own[:, :, None] & is_own[:, None])
    covariance += widen(np.eye(sizes.max(), dtype=bool) & ~is_own[:, None], covariance, 3) / weights[:, None, None]
    mean = gathered(stored(deviations(point)), places - first, is_own)
    mean -= gathered(flattened(fall[:, 0]), places * len(groups) + groups[:, None], is_own)
    precision = invert(jnp.moveaxis(covariance, 0, 2))[0]
    pull = stored(matmul(precision, mean.swapaxes(0, 1)[:, None]))
    return precision - identity(precision) * weights[None, None], pull


def _evidence(information: Array, pull: Array, widths: Array, snapshots: Array) -> Array:
    """The log evidence for each rung and group, over that for a width of zero."""
    snapshots, information = snapshots[None, None, None], information[:, :, None]
    weights = 1 / (snapshots * widths**2)
    root, log_det = whiten(information + identity(information) * weights[None, None], weights)
    fall = total(stored(matmul(stored(root), pull[:, :, None]))[:, 0] ** 2)
    return (snapshots * fall - log_det + len(information) * jnp.log(weights)) / 2
