"""Reading a study's results: the summary, and the trials behind it."""

import csv
import io
import math
import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from mesa_jax._checks import InputError
from mesa_jax._files import write_atomically
from mesa_jax.studies import storage
from mesa_jax.studies.metrics import FIELDS, OPTIONAL_FIELDS, Arrays, Tally, measure_of, with_angles, without_errors
from mesa_jax.studies.settings import IMPERFECTIONS
from mesa_jax.studies.storage import groups

# A spreadsheet takes a cell that begins with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@")


class StudyResults:
    """What `run_study` and `load_results` return. Trials stay on disk until they are asked for.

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
        self._split: str | None = self.record.get("split")
        points = self.record.get("points", [])
        sweep = self.record["sweep"] if self._split else {self.swept: [point["value"] for point in points]}
        self.sweep: dict[str, list[Any]] = {
            key: [math.inf if value == "inf" and key != "array" else value for value in values]
            for key, values in sweep.items()
        }
        self.values = self.sweep[self.swept]
        places = {
            value: storage.part_folder(self.folder, self._split, value)
            for value in self.sweep.get(self._split or "", ())
        }
        self.parts = {
            value: StudyResults(place, methods)
            for value, place in places.items()
            if (place / storage.RECORD_NAME).exists()
        }
        stored = storage.stored_methods(self.folder, self.record)
        stored |= {key: method for part in self.parts.values() for key, method in part.methods.items()}
        self.methods: dict[str, dict[str, Any]] = {key: stored[key] for key in methods or stored if key in stored}
        self._groups = groups([point["num_sources"] for point in points])

    def __repr__(self) -> str:
        return f"<StudyResults of {', '.join(self.methods)} over {' and '.join(self.sweep)} in {self.folder}>"

    @property
    def has_imperfections(self) -> bool:
        """Whether the study has sensor errors, unequal noise, coupling or impulses, which its bound leaves out."""
        return any(name in self.record["study"] or name in self.sweep for name in (*IMPERFECTIONS, "impulses"))

    @cached_property
    def summary(self) -> list[dict[str, Any]]:
        """One row for each method and point, as in `summary.csv`. `pandas.DataFrame` takes it as it is."""
        rows = [row for key in self.methods for row in self._summarise(key)]
        columns = dict.fromkeys((name for row in rows for name in row), math.nan)
        return [columns | row for row in rows]

    def column(self, method: str, name: str) -> np.ndarray:
        """One metric of one method, with an axis for each swept key; NaN where it does not apply or has not run."""
        self._check_method(method)
        rows = {self.place_of(row): row for row in self.summary if row["method"] == method}
        if rows and name not in (names := next(iter(rows.values()))):
            raise InputError(f"There is no column {name!r}. The columns are {', '.join(names)}.")
        found = [rows[place][name] if place in rows else math.nan for place in product(*self.sweep.values())]
        return np.reshape(found, [len(values) for values in self.sweep.values()])

    def place_of(self, row: dict[str, Any]) -> tuple[Any, ...]:
        """The swept values in a row of the summary."""
        return tuple(row[key] for key in self.sweep)

    def trials(self, method: str, value: Any = None, *, limit: int | None = None) -> Arrays:
        """One method's trials at one swept value, or a pair for two keys, as arrays whose first axis is the trial.

        Column k of `angles_deg`, `powers` and `errors` belongs to the source that the study lists as k. The value
        may be left out if there is only one. With `limit`, only trials numbered below it are read.
        """
        self._check_method(method)
        part, place = self.locate(value)
        point = part.values.index(place[part.swept]) if part.swept in place else 0
        count = part.record["points"][point]["num_sources"]
        row = part._groups[count].index(point)
        blocks = part._blocks(method, count, limit=limit) if method in part.methods else ()
        found = [_select(arrays, rows == row) for arrays, rows in blocks]
        if not found:
            raise InputError(f"{method} has no trials at {describe(place)}.")
        return {name: np.concatenate([each[name] for each in found]) for name in found[0] if found[0][name].ndim}

    def locate(self, value: Any) -> tuple["StudyResults", dict[str, Any]]:
        """The results that hold the trials at a value as `trials` takes it, and each swept key's value there."""
        given = value if isinstance(value, tuple | list) else (value,) * (len(self.sweep) if value is None else 1)
        if len(given) != len(self.sweep):
            raise InputError(f"Give a value for each of {' and '.join(self.sweep)}, in that order; got {value!r}.")
        place = {key: _among(key, self.sweep[key], item) for key, item in zip(self.sweep, given, strict=True)}
        if self._split and place[self._split] not in self.parts:
            raise InputError(f"Nothing has been run at {describe(place)}.")
        return self.parts[place[self._split]] if self._split else self, place

    def _check_method(self, method: str) -> None:
        if method not in self.methods:
            raise InputError(f"These results have no method {method!r}. They have {', '.join(self.methods)}.")

    def _blocks(
        self, key: str, num_sources: int, names: tuple[str, ...] | None = None, limit: int | None = None
    ) -> Iterator[tuple[Arrays, np.ndarray]]:
        """For each of a group's stored blocks, the trials that were asked for, and the row of each one's point."""
        wanted = self.methods[key]["num_trials"] if limit is None else min(limit, self.methods[key]["num_trials"])
        sector_deg = self.methods[key]["definition"].get("prior", {}).get("sector_deg")
        num_points, reached = len(self._groups[num_sources]), 0
        for span in storage.stored_spans(self.folder, key):
            if span.num_sources == num_sources and span.start < wanted * num_points:
                slots = np.arange(span.start, span.stop)
                trials, rows = np.divmod(slots, num_points)
                # Blocks overlap only if folders were merged or could not be locked. No trial may count twice.
                counted = (trials < wanted) & (slots >= reached)
                reached = max(reached, span.stop)
                arrays = storage.read_block(self.folder, key, span, names, OPTIONAL_FIELDS)
                arrays = with_angles(arrays, self.record["study"].get("spacing"), sector_deg) | {"trial": trials}
                yield _select(arrays, counted), rows[counted]

    def _summarise(self, key: str) -> list[dict[str, Any]]:
        if self._split:
            return self._gathered(key)
        measure = measure_of(self.record)
        metrics: dict[int, dict[str, float]] = {}
        for num_sources, points in self._groups.items():
            tally = Tally(measure, len(points))
            for arrays, rows in self._blocks(key, num_sources, (*FIELDS, *measure.fields)):
                tally.add(rows, arrays)
                tally.add_compile_time(float(arrays["compile_seconds"]))
            metrics.update((point, tally.metrics(row)) for row, point in enumerate(points))
        if not self.methods[key].get("locates", True):
            metrics = {point: without_errors(row) for point, row in metrics.items()}
        return [{"method": key, self.swept: self.values[point], **row} for point, row in sorted(metrics.items()) if row]

    def _gathered(self, key: str) -> list[dict[str, Any]]:
        """A method's rows from every part, in the order of the sweep."""
        rows = {}
        for value, part in self.parts.items():
            for row in part._summarise(key) if key in part.methods else ():
                place = self.place_of(row | {str(self._split): value})
                del row[part.swept]
                rows[place] = {"method": key, **dict(zip(self.sweep, place, strict=True)), **row}
        return [rows[place] for place in product(*self.sweep.values()) if place in rows]


