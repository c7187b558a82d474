"""A study's results as they are read from its folder: the summary, and the trials behind it.

A *point* here is a tuple with a value for each swept key.
"""

import csv
import dataclasses
import io
import math
import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from mesa_jax._checks import InputError, warn
from mesa_jax.studies import storage, validators
from mesa_jax.studies.blocks import ALL_ROWS, Span, usable
from mesa_jax.studies.errors import error_metric, outlier_mask, to_angles_deg
from mesa_jax.studies.metrics import OUTLIER_COLUMNS, SUMMARY_FIELDS, Accumulator, without_errors
from mesa_jax.studies.predictions import PREDICTED_COLUMNS, predicted_columns
from mesa_jax.studies.records import MethodRecord, Trials, join_trials
from mesa_jax.studies.replay import Replayed, replay_trial, study_for_replay
from mesa_jax.studies.study import Study
from mesa_jax.studies.sweep import IMPERFECTIONS

# A spreadsheet takes a cell that begins with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@")
# These follow the columns of earlier releases, whichever of those a study has.
_LAST_COLUMNS = (*OUTLIER_COLUMNS, *PREDICTED_COLUMNS)


def load_results(folder: str | os.PathLike[str]) -> "StudyResults":
    """Return the results in a study's folder, for every method in it. The study need not have finished."""
    return StudyResults(folder)


