"""The folder that holds a study's results: claiming it for a run, and reading and writing its files.

    study.json                         the study, each run's versions and devices, and the format version
    summary.csv                        one row for each method and point
    *.png, *.pdf                       the command's figures of that summary
    trials/METHOD/method.json          the method's settings, revision and trial count
    trials/METHOD/kK-START-STOP.npz    one block of its trials
    trials/METHOD/kK-pP-*.npz          one block of one point's trials; it ends in -sums.npz if it is summed
    parts/KEY_VALUE/                   in place of trials/, for a study that is split: such a folder for each part

A folder has the lowest format version that describes it: 3 once it has been run with `min_outliers` or
`keep = "outliers"`, 2 with parts, and otherwise 1, which every release reads.
"""

import dataclasses
import hashlib
import io
import json
import re
import textwrap
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax._files import LOCK_NAME, UNFINISHED_SUFFIX, locked, write_atomically, write_json
from mesa_jax.studies.arrays import exact_values, field_of_view
from mesa_jax.studies.blocks import ALL_ROWS, Span, counted, source_counts
from mesa_jax.studies.methods import Method
from mesa_jax.studies.records import MethodRecord, StudyRecord, Trials, as_json
from mesa_jax.studies.study import Study

RECORD_NAME, SUMMARY_NAME = "study.json", "summary.csv"
_METHOD_NAME, _TRIALS_FOLDER, _PARTS_FOLDER = "method.json", "trials", "parts"
_BLOCK_NAME = re.compile(r"k(\d+)(?:-p(\d+))?-(\d+)-(\d+)(?(2)(-sums)?)\.npz")
# The stems that `save_figures` gives to a study's figures, and that `mesa-jax paper` gives to an experiment's.
FIGURE_STEMS, _PAPER_FIGURE_STEMS = ("error", "error_by_method", "outliers", "likelihood", "sources"), "figure[1-8]"
_FORMAT, _FORMAT_VERSION = "mesa-jax study", 3
_TRIAL_FIELDS = tuple(field.name for field in dataclasses.fields(Trials))
# A folder with only these and locks counts as empty. File managers leave them in any folder that they show.
_IGNORED_FILES = {".DS_Store", "Thumbs.db", "desktop.ini"}
# A message quotes at most this many characters of a setting: a sweep can have thousands of values.
_MAX_QUOTED_CHARACTERS = 300


class Claim(NamedTuple):
    """The folder of a study or of one part, with what it held when it was locked.

    `record` is a new one if it had none. `spans` lists each method's blocks, and `methods` has the records of those
    that have any.
    """

    folder: Path
    study: Study
    record: StudyRecord
    spans: dict[str, list[Span]]
    methods: dict[str, MethodRecord]


@contextmanager
def claimed(folder: Path, study: Study) -> Iterator[list[Claim]]:
    """Lock the folder for a run of this study, and yield its claim and its parts'. A refusal changes nothing."""
    if not (folder / LOCK_NAME).exists():  # or the lock's file would be left among someone else's
        _checked_record(folder, study)
    folder.mkdir(parents=True, exist_ok=True)
    above = folder.resolve().parent
    is_part = above.name == _PARTS_FOLDER and (above.parent / RECORD_NAME).exists()
    parts = {part_folder(folder, study.split, value): part for value, part in study.parts.items()}
    with locked(above.parent if is_part else folder):  # one lock serves a study and its parts
        yield [_claim(path, part) for path, part in ({folder: study} | parts).items()]


def _claim(folder: Path, study: Study) -> Claim:
    """Return what the folder holds, or refuse it if that is anything other than this study and these methods."""
    claim = Claim(folder, study, _checked_record(folder, study) or new_record(study), {}, {})
    for method in () if study.split else study.all_methods:
        claim.spans[method.key] = stored_spans(folder, method.key)
        if claim.spans[method.key] and (path := _method_folder(folder, method.key) / _METHOD_NAME).is_file():
            stored = claim.methods[method.key] = cast(MethodRecord, _read_json(path))
            if difference := _first_difference(method.migrate_definition(stored["definition"]), method.definition()):
                raise InputError(describe_clash(folder, method.key, difference))
    return claim


def _checked_record(folder: Path, study: Study) -> StudyRecord | None:
    """Return the folder's `study.json`, or None if the folder is empty. Any other than this study's is refused."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Results need a folder.")
    if not (folder / RECORD_NAME).exists():
        names = {path.name for path in folder.iterdir()} - _IGNORED_FILES if folder.exists() else set()
        others = sorted(name for name in names if not (name.startswith(LOCK_NAME) or name.endswith(UNFINISHED_SUFFIX)))
        if others:
            raise InputError(f"{folder} holds other files, such as {others[0]}. Choose a new or empty folder.")
        return None
    record = read_record(folder)
    check_same_study(folder, record, study, "Choose another folder.")
    return record


def check_same_study(folder: Path, record: StudyRecord, study: Study, advice: str) -> None:
    """Refuse a study whose data are not those of the folder's record."""
    if difference := _first_difference(record["study"], study.data_record()):
        raise InputError(f"{folder} holds a different study: {difference}. {advice}")


