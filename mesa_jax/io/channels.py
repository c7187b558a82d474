"""Several files, or the streams of a collection, as the channels of one recording."""

import bisect
import itertools
import warnings
from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.io.stored import Index, Stored, are_alike, listed

# A file a channel, for an array several times the size of the largest radars and microphone arrays.
MAX_FILES = 1024

# In seconds. Computers that stamp the files of one recording may disagree by the first, and hardly by the second.
_USUAL_SKEW, _MAX_SKEW = 2.0, 60.0

_Value = TypeVar("_Value", str, float)


def as_channels(stored: Stored, sensor_axis: int | None) -> Stored:
    """A vector or a matrix as `(samples, channels)`. Unless `sensor_axis` says, channels are the shorter axis."""
    if stored.sensor_axis is not None:
        return stored
    turned = stored.changed(sensor_axis=1)
    if len(stored.shape) == 1:
        return turned.changed(shape=(*stored.shape, 1), read=lambda index: stored.read(index[:1])[:, None][:, index[1]])
    if len(stored.shape) != 2 or (sensor_axis is None and stored.shape[0] == stored.shape[1]):
        fix = "Give `sensor_axis`." if len(stored.shape) == 2 else "Save it as a vector or a matrix."
        raise InputError(f"Each of several files holds the samples of one channel or a few, but found {stored}. {fix}")
    if sensor_axis not in (None, 0, 1, -1, -2):
        raise InputError(f"`sensor_axis` must be 0 or 1 for {stored}; got {sensor_axis!r}.")
    if (np.argmin(stored.shape) if sensor_axis is None else sensor_axis) in (0, -2):
        return turned.changed(shape=stored.shape[::-1], read=lambda index: stored.read(index[::-1]).T)
    return turned


def side_by_side(parts: Sequence[Stored], names: Sequence[str]) -> Stored:
    """The channels of each `(samples, channels)` part in turn, over the time that all of them cover."""
    _shared("types", ["complex" if part.is_complex else "real" for part in parts], names)
    rate = _shared("sample rates", [part.sample_rate_hz for part in parts], names)
    carrier = _shared("frequencies", [part.carrier_hz for part in parts], names)
    _check_same_time(parts, names)
    common, cuts = _common_time(parts, names)
    shifted = [(part, common.start - part.first_sample) for part in parts]

    def read(index: Index) -> np.ndarray:
        start, stop, _ = index[0].indices(len(common))
        pieces = [part.read((slice(start + shift, stop + shift), slice(None))) for part, shift in shifted]
        return np.hstack(pieces)[:, index[1]]

    return Stored(
        (len(common), sum(part.shape[1] for part in parts)),
        parts[0].is_complex,
        read,
        sensor_axis=1,
        sample_rate_hz=rate,
        carrier_hz=carrier,
        positions_m=_positions(parts),
        elements=_elements(parts),
        first_sample=common.start,
        excluded=tuple(range(one.start - shift, one.stop - shift) for part, shift in shifted for one in part.excluded),
        is_joined=True,
        hint=next((f"{name}: {part.hint}" for part, name in zip(parts, names, strict=True) if part.hint), ""),
        notes=(f"Channel order: {listed(names)}.", *_notes(parts, names), *cuts),
    )


def without_excluded(stored: Stored) -> Stored:
    """The samples that are not excluded, one after the other."""
    if not stored.excluded:
        return stored
    kept = _gaps(stored.excluded, stored.shape[0])
    if not kept:
        raise InputError("Every sample is marked as calibration, or was dropped, in one channel or another.")
    starts = list(itertools.accumulate(map(len, kept), initial=0))

    def read(index: Index) -> np.ndarray:
        start, stop, _ = index[0].indices(starts[-1])
        touched = range(bisect.bisect_right(starts, start) - 1, bisect.bisect_left(starts, stop))
        spans = [kept[place][max(0, start - starts[place]) : stop - starts[place]] for place in touched] or [range(0)]
        return np.vstack([stored.read((slice(span.start, span.stop), index[1])) for span in spans])

    return stored.changed(shape=(starts[-1], stored.shape[1]), read=read, excluded=())


