"""One possible change of model, and what every kind of change reads."""

from itertools import combinations
from typing import NamedTuple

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
    groups_of,
    layout_of,
    num_used,
    owners_of,
    with_widths,
)
from mesa_jax.solver.moves import uncorrelated
from mesa_jax.solver.problem import Problem, is_beyond_chance, penalty, prior_weights
from mesa_jax.solver.scoring import Expansion, free_unknowns, pinned

# Bayesian charges are limits for many snapshots, so L counts as at least this.
MIN_CHARGED = 10
# Taking on a kind of error costs this at least, which a perfect array overcomes about once in 300 trials.
ENTRY_CHARGE = 3.0
# The typical width of an error of the manifold: 0.9 dB, 6 degrees, or -17 dB between nearest neighbours.
TYPICAL_ERROR = 0.1
# A width changes only for more than this, and what is free is dropped below this share of its charge, so none cycles.
HYSTERESIS = 0.5


class Optimum(NamedTuple):
    """A point, the expansion there, its free unknowns, and the snapshot count."""

    point: Point
    local: Expansion
    free: Array
    snapshots: Array


class Option(NamedTuple):
    """The point with a change, what that would gain, and the charge for this part of the model as it stands."""

    point: Point
    gain: Array
    charge: Array


def width_charge(relative_width: Array) -> Array:
    """The charge for errors of this many times the typical width. Wide ones are rare, and could explain anything."""
    return ENTRY_CHARGE + relative_width + relative_width**2 / 4


def ridge(like: Array) -> float:
    """The share of the Fisher diagonal that is added to it, so that what the data cannot see gains nothing."""
    return float(jnp.finfo(like.dtype).eps) ** 0.75


# ~ The one change of model that gains most.


class Choice(NamedTuple):
    """The point with the best change of model, its gain (zero for none), and the charge for the model as it was."""

    point: Point
    gain: Array
    charge: Array


def has_choices(point: Point) -> bool:
    """Whether the model allows anything."""
    return any(part is not None for part in (point.pairs, point.diffuse, point.widths))


def choose(problem: Problem, point: Point, local: Expansion) -> Choice:
    """Weigh every change by what it takes from `L nll` against what it is charged."""
    assert problem.num_snapshots is not None
    loading = ridge(local.rows) * arrow.diagonal_of(local.curvature) + jnp.finfo(local.rows.dtype).tiny ** 0.5
    local = local._replace(curvature=arrow.loaded(local.curvature, stored(loading)))
    optimum = Optimum(point, local, free_unknowns(problem, point, local.gradient), problem.num_snapshots)
    options = term_options(problem, optimum) + ([] if point.widths is None else [width_option(problem, optimum)])
    best, gain = point, jnp.zeros_like(local.value)
    for option in options:
        best, gain = select(option.gain > gain, (option.point, option.gain), (best, gain))
    return Choice(best, gain, sum((option.charge for option in options), jnp.zeros_like(gain)))


# ~ Terms that are in the model or out of it: each correlated pair, and the diffuse noise.
# ~
# ~ One that is out is ranked by a score test, which needs no fit, and one that is in is kept by a Wald test.


def term_options(problem: Problem, optimum: Optimum) -> list[Option]:
    """Switching the diffuse noise, adding the best pair and dropping the worst, as far as the model has them."""
    point, local, free, snapshots = optimum
    if point.pairs is None and point.diffuse is None:
        return []
    system = arrow.factor(arrow.holding(pinned(point, local.curvature), free))
    # Each unknown of each band is charged (1/2) ln L.
    charge = num_active_bands(problem.manifold) * jnp.log(jnp.maximum(snapshots, MIN_CHARGED)) / 2
    options = [] if point.diffuse is None else [_switched_diffuse(optimum, system, charge + ENTRY_CHARGE)]
    if point.pairs is not None:
        count = num_used(point).astype(charge.dtype)
        charge = 2 * charge + jnp.log(jnp.maximum(count * (count - 1) / 2, 1))
        options += [_added_pair(optimum, system, charge), _dropped_pair(optimum, system, charge)]
    return options


def _examine(optimum: Optimum, system: arrow.Arrow, rows: Array) -> tuple[Array, Array, Array]:
    """For new unknowns: the slope that the free ones cannot take up, and factors of the information that they take."""
    _, local, free, *_ = optimum
    rest = arrow.solve(system, jnp.where(free, local.gradient, 0)[:, None])
    shared = stored(jnp.where(free[:, None], matmul(local.rows, rows.swapaxes(0, 1)), 0))
    return gradient_of(rows, local.model.residual) - total(shared * rest), *arrow.inverse_forms(system, shared)


def _switched_diffuse(optimum: Optimum, system: arrow.Arrow, charge: Array) -> Option:
    """With bands it is kept once taken on, at no charge: in a band that has none of it, it stays at zero."""
    point, local, _, snapshots = optimum
    assert point.diffuse is not None and point.diffuse_on is not None
    row, is_on, one_band = local.rows[layout_of(point).diffuse], point.diffuse_on[0], len(point.noise) == 1
    slope, left, right = _examine(optimum, system, row)
    information = (1 + 100 * ridge(row)) * total(row**2, axis=1) - total(left * right)
    score = jnp.sum(jnp.where((slope < 0) & (information > 0), slope**2 / information, 0), axis=(0, 1)) * snapshots / 2
    wald = jnp.sum(point.diffuse**2 / arrow.own_diagonal(system)[-1], axis=0) * snapshots / 2
    switched = uncorrelated(point._replace(diffuse=jnp.zeros_like(point.diffuse), diffuse_on=~point.diffuse_on))
    gain = jnp.where(is_on, (HYSTERESIS * charge - wald) * one_band, score - charge)
    return Option(switched, gain, jnp.where(is_on & one_band, charge, 0))


