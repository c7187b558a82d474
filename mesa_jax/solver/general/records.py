"""The best point that a search has found for each number of sources. Lane code.

Each is a row of one table. As separate leaves, every read and write would be a dozen kernels to compile.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mesa_jax._kernels.lanes import stored, widen
from mesa_jax.model.point import Point


class Record(NamedTuple):
    """A point at which a descent has ended.

    Attributes:
        merit: Its `count_score`, by which counts are compared. Infinite in an empty row.
        score: The objective plus the charges for its imperfections, by which points of one model are compared.
        marginal: The score with any unstructured errors integrated out, by which models are compared.
        value: The objective.
        width: That of those errors, as in `marginal_score`.
        support: As in `Descent`.
    """

    merit: Array
    score: Array
    marginal: Array
    value: Array
    width: Array
    support: Array
    point: Point


def empty_table(point: Point, rows: int) -> Array:
    """`(rows, numbers)`, with room for points like this one."""
    unknown = jnp.full_like(point.noise[0], jnp.inf)
    row = _as_row(Record(unknown, unknown, unknown, unknown, unknown, point.powers[:, :1], point))
    return jnp.broadcast_to(row, (rows, *row.shape))


def merits_of(table: Array) -> Array:
    """Each row's merit."""
    return table[:, 0]


def written(table: Array, row: Array, record: Record) -> Array:
    """The table with the record in this row."""
    return jnp.where(is_row(table, row)[:, None], stored(_as_row(record))[None], table)


def read(table: Array, row: Array, like: Point) -> Record:
    """The record in one row."""
    numbers, lanes, start = stored(jnp.where(is_row(table, row)[:, None], table, 0).sum(0)), row.ndim, 0

    def next_leaf(leaf: Array) -> Array:
        nonlocal start
        start += (size := math.prod(leaf.shape[: leaf.ndim - lanes]))
        return numbers[start - size : start].reshape(leaf.shape).astype(leaf.dtype)

    one = numbers[0]
    return jax.tree.map(next_leaf, Record(one, one, one, one, one, like.powers[:, :1], like))


def is_row(table: Array, row: Array) -> Array:
    """Marks one of a table's rows."""
    return widen(jnp.arange(len(table), dtype=row.dtype), row, 0) == row[None]


def _as_row(record: Record) -> Array:
    lanes, real = record.merit.shape, record.merit.dtype
    return jnp.concatenate([leaf.reshape(-1, *lanes).astype(real) for leaf in jax.tree.leaves(record)])
