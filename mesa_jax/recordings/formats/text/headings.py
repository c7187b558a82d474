"""What the headings of a table say about its columns."""

import functools
import re
from collections import defaultdict
from typing import NamedTuple

from mesa_jax.recordings.formats.text.table import TextTable, filled_width

_WORDS = {
    "real": r"re|real\w*|i|inphase|r[ée]el\w*",
    "imag": r"im|imag\w*|q|quad\w*",
    "magnitude": r"mag\w*|abs\w*|amp|ampl\w*|mod|modul\w*|betrag|db\w?",
    "phase": r"ph|pha|phase\w*|phs|phi|ang|angle|arg\w*|deg\w*|rad|radians?|grad|winkel|°",
}
_COUNTER = re.compile(r"(?:unnamed: 0|#|n|t|no\.?|nr\.?|id|idx|index|row|sample|snapshot|time|timestamp)(?: ?[(\[].*)?")
_NUMBER = r"(?: ?(?:id|idx|index|no|nr|num|number|name|label))?"
_CHANNEL = re.compile(
    rf"(?:ch|chan|channel|kanal|canal|sensor|ant|antenna|element|mic|microphone|rx|receiver){_NUMBER}"
)
_SAMPLE = re.compile(
    rf"(?:sample|snapshot|snap|frame|block|time|timestamp|t|n|k|idx|index){_NUMBER}(?: [mun]?s| sec\w*)?"
)


class Headings(NamedTuple):
    """One name for each column, the line that they are on, and the names of empty columns beyond the last."""

    line: int
    names: list[str]
    beyond: list[str]


def words_of(name: str) -> list[str]:
    """The words and numbers in a name, in lower case."""
    spaced = re.sub(r"(?i)in[- _]?phase", "inphase", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name))
    return re.findall(r"[^\W\d_]+|\d+|°", spaced.lower())


def part_named(name: str) -> str | None:
    """Which part of a complex number a heading names: "real", "imag", "magnitude", "phase" or None."""
    words = [word for word in words_of(name) if not word.isdigit()]
    return _part(tuple(words)) if words else None


@functools.lru_cache
def _part(words: tuple[str, ...]) -> str | None:
    return next((part for part, pattern in _WORDS.items() if any(re.fullmatch(pattern, word) for word in words)), None)


def is_counter(name: str) -> bool:
    """Whether a heading names an index or a time."""
    return bool(_COUNTER.fullmatch(name.lower()))


def is_channel(name: str) -> bool:
    """Whether a heading says that its cells name channels or sensors."""
    return bool(_CHANNEL.fullmatch(" ".join(words_of(name))))


def is_sample(name: str) -> bool:
    """Whether a heading says that its cells number samples, or give their time."""
    return bool(_SAMPLE.fullmatch(" ".join(words_of(name))))


def find_headings(table: TextTable) -> Headings | None:
    """The row above the data that says most: one that names parts, or else the one with most distinct names."""
    width = table.values.shape[1]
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
        parts = set(map(part_named, headings.names))
        named = 2 if {"real", "imag"} <= parts else int("phase" in parts)
        return named, len(set(headings.names)), headings.line

    return max(candidates, key=detail, default=None)


def named_pairs(headings: Headings, columns: list[int]) -> list[tuple[int, int]]:
    """The columns of each channel's real and imaginary part, matched by the rest of their names."""
    found: dict[tuple[str, ...], dict[str, list[int]]] = defaultdict(lambda: {"real": [], "imag": []})
    parts = {column: part_named(headings.names[column]) for column in columns}
    if not {"real", "imag"} <= set(parts.values()):
        return []
    for column, part in parts.items():
        if part in ("real", "imag"):
            rest = tuple(word for word in words_of(headings.names[column]) if not re.fullmatch(_WORDS[part], word))
            found[rest][part].append(column)
    pairs: list[tuple[int, int]] = []
    for channel in found.values():
        if len(channel["real"]) != len(channel["imag"]):
            lone = headings.names[max(channel.values(), key=len)[-1]]
            raise ValueError(f"Line {headings.line}: the column {lone!r} has no matching real or imaginary column.")
        pairs += zip(channel["real"], channel["imag"], strict=True)
    return sorted(pairs, key=min)


def numbered_order(names: list[str]) -> list[int] | None:
    """The order of names that differ only in a number or a letter, such as ch2, ch0, ch1. Otherwise None."""
    words = [words_of(name) for name in names]
    if len(set(map(len, words))) > 1:
        return None
    varying = [place for place in zip(*words, strict=True) if len(set(place)) > 1]
    if len(varying) != 1 or len(set(varying[0])) < len(names) or any(re.search(r"(?:^|\W)-\d", name) for name in names):
        return None
    labels = varying[0]
    if not (all(map(str.isdigit, labels)) or all(len(label) == 1 for label in labels)):
        return None
    return sorted(range(len(names)), key=lambda place: (len(labels[place].lstrip("0")), labels[place].lstrip("0")))