def _gaps(spans: Iterable[range], length: int) -> list[range]:
    gaps, reached = [], 0
    for span in [*sorted(spans, key=lambda span: span.start), range(length, length)]:
        gaps.append(range(reached, min(span.start, length)))
        reached = max(reached, span.stop)
    return [gap for gap in gaps if gap]


def _check_same_time(parts: Sequence[Stored], names: Sequence[str]) -> None:
    stated = sorted((part.started, name) for part, name in zip(parts, names, strict=True) if part.started is not None)
    if not stated or (apart := stated[-1][0] - stated[0][0]) <= _USUAL_SKEW:
        return
    shown = f"{apart / 86400:.3g} days" if apart > 2 * 86400 else f"{apart:.6g} s"
    found = f"{stated[-1][1]} was recorded {shown} after {stated[0][1]} (core:datetime)"
    if apart > _MAX_SKEW + max(part.shape[0] / (part.sample_rate_hz or np.inf) for part in parts):
        raise InputError(f"{found}, so they are not channels of one recording. If a clock was wrong, mend that field.")
    warnings.warn(f"{found}. They are taken to start together; if they did not, they are out of step.", stacklevel=1)


def _common_time(parts: Sequence[Stored], names: Sequence[str]) -> tuple[range, list[str]]:
    """The samples that every part has, and a note if any has more."""
    starts, lengths = [part.first_sample for part in parts], [part.shape[0] for part in parts]
    common = range(max(starts), min(map(sum, zip(starts, lengths, strict=True))))
    shortest, longest = names[lengths.index(min(lengths))], names[lengths.index(max(lengths))]
    if min(lengths) == 0:
        raise InputError(f"{shortest} holds no samples.")
    if not common:
        raise InputError(
            f"{names[starts.index(common.start)]} starts after another file has ended (core:offset or "
            "core:global_index), so they are not channels that were recorded together."
        )
    if min(starts) < common.start:
        found = "The channels start at different samples (core:offset or core:global_index)."
        return common, [f"{found} Used the {len(common):,} they share."]
    note = (
        f"The lengths differ, from {min(lengths):,} samples in {shortest} to {max(lengths):,} in {longest}. Used the "
        f"first {len(common):,} of each, which is right if they start together."
    )
    return common, [note] if max(lengths) > len(common) else []


def _positions(parts: Sequence[Stored]) -> np.ndarray | None:
    """All the parts' positions, unless some have none or each merely puts itself at the origin."""
    stated = [part.positions_m for part in parts if part.positions_m is not None]
    return np.vstack(stated) if len(stated) == len(parts) and any(one.any() for one in stated) else None


def _elements(parts: Sequence[Stored]) -> tuple[int, ...] | None:
    if any(part.elements is None for part in parts):
        return None
    elements = tuple(element for part in parts for element in part.elements or ())
    if list(elements) != sorted(elements):
        warnings.warn(
            f"The files are elements {listed(elements)} of the array (spatial:channel_index). They are read in the "
            "order given, so an array that you describe must have that order too.",
            stacklevel=1,
        )
    return elements


def _shared(what: str, values: Sequence[_Value | None], names: Sequence[str]) -> _Value | None:
    """The value on which all agree, among the parts that state one."""
    holders = _holders((value, name) for value, name in zip(values, names, strict=True) if value is not None)
    first = next(iter(holders), None)
    if len(holders) > 1 and not (
        isinstance(first, float | int) and all(are_alike(first, float(one)) for one in holders)
    ):
        shown = [value if isinstance(value, str) else f"{value:.12g} Hz" for value in holders]
        found = [f"{value} in {listed(some)}" for value, some in zip(shown, holders.values(), strict=True)]
        raise InputError(f"The channels' {what} differ, and must not: {listed(found, '; ')}.")
    return first


def _holders(pairs: Iterable[tuple[_Value, str]]) -> dict[_Value, list[str]]:
    holders: dict[_Value, list[str]] = {}
    for value, name in pairs:
        holders.setdefault(value, []).append(name)
    return holders


def _notes(parts: Sequence[Stored], names: Sequence[str]) -> list[str]:
    """Each note once, with the names of the parts that it is about unless that is all of them."""
    holders = _holders((note, name) for part, name in zip(parts, names, strict=True) for note in part.notes)
    return [note if len(some) == len(names) else f"{listed(some)}: {note}" for note, some in holders.items()]
