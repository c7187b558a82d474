"""A study's results as plain text."""

import math
from collections.abc import Callable
from typing import Any

from mesa_jax.studies.metrics import COUNT_COLUMNS
from mesa_jax.studies.results import StudyResults

_FLIPS = "A flip is a trial with an angle at the wrong end, which the array can hardly tell from the right one.\n"
_FLIPS_IN_DEGREES = "It is in the RMSE in full. A prior's sector that leaves out the other end prevents it."
_FLIPS_IN_FREQUENCY = "It is a small error in frequency, but counts in full in the summary's rmse_deg."
_MIRROR_FLIPS = "A flip is a trial with a source returned as its mirror image. It is in the RMSE in full."


def format_results(results: StudyResults) -> str:
    """Return tables of each point's accuracy, of any outliers and counts, and of each method's statuses and speed."""
    suffix = "_deg" if results.record["in_degrees"] else ""
    located = [row for row in results.summary if not math.isnan(row["rmse"])]
    counted = [row for row in results.summary if not math.isnan(row.get("count_right", math.nan))]
    extras = [name for name in ("flips", "coverage") if any(_is_shown(row, name) for row in located)]

    point = ["method", *results.sweep]
    accuracy = [[*point, "RMSE", "95% interval", "bound", "ratio", "resolved", "failed", *extras]]
    accuracy += [
        _point_cells(results, row) + _accuracy_cells(row, suffix) + _extra_cells(row, extras) for row in located
    ]
    outliers = _outlier_table(results, located) if results.has_outliers else []
    counts = [[*point, "count right", "too high", "too low"]]
    counts += [_point_cells(results, row) + [f"{row[name]:.1%}" for name in COUNT_COLUMNS] for row in counted]
    totals = [["method", "trials", "converged", "at limit", "degenerate", "invalid", "trials/s", "compile s"]]
    totals += [_total_cells(key, [row for row in results.summary if row["method"] == key]) for key in results.methods]

    tables = [align_table(table) for table in (accuracy, outliers, counts, totals) if table[1:]]
    notes = "\n".join(_notes(results, located, bool(counted), extras))
    return "\n\n".join(filter(None, [results.record["title"], *tables, notes]))


def align_table(rows: list[list[str]]) -> str:
    """Return the rows as text, with the first column aligned left and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            [row[0].ljust(widths[0]), *(cell.rjust(width) for cell, width in zip(row[1:], widths[1:], strict=True))]
        )
        for row in rows
    )


def _point_cells(results: StudyResults, row: dict[str, Any]) -> list[str]:
    return [row["method"], *(value if isinstance(value, str) else f"{value:.10g}" for value in results.point_of(row))]


def _accuracy_cells(row: dict[str, Any], suffix: str) -> list[str]:
    rmse, low, high = (row[f"rmse{suffix}{end}"] for end in ("", "_low", "_high"))
    bound = row[f"bound{suffix}"]
    return [
        f"{rmse:.2e}",
        f"{low:.2e} - {high:.2e}" if row["trials"] > 1 else "-",
        f"{bound:.2e}",
        f"{rmse / bound:.2f}" if 0 < bound < math.inf and row.get("snr_db") != math.inf else "-",
        _percent(row["resolution_probability"]),
        str(row["failed"]),
    ]


def _is_shown(row: dict[str, Any], name: str) -> bool:
    """Return whether the row has something for an optional column."""
    return row["flips"] > 0 if name == "flips" else not math.isnan(row.get(name, math.nan))


def _extra_cells(row: dict[str, Any], names: list[str]) -> list[str]:
    shares = {"flips": row["flips"] / row["trials"], "coverage": row.get("coverage", math.nan)}
    return ["-" if math.isnan(shares[name]) else _percent(shares[name]) for name in names]


def _outlier_table(results: StudyResults, located: list[dict[str, Any]]) -> list[list[str]]:
    """Return the outliers at each point, with the optional columns that any point has."""
    extras = [name for name in _OUTLIER_EXTRAS if any(_is_shown(row, name) for row in located)]
    table = [["method", *results.sweep, "trials", "outliers", "rate", "95% interval"]]
    table[0] += [_OUTLIER_EXTRAS[name][0] for name in extras]
    for row in located:
        rate, low, high = (_rate(row[f"outlier_rate{end}"]) for end in ("", "_low", "_high"))
        cells = [str(row["trials"]), str(row["outliers"]), rate, f"{low} - {high}"]
        cells += [_OUTLIER_EXTRAS[name][1](row[name]) if _is_shown(row, name) else "-" for name in extras]
        table.append(_point_cells(results, row) + cells)
    return table


def _percent(share: float, digits: int = 1) -> str:
    """Return a share with a decimal or more: enough for this many digits of its distance from none or from all."""
    margin = 100 * min(share, 1 - share)
    return f"{share:.{max(1, digits - 1 - math.floor(math.log10(margin))) if margin > 0 else 1}%}"


def _rate(share: float) -> str:
    """Return a rate with three digits."""
    return _percent(share, 3 if share < 0.5 else 1)


def _predicted_rate(share: float) -> str:
    """Return a predicted rate, or only a limit where it is under one in a million."""
    return "< 0.0001%" if share < 1e-6 else _rate(share)


# The heading and the format of each optional column in the table of outliers.
_OUTLIER_EXTRAS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "predicted_outlier_rate": ("predicted", _predicted_rate),
    "search_misses": ("search misses", str),
}


def _total_cells(key: str, rows: list[dict[str, Any]]) -> list[str]:
    """Return one method's statuses and speed over all its points."""

    def total(name: str) -> Any:
        return sum(row[name] for row in rows)

    counts = [str(total(name)) for name in ("trials", "converged", "max_iterations", "degenerate", "invalid_input")]
    speed = total("trials") / total("seconds")
    return [key, *counts, f"{speed:.{0 if speed >= 100 else 1}f}", f"{total('compile_seconds'):.1f}"]


