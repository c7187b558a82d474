"""Which imperfections a trial's data ask for, judged from the likelihood's expansion at an optimum.

The measure is `L nll` plus a charge for what is free, in nats. A pair or the diffuse noise is ranked by a score test
and kept by a Wald test. The sensors' gains, phases and noise have Gaussian priors, whose widths are chosen by the
Laplace evidence from a ladder, so that the estimate is a smooth function of the data between two choices.
"""

from itertools import combinations
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax.linalg import arrow
from mesa_jax.linalg.lanes import diagonal, identity, invert, matmul, select, total, whiten, widen
from mesa_jax.model.derivatives import gradient_of, outer_rows, pair_columns
from mesa_jax.model.point import GAIN, NOISE, PHASE, Point, for_each_sensor, groups_of, layout_of, num_used
from mesa_jax.solver.general.moves import uncorrelated
from mesa_jax.solver.general.objective import Expansion, expand, free_unknowns, pinned
from mesa_jax.solver.general.problem import Problem, prior_weights
from mesa_jax.solver.general.scan import highest

# Bayesian charges are limits for many snapshots, so L counts as at least this.
FEWEST_CHARGED = 10
# Each group's typical width, in nepers or radians: 0.9 dB, 6 degrees and 1.7 dB. Its widths are these times the ladder.
_TYPICAL = {GAIN: 0.1, PHASE: 0.1, NOISE: 0.4}
_LADDER = 0.025 * 2.0 ** np.arange(9)
# A group is charged this, which a perfect array overcomes about once in 300 trials, and more for its width.
_GROUP_CHARGE = 3.0
# A choice changes only for more than this, or a kept pair is dropped below this share of its charge, so none cycles.
_HYSTERESIS = 0.5


class Choice(NamedTuple):
    """The point with the best change of model, whether there was one, and the charge for the model as it was."""

    point: Point
    changed: Array
    charge: Array


class _Option(NamedTuple):
    point: Point
    gain: Array
    charge: Array


def has_choices(point: Point) -> bool:
    """Whether the model allows anything."""
    return any(part is not None for part in (point.pairs, point.diffuse, point.sensors))


def choose(problem: Problem, point: Point) -> Choice:
    """Make the one change of model that gains most."""
    local = expand(problem, point)
    free = free_unknowns(problem, point, local.gradient)
    ridge = _ridge(local.rows) * diagonal(local.curvature) + jnp.finfo(local.rows.dtype).tiny ** 0.5
    curvature = local.curvature + identity(local.curvature) * ridge[None]
    options = []
    if point.pairs is not None or point.diffuse is not None:
        options += _own_options(
            problem,
            point,
            local,
            arrow.factor(arrow.holding(pinned(point, curvature), free), layout_of(point).shared),
            free,
        )
    if point.sensors is not None:
        options.append(_sensor_option(problem, point, local._replace(curvature=curvature), free))
    best, gain = point, jnp.zeros_like(local.value)
    for option in options:
        best, gain = select(option.gain > gain, (option.point, option.gain), (best, gain))
    return Choice(best, gain > 0, sum((option.charge for option in options), jnp.zeros_like(gain)))


def _ridge(like: Array) -> float:
    """The share of the Fisher diagonal that is added to it, so that what the data cannot see gains nothing."""
    return float(jnp.finfo(like.dtype).eps) ** 0.75