class StudyResults:
    """What `run_study` and `load_results` return. Trials stay on disk until they are needed.

    Attributes:
        folder: Where the results are.
        record: The content of `study.json`: the study, and the versions and devices of each run.
        swept: The name of the last swept key.
        values: Its values.
        sweep: Each swept key with its values. Those of `array` are labels.
        parts: For a study over arrays or over two keys, the results for each array, or else for each value of the
            first key.
        methods: For each method's key, the content of its `method.json`.
    """

    def __init__(self, folder: str | os.PathLike[str], methods: Sequence[str] | None = None) -> None:
        self.folder = Path(folder)
        self.record = storage.read_record(self.folder)
        self.swept: str = self.record["swept"]
        self._split = self.record.get("split")

        points = self.record.get("points", [])
        sweep = self.record["sweep"] if self._split else {self.swept: [point["value"] for point in points]}
        self.sweep: dict[str, list[Any]] = {
            key: [math.inf if value == "inf" and key != "array" else value for value in values]
            for key, values in sweep.items()
        }
        self.values = self.sweep[self.swept]
        # For each source count, the indices of the points that have it: the groups that `blocks` describes.
        self._groups: dict[int, list[int]] = {}
        for index, point in enumerate(points):
            self._groups.setdefault(point["num_sources"], []).append(index)

        self.parts: dict[Any, StudyResults] = {}
        for value in self.sweep[self._split] if self._split else ():
            path = storage.part_folder(self.folder, self._split, value)
            if (path / storage.RECORD_NAME).exists():
                self.parts[value] = StudyResults(path, methods)
        stored = storage.read_methods(self.folder, self.record)
        stored |= {key: method for part in self.parts.values() for key, method in part.methods.items()}
        self.methods: dict[str, MethodRecord] = {key: stored[key] for key in methods or stored if key in stored}

    def __repr__(self) -> str:
        return f"<StudyResults of {', '.join(self.methods)} over {' and '.join(self.sweep)} in {self.folder}>"

    @property
    def has_imperfections(self) -> bool:
        """Whether the study has sensor errors, unequal noise, coupling or impulses, which its bound leaves out."""
        return any(name in self.record["study"] or name in self.sweep for name in (*IMPERFECTIONS, "impulses"))

    @property
    def has_outliers(self) -> bool:
        """Whether any trial was an outlier, or the study was run to measure them."""
        is_asked = any(method.keys() & {"keep", "min_outliers"} for method in self.methods.values())
        return any(row["outliers"] > 0 or (is_asked and row["outliers"] == 0) for row in self.summary)

    @cached_property
    def summary(self) -> list[dict[str, Any]]:
        """One row for each method and point, as in `summary.csv`. `pandas.DataFrame` takes it as it is."""
        rows = [row for key in self.methods for row in self._summarise(key)]
        names = dict.fromkeys(name for row in rows for name in row)
        earlier = [name for name in names if name not in _LAST_COLUMNS]
        columns = dict.fromkeys(earlier + [name for name in _LAST_COLUMNS if name in names], math.nan)
        return [columns | row for row in rows]

    def column(self, method: str, name: str) -> np.ndarray:
        """Return one metric of one method, with an axis for each swept key.

        It is NaN where the method does not apply or has not run.
        """
        self._check_method(method)
        rows = {self.point_of(row): row for row in self.summary if row["method"] == method}
        if rows and name not in (names := next(iter(rows.values()))):
            raise InputError(f"There is no column {name!r}. The columns are {', '.join(names)}.")
        column = [rows[point][name] if point in rows else math.nan for point in product(*self.sweep.values())]
        return np.reshape(column, [len(values) for values in self.sweep.values()])

    def trials(
        self, method: str, value: Any = None, *, limit: int | None = None, kept: bool = False
    ) -> dict[str, np.ndarray]:
        """Return one method's trials at one swept value, or a pair for two keys, as arrays with the trial first.

        Column k of `angles_deg`, `powers` and `errors` belongs to the source that the study lists as k. The value
        may be left out if there is only one. With `limit`, only trials numbered below it are read.

        With `keep = "outliers"` only the outliers and the first few are there, and they are no fair sample. So that
        gives a warning, unless `kept` asks for just those.
        """
        pieces, num_dropped = [], 0
        for span, trials in self._read_point(method, value, limit):
            pieces.append(trials)
            if trials.sums is not None:
                num_dropped += min(span.stop, limit or span.stop) - span.start - len(trials.trial)
        if num_dropped and not kept:
            warn(
                f"{method} was run with keep = 'outliers', so {num_dropped:,} of these trials are absent, and no mean "
                "or quantile of the rest holds for the study. Use the summary, or pass kept=True to have them anyway."
            )
        return join_trials([piece for piece in pieces if piece.errors is not None] or pieces).per_trial()

    def outliers(self, method: str, value: Any = None) -> np.ndarray:
        """Return the numbers of one method's outlier trials at one swept value, which `replay` takes."""
        self._check_method(method)
        if not self.methods[method].get("locates", True):
            raise InputError(f"{method} only counts the sources, so it has no outliers.")
        metric = error_metric(self.locate(value)[0].record)
        blocks = self._read_point(method, value, None, metric.fields, SUMMARY_FIELDS)
        return np.concatenate([trials.trial[outlier_mask(metric, trials)] for _, trials in blocks])

    def replay(
        self, value: Any, trial: int, *, study: Study | str | os.PathLike[str] | None = None, method: str | None = None
    ) -> Replayed:
        """Return the `covariance, scene, array` of one trial, drawn again, whether or not it was kept.

        The covariance and the array are those that the methods were given, so the array lacks any sensor errors
        that the study hides from them. All hold NumPy arrays, in the study's precision.

        Args:
            value: The swept value, a pair for two keys, or None if there is only one point.
            trial: The trial's number.
            study: The study or its file. It is needed for a measured array, or one with a coupling of its own, of
                which the folder holds only a digest.
            method: The key of a `robust` method, for the covariance that it alone was given.

        Examples:
            >>> import mesa_jax as mj
            >>> study = Study(array="mra:6", frequencies=[-0.2, 0.1], snr_db=10, num_snapshots=100, methods="ss_esprit")
            >>> covariance, scene, array = mj.run_study(study).replay(10, 7)
            >>> covariance.shape, scene.frequencies.tolist()
            ((6, 6), [-0.2, 0.1])
        """
        part, index = self._point_index(value)
        most = max((each["num_trials"] for each in part.methods.values()), default=1)
        trial = validators.integer("trial", trial, low=0, high=most - 1)
        if method is not None:
            self._check_method(method)
        is_robust = method is not None and "robust" in self.methods[method]["definition"]
        split_value = next((key for key, each in self.parts.items() if each is part), None)
        return replay_trial(study_for_replay(part.folder, part.record, study, split_value), index, trial, is_robust)

    def point_of(self, row: dict[str, Any]) -> tuple[Any, ...]:
        """Return the swept values in a row of the summary."""
        return tuple(row[key] for key in self.sweep)

    def locate(self, value: Any) -> tuple["StudyResults", dict[str, Any]]:
        """Return the part that holds the trials at `value`, as `trials` takes it, and each swept key's value there."""
        given = value if isinstance(value, tuple | list) else (value,) * (len(self.sweep) if value is None else 1)
        if len(given) != len(self.sweep):
            raise InputError(f"Give a value for each of {' and '.join(self.sweep)}, in that order; got {value!r}.")
        swept_values = {key: _match(key, self.sweep[key], item) for key, item in zip(self.sweep, given, strict=True)}
        if self._split and swept_values[self._split] not in self.parts:
            raise InputError(f"Nothing has been run at {describe_point(swept_values)}.")
        return self.parts[swept_values[self._split]] if self._split else self, swept_values

    def _check_method(self, method: str) -> None:
        if method not in self.methods:
            raise InputError(f"These results have no method {method!r}. They have {', '.join(self.methods)}.")

    def _summarise(self, key: str) -> list[dict[str, Any]]:
        """Return a method's rows of the summary, in the order of the sweep."""
        if self._split:
            return self._summarise_parts(key)
        metric = error_metric(self.record)
        by_index: dict[int, dict[str, float]] = {}
        for num_sources, indices in self._groups.items():
            sums = Accumulator(metric, len(indices))
            for span, trials, rows in self._read_blocks(key, num_sources, None, None, metric.fields, SUMMARY_FIELDS):
                sums.add(rows if trials.sums is None else np.full(2, span.row), trials)
            by_index.update((index, sums.columns(row)) for row, index in enumerate(indices))
        if not self.methods[key].get("locates", True):
            by_index = {index: without_errors(columns) for index, columns in by_index.items()}
        return [
            {"method": key, self.swept: self.values[index], **columns}
            | predicted_columns(self.record["points"][index], self.methods[key])
            for index, columns in sorted(by_index.items())
            if columns
        ]

    def _summarise_parts(self, key: str) -> list[dict[str, Any]]:
        rows = {}
        for value, part in self.parts.items():
            for row in part._summarise(key) if key in part.methods else ():
                point = self.point_of(row | {str(self._split): value})
                del row[part.swept]
                rows[point] = {"method": key, **dict(zip(self.sweep, point, strict=True)), **row}
        return [rows[point] for point in product(*self.sweep.values()) if point in rows]

    def _point_index(self, value: Any) -> tuple["StudyResults", int]:
        """Return the part that holds the trials at `value`, and the index of that point in it."""
        part, swept_values = self.locate(value)
        return part, part.values.index(swept_values[part.swept]) if part.swept in swept_values else 0

    def _read_point(
        self, key: str, value: Any, limit: int | None, *fields: Sequence[str]
    ) -> Iterator[tuple[Span, Trials]]:
        """Yield each block's span and its trials at one point that are numbered below `limit`."""
        self._check_method(key)
        (part, index), is_empty = self._point_index(value), True
        num_sources = part.record["points"][index]["num_sources"]
        row = part._groups[num_sources].index(index)
        for span, trials, rows in (
            part._read_blocks(key, num_sources, row, limit, *fields) if key in part.methods else ()
        ):
            is_empty = False
            yield span, trials.select((rows == row) & (trials.trial < (math.inf if limit is None else limit)))
        if is_empty:
            raise InputError(f"{key} has no trials at {describe_point(self.locate(value)[1])}.")

    def _read_blocks(
        self, key: str, num_sources: int, row: int | None, limit: int | None, *fields: Sequence[str]
    ) -> Iterator[tuple[Span, Trials, np.ndarray]]:
        """Yield what `read_counted` does, for a group's blocks that can hold this row and begin below `limit`."""
        method, indices = self.methods[key], self._groups[num_sources]
        limits = np.array([method["stops"][index] if "stops" in method else method["num_trials"] for index in indices])
        spans = [
            span
            for span in usable(storage.stored_spans(self.folder, key), num_sources, method.get("keep", "all"))
            if (row is None or span.row in (row, ALL_ROWS))
            and (limit is None or span.first_slot(len(indices)) < limit * len(indices))
        ]
        spacing, prior = self.record["study"].get("spacing", math.nan), method["definition"].get("prior", {})
        for span, trials, rows in storage.read_counted(self.folder, key, spans, limits, *fields):
            yield span, restore_angles(trials, spacing, prior.get("sector_deg")), rows