def _notes(results: StudyResults, located: list[dict[str, Any]], has_counts: bool, extras: list[str]) -> list[str]:
    """Return the notes that explain the tables. `located` holds the rows that have errors."""
    in_degrees = results.record["in_degrees"]
    unit = "degrees" if in_degrees else "cycles per grid step"
    notes = [f"RMSE and its bound (Cramer-Rao) are in {unit}."] if located else []
    notes += ["trials/s is for one core or device, and leaves out the compile time beside it.", *_part_notes(results)]
    notes += _outlier_notes(results, located)
    if any(row["failed"] for row in located):
        notes.append("A failed trial gave no finite estimate. It is in the RMSE with the largest possible error.")
    if "flips" in extras:
        on_grid = _FLIPS + (_FLIPS_IN_DEGREES if in_degrees else _FLIPS_IN_FREQUENCY)
        parts = results.parts.values() or [results]
        notes += dict.fromkeys(_MIRROR_FLIPS if "view" in part.record else on_grid for part in parts)
    if "coverage" in extras:
        notes.append("Coverage is the share of the 95% intervals that hold the true angle.")
    if has_counts and located:
        notes.append(
            "A count is made without the true number of sources. Errors are those of the fit with that number."
        )
    if results.has_imperfections:
        notes.append("The imperfections are unknown to the methods. The bound is that of a perfect array.")
    if results.record["study"].keys() & {"signals", "impulses"}:
        notes.append("The bound is for Gaussian signals and noise.")
    return notes


def _outlier_notes(results: StudyResults, located: list[dict[str, Any]]) -> list[str]:
    if not results.has_outliers:
        highest = max((row["outlier_rate_high"] for row in located), default=None)
        return (
            [f"No trial was an outlier, so with 95% confidence each rate is below {_rate(highest)}."] if highest else []
        )
    notes = ["An outlier is a trial with a source over half a beamwidth out."]
    if any(_is_shown(row, "search_misses") for row in located):
        notes.append("In a search miss, the optimum nearest the truth is likelier than the one that was found.")
    if any(_is_shown(row, "predicted_outlier_rate") for row in located):
        notes.append("The predicted rate is that of maximum likelihood, whatever the method.")
    if any(row["outliers"] < results.methods[row["method"]].get("min_outliers", 0) for row in located):
        notes.append("Some points have fewer outliers than min_outliers. Raise num_trials, which is the cap, to go on.")
    return notes


def _part_notes(results: StudyResults) -> list[str]:
    """Return notes on the array and on the methods that do not apply, each with the parts that it holds for."""
    if not results.parts:
        return [*_view_notes(results.record.get("view")), *_inapplicable_notes(results)]
    notes: dict[str, list[Any]] = {}
    for value, part in results.parts.items():
        for note in _part_notes(part):
            notes.setdefault(note, []).append(value)
    split = results.record["split"]
    return [
        note if len(values) == len(results.parts) else f"With {split} = {' or '.join(map(str, values))}: {note}"
        for note, values in notes.items()
    ]


def _view_notes(view: dict[str, Any] | None) -> list[str]:
    if view is None:
        return []
    side = f" Unless a prior says otherwise, this array reports {view['half_space']}." if view["half_space"] else ""
    return [f"An error is the angle between a source and its estimate.{side}"]


def _inapplicable_notes(results: StudyResults) -> list[str]:
    source_counts = sorted({point["num_sources"] for point in results.record["points"]})
    return [
        f"{key} does not apply to more than {max(method['source_counts'])} sources on this array."
        if method["source_counts"]
        else f"{key} does not apply."
        for key, method in results.methods.items()
        if len(method["source_counts"]) < len(source_counts)
    ]
