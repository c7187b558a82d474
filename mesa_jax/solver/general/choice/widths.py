"""The widths of the priors on the sensors' gains, phases, noise and coupling, by the Laplace evidence.

They come from a ladder, with zero as its first rung, so the estimate is a smooth function of the data between choices.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax._kernels import arrow
from mesa_jax._kernels.lanes import (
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
from mesa_jax._kernels.vectorised import flattened, joined, take
from mesa_jax.model.point import (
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
from mesa_jax.solver.general.choice.option import ENTRY_CHARGE, HYSTERESIS, TYPICAL_ERROR, Optimum, Option, width_charge
from mesa_jax.solver.general.moves import uncorrelated
from mesa_jax.solver.general.problem import Problem, prior_weights

# Each group's typical width; the noise's is 1.7 dB. Its rungs are these times the ladder.
_TYPICAL = dict.fromkeys((GAIN, PHASE, COUPLING), TYPICAL_ERROR) | {NOISE: 0.4}
_LADDER = 0.025 * 2.0 ** np.arange(9)
# An array with one kind of error probably has the others, so they are charged this much less. Coupling stands apart.
_DISCOUNT = ENTRY_CHARGE


def width_option(problem: Problem, optimum: Optimum) -> Option:
    """Each group's best width, given the others as they are."""
    point, local, free, snapshots = optimum
    assert point.widths is not None
    at, weights = layout_of(point), prior_weights(problem, point.widths)
    examined = free.at[at.sensors].set(True)
    _, coupling, complement = arrow.eliminate(arrow.holding(local.curvature, examined))
    slope, free = arrow.reduced_right(coupling, jnp.where(examined, local.gradient, 0)[:, None]), free[: at.shared, :1]
    typical = widen(np.array([_TYPICAL[name] for name in groups_of(point)], weights.dtype), weights, 1)
    ladder = widen(_LADDER.astype(weights.dtype), weights[None], 1)
    root = stored(whiten(arrow.only(complement, free), jnp.finfo(weights.dtype).tiny)[0])
    marginals = _marginals(point, complement, slope, free, root, weights)
    evidence = _evidence(*marginals, ladder * typical[None], snapshots)
    is_noise, is_coupling = (widen(np.array(groups_of(point)) == name, weights, 1) for name in (NOISE, COUPLING))
    is_on = ((point.widths > 0) & ~is_coupling).astype(weights.dtype)
    evidence += jnp.where((is_on.sum(0)[None] > is_on) & ~is_coupling, _DISCOUNT, 0)[None]
    evidence = joined(jnp.zeros_like(weights)[None], stored(jnp.nan_to_num(evidence - width_charge(ladder), nan=-1e30)))
    rungs = joined(0 * ladder[:1], ladder) * typical[None]

    gain = evidence.max(0) - jnp.where(jnp.abs(rungs - point.widths[None]) <= 0.1 * rungs, evidence, 0).sum(0)
    changing = gain > HYSTERESIS
    if point.coefficients is not None:  # Coupling and gains each look partly like the other, so the better goes first.
        leading = marks_highest(jnp.where(is_noise, -jnp.inf, gain))
        changing &= is_noise | (point.widths > 0) | (is_coupling == (leading[-1:] & changing[-1:]))
    widths = jnp.where(changing, jnp.where(marks_highest(evidence), rungs, 0).sum(0), point.widths)
    changed = with_widths(point, widths)
    changed = select(((widths == 0) & (point.widths > 0)).any((0, 1)), uncorrelated(changed), changed)

    # Laplace's term is half of `ln det(posterior precision / prior precision)`, with the angles taken out first.
    pivots = diagonal(root)[at.sensors] ** -2
    laplace = jnp.where(free[at.sensors], jnp.log(jnp.maximum(pivots / for_each_sensor(point, weights), 1)), 0)
    charge = jnp.where(point.widths > 0, width_charge(point.widths / typical), 0).sum((0, 1)) + laplace.sum((0, 1)) / 2
    charge -= _DISCOUNT * jnp.maximum(is_on.sum((0, 1)) - 1, 0)
    return Option(changed, gain.max((0, 1)) - HYSTERESIS, charge)


def _marginals(
    point: Point, complement: Array, slope: Array, free: Array, root: Array, weights: Array
) -> tuple[Array, Array]:
    """Each group's information and the data's pull on it, with its prior and all else that is free taken out.

    `root` whitens the free unknowns. That gives the covariance of a group among them, and for any other group the
    part of its precision that they take up. The groups are a further lane axis, before the bands'. A small one is
    filled up with unknowns that no data see.
    """
    assert point.widths is not None
    owners, first, size = owners_of(point), layout_of(point).sensors.start, len(complement)
    sizes, is_on = np.bincount(owners), (point.widths > 0)[None, None]
    is_own = np.arange(sizes.max())[:, None] < sizes
    places = np.where(is_own, first + np.cumsum(sizes) - sizes + np.arange(sizes.max())[:, None], -1)

    def gathered(values: Array, at: np.ndarray, kept: np.ndarray) -> Array:
        return take(values, np.where(kept, at, -1).ravel()).reshape(*at.shape, *values.shape[1:])

    columns = jnp.where(free[None], take(complement, places.ravel()), 0).swapaxes(0, 1)
    units = widen(np.eye(size + 1, dtype=columns.dtype)[:-1, places.ravel()], columns, 2)
    columns = stored(jnp.where(take(free, places.ravel())[None], units, columns))
    seen = stored(matmul(root, columns)).reshape(size, *places.shape, *columns.shape[2:])
    taken = stored(matmul(seen.swapaxes(0, 1), seen))
    fall = matmul(seen.swapaxes(0, 1), stored(matmul(root, jnp.where(free[:, None], slope, 0)))[:, :, None])

    eye, filling = identity(taken), widen(~is_own[:, None], taken, 3) * weights[None, None]
    whole = gathered(flattened(complement), places[:, None] * size + places, is_own[:, None] & is_own)
    covariance = jnp.where(is_on, taken + eye * filling / weights[None, None] ** 2, eye)
    precision = stored(jnp.where(is_on, invert(covariance)[0], whole + eye * filling - taken))
    mean = stored(gathered(stored(deviations(point)), places - first, is_own)[:, None] - fall)
    pull = jnp.where(is_on, matmul(precision, mean), -mean - gathered(slope, places, is_own).swapaxes(1, 2))
    return precision - eye * weights[None, None], stored(pull)


def _evidence(information: Array, pull: Array, widths: Array, snapshots: Array) -> Array:
    """The log evidence for each rung and group, over that for a width of zero."""
    snapshots, information = snapshots[None, None, None], information[:, :, None]
    weights = 1 / (snapshots * widths**2)
    root, log_det = whiten(information + identity(information) * weights[None, None], weights)
    fall = total(stored(matmul(stored(root), pull[:, :, None]))[:, 0] ** 2)
    return (snapshots * fall - log_det + len(information) * jnp.log(weights)) / 2