def _own_options(problem: Problem, point: Point, local: Expansion, system: arrow.Arrow, free: Array) -> list[_Option]:
    """Adding or dropping a pair, and the diffuse noise."""
    assert problem.num_snapshots is not None
    at, snapshots = layout_of(point), problem.num_snapshots
    log_snapshots = problem.bands * jnp.log(jnp.maximum(snapshots, FEWEST_CHARGED))
    rest = arrow.solve(system, jnp.where(free, local.gradient, 0)[:, None])

    def examine(rows: Array) -> tuple[Array, Array, Array]:
        """The slope that the free unknowns cannot take up, and factors of the information that they do take."""
        shared = jnp.where(free[:, None], matmul(local.rows, rows.swapaxes(0, 1)), 0)
        return gradient_of(rows, local.model.residual) - total(shared * rest), *arrow.inverse_forms(system, shared)

    options = []
    if point.diffuse is not None and point.diffuse_on is not None:
        row, charge = local.rows[at.diffuse], log_snapshots / 2 + _GROUP_CHARGE
        slope, left, right = examine(row)
        information = (1 + 100 * _ridge(row)) * total(row**2, axis=1) - total(left * right)
        score = jnp.sum(jnp.minimum(slope, 0) ** 2 / information, axis=(0, 1)) * snapshots / 2
        wald = jnp.sum(point.diffuse**2 / arrow.own_diagonal(system)[-1], axis=0) * snapshots / 2
        # With bands it is kept once taken on: a band that has none of it loses nothing, since it stays at zero there.
        gain = jnp.where(point.diffuse_on[0], (_HYSTERESIS * charge - wald) * (problem.bands == 1), score - charge)
        switched = point._replace(diffuse=jnp.zeros_like(point.diffuse), diffuse_on=~point.diffuse_on)
        charge = jnp.where(point.diffuse_on[0], charge * (problem.bands == 1), 0)
        options.append(_Option(select(point.diffuse_on[0], uncorrelated(switched), switched), gain, charge))
    if point.pairs is not None:
        count = num_used(point).astype(snapshots.dtype)
        charge = log_snapshots + jnp.log(jnp.maximum(count * (count - 1) / 2, 1))
        candidates = widen(np.array(list(combinations(range(len(point.used)), 2)), np.int32).T, point.pairs, 2)
        rows = outer_rows(*pair_columns(matmul(local.model.root, local.model.parts.steering), candidates))
        slope, left, right = examine(rows)
        information = _two_by_two(rows.swapaxes(0, 1), rows.swapaxes(0, 1))
        information = information * (1 + 100 * _ridge(rows) * identity(information)) - _two_by_two(left, right)
        options.append(_added_pair(point, candidates, _quadratic(slope, information) * snapshots[None, None], charge))
        units = jnp.broadcast_to(identity(local.curvature)[:, at.cross], local.curvature[:, at.cross].shape)
        wald = _quadratic(point.cross.reshape(units.shape[1:]), _two_by_two(*arrow.inverse_forms(system, units)))  # type: ignore[union-attr]
        options.append(_dropped_pair(point, wald * snapshots[None, None], charge))
    return options


def _two_by_two(left: Array, right: Array) -> Array:
    """`(2, 2, pairs, ...)`: for each pair, the inner products of the columns for its real and imaginary parts."""
    left, right = (side.reshape(len(side), 2, -1, *side.shape[2:]) for side in (left, right))
    return total(left[:, :, None] * right[:, None])


def _quadratic(vector: Array, matrix: Array) -> Array:
    """`vector^T matrix^-1 / 2` for each pair, summed over the bands; zero where the matrix is singular."""
    x, y = jnp.split(vector, 2)
    determinant = matrix[0, 0] * matrix[1, 1] - matrix[0, 1] ** 2
    form = (x**2 * matrix[1, 1] - 2 * x * y * matrix[0, 1] + y**2 * matrix[0, 0]) / determinant
    return jnp.where((determinant > 0) & (matrix[0, 0] > 0), form, 0).sum(1, keepdims=True) / 2


def _added_pair(point: Point, candidates: Array, scores: Array, charge: Array) -> _Option:
    assert point.pairs is not None
    empty = point.pairs[0] < 0
    scores = jnp.where((candidates[:, :, None] == point.pairs[:, None]).all(0).any(1), 0, scores)
    pair = jnp.where(highest(scores)[None], candidates, 0).sum(1, dtype=jnp.int32)
    grown = point._replace(pairs=jnp.where(highest(empty)[None], pair[:, None], point.pairs))
    gain = jnp.where(empty.any((0, 1)), scores.max((0, 1)) - charge, 0)
    return _Option(grown, gain, charge * (~empty).sum((0, 1)).astype(charge.dtype))


def _dropped_pair(point: Point, wald: Array, charge: Array) -> _Option:
    assert point.pairs is not None
    gains = jnp.where(point.pairs[0] >= 0, _HYSTERESIS * charge[None, None] - wald, 0)
    shrunk = uncorrelated(point._replace(pairs=jnp.where(highest(gains)[None], -1, point.pairs)))
    return _Option(shrunk, gains.max((0, 1)), jnp.zeros_like(charge))


