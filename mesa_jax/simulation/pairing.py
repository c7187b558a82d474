"""The pairing of estimated sources with the true ones, which `paired_errors` and every study share.

The pairing is the one with the least sum of squared distances. On a `LinearArray` a distance is a difference of
frequencies round their circle, and on any other array the angle between two directions.
"""

import math
from functools import partial
from itertools import permutations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mesa_jax._checks import InputError
from mesa_jax._kernels.compiling import bounded_jit, standard_promotion, varying_with
from mesa_jax.arrays.coordinates import angles_between, unit_vectors, wrap_deg
from mesa_jax.arrays.kinds import AnyArray, has_grid
from mesa_jax.arrays.linear import LinearArray, as_real, wrap
from mesa_jax.model.checks import common_trials
from mesa_jax.model.normalisation import over_trials, with_trials
from mesa_jax.simulation.scene import Scene, checked_scene_axes

# Up to this many pairings, those of five sources, trying each is quicker to compile and to run than a search.
_MAX_LISTED_PAIRINGS = 120


class Bearings(NamedTuple):
    """Where some sources are, in the fields of an `Estimate` or a `Scene`. A `LinearArray` needs the frequencies."""

    frequencies: Any
    angles_deg: Any
    elevations_deg: Any = None


class Pairing(NamedTuple):
    """For each true source, the index of its estimate, and the error in the array's own unit and in degrees."""

    order: Array
    errors: Array
    errors_deg: Array


@standard_promotion
def paired_errors(estimate: Any, scene: Scene, array: AnyArray) -> Array:
    """Return each true source's error in degrees, with the sources paired as a study pairs them.

    An error is the estimated angle less the true one, in (-180, 180] for an azimuth. Where the estimate has elevations
    it is the angle between the two directions. A mirror image or an alias counts in full. The result is differentiable
    in the estimate and the scene, with the pairing held, and its derivatives are finite everywhere.

    Args:
        estimate: An `Estimate`, a `Scene`, or any other result with `angles_deg`, such as `Tracks`. It may have any
            number of sources. Those left without a partner are ignored, as is a slot that holds NaN.
        scene: The truth. Its trial axes, if `vmap` has given it any, are broadcast with the estimate's.
        array: A `LinearArray` pairs by frequency, and reads the `frequencies` of an estimate that has them.

    Returns:
        `(..., K)`, in the scene's order. A source that is left without an estimate, as all are in a failed trial, gets
        NaN with a derivative of zero. `jnp.nan_to_num(errors, nan=180)` charges it what a study's RMSE does.

    Examples:
        >>> from mesa_jax import ula
        >>> paired_errors(Scene.from_angles([-21, 32], 10), Scene.from_angles([30, -20], 10), ula(4)).round().tolist()
        [2.0, -1.0]
    """
    scene_axes, (found, truth) = checked_scene_axes(scene, array), map(_bearings_of, (estimate, scene))
    if found.angles_deg is None and (found.frequencies is None or not has_grid(array)):
        raise InputError(
            "The first argument must be an Estimate, or a Scene or other result with angles_deg; "
            f"got a {type(estimate).__name__} with none."
        )
    shape, *others = {part.shape for part in jax.tree.leaves(found)}
    if others or not shape:
        raise InputError(f"The estimate's directions must share one shape (..., sources); got {[shape, *others]}.")
    return _errors_of_trials(found, truth, array, common_trials(estimate=shape[:-1], scene=scene_axes))


def _bearings_of(sources: Any) -> Bearings:
    parts = (getattr(sources, name, None) for name in Bearings._fields)
    return Bearings(*(None if part is None else as_real(part) for part in parts))


@partial(bounded_jit, static_argnums=(3,))
def _errors_of_trials(found: Bearings, truth: Bearings, array: AnyArray, trials: tuple[int, ...]) -> Array:
    sides = (with_trials(side, jax.tree.leaves(side)[0].shape[:-1], trials) for side in (found, truth))
    return over_trials(lambda one, true: pair_sources(one, true, array).errors_deg, trials, *sides)


