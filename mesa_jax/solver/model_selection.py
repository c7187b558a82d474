"""Model selection: which imperfections a trial's data call for, judged in nats at an optimum. Lane code.

Each correlated pair, and the diffuse noise, is in the model or out of it. The sensors' gains, phases, noise and
coupling each have a Gaussian prior, whose width is chosen. Models are compared by their evidence when errors of no
known kind may take up the misfit that is left.
"""

from itertools import combinations
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax._kernels import arrow
from mesa_jax._kernels.lanes import (
    argmax_mask,
    diagonal,
    identity,
    invert,
    matmul,
    select,
    stored,
    total,
    whiten,
    widen,
)
from mesa_jax._kernels.vectorised import flattened, joined, take
from mesa_jax.arrays.manifold import mask_bands, num_active_bands
from mesa_jax.model.likelihood import gradient_of, outer_rows, pair_columns
from mesa_jax.model.misfit import BAND_GROUPS, fit_unstructured, small_sample_excess
from mesa_jax.model.point import (
    COUPLING,
    GAIN,
    NOISE,
    PHASE,
    Parts,
    Point,
    deviations,
    for_each_sensor,
    group_indices,
    groups_of,
    layout_of,
    num_used,
    with_widths,
)
from mesa_jax.solver.moves import without_correlations
from mesa_jax.solver.problem import Problem, is_beyond_chance, penalty, prior_weights
from mesa_jax.solver.scoring import Expansion, free_unknowns, pinned

# Bayesian penalties are limits for many snapshots, so L counts as at least this.
MIN_PENALISED_SNAPSHOTS = 10
# Taking on a kind of error costs this at least, which a perfect array overcomes about once in 300 trials.
_ENTRY_PENALTY = 3.0
# An array with one kind of error probably has the others, so their penalty is this much less. Coupling stands apart.
_DISCOUNT = _ENTRY_PENALTY
# A width changes only for more than this, and a term is dropped only below this share of its penalty, so none cycles.
_HYSTERESIS = 0.5
# The typical width of an error of the manifold: 0.9 dB, 6 degrees, or -17 dB between nearest neighbours.
_TYPICAL_ERROR = 0.1
# Each group's typical width; the noise's is 1.7 dB. Its width is chosen from these multiples of that, or is zero.
_TYPICAL_WIDTHS = dict.fromkeys((GAIN, PHASE, COUPLING), _TYPICAL_ERROR) | {NOISE: 0.4}
_RELATIVE_WIDTHS = 0.025 * 2.0 ** np.arange(9)
# A misfit has few causes, such as an extended source, so it is as if seen in this many rows of the covariance.
_ROW_GROUPS = 8


class Choice(NamedTuple):
    """A change of model.

    Attributes:
        point: The point with that change.
        gain: What it would gain in nats, after its penalty; zero for no change.
        complexity: The penalty in nats on the model as it stands, or on the part of it that this change concerns.
    """

    point: Point
    gain: Array
    complexity: Array


class _Optimum(NamedTuple):
    """A point, the expansion there, its free unknowns, and the snapshot count."""

    point: Point
    local: Expansion
    free: Array
    snapshots: Array


def has_choices(point: Point) -> bool:
    """Return whether the model allows any imperfection."""
    return any(part is not None for part in (point.pairs, point.diffuse, point.widths))


def best_choice(problem: Problem, point: Point, local: Expansion) -> Choice:
    """Return the one change that gains most, weighing what it takes from `L nll` against its penalty."""
    assert problem.num_snapshots is not None
    loading = _ridge(local.rows) * arrow.diagonal_of(local.curvature) + jnp.finfo(local.rows.dtype).tiny ** 0.5
    local = local._replace(curvature=arrow.add_to_diagonal(local.curvature, stored(loading)))
    optimum = _Optimum(point, local, free_unknowns(problem, point, local.gradient), problem.num_snapshots)
    choices = _term_choices(problem, optimum) + ([] if point.widths is None else [_width_choice(problem, optimum)])
    best, gain = point, jnp.zeros_like(local.value)
    for choice in choices:
        best, gain = select(choice.gain > gain, (choice.point, choice.gain), (best, gain))
    return Choice(best, gain, sum((choice.complexity for choice in choices), jnp.zeros_like(gain)))


