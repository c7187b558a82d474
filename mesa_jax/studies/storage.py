"""The folder that holds a study's results: claiming it for a run, and reading and writing its files.

    study.json                         the study, each run's versions and devices, and the format version
    summary.csv                        one row for each method and point
    *.png, *.pdf                       the command's figures of that summary
    trials/METHOD/method.json          the method's settings, revision and trial count
    trials/METHOD/kK-START-STOP.npz    one block of its trials
    parts/KEY_VALUE/                   in place of trials/, for a study that is split: such a folder for each part

A folder with parts has format version 2. Any other has version 1, which every release reads.
"""

import dataclasses
import hashlib
import io
import json
import re
import textwrap
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax._files import LOCK_NAME, UNFINISHED_SUFFIX, locked, write_atomically, write_json
from mesa_jax.studies.arrays import field_of_view
from mesa_jax.studies.blocks import Span, count_missing, required_spans
from mesa_jax.studies.methods import Method
from mesa_jax.studies.records import MethodRecord, StudyRecord, Trials, as_json
from mesa_jax.studies.study import Study

RECORD_NAME, SUMMARY_NAME = "study.json", "summary.csv"
_METHOD_NAME, _TRIALS_FOLDER, _PARTS_FOLDER = "method.json", "trials", "parts"
_BLOCK_NAME = re.compile(r"k(\d+)-(\d+)-(\d+)\.npz")
# The stems that `save_figures` gives to a study's figures, and that `mesa-jax paper` gives to an experiment's.
FIGURE_STEMS, _PAPER_FIGURE_STEMS = ("error", "error_by_method", "likelihood", "sources"), "figure[1-8]"
_FORMAT, _FORMAT_VERSION = "mesa-jax study", 2
_TRIAL_FIELDS = tuple(field.name for field in dataclasses.fields(Trials))
# A folder with only these and locks counts as empty. File managers leave them in any folder that they show.
_IGNORED_FILES = {".DS_Store", "Thumbs.db", "desktop.ini"}
# A message quotes at most this many characters of a setting: a sweep can have thousands of values.
_MAX_QUOTED_CHARACTERS = 300


class _Contents(NamedTuple):
    """What a folder already holds of a study: its record, if any, and those of its methods that have stored trials."""

    record: StudyRecord | None
    methods: dict[str, MethodRecord]


@contextmanager
def claimed(folder: Path, study: Study) -> Iterator[None]:
    """Lock the folder for a run of this study, or refuse it. A refusal changes nothing."""

    def check() -> None:
        for path, part in _folders(folder, study).items():
            _checked_contents(path, part)

    check()
    folder.mkdir(parents=True, exist_ok=True)
    above = folder.resolve().parent
    is_part = above.name == _PARTS_FOLDER and (above.parent / RECORD_NAME).exists()
    with locked(above.parent if is_part else folder):  # one lock serves a study and its parts
        check()  # again, since another run may have written before the lock was taken
        yield


def update_records(folder: Path, study: Study) -> dict[Path, StudyRecord]:
    """Bring the records of a claimed folder and of its parts up to date, and return each folder's `study.json`."""
    return {path: _update(path, part) for path, part in _folders(folder, study).items()}


def _folders(folder: Path, study: Study) -> dict[Path, Study]:
    return {folder: study} | {part_folder(folder, study.split, value): part for value, part in study.parts.items()}


def _update(folder: Path, study: Study) -> StudyRecord:
    """Delete one folder's unfinished writes, and bring its records up to date."""
    folder.mkdir(parents=True, exist_ok=True)
    contents = _checked_contents(folder, study)
    for pattern in (f".*{UNFINISHED_SUFFIX}", f"{_TRIALS_FOLDER}/*/.*{UNFINISHED_SUFFIX}"):
        for unfinished in list(folder.glob(pattern)):
            unfinished.unlink()

    record = contents.record or new_record(study)
    if record["title"] != study.title:
        _delete_figures(folder, record)
    record["title"], record["swept"] = study.title, study.swept
    record["methods"] = list(dict.fromkeys([*record["methods"], *(method.key for method in study.all_methods)]))
    if study.split:  # its two keys may have changed places
        record["sweep"] = study.data_record()["sweep"]
    write_record(folder, record)
    for method in () if study.split else study.all_methods:
        path = _method_folder(folder, method.key)
        path.mkdir(parents=True, exist_ok=True)
        write_json(path / _METHOD_NAME, dict(_method_record(study, method, contents.methods.get(method.key))))
    return record


