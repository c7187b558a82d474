"""Samples in a text table: which columns are channels, and how they make complex numbers."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.io.stored import (
    POLAR,
    RECTANGULAR,
    Stored,
    append_hint,
    complex_from_parts,
    format_list,
    from_array,
    pair_columns,
    split_parts,
    to_complex,
)
from mesa_jax.io.text.cells import Form
from mesa_jax.io.text.headings import (
    Headings,
    column_names,
    complex_part,
    find_headings,
    is_index_heading,
    numbered_order,
    pair_by_heading,
)
from mesa_jax.io.text.lines import Lines, read_lines
from mesa_jax.io.text.long_format import Keys, find_keys, may_be_long_format, pivot
from mesa_jax.io.text.table import TextTable, check_decimal_marks, is_index_sequence, label_columns, read_table

# Random values rise this many times in a row less than once in a million.
_MIN_RISING_STEPS = 10
_POLAR_ADVICE = "say which with `columns=mag-deg`, or mag-rad, db-deg or db-rad"
# The impropriety below which a pairing passes for circular. Magnitude and phase columns score 0.3 or more.
_MAX_IMPROPRIETY = 0.15
# How many times worse the other pairing must score, so that chance cannot have ranked the two.
_MIN_SCORE_RATIO = 3.0
# With this many rows for each column, the score's chance level is far below `_MAX_IMPROPRIETY`.
_ROWS_PER_COLUMN = 200
# Real parts keep one sign this many times in a row by a chance of two in a million.
_MIN_SIGN_RUN = 20
# Over that many values, real and imaginary parts differ in size by less than this factor.
_MAX_PART_RATIO = 2.5


class _Channels(NamedTuple):
    """The channels that were found in a table.

    Attributes:
        values: `(rows, channels)`.
        kept: All the columns that the values came from.
        leading: The first column of each channel.
        notes: What was assumed.
    """

    values: np.ndarray
    kept: list[int]
    leading: list[int]
    notes: list[str]


def read_text_samples(
    path: Path, columns: str | None, column_order: str | None, is_signal: bool, num_sensors: int | None
) -> Stored:
    """Return the channels of a text table. They are complex, unless `is_signal` says that real columns are signals."""

    def check_preview(sample: Lines) -> None:
        table = read_table(sample, num_sensors)
        headings = find_headings(table)
        if may_be_long_format(table, headings):
            return
        with append_hint(_empty_column_hint(table, headings)):
            count = len(_find_channels(table, headings, _data_columns(table, headings), columns, is_signal).leading)
            if count < (num_sensors or 2):
                wanted = f"`array` has {num_sensors} sensors" if num_sensors else "a direction takes two"
                raise InputError(f"Its many lines hold {count} channel(s), and {wanted}.")

    table = read_table(read_lines(path, check_preview), num_sensors)
    headings = find_headings(table)
    empty = _empty_column_hint(table, headings)
    with append_hint(empty):
        kept, keys = _data_columns(table, headings), find_keys(table, headings)
        found = _long_format_values(table, headings, kept, keys, columns, is_signal) if keys else None
        if keys and found:
            values, note = pivot(table, keys, found.values[:, 0], column_order)
            notes = [*found.notes, note, *_omission_notes(table, headings, found.kept, keys.columns)]
        else:
            found, keys = _find_channels(table, headings, kept, columns, is_signal), None
            values = found.values[:, _channel_order(headings, found.leading, column_order)]
            notes = [*found.notes, *_omission_notes(table, headings, found.kept, [])]
    start = [f"The numbers start on line {table.rows[0].line}."] if table.above else []
    return from_array(values, notes=(*start, *notes)).replace(sensor_axis=1 if keys else None, hint=empty)


def _data_columns(table: TextTable, headings: Headings | None) -> list[int]:
    """Return the columns of samples: all but labels, indices, empty margins and, among complex columns, real ones."""
    names = column_names(table, headings)
    values, is_real = table.values.real, np.all(table.forms == Form.REAL, axis=0)
    unused = label_columns(table)
    if headings:
        unused |= is_real & [is_index_heading(name) or not (column or name) for column, name in enumerate(names)]
    if _has_complex_cells(table) and len(values) > 1:
        # A dead channel is all 0 and a reference channel all 1, which spreadsheets write as real numbers.
        unused |= is_real & ~np.all(values == 0, axis=0) & ~np.all(values == 1, axis=0)
    unused[-1] |= is_real[-1] and _is_index_or_time(values[:, -1])
    is_margin = np.all(table.forms == Form.BLANK, axis=0) & [not name for name in names]
    for column in np.flatnonzero(~unused):
        if not (is_margin[column] or (is_real[column] and _is_index_or_time(values[:, column]))):
            break
        unused[column] = True
    kept = np.flatnonzero(~unused).tolist()
    if not kept:
        raise InputError(f"Line {table.rows[0].line}: no column holds samples, only labels and counters.")
    return kept


def _is_index_or_time(values: np.ndarray) -> bool:
    """Return whether a column counts from 0 or 1, or rises for longer than chance allows."""
    steps = np.diff(values)
    return bool(
        (steps.size > 0 and is_index_sequence(values)) or (steps.size >= _MIN_RISING_STEPS and np.all(steps > 0))
    )


def _long_format_values(
    table: TextTable, headings: Headings | None, kept: list[int], keys: Keys, columns: str | None, is_signal: bool
) -> _Channels | None:
    """Return the one value a row beside the keys, or None if there are more, so that the rows are snapshots."""
    rest = [column for column in kept if column not in keys.columns]
    found = _find_channels(table, headings, rest, columns, is_signal) if rest else None
    if found and len(found.leading) > 1 and keys.is_certain:
        raise InputError(
            f"Column {keys.channel.column + 1} names each row's channel, but each row has {len(found.leading)} values, "
            f"in column {_describe_columns(column_names(table, headings), found.kept)}. Keep only the sample's."
        )
    return found if found and len(found.leading) == 1 else None


def _find_channels(
    table: TextTable, headings: Headings | None, kept: list[int], columns: str | None, is_signal: bool
) -> _Channels:
    """Return the channels in the kept columns: complex cells, named pairs, real signals or unnamed pairs."""
    check_decimal_marks(table, kept)
    _check_not_polar(table, headings, kept, columns)
    if _has_complex_cells(table):
        return _Channels(_complex_cells(table, kept, columns), kept, kept, [])
    if pairs := pair_by_heading(headings, kept) if headings else []:
        if columns in POLAR:
            raise InputError("The headings name real and imaginary parts; leave out `columns`.")
        kept, leading = [column for pair in pairs for column in pair], [real for real, _ in pairs]
        values = table.complex_pairs(pairs)
        return _Channels(values, kept, leading, ["Paired the real and imaginary columns by their headings."])
    if is_signal and columns is None:
        return _Channels(table.values.real[:, kept], kept, kept, [])
    form = columns or _inferred_columns(table, kept)
    values = pair_columns(from_array(table.values.real[:, kept]), form).read((slice(None), slice(None)))
    note = (
        f"No headings name the parts. The values pair as in `columns={form}`, but cannot show which part is which, so "
        "the real part is assumed to come first. The other order mirrors the angles; for that, give `phase_sign=-1`."
    )
    notes = [] if columns else [note]
    return _Channels(values, kept, kept[: len(kept) // 2] if form == "reals-imags" else kept[::2], notes)


def _has_complex_cells(table: TextTable) -> bool:
    return bool(np.any(table.forms >= Form.COMPLEX))


def _check_not_polar(table: TextTable, headings: Headings | None, kept: list[int], columns: str | None) -> None:
    """Refuse headings of magnitude and phase, unless `columns` names a polar form."""
    if headings is None or columns in POLAR or np.any(table.forms == Form.COMPLEX):
        return
    parts = {complex_part(headings.names[column]): headings.names[column] for column in reversed(kept)}
    if {"real", "imag"} <= parts.keys():
        return
    name = parts.get("phase") or (parts.get("magnitude") if columns or _has_complex_cells(table) else None)
    if name:
        raise InputError(
            f"Line {headings.line}: the heading {name!r} says magnitude and phase, not real and imaginary parts. "
            f"If each magnitude column is followed by its phase, {_POLAR_ADVICE}."
        )


def _complex_cells(table: TextTable, kept: list[int], columns: str | None) -> np.ndarray:
    """Return the values of complex cells. Bracketed pairs are polar if `columns` says so."""
    values, in_pairs = table.values[:, kept], table.forms[:, kept] == Form.PAIR
    if columns in POLAR:
        if not in_pairs.any():
            raise InputError("The cells are already complex numbers; leave out `columns`.")
        return to_complex(values.real, values.imag, columns)
    if columns is None and in_pairs.any() and _looks_polar(values):
        raise InputError(
            f"Line {table.rows[0].line} on: the pairs look like magnitude and phase, not real and imaginary parts. "
            f"If they are, {_POLAR_ADVICE}; if not, give `columns=real-imag`."
        )
    return values


def _inferred_columns(table: TextTable, kept: list[int]) -> str:
    """Return the value of `columns` that the values show, or refuse real columns that show none."""
    if form := _infer_pairing(table.values.real[:, kept]):
        return form
    raise InputError(
        f"Line {table.rows[0].line} on: the {len(kept)} columns are real, and real snapshots cannot tell an angle from "
        "its mirror image. Neither headings nor values show that they pair into complex numbers. For real and "
        "imaginary parts give `columns=real-imag` (in turn) or `columns=reals-imags` (all real parts first). For "
        f"magnitude and phase, {_POLAR_ADVICE}. For sampled signals give `sample_rate_hz`."
    )


def _channel_order(headings: Headings | None, leading: list[int], column_order: str | None) -> list[int]:
    """Return the channels' order. Disordered headings need `column_order`, since a reversal mirrors every angle."""
    in_file = list(range(len(leading)))
    names = [headings.names[column] for column in leading] if headings else []
    by_name = numbered_order(names) if names else None
    if by_name is None and column_order == "name":
        raise InputError("`column_order=name` needs headings that differ only in a number, such as ch0 and ch1.")
    if headings is None or by_name in (None, in_file) or column_order == "file":
        return in_file
    if by_name is None or column_order is None:
        raise InputError(
            f"Line {headings.line}: the numbered columns are out of order ({', '.join(names[:8])}). Say which order "
            "`array` describes with `column_order=file` or `column_order=name`."
        )
    return by_name


