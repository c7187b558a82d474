"""Which columns of a table are channels, and how they make complex numbers."""

from pathlib import Path

import numpy as np

from mesa_jax.recordings.formats.pairs import POLAR, combine, evident_pairing, looks_polar, paired
from mesa_jax.recordings.formats.stored import Stored, in_memory, joined
from mesa_jax.recordings.formats.text.cells import Form
from mesa_jax.recordings.formats.text.headings import (
    Headings,
    find_headings,
    is_counter,
    named_pairs,
    numbered_order,
    part_named,
)
from mesa_jax.recordings.formats.text.table import Table, check_decimal_marks, label_columns, read_table

# Random values rise this many times in a row less than once in a million.
_BEYOND_CHANCE = 10
_POLAR_FIX = "say which with `columns=mag-deg`, or mag-rad, db-deg or db-rad"


def read_text(path: Path, columns: str | None, column_order: str | None, is_signal: bool) -> Stored:
    """The table's channels. They are complex, unless `is_signal` says that real columns are sampled signals."""
    table = read_table(path)
    headings = find_headings(table)
    kept = _data_columns(table, headings)
    check_decimal_marks(table, kept)
    _check_not_polar(table, headings, kept, columns)
    notes = [f"The numbers start on line {table.rows[0].line}."] if table.above else []
    pairs = named_pairs(headings, kept) if headings and not _has_complex_cells(table) else []
    if pairs:
        kept, leading = [column for pair in pairs for column in pair], [real for real, _ in pairs]
        values = joined(table.values.real[:, leading], table.values.real[:, kept[1::2]])
        notes.append("Paired the real and imaginary columns by their headings.")
    elif _has_complex_cells(table):
        values, leading = _complex_cells(table, kept, columns), kept
    elif is_signal and columns is None:
        values, leading = table.values.real[:, kept], kept
    else:
        form = columns or _evident_form(table, kept)
        values = paired(in_memory(table.values.real[:, kept]), form).read((slice(None), slice(None)))
        leading = kept[: len(kept) // 2] if form == "reals-imags" else kept[::2]
        notes += [] if columns else [f"No headings name the parts; the values show that they are `columns={form}`."]
    if pairs and columns in POLAR:
        raise ValueError("The headings name real and imaginary parts; leave out `columns`.")
    notes += _omissions(table, headings, kept)
    return in_memory(values[:, _order(headings, leading, column_order)], notes=tuple(notes))


def _has_complex_cells(table: Table) -> bool:
    return bool(np.any(table.forms >= Form.COMPLEX))


def _data_columns(table: Table, headings: Headings | None) -> list[int]:
    """All but labels, counters, empty margins and, among complex columns, real ones."""
    names = headings.names if headings else [""] * table.values.shape[1]
    labels, is_complex = label_columns(table), _has_complex_cells(table)
    kept: list[int] = []
    for column, (forms, values) in enumerate(zip(table.forms.T, table.values.real.T, strict=True)):
        if labels[column] or (np.all(forms == Form.BLANK) and not kept and not names[column]):
            continue
        if np.all(forms == Form.REAL):
            if is_counter(names[column]) or (headings and column == 0 and not names[0]):
                continue
            # A dead channel is all 0 and a reference channel all 1, which spreadsheets write as real numbers.
            if is_complex and len(values) > 1 and not (np.all(values == 0) or np.all(values == 1)):
                continue
            if (not kept or column == len(names) - 1) and _counts(values):
                continue
        kept.append(column)
    if not kept:
        raise ValueError(f"Line {table.rows[0].line}: no column holds samples, only labels and counters.")
    return kept


def _counts(values: np.ndarray) -> bool:
    """Whether a column is an index or a time: it counts from 0 or 1, or rises for longer than chance allows."""
    steps = np.diff(values)
    counting = steps.size > 0 and values[0] in (0, 1) and np.all(steps == 1)
    return bool(counting or (steps.size >= _BEYOND_CHANCE and np.all(steps > 0)))


def _check_not_polar(table: Table, headings: Headings | None, kept: list[int], columns: str | None) -> None:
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


def _complex_cells(table: Table, kept: list[int], columns: str | None) -> np.ndarray:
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


def _evident_form(table: Table, kept: list[int]) -> str:
    if form := evident_pairing(table.values.real[:, kept]):
        return form
    raise ValueError(
        f"Line {table.rows[0].line} on: the {len(kept)} columns are real, and real snapshots cannot tell an angle from "
        "its mirror image. Neither headings nor values show that they pair into complex numbers. For real and "
        "imaginary parts give `columns=real-imag` (in turn) or `columns=reals-imags` (all real parts first). For "
        f"magnitude and phase, {_POLAR_FIX}. For sampled signals give `sample_rate_hz`."
    )


def _omissions(table: Table, headings: Headings | None, kept: list[int]) -> list[str]:
    notes = []
    if unused := sorted(set(range(table.values.shape[1])) - set(kept)):
        names = [f"{c + 1} ({headings.names[c]!r})" if headings and headings.names[c] else f"{c + 1}" for c in unused]
        notes.append(f"Left out column {', '.join(names)}: an index, a label or a value that is not a channel.")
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