def update_records(claim: Claim, stops: dict[int, list[int]]) -> None:
    """Delete a claimed folder's unfinished writes, and bring its records up to date.

    `stops` has, for each source count that is run, the most trials that each of its points needs.
    """
    folder, study, record = claim.folder, claim.study, claim.record
    folder.mkdir(parents=True, exist_ok=True)
    for pattern in (f".*{UNFINISHED_SUFFIX}", f"{_TRIALS_FOLDER}/*/.*{UNFINISHED_SUFFIX}"):
        for unfinished in list(folder.glob(pattern)):
            unfinished.unlink()

    if record["title"] != study.title:
        _delete_figures(folder, record)
    record["title"], record["swept"] = study.title, study.swept
    record["format_version"] = max(record["format_version"], _format_version(study))
    record["methods"] = list(dict.fromkeys([*record["methods"], *(method.key for method in study.all_methods)]))
    if study.split:  # its two keys may have changed places
        record["sweep"] = study.data_record()["sweep"]
    elif exact := exact_values(study.array):
        record.setdefault("exact_array", exact)
    write_record(folder, record)
    for method in () if study.split else study.all_methods:
        path = _method_folder(folder, method.key)
        path.mkdir(parents=True, exist_ok=True)
        write_json(path / _METHOD_NAME, dict(_method_record(study, method, claim.methods.get(method.key), stops)))


def _format_version(study: Study) -> int:
    return 3 if study.min_outliers or study.keep != "all" else 2 if study.split else 1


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
        format_version=_format_version(study),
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


def _method_record(
    study: Study, method: Method, stored: MethodRecord | None, stops: dict[int, list[int]]
) -> MethodRecord:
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
        source_counts=source_counts(study, method),
    )
    if not method.locates:
        record["locates"] = False
    if study.keep != "all":
        record["keep"] = study.keep
    if study.min_outliers:
        groups = study.points_by_count.items()
        record["min_outliers"] = study.min_outliers
        record["stops"] = [stop for count, points in groups for stop in stops.get(count, [0] * len(points))]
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
    if not record.keys() >= {*StudyRecord.__required_keys__, "sweep" if "split" in record else "points"}:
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


def read_counted(
    folder: Path,
    key: str,
    spans: Iterable[Span],
    limits: np.ndarray,
    required: Sequence[str] = (),
    optional: Sequence[str] = _TRIAL_FIELDS,
) -> Iterator[tuple[Span, Trials, np.ndarray]]:
    """Yield the span of each of a group's blocks, its stored trials that count, and the row of each one's point.

    `limits` has each point's trial count. The trials have their numbers, the required arrays, and the optional ones
    that the block has: by default all. A summed block has its `sums` if it counts, and if it kept no trial, no array.
    """
    for span, mask in counted(spans, limits):
        trials = _read_block(folder, key, span, required, optional)
        if span.summed:
            trials = trials if mask.all() else dataclasses.replace(trials, sums=None).select(trials.trial < 0)
            yield span, trials, np.full(len(trials.trial), span.row)
        else:
            numbers, rows = span.trials(len(limits))
            yield span, dataclasses.replace(trials, trial=numbers).select(mask), rows[mask]


def _read_block(folder: Path, key: str, span: Span, required: Sequence[str], optional: Sequence[str]) -> Trials:
    path = _block_path(folder, key, span)
    if span.summed:
        required, optional = ("sums", "trial"), (*required, *optional)
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as arrays:
            return Trials(**{name: arrays[name] for name in {*required, *set(optional).intersection(arrays.files)}})
    except (zipfile.BadZipFile, EOFError, KeyError, ValueError) as error:
        raise InputError(f"{path} is damaged. Delete it, and running the study computes it again.") from error


def stored_spans(folder: Path, key: str) -> list[Span]:
    """Return the spans of a method's finished blocks, in order."""
    matches = (_BLOCK_NAME.fullmatch(path.name) for path in _method_folder(folder, key).glob("*.npz"))
    return sorted(
        Span(int(count), int(start), int(stop), int(row or ALL_ROWS), bool(summed))
        for count, row, start, stop, summed in (match.groups() for match in matches if match)
    )


def has_blocks(folder: Path) -> bool:
    """Return whether the folder, or any of its parts, holds a finished block."""
    return any(folder.glob(f"**/{_TRIALS_FOLDER}/*/*.npz"))


def part_folder(folder: Path, split: str | None, value: Any) -> Path:
    """Return the folder of the part at this value of `split`. A study that is not split is its own part."""
    return folder / _PARTS_FOLDER / _file_name(f"{split}_{value}") if split else folder


def _method_folder(folder: Path, key: str) -> Path:
    return folder / _TRIALS_FOLDER / _file_name(key)


def _block_path(folder: Path, key: str, span: Span) -> Path:
    group = f"k{span.num_sources}" + f"-p{span.row}" * (span.row != ALL_ROWS)
    return _method_folder(folder, key) / f"{group}-{span.start:09d}-{span.stop:09d}{'-sums' * span.summed}.npz"


def _file_name(label: str) -> str:
    """Return the label if it is a safe file name, and otherwise a shortened form with a digest."""
    name = re.sub(r"[^a-z0-9_+]+", "-", label.lower())[:40].strip("-")
    return name if name == label else f"{name or 'method'}-{hashlib.sha256(label.encode()).hexdigest()[:8]}"
