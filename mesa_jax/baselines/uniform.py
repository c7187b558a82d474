"""The signal subspace of a uniform line's own covariance."""

from typing import Any

from jax import Array

from mesa_jax.arrays.linear import LinearArray, grid_of
from mesa_jax.baselines.common import check_fewer_sources_than_sensors
from mesa_jax.estimates.checks import check_grid, checked_covariance
from mesa_jax.linalg.dense import eigh
from mesa_jax.linalg.toeplitz import embed
from mesa_jax.scalars import whole_number
from mesa_jax.solver.nominal import without_gains


def is_uniform(array: LinearArray) -> bool:
    """Whether every point of the grid has a sensor."""
    return max(grid_of(array)) < array.num_sensors


def checked_uniform(
    method: str, covariance: Any, array: LinearArray, num_sources: Any
) -> tuple[Array, LinearArray, int]:
    """The arguments of a method that needs a uniform line and fewer sources than sensors."""
    check_grid(method, array)
    if not is_uniform(array):
        raise ValueError(f"{method} needs a uniform array. On a sparse one use ss_music, ss_esprit or mesa.")
    check_fewer_sources_than_sensors(method, count := whole_number("num_sources", num_sources, 1), array)
    return checked_covariance(covariance, array), array, count


def signal_subspace(covariance: Array, array: LinearArray, num_sources: int) -> Array:
    """The leading eigenvectors, with the sensors in their order along the line."""
    return eigh(embed(without_gains(covariance, array.gains), grid_of(array)))[1][:, -num_sources:]
