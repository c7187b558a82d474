"""Terms that are in the model or out of it: each correlated pair, and the diffuse noise.

One that is out is ranked by a score test, which needs no fit, and one that is in is kept by a Wald test.
"""

from itertools import combinations

import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax._kernels import arrow
from mesa_jax._kernels.lanes import identity, marks_highest, matmul, stored, total, widen
from mesa_jax._kernels.vectorised import flattened
from mesa_jax.arrays.manifold import num_active_bands
from mesa_jax.model.likelihood import gradient_of, outer_rows, pair_columns
from mesa_jax.model.point import layout_of, num_used
from mesa_jax.solver.general.choice.option import ENTRY_CHARGE, HYSTERESIS, MIN_CHARGED, Optimum, Option, ridge
from mesa_jax.solver.general.moves import uncorrelated
from mesa_jax.solver.general.objective import pinned
from mesa_jax.solver.general.problem import Problem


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
