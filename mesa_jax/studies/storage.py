"""How a study is cut into blocks.

The points with one source count form a group, which shares a compilation. Its trials are laid end to end in
*slots*: slot `trial * len(group) + row` is that trial at the group's point number `row`. A block is a run of slots.
The last block runs on into later trials in place of padding, so raising the trial count repeats no work and
changes no stored number.
"""

import hashlib
import io
import json
import math
import re
import textwrap
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax._files import LOCK_NAME, UNFINISHED_SUFFIX, locked, write_atomically, write_json
from mesa_jax.arrays.kinds import AnyArray, band_axis
from mesa_jax.studies.arrays import view_of
from mesa_jax.studies.methods import FAST_SECONDS, Method
from mesa_jax.studies.study import Study

# Above an accelerator's default. A block is computed whole, however few trials are asked for.
MAX_BLOCK_SIZE = 100_000
# Enough trials for MESA to regroup the unfinished ones, and to make the cost of a file small.
_FAST_BLOCK = 512
# At up to seconds a trial, this many keep a core's unsaved work under about a minute.
_SLOW_BLOCK = 16
# For a method between those two, and a user's function, of whose cost nothing is known.
_MIDDLE_BLOCK = 128
# A block's work grows as trials times the aperture squared; this is the fast block at an aperture of 32.
_MAX_ENTRIES = _FAST_BLOCK * 32**2
# A grid of steering vectors is about this many times a covariance's share of that work.
_CELLS_FACTOR = 32
# An accelerator's block over a CPU's. A larger one would run faster, but a short study computes and stores it whole.
_ACCELERATOR_FACTOR = 32


class Span(NamedTuple):
    """The slots from `start` up to `stop` in the group with this many sources."""

    num_sources: int
    start: int
    stop: int


class Block(NamedTuple):
    """A unit of work: `size` slots are computed from the span's start, and those in the span are kept."""

    method: Method
    span: Span
    size: int


def groups(source_counts: Sequence[int]) -> dict[int, list[int]]:
    """For each source count, the numbers of the points that have it."""
    grouped: dict[int, list[int]] = {}
    for number, count in enumerate(source_counts):
        grouped.setdefault(count, []).append(number)
    return grouped


def wanted_spans(study: Study, method: Method) -> list[Span]:
    """Every slot that the study asks of this method."""
    return [
        Span(count, 0, len(members) * study.num_trials)
        for count, members in study.points_by_count.items()
        if method.obstacle(study.array, count) is None
    ]


def covariance_entries(array: AnyArray) -> int:
    """The numbers in one trial's covariances."""
    return array.num_sensors**2 * math.prod(band_axis(array))


def default_block_size(study: Study, method: Method, platform: str) -> int:
    """Trials in a block, by the work in them. Memory is the worker's affair, which splits a block that does not fit.

    It does not depend on the trial count, so an extended study reuses its compilations.
    """
    array, entry = study.array, method.entry
    size = _FAST_BLOCK if entry and entry.rough_seconds <= FAST_SECONDS and not method.count else _MIDDLE_BLOCK
    size = _SLOW_BLOCK if method.is_slow or not method.jit else size
    # A model's derivatives are a covariance for each of a few unknowns at every sensor.
    entries = covariance_entries(array) * (array.num_sensors if method.imperfections else 1)
    entries = max(entries * (_CELLS_FACTOR if entry and entry.on_cells else 1), getattr(array, "aperture", 0) ** 2)
    while size > 1 and size * entries > _MAX_ENTRIES:
        size //= 2
    return size * (_ACCELERATOR_FACTOR if platform != "cpu" and method.jit else 1)


def gaps(wanted: Span, stored: Sequence[Span]) -> Iterator[tuple[Span, int | None]]:
    """Each missing part of `wanted`, with the start of the stored span after it, if there is one."""
    start = wanted.start
    for span in sorted(span for span in stored if span.num_sources == wanted.num_sources):
        if start < min(span.start, wanted.stop):
            yield Span(wanted.num_sources, start, min(span.start, wanted.stop)), span.start
        start = max(start, span.stop)
    if start < wanted.stop:
        yield wanted._replace(start=start), None


def missing_blocks(study: Study, method: Method, stored: Sequence[Span], size: int) -> Iterator[Block]:
    """Blocks that cover what is wanted and not stored, and overlap nothing stored."""
    for wanted in wanted_spans(study, method):
        for gap, next_stored in gaps(wanted, stored):
            for start in range(gap.start, gap.stop, size):
                stop = start + size if next_stored is None else min(start + size, next_stored)
                yield Block(method, Span(gap.num_sources, start, stop), size)


def count_missing(study: Study, method: Method, stored: Sequence[Span]) -> int:
    """How many of the trials wanted of this method are not stored."""
    return sum(gap.stop - gap.start for wanted in wanted_spans(study, method) for gap, _ in gaps(wanted, stored))