def describe(place: dict[str, Any]) -> str:
    """Swept keys and their values, for a message."""
    return ", ".join(f"{key} = {value if key == 'array' else format(value, 'g')}" for key, value in place.items())


def _among(key: str, values: list[Any], value: Any) -> Any:
    """The swept value that is meant."""
    if value in values or (value is None and len(values) == 1):
        return values[0] if value is None else values[values.index(value)]
    for other in values if key != "array" and not isinstance(value, str | None) else ():
        if math.isclose(value, other, abs_tol=1e-14):
            return other
    raise InputError(f"Give one of the values of {key}, which are {values}; got {value!r}.")


def load_results(folder: str | os.PathLike[str]) -> StudyResults:
    """The results in a study's folder, for every method in it. The study need not have finished."""
    return StudyResults(folder)


def write_summary(results: StudyResults) -> None:
    """Write `summary.csv`, with every number in full."""
    if not results.summary:
        return
    text = io.StringIO()
    writer = csv.DictWriter(text, results.summary[0], lineterminator="\n")
    writer.writeheader()
    for row in results.summary:
        texts = {name: value for name, value in row.items() if isinstance(value, str)}
        writer.writerow(row | {name: "'" * value.startswith(_FORMULA_STARTS) + value for name, value in texts.items()})
    write_atomically(results.folder / storage.SUMMARY_NAME, text.getvalue().encode())


def _select(arrays: Arrays, chosen: np.ndarray) -> Arrays:
    return {name: array[chosen] if array.ndim else array for name, array in arrays.items()}
