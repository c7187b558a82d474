"""A study's results as plain text."""

import math
from typing import Any

from mesa_jax.montecarlo.results.reading import StudyResults

_FLIPS = "A flip is a trial with an angle at the wrong end, which the array can hardly tell from the right one.\n"
_FLIPS_IN_DEGREES = "It is in the RMSE in full. A prior's sector that leaves out the other end prevents it."
_FLIPS_IN_FREQUENCY = "It is a small error in frequency, but counts in full in the summary's rmse_deg."
_FLIPS_IN_SPACE = "A flip is a trial with a source returned as its mirror image. It is in the RMSE in full."


def format_results(results: StudyResults) -> str:
    """The accuracy at each point, then each method's statuses and speed."""
    suffix, unit = ("_deg", "degrees") if results.record["in_degrees"] else ("", "cycles per grid step")
    accuracy = [["method", results.swept, "RMSE", "95% interval", "bound", "ratio", "resolved", "outliers", "failed"]]
    extras = [name for name in ("flips", "coverage") if any(_is_shown(row, name) for row in results.summary)]
    accuracy[0] += extras
    accuracy += [_accuracy(row, results.swept, suffix) + _extras(row, extras) for row in results.summary]
    totals = [["method", "trials", "converged", "at limit", "degenerate", "invalid", "trials/s", "compile s"]]
    totals += [_totals(key, [row for row in results.summary if row["method"] == key]) for key in results.methods]
    notes = [
        f"RMSE and its bound (Cramer-Rao) are in {unit}.",
        "trials/s is for one core or device, and leaves out the compile time beside it.",
        *_view(results.record.get("view")),
        *_left_out(results),
    ]
    if any(row["failed"] for row in results.summary):
        notes.append("A failed trial gave no finite estimate. It is in the RMSE with the largest possible error.")
    if "flips" in extras:
        on_grid = _FLIPS + (_FLIPS_IN_DEGREES if suffix else _FLIPS_IN_FREQUENCY)
        notes.append(_FLIPS_IN_SPACE if "view" in results.record else on_grid)
    if "coverage" in extras:
        notes.append("Coverage is the share of the 95% intervals that hold the true angle.")
    if results.has_imperfections:
        notes.append("The methods are not told the sensors' imperfections. The bound is that of a perfect array.")
    return "\n\n".join(filter(None, [results.record["title"], _aligned(accuracy), _aligned(totals), "\n".join(notes)]))


def _accuracy(row: dict[str, Any], swept: str, suffix: str) -> list[str]:
    rmse, low, high = (row[f"rmse{suffix}{end}"] for end in ("", "_low", "_high"))
    bound = row[f"bound{suffix}"]
    return [
        row["method"],
        f"{row[swept]:.10g}",
        f"{rmse:.2e}",
        f"{low:.2e} - {high:.2e}" if row["trials"] > 1 else "-",
        f"{bound:.2e}",
        f"{rmse / bound:.2f}" if 0 < bound < math.inf and row[swept] < math.inf else "-",
        f"{row['resolution_probability']:.1%}",
        f"{row['outlier_rate']:.1%}",
        str(row["failed"]),
    ]


def _is_shown(row: dict[str, Any], name: str) -> bool:
    return row["flips"] > 0 if name == "flips" else not math.isnan(row.get(name, math.nan))


def _extras(row: dict[str, Any], names: list[str]) -> list[str]:
    shares = {"flips": row["flips"] / row["trials"], "coverage": row.get("coverage", math.nan)}
    return ["-" if math.isnan(shares[name]) else f"{shares[name]:.1%}" for name in names]


def _totals(key: str, rows: list[dict[str, Any]]) -> list[str]:
    def total(name: str) -> Any:
        return sum(row[name] for row in rows)

    counts = [str(total(name)) for name in ("trials", "converged", "max_iterations", "degenerate", "invalid_input")]
    speed = total("trials") / total("seconds")
    return [key, *counts, f"{speed:.{0 if speed >= 100 else 1}f}", f"{total('compile_seconds'):.1f}"]


def _view(view: dict[str, Any] | None) -> list[str]:
    if view is None:
        return []
    side = f" Unless a prior says otherwise, this array reports {view['half_space']}." if view["half_space"] else ""
    return [f"An error is the angle between a source and its estimate.{side}"]


def _left_out(results: StudyResults) -> list[str]:
    every = sorted({point["num_sources"] for point in results.record["points"]})
    return [
        f"{key} does not apply to more than {max(method['source_counts'])} sources on this array."
        for key, method in results.methods.items()
        if len(method["source_counts"]) < len(every)
    ]


def _aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            [row[0].ljust(widths[0]), *(cell.rjust(width) for cell, width in zip(row[1:], widths[1:], strict=True))]
        )
        for row in rows
    )
