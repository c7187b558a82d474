"""Long tables, with a row for each sample and channel, as data frames and loggers write them."""

import itertools
from typing import NamedTuple

import numpy as np

from mesa_jax.arrays.linear import MAX_SENSORS
from mesa_jax.recordings.formats.stored import listed
from mesa_jax.recordings.formats.text.cells import Form
from mesa_jax.recordings.formats.text.headings import Headings, is_channel, is_sample, numbered_order
from mesa_jax.recordings.formats.text.table import TextTable

# A long table has a sample, a channel, a value and a few remarks.
_MOST_COLUMNS = 16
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
    if width > _MOST_COLUMNS:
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
    if not 2 <= width <= _MOST_COLUMNS or (headings and any(map(is_channel, headings.names))):
        return width <= _MOST_COLUMNS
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
        raise ValueError(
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
        raise ValueError(
            f"Channel {labels[counts.argmin()]!r} has {counts.min():,} rows and channel {labels[counts.argmax()]!r} "
            f"{counts.max():,}. Add a column 'sample' that says which rows belong together."
        )
    return np.argsort(np.argsort(keys.channel.codes, kind="stable")) % counts[0]


def _check_once(table: TextTable, keys: Keys, places: np.ndarray) -> None:
    _, firsts, groups = np.unique(places, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(firsts[groups] != np.arange(len(places)))
    if repeats.size:
        row = repeats[0]
        raise ValueError(
            f"Line {table.rows[row].line} repeats the sample and channel of line "
            f"{table.rows[firsts[groups[row]]].line} (columns {listed([column + 1 for column in keys.columns])})."
        )


def _channel_order(table: TextTable, channel: Key, labels: list[str], column_order: str | None) -> list[int]:
    """By number. Rows may come in any order, so theirs counts only for names with no number, or when asked."""
    is_numeric = np.all(table.forms[:, channel.column] == Form.REAL)
    by_name = list(range(len(labels))) if is_numeric else numbered_order(labels)
    if by_name is None and column_order == "name":
        raise ValueError("`column_order=name` needs channels whose names differ only in a number, such as ch0 and ch1.")
    return np.argsort(channel.firsts).tolist() if by_name is None or column_order == "file" else by_name