def _checked_contents(folder: Path, study: Study) -> _Contents:
    """Return what the folder holds, or refuse it if that is anything other than this study."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Results need a folder.")
    if not (folder / RECORD_NAME).exists():
        names = {path.name for path in folder.iterdir()} - _IGNORED_FILES if folder.exists() else set()
        others = sorted(name for name in names if not (name.startswith(LOCK_NAME) or name.endswith(UNFINISHED_SUFFIX)))
        if others:
            raise InputError(f"{folder} holds other files, such as {others[0]}. Choose a new or empty folder.")
        return _Contents(None, {})
    record = read_record(folder)
    if difference := _first_difference(record["study"], study.data_record()):
        raise InputError(f"{folder} holds a different study: {difference}. Choose another folder.")
    methods: dict[str, MethodRecord] = {}
    for method in () if study.split else study.all_methods:
        path = _method_folder(folder, method.key) / _METHOD_NAME
        if path.is_file():
            stored = cast(MethodRecord, _read_json(path))
            if spans := stored_spans(folder, method.key):
                _check_same_method(folder, study, method, stored, spans)
                methods[method.key] = stored
    return _Contents(record, methods)


def _check_same_method(folder: Path, study: Study, method: Method, stored: MethodRecord, spans: list[Span]) -> None:
    """Refuse a method whose new trials would be mixed with those of other settings or of another revision."""
    difference = _first_difference(method.migrate_definition(stored["definition"]), method.definition())
    revision = stored.get("revision", 1)
    if not difference and revision != method.revision and count_missing(study, method, spans):
        difference = f"its trials are from revision {revision} of the estimator, and this is revision {method.revision}"
    if difference:
        raise InputError(describe_clash(folder, method.key, difference))


def describe_clash(folder: Path, key: str, difference: str) -> str:
    """Return the message for a method that differs from the stored one of its name, with the ways forward."""
    is_part = folder.parent.name == _PARTS_FOLDER
    return (
        f"{folder} holds a different method called {key!r}: {difference}. Give the new one another label, or delete "
        f"{_method_folder(folder.with_name('*') if is_part else folder, key)} to compute it again."
    )


def _first_difference(stored: dict[str, Any], current: dict[str, Any]) -> str | None:
    """Return a description of the first setting that differs, or None if all agree."""
    for name in stored | current:
        if stored.get(name) != current.get(name):
            there, here = (
                textwrap.shorten(str(side.get(name, "not set")), _MAX_QUOTED_CHARACTERS) for side in (stored, current)
            )
            return f"{name} is {there} there and {here} here"
    return None


def new_record(study: Study) -> StudyRecord:
    """Return the `study.json` of a study that has not been run yet."""
    record = StudyRecord(
        format=_FORMAT,
        format_version=_FORMAT_VERSION if study.split else 1,
        title=study.title,
        study=study.data_record(),
        swept=study.swept,
        in_degrees=any(part.scenes.in_degrees for part in study.parts.values()),
        methods=[],
        runs=[],
    )
    if study.split:
        record["split"] = study.split
        return record
    record["points"] = [{"value": as_json(point.value), "num_sources": point.num_sources} for point in study.points]
    if not study.scenes.on_grid:
        record["view"] = field_of_view(study.array)._asdict()
    return record


def _method_record(study: Study, method: Method, stored: MethodRecord | None) -> MethodRecord:
    """Return the method's `method.json`. `stored` is the present one, if the method has trials."""
    definition, revision = method.definition(), method.revision
    if stored and stored.get("revision", 1) != revision:  # its trials are complete, and keep their description
        definition, revision = stored["definition"], stored.get("revision", 1)
    record = MethodRecord(
        key=method.key,
        title=method.title,
        definition=definition,
        revision=revision,
        num_trials=study.num_trials,
        source_counts=[span.num_sources for span in required_spans(study, method)],
    )
    if not method.locates:
        record["locates"] = False
    return record


def write_record(folder: Path, record: StudyRecord) -> None:
    """Write the folder's `study.json`."""
    write_json(folder / RECORD_NAME, dict(record))


def replace_summary(folder: Path, content: bytes) -> None:
    """Write `summary.csv`, or for no content delete it. If that changes it, the figures of the old one are deleted."""
    path = folder / SUMMARY_NAME
    if content == (path.read_bytes() if path.exists() else b""):
        return
    _delete_figures(folder, read_record(folder))
    if content:
        write_atomically(path, content)
    else:
        path.unlink()