def _added_pair(optimum: Optimum, system: arrow.Arrow, charge: Array) -> Option:
    point, local, _, snapshots = optimum
    assert point.pairs is not None
    candidates = widen(np.array(list(combinations(range(len(point.used)), 2)), np.int32).T, point.pairs, 2)
    rows = stored(outer_rows(*pair_columns(stored(matmul(local.model.root, local.model.parts.steering)), candidates)))
    slope, left, right = _examine(optimum, system, rows)
    whole = _two_by_two(rows.swapaxes(0, 1), rows.swapaxes(0, 1))
    scores = _quadratic(slope, whole * (1 + 100 * ridge(rows) * identity(whole)) - _two_by_two(left, right))
    scores = jnp.where((candidates[:, :, None] == point.pairs[:, None]).all(0).any(1), 0, scores)
    pair, empty = jnp.where(marks_highest(scores)[None], candidates, 0).sum(1, dtype=jnp.int32), point.pairs[0] < 0
    grown = point._replace(pairs=jnp.where(marks_highest(empty)[None], pair[:, None], point.pairs))
    gain = jnp.where(empty.any((0, 1)), snapshots * scores.max((0, 1)) - charge, 0)
    return Option(grown, gain, charge * (~empty).sum((0, 1)).astype(charge.dtype))


def _dropped_pair(optimum: Optimum, system: arrow.Arrow, charge: Array) -> Option:
    point, local, _, snapshots = optimum
    assert point.pairs is not None and point.cross is not None
    place = layout_of(point).cross
    units = widen(np.eye(len(local.rows), dtype=local.rows.dtype)[:, place], local.rows, 2)
    units = jnp.broadcast_to(units, (*units.shape[:2], *local.rows.shape[2:]))
    wald = snapshots[None, None] * _quadratic(flattened(point.cross), _two_by_two(*arrow.inverse_forms(system, units)))
    gains = jnp.where(point.pairs[0] >= 0, HYSTERESIS * charge[None, None] - wald, 0)
    shrunk = uncorrelated(point._replace(pairs=jnp.where(marks_highest(gains)[None], -1, point.pairs)))
    return Option(shrunk, gains.max((0, 1)), jnp.zeros_like(charge))


def _two_by_two(left: Array, right: Array) -> Array:
    """`(2, 2, pairs, ...)`: for each pair, the inner products of the columns for its real and imaginary parts."""
    left, right = (side.reshape(len(side), 2, -1, *side.shape[2:]) for side in (left, right))
    return stored(total(left[:, :, None] * right[:, None]))


def _quadratic(vector: Array, matrix: Array) -> Array:
    """`vector^T matrix^-1 vector / 2` for each pair, summed over the bands; zero where the matrix is singular."""
    x, y = jnp.split(stored(vector), 2)
    determinant = matrix[0, 0] * matrix[1, 1] - matrix[0, 1] ** 2
    form = (x**2 * matrix[1, 1] - 2 * x * y * matrix[0, 1] + y**2 * matrix[0, 0]) / determinant
    return stored(jnp.where((determinant > 0) & (matrix[0, 0] > 0), form, 0).sum(1, keepdims=True) / 2)


# ~ The widths of the priors on the sensors' gains, phases, noise and coupling, by the Laplace evidence.
# ~
# ~ They come from a ladder, with zero as its first rung, so the estimate is a smooth function of th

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


# ~ A point's evidence when errors of no known kind may take up its misfit. Models are compared by this.

# A misfit has few causes, such as an extended source, so it is as if seen in this many rows of the covariance.
_ROW_GROUPS = 8


def marginal_score(problem: Problem, point: Point, parts: Parts, value: Array, charge: Array) -> tuple[Array, Array]:
    """The objective plus its terms' charge, with unstructured errors integrated out where that is lower.

    Also the wider of their widths, which is infinite where they cannot be measured.
    """
    score = value + charge
    if problem.eigenbasis is None or (snapshots := problem.num_snapshots) is None:
        return score, jnp.full_like(value, jnp.inf)
    found, sensors = fit_unstructured(point, parts, problem.eigenbasis, snapshots), len(problem.covariance)
    bands = num_active_bands(problem.manifold)

    def mean(values: Array) -> Array:
        return mask_bands(problem.manifold, values).sum(0) / bands

    # Every real array has such errors, so they are charged for their width alone. Patterns wider than 1 show only that
    # the fit has left a source's power to the noise.
    widths = found.widths.at[0].min(1)
    nats = found.nats + (width_charge(widths / TYPICAL_ERROR) - ENTRY_CHARGE).sum(0)
    # Neighbouring bands err alike, so what is beyond chance counts once for each group of them.
    chance = sensors**2 / 2
    nats = jnp.minimum(bands, BAND_GROUPS) * (mean(nats) - chance)
    nats += bands * (chance + small_sample_excess(sensors, snapshots)[0] / 2)
    marginal = problem.min_nll + nats / snapshots + penalty(problem, point).sum(0)
    marginal += charge * max(sensors / _ROW_GROUPS, 1)  # a term that cuts the misfit of one row cuts that of many
    is_measured = (snapshots >= sensors) & (num_used(point) > 0) & jnp.isfinite(marginal + value)
    return (
        jnp.where(is_measured & is_beyond_chance(problem, value), jnp.minimum(marginal, score), score),
        jnp.where(is_measured, mean(found.widths.max(0)), jnp.inf),
    )