def marginal_score(
    problem: Problem, point: Point, parts: Parts, value: Array, complexity: Array
) -> tuple[Array, Array]:
    """Return the objective plus the `complexity`, with unstructured errors integrated out where that is lower.

    Also return the wider of those errors' widths, which is infinite where they cannot be measured.
    """
    score = value + complexity
    if problem.eigenbasis is None or (snapshots := problem.num_snapshots) is None:
        return score, jnp.full_like(value, jnp.inf)
    found, sensors = fit_unstructured(point, parts, problem.eigenbasis, snapshots), len(problem.covariance)
    bands = num_active_bands(problem.manifold)

    def mean(values: Array) -> Array:
        return mask_bands(problem.manifold, values).sum(0) / bands

    # Every real array has such errors, so only their width is penalised. Patterns wider than 1 show only that
    # the fit has left a source's power to the noise.
    widths = found.widths.at[0].min(1)
    nats = found.nats + (_width_penalty(widths / _TYPICAL_ERROR) - _ENTRY_PENALTY).sum(0)
    # Neighbouring bands err alike, so what is beyond chance counts once for each group of them.
    chance = sensors**2 / 2
    nats = jnp.minimum(bands, BAND_GROUPS) * (mean(nats) - chance)
    nats += bands * (chance + small_sample_excess(sensors, snapshots)[0] / 2)
    marginal = problem.min_nll + nats / snapshots + penalty(problem, point).sum(0)
    marginal += complexity * max(sensors / _ROW_GROUPS, 1)  # a term that cuts the misfit of one row cuts that of many
    is_measured = (snapshots >= sensors) & (num_used(point) > 0) & jnp.isfinite(marginal + value)
    return (
        jnp.where(is_measured & is_beyond_chance(problem, value), jnp.minimum(marginal, score), score),
        jnp.where(is_measured, mean(found.widths.max(0)), jnp.inf),
    )


def _width_penalty(relative_width: Array) -> Array:
    """Return the penalty on errors of this many times the typical width. Wide ones are rare, and explain anything."""
    return _ENTRY_PENALTY + relative_width + relative_width**2 / 4


def _ridge(like: Array) -> float:
    """Return the share of the Fisher diagonal that is added to it, so that what the data cannot see gains nothing."""
    return float(jnp.finfo(like.dtype).eps) ** 0.75


# Terms that are in the model or out of it.


def _term_choices(problem: Problem, optimum: _Optimum) -> list[Choice]:
    """Return the choices of switching the diffuse noise, adding the best pair and dropping the worst, if allowed.

    A term that is out is ranked by a score test, which needs no fit, and one that is in is kept by a Wald test.
    """
    point, local, free, snapshots = optimum
    if point.pairs is None and point.diffuse is None:
        return []
    system = arrow.factor(arrow.mask_system(pinned(point, local.curvature), free))
    # Each unknown of each band has a penalty of (1/2) ln L.
    complexity = num_active_bands(problem.manifold) * jnp.log(jnp.maximum(snapshots, MIN_PENALISED_SNAPSHOTS)) / 2
    choices = [] if point.diffuse is None else [_switched_diffuse(optimum, system, complexity + _ENTRY_PENALTY)]
    if point.pairs is not None:
        count = num_used(point).astype(complexity.dtype)
        complexity = 2 * complexity + jnp.log(jnp.maximum(count * (count - 1) / 2, 1))
        choices += [_added_pair(optimum, system, complexity), _dropped_pair(optimum, system, complexity)]
    return choices


def _switched_diffuse(optimum: _Optimum, system: arrow.Arrow, complexity: Array) -> Choice:
    """Switch the diffuse noise. With bands it is kept once taken on, at no penalty: a band without it stays at zero."""
    point, local, _, snapshots = optimum
    assert point.diffuse is not None and point.diffuse_on is not None
    row, is_on, one_band = local.rows[layout_of(point).diffuse], point.diffuse_on[0], len(point.noise) == 1
    slope, left, right = _score_test_parts(optimum, system, row)
    information = (1 + 100 * _ridge(row)) * total(row**2, axis=1) - total(left * right)
    score = jnp.sum(jnp.where((slope < 0) & (information > 0), slope**2 / information, 0), axis=(0, 1)) * snapshots / 2
    wald = jnp.sum(point.diffuse**2 / arrow.own_diagonal(system)[-1], axis=0) * snapshots / 2
    switched = without_correlations(point._replace(diffuse=jnp.zeros_like(point.diffuse), diffuse_on=~point.diffuse_on))
    gain = jnp.where(is_on, (_HYSTERESIS * complexity - wald) * one_band, score - complexity)
    return Choice(switched, gain, jnp.where(is_on & one_band, complexity, 0))