def _empty_column_hint(table: TextTable, headings: Headings | None) -> str:
    """Return a sentence that names any empty columns. One after the last may be only a trailing separator."""
    empty = np.flatnonzero(np.all(table.forms <= Form.MISSING, axis=0) & ~label_columns(table)).tolist()
    empty += range(table.width, min(len(row.cells) for row in table.rows))
    names = [*headings.names, *headings.beyond] if headings else []
    return f"Column {_describe_columns(names, empty)} of the file is empty." if empty else ""


def _omission_notes(table: TextTable, headings: Headings | None, kept: list[int], keys: list[int]) -> list[str]:
    """Return notes on the columns that were left out, and on the first missing value."""
    notes, names = [], [*headings.names, *headings.beyond] if headings else []
    if unused := sorted(set(range(max(table.width, len(names)))) - {*kept, *keys}):
        notes.append(
            f"Left out column {_describe_columns(names, unused)}: an index, a label or a value that is not a channel."
        )
    gaps = np.argwhere(~np.isfinite(table.values[:, kept]))
    if gaps.size:
        notes.append(f"{table.describe_cell(gaps[0, 0], kept[gaps[0, 1]])} is the first missing value.")
    return notes


def _describe_columns(names: list[str], columns: list[int]) -> str:
    return format_list([f"{c + 1} ({names[c]!r})" if c < len(names) and names[c] else f"{c + 1}" for c in columns])