def pair_sources(found: Bearings, truth: Bearings, array: AnyArray, *, complete: bool = False) -> Pairing:
    """Return one trial's pairing, with NaN for the errors of a source that has no estimate.

    `complete` says that the counts are equal, and that a trial with an empty slot has failed as a whole. A line then
    has a quicker way to the same pairing.
    """
    if has_grid(array):
        found, true_angles_deg = on_line(found, array), array.to_angles_deg(truth.frequencies)
        truth = Bearings(truth.frequencies, true_angles_deg)
    else:
        found = found._replace(frequencies=None)
    missing = max(len(truth.angles_deg) - len(found.angles_deg), 0)
    found = jax.tree.map(lambda part: jnp.pad(part, (0, missing), constant_values=jnp.nan), found)
    present = jnp.isfinite(jnp.stack(jax.tree.leaves(found))).all(0)
    found = jax.tree.map(lambda part: jnp.where(present, part, 0), found)  # so that no NaN reaches a derivative

    differences_deg = found.angles_deg[None] - truth.angles_deg[:, None]
    if has_grid(array):
        errors = distances = wrap(found.frequencies[None] - truth.frequencies[:, None])
    else:
        true_units, units = (unit_vectors(side.angles_deg, side.elevations_deg) for side in (truth, found))
        distances = angles_between(true_units, units, jnp)
        errors = differences_deg = wrap_deg(differences_deg) if found.elevations_deg is None else distances
    if complete and has_grid(array):
        order = _best_rotation(found.frequencies, truth.frequencies)
    else:
        costs = jnp.nan_to_num(lax.stop_gradient(distances)) ** 2
        order = _cheapest_assignment(
            jnp.where(present[None], costs, 2 * costs.max(initial=0) + jnp.finfo(costs.dtype).eps)
        )
    paired = (jnp.take_along_axis(table, order[:, None], 1)[:, 0] for table in (errors, differences_deg))
    return Pairing(order, *(jnp.where(present[order], values, jnp.nan) for values in paired))


def on_line(sources: Bearings, line: LinearArray) -> Bearings:
    """Return the sources' frequencies, and the angles from broadside that a user would read.

    Where the line aliases, only the sources' own angles show which alias is meant.
    """
    frequencies, own = sources.frequencies, sources.angles_deg if sources.elevations_deg is None else None
    if frequencies is None:
        frequencies = line.spacing * unit_vectors(sources.angles_deg, sources.elevations_deg)[:, 1]
    angles_deg = line.to_angles_deg(jnp.where(jnp.abs(frequencies) > line.spacing, wrap(frequencies), frequencies))
    if line.spacing > 0.5 and own is not None:
        angles_deg = jnp.where(jnp.isnan(own), angles_deg, own)
    return Bearings(frequencies, angles_deg)


def _best_rotation(frequencies: Array, truth: Array) -> Array:
    """Return the best pairing on a circle. It keeps the cyclic order, so it is a rotation of the sorted lists."""
    count = truth.shape[0]
    rotations = (np.arange(count)[:, None] + np.arange(count)[None]) % count
    rank = jnp.argsort(jnp.argsort(wrap(truth)))
    pairings = jnp.argsort(wrap(frequencies))[rotations][:, rank]
    return pairings[jnp.argmin(jnp.sum(wrap(frequencies[pairings] - truth[None]) ** 2, axis=1))]


def _cheapest_assignment(costs: Array) -> Array:
    """Return a different column for each row, with the least sum of costs. There are no more rows than columns."""
    rows, columns = costs.shape
    if math.perm(columns, rows) <= _MAX_LISTED_PAIRINGS:
        listed = np.array(list(permutations(range(columns), rows)), np.int32)
        return jnp.asarray(listed)[costs[np.arange(rows)[None], listed].sum(1).argmin()]
    empty = varying_with(costs, (jnp.full(columns, -1, int), jnp.zeros_like(costs[0])))
    owners, _ = lax.fori_loop(0, rows, partial(_assign_row, costs), empty)
    return jnp.argmax(owners[None] == np.arange(rows)[:, None], axis=1)


def _assign_row(costs: Array, row: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
    """Return each column's row, or -1, and its price, after the Hungarian method has added a row by the shortest path.

    Optax has this method too, but its loops cannot run in `shard_map`.
    """
    owners, prices = state

    def extend(search: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        lengths, previous, visited, column = search
        visited, reduced = visited.at[column].set(True), costs[owners[column]] - prices
        through = lengths[column] + (reduced - reduced[column])
        is_shorter = ~visited & (through < lengths)
        lengths, previous = jnp.where(is_shorter, through, lengths), jnp.where(is_shorter, column, previous)
        return lengths, previous, visited, jnp.where(visited, jnp.inf, lengths).argmin()

    def hand_back(path: tuple[Array, Array]) -> tuple[Array, Array]:
        before = previous[path[1]]
        return path[0].at[path[1]].set(jnp.where(before < 0, row, owners[before])), before

    direct = costs[row] - prices
    first = varying_with(costs, (direct, jnp.full_like(owners, -1), jnp.zeros(len(owners), bool), direct.argmin()))
    lengths, previous, visited, free = lax.while_loop(lambda search: owners[search[3]] >= 0, extend, first)
    new_owners, _ = lax.while_loop(lambda path: path[1] >= 0, hand_back, (owners, free))
    return new_owners, prices + jnp.where(visited, lengths - lengths[free], 0)
