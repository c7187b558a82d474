"""Tables in long format, with a row for each sample and channel, as data frames and loggers write them."""

import itertools
from typing import NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax.arrays.linear import MAX_SENSORS
from mesa_jax.io.stored import format_list
from mesa_jax.io.text.cells import Form
from mesa_jax.io.text.headings import Headings, column_names, is_channel_heading, is_sample_heading, numbered_order
from mesa_jax.io.text.table import TextTable

# A long table has a sample, a channel, a value and a few remarks.
_MAX_COLUMNS = 16
# In this many rows, two columns of samples do not hold each pair of their values once by chance.
_MIN_GRID_ROWS = 12


class Key(NamedTuple):
    """A column whose cells repeat, so that it sorts the rows into groups.

    Attributes:
        column: Its index in the table.
        codes: Each row's group, by value if the cells are numbers and otherwise in order of appearance.
        firsts: Each group's first row.
    """

    column: int
    codes: np.ndarray
    firsts: np.ndarray


class Keys(NamedTuple):
    """The columns that say to which channel and sample each row belongs.

    Attributes:
        channel: The column that gives the channel.
        samples: The columns that together give the sample. There may be none.
        is_certain: Whether heading and values both show this, so that the table can be read in no other way.
    """

    channel: Key
    samples: list[Key]
    is_certain: bool = False

    @property
    def columns(self) -> list[int]:
        """Return the keys' indices in the table."""
        return [key.column for key in (*self.samples, self.channel)]


def find_keys(table: TextTable, headings: Headings | None) -> Keys | None:
    """Return the keys of a long table, or None for any other table.

    They are known by their headings, or else as two columns that hold each pair of their values once.
    """
    rows, width = table.values.shape
    if width > _MAX_COLUMNS:
        return None
    names = column_names(table, headings)
    keys = [key for column in range(width) if (key := _as_key(table, column))]
    channels = [key for key in keys if is_channel_heading(names[key.column])]
    samples = [key for key in keys if is_sample_heading(names[key.column])]
    for channel, sample in itertools.product(channels, [*samples, *keys]):
        if _is_grid(channel, sample):
            return Keys(channel, [sample], is_certain=True)
    # A column headed "mic" may also hold that microphone's samples, among which some values come only once.
    if len(channels) == 1 and (samples or np.bincount(channels[0].codes).min() > 1):
        return Keys(channels[0], samples)
    for pair in itertools.combinations(keys if rows >= _MIN_GRID_ROWS else [], 2):
        if _is_grid(*pair):
            channel, sample = sorted(
                reversed(pair), key=lambda key: (is_sample_heading(names[key.column]), len(key.firsts))
            )
            return None if is_sample_heading(names[channel.column]) else Keys(channel, [sample])
    return None


def may_be_long_format(sample: TextTable, headings: Headings | None) -> bool:
    """Return whether a sample of a table's rows may have keys: two columns that repeat, but never both at once."""
    rows, width = sample.values.shape
    if not 2 <= width <= _MAX_COLUMNS or (headings and any(map(is_channel_heading, headings.names))):
        return width <= _MAX_COLUMNS
    cells = [sample.cells(column) for column in range(width)]
    channels = [column for column in cells if 1 < len(set(column)) <= min(rows / 2, MAX_SENSORS)]
    return width > 2 and any(len(set(zip(one, other, strict=True))) == rows for one in channels for other in cells)


def pivot(table: TextTable, keys: Keys, values: np.ndarray, column_order: str | None) -> tuple[np.ndarray, str]:
    """Return one value a row as `(samples, channels)`, with NaN for a missing row, and a note that says so."""
    labels = [table.rows[row].cells[keys.channel.column] for row in keys.channel.firsts]
    samples = _sample_indices(keys, labels)
    _check_no_repeats(table, keys, samples * len(labels) + keys.channel.codes)
    count = int(samples.max()) + 1
    if count * len(labels) > 2 * len(values):
        raise InputError(
            f"Column {keys.channel.column + 1} names each row's channel, but the channels share few samples in "
            f"column {format_list([key.column + 1 for key in keys.samples])}. "
            "Number the samples alike in every channel."
        )
    wide = np.full((count, len(labels)), np.nan, values.dtype)
    wide[samples, keys.channel.codes] = values
    order = _channel_order(table, keys.channel, labels, column_order)
    note = (
        f"Took a row for each sample and channel. The channels, from column {keys.channel.column + 1}, are in the "
        f"order {format_list([labels[index] for index in order])}."
    )
    return wide[:, order], note


def _as_key(table: TextTable, column: int) -> Key | None:
    """Return a column as a key, or None if its cells are complex, all equal or all distinct."""
    forms = table.forms[:, column]
    if np.any(forms >= Form.COMPLEX):
        return None
    values = table.values.real[:, column]
    # Nanoseconds since 1970 have more digits than a float keeps.
    if not np.all(forms == Form.REAL) or np.abs(values).max() > 2**53:
        seen: dict[str, int] = {}
        values = np.array([seen.setdefault(cell, len(seen)) for cell in table.cells(column)])
    _, firsts, codes = np.unique(values, return_index=True, return_inverse=True)
    return Key(column, codes, firsts) if 1 < len(firsts) < len(codes) else None


def _is_grid(first: Key, second: Key) -> bool:
    """Return whether two keys hold each pair of their values exactly once."""
    size = len(first.firsts) * len(second.firsts)
    return size == len(first.codes) and len(np.unique(first.codes * len(second.firsts) + second.codes)) == size


def _sample_indices(keys: Keys, labels: list[str]) -> np.ndarray:
    """Return each row's sample index. With no column for it, that is the row's position within its channel."""
    if keys.samples:
        return np.unique([key.codes for key in keys.samples], axis=1, return_inverse=True)[1].ravel()
    counts = np.bincount(keys.channel.codes)
    if counts.min() < counts.max():
        raise InputError(
            f"Channel {labels[counts.argmin()]!r} has {counts.min():,} rows and channel {labels[counts.argmax()]!r} "
            f"{counts.max():,}. Add a column 'sample' that says which rows belong together."
        )
    return np.argsort(np.argsort(keys.channel.codes, kind="stable")) % counts[0]


def _check_no_repeats(table: TextTable, keys: Keys, flat_indices: np.ndarray) -> None:
    _, firsts, groups = np.unique(flat_indices, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(firsts[groups] != np.arange(len(flat_indices)))
    if repeats.size:
        row = repeats[0]
        raise InputError(
            f"Line {table.rows[row].line} repeats the sample and channel of line "
            f"{table.rows[firsts[groups[row]]].line} (columns {format_list([column + 1 for column in keys.columns])})."
        )


def _channel_order(table: TextTable, channel: Key, labels: list[str], column_order: str | None) -> list[int]:
    """Return the channels in order of number, or of appearance if they have no numbers or `column_order` says so."""
    has_numbers = np.all(table.forms[:, channel.column] == Form.REAL)
    by_name = list(range(len(labels))) if has_numbers else numbered_order(labels)
    if by_name is None and column_order == "name":
        raise InputError("`column_order=name` needs channels whose names differ only in a number, such as ch0 and ch1.")
    return np.argsort(channel.firsts).tolist() if by_name is None or column_order == "file" else by_name