def _infer_pairing(table: np.ndarray) -> str | None:
    """Return the value of `columns` under which real columns are circular, or None if the values leave any doubt.

    Baseband signals are circular: `E[z z^T] = 0`. Wrongly paired columns are not, nor are magnitude and phase.
    """
    table = table[np.isfinite(table).all(axis=1)][: _ROWS_PER_COLUMN * table.shape[1]]
    rows, width = table.shape
    if width % 2 or not 4 <= width < rows or not table.any():
        return None
    table = table / np.abs(table).max()
    scores = {columns: _impropriety(complex_from_parts(*split_parts(table, columns))) for columns in RECTANGULAR}
    best, other = sorted(scores, key=scores.__getitem__)
    chance = (width / 2 + 1) / rows
    is_clear = scores[best] < _MAX_IMPROPRIETY and scores[other] > _MIN_SCORE_RATIO * max(scores[best], chance)
    return best if is_clear else None


def _looks_polar(values: np.ndarray) -> bool:
    """Return whether pairs that were read as real and imaginary parts behave like a magnitude and a phase."""
    if values.shape == values.T.shape and np.allclose(values, values.conj().T, rtol=1e-2, atol=0, equal_nan=True):
        return False  # A covariance's real parts are mostly positive, and larger than its imaginary ones.
    values = values[np.isfinite(values)]
    if values.size < 2 or not 0 < np.abs(values.imag).max() <= 360:
        return False
    one_sign = np.all(values.real >= 0) or np.all(values.real < 0)
    smaller, larger = sorted(np.abs(part).mean() for part in (values.real, values.imag))
    unequal = larger > _MAX_PART_RATIO * smaller
    return bool(one_sign or unequal if values.size >= _MIN_SIGN_RUN else one_sign and larger > 10 * smaller)


def _impropriety(snapshots: np.ndarray) -> float:
    """Return the mean squared circularity coefficient of `(snapshots, channels)`: 0 if circular, 1 if real."""
    whitened = np.linalg.svd(snapshots, full_matrices=False).U
    return float(np.sum(np.abs(whitened.T @ whitened) ** 2)) / snapshots.shape[1]
