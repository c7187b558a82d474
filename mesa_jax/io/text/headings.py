"""The headings of a table: which row they are, and what they say about indices, channels and complex parts."""

import functools
import re
from collections import defaultdict
from typing import NamedTuple

from mesa_jax._checks import InputError
from mesa_jax.io.text.table import TextTable, filled_width

# The words for each part of a complex number, in English, French and German.
_PART_PATTERNS = {
    "real": r"re|real\w*|i|inphase|r[ée]el\w*",
    "imag": r"im|imag\w*|q|quad\w*",
    "magnitude": r"mag\w*|abs\w*|amp|ampl\w*|mod|modul\w*|betrag|db\w?",
    "phase": r"ph|pha|phase\w*|phs|phi|ang|angle|arg\w*|deg\w*|rad|radians?|grad|winkel|°",
}
_INDEX = re.compile(r"(?:unnamed: 0|#|n|t|no\.?|nr\.?|id|idx|index|row|sample|snapshot|time|timestamp)(?: ?[(\[].*)?")
_NUMBER_SUFFIX = r"(?: ?(?:id|idx|index|no|nr|num|number|name|label))?"
_CHANNEL = re.compile(
    rf"(?:ch|chan|channel|kanal|canal|sensor|ant|antenna|element|mic|microphone|rx|receiver){_NUMBER_SUFFIX}"
)
_SAMPLE = re.compile(
    rf"(?:sample|snapshot|snap|frame|block|time|timestamp|t|n|k|idx|index){_NUMBER_SUFFIX}(?: [mun]?s| sec\w*)?"
)


class Headings(NamedTuple):
    """A row of headings: its line number, each column's name, and the names of empty columns beyond the last."""

    line: int
    names: list[str]
    beyond: list[str]


def find_headings(table: TextTable) -> Headings | None:
    """Return the most informative row above the data: one that names complex parts, or has most distinct names."""
    width = table.width
    candidates = []
    for row in table.above:
        beyond = []
        names = row.cells[: max(filled_width(row), min(width, len(row.cells)))]
        if width < len(names) <= len(table.rows[0].cells):  # The last columns are empty.
            names, beyond = names[:width], names[width:]
        if len(names) == width - 1 and width > 2:  # R writes no heading above the row names.
            names = ["", *names]
        if len(names) == width and 2 * sum(map(bool, names)) >= width:
            candidates.append(Headings(row.line, names, beyond))

    def detail(headings: Headings) -> tuple[int, int, int]:
        parts = set(map(complex_part, headings.names))
        named = 2 if {"real", "imag"} <= parts else int("phase" in parts)
        return named, len(set(headings.names)), headings.line

    return max(candidates, key=detail, default=None)


def column_names(table: TextTable, headings: Headings | None) -> list[str]:
    """Return each column's heading, or empty strings if the table has none."""
    return headings.names if headings else [""] * table.width


def split_words(name: str) -> list[str]:
    """Return the words and numbers in a name, in lower case."""
    spaced = re.sub(r"(?i)in[- _]?phase", "inphase", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name))
    return re.findall(r"[^\W\d_]+|\d+|°", spaced.lower())


def match_word(patterns: dict[str, str], *words: str) -> str | None:
    """Return the first key whose pattern matches one of the words in full, or None."""
    return next((key for key, pattern in patterns.items() if any(re.fullmatch(pattern, word) for word in words)), None)


def is_index_heading(name: str) -> bool:
    """Return whether a heading names an index or a time."""
    return bool(_INDEX.fullmatch(name.lower()))


def is_channel_heading(name: str) -> bool:
    """Return whether a heading says that its cells name channels or sensors."""
    return bool(_CHANNEL.fullmatch(" ".join(split_words(name))))


def is_sample_heading(name: str) -> bool:
    """Return whether a heading says that its cells number samples, or give their time."""
    return bool(_SAMPLE.fullmatch(" ".join(split_words(name))))


def complex_part(name: str) -> str | None:
    """Return the part of a complex number that a heading names: "real", "imag", "magnitude", "phase" or None."""
    words = [word for word in split_words(name) if not word.isdigit()]
    return _part_in_words(tuple(words)) if words else None


@functools.lru_cache
def _part_in_words(words: tuple[str, ...]) -> str | None:
    """Match a heading's words. They are cached, since a wide table repeats them for each channel."""
    return match_word(_PART_PATTERNS, *words)


def pair_by_heading(headings: Headings, columns: list[int]) -> list[tuple[int, int]]:
    """Return the columns of each channel's real and imaginary part, matched by the rest of their headings."""
    found: dict[tuple[str, ...], dict[str, list[int]]] = defaultdict(lambda: {"real": [], "imag": []})
    parts = {column: complex_part(headings.names[column]) for column in columns}
    if not {"real", "imag"} <= set(parts.values()):
        return []
    for column, part in parts.items():
        if part in ("real", "imag"):
            rest = tuple(
                word for word in split_words(headings.names[column]) if not re.fullmatch(_PART_PATTERNS[part], word)
            )
            found[rest][part].append(column)
    pairs: list[tuple[int, int]] = []
    for channel in found.values():
        if len(channel["real"]) != len(channel["imag"]):
            lone = headings.names[max(channel.values(), key=len)[-1]]
            raise InputError(f"Line {headings.line}: the column {lone!r} has no matching real or imaginary column.")
        pairs += zip(channel["real"], channel["imag"], strict=True)
    return sorted(pairs, key=min)


def numbered_order(names: list[str]) -> list[int] | None:
    """Return the sorting order of names that differ only in a number or letter, as ch2, ch0, ch1 do, or else None."""
    words = [split_words(name) for name in names]
    if len(set(map(len, words))) > 1:
        return None
    varying = [position for position in zip(*words, strict=True) if len(set(position)) > 1]
    if len(varying) != 1 or len(set(varying[0])) < len(names) or any(re.search(r"(?:^|\W)-\d", name) for name in names):
        return None
    labels = varying[0]
    if not (all(map(str.isdigit, labels)) or all(len(label) == 1 for label in labels)):
        return None
    return sorted(
        range(len(names)), key=lambda position: (len(labels[position].lstrip("0")), labels[position].lstrip("0"))
    )


def is_out_of_order(names: list[str]) -> bool:
    """Return whether names are numbered, and not in rising order."""
    return numbered_order(names) not in (None, list(range(len(names))))
