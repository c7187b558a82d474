"""Several files, or the streams of a collection, joined as the channels of one recording."""

import bisect
import itertools
from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np

from mesa_jax._checks import InputError, warn
from mesa_jax.io.stored import Index, Stored, format_list, is_same_frequency

# One file a channel, for an array several times the size of the largest radars and microphone arrays.
MAX_FILES = 1024
# The clocks of the computers that stamp one recording's files often differ by this much.
_MAX_SILENT_SKEW_S = 2.0
# They hardly differ by this much, so files further apart were not recorded together.
_MAX_SKEW_S = 60.0

_Value = TypeVar("_Value", str, float)


def as_channels(stored: Stored, sensor_axis: int | None) -> Stored:
    """Return a vector or matrix as `(samples, channels)`. Without `sensor_axis`, the shorter axis is the channels."""
    if stored.sensor_axis == 1:
        return stored
    oriented = stored.replace(sensor_axis=1)
    if len(stored.shape) == 1:
        return oriented.replace(
            shape=(*stored.shape, 1), read=lambda index: stored.read(index[:1])[:, None][:, index[1]]
        )
    if len(stored.shape) != 2 or (sensor_axis is None and stored.shape[0] == stored.shape[1]):
        advice = "Give `sensor_axis`." if len(stored.shape) == 2 else "Save it as a vector or a matrix."
        raise InputError(
            f"Each of several files holds the samples of one channel or a few, but found {stored}. {advice}"
        )
    if sensor_axis not in (None, 0, 1, -1, -2):
        raise InputError(f"`sensor_axis` must be 0 or 1 for {stored}; got {sensor_axis!r}.")
    if (np.argmin(stored.shape) if sensor_axis is None else sensor_axis) in (0, -2):
        return oriented.replace(shape=stored.shape[::-1], read=lambda index: stored.read(index[::-1]).T)
    return oriented


def join_channels(parts: Sequence[Stored], names: Sequence[str]) -> Stored:
    """Return the channels of each `(samples, channels)` part in turn, over the time that all of them cover."""
    _common_value("types", ["complex" if part.is_complex else "real" for part in parts], names)
    rate = _common_value("sample rates", [part.sample_rate_hz for part in parts], names)
    carrier = _common_value("frequencies", [part.carrier_hz for part in parts], names)
    _check_same_time(parts, names)
    common, length_notes = _common_span(parts, names)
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
        positions_m=_joined_positions(parts),
        elements=_joined_elements(parts),
        first_sample=common.start,
        excluded=tuple(range(one.start - shift, one.stop - shift) for part, shift in shifted for one in part.excluded),
        is_joined=True,
        hint=next((f"{name}: {part.hint}" for part, name in zip(parts, names, strict=True) if part.hint), ""),
        notes=(f"Channel order: {format_list(names)}.", *_joined_notes(parts, names), *length_notes),
    )


def without_excluded(stored: Stored) -> Stored:
    """Return the recording with its excluded samples removed and the rest made contiguous."""
    if not stored.excluded:
        return stored
    kept = _complement(stored.excluded, stored.shape[0])
    if not kept:
        raise InputError("Every sample is marked as calibration, or was dropped, in one channel or another.")
    starts = list(itertools.accumulate(map(len, kept), initial=0))

    def read(index: Index) -> np.ndarray:
        start, stop, _ = index[0].indices(starts[-1])
        touched = range(bisect.bisect_right(starts, start) - 1, bisect.bisect_left(starts, stop))
        spans = [kept[segment][max(0, start - starts[segment]) : stop - starts[segment]] for segment in touched]
        return np.vstack([stored.read((slice(span.start, span.stop), index[1])) for span in spans or [range(0)]])

    return stored.replace(shape=(starts[-1], stored.shape[1]), read=read, excluded=())


def _complement(spans: Iterable[range], length: int) -> list[range]:
    """Return the parts of `range(length)` that no span covers."""
    gaps, reached = [], 0
    for span in [*sorted(spans, key=lambda span: span.start), range(length, length)]:
        gaps.append(range(reached, min(span.start, length)))
        reached = max(reached, span.stop)
    return [gap for gap in gaps if gap]


def _common_value(quantity: str, values: Sequence[_Value | None], names: Sequence[str]) -> _Value | None:
    """Return the value on which the parts agree, ignoring those that give none. A disagreement is refused."""
    groups = _names_by_value((value, name) for value, name in zip(values, names, strict=True) if value is not None)
    first = next(iter(groups), None)
    is_rounding = isinstance(first, float | int) and all(is_same_frequency(first, float(one)) for one in groups)
    if len(groups) > 1 and not is_rounding:
        shown = [value if isinstance(value, str) else f"{value:.12g} Hz" for value in groups]
        found = [f"{value} in {format_list(group)}" for value, group in zip(shown, groups.values(), strict=True)]
        raise InputError(f"The channels' {quantity} differ, and must not: {format_list(found, '; ')}.")
    return first


def _names_by_value(pairs: Iterable[tuple[_Value, str]]) -> dict[_Value, list[str]]:
    """Group `(value, name)` pairs by value, in order of first appearance."""
    groups: dict[_Value, list[str]] = {}
    for value, name in pairs:
        groups.setdefault(value, []).append(name)
    return groups


def _check_same_time(parts: Sequence[Stored], names: Sequence[str]) -> None:
    """Warn of parts whose time stamps differ, and refuse those that cannot overlap."""
    stamps = sorted(
        (part.start_time_s, name) for part, name in zip(parts, names, strict=True) if part.start_time_s is not None
    )
    if not stamps or (skew := stamps[-1][0] - stamps[0][0]) <= _MAX_SILENT_SKEW_S:
        return
    shown = f"{skew / 86400:.3g} days" if skew > 2 * 86400 else f"{skew:.6g} s"
    found = f"{stamps[-1][1]} was recorded {shown} after {stamps[0][1]} (core:datetime)"
    if skew > _MAX_SKEW_S + max(part.shape[0] / (part.sample_rate_hz or np.inf) for part in parts):
        raise InputError(f"{found}, so they are not channels of one recording. If a clock was wrong, mend that field.")
    warn(f"{found}. They are taken to start together; if they did not, they are out of step.")


def _common_span(parts: Sequence[Stored], names: Sequence[str]) -> tuple[range, list[str]]:
    """Return the samples that every part has, and a note if any part has more."""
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


def _joined_positions(parts: Sequence[Stored]) -> np.ndarray | None:
    """Return all the parts' positions, unless some have none or each merely puts itself at the origin."""
    positions = [part.positions_m for part in parts if part.positions_m is not None]
    return np.vstack(positions) if len(positions) == len(parts) and any(one.any() for one in positions) else None


def _joined_elements(parts: Sequence[Stored]) -> tuple[int, ...] | None:
    """Return each channel's number in the array, if all are known, with a warning if they are out of order."""
    if any(part.elements is None for part in parts):
        return None
    elements = tuple(element for part in parts for element in part.elements or ())
    if list(elements) != sorted(elements):
        warn(
            f"The files are elements {format_list(elements)} of the array (spatial:channel_index). They are read in "
            "the order given, so an array that you describe must have that order too."
        )
    return elements


def _joined_notes(parts: Sequence[Stored], names: Sequence[str]) -> list[str]:
    """Return each note once, prefixed with the parts that it concerns unless that is all of them."""
    groups = _names_by_value((note, name) for part, name in zip(parts, names, strict=True) for note in part.notes)
    return [note if len(group) == len(names) else f"{format_list(group)}: {note}" for note, group in groups.items()]
