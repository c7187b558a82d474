"""The folder that holds a study's results.

study.json                         the study, each run's versions and devices, and the format version
summary.csv                        one row for each method and point
trials/METHOD/method.json          the method's settings, revision and trial count
trials/METHOD/kK-START-STOP.npz    one block of its trials
parts/KEY_VALUE/                   in place of trials/, for a study that is split: such a folder for each part

A folder with parts has format version 2. Any other has version 1, which every release reads.
"""

import hashlib
import io
import json
import re
import textwrap
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mesa_jax.files import LOCK_NAME, UNFINISHED_SUFFIX, locked, write_atomically, write_json
from mesa_jax.montecarlo.definition.arrays import view_of
from mesa_jax.montecarlo.definition.methods import Method
from mesa_jax.montecarlo.definition.study import Study
from mesa_jax.montecarlo.results.blocks import Span, count_missing, wanted_spans

FORMAT, FORMAT_VERSION = "mesa-jax study", 2
RECORD_NAME, SUMMARY_NAME, _METHOD_NAME, _TRIALS = "study.json", "summary.csv", "method.json", "trials"

_BLOCK_NAME = re.compile(r"k(\d+)-(\d+)-(\d+)\.npz")
# A message quotes at most this many characters of a setting: a sweep can have thousands of values.
_MOST_QUOTED = 300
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
        raise ValueError(f"{folder} holds no study results: it has no {RECORD_NAME}.")
    record = _read_json(path)
    if record.get("format") != FORMAT or not isinstance(record.get("format_version"), int):
        raise ValueError(f"{path} is not the record of a mesa-jax study. Choose another folder.")
    if record["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{folder} has format version {record['format_version']}, and this mesa-jax reads up to "
            f"{FORMAT_VERSION}. Upgrade mesa-jax."
        )
    layout = ("points",) if record["format_version"] == 1 else ("sweep", "split")
    if not record.keys() >= {"title", "study", "swept", "in_degrees", "methods", "runs", *layout}:
        raise ValueError(f"{path} is damaged: some of its entries are missing.")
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
        raise ValueError(f"{path} is damaged. Delete it, and running the study computes it again.") from error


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
        raise ValueError(f"{folder} is a file. Results need a folder.")
    if not (folder / RECORD_NAME).exists():
        names = {path.name for path in folder.iterdir()} - _HARMLESS if folder.exists() else set()
        if others := sorted(name for name in names if not name.endswith(UNFINISHED_SUFFIX)):
            raise ValueError(f"{folder} holds other files, such as {others[0]}. Choose a new or empty folder.")
        return None
    record = read_record(folder)
    if change := _first_change(record["study"], study.data_record()):
        raise ValueError(f"{folder} holds a different study: {change}. Choose another folder.")
    for method in () if study.split else study.all_methods:
        stored = read_method(folder, method.key)
        change = _first_change(method.brought_up_to_date(stored["definition"]), method.definition()) if stored else None
        spans, revision = stored_spans(folder, method.key), _stored_revision(folder, method)
        if not change and revision != method.revision and count_missing(study, method, spans):
            change = f"its trials are from revision {revision} of the estimator, and this is revision {method.revision}"
        if change and spans:
            raise ValueError(
                f"{folder} holds a different method called {method.key!r}: {change}. Give the new one another "
                f"label, or delete {method_folder(folder, method.key)} to compute it again."
            )
    return record


def _first_change(stored: dict[str, Any], asked: dict[str, Any]) -> str | None:
    for name in stored | asked:
        if stored.get(name) != asked.get(name):
            there, here = (textwrap.shorten(str(side.get(name, "not set")), _MOST_QUOTED) for side in (stored, asked))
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
        raise ValueError(f"{path} is damaged, or was not written by mesa-jax.")
    return record