def _group_charge(relative_width: Array) -> Array:
    """Wide errors are rare, and could explain almost anything."""
    return _GROUP_CHARGE + relative_width + relative_width**2 / 4


def _sensor_option(problem: Problem, point: Point, local: Expansion, free: Array) -> _Option:
    """Each group's best width, given the others as they are."""
    assert point.sensors is not None and point.widths is not None and problem.num_snapshots is not None
    at, snapshots, (groups, sensors) = layout_of(point), problem.num_snapshots, point.sensors.shape[:2]
    examined = free.at[at.sensors].set(True)
    _, coupling, complement = arrow.eliminate(arrow.holding(local.curvature, examined), at.shared)
    slope = arrow.reduced_right(coupling, jnp.where(examined, local.gradient, 0)[:, None])
    free, weights = free[: at.shared, :1], prior_weights(problem, point.widths)
    owners = np.pad(np.repeat(np.arange(groups), sensors), (at.angles.stop, 0), constant_values=-1)

    def evidence(group: int) -> tuple[Array, Array]:
        """The group's information and the data's pull on it, with all that is free taken out and its prior too."""
        place, among = slice(*np.flatnonzero(owners == group)[[0, -1]] + [0, 1]), free | widen(owners == group, free, 1)
        inverse = invert(arrow.holding(complement, among))[0][place]
        mean = point.sensors[group][:, None] - matmul(inverse, jnp.where(among[:, None], slope, 0))  # type: ignore[index]
        precision = invert(inverse[:, place])[0]
        return precision - identity(precision) * weights[group][None, None], matmul(precision, mean)

    information, pull = (
        jnp.stack(side, axis=2)[:, :, None] for side in zip(*map(evidence, range(groups)), strict=True)
    )
    typical = widen(np.array([_TYPICAL[name] for name in groups_of(point)], weights.dtype), weights, 1)
    ladder = widen(_LADDER.astype(weights.dtype), weights[None], 1) * typical[None]
    rungs = 1 / (snapshots[None, None, None] * ladder**2)
    root, log_det = whiten(information + identity(information) * rungs[None, None], rungs)
    gains = snapshots[None, None, None] * total(matmul(root, pull)[:, 0] ** 2) / 2
    gains = gains - (log_det - sensors * jnp.log(rungs)) / 2 - _group_charge(ladder / typical[None])
    gains, ladder = (
        jnp.concatenate([jnp.zeros_like(gains[:1]), jnp.broadcast_to(x, gains.shape)])
        for x in (jnp.nan_to_num(gains, nan=-1e30), ladder)
    )
    gain = gains.max(0) - jnp.where(jnp.abs(ladder - point.widths[None]) <= 0.1 * ladder, gains, 0).sum(0)
    # What one kind of error leaves looks a little like the other kind, so only the likelier is taken on at once.
    kinds = np.array([name == NOISE for name in groups_of(point)])
    leading = jnp.where(widen(kinds[:, None] == kinds, gain[None], 2), gain[None], 0).max(1) >= gain.max(0)[None]
    widths = jnp.where(
        (gain > _HYSTERESIS) & (leading | (point.widths > 0)),
        jnp.where(highest(gains), ladder, 0).sum(0),
        point.widths,
    )
    changed = point._replace(widths=widths, sensors=jnp.where(widths[:, None] > 0, point.sensors, 0))
    changed = select(((widths == 0) & (point.widths > 0)).any((0, 1)), uncorrelated(changed), changed)

    # Laplace's term is half of `ln det(posterior precision / prior precision)`, with the angles taken out first.
    pivots = diagonal(whiten(arrow.holding(complement, free), jnp.finfo(weights.dtype).tiny)[0])[at.sensors] ** -2
    laplace = jnp.where(free[at.sensors], jnp.log(jnp.maximum(pivots / for_each_sensor(point, weights), 1)), 0)
    charge = jnp.where(point.widths > 0, _group_charge(point.widths / typical), 0).sum((0, 1))
    return _Option(changed, gain.max((0, 1)) - _HYSTERESIS, charge + laplace.sum((0, 1)) / 2)