def write_summary(results: StudyResults) -> None:
    """Write `summary.csv`, with every number in full."""
    text = io.StringIO()
    writer = csv.DictWriter(text, results.summary[0] if results.summary else (), lineterminator="\n")
    if results.summary:
        writer.writeheader()
    for row in results.summary:
        texts = {name: value for name, value in row.items() if isinstance(value, str)}
        writer.writerow(row | {name: "'" * value.startswith(_FORMULA_STARTS) + value for name, value in texts.items()})
    storage.replace_summary(results.folder, text.getvalue().encode())


def describe_point(swept_values: dict[str, Any]) -> str:
    """Return the swept keys and their values as text for a message."""
    return ", ".join(
        f"{key} = {value if key == 'array' else format(value, 'g')}" for key, value in swept_values.items()
    )


def restore_angles(trials: Trials, spacing: float, sector_deg: Sequence[float] | None) -> Trials:
    """Return the trials with `angles_deg` and the true `errors_deg`, if release 0.1.0 stored them without.

    That release measured errors in degrees round the circle of frequencies, which hid an angle at the wrong endfire.
    `sector_deg` is that of the method's prior.
    """
    if trials.angles_deg is not None or trials.frequencies is None:
        return trials
    frequencies = trials.frequencies
    if sector_deg is not None and spacing > 0.5:  # the sector chose among the aliases
        frequencies = frequencies - np.round(frequencies - spacing * float(np.sin(np.radians(sector_deg)).mean()))
    else:
        frequencies = np.where(np.abs(frequencies) > spacing, frequencies - np.round(frequencies), frequencies)
    angles_deg = to_angles_deg(frequencies, spacing)
    errors_deg = angles_deg - to_angles_deg(trials.true_frequencies, spacing)
    return dataclasses.replace(trials, angles_deg=angles_deg, errors_deg=errors_deg)


def _match(key: str, values: list[Any], value: Any) -> Any:
    """Return the swept value that equals `value` to rounding, or for None the only one."""
    if value in values or (value is None and len(values) == 1):
        return values[0] if value is None else values[values.index(value)]
    for other in values if key != "array" and not isinstance(value, str | None) else ():
        if math.isclose(value, other, abs_tol=1e-14):
            return other
    raise InputError(f"Give one of the values of {key}, which are {values}; got {value!r}.")