def _delete_figures(folder: Path, record: StudyRecord) -> None:
    """Delete the figures that this package names. Any other file is the user's."""
    is_experiment = re.match(r"Experiment \d: ", record["title"] or "")
    for stem in (*FIGURE_STEMS, _PAPER_FIGURE_STEMS) if is_experiment else FIGURE_STEMS:
        for path in (*folder.glob(f"{stem}.png"), *folder.glob(f"{stem}.pdf")):
            path.unlink()


def read_record(folder: Path) -> StudyRecord:
    """Return the folder's `study.json`, or refuse one that this version cannot read."""
    path = folder / RECORD_NAME
    if not path.is_file():
        raise InputError(f"{folder} holds no study results: it has no {RECORD_NAME}.")
    record = _read_json(path)
    if record.get("format") != _FORMAT or not isinstance(record.get("format_version"), int):
        raise InputError(f"{path} is not the record of a mesa-jax study. Choose another folder.")
    if record["format_version"] > _FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {record['format_version']}, and this mesa-jax reads up to "
            f"{_FORMAT_VERSION}. Upgrade mesa-jax."
        )
    layout = ("points",) if record["format_version"] == 1 else ("sweep", "split")
    if not record.keys() >= {*StudyRecord.__required_keys__, *layout}:
        raise InputError(f"{path} is damaged: some of its entries are missing.")
    return cast(StudyRecord, record)


def read_methods(folder: Path, record: StudyRecord) -> dict[str, MethodRecord]:
    """Return the `method.json` of each method in the folder, in the order first run. One copied in comes last."""
    paths = sorted(folder.glob(f"{_TRIALS_FOLDER}/*/{_METHOD_NAME}"))
    by_folder = {path.parent.name: cast(MethodRecord, _read_json(path)) for path in paths}
    keys = [*record["methods"], *(method["key"] for method in by_folder.values())]
    return {key: by_folder[_file_name(key)] for key in keys if _file_name(key) in by_folder}


def _read_json(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
    except ValueError:
        record = None
    if not isinstance(record, dict):
        raise InputError(f"{path} is damaged, or was not written by mesa-jax.")
    return record


def write_block(folder: Path, key: str, span: Span, trials: Trials) -> None:
    """Store a finished block."""
    buffer = io.BytesIO()
    np.savez(buffer, **trials.arrays())
    write_atomically(_block_path(folder, key, span), buffer.getvalue())


def read_block(
    folder: Path, key: str, span: Span, required: Sequence[str] = (), optional: Sequence[str] = _TRIAL_FIELDS
) -> Trials:
    """Return a stored block's required arrays, and the optional ones that it has. By default it reads them all."""
    path = _block_path(folder, key, span)
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as arrays:
            return Trials(**{name: arrays[name] for name in {*required, *set(optional).intersection(arrays.files)}})
    except (zipfile.BadZipFile, EOFError, KeyError, ValueError) as error:
        raise InputError(f"{path} is damaged. Delete it, and running the study computes it again.") from error


def stored_spans(folder: Path, key: str) -> list[Span]:
    """Return the spans of a method's finished blocks, in order."""
    matches = (_BLOCK_NAME.fullmatch(path.name) for path in _method_folder(folder, key).glob("*.npz"))
    return sorted(Span(*map(int, match.groups())) for match in matches if match)


def has_blocks(folder: Path) -> bool:
    """Return whether the folder, or any of its parts, holds a finished block."""
    return any(folder.glob(f"**/{_TRIALS_FOLDER}/*/*.npz"))


def part_folder(folder: Path, split: str | None, value: Any) -> Path:
    """Return the folder of the part at this value of `split`. A study that is not split is its own part."""
    return folder / _PARTS_FOLDER / _file_name(f"{split}_{value}") if split else folder


def _method_folder(folder: Path, key: str) -> Path:
    return folder / _TRIALS_FOLDER / _file_name(key)


def _block_path(folder: Path, key: str, span: Span) -> Path:
    return _method_folder(folder, key) / f"k{span.num_sources}-{span.start:09d}-{span.stop:09d}.npz"


def _file_name(label: str) -> str:
    """Return the label if it is a safe file name, and otherwise a shortened form with a digest."""
    name = re.sub(r"[^a-z0-9_+]+", "-", label.lower())[:40].strip("-")
    return name if name == label else f"{name or 'method'}-{hashlib.sha256(label.encode()).hexdigest()[:8]}"
