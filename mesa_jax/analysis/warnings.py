"""The reasons not to take an answer at face value. `_WARNINGS`, at the end, is the table of all that a result can draw.

Warnings about the samples come from `frontend/screening.py`, and those about the geometry from `observation.py`.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mesa_jax._checks import warn
from mesa_jax.analysis import ambiguity, diagnostics
from mesa_jax.analysis.solution import Result, select_frame
from mesa_jax.analysis.summary import as_bearings, name_numbers
from mesa_jax.arrays.ambiguities import GIVE_SECTOR, Sector, name_direction, warn_of_ambiguity
from mesa_jax.arrays.kinds import AnyArray, band_axis, has_grid
from mesa_jax.arrays.linear import warn_of_aliasing
from mesa_jax.model.estimate import IDEAL, Status

# Looking for a source's aliases scans every direction, so of a stack only about this many frames are examined.
_MAX_FRAMES_EXAMINED = 8
# In degrees. The solver may stop a source just short of a line's end.
_ENDFIRE_TOLERANCE = 0.01


@contextlib.contextmanager
def each_warning_once(issued: list[str]) -> Iterator[None]:
    """Hold back the block's warnings, then issue those that are not in `issued` yet, and add them to it.

    They are added whatever the caller's filters are.
    """
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield
    finally:
        for one in caught:
            if not issubclass(one.category, UserWarning):
                warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
            elif str(one.message) not in issued:
                issued.append(str(one.message))
                warn(one.message)


def warn_of_array(array: AnyArray, sector_deg: Sector, north_deg: float | None) -> None:
    """Warn of the ambiguities that the sector leaves. `observe` builds its arrays without that warning."""
    if has_grid(array):
        warn_of_aliasing(array, sector_deg)
    else:
        warn_of_ambiguity(array, sector_deg, _bearing_from(north_deg))


def warn_of_result(result: Result) -> None:
    """Issue each warning in the table that applies. One next step is advised, unless a fault was named already."""
    found = {name: text for name, row in _WARNINGS.items() if (text := _render(row, result))}
    symptoms = [name for name in found if _WARNINGS[name].is_symptom]
    needs_advice = bool(symptoms) and "near_field" not in found and not result.observation.recording.faults
    if needs_advice:
        found[symptoms[0]] += " " + _next_step(result, symptoms)
    if needs_advice or "near_field" in found:
        found.pop("at_limit", None)
    for text in found.values():
        warn(text)


class _Row(NamedTuple):
    """One warning.

    Attributes:
        text: `{sources}` in it stands for the sources that the test marks, and `{}` for what the test returns.
        test: Returns text for `{}`, or else marks: one in all, one for each frame, or one for each source.
        is_symptom: Whether it shows that the model is wrong without saying why, and so calls for a next step.
    """

    text: str
    test: Callable[[Result], Any]
    is_symptom: bool = False


def _render(row: _Row, result: Result) -> str | None:
    """Return the row's warning for this result, or None if it does not apply."""
    outcome = row.test(result)
    if isinstance(outcome, str):
        return row.text.format(outcome)
    if not np.any(outcome):
        return None
    marks, text = np.asarray(outcome), row.text
    if "{sources}" in text:
        text = text.format(sources="a source" if marks.ndim > 1 else name_numbers("source", np.flatnonzero(marks) + 1))
        marks = np.asarray(marks.any(-1))
    return f"In {np.sum(marks)} of {marks.size} frames: {text}" if marks.ndim else text


def _next_step(result: Result, symptoms: list[str]) -> str:
    """Return the one thing to try, for the likeliest cause of these symptoms."""
    is_counted, job = result.solution.source_count is not None, result.job
    if "uncalibrated" in symptoms:
        return "Run `calibrate`."
    if not is_counted and ("doubtful" in symptoms or np.any(_has_status(Status.DEGENERATE)(result))):
        return "Try a lower `num_sources`."
    if "poor_fit" not in symptoms:
        return "Only more snapshots or a prior, such as `sector_deg`, can settle it."
    if job.model == IDEAL:
        return 'Look for too few sources, echoes or channel errors: `model="auto"` allows for the last two.'
    if not is_counted:
        return "The likeliest cause is too few sources: leave `num_sources` out to count them."
    otherwise = "the room may be too live" if band_axis(job.array) else "it needs calibration"
    check = f"Check the array's positions and channel order; if they are right, {otherwise}."
    return _render(_WARNINGS["at_limit"], result) or check


def _has_status(status: Status) -> Callable[[Result], Any]:
    return lambda result: result.solution.estimate.status == status


def _doubts_multipath(result: Result) -> bool:
    """Return whether one frame's doubt is of where a correlated group is, and not of whether a source is there."""
    doubtful = result.solution.estimate.doubtful
    if result.solution.is_stack or doubtful is None:
        return False
    return any(np.take(doubtful, group.sources).sum() > 2 for group in diagnostics.correlated_groups(result.solution))


def _count_at_limit(result: Result) -> str | None:
    """Return the largest count that was tried, if it won and the array could resolve more."""
    count, largest = result.solution.source_count, result.solution.max_sources
    if count is None or largest is None or not np.median(count.num_sources) == largest < result.job.array.max_sources:
        return None
    return str(largest)


