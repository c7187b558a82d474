"""Mutual coupling: a matrix that mixes the sensors' signals, and not their noise."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mesa_jax.pytree import known

# A matrix with a greater condition number passes nothing, in single precision, of some pattern of signals.
_SINGULAR = 1e6


def checked_coupling(coupling: Any, sensors: int, bands: tuple[int, ...] = ()) -> Array | None:
    """A finite and invertible `([bands,] M, M)` matrix, or None."""
    if coupling is None:
        return None
    try:
        concrete, matrix = known(coupling), jnp.asarray(coupling)
    except (TypeError, ValueError):
        raise ValueError(f"coupling must be a matrix of numbers; got {coupling!r}.") from None
    if matrix.shape not in ((sensors, sensors), (*bands, sensors, sensors)):
        each = f", or one for each of the {bands[0]} bands" if bands else ""
        raise ValueError(f"coupling must be a {sensors} x {sensors} matrix{each}; got shape {matrix.shape}.")
    if concrete is not None and not np.isfinite(concrete).all():
        raise ValueError("coupling must be finite, and it holds NaN or infinity.")
    if concrete is not None and not (np.linalg.cond(concrete.astype(complex)) < _SINGULAR).all():
        raise ValueError("coupling is singular. Give the whole matrix: with no coupling it is the identity, not zero.")
    return matrix if jnp.issubdtype(matrix.dtype, jnp.inexact) else matrix.astype(float)
