"""Reading a study's results: the summary, and the trials behind it."""

import csv
import io
import math
import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mesa_jax.files import write_atomically
from mesa_jax.montecarlo.definition.keys import IMPERFECTIONS
from mesa_jax.montecarlo.results import storage
from mesa_jax.montecarlo.results.angles import with_angles
from mesa_jax.montecarlo.results.blocks import groups
from mesa_jax.montecarlo.results.errors import Arrays, measure_of
from mesa_jax.montecarlo.results.metrics import FIELDS, OPTIONAL_FIELDS, Tally

# A spreadsheet takes a cell that begins with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@")


class StudyResults:
    """What `run_study` and `load_results` return. Trials stay on disk until they are asked for.

    Attributes:
        folder: Where the results are.
        record: The content of `study.json`: the study, and the versions and devices of each run.
        swept: The name of the swept quantity.
        values: Its values.
        methods: For each method's key, the content of its `method.json`.
    """

    def __init__(self, folder: str | os.PathLike[str], methods: Sequence[str] | None = None) -> None:
        self.folder = Path(folder)
        self.record = storage.read_record(self.folder)
        self.swept: str = self.record["swept"]
        points = self.record["points"]
        self.values = [float(point["value"]) if point["value"] == "inf" else point["value"] for point in points]
        stored = storage.stored_methods(self.folder, self.record)
        self.methods = {key: stored[key] for key in methods or stored}
        self._groups = groups([point["num_sources"] for point in points])

    def __repr__(self) -> str:
        return f"<StudyResults of {', '.join(self.methods)} over {self.swept} in {self.folder}>"

    @property
    def has_imperfections(self) -> bool:
        """Whether the study drew sensor errors or unequal noise, which its bound leaves out."""
        return any(name in self.record["study"] or name == self.swept for name in IMPERFECTIONS)

    @cached_property
    def summary(self) -> list[dict[str, Any]]:
        """One row for each method and point, as in `summary.csv`. `pandas.DataFrame` takes it as it is."""
        rows = [row for key in self.methods for row in self._summarise(key)]
        columns = dict.fromkeys((name for row in rows for name in row), math.nan)
        return [columns | row for row in rows]

    def column(self, method: str, name: str) -> np.ndarray:
        """One metric of one method at each of `values`; NaN where the method does not apply or has not run."""
        self._check_method(method)
        rows = {row[self.swept]: row for row in self.summary if row["method"] == method}
        if rows and name not in (names := next(iter(rows.values()))):
            raise ValueError(f"There is no column {name!r}. The columns are {', '.join(names)}.")
        return np.array([rows[value][name] if value in rows else math.nan for value in self.values])

    def trials(self, method: str, value: float | None = None, *, limit: int | None = None) -> Arrays:
        """One method's trials at one swept value, as arrays whose first axis is the trial.

        Column k of `angles_deg`, `powers` and `errors` belongs to the source that the study lists as k. The value
        may be left out if there is only one. With `limit`, only trials numbered below it are read.
        """
        self._check_method(method)
        point = self._point_at(value)
        count = self.record["points"][point]["num_sources"]
        row = self._groups[count].index(point)
        blocks = self._blocks(method, count, limit=limit)
        parts = [_select(arrays, rows == row) for arrays, rows in blocks]
        if not parts:
            raise ValueError(f"{method} has no trials at {self.swept} = {self.values[point]:g}.")
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0] if parts[0][name].ndim}

    def _check_method(self, method: str) -> None:
        if method not in self.methods:
            raise ValueError(f"These results have no method {method!r}. They have {', '.join(self.methods)}.")

    def _point_at(self, value: float | None) -> int:
        if value is None and len(self.values) == 1:
            return 0
        if value is not None and any(close := [math.isclose(value, other, abs_tol=1e-14) for other in self.values]):
            return self.values.index(value) if value in self.values else close.index(True)
        raise ValueError(f"Give one of the values of {self.swept}, which are {self.values}; got {value!r}.")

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
        measure = measure_of(self.record)
        metrics: dict[int, dict[str, float]] = {}
        for num_sources, points in self._groups.items():
            tally = Tally(measure, len(points))
            for arrays, rows in self._blocks(key, num_sources, (*FIELDS, *measure.fields)):
                tally.add(rows, arrays)
                tally.add_compile_time(float(arrays["compile_seconds"]))
            metrics.update((point, tally.metrics(row)) for row, point in enumerate(points))
        return [{"method": key, self.swept: self.values[point], **row} for point, row in sorted(metrics.items()) if row]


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
        writer.writerow(row | {"method": "'" * row["method"].startswith(_FORMULA_STARTS) + row["method"]})
    write_atomically(results.folder / storage.SUMMARY_NAME, text.getvalue().encode())


def _select(arrays: Arrays, chosen: np.ndarray) -> Arrays:
    return {name: array[chosen] if array.ndim else array for name, array in arrays.items()}