# ~ The folder that holds a study's results.
# ~
# ~ study.json                         the study, each run's versions and devices, and the format version
# ~ summary.csv                        one row for each method and point
# ~ trials/METHOD/method.json          the method's settings, revision and trial count
# ~ trials/METHOD/kK-START-STOP.npz    one block of its trials
# ~ parts/KEY_VALUE/                   in place of trials/, for a study that is split: such a folder for each part
# ~
# ~ A folder with parts has format version 2. Any other has version 1, which every release reads.

FORMAT, FORMAT_VERSION = "mesa-jax study", 2
RECORD_NAME, SUMMARY_NAME, _METHOD_NAME, _TRIALS = "study.json", "summary.csv", "method.json", "trials"

_BLOCK_NAME = re.compile(r"k(\d+)-(\d+)-(\d+)\.npz")
# A message quotes at most this many characters of a setting: a sweep can have thousands of values.
_MAX_QUOTED = 300
# File managers leave these in any folder that they show.
_HARMLESS = {LOCK_NAME, ".DS_Store", "Thumbs.db", "desktop.ini"}


def method_folder(folder: Path, key: str) -> Path:
    """Where a method's trials are."""
    return folder / _TRIALS / _file_name(key)


def part_folder(folder: Path, split: str | None, value: Any) -> Path:
    """Where a part's results are."""
    return folder / "parts" / _file_name(f"{split}_{value}") if split else folder


def _file_name(label: str) -> str:
    """A label that is no safe file name is shortened and given a digest."""
    name = re.sub(r"[^a-z0-9_+]+", "-", label.lower())[:40].strip("-")
    return name if name == label else f"{name or 'method'}-{hashlib.sha256(label.encode()).hexdigest()[:8]}"


def read_record(folder: Path) -> dict[str, Any]:
    """The folder's `study.json`, if this version can read it."""
    path = folder / RECORD_NAME
    if not path.is_file():
        raise InputError(f"{folder} holds no study results: it has no {RECORD_NAME}.")
    record = _read_json(path)
    if record.get("format") != FORMAT or not isinstance(record.get("format_version"), int):
        raise InputError(f"{path} is not the record of a mesa-jax study. Choose another folder.")
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {record['format_version']}, and this mesa-jax reads up to "
            f"{FORMAT_VERSION}. Upgrade mesa-jax."
        )
    layout = ("points",) if record["format_version"] == 1 else ("sweep", "split")
    if not record.keys() >= {"title", "study", "swept", "in_degrees", "methods", "runs", *layout}:
        raise InputError(f"{path} is damaged: some of its entries are missing.")
    return record


def read_method(folder: Path, key: str) -> dict[str, Any] | None:
    """A method's `method.json`, or None if the method has been removed."""
    path = method_folder(folder, key) / _METHOD_NAME
    return _read_json(path) if path.is_file() else None


def stored_methods(folder: Path, record: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The `method.json` of each method in the folder, in the order first run. One copied in comes last."""
    keys = [
        *record["methods"],
        *(_read_json(path)["key"] for path in sorted(folder.glob(f"{_TRIALS}/*/{_METHOD_NAME}"))),
    ]
    return {key: method for key in keys if (method := read_method(folder, key))}


def stored_spans(folder: Path, key: str) -> list[Span]:
    """The blocks that a method has finished, in order."""
    matches = (_BLOCK_NAME.fullmatch(path.name) for path in method_folder(folder, key).glob("*.npz"))
    return sorted(Span(*map(int, match.groups())) for match in matches if match)


def write_block(folder: Path, key: str, span: Span, arrays: dict[str, Any]) -> None:
    """Store a finished block."""
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    write_atomically(_block_path(folder, key, span), buffer.getvalue())


def read_block(
    folder: Path, key: str, span: Span, names: tuple[str, ...] | None, optional: tuple[str, ...]
) -> dict[str, np.ndarray]:
    """A stored block's arrays: all of them, or those named and the optional ones that it has."""
    path = _block_path(folder, key, span)
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as arrays:
            chosen = (*names, *(name for name in optional if name in arrays.files)) if names else arrays.files
            return {name: arrays[name] for name in chosen}
    except (zipfile.BadZipFile, EOFError, KeyError, ValueError) as error:
        raise InputError(f"{path} is damaged. Delete it, and running the study computes it again.") from error


@contextmanager
def claimed(folder: Path, study: Study) -> Iterator[dict[Path, dict[str, Any]]]:
    """Hold the folder and its parts' for a run of this study, and give their records. A refusal changes nothing."""
    studies = {folder: study} | {part_folder(folder, study.split, value): part for value, part in study.parts.items()}
    for place, part in studies.items():
        _check_folder(place, part)
    with ExitStack() as locks:
        yield {place: _claim(place, part, locks) for place, part in studies.items()}


def _claim(folder: Path, study: Study, locks: ExitStack) -> dict[str, Any]:
    folder.mkdir(parents=True, exist_ok=True)
    locks.enter_context(locked(folder))
    record = _check_folder(folder, study) or new_record(study)
    for leftover in (*folder.glob(f".*{UNFINISHED_SUFFIX}"), *folder.glob(f"{_TRIALS}/*/.*{UNFINISHED_SUFFIX}")):
        leftover.unlink()
    keys = [method.key for method in study.all_methods]
    record.update(title=study.title, swept=study.swept, methods=list(dict.fromkeys([*record["methods"], *keys])))
    if study.split:  # its keys may have changed places
        record["sweep"] = study.data_record()["sweep"]
    write_json(folder / RECORD_NAME, record)
    for method in () if study.split else study.all_methods:
        method_folder(folder, method.key).mkdir(parents=True, exist_ok=True)
        write_json(method_folder(folder, method.key) / _METHOD_NAME, _method_record(folder, study, method))
    return record


def new_record(study: Study) -> dict[str, Any]:
    """The `study.json` of a study that has not been run yet."""
    layout: dict[str, Any] = {"split": study.split}
    if not study.split:
        layout = {"points": [{"value": _finite(p.value), "num_sources": p.num_sources} for p in study.points]}
        layout |= {} if study.scenes.on_grid else {"view": view_of(study.array)}
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION if study.split else 1,
        "title": study.title,
        "study": study.data_record(),
        "swept": study.swept,
        **layout,
        "in_degrees": any(part.scenes.in_degrees for part in study.parts.values()),
        "methods": [],
        "runs": [],
    }


