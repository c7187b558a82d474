"""Long tables, with a row for each sample and channel, as data frames and loggers write them."""

import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.arrays.linear import MAX_SENSORS
from mesa_jax.io.stored import (
    POLAR,
    Stored,
    combine,
    evident_pairing,
    hinting,
    in_memory,
    joined,
    listed,
    looks_polar,
    paired,
)
from mesa_jax.io.text_cells import Form, Lines, read_lines
from mesa_jax.io.text_table import (
    Headings,
    TextTable,
    check_decimal_marks,
    counts_up,
    find_headings,
    is_channel,
    is_counter,
    is_sample,
    label_columns,
    named_pairs,
    numbered_order,
    part_named,
    read_table,
)

# A long table has a sample, a channel, a value and a few remarks.
_MAX_COLUMNS = 16
# In this many rows, two columns of samples do not hold each pair of their values once by chance.
_BEYOND_CHANCE = 12


class Key(NamedTuple):
    """A column whose cells repeat, so that it sorts the rows into groups.

    Attributes:
        column: Its place in the table.
        codes: Each row's group, by value if the cells are numbers and otherwise in order of appearance.
        firsts: Each group's first row.
    """

    column: int
    codes: np.ndarray
    firsts: np.ndarray


class Keys(NamedTuple):
    """The columns that say where each row belongs.

    Attributes:
        channel: The one that says to which channel.
        samples: Those that say to which sample.
        is_certain: Whether heading and values both show this, so that the table can be read in no other way.
    """

    channel: Key
    samples: list[Key]
    is_certain: bool = False

    @property
    def columns(self) -> list[int]:
        """Their places in the table."""
        return [key.column for key in (*self.samples, self.channel)]


def find_keys(table: TextTable, headings: Headings | None) -> Keys | None:
    """By their headings, or else as two columns that hold each pair of their values once."""
    rows, width = table.values.shape
    if width > _MAX_COLUMNS:
        return None
    names = headings.names if headings else [""] * width
    keys = [key for column in range(width) if (key := _key(table, column))]
    channels = [key for key in keys if is_channel(names[key.column])]
    samples = [key for key in keys if is_sample(names[key.column])]
    for channel, sample in itertools.product(channels, [*samples, *keys]):
        if _is_grid(channel, sample):
            return Keys(channel, [sample], is_certain=True)
    # A column headed "mic" may also hold that microphone's samples, among which some values come only once.
    if len(channels) == 1 and (samples or np.bincount(channels[0].codes).min() > 1):
        return Keys(channels[0], samples)
    for pair in itertools.combinations(keys if rows >= _BEYOND_CHANCE else [], 2):
        if _is_grid(*pair):
            channel, sample = sorted(reversed(pair), key=lambda key: (is_sample(names[key.column]), len(key.firsts)))
            return None if is_sample(names[channel.column]) else Keys(channel, [sample])
    return None


def could_be_long(sample: TextTable, headings: Headings | None) -> bool:
    """Whether the table of which these are some rows may have keys: they repeat, but never both at once."""
    rows, width = sample.values.shape
    if not 2 <= width <= _MAX_COLUMNS or (headings and any(map(is_channel, headings.names))):
        return width <= _MAX_COLUMNS
    cells = [[row.cells[column] for row in sample.rows] for column in range(width)]
    channels = [column for column in cells if 1 < len(set(column)) <= min(rows / 2, MAX_SENSORS)]
    return width > 2 and any(len(set(zip(one, other, strict=True))) == rows for one in channels for other in cells)


def _key(table: TextTable, column: int) -> Key | None:
    forms = table.forms[:, column]
    if np.any(forms >= Form.COMPLEX):
        return None
    values = table.values.real[:, column]
    # Nanoseconds since 1970 have more digits than a float keeps.
    if not np.all(forms == Form.REAL) or np.abs(values).max() > 2**53:
        seen: dict[str, int] = {}
        values = np.array([seen.setdefault(row.cells[column], len(seen)) for row in table.rows])
    _, firsts, codes = np.unique(values, return_index=True, return_inverse=True)
    return Key(column, codes, firsts) if 1 < len(firsts) < len(codes) else None


def _is_grid(first: Key, second: Key) -> bool:
    size = len(first.firsts) * len(second.firsts)
    return size == len(first.codes) and len(np.unique(first.codes * len(second.firsts) + second.codes)) == size


def widened(table: TextTable, keys: Keys, values: np.ndarray, column_order: str | None) -> tuple[np.ndarray, str]:
    """One value a row as `(samples, channels)`, with NaN where a row is missing, and a note on what was done."""
    labels = [table.rows[row].cells[keys.channel.column] for row in keys.channel.firsts]
    samples = _samples(keys, labels)
    _check_once(table, keys, samples * len(labels) + keys.channel.codes)
    count = int(samples.max()) + 1
    if count * len(labels) > 2 * len(values):
        raise InputError(
            f"Column {keys.channel.column + 1} names each row's channel, but the channels share few samples in "
            f"column {listed([key.column + 1 for key in keys.samples])}. Number the samples alike in every channel."
        )
    wide = np.full((count, len(labels)), np.nan, values.dtype)
    wide[samples, keys.channel.codes] = values
    order = _channel_order(table, keys.channel, labels, column_order)
    note = (
        f"Took a row for each sample and channel. The channels, from column {keys.channel.column + 1}, are in the "
        f"order {listed([labels[place] for place in order])}."
    )
    return wide[:, order], note


