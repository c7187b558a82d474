"""Which columns of a table are channels, and how they make complex numbers."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from mesa_jax.recordings.formats.pairs import POLAR, combine, evident_pairing, looks_polar, paired
from mesa_jax.recordings.formats.stored import Stored, hinting, in_memory, joined, listed
from mesa_jax.recordings.formats.text.cells import Form
from mesa_jax.recordings.formats.text.headings import (
    Headings,
    find_headings,
    is_counter,
    named_pairs,
    numbered_order,
    part_named,
)
from mesa_jax.recordings.formats.text.lines import Lines, read_lines
from mesa_jax.recordings.formats.text.long import Keys, could_be_long, find_keys, widened
from mesa_jax.recordings.formats.text.table import TextTable, check_decimal_marks, counts_up, label_columns, read_table

# Random values rise this many times in a row less than once in a million.
_BEYOND_CHANCE = 10
_POLAR_FIX = "say which with `columns=mag-deg`, or mag-rad, db-deg or db-rad"


class _Channels(NamedTuple):
    """Values as `(rows, channels)`, all the columns that they came from, each channel's first, and what was assumed."""

    values: np.ndarray
    kept: list[int]
    leading: list[int]
    notes: list[str]


def read_text(
    path: Path, columns: str | None, column_order: str | None, is_signal: bool, num_sensors: int | None
) -> Stored:
    """The table's channels. They are complex, unless `is_signal` says that real columns are sampled signals."""

    def rehearse(sample: Lines) -> None:
        table = read_table(sample, num_sensors)
        headings = find_headings(table)
        if could_be_long(table, headings):
            return
        with hinting(_empty_columns(table, headings)):
            count = len(_channels(table, headings, _data_columns(table, headings), columns, is_signal).leading)
            if count < (num_sensors or 2):
                wanted = f"`array` has {num_sensors} sensors" if num_sensors else "a direction takes two"
                raise ValueError(f"Its many lines hold {count} channel(s), and {wanted}.")

    table = read_table(read_lines(path, rehearse), num_sensors)
    headings = find_headings(table)
    empty = _empty_columns(table, headings)
    with hinting(empty):
        kept, keys = _data_columns(table, headings), find_keys(table, headings)
        found = _long_channel(table, headings, kept, keys, columns, is_signal) if keys else None
        if keys and found:
            values, note = widened(table, keys, found.values[:, 0], column_order)
            notes = [*found.notes, note, *_omissions(table, headings, found.kept, keys.columns)]
        else:
            found, keys = _channels(table, headings, kept, columns, is_signal), None
            values = found.values[:, _order(headings, found.leading, column_order)]
            notes = [*found.notes, *_omissions(table, headings, found.kept, [])]
    start = [f"The numbers start on line {table.rows[0].line}."] if table.above else []
    return in_memory(values, notes=(*start, *notes)).changed(sensor_axis=1 if keys else None, hint=empty)


def _long_channel(
    table: TextTable, headings: Headings | None, kept: list[int], keys: Keys, columns: str | None, is_signal: bool
) -> _Channels | None:
    """What is left beside the keys, if that is one value a row. With more, the keys are only remarks on snapshots."""
    rest = [column for column in kept if column not in keys.columns]
    found = _channels(table, headings, rest, columns, is_signal) if rest else None
    if found and len(found.leading) > 1 and keys.is_certain:
        raise ValueError(
            f"Column {keys.channel.column + 1} names each row's channel, but each row has {len(found.leading)} values, "
            f"in column {_called(headings.names if headings else [], found.kept)}. Keep only the sample's."
        )
    return found if found and len(found.leading) == 1 else None


