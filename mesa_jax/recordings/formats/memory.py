"""Samples or covariances that are already in memory, read as a `.npy` file of them would be."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from mesa_jax.recordings.formats.pairs import paired
from mesa_jax.recordings.formats.stored import Index, Stored, as_numbers, is_complex, is_numeric


def is_in_memory(source: Any) -> bool:
    """Whether this is an array of values, or a list of its rows, and not one path or several."""
    if isinstance(source, list | tuple):
        return len(source) > 0 and not isinstance(source[0], str | bytes | os.PathLike)
    if isinstance(source, np.ndarray) and source.dtype.kind in "OSU":
        return is_in_memory(source.ravel()[:1].tolist())
    return hasattr(source, "__array__")


@contextlib.contextmanager
def open_memory(source: Any, columns: str | None) -> Iterator[Stored]:
    """The values, which are never changed. Masked ones are missing."""
    if isinstance(source, list | tuple) and len({np.shape(row) for row in source}) > 1:
        raise ValueError("The rows of the samples differ in length. Cut them to the samples that all channels share.")
    values = np.asanyarray(source)
    if not is_numeric(values.dtype):
        raise ValueError(f"The samples' type is {values.dtype}. Give an array of integers, floats or complex numbers.")

    def read(index: Index) -> np.ndarray:
        piece = values[index]
        return np.where(piece.mask, np.nan, piece.data) if np.ma.is_masked(piece) else as_numbers(piece)  # type: ignore[attr-defined]

    stored = Stored(values.shape, is_complex(values.dtype), read)
    if columns is not None and (stored.is_complex or not stored.shape or stored.shape[-1] % 2):
        raise ValueError(f"`columns` pairs an even number of real columns, but these are {stored}.")
    yield stored if columns is None else paired(stored, columns)