def _samples(keys: Keys, labels: list[str]) -> np.ndarray:
    """Each row's sample. If no column says, that is its turn among its channel's rows."""
    if keys.samples:
        return np.unique([key.codes for key in keys.samples], axis=1, return_inverse=True)[1].ravel()
    counts = np.bincount(keys.channel.codes)
    if counts.min() < counts.max():
        raise InputError(
            f"Channel {labels[counts.argmin()]!r} has {counts.min():,} rows and channel {labels[counts.argmax()]!r} "
            f"{counts.max():,}. Add a column 'sample' that says which rows belong together."
        )
    return np.argsort(np.argsort(keys.channel.codes, kind="stable")) % counts[0]


def _check_once(table: TextTable, keys: Keys, places: np.ndarray) -> None:
    _, firsts, groups = np.unique(places, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(firsts[groups] != np.arange(len(places)))
    if repeats.size:
        row = repeats[0]
        raise InputError(
            f"Line {table.rows[row].line} repeats the sample and channel of line "
            f"{table.rows[firsts[groups[row]]].line} (columns {listed([column + 1 for column in keys.columns])})."
        )


def _channel_order(table: TextTable, channel: Key, labels: list[str], column_order: str | None) -> list[int]:
    """By number. Rows may come in any order, so theirs counts only for names with no number, or when asked."""
    is_numeric = np.all(table.forms[:, channel.column] == Form.REAL)
    by_name = list(range(len(labels))) if is_numeric else numbered_order(labels)
    if by_name is None and column_order == "name":
        raise InputError("`column_order=name` needs channels whose names differ only in a number, such as ch0 and ch1.")
    return np.argsort(channel.firsts).tolist() if by_name is None or column_order == "file" else by_name


# ~ Which columns of a table are channels, and how they make complex numbers.

# Random values rise this many times in a row less than once in a million.
_COLUMNS_BEYOND_CHANCE = 10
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
                raise InputError(f"Its many lines hold {count} channel(s), and {wanted}.")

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
        raise InputError(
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
            raise InputError("The headings name real and imaginary parts; leave out `columns`.")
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
        raise InputError(f"Line {table.rows[0].line}: no column holds samples, only labels and counters.")
    return kept


def _counts(values: np.ndarray) -> bool:
    """Whether a column is an index or a time: it counts from 0 or 1, or rises for longer than chance allows."""
    steps = np.diff(values)
    return bool((steps.size > 0 and counts_up(values)) or (steps.size >= _COLUMNS_BEYOND_CHANCE and np.all(steps > 0)))


def _check_not_polar(table: TextTable, headings: Headings | None, kept: list[int], columns: str | None) -> None:
    if headings is None or columns in POLAR or np.any(table.forms == Form.COMPLEX):
        return
    parts = {part_named(headings.names[column]): headings.names[column] for column in reversed(kept)}
    if {"real", "imag"} <= parts.keys():
        return
    name = parts.get("phase") or (parts.get("magnitude") if columns or _has_complex_cells(table) else None)
    if name:
        raise InputError(
            f"Line {headings.line}: the heading {name!r} says magnitude and phase, not real and imaginary parts. "
            f"If each magnitude column is followed by its phase, {_POLAR_FIX}."
        )


def _complex_cells(table: TextTable, kept: list[int], columns: str | None) -> np.ndarray:
    values, in_pairs = table.values[:, kept], table.forms[:, kept] == Form.PAIR
    if columns in POLAR:
        if not in_pairs.any():
            raise InputError("The cells are already complex numbers; leave out `columns`.")
        return combine(values.real, values.imag, columns)
    if columns is None and in_pairs.any() and looks_polar(values):
        raise InputError(
            f"Line {table.rows[0].line} on: the pairs look like magnitude and phase, not real and imaginary parts. "
            f"If they are, {_POLAR_FIX}; if not, give `columns=real-imag`."
        )
    return values


def _evident_form(table: TextTable, kept: list[int]) -> str:
    if form := evident_pairing(table.values.real[:, kept]):
        return form
    raise InputError(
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
        raise InputError("`column_order=name` needs headings that differ only in a number, such as ch0 and ch1.")
    if headings is None or by_name in (None, in_file) or column_order == "file":
        return in_file
    if by_name is None or column_order is None:
        raise InputError(
            f"Line {headings.line}: the numbered columns are out of order ({', '.join(names[:8])}). Say which order "
            "`array` describes with `column_order=file` or `column_order=name`."
        )
    return by_name