def _added_pair(optimum: _Optimum, system: arrow.Arrow, complexity: Array) -> Choice:
    """Free the correlation of the pair with the highest score statistic."""
    point, local, _, snapshots = optimum
    assert point.pairs is not None
    candidates = widen(np.array(list(combinations(range(len(point.used)), 2)), np.int32).T, point.pairs, 2)
    rows = stored(outer_rows(*pair_columns(stored(matmul(local.model.root, local.model.parts.steering)), candidates)))
    slope, left, right = _score_test_parts(optimum, system, rows)
    whole = _two_by_two(rows.swapaxes(0, 1), rows.swapaxes(0, 1))
    scores = _quadratic(slope, whole * (1 + 100 * _ridge(rows) * identity(whole)) - _two_by_two(left, right))
    scores = jnp.where((candidates[:, :, None] == point.pairs[:, None]).all(0).any(1), 0, scores)
    pair, empty = jnp.where(argmax_mask(scores)[None], candidates, 0).sum(1, dtype=jnp.int32), point.pairs[0] < 0
    grown = point._replace(pairs=jnp.where(argmax_mask(empty)[None], pair[:, None], point.pairs))
    gain = jnp.where(empty.any((0, 1)), snapshots * scores.max((0, 1)) - complexity, 0)
    return Choice(grown, gain, complexity * (~empty).sum((0, 1)).astype(complexity.dtype))


def _dropped_pair(optimum: _Optimum, system: arrow.Arrow, complexity: Array) -> Choice:
    """Drop the pair with the lowest Wald statistic."""
    point, local, _, snapshots = optimum
    assert point.pairs is not None and point.cross is not None
    place = layout_of(point).cross
    units = widen(np.eye(len(local.rows), dtype=local.rows.dtype)[:, place], local.rows, 2)
    units = jnp.broadcast_to(units, (*units.shape[:2], *local.rows.shape[2:]))
    wald = snapshots[None, None] * _quadratic(flattened(point.cross), _two_by_two(*arrow.inverse_forms(system, units)))
    gains = jnp.where(point.pairs[0] >= 0, _HYSTERESIS * complexity[None, None] - wald, 0)
    shrunk = without_correlations(point._replace(pairs=jnp.where(argmax_mask(gains)[None], -1, point.pairs)))
    return Choice(shrunk, gains.max((0, 1)), jnp.zeros_like(complexity))


def _score_test_parts(optimum: _Optimum, system: arrow.Arrow, rows: Array) -> tuple[Array, Array, Array]:
    """Return the slope in new unknowns that the free ones cannot take up, and factors of the information taken."""
    _, local, free, *_ = optimum
    rest = arrow.solve(system, jnp.where(free, local.gradient, 0)[:, None])
    shared = stored(jnp.where(free[:, None], matmul(local.rows, rows.swapaxes(0, 1)), 0))
    return gradient_of(rows, local.model.residual) - total(shared * rest), *arrow.inverse_forms(system, shared)


def _two_by_two(left: Array, right: Array) -> Array:
    """Return the inner products of each pair's columns for its real and imaginary parts, as `(2, 2, pairs, ...)`."""
    left, right = (side.reshape(len(side), 2, -1, *side.shape[2:]) for side in (left, right))
    return stored(total(left[:, :, None] * right[:, None]))


def _quadratic(vector: Array, matrix: Array) -> Array:
    """Return `vector^T matrix^-1 vector / 2` for each pair, summed over the bands; zero if the matrix is singular."""
    x, y = jnp.split(stored(vector), 2)
    determinant = matrix[0, 0] * matrix[1, 1] - matrix[0, 1] ** 2
    form = (x**2 * matrix[1, 1] - 2 * x * y * matrix[0, 1] + y**2 * matrix[0, 0]) / determinant
    return stored(jnp.where((determinant > 0) & (matrix[0, 0] > 0), form, 0).sum(1, keepdims=True) / 2)


# The widths of the priors on the sensors' errors.