def _channels(
    table: TextTable, headings: Headings | None, kept: list[int], columns: str | None, is_signal: bool
) -> _Channels:
    check_decimal_marks(table, kept)
    _check_not_polar(table, headings, kept, columns)
    if _has_complex_cells(table):
        return _Channels(_complex_cells(table, kept, columns), kept, kept, [])
    if pairs := named_pairs(headings, kept) if headings else []:
        if columns in POLAR:
            raise ValueError("The headings name real and imaginary parts; leave out `columns`.")
        kept, leading = [column for pair in pairs for column in pair], [real for real, _ in pairs]
        values = joined(table.values.real[:, leading], table.values.real[:, kept[1::2]])
        return _Channels(values, kept, leading, ["Paired the real and imaginary columns by their headings."])
    if is_signal and columns is None:
        return _Channels(table.values.real[:, kept], kept, kept, [])
    form = columns or _evident_form(table, kept)
    values = paired(in_memory(table.values.real[:, kept]), form).read((slice(None), slice(None)))
    notes = [] if columns else [f"No headings name the parts; the values show that they are `columns={form}`."]
    return _Channels(values, kept, kept[: len(kept) // 2] if form == "reals-imags" else kept[::2], notes)


def _has_complex_cells(table: TextTable) -> bool:
    return bool(np.any(table.forms >= Form.COMPLEX))


def _data_columns(table: TextTable, headings: Headings | None) -> list[int]:
    """All but labels, counters, empty margins and, among complex columns, real ones."""
    names = headings.names if headings else [""] * table.values.shape[1]
    values, is_real = table.values.real, np.all(table.forms == Form.REAL, axis=0)
    unused = label_columns(table)
    if headings:
        unused |= is_real & [is_counter(name) or not (column or name) for column, name in enumerate(names)]
    if _has_complex_cells(table) and len(values) > 1:
        # A dead channel is all 0 and a reference channel all 1, which spreadsheets write as real numbers.
        unused |= is_real & ~np.all(values == 0, axis=0) & ~np.all(values == 1, axis=0)
    unused[-1] |= is_real[-1] and _counts(values[:, -1])
    is_margin = np.all(table.forms == Form.BLANK, axis=0) & [not name for name in names]
    for column in np.flatnonzero(~unused):
        if not (is_margin[column] or (is_real[column] and _counts(values[:, column]))):
            break
        unused[column] = True
    kept = np.flatnonzero(~unused).tolist()
    if not kept:
        raise ValueError(f"Line {table.rows[0].line}: no column holds samples, only labels and counters.")
    return kept


def _counts(values: np.ndarray) -> bool:
    """Whether a column is an index or a time: it counts from 0 or 1, or rises for longer than chance allows."""
    steps = np.diff(values)
    return bool((steps.size > 0 and counts_up(values)) or (steps.size >= _BEYOND_CHANCE and np.all(steps > 0)))


def _check_not_polar(table: TextTable, headings: Headings | None, kept: list[int], columns: str | None) -> None:
    if headings is None or columns in POLAR or np.any(table.forms == Form.COMPLEX):
        return
    parts = {part_named(headings.names[column]): headings.names[column] for column in reversed(kept)}
    if {"real", "imag"} <= parts.keys():
        return
    name = parts.get("phase") or (parts.get("magnitude") if columns or _has_complex_cells(table) else None)
    if name:
        raise ValueError(
            f"Line {headings.line}: the heading {name!r} says magnitude and phase, not real and imaginary parts. "
            f"If each magnitude column is followed by its phase, {_POLAR_FIX}."
        )


def _complex_cells(table: TextTable, kept: list[int], columns: str | None) -> np.ndarray:
    values, in_pairs = table.values[:, kept], table.forms[:, kept] == Form.PAIR
    if columns in POLAR:
        if not in_pairs.any():
            raise ValueError("The cells are already complex numbers; leave out `columns`.")
        return combine(values.real, values.imag, columns)
    if columns is None and in_pairs.any() and looks_polar(values):
        raise ValueError(
            f"Line {table.rows[0].line} on: the pairs look like magnitude and phase, not real and imaginary parts. "
            f"If they are, {_POLAR_FIX}; if not, give `columns=real-imag`."
        )
    return values


def _evident_form(table: TextTable, kept: list[int]) -> str:
    if form := evident_pairing(table.values.real[:, kept]):
        return form
    raise ValueError(
        f"Line {table.rows[0].line} on: the {len(kept)} columns are real, and real snapshots cannot tell an angle from "
        "its mirror image. Neither headings nor values show that they pair into complex numbers. For real and "
        "imaginary parts give `columns=real-imag` (in turn) or `columns=reals-imags` (all real parts first). For "
        f"magnitude and phase, {_POLAR_FIX}. For sampled signals give `sample_rate_hz`."
    )


def _called(names: list[str], columns: list[int]) -> str:
    return listed([f"{c + 1} ({names[c]!r})" if c < len(names) and names[c] else f"{c + 1}" for c in columns])


def _empty_columns(table: TextTable, headings: Headings | None) -> str:
    """A sentence that names them. One after the last may be only a trailing separator."""
    empty = np.flatnonzero(np.all(table.forms <= Form.MISSING, axis=0) & ~label_columns(table)).tolist()
    empty += range(table.values.shape[1], min(len(row.cells) for row in table.rows))
    names = [*headings.names, *headings.beyond] if headings else []
    return f"Column {_called(names, empty)} of the file is empty." if empty else ""


def _omissions(table: TextTable, headings: Headings | None, kept: list[int], keys: list[int]) -> list[str]:
    notes, names = [], [*headings.names, *headings.beyond] if headings else []
    if unused := sorted(set(range(max(table.values.shape[1], len(names)))) - {*kept, *keys}):
        notes.append(f"Left out column {_called(names, unused)}: an index, a label or a value that is not a channel.")
    gaps = np.argwhere(~np.isfinite(table.values[:, kept]))
    if gaps.size:
        notes.append(f"{table.place(gaps[0, 0], kept[gaps[0, 1]])} is the first missing value.")
    return notes


def _order(headings: Headings | None, leading: list[int], column_order: str | None) -> list[int]:
    """The channels' order. Reversed columns would mirror every angle, so disordered names are not guessed at."""
    in_file = list(range(len(leading)))
    names = [headings.names[column] for column in leading] if headings else []
    by_name = numbered_order(names) if names else None
    if by_name is None and column_order == "name":
        raise ValueError("`column_order=name` needs headings that differ only in a number, such as ch0 and ch1.")
    if headings is None or by_name in (None, in_file) or column_order == "file":
        return in_file
    if by_name is None or column_order is None:
        raise ValueError(
            f"Line {headings.line}: the numbered columns are out of order ({', '.join(names[:8])}). Say which order "
            "`array` describes with `column_order=file` or `column_order=name`."
        )
    return by_name
