"""Several files, or the streams of a collection, as the channels of one recording."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from mesa_jax.recordings.formats.stored import Index, Stored, listed

_Value = TypeVar("_Value", str, float)


def as_channels(stored: Stored, sensor_axis: int | None) -> Stored:
    """A vector or a matrix as `(samples, channels)`. Unless `sensor_axis` says, channels are the shorter axis."""
    if stored.sensor_axis is not None:
        return stored
    if len(stored.shape) == 1:
        return _with_axes(stored, (stored.shape[0], 1), lambda index: stored.read(index[:1])[:, None][:, index[1]])
    if len(stored.shape) != 2 or (sensor_axis is None and stored.shape[0] == stored.shape[1]):
        raise ValueError(f"Each of several files holds the samples of one channel or a few, but found {stored}.")
    if (np.argmin(stored.shape) if sensor_axis is None else sensor_axis) in (0, -2):
        return _with_axes(stored, stored.shape[::-1], lambda index: stored.read(index[::-1]).T)
    return _with_axes(stored, stored.shape, stored.read)


def _with_axes(stored: Stored, shape: tuple[int, ...], read: Callable[[Index], np.ndarray]) -> Stored:
    return dataclasses.replace(stored, shape=shape, read=read, sensor_axis=1)


def side_by_side(parts: Sequence[Stored], names: Sequence[str]) -> Stored:
    """The channels of each `(samples, channels)` part in turn, over the length of the shortest."""
    _shared("types", ["complex" if part.is_complex else "real" for part in parts], names)
    rate = _shared("sample rates", [part.sample_rate_hz for part in parts], names)
    carrier = _shared("frequencies", [part.carrier_hz for part in parts], names)
    lengths = [part.shape[0] for part in parts]
    length = min(lengths)
    if length == 0:
        raise ValueError(f"{names[lengths.index(0)]} holds no samples.")

    def read(index: Index) -> np.ndarray:
        samples = slice(*index[0].indices(length))
        return np.hstack([part.read((samples, slice(None))) for part in parts])[:, index[1]]

    placed = [part.positions_m for part in parts if part.positions_m is not None]
    return Stored(
        (length, sum(part.shape[1] for part in parts)),
        parts[0].is_complex,
        read,
        sensor_axis=1,
        sample_rate_hz=rate,
        carrier_hz=carrier,
        positions_m=np.vstack(placed) if len(placed) == len(parts) else None,
        is_joined=True,
        notes=(f"Channel order: {listed(names)}.", *_notes(parts, names), *_length_notes(lengths, names)),
    )


def _shared(what: str, values: Sequence[_Value | None], names: Sequence[str]) -> _Value | None:
    """The value on which all agree, among the parts that state one."""
    holders = _holders((value, name) for value, name in zip(values, names, strict=True) if value is not None)
    if len(holders) > 1:
        shown = [value if isinstance(value, str) else f"{value:.12g} Hz" for value in holders]
        found = [f"{value} in {listed(some)}" for value, some in zip(shown, holders.values(), strict=True)]
        raise ValueError(f"The channels' {what} differ, and must not: {listed(found, '; ')}.")
    return next(iter(holders), None)


def _holders(pairs: Iterable[tuple[_Value, str]]) -> dict[_Value, list[str]]:
    holders: dict[_Value, list[str]] = {}
    for value, name in pairs:
        holders.setdefault(value, []).append(name)
    return holders


def _notes(parts: Sequence[Stored], names: Sequence[str]) -> list[str]:
    """Each note once, with the names of the parts that it is about unless that is all of them."""
    holders = _holders((note, name) for part, name in zip(parts, names, strict=True) for note in part.notes)
    return [note if len(some) == len(names) else f"{listed(some)}: {note}" for note, some in holders.items()]


def _length_notes(lengths: list[int], names: Sequence[str]) -> list[str]:
    shortest, longest = min(lengths), max(lengths)
    if shortest == longest:
        return []
    return [
        f"The lengths differ, from {shortest:,} samples in {names[lengths.index(shortest)]} to {longest:,} in "
        f"{names[lengths.index(longest)]}. Used the first {shortest:,} of each, which is right if they start together."
    ]