def _width_choice(problem: Problem, optimum: _Optimum) -> Choice:
    """Give each group its best width by the Laplace evidence, with the others as they are.

    A width is zero or one of a fixed few, so the estimate is a smooth function of the data between choices.
    """
    point, local, free, snapshots = optimum
    assert point.widths is not None
    at, weights = layout_of(point), prior_weights(problem, point.widths)
    examined = free.at[at.sensors].set(True)
    _, coupling, complement = arrow.eliminate(arrow.mask_system(local.curvature, examined))
    slope, free = arrow.reduced_right(coupling, jnp.where(examined, local.gradient, 0)[:, None]), free[: at.shared, :1]
    typical = widen(np.array([_TYPICAL_WIDTHS[name] for name in groups_of(point)], weights.dtype), weights, 1)
    relative = widen(_RELATIVE_WIDTHS.astype(weights.dtype), weights[None], 1)
    root = stored(whiten(arrow.mask_matrix(complement, free), jnp.finfo(weights.dtype).tiny)[0])
    marginals = _marginals(point, complement, slope, free, root, weights)
    evidence = _evidence(*marginals, relative * typical[None], snapshots)
    is_noise, is_coupling = (widen(np.array(groups_of(point)) == name, weights, 1) for name in (NOISE, COUPLING))
    is_on = ((point.widths > 0) & ~is_coupling).astype(weights.dtype)
    evidence += jnp.where((is_on.sum(0)[None] > is_on) & ~is_coupling, _DISCOUNT, 0)[None]
    evidence = stored(jnp.nan_to_num(evidence - _width_penalty(relative), nan=-1e30))
    evidence = joined(jnp.zeros_like(weights)[None], evidence)
    candidates = joined(0 * relative[:1], relative) * typical[None]

    gain = evidence.max(0) - jnp.where(jnp.abs(candidates - point.widths[None]) <= 0.1 * candidates, evidence, 0).sum(0)
    changing = gain > _HYSTERESIS
    if point.coefficients is not None:  # Coupling and gains each look partly like the other, so the better goes first.
        leading = argmax_mask(jnp.where(is_noise, -jnp.inf, gain))
        changing &= is_noise | (point.widths > 0) | (is_coupling == (leading[-1:] & changing[-1:]))
    widths = jnp.where(changing, jnp.where(argmax_mask(evidence), candidates, 0).sum(0), point.widths)
    changed = with_widths(point, widths)
    changed = select(((widths == 0) & (point.widths > 0)).any((0, 1)), without_correlations(changed), changed)

    # Laplace's term is half of `ln det(posterior precision / prior precision)`, with the angles taken out first.
    pivots = diagonal(root)[at.sensors] ** -2
    laplace = jnp.where(free[at.sensors], jnp.log(jnp.maximum(pivots / for_each_sensor(point, weights), 1)), 0)
    complexity = jnp.where(point.widths > 0, _width_penalty(point.widths / typical), 0).sum((0, 1))
    complexity += laplace.sum((0, 1)) / 2
    complexity -= _DISCOUNT * jnp.maximum(is_on.sum((0, 1)) - 1, 0)
    return Choice(changed, gain.max((0, 1)) - _HYSTERESIS, complexity)


def _marginals(
    point: Point, complement: Array, slope: Array, free: Array, root: Array, weights: Array
) -> tuple[Array, Array]:
    """Return each group's information and the data's pull, with its prior and all else that is free taken out.

    `root` whitens the free unknowns. That gives the covariance of a group among them, and for any other group the
    part of its precision that they take up. The groups are a further lane axis, before the bands'. A small one is
    filled up with unknowns that no data see.
    """
    assert point.widths is not None
    owners, first, size = group_indices(point), layout_of(point).sensors.start, len(complement)
    sizes, is_on = np.bincount(owners), (point.widths > 0)[None, None]
    is_own = np.arange(sizes.max())[:, None] < sizes
    places = np.where(is_own, first + np.cumsum(sizes) - sizes + np.arange(sizes.max())[:, None], -1)

    def gathered(values: Array, at: np.ndarray, kept: np.ndarray) -> Array:
        return take(values, np.where(kept, at, -1).ravel()).reshape(*at.shape, *values.shape[1:])

    columns = jnp.where(free[None], take(complement, places.ravel()), 0).swapaxes(0, 1)
    units = widen(np.eye(size + 1, dtype=columns.dtype)[:-1, places.ravel()], columns, 2)
    columns = stored(jnp.where(take(free, places.ravel())[None], units, columns))
    whitened = stored(matmul(root, columns)).reshape(size, *places.shape, *columns.shape[2:])
    taken = stored(matmul(whitened.swapaxes(0, 1), whitened))
    fall = matmul(whitened.swapaxes(0, 1), stored(matmul(root, jnp.where(free[:, None], slope, 0)))[:, :, None])

    eye, filling = identity(taken), widen(~is_own[:, None], taken, 3) * weights[None, None]
    whole = gathered(flattened(complement), places[:, None] * size + places, is_own[:, None] & is_own)
    covariance = jnp.where(is_on, taken + eye * filling / weights[None, None] ** 2, eye)
    precision = stored(jnp.where(is_on, invert(covariance)[0], whole + eye * filling - taken))
    mean = stored(gathered(stored(deviations(point)), places - first, is_own)[:, None] - fall)
    pull = jnp.where(is_on, matmul(precision, mean), -mean - gathered(slope, places, is_own).swapaxes(1, 2))
    return precision - eye * weights[None, None], stored(pull)


def _evidence(information: Array, pull: Array, widths: Array, snapshots: Array) -> Array:
    """Return the log evidence for each width and group, over that for a width of zero."""
    snapshots, information = snapshots[None, None, None], information[:, :, None]
    weights = 1 / (snapshots * widths**2)
    root, log_det = whiten(information + identity(information) * weights[None, None], weights)
    fall = total(stored(matmul(stored(root), pull[:, :, None]))[:, 0] ** 2)
    return (snapshots * fall - log_det + len(information) * jnp.log(weights)) / 2