def _finite(value: float) -> float | str:
    return value if np.isfinite(value) else str(value)  # JSON has no infinity


def _stored_revision(folder: Path, method: Method) -> int:
    """That of the method's trials, or its own if it has none."""
    stored = read_method(folder, method.key)
    return stored.get("revision", 1) if stored and stored_spans(folder, method.key) else method.revision


def _method_record(folder: Path, study: Study, method: Method) -> dict[str, Any]:
    definition, revision = method.definition(), _stored_revision(folder, method)
    if revision != method.revision:  # its trials are all there, and stay described as they were made
        definition = _read_json(method_folder(folder, method.key) / _METHOD_NAME)["definition"]
    return {
        "key": method.key,
        "title": method.title,
        "definition": definition,
        "revision": revision,
        "num_trials": study.num_trials,
        **({} if method.locates else {"locates": False}),
        "source_counts": [span.num_sources for span in wanted_spans(study, method)],
    }


def _check_folder(folder: Path, study: Study) -> dict[str, Any] | None:
    """The folder's record if it holds this study, None if it is free, and a refusal otherwise."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Results need a folder.")
    if not (folder / RECORD_NAME).exists():
        names = {path.name for path in folder.iterdir()} - _HARMLESS if folder.exists() else set()
        if others := sorted(name for name in names if not name.endswith(UNFINISHED_SUFFIX)):
            raise InputError(f"{folder} holds other files, such as {others[0]}. Choose a new or empty folder.")
        return None
    record = read_record(folder)
    if change := _first_change(record["study"], study.data_record()):
        raise InputError(f"{folder} holds a different study: {change}. Choose another folder.")
    for method in () if study.split else study.all_methods:
        stored = read_method(folder, method.key)
        change = _first_change(method.brought_up_to_date(stored["definition"]), method.definition()) if stored else None
        spans, revision = stored_spans(folder, method.key), _stored_revision(folder, method)
        if not change and revision != method.revision and count_missing(study, method, spans):
            change = f"its trials are from revision {revision} of the estimator, and this is revision {method.revision}"
        if change and spans:
            raise InputError(
                f"{folder} holds a different method called {method.key!r}: {change}. Give the new one another "
                f"label, or delete {method_folder(folder, method.key)} to compute it again."
            )
    return record


def _first_change(stored: dict[str, Any], asked: dict[str, Any]) -> str | None:
    for name in stored | asked:
        if stored.get(name) != asked.get(name):
            there, here = (textwrap.shorten(str(side.get(name, "not set")), _MAX_QUOTED) for side in (stored, asked))
            return f"{name} is {there} there and {here} here"
    return None


def _block_path(folder: Path, key: str, span: Span) -> Path:
    return method_folder(folder, key) / f"k{span.num_sources}-{span.start:09d}-{span.stop:09d}.npz"


def _read_json(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
    except ValueError:
        record = None
    if not isinstance(record, dict):
        raise InputError(f"{path} is damaged, or was not written by mesa-jax.")
    return record