def _ideal_answer(result: Result) -> str | None:
    """Return the ideal model's answer in words, if there is a second opinion."""
    if (ideal := result.solution.ideal) is None:
        return None
    angles = [f"{angle:z.1f}" for angle in as_bearings(ideal.angles_deg, result.north_deg)]
    if ideal.elevations_deg is not None:
        angles = [f"{angle} (elevation {up:z.1f})" for angle, up in zip(angles, ideal.elevations_deg, strict=True)]
    return f"{', '.join(angles)} degrees, which leaves {100 * ideal.unexplained:.2g}% of the covariance unexplained"


def _is_at_endfire(result: Result) -> Any:
    is_at_end = np.abs(np.abs(result.solution.estimate.angles_deg) - 90) < _ENDFIRE_TOLERANCE
    return result.observation.geometry.is_grid and is_at_end.any(axis=-1)


def _wraps_round_endfire(result: Result) -> np.ndarray | None:
    array, sector = result.job.array, result.job.prior.sector_deg
    return ambiguity.wraps_round_endfire(result.solution, array, sector) if has_grid(array) else None


def _aliases(result: Result) -> str | None:
    """Return where else the sources would fit, off a line's grid. Of a stack, the first such frame is given."""
    solution, array = result.solution, result.job.array
    if has_grid(array):
        return None
    frames, bearing_of = {"": solution}, _bearing_from(result.north_deg)
    if solution.is_stack:
        occupied = np.flatnonzero(solution.frame_counts)
        examined = occupied[:: max(1, -(-len(occupied) // _MAX_FRAMES_EXAMINED))]
        frames = {f"In frame {number}, for one: ": select_frame(solution, number) for number in examined}
    for where, frame in frames.items():
        if pairs := ambiguity.ambiguous_sources(frame, array, result.job.prior.sector_deg):
            return where + ". ".join(
                f"Source {source + 1} fits as well at {name_direction(pair.second, array.elevation, bearing_of)}"
                + ", at the other end of the array" * pair.is_opposite
                for source, pair in pairs.items()
            )
    return None


def _bearing_from(north_deg: float | None) -> Callable[[int], Any] | None:
    return None if north_deg is None else lambda azimuth: as_bearings(azimuth, north_deg)


# In the order of issue: those of the whole fit, the likeliest cause first, then those of single sources.
_WARNINGS = {
    "errors_left_in": _Row(
        "The channels' errors are too large to fit, so they are left in. Run `calibrate`.",
        lambda r: r.solution.ignores_sensor_errors,
    ),
    "few_snapshots": _Row(
        "With fewer snapshots than sensors the count is rough. Give `num_sources` if you know it.",
        lambda r: r.solution.source_count is not None and r.job.has_few_snapshots,
    ),
    "near_field": _Row(
        "The strongest source's wave is curved, as if it were near, which bends the answer. Give `distance`.",
        lambda r: not r.observation.recording.faults and diagnostics.seems_near_field(r.solution, r.job),
    ),
    "uncalibrated": _Row(
        "The channels' errors are too large to trust the count or the angles.",
        lambda r: diagnostics.needs_calibration(r.solution, r.job.array),
        is_symptom=True,
    ),
    "doubtful_multipath": _Row(
        "Doubtful: {sources} are correlated, and with so many unknowns they could fit in other places too.",
        lambda r: _doubts_multipath(r) and r.solution.estimate.doubtful,
        is_symptom=True,
    ),
    "doubtful": _Row(
        "Doubtful: the data are explained as well without {sources}.",
        lambda r: not _doubts_multipath(r) and r.solution.estimate.doubtful,
        is_symptom=True,
    ),
    "poor_fit": _Row(
        "The model does not explain the data, so angles may be off by more than their errors.",
        lambda r: diagnostics.fits_poorly(r.solution, r.job),
        is_symptom=True,
    ),
    "at_limit": _Row("The count is {}, the largest tried. `max_sources` raises that.", _count_at_limit),
    "second_opinion": _Row("No model fits, and they disagree. With no imperfections the answer is {}.", _ideal_answer),
    "max_iterations": _Row(
        "The solver reached its iteration limit; the result is its last iterate.", _has_status(Status.MAX_ITERATIONS)
    ),
    "degenerate": _Row(
        "A source vanished or two merged, so there are probably fewer sources than were fitted.",
        _has_status(Status.DEGENERATE),
    ),
    "invalid_input": _Row(
        "The data are not finite, all zeros or not a covariance, so there is no result.",
        _has_status(Status.INVALID_INPUT),
    ),
    "endfire": _Row("A source is at endfire. Is `spacing` too small?", _is_at_endfire),
    "unresolved": _Row(
        "Unresolved: the data cannot tell {sources} from a close neighbour, so the two may be one.",
        lambda r: r.solution.unresolved,
    ),
    "ambiguous": _Row(
        "Ambiguous: {sources} may be in the wrong lobe, which a standard error does not allow for.",
        lambda r: diagnostics.is_ambiguous(r.solution) & (r.solution.emitters.labels >= 0),
    ),
    "on_sector_edge": _Row(
        "`sector_deg` holds {sources} on its edge, so the true angle may lie outside it.",
        lambda r: r.solution.on_sector_edge,
    ),
    "on_table_edge": _Row(
        "The table ends at {sources}, so the true direction may lie outside what was measured.",
        lambda r: diagnostics.on_table_edge(r.solution, r.job.array),
    ),
    "other_end": _Row(
        "The other end of the line fits {sources} as well: the sign may be wrong. " + GIVE_SECTOR, _wraps_round_endfire
    ),
    "aliases": _Row("{}. " + GIVE_SECTOR, _aliases),
}
